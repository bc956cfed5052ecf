//! One private or group call: its legs, and its state machines.

mod call_leg;
mod context;
pub mod ending;
mod group;
mod private;

pub use call_leg::{Ports, leg_view, no_port};
pub use context::{Context, Limits, MediaPlane, Port};
pub use group::{Ending, Entrant, GroupCall};
pub use private::PrivateCall;
