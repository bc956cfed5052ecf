//! Changing entries. A write is in force on this node when it returns.

use sqlx::{AssertSqlSafe, Connection, PgConnection};

use super::audit::{Author, Edit};
use super::claims::{Conflicts, claimed_names, conflict, wanted_names};
use super::collection::{Collection, Row, Versioned, select};
use super::columns::Columns;
use super::sync::CHANNEL;
use super::{DEADLINE, Store, StoreError};
use crate::directory::{Mapping, Rule};

/// Every call may try every rule.
const MAX_RULES: usize = 1000;
/// How many changes a node may miss and still catch up without reloading everything.
const REMEMBERED_VERSIONS: i64 = 100_000;
/// The SQLSTATE of a lock's time-out.
const LOCK_NOT_AVAILABLE: &str = "55P03";

/// What a client expects of the entry's version (RFC 9110 §13.1). `None` is an absent entry.
pub type Precondition = Box<dyn Fn(Option<i64>) -> bool + Send + Sync>;

struct Write {
    version: i64,
    /// The entry as it was, in JSON.
    before: Option<String>,
}

impl Write {
    /// Takes the next version, and frees what the entry has claimed.
    async fn begin<T: Collection>(
        transaction: &mut PgConnection,
        id: &str,
        precondition: Precondition,
    ) -> Result<Self, StoreError> {
        let version = next_version(transaction).await?;
        let columns = "version, (to_jsonb(entry) - 'id' - 'version')::text";
        let select = AssertSqlSafe(format!("SELECT {columns} FROM {} entry WHERE id = $1", T::NAME));
        let old: Option<(i64, String)> = sqlx::query_as(select).bind(id).fetch_optional(&mut *transaction).await?;
        let (old, before) = old.unzip();
        if !precondition(old) {
            return Err(StoreError::PreconditionFailed);
        }
        let free = sqlx::query("DELETE FROM claims WHERE collection = $1 AND id = $2");
        free.bind(T::NAME).bind(id).execute(transaction).await?;
        Ok(Self { version, before })
    }
}

impl Store {
    /// Gives the entry's new version, and whether the entry is new.
    pub async fn put<T: Collection>(
        &self,
        author: &Author,
        id: &T::Id,
        entry: &T,
        precondition: Precondition,
    ) -> Result<(i64, bool), StoreError> {
        self.refuse_while_kept()?;
        let directory = self.0.snapshot.borrow().clone();
        entry.check(&self.0.plan).and_then(|()| entry.check_against(&directory)).map_err(StoreError::Invalid)?;
        let id = id.to_string();
        let written = self.measured("write", DEADLINE, async {
            let mut connection = self.lease().await?;
            let mut transaction = connection.begin().await?;
            let Write { version, before } = Write::begin::<T>(&mut transaction, &id, precondition).await?;
            self.claim(&mut transaction, &id, entry).await?;
            let rule = entry.as_rule().map(|rule| (0, id.as_str(), rule));
            if let Some((_, problem)) = self.rule_conflicts(&mut transaction, rule.as_slice()).await?.pop() {
                return Err(StoreError::Conflict(problem));
            }
            Columns::write(&mut transaction, &[(&id, entry)], version, before.is_some()).await?;
            sqlx::query("DELETE FROM deletions WHERE collection = $1 AND id = $2")
                .bind(T::NAME)
                .bind(&id)
                .execute(&mut *transaction)
                .await?;
            let (is_new, after) = (before.is_none(), serde_json::to_string(entry).ok());
            author.sign(&mut transaction, T::NAME, None, [Edit { id: &id, before, after }]).await?;
            transaction.commit().await?;
            Ok((version, is_new))
        });
        let written = written.await?;
        self.sync(DEADLINE).await?;
        self.refuse_while_kept().map(|()| written)
    }

