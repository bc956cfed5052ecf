//! Keeps garbage from being played as a burst of noise. The standard has nothing like it.
//!
//! Any bits are a valid frame, and AMR-WB over RTP has no checksum. But two things give garbage away.

use crate::FULL_SCALE;

/// Each is the root mean square of a frame. No speech is above the first, and no noise that an encoder
/// takes for the background should be above the second, which is -14 dBov.
const LOUDEST_SPEECH: f32 = 1.4 * FULL_SCALE;
const LOUDEST_BACKGROUND: f32 = 0.2 * FULL_SCALE;
/// After such a frame, the level stays at most that of normal speech, -26 dBov, for half a second.
const CEILING: f32 = 0.05 * FULL_SCALE;
const LIMITED_FRAMES: u8 = 25;

#[derive(Default)]
pub struct Limiter {
    frames_left: u8,
}

impl Limiter {
    /// For each frame.
    pub fn gain(&mut self, level: f32, is_background: bool) -> f32 {
        let is_garbage = level > if is_background { LOUDEST_BACKGROUND } else { LOUDEST_SPEECH };
        self.frames_left = if is_garbage { LIMITED_FRAMES } else { self.frames_left.saturating_sub(1) };
        if self.frames_left > 0 { CEILING / level.max(CEILING) } else { 1.0 }
    }
}
