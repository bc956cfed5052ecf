//! PostgreSQL: the record of the directory, and the source of the snapshot that calls read.

mod audit;
mod bulk;
mod checkpoints;
mod claims;
mod collection;
mod columns;
mod confirmations;
mod connection;
mod continuity;
mod copy;
mod delivery;
mod error;
mod failures;
mod group_keys;
mod health;
mod holders;
mod index_clock;
mod load;
mod loss;
mod pair;
mod private_server;
mod read;
mod records;
mod restore;
mod retention;
mod schema;
mod sightings;
mod snapshot;
mod spool;
mod stamp;
mod state_dir;
mod sync;
mod text_records;
mod write;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use metrics::gauge;
use tokio::sync::{Mutex, watch};

pub use audit::{AuditEntry, Author};
pub use bulk::Batch;
pub use checkpoints::{CheckpointLog, Checkpoints, Orphan};
pub use claims::Written;
pub use collection::{Collection, Versioned};
pub use confirmations::Recorded;
pub use connection::Target;
pub use delivery::{Delivery, RecordKind};
pub use error::StoreError;
pub use failures::Failure;
pub use group_keys::GroupKeyStore;
pub use index_clock::IndexClock;
pub use pair::{EndedTerms, Term};
pub use private_server::{PrivateServer, STOP_DEADLINE, ServerError, upgrade};
pub use records::{RecordFilter, RecordKey, write_record_line};
pub use retention::Retention;
pub use spool::Spool;
pub use state_dir::{StateDir, create_secret_file, replace as replace_file};
pub use write::Precondition;

use crate::clock::Instant;
use crate::directory::{DialPlan, Directory};
use crate::telemetry;
use connection::{Lease, Pool};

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

#[derive(Clone)]
pub struct Store(Arc<Shared>);

struct Shared {
    pool: Pool,
    plan: Arc<DialPlan>,
    snapshot: watch::Sender<Arc<Directory>>,
    /// Held while changes are fetched, so that snapshots are published in order.
    syncing: Mutex<()>,
    /// Whether the schema is up to date, and the directory has been read from the database.
    is_connected: AtomicBool,
    /// When the snapshot was last known to be the database's image.
    current_at: parking_lot::Mutex<Option<Instant>>,
    continuity: parking_lot::Mutex<continuity::Continuity>,
    failures: parking_lot::Mutex<health::Failures>,
    sightings: parking_lot::Mutex<sightings::Sightings>,
}

impl Store {
    /// With an empty directory, and no connection yet.
    pub fn new(target: Target, plan: DialPlan) -> Self {
        let (pool, plan) = (Pool::new(target), Arc::new(plan));
        let snapshot = watch::Sender::new(Arc::new(Directory::new(plan.clone())));
        let (syncing, is_connected, current_at, continuity, failures, sightings) = Default::default();
        gauge!(telemetry::DATABASE_UP).set(0);
        Self(Arc::new(Shared {
            pool,
            plan,
            snapshot,
            syncing,
            is_connected,
            current_at,
            continuity,
            failures,
            sightings,
        }))
    }

    /// Applies the migrations and loads the directory.
    pub async fn connect(&self) -> Result<(), StoreError> {
        self.measured("connect", LOAD_DEADLINE, schema::create(&self.0.pool)).await?;
        self.sync(LOAD_DEADLINE).await
    }

    /// New connections read the files for TLS again.
    pub fn reconnect(&self) {
        self.0.pool.start_afresh();
    }

    async fn lease(&self) -> Result<Lease, StoreError> {
        self.0.pool.lease().await
    }

    fn is_connected(&self) -> bool {
        self.0.is_connected.load(Ordering::Relaxed)
    }

    pub fn directory(&self) -> watch::Receiver<Arc<Directory>> {
        self.0.snapshot.subscribe()
    }

    /// Once the store is connected, the caller must hold `syncing`.
    fn publish(&self, directory: Directory) {
        gauge!(telemetry::DIRECTORY_VERSION).set(directory.version as f64);
        for (kind, size) in directory.sizes() {
            gauge!(telemetry::DIRECTORY_ENTRIES, "kind" => kind).set(size as f64);
        }
        self.0.snapshot.send_replace(Arc::new(directory));
    }

    pub fn current_at(&self) -> Option<Instant> {
        *self.0.current_at.lock()
    }

    fn set_current_at(&self, time: Instant) {
        let mut current_at = self.0.current_at.lock();
        *current_at = Some(time).max(*current_at);
    }

    pub async fn close(&self) {
        let _ = tokio::time::timeout(Duration::from_millis(200), self.0.pool.close()).await;
    }
}
