//! The key management of TS 33.180, for a Security Gateway (annex L). It does no I/O.
//!
//! `docs/design/security.md` says which choices are ours.

mod certificate;
mod derivation;
mod domain;
mod eccsi;
pub mod exchange;
pub mod group_keys;
mod master;
pub mod mikey;
mod ring;
mod sakke;
mod secret;
mod spk;
#[cfg(test)]
mod tests;
pub mod xml;

pub use certificate::{Certificate, KeySet};
pub use derivation::{IdentityForm, Material, Purpose, Stream, salted_id};
pub use domain::Domain;
pub use master::MasterSecrets;
pub use ring::{Keyring, Partner, Settings};
pub use secret::Secret;
pub use spk::Spk;
