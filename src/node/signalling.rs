//! The thread that owns the [`Switch`] and the SIP sockets.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, ToSocketAddrs};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use metrics::{counter, gauge};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;

use super::hep::{Capture, Tap};
use super::media_worker::Report;
use super::record_writer::RecordWriter;
use super::smsc;
use crate::admin::Job;
use crate::clock::Instant;
use crate::directory::Directory;
use crate::gsmr::sms::Wire;
use crate::iwf::{Confirmation, Side};
use crate::media::{EndId, Notice};
use crate::messaging::SmscInput;
use crate::net::tls::Credentials;
use crate::net::{Bound, NetEvent, SipSockets};
use crate::record::CallId;
use crate::sip::Hop;
use crate::store::Store;
use crate::switch::{KeyOutcome, Switch};
use crate::telemetry;
use crate::timers::{earliest, is_due};

/// Half of the cores, so that the others are left to speech.
static KEY_THREADS: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, |it| it.get().div_ceil(2)));
const JOB_QUEUE: usize = 64;
const UPKEEP_INTERVAL: Duration = Duration::from_secs(1);
/// On stopping: long enough for a BYE to be sent three times.
const FAREWELL: Duration = Duration::from_secs(2);
/// Under load, a message wakes the thread first, and the timers that are due run with it.
const TIMER_SLACK: Duration = Duration::from_millis(5);
/// Messages read from one side before a waiting call gets its turn.
const READ_BUDGET: usize = 64;

/// What the call core takes in, SIP apart.
pub struct Inlets {
    pub store: Store,
    /// The age of the directory from which it no longer shows consent.
    pub consent_lifetime: Duration,
    pub media: mpsc::Receiver<Report>,
    pub smscs: mpsc::Receiver<smsc::Report>,
    /// What the [`RecordWriter`] says of the texts that wait for the disk.
    pub syncs: watch::Receiver<(u64, bool)>,
    /// By [`Side::index`].
    pub credentials: watch::Receiver<[Option<Credentials>; 2]>,
}

/// Where its output goes, SIP and media apart.
pub struct Outlets {
    pub confirmations: mpsc::Sender<(CallId, Confirmation)>,
    pub record_writer: RecordWriter,
    pub tap: Option<Tap>,
}

/// What becomes of the calls that are up when the thread stops.
#[derive(Clone, Copy, PartialEq)]
pub enum StopMode {
    Release,
    /// Emergencies are left, and the others released.
    HandOnEmergencies,
    /// They are left to whoever takes up their checkpoints.
    Leave,
}

pub struct Signalling {
    pub jobs: mpsc::Sender<Job>,
    stop: oneshot::Sender<StopMode>,
    /// Closes when the thread ends, however it does.
    alive: mpsc::Receiver<()>,
}

impl Signalling {
    pub fn start(switch: Switch, [mcptt, gsmr]: [Bound; 2], inlets: Inlets, outlets: Outlets) -> io::Result<Self> {
        let ((calls, jobs), (stop, stopped), (while_alive, alive)) =
            (mpsc::channel(JOB_QUEUE), oneshot::channel(), mpsc::channel(1));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let sockets = {
            let _runtime = runtime.enter();
            [SipSockets::new(Side::Mcptt.key(), mcptt)?, SipSockets::new(Side::Gsmr.key(), gsmr)?]
        };
        let (mut directory, changes) = (inlets.store.directory(), inlets.store.directory());
        // It may have changed since the switch was made.
        directory.mark_changed();
        std::thread::Builder::new().name("signalling".into()).spawn(move || {
            let _while_alive: mpsc::Sender<()> = while_alive;
            runtime.block_on(
                Engine {
                    switch,
                    sockets,
                    directory,
                    changes,
                    jobs,
                    lookups: JoinSet::new(),
                    key_jobs: JoinSet::new(),
                    smscs: HashMap::new(),
                    inlets,
                    outlets,
                }
                .run(stopped),
            );
            // A look-up may still hang in the system's resolver.
            runtime.shutdown_background();
        })?;
        Ok(Self { jobs: calls, stop, alive })
    }

    pub async fn ended(&mut self) {
        self.alive.recv().await;
    }

    pub async fn stop(mut self, mode: StopMode) {
        let _ = self.stop.send(mode);
        self.alive.recv().await;
    }
}

struct Engine {
    switch: Switch,
    sockets: [SipSockets; 2],
    directory: watch::Receiver<Arc<Directory>>,
    /// The same, to be woken by: a change may merge or end calls.
    changes: watch::Receiver<Arc<Directory>>,
    jobs: mpsc::Receiver<Job>,
    /// Of the host names in SDP. Each runs on a thread of its own.
    lookups: JoinSet<(String, Vec<IpAddr>)>,
    key_jobs: JoinSet<KeyOutcome>,
    /// The connections to message centres, by network.
    smscs: HashMap<usize, mpsc::Sender<Vec<u8>>>,
    inlets: Inlets,
    outlets: Outlets,
}

