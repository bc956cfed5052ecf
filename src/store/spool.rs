//! Call records on their way to PostgreSQL. Each is written to disk first, and waits there until the database has it.

use std::collections::VecDeque;
use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use metrics::counter;
use parking_lot::Mutex;

use crate::telemetry;

/// One segment is one statement.
pub(super) const SEGMENT_OCTETS: u64 = 1 << 20;
/// For when the disk takes nothing.
const MEMORY_OCTETS: u64 = 32 << 20;
const EXTENSION: &str = "jsonl";

#[derive(Clone)]
pub(super) enum Segment {
    Disk(PathBuf),
    Memory(Arc<[u8]>),
}

struct Segments {
    folder: Option<PathBuf>,
    limit: u64,
    /// Oldest first, each with its size.
    waiting: VecDeque<(Segment, u64)>,
    /// The file of the newest, while it takes more.
    open: Option<File>,
    has_complained: bool,
}

/// The size is kept apart, as the lock is held while the disk is waited for.
#[derive(Clone)]
pub struct Spool(Arc<Mutex<Segments>>, Arc<AtomicU64>);

impl Segment {
    /// Those in `folder`, oldest first, each with its size.
    pub fn left_in(folder: Option<&PathBuf>) -> VecDeque<(Self, u64)> {
        let files = folder.iter().flat_map(fs::read_dir).flatten().flatten();
        let mut left: Vec<(PathBuf, u64)> = files
            .map(|file| (file.path(), file.metadata().map_or(0, |it| it.len())))
            .filter(|(path, _)| path.extension().is_some_and(|extension| extension == EXTENSION))
            .collect();
        left.sort();
        left.into_iter().map(|(path, octets)| (Self::Disk(path), octets)).collect()
    }

    /// A last line without its end was being written when the process died. Its call still has a checkpoint.
    pub fn read(&self) -> io::Result<Vec<u8>> {
        let mut lines = match self {
            Self::Disk(path) => fs::read(path)?,
            Self::Memory(lines) => lines.to_vec(),
        };
        lines.truncate(memchr::memrchr(b'\n', &lines).map_or(0, |end| end + 1));
        Ok(lines)
    }

    pub fn delete(self) {
        if let Self::Disk(path) = self {
            let _ = fs::remove_file(path);
        }
    }
}

pub(super) fn create_folder(folder: &Path) -> io::Result<()> {
    fs::DirBuilder::new().recursive(true).mode(0o700).create(folder)
}

pub(super) fn create_file(path: &Path) -> io::Result<File> {
    OpenOptions::new().append(true).create(true).mode(0o600).open(path)
}

impl Segments {
    fn octets(&self, is_counted: impl Fn(&Segment) -> bool) -> u64 {
        self.waiting.iter().filter(|(segment, _)| is_counted(segment)).map(|(_, octets)| octets).sum()
    }

    fn write(&mut self, lines: &[u8]) -> io::Result<()> {
        if self.octets(|_| true) >= self.limit {
            return Err(io::Error::other("records.spool_megabytes is reached"));
        }
        let mut file = match self.open.take() {
            Some(file) => file,
            None => {
                let folder = self.folder.as_ref().ok_or_else(|| io::Error::other("state_dir cannot be used"))?;
                let (time, salt) = (jiff::Timestamp::now().as_microsecond(), rand::random::<u32>());
                let path = folder.join(format!("{time:020}-{salt:08x}.{EXTENSION}"));
                let file = create_folder(folder).and_then(|()| create_file(&path))?;
                self.waiting.push_back((Segment::Disk(path), 0));
                file
            }
        };
        file.write_all(lines)?;
        let (_, octets) = self.waiting.back_mut().expect("the open file is the newest segment");
        *octets += lines.len() as u64;
        self.open = (*octets < SEGMENT_OCTETS).then_some(file);
        Ok(())
    }

    fn append(&mut self, lines: &[u8]) {
        let Err(error) = self.write(lines) else {
            self.has_complained = false;
            return;
        };
        if !std::mem::replace(&mut self.has_complained, true) {
            tracing::error!(%error, "call records cannot be spooled, and wait in memory");
        }
        self.open = None;
        // A full disk still makes files.
        self.waiting.pop_back_if(|(_, octets)| *octets == 0).into_iter().for_each(|(empty, _)| empty.delete());
        if self.octets(|segment| matches!(segment, Segment::Memory(_))) < MEMORY_OCTETS {
            self.waiting.push_back((Segment::Memory(lines.into()), lines.len() as u64));
        } else {
            counter!(telemetry::RECORDS_LOST).increment(memchr::memchr_iter(b'\n', lines).count() as u64);
        }
    }
}

/// All but [`Spool::octets`] may wait for the disk.
impl Spool {
    /// Takes up what an earlier run has left in `folder`.
    pub fn open(folder: Option<PathBuf>, limit: u64) -> Self {
        let waiting = Segment::left_in(folder.as_ref());
        let segments = Segments { folder, limit, waiting, open: None, has_complained: false };
        let octets = AtomicU64::new(segments.octets(|_| true));
        Self(Arc::new(Mutex::new(segments)), octets.into())
    }

    /// `lines` are whole.
    pub fn append(&self, lines: &[u8]) {
        if !lines.is_empty() {
            let mut segments = self.0.lock();
            segments.append(lines);
            self.1.store(segments.octets(|_| true), Ordering::Relaxed);
        }
    }

    pub fn octets(&self) -> u64 {
        self.1.load(Ordering::Relaxed)
    }

    pub(super) fn segments(&self) -> usize {
        self.0.lock().waiting.len()
    }

    /// Nothing is added to it any more.
    pub(super) fn oldest(&self) -> Option<Segment> {
        let mut segments = self.0.lock();
        if segments.waiting.len() == 1 {
            segments.open = None;
        }
        Some(segments.waiting.front()?.0.clone())
    }

    /// Its file is the caller's to deal with.
    pub(super) fn forget_oldest(&self) {
        let mut segments = self.0.lock();
        segments
            .waiting
            .pop_front()
            .into_iter()
            .for_each(|(_, octets)| _ = self.1.fetch_sub(octets, Ordering::Relaxed));
    }
}
