//! What a server tells us of its ad hoc groups outside a call: their alerts, and who is in them.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use metrics::counter;

use super::Switch;
use super::standalone::{MAY_NOT_CANCEL, Refusal};
use crate::call::{GroupCall, Problem};
use crate::clock::Instant;
use crate::directory::{Directory, Entry};
use crate::iwf::{McpttId, Side};
use crate::mcptt::ad_hoc::{self, ListChange, Message, Purpose};
use crate::mcptt::warning::{NO_AD_HOC_GROUP, NO_PARTICIPANTS};
use crate::record::CallId;
use crate::routing::{AdHocGroup, Hosting, ParticipantId, Router, SystemId};
use crate::sip::{Content, GroupId, Standalone};
use crate::telemetry;

/// A server follows a change with the INVITE or BYE that it implies. We act only if that does not come.
const GRACE: Duration = Duration::from_millis(500);
const MAX_WAITING_CHANGES: usize = 256;
/// For how long a server is told of changes to a list, if it never says that the call is over.
const LIST_LIFETIME: Duration = Duration::from_secs(3600);

struct Change {
    due: Instant,
    system: SystemId,
    name: McpttId,
    /// `None` for the release.
    list: Option<(ListChange, Vec<McpttId>)>,
}

#[derive(Default)]
pub struct AdHocChanges(VecDeque<Change>);

impl AdHocChanges {
    pub fn deadline(&self) -> Option<Instant> {
        self.0.front().map(|change| change.due)
    }
}

fn refusal(warning: &str) -> Refusal {
    (403, warning.into())
}

fn ids(groups: &[Entry]) -> Vec<McpttId> {
    groups.iter().map(|group| group.id.clone()).collect()
}

impl Switch {
    /// An alert for a group of the directory is an ordinary one, whichever element it uses.
    pub(super) fn is_ad_hoc(&self, message: &Message) -> bool {
        let is_listed = message.group.as_ref().is_some_and(|id| self.context.directory.group(id).is_some());
        !(is_listed && matches!(message.purpose, Purpose::Alert | Purpose::Cancellation) && message.criteria.is_none())
    }

    /// Answers `request`, unless it is to be refused.
    pub(super) fn take_ad_hoc_message(
        &mut self,
        request: &Standalone,
        senders: &[GroupId],
        message: &Message,
    ) -> Result<(), Refusal> {
        let mut names = message.group.iter().chain(&message.sender);
        let system =
            names.find_map(|id| self.owner(senders, id)).unwrap_or(SystemId { side: Side::Mcptt, system: senders[0] });
        let name = message.group.as_ref().ok_or(refusal(NO_AD_HOC_GROUP));
        let (kind, outcome) = match &message.purpose {
            Purpose::Alert => ("alert", self.take_ad_hoc_alert(request, system, message)),
            Purpose::Cancellation => {
                ("cancellation", name.and_then(|name| self.take_cancellation(request, system, name, message)))
            }
            Purpose::UserList => {
                ("user_list", name.and_then(|name| self.give_user_list(request, system, name, message)))
            }
            Purpose::Change(change, users) => (
                "change",
                name.and_then(|name| self.take_list_change(system, name, *change, users))
                    .map(|()| self.accept(request)),
            ),
            Purpose::Release => {
                ("release", name.and_then(|name| self.take_release(system, name)).map(|()| self.accept(request)))
            }
            Purpose::Receipt { is_for_alert } => {
                self.accept(request);
                name.into_iter().filter(|_| *is_for_alert).for_each(|name| self.take_receipt(system, name, message));
                return Ok(());
            }
        };
        let label = if outcome.is_ok() { "accepted" } else { "refused" };
        counter!(telemetry::AD_HOC_REQUESTS, "kind" => kind, "outcome" => label).increment(1);
        outcome
    }

    fn gateway_ids(&self, groups: &[Entry]) -> Vec<McpttId> {
        let mut ids: Vec<McpttId> =
            groups.iter().map(|group| group.gateway_id(&self.context.systems.our_mcptt_domain)).collect();
        ids.sort();
        ids.dedup();
        ids
    }

    fn calls_hosted_as(&self, system: SystemId, name: &McpttId) -> BTreeSet<CallId> {
        let is_hosted = |id: &CallId| self.group_call(*id).is_some_and(|call| call.is_hosted_as(system, name));
        self.group_calls.values().copied().filter(is_hosted).collect()
    }

