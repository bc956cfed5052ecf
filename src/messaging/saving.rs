//! What leaves for the disk: each message's checkpoint and its record. And going on from a checkpoint.

use std::collections::{HashSet, VecDeque};
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::message::Message;
use super::{BATCH, Messenger, Slot, Surroundings};
use crate::clock::Instant;
use crate::iwf::{Cause, CauseKind, Side};
use crate::record::{CallId, TextOutcome, TextRecord};
use crate::routing::{SystemId, Systems};
use crate::timers::Timers;

/// Most messages have been passed on by then, and their text never reaches the disk.
const DELAY: Duration = Duration::from_millis(20);
const DELAY_PER_RECIPIENT: Duration = Duration::from_millis(1);
/// What tells it from a call's.
const START: &[u8] = b"{\"text\":";

#[derive(Serialize, Deserialize)]
struct Checkpoint<M> {
    text: M,
}

/// To be written in this order.
pub enum Output {
    Record(Box<TextRecord>),
    /// `None` ends it.
    Checkpoint(CallId, Option<Vec<u8>>),
    /// All before it must reach the disk, and [`Messenger::handle_synced`] be told.
    Sync(u64),
}

#[derive(Default)]
pub struct Saving {
    due: Timers<CallId>,
    /// The messages that have a checkpoint.
    saved: HashSet<CallId>,
    last_sync: u64,
    output: VecDeque<Output>,
}

impl Saving {
    pub fn deadline(&self) -> Option<Instant> {
        self.due.next()
    }

    pub fn note_change(&mut self, id: CallId, message: &Message, now: Instant) {
        self.due.set_unless_set(id, now + DELAY + DELAY_PER_RECIPIENT * message.deliveries.len() as u32);
    }

    /// Hands its record out, if that has changed.
    pub fn has_news(&mut self, message: &mut Message, now: Timestamp) {
        if message.update_record(now) {
            self.output.push_back(Output::Record(message.record.clone().into()));
        }
    }

    pub fn note_end(&mut self, id: CallId, message: &mut Message, now: Timestamp) {
        self.has_news(message, now);
        self.due.set(id, None);
        self.output.extend(self.saved.remove(&id).then_some(Output::Checkpoint(id, None)));
    }

    fn save(&mut self, id: CallId, message: &Message) {
        self.saved.insert(id);
        self.output.push_back(Output::Checkpoint(id, serde_json::to_vec(&Checkpoint { text: message }).ok()));
    }

    /// Gives the number of the sync that it takes.
    pub fn secure(&mut self, id: CallId, message: &Message) -> u64 {
        self.save(id, message);
        self.last_sync += 1;
        self.output.push_back(Output::Sync(self.last_sync));
        self.last_sync
    }
}

/// Whether it is still the one of that name, and still takes texts.
fn is_configured(systems: &Systems, SystemId { side, system }: SystemId, name: &str) -> bool {
    let policy = systems.policies[side.index()].get(system.0);
    policy.is_some_and(|policy| policy.name == name && (side == Side::Mcptt || policy.texts.is_some()))
}

impl Messenger {
    pub fn poll_output(&mut self) -> Option<Output> {
        self.saving.output.pop_front()
    }

    fn save_next(&mut self, by: Instant, now: Instant) -> Option<()> {
        let id = self.saving.due.pop_due(by)?;
        if let Some(message) = self.messages.get_mut(&id) {
            self.saving.has_news(message, now.time_of_day());
            self.saving.save(id, message);
        }
        Some(())
    }

    pub(super) fn save_due(&mut self, now: Instant) {
        std::iter::from_fn(|| self.save_next(now, now)).take(BATCH).for_each(drop);
    }

    pub fn save_all(&mut self, now: Instant) {
        while let Some(due) = self.saving.deadline() {
            self.save_next(due, now);
        }
    }

    /// False if that is no text's checkpoint.
    pub fn restore(&mut self, around: &mut Surroundings<'_>, json: &[u8]) -> bool {
        let read = || serde_json::from_slice::<Checkpoint<Message>>(json).ok();
        let Some(Checkpoint { text: mut message }) = json.starts_with(START).then(read).flatten() else { return false };
        let is_new = |id: &CallId| !self.messages.contains_key(id) && self.forgotten.get(id.0).is_none();
        let Some(id) = message.record.id.parse().ok().filter(is_new) else { return true };
        let systems = around.router.systems;
        let is_known = message
            .deliveries
            .iter()
            .map(|it| (it.system, &it.system_name))
            .chain([(message.origin, &message.record.system)])
            .all(|(system, name)| is_configured(systems, system, name));
        if !is_known {
            let cause = Cause::explained(CauseKind::Fault, "its systems are no longer configured as they were");
            message.failure = message.is_waiting().then_some((TextOutcome::Failed, cause));
            self.saving.has_news(&mut message, around.now().time_of_day());
            return true;
        }
        if message.has_id() || !message.is_acknowledged {
            self.repeatable.insert(message.fingerprint, id);
        }
        // Its record may not have reached the spool, and its sender may have had the answer.
        self.saving.output.push_back(Output::Record(message.record.clone().into()));
        message.is_promised = true;
        self.gatherings.extend(message.gathering.as_ref().map(|it| (it.key, id)));
        self.insert(around, id, message);
        self.handle_timeout(around, id);
        self.messages.get(&id).into_iter().for_each(|message| _ = self.saving.secure(id, message));
        true
    }

    /// Takes it in, with the deliveries that it has.
    pub(super) fn insert(&mut self, around: &mut Surroundings<'_>, id: CallId, mut message: Message) {
        while self.by_arrival.get(&message.arrival).is_some_and(|other| *other != id) {
            message.arrival += 1;
        }
        let (arrival, count) = (message.arrival, message.deliveries.len() as u16);
        self.by_arrival.insert(arrival, id);
        if message.texts().any(|it| it.asks() != Some(Default::default())) {
            self.reportable.insert((message.ids.message, id));
        }
        self.messages.insert(id, message);
        (0..count).for_each(|index| self.enqueue(around, Slot { arrival, id, index }));
    }
}
