//! One leg of a group call.

use serde::{Deserialize, Serialize};

use crate::call::connection::Connection;
use crate::clock::Instant;
use crate::floor::Keypad;
use crate::iwf::{CallRequest, Cause, EmergencyLevel, McpttId};
use crate::media::EndId;
use crate::routing::{ParticipantId, Role};
use crate::timers::earliest;

#[derive(Serialize, Deserialize)]
pub enum ParticipantState {
    /// Until when it may answer; and for a host, the group that it was asked for.
    Invited {
        until: Instant,
        called: Option<McpttId>,
        is_retry: bool,
    },
    /// It has called, and has not been answered.
    Calling(Box<CallRequest>),
    In,
    /// It has been sent the keys that end its call, and is released once they are out.
    Killing(Instant, Cause),
    /// Its ports are free. It is kept until its leg has closed.
    Gone,
}

#[derive(Serialize, Deserialize)]
pub struct Participant {
    pub place: ParticipantId,
    pub participant: Connection,
    pub standing: ParticipantState,
    /// Another leg has taken its place. It is kept this long, in case the peer drops that one.
    pub spare_until: Option<Instant>,
    /// Whether it has called us, and whether a whole GSM-R group call is behind it.
    pub has_called: bool,
    pub is_anchor: bool,
    pub is_seated: bool,
    /// The state of the call as the station knows it.
    pub believes: EmergencyLevel,
    /// What its priority last meant, for a GSM-R station: a refresh repeats that.
    pub said: EmergencyLevel,
    pub is_unmuted: bool,
    pub keypad: Keypad,
}

impl Participant {
    pub fn new(
        place: ParticipantId,
        participant: Connection,
        standing: ParticipantState,
        alarm: EmergencyLevel,
    ) -> Self {
        let keypad = Keypad::default();
        Self {
            has_called: matches!(standing, ParticipantState::Calling(_)),
            is_anchor: place.role == Role::Dispatcher,
            place,
            participant,
            standing,
            spare_until: None,
            is_seated: false,
            believes: alarm,
            said: alarm,
            is_unmuted: false,
            keypad,
        }
    }

    pub fn end(&self) -> EndId {
        self.participant.ports.end
    }

    pub fn is_present(&self) -> bool {
        !matches!(self.standing, ParticipantState::Killing(..) | ParticipantState::Gone)
    }

    pub fn is_closed(&self) -> bool {
        matches!(self.standing, ParticipantState::Gone) && self.participant.leg.is_closed()
    }

    pub fn is_in(&self) -> bool {
        matches!(self.standing, ParticipantState::In) && self.spare_until.is_none()
    }

    pub fn deadline(&self) -> Option<Instant> {
        let own = match self.standing {
            ParticipantState::Invited { until, .. } | ParticipantState::Killing(until, _) => Some(until),
            _ => None,
        };
        earliest([self.participant.leg.deadline(), own, self.spare_until])
    }
}
