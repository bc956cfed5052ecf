//! The MCPTT systems and GSM-R networks, as far as calls treat them differently.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::directory::CriteriaMatching;
use crate::gsmr::{instant_message, sms};
use crate::iwf::{McpttId, Number, Side, TalkKeys};
use crate::leg::FloorPolicy;
use crate::leg::protection::ProtectionPolicy;
use crate::mcptt::{Psis, XmlForm, mcdata};
use crate::sip::GroupId;

/// One MCPTT system or GSM-R network, as the source of a message or as its destination.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SystemId {
    pub side: Side,
    pub system: GroupId,
}

impl SystemId {
    /// The network in whose form its numbers are kept: its own, or for MCPTT the first.
    pub fn network(self) -> GroupId {
        if self.side == Side::Gsmr { self.system } else { GroupId(0) }
    }
}

/// How a GSM-R network is sent a dispatcher's commands.
#[derive(Clone, Copy, Default, PartialEq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum GroupControl {
    #[default]
    Dtmf,
    Info,
}

/// How a GSM-R network takes text messages.
#[derive(Clone)]
pub enum Connector {
    Smsc(Arc<sms::Smsc>),
    Sip(instant_message::Profile),
}

#[derive(Clone)]
pub struct TextLimits {
    pub validity: Duration,
    pub max_characters: usize,
    pub max_parts: usize,
    /// Counted by recipient.
    pub max_waiting: usize,
    pub max_per_second: u32,
    pub records_text: bool,
}

/// A group management server.
#[derive(Clone)]
pub struct Gms {
    pub psi: McpttId,
    pub token: Option<String>,
}

#[derive(Clone, Default)]
pub struct Policy {
    pub name: String,
    /// It is outside our trust domain (TS 23.379 10.7.2.3a).
    pub is_foreign: bool,
    pub max_calls: Option<usize>,
    /// The default for its users.
    pub share_location: bool,
    /// If not, only a user's exception by name sends a position there.
    pub receives_location: bool,
    pub emergency_location_override: bool,
    pub protection: Option<Arc<ProtectionPolicy>>,
    /// For an MCPTT system.
    pub domains: Vec<String>,
    pub floor: FloorPolicy,
    pub is_frmcs: bool,
    /// It is sent our placeholders for FRMCS's priorities.
    pub lacks_priorities: bool,
    pub criteria_matching: CriteriaMatching,
    /// Ours, and its own.
    pub psis: Option<[Psis; 2]>,
    pub xml: XmlForm,
    /// If we subscribe to the keys of its groups.
    pub gms: Option<Gms>,
    pub mcdata: Option<mcdata::Service>,
    /// For a GSM-R network.
    pub texts: Option<Connector>,
    /// Without keys, speech is detected.
    pub talk_keys: Option<TalkKeys>,
    pub implicit_floor_request: bool,
    pub group_control: GroupControl,
    /// The number under which we call its groups.
    pub dispatcher_number: Option<Number>,
}

impl Policy {
    pub fn serves(&self, id: &McpttId) -> bool {
        self.domains.iter().any(|domain| domain == id.domain())
    }
}

#[derive(Clone)]
pub struct Systems {
    /// By [`Side::index`], then by [`GroupId`].
    pub policies: [Vec<Policy>; 2],
    pub our_mcptt_domain: String,
    /// With Follow Me: whether MCPTT is told of holders, and whether we dial them in place of GSM-R.
    pub activates_aliases: bool,
    pub dials_holders: bool,
    pub texts: TextLimits,
}

impl Systems {
    pub fn carry_texts(&self) -> bool {
        self.policies[Side::Gsmr.index()].iter().any(|network| network.texts.is_some())
    }

    pub fn policy(&self, system: SystemId) -> &Policy {
        &self.policies[system.side.index()][system.system.0]
    }

    pub fn home_of(&self, id: &McpttId) -> Option<SystemId> {
        self.serving(id).map(|system| SystemId { side: Side::Mcptt, system })
    }

    pub fn serving(&self, id: &McpttId) -> Option<GroupId> {
        self.policies[Side::Mcptt.index()].iter().position(|policy| policy.serves(id)).map(GroupId)
    }
}
