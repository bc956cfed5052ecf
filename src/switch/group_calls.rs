//! One call for each group: finding it, starting it, and merging the calls of a temporary group.

use std::collections::BTreeSet;

use super::Switch;
use super::admission::Demand;
use super::any_call::Call;
use super::setup::Refused;
use crate::call::{Context, GroupCall, IncomingLeg, Ports, Problem, ending};
use crate::directory::Entry;
use crate::iwf::{CallRequest, Cause, CauseKind, EmergencyLevel, GroupMode, McpttId, Side};
use crate::leg::Incoming;
use crate::media::EndId;
use crate::record::{CallId, CallKind};
use crate::routing::{GroupRoute, Hosting, ParticipantId, Role, Scope, groups};
use crate::sip::Invitation;

/// A participant in MCPTT has a pair of ports for speech and one for the floor.
const PAIRS_PER_PARTICIPANT: usize = 2;

fn note_scope(context: &Context, scope: &Scope) {
    scope.groups.iter().for_each(|group| context.recorder.note(&format!("Routed to {group}")));
    context.recorder.amend(|record| {
        (record.kind, record.group) = (CallKind::Group, scope.name.clone());
        record.rule = scope.groups.first().and_then(|group| group.rule.as_ref()).map(ToString::to_string);
    });
}

impl Switch {
    pub(super) fn group_call(&self, id: CallId) -> Option<&GroupCall> {
        match self.calls.get(&id)? {
            Call::Group(call) if call.is_active() => Some(call),
            _ => None,
        }
    }

    pub(super) fn call_of(&self, group: &McpttId) -> Option<CallId> {
        self.group_calls.get(group).copied()
    }

    pub(super) fn with_group_call<T>(
        &mut self,
        id: CallId,
        change: impl FnOnce(&mut GroupCall, &mut Context) -> T,
    ) -> Option<T> {
        let mut result = None;
        self.with_call(id, |call, context| {
            if let Call::Group(call) = call {
                result = Some(change(call, context));
            }
        });
        result
    }

    pub(super) fn set_up_group_call(
        &mut self,
        new_id: CallId,
        route: GroupRoute,
        Incoming { mut leg, request, attachments }: Incoming,
        invitation: &Invitation,
    ) -> Result<(), Refused> {
        let (side, urgency) = (route.caller.system.side, groups::urgency(route.level, route.priority));
        let with_floor = side == Side::Mcptt && (leg.media().remote_floor().is_some() || !leg.media().has_offer());
        let pairs = 1 + usize::from(with_floor);
        note_scope(&self.context, &route.scope);
        let (system, made) = (route.caller.system, leg.ad_hoc_group());
        if self.is_echo(self.running_call(&route.scope).and_then(|id| self.group_call(id)), &route, &request, made) {
            if let Some(name) = made.filter(|_| route.scope.groups.len() > 1) {
                self.add_areas_later(system, name, &route.scope.groups);
            }
            self.context.recorder.amend(|record| record.emergency = false);
            return Err((
                leg,
                Cause::explained(CauseKind::RoutingLoop, "the gateway has passed this emergency on itself"),
            )
                .into());
        }
        self.context.recorder.note_state(urgency, false);
        route.scope.groups.iter().for_each(|group| self.ensure_subscription(group));
        let called = request.group.as_ref().and_then(|group| group.name.as_ref());
        let names = route.caller.key_names(self.context.router(), &route.scope, called);
        let is_emergency = urgency.is_emergency
            || self
                .running_call(&route.scope)
                .and_then(|id| self.group_call(id))
                .is_some_and(GroupCall::is_in_emergency);
        if let Err(cause) = leg.settle_protection(self.context.interface(side), Some((names, is_emergency))) {
            if urgency.is_emergency {
                self.context.report(Problem::OtherNetworkUnreached);
            }
            return Err((leg, cause).into());
        }
        if let Some(name) = leg.ad_hoc_group() {
            self.drop_ad_hoc_removals(system, name, &route.scope.groups);
            if let ([group], Some(id)) = (&route.scope.groups[..], self.running_call(&route.scope)) {
                self.with_group_call(id, |call, context| call.give_up_area(context, system, name, group));
                self.index_groups_of(id);
            }
        }
        let running = self.running_call(&route.scope);
        let id = running.unwrap_or(new_id);
        let room = match running.and_then(|id| self.group_call(id)) {
            Some(call) => {
                tracing::info!(call_id = %id, "the group has a call already");
                self.free_ports(id, urgency.max(call.urgency()), pairs, Vec::new())
            }
            None => {
                let call = GroupCall::new(&self.context, id, route.scope.clone(), &route.guests, Some(&route.caller));
                // Room for the caller and one more. The others each make their own.
                let other = if side == Side::Gsmr { PAIRS_PER_PARTICIPANT } else { 1 };
                let (systems, may_exceed) = (&call.systems, urgency.is_emergency);
                let demand = Demand { systems, urgency, pairs: pairs + other, will_transcode: true, may_exceed };
                self.make_room(id, &demand).map(|()| self.add_group_call(id, call))
            }
        };
        if let Err(cause) = room {
            return Err((leg, cause).into());
        }
        for group in route.scope.groups.iter().filter(|group| side == Side::Gsmr || route.caller.name != group.id) {
            self.affiliations.ensure(&mut self.context.partners(), group);
        }
        let scope = route.scope.clone();
        let Some(Call::Group(call)) = self.calls.get_mut(&id) else { return Err((leg, ending::fault()).into()) };
        let (session, urgency) = (call.next_session(), urgency.max(call.urgency()));
        let session = session.ok_or_else(|| Cause::explained(CauseKind::LimitReached, "the group call is full"));
        let ports = session.and_then(|session| {
            leg.reassign(self.context.interface(side), session, invitation);
            self.open_ports(id, urgency, |context| Ports::open(context, id, EndId(session.serial), side, with_floor))
        });
        let entered: Option<Result<(), Refused>> = self.with_group_call(id, |call, context| match ports {
            Ok(ports) => {
                context.recorder.absorb(new_id);
                call.enter(context, route, IncomingLeg { leg, ports, request, attachments });
                Ok(())
            }
            Err(cause) => {
                if running.is_none() {
                    call.end(context, cause.clone().into());
                }
                Err((leg, cause).into())
            }
        });
        entered.unwrap_or(Ok(()))?;
        if self.group_call(id).is_some() && scope.groups.iter().any(|group| self.call_of(&group.id) != Some(id)) {
            if scope.hosting == Hosting::OfEachGroup { self.merge(scope) } else { self.add_areas(id, scope) }
        }
        Ok(())
    }

