//! The whole SIP messages of a call. They are kept as they came, which costs the signalling thread only a copy, and
//! can be serialised only once they have been masked.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::sip::Transport;

/// Of all calls, until their records are written. Beyond it, steps are kept without their messages.
const MAX_HELD_OCTETS: usize = 64 << 20;

static HELD_OCTETS: AtomicUsize = AtomicUsize::new(0);

/// How a message has travelled.
#[derive(Clone, Copy)]
pub struct Path {
    pub transport: Transport,
    pub from: SocketAddr,
    pub to: SocketAddr,
}

pub struct Unmasked {
    at: Timestamp,
    path: Path,
    bytes: Box<[u8]>,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct SipMessage {
    #[schema(value_type = String, format = DateTime)]
    pub at: Timestamp,
    /// `udp`, `tcp` or `tls`.
    pub transport: String,
    #[schema(value_type = String)]
    pub from: SocketAddr,
    #[schema(value_type = String)]
    pub to: SocketAddr,
    /// Masked, as the copies for Homer are.
    pub text: String,
}

impl Unmasked {
    pub(super) fn keep(at: Timestamp, path: Path, bytes: &[u8]) -> Option<Arc<Self>> {
        (HELD_OCTETS.load(Ordering::Relaxed) < MAX_HELD_OCTETS).then(|| {
            HELD_OCTETS.fetch_add(bytes.len(), Ordering::Relaxed);
            Arc::new(Self { at, path, bytes: bytes.into() })
        })
    }

    pub(super) fn octets(&self) -> usize {
        self.bytes.len()
    }

    pub(super) fn masked(&self, mask: impl Fn(&[u8]) -> Option<Vec<u8>>) -> Option<SipMessage> {
        let (Path { transport, from, to }, text) =
            (self.path, String::from_utf8_lossy(&mask(&self.bytes)?).into_owned());
        Some(SipMessage { at: self.at, transport: transport.name().into(), from, to, text })
    }
}

impl Drop for Unmasked {
    fn drop(&mut self) {
        HELD_OCTETS.fetch_sub(self.bytes.len(), Ordering::Relaxed);
    }
}
