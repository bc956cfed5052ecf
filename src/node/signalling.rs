//! The thread that owns the [`Switch`] and the SIP sockets.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot, watch};

use super::hep::{Capture, Tap};
use super::media_worker::Report;
use super::scribe::Scribe;
use crate::admin::{Calls, Job};
use crate::call::{CallId, Switch};
use crate::clock::Instant;
use crate::directory::Directory;
use crate::iwf::{Confirmation, Side};
use crate::media::{EndId, Notice};
use crate::net::{Bound, NetEvent, SipSockets};
use crate::sip::Hop;
use crate::telemetry;
use crate::timers::{earliest, is_due};

const JOB_QUEUE: usize = 64;
const GAUGE_INTERVAL: Duration = Duration::from_secs(1);
/// On stopping: long enough for a BYE to be sent three times.
const FAREWELL: Duration = Duration::from_secs(2);

/// Where the call core's output goes, SIP and media apart.
pub struct Outlets {
    pub confirmations: mpsc::Sender<(CallId, Confirmation)>,
    pub scribe: Scribe,
    pub tap: Option<Tap>,
}

pub struct Signalling {
    stop: oneshot::Sender<()>,
    /// Closes when the thread ends, however it does.
    alive: mpsc::Receiver<()>,
}

impl Signalling {
    pub fn start(
        switch: Switch,
        [mcptt, gsmr]: [Bound; 2],
        directory: watch::Receiver<Arc<Directory>>,
        notices: mpsc::Receiver<Report>,
        outlets: Outlets,
    ) -> io::Result<(Self, Calls)> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let sockets = {
            let _runtime = runtime.enter();
            [SipSockets::new(Side::Mcptt.key(), mcptt)?, SipSockets::new(Side::Gsmr.key(), gsmr)?]
        };
        let ((calls, jobs), (stop, stopped), (while_alive, alive)) =
            (mpsc::channel(JOB_QUEUE), oneshot::channel(), mpsc::channel(1));
        std::thread::Builder::new().name("signalling".into()).spawn(move || {
            let _while_alive: mpsc::Sender<()> = while_alive;
            runtime.block_on(
                Engine { switch, sockets, changes: directory.clone(), directory, jobs, notices, outlets }.run(stopped),
            );
        })?;
        Ok((Self { stop, alive }, Calls(calls)))
    }

    pub async fn ended(&mut self) {
        self.alive.recv().await;
    }

    pub async fn stop(mut self) {
        drop(self.stop);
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
    notices: mpsc::Receiver<Report>,
    outlets: Outlets,
}

enum Wake {
    Net(Side, NetEvent),
    Job(Job),
    Media(CallId, EndId, Notice),
    Stop,
    Timer,
}

impl Engine {
    async fn run(mut self, mut stopped: oneshot::Receiver<()>) {
        let (mut leave_by, mut next_deadline, mut gauges_due) = (None, None, Instant::now());
        let timer = tokio::time::sleep_until(gauges_due.into());
        tokio::pin!(timer);
        self.admit_peers();
        while leave_by.is_none_or(|deadline| Instant::now() < deadline && !self.switch.is_idle()) {
            let is_overdue = is_due(next_deadline, Instant::now());
            let [mcptt, gsmr] = &mut self.sockets;
            let wake = tokio::select! {
                event = mcptt.next() => Wake::Net(Side::Mcptt, event),
                event = gsmr.next() => Wake::Net(Side::Gsmr, event),
                Some(report) = self.notices.recv() => match report {
                    Report::Notice(call, end, notice) => Wake::Media(call, end, notice),
                    // Calls would go on being set up, and be silent.
                    Report::Died if leave_by.is_none() => Wake::Stop,
                    Report::Died => Wake::Timer,
                },
                Ok(()) = self.changes.changed() => Wake::Timer,
                Some(job) = self.jobs.recv() => Wake::Job(job),
                _ = &mut stopped, if leave_by.is_none() => Wake::Stop,
                () = &mut timer => Wake::Timer,
                // The timer would round up to a millisecond. Yielding lets the TCP connections write.
                () = tokio::task::yield_now(), if is_overdue => Wake::Timer,
            };
            let now = Instant::now();
            if matches!(wake, Wake::Stop) {
                leave_by = Some(now + FAREWELL);
            }
            self.handle(wake, now);
            if gauges_due <= now {
                gauges_due = now + GAUGE_INTERVAL;
                self.publish_gauges();
                crate::clock::follow_time_of_day();
            }
            next_deadline = earliest([self.switch.deadline(), leave_by, Some(gauges_due)]);
            timer.as_mut().reset(next_deadline.unwrap_or(gauges_due).into());
        }
        self.hand_over_records(true);
    }

    fn handle(&mut self, wake: Wake, now: Instant) {
        // Looked at before each input, so a write that has returned is in force for the next call.
        self.switch.advance(now);
        if self.directory.has_changed().unwrap_or(false) {
            self.switch.set_directory(self.directory.borrow_and_update().clone());
        }
        match wake {
            Wake::Net(side, NetEvent::Message(source, bytes)) => {
                self.switch.handle_message(side, source, &bytes);
                self.copy(side, source, true, &bytes);
            }
            Wake::Net(side, NetEvent::Unreachable { address, was_open }) => {
                self.switch.handle_unreachable(side, address, was_open)
            }
            Wake::Media(call, end, notice) => self.switch.handle_notice(call, end, notice),
            Wake::Job(job) => {
                job(&mut self.switch);
                self.admit_peers();
            }
            Wake::Stop => self.switch.stop(),
            Wake::Timer => {}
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
        self.hand_over_records(false);
    }

    fn hand_over_records(&mut self, at_once: bool) {
        while let Some((record, trace)) = self.switch.poll_record(at_once) {
            self.outlets.scribe.record(record, trace);
        }
    }

    fn copy(&self, side: Side, peer: Hop, is_inbound: bool, bytes: &[u8]) {
        let Some(tap) = &self.outlets.tap else { return };
        let Some(correlation) = self.switch.first_call_id(side, bytes) else { return };
        let ours = self.sockets[side.index()].address;
        let (from, to) = if is_inbound { (peer.address, ours) } else { (ours, peer.address) };
        tap.copy(Capture { at: Instant::now(), transport: peer.transport, from, to, correlation, bytes: bytes.into() });
    }

    /// A job may have brought new addresses for a host name.
    fn admit_peers(&mut self) {
        for side in Side::BOTH {
            self.sockets[side.index()].set_peers(&self.switch.peers(side));
        }
    }

    fn publish_gauges(&self) {
        self.sockets.iter().for_each(SipSockets::publish_gauges);
        metrics::gauge!(telemetry::QUEUE_DEPTH, "queue" => "admin").set(self.jobs.len() as f64);
        metrics::gauge!(telemetry::QUEUE_DEPTH, "queue" => "media_notices").set(self.notices.len() as f64);
    }
}
