//! A station leaves, or never comes, and what that means for the call.

use super::participant::{Participant, ParticipantState};
use super::{Ending, GroupCall};
use crate::call::Context;
use crate::iwf::{Cause, CauseKind, EmergencyLevel, McpttId};
use crate::routing::Screened;
use crate::routing::{ParticipantId, Role};

struct Departure {
    place: ParticipantId,
    cause: Cause,
    was_in: bool,
    was_calling: bool,
    /// It has hung up, rather than failed or refused.
    is_deliberate: bool,
    /// It has asked to end the call for everyone, and may.
    kills: bool,
}

impl GroupCall {
    /// A leg is over.
    pub(super) fn take_leave(&mut self, context: &mut Context, index: usize, cause: Cause) {
        let (departure, was_spare) = (self.departure(index, cause), self.stations[index].spare_until.is_some());
        let Departure { place, cause, .. } = &departure;
        if matches!(self.stations[index].standing, ParticipantState::Invited { .. }) && !was_spare {
            if self.ask_host_again(context, index, cause.kind) {
                return;
            }
            self.note_refusal(context, place, cause.clone());
        }
        tracing::info!(role = ?place.role, name = %place.name, cause = cause.text(), "leaves the group call");
        self.drop_station(context, index, cause);
        match self.stations.iter().rposition(|station| station.is_present() && station.place == *place) {
            Some(twin) => {
                self.stations[twin].spare_until.take_if(|_| !was_spare);
                self.refresh(context, twin);
            }
            None => self.go_on_without(context, departure),
        }
    }

    fn departure(&self, index: usize, cause: Cause) -> Departure {
        let Participant { place, standing, participant, .. } = &self.stations[index];
        let (was_in, was_calling) =
            (matches!(standing, ParticipantState::In), matches!(standing, ParticipantState::Calling(_)));
        // A leg that has failed is still open.
        let is_deliberate = (was_in || was_calling) && participant.leg.is_closed_by_peer() && cause.is_deliberate();
        let asks_to_kill = match place.role {
            Role::Host => !self.floor.we_arbitrate(),
            _ => cause.kind == CauseKind::Administrator,
        };
        let kills = was_in && is_deliberate && asks_to_kill && self.may_kill(index);
        Departure { place: place.clone(), cause, was_in, was_calling, is_deliberate, kills }
    }

    fn go_on_without(&mut self, context: &mut Context, departure: Departure) {
        let Departure { place, cause, was_in, was_calling, is_deliberate, kills } = departure;
        self.hung_up.retain(|network| *network != place);
        self.hung_up
            .extend((is_deliberate && matches!(place.role, Role::Dispatcher | Role::Host)).then(|| place.clone()));
        if place.role == Role::Dispatcher {
            self.find_successor(&place);
        }
        let is_originator = self.originator.as_ref() == Some(&place);
        let ends_it = match place.role {
            Role::Host if !self.floor.we_arbitrate() => true,
            // The call that GSM-R began is over there.
            Role::Dispatcher if is_originator && is_deliberate && !self.is_chat() => true,
            _ => kills || (is_originator && (self.is_broadcast() || was_calling)),
        };
        let is_all_clear = is_deliberate && (kills || self.raised_by.as_ref() == Some(&place));
        if ends_it || (is_deliberate && !self.has_quorum()) {
            self.end(context, Ending { cause, by: Some(place.system.side), kills, is_all_clear });
        } else if is_all_clear && place.role == Role::Dispatcher {
            self.is_railway_emergency = false;
            self.set_alarm(context, EmergencyLevel::None, &place);
        } else if was_in {
            self.last_refusal = Some(cause);
        }
    }

    /// Another GSM-R group may have raised the same call for itself, and is not done with it.
    fn find_successor(&mut self, gone: &ParticipantId) {
        let successor = self.present().find(|station| station.has_called && station.place.role == Role::Dispatcher);
        let Some(successor) = successor.map(|station| station.place.clone()) else { return };
        let titles = [&mut self.originator, &mut self.raised_by].into_iter().flatten();
        titles.filter(|title| **title == *gone).for_each(|title| *title = successor.clone());
    }

    /// True if a host's refusal is one that a second request can overcome.
    fn ask_host_again(&mut self, context: &mut Context, index: usize, kind: CauseKind) -> bool {
        let Participant {
            place,
            standing: ParticipantState::Invited { called: Some(called), is_retry: false, .. },
            ..
        } = &self.stations[index]
        else {
            return false;
        };
        let (place, called) = (place.clone(), called.clone());
        match kind {
            CauseKind::UnknownCallee if called != place.name => {
                // We have missed that the temporary group was dissolved.
                context.affiliation_server.memberships.regroup(&called, []);
                let Some(host) = place.group.as_ref().and_then(|group| ParticipantId::host(context.router(), group))
                else {
                    return false;
                };
                self.invite_again(context, index, host, place.name);
            }
            CauseKind::NotAffiliated => {
                // The switch sends our affiliation again, ahead of the second request.
                self.drop_station(context, index, &kind.into());
                self.retries.push((place, called));
            }
            _ => return false,
        }
        true
    }

    pub fn hosts_to_retry(&self) -> Vec<McpttId> {
        self.retries.iter().map(|(place, _)| place.name.clone()).collect()
    }

    pub fn retry_hosts(&mut self, context: &mut Context) {
        for (place, called) in std::mem::take(&mut self.retries) {
            if let Err(cause) = self.invite(context, &place, Some(called), true, &mut Screened::default()) {
                self.note_refusal(context, &place, cause);
            }
            self.settle(context);
        }
    }
}
