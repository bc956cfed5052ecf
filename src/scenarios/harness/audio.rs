//! RTP and the AMR-WB payload formats, written from the RFCs for the scripted peers.

use codec_core::codecs::amr::AmrCodec;
use codec_core::codecs::g711::{alaw_compress, alaw_expand};
use codec_core::types::{CodecConfig, CodedFrame, FrameKind, VariableRateCodec};

use super::world::{Sent, World};
use crate::iwf::Side;
use crate::media::Channel;

/// The bits of each AMR-WB frame type up to SID (RFC 4867 table 1, TS 26.201).
const BITS: [usize; 10] = [132, 177, 253, 285, 317, 365, 397, 461, 477, 40];
pub const SID: u8 = 9;
pub const NO_REQUEST: u8 = 15;

#[derive(Clone, Debug, PartialEq)]
pub struct Rtp {
    pub at: u64,
    pub marker: bool,
    pub payload_type: u8,
    pub sequence: u16,
    pub timestamp: u32,
    pub ssrc: u32,
    pub payload: Vec<u8>,
}

impl Rtp {
    /// The `index`th packet of a stream whose numbers are about to wrap.
    pub fn nth(payload_type: u8, index: usize, ticks: u32, payload: Vec<u8>) -> Self {
        let (sequence, timestamp) =
            (65_530u16.wrapping_add(index as u16), (u32::MAX - 3000).wrapping_add(index as u32 * ticks));
        Self { at: 20 * index as u64, marker: false, payload_type, sequence, timestamp, ssrc: 0x1111, payload }
    }

    pub fn read(sent: &Sent) -> Self {
        let (head, payload) = sent.bytes.split_at(12);
        assert_eq!(head[0], 0x80);
        let word = |at: usize| u32::from_be_bytes(head[at..at + 4].try_into().unwrap());
        Self {
            at: sent.at,
            marker: head[1] >= 0x80,
            payload_type: head[1] & 0x7F,
            sequence: word(0) as u16,
            timestamp: word(4),
            ssrc: word(8),
            payload: payload.into(),
        }
    }

    pub fn bytes(&self) -> Vec<u8> {
        let first = [0x80, self.payload_type | u8::from(self.marker) << 7];
        [
            &first[..],
            &self.sequence.to_be_bytes(),
            &self.timestamp.to_be_bytes(),
            &self.ssrc.to_be_bytes(),
            &self.payload,
        ]
        .concat()
    }
}

impl World {
    /// Sends each packet at its time from now, waits `linger` ms, and gives what the other side got.
    pub fn stream(&mut self, from: Side, mut packets: Vec<Rtp>, linger: u64) -> Vec<Rtp> {
        let start = self.ms();
        packets.sort_by_key(|packet| packet.at);
        for packet in packets {
            self.run(start + packet.at - self.ms());
            self.send_rtp(from, &packet.bytes());
        }
        self.run(linger);
        self.received(from.other())
    }

    pub fn received(&mut self, side: Side) -> Vec<Rtp> {
        self.datagrams(side, Channel::Rtp).iter().map(Rtp::read).collect()
    }
}

/// A frame type and its speech bits.
pub type Frame = (u8, Vec<u8>);

fn bits(value: u8, count: usize) -> impl Iterator<Item = bool> {
    (0..count).rev().map(move |bit| value >> bit & 1 == 1)
}

fn octets(bits: &[bool]) -> Vec<u8> {
    bits.chunks(8)
        .map(|octet| (0..8).fold(0, |value, bit| value << 1 | u8::from(octet.get(bit) == Some(&true))))
        .collect()
}

/// RFC 4867 §4.3 and §4.4.
pub fn pack(octet_aligned: bool, request: u8, frames: &[Frame]) -> Vec<u8> {
    let pad =
        |all: &mut Vec<bool>| all.resize(if octet_aligned { all.len().next_multiple_of(8) } else { all.len() }, false);
    let mut all: Vec<bool> = bits(request, 4).collect();
    pad(&mut all);
    for (index, (frame_type, _)) in frames.iter().enumerate() {
        all.extend([index + 1 < frames.len()].into_iter().chain(bits(*frame_type, 4)).chain([true]));
        pad(&mut all);
    }
    for (frame_type, data) in frames {
        all.extend(data.iter().flat_map(|octet| bits(*octet, 8)).take(BITS[usize::from(*frame_type)]));
        pad(&mut all);
    }
    octets(&all)
}

