//! Our subscriptions to the GMKs of the groups that are homed in MCPTT (TS 33.180 5.7, 7.3).
//!
//! Each is made anew before it ends, so there is no dialog to lose in a restart. A NOTIFY needs none to be trusted:
//! each key in it is signed.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use metrics::counter;

use super::Switch;
use super::key_queue::{Done, Share};
use super::key_work::For;
use super::standalone::Refusal;
use crate::clock::Instant;
use crate::directory::Entry;
use crate::iwf::{GroupMode, McpttId, Side, Urgency};
use crate::keys::group_keys::{GroupKey, in_force};
use crate::mcptt::gktp::{self, Gktp};
use crate::routing::SystemId;
use crate::routing::groups::find_group;
use crate::sip::{Content, GroupId};
use crate::telemetry;
use crate::timers::Timers;

const LIFETIME: Duration = Duration::from_secs(600);
/// While a group has no key. A subscription is also renewed so long before it ends.
const RETRY: Duration = Duration::from_secs(30);
/// About the time that it takes to open a key.
const PACE: Duration = Duration::from_millis(25);
/// So that calls leave room in the queue for the keys that come of it.
const MAX_BACKLOG: usize = 16;
const MAX_GROUPS: usize = 20_000;

#[derive(Default)]
pub struct Subscriptions {
    /// When each group is looked at next.
    due: Timers<McpttId>,
    /// When each was last subscribed to.
    sent: HashMap<McpttId, Option<Instant>>,
    paused_until: Option<Instant>,
}

impl Subscriptions {
    pub fn deadline(&self) -> Option<Instant> {
        self.due.next().map(|due| due.max(self.paused_until.unwrap_or(due)))
    }
}

impl Switch {
    /// The system whose GMS has the keys of `group`, if we subscribe there. An ad hoc group has no document.
    fn gms_of(&self, group: &Entry) -> Option<SystemId> {
        let system = self
            .context
            .systems
            .home_of(&group.id)
            .filter(|_| group.home == Side::Mcptt && group.mode() != GroupMode::Adhoc)?;
        self.context.systems.policy(system).gms.is_some().then_some(system)
    }

    pub(super) fn ensure_subscription(&mut self, group: &Entry) {
        let is_new = self.gms.sent.len() < MAX_GROUPS && !self.gms.sent.contains_key(&group.id);
        if is_new && self.gms_of(group).is_some() {
            self.gms.sent.insert(group.id.clone(), None);
            // Emergencies go first.
            let wait = if self.context.router().is_for_emergencies(std::slice::from_ref(group)) {
                Duration::ZERO
            } else {
                PACE
            };
            self.gms.due.set(group.id.clone(), Some(self.context.now() + wait));
        }
    }

    /// For the listed groups, and for those of a rule that have had a key.
    pub(super) fn follow_subscriptions(&mut self) {
        if self.context.systems.policies[Side::Mcptt.index()].iter().any(|policy| policy.gms.is_some()) {
            let (directory, keyed) = (self.context.directory.clone(), self.context.security.keyring.groups());
            let keyed = keyed.iter().filter_map(|id| directory.group(&id.parse().ok()?));
            directory.listed_groups().chain(keyed).for_each(|group| self.ensure_subscription(&group));
        }
    }

    pub(super) fn renew_subscriptions(&mut self) {
        let now = self.context.now();
        while self.gms.paused_until.is_none_or(|until| until <= now)
            && let Some(id) = self.gms.due.pop_due(now)
        {
            let Some(system) = self.context.directory.group(&id).and_then(|group| self.gms_of(&group)) else {
                self.gms.sent.remove(&id);
                continue;
            };
            let keys = self.context.security.keyring.received_keys(id.as_str());
            let has_key = in_force(&keys, now.time_of_day()).is_some();
            let is_current = has_key && self.gms.sent[&id].is_some_and(|sent| now + RETRY < sent + LIFETIME);
            let is_busy = !is_current && self.keys.queue.len() > MAX_BACKLOG && self.urgency_of_key(&id).is_none();
            self.gms.due.set(id.clone(), Some(if is_busy { now } else { now + RETRY }));
            if !is_current {
                self.gms.paused_until = Some(now + PACE);
            }
            if !is_current && !is_busy {
                self.subscribe(system, &id);
                self.gms.sent.insert(id, Some(now));
            }
        }
    }

