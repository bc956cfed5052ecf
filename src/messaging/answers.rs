//! When a message's sender is answered: once it has been passed on or has failed, or else once it is on the disk.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use super::{Messenger, Surroundings};
use crate::clock::Instant;
use crate::gsmr::sms::Ticket;
use crate::gsmr::sms::pdu::status;
use crate::iwf::{Cause, CauseKind, Side};
use crate::leg::cause;
use crate::mcptt::mcdata;
use crate::record::{CallId, TextOutcome};
use crate::sip::{RETRY_AFTER, Standalone};
use crate::timers::earliest;

/// For the next network to take it, so that a refusal can go straight back. It is under SIP's T1.
const PATIENCE: Duration = Duration::from_millis(300);
/// For the disk. Some centres wait only 5 s for an answer.
const LAST_CHANCE: Duration = Duration::from_secs(4);
/// Repeats that wait with the first.
const MAX_REQUESTS: usize = 64;

/// A request that has brought a text, or part of one.
pub enum Request {
    /// With the status that accepts it.
    Sip(Side, Box<Standalone>, u16),
    Sms(usize, Ticket),
}

struct Unanswered {
    request: Request,
    since: Instant,
    /// The write to the disk that it waits for.
    write: Option<u64>,
}

#[derive(Default)]
pub struct Answers {
    of_message: HashMap<CallId, Vec<Unanswered>>,
    writes: BTreeSet<(u64, CallId)>,
}

impl Answers {
    pub fn deadline(&self, id: CallId) -> Option<Instant> {
        let due = |it: &Unanswered| Some(it.since + if it.write.is_some() { LAST_CHANCE } else { PATIENCE });
        earliest(self.of_message.get(&id)?.iter().map(due))
    }

    fn take(&mut self, id: CallId, is_taken: impl Fn(&Unanswered) -> bool) -> Vec<Request> {
        let Some(all) = self.of_message.get_mut(&id) else { return Vec::new() };
        let taken = all.extract_if(.., |it| is_taken(it)).map(|it| it.request).collect();
        if all.is_empty() {
            self.of_message.remove(&id);
        }
        taken
    }
}

pub fn overloaded(reason: &str) -> Cause {
    Cause::explained(CauseKind::Overloaded, reason)
}

fn smpp_status(cause: &Cause) -> u32 {
    match cause.kind {
        CauseKind::Overloaded => status::TEMPORARY,
        CauseKind::UnknownCaller => status::INVALID_SOURCE,
        CauseKind::UnknownCallee | CauseKind::UnknownGroup | CauseKind::NoCalledParty => status::INVALID_DESTINATION,
        _ if cause.q850 == 21 => status::REJECTED,
        _ => status::PERMANENT,
    }
}

impl Messenger {
    /// False if the answer cannot reach its sender.
    pub(super) fn answer(&mut self, around: &mut Surroundings<'_>, request: Request, refusal: Option<&Cause>) -> bool {
        match (request, refusal) {
            (Request::Sms(network, ticket), _) => {
                let status = refusal.map_or(status::OK, smpp_status);
                return self.sms_outlets.get_mut(&network).is_some_and(|outlet| outlet.link.answer(ticket, status));
            }
            (Request::Sip(side, request, status), None) => {
                around.sip(side).answer(&request, status, Default::default())
            }
            (Request::Sip(side, request, _), Some(cause)) => {
                let is_temporary = cause.kind == CauseKind::Overloaded;
                // A 503 would have the peer keep calls away too.
                let plain = || (if is_temporary { 500 } else { cause::status(cause.kind) }, cause.text().to_owned());
                let ((status, text), sip) =
                    (if side == Side::Mcptt { mcdata::refusal(cause) } else { plain() }, around.sip(side));
                let mut headers = sip.warning(&text);
                is_temporary.then(|| headers.push("Retry-After", RETRY_AFTER));
                sip.answer(&request, if status == 503 { 480 } else { status }, headers);
            }
        }
        true
    }

    pub(super) fn await_answer(&mut self, around: &mut Surroundings<'_>, id: CallId, request: Request) {
        let all = self.answers.of_message.entry(id).or_default();
        if all.len() >= MAX_REQUESTS {
            self.answer(around, request, Some(&overloaded("too many repeats of this text are waiting")));
            return;
        }
        all.push(Unanswered { request, since: around.now(), write: None });
        let Some(message) = self.messages.get(&id) else { return };
        if message.gathering.is_some() || message.texts().any(|it| self.is_link_down(it.system)) {
            self.secure(id);
        }
    }

    /// Has the message written to the disk now.
    fn secure(&mut self, id: CallId) {
        let Some((message, all)) = self.messages.get(&id).zip(self.answers.of_message.get_mut(&id)) else { return };
        let write = self.saving.secure(id, message);
        all.iter_mut().for_each(|it| _ = it.write.get_or_insert(write));
        self.answers.writes.insert((write, id));
    }

    /// All up to that [`Output::Sync`](super::Output::Sync) is on the disk, or has failed to get there.
    pub fn handle_synced(&mut self, around: &mut Surroundings<'_>, last: u64, has_succeeded: bool) {
        let later = self.answers.writes.split_off(&(last + 1, CallId(0)));
        for (_, id) in std::mem::replace(&mut self.answers.writes, later).into_iter().filter(|_| has_succeeded) {
            let safe = self.answers.take(id, |it| it.write.is_some_and(|write| write <= last));
            self.accept(around, id, safe);
            self.settle(around, id);
        }
    }

    fn accept(&mut self, around: &mut Surroundings<'_>, id: CallId, requests: Vec<Request>) {
        for request in requests {
            let has_reached = self.answer(around, request, None);
            let is_last = !self.answers.of_message.contains_key(&id);
            let Some(message) = self.messages.get_mut(&id) else { continue };
            (message.is_acknowledged, message.is_promised) = (has_reached && is_last, true);
            if !has_reached && message.gathering.is_none() {
                self.repeatable.insert(message.fingerprint, id);
            }
        }
    }

    pub(super) fn answer_if_decided(&mut self, around: &mut Surroundings<'_>, id: CallId) {
        let Some(message) = self.messages.get(&id).filter(|message| !message.is_waiting()) else { return };
        let (refusal, requests) = (message.cause_of_failure().cloned(), self.answers.take(id, |_| true));
        match refusal {
            Some(cause) => requests.into_iter().for_each(|request| _ = self.answer(around, request, Some(&cause))),
            None => self.accept(around, id, requests),
        }
    }

    pub(super) fn follow_answers(&mut self, around: &mut Surroundings<'_>, id: CallId) {
        let now = around.now();
        if self
            .answers
            .of_message
            .get(&id)
            .is_some_and(|all| all.iter().any(|it| it.write.is_none() && it.since + PATIENCE <= now))
        {
            self.secure(id);
        }
        let overdue = self.answers.take(id, |it| it.since + LAST_CHANCE <= now);
        let Some(message) = self.messages.get(&id).filter(|_| !overdue.is_empty()) else { return };
        let cause = overloaded("the text could be neither passed on nor written to state_dir");
        // Its sender is about to be told that it was not sent. What has partly been taken or sent must wait for the repeat.
        match message.is_promised || message.texts().any(|it| it.outcome <= TextOutcome::PassedOn) {
            true => _ = self.repeatable.insert(message.fingerprint, id),
            false => self.give_up(around, id, TextOutcome::Refused, cause.clone()),
        }
        overdue.into_iter().for_each(|request| _ = self.answer(around, request, Some(&cause)));
    }
}
