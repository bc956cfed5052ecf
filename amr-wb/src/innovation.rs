//! The pre-filter that makes an innovation of the algebraic codebook's pulses (§5.8, §6.1).

use fearless_simd::prelude::*;

use crate::adaptive_codebook::Lag;
use crate::filter::emphasise;
use crate::gains::Gains;
use crate::vector::energy;
use crate::{SUBFRAME, Subframe};

const PITCH_SHARPENING: f32 = 0.85;

/// From -1, where the innovation is all of a subframe's excitation, to 1, where the adaptive vector is.
#[derive(Clone, Copy)]
pub struct Voicing(pub f32);

impl Voicing {
    pub const NONE: Self = Self(-1.0);

    #[inline(always)]
    pub fn of<S: Simd>(simd: S, gains: Gains, adaptive: &Subframe, innovation: &Subframe) -> Self {
        let voiced = gains.pitch * gains.pitch * energy(simd, adaptive);
        let unvoiced = gains.code * gains.code * energy(simd, innovation);
        Self((voiced - unvoiced) / (voiced + unvoiced).max(f32::MIN_POSITIVE))
    }
}

/// Tilts `signal` by the voicing of the subframe before, and repeats it at the pitch lag.
#[inline(always)]
pub fn pre_filter(signal: &Subframe, before: Voicing, lag: Lag) -> Subframe {
    let (mut output, lag) = (emphasise(signal, 0.25 * (1.0 + before.0), 0.0), lag.rounded());
    for n in lag..SUBFRAME {
        output[n] += PITCH_SHARPENING * output[n - lag];
    }
    output
}
