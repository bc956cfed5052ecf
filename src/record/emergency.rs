//! How an emergency in a group call has fared.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::iwf::{McpttId, Party, Side};

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct EmergencyOutcome {
    #[schema(value_type = String, format = DateTime)]
    pub raised_at: Timestamp,
    pub raised_by: Party,
    /// The side that has raised it.
    pub from: Side,
    /// Whether it has reached the other side, and there and here every GSM-R group and every host.
    pub reached_other_network: bool,
    pub parties: Vec<PartyOutcome>,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct PartyOutcome {
    /// The group for a dispatcher or a host, and otherwise the user.
    pub name: McpttId,
    /// `dispatcher` or `subscriber` in GSM-R, `member` or `host` in MCPTT.
    pub role: String,
    pub side: Side,
    pub system: String,
    /// Now, or when the emergency ended.
    pub state: PartyState,
    /// From its raising until they were first in the call; `null` if they never were.
    pub reached_after_ms: Option<u64>,
    /// How often the gateway has called them.
    pub attempts: u32,
    /// Why they are not in the call, in plain words.
    pub cause: Option<String>,
}

#[derive(Clone, Copy, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum PartyState {
    In,
    Calling,
    HungUp,
    Declined,
    GivenUp,
}
