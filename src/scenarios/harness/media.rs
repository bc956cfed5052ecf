//! The media plane without sockets: real bridges, and a count of ports.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::call::{MediaPlane, Port};
use crate::clock::Instant;
use crate::iwf::Side;
use crate::media::{Bridge, Channel, Control, Datagram, EndId, Notice, Output, Settings};
use crate::record::CallId;
use crate::timers::earliest;

pub struct Media {
    now: Instant,
    settings: Settings,
    capacity: usize,
    /// The pairs for which there are descriptors, of which `free_pairs` knows nothing.
    pub sockets: Option<usize>,
    /// Each call's bridge, and the end and side of each of its pairs of ports.
    calls: BTreeMap<CallId, (Bridge, Vec<(EndId, Side)>)>,
    /// Makes the next command panic, in the middle of whichever call gives it.
    pub is_rigged: bool,
    pub datagrams: Vec<(Side, Datagram)>,
    pub notices: Vec<(CallId, EndId, Notice)>,
}

impl Media {
    /// `capacity` counts pairs of ports.
    pub fn new(settings: Settings, capacity: usize, now: Instant) -> Self {
        Self {
            now,
            settings,
            capacity,
            sockets: None,
            calls: BTreeMap::new(),
            is_rigged: false,
            datagrams: Vec::new(),
            notices: Vec::new(),
        }
    }

    pub fn calls(&self) -> usize {
        self.calls.len()
    }

    pub fn pairs(&self) -> usize {
        self.calls.values().map(|(_, pairs)| pairs.len()).sum()
    }

    pub fn ends(&self) -> Vec<(CallId, EndId, Side)> {
        let mut ends: Vec<_> = self
            .calls
            .iter()
            .flat_map(|(call, (_, pairs))| pairs.iter().map(|(end, side)| (*call, *end, *side)))
            .collect();
        ends.dedup();
        ends
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest(self.calls.values().map(|(bridge, _)| bridge.deadline()))
    }

    pub fn advance(&mut self, now: Instant) {
        self.now = now;
        for call in self.calls.keys().copied().collect::<Vec<_>>() {
            self.with_bridge(call, |bridge, out| bridge.handle_timeout(now, out));
        }
    }

    /// Offers the datagram to every end on that side; the check of its source sorts them out.
    pub fn receive(&mut self, side: Side, channel: Channel, source: SocketAddr, bytes: &[u8]) {
        let now = self.now;
        for (call, end, _) in self.ends().into_iter().filter(|(.., of_side)| *of_side == side) {
            self.with_bridge(call, |bridge, out| bridge.receive(end, channel, source, bytes, now, out));
        }
    }

    fn with_bridge(&mut self, call: CallId, work: impl FnOnce(&mut Bridge, &mut Output)) {
        let ((bridge, pairs), mut out) = (self.calls.get_mut(&call).expect("an open call"), Output::default());
        work(bridge, &mut out);
        let side = |end| pairs.iter().find(|(held, _)| *held == end).expect("an open end").1;
        self.datagrams.extend(out.datagrams.into_iter().map(|datagram| (side(datagram.end), datagram)));
        self.notices.extend(out.notices.into_iter().map(|(end, notice)| (call, end, notice)));
    }
}

impl MediaPlane for Arc<Mutex<Media>> {
    fn open(&mut self, call: CallId, end: EndId, side: Side, purpose: Port) -> Option<u16> {
        let media = &mut *self.lock();
        (media.pairs() < media.capacity.min(media.sockets.unwrap_or(usize::MAX))).then_some(())?;
        let bridge = || Bridge::new(media.settings, StdRng::seed_from_u64(call.0), (media.now, SystemTime::UNIX_EPOCH));
        media.calls.entry(call).or_insert_with(|| (bridge(), Vec::new())).1.push((end, side));
        Some(20_000 + 4 * (end.0 % 10_000) + if purpose == Port::Floor { 2 } else { 0 })
    }

    fn reopen(&mut self, call: CallId, end: EndId, side: Side, purpose: Port, port: u16) -> bool {
        self.open(call, end, side, purpose) == Some(port)
    }

    fn control(&mut self, call: CallId, control: Control) {
        let media = &mut *self.lock();
        let now = media.now;
        assert!(!std::mem::take(&mut media.is_rigged), "the fault that a test has asked for");
        if media.calls.contains_key(&call) {
            media.with_bridge(call, |bridge, out| bridge.control(control, now, out));
        }
    }

    fn free_pairs(&self) -> usize {
        let media = self.lock();
        media.capacity - media.pairs()
    }

    fn is_exhausted(&self) -> bool {
        true
    }

    fn close(&mut self, call: CallId, only: Option<EndId>) {
        let media = &mut *self.lock();
        let (now, is_closing) = (media.now, |end: EndId| only.is_none_or(|only| only == end));
        for (_, end, _) in media.ends().into_iter().filter(|(of_call, end, _)| *of_call == call && is_closing(*end)) {
            media.with_bridge(call, |bridge, out| {
                bridge.remove(end, now, out);
            });
        }
        media.calls.entry(call).and_modify(|(_, pairs)| pairs.retain(|(end, _)| !is_closing(*end)));
        media.calls.retain(|of_call, _| *of_call != call || only.is_some());
    }
}
