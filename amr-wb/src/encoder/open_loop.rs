//! A first estimate of the pitch, from the weighted speech at half its rate (§5.4).

use std::ops::RangeInclusive;
use std::sync::LazyLock;

use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use crate::filter::{HighPass, de_emphasise};
use crate::lp::Lp;
use crate::mode::Mode;
use crate::vector::{append, correlate, dot, energy, least};
use crate::{FRAME, SUBFRAME, SUBFRAMES};

const DECIMATION: usize = 2;
const LOW_PASS: [f32; 5] = [0.13, 0.23, 0.28, 0.23, 0.13];
/// From here on, lengths and lags are at the lower rate.
const LENGTH: usize = FRAME / DECIMATION;
const LAGS: RangeInclusive<usize> = 18..=115;
const PAST: usize = *LAGS.end();
/// The lags, rounded up to whole vectors.
const TRIED: usize = 112;
/// The periodicity from which a lag is believed.
const VOICED: f32 = 0.6;
/// So many estimates after the last that was believed, lags near it are no longer favoured.
const FAVOURED_FOR: u8 = 3;

/// The weight of a lag, by its distance from the favoured one. It follows the curve of §5.4.
static WEIGHTS: LazyLock<[f32; PAST]> =
    LazyLock::new(|| std::array::from_fn(|distance| (1.0 + distance.saturating_sub(3) as f32 / 16.0).powf(-0.216)));

pub struct Pitch {
    /// For each half of the frame, at the core's rate.
    pub lags: [usize; 2],
    /// The higher of their normalised correlations.
    pub periodicity: f32,
}

pub struct OpenLoop {
    weighted: [f32; LOW_PASS.len() - 1 + FRAME],
    decimated: [f32; PAST + LENGTH],
    /// The same without the rumble, which is like itself at any lag.
    high_passed: [f32; PAST + LENGTH],
    high_pass: HighPass,
    believed: [usize; 5],
    since_believed: u8,
}

impl OpenLoop {
    pub fn new() -> Self {
        Self {
            weighted: [0.0; _],
            decimated: [0.0; _],
            high_passed: [0.0; _],
            high_pass: HighPass::butterworth(180.0, DECIMATION),
            believed: [40; _],
            since_believed: FAVOURED_FOR,
        }
    }

    #[simd]
    pub fn estimate<S: Simd>(&mut self, simd: S, speech: &[f32], weighting: &[Lp; SUBFRAMES], mode: Mode) -> Pitch {
        self.push(simd, speech, weighting);
        let length = if mode.is_lowest() { LENGTH } else { LENGTH / 2 };
        let mut pitch = Pitch { lags: [0; 2], periodicity: 0.0 };
        for start in (0..LENGTH).step_by(length) {
            let lag = self.best_lag(simd, start, length);
            let (now, then) =
                (&self.high_passed[PAST + start..][..length], &self.high_passed[PAST + start - lag..][..length]);
            let periodicity =
                dot(simd, now, then) / (energy(simd, now) * energy(simd, then)).sqrt().max(f32::MIN_POSITIVE);
            self.since_believed = self.since_believed.saturating_add(1);
            if periodicity > VOICED {
                append(&mut self.believed, &[lag]);
                self.since_believed = 0;
            }
            pitch.lags[start / length..].fill(lag * DECIMATION);
            pitch.periodicity = pitch.periodicity.max(periodicity);
        }
        pitch
    }

    #[inline(always)]
    fn push<S: Simd>(&mut self, simd: S, speech: &[f32], weighting: &[Lp; SUBFRAMES]) {
        let mut residual = [0.0; FRAME];
        for (n, residual) in residual.as_chunks_mut::<SUBFRAME>().0.iter_mut().enumerate() {
            *residual = weighting[n].residual(simd, &speech[n * SUBFRAME..]);
        }
        let before = self.weighted[self.weighted.len() - 1];
        append(&mut self.weighted, &de_emphasise(residual, before));
        let (smooth, mut decimated): ([f32; FRAME], _) = (correlate(simd, &LOW_PASS, &self.weighted), [0.0; LENGTH]);
        for n in 0..LENGTH {
            decimated[n] = smooth[n * DECIMATION];
        }
        append(&mut self.decimated, &decimated);
        append(&mut self.high_passed, &self.high_pass.apply(decimated));
    }

    /// Short lags are favoured, against multiples of the pitch, and so are those near the recent ones.
    #[inline(always)]
    fn best_lag<S: Simd>(&self, simd: S, start: usize, length: usize) -> usize {
        let now = &self.decimated[PAST + start..][..length];
        // The longest lag comes first.
        let correlations: [f32; TRIED] = correlate(simd, now, &self.decimated[start..]);
        let mut sorted = self.believed;
        sorted.sort_unstable();
        let (favoured, weights) = ((self.since_believed < FAVOURED_FOR).then_some(sorted[2]), &*WEIGHTS);
        let mut costs = [f32::INFINITY; TRIED];
        for lag in LAGS {
            let nearness = favoured.map_or(1.0, |favoured| weights[lag.abs_diff(favoured)]);
            costs[PAST - lag] = -correlations[PAST - lag] * weights[lag - 15] * nearness;
        }
        PAST - least(simd, &costs).1
    }
}
