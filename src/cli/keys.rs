//! `railbridge keys`: making the files that hold secrets. Nothing secret is printed.

use std::path::{Path, PathBuf};

use clap::Subcommand;
use jiff::Timestamp;

use super::Outcome;
use crate::config::{Config, read_keys};
use crate::keys::{MasterSecrets, Spk};
use crate::store::create_secret_file;

#[derive(Subcommand)]
pub enum Action {
    /// Make master secrets: for both nodes of a pair, or to replace those in use
    Secrets {
        /// It must not exist
        file: PathBuf,
    },
    /// Write the KMS certificate of some master secrets to standard output
    Certificate {
        /// The configuration file
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
        /// The master secrets
        file: PathBuf,
    },
    /// Make an SPK, to share with an MCPTT server
    Spk {
        /// The configuration file, for the names of the nodes
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
        /// When the gateway begins to send under it, such as 2027-03-01T02:00Z [default: now]
        #[arg(long, value_name = "TIME")]
        valid_from: Option<Timestamp>,
        /// It must not exist
        file: PathBuf,
    },
}

const NO_TABLE: &str = "the configuration has no table [security]; add it, with its kms_uri";

fn create(path: &Path, text: &str) -> Result<(), String> {
    create_secret_file(path, text).map_err(|error| format!("{}: {error}", path.display()))
}

pub fn run(action: &Action) -> Outcome {
    match action {
        Action::Secrets { file } => {
            let secrets = MasterSecrets::random();
            create(file, &secrets.to_text())?;
            say!("{} has the master secrets {}. Back it up.", file.display(), secrets.fingerprint());
        }
        Action::Certificate { config, file } => {
            let secrets = read_keys(file).and_then(|text| MasterSecrets::read(&text));
            let secrets = secrets.map_err(|reason| format!("{}: {reason}", file.display()))?;
            super::put(
                &Config::load_without_secrets(config)?.own_domain(secrets).ok_or(NO_TABLE)?.certificate.to_xml(),
            );
        }
        Action::Spk { config, valid_from, file } => {
            let nodes = Config::load_without_secrets(config)?.security.ok_or(NO_TABLE)?.nodes();
            let text = Spk::random(
                valid_from.unwrap_or(Timestamp::now().round(jiff::Unit::Second)? - jiff::SignedDuration::from_secs(1)),
                nodes,
            )
            .to_text();
            let spk = Spk::read(&text)?;
            create(file, &text)?;
            say!("{} has the SPK {:08x}, which holds until {}.", file.display(), spk.material.id, spk.valid_to());
        }
    }
    Ok(())
}
