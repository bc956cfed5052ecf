//! RTP packets, and the numbering of a stream that we send (RFC 3550 §5.1).

use std::time::Duration;

use rand::RngExt;
use rand::rngs::StdRng;
use rtp_types::{RtpPacket, RtpPacketBuilder};

use crate::clock::Instant;

/// Why a packet is not used.
#[derive(Clone, Copy)]
pub enum Refused {
    Malformed,
    NotNegotiated,
    Duplicate,
    Late,
}

#[derive(Clone, Copy)]
pub struct Packet<'a> {
    pub payload_type: u8,
    pub marker: bool,
    pub sequence: u16,
    pub timestamp: u32,
    pub ssrc: u32,
    pub payload: &'a [u8],
}

impl<'a> Packet<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let packet = RtpPacket::parse(bytes).ok()?;
        Some(Self {
            payload_type: packet.payload_type(),
            marker: packet.marker_bit(),
            sequence: packet.sequence_number(),
            timestamp: packet.timestamp(),
            ssrc: packet.ssrc(),
            payload: bytes.get(packet.payload_offset()..)?.get(..packet.payload_len())?,
        })
    }

    /// Also of a packet that is protected.
    pub fn ssrc_of(bytes: &[u8]) -> Option<u32> {
        bytes.get(8..)?.first_chunk().copied().map(u32::from_be_bytes)
    }

    /// Header extensions and CSRCs are never passed on: they belong to the other network.
    pub fn to_bytes(self) -> Vec<u8> {
        RtpPacketBuilder::<&[u8], &[u8]>::new()
            .payload_type(self.payload_type)
            .marker_bit(self.marker)
            .sequence_number(self.sequence)
            .timestamp(self.timestamp)
            .ssrc(self.ssrc)
            .payload(self.payload)
            .write_vec_unchecked()
    }
}

/// `duration` on a media clock, wrapping as timestamps do.
pub fn ticks(duration: Duration, clock_rate: u32) -> u32 {
    (duration.as_micros() * u128::from(clock_rate) / 1_000_000) as u32
}

/// How far timestamp `a` is after `b`, across the wrap.
pub fn ticks_between(a: u32, b: u32) -> i32 {
    a.wrapping_sub(b) as i32
}

/// One SSRC of ours. Its numbering runs on whatever feeds it, because some border controllers
/// stop forwarding after a jump.
pub struct Sender {
    pub ssrc: u32,
    pub clock_rate: u32,
    next_sequence: u16,
    /// The newest timestamp sent, and when.
    anchor: (u32, Instant),
    pub packets: u32,
    pub octets: u32,
}

impl Sender {
    pub fn new(clock_rate: u32, rng: &mut StdRng, now: Instant) -> Self {
        Self {
            ssrc: rng.random(),
            clock_rate,
            next_sequence: rng.random(),
            anchor: (rng.random(), now),
            packets: 0,
            octets: 0,
        }
    }

    pub fn next_sequence(&self) -> u16 {
        self.next_sequence
    }

    pub fn timestamp_at(&self, now: Instant) -> u32 {
        self.anchor.0.wrapping_add(ticks(now - self.anchor.1, self.clock_rate))
    }

    /// The first timestamp for a new source: whole frames on, by the time that has passed.
    pub fn resume_timestamp(&self, now: Instant) -> u32 {
        let frame = self.clock_rate / 50;
        let frames = self.timestamp_at(now).wrapping_sub(self.anchor.0).saturating_add(frame / 2) / frame;
        self.anchor.0.wrapping_add(frames.max(1) * frame)
    }

    /// A packet with the next sequence number.
    pub fn packet<'a>(&self, payload_type: u8, marker: bool, timestamp: u32, payload: &'a [u8]) -> Packet<'a> {
        Packet { payload_type, marker, sequence: self.next_sequence, timestamp, ssrc: self.ssrc, payload }
    }

    /// Notes that the speech has come as far as `timestamp`.
    pub fn reach(&mut self, timestamp: u32, now: Instant) {
        if ticks_between(timestamp, self.anchor.0) > 0 {
            self.anchor = (timestamp, now);
        }
    }

    /// Records `packet` as sent, and gives its bytes.
    pub fn send(&mut self, packet: Packet<'_>, now: Instant) -> Vec<u8> {
        if packet.sequence.wrapping_sub(self.next_sequence) as i16 >= 0 {
            self.next_sequence = packet.sequence.wrapping_add(1);
        }
        self.reach(packet.timestamp, now);
        self.packets = self.packets.wrapping_add(1);
        self.octets = self.octets.wrapping_add(packet.payload.len() as u32);
        packet.to_bytes()
    }
}
