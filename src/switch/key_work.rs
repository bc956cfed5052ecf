//! I_MESSAGEs in calls (TS 33.180 5.2.2, 7.2).
//!
//! A SIP message that has one waits here, with the later ones of its call, while another thread opens it. One that
//! a leg needs is made there too.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use jiff::SignedDuration;
use memchr::memmem::Finder;
use metrics::counter;

use super::Switch;
use super::any_call::Call;
use super::key_queue::{Done, KeyJob, KeyOutcome, KeyQueue, NO_ROOM, Share};
use crate::clock::Instant;
use crate::iwf::{Cause, CauseKind, McpttId, Priority, Side, Urgency};
use crate::keys::exchange::{self, Opened};
use crate::keys::mikey::Message;
use crate::keys::{Certificate, Purpose};
use crate::leg::protection::{Verdict, key_failure};
use crate::leg::{KeyOrder, i_message_in};
use crate::sip::{Glance, Hop, Input, SessionId};
use crate::telemetry;

/// How far a PCK's timestamp may be from our clock.
const FRESHNESS: SignedDuration = SignedDuration::from_mins(5);
/// Within this, a PCK's timestamp is taken to tell whether an earlier process can have had it.
const CLOCK_TOLERANCE: SignedDuration = SignedDuration::from_secs(5);
const MAX_HELD: usize = 512;
/// For the repeats of a SIP message.
const MAX_VERDICTS: usize = 256;

pub(super) enum For {
    Offer(Vec<u8>),
    Leg(SessionId),
    Group(McpttId),
}

struct Held {
    source: Hop,
    call_id: String,
    bytes: Vec<u8>,
    i_message: Option<Vec<u8>>,
}

#[derive(Default)]
pub struct KeyWork {
    pub(super) queue: KeyQueue<For>,
    held: VecDeque<Held>,
    /// By I_MESSAGE, the latest last.
    verdicts: VecDeque<(Vec<u8>, Result<Opened, Cause>)>,
    /// By its RAND, the Call-ID of each PCK that would still be fresh, and whether a call has been let in with it. It
    /// grows no faster than messages are opened.
    used: HashMap<Vec<u8>, (String, bool)>,
    expiries: VecDeque<(Instant, Vec<u8>)>,
}

impl KeyWork {
    fn is_opening(&self, i_message: &[u8]) -> bool {
        self.queue.purposes().any(|purpose| matches!(purpose, For::Offer(it) if it == i_message))
    }

    fn verdict(&self, i_message: &[u8]) -> Option<&Result<Opened, Cause>> {
        self.verdicts.iter().rfind(|(it, _)| it == i_message).map(|(_, verdict)| verdict)
    }

    fn note_verdict(&mut self, i_message: Vec<u8>, verdict: Result<Opened, Cause>) {
        self.verdicts.drain(..self.verdicts.len().saturating_sub(MAX_VERDICTS - 1));
        self.verdicts.push_back((i_message, verdict));
    }

    /// Whether it is new. One that another call has had is a replay.
    fn note_use(&mut self, name: Vec<u8>, (call_id, opens_dialog): (&str, bool), now: Instant) -> Result<bool, Cause> {
        while let Some((_, rand)) = self.expiries.pop_front_if(|(until, _)| *until < now) {
            self.used.remove(&rand);
        }
        match self.used.get(&name) {
            Some((first, is_spent)) if first == call_id && !(*is_spent && opens_dialog) => Ok(false),
            Some(_) => Err(key_failure("another call has had it")),
            None => {
                self.expiries.push_back((now + FRESHNESS.unsigned_abs() * 2 + Duration::from_secs(1), name.clone()));
                Ok(self.used.insert(name, (call_id.into(), false)).is_none())
            }
        }
    }
}

fn name_of(opened: &Opened) -> Vec<u8> {
    [&opened.material.id.to_be_bytes()[..], &opened.material.rand].concat()
}

