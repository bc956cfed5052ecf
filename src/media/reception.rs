//! What we know of the stream that a peer sends: its continuity, loss and jitter
//! (RFC 3550 §6.4.1, A.1, A.3, A.8).

use std::time::Duration;

use super::rtp::{Packet, ticks, ticks_between};
use crate::clock::Instant;

/// A sequence number further ahead or behind than this is a new beginning, not loss or lateness.
const MAX_DROPOUT: i16 = 3000;
const MAX_MISORDER: i16 = 100;

/// So is one that is behind after this long without a newer. A network reorders by less, and the last
/// report of an event is repeated within the second.
const MAX_SPEECH_LAG: Duration = Duration::from_millis(200);
const MAX_EVENT_LAG: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
pub enum Arrival {
    /// The numbering or timing has nothing to do with what came before.
    NewSource,
    Next {
        lost: u16,
    },
    Late,
    Duplicate,
}

pub struct Reception {
    pub ssrc: u32,
    first_sequence: u32,
    /// With the count of wraps in the upper half.
    pub highest_sequence: u32,
    highest_came: Instant,
    /// Bit n: the packet n before the highest has come.
    seen: u128,
    pub received: u32,
    /// Expected and received at the last report.
    reported: (u32, u32),
    /// The last speech packet's timestamp, clock rate and arrival.
    last_speech: Option<(u32, u32, Instant)>,
    /// In sixteenths of a tick.
    jitter: u32,
}

impl Reception {
    /// `clock_rate` is given for speech; events repeat one timestamp and say nothing about timing.
    pub fn track(slot: &mut Option<Self>, packet: &Packet<'_>, clock_rate: Option<u32>, now: Instant) -> Arrival {
        if let Some(arrival) = slot.as_mut().and_then(|known| known.follow(packet, clock_rate, now)) {
            return arrival;
        }
        let sequence = packet.sequence.into();
        *slot = Some(Self {
            ssrc: packet.ssrc,
            first_sequence: sequence,
            highest_sequence: sequence,
            highest_came: now,
            seen: 1,
            received: 1,
            reported: (0, 0),
            last_speech: clock_rate.map(|rate| (packet.timestamp, rate, now)),
            jitter: 0,
        });
        Arrival::NewSource
    }

    fn follow(&mut self, packet: &Packet<'_>, clock_rate: Option<u32>, now: Instant) -> Option<Arrival> {
        let step = packet.sequence.wrapping_sub(self.highest_sequence as u16) as i16;
        if packet.ssrc != self.ssrc || !(-MAX_MISORDER..=MAX_DROPOUT).contains(&step) {
            return None;
        }
        if step <= 0 {
            let is_later =
                |(last, ..): (u32, u32, Instant)| clock_rate.is_some() && ticks_between(packet.timestamp, last) > 0;
            let max_lag = if clock_rate.is_some() { MAX_SPEECH_LAG } else { MAX_EVENT_LAG };
            // Speech that an event has overtaken is later than the last speech too, but has not been seen.
            let is_renumbered = self.last_speech.is_some_and(is_later) && (self.seen >> -step & 1 == 1 || step < -3);
            if is_renumbered || now > self.highest_came + max_lag {
                return None;
            }
            let bit = 1 << -step;
            if self.seen & bit != 0 {
                return Some(Arrival::Duplicate);
            }
            self.seen |= bit;
            self.received = self.received.wrapping_add(1);
            return Some(Arrival::Late);
        }
        if let Some(rate) = clock_rate {
            self.follow_timing(packet.timestamp, rate, now)?;
        }
        self.seen = self.seen.checked_shl(step as u32).unwrap_or(0) | 1;
        (self.highest_sequence, self.highest_came) = (self.highest_sequence.wrapping_add(step as u32), now);
        self.received = self.received.wrapping_add(1);
        Some(Arrival::Next { lost: step as u16 - 1 })
    }

    /// `None` if the timestamp has run backwards, or is more than a second off the time elapsed.
    fn follow_timing(&mut self, timestamp: u32, rate: u32, now: Instant) -> Option<()> {
        if let Some((last, last_rate, arrived)) = self.last_speech {
            let deviation = ticks_between(timestamp, last.wrapping_add(ticks(now - arrived, rate))).unsigned_abs();
            if rate != last_rate || deviation > rate || ticks_between(timestamp, last) < 0 {
                return None;
            }
            self.jitter = self.jitter + deviation - (self.jitter + 8) / 16;
        }
        self.last_speech = Some((timestamp, rate, now));
        Some(())
    }

    fn expected(&self) -> u32 {
        self.highest_sequence.wrapping_sub(self.first_sequence).wrapping_add(1)
    }

    pub fn lost(&self) -> u32 {
        self.expected().saturating_sub(self.received)
    }

    pub fn jitter_ticks(&self) -> u32 {
        self.jitter / 16
    }

    pub fn jitter_seconds(&self) -> Option<f64> {
        self.last_speech.map(|(_, rate, _)| f64::from(self.jitter) / 16.0 / f64::from(rate))
    }

    /// The share lost since the last call, in 256ths.
    pub fn take_fraction_lost(&mut self) -> u8 {
        let now = (self.expected(), self.received);
        let before = std::mem::replace(&mut self.reported, now);
        let (expected, received) = (now.0.wrapping_sub(before.0), now.1.wrapping_sub(before.1));
        (u64::from(expected.saturating_sub(received)) * 256 / u64::from(expected.max(1))).min(255) as u8
    }
}
