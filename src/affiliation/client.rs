//! Our affiliations, on behalf of GSM-R, to the groups that are homed in MCPTT (TS 29.379 9.2.1).
//!
//! Each is published again and again, and its outcome fetched. So neither end has to remember
//! anything over a restart. Only a NOTIFY confirms one: a host may answer 200 and do nothing.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use metrics::gauge;

use super::partners::Partners;
use crate::clock::Instant;
use crate::directory::Entry;
use crate::iwf::{GroupMode, McpttId, Side};
use crate::mcptt::affiliation::Membership;
use crate::mcptt::presence::{Notification, Status};
use crate::routing::{SystemId, Systems};
use crate::sip::{GroupId, Input, SessionId, TIMEOUT};
use crate::telemetry;
use crate::timers::{Timers, earliest};

/// Between two PUBLISH requests that are due together.
const PACE: Duration = Duration::from_millis(2);
const RETRY: Duration = Duration::from_secs(5);
/// Groups that a rule stands for, which are affiliated to from their first call on.
const MAX_UNLISTED: usize = 10_000;

#[derive(Clone, Copy, PartialEq)]
enum State {
    Pending,
    Affiliated,
    Failed,
}

const STATES: [(State, &str); 3] =
    [(State::Pending, "pending"), (State::Affiliated, "affiliated"), (State::Failed, "failed")];

#[derive(serde::Serialize, utoipa::ToSchema)]
pub struct AffiliationView {
    pub group: McpttId,
    /// Under which GSM-R takes part.
    gateway_id: McpttId,
    /// The group's host.
    system: String,
    /// `pending`, `affiliated` or `failed`.
    pub state: &'static str,
    /// Why it is not confirmed.
    reason: Option<String>,
}

struct Affiliation {
    membership: Membership,
    host: SystemId,
    state: State,
    /// Why it is not confirmed.
    reason: String,
}

#[derive(Default)]
pub struct AffiliationClient {
    /// By the owner that their requests are sent under.
    entries: BTreeMap<u64, Affiliation>,
    owners: HashMap<McpttId, u64>,
    /// When to publish next, and until when a NOTIFY is waited for (RFC 6665 §4.1.2.4).
    timers: Timers<u64>,
    notify_timers: Timers<u64>,
    unlisted: usize,
    /// The MCPTT systems that were last seen without a peer that is up.
    down: Vec<GroupId>,
}

/// What we would affiliate as, and where. An ad hoc call takes no affiliation.
fn wanted(partners: &Partners<'_>, group: &Entry) -> Option<(Membership, SystemId)> {
    let host = partners
        .systems
        .home_of(&group.id)
        .filter(|_| group.home == Side::Mcptt && group.mode() != GroupMode::Adhoc)?;
    Some((Membership { group: group.id.clone(), user: group.gateway_id(&partners.systems.our_mcptt_domain) }, host))
}

impl AffiliationClient {
    pub fn follow_directory(&mut self, partners: &mut Partners<'_>) {
        let directory = partners.directory;
        let is_stale = |entry: &Affiliation| {
            let now_wanted = directory.group(&entry.membership.group).and_then(|group| wanted(partners, &group));
            now_wanted.is_none_or(|(membership, host)| membership != entry.membership || host != entry.host)
        };
        for (owner, entry) in self.entries.extract_if(.., |_, entry| is_stale(entry)).collect::<Vec<_>>() {
            self.owners.remove(&entry.membership.group);
            self.timers.set(owner, None);
            self.notify_timers.set(owner, None);
            partners.send_to(entry.host, None, |psis| entry.membership.publish(false, &format!("{owner:x}"), psis));
        }
        let mut due = partners.now();
        for group in directory.listed_groups() {
            if let Some(owner) = self.add(partners, &group) {
                self.timers.set(owner, Some(due));
                due += PACE;
            }
        }
        self.unlisted =
            self.owners.keys().filter(|id| directory.group(id).is_some_and(|group| group.rule.is_some())).count();
    }

    fn add(&mut self, partners: &mut Partners<'_>, group: &Entry) -> Option<u64> {
        let (membership, host) = wanted(partners, group).filter(|_| !self.owners.contains_key(&group.id))?;
        let owner = partners.sip.random(0..=u64::MAX);
        self.owners.insert(group.id.clone(), owner);
        self.entries.insert(
            owner,
            Affiliation { membership, host, state: State::Pending, reason: "it has not answered yet".into() },
        );
        Some(owner)
    }

    /// Affiliates now, ahead of a call, if that has not been done.
    pub fn ensure(&mut self, partners: &mut Partners<'_>, group: &Entry) {
        let added = (self.unlisted < MAX_UNLISTED).then(|| self.add(partners, group)).flatten();
        self.unlisted += usize::from(added.is_some());
        if let Some(owner) =
            self.owners.get(&group.id).copied().filter(|owner| self.entries[owner].state != State::Affiliated)
        {
            self.publish(partners, owner);
        }
    }

    /// The host has said that we are not affiliated.
    pub fn renew(&mut self, partners: &mut Partners<'_>, group: &McpttId) {
        if let Some(owner) = self.owners.get(group).copied() {
            self.publish(partners, owner);
        }
    }