fn check_freshness(time: jiff::Timestamp, now: Instant) -> Result<(), Cause> {
    let is_fresh = time.duration_since(now.time_of_day()).abs() <= FRESHNESS;
    is_fresh.then_some(()).ok_or_else(|| key_failure(format!("it is dated {time}; look at the clocks")))
}

impl Switch {
    /// The next job for another thread, to tell [`Self::handle_key_outcome`] of.
    pub fn poll_key_job(&mut self) -> Option<KeyJob> {
        self.keys.queue.pop()
    }

    pub fn waiting_key_jobs(&self) -> usize {
        self.keys.queue.len()
    }

    /// Queues what the legs have ordered, and gives up what has waited for too long.
    pub fn sort_key_work(&mut self) {
        let now = self.context.now();
        while let Some(KeyOrder { session, system, urgency, draft }) =
            self.context.interface(Side::Mcptt).key_orders.pop_front()
        {
            let make = move || Done::Made(draft.and_then(|draft| draft.make()));
            if let Err(purpose) = self.keys.queue.push(For::Leg(session), (Share::To(system), Some(urgency)), now, make)
            {
                self.conclude_key_work(purpose, Done::Dropped);
            }
        }
        while let Some(outcome) = self.keys.queue.pop_overdue(now) {
            self.handle_key_outcome(outcome);
        }
    }

    pub fn handle_key_outcome(&mut self, outcome: KeyOutcome) {
        if let Some((purpose, done)) = self.keys.queue.finish(outcome) {
            self.conclude_key_work(purpose, done);
        }
    }

    fn conclude_key_work(&mut self, purpose: For, done: Done) {
        match (purpose, done) {
            (For::Leg(session), Done::Made(made)) => {
                counter!(telemetry::KEY_MESSAGES, "key" => "pck", "outcome" => "made").increment(made.is_ok().into());
                self.deliver(Side::Mcptt, session, Input::Prepared(made))
            }
            (For::Leg(session), _) => self.deliver(Side::Mcptt, session, Input::Prepared(Err(NO_ROOM.into()))),
            (For::Group(group), Done::Gmk(key)) => self.take_gmk(&group, key),
            (For::Group(_), _) => {}
            (For::Offer(i_message), done) => {
                if let Done::Opened(opened) = done {
                    self.keys.note_verdict(i_message, opened.map(|opened| *opened).map_err(key_failure));
                }
                self.release_held_messages();
            }
        }
    }

    /// Those of the systems that `source` may speak for, and that protect their speech.
    fn certificates_of(&self, source: Hop) -> Option<Vec<Arc<Certificate>>> {
        let interface = &self.context.interfaces[Side::Mcptt.index()];
        let policies =
            interface.sip.groups_of(source).filter_map(|system| interface.dialect(system).media().protection.as_ref());
        let of_each = policies.filter_map(|policy| policy.with_partner(|partner| Some(partner.certificates.clone())));
        of_each.reduce(|all, more| [all, more].concat())
    }

