//! Call records on their way to PostgreSQL. Each is written to disk first, and deleted there once
//! the database has it. Inserting one twice has no effect, so each arrives exactly once.

use std::collections::VecDeque;
use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use metrics::{counter, gauge};
use parking_lot::Mutex;

use super::{Store, StoreError};
use crate::telemetry;

/// One segment is one statement.
const SEGMENT_OCTETS: u64 = 1 << 20;
/// For when the disk takes nothing.
const MEMORY_OCTETS: u64 = 32 << 20;
const DELIVERY_INTERVAL: Duration = Duration::from_millis(250);
const EXTENSION: &str = "jsonl";

#[derive(Clone)]
enum Segment {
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

#[derive(Clone)]
pub struct Spool(Arc<Mutex<Segments>>, Arc<Delivering>);

/// Held by whoever takes segments out.
type Delivering = tokio::sync::Mutex<()>;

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
                fs::DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
                let name = format!(
                    "{:020}-{:08x}.{EXTENSION}",
                    jiff::Timestamp::now().as_microsecond(),
                    rand::random::<u32>()
                );
                let file = OpenOptions::new().append(true).create_new(true).mode(0o600).open(folder.join(&name))?;
                self.waiting.push_back((Segment::Disk(folder.join(name)), 0));
                file
            }
        };
        file.write_all(lines)?;
        let (_, octets) = self.waiting.back_mut().expect("the open file is the newest segment");
        *octets += lines.len() as u64;
        self.open = (*octets < SEGMENT_OCTETS).then_some(file);
        Ok(())
    }
}

impl Spool {
    /// Takes up what an earlier run has left in `folder`.
    pub fn open(folder: Option<PathBuf>, limit: u64) -> Self {
        let files = folder.iter().flat_map(fs::read_dir).flatten().flatten();
        let mut left: Vec<(PathBuf, u64)> = files
            .map(|file| (file.path(), file.metadata().map_or(0, |it| it.len())))
            .filter(|(path, _)| path.extension().is_some_and(|extension| extension == EXTENSION))
            .collect();
        left.sort();
        let waiting = left.into_iter().map(|(path, octets)| (Segment::Disk(path), octets)).collect();
        Self(
            Arc::new(Mutex::new(Segments { folder, limit, waiting, open: None, has_complained: false })),
            Arc::default(),
        )
    }

    /// Waits for the disk. `lines` are whole.
    pub fn append(&self, lines: &[u8]) {
        if lines.is_empty() {
            return;
        }
        let mut segments = self.0.lock();
        let Err(error) = segments.write(lines) else {
            segments.has_complained = false;
            return;
        };
        if !std::mem::replace(&mut segments.has_complained, true) {
            tracing::error!(%error, "call records cannot be spooled, and wait in memory");
        }
        segments.open = None;
        if segments.octets(|segment| matches!(segment, Segment::Memory(_))) < MEMORY_OCTETS {
            segments.waiting.push_back((Segment::Memory(lines.into()), lines.len() as u64));
        } else {
            counter!(telemetry::RECORDS_LOST).increment(memchr::memchr_iter(b'\n', lines).count() as u64);
        }
    }

    pub fn octets(&self) -> u64 {
        self.0.lock().octets(|_| true)
    }

    /// The oldest segment, to which nothing is added any more.
    fn oldest(&self) -> Option<(Segment, io::Result<Vec<u8>>)> {
        let segment = {
            let mut segments = self.0.lock();
            if segments.waiting.len() == 1 {
                segments.open = None;
            }
            segments.waiting.front()?.0.clone()
        };
        let lines = match &segment {
            Segment::Disk(path) => fs::read(path),
            Segment::Memory(lines) => Ok(lines.to_vec()),
        };
        Some((segment, lines))
    }

    /// What the database will never take is set aside for a person to look at.
    fn finish(&self, segment: &Segment, problem: Option<String>) {
        self.0.lock().waiting.pop_front();
        let Segment::Disk(path) = segment else { return };
        let _ = match problem {
            None => fs::remove_file(path),
            Some(problem) => {
                tracing::error!(file = %path.display(), problem, "some call records cannot be stored; the file is kept as .bad");
                fs::rename(path, path.with_extension("bad"))
            }
        };
    }
}

impl Store {
    /// Runs until it is dropped.
    pub async fn keep_delivering(self, spool: Spool) {
        loop {
            // A failure has been logged and counted, and the next round tries again.
            let _ = self.deliver(&spool).await;
            gauge!(telemetry::SPOOL_BYTES).set(spool.octets() as f64);
            tokio::time::sleep(DELIVERY_INTERVAL).await;
        }
    }

    /// Delivers what is waiting now.
    pub async fn deliver(&self, spool: &Spool) -> Result<(), StoreError> {
        let _turn = spool.1.lock().await;
        let waiting = spool.0.lock().waiting.len();
        for _ in 0..waiting {
            let Some((segment, lines)) = tokio::task::block_in_place(|| spool.oldest()) else { break };
            let problem = match lines {
                Err(error) => Some(error.to_string()),
                Ok(lines) => match self.insert_records(&lines).await {
                    Ok(unreadable) => (unreadable > 0).then(|| format!("{unreadable} lines are damaged")),
                    Err(StoreError::Refused(reason)) => Some(reason),
                    Err(error) => return Err(error),
                },
            };
            spool.finish(&segment, problem);
        }
        Ok(())
    }
}
