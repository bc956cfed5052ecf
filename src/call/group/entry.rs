//! How a group call begins, how callers come into it, and how it grows into a temporary group.

use std::collections::VecDeque;
use std::time::Duration;

use metrics::histogram;

use super::GroupCall;
use super::invitations::CallingUser;
use super::participant::{Participant, ParticipantState};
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
use crate::record::{CallId, CallState, direction};
use crate::routing::groups::is_for_emergencies;
use crate::routing::{GroupRoute, ParticipantId, Role, Scope};
use crate::sip::SessionId;
use crate::telemetry;

/// Room for the members, a spare leg here and there, and the groups' own legs.
const MAX_STATIONS: usize = MAX_MEMBERS + 64;
/// When both ends call at once, each may drop another of the two legs.
const SPARE_TIME: Duration = Duration::from_secs(2);

/// A caller who has been let in.
pub struct IncomingLeg {
    pub leg: Leg,
    pub ports: Ports,
    pub request: CallRequest,
    pub attachments: Attachments,
}

impl GroupCall {
    /// A call without stations.
    pub fn new(
        context: &Context,
        id: CallId,
        scope: Scope,
        guests: &[ParticipantId],
        caller: Option<&ParticipantId>,
    ) -> Self {
        let ad_hoc = || format!("sip:adhoc-{id}@{}", context.systems.our_mcptt_domain).parse::<McpttId>();
        let mut systems = Vec::new();
        for place in scope.places(context.router(), EmergencyLevel::Emergency).iter().chain(guests).chain(caller) {
            systems.extend((!systems.contains(&place.system)).then_some(place.system));
        }
        let has_one_host = match scope.groups.as_slice() {
            [] => caller.is_some_and(|caller| caller.role == Role::Host),
            [group] => group.home == Side::Mcptt,
            _ => false,
        };
        Self {
            id,
            name: scope
                .name
                .clone()
                .unwrap_or_else(|| ad_hoc().expect("our domain is valid, and far shorter than an ID")),
            is_railway_emergency: is_for_emergencies(context.router(), &scope.groups),
            scope,
            systems,
            started: context.now(),
            state: Some(CallState::Calling),
            originator: caller.cloned(),
            from: caller.map_or(Side::Mcptt, |caller| caller.system.side),
            stations: Vec::new(),
            last_end: 0,
            roll: VecDeque::new(),
            roll_due: None,
            herald: CallingUser::default(),
            last_refusal: None,
            retries: Vec::new(),
            hung_up: Vec::new(),
            alarm: EmergencyLevel::None,
            raised_by: None,
            alerted: Vec::new(),
            usual_priority: Priority::LOWEST,
            floor: Floor::new(!has_one_host, context.limits.max_talk),
            talker: Talker::Everyone,
            holder: None,
            idle_until: None,
            ends_by: None,
        }
    }

    /// Joins a chat group at its host, so that GSM-R can be called when someone talks there.
    pub fn attend(&mut self, context: &Context) {
        self.call_roll(
            context,
            self.scope.groups.iter().filter_map(|group| ParticipantId::host(context.router(), group)).collect(),
        );
    }

    /// For the next station, unless the call is full.
    pub fn next_session(&mut self) -> Option<SessionId> {
        (self.stations.len() < MAX_STATIONS).then_some(())?;
        let serial = (1..).map(|step| self.last_end.wrapping_add(step)).find(|end| self.find(EndId(*end)).is_none())?;
        self.last_end = serial;
        Some(SessionId { owner: self.id.0, serial })
    }

    pub fn enter(
        &mut self,
        context: &mut Context,
        route: GroupRoute,
        IncomingLeg { leg, ports, request, attachments }: IncomingLeg,
    ) {
        let GroupRoute { caller, party, is_anchor, alarm, priority, guests, .. } = route;
        let place = if is_anchor { caller } else { self.place_for(context, caller, &party, ports.end) };
        let is_first = self.stations.is_empty();
        let mut participant = Connection::calling(context, place.system, ports, leg, party);
        participant.note_position(attachments.location, context.now());
        if let Some(group) = place.group.as_ref().filter(|_| place.role == Role::Member) {
            let (server, partners) = context.server_and_partners();
            server.set_affiliated(
                partners.sip,
                Membership { group: group.id.clone(), user: place.name.clone() },
                true,
                None,
            );
        }
        self.roll.retain(|waiting| *waiting != place);
        for index in 0..self.stations.len() {
            if self.stations[index].place == place && self.stations[index].is_present() {
                self.stations[index].spare_until.get_or_insert(context.now() + SPARE_TIME);
                self.refresh(context, index);
            }
        }
        tracing::info!(group = %self.name, party = %participant.party, role = ?place.role, "joins the group call");

        if is_first || alarm > self.alarm || !guests.is_empty() {
            self.herald = CallingUser::of(context, &participant, attachments);
            self.herald.max_forwards = request.max_forwards;
        }
        let group = GroupRequest { name: Some(self.name.clone()), ..request.group.clone().unwrap_or_default() };
        let (stated, request) = (request.alarm(), CallRequest { group: Some(group), ..request });
        let station =
            Participant::new(place.clone(), participant, ParticipantState::Calling(Box::new(request)), stated);
        self.stations.push(Participant { is_anchor, ..station });
        if is_first {
            // A stranger has no name but the line that they called from.
            context.recorder.amend(|record| {
                let number = self.herald.party.number.clone().or(record.caller.number.take());
                record.caller = Party { number, ..self.herald.party.clone() };
            });
            self.usual_priority = priority;
            self.call_roll(context, self.scope.places(context.router(), alarm));
        }
        self.call_roll(context, guests);
        if alarm != EmergencyLevel::None && alarm == self.alarm {
            // A network that has refused or failed must still hear of it. One that has ended it, only of a new one.
            let mut networks = self.scope.networks(context.router());
            networks.retain(|network| stated == alarm || !self.hung_up.contains(network));
            self.call_roll(context, networks);
        }
        if alarm > self.alarm {
            self.set_alarm(context, alarm, &place);
        }
        self.settle(context);
    }

