//! One private call, from request to release (TS 23.283 10.4.2 to 10.4.4).
//!
//! [`state`] has its two machines: that of the call, and that of its emergency. The other files are the
//! procedures that raise their events.

mod changes;
mod diversions;
mod forwarding;
mod retries;
mod setup;
mod speech;
mod state;
mod transfer;

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::connection::Connection;
use super::ending::Conclusion;
use super::{Context, ending};
use crate::clock::Instant;
use crate::iwf::{Attachments, CallEnd, CallRequest, CauseKind, Cleared, Party, Priority, Side, Urgency};
use crate::leg::LegEvent;
use crate::media::{Control, EndId};
use crate::record::{CallId, CallView, direction};
use crate::routing::{self, SystemId};
use crate::sip::{Input, SessionId};
use crate::timers::{earliest, is_due};
use changes::Statement;
use state::{EmergencyState, Event, State};

/// The caller's index among the participants. The callees follow; after the answer there is one, and then the
/// targets of a transfer.
const CALLER: usize = 0;
const CALLEE: usize = 1;

#[derive(Serialize, Deserialize)]
pub struct PrivateCall {
    id: CallId,
    participants: Vec<Connection>,
    /// As it went out to the first callee, with the names of both sides.
    request: CallRequest,
    /// The systems whose limits it counts towards, the caller's first.
    pub systems: Vec<SystemId>,
    /// Outside an emergency.
    priority: Priority,
    pub started: Instant,
    state: State,
    emergency: EmergencyState,
    /// The user who has last raised one.
    #[serde(default)]
    raiser: Party,
    /// The caller's and the callee's.
    statements: [Statement; 2],
    #[serde(default)]
    reports: Vec<diversions::Report>,
    #[serde(default)]
    transfers: u16,
    /// Whoever has transferred the call, and until when they may take to hang up.
    #[serde(skip)]
    requester: Option<Box<(Connection, Instant)>>,
}

impl PrivateCall {
    pub fn is_active(&self) -> bool {
        !matches!(self.state, State::Released)
    }

    pub fn is_connected(&self) -> bool {
        matches!(self.state, State::Connected { .. })
    }

    pub fn is_finished(&self) -> bool {
        !self.is_active() && self.participants.iter().all(|participant| participant.leg.is_closed())
    }

    pub fn urgency(&self) -> Urgency {
        if self.emergency.is_in_progress() { Urgency::EMERGENCY } else { self.priority.into() }
    }

    pub fn ports_held(&self) -> usize {
        self.participants.iter().map(|participant| participant.ports.pairs()).sum()
    }

    pub fn deadline(&self) -> Option<Instant> {
        let legs = self.participants.iter().map(|participant| participant.leg.deadline());
        let transfer = self.state.transfer().and_then(state::Transfer::deadline);
        let diversions = [self.forwarding_deadline(), transfer, self.requester.as_ref().map(|requester| requester.1)];
        earliest(legs.chain([self.time_limit(), self.retry_at(), self.state.floor_deadline()]).chain(diversions))
    }

    /// An emergency call lasts as long as it takes.
    fn time_limit(&self) -> Option<Instant> {
        match &self.state {
            State::Setup(setup) => Some(setup.rings_until),
            State::Connected { ends_by, .. } => ends_by.filter(|_| !self.emergency.is_in_progress()),
            State::Released => None,
        }
    }

    fn find(&self, end: EndId) -> Option<usize> {
        self.participants.iter().position(|participant| participant.ports.end == end)
    }

    /// The one who hears from the participant at `index`.
    fn opposite(&self, index: usize) -> usize {
        match index {
            CALLER => CALLEE,
            CALLEE => CALLER,
            _ => self.inviter(),
        }
    }

    /// In whose name callees are invited: the caller, or the party whom a transfer moves.
    fn inviter(&self) -> usize {
        self.state.transfer().map_or(CALLER, |transfer| self.opposite(transfer.requester))
    }

    /// The indices of those who are being invited.
    fn callees(&self) -> Range<usize> {
        CALLEE + usize::from(self.is_connected())..self.participants.len()
    }

    pub fn handle(&mut self, context: &mut Context, side: Side, session: SessionId, input: Input) {
        let Some(index) = self.participants.iter().position(|participant| participant.leg.id() == session) else {
            match self.requester.as_mut().filter(|requester| requester.0.leg.id() == session) {
                Some(requester) => {
                    let leg = &mut requester.0.leg;
                    if let Some(LegEvent::Transfer(_)) = leg.handle(context.interface(side), input) {
                        leg.refuse_transfer(context.interface(side), &CauseKind::Forbidden.into());
                    }
                    self.requester.take_if(|requester| requester.0.leg.is_closed());
                }
                None => {
                    let unwanted = self.take_clients_answer(context, session, input);
                    unwanted.into_iter().for_each(|input| context.interface(side).sip.dismiss(input));
                }
            }
            return;
        };
        let event = self.participants[index].leg.handle(context.interface(side), input);
        self.react(context, index, event);
    }

    pub fn handle_timeout(&mut self, context: &mut Context) {
        for end in self.participants.iter().map(|participant| participant.ports.end).collect::<Vec<_>>() {
            let Some(index) = self.find(end) else { continue };
            let participant = &mut self.participants[index];
            let event = participant.leg.handle_timeout(context.interface(participant.origin.side));
            self.react(context, index, event);
        }
        if is_due(self.time_limit(), context.now()) {
            self.end(
                context,
                None,
                if self.is_connected() { ending::too_long() } else { CauseKind::NoAnswer.into() }.into(),
            );
        }
        self.retry_if_due(context);
        self.give_up_forwardings(context);
        self.check_transfer_timers(context);
        self.speech_timeout(context);
    }

