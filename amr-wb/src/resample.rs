//! Between the core's 12.8 kHz and 16 kHz (§5.1, §6.2), or 8 kHz.

use std::f32::consts::PI;
use std::sync::LazyLock;

use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use crate::vector::dot;

/// The telephone band is flat to 3400 Hz, and its images and aliases stay out of it.
pub static FROM_NARROW: LazyLock<Resampler<8, 5, 32>> = LazyLock::new(|| Resampler::new(3850.0 / 8000.0));
pub static TO_NARROW: LazyLock<Resampler<5, 8, 64>> = LazyLock::new(|| Resampler::new(3750.0 / 12_800.0));
pub static FROM_WIDE: LazyLock<Resampler<4, 5, 32>> = LazyLock::new(|| Resampler::new(6400.0 / 16_000.0));
pub static TO_WIDE: LazyLock<Resampler<5, 4, 32>> = LazyLock::new(|| Resampler::new(6400.0 / 12_800.0));

/// The most samples before a frame that a resampler reads.
pub const HISTORY: usize = 64;
/// Gives the window about 55 dB of stop-band attenuation.
const WINDOW_SHAPE: f32 = 5.0;

/// A polyphase low-pass that makes `UP` samples of `DOWN`. It delays by half of its `TAPS`.
#[repr(align(64))]
pub struct Resampler<const UP: usize, const DOWN: usize, const TAPS: usize>([[f32; TAPS]; UP]);

impl<const UP: usize, const DOWN: usize, const TAPS: usize> Resampler<UP, DOWN, TAPS> {
    /// `cutoff` is a share of the input's rate.
    fn new(cutoff: f32) -> Self {
        let half = (TAPS / 2) as f32;
        Self(std::array::from_fn(|phase| {
            let taps: [f32; TAPS] = std::array::from_fn(|tap| {
                let offset = tap as f32 + 1.0 - half - phase as f32 / UP as f32;
                sinc(2.0 * cutoff * offset) * (WINDOW_SHAPE * (1.0 - (offset / half).powi(2)).sqrt()).exp()
            });
            let gain: f32 = taps.iter().sum();
            taps.map(|tap| tap / gain)
        }))
    }

    /// `line` is a frame with [`HISTORY`] samples before it.
    #[simd]
    pub fn apply<S: Simd, const N: usize>(&self, simd: S, line: &[f32]) -> [f32; N] {
        let mut output = [0.0; N];
        for (period, output) in output.as_chunks_mut::<UP>().0.iter_mut().enumerate() {
            let line = &line[HISTORY + 1 - TAPS + period * DOWN..][..TAPS + DOWN - 1];
            for (n, sample) in output.iter_mut().enumerate() {
                *sample = dot(simd, &self.0[n * DOWN % UP], &line[n * DOWN / UP..]);
            }
        }
        output
    }
}

pub fn sinc(x: f32) -> f32 {
    if x == 0.0 { 1.0 } else { (PI * x).sin() / (PI * x) }
}
