//! A monotonic instant that knows its time of day, so that a deadline can outlive the process.

use std::ops::{Add, AddAssign, Sub};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// One moment on the system's monotonic clock, and on ours.
static START: LazyLock<(std::time::Instant, Instant)> =
    LazyLock::new(|| (std::time::Instant::now(), Instant(Timestamp::now().as_nanosecond() as i64)));
/// How far the system's time of day has been set forward since, in nanoseconds.
static STEPPED: AtomicI64 = AtomicI64::new(0);

/// Nanoseconds since 1970, as if nobody had set the system's clock since we started.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Instant(i64);

impl Instant {
    pub fn now() -> Self {
        START.1 + START.0.elapsed()
    }

    pub fn elapsed(self) -> Duration {
        Self::now() - self
    }

    /// To a multiple of `step`.
    pub fn rounded_up(self, step: Duration) -> Self {
        self + Duration::from_nanos((-self.0).rem_euclid(step.as_nanos() as i64) as u64)
    }

    /// To the millisecond.
    pub fn time_of_day(self) -> Timestamp {
        Timestamp::from_millisecond(self.on_the_wall() / 1_000_000).unwrap_or(Timestamp::MAX)
    }

    fn on_the_wall(self) -> i64 {
        self.0.saturating_add(STEPPED.load(Ordering::Relaxed))
    }
}

/// Takes note if the system's clock has been set. Gives the step, if it is worth an operator's attention.
pub fn follow_time_of_day() -> Option<SignedDuration> {
    let (before, wall, after) = (Instant::now(), Timestamp::now(), Instant::now());
    let step = wall.as_nanosecond() as i64 - after.on_the_wall();
    // Less is only the time between the readings.
    if Duration::from_nanos(step.unsigned_abs()) < (after - before) + Duration::from_millis(50) {
        return None;
    }
    STEPPED.fetch_add(step, Ordering::Relaxed);
    Some(SignedDuration::from_nanos(step)).filter(|step| step.as_secs() != 0)
}

impl Add<Duration> for Instant {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration.as_nanos().try_into().unwrap_or(i64::MAX)))
    }
}

impl AddAssign<Duration> for Instant {
    fn add_assign(&mut self, duration: Duration) {
        *self = *self + duration;
    }
}

impl Sub for Instant {
    type Output = Duration;

    /// Zero if `earlier` is later.
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0).try_into().unwrap_or(0))
    }
}

impl From<Timestamp> for Instant {
    fn from(time: Timestamp) -> Self {
        Self((time.as_nanosecond() as i64).saturating_sub(STEPPED.load(Ordering::Relaxed)))
    }
}

impl From<Instant> for tokio::time::Instant {
    fn from(instant: Instant) -> Self {
        (START.0 + (instant - START.1)).into()
    }
}

impl Serialize for Instant {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.on_the_wall().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Instant {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        i64::deserialize(deserializer).map(|wall| Self(wall.saturating_sub(STEPPED.load(Ordering::Relaxed))))
    }
}
