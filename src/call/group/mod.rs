//! One group call (TS 23.379 10.6.2): its participants, around one floor.
//!
//! A group that is homed in MCPTT has two participants, the host and our dispatcher's leg into GSM-R,
//! and the host is the floor control server. In every other call we are.
//!
//! Four machines hold a call's state. Each is an enum whose states own their data, and changes only in
//! its `handle`:
//!
//! - [`state`]: the call is being set up, is connected, or is released. The caller is answered as soon as
//!   anyone else is there, and nobody waits for anybody else.
//! - [`participant`]: one for each leg, from its invitation or its call to its release.
//! - [`emergency_state`]: whether the group is in an emergency or in imminent peril, who has raised that,
//!   and who must be told of its end.
//! - [`attendance`]: in an emergency, one for each party, from leg to leg. It is why nobody is forgotten.
//!
//! The other files are the procedures that raise their events and send what follows from them.

mod ad_hoc;
mod ad_hoc_changes;
mod alerts;
mod attendance;
mod commands;
mod departure;
mod emergency;
mod emergency_state;
mod entry;
mod invitations;
mod participant;
mod recalls;
mod recovery;
mod release;
mod speech;
mod state;

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

use super::context::Context;
use super::hosted_group::HostedGroup;
use crate::clock::Instant;
use crate::floor::Floor;
use crate::iwf::{Cause, CauseKind, EmergencyLevel, GroupCommand, GroupMode, McpttId, Priority, Side, Stage, Urgency};
use crate::leg::LegEvent;
use crate::media::{Control, EndId, Talker};
use crate::record::{CallId, GroupCallView, ParticipantView, direction};
use crate::routing::{ParticipantId, Role, Scope, SystemId, groups};
use crate::sip::{Input, SessionId};
use crate::timers::{earliest, is_due};
use attendance::Attendance;
use emergency_state::EmergencyState;
use invitations::CallingUser;
use participant::Participant;
use state::State;

pub use entry::IncomingLeg;
pub use release::Ending;

#[derive(Serialize, Deserialize)]
pub struct GroupCall {
    id: CallId,
    pub name: McpttId,
    pub scope: Scope,
    /// The systems whose limits it counts towards.
    pub systems: Vec<SystemId>,
    pub started: Instant,
    /// `None` for a chat that the gateway has joined by itself.
    originator: Option<ParticipantId>,
    from: Side,
    calling_user: CallingUser,
    /// Outside an emergency and imminent peril.
    priority: Priority,
    state: State,
    emergency: EmergencyState,
    participants: Vec<Participant>,
    #[serde(default)]
    hosted: Vec<HostedGroup>,
    #[serde(default)]
    alerts: alerts::Alerts,
    last_end: u16,
    floor: Floor,
    /// Whom the media plane lets through, and who had the floor when that was last announced.
    talker: Talker,
    holder: Option<EndId>,
}

impl GroupCall {
    pub fn is_active(&self) -> bool {
        self.state.view().is_some()
    }

    pub fn is_connected(&self) -> bool {
        matches!(self.state, State::Connected { .. })
    }

    fn is_floor_open(&self) -> bool {
        matches!(self.state, State::Connected { is_alone: false, .. })
    }

    pub fn is_in_emergency(&self) -> bool {
        self.emergency.level() == EmergencyLevel::Emergency
    }

    pub fn is_finished(&self) -> bool {
        !self.is_active() && self.alerts.is_idle() && self.participants.iter().all(Participant::is_closed)
    }

    pub fn is_in_emergency_or_peril(&self) -> bool {
        !matches!(self.emergency, EmergencyState::NoEmergency)
    }

    /// In an emergency or in peril, everyone must be able to talk.
    fn is_broadcast(&self) -> bool {
        self.scope.is_broadcast && !self.is_in_emergency_or_peril()
    }

    fn is_chat(&self) -> bool {
        self.scope.mode == GroupMode::Chat
    }

    /// Whether we are only waiting in a chat for someone to talk.
    pub fn is_dormant(&self) -> bool {
        self.is_chat() && self.holder.is_none() && self.present().all(|participant| participant.id.role == Role::Host)
    }

    pub fn urgency(&self) -> Urgency {
        match self.emergency.is_railway_emergency() {
            true => Urgency::EMERGENCY,
            false => groups::urgency(self.emergency.level(), self.priority),
        }
    }

    /// Among calls that merge. An emergency or peril outweighs any priority, as it would end with its call.
    pub fn rank(&self) -> impl Ord + use<> {
        let urgency = self.urgency();
        (urgency.is_emergency, self.emergency.level(), urgency, self.holder.is_some(), Reverse(self.started))
    }

    pub fn ports_held(&self) -> usize {
        self.present().map(|participant| participant.connection.ports.pairs()).sum()
    }

    /// An emergency lasts as long as it takes, and a chat as long as anyone is in it.
    fn time_limit(&self) -> Option<Instant> {
        self.state.ends_by().filter(|_| !self.is_in_emergency_or_peril() && !self.is_chat())
    }

    pub fn deadline(&self) -> Option<Instant> {
        let while_active =
            earliest([self.floor.deadline(), self.emergency.attendance().and_then(Attendance::deadline)]);
        let own = [
            self.state.deadline(),
            self.alerts.deadline(),
            self.time_limit(),
            while_active.filter(|_| self.is_active()),
        ];
        earliest(self.participants.iter().map(Participant::deadline).chain(own))
    }

