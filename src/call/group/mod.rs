//! One group call (TS 23.379 10.6.2): its stations, around one floor.
//!
//! A group that is homed in MCPTT has two stations, the host and our dispatcher's leg into GSM-R,
//! and the host arbitrates. In every other call we do. The caller is answered as soon as anyone
//! else is there, and nobody waits for anybody else.

mod departure;
mod emergency;
mod entry;
mod invitations;
mod participant;
mod recovery;
mod release;
mod speech;

use std::cmp::Reverse;
use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::Context;
use crate::clock::Instant;
use crate::floor::Floor;
use crate::iwf::{Cause, EmergencyLevel, GroupCommand, GroupMode, McpttId, Priority, Side, Stage, Urgency};
use crate::leg::LegEvent;
use crate::media::{Control, EndId, Talker};
use crate::record::{CallId, CallState, GroupCallView, ParticipantView, direction};
use crate::routing::{ParticipantId, Role, Scope, SystemId, groups};
use crate::sip::{Input, SessionId};
use crate::timers::{earliest, is_due};
use invitations::CallingUser;
use participant::Participant;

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
    /// `None` once the call has ended.
    state: Option<CallState>,
    originator: Option<ParticipantId>,
    from: Side,
    stations: Vec<Participant>,
    last_end: u16,

    /// Those who are yet to be invited, when the next of them may be, and in whose name.
    roll: VecDeque<ParticipantId>,
    roll_due: Option<Instant>,
    herald: CallingUser,
    /// The caller is refused with this if nobody else is left.
    last_refusal: Option<Cause>,
    /// Hosts that have said that we are not affiliated, and the group that each was asked for.
    retries: Vec<(ParticipantId, McpttId)>,
    /// The dispatchers and hosts whose last leg was ended on purpose.
    #[serde(default)]
    hung_up: Vec<ParticipantId>,

    alarm: EmergencyLevel,
    /// By its address. It ranks as one until it ends, whatever MCPTT cancels.
    is_railway_emergency: bool,
    raised_by: Option<ParticipantId>,
    /// Those whom we have told of the alarm, and must tell of its end.
    alerted: Vec<ParticipantId>,
    usual_priority: Priority,

    floor: Floor,
    talker: Talker,
    holder: Option<EndId>,
    /// The hang time, while nobody has the floor.
    idle_until: Option<Instant>,
    ends_by: Option<Instant>,
}

impl GroupCall {
    pub fn is_active(&self) -> bool {
        self.state.is_some()
    }

    pub fn is_connected(&self) -> bool {
        self.state == Some(CallState::Connected)
    }

    pub fn is_finished(&self) -> bool {
        !self.is_active() && self.stations.iter().all(Participant::is_closed)
    }

    fn has_talker(&self) -> bool {
        self.holder.is_some()
    }

    pub fn is_under_alarm(&self) -> bool {
        self.alarm != EmergencyLevel::None || self.is_railway_emergency
    }

    /// Under an alarm, everyone must be able to talk.
    fn is_broadcast(&self) -> bool {
        self.scope.is_broadcast && !self.is_under_alarm()
    }

    /// Whether we are only waiting in a chat for someone to talk.
    pub fn is_dormant(&self) -> bool {
        self.is_chat() && !self.has_talker() && self.present().all(|station| station.place.role == Role::Host)
    }

    pub fn urgency(&self) -> Urgency {
        groups::urgency(
            if self.is_railway_emergency { EmergencyLevel::Emergency } else { self.alarm },
            self.usual_priority,
        )
    }

    /// Among calls that merge. An alarm outweighs any priority, as it would end with its call.
    pub fn rank(&self) -> impl Ord + use<> {
        (self.urgency().is_emergency, self.alarm, self.urgency(), self.has_talker(), Reverse(self.started))
    }

    pub fn ports_held(&self) -> usize {
        self.present().map(|station| station.participant.ports.pairs()).sum()
    }

    fn is_chat(&self) -> bool {
        self.scope.mode == GroupMode::Chat
    }

    /// An alarm lasts as long as it takes, and a chat as long as anyone is in it.
    fn time_limit(&self) -> Option<Instant> {
        self.ends_by.filter(|_| self.is_active() && !self.is_under_alarm() && !self.is_chat())
    }

