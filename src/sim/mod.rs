//! A simulated MCPTT server or GSM-R core, for the demo and for tests.
//!
//! It is built from the gateway's own protocol code, so agreement with it says nothing about the
//! standards. The tests in `tests/` use other people's tools for that.

pub mod audio;
mod ladder;
mod peer;
mod phone;

pub use ladder::Ladder;
pub use peer::{Peer, PeerEvent};
pub use phone::Phone;
