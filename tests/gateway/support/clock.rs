//! A time of day that a test sets for one program, by libfaketime.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use tempfile::TempDir;

pub struct Clock(TempDir);

impl Clock {
    pub fn new(hours_ahead: i32) -> Self {
        let clock = Self(tempfile::tempdir().unwrap());
        fs::set_permissions(clock.0.path(), fs::Permissions::from_mode(0o755)).unwrap();
        clock.set(hours_ahead);
        clock
    }

    pub fn set(&self, hours_ahead: i32) {
        fs::write(self.0.path().join("next"), format!("{hours_ahead:+}h")).unwrap();
        fs::rename(self.0.path().join("next"), self.0.path().join("offset")).unwrap();
    }

    /// The monotonic clocks and the times of files stay as they are, as after a real step.
    pub fn drive<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        let mut places =
            fs::read_dir("/usr/lib").unwrap().map(|it| it.unwrap().path().join("faketime/libfaketimeMT.so.1"));
        command
            .env("LD_PRELOAD", places.find(|library| library.exists()).expect("scripts/test installs libfaketime"))
            .env("FAKETIME_TIMESTAMP_FILE", self.0.path().join("offset"))
            .envs(["FAKETIME_NO_CACHE", "FAKETIME_DONT_FAKE_MONOTONIC", "NO_FAKE_STAT"].map(|name| (name, "1")))
            .env("FAKE_UTIME", "0")
    }
}
