//! Analysis by synthesis: the excitation that, once filtered, is nearest to the weighted speech (§5.5 to §5.10).

use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use super::bits::Bits;
use super::closed_loop::{self, LagCoding};
use super::{algebraic_search, gain_search, pulse_index};
use crate::adaptive_codebook::{AdaptiveCodebook, Lag};
use crate::divergence::Divergence;
use crate::filter::de_emphasise;
use crate::gains::{self, Gains, Predictor, normaliser};
use crate::innovation::{Voicing, pre_filter};
use crate::lp::{Lp, tail};
use crate::mode::Mode;
use crate::vector::{convolve, dot, energy, mix};
use crate::{FULL_SCALE, ORDER, SUBFRAME, Subframe};

const MOST_PITCH_GAIN: f32 = 1.2;
/// A loss may leave a decoder with an error as large as the excitation. Once that could have grown to so many
/// times the excitation, the pitch gain is limited.
const TOLERATED_DIVERGENCE: f32 = 2.0;
const SAFE_PITCH_GAIN: f32 = 0.95;
/// The growth is overrated a little, so that a real error dies away.
const CAUTION: f32 = 1.02;

pub struct Task<'a> {
    pub mode: Mode,
    /// With [`ORDER`] samples before the subframe.
    pub speech: &'a [f32],
    /// `A(z)` as the decoder has it, and the numerator of the weighting.
    pub filter: &'a Lp,
    pub weighting: &'a Lp,
    pub coding: LagCoding,
}

/// An adaptive vector, and how well it serves.
struct Candidate {
    vector: Subframe,
    filtered: Subframe,
    gain: f32,
    /// The energy that it takes off the target.
    merit: f32,
}

pub struct SubframeCoder {
    codebook: AdaptiveCodebook,
    voicing: Voicing,
    /// The end of the difference between the speech and its synthesis, and the last sample of that when weighted.
    error: [f32; ORDER],
    weighted_error: f32,
    divergence: Divergence,
}

impl SubframeCoder {
    pub fn new() -> Self {
        Self {
            codebook: AdaptiveCodebook::EMPTY,
            voicing: Voicing::NONE,
            error: [0.0; _],
            weighted_error: 0.0,
            divergence: Divergence::NONE,
        }
    }

    /// Writes the subframe's bits, and gives its lag and its excitation.
    #[simd]
    pub fn code<S: Simd>(
        &mut self,
        simd: S,
        task: &Task<'_>,
        predictor: &mut Predictor,
        bits: &mut Bits,
    ) -> (Lag, Subframe) {
        let residual: Subframe = task.filter.residual(simd, task.speech);
        let (target, response) = (self.target(simd, task, residual), impulse_response(simd, task));

        self.codebook.assume(&residual);
        let (lag, index) = closed_loop::search(simd, &self.codebook, &target, &response, task.coding);
        bits.push(index, task.coding.bits());
        let (sharp, smooth) = self.codebook.vectors(simd, lag);
        let level = self.codebook.level(simd);
        let limit = (self.divergence.worst(simd, lag) > TOLERATED_DIVERGENCE * level).then_some(SAFE_PITCH_GAIN);
        let mut adaptive = Candidate::new(simd, smooth, &target, &response, limit);
        if !task.mode.is_low() {
            let sharp = Candidate::new(simd, sharp, &target, &response, limit);
            bits.push((sharp.merit >= adaptive.merit).into(), 1);
            if sharp.merit >= adaptive.merit {
                adaptive = sharp;
            }
        }

        let rest = mix(1.0, &target, -adaptive.gain, &adaptive.filtered);
        let rest_of_residual = mix(1.0, &residual, -adaptive.gain, &adaptive.vector);
        let pre_filtered = pre_filter(&response, self.voicing, lag);
        let pulses = algebraic_search::search(simd, &rest, &rest_of_residual, &pre_filtered, task.mode);
        pulse_index::write(&pulses, task.mode, bits);
        let innovation = pre_filter(&pulses.map(f32::from), self.voicing, lag);
        let filtered = convolve(simd, &innovation, &response);

        let (book, predicted) = (gains::codebook(task.mode), predictor.level() * normaliser(simd, &innovation));
        let index = gain_search::search(simd, book, &target, [&adaptive.filtered, &filtered], predicted, limit);
        bits.push(index as u32, book.pitch.len().ilog2() as usize);
        predictor.correct(book.correction[index]);
        let gains = Gains { pitch: book.pitch[index], code: book.correction[index] * predicted };

        // The memory update of §5.10.
        let excitation = mix(gains.pitch, &adaptive.vector, gains.code, &innovation);
        self.codebook.push(&excitation);
        self.voicing = Voicing::of(simd, gains, &adaptive.vector, &innovation);
        self.divergence.push(simd, lag, CAUTION * gains.pitch, level, FULL_SCALE);
        self.error = tail(&task.filter.synthesise(simd, mix(1.0, &residual, -1.0, &excitation), &self.error));
        let last = SUBFRAME - 1;
        self.weighted_error = target[last] - gains.pitch * adaptive.filtered[last] - gains.code * filtered[last];
        (lag, excitation)
    }

    /// The weighted speech, less what the past excitation still rings with (§5.6).
    #[inline(always)]
    fn target<S: Simd>(&self, simd: S, task: &Task<'_>, residual: Subframe) -> Subframe {
        let mut error = [0.0; ORDER + SUBFRAME];
        error[..ORDER].copy_from_slice(&self.error);
        error[ORDER..].copy_from_slice(&task.filter.synthesise(simd, residual, &self.error));
        de_emphasise(task.weighting.residual(simd, &error), self.weighted_error)
    }
}

impl Candidate {
    #[inline(always)]
    fn new<S: Simd>(simd: S, vector: Subframe, target: &Subframe, response: &Subframe, limit: Option<f32>) -> Self {
        let filtered = convolve(simd, &vector, response);
        let (correlation, energy) = (dot(simd, target, &filtered), energy(simd, &filtered));
        let gain = (correlation / (energy + 1e-6)).clamp(0.0, limit.unwrap_or(MOST_PITCH_GAIN));
        Self { vector, filtered, gain, merit: gain * (2.0 * correlation - gain * energy) }
    }
}

/// Of the synthesis and the weighting together (§5.5).
#[inline(always)]
fn impulse_response<S: Simd>(simd: S, task: &Task<'_>) -> Subframe {
    let mut numerator = [0.0; SUBFRAME];
    numerator[0] = 1.0;
    numerator[1..=ORDER].copy_from_slice(&task.weighting.0);
    de_emphasise(task.filter.synthesise(simd, numerator, &[0.0; _]), 0.0)
}
