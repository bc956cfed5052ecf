//! The commands.

/// `println!` for output that a reader may stop reading, as `head` does. The exit status still tells the outcome.
macro_rules! say {
    ($($text:tt)*) => {
        $crate::cli::put(&(format!($($text)*) + "\n"))
    };
}

mod check;
mod client;
mod decode;
mod decode_mikey;
mod demo;
mod directory;
mod keys;
mod logging;
mod manuals;
mod readiness;
mod reload;
mod serve;
mod sim;
mod tables;
mod upgrade;

use std::error::Error;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use metrics_exporter_prometheus::PrometheusHandle;
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::telemetry;

type Outcome = Result<(), Box<dyn Error>>;

#[derive(Parser)]
#[command(version, about)]
#[command(
    after_long_help = "The manual is in /usr/share/doc/railbridge, or in docs/ of the source. Begin with getting-started.md."
)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the gateway
    ///
    /// SIGHUP reloads the configuration. SIGTERM lets running calls finish and then stops. SIGINT releases
    /// them and stops. SIGQUIT stops at once, and leaves them for the next start to go on with.
    Serve {
        /// The configuration file
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
    },
    /// Look for mistakes in a configuration file, without opening a socket
    Check {
        /// The configuration file
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
    },
    /// Have a running gateway read its configuration again, and say whether it has taken it
    Reload {
        /// The file that it was started with
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
    },
    /// Ask a running gateway whether each emergency call would work now; fails if not
    Readiness(client::Gateway),
    /// Import a table of the directory from CSV or xlsx into a running gateway, all or nothing
    Import {
        #[command(flatten)]
        target: tables::Target,
        file: PathBuf,
        /// Only show what would change
        #[arg(long)]
        dry_run: bool,
        /// Also delete the entries that the file lacks
        #[arg(long)]
        prune: bool,
    },
    /// Write a table of a running gateway's directory to standard output, as CSV
    Export {
        #[command(flatten)]
        target: tables::Target,
    },
    /// Tell a running gateway what to do about entries that its database has lost
    #[command(subcommand)]
    Directory(directory::Action),
    /// Move the private database to the newest PostgreSQL that is installed; calls go on meanwhile
    UpgradeDatabase {
        /// The configuration file
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
        /// Where the old version's `postgres` is [default: searched]
        #[arg(long, value_name = "FOLDER")]
        from: Option<PathBuf>,
    },
    /// Make master secrets, their certificate, or an SPK
    #[command(subcommand)]
    Keys(keys::Action),
    /// Explain a UUI string, an EIRENE number, a floor packet or a MIKEY message; fails if that does not verify
    Decode {
        /// A number, hex, a whole User-to-User header, or a MIKEY message in base64
        text: String,
        /// What it is, where that cannot be told
        #[arg(long = "as", value_name = "SUBJECT")]
        subject: Option<decode::Subject>,
        #[command(flatten)]
        files: decode_mikey::KeyFiles,
    },
    /// Play an MCPTT server or a GSM-R core towards a gateway, for one call
    #[command(subcommand)]
    Sim(Box<sim::Command>),
    /// Write a completion script for a shell to standard output
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages into a folder
    #[command(hide = true)]
    ManPages { folder: PathBuf },
    /// Run the gateway on loopback between a simulated MCPTT server and GSM-R core, and place calls
    Demo {
        /// Stop after the calls; the exit status tells whether they and their audio worked
        #[arg(long)]
        once: bool,
    },
}

/// Runs the command that the process's arguments name.
pub fn run() -> ExitCode {
    let outcome = match Arguments::parse().command {
        Command::Serve { config } => block_on(serve::run(&config)),
        Command::Check { config } => check::run(&config),
        Command::Reload { config } => block_on(reload::run(&config)),
        Command::Readiness(gateway) => readiness::run(&gateway),
        Command::Import { target, file, dry_run, prune } => tables::import(&target, &file, dry_run, prune),
        Command::Export { target } => tables::export(&target),
        Command::Directory(action) => directory::run(&action),
        Command::UpgradeDatabase { config, from } => block_on(upgrade::run(&config, from.as_deref())),
        Command::Keys(action) => keys::run(&action),
        Command::Decode { text, subject: None, files } if decode_mikey::is_meant(&text, &files) => {
            decode_mikey::run(&text, &files)
        }
        Command::Decode { text, subject, .. } => {
            decode::explain(&text, subject).map(|lines| say!("{}", lines.join("\n"))).map_err(Into::into)
        }
        Command::Sim(action) => block_on(sim::run(&action)),
        Command::Completions { shell } => manuals::completions(shell),
        Command::ManPages { folder } => manuals::man_pages(&folder),
        Command::Demo { once } => block_on(demo::run(once)),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if error.downcast_ref::<io::Error>().is_some_and(|it| it.kind() == io::ErrorKind::BrokenPipe) => {
            ExitCode::SUCCESS
        }
        Err(error) => {
            error.to_string().lines().for_each(|line| drop(writeln!(io::stderr(), "error: {line}")));
            ExitCode::FAILURE
        }
    }
}

fn put(text: &str) {
    let _ = io::stdout().write_all(text.as_bytes());
}

fn block_on(command: impl Future<Output = Outcome>) -> Outcome {
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(2).thread_name("admin").enable_all().build()?;
    let outcome = runtime.block_on(command);
    // A name look-up that hangs must not keep the process alive.
    runtime.shutdown_background();
    outcome
}

fn start_metrics() -> Result<PrometheusHandle, Box<dyn Error>> {
    let recorder = telemetry::recorder();
    let handle = recorder.handle();
    metrics::set_global_recorder(recorder)?;
    telemetry::describe();
    Ok(handle)
}

/// Caught from before the start, so that a private database is always stopped again.
struct StopSignals([Signal; 2]);

impl StopSignals {
    fn new() -> std::io::Result<Self> {
        Ok(Self([signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?]))
    }

    async fn next(&mut self) {
        let [interrupt, terminate] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }
}
