//! The operator's two ways out, once the database has lost entries: to write them back, or to do without.

use std::collections::HashMap;
use std::sync::Arc;

use sqlx::{Connection, PgConnection};

use super::audit::Author;
use super::bulk::{self, Batch};
use super::claims::Written;
use super::collection::{Collection, Row, Versioned, select};
use super::load::Position;
use super::loss::Loss;
use super::sync::CONSISTENT_READ;
use super::write::next_version;
use super::{LOAD_DEADLINE, Store, StoreError};
use crate::directory::{Change, Directory};

impl Store {
    /// In one transaction, and without deleting anything. Gives the number of entries written.
    pub async fn restore_directory(&self, author: &Author) -> Result<usize, StoreError> {
        self.connect().await?;
        let kept = self.is_kept().then(|| Directory::clone(&self.0.snapshot.borrow()));
        let all_of_ours = kept.clone().map(|entries| Loss { entries, revived: Default::default() });
        let Some(mut loss) = all_of_ours.or_else(|| self.loss().map(Arc::unwrap_or_clone)) else { return Ok(0) };
        let written = self.measured("bulk", bulk::DEADLINE, async {
            let mut connection = self.lease().await?;
            let server = connection.server();
            let mut transaction = connection.begin().await?;
            let version = next_version(&mut transaction).await?;
            let position = Position::read(&mut transaction, server).await?;
            let theirs = position.catch_up(&mut transaction, Directory::new(self.0.plan.clone())).await?;
            let noticed_at = loss.entries.read_at.filter(|_| kept.is_none());
            loss.forget_what_was_written_since(noticed_at, &mut transaction).await?;
            let missing = tokio::task::block_in_place(|| loss.entries.missing_from(&theirs));
            let step = Step { store: self, author, theirs: &theirs, version };
            let written = step.write_all(&mut transaction, &missing).await?;
            if let Some(kept) = &kept {
                // It is our database from now on. Every node reads it whole, whatever version it has.
                let adopt = "UPDATE directory_state SET origin = coalesce($1, origin), \
                    version = greatest(version, $2), forgotten_through = greatest(version, $2)";
                sqlx::query(adopt)
                    .bind(kept.origin.as_deref())
                    .bind(kept.version + 1)
                    .execute(&mut *transaction)
                    .await?;
            }
            transaction.commit().await?;
            Ok(written)
        });
        let written = written.await?;
        if kept.is_none() {
            let mut entries = Directory::new(self.0.plan.clone());
            entries.read_at = loss.entries.read_at;
            self.set_loss(Some(Loss { entries, ..loss }));
        }
        self.sync(LOAD_DEADLINE).await.map(|()| written)
    }

    /// Gives the number of entries given up.
    pub async fn accept_loss(&self, author: &Author) -> Result<usize, StoreError> {
        self.connect().await?;
        let lost = self.loss();
        if lost.is_none() && !self.is_kept() {
            return Ok(0);
        }
        self.audit_act(author, "directory", "accepted", "loss").await?;
        let given_up = self.measured("sync", LOAD_DEADLINE, async {
            let (_turn, mut connection) = (self.0.syncing.lock().await, self.lease().await?);
            let server = connection.server();
            let mut transaction = connection.begin_with(CONSISTENT_READ).await?;
            let position = Position::read(&mut transaction, server).await?;
            let ours = Directory::clone(&self.0.snapshot.borrow());
            Ok(self.follow_regardless(&position, self.compare(&mut transaction, &position, ours).await?))
        });
        let given_up = given_up.await?;
        self.set_loss(None);
        Ok(given_up + lost.map_or(0, |lost| lost.entries.size()))
    }
}

/// One write of entries from several collections.
struct Step<'a> {
    store: &'a Store,
    author: &'a Author,
    theirs: &'a Directory,
    version: i64,
}

impl Step<'_> {
    async fn write_all(&self, transaction: &mut PgConnection, entries: &Directory) -> Result<usize, StoreError> {
        let (mut users, mut aliases, mut groups, mut regroups, mut rules) = (vec![], vec![], vec![], vec![], vec![]);
        for entry in entries.entries() {
            match entry {
                Change::User(id, user) => users.extend(user.map(|it| (id.to_string(), it))),
                Change::Alias(id, alias) => aliases.extend(alias.map(|it| (id.to_string(), it))),
                Change::Group(id, group) => groups.extend(group.map(|it| (id.to_string(), it))),
                Change::Regroup(id, regroup) => regroups.extend(regroup.map(|it| (id.to_string(), it))),
                Change::Rule(name, rule) => rules.extend(rule.map(|it| (name.to_string(), it))),
            }
        }
        // All claims are freed first, as a number may have passed from one collection to another.
        let users = self.prepare(transaction, users).await?;
        let aliases = self.prepare(transaction, aliases).await?;
        let groups = self.prepare(transaction, groups).await?;
        let regroups = self.prepare(transaction, regroups).await?;
        let rules = self.prepare(transaction, rules).await?;
        Ok(self.write(transaction, users).await?
            + self.write(transaction, aliases).await?
            + self.write(transaction, groups).await?
            + self.write(transaction, regroups).await?
            + self.write(transaction, rules).await?)
    }

    async fn prepare<T: Collection>(
        &self,
        transaction: &mut PgConnection,
        entries: Vec<(String, T)>,
    ) -> Result<Batch<T>, StoreError> {
        let ids: Vec<&str> = entries.iter().map(|(id, _)| id.as_str()).collect();
        let rows: Vec<Row> =
            sqlx::query_as(select::<T>("WHERE id = ANY($1)")).bind(ids).fetch_all(&mut *transaction).await?;
        let stored = rows.into_iter().map(|row| Versioned::<T>::try_from(row).map(|it| (it.id.to_string(), it.entry)));
        let mut stored: HashMap<String, T> = stored.collect::<Result<_, _>>()?;
        let written = entries
            .into_iter()
            .map(|(id, entry)| Written { before: stored.remove(&id).map(Box::new), id, entry })
            .collect();
        let batch = Batch { version: self.version, written, removed: Vec::new() };
        batch.clear_the_way(transaction, self.version).await?;
        Ok(batch)
    }

    async fn write<T: Collection>(&self, transaction: &mut PgConnection, batch: Batch<T>) -> Result<usize, StoreError> {
        let conflicts = self.store.write_entries(transaction, &batch, self.theirs, self.version, &drop).await?;
        if let Some((_, problem)) = conflicts.first() {
            return Err(StoreError::Conflict(format!("nothing was restored: {problem}; change that entry first")));
        }
        batch.sign(transaction, self.author).await?;
        Ok(batch.written.len())
    }
}