    /// The groups that a message is for: its recipient, or else those that its criteria name.
    fn addressed_groups(&mut self, system: SystemId, message: &Message) -> Result<Vec<Entry>, Refusal> {
        let router = self.context.router();
        let mut groups = router.groups_among(system, &message.recipient);
        if groups.is_empty() {
            groups = router.picked_groups(system, message.group.as_ref(), message.criteria.as_ref());
        }
        if groups.is_empty() {
            message
                .criteria
                .iter()
                .filter(|_| message.is_emergency)
                .for_each(|it| self.unmatched.note(&self.context, system, it));
            return Err(refusal(NO_PARTICIPANTS));
        }
        Ok(groups)
    }

    fn is_for_subscriber(&self, system: SystemId, message: &Message) -> bool {
        let (router, recipient) = (self.context.router(), message.recipient.as_ref());
        let entry = recipient.and_then(|id| router.find(system, Some(id), None));
        entry.is_some_and(|it| it.home == Side::Gsmr) && router.groups_among(system, recipient).is_empty()
    }

    /// An alert alone has nothing to carry it in GSM-R. The call that follows has.
    fn take_ad_hoc_alert(&mut self, request: &Standalone, system: SystemId, alert: &Message) -> Result<(), Refusal> {
        let is_for_subscriber = self.is_for_subscriber(system, alert);
        let groups = if is_for_subscriber { Vec::new() } else { self.addressed_groups(system, alert)? };
        let token = self.context.interface(Side::Mcptt).sip.token();
        let made = format!("sip:adhoc-{token}@{}", self.context.systems.our_mcptt_domain).parse().ok();
        let name = alert.group.clone().or(made).ok_or(refusal(NO_AD_HOC_GROUP))?;
        tracing::warn!(group = %name, areas = groups.len(), "ad hoc emergency alert");
        self.context.affiliation_server.memberships.ad_hoc.change(system, &name, |group| {
            group.has_alert = true;
            group.add(&groups);
        });
        let answer = if alert.group.is_none() { ad_hoc::name_group(&name) } else { Content::default() };
        self.context.interface(Side::Mcptt).sip.accept_with(request, answer);
        self.give_receipts(system, &name, alert, &groups);
        Ok(())
    }

    /// One for a group that we have never heard of is as good as done.
    fn take_cancellation(
        &mut self,
        request: &Standalone,
        system: SystemId,
        name: &McpttId,
        message: &Message,
    ) -> Result<(), Refusal> {
        self.cancel_own_group(system, name, message)?;
        self.accept(request);
        tracing::warn!(group = %name, "ad hoc emergency alert cancelled");
        let router = self.context.router();
        let (named, all) =
            (router.groups_among(system, &message.recipient), router.picked_groups(system, Some(name), None));
        // A server also withdraws an alert from one recipient who no longer meets the criteria.
        let areas = Some(ids(&named)).filter(|ids| !ids.is_empty() || self.is_for_subscriber(system, message));
        let is_over_for = |group: &McpttId| areas.as_ref().is_none_or(|areas| areas.contains(group));
        self.context.affiliation_server.memberships.ad_hoc.change(system, name, |group| {
            group.has_alert &= !group.groups.iter().all(is_over_for);
            group.groups.retain(|id| group.listed.is_some() || !is_over_for(id));
        });
        for id in self.calls_hosted_as(system, name) {
            self.with_group_call(id, |call, context| {
                call.take_alert_cancellation(context, system, name, areas.as_deref())
            });
        }
        let standing = &mut self.context.emergencies.standing_alerts;
        standing.retain(|alert| alert.name != *name || alert.system != system || !is_over_for(&alert.host));
        self.give_receipts(system, name, message, &all);
        Ok(())
    }

