//! From a text that has come in to a message with its deliveries, or its refusal.

use std::hash::{DefaultHasher, Hash, Hasher};

use super::answers::{Request, overloaded};
use super::message::{Cargo, Delivery, Message, Part, Source};
use super::{MAX_MESSAGES, Messenger, Surroundings};
use crate::iwf::{Cause, CauseKind, McpttId, Party, Side, Text, Wishes};
use crate::mcptt::mcdata::{Envelope, Ids};
use crate::record::{CallId, TextOutcome, TextRecord};
use crate::routing::{Connector, SystemId, TextRoute, TextTarget};

/// What a request says, apart from the text.
pub(super) struct Arrival {
    pub origin: SystemId,
    pub source: Source,
    pub envelope: Envelope,
    /// Unless its sender has given it any.
    pub ids: Option<Ids>,
    pub wishes: Wishes,
    pub fingerprint: u64,
}

pub(super) fn digest(of: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    of.hash(&mut hasher);
    hasher.finish()
}

pub(super) fn names(envelope: &Envelope) -> Vec<&str> {
    envelope
        .sender
        .names()
        .chain(envelope.addressee.names())
        .chain(envelope.group.as_ref().map(McpttId::as_str))
        .collect()
}

pub(super) fn too_long(limit: String) -> Cause {
    Cause::explained(CauseKind::TooLong, format!("a text may have {limit}"))
}

impl Messenger {
    /// A request that does not say whose it is gets a record all the same.
    pub(super) fn note_unreadable(&mut self, around: &mut Surroundings<'_>, origin: SystemId, reason: &str) {
        let (envelope, wishes) = Default::default();
        let (_, mut message) =
            self.begin(around, Arrival { origin, source: Source::Sms, envelope, ids: None, wishes, fingerprint: 0 });
        message.failure = Some((TextOutcome::Refused, Cause::explained(CauseKind::BadRequest, reason)));
        self.saving.has_news(&mut message, around.now().time_of_day());
        super::count(&message);
    }

    pub(super) fn begin(&mut self, around: &mut Surroundings<'_>, arrival: Arrival) -> (CallId, Message) {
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

    pub(super) fn refuse(&mut self, around: &mut Surroundings<'_>, arrival: Arrival, cause: Cause, request: Request) {
        let (id, message) = self.begin(around, Arrival { wishes: Wishes::default(), ..arrival });
        self.proceed(around, id, Message { failure: Some((TextOutcome::Refused, cause)), ..message }, request);
    }

    pub(super) fn proceed(&mut self, around: &mut Surroundings<'_>, id: CallId, message: Message, request: Request) {
        self.make_room(around);
        self.insert(around, id, message);
        self.await_answer(around, id, request);
        self.settle(around, id);
    }

    /// Gives the request back unless it is a repeat, which shares the answer of the first.
    pub(super) fn unless_repeat(
        &mut self,
        around: &mut Surroundings<'_>,
        fingerprint: u64,
        request: Request,
    ) -> Option<Request> {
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

    pub(super) fn admit(&mut self, around: &mut Surroundings<'_>, arrival: Arrival, text: Text, request: Request) {
        let Some(request) = self.unless_repeat(around, arrival.fingerprint, request) else { return };
        let (id, mut message) = self.begin(around, arrival);
        self.route(around, &mut message, text);
        if message.has_id() {
            self.repeatable.insert(message.fingerprint, id);
        }
        self.proceed(around, id, message, request);
    }

    /// Gives a message its deliveries, or its failure.
    pub(super) fn route(&mut self, around: &Surroundings<'_>, message: &mut Message, text: Text) {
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
