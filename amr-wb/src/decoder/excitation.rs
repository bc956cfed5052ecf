//! The filters and the excitation of a speech frame (§6.1).

use codec_core::codecs::amr::wb::codebook;
use codec_core::codecs::amr::wb::lp::isf_dequant::IsfDecoder;
use codec_core::codecs::amr::wb::params::{FrameParams, SubframeParams};
use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use super::Excited;
use super::concealment::Concealment;
use super::enhancement::{Enhancer, Parts, stability};
use crate::adaptive_codebook::{AdaptiveCodebook, Lag};
use crate::background::Background;
use crate::divergence::Divergence;
use crate::gains::{self, Gains, Predictor, normaliser};
use crate::innovation::{Voicing, pre_filter};
use crate::lp::{self, Isf, Isp};
use crate::mode::Mode;
use crate::vector::{energy, mix};
use crate::{SUBFRAME, SUBFRAMES, Subframe};

/// The errors that rounding and a loss leave in the adaptive codebook, as shares of the excitation.
const ROUNDING_ERROR: f32 = 0.1;
const LOSS_ERROR: f32 = 1.0;
/// From this error on, the pitch gain is damped, until the gains that are sent have made up for its growth.
const TOLERATED_DIVERGENCE: f32 = 3.0;
const DAMPED_PITCH_GAIN: f32 = 0.9;

/// What a pause resets, in the encoder too (TS 26.192).
struct Talkspurt {
    isf_predictor: IsfDecoder,
    last: Option<(Isf, Isp)>,
    codebook: AdaptiveCodebook,
    divergence: Divergence,
    voicing: Voicing,
    enhancer: Enhancer,
}

impl Talkspurt {
    fn new() -> Self {
        Self {
            isf_predictor: IsfDecoder::new(),
            last: None,
            codebook: AdaptiveCodebook::EMPTY,
            divergence: Divergence::NONE,
            voicing: Voicing::NONE,
            enhancer: Enhancer::default(),
        }
    }
}

pub struct SpeechDecoder {
    spurt: Talkspurt,
    predictor: Predictor,
    concealment: Concealment,
    /// How long the encoder has been saying that it hears only noise.
    frames_without_voice: u8,
}

impl SpeechDecoder {
    pub fn new() -> Self {
        Self {
            spurt: Talkspurt::new(),
            predictor: Predictor::START,
            concealment: Concealment::new(),
            frames_without_voice: 0,
        }
    }

    pub fn pause(&mut self) {
        self.spurt = Talkspurt::new();
        self.concealment.pause();
    }

    /// Without `parameters`, the frame is lost. Also gives what comfort noise would have to be like.
    #[simd]
    pub fn decode<S: Simd>(&mut self, simd: S, mode: Mode, parameters: Option<&FrameParams>) -> (Excited, Background) {
        self.concealment.begin_frame(parameters.is_none());
        if let Some(parameters) = parameters {
            self.frames_without_voice =
                if parameters.vad_flag { 0 } else { self.frames_without_voice.saturating_add(1) };
        }
        let indices = parameters.map(|parameters| parameters.isf_indices.as_slice());
        let isf = lp::dequantise(&mut self.spurt.isf_predictor, mode, indices);
        let isp = lp::to_isp(&isf);
        let (old_isf, old_isp) = self.spurt.last.replace((isf, isp)).unwrap_or((lp::flat_spectrum(), isp));
        let stability = stability(&old_isf, &isf);

        let (mut excitation, mut total) = ([[0.0; SUBFRAME]; SUBFRAMES], 0.0);
        for (n, enhanced) in excitation.iter_mut().enumerate() {
            let (adaptive, innovation, gains) = match parameters {
                Some(parameters) => self.read(simd, mode, &parameters.subframes[n]),
                None => self.conceal(simd),
            };
            let plain = mix(gains.pitch, &adaptive, gains.code, &innovation);
            self.spurt.codebook.push(&plain);
            self.spurt.voicing = Voicing::of(simd, gains, &adaptive, &innovation);
            total += energy(simd, &plain);
            let parts = Parts { adaptive, innovation, gains, voicing: self.spurt.voicing };
            *enhanced = self.spurt.enhancer.apply(simd, mode, parts, stability);
        }
        let is_background = self.frames_without_voice > 0;
        let high_gains = parameters.and_then(|parameters| parameters.hf_gains.as_slice().try_into().ok());
        let filters = lp::interpolate(simd, &old_isp, &isp);
        (Excited { filters, excitation, is_background, high_gains }, Background::new(isf, total))
    }

    #[inline(always)]
    fn read<S: Simd>(&mut self, simd: S, mode: Mode, sent: &SubframeParams) -> (Subframe, Subframe, Gains) {
        let lag = Lag::new(sent.pitch_lag.into(), sent.pitch_frac.into());
        let (sharp, smooth) = self.spurt.codebook.vectors(simd, lag);
        let mut pulses = [0.0; SUBFRAME];
        let amplitudes = codebook::decode(&sent.pulses, mode.standard().bits()).unwrap_or([0; _]);
        for (pulse, amplitude) in pulses.iter_mut().zip(amplitudes) {
            *pulse = f32::from(amplitude) / 512.0;
        }
        let innovation = pre_filter(&pulses, self.spurt.voicing, lag);

        let (book, index) = (gains::codebook(mode), usize::from(sent.gain_index));
        let is_diverging = self.spurt.divergence.worst(simd, lag) > TOLERATED_DIVERGENCE;
        self.spurt.divergence.push(simd, lag, book.pitch[index], ROUNDING_ERROR, 2.0 * TOLERATED_DIVERGENCE);
        let pitch = if is_diverging { book.pitch[index].min(DAMPED_PITCH_GAIN) } else { book.pitch[index] };
        let level = self.concealment.accept(lag, pitch, book.correction[index] * self.predictor.level());
        self.predictor.correct(book.correction[index]);
        let gains = Gains { pitch, code: level * normaliser(simd, &innovation) };
        (if sent.ltp_filter { sharp } else { smooth }, innovation, gains)
    }

    #[inline(always)]
    fn conceal<S: Simd>(&mut self, simd: S) -> (Subframe, Subframe, Gains) {
        let lag = self.concealment.lag();
        let (adaptive, _) = self.spurt.codebook.vectors(simd, lag);
        let innovation = pre_filter(&self.concealment.pulses(), self.spurt.voicing, lag);
        let (pitch, level) = self.concealment.gains(self.frames_without_voice > 2);
        self.predictor.fade();
        self.spurt.divergence.push(simd, lag, pitch, LOSS_ERROR, 2.0 * TOLERATED_DIVERGENCE);
        (adaptive, innovation, Gains { pitch, code: level * normaliser(simd, &innovation) })
    }
}