    fn running_call(&self, scope: &Scope) -> Option<CallId> {
        scope.groups.iter().find_map(|group| self.call_of(&group.id))
    }

    /// After a call has gained or lost groups.
    pub(super) fn index_groups_of(&mut self, id: CallId) {
        let groups: Vec<McpttId> = self.group_call(id).into_iter().flat_map(GroupCall::group_ids).collect();
        self.group_calls.retain(|_, of_group| *of_group != id);
        self.group_calls.extend(groups.into_iter().map(|group| (group, id)));
    }

    /// Whether a call for an emergency only brings back one that has come through us.
    fn is_echo(
        &self,
        running: Option<&GroupCall>,
        route: &GroupRoute,
        request: &CallRequest,
        made: Option<&McpttId>,
    ) -> bool {
        let Context { emergencies, systems, .. } = &self.context;
        let is_ours = |group: &Entry| match (route.caller.system.side, &route.party.alias) {
            (Side::Mcptt, _) => request.caller.id == Some(group.gateway_id(&systems.our_mcptt_domain)),
            (Side::Gsmr, Some(alias)) => {
                route.is_anchor && emergencies.has_just_dialled(&group.id, alias, self.context.now())
            }
            (Side::Gsmr, None) => false,
        };
        // A server's criteria may pick the caller too. That leg must not replace the one that holds the call up.
        let is_picked = request.group.as_ref().is_some_and(|group| group.from_host && group.mode == GroupMode::Adhoc);
        let is_needless = match running {
            Some(call) if is_picked && call.is_calling_or_with(&route.caller, made) => true,
            Some(call) if call.is_in_emergency() => false,
            _ => route.level == EmergencyLevel::Emergency,
        };
        is_needless && route.scope.groups.iter().any(is_ours)
    }

    /// After a change of who is affiliated.
    pub(super) fn follow_affiliations(&mut self) {
        let ids = self.group_calls.values().filter(|id| self.group_call(**id).is_some_and(GroupCall::is_in_emergency));
        for id in ids.copied().collect::<BTreeSet<_>>() {
            self.with_group_call(id, |call, context| call.follow_members(context));
        }
    }

    fn add_group_call(&mut self, id: CallId, call: GroupCall) {
        self.group_calls.extend(call.group_ids().map(|group| (group, id)));
        let will_transcode = !call.is_dormant();
        self.add(id, Call::Group(Box::new(call)), will_transcode);
    }

    /// Does for a group call what it cannot do alone: affiliating, and pre-empting for its invitations.
    pub(super) fn assist_group_call(&mut self, id: CallId) {
        loop {
            let Some(Call::Group(call)) = self.calls.get_mut(&id) else { return };
            call.hosts_to_retry().for_each(|group| self.affiliations.renew(&mut self.context.partners(), group));
            call.retry_hosts(&mut self.context);
            if call.invite_due(&mut self.context) {
                return;
            }
            let urgency = call.urgency();
            let has_room = self.preempt_for_sockets(id, urgency).is_ok();
            if let Some(Call::Group(call)) = self.calls.get_mut(&id).filter(|_| !has_room) {
                return call.forgo_invitations(&mut self.context);
            }
        }
    }

