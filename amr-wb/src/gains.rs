//! The gains' codebooks, and the prediction of the innovation's gain (§5.9).

use codec_core::codecs::amr::wb::gain_tables::{QUA_GAIN_6B, QUA_GAIN_7B};
use fearless_simd::prelude::*;

use crate::mode::Mode;
use crate::vector::energy;
use crate::{SUBFRAME, Subframe};

/// In dB.
const MEAN_ENERGY: f32 = 30.0;
const LEAST_ERROR: f32 = -14.0;
/// The newest first.
const PREDICTION: [f32; 4] = [0.5, 0.4, 0.3, 0.2];

#[derive(Clone, Copy)]
pub struct Gains {
    pub pitch: f32,
    pub code: f32,
}

/// Each entry has a pitch gain, and a correction of the predicted gain of the innovation.
pub struct Codebook<'a> {
    pub pitch: &'a [f32],
    pub correction: &'a [f32],
}

const fn column<const N: usize>(table: &[i16], column: usize, unit: f32) -> [f32; N] {
    let (mut values, mut n) = ([0.0; N], 0);
    while n < N {
        values[n] = table[2 * n + column] as f32 / unit;
        n += 1;
    }
    values
}

static SIX_BITS: Codebook<'_> =
    Codebook { pitch: &column::<64>(&QUA_GAIN_6B, 0, 16_384.0), correction: &column::<64>(&QUA_GAIN_6B, 1, 2048.0) };
static SEVEN_BITS: Codebook<'_> =
    Codebook { pitch: &column::<128>(&QUA_GAIN_7B, 0, 16_384.0), correction: &column::<128>(&QUA_GAIN_7B, 1, 2048.0) };

pub fn codebook(mode: Mode) -> &'static Codebook<'static> {
    if mode.is_low() { &SIX_BITS } else { &SEVEN_BITS }
}

/// The gain that gives `signal` a power of 1.
#[inline(always)]
pub fn normaliser<S: Simd>(simd: S, signal: &Subframe) -> f32 {
    (SUBFRAME as f32 / energy(simd, signal).max(1e-6)).sqrt()
}

pub struct Predictor {
    /// The last corrections in dB, the newest first.
    errors: [f32; 4],
}

impl Predictor {
    pub const START: Self = Self { errors: [LEAST_ERROR; 4] };

    /// The root mean square that the innovation is expected to have, after its gain.
    pub fn level(&self) -> f32 {
        let decibels: f32 = self.errors.iter().zip(PREDICTION).map(|(error, weight)| error * weight).sum();
        ((MEAN_ENERGY + decibels) * (std::f32::consts::LN_10 / 20.0)).exp()
    }

    pub fn correct(&mut self, correction: f32) {
        self.push(correction.ln() * (20.0 / std::f32::consts::LN_10));
    }

    /// For a lost subframe: 3 dB below the mean (TS 26.191).
    pub fn fade(&mut self) {
        self.push((self.errors.iter().sum::<f32>() / 4.0 - 3.0).max(LEAST_ERROR));
    }

    fn push(&mut self, error: f32) {
        let [first, second, third, _] = self.errors;
        self.errors = [error, first, second, third];
    }
}
