//! How a group call begins, how callers come into it, and how it grows into a temporary group.

use std::time::Duration;

use metrics::histogram;

use super::emergency_state::{self, EmergencyState};
use super::invitations::CallingUser;
use super::participant::{self, Participant, Phase};
use super::state::{self, Invitations, State};
use super::{GroupCall, attendance};
use crate::call::Context;
use crate::call::connection::{Connection, Ports};
use crate::directory::MAX_MEMBERS;
use crate::floor::Floor;
use crate::iwf::{
    Attachments, CallRequest, Cleared, EmergencyLevel, GroupRequest, McpttId, Party, Priority, Reply, Side, Stage,
};
use crate::leg::Leg;
use crate::mcptt::affiliation::Membership;
use crate::media::{EndId, Talker};
use crate::record::{CallId, direction};
use crate::routing::{GroupRoute, Hosting, ParticipantId, Role, Scope};
use crate::sip::SessionId;
use crate::telemetry;

/// Room for the members, a replaced leg here and there, and the groups' own legs.
const MAX_PARTICIPANTS: usize = MAX_MEMBERS + 64;
/// When both ends call at once, each may drop another of the two legs.
const REPLACED_LEG_TIME: Duration = Duration::from_secs(2);

/// A caller who has been let in.
pub struct IncomingLeg {
    pub leg: Leg,
    pub ports: Ports,
    pub request: CallRequest,
    pub attachments: Attachments,
}

impl GroupCall {
    /// A call without participants.
    pub fn new(
        context: &Context,
        id: CallId,
        scope: Scope,
        guests: &[ParticipantId],
        caller: Option<&ParticipantId>,
    ) -> Self {
        let ad_hoc = || format!("sip:adhoc-{id}@{}", context.systems.our_mcptt_domain).parse::<McpttId>();
        let mut systems = Vec::new();
        for id in scope.participants(context.router(), EmergencyLevel::Emergency).iter().chain(guests).chain(caller) {
            systems.extend((!systems.contains(&id.system)).then_some(id.system));
        }
        let has_one_host = match scope.groups.as_slice() {
            [] => caller.is_some_and(|caller| caller.role == Role::Host),
            [group] => group.home == Side::Mcptt && scope.hosting != Hosting::Nobody,
            _ => false,
        };
        let mut emergency = EmergencyState::NoEmergency;
        if context.router().is_for_emergencies(&scope.groups) {
            emergency.handle(emergency_state::Event::RailwayAddressJoined);
        }
        Self {
            id,
            name: scope
                .name
                .clone()
                .unwrap_or_else(|| ad_hoc().expect("our domain is valid, and far shorter than an ID")),
            scope,
            systems,
            started: context.now(),
            state: State::Setup(Invitations::default()),
            emergency,
            originator: caller.cloned(),
            from: caller.map_or(Side::Mcptt, |caller| caller.system.side),
            participants: Vec::new(),
            hosted: Vec::new(),
            alerts: Default::default(),
            last_end: 0,
            calling_user: CallingUser::default(),
            priority: Priority::LOWEST,
            floor: Floor::new(!has_one_host, context.limits.max_talk),
            talker: Talker::Everyone,
            holder: None,
        }
    }

    /// Joins a chat group at its host, so that GSM-R can be called when someone talks there.
    pub fn attend(&mut self, context: &Context) {
        self.queue_invitations(
            context,
            self.scope.groups.iter().filter_map(|group| ParticipantId::host(context.router(), group)).collect(),
        );
    }

    /// For the next participant, unless the call is full.
    pub fn next_session(&mut self) -> Option<SessionId> {
        (self.participants.len() < MAX_PARTICIPANTS).then(|| self.next_serial())
    }

    /// For a leg, or for a request outside any.
    pub(super) fn next_serial(&mut self) -> SessionId {
        loop {
            self.last_end = self.last_end.wrapping_add(1);
            if self.find(EndId(self.last_end)).is_none() && !self.alerts.owns(self.last_end) {
                return SessionId { owner: self.id.0, serial: self.last_end };
            }
        }
    }

