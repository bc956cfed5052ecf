//! A thread that runs the media of its share of the calls, from socket to socket.

use std::collections::HashMap;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{self, TryRecvError, TrySendError};
use std::time::{Duration, SystemTime};

use metrics::{counter, gauge, histogram};
use mio::net::UdpSocket;
use mio::{Events, Interest, Poll, Token, Waker};
use slab::Slab;

use crate::call::CallId;
use crate::clock::Instant;
use crate::iwf::Side;
use crate::media::{Bridge, Channel, Control, Counters, Datagram, EndId, Notice, Output, Settings};
use crate::telemetry;
use crate::timers::Timers;

const COMMAND_QUEUE: usize = 4096;
/// Datagrams read from one socket before the others get their turn.
const READ_BUDGET: usize = 32;
/// Larger than any speech packet: 240 ms of G.711 take 1,932 octets.
const MAX_DATAGRAM_OCTETS: usize = 2048;
const METRICS_INTERVAL: Duration = Duration::from_secs(1);
const WAKER: Token = Token(usize::MAX);

pub enum Command {
    /// The sockets of one pair of ports.
    Open {
        end: EndId,
        side: Side,
        port: u16,
        sockets: Vec<(Channel, std::net::UdpSocket)>,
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
    waker: Waker,
    thread: Option<std::thread::JoinHandle<()>>,
}

/// The ports must be free before the node can become active again.
impl Drop for Worker {
    fn drop(&mut self) {
        self.commands = mpsc::sync_channel(0).0;
        let _ = self.waker.wake();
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
        let (poll, (commands, inbox)) = (Poll::new()?, mpsc::sync_channel(COMMAND_QUEUE));
        let waker = Waker::new(poll.registry(), WAKER)?;
        let (calls, sockets, timers, out) = Default::default();
        let thread =
            Thread { index, poll, settings, inbox, returns, reports: reports.clone(), calls, sockets, timers, out };
        let thread = std::thread::Builder::new().name(format!("media-{index}")).spawn(move || {
            if catch_unwind(AssertUnwindSafe(|| thread.run())).is_err() {
                let _ = reports.try_send(Report::Died);
            }
        })?;
        Ok(Self { commands, waker, thread: Some(thread) })
    }

    pub fn send(&self, call: CallId, command: Command) {
        // New sockets can wait for the command that puts them to use; a group call opens hundreds.
        let is_urgent = !matches!(command, Command::Open { .. });
        if let Err(TrySendError::Full(command)) = self.commands.try_send((call, command)) {
            // Losing a command would leak a call's ports, so this is the one place that waits.
            counter!(telemetry::QUEUE_OVERFLOWS, "queue" => "media").increment(1);
            let _ = self.waker.wake();
            let _ = self.commands.send(command);
        }
        if is_urgent {
            let _ = self.waker.wake();
        }
    }
}

struct Socket {
    socket: UdpSocket,
    call: CallId,
    end: EndId,
    channel: Channel,
}

struct Attachment {
    side: Side,
    ports: Vec<u16>,
    /// Keys into [`Thread::sockets`], by channel.
    sockets: [Option<usize>; 3],
}

struct Call {
    bridge: Bridge,
    ends: HashMap<EndId, Attachment>,
}

struct Thread {
    index: usize,
    poll: Poll,
    settings: Settings,
    inbox: mpsc::Receiver<(CallId, Command)>,
    returns: mpsc::Sender<u16>,
    reports: tokio::sync::mpsc::Sender<Report>,
    calls: HashMap<CallId, Call>,
    /// A socket's key is its token.
    sockets: Slab<Socket>,
    timers: Timers<CallId>,
    out: Output,
}

impl Thread {
    fn run(mut self) {
        let (mut events, mut metrics_due) = (Events::with_capacity(1024), Instant::now());
        loop {
            let wake_at = self.timers.next().map_or(metrics_due, |deadline| deadline.min(metrics_due));
            // The only error to expect is an interrupted wait, which leaves no events.
            let _ = self.poll.poll(&mut events, Some(wake_at - Instant::now()));
            // Commands first: a peer may send media the moment it has our SDP, or the floor.
            if !self.obey() {
                return;
            }
            events.iter().for_each(|event| self.read(event.token()));
            let now = Instant::now();
            while let Some(call) = self.timers.pop_due(now) {
                self.with_bridge(call, |bridge, _, out| bridge.handle_timeout(now, out));
            }
            if metrics_due <= now {
                metrics_due = now + METRICS_INTERVAL;
                publish(self.calls.values_mut().flat_map(|Call { bridge, ends }| {
                    bridge.take_counters().filter_map(|(end, counters)| Some((ends.get(&end)?.side, counters)))
                }));
            }
        }
    }

