//! Reading a whole collection, and changing many entries in one transaction.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use sqlx::{AssertSqlSafe, Connection, PgConnection};

use super::audit::{Author, Edit};
use super::claims::{Claims, Conflicts, Written};
use super::collection::{Collection, Row, Versioned, select};
use super::write::next_version;
use super::{Store, StoreError};
use crate::directory::{Change, Directory};

const BATCH: usize = 5000;
pub(super) const DEADLINE: Duration = Duration::from_secs(300);

/// The changes to a collection as it stood at `version`.
pub struct Batch<T> {
    pub version: i64,
    pub written: Vec<Written<T>>,
    pub removed: Vec<(String, T)>,
}

impl<T: Collection> Batch<T> {
    fn edits(&self) -> impl Iterator<Item = Edit<'_>> + Send {
        let json = |entry: &T| serde_json::to_string(entry).ok();
        let removals = self.removed.iter().map(move |(id, entry)| Edit { id, before: json(entry), after: None });
        removals.chain(self.written.iter().map(move |Written { id, before, entry }| Edit {
            id,
            before: before.as_deref().and_then(json),
            after: json(entry),
        }))
    }

    fn changes(&self) -> impl Iterator<Item = Change> {
        let removals = self.removed.iter().map(|(id, _)| (id, None));
        let all = removals.chain(self.written.iter().map(|written| (&written.id, Some(written.entry.clone()))));
        all.filter_map(|(id, entry)| Some(T::change(id.parse().ok()?, entry)))
    }

    /// Deletes what is removed, and frees what that and the replaced entries have claimed.
    pub(super) async fn clear_the_way(&self, connection: &mut PgConnection, version: i64) -> Result<(), sqlx::Error> {
        let removed: Vec<&str> = self.removed.iter().map(|(id, _)| id.as_str()).collect();
        let replaced: Vec<&str> =
            self.written.iter().filter(|it| it.before.is_some()).map(|it| it.id.as_str()).collect();
        for ids in replaced.chunks(BATCH).chain(removed.chunks(BATCH)) {
            let free = sqlx::query("DELETE FROM claims WHERE collection = $1 AND id = ANY($2)");
            free.bind(T::NAME).bind(ids).persistent(false).execute(&mut *connection).await?;
        }
        for ids in removed.chunks(BATCH) {
            let delete = sqlx::query(AssertSqlSafe(format!("DELETE FROM {} WHERE id = ANY($1)", T::NAME)));
            delete.bind(ids).persistent(false).execute(&mut *connection).await?;
        }
        let note = sqlx::query("INSERT INTO deletions SELECT $1, unnest($2::text[]), $3");
        note.bind(T::NAME).bind(&removed).bind(version).execute(connection).await.map(drop)
    }

    /// The last step, once the entries are written.
    pub(super) async fn sign(&self, connection: &mut PgConnection, author: &Author) -> Result<(), sqlx::Error> {
        let revived =
            format!("DELETE FROM deletions USING {} entry WHERE collection = $1 AND deletions.id = entry.id", T::NAME);
        sqlx::query(AssertSqlSafe(revived)).bind(T::NAME).execute(&mut *connection).await?;
        author.sign(connection, T::NAME, None, self.edits()).await
    }

    /// Others may write while a file is read, but not to the entries that it changes.
    async fn check_untouched(&self, connection: &mut PgConnection) -> Result<(), StoreError> {
        let touched = touched_since::<T>(connection, self.version).await?;
        let mut ids = self.written.iter().map(|written| &written.id).chain(self.removed.iter().map(|(id, _)| id));
        ids.find(|id| touched.contains(*id)).map_or(Ok(()), |id| {
            Err(StoreError::Conflict(format!("{id} has changed while the file was read; import it again")))
        })
    }
}

