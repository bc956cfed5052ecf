//! The confirmation of a high-priority call, which each GSM-R mobile sends after one (EIRENE SRS 13.5).

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Number, Priority};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Confirmation {
    pub network: String,
    pub calling_line: Option<Number>,
    pub functional_number: Option<Number>,
    /// Whether the mobile started the call, rather than received it.
    pub by_initiator: bool,
    /// The service area and the group ID.
    pub group_call_reference: String,
    pub priority: Option<Priority>,
    pub duration_seconds: f64,
    /// Before the mobile sent this.
    pub ended_seconds_ago: f64,
    /// Bits: 1 powered off, 2 radio link lost, 16 the user left.
    pub termination: u8,
}
