//! The signalling thread's view of media: the pool of ports, and the queues to the workers.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::mpsc;
use std::time::Duration;

use metrics::gauge;

use super::media_worker::{Command, Sockets, Worker};
use crate::call::{CallId, MediaPlane};
use crate::config::Config;
use crate::iwf::Side;
use crate::media::{Settings, StreamPlan};
use crate::net::bind_udp;
use crate::telemetry;

/// Other programs may hold ports of the range; this many are tried for one stream.
const MAX_BIND_ATTEMPTS: usize = 64;
/// With the pool empty, how long a worker is given to close the sockets of an ended call.
const RETURN_WAIT: Duration = Duration::from_millis(20);

pub struct Workers {
    /// Each with its number of calls.
    workers: Vec<(Worker, usize)>,
    calls: HashMap<CallId, usize>,
    addresses: [IpAddr; 2],
    dscp: u8,
    /// Even ports. The longest free goes first, so that stray packets of its last call have ceased.
    free: VecDeque<u16>,
    /// A call's ports come back once their sockets are closed. At most one item for each call.
    returned: mpsc::Receiver<[u16; 2]>,
    closing: usize,
}

impl Workers {
    pub fn start(config: &Config, settings: Settings) -> io::Result<Self> {
        let threads = match config.media.threads.0 {
            0 => std::thread::available_parallelism()?.get(),
            threads => threads as usize,
        };
        let (returns, returned) = mpsc::channel();
        let workers = (0..threads)
            .map(|index| Ok((Worker::start(index, settings, returns.clone())?, 0)))
            .collect::<io::Result<_>>()?;
        let ports = &config.media.ports.0;
        gauge!(telemetry::MEDIA_PORTS).set(0);
        Ok(Self {
            workers,
            calls: HashMap::new(),
            addresses: Side::BOTH.map(|side| config.listener(side).media_bind),
            dscp: config.media.dscp.0 as u8,
            // RFC 3550 §11: RTP on an even port, RTCP on the next.
            free: (*ports.start()..*ports.end()).filter(|port| port % 2 == 0).collect(),
            returned,
            closing: 0,
        })
    }

    fn reclaim(&mut self) {
        while self.closing > 0
            && let Ok(ports) =
                self.returned.recv_timeout(if self.free.len() < 2 { RETURN_WAIT } else { Duration::ZERO })
        {
            self.closing -= 1;
            self.free.extend(ports);
        }
    }

    fn bind(&mut self, side: Side) -> Option<(u16, [UdpSocket; 2])> {
        for _ in 0..MAX_BIND_ATTEMPTS.min(self.free.len()) {
            let port = self.free.pop_front()?;
            let bind = |port| bind_udp(SocketAddr::new(self.addresses[side.index()], port), self.dscp);
            match bind(port).and_then(|rtp| Ok([rtp, bind(port + 1)?])) {
                Ok(sockets) => return Some((port, sockets)),
                Err(error) => {
                    self.free.push_back(port);
                    if error.kind() != io::ErrorKind::AddrInUse {
                        tracing::error!(%error, port, "cannot open a media socket");
                        break;
                    }
                }
            }
        }
        None
    }

    fn publish(&self) {
        gauge!(telemetry::MEDIA_PORTS).set(4.0 * self.calls.len() as f64);
    }
}

impl MediaPlane for Workers {
    fn open(&mut self, call: CallId) -> Option<[u16; 2]> {
        self.reclaim();
        let (mcptt_port, mcptt) = self.bind(Side::Mcptt)?;
        let Some((gsmr_port, gsmr)) = self.bind(Side::Gsmr) else {
            self.free.push_front(mcptt_port);
            return None;
        };
        let (index, (worker, load)) = self.workers.iter_mut().enumerate().min_by_key(|(_, (_, load))| *load)?;
        *load += 1;
        let ports = [mcptt_port, gsmr_port];
        worker.send(call, Command::Open(Sockets { ports, by_end: [mcptt, gsmr] }));
        self.calls.insert(call, index);
        self.publish();
        Some(ports)
    }

    fn configure(&mut self, call: CallId, side: Side, plan: StreamPlan) {
        if let Some(index) = self.calls.get(&call) {
            self.workers[*index].0.send(call, Command::Configure(side, plan));
        }
    }

    fn close(&mut self, call: CallId) {
        let Some(index) = self.calls.remove(&call) else { return };
        let (worker, load) = &mut self.workers[index];
        *load -= 1;
        worker.send(call, Command::Close);
        self.closing += 1;
        self.publish();
    }
}