    pub fn enter(
        &mut self,
        context: &mut Context,
        route: GroupRoute,
        IncomingLeg { leg, ports, request, attachments }: IncomingLeg,
    ) {
        let GroupRoute { caller, party, is_anchor, level, priority, guests, .. } = route;
        let id = match leg.ad_hoc_group().filter(|_| caller.role == Role::Host) {
            Some(name) => self.host_calling_as(caller, name),
            None if is_anchor => caller,
            None => self.id_for(context, caller, &party, ports.end),
        };
        let is_further_host = Self::is_ad_hoc_host(&id) && !self.has(&id) && self.has_other_host(&id);
        if is_further_host || id.role == Role::Member {
            self.take_floor_over(context);
        }
        let is_first = self.participants.is_empty() && !self.is_in_emergency();
        let mut connection = Connection::calling(context, id.system, ports, leg, party);
        connection.note_position(attachments.location, context.now());
        if let Some(group) = id.group.as_ref().filter(|_| id.role == Role::Member) {
            let (server, partners) = context.server_and_partners();
            server.set_affiliated(
                partners.sip,
                Membership { group: group.id.clone(), user: id.name.clone() },
                true,
                None,
            );
        }
        self.state.invitations_mut().into_iter().for_each(|it| it.queue.retain(|waiting| *waiting != id));
        for index in 0..self.participants.len() {
            if self.participants[index].id == id && self.participants[index].is_present() {
                self.participants[index]
                    .state
                    .handle(participant::Event::Replaced { until: context.now() + REPLACED_LEG_TIME });
                self.refresh(context, index);
            }
        }
        tracing::info!(group = %self.name, party = %connection.party, role = ?id.role, "joins the group call");

        let stated = request.emergency_level();
        let raises = level > self.emergency.level()
            || self.is_new_emergency(context, &id, stated)
            || (is_further_host && level == EmergencyLevel::Emergency && !self.emergency.was_raised_by(&id));
        if is_first || raises || (!guests.is_empty() && !self.is_in_emergency()) {
            self.calling_user = CallingUser::of(context, &connection, attachments);
            self.calling_user.max_forwards = request.max_forwards;
        }
        let group = GroupRequest { name: Some(self.name.clone()), ..request.group.clone().unwrap_or_default() };
        let request = CallRequest { group: Some(group), ..request };
        let participant = Participant::new(id.clone(), connection, Phase::Calling(Box::new(request)), stated);
        self.participants.push(Participant { is_anchor, ..participant });
        self.note_hosted_group(context, self.participants.len() - 1, level == EmergencyLevel::Emergency);
        if is_first {
            // A stranger has no name but the line that they called from.
            context.recorder.amend(|record| {
                let number = self.calling_user.party.number.clone().or(record.caller.number.take());
                record.caller = Party { number, ..self.calling_user.party.clone() };
            });
            self.priority = priority;
            self.queue_invitations(context, self.scope.participants(context.router(), level));
        }
        self.queue_invitations(context, guests);
        if level == EmergencyLevel::ImminentPeril && level == self.emergency.level() {
            // A network that has refused or failed must still hear of it. One that has ended it, only of a new one.
            let mut networks = self.scope.networks(context.router());
            networks.retain(|network| stated == level || !self.emergency.has_hung_up(network));
            self.queue_invitations(context, networks);
        }
        if raises {
            // A network that raises an emergency has started its call.
            let has_no_originator = self.originator.as_ref().is_some_and(|originator| !self.has(originator));
            if has_no_originator && id.role.is_network() && level == EmergencyLevel::Emergency {
                self.originator = Some(id.clone());
            }
            self.set_level(context, level, &id);
        } else {
            self.attend_to(context, &id, attendance::Event::Expected);
            self.hurry_networks(context);
        }
        self.settle(context);
    }

    /// A caller's new leg replaces their old one, and must replace nobody else's.
    fn id_for(&mut self, context: &mut Context, mut id: ParticipantId, party: &Party, end: EndId) -> ParticipantId {
        let domain = context.systems.our_mcptt_domain.clone();
        let mut is_stranger = McpttId::anonymous(&domain).as_ref() == Some(&id.name);
        if id.role == Role::Dispatcher && self.has(&id) {
            is_stranger = party.id == id.group.as_ref().map(|group| group.gateway_id(&domain));
            id = ParticipantId { role: Role::Subscriber, name: party.id.clone().unwrap_or(id.name), ..id };
            self.take_floor_over(context);
        }
        if is_stranger && self.has(&id) {
            id.name = format!("sip:stranger-{}@{domain}", end.0).parse().unwrap_or(id.name);
        }
        id
    }

