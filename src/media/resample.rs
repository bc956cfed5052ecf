//! 16 kHz to 8 kHz and back, through one linear-phase low-pass filter.
//!
//! The ratio is fixed and a frame is 20 ms, so a polyphase FIR of 96 taps does what a general
//! resampler would, with 3 ms of delay and 0.4 KB of state.

use std::f32::consts::PI;
use std::sync::LazyLock;

pub use railbridge_amr_wb::{NARROW, WIDE};

const TAPS: usize = 96;
/// Midway between the top of the telephone band (3400 Hz) and where aliases begin.
const CUTOFF_HZ: f32 = 3720.0;
/// About 65 dB of stop-band attenuation.
const KAISER_BETA: f32 = 6.2;

struct Filter {
    whole: [f32; TAPS],
    /// The taps for even and odd output samples, doubled to make up for the inserted zeros.
    phases: [[f32; TAPS / 2]; 2],
}

static FILTER: LazyLock<Filter> = LazyLock::new(|| {
    let middle = (TAPS - 1) as f32 / 2.0;
    let shape: [f32; TAPS] = std::array::from_fn(|tap| {
        let offset = tap as f32 - middle;
        let window = bessel_i0(KAISER_BETA * (1.0 - (offset / middle).powi(2)).sqrt());
        window * (2.0 * PI * CUTOFF_HZ / 16_000.0 * offset).sin() / offset
    });
    let gain: f32 = shape.iter().sum();
    let whole = shape.map(|tap| tap / gain);
    Filter { whole, phases: [1, 0].map(|first| std::array::from_fn(|tap| 2.0 * whole[2 * tap + first])) }
});

fn bessel_i0(x: f32) -> f32 {
    let terms = (1..20).scan(1.0, |term, k| {
        *term *= (x / (2 * k) as f32).powi(2);
        Some(*term)
    });
    1.0 + terms.sum::<f32>()
}

/// Eight running sums, so that the compiler may use vector instructions.
pub fn dot(a: &[f32], b: &[f32]) -> f32 {
    let mut sums = [0.0; 8];
    for (a, b) in a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0) {
        for lane in 0..8 {
            sums[lane] += a[lane] * b[lane];
        }
    }
    sums.iter().sum()
}

fn convolve(taps: &[f32], samples: &[f32]) -> i16 {
    let sum = dot(taps, samples);
    (sum + 0.5f32.copysign(sum)) as i16
}

/// Puts `history` before `frame` in `line`, and keeps the end of that as the next history.
fn extend(history: &mut [f32], frame: &[i16], line: &mut [f32]) {
    let (old, new) = line.split_at_mut(history.len());
    old.copy_from_slice(history);
    new.iter_mut().zip(frame).for_each(|(slot, sample)| *slot = f32::from(*sample));
    history.copy_from_slice(&line[frame.len()..]);
}

pub struct Downsampler([f32; TAPS - 2]);

impl Downsampler {
    pub fn new() -> Self {
        Self([0.0; _])
    }

    pub fn process(&mut self, frame: &[i16; WIDE]) -> [i16; NARROW] {
        let (mut line, taps) = ([0.0; TAPS - 2 + WIDE], &FILTER.whole);
        extend(&mut self.0, frame, &mut line);
        std::array::from_fn(|index| convolve(taps, &line[2 * index..][..TAPS]))
    }
}

pub struct Upsampler([f32; TAPS / 2 - 1]);

impl Upsampler {
    pub fn new() -> Self {
        Self([0.0; _])
    }

    pub fn process(&mut self, frame: &[i16; NARROW]) -> [i16; WIDE] {
        let (mut line, phases) = ([0.0; TAPS / 2 - 1 + NARROW], &FILTER.phases);
        extend(&mut self.0, frame, &mut line);
        std::array::from_fn(|index| convolve(&phases[index % 2], &line[index / 2..][..TAPS / 2]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::audio::{level_at, tone};

    fn down(hz: f32) -> Vec<i16> {
        let mut resampler = Downsampler::new();
        tone(hz, 16_000)
            .take(WIDE * 11)
            .collect::<Vec<_>>()
            .as_chunks()
            .0
            .iter()
            .flat_map(|frame| resampler.process(frame))
            .skip(NARROW)
            .collect()
    }

    fn up(hz: f32) -> Vec<i16> {
        let mut resampler = Upsampler::new();
        tone(hz, 8000)
            .take(NARROW * 11)
            .collect::<Vec<_>>()
            .as_chunks()
            .0
            .iter()
            .flat_map(|frame| resampler.process(frame))
            .skip(WIDE)
            .collect()
    }

    #[test]
    fn the_telephone_band_is_flat() {
        for hz in [300.0, 1000.0, 2500.0, 3400.0] {
            assert!(level_at(&down(hz), hz, 8000).abs() < 0.1, "down, {hz} Hz");
            assert!(level_at(&up(hz), hz, 16_000).abs() < 0.1, "up, {hz} Hz");
        }
    }

    #[test]
    fn aliases_and_images_are_60_db_down() {
        for hz in [300.0, 1100.0, 2500.0, 3400.0, 3900.0] {
            assert!(level_at(&down(8000.0 - hz), hz, 8000) < -60.0, "alias at {hz} Hz");
            assert!(level_at(&up(hz), 8000.0 - hz, 16_000) < -60.0, "image of {hz} Hz");
        }
    }
}
