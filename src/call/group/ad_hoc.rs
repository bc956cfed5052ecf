//! The ad hoc groups under which MCPTT servers host a call (TS 24.379 17.4).
//!
//! A server makes a new ID for each call. So the directory's group, which a call is found by, is only ours, and
//! two emergencies in one area are two hosts to us.

use super::GroupCall;
use super::attendance::Status;
use super::participant::Participant;
use crate::call::Context;
use crate::call::hosted_group::HostedGroup;
use crate::directory::Entry;
use crate::iwf::{CauseKind, Criteria, McpttId};
use crate::routing::{Hosting, ParticipantId, Role, SystemId};

/// Of one call. Beyond that, the oldest without an alert of ours is forgotten.
const MAX_GROUPS: usize = 32;

impl GroupCall {
    pub fn is_hosted_as(&self, system: SystemId, name: &McpttId) -> bool {
        self.hosted_as(system, name).is_some()
    }

    pub(super) fn hosted_as(&self, system: SystemId, name: &McpttId) -> Option<&HostedGroup> {
        self.hosted.iter().find(|group| group.system == system && group.name == *name)
    }

    /// For the call that takes this one's place. An alert goes with it.
    pub fn take_hosted_groups(&mut self) -> Vec<HostedGroup> {
        std::mem::take(&mut self.hosted)
    }

    pub fn add_hosted_group(&mut self, context: &Context, group: HostedGroup) {
        if let Some(known) = self.hosted.iter_mut().find(|it| it.system == group.system && it.name == group.name) {
            known.alerted_as = known.alerted_as.take().or(group.alerted_as);
            return known.is_callable |= group.is_callable;
        }
        if self.hosted.len() >= MAX_GROUPS {
            self.hosted.remove(self.hosted.iter().position(|it| it.alerted_as.is_none()).unwrap_or(0));
        }
        context.recorder.note(&format!("{} hosts it as {}", context.systems.policy(group.system).name, group.name));
        context.recorder.amend(|record| {
            record.ad_hoc_groups.extend((record.ad_hoc_groups.len() < MAX_GROUPS).then(|| group.name.clone()))
        });
        self.hosted.push(group);
    }

    /// Notes the ID that a host's leg has, if the host has made one.
    pub(super) fn note_hosted_group(&mut self, context: &Context, index: usize, is_callable: bool) {
        let Participant { id, connection, .. } = &self.participants[index];
        let is_made = |name: &&McpttId| id.group.as_ref().is_some_and(|group| group.id != **name);
        if let Some(name) = connection.leg.ad_hoc_group().filter(is_made).cloned() {
            self.add_hosted_group(context, HostedGroup::new(name, id, None, is_callable));
        }
    }

    /// Who a host is that calls under the ID `name`. It replaces no leg of another ad hoc group.
    pub(super) fn host_calling_as(&self, id: ParticipantId, name: &McpttId) -> ParticipantId {
        let is_taken = |other: &HostedGroup| other.host == id.name && (other.alerted_as.is_some() || self.has(&id));
        match self.hosted_as(id.system, name) {
            Some(known) => ParticipantId { name: known.host.clone(), ..id },
            None if self.hosted.iter().any(is_taken) => ParticipantId { name: name.clone(), ..id },
            None => id,
        }
    }

    /// `name` is the ad hoc group's ID under which `host` is calling.
    pub fn is_calling_or_with(&self, host: &ParticipantId, name: Option<&McpttId>) -> bool {
        let known = name.map(|name| self.host_calling_as(host.clone(), name));
        self.has(host) || known.is_some_and(|known| self.has(&known)) || self.alerts.delays_a_call()
    }

    pub(super) fn has_other_host(&self, id: &ParticipantId) -> bool {
        let attendees = self.emergency.attendance().into_iter().flat_map(|it| &it.attendees);
        let expected = attendees.filter(|it| matches!(it.status, Status::Invited | Status::Waiting { .. }));
        let mut ids = self.present().map(|participant| &participant.id).chain(expected.map(|attendee| &attendee.id));
        ids.any(|other| other.role == Role::Host && other != id)
    }

    /// Whether the call is this host's, though we may arbitrate the floor between its areas.
    pub(super) fn is_only_host(&self, id: &ParticipantId) -> bool {
        let is_ad_hoc = || !self.scope.is_regroup && self.hosted.iter().any(|group| group.host == id.name);
        !self.floor.we_arbitrate() || (is_ad_hoc() && !self.has_other_host(id))
    }

    /// Whether a host knows the call by no ID of the directory.
    pub(super) fn is_ad_hoc_host(id: &ParticipantId) -> bool {
        id.role == Role::Host && id.group.as_ref().is_some_and(|group| group.criteria.is_some() || group.id != id.name)
    }

    /// A host that has come with an emergency of its own, beside the group's, is not asked to pick anyone.
    pub(super) fn criteria_for<'a>(&self, id: &'a ParticipantId) -> Option<&'a Criteria> {
        let is_usual = |group: &&Entry| group.id == id.name || matches!(self.scope.hosting, Hosting::One(_));
        id.group.as_ref().filter(|_| id.role == Role::Host).filter(is_usual)?.criteria.as_ref()
    }

    /// The group of an alert that `host` can be called under.
    pub(super) fn alert_group_of(&self, host: &ParticipantId) -> Option<&McpttId> {
        let is_theirs = |group: &&HostedGroup| group.host == host.name && group.is_callable && self.is_in_emergency();
        self.hosted.iter().find(is_theirs).map(|group| &group.name)
    }

    /// What `host` is to be asked for. The directory's own ID stands for its criteria, if it has any.
    pub(super) fn group_to_call(&self, context: &Context, host: &ParticipantId) -> Option<McpttId> {
        let group = host.group.as_ref().filter(|_| host.role == Role::Host)?;
        let usual = match (Self::is_ad_hoc_host(host), self.criteria_for(host)) {
            (true, Some(_)) => self.alert_group_of(host).unwrap_or(&group.id),
            (true, None) => &host.name,
            (false, _) => context.affiliation_server.memberships.regrouped_into(&group.id).unwrap_or(&group.id),
        };
        Some(usual.clone())
    }

    /// True if a host has refused the group of an alert, and is now called by criteria.
    pub(super) fn call_by_criteria_instead(
        &mut self,
        context: &mut Context,
        index: usize,
        called: &McpttId,
        refusal: CauseKind,
    ) -> bool {
        use CauseKind::{Congestion, Declined, NoAnswer, NoResponse, NotSelected, OutOfOrder, TimerExpiry};
        let id = self.participants[index].id.clone();
        let is_about_group =
            !matches!(refusal, Congestion | Declined | NoAnswer | NoResponse | NotSelected | OutOfOrder | TimerExpiry);
        let is_alert_group = |group: &&Entry| group.id != *called && self.criteria_for(&id).is_some();
        let Some(group) = id.group.as_ref().filter(is_alert_group).filter(|_| is_about_group) else { return false };
        context.recorder.note(&format!("The call to {called} is refused, so it is made by criteria"));
        self.hosted.iter_mut().filter(|it| it.name == *called).for_each(|it| it.is_callable = false);
        self.invite_again(context, index, id.clone(), group.id.clone());
        true
    }
}
