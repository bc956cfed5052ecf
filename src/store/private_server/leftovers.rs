//! Stops the server that a killed gateway left running in its data folder.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tokio::time::{sleep, timeout};

use super::{POLL_INTERVAL, STOP_DEADLINE};

/// A process ID from a file may have been given out again, so the processes are found by what
/// they are: PostgreSQL, working in this very folder.
fn servers_in(folder: &Metadata) -> Vec<Pid> {
    let is_server = |process: &fs::DirEntry| {
        fs::read_to_string(process.path().join("comm")).is_ok_and(|name| name.trim() == "postgres")
            && fs::metadata(process.path().join("cwd"))
                .is_ok_and(|cwd| (cwd.dev(), cwd.ino()) == (folder.dev(), folder.ino()))
    };
    let processes = fs::read_dir("/proc").into_iter().flatten().flatten().filter(is_server);
    processes.filter_map(|process| process.file_name().to_str()?.parse().ok()).map(Pid::from_raw).collect()
}

pub fn are_in(folder: &File) -> bool {
    folder.metadata().is_ok_and(|folder| !servers_in(&folder).is_empty())
}

/// Each backend has a session of its own, so no signal to a group would reach them.
pub fn kill_all(folder: &File) {
    folder.metadata().iter().flat_map(servers_in).for_each(|pid| _ = kill(pid, Signal::SIGKILL));
}

pub async fn stop(folder: &File) -> io::Result<()> {
    let folder = folder.metadata()?;
    for signal in [Signal::SIGINT, Signal::SIGKILL] {
        let servers = servers_in(&folder);
        if servers.is_empty() {
            return Ok(());
        }
        tracing::warn!("stopping a PostgreSQL that was left running in state_dir");
        for pid in servers {
            // It may have been frozen, and it may be gone by now.
            let _ = kill(pid, signal).and_then(|()| kill(pid, Signal::SIGCONT));
        }
        let gone = async {
            while !servers_in(&folder).is_empty() {
                sleep(POLL_INTERVAL).await;
            }
        };
        let _ = timeout(STOP_DEADLINE, gone).await;
    }
    servers_in(&folder)
        .is_empty()
        .then_some(())
        .ok_or_else(|| io::Error::other("an earlier PostgreSQL cannot be stopped"))
}
