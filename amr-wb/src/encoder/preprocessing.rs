//! Resampling to 12.8 kHz, the high-pass and the pre-emphasis (§5.1).

use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use super::Speech;
use super::lp_analysis::WINDOW;
use crate::filter::{EMPHASIS, HighPass, emphasise};
use crate::noise::{FLOOR, Noise};
use crate::resample::{FROM_NARROW, FROM_WIDE, HISTORY};
use crate::vector::{append, mix};
use crate::{FRAME, NARROW, ORDER, WIDE};

/// The analysis sees 5 ms on either side of the frame (§5.2.1).
const LOOK_AHEAD: usize = (WINDOW - FRAME) / 2;

pub struct Preprocessor {
    /// The last input, at whichever rate it had.
    history: [f32; HISTORY],
    noise: Noise,
    rumble: HighPass,
    last_sample: f32,
    window: [f32; WINDOW],
}

impl Preprocessor {
    pub fn new() -> Self {
        Self {
            history: [0.0; _],
            noise: Noise::default(),
            rumble: HighPass::RUMBLE,
            last_sample: 0.0,
            window: [0.0; _],
        }
    }

    #[simd]
    pub fn push<S: Simd>(&mut self, simd: S, speech: Speech<'_>) {
        let core: [f32; FRAME] = match speech {
            Speech::Narrow(samples) => FROM_NARROW.apply(simd, &self.line::<{ HISTORY + NARROW }>(samples)),
            Speech::Wide(samples) => FROM_WIDE.apply(simd, &self.line::<{ HISTORY + WIDE }>(samples)),
        };
        let filtered = self.rumble.apply(mix(1.0, &core, 1.0, &self.noise.take(FLOOR)));
        let before = std::mem::replace(&mut self.last_sample, filtered[FRAME - 1]);
        append(&mut self.window, &emphasise(&filtered, EMPHASIS, before));
    }

    #[inline(always)]
    fn line<const N: usize>(&mut self, samples: &[i16]) -> [f32; N] {
        let mut line = [0.0; N];
        line[..HISTORY].copy_from_slice(&self.history);
        for (slot, sample) in line[HISTORY..].iter_mut().zip(samples) {
            *slot = f32::from(*sample);
        }
        self.history.copy_from_slice(&line[N - HISTORY..]);
        line
    }

    pub fn window(&self) -> &[f32; WINDOW] {
        &self.window
    }

    /// The frame from this sample on, with the past that a filter needs before it.
    pub fn from(&self, sample: usize) -> &[f32] {
        &self.window[LOOK_AHEAD + sample - ORDER..]
    }

    /// What came last, of which the end belongs to the next frame.
    pub fn newest(&self) -> &[f32] {
        &self.window[WINDOW - FRAME..]
    }
}
