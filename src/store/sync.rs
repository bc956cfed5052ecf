//! Keeps the snapshot current: NOTIFY says when to look, and the change counter what to fetch.

use std::sync::Arc;
use std::time::Duration;

use metrics::gauge;
use sqlx::{Connection, PgConnection};

use super::collection::{Collection, Row, Versioned, select};
use super::connection::Listener;
use super::{DEADLINE, LOAD_DEADLINE, Store, StoreError, schema};
use crate::clock::Instant;
use crate::directory::{Alias, Directory, Group, Regroup, Rule, User};
use crate::telemetry;

pub const CHANNEL: &str = "railbridge_directory";
/// The counter is also read this often, as a notification can be lost with its connection.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// Rows fetched at a time, which bounds the memory that a full load takes on top of its result.
const BATCH: i64 = 10_000;

impl Store {
    /// Runs until it is dropped.
    pub async fn follow(self) {
        let mut listener: Option<Listener> = None;
        while !self.is_connected() && self.connect().await.is_err() {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        loop {
            if listener.as_ref().is_none_or(|it| it.generation != self.0.pool.generation()) {
                listener = tokio::time::timeout(DEADLINE, self.listen()).await.ok().flatten();
            }
            match listener.as_mut().map(|it| &mut it.listener) {
                Some(listening) => match tokio::time::timeout(POLL_INTERVAL, listening.try_recv()).await {
                    Ok(Ok(Some(_))) => while listening.next_buffered().is_some() {},
                    Ok(_) => listener = None,
                    Err(_no_news) => {}
                },
                None => tokio::time::sleep(POLL_INTERVAL).await,
            }
            // A failure has been logged and counted, and the next round tries again.
            if self.has_changed().await.unwrap_or(false) {
                let _ = self.sync(LOAD_DEADLINE).await;
            }
        }
    }

    async fn listen(&self) -> Option<Listener> {
        self.0.pool.listen(&self.0.pool.lease_beyond_the_limit().await.ok()?, CHANNEL).await
    }

    async fn has_changed(&self) -> Result<bool, StoreError> {
        // Naming the tables shows it if one of them is locked.
        let select = "SELECT version FROM directory_state \
            WHERE NOT EXISTS (SELECT FROM users, aliases, groups, regroups, rules, claims, deletions LIMIT 0)";
        let (query, asked_at) = (sqlx::query_scalar(select), Instant::now());
        let version: i64 =
            self.measured("poll", DEADLINE, async { Ok(query.fetch_one(&mut *self.lease().await?).await?) }).await?;
        let has_changed = version != self.0.snapshot.borrow().version;
        if !has_changed {
            self.set_current_at(asked_at);
        }
        Ok(has_changed)
    }

    /// Publishes a snapshot with every change that was committed before the call.
    pub(super) async fn sync(&self, deadline: Duration) -> Result<(), StoreError> {
        self.measured("sync", deadline, async {
            let (_turn, asked_at) = (self.0.syncing.lock().await, Instant::now());
            let mut connection = self.0.pool.lease_beyond_the_limit().await?;
            if !self.is_connected() {
                connection = connection.for_one_use();
                schema::update(&mut connection).await?;
            }
            let mut transaction = connection.begin_with("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY").await?;
            let state = sqlx::query_as("SELECT version, forgotten_through FROM directory_state");
            let (version, forgotten_through): (i64, i64) = state.fetch_one(&mut *transaction).await?;

            let mut directory = Directory::clone(&self.0.snapshot.borrow());
            // Read from disk and perhaps of another database, too far behind, or ahead because a backup has been restored.
            if !self.is_connected() || !(forgotten_through..=version).contains(&directory.version) {
                let group_changes = directory.group_changes + 1;
                directory = Directory::new(self.0.plan.clone());
                directory.group_changes = group_changes;
            }
            if directory.version != version {
                fetch_changes::<User>(&mut transaction, &mut directory).await?;
                fetch_changes::<Alias>(&mut transaction, &mut directory).await?;
                fetch_changes::<Group>(&mut transaction, &mut directory).await?;
                fetch_changes::<Regroup>(&mut transaction, &mut directory).await?;
                fetch_changes::<Rule>(&mut transaction, &mut directory).await?;
                directory.version = version;
            }
            transaction.commit().await?;

            self.publish(directory);
            self.set_current_at(asked_at);
            Ok(())
        })
        .await
    }

    /// Once the store is connected, the caller must hold `syncing`.
    pub(super) fn publish(&self, directory: Directory) {
        gauge!(telemetry::DIRECTORY_VERSION).set(directory.version as f64);
        for (kind, size) in directory.sizes() {
            gauge!(telemetry::DIRECTORY_ENTRIES, "kind" => kind).set(size as f64);
        }
        self.0.snapshot.send_replace(Arc::new(directory));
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
