//! A group call's media: the floor, and what GSM-R is told of it.

use super::GroupCall;
use super::invitations::{CallingUser, REDIAL_PAUSE};
use super::participant::{Participant, Phase, State};
use super::state::Event;
use crate::call::connection::{FloorAnnouncement, Flow};
use crate::call::{Context, ending};
use crate::clock::Instant;
use crate::floor::FloorRole;
use crate::gsmr::group_control;
use crate::iwf::{CauseKind, Cleared, EmergencyLevel, GroupCommand, Location, Party};
use crate::mcptt::floor::{self, Kind, Message};
use crate::media::{Control, EndId, Notice};
use crate::routing::{ParticipantId, Role, Screened};
use crate::sip::Endurance;

impl Participant {
    fn completes_kill(&mut self, digit: u8, now: Instant) -> bool {
        let State::Current(Phase::Connected { keypad, .. }) = &mut self.state else { return false };
        keypad.press(digit, [group_control::keys(GroupCommand::Kill)], now) == [true]
    }

    /// GSM-R stays unmuted until it has heard all. False if that is no change.
    fn set_spoken_to(&mut self, is_spoken_to: bool) -> bool {
        let State::Current(Phase::Connected { is_unmuted, is_behind, .. }) = &mut self.state else { return false };
        let wanted = is_spoken_to || *is_behind;
        std::mem::replace(is_unmuted, wanted) != wanted
    }

    fn set_behind(&mut self, is_now: bool) {
        if let State::Current(Phase::Connected { is_behind, .. }) = &mut self.state {
            *is_behind = is_now;
        }
    }
}

impl GroupCall {
    /// Brings a participant's media, its part in floor control and the level that it knows of into line with the call.
    pub(super) fn refresh(&mut self, context: &mut Context, index: usize) {
        let participant = &self.participants[index];
        let (end, is_host) = (participant.end(), participant.id.role == Role::Host);
        if participant.has_media() {
            let has_floor_line = participant.connection.has_floor_line();
            let role = match (has_floor_line, is_host) {
                (true, true) => FloorRole::Server,
                (true, false) => FloorRole::Participant,
                (false, _) => {
                    FloorRole::WithoutTalkButton(context.systems.policy(participant.id.system).talk_keys.clone())
                }
            };
            let in_emergency = self.emergency.was_raised_by(&participant.id);
            let mut member = participant.connection.floor_member(context, in_emergency);
            // Only a participant with a talk button can state a priority.
            let high = if matches!(role, FloorRole::Participant) { member.usual_priority.saturating_add(1) } else { 0 };
            member.outranks_from =
                (self.is_in_emergency() && self.is_in_may_end(&participant.connection.party)).then_some(high);
            member.queueing |= is_host;
            member.is_receive_only = self.is_broadcast() && self.originator.as_ref() != Some(&participant.id);
            if is_host && !has_floor_line {
                // It does not arbitrate, so we must.
                self.take_floor_over(context);
            }
            self.floor.add_participant(end, role, member, context.now());
        } else {
            self.floor.leave(end, context.now());
        }
        if self.participants[index].is_present() {
            let endurance = if self.urgency().is_emergency { Endurance::OddAnswers } else { Endurance::Usual };
            self.participants[index].connection.leg.set_endurance(endurance);
            self.configure_media(context, index);
            self.tell_level(context, index, &mut Screened::default());
        }
    }

    fn configure_media(&mut self, context: &mut Context, index: usize) {
        let participant = &mut self.participants[index];
        let flow = Flow {
            is_heard: participant.has_media(),
            hears: participant.has_media() && self.floor.may_hear(participant.end()),
            has_floor_control: true,
            is_early: false,
            // GSM-R would take them for our commands.
            withholds_digits: participant.id.role == Role::Dispatcher,
        };
        participant.connection.configure_media(context, self.id, flow);
    }

    pub(super) fn take_floor_over(&mut self, context: &mut Context) {
        if !self.floor.we_arbitrate() {
            self.floor.take_over();
            (0..self.participants.len()).for_each(|index| self.refresh(context, index));
            if self.is_floor_open() {
                self.floor.open(None, false, context.now());
            }
        }
    }

