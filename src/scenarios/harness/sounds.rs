//! Speech and the noise of a cab.

use std::f64::consts::TAU;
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
        let engine: f64 =
            (1..6).map(|harmonic| (TAU * 110.0 * f64::from(harmonic) * index as f64 / 8000.0).sin()).sum();
        (level * (state + hum * engine)) as i16
    };
    (0..8000 * seconds).map(sample).collect()
}

pub fn mixed(noise: &[i16], speech: &[i16], start: usize) -> Vec<i16> {
    let speech = std::iter::repeat_n(0, start).chain(speech.iter().copied()).chain(std::iter::repeat(0));
    noise.iter().zip(speech).map(|(noise, speech)| noise.saturating_add(speech)).collect()
}

/// Speech of women and men at 8 kHz, from the packages asterisk-core-sounds and codec2-examples.
pub const RECORDINGS: [&str; 6] = [
    "/usr/share/asterisk/sounds/en_US_f_Allison/demo-congrats.wav",
    "/usr/share/asterisk/sounds/it_IT_m_Carlo/demo-congrats.wav",
    "/usr/share/codec2/wav/all.wav",
    "/usr/share/codec2/wav/ve9qrp.wav",
    "/usr/share/asterisk/sounds/en_US_f_Allison/demo-instruct.wav",
    "/usr/share/asterisk/sounds/it_IT_m_Carlo/demo-instruct.wav",
];

/// Its first `seconds`, at -22 dBov.
pub fn recording(path: &str, seconds: usize) -> Vec<i16> {
    let reader = hound::WavReader::open(path).expect("recorded speech; scripts/test installs it");
    let samples: Vec<i16> = reader.into_samples().take(8000 * seconds).flatten().collect();
    scaled(&samples, 2600.0 / super::audio::rms(&samples))
}

pub fn scaled(samples: &[i16], gain: f64) -> Vec<i16> {
    samples.iter().map(|sample| (f64::from(*sample) * gain) as i16).collect()
}

/// ITU-T Q.23.
const KEYS: [(char, [f64; 2]); 3] = [('1', [697.0, 1209.0]), ('*', [941.0, 1209.0]), ('#', [941.0, 1477.0])];

/// 73 ms of each key and as long a pause, so that they fall differently across frames.
pub fn key_tones(keys: &str, rate: usize) -> Vec<i16> {
    let press = |key: char| {
        let (_, pair) = KEYS.into_iter().find(|(listed, _)| *listed == key).unwrap();
        let wave = move |index: usize| pair.map(|hertz| (TAU * hertz * index as f64 / rate as f64).sin());
        let length = 73 * rate / 1000;
        (0..length).map(move |index| (6000.0 * wave(index).iter().sum::<f64>()) as i16).chain(vec![0; length])
    };
    keys.chars().flat_map(press).collect()
}

/// The keys that sound for 20 ms or more, at 8 kHz.
pub fn keys_in(samples: &[i16]) -> String {
    let key_at = |start: usize| {
        let window = &samples[start..start + 160];
        let energy: f64 = window.iter().map(|sample| f64::from(*sample).powi(2)).sum();
        let share = |hertz: f64| {
            let phase = |index: usize| TAU * hertz * index as f64 / 8000.0;
            let along = |wave: fn(f64) -> f64| (0..160).map(|it| f64::from(window[it]) * wave(phase(it))).sum::<f64>();
            (along(f64::sin).powi(2) + along(f64::cos).powi(2)) / (80.0 * energy)
        };
        KEYS.into_iter().find(|(_, pair)| energy > 1e6 && pair.iter().all(|it| share(*it) > 0.3)).map(|(key, _)| key)
    };
    let mut heard: Vec<_> = (0..samples.len().saturating_sub(160)).step_by(40).map(key_at).collect();
    heard.dedup();
    heard.into_iter().flatten().collect()
}
