//! The transaction state machines of RFC 3261 §17, as amended by RFC 6026.
//!
//! They also repeat what the RFCs leave to the layer above (2xx to INVITE, its ACK, reliable
//! provisional responses), so that all retransmission is in one place.

mod client;
mod server;

use std::time::Duration;

use crate::clock::Instant;

pub use client::{ClientKey, ClientTransaction};
pub use server::{ServerKey, ServerTransaction, response_headers};

/// The round-trip estimate.
const T1: Duration = Duration::from_millis(500);
/// The longest gap between repeats of a non-INVITE request or a final response.
const T2: Duration = Duration::from_secs(4);
/// How long a message may stay in the network.
const T4: Duration = Duration::from_secs(5);
/// 64 times T1: Timers B, D, F, H, J, L and M.
pub const TIMEOUT: Duration = Duration::from_secs(32);

/// Timers A, E and G: a gap that starts at T1 and doubles up to a cap.
struct Backoff {
    at: Instant,
    gap: Duration,
    cap: Duration,
}

impl Backoff {
    fn new(now: Instant, cap: Duration) -> Self {
        Self { at: now + T1, gap: T1, cap }
    }

    fn fire(&mut self, now: Instant) -> bool {
        let due = self.at <= now;
        if due {
            self.gap = (self.gap * 2).min(self.cap);
            self.at = now + self.gap;
        }
        due
    }
}
