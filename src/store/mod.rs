//! PostgreSQL: the record of the directory, and the source of the snapshot that calls read.

mod audit;
mod bulk;
mod checkpoints;
mod claims;
mod collection;
mod confirmations;
mod copy;
mod health;
mod holders;
mod pair;
mod private_server;
mod read;
mod records;
mod retention;
mod snapshot;
mod spool;
mod state_dir;
mod sync;
mod write;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use metrics::gauge;
use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use sqlx::{ConnectOptions, Connection, Executor, PgPool};
use tokio::sync::{Mutex, watch};

pub use audit::{AuditEntry, Author};
pub use bulk::Batch;
pub use checkpoints::{CheckpointLog, Checkpoints, Orphan};
pub use claims::Written;
pub use collection::{Collection, Versioned};
pub use confirmations::Recorded;
pub use pair::{EndedTerms, Term};
pub use private_server::{PrivateServer, ServerError};
pub use records::{RecordFilter, RecordKey, write_record_line};
pub use retention::Retention;
pub use spool::Spool;
pub use state_dir::StateDir;
pub use write::Precondition;

use crate::clock::Instant;
use crate::directory::{DialPlan, Directory};
use crate::telemetry;

const MAX_CONNECTIONS: u32 = 8;
/// For each operation that a client waits for.
const DEADLINE: Duration = Duration::from_secs(4);
/// For reading the whole directory.
const LOAD_DEADLINE: Duration = Duration::from_secs(120);

/// So that the server gives up on what we have given up on, and frees the locks of a node that has vanished.
const SESSION_LIMITS: &str = "SET lock_timeout = '3s'; SET statement_timeout = '300s'; \
    SET idle_in_transaction_session_timeout = '60s'";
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
    #[error("the entry has changed since it was read: someone has replaced, deleted or already created it")]
    PreconditionFailed,
    #[error("another write, such as an import or its dry run, is under way; try again after it")]
    Busy,
    #[error("PostgreSQL: {0}")]
    Database(#[from] sqlx::Error),
    #[error("PostgreSQL: cannot bring the schema up to date: {0}")]
    Migration(#[from] sqlx::migrate::MigrateError),
    #[error("PostgreSQL did not answer in time")]
    TimedOut,
    #[error("PostgreSQL has not been reached since the start")]
    NotConnected,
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
    /// Whether the schema is up to date, and the directory has been read from the database.
    is_connected: AtomicBool,
    /// When the snapshot was last known to be the database's image.
    current_at: parking_lot::Mutex<Option<Instant>>,
    failures: parking_lot::Mutex<health::Failures>,
}

impl StoreError {
    pub fn is_outage(&self) -> bool {
        matches!(self, Self::Database(_) | Self::Migration(_) | Self::TimedOut | Self::NotConnected)
    }
}

impl Store {
    /// With an empty directory, and no connection yet.
    pub fn new(options: PgConnectOptions, plan: DialPlan) -> Self {
        let options = options.application_name("railbridge").disable_statement_logging();
        let pool = PgPoolOptions::new()
            .max_connections(MAX_CONNECTIONS)
            .acquire_timeout(DEADLINE)
            .after_connect(|connection, _| Box::pin(async { connection.execute(SESSION_LIMITS).await.map(drop) }))
            .connect_lazy_with(options);
        let plan = Arc::new(plan);
        let snapshot = watch::Sender::new(Arc::new(Directory::new(plan.clone())));
        let (syncing, is_connected, current_at, failures) = Default::default();
        gauge!(telemetry::DATABASE_UP).set(0);
        Self(Arc::new(Shared { pool, plan, snapshot, syncing, is_connected, current_at, failures }))
    }

    /// Applies the migrations and loads the directory.
    pub async fn connect(&self) -> Result<(), StoreError> {
        self.measured("connect", LOAD_DEADLINE, async {
            // Not through the pool, which would turn the reason for a failure into a time-out.
            let connecting = tokio::time::timeout(DEADLINE, async { self.0.pool.connect_options().connect().await });
            let mut connection = connecting.await.map_err(|_| StoreError::TimedOut)??;
            sqlx::migrate!().run_direct(None, &mut connection, false).await?;
            Ok(connection.close().await?)
        })
        .await?;
        self.sync(LOAD_DEADLINE).await?;
        self.0.is_connected.store(true, Ordering::Relaxed);
        Ok(())
    }

    fn is_connected(&self) -> bool {
        self.0.is_connected.load(Ordering::Relaxed)
    }

    pub fn directory(&self) -> watch::Receiver<Arc<Directory>> {
        self.0.snapshot.subscribe()
    }

    pub fn current_at(&self) -> Option<Instant> {
        *self.0.current_at.lock()
    }

    pub fn set_current_at(&self, time: Instant) {
        let mut current_at = self.0.current_at.lock();
        *current_at = Some(time).max(*current_at);
    }

    pub async fn close(&self) {
        let _ = tokio::time::timeout(Duration::from_millis(200), self.0.pool.close()).await;
    }
}
