//! AMR-WB in fixed point, which works at 16 kHz only: the system's libraries, or else the Rust codec.

use codec_core::codecs::amr::{AmrCodec, AmrFrameType, AmrPayloadFrame, AmrVariant};
use codec_core::types::{CodecConfig, CodedFrame, FrameKind, VariableRateCodec};

use super::Pcm;
use super::amr_system::{Libraries, SystemDecoder, SystemEncoder};
use crate::media::resample::{Upsampler, WIDE};

const SID: u8 = 9;
/// Resets an encoder (TS 26.190). It is also what A-law silence decodes to, and an encoder that
/// is reset in every frame never gets as far as DTX.
const HOMING_FRAME: [i16; WIDE] = [8; WIDE];

fn builtin(dtx: bool) -> Box<AmrCodec> {
    Box::new(
        AmrCodec::new(&CodecConfig::amr_wb().with_amr_dtx(dtx)).expect("the crate's own AMR-WB settings are valid"),
    )
}

enum Engine<S> {
    Builtin(Box<AmrCodec>),
    System(S),
}

pub struct FixedEncoder {
    engine: Engine<SystemEncoder>,
    upsampler: Upsampler,
}

impl FixedEncoder {
    pub fn new(libraries: Option<&'static Libraries>, dtx: bool) -> Self {
        let system = libraries.and_then(|libraries| SystemEncoder::new(libraries, dtx));
        Self {
            engine: system.map_or_else(|| Engine::Builtin(builtin(dtx)), Engine::System),
            upsampler: Upsampler::new(),
        }
    }

    pub fn encode(&mut self, pcm: &Pcm, mode: u8) -> Option<AmrPayloadFrame> {
        let samples = match pcm {
            Pcm::Wide(samples) => samples,
            Pcm::Narrow(samples) => &self.upsampler.process(samples),
        };
        let samples = if *samples == HOMING_FRAME { &[0; WIDE] } else { samples };
        let (frame_type, data) = match &mut self.engine {
            Engine::System(encoder) => encoder.encode(mode, samples)?,
            Engine::Builtin(codec) => match codec.set_mode(mode).and_then(|()| codec.encode_frame(samples)).ok()? {
                CodedFrame { kind: FrameKind::Speech, mode, data, .. } => (mode, data),
                CodedFrame { kind: FrameKind::ComfortNoise, data, .. } => (SID, data),
                _ => return None,
            },
        };
        let frame_type =
            AmrFrameType::from_index(AmrVariant::WideBand, frame_type).ok().filter(|_| frame_type <= SID)?;
        AmrPayloadFrame::new(frame_type, true, data).ok()
    }
}

pub struct FixedDecoder {
    engine: Engine<SystemDecoder>,
    /// The mode of the last speech frame, or `None` in a pause.
    talking: Option<u8>,
}

impl FixedDecoder {
    pub fn new(libraries: Option<&'static Libraries>) -> Self {
        let system = libraries.and_then(SystemDecoder::new);
        Self { engine: system.map_or_else(|| Engine::Builtin(builtin(false)), Engine::System), talking: None }
    }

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
