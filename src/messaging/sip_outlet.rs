//! Deliveries that go as SIP MESSAGE. Each recipient has one at a time, so "Go on" cannot overtake "Stop".

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use super::message::{Cargo, Delivery, Message, Source};
use super::{BATCH, Messenger, Slot, Surroundings};
use crate::clock::Instant;
use crate::gsmr::instant_message::Label;
use crate::iwf::{Cause, CauseKind, McpttId, Party, Side};
use crate::leg::cause;
use crate::mcptt::mcdata::Envelope;
use crate::mcptt::warning;
use crate::record::{CallId, TextOutcome};
use crate::routing::{Connector, Policy};
use crate::sip::{ClientKey, Content, Endpoint, Headers, Input, Outgoing, SessionId};
use crate::timers::Timers;

/// To one system.
const MAX_UNANSWERED: usize = 256;
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(16);
/// The statuses after which it may yet be taken.
const TEMPORARY: [u16; 6] = [408, 480, 486, 500, 503, 504];

/// The deliveries to one recipient.
#[derive(Default)]
struct Line {
    waiting: BTreeSet<Slot>,
    unanswered: Option<(Slot, ClientKey)>,
    pause: Duration,
}

#[derive(Default)]
pub struct SipOutlet {
    lines: HashMap<String, Line>,
    /// When each line that has nothing unanswered may send.
    due: Timers<String>,
    unanswered: usize,
}

/// It stays the same when an alias is resolved. Reports have a line of their own, so that none holds a text up.
fn line_of(delivery: &Delivery) -> String {
    let Party { id, alias, number, .. } = &delivery.to;
    let name = alias.as_ref().or(id.as_ref()).map(McpttId::as_str).or(number.as_ref().map(|number| number.as_str()));
    let name = name.or(delivery.from.id.as_ref().map(McpttId::as_str)).unwrap_or_default();
    format!("{name} {}", delivery.asks().is_some())
}

impl SipOutlet {
    pub fn deadline(&self) -> Option<Instant> {
        self.due.next().filter(|_| self.unanswered < MAX_UNANSWERED)
    }

    pub fn enqueue(&mut self, slot: Slot, delivery: &Delivery, now: Instant) {
        let name = line_of(delivery);
        let line = self.lines.entry(name.clone()).or_default();
        line.waiting.insert(slot);
        if line.unanswered.is_none() {
            self.due.set_unless_set(name, now);
        }
    }

    /// It is not sent any more, not even as a retransmission.
    pub fn withdraw(&mut self, slot: Slot, delivery: &Delivery, sip: &mut Endpoint, now: Instant) {
        let name = line_of(delivery);
        let Some(line) = self.lines.get_mut(&name) else { return };
        let was_first = line.waiting.first() == Some(&slot);
        line.waiting.remove(&slot);
        let withdrawn = line.unanswered.take_if(|(sent, _)| *sent == slot).map(|(_, key)| sip.withdraw(key));
        self.unanswered -= usize::from(withdrawn.is_some());
        if line.waiting.is_empty() {
            self.lines.remove(&name);
            self.due.set(name, None);
        } else if (was_first || withdrawn.is_some()) && line.unanswered.is_none() {
            line.pause = Duration::ZERO;
            self.due.set(name, Some(now));
        }
    }

    /// Frees its line. Unless it is withdrawn, it is sent again: at once, or after a pause.
    fn release(&mut self, slot: Slot, delivery: &Delivery, pauses: bool, now: Instant) {
        let name = line_of(delivery);
        let Some(line) = self.lines.get_mut(&name) else { return };
        self.unanswered -= usize::from(line.unanswered.take_if(|(sent, _)| *sent == slot).is_some());
        line.pause = if pauses { (line.pause * 2).clamp(FIRST_PAUSE, LONGEST_PAUSE) } else { Duration::ZERO };
        if line.unanswered.is_none() {
            self.due.set(name, Some(now + line.pause));
        }
    }
}

fn request(message: &Message, delivery: &Delivery, policy: &Policy, now: Instant) -> Option<Outgoing> {
    let (Delivery { from, to, cargo, .. }, record, now) = (delivery, &message.record, now.time_of_day());
    let label = |number: u128, time| Label::new(format!("{number:032x}"), time);
    let envelope = |is_for_controlling| Envelope {
        sender: from.clone(),
        addressee: to.clone(),
        group: record.group.clone(),
        is_for_controlling,
    };
    let only_id = |party: &Party| Party { id: party.id.clone().or(party.alias.clone()), ..Party::default() };
    Some(match (*cargo, &policy.texts, &message.source) {
        (Cargo::Text(asks), Some(Connector::Sip(profile)), _) => {
            let seconds = message.expires_at.duration_since(now).as_secs().max(1) as u64;
            profile.text(
                [from, to],
                message.text.as_ref()?,
                (&label(message.ids.message, record.received_at), asks),
                seconds,
            )
        }
        (Cargo::Report(disposition), Some(Connector::Sip(profile)), Source::InstantMessage(about)) => profile.report(
            [from, to],
            about.as_ref()?,
            disposition,
            &label(message.ids.message ^ (disposition as u128 + 1), now),
        ),
        (Cargo::Text(asks), None, _) => {
            // The server finds an alias's holder, and stays the controlling function for that text.
            let is_for_host = to.names().next().is_none();
            let author = record.sender.id.as_ref().filter(|_| is_for_host && !message.sender.private);
            let envelope = envelope(is_for_host || to.alias.is_some());
            policy.mcdata.as_ref()?.sds(
                &envelope,
                (message.ids, record.received_at),
                message.text.as_ref()?,
                asks,
                author,
            )
        }
        (Cargo::Report(disposition), None, Source::Sds { controlling }) => {
            let envelope =
                Envelope { sender: only_id(from), addressee: only_id(to), ..envelope(controlling.is_some()) };
            policy.mcdata.as_ref()?.notification(&envelope, (message.ids, now), disposition, controlling.as_ref())
        }
        _ => return None,
    })
}