    /// Ends the emergency of a call under an ID that we have made as the controlling function.
    fn cancel_own_group(&mut self, system: SystemId, name: &McpttId, message: &Message) -> Result<(), Refusal> {
        let is_it = |call: &GroupCall| call.name == *name && call.scope.hosting == Hosting::Nobody;
        let Some(id) = self.group_calls.values().copied().find(|id| self.group_call(*id).is_some_and(is_it)) else {
            return Ok(());
        };
        let user = message.sender.clone().filter(|user| self.context.systems.policy(system).serves(user));
        let cancel =
            |user| self.with_group_call(id, |call, context| call.take_members_cancellation(context, system, user));
        user.and_then(cancel).filter(|is_done| *is_done).map(drop).ok_or(refusal(MAY_NOT_CANCEL))
    }

    fn give_receipts(&mut self, system: SystemId, name: &McpttId, taken: &Message, groups: &[Entry]) {
        if name.domain() == self.context.systems.our_mcptt_domain && taken.recipient.is_none() {
            self.context.partners().send_to(system, None, |psis| ad_hoc::receipt_to_originator(taken, name, psis));
            return;
        }
        let is_ours =
            |id: &&McpttId| !self.context.router().groups_among(system, [*id]).is_empty() || groups.is_empty();
        let recipients =
            taken.recipient.as_ref().filter(is_ours).map_or_else(|| self.gateway_ids(groups), |id| vec![id.clone()]);
        // A server may pass our own alert on to us.
        for recipient in recipients.into_iter().filter(|id| Some(id) != taken.sender.as_ref()) {
            let client_id = taken.client_id.clone();
            self.context.partners().send_to(system, None, |psis| ad_hoc::receipt(name, recipient, client_id, psis));
        }
    }

    fn take_receipt(&mut self, system: SystemId, name: &McpttId, receipt: &Message) {
        for group in self.context.router().groups_among(system, &receipt.recipient) {
            let host = ParticipantId::host(self.context.router(), &group).filter(|host| host.system == system);
            if let Some((id, host)) = self.call_of(&group.id).zip(host) {
                self.with_group_call(id, |call, context| call.take_alert_receipt(context, &host, name.clone()));
            }
        }
    }

    /// TS 24.379 17.3.6.1.
    fn give_user_list(
        &mut self,
        request: &Standalone,
        system: SystemId,
        name: &McpttId,
        asked: &Message,
    ) -> Result<(), Refusal> {
        let criteria = asked.criteria.as_ref().ok_or(refusal(NO_PARTICIPANTS))?;
        let groups = self.context.router().groups_named_by(system, criteria);
        if groups.is_empty() {
            if asked.is_emergency {
                self.unmatched.note(&self.context, system, criteria);
            }
            return Err(refusal(NO_PARTICIPANTS));
        }
        let (users, now) = (self.gateway_ids(&groups), self.context.now());
        tracing::info!(group = %name, criteria = criteria.masked(), users = users.len(), "a server is told who meets its criteria");
        self.context.affiliation_server.memberships.ad_hoc.change(system, name, |group| {
            (group.listed, group.groups) = (Some((criteria.clone(), now)), ids(&groups));
        });
        self.accept(request);
        self.context.partners().send_to(system, None, |psis| ad_hoc::user_list(name, criteria, &users, psis));
        Ok(())
    }

    fn take_list_change(
        &mut self,
        system: SystemId,
        name: &McpttId,
        change: ListChange,
        users: &[McpttId],
    ) -> Result<(), Refusal> {
        if users.is_empty() {
            return Err(refusal(NO_PARTICIPANTS));
        }
        let is_remembered = self.context.affiliation_server.memberships.ad_hoc.get(system, name).is_some();
        if !is_remembered && self.calls_hosted_as(system, name).is_empty() {
            return Err(refusal(NO_AD_HOC_GROUP));
        }
        let groups = self.context.router().groups_among(system, users);
        self.change_later(system, name, Some((change, ids(&groups))))?;
        self.note_list_change(system, name, change, &groups);
        Ok(())
    }

    fn note_list_change(&mut self, system: SystemId, name: &McpttId, change: ListChange, groups: &[Entry]) {
        self.context.affiliation_server.memberships.ad_hoc.change(system, name, |known| match change {
            ListChange::Add => known.add(groups),
            ListChange::Remove => known.groups.retain(|id| groups.iter().all(|group| group.id != *id)),
        });
    }

    /// 17.3.6.2. The group outlives its call while its alert stands.
    fn take_release(&mut self, system: SystemId, name: &McpttId) -> Result<(), Refusal> {
        self.change_later(system, name, None)?;
        self.context.affiliation_server.memberships.ad_hoc.change(system, name, |group| group.listed = None);
        Ok(())
    }

