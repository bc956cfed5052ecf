//! The call core and its media in simulated time, against peers scripted at the level of bytes.
//!
//! The scripted peers share no code with the gateway. Tests named `row_N` pin faults that are known
//! from other gateways in the field.

mod audio;
mod wire;
mod world;

mod calls;
mod causes;
mod dialogs;
mod identities;
mod peers;
mod privacy;
mod sessions;
mod settings;
mod speech;
mod torture;
mod transactions;
mod uui;

/// What every scenario needs.
mod prelude {
    pub use serde_json::json;

    pub use super::wire::*;
    pub use super::world::*;
    pub use crate::iwf::Side::{self, Gsmr, Mcptt};
}
