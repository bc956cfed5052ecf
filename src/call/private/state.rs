//! The two state machines of a private call.
//!
//! ```text
//! Setup ──a callee answers──> Connected          NoEmergency ──raised──> InProgress
//!   └─────────────────────────────┴──> Released                 cancelled │  ^ raised
//!                                                                         v  │
//!                                                                      Cancelled
//! ```

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use crate::clock::Instant;
use crate::floor::Floor;
use crate::iwf::{Attachments, CallRequest, Cause, Party, Stage};
use crate::leg::Alternative;
use crate::media::{EndId, Talker};
use crate::record::CallState;
use crate::timers::earliest;

/// One callee's invitation, which may have to be made again.
pub struct Invitation {
    pub request: CallRequest,
    /// Those who have forwarded the call so far.
    pub forwarded_by: Vec<Party>,
    /// Where those forwardings stand in the record's chain.
    pub links: Vec<usize>,
    /// Who a reply that names nobody speaks for: the callee, until there is reason to doubt that.
    pub presumed: Party,
    /// What a refusal has asked for. It is taken up once.
    pub alternative: Option<Alternative>,
    pub may_resolve: bool,
    /// The callee has refused so, and said that a MESSAGE will forward the call. It is waited for until then.
    pub announced: Option<(Instant, Cause)>,
}

impl Invitation {
    pub fn new(request: CallRequest, forwarded_by: Vec<Party>) -> Self {
        let (presumed, may_resolve) = (request.callee.clone(), request.callee.id.is_none());
        Self { presumed, request, forwarded_by, links: Vec::new(), alternative: None, may_resolve, announced: None }
    }
}

pub struct Setup {
    pub is_ringing: bool,
    pub rings_until: Instant,
    pub invitations: HashMap<EndId, Invitation>,
    /// The caller's, for each new invitation.
    pub attachments: Attachments,
    pub last_serial: u16,
    /// A second invitation that needs a floor port, for which the switch may have to pre-empt.
    pub stalled: Option<(usize, Invitation)>,
    /// The invitation to an emergency call that the network has failed, and when it is made again.
    pub retry: Option<(Instant, Invitation)>,
    /// The last reply passed on, and whether it opened early media.
    pub last_reply: Option<(Stage, bool)>,
}

impl Setup {
    pub fn new(rings_until: Instant, attachments: Attachments, last_serial: u16) -> Self {
        let (is_ringing, invitations, stalled, retry, last_reply) = Default::default();
        Self { is_ringing, rings_until, invitations, attachments, last_serial, stalled, retry, last_reply }
    }
}

#[derive(Serialize, Deserialize)]
pub enum TransferStage {
    /// Its invitations are in no checkpoint.
    Calling(#[serde(skip)] Option<Box<Setup>>),
    Asked {
        serial: u16,
        is_accepted: bool,
        until: Instant,
    },
    Done {
        until: Instant,
    },
}

#[derive(Serialize, Deserialize)]
pub struct Transfer {
    /// Their index among the participants.
    pub requester: usize,
    /// Why they have hung up, if they have not waited for the outcome.
    pub has_left: Option<Cause>,
    pub stage: TransferStage,
}

impl Transfer {
    pub fn setup(&self) -> Option<&Setup> {
        if let TransferStage::Calling(setup) = &self.stage { setup.as_deref() } else { None }
    }

    pub fn setup_mut(&mut self) -> Option<&mut Setup> {
        if let TransferStage::Calling(setup) = &mut self.stage { setup.as_deref_mut() } else { None }
    }

