//! `railbridge decode` for an I_MESSAGE: what it says, whether it verifies, and whether it opens.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::Args;
use jiff::Timestamp;

use super::Outcome;
use crate::config::read_keys;
use crate::keys::exchange::{self, Named, Opened};
use crate::keys::mikey::{self, Message, Name, Role};
use crate::keys::{Certificate, IdentityForm, KeySet, Purpose, salted_id};

#[derive(Args)]
pub struct KeyFiles {
    /// For a MIKEY message: a KMS's response with the certificate of the sender's or the receiver's domain. It may
    /// be given twice
    #[arg(long, value_name = "FILE")]
    certificate: Vec<PathBuf>,
    /// A KMS's response with the receiver's key set, to open the message
    #[arg(long, value_name = "FILE", requires = "certificate")]
    keys: Option<PathBuf>,
    /// Show the key that it carries, which is a secret
    #[arg(long, requires = "keys")]
    show_key: bool,
}

/// `text` may be the whole SDP attribute.
fn octets(text: &str) -> Result<Vec<u8>, String> {
    let text = text.trim().trim_start_matches("a=").trim_start_matches("key-mgmt:").trim_start();
    mikey::from_text(text.strip_prefix("mikey ").unwrap_or(text))
}

pub fn is_meant(text: &str, files: &KeyFiles) -> bool {
    !files.certificate.is_empty() || octets(text).is_ok_and(|octets| Message::read(&octets).is_ok())
}

fn read<T>(path: &Path, parse: fn(&str) -> Result<Vec<T>, String>) -> Result<Vec<T>, String> {
    read_keys(path).and_then(|text| parse(&text)).map_err(|reason| format!("{}: {reason}", path.display()))
}

fn describe(role: &Role) -> String {
    let name = match &role.name {
        Some(Name::Uri(uri)) => uri.escape_debug().to_string(),
        Some(Name::Hidden(uid)) => format!("hidden, UID {}", hex::encode(uid.0)),
        None => "not named".into(),
    };
    role.kms.as_ref().map_or(name.clone(), |kms| format!("{name}, of {}", kms.escape_debug()))
}

fn note_form(whose: &str, named: &Named) {
    let form = match named.form {
        IdentityForm::Raw => return,
        IdentityForm::Hex => "hex",
        IdentityForm::Base64 => "base64",
    };
    say!("deviation: the {whose}'s identity is its UID as text; identity_form = \"{form}\" does the same");
}

pub fn run(text: &str, files: &KeyFiles) -> Outcome {
    let (message, now) = (Message::read(&octets(text)?)?, Timestamp::now());
    say!("MIKEY-SAKKE I_MESSAGE with a {}, CSB ID {:08x}", Purpose::name_of(message.csb_id), message.csb_id);
    say!("from: {}\nto: {}", describe(&message.initiator), describe(&message.responder));
    say!("time: {}\nRAND: {}\npayloads: {}", message.time(now), hex::encode(&message.rand), message.payloads.join(" "));

    let certificates =
        files.certificate.iter().map(|path| read(path, Certificate::read_all)).collect::<Result<Vec<_>, _>>()?;
    let certificates: Vec<Arc<Certificate>> = certificates.into_iter().flatten().map(Arc::new).collect();
    let verified =
        exchange::verify(&message, &certificates, now).map_err(|reason| format!("it does not verify: {reason}"))?;
    say!("signature: verified");
    note_form("signer", &verified.initiator);
    if !verified.covers_header {
        say!("deviation: the signature does not cover its own header");
    }
    verified.initiator.certificate.fault(message.time(now)).into_iter().for_each(|fault| say!("warning: {fault}"));

    let Some(path) = &files.keys else { return Ok(()) };
    let sets = read(path, KeySet::read_all)?;
    let opened = certificates.iter().find_map(|certificate| {
        exchange::open_with(&message, &verified, certificate, |uid, _| {
            let is_for_it =
                |set: &&KeySet| set.period_number.is_some_and(|it| certificate.uid_in(&set.user, it) == uid);
            let fitting = sets.iter().find(is_for_it).map_or(&sets[..sets.len().min(8)], std::slice::from_ref);
            fitting.iter().map(|set| set.receiver.clone()).collect()
        })
    });
    let opened = opened.ok_or(
        "its key does not open: the key set is not the receiver's of that period, or its KMS's certificate is missing",
    )?;
    show(&opened, sets.iter().map(|set| set.user.as_str()).find(|user| opened.responder.is(user)), files.show_key);
    Ok(())
}

fn show(opened: &Opened, receiver: Option<&str>, shows_key: bool) {
    let material = &opened.material;
    note_form("receiver", &opened.responder);
    say!("key: {}", if shows_key { hex::encode(material.key.expose()) } else { "opened; --show-key shows it".into() });
    if let Some(receiver) = receiver.filter(|_| Purpose::Gmk.tags(material.id)) {
        say!("GMK-ID: {:08x}", salted_id(&material.key, material.id, receiver));
    }
    match &opened.parameters {
        Ok(Some(stated)) => {
            let [from, until] = [(stated.activation, "its time"), (stated.expiry, "it is replaced")]
                .map(|(time, otherwise)| time.map_or(otherwise.into(), |time| time.to_string()));
            say!("status: {}, from {from} until {until}", if stated.is_revoked { "revoked" } else { "not revoked" });
            stated.groups.iter().for_each(|group| say!("group: {}", group.escape_debug()));
        }
        Ok(None) => {}
        Err(()) => say!("warning: its key parameters do not open"),
    }
}