    /// As if the server had asked to add `groups`.
    pub(super) fn add_areas_later(&mut self, system: SystemId, name: &McpttId, groups: &[Entry]) {
        if self.change_later(system, name, Some((ListChange::Add, ids(groups)))).is_err() {
            self.context.report(Problem::OtherNetworkUnreached);
        }
    }

    fn change_later(
        &mut self,
        system: SystemId,
        name: &McpttId,
        list: Option<(ListChange, Vec<McpttId>)>,
    ) -> Result<(), Refusal> {
        if self.ad_hoc_changes.0.len() >= MAX_WAITING_CHANGES {
            return Err((500, "too many changes are waiting".into()));
        }
        if !self.calls_hosted_as(system, name).is_empty() {
            self.ad_hoc_changes.0.push_back(Change {
                due: self.context.now() + GRACE,
                system,
                name: name.clone(),
                list,
            });
        }
        Ok(())
    }

    /// An INVITE has overtaken what the server said before it.
    pub(super) fn drop_ad_hoc_removals(&mut self, system: SystemId, name: &McpttId, groups: &[Entry]) {
        self.ad_hoc_changes.0.retain_mut(|change| match &mut change.list {
            _ if change.system != system || change.name != *name => true,
            Some((ListChange::Remove, ids)) => {
                ids.retain(|id| groups.iter().all(|group| group.id != *id));
                true
            }
            list => list.is_some(),
        });
    }

    pub(super) fn apply_ad_hoc_changes(&mut self) {
        let now = self.context.now();
        while let Some(Change { system, name, list, .. }) =
            self.ad_hoc_changes.0.pop_front_if(|change| change.due <= now)
        {
            let calls = self.calls_hosted_as(system, &name);
            if let Some((ListChange::Add, added)) = list {
                let new = added.iter().filter(|id| self.call_of(id).is_none_or(|call| !calls.contains(&call)));
                let groups: Vec<Entry> = new.filter_map(|id| self.context.directory.group(id)).collect();
                let first = calls.first().copied().filter(|_| !groups.is_empty());
                let scope = first.and_then(|id| self.group_call(id)?.scope_with(system, &name, groups));
                first.zip(scope).into_iter().for_each(|(id, scope)| self.add_areas(id, scope));
            } else {
                let removed = list.as_ref().map(|(_, groups)| groups.as_slice());
                for id in &calls {
                    self.with_group_call(*id, |call, context| call.leave_hosted_group(context, system, &name, removed));
                }
            }
            calls.into_iter().for_each(|id| self.index_groups_of(id));
        }
    }

    /// 17.3.5.2.1: a server that has a list is told when the directory changes it.
    pub(super) fn follow_user_lists(&mut self, before: &Directory) {
        let now = self.context.now();
        for known in self.context.affiliation_server.memberships.ad_hoc.0.clone() {
            let AdHocGroup { system, name, listed, .. } = &known;
            let Some((criteria, _)) = listed.as_ref().filter(|(_, since)| now < *since + LIST_LIFETIME) else {
                continue;
            };
            let router = self.context.router();
            let (mut gone, mut new) = (
                Router { directory: before, ..router }.groups_named_by(*system, criteria),
                router.groups_named_by(*system, criteria),
            );
            let kept: Vec<McpttId> =
                ids(&gone).into_iter().filter(|id| new.iter().any(|group| group.id == *id)).collect();
            // Only a deliberate act ends an emergency.
            let is_in_emergency =
                |id| self.call_of(id).and_then(|id| self.group_call(id)).is_some_and(GroupCall::is_in_emergency);
            gone =
                gone.iter().filter(|group| !kept.contains(&group.id) && !is_in_emergency(&group.id)).cloned().collect();
            new.retain(|group| !kept.contains(&group.id));
            for (change, groups) in [(ListChange::Add, new), (ListChange::Remove, gone)] {
                let users = self.gateway_ids(&groups);
                if !users.is_empty() {
                    self.note_list_change(*system, name, change, &groups);
                    self.context
                        .partners()
                        .send_to(*system, None, |psis| ad_hoc::list_change(change, name, &users, psis));
                }
            }
        }
    }
}
