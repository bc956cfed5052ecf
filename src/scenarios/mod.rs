//! The call core and its media in simulated time, against peers scripted at the level of bytes.
//!
//! The scripted peers share no code with the gateway. Tests named `row_N` pin faults that are known
//! from other gateways in the field.

mod audio;
mod floor_wire;
mod media;
mod wire;
mod world;

mod authorisation;
mod calls;
mod causes;
mod dialogs;
mod emergency;
mod first_to_answer;
mod floor;
mod identities;
mod leaks;
mod negotiation;
mod peers;
mod privacy;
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
    pub use super::wire::*;
    pub use super::world::*;
    pub use crate::iwf::Side::{self, Gsmr, Mcptt};
}
