//! Tells the MCPTT systems who holds each alias that is homed in GSM-R (TS 23.283 10.14).
//!
//! One request is out at a time for each system, so a take-over arrives in its order. What a
//! request says is read from the directory as it leaves. An alias is active once a NOTIFY says so.

use std::collections::{HashMap, HashSet, VecDeque};
use std::time::Duration;

use metrics::counter;

use super::partners::Partners;
use crate::clock::Instant;
use crate::directory::Directory;
use crate::iwf::{McpttId, Side};
use crate::mcptt::activation::{Action, Holding};
use crate::mcptt::presence::{Notification, Status};
use crate::routing::SystemId;
use crate::sip::{GroupId, Input, SessionId, TIMEOUT};
use crate::telemetry;
use crate::timers::{Timers, earliest, is_due};

const RETRY: Duration = Duration::from_secs(5);
const MAX_WAITING: usize = 100_000;

#[derive(Default)]
struct Backlog {
    order: VecDeque<Holding>,
    members: HashSet<Holding>,
    /// Those in `order` that were refused, and go again as a take-over.
    take_overs: HashSet<Holding>,
    /// The owner that the request was sent under, and what it said.
    sent: Option<(u64, Holding, Action)>,
    paused_until: Option<Instant>,
    /// By alias: the users whose activation has had its 200 and waits for a NOTIFY.
    unconfirmed: HashMap<McpttId, Vec<(McpttId, Action)>>,
    notify_timers: Timers<Holding>,
}

impl Backlog {
    fn add(&mut self, holding: &Holding) {
        if self.order.len() >= MAX_WAITING {
            counter!(telemetry::QUEUE_OVERFLOWS, "queue" => "activations").increment(1);
        } else if self.members.insert(holding.clone()) {
            self.order.push_back(holding.clone());
        }
    }

    fn stop_waiting(&mut self, holding: &Holding) {
        self.notify_timers.set(holding.clone(), None);
        if let Some(users) = self.unconfirmed.get_mut(&holding.alias) {
            users.retain(|(user, _)| *user != holding.user);
            if users.is_empty() {
                self.unconfirmed.remove(&holding.alias);
            }
        }
    }

    /// GSM-R has given the alias to this user, so whoever the owner still has as its holder is displaced.
    fn take_refusal(&mut self, partners: &Partners<'_>, holding: Holding, action: Action, may_take_over: bool) {
        let is_sole_holder = holders(partners, &holding.alias) == std::slice::from_ref(&holding.user);
        if action == Action::Activate && may_take_over && is_sole_holder {
            self.add(&holding);
            self.take_overs.extend(self.members.contains(&holding).then_some(holding));
            return count("retried");
        }
        tracing::warn!(alias = %holding.alias, user = %holding.user, "MCPTT has refused an alias's status");
        count("refused");
    }

    /// A refusal is final. Silence and overload are not, and hold up the rest.
    fn settle(&mut self, partners: &mut Partners<'_>, system: usize, status: Option<u16>) {
        let Some((_, holding, action)) = self.sent.take() else { return };
        match status {
            Some(200..300) if action == Action::Deactivate => count("accepted"),
            Some(200..300) => {
                partners.send_to(origin(system), None, |psis| holding.fetch(psis));
                self.unconfirmed.entry(holding.alias.clone()).or_default().push((holding.user.clone(), action));
                self.notify_timers.set(holding, Some(partners.now() + TIMEOUT));
            }
            None | Some(408 | 503 | 504) => {
                count("retried");
                self.paused_until = Some(partners.now() + RETRY);
                if self.members.insert(holding.clone()) {
                    self.order.push_front(holding);
                }
            }
            // 9A.2.2.3.3: 403 is also the answer at the limit of holders.
            Some(status) => self.take_refusal(partners, holding, action, status == 403),
        }
    }
}

/// By [`GroupId`].
#[derive(Default)]
pub struct AliasActivations(Vec<Backlog>);

fn count(outcome: &'static str) {
    counter!(telemetry::ACTIVATIONS, "outcome" => outcome).increment(1);
}

fn holders(partners: &Partners<'_>, alias: &McpttId) -> Vec<McpttId> {
    let alias = partners.directory.by_id(alias).filter(|alias| alias.home == Side::Gsmr);
    alias.map(|alias| alias.holders().to_vec()).unwrap_or_default()
}

fn origin(system: usize) -> SystemId {
    SystemId { side: Side::Mcptt, system: GroupId(system) }
}

