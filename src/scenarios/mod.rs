//! The call core and its media in simulated time, against peers scripted at the level of bytes.
//!
//! The scripted peers share no code with the gateway. Only `simulation` uses [`crate::sim`]'s, which do.

mod audio;
mod floor_wire;
mod group_wire;
mod media;
mod wire;
mod world;

#[cfg(test)]
mod affiliation;
#[cfg(test)]
mod authorisation;
#[cfg(test)]
mod calls;
#[cfg(test)]
mod causes;
#[cfg(test)]
mod confirmations;
#[cfg(test)]
mod dialogs;
#[cfg(test)]
mod digits;
#[cfg(test)]
mod emergency;
#[cfg(test)]
mod first_to_answer;
#[cfg(test)]
mod floor;
#[cfg(test)]
mod group_alarms;
#[cfg(test)]
mod groups_homed_here;
#[cfg(test)]
mod groups_homed_there;
#[cfg(test)]
mod holders;
#[cfg(test)]
mod host_names;
#[cfg(test)]
mod identities;
#[cfg(test)]
mod leaks;
#[cfg(test)]
mod negotiation;
#[cfg(test)]
mod overload;
#[cfg(test)]
mod peers;
#[cfg(test)]
mod privacy;
#[cfg(test)]
mod reasons;
#[cfg(test)]
mod records;
#[cfg(test)]
mod recovery;
#[cfg(test)]
mod regroups;
#[cfg(test)]
mod release;
#[cfg(test)]
mod requests_to_hosts;
#[cfg(test)]
mod routes;
#[cfg(test)]
mod sessions;
#[cfg(test)]
mod settings;
#[cfg(test)]
mod simulation;
#[cfg(test)]
mod speech;
#[cfg(test)]
mod streams;
#[cfg(test)]
mod tolerance;
#[cfg(test)]
mod torture;
#[cfg(test)]
mod transactions;
#[cfg(test)]
mod trust;
#[cfg(test)]
mod uui;
#[cfg(test)]
mod voice;
#[cfg(test)]
mod workarounds;

/// What every scenario needs.
pub mod prelude {
    pub use serde_json::json;

    pub use super::floor_wire::*;
    pub use super::group_wire::*;
    pub use super::wire::*;
    pub use super::world::*;
    pub use crate::iwf::Side::{self, Gsmr, Mcptt};
}
