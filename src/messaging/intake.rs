//! Texts as they come in: from MCData, as a SIP MESSAGE from GSM-R, and as an SMS in one part or several.

use super::admission::{Arrival, digest, names};

use metrics::counter;

use super::answers::Request;
use super::message::Source;
use super::{Messenger, Surroundings};
use crate::gsmr::instant_message::{self, Body, InstantMessage};
use crate::gsmr::sms::fragment::Fragment;
use crate::gsmr::sms::pdu::{Address, Sms, WANTS_ACKNOWLEDGEMENT};
use crate::gsmr::sms::{Smsc, Ticket};
use crate::iwf::{Cause, CauseKind, McpttId, Party, Side, Wishes};
use crate::mcptt::mcdata::{self, Envelope};
use crate::routing::{Connector, SystemId};
use crate::sip::{Content, GroupId, Headers, Standalone};
use crate::telemetry;

impl Messenger {
    pub fn take_sds(&mut self, around: &mut Surroundings<'_>, request: Box<Standalone>) {
        let (systems, headers) = (around.router.systems, &request.request.headers);
        let content = Content::read(headers, &request.request.body).map_err(|reason| (400, reason.to_owned()));
        let read = |(system, _): &(GroupId, _)| {
            let origin = SystemId { side: Side::Mcptt, system: *system };
            let service = systems.policy(origin).mcdata.as_ref().ok_or((403, String::new()))?;
            service.read(content.as_ref().map_err(Clone::clone)?).map(|(envelope, read)| (origin, envelope, read))
        };
        // Systems may share a host.
        let is_its_own = |(origin, envelope, _): &(SystemId, Envelope, _)| {
            envelope.sender.id.iter().chain(&envelope.group).any(|id| systems.policy(*origin).serves(id))
        };
        let own = request.groups.iter().skip(1).filter_map(|it| read(it).ok()).find(is_its_own);
        let (origin, envelope, read) = match own.map_or_else(|| read(&request.groups[0]), Ok) {
            Ok(read) => read,
            Err((status, reason)) => {
                self.note_unreadable(around, SystemId { side: Side::Mcptt, system: request.groups[0].0 }, &reason);
                return around.sip(Side::Mcptt).refuse(&request, status, &reason);
            }
        };
        let status = if envelope.is_for_controlling { 202 } else { 200 };
        let (ids, wishes, text) = match read {
            mcdata::Request::Notifications(all) => return self.take_notifications(around, &request, status, &all),
            mcdata::Request::Sds { ids, wishes, text, has_location } => {
                counter!(telemetry::PRIVACY_DECISIONS, "side" => "mcptt", "decision" => "withheld")
                    .increment(has_location.into());
                (ids, wishes, text)
            }
        };
        let asserted = headers.uri("P-Asserted-Identity").and_then(|uri| McpttId::from_wire(uri).ok());
        let usual = || systems.policy(origin).mcdata.as_ref().map(|it| it.psis[1].controlling.clone());
        let source = Source::Sds { controlling: asserted.or_else(usual).filter(|_| !envelope.is_for_controlling) };
        let fingerprint = digest((ids.message, names(&envelope), text.expose()));
        let arrival = Arrival { origin, source, envelope, ids: Some(ids), wishes, fingerprint };
        self.admit(around, arrival, text, Request::Sip(Side::Mcptt, request, status));
    }

    pub fn take_instant_message(&mut self, around: &mut Surroundings<'_>, request: Box<Standalone>) {
        let networks = request.groups.iter().map(|(system, _)| SystemId { side: Side::Gsmr, system: *system });
        let profile = |network| match &around.router.systems.policy(network).texts {
            Some(Connector::Sip(profile)) => Some((network, profile)),
            _ => None,
        };
        let from = request.request.headers.uri("From").unwrap_or_default();
        let Some((origin, _)) = networks.filter_map(profile).min_by_key(|(_, it)| !from.contains(&it.domain)) else {
            return around.sip(Side::Gsmr).refuse(&request, 403, "this network's texts do not go by SIP");
        };
        let InstantMessage { sender, addressee, body } = match InstantMessage::read(&request.request) {
            Ok(message) => message,
            Err((status, reason)) => {
                self.note_unreadable(around, origin, reason);
                let (sip, accepted) =
                    (around.sip(Side::Gsmr), Headers::default().with("Accept", instant_message::ACCEPTED));
                let mut headers = sip.warning(reason);
                (status == 415).then(|| headers.append(accepted));
                return sip.answer(&request, status, headers);
            }
        };
        let (text, label, wishes) = match body {
            Body::Text(text, label, wishes) => (text, label, wishes),
            Body::Report(id, disposition) => {
                disposition.into_iter().for_each(|it| self.take_imdn(around, origin, (&id, &sender), it));
                return around.sip(Side::Gsmr).answer(&request, 200, Headers::default());
            }
        };
        let envelope = Envelope { sender, addressee, ..Envelope::default() };
        let fingerprint = digest((label.as_ref().map(|it| &it.id), names(&envelope), text.expose()));
        let arrival =
            Arrival { origin, source: Source::InstantMessage(label), envelope, ids: None, wishes, fingerprint };
        self.admit(around, arrival, text, Request::Sip(Side::Gsmr, request, 200));
    }

    pub(super) fn take_sms(
        &mut self,
        around: &mut Surroundings<'_>,
        (network, smsc): (usize, &Smsc),
        ticket: Ticket,
        sms: &Sms,
    ) {
        let (origin, request) =
            (SystemId { side: Side::Gsmr, system: GroupId(network) }, Request::Sms(network, ticket));
        let party = |address: &Address| {
            let readings = smsc.numbers_in(address);
            let known = readings.iter().find(|number| around.router.find(origin, None, Some(number)).is_some());
            Party { number: known.or(readings.first()).cloned(), ..Party::default() }
        };
        let arrival = Arrival {
            origin,
            source: Source::Sms,
            envelope: Envelope {
                sender: party(&sms.source),
                addressee: party(&sms.destination),
                ..Envelope::default()
            },
            ids: None,
            wishes: Wishes { delivery: sms.registered_delivery & WANTS_ACKNOWLEDGEMENT != 0, ..Wishes::default() },
            fingerprint: digest((&sms.source, &sms.destination, &sms.data, sms.segment)),
        };
        match Fragment::read(sms, &smsc.coding) {
            Ok((fragment, None)) => self.admit(around, arrival, Fragment::join(&[fragment], &smsc.coding), request),
            Ok((fragment, Some(place))) => self.gather(around, arrival, (fragment, place), smsc, request),
            Err(reason) => self.refuse(around, arrival, Cause::explained(CauseKind::NotImplemented, reason), request),
        }
    }
}