enum Wake {
    Net(Side, NetEvent),
    Job(Job),
    Media(CallId, EndId, Notice),
    Lookup(String, Vec<IpAddr>),
    Key(KeyOutcome),
    Smsc(smsc::Report),
    Synced,
    Stop(StopMode),
    Timer,
}

impl Engine {
    async fn run(mut self, mut stopped: oneshot::Receiver<StopMode>) {
        let (mut leave_by, mut next_deadline, mut upkeep_due) = (None, None, Instant::now());
        let timer = tokio::time::sleep_until(upkeep_due.into());
        tokio::pin!(timer);
        let mut hands_on = false;
        self.follow_settings();
        while leave_by.is_none_or(|deadline| Instant::now() < deadline && !self.switch.is_idle()) {
            // The timer would round up to a millisecond. Yielding lets connections read and write.
            let has_work = is_due(next_deadline, Instant::now()) || self.switch.has_waiting();
            if has_work {
                tokio::task::yield_now().await;
            }
            let [mcptt, gsmr] = &mut self.sockets;
            let wake = tokio::select! {
                event = mcptt.next() => Wake::Net(Side::Mcptt, event),
                event = gsmr.next() => Wake::Net(Side::Gsmr, event),
                Some(report) = self.inlets.media.recv() => match report {
                    Report::Notice(call, end, notice) => Wake::Media(call, end, notice),
                    // Calls would go on being set up, and be silent. The next start has its threads.
                    Report::Died => Wake::Stop(StopMode::Leave),
                },
                Ok(()) = self.changes.changed() => Wake::Timer,
                Some(job) = self.jobs.recv() => Wake::Job(job),
                Some(Ok((name, addresses))) = self.lookups.join_next() => Wake::Lookup(name, addresses),
                Some(Ok(outcome)) = self.key_jobs.join_next() => Wake::Key(outcome),
                Some(report) = self.inlets.smscs.recv(), if self.switch.waiting_calls() == 0 => Wake::Smsc(report),
                Ok(()) = self.inlets.syncs.changed() => Wake::Synced,
                mode = &mut stopped, if leave_by.is_none() => Wake::Stop(mode.unwrap_or(StopMode::Release)),
                () = &mut timer => Wake::Timer,
                () = std::future::ready(()), if has_work => Wake::Timer,
            };
            let now = Instant::now();
            if let Wake::Stop(mode) = wake {
                leave_by = Some(if mode == StopMode::Leave { now } else { now + FAREWELL });
                hands_on = mode == StopMode::HandOnEmergencies;
            }
            // A panic within a call never comes this far. One in SIP's own layer costs its message.
            if catch_unwind(AssertUnwindSafe(|| self.handle(wake, now))).is_err() {
                counter!(telemetry::PANICS, "part" => "signalling").increment(1);
            }
            if upkeep_due <= now {
                upkeep_due = now + UPKEEP_INTERVAL;
                self.upkeep();
            }
            next_deadline = earliest([self.switch.deadline(), leave_by, Some(upkeep_due)]);
            timer.as_mut().reset((next_deadline.unwrap_or(upkeep_due) + TIMER_SLACK).into());
        }
        if hands_on {
            self.handle(Wake::Stop(StopMode::Leave), Instant::now());
        }
        self.hand_over(true);
    }

    fn handle(&mut self, wake: Wake, now: Instant) {
        self.switch.advance(now);
        self.follow_directory(now);
        match wake {
            Wake::Net(side, event) => self.take(side, event),
            Wake::Media(call, end, notice) => self.switch.handle_notice(call, end, notice),
            Wake::Job(job) => {
                job(&mut self.switch);
                self.follow_settings();
            }
            Wake::Lookup(name, addresses) => self.switch.handle_lookup(&name, addresses),
            Wake::Key(outcome) => self.switch.handle_key_outcome(outcome),
            Wake::Smsc((network, input, connection)) => {
                self.smscs.extend(connection.map(|writer| (network, writer)));
                self.switch.handle_smsc(network, input);
            }
            Wake::Synced => {
                let (last, has_succeeded) = *self.inlets.syncs.borrow_and_update();
                self.switch.handle_synced(last, has_succeeded);
            }
            Wake::Stop(StopMode::Release) => self.switch.stop(),
            Wake::Stop(StopMode::HandOnEmergencies) => self.switch.release_ordinary_calls(),
            Wake::Stop(StopMode::Leave) => self.switch.abandon(),
            Wake::Timer => {}
        }
        self.transmit();
        if self.switch.has_waiting() {
            self.take_waiting_calls();
        }
        self.hand_over(false);
    }

