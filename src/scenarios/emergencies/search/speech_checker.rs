//! Judges what is heard in an emergency, and who gets the floor, by the promises alone.

use std::collections::{BTreeMap, HashSet};

use super::seen::{Party, Seen, Verdict, require};

const FIRST_WORDS: usize = 50;
const HIGH_PRIORITY: u8 = 50;
const GRANT_TIME: u64 = 1500;

#[derive(Default)]
pub struct SpeechChecker {
    first_words: Vec<(Party, Vec<u8>)>,
    heard: BTreeMap<Party, HashSet<Vec<u8>>>,
    keys: Vec<u8>,
    is_unmuted: bool,
    driver_has_spoken: bool,
    grant_due: Option<u64>,
}

impl SpeechChecker {
    pub fn see(&mut self, now: u64, seen: &Seen) -> Verdict {
        require(self.grant_due.is_none_or(|due| now <= due), 5, || "Bob was not given the floor".into())?;
        match seen {
            Seen::Said(party, frame) => {
                self.driver_has_spoken |= *party == Party::Anchor;
                self.first_words.extend((self.first_words.len() < FIRST_WORDS).then(|| (*party, frame.clone())));
            }
            Seen::Heard(party, frame) if *party != Party::Anchor || self.is_unmuted => {
                self.heard.entry(*party).or_default().insert(frame.clone());
            }
            Seen::Key(key) => {
                self.keys.push(*key);
                self.is_unmuted = self.keys.ends_with(&[11; 3]);
            }
            Seen::FloorRequest(Party::Bob, HIGH_PRIORITY..) => self.grant_due = Some(now + GRANT_TIME),
            Seen::Floor { to: Party::Bob, name, .. } if name.starts_with("Granted") => self.grant_due = None,
            Seen::Floor { to, name, .. } if name == "Revoke" => {
                require(*to != Party::Bob && self.driver_has_spoken, 5, || format!("the floor was taken from {to:?}"))?
            }
            _ => {}
        }
        Ok(())
    }

    /// All of `parties` have answered within 1.5 s.
    pub fn finish(&self, parties: &[Party]) -> Verdict {
        require(self.first_words.len() == FIRST_WORDS, 4, || "the raiser was not let speak".into())?;
        for listener in parties.iter().filter(|party| party.side() != self.first_words[0].0.side()) {
            let is_heard =
                |(_, frame): &&(Party, Vec<u8>)| self.heard.get(listener).is_some_and(|it| it.contains(frame));
            let heard = self.first_words.iter().filter(is_heard).count();
            require(100 * heard >= 98 * FIRST_WORDS, 4, || {
                format!("{listener:?} has heard {heard} of {FIRST_WORDS} frames")
            })?;
        }
        Ok(())
    }
}
