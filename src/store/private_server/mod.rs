//! A PostgreSQL of the gateway's own, in `state_dir/postgres`, reachable only by a socket there.
//!
//! PostgreSQL will not run as root, and the account that it gets instead may be unable to walk to
//! `state_dir`. A socket's path is also limited to 107 octets. Both are solved by naming the
//! folder through an inherited descriptor, as `/proc/self/fd/N`.

mod binaries;
mod leftovers;

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, Uid, User};
use sqlx::postgres::{PgConnectOptions, PgSslMode};
use sqlx::{ConnectOptions, Connection};
use tokio::process::{Child, Command};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

const ROLE: &str = "railbridge";
/// The database that `initdb` always makes, so that there is no second step to be interrupted in.
const DATABASE: &str = "postgres";
const PORT: u16 = 5432;
/// Recovery after a crash is part of starting.
const START_DEADLINE: Duration = Duration::from_secs(120);
const STOP_DEADLINE: Duration = Duration::from_secs(20);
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
}

fn at(path: &Path) -> impl FnOnce(io::Error) -> ServerError {
    move |error| ServerError::Folder(path.into(), error)
}

/// A data folder, open in a way that child processes inherit.
struct Folder(File);

impl Folder {
    fn open(path: &Path) -> io::Result<Self> {
        let folder = File::open(path)?;
        fcntl(&folder, FcntlArg::F_SETFD(FdFlag::empty()))?;
        Ok(Self(folder))
    }

    fn path(&self) -> String {
        format!("/proc/self/fd/{}", self.0.as_raw_fd())
    }

    /// Runs as the folder's owner, in a process group of its own so that Ctrl-C reaches only us.
    fn command(&self, program: &Path) -> io::Result<Command> {
        let mut command = Command::new(program);
        command.env_clear().current_dir("/").process_group(0).stdin(Stdio::null()).arg("-D").arg(self.path());
        if Uid::effective().is_root() {
            let owner = self.0.metadata()?;
            command.uid(owner.uid()).gid(owner.gid());
        }
        Ok(command)
    }
}

struct Cluster {
    folder: Folder,
    bin_dir: PathBuf,
    log: PathBuf,
    /// Held for as long as we run; the kernel drops it however we end.
    _lock: File,
}

pub struct PrivateServer {
    options: PgConnectOptions,
    first_start: oneshot::Receiver<Result<(), ServerError>>,
    stop: oneshot::Sender<()>,
    supervisor: JoinHandle<()>,
}

impl PrivateServer {
    /// Whether a server could be started, as far as that shows without starting one.
    pub fn check(state_dir: &Path, bin_dir: Option<&Path>) -> Result<PathBuf, ServerError> {
        let version = fs::read_to_string(state_dir.join("postgres/PG_VERSION")).ok();
        binaries::find(bin_dir, version.as_deref().map(str::trim)).map_err(ServerError::NoBinaries)
    }

    /// Makes the cluster if there is none, and has the server started in the background.
    pub async fn start(state_dir: &Path, bin_dir: Option<&Path>) -> Result<Self, ServerError> {
        let bin_dir = Self::check(state_dir, bin_dir)?;
        fs::create_dir_all(state_dir).map_err(at(state_dir))?;
        let lock = File::create(state_dir.join("postgres.lock")).map_err(at(state_dir))?;
        lock.try_lock().map_err(|_| ServerError::InUse(state_dir.into()))?;

        let data = state_dir.join("postgres");
        if !data.join("PG_VERSION").exists() {
            initialise(&bin_dir, &state_dir.join("postgres.new"), &data).await?;
        }
        let folder = Folder::open(&data).map_err(at(&data))?;
        let options = PgConnectOptions::new_without_pgpass()
            .socket(folder.path())
            .port(PORT)
            .username(ROLE)
            .database(DATABASE)
            .ssl_mode(PgSslMode::Disable);
        let cluster = Cluster { folder, bin_dir, log: state_dir.join("postgres.log"), _lock: lock };
        let ((stop, stopped), (report, first_start)) = (oneshot::channel(), oneshot::channel());
        let supervisor = tokio::spawn(cluster.supervise(options.clone(), report, stopped));
        Ok(Self { options, first_start, stop, supervisor })
    }

    /// The outcome of the first try. After a failure, it goes on trying.
    pub async fn started(&mut self) -> Result<(), ServerError> {
        (&mut self.first_start).await.unwrap_or_else(|_| Err(ServerError::Start("its supervisor has failed".into())))
    }

    pub fn target(&self) -> super::Target {
        super::Target::socket(self.options.get_socket().unwrap().display().to_string(), PORT, ROLE, DATABASE)
    }

    pub async fn stop(self) {
        drop(self.stop);
        let _ = self.supervisor.await;
    }
}

