//! A thread that runs the media of its share of the calls, from socket to socket.

use std::collections::BTreeMap;
use std::io;
use std::net::UdpSocket;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::mpsc::{self, TryRecvError, TrySendError};
use std::time::{Duration, SystemTime};

use foldhash::HashMap;
use metrics::{Gauge, counter, gauge, histogram};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::eventfd::{EfdFlags, EventFd};

use super::media_sockets::{Batch, Owner, Sockets};
use crate::clock::Instant;
use crate::iwf::Side;
use crate::media::{Bridge, Channel, Control, Counters, Datagram, EndId, Notice, Output, Settings};
use crate::record::CallId;
use crate::telemetry;
use crate::timers::{Timers, catch_up};

const COMMAND_QUEUE: usize = 4096;
/// A command that sends nothing waits for the next packet or timer, and this long at most.
const LONGEST_SLEEP: Duration = Duration::from_millis(100);
/// A busy thread works in rounds this far apart, as being woken costs more than a packet does. It divides
/// the 20 ms of a frame, so each packet of a stream waits equally long.
const ROUND: Duration = Duration::from_millis(2);
/// Deadlines this far off are those of reports and time-outs, for which all calls share their wake-ups.
const DISTANT: Duration = Duration::from_millis(500);
const EVENTS_AT_ONCE: usize = 256;
const METRICS_INTERVAL: Duration = Duration::from_secs(1);
/// A socket goes by its port, and none has this one.
const BELL: u64 = 0;

pub enum Command {
    /// The sockets of one pair of ports, from the even `port` on.
    Open {
        end: EndId,
        side: Side,
        port: u16,
        sockets: Vec<(Channel, UdpSocket)>,
    },
    Control(Control),
    /// One end, or the whole call.
    Close(Option<EndId>),
}

pub enum Report {
    Notice(CallId, EndId, Notice),
    Died,
}

/// The thread ends once this is dropped.
pub struct Worker {
    commands: mpsc::SyncSender<(CallId, Command)>,
    epoll: Arc<Epoll>,
    bell: EventFd,
    thread: Option<std::thread::JoinHandle<()>>,
}

/// The ports must be free before the node can become active again.
impl Drop for Worker {
    fn drop(&mut self) {
        self.commands = mpsc::sync_channel(0).0;
        self.wake();
        self.thread.take().map(std::thread::JoinHandle::join);
    }
}

impl Worker {
    pub fn start(
        index: usize,
        settings: Settings,
        returns: mpsc::Sender<u16>,
        reports: tokio::sync::mpsc::Sender<Report>,
    ) -> io::Result<Self> {
        let epoll = Arc::new(Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?);
        let bell = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        epoll.add(&bell, EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, BELL))?;
        let ((commands, inbox), (calls, sockets, timers, out)) =
            (mpsc::sync_channel(COMMAND_QUEUE), Default::default());
        let depth = gauge!(telemetry::QUEUE_DEPTH, "queue" => format!("media_{index}"));
        let (thread, watched) = (
            Thread { index, settings, inbox, depth, returns, reports: reports.clone(), calls, sockets, timers, out },
            epoll.clone(),
        );
        let thread = std::thread::Builder::new().name(format!("media-{index}")).spawn(move || {
            if catch_unwind(AssertUnwindSafe(|| thread.run(&watched))).is_err() {
                let _ = reports.try_send(Report::Died);
            }
        })?;
        Ok(Self { commands, epoll, bell, thread: Some(thread) })
    }

    /// From now on, a packet for `socket` wakes the thread.
    pub fn watch(&self, socket: &UdpSocket, port: u16) -> io::Result<()> {
        Ok(self.epoll.add(socket, EpollEvent::new(EpollFlags::EPOLLIN, port.into()))?)
    }

    pub fn wake(&self) {
        let _ = self.bell.write(1);
        self.thread.iter().for_each(|thread| thread.thread().unpark());
    }

    pub fn send(&self, call: CallId, command: Command) {
        let is_urgent =
            matches!(command, Command::Control(Control::SendFloor(..) | Control::Press(..) | Control::Measure));
        if let Err(TrySendError::Full(command)) = self.commands.try_send((call, command)) {
            // Losing a command would leak a call's ports, so signalling waits.
            counter!(telemetry::QUEUE_OVERFLOWS, "queue" => "media").increment(1);
            self.wake();
            let _ = self.commands.send(command);
        }
        if is_urgent {
            self.wake();
        }
    }
}

struct Attachment {
    side: Side,
    ports: Vec<u16>,
    /// Their ports, by channel.
    sockets: [Option<u16>; 3],
}