    fn find(&self, end: EndId) -> Option<usize> {
        self.participants.iter().position(|participant| participant.end() == end)
    }

    /// Those who are in the call or on their way into it.
    fn present(&self) -> impl Iterator<Item = &Participant> {
        self.participants.iter().filter(|participant| participant.is_present())
    }

    fn has(&self, id: &ParticipantId) -> bool {
        self.present().any(|participant| participant.id == *id)
    }

    pub fn participant_ids(&self) -> Vec<ParticipantId> {
        self.present().map(|participant| participant.id.clone()).collect()
    }

    pub fn handle(&mut self, context: &mut Context, side: Side, session: SessionId, input: Input) {
        if self.alerts.owns(session.serial) {
            self.take_alert_answer(context, session, input);
            return self.settle(context);
        }
        let Some(index) = self.find(EndId(session.serial)) else { return context.interface(side).sip.dismiss(input) };
        let shows_life = match &input {
            Input::Response(_, response) => (200..300).contains(&response.status),
            other => matches!(other, Input::Request(..) | Input::Ack(_)),
        };
        if shows_life {
            self.note_heard(context, index);
        }
        let event = self.participants[index].connection.leg.handle(context.interface(side), input);
        self.react(context, index, event);
        if shows_life {
            self.confirm_emergency(index);
        }
        self.settle(context);
    }

    pub fn handle_timeout(&mut self, context: &mut Context) {
        let now = context.now();
        // Participants are only added meanwhile, so their indices hold.
        for index in 0..self.participants.len() {
            if is_due(self.participants[index].deadline(), now) {
                let connection = &mut self.participants[index].connection;
                let event = connection.leg.handle_timeout(context.interface(connection.side()));
                self.react(context, index, event);
                self.check_participant_timers(context, index);
            }
        }
        self.check_limits(context);
        self.check_attendance_timers(context);
        self.check_alert_timers(context);
        if self.is_active() {
            self.floor.handle_timeout(now);
        }
        self.settle(context);
    }

    fn react(&mut self, context: &mut Context, index: usize, event: Option<LegEvent>) {
        let participant = &self.participants[index];
        match event {
            Some(LegEvent::Transfer(_)) => {
                let Participant { id, connection, .. } = &mut self.participants[index];
                let cause = Cause::explained(CauseKind::Forbidden, "a group call cannot be transferred");
                return connection.leg.refuse_transfer(context.interface(id.system.side), &cause);
            }
            _ if !participant.is_present() => return self.follow_kill(context, index, event),
            Some(LegEvent::Reply(reply)) if reply.stage == Stage::Answered => self.take_answer(context, index, reply),
            Some(LegEvent::Resolved(name)) => self.follow_redirection(context, index, name),
            Some(LegEvent::Forwarded(target, end)) => self.follow_forwarding(context, index, &target, end.cause),
            Some(LegEvent::Counter(_, end) | LegEvent::ForwardingAnnounced(end) | LegEvent::End(end)) => {
                self.take_departure(context, index, end.cause)
            }
            Some(LegEvent::Reworded(workaround)) => participant.connection.note_rewording(context, &workaround),
            Some(LegEvent::ChangeRefused { cause, is_emergency }) => {
                participant.connection.note_refused_change(context, &cause, is_emergency);
                if is_emergency {
                    self.alert_absentee(context, &participant.id.clone());
                }
            }
            Some(LegEvent::Change(change)) => self.take_change(context, index, change),
            Some(LegEvent::Command(GroupCommand::Kill)) => self.take_kill(context, index),
            Some(LegEvent::Digit(digit)) => context.media.control(self.id, Control::Digit(participant.end(), digit)),
            Some(LegEvent::InfoAnswered(false)) if participant.is_in() => self.take_info_refusal(context, index),
            Some(LegEvent::Reply(_) | LegEvent::Command(_) | LegEvent::InfoAnswered(_)) | None => {}
        }
        self.refresh(context, index);
    }

    /// What follows every change.
    fn settle(&mut self, context: &mut Context) {
        self.check_quorum(context);
        self.answer_callers(context);
        self.flush_floor(context);
        self.watch_attendance(context);
        self.finish_termination(context);
        self.leave_alerts_standing(context);
        self.participants.retain(|participant| !participant.is_closed());
    }

    pub fn view(&self, context: &Context) -> Option<GroupCallView> {
        let participant = |participant: &Participant| ParticipantView {
            role: participant.id.role.label(),
            joined: participant.is_in(),
            leg: participant.connection.view(context, self.holder == Some(participant.end())),
        };
        let groups = self.group_ids();
        let mut emergencies = context.recorder.read(self.id, |record| record.emergencies.clone()).unwrap_or_default();
        emergencies.extend(self.emergency.attendance().map(|attendance| attendance.outcome(&context.systems)));
        Some(GroupCallView {
            name: None,
            id: self.id.to_string(),
            direction: direction(self.from),
            state: self.state.view()?,
            priority: self.urgency().priority,
            emergency: self.is_in_emergency(),
            imminent_peril: self.emergency.level() == EmergencyLevel::ImminentPeril,
            age_seconds: (context.now() - self.started).as_secs_f64(),
            group: self.name.clone(),
            constituents: groups.filter(|id| *id != self.name).collect(),
            ad_hoc_groups: self.hosted.iter().map(|group| group.name.clone()).collect(),
            mode: self.scope.mode,
            broadcast: self.is_broadcast(),
            participants: self.present().map(participant).collect(),
            emergencies,
        })
    }
}
