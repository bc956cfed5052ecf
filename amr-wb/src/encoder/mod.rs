//! From speech to frames (§5).

mod algebraic_search;
mod bits;
mod closed_loop;
mod dtx;
mod gain_search;
mod high_gain;
mod isf_search;
mod lp_analysis;
mod open_loop;
mod preprocessing;
mod pulse_index;
mod subframe;
mod vad;

use codec_core::codecs::amr::wb::bitstream::isf_index_widths;
use codec_core::codecs::amr::{AmrFrameType, AmrPayloadFrame};
use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};
use fearless_simd_macros::simd;

use crate::background::Background;
use crate::gains::Predictor;
use crate::lp::{self, Isp, Lp};
use crate::mode::Mode;
use crate::vector::energy;
use crate::{FRAME, NARROW, SUBFRAME, SUBFRAMES, WIDE};
use bits::Bits;
use closed_loop::LagCoding;
use dtx::Dtx;
use high_gain::HighGain;
use isf_search::IsfQuantiser;
use lp_analysis::{Analyser, Spectrum};
use open_loop::OpenLoop;
use preprocessing::Preprocessor;
use subframe::{SubframeCoder, Task};
use vad::Vad;

/// The perceptual weighting is `A(z / 0.92) / (1 - 0.68 z⁻¹)` (§5.3).
const WEIGHTING: f32 = 0.92;

#[derive(Clone, Copy)]
pub enum Speech<'a> {
    Narrow(&'a [i16; NARROW]),
    Wide(&'a [i16; WIDE]),
}

/// What a pause resets, in the decoder too (TS 26.192).
struct Talkspurt {
    isf: IsfQuantiser,
    last_isp: Option<Isp>,
    subframes: SubframeCoder,
}

impl Talkspurt {
    fn new() -> Self {
        Self { isf: IsfQuantiser::new(), last_isp: None, subframes: SubframeCoder::new() }
    }
}

/// What is known of a frame before anything is quantised.
struct Analysis {
    spectrum: Spectrum,
    weighting: [Lp; SUBFRAMES],
    /// For each half of the frame.
    lags: [usize; 2],
    is_voice: bool,
}

pub struct Encoder {
    level: Level,
    input: Preprocessor,
    analyser: Analyser,
    open_loop: OpenLoop,
    vad: Vad,
    dtx: Option<Dtx>,
    spurt: Talkspurt,
    predictor: Predictor,
    high_gain: HighGain,
}

impl Encoder {
    pub fn new(dtx: bool) -> Self {
        Self::with_level(Level::new(), dtx)
    }

    pub(crate) fn with_level(level: Level, dtx: bool) -> Self {
        Self {
            level,
            input: Preprocessor::new(),
            analyser: Analyser::new(),
            open_loop: OpenLoop::new(),
            vad: Vad::new(),
            dtx: dtx.then(Dtx::new),
            spurt: Talkspurt::new(),
            predictor: Predictor::START,
            high_gain: HighGain::new(),
        }
    }

    /// `mode` is from 0 to 8, and may change with any frame. Gives `None` between the SID frames of a pause.
    pub fn encode(&mut self, speech: Speech<'_>, mode: u8) -> Option<AmrPayloadFrame> {
        dispatch!(self.level, simd => self.encode_frame(simd, speech, Mode::new(mode)))
    }

    #[simd]
    fn encode_frame<S: Simd>(&mut self, simd: S, speech: Speech<'_>, mode: Mode) -> Option<AmrPayloadFrame> {
        self.input.push(simd, speech);
        let analysis = self.analyse(simd, mode, matches!(speech, Speech::Wide(_)));
        if let Some(dtx) = &mut self.dtx {
            if !analysis.is_voice {
                let residual: [f32; FRAME] =
                    analysis.spectrum.filters[SUBFRAMES - 1].residual(simd, self.input.from(0));
                dtx.listen(Background::new(analysis.spectrum.isf, energy(simd, &residual)));
            }
            if dtx.is_pause(analysis.is_voice, mode) {
                self.spurt = Talkspurt::new();
                return dtx.sid(simd, mode);
            }
        }
        if mode.is_highest() {
            self.high_gain.measure(simd, speech);
        }
        let data = self.code(simd, &analysis, mode).sorted(mode);
        Some(AmrPayloadFrame { frame_type: AmrFrameType::Speech(mode.standard()), quality_ok: true, data })
    }

    #[inline(always)]
    fn analyse<S: Simd>(&mut self, simd: S, mode: Mode, is_wide: bool) -> Analysis {
        let spectrum = self.analyser.analyse(simd, self.input.window(), is_wide);
        let weighting = spectrum.filters.map(|filter| filter.weighted(WEIGHTING));
        let pitch = self.open_loop.estimate(simd, self.input.from(0), &weighting, mode);
        let is_voice = self.vad.judge(simd, self.input.newest(), pitch.periodicity);
        Analysis { spectrum, weighting, lags: pitch.lags, is_voice }
    }

    /// The bits of a speech frame, in the order of Table 12.
    #[inline(always)]
    fn code<S: Simd>(&mut self, simd: S, analysis: &Analysis, mode: Mode) -> Bits {
        let mut bits = Bits::new();
        bits.push(analysis.is_voice.into(), 1);
        let (indices, isf) = self.spurt.isf.quantise(simd, &analysis.spectrum.isf, mode);
        for (index, width) in indices.into_iter().zip(isf_index_widths(mode.standard())) {
            bits.push(index.into(), *width);
        }
        let isp = lp::to_isp(&isf);
        let filters = lp::interpolate(simd, &self.spurt.last_isp.replace(isp).unwrap_or(isp), &isp);

        let mut around = 0;
        for (n, filter) in filters.iter().enumerate() {
            let is_absolute = n == 0 || (n == 2 && !mode.is_lowest());
            let coding = LagCoding::new(mode, is_absolute, if is_absolute { analysis.lags[n / 2] } else { around });
            let task =
                Task { mode, speech: self.input.from(n * SUBFRAME), filter, weighting: &analysis.weighting[n], coding };
            let (lag, excitation) = self.spurt.subframes.code(simd, &task, &mut self.predictor, &mut bits);
            if is_absolute {
                around = lag.whole();
            }
            if mode.is_highest() {
                bits.push(self.high_gain.index(simd, n, filter, &excitation), 4);
            }
        }
        bits
    }
}
