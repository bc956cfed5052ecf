//! The running gateway: its sockets, threads and tasks, and the order they start and stop in.
//!
//! Signalling has one thread, media has one for each core, and REST and the database share the
//! caller's runtime. They meet only in bounded queues and in the directory's snapshot.

mod addresses;
mod confirmations;
mod follow_me;
mod hep;
mod keys;
mod media_plane;
mod media_sockets;
mod media_worker;
mod record_writer;
mod resolver;
mod service;
mod signalling;
mod smsc;
mod takeover;
mod upkeep;

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use metrics::gauge;
use metrics_exporter_prometheus::PrometheusHandle;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::admin::{self, Access, Admin, Calls};
use crate::clock::Instant;
use crate::config::Config;
use crate::iwf::Side;
use crate::net::Bound;
use crate::store::{
    self, CheckpointLog, Delivery, GroupKeyStore, Orphan, PrivateServer, RecordKind, ServerError, Spool, StateDir,
    Store, StoreError,
};
use crate::switch::{MAX_OUTAGE, start_counters};
use crate::{certificates, telemetry};
use resolver::Resolver;
use service::{NodeState, Service};

pub use signalling::StopMode;

const DRAIN_WATCH: Duration = Duration::from_millis(50);
/// With a saved directory, the start waits no longer for the database.
const DATABASE_PATIENCE: Duration = Duration::from_secs(5);
/// For each step of a stop that leaves calls waiting for the next start.
const HURRIED_STEP: Duration = Duration::from_millis(700);
/// For tasks to end. One that waits for the disk cannot be made to.
const TASKS_DEADLINE: Duration = Duration::from_millis(200);
const SNAPSHOT: &str = "directory.jsonl";

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("cannot use {address} ({key}): {source}")]
    Bind { key: String, address: SocketAddr, source: io::Error },
    #[error("media.amr_wb_backend: {0}")]
    Codec(String),
    #[error("cannot make the master secrets in {}: {source}", path.display())]
    Secrets { path: PathBuf, source: io::Error },
    #[error(transparent)]
    Server(#[from] ServerError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("cannot start: {0}")]
    Io(#[from] io::Error),
    #[error("a signalling or media thread has failed")]
    Failed,
    #[error("interrupted")]
    Interrupted,
}

fn binding(key: String, address: SocketAddr) -> impl FnOnce(io::Error) -> StartError {
    move |source| StartError::Bind { key, address, source }
}

fn review_settings(config: &Config) {
    config.certificates().into_iter().for_each(|(key, validity)| certificates::watch(&key, validity));
    certificates::review();
    config.example_secrets().into_iter().for_each(|warning| tracing::warn!("{warning}"));
}

pub enum Event {
    /// The service addresses have come or gone.
    Turn,
    Failure,
}

pub struct Node {
    pub config: Config,
    pub admin_address: SocketAddr,
    footing: NodeState,
    /// `None` while it stands by.
    service: Option<Service>,
    /// In a pair.
    address_watch: Option<addresses::Watch>,
    access: watch::Sender<Access>,
    tasks: JoinSet<()>,
    standby_tasks: JoinSet<()>,
    private_server: Option<PrivateServer>,
    state_dir: Option<StateDir>,
}

impl Node {
    /// `told_to_stop` ends the wait for the database.
    pub async fn start(
        config: Config,
        metrics: PrometheusHandle,
        told_to_stop: impl Future<Output = ()>,
    ) -> Result<Self, StartError> {
        // A call holds four or five sockets, and the usual soft limit is 1,024.
        let _ = getrlimit(Resource::RLIMIT_NOFILE).and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
        // Clearing a huge page holds up whichever thread touches it first, for milliseconds in a virtual machine.
        let _ = nix::sys::prctl::set_thp_disable(true);
        // Everything that can fail quickly comes before the database is started.
        let listen = config.admin.listen;
        let admin = TcpListener::bind(listen).await.map_err(binding("admin.listen".into(), listen))?;
        let address_watch = config.pair.as_ref().map(|_| addresses::Watch::new()).transpose()?;
        let sockets = (addresses::are_here(&config) == Some(true)).then(|| service::bind(&config)).transpose()?;
        let (admin_address, backend) =
            (admin.local_addr()?, config.media_settings().map_err(StartError::Codec)?.amr_backend);
        tracing::info!(backend = backend.name(), "AMR-WB back end: {}", backend.description());
        gauge!(telemetry::BUILD_INFO, "version" => env!("CARGO_PKG_VERSION"), "amr_wb_backend" => backend.name())
            .set(1);
        start_counters();
        review_settings(&config);
        keys::make_secrets(&config)?;

        let (private_server, target) = match &config.database.target {
            Some(target) => (None, target.clone()),
            None => {
                let server = PrivateServer::start(&config.state_dir, config.database.bin_dir.as_deref())?;
                let target = server.target();
                (Some(server), target)
            }
        };
        let state_dir = StateDir::claim(&config.state_dir);
        let path = |name| state_dir.as_ref().map(|folder| folder.join(name));
        let (store, spool) =
            (Store::new(target, config.dial_plan()), Spool::open(path("spool"), config.records.spool_octets()));
        let has_keys = |_: &PathBuf| config.security.is_some();
        let group_keys = GroupKeyStore::open(store.clone(), path("group-keys").filter(has_keys), &config.keys.keyring);
        let footing = NodeState {
            keys: keys::Keeper::start(&config, group_keys, path("index-clock").filter(has_keys)),
            delivery: Delivery::new(RecordKind::Calls, store.clone(), spool, path("delivered")),
            text_delivery: {
                let spool = Spool::open(path("text-spool"), config.records.spool_octets());
                Delivery::new(RecordKind::Texts, store.clone(), spool, path("texts-delivered"))
            },
            store,
            resolver: Resolver::new(path("peer_addresses.json")),
            calls: Calls::default(),
            checkpoint_log: path("checkpoints.log"),
        };
        let (access, (service, tasks, standby_tasks)) = (watch::Sender::new(Access::of(&config)), Default::default());
        let mut node = Self {
            config,
            admin_address,
            footing,
            service,
            address_watch,
            access,
            tasks,
            standby_tasks,
            private_server,
            state_dir,
        };
        if let Err(error) = node.begin(sockets, admin, metrics, told_to_stop).await {
            node.stop(StopMode::Leave).await;
            return Err(error);
        }
        node.start_tasks();
        let [mcptt, gsmr] = node.sip_addresses().map(|all| all.map(|address| address.to_string())).unwrap_or_default();
        tracing::info!(version = env!("CARGO_PKG_VERSION"), admin = %admin_address, mcptt, gsmr, "ready");
        Ok(node)
    }

    /// Calls that were up cannot wait for the database, and go on with the saved directory.
    async fn begin(
        &mut self,
        mut sockets: Option<[Bound; 2]>,
        admin: TcpListener,
        metrics: PrometheusHandle,
        told_to_stop: impl Future<Output = ()>,
    ) -> Result<(), StartError> {
        // Messages wait in the sockets meanwhile, as a peer would be taken for a stranger.
        self.footing.resolver.follow(&self.config).await;
        let has_directory =
            self.state_dir.as_ref().is_some_and(|folder| self.footing.store.load_snapshot(&folder.join(SNAPSHOT)));
        let (mut orphans, mut admin) = (self.orphans(DATABASE_PATIENCE).await, Some((admin, metrics)));
        if sockets.is_none() {
            self.stand_by().await;
        } else if let Some(sockets) = sockets.take_if(|_| has_directory && !orphans.is_empty()) {
            self.activate(sockets, std::mem::take(&mut orphans)).await?;
            // Or else keepalived would take us for dead while we wait for the database.
            self.serve_admin(admin.take());
        }
        let connecting = async {
            if let Some(server) = &mut self.private_server {
                server.started().await?;
            }
            Ok::<_, StartError>(self.footing.store.connect().await?)
        };
        let outcome = tokio::select! {
            outcome = connecting => outcome,
            () = sleep(DATABASE_PATIENCE), if has_directory => Err(StoreError::TimedOut.into()),
            () = told_to_stop => Err(StartError::Interrupted),
        };
        match outcome {
            Err(error) if has_directory => tracing::error!(%error, "starting with the saved directory"),
            outcome => outcome?,
        }
        if let Some(sockets) = sockets {
            self.activate(sockets, orphans).await?;
        }
        self.serve_admin(admin);
        Ok(())
    }

    /// New calls wait for the disk no longer than `patience`.
    async fn orphans(&self, patience: Duration) -> Vec<Orphan> {
        let log = self.footing.checkpoint_log.clone();
        let reading = tokio::task::spawn_blocking(move || log.as_deref().map(CheckpointLog::left_at));
        let mut orphans = timeout(patience, reading).await.ok().and_then(Result::ok).flatten().unwrap_or_default();
        // The other node may have carried them on, so they are not ours to release.
        orphans.retain(|orphan| self.config.pair.is_none() || orphan.outage() <= MAX_OUTAGE);
        orphans
    }

    fn start_tasks(&mut self) {
        let NodeState { store, delivery, .. } = &self.footing;
        self.tasks.spawn(store.clone().follow());
        self.tasks.spawn(delivery.clone().run());
        self.tasks.spawn(self.footing.text_delivery.clone().run());
        self.tasks.spawn(store.clone().enforce(self.config.records.retention()));
        self.tasks.spawn(store.clone().expire_holders());
        if self.config.security.is_some() {
            self.tasks.spawn(self.footing.keys.clone().run());
            self.tasks.spawn(self.footing.keys.clone().keep_group_keys());
        }
        if let Some(folder) = &self.state_dir {
            self.tasks.spawn(store.clone().keep_snapshot(folder.join(SNAPSHOT)));
            self.tasks.spawn(folder.watch());
        }
    }

    fn serve_admin(&mut self, unless_started: Option<(TcpListener, PrometheusHandle)>) {
        let Some((listener, metrics)) = unless_started else { return };
        let NodeState { store, delivery, calls, .. } = &self.footing;
        let admin = Admin {
            store: store.clone(),
            spool: delivery.spool.clone(),
            calls: calls.clone(),
            security: self.config.keys.clone(),
            group_keys: self.footing.keys.group_keys.clone(),
            imports: admin::Imports::default(),
            metrics: metrics.clone(),
            last_gauges: Default::default(),
            directory_scans: Default::default(),
            access: self.access.subscribe(),
        };
        self.tasks.spawn(admin.clone().watch_readiness());
        self.tasks.spawn(admin::serve(listener, admin::router(admin), self.access.subscribe()));
        self.tasks.spawn(upkeep::run(metrics, store.clone(), self.config.database.consent_lifetime()));
    }

    async fn activate(&mut self, sockets: [Bound; 2], orphans: Vec<Orphan>) -> Result<(), StartError> {
        self.service = Some(Service::start(&self.config, &self.footing, sockets, orphans).await?);
        gauge!(telemetry::ACTIVE).set(1);
        Ok(())
    }

    async fn stop_service(&mut self, mode: StopMode) {
        if let Some(service) = self.service.take() {
            service.stop(mode).await;
        }
        self.footing.calls.connect(None);
        [telemetry::ACTIVE, telemetry::CALLS_ACTIVE, telemetry::MEDIA_PORTS]
            .into_iter()
            .for_each(|name| gauge!(name).set(0));
        Side::BOTH.into_iter().for_each(|side| gauge!(telemetry::SIP_CONNECTIONS, "side" => side.key()).set(0));
        self.config.hlr().iter().for_each(|_| gauge!(telemetry::HLR_UP).set(0));
    }

    /// The calls are the other node's now.
    async fn stand_by(&mut self) {
        self.stop_service(StopMode::Leave).await;
        let NodeState { store, delivery, checkpoint_log, .. } = &self.footing;
        if let Some((log, pair)) = checkpoint_log.clone().zip(self.config.pair.as_ref()) {
            self.standby_tasks.spawn(takeover::hand_over_log(log, pair.name.clone(), store.clone(), delivery.clone()));
        }
        if let Some(pair) = &self.config.pair {
            self.standby_tasks.spawn(takeover::watch_terms(pair.name.clone(), store.clone()));
        }
        tracing::warn!("standing by, as the service addresses are not here");
    }

    /// By [`Side::index`]. A standby has none.
    pub fn sip_addresses(&self) -> Option<[SocketAddr; 2]> {
        self.service.as_ref().map(|service| service.sip_addresses)
    }

    /// Cancel-safe.
    pub async fn next_event(&mut self) -> Event {
        let is_active = self.service.is_some();
        let turn = async {
            let watch = self.address_watch.as_ref()?;
            loop {
                watch.changed().await;
                if addresses::are_here(&self.config) == Some(!is_active) {
                    return Some(Event::Turn);
                }
            }
        };
        let failure = async {
            self.service.as_mut()?.failed().await;
            Some(Event::Failure)
        };
        tokio::select! {
            Some(event) = turn => event,
            Some(event) = failure => event,
        }
    }

    pub async fn handle(&mut self, event: Event) -> Result<(), StartError> {
        match (event, &self.service) {
            (Event::Failure, _) => return Err(StartError::Failed),
            (Event::Turn, Some(_)) => self.stand_by().await,
            (Event::Turn, None) => match service::bind(&self.config) {
                // An IPv6 address cannot be used in its first moments.
                Err(StartError::Bind { source, .. }) if source.kind() == io::ErrorKind::AddrNotAvailable => {}
                sockets => {
                    let _ = timeout(TASKS_DEADLINE, self.standby_tasks.shutdown()).await;
                    self.activate(sockets?, self.orphans(HURRIED_STEP).await).await?;
                    tracing::warn!("active, as the service addresses are here");
                }
            },
        }
        Ok(())
    }

    /// Nothing changes unless all of `config` can be put in force.
    pub async fn reload(&mut self, mut config: Config) -> Result<(), String> {
        let fixed = self.config.fixed_changes(&config);
        if !fixed.is_empty() {
            return Err(format!("it takes a restart to change {}", fixed.join("; ")));
        }
        if let Some(path) = config.secrets_file().filter(|path| !path.exists()) {
            return Err(format!("{} is gone; restore it from its backup", path.display()));
        }
        self.footing.keys.keep_spk_dates(&config);
        config.take_over_keys(&self.config);
        self.footing.keys.group_keys.start_afresh().await;
        self.access.send_replace(Access::of(&config));
        review_settings(&config);
        self.footing.store.reconnect();
        self.footing.resolver.follow(&config).await;
        if let Some(service) = &mut self.service {
            let addresses = self.footing.resolver.addresses.borrow().clone();
            service.reconfigure(&config, addresses, &self.footing.calls).await;
        }
        self.config = config;
        Ok(())
    }

    /// Turns new calls away from now on, emergencies apart. Gives what completes when the others have ended, or their time is up.
    pub fn drain(&self) -> impl Future<Output = ()> + use<> {
        let (calls, deadline) = (self.footing.calls.clone(), Instant::now() + self.config.calls.drain_time());
        async move {
            calls.tell(|switch| switch.drain()).await;
            tracing::info!("draining");
            while Instant::now() < deadline
                && calls.is_connected()
                && !matches!(calls.ask(|it| it.active_calls()).await, Ok(0))
            {
                sleep(DRAIN_WATCH).await;
            }
        }
    }

    /// Parts with the calls, then stops serving, then stops the private database.
    pub async fn stop(mut self, mode: StopMode) {
        let leaves_calls = match mode {
            StopMode::Release => false,
            StopMode::HandOnEmergencies => {
                self.footing.calls.ask(|it| it.active_calls()).await.is_ok_and(|calls| calls > 0)
            }
            StopMode::Leave => true,
        };
        let patience = |usual: Duration| if leaves_calls { HURRIED_STEP } else { usual };
        self.stop_service(mode).await;
        self.standby_tasks.abort_all();
        let _ = timeout(TASKS_DEADLINE, self.tasks.shutdown()).await;
        // Records can wait in the spool.
        if mode != StopMode::Leave {
            let both = async { tokio::join!(self.footing.delivery.deliver(), self.footing.text_delivery.deliver()) };
            let _ = timeout(patience(DATABASE_PATIENCE), both).await;
        }
        self.footing.store.close().await;
        if let Some(server) = self.private_server {
            server.stop(patience(store::STOP_DEADLINE)).await;
        }
        tracing::info!("stopped");
    }
}
