//! Groups, and temporary groups made of them.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::DialPlan;
use super::label::{Name, Note};
use crate::iwf::{Criteria, EMERGENCY_GROUP_IDS, GroupMode, McpttId, Number, Side};

pub const MAX_MEMBERS: usize = 1000;
const MAX_CONSTITUENTS: usize = 16;

/// What GSM-R makes of a call to a group address (EIRENE SRS 9.9).
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AddressKind {
    Group,
    Broadcast,
    Emergency,
}

impl AddressKind {
    /// `text` is a number, or a rule's pattern for one.
    pub(super) fn of(text: &str, plan: &DialPlan) -> Result<Self, String> {
        let international = plan.expand(0, text);
        let national = plan.0.iter().find_map(|codes| international.strip_prefix(&codes.international_code));
        match national.and_then(|national| national.split_at_checked(2)) {
            Some(("50", rest)) if EMERGENCY_GROUP_IDS.iter().any(|id| rest.ends_with(id)) => Ok(Self::Emergency),
            Some(("50", _)) => Ok(Self::Group),
            Some(("51", _)) => Ok(Self::Broadcast),
            _ => Err(
                "number: a group address is call type 50 or 51, a service area and a group ID, in a configured network"
                    .into(),
            ),
        }
    }
}

/// An MCPTT group, and the GSM-R group or broadcast address that is the same group.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Group {
    /// Who controls its calls in MCPTT: an MCPTT system, or for `gsmr` the gateway.
    pub home: Side,
    pub number: Number,
    #[serde(default)]
    pub mode: GroupMode,
    /// With `mode` `adhoc`: the text by which the MCPTT server picks the participants.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub criteria: Option<Criteria>,
    /// The MCPTT users who are invited and may join. With `home` `mcptt`, for ad hoc calls only.
    #[serde(default)]
    #[schema(max_items = 1000)]
    pub members: Vec<McpttId>,
    /// Who may end a call for everyone: users or aliases, and the group's own ID for its host.
    #[serde(default)]
    #[schema(max_items = 1000)]
    pub may_end: Vec<McpttId>,
    /// The MCPTT ID under which GSM-R takes part. Unless set, its number in the gateway's domain.
    #[serde(default)]
    pub gateway_id: Option<McpttId>,
    /// The GSM-R numbers that its text messages go to.
    #[serde(default, skip_serializing_if = "has_none")]
    #[schema(max_items = 1000)]
    pub text_numbers: Option<Vec<Number>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<Name>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub note: Option<Note>,
}

fn has_none(numbers: &Option<Vec<Number>>) -> bool {
    numbers.as_ref().is_none_or(Vec::is_empty)
}

impl Group {
    pub fn check(&self, plan: &DialPlan) -> Result<(), String> {
        let numbers = Vec::from_iter(self.text_numbers.iter().flatten().map(|number| plan.international(number)));
        if numbers.len() > MAX_MEMBERS {
            return Err(format!("text_numbers: list at most {MAX_MEMBERS}"));
        }
        check_distinct("text_numbers", &numbers)?;
        check_criteria(&self.criteria, self.home, self.mode, &self.members)?;
        check_settings(AddressKind::of(self.number.as_str(), plan)?, self.home, self.mode, &self.members, &self.may_end)
    }
}

pub(super) fn check_criteria(
    criteria: &Option<Criteria>,
    home: Side,
    mode: GroupMode,
    members: &[McpttId],
) -> Result<(), String> {
    Err(match criteria {
        Some(_) if mode != GroupMode::Adhoc => "criteria: this needs \"mode\": \"adhoc\"",
        Some(_) if home != Side::Mcptt => {
            "criteria: the MCPTT server controls a call by criteria, so this needs \"home\": \"mcptt\" and an ID in its domain"
        }
        Some(_) if !members.is_empty() => "criteria: a server refuses a call that also lists members; leave one of the two out",
        _ => return Ok(()),
    }
    .into())
}

pub(super) fn check_settings(
    address: AddressKind,
    home: Side,
    mode: GroupMode,
    members: &[McpttId],
    may_end: &[McpttId],
) -> Result<(), String> {
    if (address, mode) == (AddressKind::Emergency, GroupMode::Chat) {
        return Err("mode: every call to this address is a railway emergency call, so it cannot be a chat".into());
    }
    if members.len().max(may_end.len()) > MAX_MEMBERS {
        return Err(format!("members, may_end: list at most {MAX_MEMBERS}"));
    }
    if home == Side::Mcptt && mode != GroupMode::Adhoc && !members.is_empty() {
        return Err("members: a group that is homed in MCPTT has its members there; leave this out".into());
    }
    check_distinct("members", members)
}

fn check_distinct(field: &str, ids: &[impl Eq + std::hash::Hash + std::fmt::Display]) -> Result<(), String> {
    let mut seen = std::collections::HashSet::new();
    ids.iter().find(|id| !seen.insert(*id)).map_or(Ok(()), |id| Err(format!("{field}: {id} is given twice")))
}

/// A temporary group: groups that are called as one until it is dissolved (TS 23.379 10.6.2.4).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Regroup {
    #[schema(min_items = 2, max_items = 16)]
    pub groups: Vec<McpttId>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<Name>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub note: Option<Note>,
}

impl Regroup {
    pub fn check(&self) -> Result<(), String> {
        if !(2..=MAX_CONSTITUENTS).contains(&self.groups.len()) {
            return Err(format!("groups: a regroup has 2 to {MAX_CONSTITUENTS} groups"));
        }
        check_distinct("groups", &self.groups)
    }
}
