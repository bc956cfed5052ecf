//! What can be seen of an emergency from outside the gateway.

use serde_json::Value;

use crate::scenarios::prelude::*;

/// Who controls the group's calls.
#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    Ours,
    Hosted,
    /// An FRMCS server, which is sent an ad hoc alert first.
    ByCriteria,
}

impl Form {
    pub const ALL: [Self; 3] = [Self::Ours, Self::Hosted, Self::ByCriteria];
}

impl Msg {
    /// What it says of the emergency, in either form.
    pub fn says_emergency(&self) -> Option<&str> {
        let cancellation = self.xml("adhoc-alert-ind").filter(|is_raised| *is_raised == "false");
        self.xml("emergency-ind").or(self.xml("adhoc-emergency-ind")).or(cancellation)
    }

    pub fn is_ad_hoc_alert(&self) -> bool {
        self.kind() == "MESSAGE" && self.xml("adhoc-alert-ind") == Some("true")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Party {
    Anchor,
    Host,
    Ann,
    /// He is in `may_end`.
    Bob,
    Carol,
}

impl Party {
    pub fn of_group(form: Form) -> &'static [Self] {
        if form != Form::Ours {
            &[Self::Anchor, Self::Host]
        } else {
            &[Self::Anchor, Self::Ann, Self::Bob, Self::Carol]
        }
    }

    pub fn side(self) -> Side {
        if self == Self::Anchor { Gsmr } else { Mcptt }
    }

    pub fn is_network(self) -> bool {
        self <= Self::Host
    }

    /// For its media ports.
    pub fn slot(self) -> u16 {
        (self as u16).saturating_sub(Self::Ann as u16)
    }

    pub fn id(self) -> &'static str {
        [OURS, THEIRS, ANN, BOB, CAROL][self as usize]
    }

    /// Whom a request of the gateway's outside any dialog is for, if it is about the emergency's group.
    pub fn called_by(request: &Msg) -> Option<Self> {
        match request.side {
            Gsmr => request.uri().contains(REC).then_some(Self::Anchor),
            Mcptt if request.xml("session-type") == Some("adhoc") => Some(Self::Host),
            Mcptt => [Self::Host, Self::Ann, Self::Bob, Self::Carol].into_iter().find(|it| it.id() == request.target()),
        }
    }
}

#[derive(Clone)]
pub enum Seen {
    /// With its body as text.
    FromPeer(Party, Msg),
    FromGateway(Msg),
    /// An RFC 4733 event, to GSM-R.
    Key(u8),
    FloorRequest(Party, u8),
    Floor {
        to: Party,
        name: String,
        has_position: bool,
    },
    /// A frame of A-law that a user has said.
    Said(Party, Vec<u8>),
    Heard(Party, Vec<u8>),
    OperatorKills,
    /// The gateway has been down for that long, until now.
    Outage(u64),
    /// No socket can be had, and no ordinary call has one to give up.
    Shortage(bool),
    /// By how much the count of emergencies that have not reached the other network has risen.
    Unreached(f64),
    Record(Value),
    Nothing,
}

/// A promise, by its number in docs/reference/emergency.md, and how it was broken.
pub type Verdict = Result<(), (u8, String)>;

pub fn require(holds: bool, promise: u8, otherwise: impl FnOnce() -> String) -> Verdict {
    if holds { Ok(()) } else { Err((promise, otherwise())) }
}
