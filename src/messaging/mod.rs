//! Text messages between MCData and GSM-R, and their reports (TS 23.283 10.8). It does no I/O.
//!
//! A message is taken in, routed, and queued for each recipient. Its sender is answered when it has been passed on or
//! has failed, or else once it is on the disk. Every change to it ends in [`Messenger::settle`].

mod admission;
mod answers;
mod gathering;
mod intake;
mod message;
mod recent;
mod reports;
mod saving;
mod sip_outlet;
mod sms_outlet;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use metrics::{counter, gauge};

use crate::clock::Instant;
use crate::iwf::{Cause, CauseKind, Side};
use crate::leg::Interface;
use crate::record::{CallId, TextOutcome, direction};
use crate::routing::{Router, SystemId};
use crate::sip::{Endpoint, SessionId, TIMEOUT};
use crate::telemetry;
use crate::timers::{Timers, earliest};
use message::{Delivery, Message};
use recent::Recent;

pub use saving::Output;
pub use sms_outlet::SmscInput;

/// With those that only wait for a report or a repeat.
const MAX_MESSAGES: usize = 50_000;
/// Of each kind of work in one turn, so that calls get theirs.
const BATCH: usize = 8;
/// A centre repeats an SMS whose answer it has missed once the link is up again.
const DOUBT: Duration = Duration::from_secs(120);

pub struct Surroundings<'a> {
    pub interfaces: &'a mut [Interface; 2],
    pub router: Router<'a>,
}

impl Surroundings<'_> {
    fn sip(&mut self, side: Side) -> &mut Endpoint {
        &mut self.interfaces[side.index()].sip
    }

    fn now(&self) -> Instant {
        self.interfaces[0].sip.now()
    }
}

/// One delivery, in the order in which it is to be sent.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Slot {
    arrival: i64,
    id: CallId,
    index: u16,
}

#[derive(Default)]
pub struct Messenger {
    messages: HashMap<CallId, Message>,
    by_arrival: BTreeMap<i64, CallId>,
    timers: Timers<CallId>,
    /// Deliveries that have not been passed on.
    waiting: usize,
    answers: answers::Answers,
    saving: saving::Saving,
    sip_outlets: HashMap<SystemId, sip_outlet::SipOutlet>,
    /// By network.
    sms_outlets: BTreeMap<usize, sms_outlet::SmsOutlet>,
    /// By fingerprint: the messages of which a repeat may come.
    repeatable: HashMap<u64, CallId>,
    gatherings: HashMap<u64, CallId>,
    /// By the Message ID that a report names.
    reportable: BTreeSet<(u128, CallId)>,
    /// The fingerprints of those that have been passed on and forgotten, and the IDs of all that are forgotten.
    passed_on: Recent<(), 100_000>,
    forgotten: Recent<(), 100_000>,
    /// By the two parties.
    conversations: Recent<u128, 10_000>,
    is_stopping: bool,
}

impl Messenger {
    pub fn owns(&self, session: SessionId) -> bool {
        self.messages.contains_key(&CallId(session.owner))
    }

    /// Nothing more is sent, so that no answer is missed. What waits is left to the next start.
    pub fn stop(&mut self) {
        self.is_stopping = true;
    }

    pub fn is_idle(&self) -> bool {
        !self.sms_outlets.values().any(sms_outlet::SmsOutlet::is_busy)
    }

    pub fn publish_gauges(&self) {
        gauge!(telemetry::TEXTS_WAITING).set(self.waiting as f64);
    }

    pub fn deadline(&self) -> Option<Instant> {
        let by_sip = self.sip_outlets.values().filter(|_| !self.is_stopping).map(sip_outlet::SipOutlet::deadline);
        let by_sms = self.sms_outlets.values().map(|outlet| outlet.deadline(self.is_stopping));
        earliest(by_sip.chain(by_sms).chain([self.timers.next(), self.saving.deadline()]))
    }

