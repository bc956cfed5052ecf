//! Cuts and joins speech into packets of the length that their receiver has asked for (RFC 8866 §6.4, §6.5).

use std::time::Duration;

use codec_core::codecs::amr::{AmrFrameType, AmrPacket, AmrPayloadFrame};

use super::amr_payload;
use super::format::{Encoding, PacketTime};
use super::rtp::{Packet, Refused, ticks_between};
use crate::clock::Instant;

/// In milliseconds. G.711 of this length still fits one Ethernet frame.
const LONGEST: u16 = 120;
const SHORTEST: u16 = 10;
/// How much later than it is due the rest of a packet may come, before the part is sent without it.
const PATIENCE: Duration = Duration::from_millis(40);

/// The ticks in each packet for a receiver, unless `payload` suits it as it is.
pub fn wanted_ticks(time: PacketTime, encoding: Encoding, payload: &[u8]) -> Option<u32> {
    let given = || match encoding {
        Encoding::AmrWb(params) => amr_payload::count_frames(params, payload) * encoding.ticks_per_frame(),
        _ => payload.len() as u32,
    };
    let ticks = |milliseconds: u16| {
        let ticks = u32::from(milliseconds.max(SHORTEST)) * encoding.clock_rate() / 1000;
        (ticks / unit(encoding)).max(1) * unit(encoding)
    };
    let usual = ticks(time.preferred.unwrap_or(20).min(LONGEST));
    let wanted = time.longest.map_or(usual, |longest| usual.min(ticks(longest)));
    let suits = match (time.preferred, time.longest) {
        (Some(_), _) => given() == wanted,
        (None, longest) => longest.is_none_or(|longest| given() <= ticks(longest)),
    };
    (!suits).then_some(wanted)
}

/// The ticks in the least that can be sent: a frame, or a sample.
fn unit(encoding: Encoding) -> u32 {
    if matches!(encoding, Encoding::AmrWb(_)) { encoding.ticks_per_frame() } else { 1 }
}

pub struct Repacked {
    pub timestamp: u32,
    pub ticks: u32,
    pub marker: bool,
    pub payload: Vec<u8>,
}

pub struct Repacker {
    encoding: Encoding,
    packet_ticks: u32,
    /// What is not sent yet. One of them is used.
    samples: Vec<u8>,
    frames: Vec<AmrPayloadFrame>,
    mode_request: Option<u8>,
    /// The timestamp of the first of that, or of whatever comes next.
    start: Option<u32>,
    marker: bool,
    pub flush_at: Option<Instant>,
}

impl Repacker {
    pub fn new(encoding: Encoding, packet_ticks: u32) -> Self {
        let (samples, frames) = Default::default();
        Self { encoding, packet_ticks, samples, frames, mode_request: None, start: None, marker: false, flush_at: None }
    }

    fn held_ticks(&self) -> u32 {
        (self.samples.len() + self.frames.len()) as u32 * unit(self.encoding)
    }

    pub fn push(&mut self, packet: &Packet<'_>, now: Instant) -> Result<Vec<Repacked>, Refused> {
        let gap = self.start.map(|start| ticks_between(packet.timestamp, start.wrapping_add(self.held_ticks())));
        if gap.is_some_and(|gap| gap < 0) {
            return Err(Refused::Late);
        }
        let amr = match self.encoding {
            Encoding::AmrWb(params) => Some(amr_payload::unpack(params, packet.payload).ok_or(Refused::Malformed)?),
            _ => None,
        };
        let mut ready = Vec::new();
        if gap != Some(0) {
            ready.extend(self.flush());
            self.start = Some(packet.timestamp);
        }
        self.marker |= packet.marker && self.held_ticks() == 0;
        let before = self.held_ticks();
        match amr {
            Some(amr) => {
                self.mode_request = amr.cmr;
                self.frames.extend(amr.frames);
            }
            None => self.samples.extend(packet.payload),
        }
        let length =
            Duration::from_secs_f64(f64::from(self.held_ticks() - before) / f64::from(self.encoding.clock_rate()));
        while self.held_ticks() >= self.packet_ticks {
            ready.extend(self.take(self.packet_ticks));
        }
        // Nothing follows a SID frame for a while.
        if self.frames.last().is_some_and(|frame| !matches!(frame.frame_type, AmrFrameType::Speech(_))) {
            ready.extend(self.flush());
        }
        self.flush_at = (self.held_ticks() > 0).then(|| now + length + PATIENCE);
        Ok(ready)
    }

    pub fn flush(&mut self) -> Option<Repacked> {
        self.flush_at = None;
        self.take(self.held_ticks())
    }

    fn take(&mut self, ticks: u32) -> Option<Repacked> {
        let (timestamp, units) = (self.start.filter(|_| ticks > 0)?, (ticks / unit(self.encoding)) as usize);
        self.start = Some(timestamp.wrapping_add(ticks));
        let payload = match self.encoding {
            Encoding::AmrWb(params) => {
                let frames = self.frames.drain(..units).collect();
                amr_payload::pack(params, &AmrPacket { cmr: self.mode_request, interleaving: None, frames })?
            }
            _ => self.samples.drain(..units).collect(),
        };
        Some(Repacked { timestamp, ticks, marker: std::mem::take(&mut self.marker), payload })
    }
}
