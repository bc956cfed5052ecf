//! The call core and its media in simulated time, against peers scripted at the level of bytes.
//!
//! The scripted peers share no code with the gateway. Only `simulation` uses [`crate::sim`]'s, which do.

pub mod harness;

#[cfg(test)]
mod emergencies;
#[cfg(test)]
mod frmcs;
#[cfg(test)]
mod group_calls;
#[cfg(test)]
mod interworking;
#[cfg(test)]
mod operation;
#[cfg(test)]
mod permission;
#[cfg(test)]
mod private_calls;
#[cfg(test)]
mod protection;
#[cfg(test)]
mod simulation;
#[cfg(test)]
mod sip;
#[cfg(test)]
mod speech;
#[cfg(test)]
mod texts;

/// What every scenario needs.
pub mod prelude {
    pub use serde_json::json;

    pub use super::harness::emergency_wire::*;
    pub use super::harness::floor_wire::*;
    pub use super::harness::frmcs_wire::*;
    pub use super::harness::group_wire::*;
    pub use super::harness::wire::*;
    pub use super::harness::world::*;
    pub use crate::iwf::Side::{self, Gsmr, Mcptt};
}
