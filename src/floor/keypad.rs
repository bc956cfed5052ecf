//! Finds commands among a party's DTMF digits.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::clock::Instant;

/// Keys that are further apart than this are not one sequence.
const PAUSE: Duration = Duration::from_secs(2);
const MAX_KEYS: usize = 8;

#[derive(Default, Serialize, Deserialize)]
pub struct Keypad {
    pressed: Vec<u8>,
    last_press: Option<Instant>,
}

impl Keypad {
    /// Which of the sequences this digit completes. A digit is part of one command only.
    pub fn press<const N: usize>(&mut self, digit: u8, sequences: [&[u8]; N], now: Instant) -> [bool; N] {
        let is_stale = self.last_press.replace(now).is_some_and(|at| now > at + PAUSE);
        self.pressed
            .drain(..if is_stale { self.pressed.len() } else { (self.pressed.len() + 1).saturating_sub(MAX_KEYS) });
        self.pressed.push(digit);
        let completed = sequences.map(|keys| self.pressed.ends_with(keys));
        if completed.contains(&true) {
            self.pressed.clear();
        }
        completed
    }
}
