//! AMR-WB through either back end, with mode control and DTX (RFC 4867 §3).

use codec_core::codecs::amr::{AmrCodec, AmrFrameType, AmrPayloadFrame, AmrVariant};
use codec_core::types::{CodecConfig, CodedFrame, FrameKind, VariableRateCodec};

use super::amr_system::{self, Libraries, SystemDecoder, SystemEncoder};
use crate::media::format::ModeSet;
use crate::media::resample::WIDE;

const SID: u8 = 9;
/// Resets an encoder (TS 26.190). It is also what A-law silence decodes to, and an encoder that
/// is reset in every frame never gets as far as DTX.
const HOMING_FRAME: [i16; WIDE] = [8; WIDE];

#[derive(Clone, Copy)]
pub struct AmrBackend(Option<&'static Libraries>);

impl AmrBackend {
    /// The pure Rust codec, which is always there.
    pub const BUILTIN: Self = Self(None);

    /// The system's libvo-amrwbenc and libopencore-amrwb, which are faster.
    pub fn system() -> Result<Self, String> {
        amr_system::libraries().map(|libraries| Self(Some(libraries)))
    }

    pub fn name(self) -> &'static str {
        if self.0.is_some() { "system" } else { "builtin" }
    }

    pub fn description(self) -> &'static str {
        if self.0.is_some() { "system (libvo-amrwbenc and libopencore-amrwb)" } else { "builtin (rvoip-codec-core)" }
    }
}

fn builtin(dtx: bool) -> Box<AmrCodec> {
    Box::new(
        AmrCodec::new(&CodecConfig::amr_wb().with_amr_dtx(dtx)).expect("the crate's own AMR-WB settings are valid"),
    )
}

enum Engine<S> {
    Builtin(Box<AmrCodec>),
    System(S),
}

pub struct AmrEncoder {
    engine: Engine<SystemEncoder>,
    modes: ModeSet,
    mode: u8,
    wanted: u8,
    may_change: bool,
}

impl AmrEncoder {
    pub fn new(backend: AmrBackend, modes: ModeSet, preferred: u8, dtx: bool) -> Self {
        let system = backend.0.and_then(|libraries| SystemEncoder::new(libraries, dtx));
        let mode = modes.nearest(preferred);
        Self {
            engine: system.map_or_else(|| Engine::Builtin(builtin(dtx)), Engine::System),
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
    pub fn encode(&mut self, samples: &[i16; WIDE]) -> Option<AmrPayloadFrame> {
        self.step_mode();
        let samples = if *samples == HOMING_FRAME { &[0; WIDE] } else { samples };
        let (frame_type, data) = match &mut self.engine {
            Engine::System(encoder) => encoder.encode(self.mode, samples)?,
            Engine::Builtin(codec) => {
                match codec.set_mode(self.mode).and_then(|()| codec.encode_frame(samples)).ok()? {
                    CodedFrame { kind: FrameKind::Speech, mode, data, .. } => (mode, data),
                    CodedFrame { kind: FrameKind::ComfortNoise, data, .. } => (SID, data),
                    _ => return None,
                }
            }
        };
        let frame_type =
            AmrFrameType::from_index(AmrVariant::WideBand, frame_type).ok().filter(|_| frame_type <= SID)?;
        AmrPayloadFrame::new(frame_type, true, data).ok()
    }
}

pub struct AmrDecoder {
    engine: Engine<SystemDecoder>,
    /// The mode of the last speech frame, or `None` in a pause.
    talking: Option<u8>,
}

impl AmrDecoder {
    pub fn new(backend: AmrBackend) -> Self {
        let system = backend.0.and_then(SystemDecoder::new);
        Self { engine: system.map_or_else(|| Engine::Builtin(builtin(false)), Engine::System), talking: None }
    }

    /// A missing frame is a loss during speech, and only to be expected after a SID.
    pub fn decode(&mut self, frame: Option<AmrPayloadFrame>) -> [i16; WIDE] {
        // A damaged frame is concealed like a lost one; the system decoder has no other way.
        let frame = frame.filter(|frame| frame.quality_ok && frame.frame_type != AmrFrameType::NoData);
        let frame = frame.unwrap_or(if self.talking.is_some() {
            AmrPayloadFrame::speech_lost()
        } else {
            AmrPayloadFrame::no_data()
        });
        let (kind, talking) = match frame.frame_type {
            AmrFrameType::Speech(mode) => (FrameKind::Speech, Some(mode.index())),
            AmrFrameType::Sid(_) => (FrameKind::ComfortNoise, None),
            AmrFrameType::NoData => (FrameKind::NoData, None),
            AmrFrameType::SpeechLost => (FrameKind::Lost, self.talking),
        };
        self.talking = talking;
        match &mut self.engine {
            Engine::System(decoder) => decoder.decode(frame.frame_type.frame_type_index(), &frame.data),
            Engine::Builtin(codec) => {
                let frame = CodedFrame { kind, mode: talking.unwrap_or(0), quality_ok: true, data: frame.data };
                codec.decode_frame(&frame).ok().and_then(|samples| samples.try_into().ok()).unwrap_or([0; WIDE])
            }
        }
    }
}
