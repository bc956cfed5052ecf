//! What a server does to an ad hoc group outside its leg: it cancels the alert, adds and removes areas, and
//! releases the group (TS 24.379 12.1A, 17.3.6).

use super::release::{Ending, named};
use super::{GroupCall, attendance, emergency_state};
use crate::call::Context;
use crate::directory::{Entry, MAX_AREAS};
use crate::iwf::{Cause, CauseKind, EmergencyLevel, McpttId, Side};
use crate::routing::{Hosting, ParticipantId, Role, Scope, SystemId};

impl GroupCall {
    fn host_of(&self, system: SystemId, name: &McpttId) -> Option<ParticipantId> {
        let name = self.hosted_as(system, name)?.host.clone();
        let mut id = ParticipantId { role: Role::Host, name, system, group: None };
        id.find_group_in(&self.scope);
        Some(id)
    }

    /// The IDs of the legs that `host` has answered or made.
    fn legs_of(&self, host: &ParticipantId) -> Vec<Option<&McpttId>> {
        let legs = self.present().filter(|it| it.id == *host && it.is_current() && !it.is_invited());
        legs.map(|it| it.connection.leg.ad_hoc_group()).collect()
    }

    /// False once `host` has gone on under another ID.
    fn goes_by(&self, host: &ParticipantId, name: &McpttId) -> bool {
        match self.legs_of(host).last() {
            Some(leg) => leg.is_none_or(|id| id == name),
            None => self.hosted.iter().rfind(|group| group.host == host.name).is_some_and(|it| it.name == *name),
        }
    }

    /// The server has cancelled the alert of the group `name`: for `areas`, or with `None` for everyone.
    pub fn take_alert_cancellation(
        &mut self,
        context: &mut Context,
        system: SystemId,
        name: &McpttId,
        areas: Option<&[McpttId]>,
    ) {
        let Some(host) = self.host_of(system, name) else { return };
        let (is_current, all) = (self.goes_by(&host, name), Vec::from_iter(self.group_ids()));
        let Some(group) = self.hosted.iter_mut().find(|it| it.system == system && it.name == *name) else { return };
        let is_out = |id: &&McpttId| areas.is_none_or(|areas| areas.contains(id)) || group.withdrawn_from.contains(id);
        group.withdrawn_from = all.iter().filter(is_out).cloned().collect();
        if all.is_empty() || group.withdrawn_from.len() < all.len() {
            return;
        }
        context.recorder.note(&format!("The alert of {name} is cancelled"));
        (group.withdrawn_from, group.is_callable) = (Vec::new(), false);
        if group.alerted_as.take().is_none() && !is_current {
            return;
        }
        if self.has_other_host(&host) {
            self.emergency.handle(emergency_state::Event::Withdrawn(&host));
            if !self.has(&host) {
                self.attend_to(context, &host, attendance::Event::HungUp);
            }
        }
        if !self.has_other_host(&host) || self.emergency.raiser_ids().next().is_none() {
            self.cancel_by_message(context, EmergencyLevel::Emergency, &host, true);
        }
    }

    /// The same from a user, for a group that we have made. False if they may not end its emergency.
    pub fn take_members_cancellation(&mut self, context: &mut Context, system: SystemId, user: McpttId) -> bool {
        let is_entitled = self.is_in_may_end(&named(&user));
        let by = ParticipantId { role: Role::Member, name: user, system, group: None };
        self.cancel_by_message(context, EmergencyLevel::Emergency, &by, is_entitled)
    }

