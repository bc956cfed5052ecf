//! From frames to speech (§6).

mod comfort_noise;
mod concealment;
mod enhancement;
mod excitation;
mod limiter;
mod synthesis;

use codec_core::codecs::amr::wb::params::FrameParams;
use codec_core::codecs::amr::{AmrFrameType, AmrPayloadFrame};
use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};

use crate::lp::Lp;
use crate::mode::Mode;
use crate::{NARROW, SUBFRAMES, Subframe, WIDE};
use comfort_noise::{ComfortNoise, Sid};
use excitation::SpeechDecoder;
use synthesis::Synthesis;

/// What a frame of any kind comes down to.
struct Excited {
    filters: [Lp; SUBFRAMES],
    excitation: [Subframe; SUBFRAMES],
    /// Whether the encoder has heard only noise.
    is_background: bool,
    /// The indices that 23.85 kbit/s sends.
    high_gains: Option<[u16; SUBFRAMES]>,
}

/// Each call may ask for either band.
pub struct Decoder {
    level: Level,
    speech: SpeechDecoder,
    comfort_noise: ComfortNoise,
    synthesis: Synthesis,
    /// That of the last speech frame.
    mode: Mode,
}

impl Default for Decoder {
    fn default() -> Self {
        Self::with_level(Level::new())
    }
}

impl Decoder {
    pub(crate) fn with_level(level: Level) -> Self {
        Self {
            level,
            speech: SpeechDecoder::new(),
            comfort_noise: ComfortNoise::new(),
            synthesis: Synthesis::new(),
            mode: Mode::new(0),
        }
    }

    /// At 8 kHz. A frame that is missing, damaged or unreadable is concealed during speech, and is only
    /// to be expected in a pause.
    pub fn decode_narrow(&mut self, frame: Option<&AmrPayloadFrame>) -> [i16; NARROW] {
        dispatch!(self.level, simd => {
            let excited = self.excite(simd, frame);
            self.synthesis.narrow(simd, &excited)
        })
    }

    /// The same at 16 kHz.
    pub fn decode_wide(&mut self, frame: Option<&AmrPayloadFrame>) -> [i16; WIDE] {
        dispatch!(self.level, simd => {
            let excited = self.excite(simd, frame);
            self.synthesis.wide(simd, &excited, self.mode)
        })
    }

    fn excite<S: Simd>(&mut self, simd: S, frame: Option<&AmrPayloadFrame>) -> Excited {
        let (mut parameters, mut sid) = (None, None);
        match frame.filter(|frame| frame.quality_ok).map(|frame| (frame.frame_type, &frame.data)) {
            Some((AmrFrameType::Speech(mode), data)) => {
                self.mode = Mode::new(mode.index());
                parameters = FrameParams::parse(self.mode.standard(), data);
            }
            Some((AmrFrameType::Sid(_), data)) => sid = Sid::read(data),
            _ => {}
        }
        if sid.is_some() || (parameters.is_none() && self.comfort_noise.is_on()) {
            self.speech.pause();
            return self.comfort_noise.generate(simd, sid);
        }
        let (excited, heard) = self.speech.decode(simd, self.mode, parameters.as_ref());
        self.comfort_noise.listen(heard);
        excited
    }
}
