//! One private or group call: its legs, and its state machines.

mod connection;
mod context;
mod emergencies;
pub mod ending;
mod group;
mod handovers;
mod hosted_group;
mod private;

pub use connection::{Ports, leg_view, no_port};
pub use context::{Context, Limits, MediaPlane, Port};
pub use emergencies::{EmergencyLimits, Problem};
pub use group::{Ending, GroupCall, IncomingLeg};
pub use private::PrivateCall;