fn refusal(side: Side, status: u16, headers: &Headers) -> Cause {
    let code = warning::codes(headers).next().filter(|_| side == Side::Mcptt).map(|code| format!(", warning {code}"));
    let kind = if status == 404 { CauseKind::UnknownCallee } else { cause::read(Some(status), headers).kind };
    Cause::explained(kind, format!("{side} has refused it with {status}{}", code.unwrap_or_default()))
}

impl Messenger {
    pub(super) fn send_by_sip(&mut self, around: &mut Surroundings<'_>) {
        let now = around.now();
        for _ in 0..if self.is_stopping { 0 } else { BATCH } {
            let ready = self.sip_outlets.iter_mut().filter(|(_, it)| it.deadline().is_some_and(|due| due <= now));
            let Some((system, outlet)) =
                ready.min_by_key(|(system, it)| (it.deadline(), system.side.index(), system.system.0))
            else {
                return;
            };
            let Some(line) = outlet.due.pop_due(now).and_then(|name| outlet.lines.get_mut(&name)) else { continue };
            let Some((slot, message)) =
                line.waiting.first().and_then(|slot| Some((*slot, self.messages.get(&slot.id)?)))
            else {
                continue;
            };
            let delivery = &message.deliveries[usize::from(slot.index)];
            let is_stale = delivery.asks().is_some() && message.expires_at <= now.time_of_day();
            let Some(request) =
                request(message, delivery, around.router.systems.policy(*system), now).filter(|_| !is_stale)
            else {
                let (outcome, kind) = if is_stale {
                    (TextOutcome::Expired, CauseKind::TimerExpiry)
                } else {
                    (TextOutcome::Failed, CauseKind::NotImplemented)
                };
                self.conclude(around, slot, outcome, Some(kind.into()));
                self.settle(around, slot.id);
                continue;
            };
            let session = SessionId { owner: slot.id.0, serial: slot.index };
            match around.sip(system.side).send_standalone(Some(session), system.system, request) {
                Some(key) => (line.unanswered, outlet.unanswered) = (Some((slot, key)), outlet.unanswered + 1),
                None => outlet.release(slot, delivery, true, now),
            }
        }
    }

    /// What has become of a MESSAGE of ours.
    pub fn handle(&mut self, around: &mut Surroundings<'_>, session: SessionId, input: &Input) {
        let (id, now) = (CallId(session.owner), around.now());
        let Some(message) = self.messages.get_mut(&id) else { return };
        let slot = Slot { arrival: message.arrival, id, index: session.serial };
        let Some(delivery) = message.deliveries.get_mut(usize::from(slot.index)).filter(|it| it.is_waiting()) else {
            return;
        };
        let (system, outlet) = (delivery.system, self.sip_outlets.entry(delivery.system).or_default());
        let response = match input {
            Input::Response(_, response) if response.status < 200 => return,
            Input::Response(_, response) if !TEMPORARY.contains(&response.status) => response,
            _ => return outlet.release(slot, delivery, true, now),
        };
        outlet.release(slot, delivery, false, now);
        if response.status == 300 && delivery.to.id.is_none() && delivery.to.alias.is_some() {
            let (router, content) = (around.router, Content::read_tolerantly(&response.headers, &response.body));
            let policy = router.systems.policy(system);
            let may_be_sent =
                |id: &McpttId| router.directory.by_id(id).is_none_or(|user| user.permissions().may_be_called);
            delivery.to.id = policy
                .mcdata
                .as_ref()
                .and_then(|it| it.read_holder(&content))
                .filter(|id| policy.serves(id) && may_be_sent(id));
            if delivery.to.id.is_some() {
                return self.settle(around, id);
            }
        }
        match response.status {
            ..300 => self.conclude(around, slot, TextOutcome::PassedOn, None),
            status => {
                self.conclude(around, slot, TextOutcome::Failed, Some(refusal(system.side, status, &response.headers)))
            }
        }
        self.settle(around, id);
    }
}
