//! A PostgreSQL of the gateway's own, in `state_dir/postgres`, reachable only by a socket there.
//!
//! Three locks keep order. `postgres.lock` is the gateway's, and the data folder is locked by whoever runs a server in
//! it. An upgrade locks `state_dir` itself, which asks the gateway to let go of the data folder.

mod binaries;
mod cluster;
mod leftovers;
mod upgrade;

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::connection::Target;
use super::state_dir;
use crate::alarms::Alarm;
use cluster::{Folder, Server};
pub use upgrade::upgrade;

const DATA: &str = "postgres";
/// Where a cluster is built, so that the data folder is either whole or not there.
const SCRATCH: &str = "postgres.new";
const LOCK: &str = "postgres.lock";
const ROLE: &str = "railbridge";
/// The database that `initdb` always makes, so that there is no second step to be interrupted in.
const DATABASE: &str = "postgres";
const PORT: u16 = 5432;
pub const STOP_DEADLINE: Duration = Duration::from_secs(20);
const POLL_INTERVAL: Duration = Duration::from_millis(20);
const RESTART_PAUSE: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub enum ServerError {
    #[error("{0}")]
    NoBinaries(String),
    #[error("{}: {}", .0.display(), .1)]
    Folder(PathBuf, io::Error),
    #[error("{0} is in use by another railbridge; stop that one, or choose another state_dir")]
    InUse(PathBuf),
    #[error("PostgreSQL will not run as root, and there is no account `postgres` or `nobody` to run it as")]
    NoAccount,
    #[error("the private PostgreSQL did not start: {0}")]
    Start(String),
    #[error("the private PostgreSQL has stopped, and is started again (see {0})")]
    Ended(PathBuf),
    #[error("the private PostgreSQL is being upgraded")]
    Upgrading,
    #[error("nothing was changed: {0}")]
    Upgrade(String),
}

fn at(path: &Path) -> impl FnOnce(io::Error) -> ServerError {
    move |error| ServerError::Folder(path.into(), error)
}

/// The major version that has written a data folder.
fn version_of(data: &Path) -> Option<u32> {
    fs::read_to_string(data.join("PG_VERSION")).ok()?.trim().parse().ok()
}

pub struct PrivateServer {
    state_dir: File,
    _lock: Option<File>,
    first_start: oneshot::Receiver<Result<(), ServerError>>,
    stop: oneshot::Sender<Duration>,
    supervisor: JoinHandle<()>,
}

impl PrivateServer {
    /// Whether a server could be started, as far as that shows without starting one.
    pub fn check(state_dir: &Path, bin_dir: Option<&Path>) -> Result<PathBuf, ServerError> {
        let version = version_of(&state_dir.join(DATA));
        let found = binaries::find(bin_dir, version).map(|(_, folder)| folder);
        found.map_err(|problem| {
            ServerError::NoBinaries(match version {
                Some(_) => format!(
                    "{problem}. With both versions installed, `railbridge upgrade-database` moves the data to the newer"
                ),
                None => problem,
            })
        })
    }

    /// Has the cluster made if there is none, and the server started, in the background.
    pub fn start(path: &Path, bin_dir: Option<&Path>) -> Result<Self, ServerError> {
        let state_dir = fs::create_dir_all(path).and_then(|()| File::open(path)).map_err(at(path))?;
        let lock = match state_dir::lock(&path.join(LOCK)) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Err(ServerError::InUse(path.into())),
            lock => lock.ok(),
        };
        let ((stop, stopped), (report, first_start)) = (oneshot::channel(), oneshot::channel());
        let supervisor = Supervisor {
            state_dir: path.into(),
            bin_dir: bin_dir.map(Into::into),
            report: Some(report),
            running: None,
        };
        // It waits for the disk, so it has a thread of its own.
        let supervisor =
            tokio::task::spawn_blocking(|| tokio::runtime::Handle::current().block_on(supervisor.run(stopped)));
        Ok(Self { state_dir, _lock: lock, first_start, stop, supervisor })
    }

    /// The outcome of the first try. After a failure, it goes on trying.
    pub async fn started(&mut self) -> Result<(), ServerError> {
        (&mut self.first_start).await.unwrap_or_else(|_| Err(ServerError::Start("its supervisor has failed".into())))
    }

    pub fn target(&self) -> Target {
        Target::private(format!("/proc/self/fd/{}/{DATA}", self.state_dir.as_raw_fd()), PORT, ROLE, DATABASE)
    }

    /// After `patience`, it is killed.
    pub async fn stop(self, patience: Duration) {
        let _ = self.stop.send(patience);
        let _ = timeout(patience + Duration::from_millis(300), self.supervisor).await;
    }
}

