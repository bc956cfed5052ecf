//! Holds a party's speech back until they have the floor, so that its start is not lost.
//!
//! What was held is then played at its normal speed, and the delay is made up in the pauses.

use std::collections::VecDeque;
use std::time::Duration;

use super::FRAME;
use super::codec::Pcm;
use super::voice::VoiceDetector;

/// Speech has begun when three of the last four frames were voiced; a click or a knock is shorter.
const ONSET_FRAMES: u32 = 3;
/// Half a second is kept at all times, for the sounds that come before the first vowel.
const PRE_ROLL: usize = 25;
/// Speech that has waited two seconds for the floor is given up.
const MAX_HELD: usize = 100;
/// Quiet frames that are kept around speech: consonants may be weaker than the noise.
const FRINGE: usize = 8;

struct Held {
    pcm: Pcm,
    power: f32,
    is_speech: bool,
}

pub struct Gate {
    detector: VoiceDetector,
    held: VecDeque<Held>,
    /// Bit n: the frame n before this one was voiced.
    voiced: u8,
    hang_frames: u32,
    /// The frames that speech may yet pause for; 0 outside speech.
    hang_left: u32,
    frames_since_audible: usize,
    has_speech: bool,
}

impl Gate {
    pub fn new(hang: Duration, is_mid_speech: bool) -> Self {
        let hang_frames = hang.div_duration_f32(FRAME) as u32;
        Self {
            detector: VoiceDetector::new(),
            held: VecDeque::new(),
            voiced: 0,
            hang_frames,
            hang_left: if is_mid_speech { hang_frames } else { 0 },
            frames_since_audible: 0,
            has_speech: is_mid_speech,
        }
    }

    /// Gives the frame to pass on, and whether there is speech to pass on if that has changed.
    /// A frame that is not `is_real` was made up for a gap, and is periodic by construction.
    pub fn process(&mut self, pcm: Pcm, is_real: bool, has_floor: bool) -> (Option<Pcm>, Option<bool>) {
        let verdict = is_real.then(|| self.detector.judge(&pcm.roughly_narrow()));
        let (power, is_voiced) = verdict.map_or((0.0, false), |verdict| (verdict.power, verdict.is_voiced));
        self.voiced = (self.voiced << 1 | u8::from(is_voiced)) & 0x0F;
        self.frames_since_audible =
            if self.detector.is_audible(power) { 0 } else { self.frames_since_audible.saturating_add(1) };
        if self.voiced.count_ones() >= ONSET_FRAMES {
            if self.hang_left == 0 {
                self.mark_onset();
            }
            self.hang_left = self.hang_frames;
        } else {
            self.hang_left = self.hang_left.saturating_sub(1);
        }
        self.held.push_back(Held { pcm, power, is_speech: self.hang_left > 0 && self.frames_since_audible <= FRINGE });

        let passed = if has_floor { self.next_frame() } else { None };
        while self.held.len() > PRE_ROLL && self.held.pop_front_if(|oldest| !oldest.is_speech).is_some() {}
        self.held.drain(..self.held.len().saturating_sub(MAX_HELD));
        let has_speech = self.hang_left > 0 || self.held.iter().any(|frame| frame.is_speech);
        (passed, (std::mem::replace(&mut self.has_speech, has_speech) != has_speech).then_some(has_speech))
    }

    /// Goes back over the frames that led up to the first vowel.
    fn mark_onset(&mut self) {
        let mut quiet = 0;
        for frame in self.held.iter_mut().rev().take(PRE_ROLL) {
            quiet = if self.detector.is_audible(frame.power) { 0 } else { quiet + 1 };
            if quiet > FRINGE {
                return;
            }
            frame.is_speech = true;
        }
    }

    fn next_frame(&mut self) -> Option<Pcm> {
        while self.held.len() > 1 && self.held.pop_front_if(|oldest| !oldest.is_speech).is_some() {}
        self.held.pop_front().map(|frame| frame.pcm)
    }
}
