//! A simulated MCPTT server or GSM-R core, for the demo, for tests and for users' labs.
//!
//! It is built from the gateway's own protocol code, so agreement with it says nothing about the
//! standards. The tests in `tests/` use other people's tools for that.

pub mod audio;
mod centre;
mod frmcs;
mod keys;
mod ladder;
mod peer;
mod phone;
mod server;
mod site;
pub mod strict;
mod texts;
pub mod wav;

pub use centre::Centre;
pub use frmcs::Frmcs;
pub use keys::Kms;
pub use ladder::Ladder;
pub use peer::{Peer, PeerEvent};
pub use phone::Phone;
pub use server::Server;
pub use site::{Arrival, Site};
pub use texts::{Correspondent, TextEvent};
