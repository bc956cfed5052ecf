//! Emergency and imminent peril in a group call (TS 23.379 10.6.2.6).

use metrics::counter;

use super::GroupCall;
use super::invitations::CallingUser;
use super::participant::{Participant, ParticipantState};
use crate::call::Context;
use crate::directory::AddressKind;
use crate::iwf::{Attachments, CauseKind, Change, Cleared, EmergencyLevel, Side};
use crate::leg::Direction;
use crate::mcptt::message::{Alert, Signal};
use crate::routing::Screened;
use crate::routing::{ParticipantId, Role};
use crate::telemetry;

/// What a change leaves of `before`. Imminent peril does not displace an emergency.
fn after<A>(before: EmergencyLevel, change: &Change<A>) -> EmergencyLevel {
    match (change.is_emergency, change.is_imminent_peril, before) {
        (Some(true), ..) | (None, _, EmergencyLevel::Emergency) => EmergencyLevel::Emergency,
        (_, Some(true), _) | (_, None, EmergencyLevel::ImminentPeril) => EmergencyLevel::ImminentPeril,
        _ => EmergencyLevel::None,
    }
}

impl GroupCall {
    pub(super) fn take_change(&mut self, context: &mut Context, index: usize, change: Change<Attachments>) {
        let station = &mut self.stations[index];
        let (place, participant) = (station.place.clone(), &mut station.participant);
        let party = match place.role {
            // A host speaks for whoever has just acted, and a GSM-R core for whoever talks.
            Role::Host | Role::Dispatcher => context.router().group_speaker(&place, &participant.party, &change.party),
            Role::Member | Role::Subscriber => {
                context.router().speaker(place.system, place.system.network(), &participant.party, &change.party)
            }
        };
        participant.set_party(party);
        participant.note_position(change.attachments.location, context.now());

        let is_gsmr = place.system.side == Side::Gsmr;
        let stated = after(if is_gsmr { station.said } else { station.believes }, &change);
        let is_repeat = is_gsmr
            && (std::mem::replace(&mut station.said, stated) == stated || participant.leg.repeats(change.priority));
        if is_repeat
            || (is_gsmr && self.is_railway_emergency)
            || std::mem::replace(&mut station.believes, stated) == stated
        {
            return;
        }
        if stated > self.alarm || (stated < self.alarm && self.may_cancel(index)) {
            self.herald = CallingUser::of(context, &self.stations[index].participant, change.attachments);
            self.set_alarm(context, stated, &place);
            if stated != EmergencyLevel::None && self.asks_implicitly(context, index) {
                self.request_floor(context, index);
            }
        }
    }

    fn may_cancel(&self, index: usize) -> bool {
        let place = &self.stations[index].place;
        place.role == Role::Host || self.raised_by.as_ref() == Some(place) || self.may_kill(index)
    }

    /// Takes a MESSAGE by which `by` cancels `alarm`. False if they may not.
    pub fn cancel_alarm(
        &mut self,
        context: &mut Context,
        alarm: EmergencyLevel,
        by: &ParticipantId,
        is_entitled: bool,
    ) -> bool {
        if alarm != self.alarm || alarm == EmergencyLevel::None {
            return true;
        }
        if !is_entitled && self.raised_by.as_ref() != Some(by) {
            return false;
        }
        self.stations
            .iter_mut()
            .filter(|station| station.place == *by)
            .for_each(|station| station.believes = EmergencyLevel::None);
        self.set_alarm(context, EmergencyLevel::None, by);
        self.settle(context);
        true
    }