/// Reads a payload of one frame, which must be exactly as [`pack`] would make it.
pub fn unpack(octet_aligned: bool, payload: &[u8]) -> Frame {
    let all: Vec<bool> = payload.iter().flat_map(|octet| bits(*octet, 8)).collect();
    let (toc, data) = if octet_aligned { (8, 16) } else { (4, 10) };
    let frame_type = octets(&all[toc + 1..toc + 5])[0] >> 4;
    let frame = (frame_type, octets(&all[data..data + BITS[usize::from(frame_type)]]));
    assert_eq!(pack(octet_aligned, payload[0] >> 4, std::slice::from_ref(&frame)), payload);
    frame
}

/// One item for each 20 ms, at 12.65 kbit/s; `None` where DTX sends nothing.
pub fn encode_amr(samples: &[i16], dtx: bool) -> Vec<Option<Frame>> {
    let mut codec = AmrCodec::new(&CodecConfig::amr_wb().with_amr_mode_set(&[2]).with_amr_dtx(dtx)).unwrap();
    let frame = |coded: CodedFrame| match coded.kind {
        FrameKind::Speech => Some((coded.mode, coded.data)),
        FrameKind::ComfortNoise => Some((SID, coded.data)),
        _ => None,
    };
    samples.chunks_exact(320).map(|samples| frame(codec.encode_frame(samples).unwrap())).collect()
}

pub fn amr_packets(octet_aligned: bool, frames: &[Option<Frame>]) -> Vec<Rtp> {
    let sent = frames.iter().enumerate().filter_map(|(index, frame)| Some((index, frame.clone()?)));
    let packet = |(count, (index, frame)): (usize, (usize, Frame))| Rtp {
        sequence: Rtp::nth(96, count, 0, Vec::new()).sequence,
        ..Rtp::nth(96, index, 320, pack(octet_aligned, NO_REQUEST, &[frame]))
    };
    sent.enumerate().map(packet).collect()
}

/// The speech frames of `packets`, decoded.
pub fn decode_amr(octet_aligned: bool, packets: &[Rtp]) -> Vec<i16> {
    let mut codec = AmrCodec::new(&CodecConfig::amr_wb()).unwrap();
    let frames = packets
        .iter()
        .map(|packet| unpack(octet_aligned, &packet.payload))
        .filter(|(frame_type, _)| *frame_type != SID);
    frames.flat_map(|(mode, data)| codec.decode_frame(&CodedFrame::speech(mode, data)).unwrap()).collect()
}

pub fn alaw_packets(samples: &[i16], milliseconds: usize) -> Vec<Rtp> {
    let packet = |(index, samples): (usize, &[i16])| Rtp {
        at: (index * milliseconds) as u64,
        ..Rtp::nth(8, index, samples.len() as u32, samples.iter().map(|sample| alaw_compress(*sample)).collect())
    };
    samples.chunks_exact(8 * milliseconds).enumerate().map(packet).collect()
}

pub fn decode_alaw(packets: &[Rtp]) -> Vec<i16> {
    packets.iter().flat_map(|packet| &packet.payload).map(|octet| alaw_expand(*octet)).collect()
}

pub fn rms(samples: &[i16]) -> f64 {
    (samples.iter().map(|sample| f64::from(*sample).powi(2)).sum::<f64>() / samples.len() as f64).sqrt()
}

/// One SSRC, no gap in the numbering, and timestamps that follow the clock.
#[track_caller]
pub fn assert_continuous(packets: &[Rtp], ticks_per_ms: u32) {
    for pair in packets.windows(2) {
        assert_eq!((pair[1].ssrc, pair[1].sequence), (pair[0].ssrc, pair[0].sequence.wrapping_add(1)));
        assert_eq!(pair[1].timestamp.wrapping_sub(pair[0].timestamp), (pair[1].at - pair[0].at) as u32 * ticks_per_ms);
    }
}
