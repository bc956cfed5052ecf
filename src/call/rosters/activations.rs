//! Tells the MCPTT systems who holds each alias that is homed in GSM-R (TS 23.283 10.14).
//!
//! One request is out at a time for each system, so a take-over arrives in its order. What a
//! request says is read from the directory as it leaves.

use std::collections::{HashSet, VecDeque};
use std::time::Duration;

use metrics::counter;

use crate::call::Context;
use crate::call::routing::Origin;
use crate::clock::Instant;
use crate::directory::Directory;
use crate::iwf::Side;
use crate::mcptt::activation::Holding;
use crate::sip::{GroupId, Input, SessionId};
use crate::telemetry;
use crate::timers::{earliest, is_due};

const RETRY: Duration = Duration::from_secs(5);
const MAX_WAITING: usize = 100_000;

#[derive(Default)]
struct Backlog {
    order: VecDeque<Holding>,
    members: HashSet<Holding>,
    /// The owner that the request was sent under, and its subject.
    sent: Option<(u64, Holding)>,
    paused_until: Option<Instant>,
}

impl Backlog {
    fn add(&mut self, holding: &Holding) {
        if self.order.len() >= MAX_WAITING {
            counter!(telemetry::QUEUE_OVERFLOWS, "queue" => "activations").increment(1);
        } else if self.members.insert(holding.clone()) {
            self.order.push_back(holding.clone());
        }
    }
}

/// By [`GroupId`].
#[derive(Default)]
pub struct Activations(Vec<Backlog>);

fn origin(system: usize) -> Origin {
    Origin { side: Side::Mcptt, system: GroupId(system) }
}

/// An alias in a system's domain is that system's. Any other is told to all of our trust domain.
fn is_told(context: &Context, system: usize, holding: &Holding) -> bool {
    let systems = &context.systems;
    let is_owner = |owner: GroupId| owner.0 == system;
    systems.activates_aliases
        && systems.serving(&holding.user).is_none()
        && systems.serving(&holding.alias).map_or(!systems.policy(origin(system)).is_foreign, is_owner)
}

impl Activations {
    /// Tells what has changed since `before`. Without that, it tells `only` one system, or all, everything.
    pub fn follow(&mut self, context: &mut Context, before: Option<&Directory>, only: Option<GroupId>) {
        if !context.systems.activates_aliases {
            return;
        }
        self.0.resize_with(context.systems.policies[Side::Mcptt.index()].len(), Backlog::default);
        for (alias, user) in context.directory.holdings_changed_since(before) {
            let holding = Holding { alias, user };
            let backlogs =
                self.0.iter_mut().enumerate().filter(|(system, _)| only.is_none_or(|only| only.0 == *system));
            backlogs.filter(|(system, _)| is_told(context, *system, &holding)).for_each(|(_, it)| it.add(&holding));
        }
        self.send_due(context);
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest(self.0.iter().map(|backlog| backlog.paused_until))
    }

    pub fn send_due(&mut self, context: &mut Context) {
        for (system, backlog) in self.0.iter_mut().enumerate() {
            if is_due(backlog.paused_until, context.now()) {
                backlog.paused_until = None;
            }
            let is_free = backlog.sent.is_none() && backlog.paused_until.is_none();
            let Some(holding) = backlog.order.pop_front_if(|_| is_free) else { continue };
            backlog.members.remove(&holding);
            let alias = context.directory.by_id(&holding.alias).filter(|alias| alias.home == Side::Gsmr);
            let is_active = alias.is_some_and(|alias| alias.holders().contains(&holding.user));
            let owner = context.interface(Side::Mcptt).sip.random(0..=u64::MAX);
            let publish = |psis: &_| holding.publish(is_active, &format!("{owner:x}"), psis);
            let is_sent = context.send_to(origin(system), Some(SessionId { owner, serial: 0 }), publish).is_some();
            backlog.sent = Some((owner, holding));
            if !is_sent {
                settle(backlog, None, context.now());
            }
        }
    }

    pub fn owns(&self, session: SessionId) -> bool {
        self.0.iter().any(|backlog| is_awaited(backlog, session))
    }

    pub fn handle(&mut self, context: &mut Context, session: SessionId, input: &Input) {
        let status = if let Input::Response(_, response) = input { Some(response.status) } else { None };
        if let Some(backlog) = self.0.iter_mut().find(|backlog| is_awaited(backlog, session))
            && status.is_none_or(|status| status >= 200)
        {
            settle(backlog, status, context.now());
            self.send_due(context);
        }
    }
}

fn is_awaited(backlog: &Backlog, session: SessionId) -> bool {
    backlog.sent.as_ref().is_some_and(|(owner, _)| *owner == session.owner)
}

/// A refusal is final. Silence and overload are not, and hold up the rest.
fn settle(backlog: &mut Backlog, status: Option<u16>, now: Instant) {
    let Some((_, holding)) = backlog.sent.take() else { return };
    let outcome = match status {
        Some(200..300) => "accepted",
        None | Some(408 | 503 | 504) => "retried",
        Some(status) => {
            tracing::warn!(alias = %holding.alias, user = %holding.user, status, "MCPTT has refused an alias's status");
            "refused"
        }
    };
    counter!(telemetry::ACTIVATIONS, "outcome" => outcome).increment(1);
    if outcome == "retried" {
        backlog.paused_until = Some(now + RETRY);
        if backlog.members.insert(holding.clone()) {
            backlog.order.push_front(holding);
        }
    }
}
