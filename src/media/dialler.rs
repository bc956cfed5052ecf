//! Presses keys, with the timing of EIRENE SRS 8.2.2: 70 ms of tone, 70 of pause. They go as RFC 4733
//! events, or as tones to a peer that has agreed none.

use std::collections::VecDeque;
use std::f32::consts::TAU;
use std::time::Duration;

use super::FRAME;
use super::dtmf::END;
use super::resample::NARROW;
use crate::clock::Instant;

pub const CLOCK_RATE: u32 = 8000;
pub const KEY_INTERVAL: Duration = Duration::from_millis(140);
/// Further digits of a party's are dropped.
const MAX_KEYS: usize = 32;

/// In -dBm0.
const VOLUME: u8 = 10;
/// When each report of a key is sent, and the duration that it states; in milliseconds. The last
/// is sent three times (§2.5.1.4).
const REPORTS: [(u64, u16); 6] = [(0, 20), (20, 40), (40, 60), (50, 70), (70, 70), (90, 70)];

/// ITU-T Q.23: the events by row and column, and the frequency of each in hertz.
const KEYPAD: [u8; 16] = [1, 2, 3, 12, 4, 5, 6, 13, 7, 8, 9, 14, 10, 0, 11, 15];
const ROWS: [f32; 4] = [697.0, 770.0, 852.0, 941.0];
const COLUMNS: [f32; 4] = [1209.0, 1336.0, 1477.0, 1633.0];
/// -11 and -9 dBm0.
const AMPLITUDES: [f32; 2] = [6430.0, 8090.0];
const TONE_SAMPLES: usize = 560;
const FRAMES_PER_KEY: usize = 7;

pub enum Signal {
    /// The timestamp and payload of a report.
    Event(u32, [u8; 4]),
    Tone(Box<[i16; NARROW]>),
}

#[derive(Default)]
pub struct Dialler {
    keys: VecDeque<u8>,
    /// A command is never cut short. Of those that wait for it, only the last still matters.
    waiting: Vec<u8>,
    /// When the current key began, or the next may; and how many of its reports or frames have been sent.
    start: Option<Instant>,
    steps: usize,
    is_in_band: bool,
    timestamp: u32,
}

impl Dialler {
    pub fn press(&mut self, keys: Vec<u8>, now: Instant) {
        if self.keys.is_empty() {
            (self.keys, self.start) = (keys.into(), self.start.max(Some(now)));
        } else {
            self.waiting = keys;
        }
    }

    /// A party's digit, which follows their others.
    pub fn append(&mut self, key: u8, now: Instant) {
        if self.keys.is_empty() {
            self.press(vec![key], now);
        } else if self.keys.len() < MAX_KEYS {
            self.keys.push_back(key);
        }
    }

    pub fn is_busy(&self) -> bool {
        !self.keys.is_empty()
    }

    /// Whether tones are taking the place of speech.
    pub fn is_sounding(&self) -> bool {
        self.is_in_band && self.is_busy()
    }

    pub fn deadline(&self) -> Option<Instant> {
        let offset =
            if self.is_in_band { FRAME * self.steps as u32 } else { Duration::from_millis(REPORTS[self.steps].0) };
        self.keys.front().and(self.start).map(|start| start + offset)
    }

    /// What is due, and since when. A key that has begun goes on in its form.
    pub fn poll(&mut self, has_events: bool, now: Instant) -> Option<(Signal, Instant)> {
        let due = self.deadline().filter(|due| *due <= now)?;
        if self.steps == 0 {
            self.is_in_band = !has_events;
        }
        let (signal, steps) = match self.is_in_band {
            true => (Signal::Tone(tone(self.keys[0], self.steps).into()), FRAMES_PER_KEY),
            false => (Signal::Event(self.timestamp, report(self.keys[0], self.steps)), REPORTS.len()),
        };
        self.steps = (self.steps + 1) % steps;
        if self.steps == 0 {
            (self.start, self.timestamp) =
                (self.start.map(|start| start + KEY_INTERVAL), self.timestamp.wrapping_add(CLOCK_RATE));
            self.keys.pop_front();
            if self.keys.is_empty() {
                self.keys = std::mem::take(&mut self.waiting).into();
            }
        }
        Some((signal, due))
    }
}

fn report(key: u8, step: usize) -> [u8; 4] {
    let (duration, full) = (REPORTS[step].1, REPORTS[REPORTS.len() - 1].1);
    let [high, low] = (duration * (CLOCK_RATE / 1000) as u16).to_be_bytes();
    [key, VOLUME | if duration == full { END } else { 0 }, high, low]
}

/// An event that is no key has no tone.
fn tone(key: u8, frame: usize) -> [i16; NARROW] {
    let place = KEYPAD.iter().position(|listed| *listed == key);
    std::array::from_fn(|index| {
        let sample = frame * NARROW + index;
        let wave = |hertz: f32| (TAU * hertz * sample as f32 / CLOCK_RATE as f32).sin();
        let level = |place: usize| AMPLITUDES[0] * wave(ROWS[place / 4]) + AMPLITUDES[1] * wave(COLUMNS[place % 4]);
        place.filter(|_| sample < TONE_SAMPLES).map_or(0, |place| level(place) as i16)
    })
}
