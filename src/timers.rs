//! Deadlines and rates, on a clock that is passed in.

use std::collections::{BTreeSet, HashMap};
use std::hash::Hash;
use std::time::Duration;

use crate::clock::Instant;

/// One timer may well make another due at once, but not so many in a row.
const MAX_TIMEOUTS_WITHOUT_PROGRESS: u32 = 1000;

/// One deadline per key, earliest first. Setting a key again replaces its deadline,
/// so the queue never outgrows its owners.
pub struct Timers<K> {
    by_time: BTreeSet<(Instant, K)>,
    by_key: HashMap<K, Instant>,
}

impl<K> Default for Timers<K> {
    fn default() -> Self {
        Self { by_time: BTreeSet::new(), by_key: HashMap::new() }
    }
}

impl<K: Clone + Ord + Hash> Timers<K> {
    pub fn set(&mut self, key: K, deadline: Option<Instant>) {
        let previous = match deadline {
            Some(at) => self.by_key.insert(key.clone(), at),
            None => self.by_key.remove(&key),
        };
        if previous == deadline {
            return;
        }
        if let Some(at) = previous {
            self.by_time.remove(&(at, key.clone()));
        }
        if let Some(at) = deadline {
            self.by_time.insert((at, key));
        }
    }

    pub fn set_unless_set(&mut self, key: K, deadline: Instant) {
        if !self.by_key.contains_key(&key) {
            self.set(key, Some(deadline));
        }
    }

    pub fn get(&self, key: &K) -> Option<Instant> {
        self.by_key.get(key).copied()
    }

    pub fn next(&self) -> Option<Instant> {
        self.by_time.first().map(|(at, _)| *at)
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<K> {
        self.next().filter(|at| *at <= now)?;
        let (_, key) = self.by_time.pop_first()?;
        self.by_key.remove(&key);
        Some(key)
    }
}

pub fn earliest(deadlines: impl IntoIterator<Item = Option<Instant>>) -> Option<Instant> {
    deadlines.into_iter().flatten().min()
}

pub fn is_due(deadline: Option<Instant>, now: Instant) -> bool {
    deadline.is_some_and(|at| at <= now)
}

/// Repeats `time_out`, which gives the next deadline, until that is after `now`. A deadline that is stuck
/// would stop every call of the thread. This panics instead, which costs one.
pub fn catch_up(now: Instant, mut time_out: impl FnMut() -> Option<Instant>) {
    let (mut latest, mut without_progress) = (None, 0);
    while let due @ Some(_) = time_out().filter(|due| *due <= now) {
        without_progress = if due > latest { 0 } else { without_progress + 1 };
        latest = latest.max(due);
        assert!(without_progress < MAX_TIMEOUTS_WITHOUT_PROGRESS, "a timer is stuck");
    }
}

pub struct RateLimit {
    per_second: u32,
    since: Instant,
    used: u32,
}

impl RateLimit {
    pub fn new(per_second: u32, now: Instant) -> Self {
        Self { per_second, since: now, used: 0 }
    }

    /// How many have been taken in this second, this one included; `None` beyond the limit.
    pub fn take(&mut self, now: Instant) -> Option<u32> {
        if now >= self.since + Duration::from_secs(1) {
            *self = Self::new(self.per_second, now);
        }
        self.used = self.used.saturating_add(1);
        (self.used <= self.per_second).then_some(self.used)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn catching_up_takes_as_many_steps_as_it_needs() {
        let (mut due, step) = (Instant::now(), Duration::from_millis(20));
        let now = due + step * 50_000;
        catch_up(now, || {
            due += step;
            Some(due)
        });
        assert_eq!(due, now + step);
    }

    #[test]
    #[should_panic(expected = "a timer is stuck")]
    fn deadlines_that_go_round_in_a_circle_are_given_up() {
        let start = Instant::now();
        let mut circle = [start, start + Duration::from_millis(1)].into_iter().cycle();
        catch_up(start + Duration::from_secs(1), || circle.next());
    }
}
