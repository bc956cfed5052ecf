//! The thread that writes to disk what the call core hands over, so that no call waits for that.

use std::io;
use std::sync::mpsc;
use std::thread::JoinHandle;
use std::time::Duration;

use metrics::counter;

use crate::call::{CallRecord, Trace};
use crate::store::{Spool, write_record_line};
use crate::telemetry;

/// More than the calls that can end at once by default.
const QUEUE: usize = 16_384;
/// Waiting a little makes one write of many.
const GATHER: Duration = Duration::from_millis(20);

#[derive(Clone)]
pub struct Scribe(mpsc::SyncSender<Box<(CallRecord, Trace)>>);

impl Scribe {
    /// The thread ends once every clone is dropped and all is written.
    pub fn start(spool: Spool) -> io::Result<(Self, JoinHandle<()>)> {
        let (sender, queue) = mpsc::sync_channel::<Box<(CallRecord, Trace)>>(QUEUE);
        counter!(telemetry::RECORDS_LOST).absolute(0);
        let thread = std::thread::Builder::new().name("scribe".into()).spawn(move || {
            while let Ok(first) = queue.recv() {
                std::thread::sleep(GATHER);
                let mut lines = Vec::new();
                for finished in std::iter::once(first).chain(queue.try_iter().take(QUEUE / 16)) {
                    write_record_line(&finished.0, &finished.1, &mut lines);
                }
                spool.append(&lines);
            }
        })?;
        Ok((Self(sender), thread))
    }

    pub fn record(&self, record: CallRecord, trace: Trace) {
        if self.0.try_send(Box::new((record, trace))).is_err() {
            counter!(telemetry::RECORDS_LOST).increment(1);
        }
    }
}
