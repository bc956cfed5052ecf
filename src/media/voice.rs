//! Tells speech from the noise of a cab.
//!
//! A frame is voiced if it stands out from the quietest moment of the last two seconds, and is
//! periodic at a pitch that a voice can have. Steady hum fails the first test, and noise that sets
//! in suddenly fails the second.

use super::resample::{NARROW, dot};

/// The noise floor is the least of this many blocks' minima, and the current one's.
const BLOCKS: usize = 5;
const FRAMES_PER_BLOCK: u32 = 20;
/// Power ratios over the noise floor: 8 dB for speech, and 4 dB for its fringes.
const LOUD: f32 = 6.3;
const AUDIBLE: f32 = 2.5;
/// -56 dBov: a floor below this is no help in telling speech from a faint line.
const QUIETEST_FLOOR: f32 = 50.0 * 50.0 / AUDIBLE;
/// Pitch periods in samples: 400 Hz down to 66 Hz.
const PITCH: std::ops::RangeInclusive<usize> = 20..=120;
const PERIODIC: f32 = 0.6;
/// A first-order high-pass at about 280 Hz, applied twice, against rumble.
const HIGH_PASS: f32 = 0.8;

pub struct Verdict {
    pub power: f32,
    pub is_voiced: bool,
}

/// The last input and output of each stage.
#[derive(Default)]
pub struct HighPass([(f32, f32); 2]);

impl HighPass {
    pub fn apply(&mut self, frame: &[i16; NARROW]) -> [f32; NARROW] {
        frame.map(|sample| {
            self.0.iter_mut().fold(f32::from(sample), |input, stage| {
                let output = HIGH_PASS * (stage.1 + input - stage.0);
                // Flushed, because digital silence would decay into slow denormal numbers.
                *stage = (input, if output.abs() < 1e-6 { 0.0 } else { output });
                stage.1
            })
        })
    }
}

pub fn power(frame: &[f32]) -> f32 {
    dot(frame, frame) / NARROW as f32
}

pub struct VoiceDetector {
    filter: HighPass,
    /// The last two frames, filtered.
    history: [f32; 2 * NARROW],
    minima: [f32; BLOCKS + 1],
    frames: u32,
}

impl VoiceDetector {
    pub fn new() -> Self {
        Self { filter: HighPass::default(), history: [0.0; _], minima: [f32::INFINITY; _], frames: 0 }
    }

    pub fn judge(&mut self, frame: &[i16; NARROW]) -> Verdict {
        self.history.copy_within(NARROW.., 0);
        self.history[NARROW..].copy_from_slice(&self.filter.apply(frame));
        let power = power(&self.history[NARROW..]);
        self.frames = (self.frames + 1) % FRAMES_PER_BLOCK;
        if self.frames == 0 {
            self.minima.rotate_right(1);
            self.minima[0] = power;
        }
        self.minima[0] = self.minima[0].min(power);
        Verdict { power, is_voiced: power > LOUD * self.floor() && self.is_periodic() }
    }

    /// Whether a frame of that power is more than the noise, as the noise is now known.
    pub fn is_audible(&self, power: f32) -> bool {
        power > AUDIBLE * self.floor()
    }

    fn floor(&self) -> f32 {
        self.minima.into_iter().fold(f32::INFINITY, f32::min).max(QUIETEST_FLOOR)
    }

    fn is_periodic(&self) -> bool {
        let current = &self.history[NARROW..];
        let energy = dot(current, current);
        PITCH
            .map(|lag| &self.history[NARROW - lag..][..NARROW])
            .any(|earlier| dot(current, earlier) > PERIODIC * (energy * dot(earlier, earlier)).sqrt())
    }
}