struct Call {
    bridge: Bridge,
    ends: BTreeMap<EndId, Attachment>,
    /// When its timer rings. Nearly every packet puts the deadline off, and the timer does not follow that.
    timer: Option<Instant>,
    /// Since its counters were last taken.
    has_worked: bool,
}

struct Thread {
    index: usize,
    settings: Settings,
    inbox: mpsc::Receiver<(CallId, Command)>,
    depth: Gauge,
    returns: mpsc::Sender<u16>,
    reports: tokio::sync::mpsc::Sender<Report>,
    calls: HashMap<CallId, Call>,
    sockets: Sockets,
    timers: Timers<CallId>,
    out: Output,
}

impl Thread {
    fn run(mut self, epoll: &Epoll) {
        let (mut events, mut metrics_due) = ([EpollEvent::empty(); EVENTS_AT_ONCE], Instant::now());
        // Neighbours may share a core's units, so they take their rounds in turn.
        let (mut batch, started) = (Batch::default(), Instant::now() + ROUND * (self.index as u32 % 2) / 2);
        loop {
            let idle_since = Instant::now();
            let sleep = self.timers.next().map_or(LONGEST_SLEEP, |due| LONGEST_SLEEP.min(due - idle_since));
            // The only error to expect is an interrupted wait.
            let ready = epoll.wait(&mut events, sleep.as_nanos().div_ceil(1_000_000) as u16).unwrap_or(0);
            let round = Instant::now();
            // Commands first: a peer may send media the moment it has our SDP, or the floor.
            if !self.obey() {
                return;
            }
            let mut ports = events[..ready].iter().map(|event| event.data() as u16);
            while self.sockets.receive(&mut ports, &mut batch, round) {
                for (Owner { call, end, channel }, source, bytes) in batch.datagrams() {
                    self.with_bridge(call, round, |bridge, out| {
                        bridge.receive(end, channel, source, bytes, round, out)
                    });
                }
            }
            self.sockets.flush();
            let now = Instant::now();
            while let Some(call) = self.timers.pop_due(now) {
                self.calls.entry(call).and_modify(|call| call.timer = None);
                self.with_bridge(call, now, |bridge, out| {
                    catch_up(now, || {
                        bridge.handle_timeout(now, out);
                        bridge.deadline()
                    });
                });
            }
            self.sockets.flush();
            if metrics_due <= now {
                metrics_due = now + METRICS_INTERVAL;
                let busy =
                    self.calls.values_mut().filter_map(|call| std::mem::take(&mut call.has_worked).then_some(call));
                publish(busy.flat_map(|Call { bridge, ends, .. }| {
                    bridge.take_counters().filter_map(|(end, counters)| Some((ends.get(&end)?.side, counters)))
                }));
            }
            if round - idle_since < ROUND && ready < EVENTS_AT_ONCE {
                let phase = Duration::from_nanos(((round - started).as_nanos() % ROUND.as_nanos()) as u64);
                std::thread::park_timeout((round + (ROUND - phase)) - Instant::now());
            }
        }
    }

    /// False once no more commands can come.
    fn obey(&mut self) -> bool {
        for waiting in 0.. {
            match self.inbox.try_recv() {
                Ok((call, Command::Open { end, side, port, sockets })) => self.open(call, end, side, port, sockets),
                Ok((call, Command::Control(control))) => {
                    let now = Instant::now();
                    self.with_bridge(call, now, |bridge, out| bridge.control(control, now, out));
                    self.sockets.flush();
                }
                Ok((call, Command::Close(Some(end)))) => self.close_end(call, end),
                Ok((call, Command::Close(None))) => self.close(call),
                Err(TryRecvError::Disconnected) => return false,
                Err(TryRecvError::Empty) => {
                    self.depth.set(waiting);
                    break;
                }
            }
        }
        true
    }

    fn open(&mut self, call: CallId, end: EndId, side: Side, port: u16, sockets: Vec<(Channel, UdpSocket)>) {
        let ends = &mut self
            .calls
            .entry(call)
            .or_insert_with(|| Call {
                bridge: new_bridge(self.settings),
                ends: BTreeMap::new(),
                timer: None,
                has_worked: false,
            })
            .ends;
        let attachment = ends.entry(end).or_insert(Attachment { side, ports: Vec::new(), sockets: [None; 3] });
        attachment.ports.push(port);
        for ((channel, socket), port) in sockets.into_iter().zip(port..=u16::MAX) {
            self.sockets.insert(port, socket, Owner { call, end, channel });
            attachment.sockets[channel as usize] = Some(port);
        }
    }

