//! The checkpoints of this node's calls, and their log on disk. Each line has a call's ID and its
//! checkpoint, or the ID alone once the call is over. The first line says when we were last alive.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::stamp::{self, Stamp};
use super::state_dir;
use crate::alarms::Alarm;
use crate::clock::{Instant, Shift};
use crate::record::CallId;

/// The log is written anew once this much of it is out of date, and most of it.
const SLACK_OCTETS: usize = 16 << 20;

/// The stamp is written as a call that is over at once, so that the first release passes over it.
const STAMP_ID: CallId = CallId(0);

/// A checkpoint that another process has left.
pub struct Orphan {
    pub id: String,
    pub state: Vec<u8>,
    /// Of that process.
    pub last_alive: Instant,
    pub shift: Shift,
}

impl Orphan {
    pub fn outage(&self) -> Duration {
        self.last_alive.elapsed()
    }
}

type State = Arc<[u8]>;

#[derive(Default)]
struct Current {
    states: HashMap<CallId, State>,
    octets: usize,
    /// What has changed since the mirror last asked. `None` until it has.
    changed: Option<HashSet<CallId>>,
}

#[derive(Clone, Default)]
pub struct Checkpoints {
    current: Arc<Mutex<Current>>,
    pub(super) news: Arc<Notify>,
}

impl Checkpoints {
    /// `None` for a call that is over. Unless `all` are wanted, only those that have changed.
    pub(super) fn take_changes(&self, all: bool) -> Vec<(CallId, Option<State>)> {
        let mut current = self.current.lock();
        let changed = current.changed.replace(HashSet::new()).unwrap_or_default();
        let ids = if all { current.states.keys().copied().collect() } else { changed };
        ids.into_iter().map(|id| (id, current.states.get(&id).cloned())).collect()
    }
}

pub struct CheckpointLog {
    checkpoints: Checkpoints,
    path: Option<PathBuf>,
    /// With its length. `None` if it must be written anew.
    file: Option<(File, usize)>,
    has_failed: bool,
    /// It holds something that has been promised to be on the disk, so a new file must be there before the old one goes.
    pub is_durable: bool,
}

fn write_line(out: &mut impl Write, id: CallId, state: &[u8]) -> io::Result<()> {
    write!(out, "{id}").and_then(|()| out.write_all(state)).and_then(|()| out.write_all(b"\n"))
}

impl CheckpointLog {
    /// What is at `path` stays until there is something to write.
    pub fn new(checkpoints: Checkpoints, path: Option<PathBuf>) -> Self {
        Self { checkpoints, path, file: None, has_failed: false, is_durable: false }
    }

    pub fn left_at(path: &Path) -> Vec<Orphan> {
        let (Ok(mut file), mut log) = (File::open(path), Vec::new()) else { return Vec::new() };
        let _ = file.read_to_end(&mut log);
        let first_line = log.split(|byte| *byte == b'\n').next().and_then(|line| str::from_utf8(line).ok());
        let stamp: Option<Stamp> = first_line.and_then(|line| line.strip_prefix(&STAMP_ID.to_string())?.parse().ok());
        let by_time_of_day = stamp::age_of(&file).unwrap_or_default();
        let outage = match &stamp {
            // Across a reboot there is only the time of day, and that the outage has lasted since.
            Some(stamp) => stamp.age().unwrap_or(by_time_of_day.max(stamp::uptime())),
            None => by_time_of_day,
        };
        let last_alive = Instant::now().earlier_by(outage);
        let shift = stamp.map_or_else(Shift::from_time_of_day, |stamp| Shift::between(stamp.reading, last_alive));
        // A last line without its end was being written when the process died.
        let lines = log.split_inclusive(|byte| *byte == b'\n').filter_map(|line| line.strip_suffix(b"\n"));
        let latest: HashMap<&[u8], &[u8]> = lines.filter_map(|line| line.split_at_checked(CallId::DIGITS)).collect();
        latest
            .into_iter()
            .filter(|(_, state)| !state.is_empty())
            .map(|(id, state)| Orphan { id: id.escape_ascii().to_string(), state: state.into(), last_alive, shift })
            .collect()
    }

    /// Waits for the disk.
    pub fn apply(&mut self, changes: Vec<(CallId, Option<Vec<u8>>)>) {
        let octets = changes.iter().map(|(_, state)| CallId::DIGITS + state.as_ref().map_or(0, Vec::len) + 1).sum();
        let (mut lines, mut current) = (Vec::with_capacity(octets), self.checkpoints.current.lock());
        for (id, state) in changes {
            if state.is_none() && !current.states.contains_key(&id) {
                continue;
            }
            write_line(&mut lines, id, state.as_deref().unwrap_or_default()).expect("a Vec takes any amount");
            current.octets += state.as_ref().map_or(0, Vec::len);
            let old = match state {
                Some(state) => current.states.insert(id, state.into()),
                None => current.states.remove(&id),
            };
            current.octets -= old.map_or(0, |old| old.len());
            current.changed.iter_mut().for_each(|changed| _ = changed.insert(id));
        }
        let live_octets = current.octets;
        drop(current);
        if !lines.is_empty() {
            self.checkpoints.news.notify_one();
        }
        self.write(&lines, live_octets);
    }

    fn write(&mut self, lines: &[u8], live_octets: usize) {
        let failure = self.append(lines, live_octets).err();
        self.has_failed = failure.is_some();
        Alarm::StateDir.set_for("checkpoints", failure.map(|error| format!("the checkpoints: {error}")));
    }

    fn append(&mut self, lines: &[u8], live_octets: usize) -> io::Result<()> {
        let Some(path) = &self.path else { return Ok(()) };
        self.file = Some(match self.file.take().filter(|(_, length)| *length < SLACK_OCTETS + 2 * live_octets) {
            Some((mut file, length)) => file.write_all(lines).map(|()| (file, length + lines.len()))?,
            None => {
                let states = self.checkpoints.current.lock().states.clone();
                let write = |file: &mut io::BufWriter<File>| {
                    write_line(file, STAMP_ID, Stamp::at(Instant::now()).to_string().as_bytes())?;
                    write_line(file, STAMP_ID, &[])?;
                    states.iter().try_for_each(|(id, state)| write_line(file, *id, state))?;
                    if self.is_durable { file.flush().and_then(|()| file.get_ref().sync_data()) } else { Ok(()) }
                };
                (state_dir::replace(path, write)?, live_octets)
            }
        });
        Ok(())
    }

    /// Whether all that has been applied is on the disk, under its name.
    pub fn sync(&mut self) -> bool {
        let Some(((file, _), folder)) = self.file.as_ref().zip(self.path.as_deref().and_then(Path::parent)) else {
            return false;
        };
        let is_synced = file.sync_data().and_then(|()| File::open(folder)?.sync_all()).is_ok();
        // After a failure, the kernel may have dropped what it could not write.
        self.file.take_if(|_| !is_synced);
        is_synced
    }

    /// Shows that we are alive, and makes up for a write that has failed.
    pub fn touch(&mut self) {
        if self.has_failed {
            let live_octets = self.checkpoints.current.lock().octets;
            self.write(&[], live_octets);
        }
        self.file.iter().for_each(|(file, _)| _ = Stamp::renew(file, CallId::DIGITS, Instant::now()));
    }
}

impl Drop for CheckpointLog {
    fn drop(&mut self) {
        Alarm::StateDir.keep_for(|subject| subject != "checkpoints");
    }
}
