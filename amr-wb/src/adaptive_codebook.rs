//! The past excitation, repeated at the pitch lag (§5.7, §6.1).

use std::ops::RangeInclusive;

use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use crate::vector::{LANES, correlate, energy};
use crate::{FULL_SCALE, SUBFRAME, Subframe};

/// In whole samples.
pub const LAGS: RangeInclusive<usize> = 34..=231;
/// Covers the longest lag, and the filter around it.
const PAST: usize = 256;
const TAPS: usize = 32;

/// One side of the standard's interpolation filter, in steps of a quarter sample and units of 2⁻¹⁴.
const INTERPOLATION: [i16; 2 * TAPS + 1] = [
    15401, 14031, 10359, 5531, 968, -2147, -3267, -2598, -923, 780, 1749, 1699, 853, -249, -1044, -1207, -762, -16,
    626, 871, 656, 153, -355, -619, -544, -213, 175, 424, 431, 226, -60, -275, -325, -209, -9, 165, 231, 175, 43, -88,
    -153, -133, -52, 38, 92, 91, 47, -10, -49, -55, -33, -2, 22, 28, 19, 4, -7, -10, -7, -2, 1, 2, 1, 0, 0,
];

/// That filter's taps for each fraction of a lag.
static PHASES: [[f32; TAPS]; 4] = {
    let (mut phases, mut n) = ([[0.0; TAPS]; 4], 0);
    while n < 4 * TAPS {
        phases[n % 4][n / 4] = INTERPOLATION[n.abs_diff(2 * TAPS)] as f32 / 16_384.0;
        n += 1;
    }
    phases
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Lag {
    pub quarters: usize,
}

impl Lag {
    pub fn new(whole: usize, quarters: usize) -> Self {
        Self { quarters: 4 * whole + quarters }
    }

    pub fn whole(self) -> usize {
        self.quarters / 4
    }

    /// A half is rounded down.
    pub fn rounded(self) -> usize {
        (self.quarters + 1) / 4
    }
}

pub struct AdaptiveCodebook {
    /// The past, the subframe, and a block more for the smoothing to look ahead into.
    line: [f32; PAST + SUBFRAME + LANES],
}

impl AdaptiveCodebook {
    pub const EMPTY: Self = Self { line: [0.0; _] };

    /// Stands in for the subframe's own excitation, where the search tries a lag that is shorter than it.
    #[inline(always)]
    pub fn assume(&mut self, residual: &Subframe) {
        self.line[PAST..][..SUBFRAME].copy_from_slice(residual);
    }

    #[inline(always)]
    pub fn delayed(&self, lag: usize) -> &Subframe {
        self.line[PAST - lag..].first_chunk().expect("the line holds a subframe after the past")
    }

    /// The adaptive vector, and the same through the low-pass `0.18 z + 0.64 + 0.18 z⁻¹`.
    #[simd]
    pub fn vectors<S: Simd>(&mut self, simd: S, lag: Lag) -> (Subframe, Subframe) {
        let (taps, back) = (&PHASES[lag.quarters % 4], lag.whole() + TAPS / 2);
        // A short lag repeats what has only just been made. No lag is so short that a block needs itself.
        if lag.whole() >= SUBFRAME + TAPS {
            let whole: [f32; SUBFRAME + LANES] = correlate(simd, taps, &self.line[PAST - back..]);
            self.line[PAST..].copy_from_slice(&whole);
        } else {
            for start in (PAST..self.line.len()).step_by(LANES) {
                let block: [f32; LANES] = correlate(simd, taps, &self.line[start - back..]);
                self.line[start..][..LANES].copy_from_slice(&block);
            }
        }
        (*self.delayed(0), correlate(simd, &[0.18, 0.64, 0.18], &self.line[PAST - 1..]))
    }

    /// The root mean square of the past.
    #[inline(always)]
    pub fn level<S: Simd>(&self, simd: S) -> f32 {
        (energy(simd, &self.line[..PAST]) / PAST as f32).sqrt()
    }

    /// Ends the subframe. The limit is that of a fixed-point codec, and ends the growth of a gain above 1.
    #[inline(always)]
    pub fn push(&mut self, excitation: &Subframe) {
        self.line.copy_within(SUBFRAME..PAST, 0);
        for (slot, sample) in self.line[PAST - SUBFRAME..].iter_mut().zip(excitation) {
            *slot = sample.clamp(-FULL_SCALE, FULL_SCALE);
        }
    }
}
