//! `railbridge upgrade-database`.

use std::path::Path;

use super::Outcome;
use crate::config::Config;
use crate::store;

pub async fn run(config: &Path, old_bin_dir: Option<&Path>) -> Outcome {
    let Config { state_dir, database, .. } = Config::load(config)?;
    if database.target.is_some() {
        return Err(
            "database.url is set, so there is no private database; PostgreSQL's own tools upgrade that one".into()
        );
    }
    let upgraded = store::upgrade(&state_dir, old_bin_dir, database.bin_dir.as_deref()).await?;
    say!("The database has moved from PostgreSQL {} to {}.", upgraded.from, upgraded.to);
    say!("The old one is in {}. Delete it when you no longer need it.", upgraded.old_folder.display());
    Ok(())
}
