//! A group call's media: the floor, and what GSM-R is told of it.

use super::GroupCall;
use super::invitations::{CallingUser, REDIAL_PAUSE};
use super::participant::Participant;
use crate::call::connection::{FloorAnnouncement, Flow};
use crate::call::{Context, ending};
use crate::floor::FloorRole;
use crate::gsmr::group_control;
use crate::iwf::{CauseKind, Cleared, EmergencyLevel, GroupCommand, Location, Party};
use crate::mcptt::floor::{self, Kind, Message};
use crate::media::{Control, EndId, Notice};
use crate::record::{StepKind, Way};
use crate::routing::Screened;
use crate::routing::{GroupControl, ParticipantId, Role};

impl GroupCall {
    /// Brings a station's media, its seat and what it believes into line with the call.
    pub(super) fn refresh(&mut self, context: &mut Context, index: usize) {
        let station = &self.stations[index];
        let (end, is_in, is_host) = (station.end(), station.is_in(), station.place.role == Role::Host);
        if is_in && station.participant.leg.media().plan().is_some() {
            let has_floor_line = station.participant.has_floor_line();
            let role = match (has_floor_line, is_host) {
                (true, true) => FloorRole::Server,
                (true, false) => FloorRole::Participant,
                (false, _) => {
                    FloorRole::WithoutTalkButton(context.systems.policy(station.place.system).talk_keys.clone())
                }
            };
            let in_emergency = self.raised_by.as_ref() == Some(&station.place);
            let mut member = station.participant.floor_member(context, in_emergency);
            member.queueing |= is_host;
            member.is_receive_only = self.is_broadcast() && self.originator.as_ref() != Some(&station.place);
            if is_host && !has_floor_line {
                // It does not arbitrate, so we must.
                self.take_floor_over(context);
            }
            self.floor.seat(end, role, member, context.now());
            self.stations[index].is_seated = true;
        } else if std::mem::take(&mut self.stations[index].is_seated) {
            self.floor.leave(end, context.now());
        }
        if self.stations[index].is_present() {
            self.configure_media(context, index);
            self.tell_alarm(context, index, &mut Screened::default());
        }
    }

    fn configure_media(&mut self, context: &mut Context, index: usize) {
        let station = &mut self.stations[index];
        let flow = Flow {
            is_heard: station.is_seated,
            hears: station.is_seated && self.floor.may_hear(station.end()),
            has_floor_control: true,
            is_early: false,
            // GSM-R would take them for our commands.
            withholds_digits: station.place.role == Role::Dispatcher,
        };
        station.participant.configure_media(context, self.id, flow);
    }

    pub(super) fn take_floor_over(&mut self, context: &mut Context) {
        if !self.floor.we_arbitrate() {
            self.floor.take_over();
            (0..self.stations.len()).for_each(|index| self.refresh(context, index));
            if self.is_connected() {
                self.floor.open(None, false, context.now());
            }
        }
    }

    pub(super) fn asks_implicitly(&self, context: &Context, index: usize) -> bool {
        let Participant { place, participant, .. } = &self.stations[index];
        match place.role {
            Role::Member => participant.floor_params().implicit_request,
            Role::Dispatcher => !self.is_connected() && context.systems.policy(place.system).implicit_floor_request,
            Role::Host | Role::Subscriber => false,
        }
    }

    pub(super) fn request_floor(&mut self, context: &Context, index: usize) {
        self.floor.receive(self.stations[index].end(), &Kind::Request.into(), context.now());
    }

    pub(super) fn open_floor(&mut self, context: &Context, implicit: Option<usize>) {
        let host = self.present().find(|station| station.place.role == Role::Host && !self.floor.we_arbitrate());
        let agreed = host.map(|host| host.participant.floor_params());
        let implicit = implicit.filter(|_| agreed.is_none_or(|agreed| agreed.implicit_request));
        self.floor.open(
            implicit.map(|index| self.stations[index].end()),
            agreed.is_some_and(|agreed| agreed.granted),
            context.now(),
        );
    }

    pub fn handle_notice(&mut self, context: &mut Context, end: EndId, notice: Notice) {
        let Some(index) = self.find(end).filter(|index| self.stations[*index].is_seated) else { return };
        let (station, now) = (&mut self.stations[index], context.now());
        match notice {
            Notice::Dead => {
                let cause = ending::media_lost(station.place.system.side);
                self.take_leave(context, index, cause);
            }
            Notice::Floor(datagram) => {
                for (message, position) in station.participant.read_floor(context, self.id, &datagram) {
                    self.take_floor_message(context, index, &message, position);
                }
            }
            Notice::Digit(digit)
                if station.keypad.press(digit, [group_control::keys(GroupCommand::Kill)], now) == [true] =>
            {
                self.take_kill(context, index);
            }
            other => self.floor.handle_notice(end, &other, now),
        }
        self.settle(context);
    }

    fn take_floor_message(
        &mut self,
        context: &mut Context,
        index: usize,
        message: &Message,
        position: Option<Location>,
    ) {
        let Participant { place, participant, .. } = &mut self.stations[index];
        let begins_a_turn = message.kind == if place.role == Role::Host { Kind::Taken } else { Kind::Request };
        if begins_a_turn {
            if place.role == Role::Host {
                let said =
                    Party { id: message.granted_party.clone(), alias: message.alias.clone(), ..Party::default() };
                participant.set_party(context.router().group_party(place.system, &said));
            }
            participant.note_position(position, context.now());
            self.refresh(context, index);
            self.recall_gsmr(context, index);
        }
        self.floor.receive(self.stations[index].end(), message, context.now());
    }

