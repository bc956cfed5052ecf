//! Inviting the stations of a group call.

use std::collections::HashSet;
use std::time::Duration;

use metrics::counter;
use serde::{Deserialize, Serialize};

use super::GroupCall;
use super::participant::{Participant, ParticipantState};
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

/// Invitations go out in batches, so that the first leave at once and other calls get their turn.
const FIRST_BATCH: usize = 4;
const BATCH: usize = 50;
const BETWEEN_BATCHES: Duration = Duration::from_micros(1);
/// How often a chat group's GSM-R side may be called anew.
pub(super) const REDIAL_PAUSE: Duration = Duration::from_secs(2);

/// The party in whose name invitations are made.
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
    pub fn of(context: &Context, participant: &Connection, attachments: Attachments) -> Self {
        let attachments = context.router().vouched(participant.origin, &participant.party, attachments);
        let (party, encodings) = (participant.party.clone(), participant.leg.media().encodings());
        Self { party, from: Some((participant.origin, context.now())), attachments, encodings, max_forwards: None }
    }

    /// What `to` may have of their attachments.
    pub fn cleared(&self, context: &Context, to: SystemId, alarm: EmergencyLevel, known: &mut Screened) -> Cleared {
        let Some((from, _)) = self.from.filter(|(_, at)| context.now() < *at + POSITION_LIFETIME) else {
            return Cleared::default();
        };
        let is_emergency = alarm == EmergencyLevel::Emergency;
        known.for_system(to, || context.screen(&self.party, from, to, is_emergency, self.attachments.clone()).0)
    }

    /// Their names as `place` is to be given them. A host knows us by one ID only.
    pub fn party_for(&self, context: &Context, place: &ParticipantId) -> Party {
        let mut party =
            context.router().present(&context.router().as_known_in(place.system, &self.party), place.system);
        match (place.role, &place.group) {
            (Role::Host, Some(group)) => party.id = Some(group.gateway_id(&context.systems.our_mcptt_domain)),
            (Role::Dispatcher, _) => {
                party.number = context.systems.policy(place.system).dispatcher_number.clone().or(party.number)
            }
            _ => {}
        }
        party
    }
}

pub(super) fn count(place: &ParticipantId, outcome: &'static str) {
    counter!(telemetry::GROUP_INVITATIONS, "side" => place.system.side.key(), "outcome" => outcome).increment(1);
}

impl GroupCall {
    /// Has those invited who are not in the call.
    pub(super) fn call_roll(&mut self, context: &Context, places: Vec<ParticipantId>) {
        let mut known: HashSet<(Role, McpttId)> = self
            .present()
            .map(|station| &station.place)
            .chain(&self.roll)
            .map(|place| (place.role, place.name.clone()))
            .collect();
        self.roll.extend(places.into_iter().filter(|place| known.insert((place.role, place.name.clone()))));
        self.roll_due = (!self.roll.is_empty()).then(|| context.now());
    }

    /// Invites the next batch, if one is due. False if it has stopped for lack of ports.
    pub fn invite_due(&mut self, context: &mut Context) -> bool {
        if self.roll_due.is_none_or(|due| due > context.now()) {
            return true;
        }
        let mut cleared = Screened::default();
        for _ in 0..if self.stations.len() < FIRST_BATCH { FIRST_BATCH } else { BATCH } {
            let Some(place) = self.roll.pop_front() else { break };
            let called = place.group.as_ref().filter(|_| place.role == Role::Host).map(|group| {
                context.affiliation_server.memberships.regrouped_into(&group.id).unwrap_or(&group.id).clone()
            });
            match self.invite(context, &place, called, false, &mut cleared) {
                Err(cause) if cause == no_port() => {
                    self.roll.push_front(place);
                    return false;
                }
                Err(cause) => self.note_refusal(context, &place, cause),
                Ok(()) => {}
            }
        }
        self.roll_due = (!self.roll.is_empty()).then(|| context.now() + BETWEEN_BATCHES);
        self.settle(context);
        true
    }

    /// Gives up on those who are yet to be invited.
    pub fn forgo_roll(&mut self, context: &mut Context) {
        self.roll_due = None;
        std::mem::take(&mut self.roll).iter().for_each(|place| self.note_refusal(context, place, no_port()));
        self.settle(context);
    }

    /// `called` is the group that a host is asked for.
    pub(super) fn invite(
        &mut self,
        context: &mut Context,
        place: &ParticipantId,
        called: Option<McpttId>,
        is_retry: bool,
        cleared: &mut Screened,
    ) -> Result<(), Cause> {
        let session =
            self.next_session().ok_or_else(|| Cause::explained(CauseKind::LimitReached, "the call is full"))?;
        let (to, end) = (place.system, EndId(session.serial));
        let ports = Ports::open(context, self.id, end, to.side, to.side == Side::Mcptt).ok_or_else(no_port)?;
        let asks_for_floor = !self.floor.we_arbitrate()
            && !self.is_connected()
            && self.herald.from.is_some_and(|(from, _)| context.systems.policy(from).implicit_floor_request);
        let floor = ports.floor.map(|port| (port, floor_offer(context, asks_for_floor)));
        let offer = MediaOffer {
            port: ports.speech,
            floor,
            preferred: self.herald.encodings.clone(),
            extra_codecs: Vec::new(),
        };
        let (request, attachments) =
            (self.request_for(context, place, called.clone()), self.herald.cleared(context, to, self.alarm, cleared));
        let leg = Leg::outgoing(context.interface(to.side), session, to.system, &request, &attachments, offer)
            .inspect_err(|_| context.media.close(self.id, Some(end)))?;

        let stand_in = place
            .group
            .as_ref()
            .filter(|_| place.role == Role::Dispatcher)
            .map(|group| group.gateway_id(&context.systems.our_mcptt_domain));
        let party = Party { id: stand_in.or(request.callee.id.clone()), ..request.callee };
        let standing =
            ParticipantState::Invited { until: context.now() + context.limits.ring_timeout, called, is_retry };
        let participant = Connection::new(context, to, ports, leg, party);
        self.stations.push(Participant::new(place.clone(), participant, standing, self.alarm));
        self.note_alerted(place);
        Ok(())
    }

