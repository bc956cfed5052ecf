//! The state of a group call.
//!
//! ```text
//! Setup ──a caller is answered──> Connected
//!   └─────────────────────────────────┴──> Terminating ──GSM-R has been told──> Released
//! ```

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::clock::Instant;
use crate::iwf::{Cause, McpttId};
use crate::record::CallState;
use crate::routing::ParticipantId;
use crate::timers::earliest;

/// Those whom a live call has yet to invite, and how its invitations have fared.
#[derive(Default, Serialize, Deserialize)]
pub struct Invitations {
    pub queue: VecDeque<ParticipantId>,
    /// When the next batch may go.
    pub due: Option<Instant>,
    /// Hosts that have said that we are not affiliated, and the group that each was asked for.
    pub after_affiliation: Vec<(ParticipantId, McpttId)>,
    /// The call ends with this if nobody else is left.
    pub last_refusal: Option<Cause>,
}

#[derive(Serialize, Deserialize)]
pub enum State {
    Setup(Invitations),
    Connected {
        invitations: Invitations,
        /// T4, the hang time (TS 24.380 6.3.4.3).
        idle_until: Option<Instant>,
        /// TNG3, the limit on its duration (TS 24.379 6.3.3.5).
        ends_by: Option<Instant>,
        /// The caller has been answered before anyone else is there. The floor opens when someone is.
        #[serde(default)]
        is_alone: bool,
    },
    /// Its emergency is over, and MCPTT is told so once GSM-R has been. With when the group last had one raised.
    Terminating {
        last_raised: Option<Instant>,
    },
    /// Its legs may still be closing.
    Released,
}

pub enum Event {
    Answered {
        ends_by: Option<Instant>,
    },
    FloorOpened,
    /// Starts the hang time, unless that is running.
    FloorIdle {
        until: Instant,
    },
    HangTimeStopped,
    Terminated {
        last_raised: Option<Instant>,
    },
    Released,
}

impl State {
    pub fn handle(&mut self, event: Event) {
        match (&mut *self, event) {
            (Self::Setup(invitations), Event::Answered { ends_by }) => {
                *self = Self::Connected {
                    invitations: std::mem::take(invitations),
                    idle_until: None,
                    ends_by,
                    is_alone: true,
                };
            }
            (Self::Connected { is_alone, .. }, Event::FloorOpened) => *is_alone = false,
            (Self::Setup(_) | Self::Connected { .. }, Event::Terminated { last_raised }) => {
                *self = Self::Terminating { last_raised }
            }
            (Self::Connected { idle_until, .. }, Event::FloorIdle { until }) => {
                *idle_until = idle_until.or(Some(until))
            }
            (Self::Connected { idle_until, .. }, Event::HangTimeStopped) => *idle_until = None,
            (_, Event::Released) => *self = Self::Released,
            _ => {}
        }
    }

    pub fn invitations(&self) -> Option<&Invitations> {
        let (Self::Setup(invitations) | Self::Connected { invitations, .. }) = self else { return None };
        Some(invitations)
    }

    pub fn invitations_mut(&mut self) -> Option<&mut Invitations> {
        let (Self::Setup(invitations) | Self::Connected { invitations, .. }) = self else { return None };
        Some(invitations)
    }

    pub fn idle_until(&self) -> Option<Instant> {
        if let Self::Connected { idle_until, .. } = self { *idle_until } else { None }
    }

    pub fn ends_by(&self) -> Option<Instant> {
        if let Self::Connected { ends_by, .. } = self { *ends_by } else { None }
    }

    /// Without [`Self::ends_by`], which not every call heeds.
    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.invitations()?.due, self.idle_until()])
    }

    pub fn view(&self) -> Option<CallState> {
        match self {
            Self::Setup(_) => Some(CallState::Calling),
            Self::Connected { .. } => Some(CallState::Connected),
            Self::Terminating { .. } | Self::Released => None,
        }
    }
}
