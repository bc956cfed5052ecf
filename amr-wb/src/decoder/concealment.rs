//! The lags and gains of a lost frame (TS 26.191).

use crate::Subframe;
use crate::adaptive_codebook::Lag;
use crate::noise::{FLOOR, Noise};
use crate::vector::append;

const HISTORY: usize = 5;
/// By how bad the recent losses are.
const PITCH_FADING: [f32; 7] = [1.0, 0.95, 0.9, 0.75, 0.23, 0.05, 0.01];
const LEVEL_FADING: [f32; 7] = [1.0, 0.5, 0.25, 0.25, 0.25, 0.15, 0.1];
const MOST_PITCH_GAIN: f32 = 0.95;
const VOICED: f32 = 0.5;
/// After a loss, a level above this may grow by only a quarter in each subframe.
const AUDIBLE_JUMP: f32 = 100.0;

/// Each history has the newest subframe last.
pub struct Concealment {
    severity: usize,
    is_lost: bool,
    follows_loss: bool,
    /// Of the subframes that came.
    lags: [usize; HISTORY],
    lag_gains: [f32; HISTORY],
    last_level: f32,
    /// Of all subframes. A level is the root mean square of the innovation, after its gain.
    pitch_gains: [f32; HISTORY],
    levels: [f32; HISTORY],
    noise: Noise,
}

impl Concealment {
    pub fn new() -> Self {
        Self {
            severity: 0,
            is_lost: false,
            follows_loss: false,
            lags: [64; _],
            lag_gains: [0.0; _],
            last_level: 0.0,
            pitch_gains: [0.0; _],
            levels: [0.0; _],
            noise: Noise::default(),
        }
    }

    pub fn pause(&mut self) {
        (self.severity, self.is_lost) = (0, false);
    }

    pub fn begin_frame(&mut self, is_lost: bool) {
        self.follows_loss = std::mem::replace(&mut self.is_lost, is_lost);
        self.severity = if is_lost { (self.severity + 1).min(PITCH_FADING.len() - 1) } else { self.severity / 2 };
    }

    /// Takes note of a subframe that came, and gives the level to use: a prediction is unsure after a loss.
    pub fn accept(&mut self, lag: Lag, pitch_gain: f32, mut level: f32) -> f32 {
        if self.follows_loss && level > AUDIBLE_JUMP {
            level = level.min(1.25 * self.last_level);
        }
        self.last_level = level;
        append(&mut self.lags, &[lag.whole()]);
        append(&mut self.lag_gains, &[pitch_gain]);
        self.remember(pitch_gain, level);
        level
    }

    /// The last one if the speech was voiced, and otherwise one near the longer of the recent ones.
    pub fn lag(&mut self) -> Lag {
        if self.lag_gains[HISTORY - 2..].iter().all(|gain| *gain > VOICED) {
            return Lag::new(self.lags[HISTORY - 1], 0);
        }
        let mut sorted = self.lags;
        sorted.sort_unstable();
        let [shortest, _, middle, longer, longest] = sorted;
        let [jitter] = self.noise.take((longest - middle).min(40) as f32 / 2.0);
        Lag::new((((middle + longer + longest) as f32 / 3.0 + jitter) as usize).clamp(shortest, longest), 0)
    }

    #[inline(always)]
    pub fn pulses(&mut self) -> Subframe {
        self.noise.take(1.0)
    }

    /// The pitch gain and the level. Background noise keeps its level, for as long as a short loss lasts.
    pub fn gains(&mut self, is_background: bool) -> (f32, f32) {
        let pitch_gain = median(self.pitch_gains).min(MOST_PITCH_GAIN);
        let is_kept = is_background && self.severity < LEVEL_FADING.len() - 1;
        let level = (median(self.levels) * if is_kept { 1.0 } else { LEVEL_FADING[self.severity] }).max(FLOOR);
        self.remember(pitch_gain, level);
        (pitch_gain * PITCH_FADING[self.severity], level)
    }

    fn remember(&mut self, pitch_gain: f32, level: f32) {
        append(&mut self.pitch_gains, &[pitch_gain]);
        append(&mut self.levels, &[level]);
    }
}

fn median(mut values: [f32; HISTORY]) -> f32 {
    values.sort_unstable_by(f32::total_cmp);
    values[HISTORY / 2]
}