    fn urgency_of_key(&self, group: &McpttId) -> Option<Urgency> {
        let group = self.context.directory.group(group)?;
        self.context.router().is_for_emergencies(&[group]).then_some(Urgency::EMERGENCY)
    }

    fn subscribe(&mut self, system: SystemId, group: &McpttId) {
        let user = self.context.security.keyring.settings().gms.parse().ok();
        if let Some((gms, user)) = self.context.systems.policy(system).gms.clone().zip(user) {
            self.context.partners().send_to(system, None, |[ours, _]| {
                gktp::subscribe(group, user, gms.token.as_deref(), (ours, &gms.psi), LIFETIME.as_secs())
            });
        }
    }

    pub(super) fn has_gms(&self, senders: &[GroupId]) -> bool {
        senders.iter().any(|system| self.context.systems.policies[Side::Mcptt.index()][system.0].gms.is_some())
    }

    /// A NOTIFY from one of `senders`. A system can key only its own groups.
    pub(super) fn take_group_keys(&mut self, senders: &[GroupId], content: &Content) -> Result<(), Refusal> {
        let Some(body) = content.part(gktp::MEDIA_TYPE) else { return Ok(()) };
        for Gktp { group, message } in gktp::read(body).map_err(|reason| (400, reason))? {
            let owner = group.as_ref().and_then(|group| self.owner(senders, group));
            let owner = owner.filter(|system| self.context.systems.policy(*system).gms.is_some());
            let (group, system) =
                group.zip(owner).ok_or((481, "we have not asked for the keys of that group".into()))?;
            let mut hasher = DefaultHasher::new();
            message.hash(&mut hasher);
            let (digest, keyring, now) = (hasher.finish(), &self.context.security.keyring, self.context.now());
            if keyring.received_keys(group.as_str()).iter().any(|key| key.digest == digest) {
                continue;
            }
            let member = find_group(self.context.router(), &group)
                .map(|it| it.gateway_id(&self.context.systems.our_mcptt_domain));
            let (security, id) = (self.context.security.clone(), group.clone());
            let (share, is_signed) = (
                (Share::To(system.system), self.urgency_of_key(&group)),
                self.context.systems.policy(system).xml.is_signed(),
            );
            let open = move || {
                let names = (id.as_str(), member.as_ref().map(McpttId::as_str));
                let opened = security.keyring.settings().open_gmk(system.system.0, &message, names, now.time_of_day());
                // Nothing else binds such a message to its group.
                Done::Gmk(opened.and_then(|(key, names_groups)| {
                    let is_moved =
                        !names_groups && !is_signed && security.keyring.is_of_another_group(id.as_str(), &key);
                    (!is_moved)
                        .then_some(GroupKey { digest, ..key })
                        .ok_or("it names no group, and has keyed another".into())
                }))
            };
            if self.keys.queue.push(For::Group(group.clone()), share, now, open).is_err() {
                // The next subscription brings it again.
                self.gms.sent.entry(group).and_modify(|sent| *sent = None);
            }
        }
        Ok(())
    }

    pub(super) fn take_gmk(&mut self, group: &McpttId, key: Result<GroupKey, String>) {
        let outcome = if key.is_ok() { "opened" } else { "key_failure" };
        counter!(telemetry::KEY_MESSAGES, "key" => "gmk", "outcome" => outcome).increment(1);
        match key {
            Ok(key) => {
                let (id, from) = (format!("{:08x}", key.material.id), key.activation);
                tracing::info!(%group, id, %from, is_revoked = key.is_revoked, "the GMS has sent a GMK");
                self.context.security.keyring.add_group_key(group.as_str(), key);
            }
            Err(reason) => tracing::warn!(%group, reason, "a GMK from the GMS is refused"),
        }
    }
}
