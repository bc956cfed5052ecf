//! Tells voice from background noise, in the manner of TS 26.194.
//!
//! The level in each band is compared with an estimate of the noise there. The bands come from sixteen
//! resonators that run side by side, in place of the standard's filter bank.

use std::f32::consts::TAU;
use std::sync::LazyLock;

use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use crate::vector::{LANES, Vector, energy, load, zero};
use crate::{CORE_RATE, FRAME};

type Bands = [f32; LANES];

const EDGES_HZ: [u16; LANES + 1] =
    [100, 250, 400, 600, 800, 1000, 1250, 1500, 1800, 2100, 2450, 2800, 3200, 3700, 4400, 5200, 6200];
/// Mean amplitudes in a band.
const LEAST_NOISE: f32 = 1.4;
const FIRST_NOISE: f32 = 5.4;
/// In noise that is louder still, every frame is sent.
const MOST_NOISE: f32 = 700.0;
/// The mean power ratio to the noise from which a frame is loud. It is below the standard's lowest: a
/// faint word from a cab matters more than the packets that are saved.
const LOUD: f32 = 1.4;
/// So many loud frames earn a hangover, for the end of a word that the noise hides.
const BURST: u8 = 3;
const HANGOVER: u8 = 12;
/// Powers: below the first there is no voice, and below the second no tone.
const SILENCE: f32 = 5.4 * 5.4;
const FAINT: f32 = 26.0 * 26.0;
/// The periodicity of a tone, such as a key or the ringing tone, which is steady but no noise.
const TONE: f32 = 0.65;
/// A sound whose bands stay within this mean ratio for so many frames is noise, however loud.
const STEADY_RATIO: f32 = 1.25;
const STEADY_FRAMES: u8 = 20;

/// For `gain (1 - z⁻²) / (1 - a₁ z⁻¹ - a₂ z⁻²)`: the gain, `a₁` and `a₂` of each band.
static RESONATORS: LazyLock<[Bands; 3]> = LazyLock::new(|| {
    let angle = |edge: usize| TAU * f32::from(EDGES_HZ[edge]) / CORE_RATE;
    let damping: Bands = std::array::from_fn(|band| ((angle(band + 1) - angle(band)) / 2.0).tan());
    [
        damping.map(|damping| damping / (1.0 + damping)),
        std::array::from_fn(|band| 2.0 * angle(band).midpoint(angle(band + 1)).cos() / (1.0 + damping[band])),
        damping.map(|damping| (damping - 1.0) / (1.0 + damping)),
    ]
});

pub struct Vad {
    inputs: [f32; 2],
    outputs: [Bands; 2],
    last_amplitudes: Bands,
    last_levels: Bands,
    mean_levels: Bands,
    noise: Bands,
    /// Each in frames.
    loud_for: u8,
    quiet_for: u8,
    tone_for: u8,
    steady_for: u8,
    hangover: u8,
}

impl Vad {
    pub fn new() -> Self {
        Self {
            inputs: [0.0; _],
            outputs: [[0.0; _]; _],
            last_amplitudes: [0.0; _],
            last_levels: [FIRST_NOISE; _],
            mean_levels: [FIRST_NOISE; _],
            noise: [FIRST_NOISE; _],
            loud_for: 0,
            quiet_for: u8::MAX,
            tone_for: 0,
            steady_for: 0,
            hangover: 0,
        }
    }

    #[simd]
    pub fn judge<S: Simd>(&mut self, simd: S, speech: &[f32], periodicity: f32) -> bool {
        let (levels, noise) = (self.levels(simd, speech), load(simd, &self.noise));
        let is_loud = mean((levels / noise) * (levels / noise)) > LOUD;
        let power = energy(simd, speech) / FRAME as f32;
        let count = |frames: u8, goes_on: bool| if goes_on { frames.saturating_add(1) } else { 0 };
        (self.loud_for, self.quiet_for) = (count(self.loud_for, is_loud), count(self.quiet_for, !is_loud));
        self.tone_for = count(self.tone_for, periodicity > TONE && power > FAINT);
        self.watch_steadiness(simd, levels);
        self.follow_noise(simd, levels);

        let had_hangover = self.hangover > 0;
        self.hangover = match power < SILENCE && !is_loud {
            true => 0,
            false if self.loud_for >= BURST => HANGOVER,
            false => self.hangover.saturating_sub(u8::from(!is_loud)),
        };
        is_loud || (had_hangover && power >= SILENCE)
    }

    /// Over this frame and the last.
    #[inline(always)]
    fn levels<S: Simd>(&mut self, simd: S, speech: &[f32]) -> Vector<S> {
        let [gain, first, second] = &*RESONATORS;
        let (gain, first, second) = (load(simd, gain), load(simd, first), load(simd, second));
        let (mut y1, mut y2, mut sum) = (load(simd, &self.outputs[0]), load(simd, &self.outputs[1]), zero(simd));
        let [mut x1, mut x2] = self.inputs;
        for &x in speech {
            (y1, y2) = (first.mul_add(y1, second.mul_add(y2, gain * (x - x2))), y1);
            (x1, x2, sum) = (x, x1, sum + y1.abs());
        }
        (self.inputs, self.outputs) = ([x1, x2], [y1.to_array(), y2.to_array()]);
        let amplitudes = sum / FRAME as f32;
        (amplitudes + load(simd, &std::mem::replace(&mut self.last_amplitudes, amplitudes.to_array()))) * 0.5
    }

    #[inline(always)]
    fn watch_steadiness<S: Simd>(&mut self, simd: S, levels: Vector<S>) {
        let usual = load(simd, &self.mean_levels);
        let change = mean(levels.max(usual).max(FIRST_NOISE) / levels.min(usual).max(FIRST_NOISE));
        let starts_anew = self.tone_for >= 2 || self.quiet_for >= 8 || change > STEADY_RATIO;
        self.steady_for = if starts_anew { 0 } else { self.steady_for.saturating_add(u8::from(self.loud_for > 0)) };
        let share = match (starts_anew, self.loud_for) {
            (true, _) => 1.0,
            (false, 0) => 0.5,
            (false, _) => 0.1,
        };
        self.mean_levels = (usual + (levels - usual) * share).to_array();
    }

    /// By the frame before, so that the start of a word is not taken in.
    #[inline(always)]
    fn follow_noise<S: Simd>(&mut self, simd: S, levels: Vector<S>) {
        let (rising, falling) = match (self.quiet_for >= 4 && self.hangover == 0, self.steady_for >= STEADY_FRAMES) {
            (true, _) => (0.02, 0.025),
            (false, true) => (0.035, 0.035),
            (false, false) => (0.0, 0.025),
        };
        let noise = load(simd, &self.noise);
        let gap = load(simd, &std::mem::replace(&mut self.last_levels, levels.to_array())) - noise;
        self.noise = (noise + gap.max(0.0) * rising + gap.min(0.0) * falling).clamp(LEAST_NOISE, MOST_NOISE).to_array();
    }
}

#[inline(always)]
fn mean<S: Simd>(bands: Vector<S>) -> f32 {
    bands.reduce_sum() / LANES as f32
}