    pub(super) fn answer_callers(&mut self, context: &mut Context) {
        let is_ready = |participant: &&Participant| participant.is_current() && !participant.is_invited();
        let waits_alone = (self.is_chat() && self.floor.we_arbitrate()) || self.originator.is_none();
        let has_enough =
            self.is_floor_open() || self.present().filter(is_ready).count() >= if waits_alone { 1 } else { 2 };
        // An anchor's or a host's users talk whether we have answered or not, and their first words must be kept.
        let is_network_calling = |it: &Participant| it.has_called && (it.is_anchor || it.id.role == Role::Host);
        // That may be on an invitation which their own call has replaced.
        let has_answered = |it: &Participant| matches!(it.state.phase(), Some(Phase::Connected { .. }));
        let is_talking = |it: &Participant| has_answered(it) || is_network_calling(it);
        if !self.is_active() || !(has_enough || (self.is_in_emergency() && self.present().any(is_talking))) {
            return;
        }
        let answered = self.connect(context);
        if self.is_floor_open() {
            let asking = answered.into_iter().find(|index| self.asks_implicitly(context, *index));
            return asking.into_iter().for_each(|index| self.request_floor(context, index));
        }
        if has_enough {
            let has_called =
                |index: &usize| self.participants[*index].has_called && self.participants[*index].is_present();
            let implicit =
                (0..self.participants.len()).filter(has_called).find(|index| self.asks_implicitly(context, *index));
            self.state.handle(state::Event::FloorOpened);
            histogram!(telemetry::SETUP_SECONDS, "direction" => direction(self.from))
                .record(context.now() - self.started);
            tracing::info!(group = %self.name, "call answered");
            self.open_floor(context, implicit);
        }
    }

    /// Answers all who are calling, and gives them.
    pub(super) fn connect(&mut self, context: &mut Context) -> Vec<usize> {
        let mut answered = Vec::new();
        for index in 0..self.participants.len() {
            let Participant { id, state, connection, .. } = &mut self.participants[index];
            let Some(Phase::Calling(request)) = state.phase() else { continue };
            let reply = Reply { stage: Stage::Answered, party: Party::default(), attachments: Cleared::default() };
            connection.leg.reply(context.interface(connection.side()), request, &reply, false);
            state.handle(participant::Event::Answered);
            let id = id.clone();
            self.attend_to(context, &id, attendance::Event::Joined);
            self.refresh(context, index);
            answered.push(index);
        }
        let ends_by = context.limits.max_duration.map(|limit| context.now() + limit);
        self.state.handle(state::Event::Answered { ends_by });
        answered
    }

    /// Makes this the call of a temporary group, and invites `others` too (10.6.2.4.4).
    pub fn widen(&mut self, context: &mut Context, scope: Scope, others: Vec<ParticipantId>) {
        self.name = scope.name.clone().unwrap_or(self.name.clone());
        let is_new = |id: &ParticipantId| {
            id.group.as_ref().is_some_and(|group| self.scope.groups.iter().all(|old| old.id != group.id))
        };
        let is_wanted = |id: &ParticipantId| is_new(id) || (id.role == Role::Dispatcher && self.is_chat());
        let added = scope
            .participants(context.router(), self.emergency.level())
            .into_iter()
            .filter(is_wanted)
            .chain(others)
            .collect();
        if context.router().is_for_emergencies(&scope.groups) {
            self.emergency.handle(emergency_state::Event::RailwayAddressJoined);
        }
        self.scope = Scope { is_broadcast: self.scope.is_broadcast, ..scope };
        let place = if self.scope.is_regroup { "the temporary group" } else { "more areas, as" };
        tracing::info!(group = %self.name, groups = self.scope.groups.len(), "the call goes on in more groups");
        context.recorder.note(&format!("The call goes on in {place} {}", self.name));
        self.take_floor_over(context);
        self.queue_invitations(context, added);
        self.settle(context);
    }
}
