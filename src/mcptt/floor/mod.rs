//! Floor control (TS 24.380): its messages, and both of its ends as sans-IO state machines.

mod message;
mod participant;
mod server;
mod wording;

pub use message::{
    BROADCAST_CALL, EMERGENCY_CALL, IMMINENT_PERIL_CALL, Kind, Message, NORMAL_CALL, QUEUEING, TEMPORARY_GROUP_CALL,
    parse,
};
pub use participant::Participant;
pub use server::{Member, Server};
