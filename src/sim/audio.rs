//! Test signals, and a listener that tells whether they came through.

use std::f64::consts::TAU;

const AMPLITUDE: f64 = 8000.0;
const NOTE_MS: usize = 300;
const WINDOW_MS: usize = 20;
/// A note counts as heard if a third of it arrives within this much of its level.
const TOLERANCE_DB: f32 = 4.0;

pub fn tone(hz: f32, rate: u32) -> impl Iterator<Item = i16> {
    (0..).map(move |index: u32| (AMPLITUDE * (TAU * f64::from(hz) * f64::from(index) / f64::from(rate)).sin()) as i16)
}

/// The strength of `hz` in `samples`, in dB relative to a [`tone`].
pub fn level_at(samples: &[i16], hz: f32, rate: u32) -> f32 {
    let (mut real, mut imaginary) = (0.0, 0.0);
    for (index, sample) in samples.iter().enumerate() {
        let (sin, cos) = (TAU * f64::from(hz) * index as f64 / f64::from(rate)).sin_cos();
        (real, imaginary) = (real + f64::from(*sample) * cos, imaginary + f64::from(*sample) * sin);
    }
    (20.0 * (2.0 * f64::hypot(real, imaginary) / samples.len() as f64 / AMPLITUDE).log10()) as f32
}

/// Notes in hertz. Unlike one tone, a melody shows that audio is in order and is not an echo.
#[derive(Clone, Copy)]
pub struct Melody(pub [f32; 4]);

impl Melody {
    pub const RISING: Self = Self([400.0, 600.0, 800.0, 1200.0]);
    pub const FALLING: Self = Self([1400.0, 1000.0, 700.0, 500.0]);

    pub fn samples(self, rate: u32) -> Vec<i16> {
        self.0.into_iter().flat_map(|hz| tone(hz, rate).take(rate as usize * NOTE_MS / 1000)).collect()
    }

    pub fn is_in(self, heard: &[i16], rate: u32) -> bool {
        let mut windows = heard.chunks_exact(rate as usize * WINDOW_MS / 1000);
        self.0.into_iter().all(|hz| {
            windows
                .by_ref()
                .filter(|window| level_at(window, hz, rate).abs() < TOLERANCE_DB)
                .nth(NOTE_MS / WINDOW_MS / 3)
                .is_some()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn silence_an_echo_a_fragment_and_a_whisper_do_not_pass_for_the_melody() {
        let melody = Melody::RISING.samples(8000);
        assert!(Melody::RISING.is_in(&melody, 8000));
        let whisper = melody.iter().map(|sample| sample / 4).collect();
        for other in [vec![0; 9600], Melody::FALLING.samples(8000), melody[..7200].to_vec(), whisper] {
            assert!(!Melody::RISING.is_in(&other, 8000));
        }
    }
}
