//! Deliveries that go to a message centre, and all that comes from there.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use metrics::{counter, gauge};

use super::message::{Cargo, Delivery, Message, Part};
use super::reports::count_unmatched;
use super::{BATCH, Messenger, Slot, Surroundings};
use crate::alarms::Alarm;
use crate::clock::Instant;
use crate::gsmr::sms::pdu::{self, Sms, status};
use crate::gsmr::sms::receipt::{Awaited, Fate, Receipt};
use crate::gsmr::sms::{Link, LinkEvent, Smsc, Ticket, Wire};
use crate::iwf::{Cause, CauseKind, Party, Side};
use crate::record::TextOutcome;
use crate::routing::{Connector, SystemId};
use crate::telemetry;
use crate::timers::{RateLimit, earliest};

const DEFERRAL: Duration = Duration::from_secs(2);

/// From whoever has the socket.
pub enum SmscInput {
    Connected,
    Pdu(Vec<u8>),
    Closed(String),
}

pub struct SmsOutlet {
    name: String,
    pub link: Link<(Slot, u8)>,
    /// The parts that are still to be submitted.
    waiting: BTreeSet<(Slot, u8)>,
    /// By address: the recipients whom the centre has deferred, until when, and the parts that have been set aside.
    deferred: BTreeMap<String, (Instant, Vec<(Slot, u8)>)>,
    receipts: Awaited<Slot>,
    reference: u8,
    intake: RateLimit,
}

fn address(smsc: &Smsc, party: &Party) -> pdu::Address {
    party.number.as_ref().map(|number| smsc.address_of(number)).unwrap_or_default()
}

impl SmsOutlet {
    pub fn is_busy(&self) -> bool {
        self.link.awaits_submissions()
    }

    pub fn deadline(&self, is_stopping: bool) -> Option<Instant> {
        let own = [self.link.deadline(), self.link.ready_at().filter(|_| !self.waiting.is_empty() && !is_stopping)];
        earliest(self.deferred.values().map(|(until, _)| Some(*until)).chain(own))
    }

    pub fn next_reference(&mut self, parts: usize) -> u8 {
        self.reference = self.reference.wrapping_add(u8::from(parts > 1));
        self.reference
    }

    fn awaited(&self, slot: Slot, nth: u8, delivery: &Delivery) -> (Slot, u8, String) {
        (slot, nth, address(&self.link.smsc, &delivery.to).text)
    }

    pub fn enqueue(&mut self, slot: Slot, delivery: &Delivery) {
        let wants_receipts = delivery.asks().is_some_and(|asks| asks.delivery) && !delivery.outcome.is_failure();
        for (part, nth) in delivery.parts.iter().zip(0..) {
            match part {
                Part::Waiting if delivery.is_waiting() => _ = self.waiting.insert((slot, nth)),
                Part::Accepted(id) if wants_receipts => self.receipts.insert(id, self.awaited(slot, nth, delivery)),
                _ => {}
            }
        }
    }

    pub fn withdraw(&mut self, slot: Slot, delivery: &Delivery, with_receipts: bool) {
        for (part, nth) in delivery.parts.iter().zip(0..) {
            self.waiting.remove(&(slot, nth));
            if let (Part::Accepted(id), true) = (part, with_receipts) {
                self.receipts.abandon(id, &self.awaited(slot, nth, delivery));
            }
        }
    }
}

/// `None` if a change of settings has cut the text in another way since.
fn sms(message: &Message, delivery: &Delivery, nth: u8, smsc: &Smsc, now: Instant) -> Option<Sms> {
    let (body, until) = match delivery.cargo {
        Cargo::Text(asks) => {
            let encoded =
                Some(smsc.coding.encode(message.text.as_ref()?)).filter(|it| it.parts.len() == delivery.parts.len())?;
            let registered_delivery = if asks.delivery { pdu::WANTS_RECEIPT } else { 0 };
            (Sms { registered_delivery, ..encoded.part(nth.into(), delivery.reference)? }, message.expires_at)
        }
        Cargo::Report(_) => {
            (Sms { esm_class: pdu::DELIVERY_ACKNOWLEDGEMENT, ..Sms::default() }, message.reports_until())
        }
    };
    let validity = Some(until.duration_since(now.time_of_day()).try_into().unwrap_or_default());
    Some(Sms { source: address(smsc, &delivery.from), destination: address(smsc, &delivery.to), validity, ..body })
}

