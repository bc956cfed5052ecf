//! A thread that runs the media of its share of the calls, from socket to socket.

use std::collections::HashMap;
use std::io;
use std::sync::mpsc::{self, TryRecvError, TrySendError};
use std::time::{Duration, Instant, SystemTime};

use metrics::{counter, gauge, histogram};
use mio::net::UdpSocket;
use mio::{Events, Interest, Poll, Token, Waker};

use crate::call::CallId;
use crate::iwf::Side;
use crate::media::{Bridge, Channel, Counters, Datagram, Settings, StreamPlan};
use crate::telemetry;
use crate::timers::Timers;

const COMMAND_QUEUE: usize = 4096;
/// Datagrams read from one socket before the others get their turn.
const READ_BUDGET: usize = 32;
/// Larger than any speech packet: 240 ms of G.711 take 1,932 octets.
const MAX_DATAGRAM_OCTETS: usize = 2048;
const METRICS_INTERVAL: Duration = Duration::from_secs(1);
const WAKER: Token = Token(usize::MAX);
const CHANNELS: [Channel; 2] = [Channel::Rtp, Channel::Rtcp];

pub struct Sockets {
    pub ports: [u16; 2],
    /// For each side, RTP and RTCP.
    pub by_end: [[std::net::UdpSocket; 2]; 2],
}

pub enum Command {
    Open(Sockets),
    Configure(Side, StreamPlan),
    Close,
}

/// The thread ends once this is dropped.
pub struct Worker {
    commands: mpsc::SyncSender<(CallId, Command)>,
    waker: Waker,
}

impl Worker {
    pub fn start(index: usize, settings: Settings, returns: mpsc::Sender<[u16; 2]>) -> io::Result<Self> {
        let (poll, (commands, inbox)) = (Poll::new()?, mpsc::sync_channel(COMMAND_QUEUE));
        let waker = Waker::new(poll.registry(), WAKER)?;
        let thread = Thread {
            index,
            poll,
            settings,
            inbox,
            returns,
            slots: Vec::new(),
            by_call: HashMap::new(),
            vacant: Vec::new(),
            timers: Timers::default(),
            out: Vec::new(),
        };
        std::thread::Builder::new().name(format!("media-{index}")).spawn(|| thread.run())?;
        Ok(Self { commands, waker })
    }

    pub fn send(&self, call: CallId, command: Command) {
        if let Err(TrySendError::Full(command)) = self.commands.try_send((call, command)) {
            // Losing a command would leak a call's ports, so this is the one place that waits.
            counter!(telemetry::QUEUE_OVERFLOWS, "queue" => "media").increment(1);
            let _ = self.commands.send(command);
        }
        let _ = self.waker.wake();
    }
}

struct Slot {
    bridge: Bridge,
    ports: [u16; 2],
    sockets: [[UdpSocket; 2]; 2],
}

struct Thread {
    index: usize,
    poll: Poll,
    settings: Settings,
    inbox: mpsc::Receiver<(CallId, Command)>,
    returns: mpsc::Sender<[u16; 2]>,
    /// A socket's token is four times its call's slot, plus its place in [`Slot::sockets`].
    slots: Vec<Option<Box<Slot>>>,
    by_call: HashMap<CallId, usize>,
    vacant: Vec<usize>,
    timers: Timers<usize>,
    out: Vec<Datagram>,
}

impl Thread {
    fn run(mut self) {
        let (mut events, mut metrics_due) = (Events::with_capacity(1024), Instant::now());
        loop {
            let wake_at = self.timers.next().map_or(metrics_due, |deadline| deadline.min(metrics_due));
            // The only error to expect is an interrupted wait, which leaves no events.
            let _ = self.poll.poll(&mut events, Some(wake_at.saturating_duration_since(Instant::now())));
            // Commands first: a peer may send media the moment it has our SDP.
            if !self.obey() {
                return;
            }
            events.iter().filter(|event| event.token() != WAKER).for_each(|event| self.read(event.token()));
            let now = Instant::now();
            while let Some(slot) = self.timers.pop_due(now) {
                self.with_slot(slot, |slot, out| slot.bridge.handle_timeout(now, out));
            }
            if metrics_due <= now {
                metrics_due = now + METRICS_INTERVAL;
                publish(self.slots.iter_mut().flatten().map(|slot| slot.bridge.take_counters()));
            }
        }
    }

