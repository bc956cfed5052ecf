//! Raising and cancelling an emergency or imminent peril in a group call (TS 23.379 10.6.2.6).

use metrics::counter;

use super::GroupCall;
use super::emergency_state::Event;
use super::invitations::CallingUser;
use super::participant::Participant;
use crate::call::context::Context;
use crate::iwf::{Attachments, Cause, CauseKind, Change, Cleared, EmergencyLevel, GroupMode, Side};
use crate::leg::Direction;
use crate::mcptt::message::{Alert, Signal};
use crate::media::Control;
use crate::routing::{ParticipantId, Role, Screened};
use crate::telemetry;

/// What a change leaves of `before`. Imminent peril does not displace an emergency.
fn level_after<A>(before: EmergencyLevel, change: &Change<A>) -> EmergencyLevel {
    match (change.is_emergency, change.is_imminent_peril, before) {
        (Some(true), ..) | (None, _, EmergencyLevel::Emergency) => EmergencyLevel::Emergency,
        (_, Some(true), _) | (_, None, EmergencyLevel::ImminentPeril) => EmergencyLevel::ImminentPeril,
        _ => EmergencyLevel::None,
    }
}

impl Participant {
    /// The level that `change` states, if that is news. GSM-R has only the priority to say it with, which a
    /// refresh repeats, and which means nothing in a call that is an emergency by its address.
    fn take_level(&mut self, change: &Change<Attachments>, is_railway_emergency: bool) -> Option<EmergencyLevel> {
        let is_gsmr = self.connection.side() == Side::Gsmr;
        let stated = level_after(if is_gsmr { self.stated_level } else { self.known_level }, change);
        if is_gsmr {
            let is_repeat = std::mem::replace(&mut self.stated_level, stated) == stated;
            if is_repeat || self.connection.leg.repeats(change.priority) || is_railway_emergency {
                return None;
            }
        }
        (std::mem::replace(&mut self.known_level, stated) != stated).then_some(stated)
    }
}

impl GroupCall {
    pub(super) fn take_change(&mut self, context: &mut Context, index: usize, change: Change<Attachments>) {
        let participant = &mut self.participants[index];
        let (id, connection, router) = (participant.id.clone(), &mut participant.connection, context.router());
        connection.set_party(match id.role {
            // A host speaks for whoever has just acted, and a GSM-R core for whoever talks.
            Role::Host | Role::Dispatcher => router.group_speaker(&id, &connection.party, &change.party),
            Role::Member | Role::Subscriber => {
                router.speaker(id.system, id.system.network(), &connection.party, &change.party)
            }
        });
        connection.note_position(change.attachments.location, context.now());
        let names_speaker = router.group_party(id.system, &change.party).alias.is_some();
        if id.role == Role::Dispatcher && change.attachments.location.is_some() && !names_speaker {
            self.emergency.handle(Event::SpeakerUnknown(&id));
        }
        let our_name = id.group.as_ref().map(|group| group.gateway_id(&context.systems.our_mcptt_domain));
        let is_echo = id.role == Role::Host && our_name.is_some() && change.party.id == our_name;
        let Some(stated) = participant.take_level(&change, self.emergency.is_railway_emergency()) else { return };
        let (level, is_entitled) = (self.emergency.level(), id.role == Role::Host || self.may_kill(index));
        if (stated > level && !is_echo) || (stated < level && self.withdraw(&id, is_entitled)) {
            self.calling_user = CallingUser::of(context, &self.participants[index].connection, change.attachments);
            self.set_level(context, stated, &id);
            if stated != EmergencyLevel::None && self.asks_implicitly(context, index) {
                self.request_floor(context, index);
            }
        }
    }

    /// `by` is done with the emergency or peril. True if that ends it.
    fn withdraw(&mut self, by: &ParticipantId, is_entitled: bool) -> bool {
        let ends_it = is_entitled || self.emergency.rests_on(by);
        if !ends_it {
            self.emergency.handle(Event::Withdrawn(by));
        }
        ends_it
    }

    /// Takes a MESSAGE by which `by` cancels `level`. False if they may not.
    pub fn cancel_by_message(
        &mut self,
        context: &mut Context,
        level: EmergencyLevel,
        by: &ParticipantId,
        is_entitled: bool,
    ) -> bool {
        if level != self.emergency.level() || level == EmergencyLevel::None {
            return true;
        }
        if !self.withdraw(by, is_entitled) {
            return false;
        }
        for participant in self.participants.iter_mut().filter(|participant| participant.id == *by) {
            participant.known_level = EmergencyLevel::None;
        }
        self.set_level(context, EmergencyLevel::None, by);
        self.settle(context);
        true
    }

    pub(super) fn set_level(&mut self, context: &mut Context, level: EmergencyLevel, by: &ParticipantId) {
        self.close_attendance(context);
        let (before, user) = (self.emergency.level(), &self.calling_user.party);
        tracing::warn!(group = %self.name, alarm = ?level, by = %user, "the state of the group has changed");
        context.recorder.note(&match level {
            EmergencyLevel::Emergency => format!("Emergency, raised by {user}"),
            EmergencyLevel::ImminentPeril => format!("Imminent peril, raised by {user}"),
            EmergencyLevel::None => "The alarm is over".into(),
        });
        let mut owed = self.emergency.handle(Event::Set { level, by, user, at: context.now() });
        context.media.control(self.id, Control::Emergency(self.is_in_emergency()));
        if level < before {
            // Those who are in the call hear of it there.
            self.withdraw_invitations(context, before);
            owed.retain(|id| !self.has(id));
            self.give_all_clear(context, before, &owed);
            self.cancel_alerts(context);
        } else {
            let is_emergency = level == EmergencyLevel::Emergency;
            counter!(telemetry::EMERGENCIES, "side" => by.system.side.key()).increment(is_emergency.into());
            context.note_raised(&self.name);
            self.open_attendance(context);
            self.invite_everyone(context);
            let in_frmcs = |id: &ParticipantId| id.role == Role::Host && context.systems.policy(id.system).is_frmcs;
            for host in self.participant_ids().into_iter().filter(in_frmcs).collect::<Vec<_>>() {
                self.raise_alert(context, &host);
            }
        }
        let mut screened = Screened::default();
        for index in 0..self.participants.len() {
            self.tell_level(context, index, &mut screened);
            self.refresh(context, index);
        }
        if let Some(raiser) = self.participants.iter().find(|participant| participant.is_in() && participant.id == *by)
        {
            self.floor.insist(raiser.end(), context.now());
        }
    }