    pub(super) fn asks_implicitly(&self, context: &Context, index: usize) -> bool {
        let Participant { id, connection, .. } = &self.participants[index];
        match id.role {
            Role::Member => connection.floor_params().implicit_request,
            Role::Dispatcher => !self.is_floor_open() && context.systems.policy(id.system).implicit_floor_request,
            Role::Host | Role::Subscriber => false,
        }
    }

    pub(super) fn request_floor(&mut self, context: &Context, index: usize) {
        self.floor.receive(self.participants[index].end(), &Kind::Request.into(), context.now());
    }

    pub(super) fn open_floor(&mut self, context: &Context, implicit: Option<usize>) {
        let host = self.present().find(|participant| participant.id.role == Role::Host && !self.floor.we_arbitrate());
        let agreed = host.map(|host| host.connection.floor_params());
        let implicit = implicit.filter(|_| agreed.is_none_or(|agreed| agreed.implicit_request));
        self.floor.open(
            implicit.map(|index| self.participants[index].end()),
            agreed.is_some_and(|agreed| agreed.granted),
            context.now(),
        );
    }

    pub fn handle_notice(&mut self, context: &mut Context, end: EndId, notice: Notice) {
        let Some(index) = self.find(end).filter(|index| self.participants[*index].has_media()) else { return };
        if notice == Notice::Sending && self.participants[index].id.role == Role::Dispatcher {
            self.note_heard(context, index);
            self.confirm_emergency(index);
        }
        let is_irreplaceable = notice == Notice::Dead && self.is_irreplaceable(context, &self.participants[index].id);
        let (participant, now) = (&mut self.participants[index], context.now());
        let is_kill = if let Notice::Digit(digit) = notice { participant.completes_kill(digit, now) } else { false };
        match notice {
            _ if is_kill => self.take_kill(context, index),
            Notice::Behind(is_behind) => participant.set_behind(is_behind),
            Notice::Dead if is_irreplaceable => {
                participant.connection.leg.probe(context.interface(participant.id.system.side))
            }
            Notice::Dead => {
                let cause = ending::media_lost(participant.id.system.side);
                self.take_departure(context, index, cause);
            }
            Notice::Floor(datagram) => {
                for (message, position) in participant.connection.read_floor(context, self.id, &datagram) {
                    self.take_floor_message(context, index, &message, position);
                }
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
        let Participant { id, connection, .. } = &mut self.participants[index];
        let begins_a_turn = message.kind == if id.role == Role::Host { Kind::Taken } else { Kind::Request };
        if begins_a_turn {
            if id.role == Role::Host {
                let said =
                    Party { id: message.granted_party.clone(), alias: message.alias.clone(), ..Party::default() };
                connection.set_party(context.router().group_party(id.system, &said));
            }
            connection.note_position(position, context.now());
            self.refresh(context, index);
            self.recall_gsmr(context, index);
        }
        self.floor.receive(self.participants[index].end(), message, context.now());
    }

    /// A chat outlasts its calls in GSM-R, so a talker brings up the next.
    fn recall_gsmr(&mut self, context: &Context, talker: usize) {
        let is_absent = |id: &ParticipantId| self.present().all(|participant| participant.id != *id);
        let groups = self.scope.groups.iter().filter(|_| self.is_chat() && !self.is_in_emergency());
        let absent: Vec<ParticipantId> =
            groups.map(|group| ParticipantId::dispatcher(context.router(), group)).filter(is_absent).collect();
        if !absent.is_empty() && self.calling_user.from.is_none_or(|(_, at)| at + REDIAL_PAUSE <= context.now()) {
            let connection = &self.participants[talker].connection;
            self.calling_user = CallingUser::of(context, connection, connection.recent_position(context.now()));
            self.queue_invitations(context, absent);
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
        for index in 0..self.participants.len() {
            let participant = &mut self.participants[index];
            let is_spoken_to = holder.is_some_and(|holder| holder != participant.end());
            let role = participant.id.role;
            match role {
                _ if !participant.has_media() => {}
                Role::Host => self.configure_media(context, index),
                Role::Dispatcher if participant.set_spoken_to(is_spoken_to) => self.send_mute_state(context, index),
                _ => {}
            }
        }
        let last_holder = std::mem::replace(&mut self.holder, holder);
        self.send_floor_messages(context, holder.or(last_holder));
        if let Some(index) = last_holder.filter(|_| holder != last_holder).and_then(|end| self.find(end)) {
            self.end_turn(context, index);
        }
        // A host keeps its own time, and in a chat it is only GSM-R that hangs up.
        let has_dispatcher = || self.present().any(|participant| participant.id.role == Role::Dispatcher);
        let is_timed = self.is_connected() && if self.is_chat() { has_dispatcher() } else { self.floor.we_arbitrate() };
        let hang_time =
            context.limits.hang_time.filter(|_| is_timed && holder.is_none() && !self.is_in_emergency_or_peril());
        self.state
            .handle(hang_time.map_or(Event::HangTimeStopped, |time| Event::FloorIdle { until: context.now() + time }));
    }

    fn end_turn(&mut self, context: &mut Context, index: usize) {
        let Participant { id, connection, is_anchor, .. } = &mut self.participants[index];
        // The core names who started the call, and need not name who takes the uplink after them.
        if let Some(group) = id.group.as_ref().filter(|_| *is_anchor) {
            connection.forget_position();
            connection
                .set_party(Party { id: Some(group.gateway_id(&context.systems.our_mcptt_domain)), ..Party::default() });
            self.refresh(context, index);
        } else if id.role == Role::Member && self.is_broadcast() {
            // TS 24.379 4.12.
            self.end(context, CauseKind::Normal.into());
        }
    }

    fn send_floor_messages(&mut self, context: &mut Context, speaker: Option<EndId>) {
        let kind = match self.emergency.level() {
            EmergencyLevel::Emergency => floor::EMERGENCY_CALL,
            EmergencyLevel::ImminentPeril => floor::IMMINENT_PERIL_CALL,
            EmergencyLevel::None if self.is_broadcast() => floor::BROADCAST_CALL,
            EmergencyLevel::None => floor::NORMAL_CALL,
        };
        let indicator = kind | if self.scope.is_regroup { floor::TEMPORARY_GROUP_CALL } else { 0 };
        // Towards a host that arbitrates, we only ever speak for the one radio.
        let radio = || {
            self.participants
                .iter()
                .position(|participant| participant.has_media() && participant.id.role != Role::Host)
        };
        let speaker = if self.floor.we_arbitrate() { speaker.and_then(|end| self.find(end)) } else { radio() };
        // A host would take a request of the highest priority for a reason to cut off whoever talks there.
        let talker = self.holder.and_then(|end| self.find(end)).filter(|index| Some(*index) != speaker);
        let must_yield = talker.is_some_and(|index| self.is_in_may_end(&self.participants[index].connection.party));
        let mut positions = Screened::default();
        for (end, message) in std::mem::take(&mut self.floor.outbox) {
            let Some(index) = self.find(end).filter(|index| self.participants[*index].has_media()) else { continue };
            let to = self.participants[index].id.system;
            let mut announcement = FloorAnnouncement {
                indicator,
                name: None,
                alias: None,
                in_emergency: false,
                position: Cleared::default(),
            };
            if let Some(Participant { id, connection, .. }) = speaker.map(|speaker| &mut self.participants[speaker]) {
                announcement =
                    connection.announcement(context, indicator, self.emergency.was_raised_by(id) && !must_yield);
                if message.kind == Kind::Taken {
                    announcement.position = positions.for_system(to, || {
                        let position = connection.recent_position(context.now());
                        connection.screen_again(context, to, self.emergency.is_raiser(id, &connection.party), position)
                    });
                }
            }
            self.participants[index].connection.send_floor(context, self.id, message, &announcement);
        }
    }
}
