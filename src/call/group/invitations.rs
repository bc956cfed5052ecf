//! Inviting the participants of a group call.

use std::collections::HashSet;
use std::time::Duration;

use metrics::counter;
use serde::{Deserialize, Serialize};

use super::participant::{self, Participant, Phase, State};
use super::{GroupCall, attendance};
use crate::call::Context;
use crate::call::connection::{Connection, POSITION_LIFETIME, Ports, floor_offer, no_port};
use crate::clock::Instant;
use crate::directory::Entry;
use crate::iwf::{
    Attachments, CallRequest, Cause, CauseKind, Cleared, Commencement, EmergencyLevel, GroupMode, GroupRequest,
    McpttId, Party, Reply, Side,
};
use crate::leg::{Leg, MediaOffer};
use crate::media::{Encoding, EndId};
use crate::routing::{ParticipantId, Role, Screened, SystemId};
use crate::telemetry;
use crate::timers::is_due;

/// Invitations go out in batches, so that the first leave at once and other calls get their turn.
const FIRST_BATCH: usize = 4;
const BATCH: usize = 50;
const BETWEEN_BATCHES: Duration = Duration::from_micros(1);
/// How often a chat group's GSM-R side may be called anew.
pub(super) const REDIAL_PAUSE: Duration = Duration::from_secs(2);

/// The user in whose name invitations are made.
#[derive(Default, Serialize, Deserialize)]
pub struct CallingUser {
    pub party: Party,
    /// Their system, and when they sent the attachments.
    pub from: Option<(SystemId, Instant)>,
    #[serde(skip)]
    attachments: Attachments,
    encodings: Vec<Encoding>,
    #[serde(default)]
    pub max_forwards: Option<u8>,
}

impl CallingUser {
    pub fn of(context: &Context, connection: &Connection, attachments: Attachments) -> Self {
        let attachments = context.router().vouched(connection.origin, &connection.party, attachments);
        let (party, encodings) = (connection.party.clone(), connection.leg.media().encodings());
        Self { party, from: Some((connection.origin, context.now())), attachments, encodings, max_forwards: None }
    }

    /// What `to` may have of their attachments. In an emergency, they are the one who has raised it.
    pub fn cleared(&self, context: &Context, to: SystemId, level: EmergencyLevel, known: &mut Screened) -> Cleared {
        let Some((from, _)) = self.from.filter(|(_, at)| context.now() < *at + POSITION_LIFETIME) else {
            return Cleared::default();
        };
        let is_emergency = level == EmergencyLevel::Emergency;
        known.for_system(to, || context.screen(&self.party, from, to, is_emergency, self.attachments.clone()).0)
    }

    /// Their names as `id` is to be given them. A host knows us by one ID only.
    pub fn party_for(&self, context: &Context, id: &ParticipantId) -> Party {
        let mut party = context.router().present(&context.router().as_known_in(id.system, &self.party), id.system);
        match (id.role, &id.group) {
            (Role::Host, Some(group)) => party.id = Some(group.gateway_id(&context.systems.our_mcptt_domain)),
            (Role::Dispatcher, _) => {
                party.number = context.systems.policy(id.system).dispatcher_number.clone().or(party.number)
            }
            _ => {}
        }
        party
    }
}

pub(super) fn count(id: &ParticipantId, outcome: &'static str) {
    counter!(telemetry::GROUP_INVITATIONS, "side" => id.system.side.key(), "outcome" => outcome).increment(1);
}

impl GroupCall {
    /// Has those invited who are not in the call.
    pub(super) fn queue_invitations(&mut self, context: &Context, ids: Vec<ParticipantId>) {
        let Some(invitations) = self.state.invitations_mut().filter(|_| !ids.is_empty()) else { return };
        let present =
            self.participants.iter().filter(|participant| participant.is_present()).map(|participant| &participant.id);
        let key = |id: &ParticipantId| (id.role, id.name.clone());
        let mut known: HashSet<(Role, McpttId)> = present.chain(&invitations.queue).map(key).collect();
        for id in ids.into_iter().filter(|id| known.insert(key(id))) {
            self.emergency
                .attendance_mut()
                .into_iter()
                .for_each(|it| it.entry(&id).handle(attendance::Event::Expected, context.now()));
            invitations.queue.push_back(id);
        }
        invitations.due = (!invitations.queue.is_empty()).then(|| context.now());
    }

    fn next_to_invite(&mut self) -> Option<ParticipantId> {
        self.state.invitations_mut()?.queue.pop_front()
    }