    /// The server has taken `groups` out of the ad hoc group `name`. With `None`, it has released that.
    pub fn leave_hosted_group(
        &mut self,
        context: &mut Context,
        system: SystemId,
        name: &McpttId,
        groups: Option<&[McpttId]>,
    ) {
        let Some(host) = self.host_of(system, name) else { return };
        // A server also releases a group whose leg has failed. That ends no emergency but its own.
        if !self.goes_by(&host, name) || (self.legs_of(&host).is_empty() && !self.emergency.was_raised_by(&host)) {
            return;
        }
        let is_out = |group: &Entry| groups.is_none_or(|groups| groups.contains(&group.id));
        let cause = Cause::explained(CauseKind::Normal, "the MCPTT server has taken it out of the ad hoc group");
        let kills = self.may_end_as_host(&host);
        if !self.scope.groups.iter().all(is_out) {
            for group in self.scope.groups.clone().iter().filter(|group| is_out(group)) {
                self.drop_area(context, group, &cause, kills);
            }
        } else if self.is_only_host(&host) {
            let is_all_clear = kills || self.emergency.rests_on(&host);
            self.end(context, Ending { cause, by: Some(Side::Mcptt), kills, is_all_clear });
        } else {
            self.dismiss(context, &host, &cause, false);
        }
        self.settle(context);
    }

    /// The server invites `group` by itself under `name`, so that area is to have a call of its own.
    pub fn give_up_area(&mut self, context: &mut Context, system: SystemId, name: &McpttId, group: &Entry) {
        if self.scope.groups.len() > 1 && self.host_of(system, name).is_some_and(|host| host.name != group.id) {
            self.drop_area(context, group, &Cause::explained(CauseKind::Normal, "it is called anew"), false);
            self.settle(context);
        }
    }

    /// An area that has raised the call for itself is not done with it.
    fn drop_area(&mut self, context: &mut Context, group: &Entry, cause: &Cause, kills: bool) {
        let id = ParticipantId::dispatcher(context.router(), group);
        if !self.scope.is_regroup && !self.emergency.was_raised_by(&id) {
            self.dismiss(context, &id, cause, kills);
            self.scope.groups.retain(|other| other.id != group.id);
        }
    }

    fn dismiss(&mut self, context: &mut Context, id: &ParticipantId, cause: &Cause, kills: bool) {
        context.recorder.note(&format!("{} is no longer in the ad hoc group", id.name));
        self.state.invitations_mut().into_iter().for_each(|it| it.queue.retain(|waiting| waiting != id));
        for index in 0..self.participants.len() {
            match &self.participants[index] {
                other if other.id != *id || !other.is_present() => {}
                it if kills && it.is_in() => {
                    self.kill(context, index, cause.clone());
                    self.refresh(context, index);
                }
                _ => self.release_participant(context, index, cause),
            }
        }
        self.attend_to(context, id, attendance::Event::HungUp);
        self.emergency.handle(emergency_state::Event::Left { who: id, has_hung_up: true });
    }

    /// `area` has ended its call. An emergency that a server has raised in other areas too goes on as the server's.
    pub(super) fn leave_to_host(&mut self, context: &mut Context, area: &ParticipantId) {
        let is_other_host = |id: &&ParticipantId| id.role == Role::Host && id.name != area.name && self.has(id);
        let host = self.emergency.raiser_ids().find(is_other_host).cloned();
        let Some(host) = host.filter(|_| self.covers_areas() && self.emergency.was_raised_by(area)) else { return };
        self.emergency.handle(emergency_state::Event::Withdrawn(area));
        if self.originator.as_ref() == Some(area) {
            self.originator = Some(host.clone());
        }
        let own_host = ParticipantId { name: area.name.clone(), ..host };
        if self.has(&own_host) {
            self.dismiss(context, &own_host, &CauseKind::Normal.into(), false);
        }
        self.cancel_alerts_at(context, &own_host.name);
    }

    /// Whether it is one call in several areas that a server has picked.
    pub(super) fn covers_areas(&self) -> bool {
        matches!(self.scope.hosting, Hosting::One(_)) && self.scope.groups.len() > 1
    }

    /// The scope with more areas under the host of the ad hoc group `name`.
    pub fn scope_with(&self, system: SystemId, name: &McpttId, groups: Vec<Entry>) -> Option<Scope> {
        let mut scope = self.scope.clone();
        scope.groups.extend(groups.into_iter().take(MAX_AREAS.saturating_sub(scope.groups.len())));
        Some(Scope { name: Some(self.host_of(system, name)?.name), hosting: Hosting::One(system), ..scope })
    }
}
