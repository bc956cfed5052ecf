//! What the emergencies of a node share: their settings, the pace of their recalls, and a short memory.

use std::collections::VecDeque;
use std::time::Duration;

use metrics::counter;

use super::hosted_group::HostedGroup;
use crate::clock::Instant;
use crate::iwf::McpttId;
use crate::sip::{ClientKey, Endpoint, TIMEOUT};
use crate::telemetry;

const FIRST_PAUSE: Duration = Duration::from_secs(1);
/// Between any two recalls of members: 125 a second for a first one, and 20 for a later one.
const RECALL_GAPS: [Duration; 2] = [Duration::from_millis(8), Duration::from_millis(50)];
/// Beyond that, the oldest is left to the server's own operator.
const MAX_STANDING_ALERTS: usize = 256;
/// How soon an anchor calls its dispatchers, at the latest, for a call that we have started.
const ECHO_TIME: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct EmergencyLimits {
    pub max_pause: Duration,
    /// How long after its leg was last heard a GSM-R group that has raised an emergency may be dialled.
    pub redial_window: Duration,
    /// How long a call may go on without anyone who could end it.
    pub unattended: Duration,
}

impl EmergencyLimits {
    /// After that many failures in a row.
    pub fn pause(&self, failures: u16) -> Duration {
        (FIRST_PAUSE * (1 << failures.saturating_sub(1).min(8))).min(self.max_pause)
    }
}

#[derive(Clone, Copy)]
pub enum Problem {
    OtherNetworkUnreached,
    NobodyReached,
    NetworkLost,
    CriteriaUnmatched,
}

impl Problem {
    pub const ALL: [Self; 4] =
        [Self::OtherNetworkUnreached, Self::NobodyReached, Self::NetworkLost, Self::CriteriaUnmatched];

    pub fn counter(self) -> metrics::Counter {
        let label = ["other_network_unreached", "nobody_reached", "network_lost", "criteria_unmatched"][self as usize];
        counter!(telemetry::EMERGENCY_FAILURES, "problem" => label)
    }

    pub fn plain_words(self) -> &'static str {
        match self {
            Self::OtherNetworkUnreached => "The emergency has not reached the other network",
            Self::NobodyReached => "The emergency has reached nobody",
            Self::NetworkLost => "The emergency has lost a network that it had reached",
            Self::CriteriaUnmatched => "The criteria of the emergency name no GSM-R group",
        }
    }
}

enum Fact {
    Raised,
    /// A MESSAGE that may still be repeated.
    Sent {
        key: ClientKey,
        is_all_clear: bool,
    },
    /// GSM-R was dialled for the holder of this alias.
    Dialled(McpttId),
    /// GSM-R is being told to end its call, until then.
    Killed(Instant),
}

#[derive(Default)]
pub struct Emergencies {
    /// Of the last 32 s, each with its group.
    facts: VecDeque<(Instant, McpttId, Fact)>,
    next_recalls: [Option<Instant>; 2],
    /// Our ad hoc alerts whose calls have ended without an all-clear.
    pub standing_alerts: Vec<HostedGroup>,
}

impl Emergencies {
    pub fn note_standing_alert(&mut self, group: HostedGroup) {
        tracing::warn!(name = %group.name, "an ad hoc alert stands, as its emergency is not known to be over");
        self.standing_alerts.drain(..self.standing_alerts.len().saturating_sub(MAX_STANDING_ALERTS - 1));
        self.standing_alerts.push(group);
    }

    /// When a member may be called again.
    pub fn book_recall(&mut self, is_first: bool, now: Instant) -> Instant {
        let lane = usize::from(!is_first);
        let turn = self.next_recalls[lane].map_or(now, |next| next.max(now));
        self.next_recalls[lane] = Some(turn + RECALL_GAPS[lane]);
        turn
    }

    fn note(&mut self, group: &McpttId, fact: Fact, now: Instant) {
        while self.facts.pop_front_if(|(at, ..)| *at + TIMEOUT <= now).is_some() {}
        self.facts.push_back((now, group.clone(), fact));
    }

    pub fn note_message(&mut self, group: &McpttId, key: Option<ClientKey>, is_all_clear: bool, now: Instant) {
        key.into_iter().for_each(|key| self.note(group, Fact::Sent { key, is_all_clear }, now));
    }

    /// A repeat of the last emergency's all-clear would seem to cancel this one.
    pub fn note_raised(&mut self, group: &McpttId, sip: &mut Endpoint) {
        self.withdraw(group, true, sip);
        self.note(group, Fact::Raised, sip.now());
    }

    /// A repeat of its alert would seem to raise another.
    pub fn note_over(&mut self, group: &McpttId, sip: &mut Endpoint) {
        self.withdraw(group, false, sip);
    }

    fn withdraw(&mut self, group: &McpttId, all_clears: bool, sip: &mut Endpoint) {
        self.facts.retain(|(_, of, fact)| match fact {
            Fact::Sent { key, is_all_clear } if *is_all_clear == all_clears && of == group => {
                sip.withdraw(*key);
                false
            }
            _ => true,
        });
    }

    pub fn last_raised(&self, group: &McpttId) -> Option<Instant> {
        self.facts.iter().rfind(|(_, of, fact)| matches!(fact, Fact::Raised) && of == group).map(|(at, ..)| *at)
    }

    pub fn note_kill(&mut self, group: &McpttId, until: Instant, now: Instant) {
        self.note(group, Fact::Killed(until), now);
    }

    /// A leg that joined the group's call now would end with it, as if GSM-R had hung up.
    pub fn is_being_killed(&self, group: &McpttId, now: Instant) -> bool {
        self.facts.iter().any(|(_, of, fact)| matches!(fact, Fact::Killed(until) if now < *until) && of == group)
    }

    pub fn note_dialled(&mut self, group: &McpttId, alias: McpttId, now: Instant) {
        self.note(group, Fact::Dialled(alias), now);
    }

    pub fn has_just_dialled(&self, group: &McpttId, alias: &McpttId, now: Instant) -> bool {
        let mut recent = self.facts.iter().rev().take_while(|(at, ..)| now < *at + ECHO_TIME);
        recent.any(|(_, of, fact)| of == group && matches!(fact, Fact::Dialled(dialled) if dialled == alias))
    }
}
