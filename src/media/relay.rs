//! Puts a run of packets under our own numbering, and into the packing or law of their receiver.

use std::borrow::Cow;

use super::amr_payload;
use super::codec::g711;
use super::format::Encoding;
use super::rtp::{Packet, Sender};
use crate::clock::Instant;

/// Offsets, rather than counters, so that the receiver still sees loss and reordering.
pub struct Relay {
    sequence_offset: u16,
    timestamp_offset: u32,
    /// The source's first packet, until it is far behind: older ones have no number left.
    first_sequence: Option<u16>,
}

impl Relay {
    /// Makes `first` follow what `sender` has sent so far.
    pub fn new(first: &Packet<'_>, sender: &Sender, now: Instant) -> Self {
        Self {
            sequence_offset: sender.next_sequence().wrapping_sub(first.sequence),
            timestamp_offset: sender.resume_timestamp(now).wrapping_sub(first.timestamp),
            first_sequence: Some(first.sequence),
        }
    }

    /// `packet` as the receiver is to see it. `None` if it predates the source's first.
    pub fn renumber<'a>(&mut self, packet: Packet<'a>, sender: &Sender) -> Option<Packet<'a>> {
        let since_first = self.first_sequence.map(|first| packet.sequence.wrapping_sub(first) as i16);
        match since_first {
            Some(..0) => return None,
            Some(1000..) => self.first_sequence = None,
            _ => {}
        }
        Some(Packet {
            marker: packet.marker || since_first == Some(0),
            sequence: packet.sequence.wrapping_add(self.sequence_offset),
            timestamp: packet.timestamp.wrapping_add(self.timestamp_offset),
            ssrc: sender.ssrc,
            ..packet
        })
    }

    /// Makes room for a packet of our own.
    pub fn skip_sequence(&mut self) {
        self.sequence_offset = self.sequence_offset.wrapping_add(1);
    }
}

/// The payload in the receiver's packing or companding law.
pub fn convert(payload: &[u8], from: Encoding, to: Encoding) -> Option<Cow<'_, [u8]>> {
    match (from, to) {
        _ if from == to => Some(payload.into()),
        (Encoding::AmrWb(from), Encoding::AmrWb(to)) => {
            amr_payload::pack(to, &amr_payload::unpack(from, payload)?).map(Cow::from)
        }
        _ => Some(g711::compress(to, &g711::expand(from, payload)).into()),
    }
}