    pub(super) fn take_with_keys(&mut self, side: Side, source: Hop, bytes: &[u8]) {
        static ATTRIBUTE: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new("key-mgmt"));
        let may_wait = side == Side::Mcptt && (!self.keys.held.is_empty() || ATTRIBUTE.find(bytes).is_some());
        let Some((glance, certificates)) =
            may_wait.then(|| Glance::at(bytes).zip(self.certificates_of(source))).flatten()
        else {
            return self.take_message(side, source, bytes);
        };
        let (call_id, i_message) = (glance.call_id().unwrap_or_default().to_owned(), i_message_in(bytes));
        if self.keys.held.iter().any(|held| held.bytes == bytes) {
            return;
        }
        // What answers or changes a call of ours is seen through.
        let urgency = glance.opens_dialog().then(|| self.guess_urgency(side, source, bytes)).flatten();
        let of_call = || self.call_with(side, &call_id).map(Call::urgency).filter(|it| it.is_emergency);
        let urgency = urgency.or_else(of_call).unwrap_or(Priority::HIGHEST.into());
        let has_room = self.keys.held.len() < MAX_HELD * (1 + usize::from(urgency.is_emergency));
        if let Some(octets) =
            i_message.as_ref().filter(|it| has_room && self.keys.verdict(it).is_none() && !self.keys.is_opening(it))
        {
            self.start_opening(octets, certificates, source, urgency);
        }
        let message = Held { source, call_id, bytes: bytes.into(), i_message };
        if has_room && self.must_wait(&message) { self.keys.held.push_back(message) } else { self.take_held(message) }
    }

    /// What can be seen at a glance is refused without a pairing.
    fn start_opening(&mut self, octets: &[u8], certificates: Vec<Arc<Certificate>>, source: Hop, urgency: Urgency) {
        let (now, domains) = (self.context.now(), self.context.security.keyring.settings().domains.clone());
        let checked = Message::read(octets).map_err(key_failure).and_then(|message| {
            let wrong_purpose = || key_failure(format!("it holds a {}, not a PCK", Purpose::name_of(message.csb_id)));
            Purpose::Pck.tags(message.csb_id).then_some(()).ok_or_else(wrong_purpose)?;
            check_freshness(message.time(now.time_of_day()), now).map(|()| message)
        });
        match checked {
            Ok(message) => {
                let open = move || {
                    Done::Opened(exchange::open(&message, &certificates, &domains, now.time_of_day()).map(Box::new))
                };
                // Without room there is no verdict, which the leg takes for overload.
                let _ = self.keys.queue.push(
                    For::Offer(octets.into()),
                    (Share::From(source.address.ip()), Some(urgency)),
                    now,
                    open,
                );
            }
            Err(cause) => self.keys.note_verdict(octets.into(), Err(cause)),
        }
    }

    fn must_wait(&self, message: &Held) -> bool {
        self.keys.held.iter().any(|earlier| earlier.call_id == message.call_id)
            || message.i_message.as_ref().is_some_and(|it| self.keys.is_opening(it))
    }

    fn release_held_messages(&mut self) {
        for message in std::mem::take(&mut self.keys.held) {
            if self.must_wait(&message) { self.keys.held.push_back(message) } else { self.take_held(message) }
        }
    }

    fn take_held(&mut self, Held { source, call_id, bytes, i_message }: Held) {
        let Some(i_message) = i_message else { return self.take_message(Side::Mcptt, source, &bytes) };
        let (now, security, mut is_first_use) = (self.context.now(), self.context.security.clone(), false);
        let opens_dialog = Glance::at(&bytes).is_some_and(|it| it.opens_dialog());
        let overloaded = || Err(Cause::explained(CauseKind::Overloaded, NO_ROOM));
        let outcome = self.keys.verdict(&i_message).cloned().unwrap_or_else(overloaded).and_then(|opened| {
            check_freshness(opened.time, now)?;
            let made_after = u64::try_from((opened.time - CLOCK_TOLERANCE).as_nanosecond()).unwrap_or(0);
            let is_of_our_time = opened.time <= now.time_of_day() + CLOCK_TOLERANCE
                && security.srtp.numbering.has_begun_before(made_after);
            is_first_use = self.keys.note_use(name_of(&opened), (&call_id, opens_dialog), now)? && is_of_our_time;
            Ok(opened)
        });
        let name = outcome.as_ref().ok().map(name_of);
        security.with_verdict(Verdict { outcome, is_first_use }, || self.take_message(Side::Mcptt, source, &bytes));
        if let Some(name) = name.filter(|_| self.call_with(Side::Mcptt, &call_id).is_some()) {
            self.keys.used.entry(name).and_modify(|(_, is_spent)| *is_spent = true);
        }
    }
}
