//! What the decoder does to the excitation before it is heard. None of it enters the adaptive codebook (§6.1).

use codec_core::codecs::amr::wb::gain_tables::{PH_IMP_LOW, PH_IMP_MID};
use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use crate::gains::Gains;
use crate::innovation::Voicing;
use crate::lp::{Isf, distance};
use crate::mode::Mode;
use crate::vector::{append, correlate, energy, mix};
use crate::{SUBFRAME, Subframe};

/// Pitch gains.
const UNVOICED_BELOW: f32 = 0.6;
const VOICED_FROM: f32 = 0.9;

pub struct Parts {
    pub adaptive: Subframe,
    pub innovation: Subframe,
    pub gains: Gains,
    pub voicing: Voicing,
}

/// From 0 to 1, where the spectrum stands still.
pub fn stability(old: &Isf, new: &Isf) -> f32 {
    (1.25 - distance(old, new) / 2_621_440.0).clamp(0.0, 1.0)
}

#[derive(Default)]
pub struct Enhancer {
    pitch_gains: [f32; 6],
    code_gain: f32,
    /// 0 for the strongest dispersion, and 2 for none.
    sparseness: usize,
    smooth_code_gain: f32,
}

impl Enhancer {
    #[simd]
    pub fn apply<S: Simd>(&mut self, simd: S, mode: Mode, parts: Parts, stability: f32) -> Subframe {
        let Parts { adaptive, mut innovation, gains, voicing } = parts;
        if let Some(response) = [&PH_IMP_LOW, &PH_IMP_MID].get(self.sparseness(gains) + mode.index()) {
            innovation = disperse(simd, &innovation, response);
        }
        let code_gain = self.smooth(gains.code, stability * 0.5 * (1.0 - voicing.0));
        let excitation = mix(gains.pitch, &adaptive, code_gain, &lower_bass(simd, &innovation, voicing));
        if mode.is_low() && gains.pitch > 0.5 {
            stress_pitch(simd, &excitation, &adaptive, gains.pitch)
        } else {
            excitation
        }
    }

    /// Anti-sparseness: the less voiced the speech, the more its few pulses are spread, but not at an onset.
    fn sparseness(&mut self, gains: Gains) -> usize {
        append(&mut self.pitch_gains, &[gains.pitch]);
        let by_gain = usize::from(gains.pitch >= UNVOICED_BELOW) + usize::from(gains.pitch >= VOICED_FROM);
        let is_onset = gains.code > 3.0 * std::mem::replace(&mut self.code_gain, gains.code);
        self.sparseness = if is_onset {
            (by_gain + 1).min(2)
        } else if self.pitch_gains.iter().filter(|gain| **gain < UNVOICED_BELOW).count() > 2 {
            0
        } else {
            by_gain.min(self.sparseness + 1)
        };
        self.sparseness
    }

    /// The noise enhancer: in steady noise, the gain moves 1.5 dB towards those before it.
    fn smooth(&mut self, gain: f32, share: f32) -> f32 {
        self.smooth_code_gain = self.smooth_code_gain.clamp(gain / 1.19, gain * 1.19);
        gain + share * (self.smooth_code_gain - gain)
    }
}

/// A circular convolution.
#[inline(always)]
fn disperse<S: Simd>(simd: S, innovation: &Subframe, response: &[i16; SUBFRAME]) -> Subframe {
    let mut taps = [0.0; SUBFRAME];
    for (tap, value) in taps.iter_mut().zip(response.iter().rev()) {
        *tap = f32::from(*value) / 32_768.0;
    }
    correlate(simd, &taps, &[*innovation; 2].as_flattened()[1..])
}

/// The pitch enhancer: voiced speech gets less innovation between its low harmonics.
#[inline(always)]
fn lower_bass<S: Simd>(simd: S, innovation: &Subframe, voicing: Voicing) -> Subframe {
    let (mut padded, side) = ([0.0; SUBFRAME + 2], -0.125 * (1.0 + voicing.0));
    padded[1..=SUBFRAME].copy_from_slice(innovation);
    correlate(simd, &[side, 1.0, side], &padded)
}

/// Adds more of the adaptive vector, and keeps the energy.
#[inline(always)]
fn stress_pitch<S: Simd>(simd: S, excitation: &Subframe, adaptive: &Subframe, pitch_gain: f32) -> Subframe {
    let more = pitch_gain * pitch_gain.min(1.0) / 32.0;
    let stressed = energy(simd, &mix(1.0, excitation, more, adaptive));
    let scale = (energy(simd, excitation) / stressed.max(f32::MIN_POSITIVE)).sqrt();
    mix(scale, excitation, scale * more, adaptive)
}
