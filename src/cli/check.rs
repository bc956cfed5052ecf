//! `railbridge check`.

use std::io::Write;
use std::path::Path;

use super::Outcome;
use crate::config::Config;
use crate::iwf::Side;
use crate::store::{PrivateServer, Target};

pub fn run(path: &Path) -> Outcome {
    let (config, mut out) = (Config::load(path)?, std::io::stdout().lock());
    let certificates: Vec<_> = config.certificates().into_iter().filter_map(|(key, it)| Some((key, it?))).collect();
    let faults =
        certificates.iter().filter_map(|(key, it)| Some(format!("{}: {key}: {}", path.display(), it.fault()?)));
    let faults: Vec<String> = faults.collect();
    if !faults.is_empty() {
        return Err(faults.join("\n").into());
    }
    writeln!(out, "{} is valid.", path.display())?;
    for side in Side::BOTH {
        for group in config.peer_groups(side) {
            let peers: Vec<String> = group.peers.iter().map(ToString::to_string).collect();
            writeln!(out, "  {side} on {}: {} at {}", config.listener(side).listen, group.name, peers.join(", "))?;
        }
    }
    match (&config.database.target, PrivateServer::check(&config.state_dir, config.database.bin_dir.as_deref())) {
        (Some(_), _) => writeln!(out, "  PostgreSQL: at database.url")?,
        (None, Ok(bin_dir)) => {
            writeln!(out, "  PostgreSQL: private, in {}, from {}", config.state_dir.display(), bin_dir.display())?
        }
        // The file may be meant for another machine.
        (None, Err(error)) => writeln!(out, "  warning: {error}")?,
    }
    writeln!(out, "  AMR-WB: {}", config.media_settings()?.amr_backend.description())?;
    if let Some(problem) = config.database.target.as_ref().and_then(Target::tls_problem) {
        writeln!(out, "  warning: database.url: {problem}")?;
    }
    for warning in config.example_secrets() {
        writeln!(out, "  warning: admin.tokens: {warning}")?;
    }
    for (key, warning) in certificates.iter().filter_map(|(key, it)| Some((key, it.warning()?))) {
        writeln!(out, "  warning: {key}: {warning}")?;
    }
    Ok(())
}
