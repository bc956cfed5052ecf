//! The search of the adaptive codebook, and the coding of its lag (§5.7).

use std::f32::consts::PI;
use std::sync::LazyLock;

use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use crate::adaptive_codebook::{AdaptiveCodebook, LAGS, Lag};
use crate::mode::Mode;
use crate::resample::sinc;
use crate::vector::{LANES, convolve, largest, load, zero};
use crate::{SUBFRAME, Subframe};

/// The whole lags that are tried, and those on either side that their interpolation needs.
const RANGE: usize = 16;
const MARGIN: usize = 4;

/// A Hamming-windowed sinc, in steps of a quarter.
static INTERPOLATION: LazyLock<[f32; 4 * MARGIN + 1]> = LazyLock::new(|| {
    std::array::from_fn(|n| sinc(0.9 * n as f32 / 4.0) * (0.54 + 0.46 * (PI * n as f32 / (4 * MARGIN) as f32).cos()))
});

/// The lags that a subframe tries, and how it sends them.
#[derive(Clone, Copy)]
pub struct LagCoding {
    shortest: usize,
    is_absolute: bool,
    is_coarse: bool,
}

impl LagCoding {
    /// An absolute lag is looked for `around` the open-loop estimate, and a relative one around the last absolute one.
    pub fn new(mode: Mode, is_absolute: bool, around: usize) -> Self {
        let shortest = around.saturating_sub(RANGE / 2).clamp(*LAGS.start(), LAGS.end() + 1 - RANGE);
        Self { shortest, is_absolute, is_coarse: mode.is_low() }
    }

    pub fn bits(self) -> usize {
        (if self.is_absolute { 9 } else { 6 }) - usize::from(self.is_coarse)
    }

    /// `None` for a lag that cannot be sent. The longer an absolute lag, the larger its steps.
    pub fn index(self, lag: Lag) -> Option<u32> {
        // Each stretch has its first whole lag, the one after its last, and its step in quarters.
        let relative = [(self.shortest, self.shortest + RANGE, if self.is_coarse { 2 } else { 1 })];
        let stretches: &[(usize, usize, usize)] = match (self.is_absolute, self.is_coarse) {
            (false, _) => &relative,
            (true, false) => &[(34, 128, 1), (128, 160, 2), (160, 232, 4)],
            (true, true) => &[(34, 92, 2), (92, 232, 4)],
        };
        let mut index = 0;
        for &(first, end, step) in stretches {
            if (first..end).contains(&lag.whole()) {
                let offset = lag.quarters - 4 * first;
                return (offset & (step - 1) == 0).then_some((index + (offset >> step.ilog2())) as u32);
            }
            index += (4 * (end - first)) >> step.ilog2();
        }
        None
    }
}

/// The lag whose excitation, filtered with `response`, is most like the `target`. Gives its index too.
#[simd]
pub fn search<S: Simd>(
    simd: S,
    codebook: &AdaptiveCodebook,
    target: &Subframe,
    response: &Subframe,
    coding: LagCoding,
) -> (Lag, u32) {
    let first = coding.shortest - MARGIN;
    let likeness = normalised_correlations(simd, codebook, target, response, first);
    let whole = Lag::new(coding.shortest + largest(load(simd, &likeness[MARGIN..])).1, 0);
    let (mut most, mut best, taps) = (f32::NEG_INFINITY, (whole, 0), &*INTERPOLATION);
    for quarters in whole.quarters - 3..=whole.quarters + 3 {
        let lag = Lag { quarters };
        let Some(index) = coding.index(lag) else { continue };
        let mut value = 0.0;
        for near in lag.whole() + 1 - MARGIN..=lag.whole() + MARGIN {
            value += likeness[near - first] * taps[(4 * near).abs_diff(quarters)];
        }
        if value > most {
            (most, best) = (value, (lag, index));
        }
    }
    best
}

/// For each lag from the `first` on. One lag's filtered excitation follows from that of the lag before.
#[inline(always)]
fn normalised_correlations<S: Simd>(
    simd: S,
    codebook: &AdaptiveCodebook,
    target: &Subframe,
    response: &Subframe,
    first: usize,
) -> [f32; RANGE + 2 * MARGIN] {
    let start = convolve(simd, codebook.delayed(first), response);
    let mut filtered = [zero(simd); SUBFRAME / LANES];
    for (block, lanes) in filtered.iter_mut().enumerate() {
        *lanes = load(simd, &start[block * LANES..]);
    }
    let (mut correlations, mut energies) = ([0.0; RANGE + 2 * MARGIN], [0.0; RANGE + 2 * MARGIN]);
    for n in 0..correlations.len() {
        let older = codebook.delayed(first + n + 1)[0];
        let (mut correlation, mut energy, mut before) = (zero(simd), zero(simd), zero(simd));
        for (block, lanes) in filtered.iter_mut().enumerate() {
            correlation = lanes.mul_add(load(simd, &target[block * LANES..]), correlation);
            energy = lanes.mul_add(*lanes, energy);
            let delayed = before.slide::<15>(*lanes);
            (before, *lanes) = (*lanes, load(simd, &response[block * LANES..]).mul_add(older, delayed));
        }
        (correlations[n], energies[n]) = (correlation.reduce_sum(), energy.reduce_sum());
    }
    for (correlation, energy) in correlations.iter_mut().zip(energies) {
        *correlation /= (energy + 1e-6).sqrt();
    }
    correlations
}
