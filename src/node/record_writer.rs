//! The thread that writes to disk what the call core hands over, so that no call waits for that.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use metrics::counter;
use parking_lot::{Condvar, Mutex};

use crate::record::{CallId, CallRecord, Packer, Trace};
use crate::store::{CheckpointLog, Spool, write_record_line};
use crate::switch::masked;
use crate::telemetry;

/// More than the calls that can end at once by default.
const MAX_RECORDS: usize = 16_384;
/// Waiting a little makes one write of many.
const GATHER: Duration = Duration::from_millis(50);
const HEARTBEAT: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Inbox {
    records: Vec<(CallRecord, Trace)>,
    /// The latest of each call, so a stalled disk loses none. `None` once the call has its record.
    checkpoints: HashMap<CallId, Option<Vec<u8>>>,
    /// The calls whose checkpoints have left the inbox.
    logged: HashSet<CallId>,
    is_closed: bool,
}

pub struct RecordWriter(Arc<(Mutex<Inbox>, Condvar)>);

impl RecordWriter {
    /// The thread ends once this is dropped and all is written.
    pub fn start(spool: Spool, mut log: CheckpointLog) -> io::Result<(Self, JoinHandle<()>)> {
        let shared = Arc::<(Mutex<Inbox>, Condvar)>::default();
        let record_writer = Self(shared.clone());
        let thread = std::thread::Builder::new().name("records".into()).spawn(move || {
            let ((inbox, news), mut packer) = (&*shared, Packer::new());
            let is_idle = |it: &mut Inbox| it.records.is_empty() && it.checkpoints.is_empty() && !it.is_closed;
            loop {
                news.wait_while_for(&mut inbox.lock(), is_idle, HEARTBEAT);
                std::thread::sleep(GATHER);
                if write(inbox, &spool, &mut log, &mut packer) {
                    return;
                }
                log.touch();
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
fn write(inbox: &Mutex<Inbox>, spool: &Spool, log: &mut CheckpointLog, packer: &mut Packer) -> bool {
    let mut locked = inbox.lock();
    let (records, changes): (_, Vec<_>) = (std::mem::take(&mut locked.records), locked.checkpoints.drain().collect());
    locked.logged.extend(changes.iter().filter(|(_, state)| state.is_some()).map(|(id, _)| *id));
    let is_last = locked.is_closed;
    drop(locked);

    let mut lines = Vec::new();
    for (record, trace) in records {
        write_record_line(&record, &packer.pack(trace.with_messages(masked)), &mut lines);
    }
    spool.append(&lines);
    if !(lines.is_empty() && changes.is_empty()) {
        log.apply(changes);
    }
    is_last
}
