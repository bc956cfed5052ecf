//! Holds a party's speech back until they have the floor, so that its start is not lost.
//!
//! What was held is then played at its normal speed, and the delay is made up in the pauses.

use std::collections::VecDeque;
use std::time::Duration;

use super::FRAME;
use super::codec::Pcm;
use super::echo::EchoGuard;
use super::voice::VoiceDetector;
use crate::clock::Instant;

/// Speech has begun when three of the last four frames were voiced; a click or a knock is shorter.
const ONSET_FRAMES: u32 = 3;
/// Half a second is kept at all times, for the sounds that come before the first vowel.
const PRE_ROLL: usize = 25;
/// Speech that has waited this long for the floor is given up, outside an emergency.
const MAX_HELD: Duration = Duration::from_secs(2);
/// Quiet frames that are kept around speech: consonants may be weaker than the noise.
const FRINGE: usize = 8;

/// A power ratio of 9 dB. Speech falls by more after each syllable, and an engine that has set in does not.
const FALL: f32 = 8.0;

struct Held {
    pcm: Pcm,
    power: f32,
    is_speech: bool,
}

pub struct Gate {
    detector: VoiceDetector,
    max_held: Duration,
    held: VecDeque<Held>,
    /// Bit n: the frame n before this one was voiced.
    voiced: u8,
    /// Of a sound that may be speech and would cut someone off: its greatest power, and the frames it has left to fall.
    unproven: Option<(f32, usize)>,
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
            max_held: MAX_HELD,
            held: VecDeque::new(),
            voiced: 0,
            unproven: None,
            hang_frames,
            hang_left: if is_mid_speech { hang_frames } else { 0 },
            frames_since_audible: 0,
            has_speech: is_mid_speech,
        }
    }

    pub fn set_emergency(&mut self, is_raised: bool) {
        self.max_held = if is_raised { super::backlog::KEPT } else { MAX_HELD };
    }

    /// Gives the frame to pass on, and whether there is speech to pass on if that has changed.
    /// A frame that is not `is_real` was made up for a gap, and is periodic by construction.
    pub fn process(
        &mut self,
        pcm: Pcm,
        is_real: bool,
        has_floor: bool,
        mut echo: Option<&mut EchoGuard>,
        now: Instant,
    ) -> (Option<Pcm>, Option<bool>) {
        let verdict = is_real.then(|| self.detector.judge(&pcm.roughly_narrow()));
        let (power, is_voiced) = verdict.map_or((0.0, false), |verdict| (verdict.power, verdict.is_voiced));
        let is_voiced = is_real && !echo.as_mut().is_some_and(|echo| echo.may_be_echo(power, now)) && is_voiced;
        self.voiced = (self.voiced << 1 | u8::from(is_voiced)) & 0x0F;
        self.frames_since_audible =
            if self.detector.is_audible(power) { 0 } else { self.frames_since_audible.saturating_add(1) };
        let is_vowel = self.voiced.count_ones() >= ONSET_FRAMES;
        let would_interrupt = self.hang_left == 0 && echo.is_some_and(|echo| echo.has_sent_speech());
        let is_speech = if would_interrupt { is_real && self.ends_syllable(is_vowel, power) } else { is_vowel };
        if is_speech {
            self.unproven = None;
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
        self.held.drain(..self.held.len().saturating_sub(self.max_held.div_duration_f32(FRAME).round() as usize));
        let has_speech = self.hang_left > 0 || self.held.iter().any(|frame| frame.is_speech);
        (passed, (std::mem::replace(&mut self.has_speech, has_speech) != has_speech).then_some(has_speech))
    }

    fn ends_syllable(&mut self, is_vowel: bool, power: f32) -> bool {
        let going_on = self.unproven.and_then(|(peak, left)| Some((peak.max(power), left.checked_sub(1)?)));
        self.unproven = going_on.or(is_vowel.then_some((power, PRE_ROLL)));
        self.unproven.is_some_and(|(peak, _)| power * FALL < peak)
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

#[cfg(test)]
mod tests {
    use super::super::resample::NARROW;
    use super::*;
    use crate::scenarios::harness::sounds::*;

    /// The frames at which `received` asks for the floor, while `sent` goes the other way.
    fn requests(received: &[i16], sent: &[i16]) -> Vec<usize> {
        let (start, mut gate) = (Instant::now(), Gate::new(Duration::from_millis(700), false));
        let (mut guard, mut sent) = (EchoGuard::new(start), sent.as_chunks::<NARROW>().0.iter());
        let asks = |(index, frame): &(usize, &[i16; NARROW])| {
            let now = start + FRAME * *index as u32;
            sent.next().into_iter().for_each(|frame| guard.note_sent(frame, now));
            gate.process(Pcm::Narrow(**frame), true, true, Some(&mut guard), now).1 == Some(true)
        };
        received.as_chunks().0.iter().enumerate().filter(asks).map(|(index, _)| index).collect()
    }

    /// That many dB below the recordings.
    fn noise(seconds: usize, below: f64) -> Vec<i16> {
        let noise = cab_noise(seconds, 1000.0, 0.9, 0.3);
        scaled(&noise, 2600.0 / crate::scenarios::harness::audio::rms(&noise) * 10f64.powf(-below / 20.0))
    }

    #[test]
    fn an_engine_that_sets_in_does_not_cut_off_whoever_talks() {
        for (path, hum) in [(RECORDINGS[0], 1.0), (RECORDINGS[1], 2.0), (RECORDINGS[0], 30.0)] {
            let (talker, engine) = (recording(path, 6), cab_noise(5, 3000.0 / (1.0 + hum), 0.9, hum));
            assert_eq!(requests(&[vec![0; 8000], engine].concat(), &talker), [0; 0], "{path} {hum}");
        }
    }

    /// docs/reference/floor.md has what this prints.
    #[test]
    fn recorded_speech_asks_for_the_floor_and_its_echo_does_not() {
        let voices = RECORDINGS.map(|path| recording(path, 16));
        for (case, noise_below, own_gain, other_talks, allowed) in [
            ("quiet", 90.0, 1.0, false, 0),
            ("noise 10 dB down", 10.0, 1.0, false, 0),
            ("noise as loud", 0.0, 1.0, false, 5),
            ("over another talker", 20.0, 1.0, true, 0),
            ("6 dB below another talker", 20.0, 0.5, true, 2),
        ] {
            let turns = voices
                .iter()
                .enumerate()
                .flat_map(|(index, voice)| voice.chunks_exact(16_000).map(move |turn| (index, turn)));
            let is_missed = |(index, turn): &(usize, &[i16])| {
                let sent = if other_talks { &voices[(index + 1) % voices.len()][..40_000] } else { &[] };
                let background = mixed(&noise(5, noise_below), &scaled(sent, 0.1), 1920);
                requests(&mixed(&background, &scaled(turn, own_gain), 24_000), sent).iter().all(|frame| *frame < 150)
            };
            let missed = turns.filter(is_missed).count();
            println!("{case}: {missed} of 48 turns of 2 s are missed");
            assert!(missed <= allowed, "{case}");
        }
        for (delay, gain, noise_below) in
            [(60, 0.5, 90.0), (247, 0.1, 90.0), (247, 0.1, 10.0), (610, 0.3, 20.0), (750, 0.5, 30.0)]
        {
            let asks = |voice: &Vec<i16>| {
                requests(&mixed(&noise(17, noise_below), &scaled(voice, gain), 8 * delay), voice).len()
            };
            let false_requests: usize = voices.iter().map(asks).sum();
            println!(
                "an echo at {gain} after {delay} ms, noise {noise_below} dB down: {false_requests} requests in 96 s"
            );
            assert!(false_requests <= usize::from(delay == 750));
        }
    }
}
