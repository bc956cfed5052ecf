//! Other people's servers and clients, each on an address of the test's own.

use std::fs::{self, File};
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::*;

/// Stopped gently, so that it stops its children.
pub struct Service(pub Process);

impl Drop for Service {
    fn drop(&mut self) {
        let _ = kill(Pid::from_raw(self.0.0.id().cast_signed()), Signal::SIGTERM);
        let _ = self.0.0.wait();
    }
}

impl Site {
    /// A loopback address that is this site's alone.
    pub fn host(&self, last: u8) -> String {
        format!("{}.{last}", self.listen[0].ip().to_string().rsplit_once('.').unwrap().0)
    }

    /// Runs in the site's folder, with its output in `log`.
    pub fn run(&self, command: &mut Command, log: &str) -> Service {
        let log = File::create(self.path(log)).unwrap();
        let path = format!("{}:/usr/sbin", std::env::var("PATH").unwrap());
        let command =
            command.env("PATH", path).current_dir(self.folder.path()).stdout(log.try_clone().unwrap()).stderr(log);
        Service(Process(
            command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}; scripts/test installs it")),
        ))
    }

    pub fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(name)).unwrap_or_default()).into()
    }

    /// Runs a statement in the private PostgreSQL.
    pub fn sql(&self, statement: &str) -> String {
        let mut psql = Command::new("psql");
        psql.args(["-XAtq", "-U", "railbridge", "-d", "postgres", "-c", statement, "-h"])
            .arg(self.path("state/postgres"));
        String::from_utf8(output_of(&mut psql)).unwrap().trim().into()
    }
}

/// The demo after its calls, with its address and its token.
pub fn demo(site: &Site) -> (Service, String, String) {
    let mut demo = site.run(Command::new(gateway::PROGRAM).arg("demo"), "demo.log");
    let printed = wait_for("the demo's calls", || {
        assert!(demo.0.0.try_wait().unwrap().is_none(), "{}", site.read("demo.log"));
        Some(site.read("demo.log")).filter(|text| text.contains("curl -H"))
    });
    let value = |name| printed.lines().find_map(|line| line.trim().strip_prefix(name)).unwrap().trim().to_owned();
    (demo, value("Console").trim_end_matches('/').into(), value("Token"))
}
