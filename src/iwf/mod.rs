//! The vocabulary in which the two sides meet: the information flows of TS 23.283 clause 10.4.1
//! and their elements.
//!
//! Each flow is generic over what it carries beside its signalling. A leg *reads* flows with
//! [`Attachments`] and can only *write* flows with [`Cleared`], and the one way from the first to
//! the second is [`privacy::screen`].

mod cause;
mod confirmation;
mod criteria;
mod diversion;
mod follow_me;
mod group;
mod identity;
mod location;
mod priority;
pub mod privacy;
mod text;
mod uui;

use serde::{Deserialize, Serialize};

pub use cause::{Cause, CauseKind};
pub use confirmation::Confirmation;
pub use criteria::Criteria;
pub use diversion::{DiversionKind, Forwarding, Forwardings, History};
pub use follow_me::{FollowMeAction, FollowMeOutcome, FollowMeRequest};
pub use group::{EMERGENCY_GROUP_IDS, EmergencyLevel, GroupCommand, GroupMode, GroupRequest, TalkKeys};
pub use identity::{BREAKOUT, McpttId, Number, Party, Side};
pub use location::Location;
pub use priority::Priority;
pub use privacy::{Attachments, Cleared};
pub use text::{Disposition, Text, Wishes};
pub use uui::{Element, Uui};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Commencement {
    Automatic,
    /// Automatic, whatever the callee has set (RFC 5373 `Priv-Answer-Mode`).
    Forced,
    /// Automatic because of the call's priority, not because the caller asked for it.
    Implied,
    Manual,
}

/// How calls rank against each other: an emergency above all else, then by priority.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Urgency {
    pub is_emergency: bool,
    pub priority: Priority,
}

impl Urgency {
    pub const EMERGENCY: Self = Self { is_emergency: true, priority: Priority::HIGHEST };
}

impl From<Priority> for Urgency {
    fn from(priority: Priority) -> Self {
        Self { is_emergency: false, priority }
    }
}

/// IWF private call request (table 10.4.1.2-1), apart from its attachments and media.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CallRequest {
    pub caller: Party,
    pub callee: Party,
    /// In a first-to-answer call (TS 23.379 10.15): the other callees, if any.
    pub rivals: Option<Vec<Party>>,
    /// `None` leaves it to the callee.
    pub commencement: Option<Commencement>,
    pub urgency: Urgency,
    pub history: History,
    #[serde(default)]
    pub forwardings: Forwardings,
    /// Only a group call heeds this.
    pub is_imminent_peril: bool,
    pub group: Option<GroupRequest>,
    /// What is left of the caller's Max-Forwards (RFC 7332).
    #[serde(default)]
    pub max_forwards: Option<u8>,
    /// How often it has been made in vain.
    #[serde(skip)]
    pub earlier_attempts: u16,
}

impl CallRequest {
    pub fn new(caller: Party, callee: Party, urgency: Urgency) -> Self {
        Self {
            caller,
            callee,
            rivals: None,
            commencement: None,
            urgency,
            history: History::default(),
            forwardings: Forwardings::default(),
            is_imminent_peril: false,
            group: None,
            max_forwards: None,
            earlier_attempts: 0,
        }
    }

    pub fn emergency_level(&self) -> EmergencyLevel {
        match (self.urgency.is_emergency, self.is_imminent_peril) {
            (true, _) => EmergencyLevel::Emergency,
            (false, true) => EmergencyLevel::ImminentPeril,
            (false, false) => EmergencyLevel::None,
        }
    }

    pub fn is_automatic(&self) -> bool {
        self.commencement.is_some_and(|mode| mode != Commencement::Manual)
    }
}

/// What a party says in a call that is up: who they now are, and how urgent the call now is.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(bound = "A: Default")]
pub struct Change<A> {
    pub party: Party,
    pub priority: Option<Priority>,
    pub is_emergency: Option<bool>,
    pub is_imminent_peril: Option<bool>,
    /// Stated towards MCPTT, in a group call.
    pub group: Option<(GroupMode, McpttId)>,
    #[serde(skip)]
    pub attachments: A,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stage {
    Progress,
    Forwarded,
    Ringing,
    Answered,
}

/// IWF ringing, or an IWF private call response of success (table 10.4.1.3-1).
pub struct Reply<A> {
    pub stage: Stage,
    /// Who rings or has answered, as far as the message says.
    pub party: Party,
    pub attachments: A,
}

/// IWF call end request (table 10.4.1.5-1), or a call response of failure.
pub struct CallEnd<A> {
    pub cause: Cause,
    /// Who ends the call, as far as the message says.
    pub party: Party,
    pub attachments: A,
}

impl<A: Default> From<Cause> for CallEnd<A> {
    fn from(cause: Cause) -> Self {
        Self { cause, party: Party::default(), attachments: A::default() }
    }
}