    /// Invites the next batch, if one is due. False if it has stopped for lack of ports.
    pub fn invite_due(&mut self, context: &mut Context) -> bool {
        if !is_due(self.state.invitations().and_then(|it| it.due), context.now()) {
            return true;
        }
        let mut screened = Screened::default();
        for _ in 0..if self.participants.len() < FIRST_BATCH { FIRST_BATCH } else { BATCH } {
            let Some(id) = self.next_to_invite() else { break };
            if id.role == Role::Dispatcher
                && self.is_in_emergency()
                && context.emergencies.is_being_killed(&id.name, context.now())
            {
                self.recall_later(
                    context,
                    &id,
                    Cause::explained(CauseKind::Unavailable, "its last call is still being ended"),
                );
                continue;
            }
            if id.role == Role::Host && self.waits_for_alert(context, &id) {
                continue;
            }
            let called = self.group_to_call(context, &id);
            match (self.invite(context, &id, called, false, &mut screened), self.state.invitations_mut()) {
                (Err(cause), Some(invitations)) if cause == no_port() => {
                    invitations.queue.push_front(id);
                    return false;
                }
                (Err(cause), _) => self.note_refusal(context, &id, cause),
                (Ok(()), _) => {}
            }
        }
        self.end_batch(context);
        true
    }

    /// Gives up on those who are yet to be invited.
    pub fn forgo_invitations(&mut self, context: &mut Context) {
        while let Some(id) = self.next_to_invite() {
            self.note_refusal(context, &id, no_port());
        }
        self.end_batch(context);
    }

    fn end_batch(&mut self, context: &mut Context) {
        if let Some(invitations) = self.state.invitations_mut() {
            invitations.due = (!invitations.queue.is_empty()).then(|| context.now() + BETWEEN_BATCHES);
        }
        self.settle(context);
    }

    /// `called` is the group that a host is asked for.
    pub(super) fn invite(
        &mut self,
        context: &mut Context,
        id: &ParticipantId,
        called: Option<McpttId>,
        is_retry: bool,
        screened: &mut Screened,
    ) -> Result<(), Cause> {
        let session =
            self.next_session().ok_or_else(|| Cause::explained(CauseKind::LimitReached, "the call is full"))?;
        let (to, end) = (id.system, EndId(session.serial));
        let ports = Ports::open(context, self.id, end, to.side, to.side == Side::Mcptt).ok_or_else(no_port)?;
        let asks_for_floor = !self.floor.we_arbitrate()
            && !self.is_floor_open()
            && self.calling_user.from.is_some_and(|(from, _)| context.systems.policy(from).implicit_floor_request);
        let floor = ports.floor.map(|port| (port, floor_offer(context, asks_for_floor)));
        let offer = MediaOffer {
            port: ports.speech,
            floor,
            preferred: self.calling_user.encodings.clone(),
            extra_codecs: Vec::new(),
            group_keys: id.key_names(context.router(), &self.scope, called.as_ref()),
        };
        let (until, earlier_attempts) = self.invitation_terms(context, id);
        let (request, attachments) = (
            CallRequest { earlier_attempts, ..self.request_for(context, id, called.clone()) },
            self.calling_user.cleared(context, to, self.emergency.level(), screened),
        );
        let leg = Leg::outgoing(context.interface(to.side), session, to.system, &request, &attachments, offer)
            .inspect_err(|_| context.media.close(self.id, Some(end)))?;

        let stand_in = id
            .group
            .as_ref()
            .filter(|_| id.role == Role::Dispatcher)
            .map(|group| group.gateway_id(&context.systems.our_mcptt_domain));
        let party = Party { id: stand_in.or(request.callee.id.clone()), ..request.callee };
        let phase = Phase::Invited { until, called, is_retry };
        if let Some(alias) = request.caller.alias.filter(|_| id.role == Role::Dispatcher && self.is_in_emergency()) {
            context.emergencies.note_dialled(&id.name, alias, context.now());
        }
        self.attend_to(context, id, attendance::Event::Invited);
        if earlier_attempts > 1 {
            context.recorder.reuse_leg(to.side, &party, leg.sip_call_id());
        }
        let connection = Connection::new(context, to, ports, leg, party);
        self.participants.push(Participant::new(id.clone(), connection, phase, self.emergency.level()));
        self.note_notified(id);
        Ok(())
    }

