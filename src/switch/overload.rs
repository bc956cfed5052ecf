//! Under overload, new calls wait their turn by urgency, and those that wait too long are turned
//! away. All other messages go first, so a call that has been let in is seen through.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use metrics::counter;

use super::Switch;
use crate::clock::Instant;
use crate::iwf::{Side, Urgency};
use crate::leg::Dialect;
use crate::routing::groups::find_group;
use crate::sip::{Glance, Hop};
use crate::telemetry;

/// Well under T1, so that the caller hears before it repeats itself.
const MAX_WAIT: Duration = Duration::from_millis(150);
const MAX_WAITING_OCTETS: usize = 8 << 20;

struct Waiting {
    since: Instant,
    side: Side,
    source: Hop,
    bytes: Vec<u8>,
}

#[derive(Default)]
pub struct NewCallQueue {
    /// No lane is empty.
    lanes: BTreeMap<Urgency, VecDeque<Waiting>>,
    octets: usize,
}

impl NewCallQueue {
    fn take(&mut self, urgency: Urgency) -> Option<Waiting> {
        let lane = self.lanes.get_mut(&urgency)?;
        let waiting = lane.pop_front()?;
        if lane.is_empty() {
            self.lanes.remove(&urgency);
        }
        self.octets -= waiting.bytes.len();
        Some(waiting)
    }

    fn next_to_shed(&self, now: Instant) -> Option<Urgency> {
        let is_late = |lane: &VecDeque<Waiting>| lane.front().is_some_and(|oldest| oldest.since + MAX_WAIT <= now);
        let is_full = self.octets > MAX_WAITING_OCTETS;
        let mut lanes = self.lanes.iter();
        lanes.find(|(urgency, lane)| is_full || (!urgency.is_emergency && is_late(lane))).map(|(urgency, _)| *urgency)
    }
}

impl Switch {
    /// Like [`Self::handle_message`], but a new call waits for [`Self::take_waiting_call`]. Gives the
    /// message back if it has been handled.
    pub fn sort_message(&mut self, side: Side, source: Hop, bytes: Vec<u8>) -> Option<Vec<u8>> {
        if self.is_text(side, source, &bytes) {
            self.queue_text(side, source, bytes);
            return None;
        }
        let urgency = match Glance::at(&bytes) {
            Some(ack) if ack.acknowledges_stateless_answer() => return None,
            Some(invite) if invite.opens_dialog() && !self.context.recorder.knows(side, &invite) => {
                self.guess_urgency(side, source, &bytes)
            }
            _ => None,
        };
        let Some(urgency) = urgency else {
            self.handle_message(side, source, &bytes);
            return Some(bytes);
        };
        let waiting = Waiting { since: self.context.now(), side, source, bytes };
        if !urgency.is_emergency && self.context.interface(side).sip.is_crowded() {
            self.turn_away(urgency, waiting);
            return None;
        }
        self.new_calls.octets += waiting.bytes.len();
        self.new_calls.lanes.entry(urgency).or_default().push_back(waiting);
        self.shed();
        None
    }

    /// `None` unless it comes from a peer.
    pub(super) fn guess_urgency(&self, side: Side, source: Hop, bytes: &[u8]) -> Option<Urgency> {
        let decrypted = self.context.interfaces[side.index()].sip.peek(source, bytes);
        let invite = &Glance::at(decrypted.as_deref().unwrap_or(bytes))?;
        let guess = |dialect| {
            if self.names_emergency_group(dialect, invite) { Urgency::EMERGENCY } else { dialect.guess_urgency(invite) }
        };
        self.dialects_of(side, source).map(guess).max()
    }

    /// Whether a message is an INVITE that says that it is an emergency call, or is one by its group.
    pub(super) fn is_emergency_call(&self, side: Side, source: Hop, bytes: &[u8]) -> bool {
        if !bytes.starts_with(b"INVITE") {
            return false;
        }
        let decrypted = self.context.interfaces[side.index()].sip.peek(source, bytes);
        let Some(invite) = Glance::at(decrypted.as_deref().unwrap_or(bytes)).filter(Glance::opens_dialog) else {
            return false;
        };
        self.dialects_of(side, source).any(|it| it.states_emergency(&invite) || self.names_emergency_group(it, &invite))
    }

    fn dialects_of(&self, side: Side, source: Hop) -> impl Iterator<Item = &dyn Dialect> {
        let interface = &self.context.interfaces[side.index()];
        interface.sip.groups_of(source).map(|system| interface.dialect(system))
    }

    fn names_emergency_group(&self, dialect: &dyn Dialect, invite: &Glance<'_>) -> bool {
        let (router, ids) = (self.context.router(), dialect.guess_groups(invite));
        let ad_hoc =
            router.memberships.ad_hoc.0.iter().filter(|group| ids.contains(&group.name)).flat_map(|it| &it.groups);
        router.is_for_emergencies(&Vec::from_iter(ids.iter().chain(ad_hoc).filter_map(|id| find_group(router, id))))
    }

    pub fn waiting_calls(&self) -> usize {
        self.new_calls.lanes.values().map(VecDeque::len).sum()
    }

    /// Whether there is anything for [`Self::take_waiting_call`].
    pub fn has_waiting(&self) -> bool {
        self.waiting_calls() + self.texts.waiting() > 0
    }

    pub fn is_emergency_waiting(&self) -> bool {
        self.new_calls.lanes.last_key_value().is_some_and(|(urgency, _)| urgency.is_emergency)
    }

    /// Handles the most urgent, and gives its message. If there is none, it handles a text.
    pub fn take_waiting_call(&mut self) -> Option<(Side, Hop, Vec<u8>)> {
        self.shed();
        if self.new_calls.lanes.is_empty() {
            self.take_waiting_text();
        }
        let Waiting { side, source, bytes, .. } = self.new_calls.take(*self.new_calls.lanes.last_key_value()?.0)?;
        self.handle_message(side, source, &bytes);
        Some((side, source, bytes))
    }

    fn shed(&mut self) {
        while let Some(urgency) = self.new_calls.next_to_shed(self.context.now()) {
            let Some(waiting) = self.new_calls.take(urgency) else { return };
            self.turn_away(urgency, waiting);
        }
    }

    fn turn_away(&mut self, urgency: Urgency, Waiting { side, source, bytes, .. }: Waiting) {
        // A repeat of it may have been let in meanwhile.
        if let Some(invite) = Glance::at(&bytes).filter(|invite| !self.context.recorder.knows(side, invite)) {
            let priority = ["0", "1", "2", "3", "4"][usize::from(urgency.priority.level())];
            counter!(telemetry::CALLS_SHED, "priority" => priority).increment(1);
            self.context.interface(side).sip.shed(source, &invite);
        }
    }

    #[cfg(test)]
    pub fn crowd_at(&mut self, side: Side, transactions: usize) {
        self.context.interface(side).sip.crowd_at(transactions);
    }
}