    /// False once no more commands can come.
    fn obey(&mut self) -> bool {
        for waiting in 0.. {
            match self.inbox.try_recv() {
                Ok((call, Command::Open(sockets))) => self.open(call, sockets),
                Ok((call, Command::Configure(side, plan))) => {
                    if let Some(slot) = self.by_call.get(&call) {
                        self.with_slot(*slot, |slot, _| slot.bridge.configure(side.index(), plan, Instant::now()));
                    }
                }
                Ok((call, Command::Close)) => self.close(call),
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

    fn open(&mut self, call: CallId, Sockets { ports, by_end }: Sockets) {
        let index = self.vacant.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() - 1
        });
        let mut sockets = by_end.map(|pair| pair.map(UdpSocket::from_std));
        for (place, socket) in sockets.iter_mut().flatten().enumerate() {
            if let Err(error) = self.poll.registry().register(socket, Token(4 * index + place), Interest::READABLE) {
                tracing::error!(call_id = %call, %error, "cannot watch a media socket");
            }
        }
        let bridge = Bridge::new(self.settings, rand::make_rng(), (Instant::now(), SystemTime::now()));
        self.slots[index] = Some(Box::new(Slot { bridge, ports, sockets }));
        self.by_call.insert(call, index);
    }

    fn close(&mut self, call: CallId) {
        let Some(index) = self.by_call.remove(&call) else { return };
        self.with_slot(index, |slot, out| slot.bridge.close(Instant::now(), out));
        self.timers.set(index, None);
        self.vacant.push(index);
        let Some(Slot { mut bridge, ports, sockets }) = self.slots[index].take().map(|slot| *slot) else { return };
        drop(sockets);
        let _ = self.returns.send(ports);
        publish([bridge.take_counters()]);
        for (side, jitter) in
            Side::BOTH.into_iter().filter_map(|side| Some((side, bridge.jitter_seconds(side.index())?)))
        {
            histogram!(telemetry::MEDIA_JITTER_SECONDS, "side" => side.key()).record(jitter);
        }
    }

    fn read(&mut self, token: Token) {
        let (index, end, channel) = (token.0 / 4, token.0 / 2 % 2, token.0 % 2);
        let (mut buffer, mut budget) = ([0; MAX_DATAGRAM_OCTETS], READ_BUDGET);
        self.with_slot(index, |slot, out| {
            while budget > 0
                && let Ok((length, source)) = slot.sockets[end][channel].recv_from(&mut buffer)
            {
                budget -= 1;
                slot.bridge.receive(end, CHANNELS[channel], source, &buffer[..length], Instant::now(), out);
            }
        });
        if let Some(slot) = self.slots[index].as_mut().filter(|_| budget == 0) {
            // Readiness is reported on edges; this asks to be told again.
            let _ = self.poll.registry().reregister(&mut slot.sockets[end][channel], token, Interest::READABLE);
        }
    }

    /// Runs `work`, sends what it has made, and keeps the slot's timer current.
    fn with_slot(&mut self, index: usize, work: impl FnOnce(&mut Slot, &mut Vec<Datagram>)) {
        let Some(slot) = &mut self.slots[index] else { return };
        work(slot, &mut self.out);
        for Datagram { end, channel, to, bytes } in self.out.drain(..) {
            // Speech that cannot be sent now is of no use later.
            let _ = slot.sockets[end][channel as usize].send_to(&bytes, to);
        }
        self.timers.set(index, slot.bridge.deadline());
    }
}

fn publish(counted: impl IntoIterator<Item = [Counters; 2]>) {
    let counted: Vec<[Counters; 2]> = counted.into_iter().collect();
    for side in Side::BOTH {
        let sum = |field: fn(&Counters) -> u64| counted.iter().map(|pair| field(&pair[side.index()])).sum();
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
    }
}