    /// The host of a chat group invites nobody, so we are there all the time.
    pub(super) fn attend_chat(&mut self, group: Entry) {
        let is_wanted = group.mode() == GroupMode::Chat && self.call_of(&group.id).is_none() && !self.is_stopping();
        let (id, scope) = (self.new_id(), Scope::of(self.context.router(), group));
        if is_wanted && scope.mode == GroupMode::Chat {
            let call = GroupCall::new(&self.context, id, scope, &[], None);
            let (systems, urgency) = (&call.systems, call.urgency());
            if self
                .make_room(
                    id,
                    &Demand {
                        systems,
                        urgency,
                        pairs: PAIRS_PER_PARTICIPANT,
                        will_transcode: false,
                        may_exceed: false,
                    },
                )
                .is_ok()
            {
                self.context.recorder.begin(id, Side::Mcptt, None);
                self.add_group_call(id, call);
                self.with_group_call(id, |call, context| {
                    note_scope(context, &call.scope);
                    call.attend(context);
                });
            }
        }
    }

    /// Merges the calls that a new temporary group spans, and ends those whose group is gone.
    pub(super) fn follow_groups(&mut self) {
        self.follow_subscriptions();
        self.affiliations.follow_directory(&mut self.context.partners());
        let ids: BTreeSet<CallId> = self.group_calls.values().copied().collect();
        let is_as_listed = |call: &&GroupCall| call.scope.name.is_some() && call.scope.hosting == Hosting::OfEachGroup;
        for id in ids {
            let Some(call) = self.group_call(id).filter(is_as_listed) else { continue };
            let scope = self
                .context
                .directory
                .group(&call.scope.groups[0].id)
                .map(|group| Scope::of(self.context.router(), group));
            let has = |scope: &Scope, group: &Entry| scope.groups.iter().any(|other| other.id == group.id);
            match scope.filter(|scope| call.scope.groups.iter().all(|group| has(scope, group))) {
                Some(scope) if scope.is_regroup && scope.mode != GroupMode::Chat && call.is_dormant() => {
                    self.end(
                        id,
                        Cause::explained(CauseKind::Normal, "the group is now part of a temporary group").into(),
                    );
                }
                Some(scope) if scope.groups.len() > call.scope.groups.len() => self.merge(scope),
                Some(scope) => {
                    // Its members, and who may end it, may have changed.
                    self.with_group_call(id, |call, context| {
                        call.scope.groups = scope.groups;
                        call.follow_members(context);
                    });
                }
                None if call.is_in_emergency_or_peril() => {}
                None => self.end(id, Cause::explained(CauseKind::Administrator, "the group has been dissolved").into()),
            }
        }
    }

    /// TS 23.379 10.6.2.4.4. The most urgent call goes on with its talker, and invites the others' participants.
    fn merge(&mut self, scope: Scope) {
        let ids = scope.groups.iter().filter_map(|group| self.call_of(&group.id)).collect::<BTreeSet<CallId>>();
        if let Some(survivor) = ids.into_iter().max_by_key(|id| self.group_call(*id).map(GroupCall::rank)) {
            self.merge_into(survivor, scope);
        }
    }

    /// Widens the call `id` to the areas that criteria have picked. One with an emergency of its own keeps that.
    pub(super) fn add_areas(&mut self, id: CallId, mut scope: Scope) {
        let has_its_own = |group: &mut Entry| {
            let other = self.call_of(&group.id).filter(|other| *other != id).and_then(|other| self.group_call(other));
            other.is_some_and(|call| call.urgency().is_emergency)
        };
        let left_out: Vec<Entry> = scope.groups.extract_if(.., has_its_own).collect();
        self.with_group_call(id, |call, context| {
            for group in &left_out {
                context.recorder.note(&format!("{} is left in its own emergency call", group.id));
            }
            if call.is_in_emergency() && !left_out.is_empty() {
                context.report(Problem::OtherNetworkUnreached);
            }
        });
        if scope.groups.iter().any(|group| self.call_of(&group.id) != Some(id)) {
            self.merge_into(id, scope);
        }
    }

    fn merge_into(&mut self, survivor: CallId, mut scope: Scope) {
        let ids: BTreeSet<CallId> = scope.groups.iter().filter_map(|group| self.call_of(&group.id)).collect();
        for group in ids.iter().filter_map(|id| self.group_call(*id)).flat_map(|call| &call.scope.groups) {
            scope.groups.extend(scope.groups.iter().all(|known| known.id != group.id).then(|| group.clone()));
        }
        let mut others: Vec<ParticipantId> = Vec::new();
        for id in ids.into_iter().filter(|id| *id != survivor) {
            others.extend(self.group_call(id).map(GroupCall::participant_ids).unwrap_or_default());
            for group in self.with_group_call(id, |call, _| call.take_hosted_groups()).unwrap_or_default() {
                self.with_group_call(survivor, |call, context| call.add_hosted_group(context, group));
            }
            self.end(id, Cause::explained(CauseKind::Normal, "the call goes on in a temporary group").into());
        }
        // One host speaks for all the areas that it has picked.
        others.retain(|id| id.role != Role::Host || scope.hosting == Hosting::OfEachGroup);
        self.group_calls.extend(scope.groups.iter().map(|group| (group.id.clone(), survivor)));
        self.with_group_call(survivor, |call, context| call.widen(context, scope, others));
    }
}