/// An alias in a system's domain is that system's. Any other is told to all of our trust domain.
fn is_told(partners: &Partners<'_>, system: usize, holding: &Holding) -> bool {
    let systems = partners.systems;
    let is_owner = |owner: GroupId| owner.0 == system;
    systems.activates_aliases
        && systems.serving(&holding.user).is_none()
        && systems.serving(&holding.alias).map_or(!systems.policy(origin(system)).is_foreign, is_owner)
}

impl AliasActivations {
    /// Tells what has changed since `before`. Without that, it tells `only` one system, or all, everything.
    pub fn follow(&mut self, partners: &mut Partners<'_>, before: Option<&Directory>, only: Option<GroupId>) {
        if !partners.systems.activates_aliases {
            return;
        }
        self.0.resize_with(partners.systems.policies[Side::Mcptt.index()].len(), Backlog::default);
        for (alias, user) in partners.directory.holdings_changed_since(before) {
            let holding = Holding { alias, user };
            let backlogs =
                self.0.iter_mut().enumerate().filter(|(system, _)| only.is_none_or(|only| only.0 == *system));
            backlogs.filter(|(system, _)| is_told(partners, *system, &holding)).for_each(|(_, it)| it.add(&holding));
        }
        self.send_due(partners);
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest(self.0.iter().flat_map(|backlog| [backlog.paused_until, backlog.notify_timers.next()]))
    }

    pub fn send_due(&mut self, partners: &mut Partners<'_>) {
        for (system, backlog) in self.0.iter_mut().enumerate() {
            if is_due(backlog.paused_until, partners.now()) {
                backlog.paused_until = None;
            }
            while let Some(holding) = backlog.notify_timers.pop_due(partners.now()) {
                tracing::warn!(alias = %holding.alias, user = %holding.user, "MCPTT has not confirmed an alias");
                backlog.stop_waiting(&holding);
                count("unconfirmed");
            }
            let is_free = backlog.sent.is_none() && backlog.paused_until.is_none();
            let Some(holding) = backlog.order.pop_front_if(|_| is_free) else { continue };
            backlog.members.remove(&holding);
            backlog.stop_waiting(&holding);
            let action = match (
                backlog.take_overs.remove(&holding),
                holders(partners, &holding.alias).contains(&holding.user),
            ) {
                (_, false) => Action::Deactivate,
                (true, true) => Action::TakeOver,
                (false, true) => Action::Activate,
            };
            let owner = partners.sip.random(0..=u64::MAX);
            let publish = |psis: &_| holding.publish(action, &format!("{owner:x}"), psis);
            let is_sent = partners.send_to(origin(system), Some(SessionId { owner, serial: 0 }), publish).is_some();
            backlog.sent = Some((owner, holding, action));
            if !is_sent {
                backlog.settle(partners, system, None);
            }
        }
    }

    pub fn owns(&self, session: SessionId) -> bool {
        self.0.iter().any(|backlog| is_awaited(backlog, session))
    }

    pub fn handle(&mut self, partners: &mut Partners<'_>, session: SessionId, input: &Input) {
        let status = if let Input::Response(_, response) = input { Some(response.status) } else { None };
        if let Some(system) = self.0.iter().position(|backlog| is_awaited(backlog, session))
            && status.is_none_or(|status| status >= 200)
        {
            self.0[system].settle(partners, system, status);
            self.send_due(partners);
        }
    }

    /// Takes a NOTIFY from one of `senders`. False if we await none about its alias from there.
    pub fn handle_notification(
        &mut self,
        partners: &mut Partners<'_>,
        senders: &[GroupId],
        stated: &Notification,
    ) -> bool {
        let awaited =
            |&GroupId(system): &GroupId| Some((system, self.0.get(system)?.unconfirmed.get(&stated.subject)?.clone()));
        let Some((system, users)) = senders.iter().find_map(awaited) else { return false };
        // One that names nobody is the answer to our fetch only if there is but one.
        let by_default = (stated.is_empty() && users.len() == 1).then_some(Status::Absent);
        for (user, action) in users {
            let status = stated.status_of(&user, &partners.client_id(origin(system))).or(by_default);
            let Some(status) = status.filter(|status| *status != Status::UnderWay) else { continue };
            let (backlog, holding) = (&mut self.0[system], Holding { alias: stated.subject.clone(), user });
            backlog.stop_waiting(&holding);
            match status {
                Status::Active => count("accepted"),
                _ => backlog.take_refusal(partners, holding, action, status == Status::TakeOverPossible),
            }
        }
        self.send_due(partners);
        true
    }
}

fn is_awaited(backlog: &Backlog, session: SessionId) -> bool {
    backlog.sent.as_ref().is_some_and(|(owner, ..)| *owner == session.owner)
}
