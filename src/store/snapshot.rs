//! The directory on disk, for a start without the database: a head, and then a line for each entry. Entries that the
//! database has lost are kept beside it in the same form.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::collection::with_known_permissions;
use super::loss::Loss;
use super::stamp::{self, Stamp};
use super::{Store, state_dir};
use crate::alarms::Alarm;
use crate::clock::Instant;
use crate::directory::{Change, Directory};

const INTERVAL: Duration = Duration::from_millis(250);
/// A large directory that changes all the time takes this share of a core at most.
const REST_FACTOR: u32 = 10;
const MAX_REST: Duration = Duration::from_secs(60);
const TOUCH_INTERVAL: Duration = Duration::from_secs(1);
const STAMP_OFFSET: usize = r#"{"stamp":""#.len();
const LOST_EXTENSION: &str = "lost.jsonl";

#[derive(Default, Serialize, Deserialize)]
struct Head {
    /// When it was last known to be current. It comes first, to be renewed in place.
    stamp: Option<String>,
    origin: Option<Arc<str>>,
    read_at: Option<f64>,
    version: i64,
    entries: usize,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    revived: BTreeSet<String>,
}

struct Saved {
    directory: Directory,
    revived: BTreeSet<String>,
    is_whole: bool,
    age: Option<Duration>,
}

/// What this run has put on disk.
#[derive(Default)]
struct Written {
    directory: Option<(Arc<Directory>, File, Instant)>,
    lost: Option<Option<Arc<Loss>>>,
}

impl Store {
    /// Puts the saved directory in force. False if there is none.
    pub fn load_snapshot(&self, path: &Path) -> bool {
        let load = |path: &Path| match File::open(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            Err(error) => {
                // It would be replaced by whatever the database has.
                let kept =
                    fs::rename(path, path.with_extension("unreadable")).map(|()| "as .unreadable").unwrap_or("for now");
                tracing::error!(file = %path.display(), %error, "the file cannot be read, and is kept {kept}");
                None
            }
            Ok(file) => Some(read(&file, Directory::new(self.0.plan.clone())))
                .filter(|it| it.is_whole || it.directory.size() > 0),
        };
        self.set_loss(
            load(&path.with_extension(LOST_EXTENSION)).map(|it| Loss { entries: it.directory, revived: it.revived }),
        );
        let Some(Saved { directory, is_whole, age, .. }) = load(path) else { return false };
        if !is_whole {
            tracing::error!(file = %path.display(), "the saved directory is damaged; what can be read of it is used");
        }
        self.0.continuity.lock().is_partial = !is_whole;
        // A line that is missing may have withheld a consent that a rule gives.
        age.filter(|_| is_whole).into_iter().for_each(|age| self.set_current_at(Instant::now().earlier_by(age)));
        self.publish(directory);
        true
    }

    /// Runs until it is dropped.
    pub async fn keep_snapshot(self, path: PathBuf) {
        let mut written = Written::default();
        loop {
            tokio::time::sleep(INTERVAL).await;
            let started = Instant::now();
            let failure = tokio::task::block_in_place(|| self.save(&path, &mut written)).err();
            Alarm::StateDir.set_for("directory", failure.map(|error| format!("{}: {error}", path.display())));
            tokio::time::sleep((started.elapsed() * REST_FACTOR).min(MAX_REST)).await;
        }
    }

    fn save(&self, path: &Path, written: &mut Written) -> io::Result<()> {
        // Read first, so that the file may seem older than it is, and never younger.
        let Some(current_at) = self.current_at().filter(|_| self.is_connected()) else { return Ok(()) };
        let (directory, lost) = (self.0.snapshot.borrow().clone(), self.loss());
        // What is lost must be safe before the last copy that has it is replaced.
        if written.lost.as_ref().is_none_or(|it| it.as_ref().map(Arc::as_ptr) != lost.as_ref().map(Arc::as_ptr)) {
            match (&lost, path.with_extension(LOST_EXTENSION)) {
                (Some(lost), path) => drop(write(&path, &lost.entries, lost.revived.clone(), current_at)?),
                (None, path) if path.exists() => fs::remove_file(path)?,
                (None, _) => {}
            }
            written.lost = Some(lost);
        }
        written.directory = Some(match written.directory.take().filter(|(old, ..)| Arc::ptr_eq(old, &directory)) {
            Some((_, file, at)) if current_at < at + TOUCH_INTERVAL => (directory, file, at),
            Some((_, file, _)) => {
                Stamp::renew(&file, STAMP_OFFSET, current_at).map(|()| (directory, file, current_at))?
            }
            None => write(path, &directory, BTreeSet::new(), current_at).map(|file| (directory, file, current_at))?,
        });
        Ok(())
    }
}

fn write(path: &Path, directory: &Directory, revived: BTreeSet<String>, current_at: Instant) -> io::Result<File> {
    state_dir::replace(path, |file| {
        let (stamp, origin) = (Some(Stamp::at(current_at).to_string()), directory.origin.clone());
        let Directory { read_at, version, .. } = *directory;
        serde_json::to_writer(
            &mut *file,
            &Head { stamp, origin, read_at, version, entries: directory.size(), revived },
        )?;
        for entry in directory.entries() {
            file.write_all(b"\n")?;
            serde_json::to_writer(&mut *file, &entry)?;
        }
        file.flush()?;
        Stamp::renew(file.get_ref(), STAMP_OFFSET, current_at)?;
        file.get_ref().sync_all()
    })
}

fn read_entry(line: &[u8]) -> Option<Change> {
    serde_json::from_slice(line).ok().or_else(|| {
        let mut change: Value = serde_json::from_slice(line).ok()?;
        let entry = change.as_object_mut()?.values_mut().next()?.get_mut(1)?;
        *entry = with_known_permissions(entry.take());
        serde_json::from_value(change).ok()
    })
}

/// Each line that is damaged costs only itself, the head too.
fn read(file: &File, mut directory: Directory) -> Saved {
    let mut lines = BufReader::new(file).split(b'\n').map_while(Result::ok);
    let head: Option<Head> = serde_json::from_slice(&lines.next().unwrap_or_default()).ok();
    let (has_head, mut found) = (head.is_some(), 0);
    let Head { stamp, origin, read_at, version, entries, revived } = head.unwrap_or_default();
    for change in lines.filter_map(|line| read_entry(&line)) {
        directory.apply(change);
        found += 1;
    }
    (directory.version, directory.origin, directory.read_at) = (version, origin, read_at);
    // The older of the two counts. Across a reboot nothing vouches for the time of day.
    let age = match stamp {
        Some(stamp) => stamp
            .parse::<Stamp>()
            .ok()
            .and_then(|it| it.age())
            .map(|age| age.max(stamp::age_of(file).unwrap_or_default())),
        None => stamp::age_of(file),
    };
    Saved { directory, revived, is_whole: has_head && found == entries, age }
}