    pub fn state(&self, group: &McpttId) -> Option<&'static str> {
        let state = self.entries.get(self.owners.get(group)?)?.state;
        STATES.into_iter().find(|(listed, _)| *listed == state).map(|(_, label)| label)
    }

    pub fn unconfirmed(&self) -> HashMap<McpttId, String> {
        let unconfirmed = self.entries.values().filter(|entry| entry.state != State::Affiliated);
        unconfirmed.map(|entry| (entry.membership.group.clone(), entry.reason.clone())).collect()
    }

    pub fn views(&self, systems: &Systems) -> Vec<AffiliationView> {
        let view = |Affiliation { membership, host, state, reason }: &Affiliation| AffiliationView {
            group: membership.group.clone(),
            gateway_id: membership.user.clone(),
            system: systems.policy(*host).name.clone(),
            state: STATES[*state as usize].1,
            reason: (!reason.is_empty()).then(|| reason.clone()),
        };
        self.entries.values().map(view).collect()
    }

    pub fn owns(&self, session: SessionId) -> bool {
        self.entries.contains_key(&session.owner)
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.timers.next(), self.notify_timers.next()])
    }

    pub fn handle_timeout(&mut self, partners: &mut Partners<'_>) {
        while let Some(owner) = self.notify_timers.pop_due(partners.now()) {
            self.enter(owner, State::Pending, "the host has sent no NOTIFY");
        }
        while let Some(owner) = self.timers.pop_due(partners.now()) {
            self.publish(partners, owner);
        }
    }

    /// A system that comes back may have restarted. Gives those that have come back.
    pub fn follow_peers(&mut self, partners: &Partners<'_>) -> Vec<GroupId> {
        let peers = partners.sip.peer_status();
        let is_down = |system: &GroupId| !peers.iter().any(|peer| peer.group == *system && peer.up);
        let mut back = std::mem::replace(&mut self.down, peers.iter().map(|peer| peer.group).filter(is_down).collect());
        back.retain(|system| !is_down(system));
        back.dedup();
        if !back.is_empty() {
            let entries = self.entries.iter().filter(|(_, entry)| back.contains(&entry.host.system));
            entries
                .zip(0..)
                .for_each(|((owner, _), place)| self.timers.set(*owner, Some(partners.now() + PACE * place)));
        }
        back
    }

    fn publish(&mut self, partners: &mut Partners<'_>, owner: u64) {
        let (entry, id) = (&self.entries[&owner], partners.sip.token());
        // Its outcome, which every transaction has, sets the timer again.
        self.timers.set(owner, None);
        let publish = |psis: &_| entry.membership.publish(true, &id, psis);
        if partners.send_to(entry.host, Some(SessionId { owner, serial: 0 }), publish).is_none() {
            self.fail(partners, owner, "the system has no known address");
        }
    }

    /// Gives the group if this has taken our PUBLISH for it.
    pub fn handle(&mut self, partners: &mut Partners<'_>, session: SessionId, input: &Input) -> Option<McpttId> {
        let owner = session.owner;
        match input {
            Input::Response(_, response) if response.status < 200 => {}
            Input::Response(_, response) if response.status < 300 => return self.fetch(partners, owner),
            Input::Response(_, response) => {
                self.fail(partners, owner, &format!("the host answered {}", response.status))
            }
            _ => self.fail(partners, owner, "the host does not respond"),
        }
        None
    }

    fn fetch(&mut self, partners: &mut Partners<'_>, owner: u64) -> Option<McpttId> {
        let entry = self.entries.get(&owner)?;
        partners.send_to(entry.host, None, |psis| entry.membership.fetch(psis));
        self.timers.set(owner, Some(partners.now() + partners.refresh));
        self.notify_timers.set_unless_set(owner, partners.now() + TIMEOUT);
        Some(entry.membership.group.clone())
    }

    /// Takes a NOTIFY from one of `senders`. False if it is about no affiliation of ours there.
    pub fn handle_notification(&mut self, partners: &Partners<'_>, senders: &[GroupId], stated: &Notification) -> bool {
        let found = self.owners.get(&stated.subject).map(|owner| (*owner, &self.entries[owner]));
        let Some((owner, entry)) = found.filter(|(_, entry)| senders.contains(&entry.host.system)) else {
            return false;
        };
        self.notify_timers.set(owner, None);
        match stated.status_of(&entry.membership.user, &partners.client_id(entry.host)) {
            Some(Status::Active) => self.enter(owner, State::Affiliated, ""),
            Some(Status::UnderWay) => {
                self.enter(owner, State::Pending, "the host is still affiliating us");
                self.timers.set(owner, Some(partners.now() + RETRY));
            }
            _ => self.fail(partners, owner, "the host does not list us"),
        }
        true
    }

    fn fail(&mut self, partners: &Partners<'_>, owner: u64, reason: &str) {
        self.enter(owner, State::Failed, reason);
        self.notify_timers.set(owner, None);
        self.timers.set(owner, Some(partners.now() + RETRY));
    }

    fn enter(&mut self, owner: u64, state: State, reason: &str) {
        let Some(entry) = self.entries.get_mut(&owner) else { return };
        reason.clone_into(&mut entry.reason);
        let Membership { group, user } = &entry.membership;
        match state {
            _ if std::mem::replace(&mut entry.state, state) == state => {}
            State::Affiliated => tracing::info!(%group, %user, "affiliated"),
            State::Pending => tracing::warn!(%group, %user, reason, "the affiliation is not confirmed"),
            State::Failed => {
                tracing::error!(%group, %user, reason, "not affiliated; GSM-R will miss this group's calls")
            }
        }
    }

    pub fn publish_gauges(&self) {
        for (state, label) in STATES {
            let count = self.entries.values().filter(|entry| entry.state == state).count();
            gauge!(telemetry::AFFILIATIONS, "state" => label).set(count as f64);
        }
    }
}