    /// Someone who is still being rung would not learn of the new level, and is invited anew.
    fn invite_everyone(&mut self, context: &mut Context) {
        let level = self.emergency.level();
        let mut everyone = self.scope.participants(context.router(), level);
        for index in 0..self.participants.len() {
            let participant @ Participant { id, known_level, .. } = &self.participants[index];
            if participant.is_invited() && !id.role.is_network() && *known_level < level {
                everyone.push(id.clone());
                self.release_participant(context, index, &CauseKind::Preempted.into());
            }
        }
        self.queue_invitations(context, everyone);
    }

    /// An invitation that is still out would raise an emergency that is over.
    fn withdraw_invitations(&mut self, context: &mut Context, over: EmergencyLevel) {
        if over != EmergencyLevel::Emergency {
            return;
        }
        self.state.invitations_mut().into_iter().for_each(|it| (it.queue, it.after_affiliation) = Default::default());
        for index in 0..self.participants.len() {
            if self.participants[index].is_invited() {
                self.release_participant(context, index, &Cause::explained(CauseKind::Normal, "the emergency is over"));
            }
        }
    }

    /// Corrects a participant that knows of another level.
    pub(super) fn tell_level(&mut self, context: &mut Context, index: usize, screened: &mut Screened) {
        let (participant, level) = (&mut self.participants[index], self.emergency.level());
        if !participant.is_in() || participant.known_level == level {
            return;
        }
        let (id, known) = (participant.id.clone(), std::mem::replace(&mut participant.known_level, level));
        // A railway emergency call is one by its address, and stays one until it is ended.
        if id.role == Role::Dispatcher && context.router().is_for_emergencies(id.group.as_slice()) {
            return;
        }
        let states = |kind| (level == kind || known == kind).then_some(level == kind);
        let change = Change {
            party: self.calling_user.party_for(context, &id),
            priority: Some(self.urgency().priority),
            is_emergency: states(EmergencyLevel::Emergency),
            is_imminent_peril: states(EmergencyLevel::ImminentPeril),
            group: Some(match (&id.group, id.role) {
                (Some(group), Role::Host) if Self::is_ad_hoc_host(&id) => (GroupMode::Adhoc, group.id.clone()),
                (Some(group), Role::Host) => (group.mode(), group.id.clone()),
                _ => (self.scope.mode, self.name.clone()),
            }),
            attachments: self.calling_user.cleared(context, id.system, level, screened),
        };
        let (leg, interface) = (&mut self.participants[index].connection.leg, context.interface(id.system.side));
        leg.announce(interface, &change);
        leg.update(interface, Direction::BOTH);
        self.note_notified(&id);
    }

    pub(super) fn note_notified(&mut self, id: &ParticipantId) {
        if id.system.side == Side::Mcptt {
            self.emergency.handle(Event::Notified(id));
        }
    }

    /// TS 24.379 6.3.3.1.11: whoever cannot take an emergency call still gets its alert.
    pub(super) fn alert_absentee(&mut self, context: &mut Context, id: &ParticipantId) {
        let level = self.emergency.level();
        if Self::is_ad_hoc_host(id) {
            // FRMCS has been sent it ahead of the call.
            if !context.systems.policy(id.system).is_frmcs {
                self.raise_alert(context, id);
            }
        } else if level == EmergencyLevel::Emergency && id.system.side == Side::Mcptt {
            let attachments = self.calling_user.cleared(context, id.system, level, &mut Screened::default());
            self.send_signal(context, id, Signal::Alert, &attachments);
            self.note_notified(id);
        }
    }

    /// In MCPTT the state of a group outlives its call, so the end of `level` must be told.
    pub(super) fn give_all_clear(&self, context: &mut Context, level: EmergencyLevel, to: &[ParticipantId]) {
        context.note_over(&self.name);
        // An ad hoc alert is cancelled under its own group's ID.
        let by_group_id = to.iter().filter(|id| !Self::is_ad_hoc_host(id));
        by_group_id.for_each(|id| self.send_signal(context, id, Signal::AllClear(level), &Cleared::default()));
    }

    fn send_signal(&self, context: &mut Context, to: &ParticipantId, signal: Signal, attachments: &Cleared) {
        let (party, member) = (self.calling_user.party_for(context, to), (to.role == Role::Member).then_some(&to.name));
        let alert = Alert {
            signal,
            group: member.map_or(&to.name, |_| &self.name).clone(),
            user: party.id.filter(|_| !party.private || member.is_none()),
            alias: party.alias.filter(|_| !party.private),
            client_id: None,
        };
        let request = context.partners().send_to(to.system, None, |psis| alert.to_request(member, attachments, psis));
        context.emergencies.note_message(&self.name, request, signal != Signal::Alert, context.now());
    }
}
