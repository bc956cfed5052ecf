//! The part of a node that carries calls. A standby has none.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::thread::JoinHandle;
use std::time::Duration;

use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

use super::keys::Keeper;
use super::media_plane::Workers;
use super::record_writer::{Files, RecordWriter};
use super::resolver::{self, Addresses, Resolver};
use super::signalling::{Inlets, Outlets, Signalling, StopMode};
use super::{StartError, binding, confirmations, follow_me, hep, smsc, takeover};
use crate::admin::Calls;
use crate::alarms::Alarm;
use crate::clock::Instant;
use crate::config::Config;
use crate::iwf::Side;
use crate::media::transcoded_calls_per_core;
use crate::net::Bound;
use crate::net::tls::Credentials;
use crate::store::{CheckpointLog, Checkpoints, Delivery, Orphan, Store, Term};
use crate::switch::MAX_WAITING_CONFIRMATIONS;
use crate::switch::Switch;

/// For the last checkpoints to reach the disk, and in a pair the database.
const LAST_WRITE: Duration = Duration::from_secs(1);

/// For the records of the calls that a stop has released.
const LAST_RECORDS: Duration = Duration::from_secs(10);

/// PDUs from message centres that wait for the call core. Beyond it, reading pauses.
const SMSC_QUEUE: usize = 64;

/// What a node keeps whether it is active or not.
pub struct NodeState {
    pub store: Store,
    pub delivery: Delivery,
    pub text_delivery: Delivery,
    pub resolver: Resolver,
    pub calls: Calls,
    pub checkpoint_log: Option<PathBuf>,
    pub keys: Keeper,
}

pub struct Service {
    /// By [`Side::index`].
    pub sip_addresses: [SocketAddr; 2],
    signalling: Signalling,
    record_writer: JoinHandle<()>,
    credentials: watch::Sender<[Option<Credentials>; 2]>,
    transcoding_capacity: usize,
    tasks: JoinSet<()>,
    /// In a pair.
    takeover: Option<takeover::Handle>,
}

pub fn bind(config: &Config) -> Result<[Bound; 2], StartError> {
    let sip = |side: Side| {
        let (listener, key) = (config.listener(side), |name| format!("{}.{name}", side.key()));
        let mut bound = Bound::new(listener.listen, listener.dscp).map_err(binding(key("listen"), listener.listen))?;
        if let Some(address) = config.tls(side).map(|tls| SocketAddr::new(listener.listen.ip(), tls.port())) {
            bound.listen_for_tls(address).map_err(binding(key("tls.port"), address))?;
        }
        let media = SocketAddr::new(listener.media_bind, 0);
        std::net::UdpSocket::bind(media).map_err(binding(key("media_address"), media))?;
        Ok::<_, StartError>(bound)
    };
    Ok([sip(Side::Mcptt)?, sip(Side::Gsmr)?])
}

fn credentials(config: &Config) -> [Option<Credentials>; 2] {
    Side::BOTH.map(|side| config.tls(side)?.credentials.clone())
}

