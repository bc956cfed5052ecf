//! The call core and its media in simulated time, against peers scripted at the level of bytes.
//!
//! The scripted peers share no code with the gateway. Tests named `row_N` pin faults that are known
//! from other gateways in the field.

mod audio;
mod floor_wire;
mod group_wire;
mod media;
mod wire;
mod world;

mod affiliation;
mod authorisation;
mod calls;
mod causes;
mod confirmations;
mod dialogs;
mod emergency;
mod first_to_answer;
mod floor;
mod group_alarms;
mod groups_homed_here;
mod groups_homed_there;
mod holders;
mod identities;
mod leaks;
mod negotiation;
mod peers;
mod privacy;
mod records;
mod regroups;
mod release;
mod sessions;
mod settings;
mod simulation;
mod speech;
mod torture;
mod transactions;
mod trust;
mod uui;
mod voice;

/// What every scenario needs.
mod prelude {
    pub use serde_json::json;

    pub use super::floor_wire::*;
    pub use super::group_wire::*;
    pub use super::wire::*;
    pub use super::world::*;
    pub use crate::iwf::Side::{self, Gsmr, Mcptt};
}