/// The IDs that have been written or deleted after `version`.
async fn touched_since<T: Collection>(connection: &mut PgConnection, version: i64) -> sqlx::Result<HashSet<String>> {
    let since = format!(
        "SELECT id FROM {} WHERE version > $1 UNION SELECT id FROM deletions WHERE collection = $2 AND version > $1",
        T::NAME
    );
    let query = sqlx::query_scalar(AssertSqlSafe(since)).bind(version).bind(T::NAME);
    Ok(query.fetch_all(connection).await?.into_iter().collect())
}

impl Store {
    /// The directory's version, and the entries in the order of their IDs.
    pub async fn all<T: Collection>(&self) -> Result<(i64, Vec<(String, T)>), StoreError> {
        self.refuse_while_kept()?;
        self.measured("bulk", DEADLINE, async {
            // Read first, so that a write in between makes the version too old and never too new.
            let version =
                sqlx::query_scalar("SELECT version FROM directory_state").fetch_one(&mut *self.lease().await?).await?;
            let rows: Vec<Row> =
                sqlx::query_as(select::<T>("ORDER BY id")).fetch_all(&mut *self.lease().await?).await?;
            let entries =
                rows.into_iter().map(|row| Versioned::<T>::try_from(row).map(|it| (it.id.to_string(), it.entry)));
            Ok((version, entries.collect::<Result<_, _>>()?))
        })
        .await
    }

    /// Once the way is clear. `before` is the database's image.
    pub(super) async fn write_entries<T: Collection>(
        &self,
        connection: &mut PgConnection,
        batch: &Batch<T>,
        before: &Directory,
        version: i64,
        progress: &(impl Fn(usize) + Sync),
    ) -> Result<Conflicts, StoreError> {
        let written = batch.written.iter().enumerate();
        let rules: Vec<_> = written.filter_map(|(place, it)| Some((place, &*it.id, it.entry.as_rule()?))).collect();
        let mut conflicts = self.rule_conflicts(connection, &rules).await?;
        let mut claims = Claims::new(before, batch.written.len());
        for (index, entries) in batch.written.chunks(BATCH).enumerate() {
            let found = claims.insert(connection, entries, version).await?;
            conflicts.extend(found.into_iter().map(|(place, problem)| (index * BATCH + place, problem)));
            progress(index * BATCH + entries.len());
        }
        Ok(conflicts)
    }

    /// All or nothing: nothing if there is a conflict, or in a dry run. `progress` is told how many
    /// entries have been written.
    pub async fn apply<T: Collection>(
        &self,
        author: &Author,
        batch: Arc<Batch<T>>,
        is_dry_run: bool,
        progress: impl Fn(usize) + Sync,
    ) -> Result<Conflicts, StoreError> {
        self.measured("bulk", DEADLINE, async {
            let mut connection = self.lease().await?;
            let mut transaction = connection.begin().await?;
            let version = next_version(&mut transaction).await?;
            batch.check_untouched(&mut transaction).await?;
            // No other write can come in now, so the snapshot will be the database's exact image.
            self.sync(DEADLINE).await?;
            self.refuse_while_kept()?;
            let before = self.0.snapshot.borrow().clone();
            let (changes, mut after) = (batch.clone(), Directory::clone(&before));
            let after = tokio::task::spawn_blocking(move || {
                changes.changes().filter(|_| !is_dry_run).for_each(|change| after.apply(change));
                after.version = version;
                after
            });

            batch.clear_the_way(&mut transaction, version).await?;
            let conflicts = self.write_entries(&mut transaction, &batch, &before, version, &progress).await?;
            if !conflicts.is_empty() || is_dry_run {
                return Ok(transaction.rollback().await.map(|()| conflicts)?);
            }
            batch.sign(&mut transaction, author).await?;

            let after = after.await.map_err(|_| StoreError::TimedOut)?;
            let _turn = self.0.syncing.lock().await;
            transaction.commit().await?;
            self.publish(after);
            Ok(conflicts)
        })
        .await
    }
}
