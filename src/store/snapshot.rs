//! The directory on disk, for a start without the database. The file has a line for each entry,
//! and its time of modification is when it was last known to be current.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Store, state_dir};
use crate::clock::Instant;
use crate::directory::Directory;

const INTERVAL: Duration = Duration::from_millis(250);
/// A large directory that changes all the time takes this share of a core at most.
const REST_FACTOR: u32 = 10;
const TOUCH_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
struct Head {
    version: i64,
    entries: usize,
}

impl Store {
    /// Puts the saved directory in force, and gives the time at which it was current.
    pub fn load_snapshot(&self, path: &Path) -> Option<Instant> {
        let file = File::open(path).ok()?;
        let loaded = read(&file, Directory::new(self.0.plan.clone()));
        let (directory, current_at) = loaded
            .inspect_err(|error| tracing::error!(file = %path.display(), %error, "the saved directory is ignored"))
            .ok()?;
        self.publish(directory);
        Some(current_at)
    }

    /// Runs until it is dropped.
    pub async fn keep_snapshot(self, path: PathBuf) {
        let (mut saved, mut has_failed) = (None::<(i64, File, Instant)>, false);
        loop {
            tokio::time::sleep(INTERVAL).await;
            // Read first, so that the file may seem older than it is, and never younger.
            let Some(current_at) = self.current_at().filter(|_| self.is_connected()) else { continue };
            let (directory, started) = (self.0.snapshot.borrow().clone(), Instant::now());
            let outcome = tokio::task::block_in_place(|| match saved.take().filter(|it| it.0 == directory.version) {
                Some((version, file, at)) if current_at < at + TOUCH_INTERVAL => Ok((version, file, at)),
                Some((version, file, _)) => date(&file, current_at).map(|()| (version, file, current_at)),
                None => write(&path, &directory, current_at).map(|file| (directory.version, file, current_at)),
            });
            match (std::mem::replace(&mut has_failed, outcome.is_err()), outcome) {
                (_, Ok(now_saved)) => saved = Some(now_saved),
                (false, Err(error)) => tracing::error!(%error, "the directory cannot be saved in state_dir"),
                (true, Err(_)) => {}
            }
            tokio::time::sleep(started.elapsed() * REST_FACTOR).await;
        }
    }
}

fn date(file: &File, current_at: Instant) -> io::Result<()> {
    file.set_modified(current_at.time_of_day().try_into().map_err(io::Error::other)?)
}

fn write(path: &Path, directory: &Directory, current_at: Instant) -> io::Result<File> {
    state_dir::replace(path, |file| {
        let head = Head { version: directory.version, entries: directory.sizes().iter().map(|(_, size)| size).sum() };
        serde_json::to_writer(&mut *file, &head)?;
        for entry in directory.entries() {
            file.write_all(b"\n")?;
            serde_json::to_writer(&mut *file, &entry)?;
        }
        file.flush()?;
        date(file.get_ref(), current_at)?;
        file.get_ref().sync_all()
    })
}

fn read(file: &File, mut directory: Directory) -> io::Result<(Directory, Instant)> {
    let current_at = Timestamp::try_from(file.metadata()?.modified()?).map_err(io::Error::other)?;
    let mut lines = BufReader::new(file).lines();
    let (Head { version, entries }, mut found) =
        (serde_json::from_str(&lines.next().transpose()?.unwrap_or_default())?, 0);
    for line in lines {
        directory.apply(serde_json::from_str(&line?)?);
        found += 1;
    }
    directory.version = version;
    if found == entries { Ok((directory, current_at.into())) } else { Err(io::Error::other("it is cut short")) }
}
