//! A monotonic instant that knows its time of day, and that another process can translate into its own.

use std::cell::Cell;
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

thread_local! {
    /// Of the instants that are being read.
    static SHIFT: Cell<i64> = const { Cell::new(0) };
}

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

    pub fn earlier_by(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(duration.as_nanos().try_into().unwrap_or(i64::MAX)))
    }

    /// As it is serialised. To another process it means nothing without a [`Shift`].
    pub fn reading(self) -> i64 {
        self.0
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

/// How far our clock is ahead of another process's.
#[derive(Clone, Copy)]
pub struct Shift(i64);

impl Shift {
    /// That process's clock showed `theirs` when ours showed `ours`.
    pub fn between(theirs: i64, ours: Instant) -> Self {
        Self(ours.0.saturating_sub(theirs))
    }

    /// For the first release, which wrote times of day.
    pub fn from_time_of_day() -> Self {
        Self(-STEPPED.load(Ordering::Relaxed))
    }

    pub fn their_reading(self, ours: Instant) -> i64 {
        ours.0.saturating_sub(self.0)
    }

    /// The instants that `read` deserialises are that process's.
    pub fn reading<T>(self, read: impl FnOnce() -> T) -> T {
        SHIFT.set(self.0);
        let outcome = read();
        SHIFT.set(0);
        outcome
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
        self.0.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Instant {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        i64::deserialize(deserializer).map(|reading| Self(reading.saturating_add(SHIFT.get())))
    }
}
