//! A participant leaves, or never comes, and what that means for the call.

use super::attendance::{self, Attendee};
use super::participant::{self, Participant, Phase};
use super::release::Ending;
use super::{GroupCall, emergency_state};
use crate::call::context::Context;
use crate::iwf::{Cause, CauseKind, EmergencyLevel, McpttId};
use crate::routing::{ParticipantId, Role, Screened};

struct Departure {
    id: ParticipantId,
    cause: Cause,
    was_in: bool,
    was_calling: bool,
    /// It has hung up, rather than failed or refused.
    is_deliberate: bool,
    has_declined: bool,
    /// It has asked to end the call for everyone, and may.
    kills: bool,
}

impl GroupCall {
    /// A leg is over.
    pub(super) fn take_departure(&mut self, context: &mut Context, index: usize, cause: Cause) {
        let (departure, was_current) = (self.departure(index, cause), self.participants[index].is_current());
        let Departure { id, cause, .. } = &departure;
        if self.participants[index].is_invited() && was_current {
            if self.ask_host_again(context, index, cause.kind) {
                return;
            }
            self.note_refusal(context, id, cause.clone());
        }
        tracing::info!(role = ?id.role, name = %id.name, cause = cause.text(), "leaves the group call");
        self.release_participant(context, index, cause);
        let Some(other_leg) = self.participants.iter().rposition(|other| other.is_present() && other.id == *id) else {
            return self.go_on_without(context, departure);
        };
        if was_current && self.is_in_emergency() && self.participants[other_leg].is_invited() {
            // A party that is lost has not dropped its own leg in favour of our invitation.
            if !departure.is_deliberate && cause.kind != CauseKind::NotSelected {
                self.release_participant(context, other_leg, cause);
                return self.go_on_without(context, departure);
            }
            self.attend_to(context, id, attendance::Event::Expected);
        }
        if was_current {
            self.participants[other_leg].state.handle(participant::Event::Reinstated);
        }
        self.refresh(context, other_leg);
    }

    fn departure(&self, index: usize, cause: Cause) -> Departure {
        let Participant { id, state, connection, .. } = &self.participants[index];
        let was_in = matches!(state.phase(), Some(Phase::Connected { .. }));
        let was_calling = matches!(state.phase(), Some(Phase::Calling(_)));
        // A leg that has failed is still open.
        let is_hang_up = (was_in || was_calling) && connection.leg.is_closed_by_peer() && cause.is_deliberate();
        // A peer's timer has not decided that an emergency is over.
        let is_timer = matches!(cause.kind, CauseKind::Inactivity | CauseKind::DurationLimit);
        let is_deliberate = is_hang_up && !(is_timer && self.is_in_emergency());
        let asks_to_kill = match id.role {
            Role::Host => self.is_only_host(id),
            _ => cause.kind == CauseKind::Administrator,
        };
        let kills = was_in && is_deliberate && asks_to_kill && self.may_kill(index);
        let has_declined = connection.leg.has_declined();
        Departure { id: id.clone(), cause, was_in, was_calling, is_deliberate, has_declined, kills }
    }

