//! PostgreSQL: the record of the directory, and the source of the snapshot that calls read.

mod audit;
mod bulk;
mod claims;
mod collection;
mod copy;
mod confirmations;
mod holders;
mod private_server;
mod read;
mod records;
mod retention;
mod spool;
mod sync;
mod write;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use metrics::{counter, gauge, histogram};
use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use sqlx::{ConnectOptions, Connection, PgPool};
use tokio::sync::{Mutex, watch};

pub use audit::{AuditEntry, Author};
pub use bulk::{Batch, Written};
pub use collection::{Collection, Versioned};
pub use confirmations::Recorded;
pub use private_server::{PrivateServer, ServerError};
pub use records::{RecordFilter, RecordKey, write_record_line};
pub use retention::Retention;
pub use spool::Spool;
pub use write::Precondition;

use crate::clock::Instant;
use crate::directory::{DialPlan, Directory};
use crate::telemetry;

const MAX_CONNECTIONS: u32 = 8;
/// For each operation that a client waits for.
const DEADLINE: Duration = Duration::from_secs(4);
/// For reading the whole directory.
const LOAD_DEADLINE: Duration = Duration::from_secs(120);

/// One search looks through this many records or audit entries, so that it ends in time.
const SCAN_ROWS: i64 = 100_000;

pub struct Found<T> {
    pub items: Vec<T>,
    /// The key of the last row that was looked at, if older ones were not.
    pub searched_to: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    Conflict(String),
    #[error("the entry has changed since it was read, or is not there")]
    PreconditionFailed,
    #[error("PostgreSQL: {0}")]
    Database(#[from] sqlx::Error),
    #[error("PostgreSQL: cannot bring the schema up to date: {0}")]
    Migration(#[from] sqlx::migrate::MigrateError),
    #[error("PostgreSQL did not answer in time")]
    TimedOut,
    #[error("the stored entry {0:?} cannot be read: {1}")]
    Corrupt(String, String),
}

#[derive(Clone)]
pub struct Store(Arc<Shared>);

struct Shared {
    pool: PgPool,
    plan: Arc<DialPlan>,
    snapshot: watch::Sender<Arc<Directory>>,
    /// Held while changes are fetched, so that snapshots are published in order.
    syncing: Mutex<()>,
    is_up: AtomicBool,
}

impl Store {
    /// Applies the migrations and loads the directory.
    pub async fn open(options: PgConnectOptions, plan: DialPlan) -> Result<Self, StoreError> {
        let options = options.application_name("railbridge").disable_statement_logging();
        // Not through the pool, which would turn the reason for a failure into a time-out.
        let mut connection =
            tokio::time::timeout(DEADLINE, options.connect()).await.map_err(|_| StoreError::TimedOut)??;
        tokio::time::timeout(LOAD_DEADLINE, sqlx::migrate!().run(&mut connection))
            .await
            .map_err(|_| StoreError::TimedOut)??;
        connection.close().await?;

        let pool =
            PgPoolOptions::new().max_connections(MAX_CONNECTIONS).acquire_timeout(DEADLINE).connect_lazy_with(options);
        let plan = Arc::new(plan);
        let snapshot = watch::Sender::new(Arc::new(Directory::new(plan.clone())));
        let store =
            Self(Arc::new(Shared { pool, plan, snapshot, syncing: Mutex::new(()), is_up: AtomicBool::new(true) }));
        store.sync(LOAD_DEADLINE).await?;
        Ok(store)
    }

    pub fn directory(&self) -> watch::Receiver<Arc<Directory>> {
        self.0.snapshot.subscribe()
    }

    pub fn is_up(&self) -> bool {
        self.0.is_up.load(Ordering::Relaxed)
    }

    pub async fn close(&self) {
        let _ = tokio::time::timeout(Duration::from_secs(1), self.0.pool.close()).await;
    }

    /// Runs an operation under its deadline, and notes how the database fared.
    async fn measured<T>(
        &self,
        operation: &'static str,
        deadline: Duration,
        work: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        let started = Instant::now();
        let result = tokio::time::timeout(deadline, work).await.unwrap_or(Err(StoreError::TimedOut));
        histogram!(telemetry::DATABASE_SECONDS, "operation" => operation).record(started.elapsed());
        let failure =
            result.as_ref().err().filter(|error| matches!(error, StoreError::Database(_) | StoreError::TimedOut));
        counter!(telemetry::DATABASE_ERRORS, "operation" => operation).increment(failure.is_some().into());
        gauge!(telemetry::DATABASE_UP).set(u8::from(failure.is_none()));
        match (self.0.is_up.swap(failure.is_none(), Ordering::Relaxed), failure) {
            (true, Some(error)) => {
                tracing::error!(%error, "the database is down; calls go on with the directory as last read")
            }
            (false, None) => tracing::info!("the database is up"),
            _ => {}
        }
        result
    }
}
