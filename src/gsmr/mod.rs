//! The GSM-R side, where the gateway is a fixed terminal subsystem (ETSI TS 103 389).

mod dialect;
pub mod eirene;
pub mod follow_me;
pub mod group_control;
mod history;
pub mod instant_message;
mod profile;
pub mod sms;
pub mod uui;

pub use dialect::Network;
pub use profile::{EXTENSIONS, SESSION_EXPIRES, SETUP_UUI_OCTETS};
