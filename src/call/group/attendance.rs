//! Where each party stands in an emergency: everyone is in it or is being called, unless they have chosen not to be.
//!
//! ```text
//! Invited ──answers──> In ──hangs up──> HungUp
//!  │  ^ │               │ is lost
//!  │  │ └──fails──> Waiting ──may not be called again──> GivenUp
//!  │  └──its pause is over──┘
//!  └──declines──> Declined
//! ```

use serde::{Deserialize, Serialize};

use crate::clock::Instant;
use crate::iwf::{Cause, Party, Side};
use crate::record::{EmergencyOutcome, PartyOutcome, PartyState};
use crate::routing::{ParticipantId, Role, Systems};
use crate::timers::earliest;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Status {
    /// By us, or it has called and is not answered yet.
    Invited,
    In,
    /// For its pause to end, and then for its turn among the node's recalls.
    Waiting {
        until: Instant,
        has_turn: bool,
    },
    HungUp,
    Declined,
    GivenUp,
}

pub enum Event {
    Expected,
    Invited,
    Joined,
    Failed { cause: Cause, until: Instant },
    TurnBooked(Instant),
    HungUp,
    Declined(Cause),
    GivenUp,
}

#[derive(Serialize, Deserialize)]
pub struct Attendee {
    pub id: ParticipantId,
    pub status: Status,
    pub reached_at: Option<Instant>,
    attempts: u32,
    /// Since it was last in the call.
    pub failures: u16,
    cause: Option<Cause>,
    /// When its leg last showed that it was up.
    pub heard_at: Option<Instant>,
    /// When a network that is lost is reported, unless it is back.
    pub loss_due: Option<Instant>,
}

impl Attendee {
    pub fn handle(&mut self, event: Event, now: Instant) {
        self.status = match event {
            Event::Expected => Status::Invited,
            Event::Invited => {
                self.attempts = self.attempts.saturating_add(1);
                Status::Invited
            }
            Event::Joined => {
                (self.reached_at, self.heard_at) = (self.reached_at.or(Some(now)), Some(now));
                (self.failures, self.cause, self.loss_due) = (0, None, None);
                Status::In
            }
            Event::Failed { cause, until } => {
                (self.failures, self.cause) = (self.failures.saturating_add(1), Some(cause));
                Status::Waiting { until, has_turn: false }
            }
            Event::TurnBooked(until) => Status::Waiting { until, has_turn: true },
            Event::HungUp => {
                (self.cause, self.loss_due) = (None, None);
                Status::HungUp
            }
            Event::Declined(cause) => {
                self.cause = Some(cause);
                Status::Declined
            }
            Event::GivenUp => Status::GivenUp,
        };
    }

    pub fn is_waiting(&self) -> bool {
        matches!(self.status, Status::Waiting { .. })
    }

    /// It was in the call, and has not chosen to leave.
    pub fn is_lost(&self) -> bool {
        self.reached_at.is_some() && !matches!(self.status, Status::In | Status::HungUp)
    }
}

#[derive(Serialize, Deserialize)]
pub struct Attendance {
    pub raised_at: Instant,
    pub raiser: ParticipantId,
    raised_by: Party,
    pub attendees: Vec<Attendee>,
    /// When it is counted as failed, unless it has reached the other network.
    pub verdict_due: Option<Instant>,
    /// When the call is closed for lack of anyone who could end it, and for lack of anyone at all.
    pub unattended_until: Option<Instant>,
    pub empty_until: Option<Instant>,
    /// It has been restored after so long that it may be over. Nobody is called until that is known.
    pub is_stale: bool,
    /// The GSM-R groups that the emergency before this one had lost.
    #[serde(default)]
    lost_before: Vec<ParticipantId>,
}

impl Attendance {
    pub fn new(raiser: ParticipantId, raised_by: Party, before: Option<&Self>, now: Instant) -> Self {
        let lost_before = before.into_iter().flat_map(Self::lost_in_gsmr).cloned().collect();
        let (attendees, verdict_due, unattended_until, empty_until, is_stale) = Default::default();
        Self {
            raised_at: now,
            raiser,
            raised_by,
            attendees,
            verdict_due,
            unattended_until,
            empty_until,
            is_stale,
            lost_before,
        }
    }

    pub fn find(&self, id: &ParticipantId) -> Option<&Attendee> {
        self.attendees.iter().find(|attendee| attendee.id == *id)
    }

    pub fn entry(&mut self, id: &ParticipantId) -> &mut Attendee {
        let index = self.attendees.iter().position(|attendee| attendee.id == *id).unwrap_or_else(|| {
            let (reached_at, attempts, failures, cause, heard_at, loss_due) = Default::default();
            let (id, status) = (id.clone(), Status::Invited);
            self.attendees.push(Attendee { id, status, reached_at, attempts, failures, cause, heard_at, loss_due });
            self.attendees.len() - 1
        });
        &mut self.attendees[index]
    }

    pub fn deadline(&self) -> Option<Instant> {
        let of_attendee = |attendee: &Attendee| match attendee.status {
            Status::Waiting { until, .. } if !self.is_stale => earliest([Some(until), attendee.loss_due]),
            _ => attendee.loss_due,
        };
        earliest(self.attendees.iter().map(of_attendee).chain([
            self.verdict_due,
            self.unattended_until,
            self.empty_until,
        ]))
    }

    /// The groups whose calls may be going on without us.
    pub fn lost_in_gsmr(&self) -> impl Iterator<Item = &ParticipantId> {
        let is_lost = |it: &&Attendee| it.is_lost() || (it.reached_at.is_none() && self.lost_before.contains(&it.id));
        self.attendees.iter().filter(|it| it.id.role == Role::Dispatcher).filter(is_lost).map(|it| &it.id)
    }

    fn others(&self) -> impl Iterator<Item = &Attendee> {
        self.attendees.iter().filter(|attendee| attendee.id != self.raiser)
    }

    pub fn has_reached_anybody(&self) -> bool {
        self.others().any(|attendee| attendee.reached_at.is_some())
    }

    pub fn has_reached_other_network(&self) -> bool {
        let other_side: Side = self.raiser.system.side.other();
        self.others().any(|attendee| attendee.id.system.side == other_side && attendee.reached_at.is_some())
            && self.others().all(|attendee| !attendee.id.role.is_network() || attendee.reached_at.is_some())
    }

    pub fn outcome(&self, systems: &Systems) -> EmergencyOutcome {
        let party = |Attendee { id, status, reached_at, attempts, cause, .. }: &Attendee| PartyOutcome {
            name: id.name.clone(),
            role: id.role.label().into(),
            side: id.system.side,
            system: systems.policy(id.system).name.clone(),
            state: match status {
                Status::In => PartyState::In,
                Status::Invited | Status::Waiting { .. } => PartyState::Calling,
                Status::HungUp => PartyState::HungUp,
                Status::Declined => PartyState::Declined,
                Status::GivenUp => PartyState::GivenUp,
            },
            reached_after_ms: reached_at.map(|at| (at - self.raised_at).as_millis() as u64),
            attempts: *attempts,
            cause: match (cause, status) {
                (None, Status::Invited) => Some("there is no answer yet".into()),
                (cause, _) => cause.as_ref().map(|cause| cause.plain_words().into()),
            },
        };
        EmergencyOutcome {
            raised_at: self.raised_at.time_of_day(),
            raised_by: self.raised_by.clone(),
            from: self.raiser.system.side,
            reached_other_network: self.has_reached_other_network(),
            parties: self.attendees.iter().map(party).collect(),
        }
    }
}