    /// False if there was no such entry.
    pub async fn delete<T: Collection>(
        &self,
        author: &Author,
        id: &T::Id,
        precondition: Precondition,
    ) -> Result<bool, StoreError> {
        self.refuse_while_kept()?;
        let id = id.to_string();
        let existed = self.measured("write", DEADLINE, async {
            let mut connection = self.lease().await?;
            let mut transaction = connection.begin().await?;
            let Write { version, before } = Write::begin::<T>(&mut transaction, &id, precondition).await?;
            if before.is_none() {
                return Ok(false);
            }
            let delete = AssertSqlSafe(format!("DELETE FROM {} WHERE id = $1", T::NAME));
            sqlx::query(delete).bind(&id).execute(&mut *transaction).await?;
            sqlx::query("INSERT INTO deletions VALUES ($1, $2, $3)").bind(T::NAME).bind(&id).bind(version).execute(&mut *transaction).await?;
            let forget = "WITH forgotten AS (DELETE FROM deletions WHERE version <= $1 RETURNING version) \
                UPDATE directory_state SET forgotten_through = greatest(forgotten_through, (SELECT max(version) FROM forgotten))";
            sqlx::query(forget).bind(version - REMEMBERED_VERSIONS).execute(&mut *transaction).await?;
            author.sign(&mut transaction, T::NAME, None, [Edit { id: &id, before, after: None }]).await?;
            transaction.commit().await?;
            Ok(true)
        });
        let existed = existed.await?;
        self.sync(DEADLINE).await?;
        self.refuse_while_kept().map(|()| existed)
    }

    async fn claim<T: Collection>(&self, connection: &mut PgConnection, id: &str, entry: &T) -> Result<(), StoreError> {
        let find = sqlx::query_as("SELECT name, collection, id FROM claims WHERE name = ANY($1) LIMIT 1");
        let taken: Option<(String, String, String)> =
            find.bind(wanted_names(&self.0.plan, id, entry)).fetch_optional(&mut *connection).await?;
        if let Some((name, collection, owner)) = taken {
            return Err(StoreError::Conflict(conflict::<T>(id, &name, &collection, &owner)));
        }
        let insert = sqlx::query("INSERT INTO claims SELECT unnest($1::text[]), $2, $3");
        insert.bind(claimed_names(id, entry)).bind(T::NAME).bind(id).execute(connection).await?;
        Ok(())
    }

    /// Of the stored rules, by name.
    async fn mappings(&self, connection: &mut PgConnection) -> Result<Vec<(String, Mapping)>, StoreError> {
        let rows: Vec<Row> = sqlx::query_as(select::<Rule>("ORDER BY id")).fetch_all(connection).await?;
        let rules = rows.into_iter().filter_map(|row| Versioned::<Rule>::try_from(row).ok());
        Ok(rules
            .filter_map(|rule| Some((rule.id.to_string(), Mapping::new(&rule.entry, &self.0.plan).ok()?)))
            .collect())
    }

    /// Of new `rules`, each with its place and name, among themselves and with those that are stored.
    pub(super) async fn rule_conflicts(
        &self,
        connection: &mut PgConnection,
        rules: &[(usize, &str, &Rule)],
    ) -> Result<Conflicts, StoreError> {
        let mut known = if rules.is_empty() { Vec::new() } else { self.mappings(connection).await? };
        known.retain(|(stored, _)| rules.iter().all(|(_, name, _)| name != stored));
        if known.len() + rules.len() > MAX_RULES {
            return Err(StoreError::Conflict(format!(
                "that would make more than {MAX_RULES} rules, which is the limit"
            )));
        }
        let mut conflicts = Vec::new();
        for &(place, name, rule) in rules {
            let mapping = Mapping::new(rule, &self.0.plan).map_err(StoreError::Invalid)?;
            conflicts.extend(overlap(name, &mapping, &known).map(|problem| (place, problem)));
            known.push((name.to_owned(), mapping));
        }
        Ok(conflicts)
    }
}

/// Also takes the lock that makes writes take turns.
pub(super) async fn next_version(connection: &mut PgConnection) -> Result<i64, StoreError> {
    let next = "UPDATE directory_state SET version = version + 1 RETURNING version, pg_notify($1, '')::text";
    sqlx::query_scalar(next).bind(CHANNEL).fetch_one(connection).await.map_err(|error| {
        let is_locked =
            error.as_database_error().and_then(|it| it.code()).is_some_and(|code| code == LOCK_NOT_AVAILABLE);
        if is_locked { StoreError::Busy } else { error.into() }
    })
}

fn overlap(name: &str, mapping: &Mapping, others: &[(String, Mapping)]) -> Option<String> {
    others.iter().find_map(|(other, theirs)| {
        Some(format!("rule {name} and rule {other} both claim {}", mapping.overlap(theirs)?))
    })
}
