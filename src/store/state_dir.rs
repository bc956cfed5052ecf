//! The node's own files. Without them it still carries calls, so their lack is no reason to stop.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::time::{sleep, timeout};

use crate::alarms::Alarm;

const PROBE_INTERVAL: Duration = Duration::from_secs(2);
const PROBE_DEADLINE: Duration = Duration::from_secs(20);

pub struct StateDir {
    path: PathBuf,
    /// The kernel drops it however we end.
    _lock: Option<File>,
}

/// `WouldBlock` if another process has it. A file that can only be read can be locked too.
pub(super) fn lock(path: &Path) -> io::Result<File> {
    let file = File::create(path).or_else(|error| File::open(path).map_err(|_| error))?;
    Ok(file.try_lock().map(|()| file)?)
}

impl StateDir {
    /// `None` if it is another node's. One that cannot be written may still be read, and may recover.
    pub fn claim(path: &Path) -> Option<Self> {
        let lock = fs::create_dir_all(path).and_then(|()| lock(&path.join("node.lock")));
        if lock.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock) {
            Alarm::StateDir.set(Some(format!("{}: another railbridge is using it", path.display())));
            return None;
        }
        report(path, probe(path).map(drop));
        Some(Self { path: path.into(), _lock: lock.ok() })
    }

    pub fn join(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    /// Finds out that the disk has failed before a call needs it. Runs until it is dropped.
    pub fn watch(&self) -> impl Future<Output = ()> + use<> {
        let path = self.path.clone();
        async move {
            loop {
                sleep(PROBE_INTERVAL).await;
                let folder = path.clone();
                let mut probing = tokio::task::spawn_blocking(move || probe(&folder)?.sync_data());
                let outcome = match timeout(PROBE_DEADLINE, &mut probing).await {
                    Ok(outcome) => outcome,
                    Err(_) => {
                        report(&path, Err(io::Error::other("the disk does not answer")));
                        probing.await
                    }
                };
                report(&path, outcome.unwrap_or_else(|panic| Err(panic.into())));
            }
        }
    }
}

fn probe(folder: &Path) -> io::Result<File> {
    let path = folder.join("probe");
    let mut file = fs::create_dir_all(folder).and_then(|()| File::create(&path))?;
    file.write_all(b"\n").and(fs::remove_file(path)).map(|()| file)
}

fn report(folder: &Path, outcome: io::Result<()>) {
    Alarm::StateDir.set(outcome.err().map(|error| format!("{}: {error}", folder.display())));
}

/// Writes aside and then renames, so that the file is whole at every moment. Gives it, open at its end.
pub fn replace(path: &Path, write: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>) -> io::Result<File> {
    let aside = path.with_extension("new");
    let mut file = BufWriter::new(OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&aside)?);
    let written = write(&mut file).and_then(|()| file.flush()).and_then(|()| fs::rename(&aside, path));
    // On a full disk, the room that it takes is needed.
    written.inspect_err(|_| drop(fs::remove_file(&aside)))?;
    Ok(file.into_parts().0)
}

/// For its owner alone. It never replaces a file, and is on the disk when this returns.
pub fn create_secret_file(path: &Path, text: &str) -> io::Result<()> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let mut aside = tempfile::NamedTempFile::new_in(folder)?;
    aside.write_all(text.as_bytes())?;
    aside.as_file().sync_all()?;
    aside.persist_noclobber(path)?;
    File::open(folder)?.sync_all()
}
