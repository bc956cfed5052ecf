//! Finds the pauses in speech, in which a jitter buffer can give back its delay unheard.

use super::codec::Pcm;

/// Shorter ones may be the closure of a consonant.
const MIN_FRAMES: u32 = 3;
/// -56 dBov.
const SILENCE: f32 = 50.0 * 50.0;
/// Power ratios: a pause is within 6 dB of the noise, and at least 10 dB below the speech.
const ABOVE_NOISE: f32 = 4.0;
const BELOW_SPEECH: f32 = 10.0;
/// For each frame. The estimates of both drift towards the signal by 2 dB a second.
const DRIFT: f32 = 1.01;

pub struct PauseDetector {
    noise: f32,
    speech: f32,
    quiet_frames: u32,
}

impl PauseDetector {
    pub fn new() -> Self {
        Self { noise: f32::INFINITY, speech: 0.0, quiet_frames: 0 }
    }

    /// Takes every frame, and tells whether this one is well within a pause.
    pub fn is_pause(&mut self, pcm: &Pcm) -> bool {
        let samples = pcm.roughly_narrow();
        let power = samples.iter().map(|sample| i64::from(*sample).pow(2)).sum::<i64>() as f32 / samples.len() as f32;
        (self.noise, self.speech) = (power.min(self.noise * DRIFT).max(1.0), power.max(self.speech / DRIFT).max(1.0));
        let is_quiet = power < (self.noise * ABOVE_NOISE).min(self.speech / BELOW_SPEECH).max(SILENCE);
        self.quiet_frames = if is_quiet { self.quiet_frames.saturating_add(1) } else { 0 };
        self.quiet_frames > MIN_FRAMES
    }
}
