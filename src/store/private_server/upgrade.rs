//! Moves the private database to a newer major version, by dump and restore (PostgreSQL manual §18.6.1). Unlike
//! pg_upgrade, that does not depend on how either version was built.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};
use tokio::process::Command;
use tokio::time::{sleep, timeout};

use super::cluster::{Folder, Server};
use super::{DATA, DATABASE, LOCK, POLL_INTERVAL, ROLE, SCRATCH, STOP_DEADLINE, ServerError, at, binaries, version_of};

/// Not the gateway's, which would otherwise write to the old server after it has been dumped.
const PORT: u16 = 5433;
const LOCK_DEADLINE: Duration = Duration::from_secs(30);

pub struct Upgraded {
    pub from: u32,
    pub to: u32,
    /// Where the old data folder is now.
    pub old_folder: PathBuf,
}

async fn lock(folder: &Path) -> Result<File, ServerError> {
    let file = File::open(folder).map_err(at(folder))?;
    let locking = async {
        while file.try_lock().is_err() {
            sleep(POLL_INTERVAL).await;
        }
    };
    timeout(LOCK_DEADLINE, locking)
        .await
        .map_err(|_| ServerError::Upgrade(format!("{} is still in use", folder.display())))?;
    Ok(file)
}

/// A gateway that is running goes on with its saved directory meanwhile, and then starts the new server.
pub async fn upgrade(
    state_dir: &Path,
    old_bin_dir: Option<&Path>,
    new_bin_dir: Option<&Path>,
) -> Result<Upgraded, ServerError> {
    let refused = |reason: String| ServerError::Upgrade(reason);
    let (data, scratch) = (state_dir.join(DATA), state_dir.join(SCRATCH));
    let from = version_of(&data)
        .ok_or_else(|| refused(format!("there is no database in {} that we may read", data.display())))?;
    let (to, new_bin_dir) = binaries::find(new_bin_dir, None).map_err(refused)?;
    if to <= from {
        return Err(refused(format!(
            "the database is of PostgreSQL {from}, and no newer one was found; install it, or set database.bin_dir"
        )));
    }
    let (_, old_bin_dir) = binaries::find(old_bin_dir, Some(from)).map_err(|_| {
        refused(format!("only PostgreSQL {from} can read the old data; install postgresql-{from} again, or name its programs' folder with --from"))
    })?;
    let old_folder = data.with_extension(from.to_string());
    if old_folder.exists() {
        return Err(refused(format!("{} is left from an earlier upgrade; move it away", old_folder.display())));
    }

    let _locks = (lock(state_dir).await?, lock(&data).await?);
    let old = Folder::open(&data)?;
    if old.has_server() && File::open(state_dir.join(LOCK)).is_ok_and(|lock| lock.try_lock_shared().is_err()) {
        return Err(refused("the gateway that is running is of an earlier release; restart it first".into()));
    }
    Folder::initialise(&new_bin_dir, &scratch, Some(&old)).await?;
    let (logs, mut servers) = (tempfile::tempdir().map_err(at(&std::env::temp_dir()))?, Vec::new());
    let copied = async {
        for (folder, bin_dir, log) in
            [(old, &old_bin_dir, "old.log"), (Folder::open(&scratch)?, &new_bin_dir, "new.log")]
        {
            servers.push(folder.launch(bin_dir, PORT, &logs.path().join(log)).await?);
        }
        for server in &mut servers {
            server.ready().await?;
        }
        copy(&new_bin_dir, &servers[0], &servers[1]).await.map_err(|error| refused(error.to_string()))
    };
    let copied = copied.await;
    for server in &mut servers {
        server.stop(STOP_DEADLINE).await;
    }
    copied.inspect_err(|_| drop(fs::remove_dir_all(&scratch)))?;

    // There is a whole data folder at every moment.
    fs::rename(&scratch, &old_folder).map_err(at(&old_folder))?;
    let exchanged = renameat2(AT_FDCWD, &old_folder, AT_FDCWD, &data, RenameFlags::RENAME_EXCHANGE);
    exchanged.map_err(io::Error::from).and_then(|()| File::open(state_dir)?.sync_all()).map_err(at(&data))?;
    Ok(Upgraded { from, to, old_folder })
}

/// The newer version's programs read the older server, as the manual advises.
async fn copy(bin_dir: &Path, old: &Server, new: &Server) -> io::Result<()> {
    let client = |name: &str, server: &Server| {
        let mut command = Command::new(bin_dir.join(name));
        command.env_clear().kill_on_drop(true).stderr(Stdio::piped());
        command.args(["-h", &server.folder.path(), "-p", &PORT.to_string(), "-U", ROLE, "-d", DATABASE]);
        command
    };
    let named =
        |name: &'static str| move |error| io::Error::other(format!("{}: {error}", bin_dir.join(name).display()));
    let (from_dump, to_restore) = io::pipe()?;
    let dump = client("pg_dump", old)
        .args(["--format=custom", "--compress=0"])
        .stdout(to_restore)
        .spawn()
        .map_err(named("pg_dump"))?;
    let restore = client("pg_restore", new)
        .args(["--single-transaction", "--no-owner", "--no-privileges"])
        .stdin(from_dump)
        .spawn()
        .map_err(named("pg_restore"))?;
    let outputs = tokio::try_join!(dump.wait_with_output(), restore.wait_with_output())?;
    if outputs.0.status.success() && outputs.1.status.success() {
        return Ok(());
    }
    Err(io::Error::other(String::from_utf8_lossy(&[outputs.0.stderr, outputs.1.stderr].concat()).trim().to_owned()))
}