struct Supervisor {
    state_dir: PathBuf,
    bin_dir: Option<PathBuf>,
    report: Option<oneshot::Sender<Result<(), ServerError>>>,
    /// With the lock on its folder.
    running: Option<(Server, File)>,
}

impl Supervisor {
    async fn run(mut self, stopped: oneshot::Receiver<Duration>) {
        let keep_running = async {
            loop {
                let (Ok(reason) | Err(reason)) = self.run_once().await;
                Alarm::Database.set_for("private server", Some(&reason));
                self.report.take().map(|report| report.send(Err(reason)));
                self.stop_server(STOP_DEADLINE).await;
                sleep(RESTART_PAUSE).await;
            }
        };
        let patience = tokio::select! {
            patience = stopped => patience.unwrap_or(STOP_DEADLINE),
            () = keep_running => STOP_DEADLINE,
        };
        self.stop_server(patience).await;
    }

    async fn stop_server(&mut self, patience: Duration) {
        if let Some((server, _)) = &mut self.running {
            server.stop(patience).await;
        }
        self.running = None;
    }

    /// Gives why it has ended, or why it has not started. Whatever was missing may be there by the next time.
    async fn run_once(&mut self) -> Result<ServerError, ServerError> {
        let (data, no_upgrade) = (self.state_dir.join(DATA), hold_off_upgrades(&self.state_dir)?);
        let bin_dir = PrivateServer::check(&self.state_dir, self.bin_dir.as_deref())?;
        if !data.join("PG_VERSION").exists() {
            if fs::read_dir(&data).is_ok_and(|mut files| files.next().is_some()) {
                return Err(at(&data)(io::Error::other(
                    "it has no PG_VERSION; move it aside, and an empty database is made",
                )));
            }
            let scratch = self.state_dir.join(SCRATCH);
            Folder::initialise(&bin_dir, &scratch, None).await?;
            fs::rename(scratch, &data).map_err(at(&data))?;
        }
        let lock = File::open(&data).and_then(|it| Ok(it.try_lock().map(|()| it)?)).map_err(at(&data))?;
        drop(no_upgrade);
        let server = Folder::open(&data)?.launch(&bin_dir, PORT, &self.state_dir.join("postgres.log")).await?;
        let (server, _) = self.running.insert((server, lock));
        server.ready().await?;
        tracing::info!("started a private PostgreSQL");
        Alarm::Database.keep_for(|subject| subject != "private server");
        self.report.take().map(|report| report.send(Ok(())));
        loop {
            if let Ok(reason) = timeout(RESTART_PAUSE, server.ended()).await {
                return Ok(reason);
            }
            if let Err(reason @ ServerError::Upgrading) = hold_off_upgrades(&self.state_dir) {
                return Ok(reason);
            }
        }
    }
}

/// Until it is dropped.
fn hold_off_upgrades(state_dir: &Path) -> Result<File, ServerError> {
    let folder = File::open(state_dir).map_err(at(state_dir))?;
    match folder.try_lock_shared() {
        Err(fs::TryLockError::WouldBlock) => Err(ServerError::Upgrading),
        _ => Ok(folder),
    }
}