    fn request_for(&self, context: &Context, id: &ParticipantId, called: Option<McpttId>) -> CallRequest {
        let group =
            GroupRequest { mode: self.scope.mode, is_broadcast: self.is_broadcast(), ..GroupRequest::default() };
        let named = |id: Option<McpttId>| Party { id, ..Party::default() };
        let (callee, group) = match (id.role, &id.group) {
            (Role::Dispatcher, Some(entry)) => (
                Party {
                    number: Some(context.directory.plan.dialled_in(id.system.system.0, &entry.number)),
                    ..Party::default()
                },
                group,
            ),
            (Role::Host, Some(entry)) if Self::is_ad_hoc_host(id) => {
                let criteria = self.criteria_for(id).filter(|_| called.as_ref() == Some(&entry.id)).cloned();
                let follows_alert = criteria.is_none() && self.is_in_emergency();
                (named(called), GroupRequest { mode: GroupMode::Adhoc, criteria, follows_alert, ..group })
            }
            (Role::Host, Some(entry)) => (
                named(called),
                GroupRequest {
                    mode: entry.mode(),
                    invitees: if entry.mode() == GroupMode::Adhoc { entry.members().into() } else { Vec::new() },
                    ..group
                },
            ),
            (Role::Member, entry) => {
                let constituent = entry.as_ref().map(|entry| entry.id.clone()).filter(|_| self.scope.is_regroup);
                (
                    named(Some(id.name.clone())),
                    GroupRequest { from_host: true, name: Some(self.name.clone()), constituent, ..group },
                )
            }
            _ => (context.router().as_known_in(id.system, &named(Some(id.name.clone()))), group),
        };
        CallRequest {
            commencement: (self.emergency.level() != EmergencyLevel::None && id.role != Role::Host)
                .then_some(Commencement::Automatic),
            is_imminent_peril: self.emergency.level() == EmergencyLevel::ImminentPeril,
            group: Some(group),
            max_forwards: self.calling_user.max_forwards,
            ..CallRequest::new(self.calling_user.party_for(context, id), callee, self.urgency())
        }
    }

    pub(super) fn take_answer(&mut self, context: &Context, index: usize, reply: Reply<Attachments>) {
        let Participant { id, connection, state, .. } = &mut self.participants[index];
        state.handle(participant::Event::Answered);
        count(id, "answered");
        if matches!(id.role, Role::Member | Role::Subscriber) {
            connection.set_party(context.router().speaker(
                id.system,
                id.system.network(),
                &connection.party,
                &reply.party,
            ));
            connection.note_position(reply.attachments.location, context.now());
        }
        let id = id.clone();
        self.attend_to(context, &id, attendance::Event::Joined);
        self.note_hosted_group(context, index, false);
    }

    /// 10.6.2.4.2, note 2: the group is part of a temporary group, which is called instead.
    pub(super) fn follow_redirection(&mut self, context: &mut Context, index: usize, name: McpttId) {
        let Participant { id, state, .. } = &self.participants[index];
        let may_go_to = |home: &SystemId| *home == id.system || !context.systems.policy(id.system).is_foreign;
        let may_follow =
            id.role == Role::Host && matches!(state, State::Current(Phase::Invited { is_retry: false, .. }));
        match context.systems.home_of(&name).filter(|home| may_follow && may_go_to(home)) {
            Some(system) => {
                tracing::info!(%name, "following the redirection to a temporary group");
                self.invite_again(context, index, ParticipantId { system, ..id.clone() }, name);
            }
            None => self.take_departure(
                context,
                index,
                Cause::explained(CauseKind::Interworking, "the call was redirected where it may not go"),
            ),
        }
    }

    /// A single GSM-R party may forward the call once. Another group's address is never dialled for a
    /// forwarding, as that could raise an emergency there.
    pub(super) fn follow_forwarding(&mut self, context: &mut Context, index: usize, named: &Party, refusal: Cause) {
        let Participant { id, state, .. } = &self.participants[index];
        let may_follow =
            id.role == Role::Subscriber && matches!(state, State::Current(Phase::Invited { is_retry: false, .. }));
        let may_be_called = |entry: &Entry| {
            self.urgency().is_emergency
                || (entry.permissions().may_be_called && entry.may_be_called_by(self.calling_user.party.alias.as_ref()))
        };
        let target = context.router().diversion_target(id.system, named).ok();
        let target = target.filter(|entry| may_follow && entry.home == Side::Gsmr && may_be_called(entry));
        match target.map(|entry| ParticipantId::subscriber(context.router(), &entry)).filter(|id| !self.has(id)) {
            Some(target) => {
                self.attend_to(context, &id.clone(), attendance::Event::Declined(refusal));
                self.invite_again(context, index, target.clone(), target.name)
            }
            None => self.take_departure(context, index, refusal),
        }
    }

    pub(super) fn invite_again(&mut self, context: &mut Context, index: usize, id: ParticipantId, called: McpttId) {
        self.release_participant(context, index, &CauseKind::Normal.into());
        if let Err(cause) = self.invite(context, &id, Some(called), true, &mut Screened::default()) {
            self.note_refusal(context, &id, cause);
        }
    }

    pub(super) fn note_refusal(&mut self, context: &mut Context, id: &ParticipantId, cause: Cause) {
        count(id, cause.kind.label());
        // Of the same party's failures in a row, the first tells enough.
        if self.invitation_terms(context, id).1 == 0 {
            tracing::warn!(role = ?id.role, name = %id.name, cause = cause.text(), "an invitation has failed");
            context.recorder.note(&format!("Inviting {} has failed: {}", id.name, cause.plain_words()));
            self.alert_absentee(context, id);
        }
        self.recall_later(context, id, cause.clone());
        // One member's refusal says little about the group.
        if let Some(invitations) =
            self.state.invitations_mut().filter(|it| id.role != Role::Member || it.last_refusal.is_none())
        {
            invitations.last_refusal = Some(cause);
        }
    }
}
