//! Whether the database still continues the directory that we have. After a start, a failover or a restore, its
//! change counter cannot tell, so all of it is read and compared.

use std::sync::Arc;

use metrics::counter;
use sqlx::PgConnection;

use super::load::{History, Position};
use super::loss::{Loss, REMEDY};
use super::{Store, StoreError};
use crate::alarms::Alarm;
use crate::directory::Directory;
use crate::telemetry;

#[derive(Default)]
pub struct Continuity {
    /// That which was last compared.
    pub history: Option<History>,
    /// While we do not follow the database: its version when it was compared.
    pub kept_against: Option<i64>,
    /// Whether ours was read from a damaged file.
    pub is_partial: bool,
    loss: Option<Arc<Loss>>,
}

pub struct Comparison {
    verdict: Verdict,
    theirs: Directory,
    loss: Loss,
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
    theirs: usize,
    missing: usize,
    revived: usize,
}

impl Findings {
    fn verdict(&self) -> Verdict {
        if self.missing > 0 && (!self.is_same_origin || self.theirs == 0) {
            Verdict::Keep
        } else if self.is_comparable && (self.missing > 0 || self.revived > 0) {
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

    pub(super) fn loss(&self) -> Option<Arc<Loss>> {
        self.0.continuity.lock().loss.clone()
    }

    pub(super) fn set_loss(&self, loss: Option<Loss>) {
        let loss = loss.filter(|loss| !loss.is_empty());
        Alarm::DirectoryRolledBack.set(loss.as_ref());
        self.0.continuity.lock().loss = loss.map(Arc::new);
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
        let (is_comparable, read_at) =
            (is_same_origin && is_known && ours.version >= position.forgotten_through, ours.read_at);
        if is_comparable && ours.version < position.version {
            ours = position.catch_up(transaction, ours).await?;
        }
        let image = theirs.clone();
        let comparing = tokio::task::spawn_blocking(move || Loss::between(&ours, &image, is_comparable));
        let mut loss = comparing.await.map_err(|_| StoreError::TimedOut)?;
        if is_comparable {
            loss.forget_what_was_written_since(read_at, transaction).await?;
        }
        let (missing, revived) = (loss.entries.size(), loss.revived.len());
        let verdict = Findings { is_same_origin, is_comparable, theirs: theirs.size(), missing, revived }.verdict();
        if let Some(mut earlier) = self.loss().filter(|_| verdict == Verdict::RolledBack).map(Arc::unwrap_or_clone) {
            earlier.forget_what_was_written_since(earlier.entries.read_at, transaction).await?;
            loss = earlier.followed_by(loss);
        }
        loss.entries.read_at = Some(position.clock);
        Ok(Comparison { verdict, theirs, loss })
    }

    /// The caller must hold `syncing`.
    pub(super) fn conclude(&self, position: &Position, Comparison { verdict, theirs, loss }: Comparison) {
        if self.history().is_some_and(|history| history != position.history) {
            counter!(telemetry::DATABASE_CHANGES).increment(1);
            tracing::warn!("the database has restarted, failed over or been restored, and is read anew");
        }
        let is_kept = verdict == Verdict::Keep;
        let what = if theirs.size() == 0 { "is empty" } else { "is another than the one that we had" };
        Alarm::DirectoryKept
            .set(is_kept.then(|| format!("it {what}; entries that it lacks: {}; {REMEDY}", loss.entries.size())));
        if verdict == Verdict::RolledBack {
            self.set_loss(Some(loss));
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
        let given_up = comparison.loss.entries.size();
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
        for (case, is_same_origin, is_comparable, [theirs, missing, revived], expected) in [
            ("a first start", true, false, [9, 0, 0], Follow),
            ("a restart", true, true, [9, 0, 0], Follow),
            ("all was deleted on purpose", true, true, [0, 0, 0], Follow),
            ("we have been away for too long", true, false, [8, 2, 0], Follow),
            ("it was filled anew from files", false, false, [10, 0, 0], Follow),
            ("a write is lost", true, true, [9, 1, 0], RolledBack),
            ("a deletion is lost", true, true, [9, 0, 1], RolledBack),
            ("it was emptied", true, true, [0, 9, 0], Keep),
            ("a new one, with a first entry", false, false, [1, 9, 0], Keep),
        ] {
            assert_eq!(
                Findings { is_same_origin, is_comparable, theirs, missing, revived }.verdict(),
                expected,
                "{case}"
            );
        }
    }
}
