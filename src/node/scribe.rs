//! The thread that writes to disk what the call core hands over, so that no call waits for that.

use std::io;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

use metrics::counter;

use crate::call::{CallId, CallRecord, Trace};
use crate::store::{CheckpointLog, Spool, write_record_line};
use crate::telemetry;

/// More than the calls that can end at once by default.
const QUEUE: usize = 16_384;
/// Waiting a little makes one write of many.
const GATHER: Duration = Duration::from_millis(20);
const HEARTBEAT: Duration = Duration::from_secs(1);

enum Entry {
    /// It also ends the call's checkpoint.
    Record(Box<(CallRecord, Trace)>),
    Checkpoint(CallId, Vec<u8>),
}

pub struct Scribe(mpsc::SyncSender<Entry>);

impl Scribe {
    /// The thread ends once this is dropped and all is written.
    pub fn start(spool: Spool, mut log: CheckpointLog) -> io::Result<(Self, JoinHandle<()>)> {
        let (sender, queue) = mpsc::sync_channel(QUEUE);
        counter!(telemetry::RECORDS_LOST).absolute(0);
        let thread = std::thread::Builder::new().name("scribe".into()).spawn(move || {
            loop {
                match queue.recv_timeout(HEARTBEAT) {
                    Ok(first) => {
                        std::thread::sleep(GATHER);
                        write(std::iter::once(first).chain(queue.try_iter().take(QUEUE)), &spool, &mut log);
                    }
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => return,
                }
                log.touch();
            }
        })?;
        Ok((Self(sender), thread))
    }

    pub fn record(&self, record: CallRecord, trace: Trace) {
        if self.0.try_send(Entry::Record(Box::new((record, trace)))).is_err() {
            counter!(telemetry::RECORDS_LOST).increment(1);
        }
    }

    pub fn checkpoint(&self, id: CallId, state: Vec<u8>) {
        if self.0.try_send(Entry::Checkpoint(id, state)).is_err() {
            counter!(telemetry::QUEUE_OVERFLOWS, "queue" => "checkpoints").increment(1);
        }
    }
}

/// The records go first, so that at any moment a call has a checkpoint or a record.
fn write(entries: impl Iterator<Item = Entry>, spool: &Spool, log: &mut CheckpointLog) {
    let (mut lines, mut changes) = (Vec::new(), Vec::new());
    for entry in entries {
        match entry {
            Entry::Checkpoint(id, state) => changes.push((id, Some(state))),
            Entry::Record(finished) => {
                write_record_line(&finished.0, &finished.1, &mut lines);
                changes.extend(finished.0.id.parse().ok().map(|id| (id, None)));
            }
        }
    }
    spool.append(&lines);
    log.apply(changes);
}
