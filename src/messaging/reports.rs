//! Reports: those that come in over SIP, and those that a message's sender is due.

use metrics::counter;

use super::message::{Cargo, Delivery, Part};
use super::{Messenger, Slot, Surroundings};
use crate::iwf::{Cause, CauseKind, Disposition, Number, Party, Side};
use crate::mcptt::mcdata::{self, Notification};
use crate::record::{CallId, TextOutcome};
use crate::routing::SystemId;
use crate::sip::{Headers, Standalone};
use crate::telemetry;

pub fn count_unmatched() {
    counter!(telemetry::TEXT_REPORTS_LOST, "reason" => "unmatched").increment(1);
}

impl Messenger {
    /// Of the deliveries that `is_from` the report's system, the only one, or else the one that `is_theirs`.
    fn reported(
        &self,
        message_id: u128,
        is_from: impl Fn(SystemId) -> bool,
        is_theirs: impl Fn(&Party) -> bool,
    ) -> Option<Slot> {
        // A host sends each member of a group the same Message ID.
        let ids = self.reportable.range((message_id, CallId(0))..=(message_id, CallId(u64::MAX)));
        let is_only = ids.clone().nth(1).is_none();
        ids.filter_map(|(_, id)| self.messages.get_key_value(id)).find_map(|(id, message)| {
            let mut asked =
                message.deliveries.iter().zip(0..).filter(|(it, _)| it.asks().is_some() && is_from(it.system));
            let is_alone = is_only && message.texts().count() == 1 && message.record.group.is_none();
            asked.find(|(it, _)| is_alone || is_theirs(&it.to)).map(|(_, index)| Slot {
                arrival: message.arrival,
                id: *id,
                index,
            })
        })
    }

    pub(super) fn take_notifications(
        &mut self,
        around: &mut Surroundings<'_>,
        request: &Standalone,
        status: u16,
        all: &[Notification],
    ) {
        let is_from =
            |it: SystemId| it.side == Side::Mcptt && request.groups.iter().any(|(system, _)| *system == it.system);
        let find = |Notification { ids, disposition, notifier }: &Notification| {
            let slot = self.reported(ids.message, is_from, |party| party.id.is_some() && party.id == *notifier);
            slot.is_none().then(count_unmatched);
            Some((slot?, *disposition))
        };
        let found = Vec::from_iter(all.iter().filter_map(find));
        match found.is_empty() {
            true => around.sip(Side::Mcptt).refuse(request, 403, mcdata::UNCORRELATED),
            false => around.sip(Side::Mcptt).answer(request, status, Headers::default()),
        }
        found.into_iter().for_each(|(slot, disposition)| self.take_report(around, slot, disposition));
    }

    pub(super) fn take_imdn(
        &mut self,
        around: &mut Surroundings<'_>,
        origin: SystemId,
        (id, from): (&str, &Party),
        disposition: Disposition,
    ) {
        let in_full = |number: &Number| around.router.directory.number_from(origin.system.0, number);
        let is_theirs = |party: &Party| {
            [&party.number, &party.functional_number]
                .into_iter()
                .flatten()
                .any(|ours| Some(in_full(ours)) == from.number.as_ref().map(in_full))
        };
        match u128::from_str_radix(id, 16).ok().and_then(|id| self.reported(id, |system| system == origin, is_theirs)) {
            Some(slot) => self.take_report(around, slot, disposition),
            None => count_unmatched(),
        }
    }

    fn take_report(&mut self, around: &mut Surroundings<'_>, slot: Slot, disposition: Disposition) {
        let undelivered = || Cause::explained(CauseKind::Unavailable, "the other network could not deliver it");
        match disposition {
            Disposition::Delivered => self.conclude(around, slot, TextOutcome::Delivered, None),
            Disposition::Read => self.conclude(around, slot, TextOutcome::Read, None),
            Disposition::Failed => self.conclude(around, slot, TextOutcome::Failed, Some(undelivered())),
            Disposition::Unobtainable => {
                self.delivery(slot).into_iter().for_each(|it| it.cargo = Cargo::Text(Default::default()))
            }
        }
        let Some(message) = self.messages.get(&slot.id) else { return };
        let member =
            message.deliveries.get(usize::from(slot.index)).filter(|it| message.is_relayed(it)).map(|it| it.to.clone());
        let is_delivered_too = disposition == Disposition::Read && message.wishes.delivery;
        for disposition in is_delivered_too.then_some(Disposition::Delivered).into_iter().chain([disposition]) {
            member.iter().for_each(|member| self.queue_report(around, slot.id, member.clone(), disposition));
        }
        self.settle(around, slot.id);
    }

    pub(super) fn queue_reports(&mut self, around: &mut Surroundings<'_>, id: CallId) {
        let Some(message) = self.messages.get(&id).filter(|it| it.wishes != Default::default()) else { return };
        let notifier = message.notifier.clone();
        message
            .reports_due()
            .into_iter()
            .for_each(|disposition| self.queue_report(around, id, notifier.clone(), disposition));
    }

    /// Unless it has been.
    fn queue_report(&mut self, around: &mut Surroundings<'_>, id: CallId, from: Party, disposition: Disposition) {
        let (cargo, Some(message)) = (Cargo::Report(disposition), self.messages.get_mut(&id)) else { return };
        if message.deliveries.iter().any(|it| it.cargo == cargo && it.from == from) {
            return;
        }
        let slot = Slot { arrival: message.arrival, id, index: message.deliveries.len() as u16 };
        let is_sms = message.origin.side == Side::Gsmr && self.sms_outlets.contains_key(&message.origin.system.0);
        message.deliveries.push(Delivery {
            system: message.origin,
            system_name: message.record.system.clone(),
            from,
            to: message.sender.clone(),
            cargo,
            outcome: TextOutcome::Waiting,
            cause: None,
            parts: vec![Part::Waiting; is_sms.into()],
            reference: 0,
        });
        // What was thought to be over has had news.
        message.kept_until = message.kept_until.map(|until| until.max(message.reports_until()));
        self.enqueue(around, slot);
    }
}