    fn react(&mut self, context: &mut Context, index: usize, event: Option<LegEvent>) {
        match event {
            Some(LegEvent::Transfer(target)) => self.take_refer(context, index, &target),
            _ if !self.is_active() => {}
            Some(LegEvent::ForwardingAnnounced(end)) => self.await_forwarding(context, index, end),
            Some(LegEvent::Reply(reply)) => self.pass_reply(context, index, reply),
            Some(LegEvent::Resolved(holder)) => self.call_holder(context, index, holder),
            Some(LegEvent::Counter(alternative, end)) => self.call_again(context, index, alternative, end),
            Some(LegEvent::Forwarded(target, end)) => self.follow_forwarding(context, index, &target, end),
            Some(LegEvent::Reworded(workaround)) => self.participants[index].note_rewording(context, &workaround),
            Some(LegEvent::ChangeRefused { cause, is_emergency }) => {
                self.participants[index].note_refused_change(context, &cause, is_emergency)
            }
            Some(LegEvent::Change(change)) => self.pass_change(context, index, change),
            Some(LegEvent::End(end)) if self.is_worth_retrying(context, index, &end.cause) => {
                self.retry_later(context, &end.cause)
            }
            Some(LegEvent::End(end)) => self.leave(context, index, end),
            Some(LegEvent::Digit(digit)) => {
                context.media.control(self.id, Control::Digit(self.participants[index].ports.end, digit))
            }
            Some(LegEvent::Command(_) | LegEvent::InfoAnswered(_)) | None => {}
        }
        self.update_speech(context);
    }

    /// Notes who a message from the participant at `index` speaks for.
    fn identify(&mut self, context: &Context, index: usize, known: &Party, said: &Party) {
        let (from, to) = (self.participants[index].origin, self.participants[self.opposite(index)].origin);
        self.participants[index].set_party(context.router().speaker(from, routing::network(from, to), known, said));
    }

    /// Whether the participant at `index` is the user who has raised the emergency that is in progress.
    fn is_raiser(&self, index: usize) -> bool {
        self.emergency == EmergencyState::InProgress(index) && self.raiser.is_same_user(&self.participants[index].party)
    }

    /// What the other party's system may have of what the participant at `index` has sent.
    fn screen(&mut self, context: &Context, index: usize, attachments: Attachments) -> Cleared {
        let to = self.participants[self.opposite(index)].origin;
        let is_raiser = self.is_raiser(index);
        self.participants[index].screen(context, to, is_raiser, attachments)
    }

    /// The one way out. `by` is the participant who ended the call, or `None` for the gateway.
    pub fn end(
        &mut self,
        context: &mut Context,
        by: Option<usize>,
        CallEnd { cause, party, attachments }: CallEnd<Attachments>,
    ) {
        let Some(state) = self.state.view() else { return };
        self.abandon_transfer(context, &cause);
        self.state.handle(Event::Released);
        if let Some(index) = by {
            self.identify(context, index, &self.participants[index].party.clone(), &party);
        }
        context.media.close(self.id, None);
        let releaser =
            by.map(|index| &self.participants[index]).filter(|it| it.leg.is_closed_by_peer()).map(Connection::side);
        let mut cleared = Vec::new();
        for index in 0..self.participants.len() {
            let (to, is_raiser) = (self.participants[index].origin, by.is_some_and(|by| self.is_raiser(by)));
            let sender =
                by.filter(|by| *by != index && [*by, index].contains(&CALLER)).map(|by| &mut self.participants[by]);
            cleared.push(sender.map(|sender| sender.screen(context, to, is_raiser, attachments.clone())));
        }
        for (participant, attachments) in self.participants.iter_mut().zip(cleared) {
            participant
                .release(context, &CallEnd { attachments: attachments.unwrap_or_default(), ..cause.clone().into() });
        }
        let (from, is_cancelled) = (self.first_side(), by == Some(CALLER));
        let (outcome, ended_by) =
            ending::conclude(context, Conclusion { from, state, by: releaser, is_cancelled, cause: &cause });
        let seconds = (context.now() - self.started).as_secs_f64();
        tracing::info!(outcome, by = ended_by, q850 = cause.q850, cause = cause.text(), seconds, "call ended");
    }

    /// That of the first caller, whose place a transfer may have given to someone else.
    fn first_side(&self) -> Side {
        self.systems[0].side
    }

    pub fn view(&self, context: &Context) -> Option<CallView> {
        let [caller, callee] = [CALLER, CALLEE].map(|index| self.participants.get(index));
        let (state, caller, callee) = (self.state.view()?, caller?, callee?);
        let holder = self.state.floor_control().and_then(|control| control.floor.holder());
        let leg = |participant: &Connection| participant.view(context, holder == Some(participant.ports.end));
        Some(CallView {
            id: self.id.to_string(),
            direction: direction(self.first_side()),
            state,
            priority: self.urgency().priority,
            emergency: self.emergency.is_in_progress(),
            history: self.request.history,
            floor_control: self.state.floor_control().is_some(),
            age_seconds: (context.now() - self.started).as_secs_f64(),
            transcoded: self.is_transcoded(),
            caller: leg(caller),
            callee: leg(callee),
            diversions: context.recorder.read(self.id, |record| record.diversions.clone()).unwrap_or_default(),
        })
    }
}
