//! The GSM-R side, where the gateway is a fixed terminal subsystem (ETSI TS 103 389).

mod dialect;
pub mod eirene;
mod history;
mod profile;
pub mod uui;

pub use dialect::Network;
pub use profile::{EXTENSIONS, SESSION_EXPIRES, SETUP_UUI_OCTETS};

/// `###` and `#**`: a dispatcher starts and stops talking (EIRENE SRS 8.3), as RFC 4733 events.
pub const UNMUTE_KEYS: &[u8] = &[11, 11, 11];
pub const MUTE_KEYS: &[u8] = &[11, 10, 10];
