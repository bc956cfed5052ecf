//! The log, on standard error.

use std::io::{self, BufWriter, IsTerminal, Stderr, Write};
use std::time::Duration;

use tracing::Level;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Registry, reload};

use crate::config::{Log, LogFormat, LogLevel};

/// A thread of its own writes the lines, and drops those beyond this: a stalled reader of the log
/// must not stall calls.
const QUEUED_LINES: usize = 16_384;
const REST: Duration = Duration::from_millis(50);

/// Rests after each batch, so that a busy gateway does not wake the log's thread for every line.
struct Batched(BufWriter<Stderr>);

impl Write for Batched {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.0.write(line)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush().inspect(|()| std::thread::sleep(REST))
    }
}

/// Dropping it writes what is still queued.
pub struct Logging {
    filter: reload::Handle<Targets, Registry>,
    _writer: WorkerGuard,
}

impl Logging {
    pub fn follow(&self, log: &Log) {
        let _ = self.filter.reload(filter(log));
    }
}

fn filter(log: &Log) -> Targets {
    let level = match log.level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    // Libraries could log what they were given, which may be a position or a secret.
    Targets::new().with_target(env!("CARGO_CRATE_NAME"), level)
}

pub fn start(log: &Log) -> Logging {
    let (ours_only, filter) = reload::Layer::new(filter(log));
    let (writer, guard) = NonBlockingBuilder::default()
        .buffered_lines_limit(QUEUED_LINES)
        .thread_name("log")
        .finish(Batched(BufWriter::new(io::stderr())));
    let lines = tracing_subscriber::fmt::layer().with_writer(writer).with_target(false);
    let lines = match log.format {
        LogFormat::Text => lines.with_ansi(io::stderr().is_terminal()).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).with_span_list(false).boxed(),
    };
    tracing_subscriber::registry().with(ours_only).with(lines).init();
    // The message of a panic may quote what a peer has sent.
    std::panic::set_hook(Box::new(|panic| {
        tracing::error!(at = panic.location().map(ToString::to_string), "a fault in the gateway; please report it");
    }));
    Logging { filter, _writer: guard }
}
