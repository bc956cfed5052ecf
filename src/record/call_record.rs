//! The record of one call attempt.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::diversion::Diversion;
use super::emergency::EmergencyOutcome;
use super::speech::LegSpeech;
use crate::iwf::{CauseKind, McpttId, Party, Priority, Side};
use crate::media::{Codec, EndId};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum CallKind {
    Private,
    Group,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct CallRecord {
    /// As in the log.
    pub id: String,
    pub kind: CallKind,
    /// The side that started it.
    pub from: Side,
    #[schema(value_type = String, format = DateTime)]
    pub started_at: Timestamp,
    #[schema(value_type = Option<String>, format = DateTime)]
    pub answered_at: Option<Timestamp>,
    #[schema(value_type = String, format = DateTime)]
    pub ended_at: Timestamp,
    pub caller: Party,
    /// Who was called. The legs say who answered.
    pub callee: Party,
    /// As the directory had them at the call's end. The callee's are the group's in a group call.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub caller_name: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub caller_note: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub callee_name: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub callee_note: Option<String>,
    pub group: Option<McpttId>,
    /// The rule that stood for the callee or the group.
    pub rule: Option<String>,
    /// The most urgent level that the call has had.
    pub priority: Priority,
    pub emergency: bool,
    /// `answered`, `cancelled`, or the cause.
    pub outcome: String,
    /// `mcptt`, `gsmr` or `gateway`.
    pub released_by: String,
    pub cause: String,
    pub q850: u8,
    /// The cause in plain words.
    pub explanation: String,
    /// Whether someone was not heard, though speech was sent. That leg's `unheard` says why.
    #[serde(default)]
    pub one_way_speech: bool,
    pub legs: Vec<LegRecord>,
    /// Of a group call: each emergency that was raised in it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub emergencies: Vec<EmergencyOutcome>,
    /// Of a group call: the IDs that MCPTT servers have made for it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub ad_hoc_groups: Vec<McpttId>,
    /// Of a private call: each forwarding and transfer, in order.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub diversions: Vec<Diversion>,
    /// The call whose transfer has led to this one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub follows: Option<String>,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct LegRecord {
    #[serde(flatten)]
    pub party: Party,
    pub side: Side,
    pub system: String,
    pub sip_call_id: String,
    pub answered: bool,
    pub codec: Option<Codec>,
    /// The last decision on this party's location, if they sent one.
    pub location: Option<String>,
    /// In the directory.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(flatten)]
    pub speech: LegSpeech,
    #[serde(skip)]
    pub(super) end: Option<EndId>,
}

impl CallRecord {
    pub fn blank() -> Self {
        Self {
            id: String::new(),
            kind: CallKind::Private,
            from: Side::Mcptt,
            started_at: Timestamp::UNIX_EPOCH,
            answered_at: None,
            ended_at: Timestamp::UNIX_EPOCH,
            caller: Party::default(),
            callee: Party::default(),
            caller_name: None,
            caller_note: None,
            callee_name: None,
            callee_note: None,
            one_way_speech: false,
            group: None,
            rule: None,
            priority: Priority::LOWEST,
            emergency: false,
            outcome: String::new(),
            released_by: String::new(),
            cause: String::new(),
            q850: 0,
            explanation: String::new(),
            legs: Vec::new(),
            emergencies: Vec::new(),
            ad_hoc_groups: Vec::new(),
            diversions: Vec::new(),
            follows: None,
        }
    }

    /// A node that is cut off from the peers ends its copy of a call by a timer, while the other node
    /// of its pair may carry the call on. Such an end says nothing about later times.
    pub fn true_as_of(&self) -> Timestamp {
        let is_final = self.released_by != "gateway"
            || [CauseKind::Administrator, CauseKind::Preempted].iter().any(|it| it.label() == self.cause);
        if is_final { Timestamp::MAX } else { self.ended_at }
    }

    /// The legs that were not heard, unless nobody sent anything at all.
    pub fn one_way_legs(&self) -> impl Iterator<Item = &LegRecord> {
        let has_sent = |leg: &LegRecord| leg.speech.packets_received > 0 || leg.speech.discarded_from.is_some();
        let has_speech = self.legs.iter().any(has_sent);
        self.legs.iter().filter(move |leg| has_speech && leg.speech.unheard.is_some())
    }

    /// All that a search looks through, each once.
    pub fn names(&self) -> Vec<&str> {
        let parties = [&self.caller, &self.callee].into_iter().chain(self.legs.iter().map(|leg| &leg.party));
        let mut names: Vec<&str> = parties.flat_map(Party::names).collect();
        names.extend(self.legs.iter().map(|leg| leg.sip_call_id.as_str()));
        names.extend(self.diversions.iter().flat_map(|it| it.by.names().chain(it.to.names())));
        names.extend(self.group.iter().chain(&self.ad_hoc_groups).map(McpttId::as_str));
        names.extend(self.follows.iter().chain([&self.id]).map(String::as_str));
        names.extend(
            [&self.caller_name, &self.callee_name]
                .into_iter()
                .chain(self.legs.iter().map(|leg| &leg.name))
                .flatten()
                .map(String::as_str),
        );
        names.sort_unstable();
        names.dedup();
        names
    }
}

impl LegRecord {
    pub(super) fn new(side: Side, sip_call_id: &str) -> Self {
        Self {
            party: Party::default(),
            side,
            system: String::new(),
            sip_call_id: super::trace::clipped(sip_call_id).into(),
            answered: false,
            codec: None,
            location: None,
            name: None,
            speech: LegSpeech::default(),
            end: None,
        }
    }
}