    pub(super) fn set_alarm(&mut self, context: &mut Context, alarm: EmergencyLevel, by: &ParticipantId) {
        tracing::warn!(group = %self.name, ?alarm, by = %self.herald.party, "the state of the group has changed");
        context.recorder.note(&match alarm {
            EmergencyLevel::Emergency => format!("Emergency, raised by {}", self.herald.party),
            EmergencyLevel::ImminentPeril => format!("Imminent peril, raised by {}", self.herald.party),
            EmergencyLevel::None => "The alarm is over".into(),
        });
        if alarm < self.alarm {
            // Those who are in the call hear of it there.
            let present = self.places();
            self.alerted.retain(|place| !present.contains(place));
            self.give_all_clear(context);
        } else {
            counter!(telemetry::EMERGENCIES, "side" => by.system.side.key())
                .increment((alarm == EmergencyLevel::Emergency).into());
            context.withdraw_all_clears(&self.name);
            // Someone who is still being rung would not learn of it, and is invited anew.
            let mut again = Vec::new();
            for index in 0..self.stations.len() {
                let Participant { place, standing, believes, .. } = &self.stations[index];
                if matches!((standing, place.role), (ParticipantState::Invited { .. }, Role::Member | Role::Subscriber))
                    && *believes < alarm
                {
                    again.push(place.clone());
                    self.drop_station(context, index, &CauseKind::Preempted.into());
                }
            }
            self.call_roll(context, [self.scope.places(context.router(), alarm), again].concat());
        }
        (self.alarm, self.raised_by) = (alarm, Some(by.clone()).filter(|_| alarm != EmergencyLevel::None));
        let mut cleared = Screened::default();
        for index in 0..self.stations.len() {
            self.tell_alarm(context, index, &mut cleared);
            self.refresh(context, index);
        }
        if let Some(station) = self.stations.iter().find(|station| station.is_in() && station.place == *by) {
            self.floor.insist(station.end(), context.now());
        }
    }

    /// Corrects a station that believes otherwise.
    pub(super) fn tell_alarm(&mut self, context: &mut Context, index: usize, cleared: &mut Screened) {
        let (station, alarm) = (&self.stations[index], self.alarm);
        if !station.is_in() || station.believes == alarm {
            return;
        }
        let (place, believed) = (station.place.clone(), station.believes);
        self.stations[index].believes = alarm;
        // A railway emergency call is one by its address, and stays one until it is ended.
        let kind = place
            .group
            .as_ref()
            .filter(|_| place.role == Role::Dispatcher)
            .map(|group| context.directory.address_kind(group));
        if kind == Some(AddressKind::Emergency) {
            return;
        }
        let states = |kind| (alarm == kind || believed == kind).then_some(alarm == kind);
        let (mode, name) = match (&place.group, place.role) {
            (Some(group), Role::Host) => (group.mode(), group.id.clone()),
            _ => (self.scope.mode, self.name.clone()),
        };
        let change = Change {
            party: self.herald.party_for(context, &place),
            priority: Some(self.urgency().priority),
            is_emergency: states(EmergencyLevel::Emergency),
            is_imminent_peril: states(EmergencyLevel::ImminentPeril),
            group: Some((mode, name)),
            attachments: self.herald.cleared(context, place.system, alarm, cleared),
        };
        let (leg, interface) = (&mut self.stations[index].participant.leg, context.interface(place.system.side));
        leg.announce(interface, &change);
        leg.update(interface, Direction::BOTH);
        self.note_alerted(&place);
    }

    pub(super) fn note_alerted(&mut self, place: &ParticipantId) {
        if self.alarm != EmergencyLevel::None && place.system.side == Side::Mcptt && !self.alerted.contains(place) {
            self.alerted.push(place.clone());
        }
    }

    /// 6.3.3.1.11 of TS 24.379: whoever cannot take an emergency call still gets its alert.
    pub(super) fn alert_absentee(&mut self, context: &mut Context, place: &ParticipantId) {
        if self.alarm == EmergencyLevel::Emergency && place.system.side == Side::Mcptt {
            let attachments = self.herald.cleared(context, place.system, self.alarm, &mut Screened::default());
            self.send_signal(context, place, Signal::Alert, &attachments);
            self.note_alerted(place);
        }
    }

    /// In MCPTT the state of a group outlives its call, so its end must be told.
    pub(super) fn give_all_clear(&mut self, context: &mut Context) {
        for place in std::mem::take(&mut self.alerted) {
            self.send_signal(context, &place, Signal::AllClear(self.alarm), &Cleared::default());
        }
    }

    fn send_signal(&self, context: &mut Context, place: &ParticipantId, signal: Signal, attachments: &Cleared) {
        let (party, member) =
            (self.herald.party_for(context, place), Some(&place.name).filter(|_| place.role == Role::Member));
        let group = member.map_or(&place.name, |_| &self.name).clone();
        let (user, alias) =
            (party.id.filter(|_| !party.private || member.is_none()), party.alias.filter(|_| !party.private));
        let request = context.partners().send_to(place.system, None, |psis| {
            Alert { signal, group, user, alias, client_id: None }.to_request(member, attachments, psis)
        });
        context.note_all_clear(&self.name, request.filter(|_| signal != Signal::Alert));
    }
}
