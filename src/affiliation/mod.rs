//! Affiliation in both roles, and the activation of aliases (TS 24.379 clauses 9 and 9A).

mod aliases;
mod client;
mod partners;
mod server;

pub use aliases::AliasActivations;
pub use client::{AffiliationClient, AffiliationView};
pub use partners::Partners;
pub use server::AffiliationServer;
