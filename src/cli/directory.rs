//! `railbridge directory`.

use std::io::Write;

use clap::Subcommand;
use serde_json::Value;

use super::Outcome;
use super::client::{Client, Gateway};

#[derive(Subcommand)]
pub enum Action {
    /// Write back the entries that the gateway has saved and the database has lost
    Restore(Gateway),
    /// Give up those entries, and follow the database as it is
    Accept(Gateway),
}

pub fn run(action: &Action) -> Outcome {
    let (gateway, path, done) = match action {
        Action::Restore(gateway) => (gateway, "directory/restore", "restored"),
        Action::Accept(gateway) => (gateway, "directory/accept", "given up"),
    };
    let settled: Value = Client::new(gateway)?.send("POST", path, &[])?.read_json()?;
    Ok(writeln!(std::io::stdout(), "Entries {done}: {}", settled["entries"])?)
}
