//! What has come from one end and gone to it, for the call's record: enough to say why someone was not heard.

use std::net::SocketAddr;
use std::time::Duration;

use super::types::{Discard, Silence};
use crate::clock::Instant;
use crate::media::codec::g711;
use crate::media::format::Encoding;

/// Time for a peer to begin sending.
const GRACE: Duration = Duration::from_secs(2);
/// Packets that are discarded one after the other: more than strays, and so many that it counts even if it has mended.
const LONG_RUN: u32 = 10;
const LASTING_RUN: u32 = 250;
/// One packet in so many is measured.
const SAMPLING: u32 = 8;
/// The mean square at -50 dBov. What is quieter is a pause, and is left out of the level of speech.
const PAUSE_POWER: f32 = 1e-5;
const FLOOR_DBOV: f32 = -90.0;

#[derive(Default)]
pub struct Meter {
    pub sent: u64,
    /// By [`Discard`].
    pub discarded: [u64; Discard::ALL.len()],
    pub discarded_from: Option<SocketAddr>,
    /// Since the last packet that was of use.
    run: Option<(Discard, u32)>,
    lasting: Option<Discard>,
    used: u32,
    expected_since: Option<Instant>,
    was_overdue: bool,
    /// The sum of the powers and their number: of the pauses, and of speech.
    powers: [(f64, u32); 2],
}

impl Meter {
    pub fn expect(&mut self, must_flow: bool, now: Instant) {
        self.was_overdue = self.is_overdue(now);
        self.expected_since = self.expected_since.or(Some(now)).filter(|_| must_flow);
    }

    fn is_overdue(&self, now: Instant) -> bool {
        self.used == 0 && (self.was_overdue || self.expected_since.is_some_and(|since| since + GRACE <= now))
    }

    pub fn note_discard(&mut self, why: Discard, source: SocketAddr) {
        self.discarded[why as usize] += 1;
        self.discarded_from = Some(source);
        if !matches!(why, Discard::Late | Discard::Duplicate | Discard::Replayed) {
            let length = self.run.map_or(0, |(_, length)| length).saturating_add(1);
            self.run = Some((why, length));
            self.lasting = (length >= LASTING_RUN).then_some(why).or(self.lasting);
        }
    }

    pub fn note_use(&mut self) {
        (self.run, self.used) = (None, self.used.saturating_add(1));
    }

    /// AMR-WB is measured only where it is decoded anyway.
    pub fn measure_packet(&mut self, encoding: Encoding, payload: &[u8]) {
        if self.used.is_multiple_of(SAMPLING) && matches!(encoding, Encoding::Pcma | Encoding::Pcmu) {
            self.measure(&g711::expand(encoding, payload));
        }
    }

    pub fn measure(&mut self, samples: &[i16]) {
        let squares: i64 = samples.iter().map(|sample| i64::from(*sample).pow(2)).sum();
        let power = squares as f32 / samples.len().max(1) as f32 / 32768.0f32.powi(2);
        let (sum, count) = &mut self.powers[usize::from(power > PAUSE_POWER)];
        (*sum, *count) = (*sum + f64::from(power), count.saturating_add(1));
    }

    /// Of its speech, or else of its pauses.
    pub fn level_dbov(&self) -> Option<f32> {
        let (sum, count) = self.powers.iter().rfind(|(_, count)| *count > 0)?;
        Some((10.0 * (sum / f64::from(*count)).log10() as f32).max(FLOOR_DBOV))
    }

    pub fn silence(&self, now: Instant) -> Option<Silence> {
        let discard = self.run.filter(|(_, length)| *length >= LONG_RUN).map(|(why, _)| why).or(self.lasting);
        discard.map(Silence::Discarded).or(self.is_overdue(now).then_some(Silence::NothingCame))
    }
}
