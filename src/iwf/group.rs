//! What a group call has beyond a private one (TS 23.379 10.6.2).

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Criteria, McpttId};

/// EIRENE SRS table 9-8.
pub const EMERGENCY_GROUP_IDS: [&str; 5] = ["299", "539", "569", "579", "599"];

/// How people come to be in a group's calls.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum GroupMode {
    /// The affiliated members are invited.
    #[default]
    Prearranged,
    /// Each member joins by themselves.
    Chat,
    /// The request names who is invited, or has criteria by which the server picks them.
    Adhoc,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum EmergencyLevel {
    #[default]
    None,
    ImminentPeril,
    Emergency,
}

/// The part of a call request that makes it a group call.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct GroupRequest {
    pub mode: GroupMode,
    /// Whether the sender controls the call and invites the callee. Otherwise it asks to join.
    pub from_host: bool,
    /// What the host calls the group and, for a temporary one, the part that the callee is in.
    pub name: Option<McpttId>,
    pub constituent: Option<McpttId>,
    pub is_broadcast: bool,
    /// For an ad hoc call.
    pub invitees: Vec<McpttId>,
    /// Not in a checkpoint, as they may say where the caller is.
    #[serde(skip)]
    pub criteria: Option<Criteria>,
    /// The call is to the group that a server has made for an ad hoc emergency alert.
    #[serde(default)]
    pub follows_alert: bool,
}

/// What a dispatcher tells a GSM-R group call (EIRENE SRS 8.3).
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum GroupCommand {
    Unmute,
    Mute,
    /// Ends the call for everyone.
    Kill,
}

/// The DTMF events with which a GSM-R party asks for the floor, and gives it up.
#[derive(Clone, Serialize, Deserialize)]
pub struct TalkKeys {
    pub talk: Vec<u8>,
    pub listen: Vec<u8>,
}
