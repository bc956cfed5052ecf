//! AMR-WB through any back end, with mode control and DTX (RFC 4867 §3).

use codec_core::codecs::amr::AmrPayloadFrame;
use railbridge_amr_wb::{Decoder, Encoder, Speech};

use super::Pcm;
use super::amr_fixed::{FixedDecoder, FixedEncoder};
use super::amr_system::{self, Libraries};
use crate::media::format::ModeSet;

#[derive(Clone, Copy)]
pub enum AmrBackend {
    /// Our own, which is the fastest but not bit-exact.
    Float,
    /// The system's libvo-amrwbenc and libopencore-amrwb, in fixed point.
    System(&'static Libraries),
    /// `rvoip-codec-core`, in fixed point.
    Builtin,
}

impl AmrBackend {
    pub fn system() -> Result<Self, String> {
        amr_system::libraries().map(Self::System)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Float => "float",
            Self::System(_) => "system",
            Self::Builtin => "builtin",
        }
    }

    pub fn description(self) -> &'static str {
        match self {
            Self::Float => "float (Railbridge's own)",
            Self::System(_) => "system (libvo-amrwbenc and libopencore-amrwb)",
            Self::Builtin => "builtin (rvoip-codec-core)",
        }
    }
}

enum Engine<Float, Fixed> {
    Float(Box<Float>),
    Fixed(Fixed),
}

impl<Float, Fixed> Engine<Float, Fixed> {
    fn new(
        backend: AmrBackend,
        float: impl Fn() -> Float,
        fixed: impl Fn(Option<&'static Libraries>) -> Fixed,
    ) -> Self {
        match backend {
            AmrBackend::Float => Self::Float(Box::new(float())),
            AmrBackend::System(libraries) => Self::Fixed(fixed(Some(libraries))),
            AmrBackend::Builtin => Self::Fixed(fixed(None)),
        }
    }
}

pub struct AmrEncoder {
    engine: Engine<Encoder, FixedEncoder>,
    modes: ModeSet,
    mode: u8,
    wanted: u8,
    may_change: bool,
}

impl AmrEncoder {
    pub fn new(backend: AmrBackend, modes: ModeSet, preferred: u8, dtx: bool) -> Self {
        let mode = modes.nearest(preferred);
        Self {
            engine: Engine::new(backend, || Encoder::new(dtx), |libraries| FixedEncoder::new(libraries, dtx)),
            modes,
            mode,
            wanted: mode,
            may_change: true,
        }
    }

    pub fn request_mode(&mut self, mode: u8) {
        self.wanted = self.modes.nearest(mode);
    }

    /// Moves to a neighbouring mode on every other frame, which satisfies any
    /// `mode-change-period` and `mode-change-neighbor` that a peer may ask for (§8.1).
    fn step_mode(&mut self) {
        let neighbour = match self.wanted < self.mode {
            true => self.modes.modes().rfind(|mode| *mode < self.mode),
            false => self.modes.modes().find(|mode| *mode > self.mode && *mode <= self.wanted),
        };
        self.mode = neighbour.filter(|_| self.may_change).unwrap_or(self.mode);
        self.may_change = !self.may_change;
    }

    /// `None` between the SID frames of a pause.
    pub fn encode(&mut self, pcm: &Pcm) -> Option<AmrPayloadFrame> {
        self.step_mode();
        match (&mut self.engine, pcm) {
            (Engine::Float(encoder), Pcm::Narrow(samples)) => encoder.encode(Speech::Narrow(samples), self.mode),
            (Engine::Float(encoder), Pcm::Wide(samples)) => encoder.encode(Speech::Wide(samples), self.mode),
            (Engine::Fixed(encoder), pcm) => encoder.encode(pcm, self.mode),
        }
    }
}

pub struct AmrDecoder(Engine<Decoder, FixedDecoder>);

impl AmrDecoder {
    pub fn new(backend: AmrBackend) -> Self {
        Self(Engine::new(backend, Decoder::default, FixedDecoder::new))
    }

    /// A missing frame is a loss during speech, and only to be expected after a SID.
    pub fn decode(&mut self, frame: Option<AmrPayloadFrame>, hears_wideband: bool) -> Pcm {
        match &mut self.0 {
            Engine::Float(decoder) if hears_wideband => Pcm::Wide(decoder.decode_wide(frame.as_ref())),
            Engine::Float(decoder) => Pcm::Narrow(decoder.decode_narrow(frame.as_ref())),
            Engine::Fixed(decoder) => Pcm::Wide(decoder.decode(frame)),
        }
    }
}