    fn is_taken(&self, place: &ParticipantId) -> bool {
        self.present().any(|station| station.place == *place)
    }

    /// A caller's new leg replaces their old one, and must replace nobody else's.
    fn place_for(
        &mut self,
        context: &mut Context,
        mut place: ParticipantId,
        party: &Party,
        end: EndId,
    ) -> ParticipantId {
        let domain = context.systems.our_mcptt_domain.clone();
        let mut is_stranger = McpttId::anonymous(&domain).as_ref() == Some(&place.name);
        if place.role == Role::Dispatcher && self.is_taken(&place) {
            is_stranger = party.id == place.group.as_ref().map(|group| group.gateway_id(&domain));
            place = ParticipantId { role: Role::Subscriber, name: party.id.clone().unwrap_or(place.name), ..place };
            self.take_floor_over(context);
        }
        if is_stranger && self.is_taken(&place) {
            place.name = format!("sip:stranger-{}@{domain}", end.0).parse().unwrap_or(place.name);
        }
        place
    }

    pub(super) fn answer_callers(&mut self, context: &mut Context) {
        let is_calling = |station: &Participant| matches!(station.standing, ParticipantState::Calling(_));
        let ready = self
            .present()
            .filter(|station| {
                station.spare_until.is_none() && !matches!(station.standing, ParticipantState::Invited { .. })
            })
            .count();
        let needed = if self.is_chat() && self.floor.we_arbitrate() || self.originator.is_none() { 1 } else { 2 };
        if !self.is_active() || (!self.is_connected() && ready < needed) {
            return;
        }
        let mut implicit = None;
        while let Some(index) = self.stations.iter().position(is_calling) {
            let Participant { standing, participant, .. } = &mut self.stations[index];
            let ParticipantState::Calling(request) = std::mem::replace(standing, ParticipantState::In) else {
                continue;
            };
            let reply = Reply { stage: Stage::Answered, party: Party::default(), attachments: Cleared::default() };
            participant.leg.reply(context.interface(participant.origin.side), &request, &reply, false);
            self.refresh(context, index);
            if self.asks_implicitly(context, index) {
                implicit = implicit.or(Some(index));
            }
        }
        if self.is_connected() {
            return implicit.into_iter().for_each(|index| self.request_floor(context, index));
        }
        (self.state, self.ends_by) =
            (Some(CallState::Connected), context.limits.max_duration.map(|limit| context.now() + limit));
        histogram!(telemetry::SETUP_SECONDS, "direction" => direction(self.from)).record(context.now() - self.started);
        tracing::info!(group = %self.name, "call answered");
        self.open_floor(context, implicit);
    }

    /// Makes this the call of a temporary group, and invites `others` too (10.6.2.4.4).
    pub fn widen(&mut self, context: &mut Context, scope: Scope, others: Vec<ParticipantId>) {
        self.name = scope.name.clone().unwrap_or(self.name.clone());
        let is_new = |place: &ParticipantId| {
            place.group.as_ref().is_some_and(|group| self.scope.groups.iter().all(|old| old.id != group.id))
        };
        let is_wanted = |place: &ParticipantId| is_new(place) || (place.role == Role::Dispatcher && self.is_chat());
        let added = scope.places(context.router(), self.alarm).into_iter().filter(is_wanted).chain(others).collect();
        self.is_railway_emergency |= is_for_emergencies(context.router(), &scope.groups);
        self.scope = Scope { is_broadcast: self.scope.is_broadcast, ..scope };
        tracing::info!(group = %self.name, "the call goes on in a temporary group");
        context.recorder.note(&format!("The call goes on in the temporary group {}", self.name));
        self.take_floor_over(context);
        self.call_roll(context, added);
        self.settle(context);
    }

    pub fn places(&self) -> Vec<ParticipantId> {
        self.present().map(|station| station.place.clone()).collect()
    }
}