    pub fn advance(&mut self, around: &mut Surroundings<'_>) {
        let now = around.now();
        if self.deadline().is_none_or(|deadline| now < deadline) {
            return;
        }
        for id in Vec::from_iter(std::iter::from_fn(|| self.timers.pop_due(now)).take(BATCH)) {
            self.handle_timeout(around, id);
        }
        self.send_by_sip(around);
        self.advance_links(around);
        self.save_due(now);
    }

    fn handle_timeout(&mut self, around: &mut Surroundings<'_>, id: CallId) {
        let (now, Some(message)) = (around.now().time_of_day(), self.messages.get(&id)) else { return };
        if message.kept_until.is_some_and(|until| until <= now) {
            return self.forget(around, id);
        }
        if message.expires_at <= now {
            let reason = if message.gathering.is_some() {
                "some of its parts have not come"
            } else {
                "its validity has run out"
            };
            self.give_up(around, id, TextOutcome::Expired, Cause::explained(CauseKind::TimerExpiry, reason));
        }
        self.follow_answers(around, id);
        self.settle(around, id);
    }

    /// On the text, wherever it has not been passed on. After their time, on the reports too.
    fn give_up(&mut self, around: &mut Surroundings<'_>, id: CallId, outcome: TextOutcome, cause: Cause) {
        let Some(message) = self.messages.get_mut(&id) else { return };
        if let Some(gathering) = message.gathering.take() {
            self.gatherings.remove(&gathering.key);
            message.failure = Some((outcome, cause.clone()));
        }
        let is_late = message.reports_until() <= around.now().time_of_day();
        let open =
            message.deliveries.iter().zip(0..).filter(|(it, _)| it.is_waiting() && (is_late || it.asks().is_some()));
        for slot in Vec::from_iter(open.map(|(_, index)| Slot { arrival: message.arrival, id, index })) {
            self.conclude(around, slot, outcome, Some(cause.clone()));
        }
    }

    fn delivery(&mut self, slot: Slot) -> Option<&mut Delivery> {
        self.messages.get_mut(&slot.id)?.deliveries.get_mut(usize::from(slot.index))
    }

    /// Queues a delivery that is waiting, or takes up the wait for its receipts.
    fn enqueue(&mut self, around: &mut Surroundings<'_>, slot: Slot) {
        let Some(delivery) = self.messages.get(&slot.id).and_then(|it| it.deliveries.get(usize::from(slot.index)))
        else {
            return;
        };
        self.waiting += usize::from(delivery.is_waiting());
        match self.sms_outlets.get_mut(&delivery.system.system.0).filter(|_| delivery.system.side == Side::Gsmr) {
            Some(outlet) => outlet.enqueue(slot, delivery),
            None if delivery.is_waiting() => {
                self.sip_outlets.entry(delivery.system).or_default().enqueue(slot, delivery, around.now())
            }
            None => {}
        }
    }

    /// Gives a delivery its outcome. Only better news can follow one that has been passed on, or a failure.
    fn conclude(&mut self, around: &mut Surroundings<'_>, slot: Slot, outcome: TextOutcome, cause: Option<Cause>) {
        let Some(delivery) =
            self.messages.get_mut(&slot.id).and_then(|it| it.deliveries.get_mut(usize::from(slot.index)))
        else {
            return;
        };
        let is_news = match delivery.outcome {
            TextOutcome::Waiting | TextOutcome::PassedOn => true,
            known => outcome < known && !known.is_failure(),
        };
        if !is_news {
            return;
        }
        self.waiting -= usize::from(delivery.is_waiting());
        if let Some(cause) = cause.as_ref().filter(|_| delivery.asks().is_none()) {
            counter!(telemetry::TEXT_REPORTS_LOST, "reason" => "undeliverable").increment(1);
            tracing::warn!(text_id = %slot.id, reason = cause.plain_words(), "a report on a text has not reached its sender");
        }
        (delivery.outcome, delivery.cause) = (outcome, cause);
        match self.sms_outlets.get_mut(&delivery.system.system.0).filter(|_| delivery.system.side == Side::Gsmr) {
            Some(outlet) => outlet.withdraw(slot, delivery, !delivery.awaits_report()),
            None => {
                let (now, sip) = (around.now(), around.sip(delivery.system.side));
                self.sip_outlets.entry(delivery.system).or_default().withdraw(slot, delivery, sip, now);
            }
        }
    }

