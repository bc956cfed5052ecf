//! The criteria of recent emergencies that have named no group. GSM-R has been left out of those.

use std::collections::VecDeque;
use std::time::Duration;

use crate::alarms::Alarm;
use crate::call::{Context, Problem};
use crate::clock::Instant;
use crate::iwf::Criteria;
use crate::routing::SystemId;

const LIFETIME: Duration = Duration::from_secs(3600);
/// The alert, the request for a list and the call of one emergency count once.
const SAME_EMERGENCY: Duration = Duration::from_secs(10);
const MAX_KEPT: usize = 16;

struct Case {
    system: SystemId,
    criteria: Criteria,
    at: Instant,
    subject: String,
}

impl Drop for Case {
    fn drop(&mut self) {
        Alarm::CriteriaUnmatched.set_for(&self.subject, None::<&str>);
    }
}

/// Each has its alarm for as long as it is here.
#[derive(Default)]
pub struct Unmatched(VecDeque<Case>);

impl Unmatched {
    pub fn note(&mut self, context: &Context, system: SystemId, criteria: &Criteria) {
        let (name, shown, now) = (&context.systems.policy(system).name, criteria.masked(), context.now());
        let subject = format!("{name} {shown}");
        if self.0.iter().any(|case| case.subject == subject && now < case.at + SAME_EMERGENCY) {
            return;
        }
        self.0.retain(|case| case.subject != subject);
        self.0.drain(..self.0.len().saturating_sub(MAX_KEPT - 1));
        context.report(Problem::CriteriaUnmatched);
        Alarm::CriteriaUnmatched.set_for(&subject, Some(format!("{name} has sent {shown}")));
        self.0.push_back(Case { system, criteria: criteria.clone(), at: now, subject });
    }

    pub fn forget_old(&mut self, now: Instant) {
        while self.0.pop_front_if(|case| case.at + LIFETIME <= now).is_some() {}
    }

    /// After a change to the directory or the settings.
    pub fn forget_mended(&mut self, context: &Context) {
        self.0.retain(|case| context.router().groups_named_by(case.system, &case.criteria).is_empty());
    }
}
