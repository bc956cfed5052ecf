//! Presses keys as RFC 4733 events, with the timing of EIRENE SRS 8.2.2: 70 ms of tone, 70 of pause.

use std::collections::VecDeque;
use std::time::Duration;

use super::dtmf::END;
use crate::clock::Instant;

pub const CLOCK_RATE: u32 = 8000;
pub const KEY_INTERVAL: Duration = Duration::from_millis(140);
/// In -dBm0.
const VOLUME: u8 = 10;
/// When each report of a key is sent, and the duration that it states; in milliseconds. The last
/// is sent three times (§2.5.1.4).
const REPORTS: [(u64, u16); 6] = [(0, 20), (20, 40), (40, 60), (50, 70), (70, 70), (90, 70)];

#[derive(Default)]
pub struct Dialler {
    keys: VecDeque<u8>,
    /// A sequence is never cut short. Of those that wait for it, only the last still matters.
    waiting: Vec<u8>,
    /// When the current key began, or the next may; and how many of its reports have been sent.
    start: Option<Instant>,
    reports: usize,
    timestamp: u32,
}

impl Dialler {
    pub fn press(&mut self, keys: Vec<u8>, now: Instant) {
        if self.keys.is_empty() {
            (self.keys, self.start) = (keys.into(), self.start.max(Some(now)));
        } else {
            self.waiting = keys;
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.keys.front().and(self.start).map(|start| start + Duration::from_millis(REPORTS[self.reports].0))
    }

    /// The timestamp and payload of a report that is due.
    pub fn poll(&mut self, now: Instant) -> Option<(u32, [u8; 4])> {
        self.deadline().filter(|due| *due <= now)?;
        let (duration, full) = (REPORTS[self.reports].1, REPORTS[REPORTS.len() - 1].1);
        let [high, low] = (duration * (CLOCK_RATE / 1000) as u16).to_be_bytes();
        let report = (self.timestamp, [self.keys[0], VOLUME | if duration == full { END } else { 0 }, high, low]);
        self.reports = (self.reports + 1) % REPORTS.len();
        if self.reports == 0 {
            (self.start, self.timestamp) =
                (self.start.map(|start| start + KEY_INTERVAL), self.timestamp.wrapping_add(CLOCK_RATE));
            self.keys.pop_front();
            if self.keys.is_empty() {
                self.keys = std::mem::take(&mut self.waiting).into();
            }
        }
        Some(report)
    }
}
