//! The node's own files. Without them it still carries calls, so their lack is no reason to stop.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

pub struct StateDir {
    path: PathBuf,
    /// The kernel drops it however we end.
    _lock: File,
}

impl StateDir {
    pub fn claim(path: &Path) -> Option<Self> {
        let lock = fs::create_dir_all(path).and_then(|()| File::create(path.join("node.lock"))).and_then(|lock| {
            lock.try_lock().map(|()| lock).map_err(|_| io::Error::other("another railbridge is using it"))
        });
        let lock = lock.inspect_err(|error| {
            tracing::error!(state_dir = %path.display(), %error, "state_dir cannot be used, so nothing will survive a restart");
        });
        Some(Self { path: path.into(), _lock: lock.ok()? })
    }

    pub fn join(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }
}

/// Writes aside and then renames, so that the file is whole at every moment. Gives it, open at its end.
pub(super) fn replace(path: &Path, write: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>) -> io::Result<File> {
    let aside = path.with_extension("new");
    let mut file = BufWriter::new(OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&aside)?);
    write(&mut file).and_then(|()| file.flush()).and_then(|()| fs::rename(&aside, path))?;
    Ok(file.into_parts().0)
}
