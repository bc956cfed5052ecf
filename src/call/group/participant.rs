//! One leg of a group call, and its state.
//!
//! ```text
//!  ┌─ Current ────────────────┐  its party calls again   ┌─ Replaced ───┐
//!  │ Invited ─┬──> Connected  │ ───────────────────────> │ the same     │
//!  │ Calling ─┘               │ <─────────────────────── │ three phases │
//!  └──────────────────────────┘  the newer leg ends      └──────────────┘
//!        │            └──the call is killed──> Terminating      │
//!        └─────────────────> Released <────────────┴────────────┘
//! ```

use serde::{Deserialize, Serialize};

use crate::call::connection::Connection;
use crate::clock::Instant;
use crate::floor::Keypad;
use crate::iwf::{CallRequest, Cause, EmergencyLevel, McpttId};
use crate::media::EndId;
use crate::routing::{ParticipantId, Role};
use crate::timers::earliest;

/// How far a leg has come.
#[derive(Serialize, Deserialize)]
pub enum Phase {
    Invited {
        /// Until when it may answer.
        until: Instant,
        /// The group that a host was asked for.
        called: Option<McpttId>,
        is_retry: bool,
    },
    /// It has called, and has not been answered.
    Calling(Box<CallRequest>),
    Connected {
        /// Whether GSM-R has been told to let its mobiles hear us.
        is_unmuted: bool,
        /// Whether they have yet to hear some of what was said.
        #[serde(skip)]
        is_behind: bool,
        keypad: Keypad,
    },
}

#[derive(Serialize, Deserialize)]
pub enum State {
    Current(Phase),
    /// A newer leg has taken its place. It is kept for a moment, in case the peer drops that one.
    Replaced {
        phase: Phase,
        until: Instant,
    },
    /// It has been told to end its call, and is released once the keys are out or the INFO is answered.
    Terminating {
        until: Instant,
        cause: Cause,
        is_by_keys: bool,
    },
    /// Its ports are free. It is kept until its leg has closed.
    Released,
}

pub enum Event {
    /// By it, or by us.
    Answered,
    Replaced {
        until: Instant,
    },
    Reinstated,
    Killed {
        until: Instant,
        cause: Cause,
        is_by_keys: bool,
    },
    Released,
}

impl State {
    pub fn handle(&mut self, event: Event) {
        let answered = |phase| match phase {
            Phase::Invited { .. } | Phase::Calling(_) => {
                Phase::Connected { is_unmuted: false, is_behind: false, keypad: Keypad::default() }
            }
            connected => connected,
        };
        *self = match (std::mem::replace(self, Self::Released), event) {
            (Self::Current(phase), Event::Answered) => Self::Current(answered(phase)),
            (Self::Replaced { phase, until }, Event::Answered) => Self::Replaced { phase: answered(phase), until },
            (Self::Current(phase), Event::Replaced { until }) => Self::Replaced { phase, until },
            (Self::Replaced { phase, .. }, Event::Reinstated) => Self::Current(phase),
            (
                Self::Current(Phase::Connected { .. }) | Self::Terminating { .. },
                Event::Killed { until, cause, is_by_keys },
            ) => Self::Terminating { until, cause, is_by_keys },
            (_, Event::Released) => Self::Released,
            (state, Event::Answered | Event::Replaced { .. } | Event::Reinstated | Event::Killed { .. }) => state,
        };
    }

    pub fn phase(&self) -> Option<&Phase> {
        let (Self::Current(phase) | Self::Replaced { phase, .. }) = self else { return None };
        Some(phase)
    }
}

#[derive(Serialize, Deserialize)]
pub struct Participant {
    pub id: ParticipantId,
    pub connection: Connection,
    pub state: State,
    /// Whether it has called us, and whether a whole GSM-R group call is behind it.
    pub has_called: bool,
    pub is_anchor: bool,
    #[serde(default)]
    pub refuses_info: bool,
    /// The level of the call as it knows it.
    pub known_level: EmergencyLevel,
    /// What its priority last meant, in GSM-R: a refresh repeats that.
    pub stated_level: EmergencyLevel,
}

impl Participant {
    pub fn new(id: ParticipantId, connection: Connection, phase: Phase, level: EmergencyLevel) -> Self {
        Self {
            has_called: matches!(phase, Phase::Calling(_)),
            is_anchor: id.role == Role::Dispatcher,
            refuses_info: false,
            id,
            connection,
            state: State::Current(phase),
            known_level: level,
            stated_level: level,
        }
    }

    pub fn end(&self) -> EndId {
        self.connection.ports.end
    }

    pub fn is_present(&self) -> bool {
        self.state.phase().is_some()
    }

    pub fn is_current(&self) -> bool {
        matches!(self.state, State::Current(_))
    }

    pub fn is_invited(&self) -> bool {
        matches!(self.state.phase(), Some(Phase::Invited { .. }))
    }

    pub fn is_in(&self) -> bool {
        matches!(self.state, State::Current(Phase::Connected { .. }))
    }

    /// Whether it takes part in floor control. A caller without an offer does once its ACK has the answer.
    pub fn has_media(&self) -> bool {
        self.is_in() && self.connection.leg.media().plan().is_some()
    }

    pub fn is_unmuted(&self) -> bool {
        matches!(self.state.phase(), Some(Phase::Connected { is_unmuted: true, .. }))
    }

    pub fn is_released(&self) -> bool {
        matches!(self.state, State::Released)
    }

    pub fn is_closed(&self) -> bool {
        self.is_released() && self.connection.leg.is_closed()
    }

    pub fn deadline(&self) -> Option<Instant> {
        let ringing = if let Some(Phase::Invited { until, .. }) = self.state.phase() { Some(*until) } else { None };
        let own = match self.state {
            State::Replaced { until, .. } | State::Terminating { until, .. } => Some(until),
            State::Current(_) | State::Released => None,
        };
        earliest([self.connection.leg.deadline(), ringing, own])
    }
}
