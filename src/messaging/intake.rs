//! Texts as they come in: from MCData, as a SIP MESSAGE from GSM-R, and as an SMS in one part or several.

use std::hash::{DefaultHasher, Hash, Hasher};

use metrics::counter;

use super::answers::{Request, overloaded};
use super::message::{Cargo, Delivery, Gathering, Message, Part, Source};
use super::{MAX_MESSAGES, Messenger, Surroundings};
use crate::gsmr::instant_message::{self, Body, InstantMessage};
use crate::gsmr::sms::fragment::{Fragment, Place};
use crate::gsmr::sms::pdu::{Address, Sms, WANTS_ACKNOWLEDGEMENT};
use crate::gsmr::sms::{Smsc, Ticket};
use crate::iwf::{Cause, CauseKind, McpttId, Party, Side, Text, Wishes};
use crate::mcptt::mcdata::{self, Envelope, Ids};
use crate::record::{CallId, TextOutcome, TextRecord};
use crate::routing::{Connector, SystemId, TextRoute, TextTarget};
use crate::sip::{Content, GroupId, Headers, Standalone};
use crate::telemetry;

const MAX_GATHERINGS: usize = 1000;

/// What a request says, apart from the text.
struct Arrival {
    origin: SystemId,
    source: Source,
    envelope: Envelope,
    /// Unless its sender has given it any.
    ids: Option<Ids>,
    wishes: Wishes,
    fingerprint: u64,
}

fn digest(of: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    of.hash(&mut hasher);
    hasher.finish()
}

fn names(envelope: &Envelope) -> Vec<&str> {
    envelope
        .sender
        .names()
        .chain(envelope.addressee.names())
        .chain(envelope.group.as_ref().map(McpttId::as_str))
        .collect()
}