impl Service {
    /// `orphans` are the calls that this node had before it was restarted.
    pub async fn start(
        config: &Config,
        NodeState { store, delivery, text_delivery, resolver, calls, checkpoint_log, .. }: &NodeState,
        sockets: [Bound; 2],
        mut orphans: Vec<Orphan>,
    ) -> Result<Self, StartError> {
        let checkpoints = Checkpoints::default();
        let term = config.pair.as_ref().map(|pair| Term::new(store.clone(), pair.name.clone(), checkpoints.clone()));
        // Before the first message is read, which may be a BYE in one of these calls.
        orphans.extend(takeover::take_over_at_once(term.as_ref(), delivery).await);
        orphans.sort_by_key(|orphan| std::cmp::Reverse(orphan.last_alive));

        let settings = config.media_settings().map_err(StartError::Codec)?;
        let sip_addresses = sockets.each_ref().map(|bound| bound.address);
        let (mut rng, now) = (rand::make_rng(), Instant::now());
        let interfaces =
            Side::BOTH.map(|side| config.interface(side, sip_addresses[side.index()].port(), &mut rng, now));
        let (workers, media) = Workers::start(config, settings)?;
        let transcoding_capacity = (transcoded_calls_per_core(&settings) * workers.cores() as f64).ceil() as usize;
        let directory = store.directory().borrow().clone();
        let mut switch =
            Switch::new(config.call_context(interfaces, Box::new(workers), directory, transcoding_capacity));
        let mut addresses = resolver.addresses.subscribe();
        addresses.borrow_and_update().apply(&mut switch);
        takeover::restore(&mut switch, &orphans);

        let ((synced, syncs), log) =
            (watch::channel((0, false)), CheckpointLog::new(checkpoints, checkpoint_log.clone()));
        let files = Files { calls: delivery.spool.clone(), texts: text_delivery.spool.clone(), log, synced };
        let (record_writer, writer_thread) = RecordWriter::start(files)?;
        let texts = Vec::from_iter(std::iter::from_fn(|| switch.poll_text_output(true)));
        std::iter::from_fn(|| switch.poll_checkpoint(true)).for_each(|(id, state)| record_writer.checkpoint(id, state));
        record_writer.texts(texts);
        let (to_core, smscs) = mpsc::channel(SMSC_QUEUE);
        let (confirmations, to_record) = mpsc::channel(MAX_WAITING_CONFIRMATIONS);
        let (tap, exporter) = config.hep.clone().map(hep::Tap::new).unzip();
        let credentials = watch::Sender::new(credentials(config));
        let consent_lifetime = config.database.consent_lifetime();
        let inlets = Inlets {
            store: store.clone(),
            consent_lifetime,
            media,
            smscs,
            syncs,
            credentials: credentials.subscribe(),
        };
        let signalling = Signalling::start(switch, sockets, inlets, Outlets { confirmations, record_writer, tap })?;
        calls.connect(Some(signalling.jobs.clone()));

        let mut tasks = JoinSet::new();
        exporter.map(|exporter| tasks.spawn(exporter));
        config.hlr().map(|hlr| tasks.spawn(follow_me::run(hlr, store.clone())));
        for (network, smsc) in config.smscs() {
            tasks.spawn(smsc::run(network, smsc.address.clone(), to_core.clone()));
        }
        tasks.spawn(confirmations::run(to_record, store.clone(), calls.clone()));
        tasks.spawn(resolver::keep_applying(addresses, calls.clone()));
        let takeover = term.map(|term| takeover::start(term, delivery.clone(), calls.clone()));
        Ok(Self {
            sip_addresses,
            signalling,
            record_writer: writer_thread,
            credentials,
            transcoding_capacity,
            tasks,
            takeover,
        })
    }

    pub async fn reconfigure(&mut self, config: &Config, addresses: Addresses, calls: &Calls) {
        let policies = config.policies(self.transcoding_capacity);
        self.credentials.send_replace(credentials(config));
        let apply = move |switch: &mut Switch| {
            switch.reconfigure(policies);
            addresses.apply(switch);
        };
        calls.tell(apply).await;
    }

    /// Completes if the signalling thread or a media thread dies, after which the node is of no use.
    pub async fn failed(&mut self) {
        self.signalling.ended().await;
    }

    pub async fn stop(mut self, mode: StopMode) {
        self.signalling.stop(mode).await;
        self.tasks.shutdown().await;
        Alarm::Smsc.keep_for(|_| false);
        let patience = if mode == StopMode::Leave { LAST_WRITE } else { LAST_RECORDS };
        let _ = tokio::time::timeout(patience, tokio::task::spawn_blocking(|| self.record_writer.join())).await;
        if let Some(takeover) = self.takeover {
            takeover.stop(LAST_WRITE).await;
        }
    }
}
