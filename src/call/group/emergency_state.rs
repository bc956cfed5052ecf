//! The in-progress emergency and imminent peril states of a group (TS 23.379 10.6.2.6, TS 24.379 annex G).
//!
//! ```text
//! NoEmergency <──> ImminentPeril <──> Emergency        a call to an ordinary address
//!      │  ^                               │
//!      │  └──GSM-R ends its call──┐       │ a railway emergency address joins
//!      v                          │       v
//! RailwayOnly <──MCPTT cancels── RailwayEmergency      a call to a railway emergency address
//!      └─────────it is raised─────────^
//! ```

use serde::{Deserialize, Serialize};

use super::attendance::Attendance;
use crate::clock::Instant;
use crate::iwf::{EmergencyLevel, Party};
use crate::routing::{ParticipantId, Role};

#[derive(Serialize, Deserialize)]
struct Raiser {
    id: ParticipantId,
    /// The user on that leg who has raised it, while they can be told from the others there.
    user: Option<Party>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct InProgress {
    /// In the order in which they have raised it. It lasts until each has withdrawn.
    raisers: Vec<Raiser>,
    /// Those in MCPTT whom we have told of it, and must tell of its end.
    notified: Vec<ParticipantId>,
    /// Those whose last leg was ended on purpose.
    hung_up: Vec<ParticipantId>,
}

#[derive(Serialize, Deserialize)]
pub enum EmergencyState {
    NoEmergency,
    ImminentPeril(InProgress),
    /// The attendance is that of the latest to have been raised.
    Emergency(InProgress, Box<Attendance>),
    /// An emergency that is one in GSM-R by the group's address.
    RailwayEmergency(InProgress, Box<Attendance>),
    /// GSM-R's call is a railway emergency call until it ends, and ranks as one, though MCPTT has no emergency.
    RailwayOnly {
        imminent_peril: Option<InProgress>,
    },
}

pub enum Event<'a> {
    /// Raises it, raises it anew, lowers or cancels it.
    Set {
        level: EmergencyLevel,
        by: &'a ParticipantId,
        user: &'a Party,
        at: Instant,
    },
    RailwayAddressJoined,
    RailwayCallEnded,
    Notified(&'a ParticipantId),
    Left {
        who: &'a ParticipantId,
        has_hung_up: bool,
    },
    /// One of several raisers is done with it.
    Withdrawn(&'a ParticipantId),
    /// A raiser's leg speaks for someone who may be another user.
    SpeakerUnknown(&'a ParticipantId),
    /// Another dispatcher is now the one who has raised it.
    HandedOver {
        from: &'a ParticipantId,
        to: &'a ParticipantId,
    },
    /// The call ends, and it is known to be over.
    Over,
}

impl EmergencyState {
    /// Gives those who are owed the news that the level they were told of is over.
    pub fn handle(&mut self, event: Event<'_>) -> Vec<ParticipantId> {
        let (before, mut is_railway) = (self.level(), self.is_railway_emergency());
        let (mut level, mut owed) = (before, Vec::new());
        let (mut it, mut attendance) = match std::mem::replace(self, Self::NoEmergency) {
            Self::NoEmergency => Default::default(),
            Self::ImminentPeril(it) => (it, None),
            Self::Emergency(it, attendance) | Self::RailwayEmergency(it, attendance) => (it, Some(attendance)),
            Self::RailwayOnly { imminent_peril } => (imminent_peril.unwrap_or_default(), None),
        };
        match event {
            Event::Set { level: new, by, user, at } => {
                it.raisers.retain(|raiser| new == before && raiser.id != *by && !it.hung_up.contains(&raiser.id));
                it.raisers.push(Raiser { id: by.clone(), user: Some(user.clone()) });
                it.hung_up.retain(|other| other != by);
                owed.extend(it.notified.extract_if(.., |_| new < before));
                (level, attendance) =
                    (new, Some(Box::new(Attendance::new(by.clone(), user.clone(), attendance.as_deref(), at))));
            }
            Event::RailwayAddressJoined => is_railway = true,
            Event::RailwayCallEnded => is_railway = false,
            Event::Notified(who) => it.notified.extend((!it.notified.contains(who)).then(|| who.clone())),
            Event::Left { who, has_hung_up } => {
                it.hung_up.retain(|other| other != who);
                it.hung_up.extend(has_hung_up.then(|| who.clone()));
            }
            Event::Withdrawn(who) => it.raisers.retain(|raiser| raiser.id != *who),
            Event::SpeakerUnknown(who) => {
                it.raisers.iter_mut().filter(|it| it.id == *who).for_each(|it| it.user = None)
            }
            Event::HandedOver { from, to } => {
                let raisers = it.raisers.iter_mut().filter(|raiser| raiser.id == *from);
                raisers.for_each(|raiser| *raiser = Raiser { id: to.clone(), user: None });
            }
            Event::Over => owed = std::mem::take(&mut it.notified),
        }
        *self = match (level, attendance, is_railway) {
            (EmergencyLevel::Emergency, Some(attendance), true) => Self::RailwayEmergency(it, attendance),
            (EmergencyLevel::Emergency, Some(attendance), false) => Self::Emergency(it, attendance),
            (EmergencyLevel::ImminentPeril, _, true) => Self::RailwayOnly { imminent_peril: Some(it) },
            (EmergencyLevel::ImminentPeril, _, false) => Self::ImminentPeril(it),
            (.., true) => Self::RailwayOnly { imminent_peril: None },
            (.., false) => Self::NoEmergency,
        };
        owed
    }

    /// As MCPTT has it.
    pub fn level(&self) -> EmergencyLevel {
        match self {
            Self::NoEmergency | Self::RailwayOnly { imminent_peril: None } => EmergencyLevel::None,
            Self::ImminentPeril(_) | Self::RailwayOnly { .. } => EmergencyLevel::ImminentPeril,
            Self::Emergency(..) | Self::RailwayEmergency(..) => EmergencyLevel::Emergency,
        }
    }

    pub fn is_railway_emergency(&self) -> bool {
        matches!(self, Self::RailwayEmergency(..) | Self::RailwayOnly { .. })
    }

    pub fn attendance(&self) -> Option<&Attendance> {
        let (Self::Emergency(_, attendance) | Self::RailwayEmergency(_, attendance)) = self else { return None };
        Some(attendance)
    }

    pub fn attendance_mut(&mut self) -> Option<&mut Attendance> {
        let (Self::Emergency(_, attendance) | Self::RailwayEmergency(_, attendance)) = self else { return None };
        Some(attendance)
    }

    fn raisers(&self) -> impl Iterator<Item = &Raiser> {
        self.in_progress().into_iter().flat_map(|it| &it.raisers)
    }

    pub fn raiser_ids(&self) -> impl Iterator<Item = &ParticipantId> {
        self.raisers().map(|raiser| &raiser.id)
    }

    pub fn was_raised_by(&self, who: &ParticipantId) -> bool {
        self.raisers().any(|raiser| raiser.id == *who)
    }

    /// Whether it is over when `who` is done with it. Those who have raised it while a network's call was up
    /// have joined that call, and it ends for them too.
    pub fn rests_on(&self, who: &ParticipantId) -> bool {
        let mut holders = self.raisers().filter(|raiser| raiser.id == *who || !self.has_hung_up(&raiser.id));
        holders.next().is_some_and(|first| first.id == *who)
            && holders.all(|later| who.role.is_network() && later.id.role != Role::Dispatcher)
    }

    /// Whether `user`, on the leg of `who`, has raised an emergency.
    pub fn is_raiser(&self, who: &ParticipantId, user: &Party) -> bool {
        // An anchor has one ID for everyone behind it.
        let is_them =
            |raiser: &Party| raiser.is_same_user(user) && (who.role != Role::Dispatcher || raiser.alias == user.alias);
        self.level() == EmergencyLevel::Emergency
            && self.raisers().any(|raiser| raiser.id == *who && raiser.user.as_ref().is_some_and(is_them))
    }

    pub fn has_hung_up(&self, who: &ParticipantId) -> bool {
        self.in_progress().is_some_and(|it| it.hung_up.contains(who))
    }

    /// All that it may have to call or tell, for a checkpoint to be completed.
    pub fn ids_mut(&mut self) -> impl Iterator<Item = &mut ParticipantId> {
        let (in_progress, attendance) = match self {
            Self::NoEmergency => (None, None),
            Self::ImminentPeril(it) => (Some(it), None),
            Self::Emergency(it, attendance) | Self::RailwayEmergency(it, attendance) => (Some(it), Some(attendance)),
            Self::RailwayOnly { imminent_peril } => (imminent_peril.as_mut(), None),
        };
        let attendees = attendance.into_iter().flat_map(|it| &mut it.attendees).map(|attendee| &mut attendee.id);
        in_progress.into_iter().flat_map(|it| &mut it.notified).chain(attendees)
    }

    fn in_progress(&self) -> Option<&InProgress> {
        match self {
            Self::NoEmergency => None,
            Self::ImminentPeril(it) | Self::Emergency(it, _) | Self::RailwayEmergency(it, _) => Some(it),
            Self::RailwayOnly { imminent_peril } => imminent_peril.as_ref(),
        }
    }
}