impl Messenger {
    pub fn new(around: &mut Surroundings<'_>) -> Self {
        let (mut messenger, now, systems) = (Self::default(), around.now(), around.router.systems);
        for (network, policy) in systems.policies[Side::Gsmr.index()].iter().enumerate() {
            let Some(Connector::Smsc(smsc)) = &policy.texts else { continue };
            let (name, link, (waiting, receipts)) =
                (policy.name.clone(), Link::new(smsc.clone(), now), Default::default());
            // The mobiles may still be gathering the parts of an earlier process's texts.
            let (reference, intake) =
                (around.sip(Side::Gsmr).random(0..=255) as u8, RateLimit::new(systems.texts.max_per_second, now));
            gauge!(telemetry::SMSC_UP, "network" => name.clone()).set(0);
            messenger.sms_outlets.insert(
                network,
                SmsOutlet { name, link, waiting, deferred: BTreeMap::new(), receipts, reference, intake },
            );
        }
        messenger
    }

    pub fn is_link_down(&self, SystemId { side, system }: SystemId) -> bool {
        side == Side::Gsmr && self.sms_outlets.get(&system.0).is_some_and(|outlet| !outlet.link.is_bound())
    }

    /// With its network.
    pub fn poll_wire(&mut self) -> Option<(usize, Wire)> {
        self.sms_outlets.iter_mut().find_map(|(network, outlet)| Some((*network, outlet.link.wire.pop_front()?)))
    }

    pub fn handle_smsc(&mut self, around: &mut Surroundings<'_>, network: usize, input: SmscInput) {
        let Some(SmsOutlet { link, .. }) = self.sms_outlets.get_mut(&network) else { return };
        match input {
            SmscInput::Connected => link.handle_connected(around.now()),
            SmscInput::Pdu(octets) => link.handle_pdu(&octets, around.now()),
            SmscInput::Closed(reason) => link.handle_closed(reason),
        }
        self.follow_link(around, network);
    }

    pub(super) fn advance_links(&mut self, around: &mut Surroundings<'_>) {
        for network in Vec::from_iter(self.sms_outlets.keys().copied()) {
            self.sms_outlets.entry(network).and_modify(|outlet| {
                outlet.link.handle_timeout(around.now());
                let due = outlet.deferred.extract_if(.., |_, (until, _)| *until <= around.now());
                outlet.waiting.extend(due.flat_map(|(_, (_, parts))| parts));
            });
            std::iter::from_fn(|| self.submit_next(around, network)).take(BATCH).for_each(drop);
            self.follow_link(around, network);
        }
    }

    fn submit_next(&mut self, around: &mut Surroundings<'_>, network: usize) -> Option<()> {
        let (now, outlet) = (around.now(), self.sms_outlets.get_mut(&network).filter(|_| !self.is_stopping)?);
        outlet.link.ready_at().filter(|at| *at <= now)?;
        let (slot, nth) = outlet.waiting.pop_first()?;
        let message = self.messages.get(&slot.id)?;
        let delivery = Some(&message.deliveries[usize::from(slot.index)]).filter(|it| it.is_waiting())?;
        if let Some((_, parts)) = outlet.deferred.get_mut(&address(&outlet.link.smsc, &delivery.to).text) {
            parts.push((slot, nth));
            return Some(());
        }
        match sms(message, delivery, nth, &outlet.link.smsc, now) {
            // Its own timer is due, and ends it.
            _ if delivery.asks().is_some() && message.expires_at <= now.time_of_day() => {}
            Some(sms) => outlet.link.submit((slot, nth), &sms, now),
            None => self.fail(
                around,
                slot,
                TextOutcome::Failed,
                Cause::explained(CauseKind::Fault, "the smsc's settings have changed"),
            ),
        }
        Some(())
    }

    fn fail(&mut self, around: &mut Surroundings<'_>, slot: Slot, outcome: TextOutcome, cause: Cause) {
        self.conclude(around, slot, outcome, Some(cause));
        self.settle(around, slot.id);
    }

