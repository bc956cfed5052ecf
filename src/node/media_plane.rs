//! The signalling thread's view of media: the pool of ports, and the queues to the workers.

use std::collections::{HashMap, HashSet, VecDeque};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::sync::mpsc;
use std::time::Duration;

use metrics::gauge;
use nix::errno::Errno;
use nix::sys::resource::{Resource, getrlimit};

use super::media_worker::{Command, Report, Worker};
use crate::call::{MediaPlane, Port};
use crate::config::Config;
use crate::iwf::Side;
use crate::media::{Channel, Control, EndId, Settings};
use crate::net::bind_udp;
use crate::record::CallId;
use crate::telemetry;

/// With the pool empty, how long a worker is given to close the sockets of an ended call.
const RETURN_WAIT: Duration = Duration::from_millis(20);
/// Descriptors that media leave to SIP's connections, the database and files; or an eighth, if that is less.
const SPARE_DESCRIPTORS: u64 = 64;
const NOTICE_QUEUE: usize = 8192;

struct Assignment {
    worker: usize,
    /// The end of each pair of ports that the call holds.
    pairs: Vec<EndId>,
}

pub struct Workers {
    /// Each with its number of calls.
    workers: Vec<(Worker, usize)>,
    calls: HashMap<CallId, Assignment>,
    addresses: [IpAddr; 2],
    dscp: u8,
    /// Even ports. The longest free goes first, so that stray packets of its last call have ceased.
    free: VecDeque<u16>,
    in_use: usize,
    /// Ports come back once their sockets are closed, so this holds `closing` items at most.
    returned: mpsc::Receiver<u16>,
    closing: usize,
    is_exhausted: bool,
}

/// A new descriptor is the lowest that is free, so all below it are in use.
fn check_spare_descriptors(socket: &impl AsRawFd) -> io::Result<()> {
    let (limit, _) = getrlimit(Resource::RLIMIT_NOFILE)?;
    let is_spare = socket.as_raw_fd() as u64 >= limit - SPARE_DESCRIPTORS.min(limit / 8);
    if is_spare { Err(Errno::EMFILE.into()) } else { Ok(()) }
}

fn is_shortage(error: &io::Error) -> bool {
    // epoll has ENOSPC for its limit on watches.
    let shortages = [Errno::EMFILE, Errno::ENFILE, Errno::ENOBUFS, Errno::ENOMEM, Errno::ENOSPC];
    error.raw_os_error().is_some_and(|code| shortages.contains(&Errno::from_raw(code)))
}

impl Workers {
    pub fn start(config: &Config, settings: Settings) -> io::Result<(Self, tokio::sync::mpsc::Receiver<Report>)> {
        let threads = match config.media.threads.0 {
            0 => std::thread::available_parallelism()?.get(),
            threads => threads as usize,
        };
        let ((returns, returned), (reports, notices)) = (mpsc::channel(), tokio::sync::mpsc::channel(NOTICE_QUEUE));
        let worker = |index| Ok((Worker::start(index, settings, returns.clone(), reports.clone())?, 0));
        let ports = &config.media.ports.0;
        // RFC 3550 §11: RTP on an even port, RTCP on the next.
        let mut free: VecDeque<u16> = (*ports.start()..*ports.end()).filter(|port| port % 2 == 0).collect();
        // Calls that are taken over late then seldom find their ports given away.
        free.rotate_left(rand::random_range(0..=free.len()));
        gauge!(telemetry::MEDIA_PORTS).set(0);
        let workers = Self {
            workers: (0..threads).map(worker).collect::<io::Result<_>>()?,
            calls: HashMap::new(),
            addresses: Side::BOTH.map(|side| config.listener(side).media_bind),
            dscp: config.media.dscp.0 as u8,
            free,
            in_use: 0,
            returned,
            closing: 0,
            is_exhausted: false,
        };
        Ok((workers, notices))
    }

    /// As many as can run at once.
    pub fn cores(&self) -> usize {
        std::thread::available_parallelism().map_or(1, usize::from).min(self.workers.len())
    }