    fn go_on_without(&mut self, context: &mut Context, departure: Departure) {
        let Departure { id, cause, was_in, was_calling, is_deliberate, has_declined, kills } = departure;
        if is_deliberate {
            self.attend_to(context, &id, attendance::Event::HungUp);
        } else if has_declined {
            self.attend_to(context, &id, attendance::Event::Declined(cause.clone()));
        } else if was_in || was_calling {
            self.recall_later(context, &id, cause.clone());
        }
        self.emergency.handle(emergency_state::Event::Left { who: &id, has_hung_up: is_deliberate });
        if id.role == Role::Dispatcher && (is_deliberate || !self.is_in_emergency()) {
            self.hand_over_from(&id);
            self.leave_to_host(context, &id);
        }
        let is_originator = self.originator.as_ref() == Some(&id);
        let is_all_clear = is_deliberate && (kills || self.emergency.rests_on(&id));
        let ends_it = match id.role {
            Role::Host if self.is_only_host(&id) => is_deliberate || !self.is_in_emergency(),
            _ if self.is_in_emergency() => {
                let is_its_call = match id.role {
                    Role::Host => false,
                    Role::Dispatcher => is_originator && !self.is_chat(),
                    Role::Member | Role::Subscriber => is_originator && was_calling,
                };
                kills || (is_all_clear && is_its_call) || (is_deliberate && self.is_deserted())
            }
            // The call that GSM-R began is over there.
            Role::Dispatcher if is_originator && is_deliberate && !self.is_chat() => true,
            _ => kills || (is_originator && (self.is_broadcast() || was_calling)),
        };
        if ends_it || (is_deliberate && !self.has_quorum()) {
            // The server's call ends with it, and so do the areas that the server has added.
            let kills = kills || (is_all_clear && self.covers_areas() && self.may_server_end_areas());
            self.end(context, Ending { cause, by: Some(id.system.side), kills, is_all_clear });
        } else if is_all_clear && id.role == Role::Dispatcher {
            self.emergency.handle(emergency_state::Event::RailwayCallEnded);
            self.set_level(context, EmergencyLevel::None, &id);
        } else if let Some(invitations) = self.state.invitations_mut().filter(|_| was_in) {
            invitations.last_refusal = Some(cause);
        }
    }

    /// Whether all who were ever in the call have hung up.
    fn is_deserted(&self) -> bool {
        let has_lost_anyone = self.emergency.attendance().is_some_and(|it| it.attendees.iter().any(Attendee::is_lost));
        !has_lost_anyone && self.present().all(Participant::is_invited)
    }

    /// Another GSM-R group may have raised the same call for itself, and is not done with it.
    fn hand_over_from(&mut self, gone: &ParticipantId) {
        let other =
            self.present().find(|participant| participant.has_called && participant.id.role == Role::Dispatcher);
        let Some(other) = other.map(|participant| participant.id.clone()) else { return };
        self.emergency.handle(emergency_state::Event::HandedOver { from: gone, to: &other });
        if self.originator.as_ref() == Some(gone) {
            self.originator = Some(other);
        }
    }

    /// True if a host's refusal is one that a second request can overcome.
    fn ask_host_again(&mut self, context: &mut Context, index: usize, refusal: CauseKind) -> bool {
        let Participant { id, state, .. } = &self.participants[index];
        let Some(Phase::Invited { called: Some(called), is_retry: false, .. }) = state.phase() else { return false };
        let (id, called) = (id.clone(), called.clone());
        match refusal {
            _ if Self::is_ad_hoc_host(&id) => return self.call_by_criteria_instead(context, index, &called, refusal),
            CauseKind::UnknownCallee if called != id.name => {
                // We have missed that the temporary group was dissolved.
                context.affiliation_server.memberships.regroup(&called, []);
                let Some(host) = id.group.as_ref().and_then(|group| ParticipantId::host(context.router(), group))
                else {
                    return false;
                };
                self.invite_again(context, index, host, id.name);
            }
            CauseKind::NotAffiliated => {
                // The switch sends our affiliation again, ahead of the second request.
                self.release_participant(context, index, &refusal.into());
                self.state
                    .invitations_mut()
                    .into_iter()
                    .for_each(|it| it.after_affiliation.push((id.clone(), called.clone())));
            }
            _ => return false,
        }
        true
    }

    /// The groups that must be affiliated to anew, before [`Self::retry_hosts`].
    pub fn hosts_to_retry(&self) -> impl Iterator<Item = &McpttId> {
        self.state.invitations().into_iter().flat_map(|it| &it.after_affiliation).map(|(host, _)| &host.name)
    }

    pub fn retry_hosts(&mut self, context: &mut Context) {
        while let Some((host, called)) = self.state.invitations_mut().and_then(|it| it.after_affiliation.pop()) {
            if let Err(cause) = self.invite(context, &host, Some(called), true, &mut Screened::default()) {
                self.note_refusal(context, &host, cause);
            }
            self.settle(context);
        }
    }
}
