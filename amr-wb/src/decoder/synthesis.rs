//! From the excitation to samples: synthesis, post-processing and the high band (§6.1 to §6.3).

use fearless_simd::i32x16;
use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use super::Excited;
use super::limiter::Limiter;
use crate::filter::{HighPass, de_emphasise};
use crate::high_band::{BandFilter, HighBand, WIDE_SUBFRAME, sent_gain};
use crate::lp::tail;
use crate::mode::Mode;
use crate::resample::{HISTORY, TO_NARROW, TO_WIDE};
use crate::vector::{LANES, append, dot, energy, load, mix};
use crate::{FRAME, FULL_SCALE, NARROW, ORDER, SUBFRAME, Subframe, WIDE};

/// A fixed-point synthesis filter's.
const MEMORY_LIMIT: f32 = 16.0 * FULL_SCALE;

pub struct Synthesis {
    synthesised: [f32; ORDER],
    de_emphasised: f32,
    rumble: HighPass,
    line: [f32; HISTORY + FRAME],
    limiter: Limiter,
    high_band: HighBand,
    tilt_filter: HighPass,
    above_7_khz: BandFilter,
}

impl Synthesis {
    pub fn new() -> Self {
        Self {
            synthesised: [0.0; _],
            de_emphasised: 0.0,
            rumble: HighPass::RUMBLE,
            line: [0.0; _],
            limiter: Limiter::default(),
            high_band: HighBand::new(),
            tilt_filter: HighPass::butterworth(400.0, 1),
            above_7_khz: BandFilter::below_7_khz(),
        }
    }

    /// Nobody would hear the high band, so it is not made.
    #[simd]
    pub fn narrow<S: Simd>(&mut self, simd: S, excited: &Excited) -> [i16; NARROW] {
        self.low_band(simd, excited);
        to_samples(simd, &TO_NARROW.apply(simd, &self.line))
    }

    #[simd]
    pub fn wide<S: Simd>(&mut self, simd: S, excited: &Excited, mode: Mode) -> [i16; WIDE] {
        let (low, limited) = self.low_band(simd, excited);
        let mut output: [f32; WIDE] = TO_WIDE.apply(simd, &self.line);
        for (n, output) in output.as_chunks_mut::<WIDE_SUBFRAME>().0.iter_mut().enumerate() {
            let flatness = 1.0 - self.tilt(simd, low.as_chunks().0[n]);
            // §6.3.1.
            let gain = match excited.high_gains {
                Some(indices) => sent_gain(indices[n].into()),
                None if excited.is_background => (1.25 * flatness).clamp(0.1, 1.0),
                None => flatness.clamp(0.1, 1.0),
            };
            let wanted = (gain * limited).powi(2) * energy(simd, &excited.excitation[n]);
            let mut high = self.high_band.generate(simd, &excited.filters[n], wanted);
            if mode.is_highest() {
                high = self.above_7_khz.apply(simd, &high);
            }
            *output = mix(1.0, output, 1.0, &high);
        }
        to_samples(simd, &output)
    }

    /// Gives the limiter's gain too.
    #[inline(always)]
    fn low_band<S: Simd>(&mut self, simd: S, excited: &Excited) -> ([f32; FRAME], f32) {
        let mut speech = [0.0; FRAME];
        for (n, speech) in speech.as_chunks_mut::<SUBFRAME>().0.iter_mut().enumerate() {
            *speech = excited.filters[n].synthesise(simd, excited.excitation[n], &self.synthesised);
            self.synthesised = load(simd, &tail(speech)).clamp(-MEMORY_LIMIT, MEMORY_LIMIT).to_array();
        }
        speech = de_emphasise(speech, self.de_emphasised);
        self.de_emphasised = speech[FRAME - 1];
        speech = self.rumble.apply(speech);
        let gain = self.limiter.gain((energy(simd, &speech) / FRAME as f32).sqrt(), excited.is_background);
        speech.iter_mut().for_each(|sample| *sample *= gain);
        append(&mut self.line, &speech);
        (speech, gain)
    }

    /// Near 1 for voiced speech, which has little in the high band.
    #[inline(always)]
    fn tilt<S: Simd>(&mut self, simd: S, speech: Subframe) -> f32 {
        let mut filtered = [0.0; SUBFRAME + 1];
        filtered[..SUBFRAME].copy_from_slice(&self.tilt_filter.apply(speech));
        let speech = &filtered[..SUBFRAME];
        dot(simd, speech, &filtered[1..]) / energy(simd, speech).max(f32::MIN_POSITIVE)
    }
}

#[inline(always)]
fn to_samples<S: Simd, const N: usize>(simd: S, speech: &[f32; N]) -> [i16; N] {
    let mut samples = [0; N];
    for (samples, speech) in samples.as_chunks_mut::<LANES>().0.iter_mut().zip(speech.as_chunks::<LANES>().0) {
        let rounded: i32x16<S> = load(simd, speech).clamp(-FULL_SCALE, FULL_SCALE).round_ties_even().to_int();
        for (sample, rounded) in samples.iter_mut().zip(rounded.to_array()) {
            *sample = rounded as i16;
        }
    }
    samples
}
