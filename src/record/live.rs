//! Live calls and peers, as the API shows them.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::diversion::Diversion;
use super::emergency::EmergencyOutcome;
use super::speech::LegSpeech;
use crate::iwf::{GroupMode, History, McpttId, Party, Priority, Side};
use crate::media::Codec;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum CallState {
    Calling,
    Ringing,
    Connected,
}

#[derive(Serialize, ToSchema)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum LiveCall {
    Private(Box<CallView>),
    Group(GroupCallView),
}

#[derive(Serialize, ToSchema)]
pub struct GroupCallView {
    pub id: String,
    /// From the side that started it.
    pub direction: &'static str,
    pub state: CallState,
    pub priority: Priority,
    pub emergency: bool,
    pub imminent_peril: bool,
    pub age_seconds: f64,
    pub group: McpttId,
    /// The group's, in the directory.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// The groups of a temporary group or an ad hoc call.
    pub constituents: Vec<McpttId>,
    /// The IDs that MCPTT servers have made for it.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub ad_hoc_groups: Vec<McpttId>,
    pub mode: GroupMode,
    pub broadcast: bool,
    pub participants: Vec<ParticipantView>,
    /// Each emergency that has been raised in it. One that is in progress is the last.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub emergencies: Vec<EmergencyOutcome>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = StationView)]
pub struct ParticipantView {
    /// `dispatcher` or `subscriber` in GSM-R, `member` or `host` in MCPTT.
    pub role: &'static str,
    /// False while it is being invited or answered.
    pub joined: bool,
    #[serde(flatten)]
    pub leg: LegView,
}

#[derive(Serialize, ToSchema)]
pub struct CallView {
    /// As in the log.
    pub id: String,
    #[schema(example = "mcptt_to_gsmr")]
    pub direction: &'static str,
    pub state: CallState,
    /// The eMLPP level.
    pub priority: Priority,
    pub emergency: bool,
    pub history: History,
    /// Whether the call has floor control.
    pub floor_control: bool,
    /// Since the request.
    pub age_seconds: f64,
    /// Whether speech is decoded and encoded again, rather than relayed.
    pub transcoded: bool,
    pub caller: LegView,
    pub callee: LegView,
    /// Each forwarding and transfer, in order.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub diversions: Vec<Diversion>,
}

#[derive(Serialize, ToSchema)]
pub struct LegView {
    #[serde(flatten)]
    pub party: Party,
    pub side: Side,
    pub system: String,
    pub sip_call_id: String,
    pub codec: Option<Codec>,
    /// Whether this party has put the call on hold.
    pub holding: bool,
    /// Whether this party has the floor.
    pub talking: bool,
    /// The last decision on this party's location, if they have sent one.
    #[schema(example = "withheld")]
    pub location: Option<&'static str>,
    /// In the directory.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(flatten)]
    pub speech: LegSpeech,
}

#[derive(Serialize, ToSchema)]
pub struct PeerView {
    pub side: Side,
    pub system: String,
    /// As configured.
    pub peer: String,
    pub addresses: Vec<String>,
    pub up: bool,
}

impl LiveCall {
    pub fn id(&self) -> &str {
        match self {
            Self::Private(call) => &call.id,
            Self::Group(call) => &call.id,
        }
    }

    /// Whether any of its names holds `text`, which is in lower case.
    pub fn mentions(&self, text: &str) -> bool {
        let (legs, groups): (Vec<&LegView>, Vec<&McpttId>) = match self {
            Self::Private(call) => (vec![&call.caller, &call.callee], Vec::new()),
            Self::Group(call) => (
                call.participants.iter().map(|participant| &participant.leg).collect(),
                call.constituents.iter().chain(&call.ad_hoc_groups).chain([&call.group]).collect(),
            ),
        };
        let names = legs
            .into_iter()
            .flat_map(|leg| leg.party.names().chain([leg.sip_call_id.as_str()]).chain(leg.name.as_deref()));
        names
            .chain(groups.into_iter().map(McpttId::as_str))
            .chain([self.id()])
            .any(|name| name.to_lowercase().contains(text))
    }
}

/// For a call that `origin` has started.
pub fn direction(origin: Side) -> &'static str {
    match origin {
        Side::Mcptt => "mcptt_to_gsmr",
        Side::Gsmr => "gsmr_to_mcptt",
    }
}
