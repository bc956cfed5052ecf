//! The sockets of one media thread.
//!
//! Datagrams are read, handled and sent in batches. A system call leaves the caches cold, so going to and
//! fro for each packet would cost more than its handling does.

use std::net::{SocketAddr, UdpSocket};
use std::ops::Range;

use foldhash::HashMap;

use crate::clock::Instant;
use crate::media::{Channel, EndId, FRAME};
use crate::record::CallId;

/// The datagrams after which a batch is handled, or sent.
const BATCH: usize = 64;
/// Datagrams read from one socket before the others get their turn.
const READ_BUDGET: usize = 64;
/// Larger than any speech packet: 240 ms of G.711 take 1,932 octets.
const MAX_DATAGRAM_OCTETS: usize = 2048;

#[derive(Clone, Copy)]
pub struct Owner {
    pub call: CallId,
    pub end: EndId,
    pub channel: Channel,
}

struct Socket {
    socket: UdpSocket,
    owner: Owner,
    read_at: Option<Instant>,
}

/// Datagrams that have come, one after the other in one buffer.
pub struct Batch {
    octets: Vec<u8>,
    datagrams: Vec<(Owner, SocketAddr, Range<usize>)>,
}

impl Default for Batch {
    fn default() -> Self {
        Self { octets: vec![0; (BATCH + READ_BUDGET) * MAX_DATAGRAM_OCTETS], datagrams: Vec::new() }
    }
}

impl Batch {
    pub fn datagrams(&self) -> impl Iterator<Item = (Owner, SocketAddr, &[u8])> {
        self.datagrams.iter().map(|(owner, source, place)| (*owner, *source, &self.octets[place.clone()]))
    }
}

#[derive(Default)]
pub struct Sockets {
    by_port: HashMap<u16, Socket>,
    outbox: Vec<(u16, SocketAddr, Vec<u8>)>,
}

impl Sockets {
    pub fn insert(&mut self, port: u16, socket: UdpSocket, owner: Owner) {
        self.by_port.insert(port, Socket { socket, owner, read_at: None });
    }

    pub fn close(&mut self, port: u16) {
        self.flush();
        self.by_port.remove(&port);
    }

    /// Fills `batch` anew from as many of the `ready` ports as it takes. False if they had nothing.
    pub fn receive(&mut self, ready: &mut impl Iterator<Item = u16>, batch: &mut Batch, now: Instant) -> bool {
        batch.datagrams.clear();
        let mut used = 0;
        while batch.datagrams.len() < BATCH
            && let Some(port) = ready.next()
        {
            let Some(Socket { socket, owner, read_at }) = self.by_port.get_mut(&port) else { continue };
            // A socket seldom holds two datagrams, and one that does is reported again. Then it is read until empty.
            let has_backlog = read_at.replace(now).is_some_and(|at| now < at + FRAME / 2);
            for _ in 0..if has_backlog { READ_BUDGET } else { 1 } {
                let Ok((length, source)) = socket.recv_from(&mut batch.octets[used..][..MAX_DATAGRAM_OCTETS]) else {
                    break;
                };
                batch.datagrams.push((*owner, source, used..used + length));
                used += length;
            }
        }
        !batch.datagrams.is_empty()
    }

    /// By the next [`Self::flush`] at the latest.
    pub fn send(&mut self, port: u16, to: SocketAddr, bytes: Vec<u8>) {
        self.outbox.push((port, to, bytes));
        if self.outbox.len() >= BATCH {
            self.flush();
        }
    }

    pub fn flush(&mut self) {
        for (port, to, bytes) in &self.outbox {
            // Speech that cannot be sent now is of no use later, and floor messages are repeated.
            let _ = self.by_port.get(port).map(|it| it.socket.send_to(bytes, to));
        }
        self.outbox.clear();
    }
}
