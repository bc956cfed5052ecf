//! The changes that a database has lost.

use std::collections::{BTreeSet, HashSet};
use std::fmt;

use sqlx::PgConnection;

use crate::directory::{Change, Directory};

pub const REMEDY: &str = "run `railbridge directory restore` to write them back, or `railbridge directory accept`";
const MAX_NAMED: usize = 10;

#[derive(Clone)]
pub struct Loss {
    /// Ours that the database lacks, or has in an earlier form. Its `read_at` is when that was noticed.
    pub entries: Directory,
    /// The IDs of those that had been deleted, and are back.
    pub revived: BTreeSet<String>,
}

impl Loss {
    /// What only `theirs` has counts only if the two should be equal.
    pub fn between(ours: &Directory, theirs: &Directory, should_be_equal: bool) -> Self {
        let entries = ours.missing_from(theirs);
        let mut revived = BTreeSet::new();
        if should_be_equal && (entries.size() > 0 || ours.size() != theirs.size()) {
            revived.extend(theirs.missing_from(ours).entries().map(|entry| entry.id()));
            entries.entries().for_each(|replaced| _ = revived.remove(&replaced.id()));
        }
        Self { entries, revived }
    }

    pub fn is_empty(&self) -> bool {
        self.entries.size() == 0 && self.revived.is_empty()
    }

    /// A write after `time`, by the database's clock, is newer than what was lost. Only the audit log can tell, as
    /// the change counter has given its numbers out again.
    pub async fn forget_what_was_written_since(
        &mut self,
        time: Option<f64>,
        connection: &mut PgConnection,
    ) -> sqlx::Result<()> {
        let Some(time) = time.filter(|_| !self.is_empty()) else { return Ok(()) };
        let select = sqlx::query_scalar("SELECT DISTINCT entry FROM audit WHERE at > to_timestamp($1)");
        let written: HashSet<String> = select.bind(time).fetch_all(connection).await?.into_iter().collect();
        let outdated: Vec<Change> = self.entries.entries().filter(|entry| written.contains(&entry.id())).collect();
        outdated.into_iter().for_each(|entry| self.entries.apply(entry.into_deletion()));
        self.revived.retain(|id| !written.contains(id));
        Ok(())
    }

    pub fn followed_by(mut self, later: Self) -> Self {
        later.entries.entries().for_each(|entry| self.entries.apply(entry));
        self.revived.extend(later.revived);
        self
    }
}

impl fmt::Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let named = |ids: Vec<String>, count: usize| ids.join(", ") + if count > MAX_NAMED { ", ..." } else { "" };
        if let count @ 1.. = self.entries.size() {
            let ids = named(self.entries.entries().take(MAX_NAMED).map(|entry| entry.id()).collect(), count);
            write!(f, "entries that it lacks, or has in an earlier form: {count}; they are {ids}; {REMEDY}. ")?;
        }
        if let count @ 1.. = self.revived.len() {
            let ids = named(self.revived.iter().take(MAX_NAMED).cloned().collect(), count);
            write!(
                f,
                "entries that had been deleted, and are back: {count}; they are {ids}; delete them again, and run `railbridge directory accept`."
            )?;
        }
        Ok(())
    }
}