    fn request_for(&self, context: &Context, place: &ParticipantId, called: Option<McpttId>) -> CallRequest {
        let group =
            GroupRequest { mode: self.scope.mode, is_broadcast: self.is_broadcast(), ..GroupRequest::default() };
        let named = |id: Option<McpttId>| Party { id, ..Party::default() };
        let (callee, group) = match (place.role, &place.group) {
            (Role::Dispatcher, Some(entry)) => (
                Party {
                    number: Some(context.directory.plan.dialled_in(place.system.system.0, &entry.number)),
                    ..Party::default()
                },
                group,
            ),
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
                    named(Some(place.name.clone())),
                    GroupRequest { from_host: true, name: Some(self.name.clone()), constituent, ..group },
                )
            }
            _ => (context.router().as_known_in(place.system, &named(Some(place.name.clone()))), group),
        };
        CallRequest {
            commencement: (self.alarm != EmergencyLevel::None && place.role != Role::Host)
                .then_some(Commencement::Automatic),
            is_imminent_peril: self.alarm == EmergencyLevel::ImminentPeril,
            group: Some(group),
            max_forwards: self.herald.max_forwards,
            ..CallRequest::new(self.herald.party_for(context, place), callee, self.urgency())
        }
    }

    pub(super) fn take_answer(&mut self, context: &Context, index: usize, reply: Reply<Attachments>) {
        let Participant { place, participant, standing, .. } = &mut self.stations[index];
        *standing = ParticipantState::In;
        count(place, "answered");
        if matches!(place.role, Role::Member | Role::Subscriber) {
            participant.set_party(context.router().speaker(
                place.system,
                place.system.network(),
                &participant.party,
                &reply.party,
            ));
            participant.note_position(reply.attachments.location, context.now());
        }
    }

    /// 10.6.2.4.2, note 2: the group is part of a temporary group, which is called instead.
    pub(super) fn follow_redirection(&mut self, context: &mut Context, index: usize, name: McpttId) {
        let Participant { place, standing, spare_until, .. } = &self.stations[index];
        let may_go_to = |home: &SystemId| *home == place.system || !context.systems.policy(place.system).is_foreign;
        let may_follow = place.role == Role::Host
            && spare_until.is_none()
            && matches!(standing, ParticipantState::Invited { is_retry: false, .. });
        match context.systems.home_of(&name).filter(|home| may_follow && may_go_to(home)) {
            Some(system) => {
                tracing::info!(%name, "following the redirection to a temporary group");
                self.invite_again(context, index, ParticipantId { system, ..place.clone() }, name);
            }
            None => self.take_leave(
                context,
                index,
                Cause::explained(CauseKind::Interworking, "the call was redirected where it may not go"),
            ),
        }
    }

    /// A single GSM-R party may forward the call once. Another group's address is never dialled for a
    /// forwarding, as that could raise an emergency there.
    pub(super) fn follow_forwarding(&mut self, context: &mut Context, index: usize, named: &Party, refusal: Cause) {
        let Participant { place, standing, .. } = &self.stations[index];
        let may_follow =
            place.role == Role::Subscriber && matches!(standing, ParticipantState::Invited { is_retry: false, .. });
        let may_be_called = |entry: &Entry| {
            self.urgency().is_emergency
                || (entry.permissions().may_be_called && entry.may_be_called_by(self.herald.party.alias.as_ref()))
        };
        let target = context.router().forwarding_target(place.system, named).ok();
        let target = target.filter(|entry| may_follow && entry.home == Side::Gsmr && may_be_called(entry));
        match target
            .map(|entry| ParticipantId::subscriber(context.router(), &entry))
            .filter(|place| !self.places().contains(place))
        {
            Some(place) => self.invite_again(context, index, place.clone(), place.name),
            None => self.take_leave(context, index, refusal),
        }
    }

    pub(super) fn invite_again(&mut self, context: &mut Context, index: usize, place: ParticipantId, called: McpttId) {
        self.drop_station(context, index, &CauseKind::Normal.into());
        if let Err(cause) = self.invite(context, &place, Some(called), true, &mut Screened::default()) {
            self.note_refusal(context, &place, cause);
        }
    }

    pub(super) fn note_refusal(&mut self, context: &mut Context, place: &ParticipantId, cause: Cause) {
        count(place, cause.kind.label());
        tracing::warn!(role = ?place.role, name = %place.name, cause = cause.text(), "an invitation has failed");
        context.recorder.note(&format!("Inviting {} has failed: {}", place.name, cause.plain_words()));
        self.alert_absentee(context, place);
        // One member's refusal says little about the group.
        if place.role != Role::Member || self.last_refusal.is_none() {
            self.last_refusal = Some(cause);
        }
    }
}
