//! A data folder, and the server that runs in it.
//!
//! PostgreSQL will not run as root, and the account that it gets instead may be unable to walk to
//! `state_dir`. A socket's path is also limited to 107 octets. Both are solved by naming the
//! folder through an inherited descriptor, as `/proc/self/fd/N`.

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
use tokio::process::{Child, Command};
use tokio::time::{sleep, timeout};

use super::{DATABASE, POLL_INTERVAL, ROLE, ServerError, at, leftovers};
use crate::store::connection::{Connector, Target};

const KILL_DEADLINE: Duration = Duration::from_millis(200);

/// Open in a way that child processes inherit.
pub struct Folder(File);

pub struct Server {
    pub folder: Folder,
    child: Child,
    port: u16,
    log: PathBuf,
}

impl Folder {
    pub fn open(path: &Path) -> Result<Self, ServerError> {
        let folder = File::open(path).map_err(at(path))?;
        fcntl(&folder, FcntlArg::F_SETFD(FdFlag::empty())).map_err(io::Error::from).map_err(at(path))?;
        Ok(Self(folder))
    }

    pub fn path(&self) -> String {
        format!("/proc/self/fd/{}", self.0.as_raw_fd())
    }

    pub fn has_server(&self) -> bool {
        leftovers::are_in(&self.0)
    }

    /// Runs as the folder's owner, in a process group of its own so that Ctrl-C reaches only us.
    fn command(&self, program: &Path) -> Result<Command, ServerError> {
        let mut command = Command::new(program);
        command.env_clear().current_dir("/").process_group(0).stdin(Stdio::null()).arg("-D").arg(self.path());
        if Uid::effective().is_root() {
            let owner = self.0.metadata().map_err(at(program))?;
            command.uid(owner.uid()).gid(owner.gid());
        }
        Ok(command)
    }

    /// Makes a cluster at `path`, in place of an unfinished one. Under root it gets the owner of `like`.
    pub async fn initialise(bin_dir: &Path, path: &Path, like: Option<&Self>) -> Result<(), ServerError> {
        if let Ok(unfinished) = File::open(path) {
            leftovers::stop(&unfinished).await.map_err(at(path))?;
            fs::remove_dir_all(path).map_err(at(path))?;
        }
        fs::DirBuilder::new().mode(0o700).create(path).map_err(at(path))?;
        if Uid::effective().is_root() {
            let account = || ["postgres", "nobody"].into_iter().find_map(|name| User::from_name(name).ok()?);
            let owner = like.and_then(|it| it.0.metadata().ok()).map(|it| (it.uid(), it.gid()));
            let (user, group) = owner
                .or_else(|| account().map(|it| (it.uid.as_raw(), it.gid.as_raw())))
                .ok_or(ServerError::NoAccount)?;
            std::os::unix::fs::chown(path, Some(user), Some(group)).map_err(at(path))?;
        }
        let (folder, program) = (Self::open(path)?, bin_dir.join("initdb"));
        let mut initdb = folder.command(&program)?;
        // Trust is safe: the only socket is in a folder that nobody else may enter.
        initdb.args(["--username", ROLE, "--auth-local=trust", "--auth-host=reject", "--encoding=UTF8", "--no-locale"]);
        let output = initdb.kill_on_drop(true).output().await.map_err(at(&program))?;
        let complaint = || ServerError::Start(String::from_utf8_lossy(&output.stderr).trim().to_owned());
        output.status.success().then_some(()).ok_or_else(complaint)
    }

    /// `port` only names the socket.
    pub async fn launch(self, bin_dir: &Path, port: u16, log: &Path) -> Result<Server, ServerError> {
        let program = bin_dir.join("postgres");
        leftovers::stop(&self.0).await.map_err(at(&program))?;
        // No server uses the folder, so these are stale even if their process ID is in use again.
        for stale in ["postmaster.pid".to_owned(), format!(".s.PGSQL.{port}.lock")] {
            let _ = fs::remove_file(Path::new(&self.path()).join(stale));
        }
        let _ = fs::rename(log, log.with_extension("log.old"));
        let mut postgres = self.command(&program)?;
        postgres
            .args(["-k", &self.path(), "-p", &port.to_string(), "-c", "listen_addresses=", "-c", "jit=off"])
            // The backends do not share our protection from the kernel's killer (PostgreSQL manual §18.4.4).
            .envs([("PG_OOM_ADJUST_FILE", "/proc/self/oom_score_adj"), ("PG_OOM_ADJUST_VALUE", "0")])
            .stdout(Stdio::null())
            .stderr(File::create(log).map_err(at(log))?);
        Ok(Server { child: postgres.spawn().map_err(at(&program))?, folder: self, port, log: log.into() })
    }
}

impl Server {
    /// Recovery after a crash takes as long as it takes. To begin it again would only make it longer.
    pub async fn ready(&mut self) -> Result<(), ServerError> {
        let connector = Connector::new(Target::private(self.folder.path(), self.port, ROLE, DATABASE));
        let mut pause = POLL_INTERVAL;
        while let Ok(None) = self.child.try_wait() {
            match connector.connect().await {
                Ok(link) => {
                    link.close().await;
                    return Ok(());
                }
                Err(_not_yet) => sleep(pause).await,
            }
            // Each try leaves a line in its log.
            pause = pause.mul_f32(1.1).min(Duration::from_secs(1));
        }
        Err(ServerError::Start(self.last_words()))
    }

    pub async fn ended(&mut self) -> ServerError {
        drop(self.child.wait().await);
        ServerError::Ended(self.log.clone())
    }

    fn last_words(&self) -> String {
        let log = fs::read_to_string(&self.log).unwrap_or_default();
        // Our own tries are turned away with a FATAL too.
        let is_grave = |line: &&str| {
            (line.contains("FATAL") || line.contains("PANIC")) && !line.contains("the database system is")
        };
        let complaint = log.lines().rfind(is_grave).or(log.lines().next_back()).unwrap_or("no reason was logged");
        format!("{complaint} (see {})", self.log.display())
    }

    /// SIGINT is PostgreSQL's fast, clean shutdown. If it is killed, its next start recovers all that was committed.
    pub async fn stop(&mut self, patience: Duration) {
        let Some(pid) = self.child.id() else { return };
        let _ = kill(Pid::from_raw(pid.cast_signed()), Signal::SIGINT);
        if timeout(patience, self.child.wait()).await.is_err() {
            let _ = self.child.start_kill();
            leftovers::kill_all(&self.folder.0);
            let _ = timeout(KILL_DEADLINE, self.child.wait()).await;
        }
    }
}
