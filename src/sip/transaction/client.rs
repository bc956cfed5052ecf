//! Client transactions (RFC 3261 §17.1, RFC 6026 §7.2).

use std::collections::VecDeque;
use std::fmt;
use std::time::Duration;

use super::{Backoff, T2, T4, TIMEOUT};
use crate::clock::Instant;
use crate::sip::Method;
use crate::sip::dialog::envelope;
use crate::sip::message::{Headers, Request, Response};
use crate::sip::transport::{Hop, Transmit};
use crate::timers::{earliest, is_due};

const MAGIC_COOKIE: &str = "z9hG4bK";
/// How many devices may answer one INVITE.
const MAX_ANSWERS: usize = 16;

/// §17.1.3: the branch, and whether it is the CANCEL that shares it. Displays as the branch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientKey {
    pub branch: u64,
    pub is_cancel: bool,
}

impl ClientKey {
    pub fn of(response: &Headers) -> Option<Self> {
        let branch = response.top_via()?.branch?.strip_prefix(MAGIC_COOKIE)?;
        Some(Self { branch: u64::from_str_radix(branch, 16).ok()?, is_cancel: response.cseq()?.1 == "CANCEL" })
    }
    pub fn next(self) -> Self {
        Self { branch: self.branch.wrapping_add(1), ..self }
    }

    /// Of a request of ours that is cut short. Its Via comes first.
    pub fn in_fragment(request: &[u8]) -> Option<Self> {
        let start = memchr::memmem::find(request, MAGIC_COOKIE.as_bytes())? + MAGIC_COOKIE.len();
        let branch = u64::from_str_radix(std::str::from_utf8(request.get(start..start + 16)?).ok()?, 16).ok()?;
        Some(Self { branch, is_cancel: request.starts_with(b"CANCEL") })
    }
}

impl fmt::Display for ClientKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{MAGIC_COOKIE}{:016x}", self.branch)
    }
}

enum State {
    /// "Calling" for an INVITE.
    Trying,
    Proceeding,
    /// An INVITE has had a 2xx. Holds each answering dialog's tag and its ACK.
    Accepted(Vec<(String, Option<Transmit>)>),
    /// Holds the ACK of a refused INVITE.
    Completed(Option<Transmit>),
}

pub struct ClientTransaction {
    pub request: Request,
    transmit: Transmit,
    state: State,
    /// Timer A or E.
    repeat: Option<Backoff>,
    /// Timer B, D, F, K or M.
    ends: Option<Instant>,
}

impl ClientTransaction {
    pub fn start(request: Request, bytes: Vec<u8>, hop: Hop, now: Instant, out: &mut VecDeque<Transmit>) -> Self {
        let transmit = Transmit { hop, bytes: bytes.into() };
        out.push_back(transmit.clone());
        // §17.1.1.2: T2 does not cap Timer A.
        let cap = if request.method == Method::Invite { Duration::MAX } else { T2 };
        let repeat = (!hop.transport.is_reliable()).then(|| Backoff::new(now, cap));
        Self { request, transmit, state: State::Trying, repeat, ends: Some(now + TIMEOUT) }
    }

    pub fn hop(&self) -> Hop {
        self.transmit.hop
    }

    pub fn is_unheard(&self) -> bool {
        matches!(self.state, State::Trying)
    }

    pub fn is_proceeding(&self) -> bool {
        matches!(self.state, State::Proceeding)
    }

    pub fn is_pending(&self) -> bool {
        self.is_unheard() || self.is_proceeding()
    }

    pub fn give_up_at(&mut self, deadline: Instant) {
        self.ends = earliest([self.ends, Some(deadline)]);
    }

    pub fn stop_repeating(&mut self) {
        self.repeat = None;
    }

    /// Whether the response is news to the layer above.
    pub fn receive(&mut self, response: &Response, now: Instant, out: &mut VecDeque<Transmit>) -> bool {
        let is_invite = self.request.method == Method::Invite;
        if response.headers.cseq().is_none_or(|(_, method)| method != self.request.method.to_string()) {
            return false;
        }
        let tag = response.headers.tag("To").unwrap_or_default();
        match (&mut self.state, response.status) {
            (State::Trying, ..200) if is_invite => {
                self.enter(State::Proceeding, None);
                // Only an initial INVITE rings; a re-INVITE must not block its dialog for ever.
                if self.request.headers.tag("To").is_some() {
                    self.give_up_at(now + TIMEOUT);
                }
            }
            (State::Trying | State::Proceeding, ..200) => {
                self.state = State::Proceeding;
                if let Some(timer_e) = &mut self.repeat {
                    timer_e.gap = T2;
                }
            }
            (State::Trying | State::Proceeding, 200..300) if is_invite => {
                self.enter(State::Accepted(vec![(tag.to_owned(), None)]), Some(now + TIMEOUT));
            }
            (State::Trying | State::Proceeding, _) => self.complete(response, now, out),
            (State::Accepted(answers), 200..300) => match answers.iter().find(|(known, _)| known == tag) {
                Some((_, ack)) => {
                    out.extend(ack.clone());
                    return false;
                }
                None if answers.len() < MAX_ANSWERS => answers.push((tag.to_owned(), None)),
                None => return false,
            },
            (State::Completed(ack), 300..) => {
                out.extend(ack.clone());
                return false;
            }
            (State::Accepted(_) | State::Completed(_), _) => return false,
        }
        true
    }

    fn complete(&mut self, response: &Response, now: Instant, out: &mut VecDeque<Transmit>) {
        let ack = (self.request.method == Method::Invite).then(|| {
            let ack = self.companion(Method::Ack, &response.headers);
            Transmit { hop: self.hop(), bytes: ack.to_bytes().into() }
        });
        out.extend(ack.clone());
        let linger = match (self.hop().transport.is_reliable(), &ack) {
            (true, _) => Duration::ZERO,
            (false, Some(_)) => TIMEOUT,
            (false, None) => T4,
        };
        self.enter(State::Completed(ack), Some(now + linger));
    }

    fn enter(&mut self, state: State, ends: Option<Instant>) {
        (self.state, self.repeat, self.ends) = (state, None, ends);
        self.request.body = Vec::new();
        self.transmit.bytes = [].into();
    }

    /// The CANCEL (§9.1) or ACK (§17.1.1.3) that shares this INVITE's branch, with the To of `to`.
    pub fn companion(&self, method: Method, to: &Headers) -> Request {
        let ours = &self.request.headers;
        let mut headers = ours.copy_of(&["Via", "Route"]);
        let (from, to) = (ours.get("From").unwrap_or_default(), to.get("To").unwrap_or_default());
        headers.append(envelope(from, to, ours.call_id(), ours.sequence(), method));
        Request::new(method, &self.request.uri, headers)
    }

    /// Keeps the ACK of a 2xx, to send it again whenever that 2xx is repeated (§13.2.2.4).
    pub fn remember_ack(&mut self, tag: &str, transmit: Transmit) {
        if let State::Accepted(answers) = &mut self.state
            && let Some((_, ack)) = answers.iter_mut().find(|(known, _)| known == tag)
        {
            *ack = Some(transmit);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.ends, self.repeat.as_ref().map(|timer| timer.at)])
    }

    /// Whether the transaction has ended.
    pub fn handle_timeout(&mut self, now: Instant, out: &mut VecDeque<Transmit>) -> bool {
        if is_due(self.ends, now) {
            return true;
        }
        if self.repeat.as_mut().is_some_and(|timer| timer.fire(now)) {
            out.push_back(self.transmit.clone());
        }
        false
    }
}
