//! How far the clock has come that SRTP's indices follow, so that it does not go back when the system's clock does.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::stamp::{self, Stamp};
use super::state_dir;
use crate::clock::Instant;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct IndexClock {
    /// In nanoseconds since 1970, as of the stamp.
    time: u64,
    stamp: String,
    /// The date from which each SPK's indices are counted, by its fingerprint.
    pub spk_dates: BTreeMap<String, Timestamp>,
}

impl IndexClock {
    pub const INTERVAL: Duration = Duration::from_secs(2);

    pub fn read(path: &Path) -> Option<Self> {
        serde_json::from_slice(&std::fs::read(path).ok()?).ok()
    }

    /// The least that it can be by now. Across a reboot, the writer may have run on until its next write.
    pub fn time(&self) -> u64 {
        let age = self.stamp.parse().ok().and_then(|stamp: Stamp| stamp.age());
        self.time.saturating_add(age.unwrap_or_else(|| stamp::uptime() + 2 * Self::INTERVAL).as_nanos() as u64)
    }

    /// Waits for the disk.
    pub fn write(mut self, path: &Path, time: u64, at: Instant) -> io::Result<()> {
        (self.time, self.stamp) = (time, Stamp::at(at).to_string());
        state_dir::replace(path, |file| Ok(serde_json::to_writer(file, &self)?))?.sync_data()
    }
}
