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

use crate::iwf::EmergencyLevel;
use crate::routing::ParticipantId;

#[derive(Serialize, Deserialize)]
pub struct InProgress {
    pub raised_by: ParticipantId,
    /// Those in MCPTT whom we have told of it, and must tell of its end.
    notified: Vec<ParticipantId>,
    /// The dispatchers and hosts whose last leg was ended on purpose.
    hung_up: Vec<ParticipantId>,
}

#[derive(Serialize, Deserialize)]
pub enum EmergencyState {
    NoEmergency,
    ImminentPeril(InProgress),
    Emergency(InProgress),
    /// An emergency that is one in GSM-R by the group's address.
    RailwayEmergency(InProgress),
    /// GSM-R's call is a railway emergency call until it ends, and ranks as one, though MCPTT has no emergency.
    RailwayOnly {
        imminent_peril: Option<InProgress>,
    },
}

pub enum Event<'a> {
    /// Raises, lowers or cancels it.
    Set {
        level: EmergencyLevel,
        by: &'a ParticipantId,
    },
    RailwayAddressJoined,
    RailwayCallEnded,
    Notified(&'a ParticipantId),
    Left {
        who: &'a ParticipantId,
        has_hung_up: bool,
    },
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
        let is_over = match event {
            Event::Set { level, .. } => level < self.level(),
            _ => matches!(event, Event::Over),
        };
        let owed = self.in_progress_mut().filter(|_| is_over).map(|it| std::mem::take(&mut it.notified));
        let (level, is_railway) = (self.level(), self.is_railway_emergency());
        match (event, self.in_progress_mut()) {
            (Event::Set { level, by }, Some(in_progress)) => {
                in_progress.raised_by = by.clone();
                self.enter(level, is_railway, None);
            }
            (Event::Set { level, by }, None) => {
                let fresh = InProgress { raised_by: by.clone(), notified: Vec::new(), hung_up: Vec::new() };
                self.enter(level, is_railway, Some(fresh));
            }
            (Event::RailwayAddressJoined, _) => self.enter(level, true, None),
            (Event::RailwayCallEnded, _) => self.enter(level, false, None),
            (Event::Notified(who), Some(InProgress { notified, .. })) if !notified.contains(who) => {
                notified.push(who.clone())
            }
            (Event::Left { who, has_hung_up }, Some(InProgress { hung_up, .. })) => {
                hung_up.retain(|other| other != who);
                hung_up.extend(has_hung_up.then(|| who.clone()));
            }
            (Event::HandedOver { from, to }, Some(InProgress { raised_by, .. })) if raised_by == from => {
                *raised_by = to.clone()
            }
            (Event::Notified(_) | Event::Left { .. } | Event::HandedOver { .. } | Event::Over, _) => {}
        }
        owed.unwrap_or_default()
    }

    /// What is in progress goes along, unless there is a `fresh` one.
    fn enter(&mut self, level: EmergencyLevel, is_railway: bool, fresh: Option<InProgress>) {
        let current = match std::mem::replace(self, Self::NoEmergency) {
            Self::NoEmergency => None,
            Self::ImminentPeril(it) | Self::Emergency(it) | Self::RailwayEmergency(it) => Some(it),
            Self::RailwayOnly { imminent_peril } => imminent_peril,
        };
        *self = match (level, fresh.or(current), is_railway) {
            (EmergencyLevel::Emergency, Some(it), true) => Self::RailwayEmergency(it),
            (EmergencyLevel::Emergency, Some(it), false) => Self::Emergency(it),
            (EmergencyLevel::ImminentPeril, imminent_peril, true) => Self::RailwayOnly { imminent_peril },
            (EmergencyLevel::ImminentPeril, Some(it), false) => Self::ImminentPeril(it),
            (.., true) => Self::RailwayOnly { imminent_peril: None },
            (.., false) => Self::NoEmergency,
        };
    }

    /// As MCPTT has it.
    pub fn level(&self) -> EmergencyLevel {
        match self {
            Self::NoEmergency | Self::RailwayOnly { imminent_peril: None } => EmergencyLevel::None,
            Self::ImminentPeril(_) | Self::RailwayOnly { .. } => EmergencyLevel::ImminentPeril,
            Self::Emergency(_) | Self::RailwayEmergency(_) => EmergencyLevel::Emergency,
        }
    }

    pub fn is_railway_emergency(&self) -> bool {
        matches!(self, Self::RailwayEmergency(_) | Self::RailwayOnly { .. })
    }

    pub fn was_raised_by(&self, who: &ParticipantId) -> bool {
        self.in_progress().is_some_and(|it| it.raised_by == *who)
    }

    pub fn has_hung_up(&self, who: &ParticipantId) -> bool {
        self.in_progress().is_some_and(|it| it.hung_up.contains(who))
    }

    /// All that it names, for a checkpoint to be completed.
    pub fn ids_mut(&mut self) -> impl Iterator<Item = &mut ParticipantId> {
        self.in_progress_mut().into_iter().flat_map(|it| it.notified.iter_mut().chain([&mut it.raised_by]))
    }

    fn in_progress(&self) -> Option<&InProgress> {
        match self {
            Self::NoEmergency => None,
            Self::ImminentPeril(it) | Self::Emergency(it) | Self::RailwayEmergency(it) => Some(it),
            Self::RailwayOnly { imminent_peril } => imminent_peril.as_ref(),
        }
    }

    fn in_progress_mut(&mut self) -> Option<&mut InProgress> {
        match self {
            Self::NoEmergency => None,
            Self::ImminentPeril(it) | Self::Emergency(it) | Self::RailwayEmergency(it) => Some(it),
            Self::RailwayOnly { imminent_peril } => imminent_peril.as_mut(),
        }
    }
}
