//! Finds PostgreSQL's server programs, which distributions keep off the PATH.

use std::path::{Path, PathBuf};
use std::process::Command;

/// The newest, or those of the major `version` that a data folder needs. Gives their version and their folder.
pub fn find(configured: Option<&Path>, version: Option<u32>) -> Result<(u32, PathBuf), String> {
    let folders = configured.map_or_else(usual_folders, |folder| vec![folder.into()]);
    let usable = folders
        .into_iter()
        .filter(|folder| folder.join("initdb").is_file())
        .filter_map(|folder| Some((major_version(&folder)?, folder)));
    let newest = usable.filter(|(found, _)| version.is_none_or(|needed| needed == *found)).max();
    newest.ok_or_else(|| {
        let place = configured.map(|folder| format!(" in {}", folder.display())).unwrap_or_default();
        let (of_version, suffix) =
            version.map(|version| (format!(" {version}"), format!("-{version}"))).unwrap_or_default();
        format!(
            "PostgreSQL{of_version} (initdb and postgres) was not found{place}. Install the package postgresql{suffix} \
             (postgresql-server on Fedora and RHEL), or set database.bin_dir or database.url"
        )
    })
}

fn usual_folders() -> Vec<PathBuf> {
    let children = |parent: &str| std::fs::read_dir(parent).into_iter().flatten().flatten().map(|entry| entry.path());
    let pgdg = children("/usr").filter(|path| path.to_string_lossy().starts_with("/usr/pgsql-"));
    let path = std::env::var_os("PATH").unwrap_or_default();
    children("/usr/lib/postgresql")
        .chain(pgdg)
        .map(|root| root.join("bin"))
        .chain(std::env::split_paths(&path))
        .collect()
}

/// From `postgres (PostgreSQL) 15.18 (Debian ...)`.
fn major_version(folder: &Path) -> Option<u32> {
    let output = Command::new(folder.join("postgres")).arg("--version").current_dir("/").output().ok()?;
    let text = String::from_utf8_lossy(&output.stdout);
    text.split_whitespace().nth(2)?.split(|character: char| !character.is_ascii_digit()).next()?.parse().ok()
}