    /// Done before each input, so a write that has returned is in force for the next call.
    fn follow_directory(&mut self, now: Instant) {
        let current_at = self.inlets.store.current_at();
        self.switch.set_directory_stale(current_at.is_none_or(|at| at + self.inlets.consent_lifetime < now));
        if self.directory.has_changed().unwrap_or(false) {
            let directory = self.directory.borrow_and_update().clone();
            self.switch.set_directory(directory);
        }
    }

    fn take(&mut self, side: Side, event: NetEvent) {
        match event {
            NetEvent::Message(source, bytes) => {
                self.switch
                    .sort_message(side, source, bytes)
                    .iter()
                    .for_each(|bytes| self.copy(side, source, true, bytes));
            }
            NetEvent::Bounced(quoted) => self.switch.handle_bounce(side, &quoted),
            NetEvent::Unreachable { address, was_open } => self.switch.handle_unreachable(side, address, was_open),
        }
    }

    /// What else has arrived comes first: it may be more urgent, or belong to a call that is under way.
    fn take_waiting_calls(&mut self) {
        for side in Side::BOTH {
            for _ in 0..READ_BUDGET {
                let Some(event) = self.sockets[side.index()].try_next() else { break };
                self.take(side, event);
                self.transmit();
            }
        }
        for _ in 0..READ_BUDGET {
            let now = Instant::now();
            self.switch.advance(now);
            self.follow_directory(now);
            self.switch
                .take_waiting_call()
                .iter()
                .for_each(|(side, source, bytes)| self.copy(*side, *source, true, bytes));
            self.transmit();
            if !self.switch.is_emergency_waiting() {
                break;
            }
        }
    }

    fn transmit(&mut self) {
        self.switch.sort_key_work();
        while self.key_jobs.len() < *KEY_THREADS
            && let Some(job) = self.switch.poll_key_job()
        {
            self.key_jobs.spawn_blocking(|| job.run());
        }
        while let Some(name) = self.switch.poll_lookup() {
            self.lookups.spawn_blocking(|| {
                let found = (name.as_str(), 0).to_socket_addrs().into_iter().flatten();
                (name, found.map(|address| address.ip()).collect())
            });
        }
        while let Some((id, confirmation)) = self.switch.poll_confirmation() {
            if self.outlets.confirmations.try_send((id, confirmation)).is_err() {
                self.switch.answer_confirmation(id, false);
            }
        }
        while let Some((side, transmit)) = self.switch.poll_transmit() {
            self.copy(side, transmit.hop, false, &transmit.bytes);
            self.sockets[side.index()].send(transmit);
        }
        while let Some((network, wire)) = self.switch.poll_smsc() {
            let Wire::Send(pdu) = wire else {
                self.smscs.remove(&network);
                continue;
            };
            if self.smscs.get(&network).is_some_and(|writer| writer.try_send(pdu).is_err()) {
                self.smscs.remove(&network);
                self.switch.handle_smsc(network, SmscInput::Closed("the message centre takes no more".into()));
            }
        }
    }

    fn hand_over(&mut self, at_once: bool) {
        self.outlets.record_writer.texts(std::iter::from_fn(|| self.switch.poll_text_output(at_once)).collect());
        while let Some((id, state)) = self.switch.poll_checkpoint(at_once) {
            self.outlets.record_writer.checkpoint(id, state);
        }
        while let Some((record, trace)) = self.switch.poll_record(at_once) {
            self.outlets.record_writer.record(record, trace);
        }
    }

    fn copy(&self, side: Side, peer: Hop, is_inbound: bool, bytes: &[u8]) {
        let Some(tap) = &self.outlets.tap else { return };
        let Some(correlation) = self.switch.first_call_id(side, peer, bytes) else { return };
        let ours = self.sockets[side.index()].address;
        let (from, to) = if is_inbound { (peer.address, ours) } else { (ours, peer.address) };
        tap.copy(Capture { at: Instant::now(), transport: peer.transport, from, to, correlation, bytes: bytes.into() });
    }

    /// A job may have brought new settings, or new addresses for a host name.
    fn follow_settings(&mut self) {
        for (side, sockets) in Side::BOTH.into_iter().zip(&mut self.sockets) {
            sockets.peers = self.switch.admitted_hosts(side);
            sockets.credentials.clone_from(&self.inlets.credentials.borrow()[side.index()]);
        }
    }

    fn upkeep(&mut self) {
        self.follow_settings();
        self.sockets.iter().for_each(SipSockets::publish_gauges);
        let depths = [
            ("admin", self.jobs.len()),
            ("media_notices", self.inlets.media.len()),
            ("keys", self.switch.waiting_key_jobs()),
            ("new_calls", self.switch.waiting_calls()),
        ];
        depths
            .into_iter()
            .for_each(|(queue, depth)| gauge!(telemetry::QUEUE_DEPTH, "queue" => queue).set(depth as f64));
    }
}
