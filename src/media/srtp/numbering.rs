//! Packet indices under the keys that outlast a call: a GMK and an SPK.
//!
//! GCM fails if a (key, SSRC, index) is used twice. A stored counter would be lost with a disk, or set back with a
//! backup. So indices follow the clock, by two rules:
//!
//! 1. Each stands for a moment after this process began, which has passed. So a later process cannot repeat it.
//! 2. Each node has a lane: it uses only every eighth SRTCP index and rollover counter. So no other node can.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;

use crate::clock::Instant;

pub const LANES: u8 = 8;
/// So many SRTCP packets a second, for each SSRC, use up 31 bits in 776 days.
const CONTROL: Pace = Pace { per_second: 4, burst: 32 };
/// One rollover counter for each second.
const GROUP_SPEECH: Pace = Pace { per_second: 1 << 16, burst: 1024 };
pub const CONTROL_INTERVAL: Duration = Duration::from_millis(1000 / CONTROL.per_second);

#[derive(Clone, Copy)]
struct Pace {
    per_second: u64,
    /// How far behind the clock a counter starts.
    burst: u64,
}

impl Pace {
    fn position(self, nanoseconds: u64) -> u64 {
        (u128::from(nanoseconds) * u128::from(self.per_second) / 1_000_000_000) as u64
    }
}

/// The last position that has been used with each SSRC.
#[derive(Default)]
struct Counters {
    by_ssrc: HashMap<u32, Arc<AtomicU64>>,
    tidy_at: usize,
}

impl Counters {
    /// It is at least `floor`. One that is below that, and out of use, can be forgotten.
    fn of(&mut self, ssrc: u32, floor: u64) -> Arc<AtomicU64> {
        if self.by_ssrc.len() >= self.tidy_at {
            self.by_ssrc.retain(|_, last| Arc::strong_count(last) > 1 || last.load(Ordering::Relaxed) > floor);
            self.tidy_at = 1024 + 2 * self.by_ssrc.len();
        }
        let last = self.by_ssrc.entry(ssrc).or_default();
        last.fetch_max(floor, Ordering::Relaxed);
        last.clone()
    }
}

fn advance(last: &AtomicU64, step: u64, limit: u64) -> Option<u64> {
    let next = |last: u64| Some(last + step).filter(|next| *next <= limit);
    last.fetch_update(Ordering::Relaxed, Ordering::Relaxed, next).ok().and_then(next)
}

/// One for the whole process.
#[derive(Default)]
pub struct Numbering {
    /// The lane, and when the process began. Until they are known, there are no indices.
    start: OnceLock<(u8, u64)>,
    /// How far its time is ahead of the monotonic clock, in nanoseconds. It never shrinks.
    lead: AtomicU64,
    control: Mutex<Counters>,
    group_speech: Mutex<Counters>,
}

impl Numbering {
    /// Only the first call counts.
    pub fn begin(&self, lane: u8, now: Instant) {
        self.start.get_or_init(|| (lane % LANES, self.time(now)));
    }

    /// In nanoseconds since 1970.
    pub fn time(&self, now: Instant) -> u64 {
        (now.reading().max(0) as u64).saturating_add(self.lead.load(Ordering::Relaxed))
    }

    /// Has it be at least `time` now.
    pub fn catch_up(&self, time: u64, now: Instant) {
        self.lead.fetch_max(time.saturating_sub(now.reading().max(0) as u64), Ordering::Relaxed);
    }

    pub fn lane(&self) -> Option<u64> {
        self.start.get().map(|(lane, _)| u64::from(*lane))
    }

    pub fn has_begun_before(&self, time: u64) -> bool {
        self.start.get().is_some_and(|(_, start)| *start < time)
    }

    fn counter(&self, counters: &Mutex<Counters>, pace: Pace, ssrc: u32, now: Instant) -> Option<Arc<AtomicU64>> {
        let floor = pace.position(self.start.get()?.1).max(pace.position(self.time(now)).saturating_sub(pace.burst));
        Some(counters.lock().of(ssrc, floor))
    }

    /// For an SPK whose indices are counted from `origin`, in seconds since 1970.
    pub(super) fn control_index(&self, ssrc: u32, origin: u64, now: Instant) -> Result<u32, NoIndex> {
        let counter = self.counter(&self.control, CONTROL, ssrc, now).ok_or(NoIndex::Never)?;
        let position = advance(&counter, 1, CONTROL.position(self.time(now))).ok_or(NoIndex::NotYet)?;
        let index = position.checked_sub(origin * CONTROL.per_second).zip(self.lane());
        let index = index.map(|(count, lane)| count * u64::from(LANES) + lane).filter(|index| *index < 1 << 31);
        index.map(|index| index as u32).ok_or(NoIndex::Never)
    }

    pub(super) fn group_counter(&self, ssrc: u32, now: Instant) -> Option<Arc<AtomicU64>> {
        self.counter(&self.group_speech, GROUP_SPEECH, ssrc, now)
    }

    /// The position that is `step` after the last one of `counter`.
    pub(super) fn group_position(&self, counter: &AtomicU64, step: u64, now: Instant) -> Option<u64> {
        advance(counter, step, GROUP_SPEECH.position(self.time(now)))
    }

    /// The rollover counter comes round in 17 years.
    pub(super) fn group_index(&self, position: u64) -> Option<u64> {
        let rollovers = ((position >> 16) * u64::from(LANES) + self.lane()?) as u32;
        Some(u64::from(rollovers) << 16 | position & 0xFFFF)
    }
}

#[derive(Debug, PartialEq)]
pub enum NoIndex {
    NotYet,
    Never,
}
