//! The thread that writes to disk what the call core hands over, so that no call waits for that.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use metrics::counter;
use parking_lot::{Condvar, Mutex};
use tokio::sync::watch;

use crate::messaging::Output;
use crate::record::{CallId, CallRecord, Packer, TextRecord, Trace};
use crate::store::{CheckpointLog, Spool, write_record_line};
use crate::switch::masked;
use crate::telemetry;

/// More than the calls that can end at once by default.
const MAX_RECORDS: usize = 16_384;
/// Waiting a little makes one write of many.
const GATHER: Duration = Duration::from_millis(50);
/// The same, while a text's sender waits for the disk.
const SHORT_GATHER: Duration = Duration::from_millis(2);
const HEARTBEAT: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Inbox {
    records: Vec<(CallRecord, Trace)>,
    /// The latest of each call, so a stalled disk loses none. `None` once the call has its record.
    checkpoints: HashMap<CallId, Option<Vec<u8>>>,
    /// The calls whose checkpoints have left the inbox.
    logged: HashSet<CallId>,
    text_records: Vec<TextRecord>,
    /// The last [`Output::Sync`] that has been asked for, until it is done.
    sync: Option<u64>,
    is_closed: bool,
}

/// Where it writes.
pub struct Files {
    pub calls: Spool,
    pub texts: Spool,
    pub log: CheckpointLog,
    /// The last sync, and whether it has succeeded.
    pub synced: watch::Sender<(u64, bool)>,
}

pub struct RecordWriter(Arc<(Mutex<Inbox>, Condvar)>);

impl RecordWriter {
    /// The thread ends once this is dropped and all is written.
    pub fn start(mut files: Files) -> io::Result<(Self, JoinHandle<()>)> {
        let shared = Arc::<(Mutex<Inbox>, Condvar)>::default();
        let record_writer = Self(shared.clone());
        let thread = std::thread::Builder::new().name("records".into()).spawn(move || {
            let ((inbox, news), mut packer) = (&*shared, Packer::new());
            let is_idle = |it: &mut Inbox| {
                it.records.is_empty()
                    && it.text_records.is_empty()
                    && it.checkpoints.is_empty()
                    && it.sync.is_none()
                    && !it.is_closed
            };
            loop {
                news.wait_while_for(&mut inbox.lock(), is_idle, HEARTBEAT);
                let is_awaited = inbox.lock().sync.is_some();
                std::thread::sleep(if is_awaited { SHORT_GATHER } else { GATHER });
                if write(inbox, &mut files, &mut packer) {
                    return;
                }
                files.log.touch();
            }
        })?;
        Ok((record_writer, thread))
    }

    fn post(&self, change: impl FnOnce(&mut Inbox)) {
        change(&mut self.0.0.lock());
        self.0.1.notify_one();
    }

    /// It also ends the call's checkpoint.
    pub fn record(&self, record: CallRecord, trace: Trace) {
        self.post(|inbox| {
            match record.id.parse() {
                Ok(id) if inbox.logged.remove(&id) => drop(inbox.checkpoints.insert(id, None)),
                Ok(id) => drop(inbox.checkpoints.remove(&id)),
                Err(_) => {}
            }
            match inbox.records.len() {
                ..MAX_RECORDS => inbox.records.push((record, trace)),
                _ => counter!(telemetry::RECORDS_LOST).increment(1),
            }
        });
    }

    /// They go together, as the first write after a start replaces the log.
    pub fn texts(&self, outputs: Vec<Output>) {
        let take = |inbox: &mut Inbox, output| match output {
            Output::Record(record) if inbox.text_records.len() < MAX_RECORDS => inbox.text_records.push(*record),
            Output::Record(_) => counter!(telemetry::RECORDS_LOST).increment(1),
            Output::Checkpoint(id, None) if !inbox.logged.remove(&id) => drop(inbox.checkpoints.remove(&id)),
            Output::Checkpoint(id, state) => drop(inbox.checkpoints.insert(id, state)),
            Output::Sync(number) => inbox.sync = Some(number),
        };
        if !outputs.is_empty() {
            self.post(|inbox| outputs.into_iter().for_each(|output| take(inbox, output)));
        }
    }

    pub fn checkpoint(&self, id: CallId, state: Vec<u8>) {
        self.post(|inbox| drop(inbox.checkpoints.insert(id, Some(state))));
    }
}

impl Drop for RecordWriter {
    fn drop(&mut self) {
        self.post(|inbox| inbox.is_closed = true);
    }
}

/// The records go first, so that at any moment a call has a checkpoint or a record. True after the last.
fn write(inbox: &Mutex<Inbox>, Files { calls, texts, log, synced }: &mut Files, packer: &mut Packer) -> bool {
    let mut locked = inbox.lock();
    let (records, changes): (_, Vec<_>) = (std::mem::take(&mut locked.records), locked.checkpoints.drain().collect());
    locked.logged.extend(changes.iter().filter(|(_, state)| state.is_some()).map(|(id, _)| *id));
    let (text_records, sync, is_last) =
        (std::mem::take(&mut locked.text_records), locked.sync.take(), locked.is_closed);
    drop(locked);

    let mut lines = Vec::new();
    for (record, trace) in records {
        write_record_line(&record, &packer.pack(trace.with_messages(masked)), &mut lines);
    }
    calls.append(&lines);
    let text_lines = text_records.iter().filter_map(|record| Some(serde_json::to_string(record).ok()? + "\n"));
    texts.append(text_lines.collect::<String>().as_bytes());
    log.is_durable |= sync.is_some();
    if !(lines.is_empty() && changes.is_empty()) {
        log.apply(changes);
    }
    sync.into_iter().for_each(|number| _ = synced.send_replace((number, log.sync())));
    is_last
}
