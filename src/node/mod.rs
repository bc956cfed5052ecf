//! The running gateway: its sockets, threads and tasks, and the order they start and stop in.
//!
//! Signalling has one thread, media has one for each core, and REST and the database share the
//! caller's runtime. They meet only in bounded queues and in the directory's snapshot.

mod follow_me;
mod hep;
mod media_plane;
mod media_worker;
mod recorder;
mod resolver;
mod scribe;
mod signalling;

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use metrics_exporter_prometheus::PrometheusHandle;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use crate::admin::{self, Admin};
use crate::call::{MAX_WAITING_CONFIRMATIONS, Switch};
use crate::clock::Instant;
use crate::config::Config;
use crate::iwf::Side;
use crate::net::Bound;
use crate::store::{PrivateServer, ServerError, Spool, Store, StoreError};
use crate::telemetry;
use media_plane::Workers;
use scribe::Scribe;
use signalling::{Outlets, Signalling};

const METRICS_UPKEEP: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("cannot use {address} ({key}): {source}")]
    Bind { key: String, address: SocketAddr, source: io::Error },
    #[error("media.amr_wb_backend: {0}")]
    Codec(String),
    #[error(transparent)]
    Server(#[from] ServerError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("cannot start: {0}")]
    Io(#[from] io::Error),
}

fn binding(key: String, address: SocketAddr) -> impl FnOnce(io::Error) -> StartError {
    move |source| StartError::Bind { key, address, source }
}

pub struct Node {
    pub admin_address: SocketAddr,
    /// By [`Side::index`].
    pub sip_addresses: [SocketAddr; 2],
    signalling: Signalling,
    tasks: JoinSet<()>,
    store: Store,
    spool: Spool,
    scribe_thread: std::thread::JoinHandle<()>,
    private_server: Option<PrivateServer>,
}

/// Everything that can fail quickly, taken before the database is started.
struct Sockets {
    admin: TcpListener,
    sip: [Bound; 2],
}

impl Sockets {
    async fn bind(config: &Config) -> Result<Self, StartError> {
        let sip = |side: Side| {
            let listener = config.listener(side);
            let bound = Bound::new(listener.listen, listener.dscp)
                .map_err(binding(format!("{}.listen", side.key()), listener.listen))?;
            let media = SocketAddr::new(listener.media_bind, 0);
            std::net::UdpSocket::bind(media).map_err(binding(format!("{}.media_address", side.key()), media))?;
            Ok::<_, StartError>(bound)
        };
        let admin = TcpListener::bind(config.admin.listen)
            .await
            .map_err(binding("admin.listen".into(), config.admin.listen))?;
        Ok(Self { admin, sip: [sip(Side::Mcptt)?, sip(Side::Gsmr)?] })
    }
}

impl Node {
    pub async fn start(config: &Config, metrics: PrometheusHandle) -> Result<Self, StartError> {
        // A call holds four or five sockets, and the usual soft limit is 1,024.
        let _ = getrlimit(Resource::RLIMIT_NOFILE).and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
        let sockets = Sockets::bind(config).await?;
        let (private_server, options) = match &config.database.url {
            Some(url) => (None, url.expose().parse().map_err(StoreError::from)?),
            None => {
                let server = PrivateServer::start(&config.state_dir, config.database.bin_dir.as_deref()).await?;
                let options = server.options();
                (Some(server), options)
            }
        };
        match async { Self::serve(config, sockets, Store::open(options, config.dial_plan()).await?, metrics).await }
            .await
        {
            Ok(node) => Ok(Self { private_server, ..node }),
            Err(error) => {
                if let Some(server) = private_server {
                    server.stop().await;
                }
                Err(error)
            }
        }
    }

    async fn serve(
        config: &Config,
        sockets: Sockets,
        store: Store,
        metrics: PrometheusHandle,
    ) -> Result<Self, StartError> {
        let settings = config.media_settings().map_err(StartError::Codec)?;
        let (version, backend) = (env!("CARGO_PKG_VERSION"), settings.amr_backend.name());
        tracing::info!(backend, "AMR-WB back end: {}", settings.amr_backend.description());
        metrics::gauge!(telemetry::BUILD_INFO, "version" => version, "amr_wb_backend" => backend).set(1);

        let (admin_address, sip_addresses) =
            (sockets.admin.local_addr()?, sockets.sip.each_ref().map(|bound| bound.address));
        let (mut rng, now) = (rand::make_rng(), Instant::now());
        let interfaces =
            Side::BOTH.map(|side| config.interface(side, sip_addresses[side.index()].port(), &mut rng, now));
        let (workers, notices) = Workers::start(config, settings)?;
        let context = config.call_context(interfaces, Box::new(workers), store.directory().borrow().clone());
        let systems = context.systems.policies.iter().flatten().map(|policy| policy.name.clone()).collect();
        let (to_record, confirmations) = tokio::sync::mpsc::channel(MAX_WAITING_CONFIRMATIONS);
        let spool = Spool::open(&config.state_dir.join("spool"), config.records.spool_octets());
        let ((scribe, scribe_thread), mut tasks) = (Scribe::start(spool.clone())?, JoinSet::new());
        let (tap, exporter) = config.hep.clone().map(hep::Tap::new).unzip();
        let outlets = Outlets { confirmations: to_record, scribe, tap };
        let (signalling, calls) =
            Signalling::start(Switch::new(context), sockets.sip, store.directory(), notices, outlets)?;

        exporter.map(|exporter| tasks.spawn(exporter));
        config.hlr().map(|hlr| tasks.spawn(follow_me::run(hlr, store.clone())));
        tasks.spawn(store.clone().keep_delivering(spool.clone()));
        tasks.spawn(store.clone().enforce(config.records.retention()));
        tasks.spawn(store.clone().expire_holders());
        resolver::start(config, &calls, &mut tasks).await;
        tasks.spawn(store.clone().follow());
        tasks.spawn(recorder::run(confirmations, store.clone(), calls.clone()));
        let app = admin::router(Admin {
            store: store.clone(),
            spool: spool.clone(),
            calls,
            imports: admin::Imports::default(),
            metrics: metrics.clone(),
            tokens: config.admin.tokens.clone().into(),
            systems,
        });
        tasks.spawn(async {
            drop(axum::serve(sockets.admin, app.into_make_service_with_connect_info::<SocketAddr>()).await)
        });
        tasks.spawn(async move {
            loop {
                tokio::time::sleep(METRICS_UPKEEP).await;
                metrics.run_upkeep();
            }
        });
        tracing::info!(version, admin = %admin_address, mcptt = %sip_addresses[0], gsmr = %sip_addresses[1], "ready");
        Ok(Self { admin_address, sip_addresses, signalling, tasks, store, spool, scribe_thread, private_server: None })
    }

    /// Completes if the signalling thread or a media thread dies, after which the node is of no use.
    pub async fn failed(&mut self) {
        self.signalling.ended().await;
    }

    /// Releases the calls, then stops serving, then stops the private database.
    pub async fn stop(mut self) {
        self.signalling.stop().await;
        self.tasks.shutdown().await;
        let _ = tokio::task::spawn_blocking(|| self.scribe_thread.join()).await;
        self.store.deliver(&self.spool).await;
        self.store.close().await;
        if let Some(server) = self.private_server {
            server.stop().await;
        }
        tracing::info!("stopped");
    }
}