    /// Does what follows from the state that a message is in now.
    fn settle(&mut self, around: &mut Surroundings<'_>, id: CallId) {
        self.answer_if_decided(around, id);
        self.queue_reports(around, id);
        let (now, Some(message)) = (around.now(), self.messages.get_mut(&id)) else { return };
        let (time, is_waiting) = (now.time_of_day(), message.is_waiting());
        message.text.take_if(|_| !is_waiting);
        let is_reporting = message
            .deliveries
            .iter()
            .any(|it| it.is_waiting() || (it.awaits_report() && time < message.reports_until()));
        if !is_waiting && !is_reporting && message.kept_until.is_none() {
            let linger = match (message.has_id(), message.is_acknowledged) {
                _ if message.cause_of_failure().is_some() => Duration::ZERO,
                (true, _) => TIMEOUT,
                (false, false) => DOUBT,
                (false, true) => Duration::ZERO,
            };
            message.kept_until = Some(time + linger);
            self.saving.has_news(message, time);
            count(message);
        }
        let own = message.kept_until.unwrap_or(if is_waiting { message.expires_at } else { message.reports_until() });
        let own = now + own.duration_since(time).try_into().unwrap_or_default();
        self.timers.set(id, earliest([Some(own), self.answers.deadline(id)]));
        self.saving.note_change(id, message, now);
    }

    fn forget(&mut self, around: &mut Surroundings<'_>, id: CallId) {
        self.give_up(around, id, TextOutcome::Expired, CauseKind::TimerExpiry.into());
        let Some(mut message) = self.messages.remove(&id) else { return };
        for (delivery, index) in message.deliveries.iter().zip(0..).filter(|(it, _)| it.system.side == Side::Gsmr) {
            let outlet = self.sms_outlets.get_mut(&delivery.system.system.0);
            outlet.into_iter().for_each(|it| it.withdraw(Slot { arrival: message.arrival, id, index }, delivery, true));
        }
        if self.repeatable.get(&message.fingerprint) == Some(&id) {
            self.repeatable.remove(&message.fingerprint);
        }
        self.reportable.remove(&(message.ids.message, id));
        if message.has_id() && message.cause_of_failure().is_none() {
            self.passed_on.insert(message.fingerprint, ());
        }
        self.forgotten.insert(id.0, ());
        self.by_arrival.remove(&message.arrival);
        self.timers.set(id, None);
        self.saving.note_end(id, &mut message, around.now().time_of_day());
    }

    /// Forgets one of the oldest that have been passed on, if there are too many. Its report is then lost.
    fn make_room(&mut self, around: &mut Surroundings<'_>) {
        if self.messages.len() < MAX_MESSAGES {
            return;
        }
        let is_done = |it: &Message| it.gathering.is_none() && !it.deliveries.iter().any(Delivery::is_waiting);
        if let Some(id) = self.by_arrival.values().copied().find(|id| self.messages.get(id).is_some_and(is_done)) {
            if let Some(message) = self.messages.get_mut(&id).filter(|it| it.kept_until.is_none()) {
                self.saving.has_news(message, around.now().time_of_day());
                count(message);
            }
            self.forget(around, id);
        }
    }
}

fn count(Message { record, .. }: &Message) {
    counter!(telemetry::TEXTS, "direction" => direction(record.from), "outcome" => record.outcome.label()).increment(1);
    counter!(telemetry::TEXT_REPLACED).increment(record.replaced.into());
    let (text_id, outcome, reason) = (&record.id, record.outcome.label(), record.explanation.as_deref());
    match record.outcome.is_failure() {
        true => {
            tracing::warn!(text_id, from = %record.sender, to = %record.addressee, outcome, reason, "a text has failed")
        }
        false => tracing::info!(text_id, from = %record.sender, to = %record.addressee, outcome, "a text has crossed"),
    }
}
