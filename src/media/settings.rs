//! The settings that all calls' media share.

use std::time::Duration;

use serde::Deserialize;

use super::codec::AmrBackend;

/// What must match between a datagram's source and the address in the peer's SDP.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SourceCheck {
    AddressAndPort,
    /// For peers that do not send from the port they listen on (RFC 4961).
    Address,
    /// For peers behind NAT: each channel latches on to a source, which must be the host in the SDP
    /// or the one that signals (RFC 7362 §5), until that falls silent.
    Learn,
}

#[derive(Clone, Copy)]
pub struct Settings {
    pub amr_backend: AmrBackend,
    /// The mode to encode in, as far as the mode-set and the peer's requests allow.
    pub amr_mode: u8,
    pub amr_dtx: bool,
    pub jitter_buffer: Duration,
    pub source_check: SourceCheck,
    /// The pause after which detected speech counts as over.
    pub voice_hang: Duration,
}
