//! Whether the database still continues the directory that we have. After a start, a failover or a restore, its
//! change counter cannot tell, so all of it is read and compared.

use std::sync::Arc;

use metrics::counter;
use sqlx::PgConnection;

use super::load::{History, Position};
use super::{Store, StoreError};
use crate::alarms::Alarm;
use crate::directory::Directory;
use crate::telemetry;

const REMEDY: &str = "run `railbridge directory restore` to write them back, or `railbridge directory accept`";

#[derive(Default)]
pub struct Continuity {
    /// That which was last compared.
    pub history: Option<History>,
    /// While we do not follow the database: its version when it was compared.
    pub kept_against: Option<i64>,
    /// Whether ours was read from a damaged file.
    pub is_partial: bool,
    /// What the database has lost. Its version is the database's when that was noticed.
    lost: Option<Arc<Directory>>,
}

pub struct Comparison {
    verdict: Verdict,
    theirs: Directory,
    /// Ours that it lacks, or has otherwise.
    missing: Directory,
}

#[derive(Debug, PartialEq)]
enum Verdict {
    Follow,
    /// It is our database, at an earlier time. All nodes must go on from the same, so we follow it.
    RolledBack,
    /// It is empty, or is another one.
    Keep,
}

/// Of ours, brought up to date with the changes that the database remembers.
struct Findings {
    is_same_origin: bool,
    /// Whether it would equal the database's if nothing were lost.
    is_comparable: bool,
    ours: usize,
    theirs: usize,
    missing: usize,
}

impl Findings {
    fn verdict(&self) -> Verdict {
        if self.missing > 0 && (!self.is_same_origin || self.theirs == 0) {
            Verdict::Keep
        } else if self.is_comparable && (self.missing > 0 || self.ours != self.theirs) {
            Verdict::RolledBack
        } else {
            Verdict::Follow
        }
    }
}

impl Store {
    pub(super) fn history(&self) -> Option<History> {
        self.0.continuity.lock().history
    }

    pub(super) fn is_kept(&self) -> bool {
        self.0.continuity.lock().kept_against.is_some()
    }

    /// Its entries are not those that calls use, and a change to them would not be in force.
    pub(super) fn refuse_while_kept(&self) -> Result<(), StoreError> {
        if self.is_kept() { Err(StoreError::DirectoryKept) } else { Ok(()) }
    }

    pub(super) fn lost(&self) -> Option<Arc<Directory>> {
        self.0.continuity.lock().lost.clone()
    }

    pub(super) fn set_lost(&self, lost: Option<Directory>) {
        Alarm::DirectoryRolledBack.set(lost.as_ref().map(|lost| match lost.size() {
            0 => {
                "it has entries that had been deleted; delete them again, and run `railbridge directory accept`".into()
            }
            count => format!("entries that it lacks, or has in an earlier form: {count}; {REMEDY}"),
        }));
        self.0.continuity.lock().lost = lost.map(Arc::new);
    }

    /// Within the transaction that has read `position`.
    pub(super) async fn compare(
        &self,
        transaction: &mut PgConnection,
        position: &Position,
        mut ours: Directory,
    ) -> Result<Comparison, StoreError> {
        let mut theirs = position.catch_up(transaction, Directory::new(self.0.plan.clone())).await?;
        theirs.group_changes += ours.group_changes + 1;
        // The first release saved no origin.
        let is_same_origin = ours.origin.as_ref().is_none_or(|origin| *origin == position.origin);
        let is_known = ours.version > 0 && !self.0.continuity.lock().is_partial;
        let is_comparable = is_same_origin && is_known && ours.version >= position.forgotten_through;
        if is_comparable && ours.version < position.version {
            ours = position.catch_up(transaction, ours).await?;
        }
        let comparing = tokio::task::spawn_blocking(move || {
            let missing = ours.missing_from(&theirs);
            let (ours, missed) = (ours.size(), missing.size());
            let findings = Findings { is_same_origin, is_comparable, ours, theirs: theirs.size(), missing: missed };
            Comparison { verdict: findings.verdict(), theirs, missing }
        });
        comparing.await.map_err(|_| StoreError::TimedOut)
    }

    /// The caller must hold `syncing`.
    pub(super) fn conclude(&self, position: &Position, Comparison { verdict, theirs, missing }: Comparison) {
        if self.history().is_some_and(|history| history != position.history) {
            counter!(telemetry::DATABASE_CHANGES).increment(1);
            tracing::warn!("the database has restarted, failed over or been restored, and is read anew");
        }
        let is_kept = verdict == Verdict::Keep;
        let what = if theirs.size() == 0 { "is empty" } else { "is another than the one that we had" };
        Alarm::DirectoryKept
            .set(is_kept.then(|| format!("it {what}; entries that it lacks: {}; {REMEDY}", missing.size())));
        if verdict == Verdict::RolledBack {
            let mut lost = self.lost().map_or_else(|| Directory::new(self.0.plan.clone()), Arc::unwrap_or_clone);
            missing.entries().for_each(|entry| lost.apply(entry));
            lost.version = position.version;
            self.set_lost(Some(lost));
        }
        let mut continuity = self.0.continuity.lock();
        (continuity.history, continuity.kept_against) = (Some(position.history), is_kept.then_some(position.version));
        if !is_kept {
            continuity.is_partial = false;
            self.publish(theirs);
        }
    }

    /// Gives up what we have and the database lacks. The caller must hold `syncing`.
    pub(super) fn follow_regardless(&self, position: &Position, comparison: Comparison) -> usize {
        let given_up = comparison.missing.size();
        self.conclude(position, Comparison { verdict: Verdict::Follow, ..comparison });
        given_up
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_database_that_has_lost_nothing_is_followed_without_a_word() {
        use Verdict::*;
        for (case, is_same_origin, is_comparable, [ours, theirs, missing], expected) in [
            ("a first start", true, false, [0, 9, 0], Follow),
            ("a restart", true, true, [9, 9, 0], Follow),
            ("all was deleted on purpose", true, true, [0, 0, 0], Follow),
            ("we have been away for too long", true, false, [9, 8, 2], Follow),
            ("it was filled anew from files", false, false, [9, 10, 0], Follow),
            ("a write is lost", true, true, [9, 9, 1], RolledBack),
            ("a deletion is lost", true, true, [8, 9, 0], RolledBack),
            ("it was emptied", true, true, [9, 0, 9], Keep),
            ("a new one, with a first entry", false, false, [9, 1, 9], Keep),
        ] {
            assert_eq!(Findings { is_same_origin, is_comparable, ours, theirs, missing }.verdict(), expected, "{case}");
        }
    }
}
