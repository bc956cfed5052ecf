//! Speech and the noise of a cab.

use std::process::Command;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

/// At 8 kHz, from its first sound to its last.
pub fn speak(text: &str) -> Vec<i16> {
    let script = "espeak-ng --stdout \"$0\" | sox -D -V1 -v 0.7 -t wav - -t s16 -r 8000 -";
    let output = Command::new("sh").args(["-c", script, text]).output().unwrap().stdout;
    let speech: Vec<i16> = output.as_chunks().0.iter().map(|pair| i16::from_ne_bytes(*pair)).collect();
    let is_sound = |sample: &i16| sample.abs() > 30;
    let first = speech.iter().position(is_sound).expect("espeak-ng and sox; scripts/test installs them");
    speech[first..=speech.iter().rposition(is_sound).unwrap()].to_vec()
}

/// `rumble` from 0 to 1 tilts it from hiss to a low roar; `hum` adds an engine's harmonics.
pub fn cab_noise(seconds: usize, level: f64, rumble: f64, hum: f64) -> Vec<i16> {
    let (mut rng, mut state) = (StdRng::seed_from_u64(1), 0.0);
    let sample = |index: usize| {
        state = rumble * state + rng.random_range(-1.0..1.0) * (3.0 * (1.0 - rumble * rumble)).sqrt();
        let engine: f64 = (1..6)
            .map(|harmonic| (std::f64::consts::TAU * 110.0 * f64::from(harmonic) * index as f64 / 8000.0).sin())
            .sum();
        (level * (state + hum * engine)) as i16
    };
    (0..8000 * seconds).map(sample).collect()
}

pub fn mixed(noise: &[i16], speech: &[i16], start: usize) -> Vec<i16> {
    let speech = std::iter::repeat_n(0, start).chain(speech.iter().copied()).chain(std::iter::repeat(0));
    noise.iter().zip(speech).map(|(noise, speech)| noise.saturating_add(speech)).collect()
}