    pub fn deadline(&self) -> Option<Instant> {
        match &self.stage {
            TransferStage::Calling(setup) => setup.as_ref().map(|setup| setup.rings_until),
            TransferStage::Asked { until, .. } | TransferStage::Done { until } => Some(*until),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct FloorControl {
    pub floor: Floor,
    /// Whom the media plane lets through.
    pub talker: Talker,
    /// T4, while nobody has the floor.
    pub idle_until: Option<Instant>,
}

#[derive(Serialize, Deserialize)]
pub enum State {
    /// It has no checkpoint.
    #[serde(skip)]
    Setup(Box<Setup>),
    Connected {
        ends_by: Option<Instant>,
        /// `None` in full duplex.
        floor_control: Option<Box<FloorControl>>,
        #[serde(default)]
        transfer: Option<Box<Transfer>>,
    },
    /// Its ports are free. It is kept until its legs have closed, since a BYE may have to wait for an ACK.
    Released,
}

pub enum Event {
    Ringing,
    Answered {
        ends_by: Option<Instant>,
    },
    FloorControlAgreed(Option<Box<FloorControl>>),
    /// One begins, or is over.
    Transfer(Option<Box<Transfer>>),
    Released,
}

impl State {
    pub fn handle(&mut self, event: Event) {
        match (&mut *self, event) {
            (Self::Setup(setup), Event::Ringing) => setup.is_ringing = true,
            (Self::Setup(_), Event::Answered { ends_by }) => {
                *self = Self::Connected { ends_by, floor_control: None, transfer: None }
            }
            (Self::Connected { transfer, .. }, Event::Transfer(now)) => *transfer = now,
            (Self::Connected { floor_control, .. }, Event::FloorControlAgreed(agreed)) => *floor_control = agreed,
            (_, Event::Released) => *self = Self::Released,
            (_, Event::Ringing | Event::Answered { .. } | Event::FloorControlAgreed(_) | Event::Transfer(_)) => {}
        }
    }

    /// The call's own, or that of its transfer.
    pub fn setup(&mut self) -> Option<&mut Setup> {
        if let Self::Setup(setup) = self { Some(setup) } else { self.transfer_mut()?.setup_mut() }
    }

    /// The same, to be read.
    pub fn inviting(&self) -> Option<&Setup> {
        if let Self::Setup(setup) = self { Some(setup) } else { self.transfer()?.setup() }
    }

    pub fn transfer(&self) -> Option<&Transfer> {
        if let Self::Connected { transfer, .. } = self { transfer.as_deref() } else { None }
    }

    pub fn transfer_mut(&mut self) -> Option<&mut Transfer> {
        if let Self::Connected { transfer, .. } = self { transfer.as_deref_mut() } else { None }
    }

    pub fn floor_control(&self) -> Option<&FloorControl> {
        if let Self::Connected { floor_control, .. } = self { floor_control.as_deref() } else { None }
    }

    pub fn floor_control_mut(&mut self) -> Option<&mut FloorControl> {
        if let Self::Connected { floor_control, .. } = self { floor_control.as_deref_mut() } else { None }
    }

    pub fn floor_deadline(&self) -> Option<Instant> {
        self.floor_control().and_then(|control| earliest([control.floor.deadline(), control.idle_until]))
    }

    pub fn view(&self) -> Option<CallState> {
        match self {
            Self::Setup(setup) if setup.is_ringing => Some(CallState::Ringing),
            Self::Setup(_) => Some(CallState::Calling),
            Self::Connected { .. } => Some(CallState::Connected),
            Self::Released => None,
        }
    }
}

/// TS 23.379 10.7.2.4.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum EmergencyState {
    NoEmergency,
    /// With the index of the participant who has raised it.
    InProgress(usize),
    Cancelled,
}

pub enum EmergencyEvent {
    Raised { by: usize },
    Cancelled,
}

impl EmergencyState {
    /// False if that changes nothing.
    pub fn handle(&mut self, event: EmergencyEvent) -> bool {
        *self = match (*self, event) {
            (Self::NoEmergency | Self::Cancelled, EmergencyEvent::Raised { by }) => Self::InProgress(by),
            (Self::InProgress(_), EmergencyEvent::Cancelled) => Self::Cancelled,
            _ => return false,
        };
        true
    }

    pub fn is_in_progress(self) -> bool {
        matches!(self, Self::InProgress(_))
    }
}
