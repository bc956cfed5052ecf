//! The time at the head of a file, by a clock that nobody can set. Its width is fixed, so it is renewed in place.

use std::fmt;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::str::FromStr;
use std::sync::LazyLock;
use std::time::Duration;

use nix::time::{ClockId, clock_gettime};

use crate::clock::Instant;

/// 0 if the kernel does not tell.
static BOOT: LazyLock<u128> = LazyLock::new(|| {
    let id = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    u128::from_str_radix(&id.trim().replace('-', ""), 16).unwrap_or(0)
});

pub fn uptime() -> Duration {
    clock_gettime(ClockId::CLOCK_BOOTTIME).map(Duration::from).unwrap_or_default()
}

pub struct Stamp {
    boot: u128,
    uptime: Duration,
    /// What the writer's [`Instant`] was then.
    pub reading: i64,
}

impl Stamp {
    pub fn at(time: Instant) -> Self {
        Self { boot: *BOOT, uptime: uptime().saturating_sub(time.elapsed()), reading: time.reading() }
    }

    /// `None` if the machine has been booted since.
    pub fn age(&self) -> Option<Duration> {
        uptime().checked_sub(self.uptime).filter(|_| self.boot == *BOOT && self.boot != 0)
    }

    /// Also dates the file, which is what the first release goes by.
    pub fn renew(file: &File, offset: usize, time: Instant) -> io::Result<()> {
        file.write_all_at(Self::at(time).to_string().as_bytes(), offset as u64)?;
        file.set_modified(time.time_of_day().try_into().map_err(io::Error::other)?)
    }
}

/// By the time of day. `None` if that has been set back behind it.
pub fn age_of(file: &File) -> Option<Duration> {
    file.metadata().and_then(|file| file.modified()).ok()?.elapsed().ok()
}

impl fmt::Display for Stamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x} {:020} {:020}", self.boot, self.uptime.as_nanos(), self.reading)
    }
}

impl FromStr for Stamp {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut fields = text.split(' ');
        let mut next = || fields.next().unwrap_or_default();
        Ok(Self {
            boot: u128::from_str_radix(next(), 16)?,
            uptime: Duration::from_nanos(next().parse()?),
            reading: next().parse()?,
        })
    }
}