fn too_long(limit: String) -> Cause {
    Cause::explained(CauseKind::TooLong, format!("a text may have {limit}"))
}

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

    /// A request that does not say whose it is gets a record all the same.
    fn note_unreadable(&mut self, around: &mut Surroundings<'_>, origin: SystemId, reason: &str) {
        let (envelope, wishes) = Default::default();
        let (_, mut message) =
            self.begin(around, Arrival { origin, source: Source::Sms, envelope, ids: None, wishes, fingerprint: 0 });
        message.failure = Some((TextOutcome::Refused, Cause::explained(CauseKind::BadRequest, reason)));
        self.saving.has_news(&mut message, around.now().time_of_day());
        super::count(&message);
    }

    fn begin(&mut self, around: &mut Surroundings<'_>, arrival: Arrival) -> (CallId, Message) {
        let Arrival { origin, source, envelope: Envelope { sender, addressee, group, .. }, ids, wishes, fingerprint } =
            arrival;
        let (time, systems) = (around.now().time_of_day(), around.router.systems);
        let mut random = || around.sip(origin.side).random(1..=u64::MAX);
        let id = CallId(random());
        let mut uuid = || Ids::uuid(u128::from(random()) << 64 | u128::from(random()));
        let record = TextRecord {
            id: id.to_string(),
            received_at: time,
            changed_at: time,
            from: origin.side,
            system: systems.policy(origin).name.clone(),
            sender: sender.clone(),
            addressee: addressee.clone(),
            group,
            outcome: TextOutcome::Waiting,
            explanation: None,
            characters: 0,
            replaced: 0,
            recipients: Vec::new(),
            text: None,
        };
        let last = self.by_arrival.last_key_value().map_or(0, |(arrival, _)| *arrival);
        let message = Message {
            record,
            origin,
            source,
            arrival: (time.as_nanosecond() as i64).max(last + 1),
            expires_at: time + systems.texts.validity,
            ids: ids.unwrap_or_else(|| Ids { conversation: uuid(), message: uuid() }),
            wishes,
            sender,
            notifier: addressee,
            text: None,
            gathering: None,
            deliveries: Vec::new(),
            fingerprint,
            is_acknowledged: false,
            is_promised: false,
            failure: None,
            kept_until: None,
        };
        (id, message)
    }

    fn refuse(&mut self, around: &mut Surroundings<'_>, arrival: Arrival, cause: Cause, request: Request) {
        let (id, message) = self.begin(around, Arrival { wishes: Wishes::default(), ..arrival });
        self.proceed(around, id, Message { failure: Some((TextOutcome::Refused, cause)), ..message }, request);
    }

    fn proceed(&mut self, around: &mut Surroundings<'_>, id: CallId, message: Message, request: Request) {
        self.make_room(around);
        self.insert(around, id, message);
        self.await_answer(around, id, request);
        self.settle(around, id);
    }

    /// Gives the request back unless it is a repeat, which shares the answer of the first.
    fn unless_repeat(&mut self, around: &mut Surroundings<'_>, fingerprint: u64, request: Request) -> Option<Request> {
        let first = self.repeatable.get(&fingerprint).and_then(|id| Some((*id, self.messages.get(id)?)));
        match first.filter(|(_, message)| message.cause_of_failure().is_none()) {
            Some((id, message)) => {
                // The same words once more are a new message.
                (!message.has_id()).then(|| self.repeatable.remove(&fingerprint));
                self.await_answer(around, id, request);
                self.settle(around, id);
            }
            None if self.passed_on.get(fingerprint).is_some() => _ = self.answer(around, request, None),
            None => return Some(request),
        }
        None
    }

    fn admit(&mut self, around: &mut Surroundings<'_>, arrival: Arrival, text: Text, request: Request) {
        let Some(request) = self.unless_repeat(around, arrival.fingerprint, request) else { return };
        let (id, mut message) = self.begin(around, arrival);
        self.route(around, &mut message, text);
        if message.has_id() {
            self.repeatable.insert(message.fingerprint, id);
        }
        self.proceed(around, id, message, request);
    }

    fn gather(
        &mut self,
        around: &mut Surroundings<'_>,
        arrival: Arrival,
        (fragment, place): (Fragment, Place),
        smsc: &Smsc,
        request: Request,
    ) {
        let Some(request) = self.unless_repeat(around, arrival.fingerprint, request) else { return };
        let (key, nth) = (
            digest((arrival.origin, names(&arrival.envelope), place.reference, place.total)),
            usize::from(place.number - 1),
        );
        let known = self.gatherings.get(&key).and_then(|id| Some((*id, self.messages.get(id)?.gathering.as_ref()?)));
        // A reference comes round again, and the parts of two texts must not be mixed.
        if let Some((stale, _)) = known.filter(|(_, it)| it.fragments[nth].as_ref().is_some_and(|had| *had != fragment))
        {
            self.give_up(
                around,
                stale,
                TextOutcome::Failed,
                Cause::explained(CauseKind::TimerExpiry, "some of its parts have not come"),
            );
            self.settle(around, stale);
        }
        let (limits, fingerprint) = (&around.router.systems.texts, arrival.fingerprint);
        let obstacle = match self.gatherings.contains_key(&key) {
            _ if usize::from(place.total) > limits.max_parts || fragment.octets() > 255 => {
                Some(too_long(format!("{} parts", limits.max_parts)))
            }
            true => None,
            false if self.gatherings.len() >= MAX_GATHERINGS => Some(overloaded("too many texts are unfinished")),
            false => around
                .router
                .route_text(arrival.origin, [&arrival.envelope.sender, &arrival.envelope.addressee], None)
                .err(),
        };
        if let Some(cause) = obstacle {
            return self.refuse(around, arrival, cause, request);
        }
        let (id, mut message) = match self.gatherings.get(&key).and_then(|id| self.messages.remove_entry(id)) {
            Some(begun) => begun,
            None => self.begin(around, arrival),
        };
        let mut fragments = message.gathering.take().map_or(vec![None; place.total.into()], |it| it.fragments);
        fragments[nth] = Some(fragment);
        (message.fingerprint, message.is_acknowledged) = (fingerprint, false);
        match fragments.iter().cloned().collect::<Option<Vec<_>>>() {
            Some(all) => {
                self.gatherings.remove(&key);
                self.route(around, &mut message, Fragment::join(&all, &smsc.coding));
            }
            None => {
                self.gatherings.insert(key, id);
                message.gathering = Some(Gathering { key, fragments });
            }
        }
        self.proceed(around, id, message, request);
    }

    /// Gives a message its deliveries, or its failure.
    fn route(&mut self, around: &Surroundings<'_>, message: &mut Message, text: Text) {
        let (record, limits) = (&mut message.record, &around.router.systems.texts);
        (record.characters, record.replaced) = (text.expose().chars().count(), text.replaced);
        let routed =
            around.router.route_text(message.origin, [&message.sender, &record.addressee], record.group.as_ref());
        let planned = routed.and_then(|route| {
            // With the parts that have been taken, it is too late to ask for it again.
            let is_full = self.waiting + route.targets.len() > limits.max_waiting || self.messages.len() > MAX_MESSAGES;
            match message.record.characters {
                count if count > limits.max_characters => {
                    Err(too_long(format!("{} characters", limits.max_characters)))
                }
                _ if is_full && !message.is_promised => Err(overloaded("too many texts are waiting")),
                _ => self.plan(around, message, &text, route),
            }
        });
        message.record.text = (limits.records_text && planned.is_ok()).then(|| text.expose().into());
        match planned {
            Ok(deliveries) => (message.deliveries, message.text) = (deliveries, Some(text)),
            Err(cause) => {
                // Any other refusal may be of a sender who is not who they say.
                message.wishes.failure &= matches!(cause.kind, CauseKind::NoParticipants | CauseKind::TooLong);
                message.failure = Some((TextOutcome::Refused, cause));
            }
        }
    }

    fn plan(
        &mut self,
        around: &Surroundings<'_>,
        message: &mut Message,
        text: &Text,
        route: TextRoute,
    ) -> Result<Vec<Delivery>, Cause> {
        let (systems, wishes) = (around.router.systems, message.wishes);
        self.follow_conversation(message, &route);
        (message.record.sender, message.record.group) =
            (route.sender, route.group.as_ref().map(|group| group.id.clone()));
        if message.notifier.names().next().is_none() {
            message.notifier.id = route.group.map(|group| group.gateway_id(&systems.our_mcptt_domain));
        }
        let mut encodings = std::collections::HashMap::new();
        let plan = |TextTarget { system, from, to }| {
            let (policy, mut parts, mut reference) = (systems.policy(system), Vec::new(), 0);
            let asks = match &policy.texts {
                // One member's report says nothing of the others.
                None if to.names().next().is_none() => Wishes::default(),
                None => Wishes { delivery: wishes.delivery || (wishes.failure && !wishes.read), ..wishes },
                Some(Connector::Sip(profile)) => {
                    if profile.has_cpim {
                        wishes
                    } else {
                        Wishes::default()
                    }
                }
                Some(Connector::Smsc(smsc)) => {
                    let encoded = encodings.entry(system).or_insert_with(|| smsc.coding.encode(text));
                    if encoded.parts.len() > systems.texts.max_parts {
                        return Err(too_long(format!("{} parts", systems.texts.max_parts)));
                    }
                    message.record.replaced = message.record.replaced.max(text.replaced + encoded.replaced);
                    parts.resize(encoded.parts.len(), Part::Waiting);
                    reference =
                        self.sms_outlets.get_mut(&system.system.0).map_or(0, |it| it.next_reference(parts.len()));
                    Wishes { read: false, failure: wishes.delivery, ..wishes }
                }
            };
            let (system_name, cargo, outcome) = (policy.name.clone(), Cargo::Text(asks), TextOutcome::Waiting);
            Ok(Delivery { system, system_name, from, to, cargo, outcome, cause: None, parts, reference })
        };
        route.targets.into_iter().map(plan).collect()
    }

    /// An SMS knows no conversation, so it joins the last one between its two parties.
    fn follow_conversation(&mut self, message: &mut Message, route: &TextRoute) {
        let ids = |party: &Party| Vec::from_iter([&party.id, &party.alias].into_iter().flatten().cloned());
        let (senders, addressees) = (ids(&route.sender), ids(&route.targets[0].to));
        let pairs =
            senders.iter().flat_map(|one| addressees.iter().map(move |other| digest([one.min(other), one.max(other)])));
        let keys = route.group.as_ref().map_or(pairs.collect(), |group| vec![digest(&group.id)]);
        if let Some(known) =
            keys.iter().find_map(|key| self.conversations.get(*key)).filter(|_| message.origin.side == Side::Gsmr)
        {
            message.ids.conversation = *known;
        }
        keys.into_iter().for_each(|key| self.conversations.insert(key, message.ids.conversation));
    }
}