    /// False once no more commands can come.
    fn obey(&mut self) -> bool {
        for waiting in 0.. {
            match self.inbox.try_recv() {
                Ok((call, Command::Open { end, side, port, sockets })) => self.open(call, end, side, port, sockets),
                Ok((call, Command::Control(control))) => {
                    self.with_bridge(call, |bridge, _, out| bridge.control(control, Instant::now(), out));
                }
                Ok((call, Command::Close(Some(end)))) => self.close_end(call, end),
                Ok((call, Command::Close(None))) => self.close(call),
                Err(TryRecvError::Disconnected) => return false,
                Err(TryRecvError::Empty) if waiting == 0 => break,
                Err(TryRecvError::Empty) => {
                    gauge!(telemetry::QUEUE_DEPTH, "queue" => format!("media_{}", self.index)).set(waiting);
                    break;
                }
            }
        }
        true
    }

    fn open(&mut self, call: CallId, end: EndId, side: Side, port: u16, sockets: Vec<(Channel, std::net::UdpSocket)>) {
        let ends = &mut self
            .calls
            .entry(call)
            .or_insert_with(|| Call { bridge: new_bridge(self.settings), ends: HashMap::new() })
            .ends;
        let attachment = ends.entry(end).or_insert(Attachment { side, ports: Vec::new(), sockets: [None; 3] });
        attachment.ports.push(port);
        for (channel, socket) in sockets {
            let key = self.sockets.insert(Socket { socket: UdpSocket::from_std(socket), call, end, channel });
            attachment.sockets[channel as usize] = Some(key);
            if let Err(error) =
                self.poll.registry().register(&mut self.sockets[key].socket, Token(key), Interest::READABLE)
            {
                tracing::error!(call_id = %call, %error, "cannot watch a media socket");
            }
        }
    }

    fn close(&mut self, call: CallId) {
        let ends: Vec<EndId> = self.calls.get(&call).into_iter().flat_map(|call| call.ends.keys().copied()).collect();
        ends.into_iter().for_each(|end| self.close_end(call, end));
        self.calls.remove(&call);
        self.timers.set(call, None);
    }

    fn close_end(&mut self, call: CallId, end: EndId) {
        let summary = self.with_bridge(call, |bridge, _, out| bridge.remove(end, Instant::now(), out)).flatten();
        let Some(Attachment { side, ports, sockets }) =
            self.calls.get_mut(&call).and_then(|call| call.ends.remove(&end))
        else {
            return;
        };
        sockets.into_iter().flatten().for_each(|key| drop(self.sockets.remove(key)));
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

    fn read(&mut self, token: Token) {
        let Some(&Socket { call, end, channel, .. }) = self.sockets.get(token.0) else { return };
        let (mut buffer, mut budget) = ([0; MAX_DATAGRAM_OCTETS], READ_BUDGET);
        self.with_bridge(call, |bridge, sockets, out| {
            while budget > 0
                && let Ok((length, source)) = sockets[token.0].socket.recv_from(&mut buffer)
            {
                budget -= 1;
                bridge.receive(end, channel, source, &buffer[..length], Instant::now(), out);
            }
        });
        if budget == 0 {
            // Readiness is reported on edges; this asks to be told again.
            let _ = self.poll.registry().reregister(&mut self.sockets[token.0].socket, token, Interest::READABLE);
        }
    }

    /// Runs `work`, sends what it has made, and keeps the call's timer current. A panic costs that call alone.
    fn with_bridge<T>(
        &mut self,
        id: CallId,
        work: impl FnOnce(&mut Bridge, &Slab<Socket>, &mut Output) -> T,
    ) -> Option<T> {
        let call = self.calls.get_mut(&id)?;
        let result = catch_unwind(AssertUnwindSafe(|| work(&mut call.bridge, &self.sockets, &mut self.out)));
        if result.is_err() {
            counter!(telemetry::PANICS, "part" => "media").increment(1);
            call.bridge = new_bridge(self.settings);
            self.out.notices.push((EndId(0), Notice::Broken));
        }
        for Datagram { end, channel, to, bytes } in self.out.datagrams.drain(..) {
            if let Some(key) = call.ends.get(&end).and_then(|attachment| attachment.sockets[channel as usize]) {
                // Speech that cannot be sent now is of no use later, and floor messages are repeated.
                let _ = self.sockets[key].socket.send_to(&bytes, to);
            }
        }
        for (end, notice) in self.out.notices.drain(..) {
            if self.reports.try_send(Report::Notice(id, end, notice)).is_err() {
                counter!(telemetry::QUEUE_OVERFLOWS, "queue" => "media_notices").increment(1);
            }
        }
        self.timers.set(id, call.bridge.deadline());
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
    }
}
