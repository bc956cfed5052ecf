//! Filters of the first and second order.

use std::f32::consts::{PI, SQRT_2};

use crate::CORE_RATE;

/// The pre-emphasis of §5.1, which is also the tilt of the perceptual weighting (§5.3).
pub const EMPHASIS: f32 = 0.68;

/// `1 - factor z⁻¹`, after the sample `before`.
#[inline(always)]
pub fn emphasise<const N: usize>(signal: &[f32; N], factor: f32, before: f32) -> [f32; N] {
    let mut output = [signal[0] - factor * before; N];
    for n in 1..N {
        output[n] = signal[n] - factor * signal[n - 1];
    }
    output
}

/// `1 / (1 - 0.68 z⁻¹)`, after the output `before`.
#[inline(always)]
pub fn de_emphasise<const N: usize>(mut signal: [f32; N], mut before: f32) -> [f32; N] {
    // Two samples in each step, so that the chain of dependent operations is half as long.
    for [first, second] in signal.as_chunks_mut::<2>().0 {
        *second += EMPHASIS * *first;
        *first += EMPHASIS * before;
        *second += EMPHASIS * EMPHASIS * before;
        before = *second;
    }
    signal
}

/// `gain (1 - z⁻¹)² / (1 - a₁ z⁻¹ - a₂ z⁻²)`.
pub struct HighPass {
    gain: f32,
    feedback: [f32; 2],
    inputs: [f32; 2],
    outputs: [f32; 2],
}

impl HighPass {
    /// Against rumble, before the encoder and after the decoder (§5.1, §6.2).
    pub const RUMBLE: Self =
        Self { gain: 0.989_502, feedback: [1.978_882, -0.979_126], inputs: [0.0; 2], outputs: [0.0; 2] };

    /// For a signal that has every `decimation`th sample of the core's.
    pub fn butterworth(hz: f32, decimation: usize) -> Self {
        let warped = (PI * hz * decimation as f32 / CORE_RATE).tan();
        let gain = 1.0 / (1.0 + SQRT_2 * warped + warped * warped);
        let feedback = [2.0 * (1.0 - warped * warped) * gain, (SQRT_2 * warped - 1.0 - warped * warped) * gain];
        Self { gain, feedback, ..Self::RUMBLE }
    }

    #[inline(always)]
    pub fn apply<const N: usize>(&mut self, mut signal: [f32; N]) -> [f32; N] {
        let ([mut x1, mut x2], [mut y1, mut y2]) = (self.inputs, self.outputs);
        for sample in &mut signal {
            let x = *sample;
            *sample = self.gain * ((x - x1) - (x1 - x2)) + self.feedback[1] * y2 + self.feedback[0] * y1;
            (x1, x2, y1, y2) = (x, x1, *sample, y1);
        }
        (self.inputs, self.outputs) = ([x1, x2], [y1, y2]);
        signal
    }
}