/// Builds the cluster aside and then renames it, so that `data` is either whole or not there.
async fn initialise(bin_dir: &Path, scratch: &Path, data: &Path) -> Result<(), ServerError> {
    if let Ok(unfinished) = File::open(scratch) {
        leftovers::stop(&unfinished).await.map_err(at(scratch))?;
        fs::remove_dir_all(scratch).map_err(at(scratch))?;
    }
    fs::DirBuilder::new().mode(0o700).create(scratch).map_err(at(scratch))?;
    if Uid::effective().is_root() {
        let account = ["postgres", "nobody"]
            .into_iter()
            .find_map(|name| User::from_name(name).ok()?)
            .ok_or(ServerError::NoAccount)?;
        std::os::unix::fs::chown(scratch, Some(account.uid.as_raw()), Some(account.gid.as_raw()))
            .map_err(at(scratch))?;
    }
    let (folder, program) = (Folder::open(scratch).map_err(at(scratch))?, bin_dir.join("initdb"));
    let mut initdb = folder.command(&program).map_err(at(scratch))?;
    // Trust is safe: the only socket is in a folder that nobody else may enter.
    initdb.args(["--username", ROLE, "--auth-local=trust", "--auth-host=reject", "--encoding=UTF8", "--no-locale"]);
    let output = initdb.output().await.map_err(at(&program))?;
    if !output.status.success() {
        return Err(ServerError::Start(String::from_utf8_lossy(&output.stderr).trim().to_owned()));
    }
    fs::rename(scratch, data).map_err(at(data))
}

impl Cluster {
    async fn launch(&self, options: &PgConnectOptions) -> Result<Child, ServerError> {
        let program = self.bin_dir.join("postgres");
        leftovers::stop(&self.folder.0).await.map_err(at(&program))?;
        // No server uses the folder, so these are stale even if their process ID is in use again.
        for stale in ["postmaster.pid".to_owned(), format!(".s.PGSQL.{PORT}.lock")] {
            let _ = fs::remove_file(Path::new(&self.folder.path()).join(stale));
        }
        let _ = fs::rename(&self.log, self.log.with_extension("log.old"));
        let log = File::create(&self.log).map_err(at(&self.log))?;
        let mut postgres = self.folder.command(&program).map_err(at(&program))?;
        postgres
            .args(["-k", &self.folder.path(), "-p", &PORT.to_string(), "-c", "listen_addresses="])
            .stdout(Stdio::null())
            .stderr(log);
        let mut child = postgres.spawn().map_err(at(&program))?;

        let ready = timeout(START_DEADLINE, async {
            while let Ok(None) = child.try_wait() {
                match options.connect().await {
                    Ok(connection) => return connection.close().await.is_ok(),
                    Err(_not_yet) => sleep(POLL_INTERVAL).await,
                }
            }
            false
        });
        if ready.await == Ok(true) {
            return Ok(child);
        }
        shut_down(child).await;
        let log = fs::read_to_string(&self.log).unwrap_or_default();
        let complaint = log
            .lines()
            .rfind(|line| line.contains("FATAL"))
            .or(log.lines().next_back())
            .unwrap_or("no reason was logged");
        Err(ServerError::Start(format!("{complaint} (see {})", self.log.display())))
    }

    async fn supervise(
        self,
        options: PgConnectOptions,
        report: oneshot::Sender<Result<(), ServerError>>,
        mut stopped: oneshot::Receiver<()>,
    ) {
        let mut report = Some(report);
        loop {
            let (mut child, outcome) =
                self.launch(&options).await.map_or_else(|error| (None, Err(error)), |it| (Some(it), Ok(())));
            match (report.take(), outcome) {
                (Some(report), outcome) => drop(report.send(outcome)),
                (None, Err(error)) => tracing::error!(%error, "cannot start the private PostgreSQL"),
                (None, Ok(())) => {}
            }
            let exit = async {
                if let Some(child) = &mut child {
                    tracing::info!("started a private PostgreSQL");
                    drop(child.wait().await);
                    tracing::error!("the private PostgreSQL has stopped; starting it again");
                }
                sleep(RESTART_PAUSE).await;
            };
            if tokio::select! { _ = &mut stopped => true, () = exit => false } {
                return if let Some(child) = child {
                    shut_down(child).await
                };
            }
        }
    }
}

/// SIGINT is PostgreSQL's fast, clean shutdown.
async fn shut_down(mut child: Child) {
    for signal in [Signal::SIGINT, Signal::SIGKILL] {
        let Some(pid) = child.id() else { return };
        let _ = kill(Pid::from_raw(pid.cast_signed()), signal);
        let _ = timeout(STOP_DEADLINE, child.wait()).await;
    }
}
