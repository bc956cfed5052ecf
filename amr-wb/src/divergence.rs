//! How far the two ends' adaptive codebooks may have drifted apart.
//!
//! Whatever error a decoder has there, by rounding or by a loss, the pitch gains multiply. On a held vowel
//! or a horn they can stay above 1 while the encoder cancels the growth with its innovation, and the decoder
//! runs away to full scale. The clipping of §5.7 misses that unless the filter is resonant.

use fearless_simd::prelude::*;

use crate::SUBFRAME;
use crate::adaptive_codebook::{LAGS, Lag};
use crate::vector::{LANES, load, zero};

const PAST: usize = LAGS.end().next_multiple_of(LANES);

/// A bound on the error of each sample, since only a part of a pitch period may be growing.
pub struct Divergence {
    line: [f32; PAST + SUBFRAME],
}

impl Divergence {
    pub const NONE: Self = Self { line: [0.0; _] };

    /// Of the samples that `lag` repeats.
    #[inline(always)]
    pub fn worst<S: Simd>(&self, simd: S, lag: Lag) -> f32 {
        let mut worst = zero(simd);
        for lanes in self.line[PAST - lag.rounded()..][..SUBFRAME].as_chunks::<LANES>().0 {
            worst = worst.max(load(simd, lanes));
        }
        worst.reduce_max()
    }

    /// Ends a subframe. Its errors are at least `fresh`, and count as no more than `most`.
    #[inline(always)]
    pub fn push<S: Simd>(&mut self, simd: S, lag: Lag, pitch_gain: f32, fresh: f32, most: f32) {
        for start in (PAST..PAST + SUBFRAME).step_by(LANES) {
            let repeated = load(simd, &self.line[start - lag.rounded()..]) * pitch_gain;
            repeated.max(fresh).min(most).store_slice(&mut self.line[start..][..LANES]);
        }
        self.line.copy_within(SUBFRAME.., 0);
        self.line[PAST..].fill(0.0);
    }
}
