//! The limits on calls, and who must go when one is reached (EIRENE SRS 10.2).

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap, HashSet};

use metrics::gauge;

use super::any_call::Call;
use crate::call::Context;
use crate::iwf::{Cause, CauseKind, Urgency};
use crate::record::CallId;
use crate::routing::SystemId;
use crate::telemetry;

type Calls = BTreeMap<CallId, Call>;

/// The calls that have not ended.
#[derive(Default)]
pub struct Load {
    active: HashSet<CallId>,
    by_system: HashMap<SystemId, usize>,
    /// Those that use a codec, or have a place kept for that.
    transcoded: HashSet<CallId>,
}

/// What a new call needs room for.
pub struct Demand<'a> {
    pub systems: &'a [SystemId],
    pub urgency: Urgency,
    /// Of ports.
    pub pairs: usize,
    pub will_transcode: bool,
    /// Whether it is let in beyond a limit on calls that no lesser call counts towards.
    pub may_exceed: bool,
}

impl Load {
    pub fn total(&self) -> usize {
        self.active.len()
    }

    pub fn transcoded(&self) -> usize {
        self.transcoded.len()
    }

    pub fn add(&mut self, id: CallId, systems: &[SystemId]) {
        self.active.insert(id);
        systems.iter().for_each(|system| *self.by_system.entry(*system).or_default() += 1);
        gauge!(telemetry::CALLS_ACTIVE).set(self.total() as f64);
    }

    pub fn set_transcoded(&mut self, id: CallId, is_transcoded: bool) {
        match is_transcoded && self.active.contains(&id) {
            true => self.transcoded.insert(id),
            false => self.transcoded.remove(&id),
        };
    }

    /// False if it was not counted.
    pub fn remove(&mut self, id: CallId, systems: &[SystemId]) -> bool {
        let was_counted = self.active.remove(&id);
        if was_counted {
            self.transcoded.remove(&id);
            for system in systems {
                self.by_system.entry(*system).and_modify(|calls| *calls -= 1);
            }
            gauge!(telemetry::CALLS_ACTIVE).set(self.total() as f64);
        }
        was_counted
    }

    /// The calls that must end to make room for a new one. All are found before any
    /// is ended, so that none is lost for a call that is refused after all.
    pub fn victims(
        &self,
        context: &Context,
        &Demand { systems, urgency, will_transcode, may_exceed, .. }: &Demand<'_>,
        calls: &Calls,
    ) -> Result<Vec<CallId>, Cause> {
        let of_system = |system: &SystemId| {
            Some((
                Some(*system),
                self.by_system.get(system).copied().unwrap_or(0),
                context.systems.policy(*system).max_calls?,
            ))
        };
        let limits = systems.iter().filter_map(of_system).chain([(None, self.total(), context.limits.max_calls)]);
        let mut victims: Vec<CallId> = Vec::new();
        for (scope, load, limit) in limits {
            let counts = |call: &Call| scope.is_none_or(|system| call.systems().contains(&system));
            if load - victims.iter().filter(|victim| counts(&calls[victim])).count() >= limit {
                let victim = least_urgent(calls, urgency, |id, call| counts(call) && !victims.contains(&id));
                let whose = scope.map_or("the gateway's".into(), |system| format!("the {} side's", system.side));
                let blocked = || {
                    Cause::explained(
                        CauseKind::LimitReached,
                        format!("{whose} limit on calls is reached, and no call of a lower priority is up"),
                    )
                };
                if victim.is_none() && !may_exceed {
                    return Err(blocked());
                }
                victims.extend(victim);
            }
        }
        let is_transcoded = |id: &CallId| self.transcoded.contains(id);
        if will_transcode && self.transcoded() >= context.limits.max_transcoded && !victims.iter().any(is_transcoded) {
            let victim = least_urgent(calls, urgency, |id, _| is_transcoded(&id));
            // The limit leaves a margin, and an emergency call may use it.
            if victim.is_none() && !urgency.is_emergency {
                return Err(Cause::explained(CauseKind::Overloaded, "the gateway can transcode no more calls"));
            }
            victims.extend(victim);
        }
        Ok(victims)
    }
}

/// Of equals, one that is unanswered goes first, and then the youngest.
pub fn least_urgent(calls: &Calls, below: Urgency, is_eligible: impl Fn(CallId, &Call) -> bool) -> Option<CallId> {
    let lesser =
        calls.iter().filter(|(id, call)| call.is_active() && call.urgency() < below && is_eligible(**id, call));
    lesser.min_by_key(|(_, call)| (call.urgency(), call.is_connected(), Reverse(call.started()))).map(|(id, _)| *id)
}
