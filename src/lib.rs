//! Railbridge joins an MCPTT system and a GSM-R network: the interworking function of
//! 3GPP TS 23.283. `docs/design/architecture.md` is the map of this crate.
//!
//! The product's interfaces are its commands, its configuration, REST and its metrics. The only
//! public Rust item is [`run`].

mod admin;
mod affiliation;
mod alarms;
mod call;
mod certificates;
mod cli;
mod clock;
mod config;
mod directory;
mod floor;
mod gsmr;
mod iwf;
mod keys;
mod leg;
mod mcptt;
mod media;
mod messaging;
mod net;
mod node;
mod record;
mod routing;
mod sheet;
mod sim;
mod sip;
mod store;
mod switch;
mod telemetry;
mod text;
mod timers;

#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzz;
#[cfg(any(test, feature = "fuzzing"))]
#[cfg_attr(not(test), allow(dead_code, unused_imports))]
mod scenarios;
#[cfg(test)]
mod testing;

pub use cli::run;
