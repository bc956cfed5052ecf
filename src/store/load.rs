//! Reads the directory from the database: all of it, or what has changed since a version.

use std::sync::Arc;

use sqlx::PgConnection;

use super::collection::{Collection, Row, Versioned, select};
use super::connection::ServerId;
use super::error::StoreError;
use crate::directory::{Alias, Directory, Group, Regroup, Rule, User};

/// Rows fetched at a time, which bounds the memory that a full load takes on top of its result.
const BATCH: i64 = 10_000;

/// While this stays the same, the change counter never gives one number to two changes.
#[derive(Clone, Copy, PartialEq)]
pub struct History {
    server: ServerId,
    /// The file of an index. A restore makes it anew, and only after the data.
    index_file: i64,
}

/// Where the database stands.
pub struct Position {
    pub history: History,
    pub origin: Arc<str>,
    pub version: i64,
    pub forgotten_through: i64,
    /// Its time of day, in seconds.
    pub clock: f64,
}

impl Position {
    pub async fn read(connection: &mut PgConnection, server: ServerId) -> Result<Self, StoreError> {
        // The column `origin` may not be there yet. Naming the tables shows it if one of them is locked.
        let select = "SELECT pg_relation_filenode(to_regclass('users_pkey'))::bigint, \
                coalesce(to_jsonb(state) ->> 'origin', \
                    (SELECT (extract(epoch FROM min(installed_on)) * 1e6)::bigint::text FROM _sqlx_migrations), ''), \
                version, forgotten_through, extract(epoch FROM clock_timestamp())::float8 FROM directory_state state \
            WHERE NOT EXISTS (SELECT FROM users, aliases, groups, regroups, rules, claims, deletions LIMIT 0)";
        match sqlx::query_as::<_, (_, String, _, _, _)>(select).fetch_optional(connection).await? {
            Some((Some(index_file), origin, version, forgotten_through, clock)) => {
                let history = History { server, index_file };
                Ok(Self { history, origin: origin.into(), version, forgotten_through, clock })
            }
            _ => Err(StoreError::NoSchema),
        }
    }

    pub fn remembers(&self, version: i64) -> bool {
        (self.forgotten_through..=self.version).contains(&version)
    }

    /// Within the transaction that has read this position.
    pub async fn catch_up(
        &self,
        transaction: &mut PgConnection,
        mut directory: Directory,
    ) -> Result<Directory, StoreError> {
        fetch_changes::<User>(transaction, &mut directory).await?;
        fetch_changes::<Alias>(transaction, &mut directory).await?;
        fetch_changes::<Group>(transaction, &mut directory).await?;
        fetch_changes::<Regroup>(transaction, &mut directory).await?;
        fetch_changes::<Rule>(transaction, &mut directory).await?;
        (directory.version, directory.origin) = (self.version, Some(self.origin.clone()));
        directory.read_at = Some(self.clock);
        Ok(directory)
    }
}

async fn fetch_changes<T: Collection>(
    connection: &mut PgConnection,
    directory: &mut Directory,
) -> Result<(), StoreError> {
    let deleted = sqlx::query_scalar("SELECT id FROM deletions WHERE collection = $1 AND version > $2")
        .bind(T::NAME)
        .bind(directory.version);
    let deleted: Vec<String> = deleted.fetch_all(&mut *connection).await?;
    deleted.iter().filter_map(|id| id.parse().ok()).for_each(|id| directory.apply(T::change(id, None)));

    let sqlx::AssertSqlSafe(changed) = select::<T>(&format!("WHERE version > {}", directory.version));
    sqlx::raw_sql(sqlx::AssertSqlSafe(format!("DECLARE changed NO SCROLL CURSOR FOR {changed}")))
        .execute(&mut *connection)
        .await?;
    loop {
        let rows: Vec<Row> = sqlx::query_as(sqlx::AssertSqlSafe(format!("FETCH {BATCH} FROM changed")))
            .fetch_all(&mut *connection)
            .await?;
        let is_last = (rows.len() as i64) < BATCH;
        for row in rows {
            match Versioned::<T>::try_from(row) {
                Ok(Versioned { id, entry, .. }) => directory.apply(T::change(id, Some(entry))),
                // One row that was edited by hand must not take the whole directory down.
                Err(error) => tracing::error!(%error, "an entry is ignored"),
            }
        }
        if is_last {
            sqlx::raw_sql("CLOSE changed").execute(connection).await?;
            return Ok(());
        }
    }
}
