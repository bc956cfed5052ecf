//! A few connections, all to one primary. Each wait in here has a limit, which sqlx's own pool cannot promise: it
//! pings a connection that is given back for as long as that takes.

use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use sqlx::postgres::{PgListener, PgPoolOptions};
use sqlx::{Connection, PgConnection};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::timeout;

use super::link::{Connector, Link, ServerId, identify};
use super::relay::Relay;
use super::url::Target;
use crate::clock::Instant;
use crate::store::error::StoreError;

const MAX_CONNECTIONS: usize = 8;
const PING_DEADLINE: Duration = Duration::from_secs(1);
/// So that we follow an address that has moved, even if the server that had it lives on.
const LIFETIME: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct Pool {
    connector: Arc<Connector>,
    places: Arc<Semaphore>,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    idle: VecDeque<Pooled>,
    server: Option<ServerId>,
    /// Of every connection to that server, in use or not.
    cutters: Vec<AbortHandle>,
    /// Rises whenever the connections are given up.
    generation: u64,
}

struct Pooled {
    link: Link,
    generation: u64,
    retire_at: Instant,
}

pub struct Lease {
    /// Until it is dropped.
    pooled: Option<Pooled>,
    place: Option<OwnedSemaphorePermit>,
    pool: Pool,
}

pub struct Listener {
    pub listener: PgListener,
    pub generation: u64,
    _relay: Relay,
}

impl State {
    fn start_afresh(&mut self) {
        self.idle.clear();
        self.generation += 1;
    }
}

impl Pool {
    pub fn new(target: Target) -> Self {
        Self {
            connector: Connector::new(target),
            places: Semaphore::new(MAX_CONNECTIONS).into(),
            state: Arc::default(),
        }
    }

    pub async fn lease(&self) -> Result<Lease, StoreError> {
        let place = self.places.clone().acquire_owned().await.ok();
        let mut lease = self.lease_beyond_the_limit().await?;
        lease.place = place;
        Ok(lease)
    }

    /// For the one task that watches the database, and must find a new primary while all places hang on the old.
    pub async fn lease_beyond_the_limit(&self) -> Result<Lease, StoreError> {
        let pooled = match self.take_idle().await {
            Some(pooled) => pooled,
            None => self.admit(self.connector.connect().await.map_err(StoreError::Unreachable)?),
        };
        Ok(Lease { pooled: Some(pooled), place: None, pool: self.clone() })
    }

    /// A server can be made read-only while we are connected. What has befallen one connection has befallen all.
    async fn take_idle(&self) -> Option<Pooled> {
        let mut pooled = self.state.lock().idle.pop_front()?;
        let server = timeout(PING_DEADLINE, identify(&mut pooled.link.connection)).await.ok().and_then(Result::ok);
        let mut state = self.state.lock();
        if server != Some(pooled.link.server) && state.generation == pooled.generation {
            state.start_afresh();
        }
        (state.generation == pooled.generation).then_some(pooled)
    }

    fn admit(&self, link: Link) -> Pooled {
        let mut state = self.state.lock();
        if state.server.replace(link.server) != Some(link.server) {
            state.cutters.drain(..).for_each(|cutter| cutter.abort());
            state.start_afresh();
        }
        state.cutters.retain(|cutter| !cutter.is_finished());
        state.cutters.push(link.relay.cutter());
        Pooled { link, generation: state.generation, retire_at: Instant::now() + LIFETIME }
    }

    pub fn generation(&self) -> u64 {
        self.state.lock().generation
    }

    /// Work that is under way may finish. All else gets new connections.
    pub fn start_afresh(&self) {
        self.state.lock().start_afresh();
    }

    /// On a connection of its own, to the server of `lease`.
    pub async fn listen(&self, lease: &Lease, channel: &str) -> Option<Listener> {
        let relay = self.connector.open(lease.pooled().link.route).await.ok()?;
        let of_one = PgPoolOptions::new().max_connections(1).max_lifetime(None).idle_timeout(None);
        let mut listener = PgListener::connect_with(&of_one.connect_lazy_with(relay.options.clone())).await.ok()?;
        listener.eager_reconnect(false);
        listener.listen(channel).await.ok()?;
        Some(Listener { listener, generation: lease.generation(), _relay: relay })
    }

    pub async fn close(&self) {
        let idle = std::mem::take(&mut self.state.lock().idle);
        idle.into_iter().map(|pooled| pooled.link.close()).collect::<JoinSet<()>>().join_all().await;
    }
}

impl Lease {
    fn pooled(&self) -> &Pooled {
        self.pooled.as_ref().expect("it is taken only in drop")
    }

    pub fn server(&self) -> ServerId {
        self.pooled().link.server
    }

    pub fn generation(&self) -> u64 {
        self.pooled().generation
    }

    /// For work that may leave something behind in the session, such as an advisory lock.
    pub fn for_one_use(mut self) -> Self {
        self.pooled.iter_mut().for_each(|pooled| pooled.retire_at = Instant::now());
        self
    }
}

impl Deref for Lease {
    type Target = PgConnection;

    fn deref(&self) -> &PgConnection {
        &self.pooled().link.connection
    }
}

impl DerefMut for Lease {
    fn deref_mut(&mut self) -> &mut PgConnection {
        &mut self.pooled.as_mut().expect("it is taken only in drop").link.connection
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let (Some(mut pooled), Ok(runtime)) = (self.pooled.take(), tokio::runtime::Handle::try_current()) else {
            return;
        };
        let (place, state) = (self.place.take(), self.pool.state.clone());
        runtime.spawn(async move {
            // This also sends the ROLLBACK of a transaction that was dropped.
            if !matches!(timeout(PING_DEADLINE, pooled.link.connection.ping()).await, Ok(Ok(()))) {
                return;
            }
            if Instant::now() < pooled.retire_at && state.lock().generation == pooled.generation {
                state.lock().idle.push_back(pooled);
            } else {
                pooled.link.close().await;
            }
            drop(place);
        });
    }
}
