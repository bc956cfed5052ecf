//! The checkpoints of this node's calls, and their log on disk. Each line has a call's ID and its
//! checkpoint, or the ID alone once the call is over. The file's time says when we were last alive.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::state_dir;
use crate::record::CallId;

/// The log is written anew once this much of it is out of date, and most of it.
const SLACK_OCTETS: usize = 16 << 20;

/// A checkpoint that another process has left.
pub struct Orphan {
    pub id: String,
    pub state: Vec<u8>,
    /// Since that process was last alive.
    pub outage: Duration,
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
}

fn write_line(out: &mut impl Write, id: CallId, state: &[u8]) -> io::Result<()> {
    write!(out, "{id}").and_then(|()| out.write_all(state)).and_then(|()| out.write_all(b"\n"))
}

impl CheckpointLog {
    /// What is at `path` stays until there is something to write.
    pub fn new(checkpoints: Checkpoints, path: Option<PathBuf>) -> Self {
        Self { checkpoints, path, file: None, has_failed: false }
    }

    pub fn left_at(path: &Path) -> Vec<Orphan> {
        let last_alive = fs::metadata(path).and_then(|file| file.modified()).ok();
        let outage = last_alive.and_then(|time| time.elapsed().ok()).unwrap_or_default();
        let log = fs::read(path).unwrap_or_default();
        // A last line without its end was being written when the process died.
        let lines = log.split_inclusive(|byte| *byte == b'\n').filter_map(|line| line.strip_suffix(b"\n"));
        let latest: HashMap<&[u8], &[u8]> = lines.filter_map(|line| line.split_at_checked(CallId::DIGITS)).collect();
        latest
            .into_iter()
            .filter(|(_, state)| !state.is_empty())
            .map(|(id, state)| Orphan { id: id.escape_ascii().to_string(), state: state.into(), outage })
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
        let outcome = self.append(&lines, live_octets);
        if let (false, Err(error)) = (std::mem::replace(&mut self.has_failed, outcome.is_err()), outcome) {
            tracing::error!(%error, "checkpoints cannot be written to state_dir, so calls would not survive a restart");
        }
    }

    fn append(&mut self, lines: &[u8], live_octets: usize) -> io::Result<()> {
        let Some(path) = &self.path else { return Ok(()) };
        self.file = Some(match self.file.take().filter(|(_, length)| *length < SLACK_OCTETS + 2 * live_octets) {
            Some((mut file, length)) => file.write_all(lines).map(|()| (file, length + lines.len()))?,
            None => {
                let states = self.checkpoints.current.lock().states.clone();
                let write = |file: &mut _| states.iter().try_for_each(|(id, state)| write_line(file, *id, state));
                (state_dir::replace(path, write)?, live_octets)
            }
        });
        Ok(())
    }

    /// Shows that we are alive.
    pub fn touch(&self) {
        self.file.iter().for_each(|(file, _)| _ = file.set_modified(SystemTime::now()));
    }
}
