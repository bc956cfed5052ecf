//! The band from 6.4 to 7 kHz, which is noise with the spectrum of the band below (§6.3).

use codec_core::codecs::amr::wb::gain_tables::{FIR_6K_7K, FIR_7K, HP_GAIN};
use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use crate::lp::{Lp, tail};
use crate::noise::{FLOOR, Noise};
use crate::vector::{append, correlate, energy};
use crate::{ORDER, SUBFRAMES, WIDE};

pub const WIDE_SUBFRAME: usize = WIDE / SUBFRAMES;
pub type WideSubframe = [f32; WIDE_SUBFRAME];
const TAPS: usize = 31;
/// Flattens the low band's filter, which then shapes the noise (§6.3.2). At 6.60 kbit/s the standard
/// extrapolates a filter of order 20 instead, whose noise is 1 to 2 dB softer.
const FLATTENING: f32 = 0.6;

/// The gains that 23.85 kbit/s can send.
pub fn sent_gain(index: usize) -> f32 {
    f32::from(HP_GAIN[index]) / 16_384.0
}

pub struct BandFilter {
    taps: [f32; TAPS],
    line: [f32; TAPS - 1 + WIDE_SUBFRAME],
}

impl BandFilter {
    pub fn from_6_to_7_khz() -> Self {
        Self { taps: FIR_6K_7K.map(|tap| f32::from(tap) / 131_072.0), line: [0.0; _] }
    }

    pub fn below_7_khz() -> Self {
        Self { taps: FIR_7K.map(|tap| f32::from(tap) / 32_768.0), line: [0.0; _] }
    }

    #[inline(always)]
    pub fn apply<S: Simd>(&mut self, simd: S, signal: &WideSubframe) -> WideSubframe {
        append(&mut self.line, signal);
        correlate(simd, &self.taps, &self.line)
    }
}

pub struct HighBand {
    noise: Noise,
    shaped: [f32; ORDER],
    band: BandFilter,
}

impl HighBand {
    pub fn new() -> Self {
        Self { noise: Noise::default(), shaped: [0.0; _], band: BandFilter::from_6_to_7_khz() }
    }

    /// From noise that has `excitation_energy` before it is filtered.
    #[simd]
    pub fn generate<S: Simd>(&mut self, simd: S, lp: &Lp, excitation_energy: f32) -> WideSubframe {
        let mut noise: WideSubframe = self.noise.take(1.0);
        let gain = (excitation_energy / energy(simd, &noise)).sqrt().max(FLOOR);
        for sample in &mut noise {
            *sample *= gain;
        }
        let shaped = lp.weighted(FLATTENING).synthesise(simd, noise, &self.shaped);
        self.shaped = tail(&shaped);
        self.band.apply(simd, &shaped)
    }
}