    pub fn deadline(&self) -> Option<Instant> {
        let own =
            [self.roll_due, self.idle_until, self.time_limit(), self.floor.deadline().filter(|_| self.is_active())];
        earliest(self.stations.iter().map(Participant::deadline).chain(own))
    }

    fn find(&self, end: EndId) -> Option<usize> {
        self.stations.iter().position(|station| station.end() == end)
    }

    /// The stations that are in the call or on their way into it.
    fn present(&self) -> impl Iterator<Item = &Participant> {
        self.stations.iter().filter(|station| station.is_present())
    }

    pub fn handle(&mut self, context: &mut Context, side: Side, session: SessionId, input: Input) {
        let Some(index) = self.find(EndId(session.serial)) else { return context.interface(side).sip.dismiss(input) };
        let event = self.stations[index].participant.leg.handle(context.interface(side), input);
        self.react(context, index, event);
        self.settle(context);
    }

    pub fn handle_timeout(&mut self, context: &mut Context) {
        let now = context.now();
        // Stations are only added meanwhile, so their places hold.
        for index in 0..self.stations.len() {
            if is_due(self.stations[index].deadline(), now) {
                let participant = &mut self.stations[index].participant;
                let event = participant.leg.handle_timeout(context.interface(participant.origin.side));
                self.react(context, index, event);
                self.check_standing(context, index);
            }
        }
        self.check_limits(context);
        if self.is_active() {
            self.floor.handle_timeout(now);
        }
        self.settle(context);
    }

    fn react(&mut self, context: &mut Context, index: usize, event: Option<LegEvent>) {
        match event {
            _ if !self.stations[index].is_present() => return,
            Some(LegEvent::Reply(reply)) if reply.stage == Stage::Answered => self.take_answer(context, index, reply),
            Some(LegEvent::Resolved(name)) => self.follow_redirection(context, index, name),
            Some(LegEvent::Counter(_, end) | LegEvent::End(end)) => self.take_leave(context, index, end.cause),
            Some(LegEvent::Forwarded(target, end)) => self.follow_forwarding(context, index, &target, end.cause),
            Some(LegEvent::Reworded(workaround)) => {
                self.stations[index].participant.note_rewording(context, &workaround)
            }
            Some(LegEvent::ChangeRefused { cause, is_emergency }) => {
                self.stations[index].participant.note_refused_change(context, &cause, is_emergency);
                if is_emergency {
                    self.alert_absentee(context, &self.stations[index].place.clone());
                }
            }
            Some(LegEvent::Change(change)) => self.take_change(context, index, change),
            Some(LegEvent::Command(GroupCommand::Kill)) => self.take_kill(context, index),
            Some(LegEvent::Digit(digit)) => {
                context.media.control(self.id, Control::Digit(self.stations[index].end(), digit))
            }
            Some(LegEvent::Reply(_) | LegEvent::Command(_)) | None => {}
        }
        self.refresh(context, index);
    }

    /// What follows every change.
    fn settle(&mut self, context: &mut Context) {
        self.check_quorum(context);
        self.answer_callers(context);
        self.flush_floor(context);
        self.stations.retain(|station| !station.is_closed());
    }

    pub fn view(&self, context: &Context) -> Option<GroupCallView> {
        let station = |station: &Participant| ParticipantView {
            role: match station.place.role {
                Role::Dispatcher => "dispatcher",
                Role::Subscriber => "subscriber",
                Role::Member => "member",
                Role::Host => "host",
            },
            joined: station.is_in(),
            leg: station.participant.view(context, self.holder == Some(station.end())),
        };
        Some(GroupCallView {
            id: self.id.to_string(),
            direction: direction(self.from),
            state: self.state?,
            priority: self.urgency().priority,
            emergency: self.alarm == EmergencyLevel::Emergency,
            imminent_peril: self.alarm == EmergencyLevel::ImminentPeril,
            age_seconds: (context.now() - self.started).as_secs_f64(),
            group: self.name.clone(),
            constituents: self
                .scope
                .groups
                .iter()
                .map(|group| group.id.clone())
                .filter(|id| *id != self.name)
                .collect(),
            mode: self.scope.mode,
            broadcast: self.is_broadcast(),
            participants: self.present().map(station).collect(),
        })
    }
}
