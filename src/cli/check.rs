//! `railbridge check`.

use std::path::Path;

use super::Outcome;
use crate::config::Config;
use crate::iwf::Side;
use crate::keys::MasterSecrets;
use crate::store::{PrivateServer, Target};

pub fn run(path: &Path) -> Outcome {
    let config = Config::load(path)?;
    let certificates: Vec<_> = config.certificates().into_iter().filter_map(|(key, it)| Some((key, it?))).collect();
    let faults =
        certificates.iter().filter_map(|(key, it)| Some(format!("{}: {key}: {}", path.display(), it.fault()?)));
    let faults: Vec<String> = faults.collect();
    if !faults.is_empty() {
        return Err(faults.join("\n").into());
    }
    say!("{} is valid.", path.display());
    for side in Side::BOTH {
        for group in config.peer_groups(side) {
            let peers: Vec<String> = group.peers.iter().map(ToString::to_string).collect();
            say!("  {side} on {}: {} at {}", config.listener(side).listen, group.name, peers.join(", "));
        }
    }
    match (&config.database.target, PrivateServer::check(&config.state_dir, config.database.bin_dir.as_deref())) {
        (Some(_), _) => say!("  PostgreSQL: at database.url"),
        (None, Ok(bin_dir)) => {
            say!("  PostgreSQL: private, in {}, from {}", config.state_dir.display(), bin_dir.display())
        }
        // The file may be meant for another machine.
        (None, Err(error)) => say!("  warning: {error}"),
    }
    say!("  AMR-WB: {}", config.media_settings()?.amr_backend.description());
    if let Some(problem) = config.database.target.as_ref().and_then(Target::tls_problem) {
        say!("  warning: database.url: {problem}");
    }
    let keys = config.keys.keyring.settings();
    if let Some(path) = config.secrets_file() {
        let made = keys.secrets().next().filter(|_| path.exists()).map(MasterSecrets::fingerprint);
        say!("  Master secrets: {}, in {}", made.unwrap_or("made at the first start".into()), path.display());
    }
    for (_, warning) in keys.warnings(jiff::Timestamp::now()) {
        say!("  warning: {warning}");
    }
    for warning in config.example_secrets() {
        say!("  warning: admin.tokens: {warning}");
    }
    for (key, warning) in certificates.iter().filter_map(|(key, it)| Some((key, it.warning()?))) {
        say!("  warning: {key}: {warning}");
    }
    Ok(())
}
