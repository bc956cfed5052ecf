//! Takes call records from the spool to the database. Inserting one twice has no effect, so each is stored exactly once.
//!
//! A replica that is promoted, or a backup that is restored, may lack what had been acknowledged. So records are kept for
//! a while after their delivery, and are sent again whenever the database's history has changed.

use std::collections::VecDeque;
use std::fs;
use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use metrics::{counter, gauge};
use tokio::sync::Mutex;
use tokio::task::block_in_place;

use super::load::History;
use super::spool::{self, SEGMENT_OCTETS, Segment, Spool};
use super::{Store, StoreError};
use crate::clock::Instant;
use crate::telemetry;

const INTERVAL: Duration = Duration::from_millis(250);
const KEEPING_TIME: Duration = Duration::from_secs(3600);
const KEPT_OCTETS: u64 = 64 << 20;

#[derive(Clone, Copy, PartialEq)]
pub enum RecordKind {
    Calls,
    Texts,
}

#[derive(Clone)]
pub struct Delivery {
    kind: RecordKind,
    store: Store,
    pub spool: Spool,
    /// Held by whoever takes segments out of the spool.
    delivered: Arc<Mutex<Delivered>>,
}

struct Delivered {
    folder: Option<PathBuf>,
    /// Oldest first.
    kept: VecDeque<Kept>,
    octets: u64,
}

struct Kept {
    segment: Segment,
    octets: u64,
    /// That which has acknowledged it. `None` if it was in an earlier run.
    history: Option<History>,
    since: Instant,
}

/// Lines that the database will never take.
#[derive(Default)]
struct Refused {
    lines: Vec<u8>,
    count: u64,
    reason: String,
}

impl Delivered {
    fn keep(&mut self, segment: Segment, octets: u64, history: Option<History>) {
        let segment = match (segment, &self.folder) {
            (Segment::Disk(path), Some(folder)) => {
                let moved = folder.join(path.file_name().unwrap_or_default());
                let is_moved = spool::create_folder(folder).and_then(|()| fs::rename(&path, &moved)).is_ok();
                Segment::Disk(if is_moved { moved } else { path })
            }
            (segment, _) => segment,
        };
        self.octets += octets;
        self.kept.push_back(Kept { segment, octets, history, since: Instant::now() });
    }

    /// Time runs out only for what the database of today has.
    fn expire(&mut self, history: Option<History>) {
        let is_safe = |kept: &Kept| kept.history == history && kept.since.elapsed() > KEEPING_TIME;
        while let Some(oldest) = self.kept.pop_front_if(|oldest| self.octets > KEPT_OCTETS || is_safe(oldest)) {
            self.octets -= oldest.octets;
            oldest.segment.delete();
        }
    }
}

impl Delivery {
    /// `kept_in` is a folder.
    pub fn new(kind: RecordKind, store: Store, spool: Spool, kept_in: Option<PathBuf>) -> Self {
        let left = Segment::left_in(kept_in.as_ref()).into_iter();
        let kept: VecDeque<Kept> =
            left.map(|(segment, octets)| Kept { segment, octets, history: None, since: Instant::now() }).collect();
        let octets = kept.iter().map(|it| it.octets).sum();
        Self { kind, store, spool, delivered: Mutex::new(Delivered { folder: kept_in, kept, octets }).into() }
    }

    /// Runs until it is dropped.
    pub async fn run(self) {
        loop {
            // A failure has been logged and counted, and the next round tries again.
            if self.deliver().await.is_ok() {
                let _ = self.deliver_some_again().await;
            }
            let name =
                if self.kind == RecordKind::Calls { telemetry::SPOOL_BYTES } else { telemetry::TEXT_SPOOL_BYTES };
            gauge!(name).set(self.spool.octets() as f64);
            tokio::time::sleep(INTERVAL).await;
        }
    }

    /// Delivers what is waiting now. That is a task of its own, so the caller can stop waiting for a disk that hangs.
    pub async fn deliver(&self) -> Result<(), StoreError> {
        tokio::spawn(self.clone().deliver_waiting()).await.unwrap_or(Err(StoreError::TimedOut))
    }

    async fn deliver_waiting(self) -> Result<(), StoreError> {
        let mut delivered = self.delivered.lock().await;
        for _ in 0..block_in_place(|| self.spool.segments()) {
            let Some((lines, segment)) = block_in_place(|| self.spool.oldest().map(|it| (it.read(), it))) else {
                break;
            };
            let history = self.store.history();
            let refused = self.insert(lines.as_deref().unwrap_or_default()).await?;
            block_in_place(|| {
                self.spool.forget_oldest();
                match lines {
                    // It stays where it is, for the next start.
                    Err(error) => tracing::error!(%error, "a file of call records cannot be read"),
                    Ok(lines) => {
                        refused.set_aside(&segment);
                        delivered.keep(segment, lines.len() as u64, history);
                        delivered.expire(history);
                    }
                }
            });
        }
        Ok(())
    }

    /// One statement's worth, so that new records do not wait.
    async fn deliver_some_again(&self) -> Result<(), StoreError> {
        let (mut delivered, Some(history)) = (self.delivered.lock().await, self.store.history()) else { return Ok(()) };
        let (mut lines, mut taken) = (Vec::new(), Vec::new());
        block_in_place(|| {
            delivered.expire(Some(history));
            for (index, kept) in delivered.kept.iter().enumerate().filter(|(_, kept)| kept.history != Some(history)) {
                lines.extend(kept.segment.read().unwrap_or_default());
                taken.push(index);
                if lines.len() as u64 >= SEGMENT_OCTETS {
                    break;
                }
            }
        });
        // What is refused has been counted the first time.
        self.insert(&lines).await?;
        taken.into_iter().for_each(|index| delivered.kept[index].history = Some(history));
        Ok(())
    }

    /// If any is refused, the halves are tried apart, so that a bad record costs only itself.
    async fn insert(&self, lines: &[u8]) -> Result<Refused, StoreError> {
        let lines: Vec<&[u8]> = lines.split_inclusive(|byte| *byte == b'\n').collect();
        let (mut parts, mut refused) = (vec![lines.as_slice()], Refused::default());
        while let Some(part) = parts.pop().filter(|part| !part.is_empty()) {
            let inserted = match self.kind {
                RecordKind::Calls => self.store.insert_records(part).await,
                RecordKind::Texts => self.store.insert_text_records(part).await,
            };
            match (inserted, part) {
                (Err(error), _) if error.is_outage() => return Err(error),
                (Err(error), [line]) => {
                    refused.lines.extend(*line);
                    (refused.count, refused.reason) = (refused.count + 1, error.to_string());
                }
                (Err(_), _) => parts.extend(<[_; 2]>::from(part.split_at(part.len() / 2))),
                (Ok(()), _) => {}
            }
        }
        Ok(refused)
    }
}

impl Refused {
    /// For a person to look at.
    fn set_aside(self, segment: &Segment) {
        let Self { lines, count: count @ 1.., reason } = self else { return };
        counter!(telemetry::RECORDS_LOST).increment(count);
        let file = match segment {
            Segment::Disk(path) => Some(path.with_extension("bad")),
            Segment::Memory(_) => None,
        };
        let file = file.filter(|path| spool::create_file(path).and_then(|mut file| file.write_all(&lines)).is_ok());
        let kept_in = file.map(|path| path.display().to_string());
        tracing::error!(count, reason, kept_in, "some call records cannot be stored");
    }
}