    /// Waits for ports that are being closed, unless there `is_enough`.
    fn reclaim(&mut self, is_enough: impl Fn(&VecDeque<u16>) -> bool) {
        while self.closing > 0 {
            let patience = if is_enough(&self.free) { Duration::ZERO } else { RETURN_WAIT };
            self.workers.iter().filter(|_| !patience.is_zero()).for_each(|(worker, _)| worker.wake());
            let Ok(port) = self.returned.recv_timeout(patience) else { return };
            self.closing -= 1;
            self.free.push_back(port);
        }
    }

    /// `port` has been taken from the free ones, and goes back there after a failure.
    fn assign(&mut self, call: CallId, end: EndId, side: Side, purpose: Port, port: u16) -> io::Result<()> {
        let least_loaded = || (0..self.workers.len()).min_by_key(|index| self.workers[*index].1).unwrap_or(0);
        let index = self.calls.get(&call).map_or_else(least_loaded, |assignment| assignment.worker);
        let (worker, load) = &mut self.workers[index];
        let channels: &[Channel] =
            if purpose == Port::Speech { &[Channel::Rtp, Channel::Rtcp] } else { &[Channel::Floor] };
        let open = |(channel, port): (&Channel, u16)| {
            let socket = bind_udp(SocketAddr::new(self.addresses[side.index()], port), self.dscp)?;
            check_spare_descriptors(&socket)?;
            worker.watch(&socket, port).map(|()| (*channel, socket))
        };
        let sockets = channels.iter().zip([port, port + 1]).map(open).collect::<io::Result<_>>();
        worker.send(
            call,
            Command::Open { end, side, port, sockets: sockets.inspect_err(|_| self.free.push_back(port))? },
        );
        let assignment = self.calls.entry(call).or_insert_with(|| {
            *load += 1;
            Assignment { worker: index, pairs: Vec::new() }
        });
        assignment.pairs.push(end);
        self.set_in_use(self.in_use + 1);
        Ok(())
    }

    fn set_in_use(&mut self, pairs: usize) {
        self.in_use = pairs;
        gauge!(telemetry::MEDIA_PORTS).set(2.0 * pairs as f64);
    }
}

impl MediaPlane for Workers {
    fn open(&mut self, call: CallId, end: EndId, side: Side, purpose: Port) -> Option<u16> {
        // Other programs may hold any ports of the range, so each is tried once, and then each that comes back.
        let (mut tried, mut has_waited) = (HashSet::new(), false);
        self.is_exhausted = true;
        loop {
            self.reclaim(|free| free.len() > tried.len());
            let port = self.free.pop_front()?;
            if tried.contains(&port) {
                self.free.push_back(port);
                if self.free.len() > tried.len() {
                    continue;
                }
                return None;
            }
            tried.insert(port);
            match self.assign(call, end, side, purpose, port) {
                Ok(()) => return Some(port),
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
                Err(error) if is_shortage(&error) && self.closing > 0 && !std::mem::replace(&mut has_waited, true) => {
                    self.reclaim(|_| false);
                    tried.remove(&port);
                }
                Err(error) => {
                    self.is_exhausted = is_shortage(&error);
                    tracing::error!(%error, port, "cannot open a media socket");
                    return None;
                }
            }
        }
    }

    fn reopen(&mut self, call: CallId, end: EndId, side: Side, purpose: Port, port: u16) -> bool {
        self.reclaim(|free| free.contains(&port));
        let taken = self.free.iter().position(|free| *free == port).and_then(|place| self.free.remove(place));
        taken.is_some() && self.assign(call, end, side, purpose, port).is_ok()
    }

    fn control(&mut self, call: CallId, control: Control) {
        if let Some(assignment) = self.calls.get(&call) {
            self.workers[assignment.worker].0.send(call, Command::Control(control));
        }
    }

    fn free_pairs(&self) -> usize {
        self.free.len() + self.closing
    }

    fn is_exhausted(&self) -> bool {
        self.is_exhausted
    }

    fn close(&mut self, call: CallId, end: Option<EndId>) {
        let Some(assignment) = self.calls.get_mut(&call) else { return };
        let closed = assignment.pairs.extract_if(.., |held| end.is_none_or(|end| end == *held)).count();
        let (worker, load) = &mut self.workers[assignment.worker];
        worker.send(call, Command::Close(end));
        if end.is_none() {
            *load -= 1;
            self.calls.remove(&call);
        }
        self.closing += closed;
        self.set_in_use(self.in_use - closed);
    }
}
