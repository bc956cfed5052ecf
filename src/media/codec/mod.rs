//! Speech to and from RTP payloads, one 20 ms frame at a time.

mod amr;
mod amr_fixed;
#[allow(unsafe_code)]
mod amr_system;
pub mod g711;

pub use amr::AmrBackend;
use amr::{AmrDecoder, AmrEncoder};
use codec_core::codecs::amr::{AmrFrameType, AmrPacket, AmrPayloadFrame};
use g711::Concealer;

use super::amr_payload;
use super::format::{AmrParams, Encoding};
use super::resample::{Downsampler, NARROW, WIDE};

/// A frame of linear samples, at 8 or 16 kHz.
#[expect(clippy::large_enum_variant, reason = "a box would cost an allocation in every tick")]
pub enum Pcm {
    Narrow([i16; NARROW]),
    Wide([i16; WIDE]),
}

impl Pcm {
    pub(super) fn silence(&mut self) {
        match self {
            Self::Narrow(samples) => samples.fill(0),
            Self::Wide(samples) => samples.fill(0),
        }
    }

    pub(super) fn samples(&self) -> &[i16] {
        match self {
            Self::Narrow(samples) => samples,
            Self::Wide(samples) => samples,
        }
    }

    /// Good enough to measure, not to listen to.
    pub(super) fn roughly_narrow(&self) -> [i16; NARROW] {
        match self {
            Self::Narrow(samples) => *samples,
            Self::Wide(samples) => std::array::from_fn(|index| samples[2 * index].midpoint(samples[2 * index + 1])),
        }
    }
}

/// A frame as it waits to be played.
pub enum Frame {
    Amr(AmrPayloadFrame),
    Linear(Box<[i16; NARROW]>),
}

impl Frame {
    /// Writes `samples` into the frame in `slot`, which starts as silence.
    pub fn fill(slot: &mut Option<Self>, offset: usize, samples: &[i16]) {
        if let Self::Linear(frame) = slot.get_or_insert_with(|| Self::Linear(Box::new([0; NARROW]))) {
            frame[offset..][..samples.len()].copy_from_slice(samples);
        }
    }
}

/// A stretch of speech from a payload.
pub enum Piece {
    Amr(AmrPayloadFrame),
    Linear(Vec<i16>),
}

impl Piece {
    pub fn split(encoding: Encoding, payload: &[u8]) -> Option<Vec<Self>> {
        match encoding {
            Encoding::AmrWb(params) => {
                Some(amr_payload::unpack(params, payload)?.frames.into_iter().map(Self::Amr).collect())
            }
            _ if payload.is_empty() => None,
            law => Some(vec![Self::Linear(g711::expand(law, payload))]),
        }
    }

    pub fn ticks(&self) -> u32 {
        match self {
            Self::Amr(_) => WIDE as u32,
            Self::Linear(samples) => samples.len() as u32,
        }
    }
}

pub struct Decoder {
    encoding: Encoding,
    state: DecoderState,
}

enum DecoderState {
    Amr(AmrDecoder),
    G711(Box<Concealer>),
}

impl Decoder {
    pub fn new(encoding: Encoding, backend: AmrBackend) -> Self {
        let state = match encoding {
            Encoding::AmrWb(_) => DecoderState::Amr(AmrDecoder::new(backend)),
            _ => DecoderState::G711(Box::new(Concealer::new())),
        };
        Self { encoding, state }
    }

    /// Without a frame, gives comfort noise in a pause and conceals the loss otherwise.
    /// Unless someone `hears_wideband`, AMR-WB may come out at 8 kHz.
    pub(super) fn decode(&mut self, frame: Option<Frame>, hears_wideband: bool) -> Pcm {
        match (&mut self.state, frame) {
            (DecoderState::Amr(decoder), Some(Frame::Amr(frame))) => decoder.decode(Some(frame), hears_wideband),
            (DecoderState::Amr(decoder), _) => decoder.decode(None, hears_wideband),
            (DecoderState::G711(concealer), Some(Frame::Linear(frame))) => Pcm::Narrow(concealer.pass(*frame)),
            (DecoderState::G711(concealer), _) => Pcm::Narrow(concealer.conceal()),
        }
    }

    /// The samples of a whole payload, at the codec's own rate, for a listener with no jitter buffer.
    pub fn decode_payload(&mut self, payload: &[u8]) -> Vec<i16> {
        let pieces = Piece::split(self.encoding, payload).into_iter().flatten();
        let samples = pieces.flat_map(|piece| match (piece, &mut self.state) {
            (Piece::Amr(frame), DecoderState::Amr(decoder)) => decoder.decode(Some(frame), true).samples().to_vec(),
            (Piece::Linear(samples), _) => samples,
            (Piece::Amr(_), DecoderState::G711(_)) => Vec::new(),
        });
        samples.collect()
    }
}

pub struct Coded {
    pub payload: Vec<u8>,
    /// False for a SID frame.
    pub is_speech: bool,
}

pub struct Encoder(Box<EncoderState>);

enum EncoderState {
    Amr(AmrParams, AmrEncoder),
    G711(Encoding, Downsampler),
}

impl Encoder {
    pub fn new(encoding: Encoding, backend: AmrBackend, amr_mode: u8, amr_dtx: bool) -> Self {
        Self(Box::new(match encoding {
            Encoding::AmrWb(params) => {
                EncoderState::Amr(params, AmrEncoder::new(backend, params.modes, amr_mode, amr_dtx))
            }
            law => EncoderState::G711(law, Downsampler::new()),
        }))
    }

    pub fn request_mode(&mut self, mode: u8) {
        if let EncoderState::Amr(_, encoder) = &mut *self.0 {
            encoder.request_mode(mode);
        }
    }

    /// `None` when DTX has nothing to send for this frame.
    pub fn encode(&mut self, pcm: &Pcm) -> Option<Coded> {
        match &mut *self.0 {
            EncoderState::Amr(params, encoder) => {
                let frame = encoder.encode(pcm)?;
                let is_speech = matches!(frame.frame_type, AmrFrameType::Speech(_));
                Some(Coded { payload: amr_payload::pack(*params, &AmrPacket::single(frame))?, is_speech })
            }
            EncoderState::G711(law, downsampler) => {
                let payload = match pcm {
                    Pcm::Wide(samples) => g711::compress(*law, &downsampler.process(samples)),
                    Pcm::Narrow(samples) => g711::compress(*law, samples),
                };
                Some(Coded { payload, is_speech: true })
            }
        }
    }

    /// What to send while there is no source: G.711 keeps flowing, AMR-WB simply pauses.
    pub(super) fn silence(&mut self) -> Option<Coded> {
        matches!(*self.0, EncoderState::G711(..)).then(|| self.encode(&Pcm::Narrow([0; NARROW])))?
    }
}