    fn follow_link(&mut self, around: &mut Surroundings<'_>, network: usize) {
        while let Some(outlet) = self.sms_outlets.get_mut(&network)
            && let Some(event) = outlet.link.events.pop_front()
        {
            let up = || gauge!(telemetry::SMSC_UP, "network" => outlet.name.clone());
            match event {
                LinkEvent::Bound => {
                    tracing::info!(network = outlet.name, "bound to the message centre");
                    Alarm::Smsc.set_for(&outlet.name, None::<&str>);
                    up().set(1);
                }
                LinkEvent::Down(reason) => {
                    Alarm::Smsc.set_for(
                        &outlet.name,
                        Some(format!("{}, {}: {reason}", outlet.name, outlet.link.smsc.address)),
                    );
                    up().set(0);
                }
                LinkEvent::Returned((slot, nth)) => {
                    let is_waiting = self
                        .messages
                        .get(&slot.id)
                        .is_some_and(|it| it.deliveries[usize::from(slot.index)].is_waiting());
                    outlet.waiting.extend(is_waiting.then_some((slot, nth)));
                }
                LinkEvent::Deferred((slot, nth)) => {
                    if let Some(message) = self.messages.get(&slot.id) {
                        let to = address(&outlet.link.smsc, &message.deliveries[usize::from(slot.index)].to).text;
                        outlet.deferred.entry(to).or_insert((around.now() + DEFERRAL, Vec::new())).1.push((slot, nth));
                    }
                }
                LinkEvent::Refused((slot, _), code) => {
                    let kind = if code == status::INVALID_DESTINATION {
                        CauseKind::UnknownCallee
                    } else {
                        CauseKind::Forbidden
                    };
                    let cause =
                        Cause::explained(kind, format!("the message centre has refused it with status {code:#04X}"));
                    self.fail(around, slot, TextOutcome::Failed, cause);
                }
                LinkEvent::Accepted((slot, nth), id) => {
                    self.advance_part(around, network, (slot, nth), Part::Accepted(id))
                }
                LinkEvent::Received(ticket, sms) => self.take_from_centre(around, network, ticket, &sms),
            }
            self.place_receipts(around, network);
        }
    }

    fn take_from_centre(&mut self, around: &mut Surroundings<'_>, network: usize, ticket: Ticket, sms: &Sms) {
        let Some(outlet) = self.sms_outlets.get_mut(&network) else { return };
        let status = match sms.esm_class & pdu::MESSAGE_TYPE {
            0 if outlet.intake.take(around.now()).is_some() && !self.is_stopping => {
                let smsc = outlet.link.smsc.clone();
                return self.take_sms(around, (network, &smsc), ticket, sms);
            }
            0 => {
                counter!(telemetry::QUEUE_OVERFLOWS, "queue" => "texts").increment(1);
                status::TEMPORARY
            }
            pdu::RECEIPT => {
                let is_expected = Receipt::read(sms).is_none_or(|receipt| outlet.receipts.offer(receipt));
                (!is_expected && !outlet.is_busy()).then(count_unmatched);
                status::OK
            }
            // A user's acknowledgement, or an intermediate notice.
            _ => status::OK,
        };
        outlet.link.answer(ticket, status);
    }

    fn place_receipts(&mut self, around: &mut Surroundings<'_>, network: usize) {
        while let Some((slot, nth, fate)) =
            self.sms_outlets.get_mut(&network).and_then(|it| it.receipts.place(it.link.awaits_submissions()))
        {
            let cause = |words: String| Cause::explained(CauseKind::Unavailable, words);
            match fate {
                Fate::Delivered => self.advance_part(around, network, (slot, nth), Part::Delivered),
                Fate::Expired => {
                    self.fail(around, slot, TextOutcome::Expired, cause("it has expired at the message centre".into()))
                }
                Fate::Failed(state) => {
                    self.fail(around, slot, TextOutcome::Failed, cause(format!("the message centre reports {state}")))
                }
            }
        }
        self.sms_outlets
            .get_mut(&network)
            .filter(|it| !it.is_busy())
            .into_iter()
            .for_each(|it| it.receipts.forget_strays());
    }

    fn advance_part(&mut self, around: &mut Surroundings<'_>, network: usize, (slot, nth): (Slot, u8), state: Part) {
        let delivery = self.messages.get_mut(&slot.id).map(|it| &mut it.deliveries[usize::from(slot.index)]);
        let Some((delivery, outlet)) =
            delivery.filter(|it| !it.outcome.is_failure()).zip(self.sms_outlets.get_mut(&network))
        else {
            return;
        };
        let awaited = outlet.awaited(slot, nth, delivery);
        match (std::mem::replace(&mut delivery.parts[usize::from(nth)], state.clone()), state) {
            (Part::Accepted(id), _) => outlet.receipts.remove(&id, &awaited),
            (_, Part::Accepted(id)) if delivery.asks().is_some_and(|asks| asks.delivery) => {
                outlet.receipts.insert(&id, awaited)
            }
            _ => {}
        }
        if delivery.parts.iter().all(|part| *part == Part::Delivered) {
            self.conclude(around, slot, TextOutcome::Delivered, None);
        } else if !delivery.parts.contains(&Part::Waiting) {
            self.conclude(around, slot, TextOutcome::PassedOn, None);
        }
        self.settle(around, slot.id);
    }
}