    fn close(&mut self, call: CallId) {
        let ends: Vec<EndId> = self.calls.get(&call).into_iter().flat_map(|call| call.ends.keys().copied()).collect();
        ends.into_iter().for_each(|end| self.close_end(call, end));
        self.calls.remove(&call);
        self.timers.set(call, None);
    }

    fn close_end(&mut self, call: CallId, end: EndId) {
        let now = Instant::now();
        let summary = self.with_bridge(call, now, |bridge, out| bridge.remove(end, now, out)).flatten();
        let Some(Attachment { side, ports, sockets }) =
            self.calls.get_mut(&call).and_then(|call| call.ends.remove(&end))
        else {
            return;
        };
        sockets.into_iter().flatten().for_each(|port| self.sockets.close(port));
        for port in ports {
            // The pool is gone only while the node stops.
            let _ = self.returns.send(port);
        }
        let Some((counters, jitter)) = summary else { return };
        publish([(side, counters)]);
        jitter
            .into_iter()
            .for_each(|jitter| histogram!(telemetry::MEDIA_JITTER_SECONDS, "side" => side.key()).record(jitter));
    }

    /// Runs `work`, queues what it has made, and keeps the call's timer current. A panic costs that call alone.
    fn with_bridge<T>(
        &mut self,
        id: CallId,
        now: Instant,
        work: impl FnOnce(&mut Bridge, &mut Output) -> T,
    ) -> Option<T> {
        let call = self.calls.get_mut(&id)?;
        let result = catch_unwind(AssertUnwindSafe(|| work(&mut call.bridge, &mut self.out)));
        if result.is_err() {
            counter!(telemetry::PANICS, "part" => "media").increment(1);
            call.bridge = new_bridge(self.settings);
            self.out.notices.push((EndId(0), Notice::Broken));
        }
        for Datagram { end, channel, to, bytes } in self.out.datagrams.drain(..) {
            if let Some(port) = call.ends.get(&end).and_then(|attachment| attachment.sockets[channel as usize]) {
                self.sockets.send(port, to, bytes);
            }
        }
        for (end, notice) in self.out.notices.drain(..) {
            if self.reports.try_send(Report::Notice(id, end, notice)).is_err() {
                counter!(telemetry::QUEUE_OVERFLOWS, "queue" => "media_notices").increment(1);
            }
        }
        if let Some(due) = call.bridge.deadline().filter(|due| call.timer.is_none_or(|timer| *due < timer)) {
            let timer = Some(if due - now < DISTANT { due } else { due.rounded_up(LONGEST_SLEEP) });
            if std::mem::replace(&mut call.timer, timer) != timer {
                self.timers.set(id, timer);
            }
        }
        call.has_worked = true;
        result.ok()
    }
}

fn new_bridge(settings: Settings) -> Bridge {
    Bridge::new(settings, rand::make_rng(), (Instant::now(), SystemTime::now()))
}

fn publish(counted: impl IntoIterator<Item = (Side, Counters)>) {
    let counted: Vec<(Side, Counters)> = counted.into_iter().collect();
    for side in Side::BOTH.into_iter().filter(|side| counted.iter().any(|(counted, _)| counted == side)) {
        let sum = |field: fn(&Counters) -> u64| {
            counted.iter().filter(|(counted, _)| *counted == side).map(|(_, counters)| field(counters)).sum()
        };
        let discarded =
            |reason: &'static str| counter!(telemetry::MEDIA_DISCARDED, "side" => side.key(), "reason" => reason);
        counter!(telemetry::MEDIA_RECEIVED, "side" => side.key()).increment(sum(|it| it.received));
        counter!(telemetry::MEDIA_SENT, "side" => side.key()).increment(sum(|it| it.sent));
        counter!(telemetry::MEDIA_MISSING, "side" => side.key()).increment(sum(|it| it.missing));
        discarded("wrong_source").increment(sum(|it| it.wrong_source));
        discarded("malformed").increment(sum(|it| it.malformed));
        discarded("not_negotiated").increment(sum(|it| it.not_negotiated));
        discarded("late").increment(sum(|it| it.late));
        discarded("duplicate").increment(sum(|it| it.duplicate));
        discarded("too_many").increment(sum(|it| it.too_many));
        discarded("not_authentic").increment(sum(|it| it.not_authentic));
        discarded("replayed").increment(sum(|it| it.replayed));
        counter!(telemetry::MEDIA_WITHHELD, "side" => side.key()).increment(sum(|it| it.withheld));
    }
}
