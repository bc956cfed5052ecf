//! A PostgreSQL that is not the gateway's own, for the test to stop, freeze, replicate and restore.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, Uid, User};
use tempfile::TempDir;

use super::clock::Clock;
use super::*;

pub struct Postgres {
    pub folder: TempDir,
}

/// Under root, the account that the server runs as.
fn account() -> Option<User> {
    User::from_name("postgres").unwrap().filter(|_| Uid::effective().is_root())
}

/// Of the newest version that is installed.
pub fn debians_programs() -> PathBuf {
    let versions = fs::read_dir("/usr/lib/postgresql").unwrap().map(|version| version.unwrap().path().join("bin"));
    versions.filter(|folder| folder.join("initdb").exists()).max().unwrap()
}

impl Postgres {
    /// Made, and not yet started.
    pub fn new() -> Self {
        let postgres = Self { folder: tempfile::tempdir().unwrap() };
        postgres.own(".");
        output_of(postgres.tool("initdb").args([
            "-U",
            "railbridge",
            "--auth=trust",
            "--no-sync",
            "-E",
            "UTF8",
            "--no-locale",
        ]));
        postgres
    }

    pub fn started() -> Self {
        let postgres = Self::new();
        postgres.start("");
        postgres
    }

    /// Gives a file in its folder to the server's account.
    pub fn own(&self, name: &str) {
        std::os::unix::fs::chown(self.folder.path().join(name), account().map(|it| it.uid.as_raw()), None).unwrap();
    }

    pub fn as_owner<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        account().map(|account| command.uid(account.uid.as_raw()).gid(account.gid.as_raw()));
        command.current_dir(self.folder.path())
    }

    fn tool(&self, name: &str) -> Command {
        let mut command = Command::new(debians_programs().join(name));
        self.as_owner(&mut command).arg("-D").arg(self.folder.path().join("data"));
        command
    }

    /// Unless `options` say otherwise, it has only a socket in its folder, for port 5432.
    pub fn start(&self, options: &str) {
        output_of(&mut self.starter(options));
    }

    pub fn start_by(&self, clock: &Clock) {
        output_of(clock.drive(&mut self.starter("")));
    }

    fn starter(&self, options: &str) -> Command {
        let options =
            format!("-k {} -p 5432 -c listen_addresses= -c fsync=off {options}", self.folder.path().display());
        let mut command = self.tool("pg_ctl");
        command.args(["-w", "-l", "log", "-o", &options, "start"]);
        command
    }

    /// Streaming, and started.
    pub fn replica(&self) -> Self {
        let replica = Self { folder: tempfile::tempdir().unwrap() };
        replica.own(".");
        replica.become_replica_of(self);
        replica
    }

    /// Of a server that is stopped. What it had is gone.
    pub fn become_replica_of(&self, primary: &Self) {
        let _ = fs::remove_dir_all(self.folder.path().join("data"));
        output_of(self.tool("pg_basebackup").args([
            "--write-recovery-conf",
            "--checkpoint=fast",
            "--no-sync",
            "-d",
            &primary.url(5432),
        ]));
        self.start("");
    }

    pub fn await_same_as(&self, primary: &Self) {
        let has_all =
            format!("SELECT pg_last_wal_replay_lsn() >= '{}'", primary.sql("SELECT pg_current_wal_flush_lsn()"));
        wait_for("the replica", || (self.sql(&has_all) == "t").then_some(()));
    }

    pub fn promote(&self) {
        output_of(self.tool("pg_ctl").args(["-w", "promote"]));
    }

    /// A clean shutdown hands the replica all that there is.
    pub fn demote_to_follow(&self, next: &Self) {
        output_of(self.tool("pg_ctl").args(["-w", "-m", "fast", "stop"]));
        fs::write(self.folder.path().join("data/standby.signal"), "").unwrap();
        self.start(&format!("-c primary_conninfo='user=railbridge host={}'", next.folder.path().display()));
    }

    pub fn dump(&self) -> Vec<u8> {
        output_of(Command::new(debians_programs().join("pg_dump")).args(["--clean", "--if-exists", &self.url(5432)]))
    }

    /// A running gateway's queries may deadlock with it, and then it is tried again.
    pub fn restore(&self, dump: &Path) {
        let mut psql = self.psql();
        psql.args(["--single-transaction", "-v", "ON_ERROR_STOP=1", "-f"]).arg(dump);
        wait_for("the restore", || psql.output().unwrap().status.success().then_some(()));
    }

    pub fn stop(&self) {
        output_of(self.tool("pg_ctl").args(["-w", "-m", "immediate", "stop"]));
    }

    pub fn url(&self, port: u16) -> String {
        format!("postgres:///postgres?user=railbridge&port={port}&host={}", self.folder.path().display())
    }

    /// Its first process, and all that this has started.
    pub fn processes(&self) -> Vec<Pid> {
        let file = fs::read_to_string(self.folder.path().join("data/postmaster.pid")).unwrap_or_default();
        family(file.lines().next().unwrap_or_default())
    }

    pub fn signal(&self, signal: Signal) {
        self.processes().into_iter().for_each(|process| _ = kill(process, signal));
    }

    pub fn psql(&self) -> Command {
        let mut psql = Command::new("psql");
        psql.args(["-XAtq", &self.url(5432)]);
        psql
    }

    pub fn sql(&self, statement: &str) -> String {
        String::from_utf8(output_of(self.psql().args(["-c", statement]))).unwrap().trim().into()
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.signal(Signal::SIGCONT);
        let _ = self.tool("pg_ctl").args(["-w", "-m", "immediate", "stop"]).output();
    }
}

/// A process and its children.
pub fn family(parent: &str) -> Vec<Pid> {
    let is_child = |id: &String| {
        let status = fs::read_to_string(format!("/proc/{id}/status")).unwrap_or_default();
        status.lines().any(|line| line.strip_prefix("PPid:").is_some_and(|it| it.trim() == parent))
    };
    let all = fs::read_dir("/proc").unwrap().filter_map(|entry| entry.ok()?.file_name().into_string().ok());
    let ids = std::iter::once(parent.to_owned()).chain(all.filter(is_child));
    ids.filter_map(|id| id.parse().ok()).map(Pid::from_raw).collect()
}