    /// A chat outlasts its calls in GSM-R, so a talker brings up the next.
    fn recall_gsmr(&mut self, context: &Context, talker: usize) {
        let is_absent = |place: &ParticipantId| self.present().all(|station| station.place != *place);
        let groups = self.scope.groups.iter().filter(|_| self.is_chat());
        let absent: Vec<ParticipantId> =
            groups.map(|group| ParticipantId::dispatcher(context.router(), group)).filter(is_absent).collect();
        if !absent.is_empty() && self.herald.from.is_none_or(|(_, at)| at + REDIAL_PAUSE <= context.now()) {
            let participant = &self.stations[talker].participant;
            self.herald = CallingUser::of(context, participant, participant.recent_position(context.now()));
            self.call_roll(context, absent);
        }
    }

    /// Opens the way for the talker's speech, and then tells of it.
    pub(super) fn flush_floor(&mut self, context: &mut Context) {
        if !self.is_active() {
            return;
        }
        let (talker, holder) = (self.floor.talker(), self.floor.holder());
        if std::mem::replace(&mut self.talker, talker) != talker {
            context.media.control(self.id, Control::Talker(talker));
        }
        for index in 0..self.stations.len() {
            let station = &mut self.stations[index];
            let is_spoken_to = holder.is_some_and(|holder| holder != station.end());
            match station.place.role {
                _ if !station.is_seated => {}
                Role::Host => self.configure_media(context, index),
                Role::Dispatcher if std::mem::replace(&mut station.is_unmuted, is_spoken_to) != is_spoken_to => {
                    self.command(context, index, if is_spoken_to { GroupCommand::Unmute } else { GroupCommand::Mute });
                }
                _ => {}
            }
        }
        let last_holder = std::mem::replace(&mut self.holder, holder);
        self.send_floor_messages(context, holder.or(last_holder));
        if let Some(index) = last_holder.filter(|_| holder != last_holder).and_then(|end| self.find(end)) {
            self.end_turn(context, index);
        }
        // A host keeps its own time, and in a chat it is only GSM-R that hangs up.
        let has_dispatcher = || self.present().any(|station| station.place.role == Role::Dispatcher);
        let is_timed = self.is_connected() && if self.is_chat() { has_dispatcher() } else { self.floor.we_arbitrate() };
        let hang_time = context.limits.hang_time.filter(|_| is_timed && holder.is_none() && !self.is_under_alarm());
        self.idle_until = hang_time.map(|time| self.idle_until.unwrap_or(context.now() + time));
    }

    fn end_turn(&mut self, context: &mut Context, index: usize) {
        let Participant { place, participant, is_anchor, .. } = &mut self.stations[index];
        // The core names who started the call, and need not name who takes the uplink after them.
        if let Some(group) = place.group.as_ref().filter(|_| *is_anchor) {
            participant.forget_position();
            participant
                .set_party(Party { id: Some(group.gateway_id(&context.systems.our_mcptt_domain)), ..Party::default() });
            self.refresh(context, index);
        } else if place.role == Role::Member && self.is_broadcast() {
            // TS 24.379 4.12.
            self.end(context, CauseKind::Normal.into());
        }
    }

    fn send_floor_messages(&mut self, context: &mut Context, speaker: Option<EndId>) {
        let kind = match self.alarm {
            EmergencyLevel::Emergency => floor::EMERGENCY_CALL,
            EmergencyLevel::ImminentPeril => floor::IMMINENT_PERIL_CALL,
            EmergencyLevel::None if self.is_broadcast() => floor::BROADCAST_CALL,
            EmergencyLevel::None => floor::NORMAL_CALL,
        };
        let indicator = kind | if self.scope.is_regroup { floor::TEMPORARY_GROUP_CALL } else { 0 };
        // Towards a host that arbitrates, we only ever speak for the one radio.
        let radio = || self.stations.iter().position(|station| station.is_seated && station.place.role != Role::Host);
        let speaker = if self.floor.we_arbitrate() { speaker.and_then(|end| self.find(end)) } else { radio() };
        let mut positions = Screened::default();
        for (end, message) in std::mem::take(&mut self.floor.outbox) {
            let Some(index) = self.find(end).filter(|index| self.stations[*index].is_seated) else { continue };
            let to = self.stations[index].place.system;
            let mut announcement = FloorAnnouncement {
                indicator,
                name: None,
                alias: None,
                in_emergency: false,
                position: Cleared::default(),
            };
            if let Some(Participant { place, participant, .. }) = speaker.map(|speaker| &mut self.stations[speaker]) {
                announcement = participant.announcement(context, indicator, self.raised_by.as_ref() == Some(place));
                if message.kind == Kind::Taken {
                    announcement.position = positions.for_system(to, || {
                        let position = participant.recent_position(context.now());
                        participant.screen_again(context, to, self.alarm == EmergencyLevel::Emergency, position)
                    });
                }
            }
            self.stations[index].participant.send_floor(context, self.id, message, &announcement);
        }
    }

    /// True if it goes as DTMF, which takes a while.
    pub(super) fn command(&mut self, context: &mut Context, index: usize, command: GroupCommand) -> bool {
        let Participant { place, participant, .. } = &mut self.stations[index];
        let control = context.systems.policy(place.system).group_control;
        tracing::debug!(?command, group = %place.name, "command to GSM-R");
        let label = format!("{command:?}").to_lowercase();
        context.recorder.note_media(participant.ports.end, Way::Out, StepKind::Signal, &label, Vec::new());
        match control {
            GroupControl::Dtmf => context
                .media
                .control(self.id, Control::Press(participant.ports.end, group_control::keys(command).into())),
            GroupControl::Info => {
                participant.leg.inform(context.interface(place.system.side), group_control::info(command))
            }
        }
        control == GroupControl::Dtmf
    }
}
