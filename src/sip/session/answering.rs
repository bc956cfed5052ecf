//! The callee's side until its final response (RFC 3261 §13.3, RFC 3262 §3 and §5).

use std::collections::VecDeque;
use std::time::Duration;

use super::established::{Established, Unconfirmed};
use super::refresh::SessionTimer;
use super::{
    Failure, Negotiator, Refusal, SessionEvent, Shared, State, Step, admit, dismiss, request_pending, respond_with,
    retry_later,
};
use crate::clock::Instant;
use crate::sip::Method;
use crate::sip::body::{Content, SDP};
use crate::sip::dialog::Dialog;
use crate::sip::endpoint::{Endpoint, Input, Invitation};
use crate::sip::message::{Headers, Request};
use crate::sip::peers::GroupId;
use crate::sip::syntax;
use crate::sip::transaction::ServerKey;
use crate::sip::transport::Hop;
use crate::timers::{earliest, is_due};

/// Provisional responses that may wait for a PRACK; beyond that the oldest is dropped.
const MAX_QUEUED_REPLIES: usize = 8;
/// §13.3.1.1: proxies give up on an INVITE that falls silent.
const PROVISIONAL_INTERVAL: Duration = Duration::from_secs(60);

enum Exchange {
    /// Holds the answer once it has gone out unreliably: the 200 must say the same (§13.2.1).
    AnswerOwed(Option<Vec<u8>>),
    OfferOwed,
    AnswerAwaited,
    Complete,
}

struct Reply {
    status: u16,
    content: Content,
    early_media: bool,
}

pub struct Answering {
    transaction: ServerKey,
    sequence: u32,
    dialog: Dialog,
    timer: SessionTimer,
    timer_headers: Headers,
    peer_allows_update: bool,
    exchange: Exchange,
    /// The last RSeq used, if the caller takes reliable responses.
    rseq: Option<u32>,
    awaits_prack: bool,
    queue: VecDeque<Reply>,
    repeat_provisional: Option<(u16, Instant)>,
    expires: Option<Instant>,
}

impl Answering {
    pub fn new<N: Negotiator>(
        sip: &mut Endpoint,
        shared: &Shared<N>,
        invitation: &Invitation,
        group: GroupId,
    ) -> Result<(Self, Content), Refusal> {
        let invite = &invitation.request.headers;
        let content = match shared.read_body(sip, &invitation.request) {
            Err(_) if invitation.is_urgent => Content::read_partly(invite, &invitation.request.body),
            read => read?,
        };
        if !invitation.is_urgent
            && invite.get("Accept").is_some()
            && ![SDP, "application/*", "*/*"].iter().any(|range| invite.has_token("Accept", range))
        {
            return Err((406, sip.warning("Accept rules out application/sdp")));
        }
        let mut timer = SessionTimer::new(&shared.profile);
        let timer_headers = match timer.accept(invite, shared.profile.refresher) {
            // As for a caller without timers: we refresh.
            Err(_) if invitation.is_urgent => timer.accept(&Headers::default(), None),
            accepted => accepted,
        }?;

        let source = invitation.source;
        let listed = invitation.groups.iter().find(|(listed, _)| *listed == group);
        let address = listed.map_or(source.address, |(_, address)| *address);
        let hop = Hop { address, connection: source.transport.is_reliable().then_some(source.address), ..source };
        let is_reliable = invite.has_token("Require", "100rel") || invite.has_token("Supported", "100rel");
        let expires = invite.get("Expires").and_then(syntax::number::<u32>);
        let state = Self {
            transaction: invitation.transaction.clone(),
            sequence: invite.sequence(),
            dialog: Dialog::as_callee(invite, &shared.local_tag, group, hop),
            timer,
            timer_headers,
            peer_allows_update: invite.has_token("Allow", "UPDATE"),
            exchange: if content.sdp().is_some() { Exchange::AnswerOwed(None) } else { Exchange::OfferOwed },
            rseq: is_reliable.then(|| sip.random(0..=1 << 30) as u32),
            awaits_prack: false,
            queue: VecDeque::new(),
            repeat_provisional: None,
            expires: expires.map(|seconds| sip.now() + Duration::from_secs(seconds.into())),
        };
        Ok((state, content))
    }

    pub fn reply<N: Negotiator>(
        &mut self,
        sip: &mut Endpoint,
        shared: &mut Shared<N>,
        status: u16,
        content: Content,
        early_media: bool,
    ) -> Step<N> {
        if self.queue.len() == MAX_QUEUED_REPLIES {
            self.queue.pop_front();
        }
        self.queue.push_back(Reply { status, content, early_media });
        self.flush(sip, shared)
    }

    /// One reliable response is out at a time, and the 200 does not overtake it.
    pub fn flush<N: Negotiator>(&mut self, sip: &mut Endpoint, shared: &mut Shared<N>) -> Step<N> {
        while !self.awaits_prack
            && shared.media.is_ready()
            && let Some(Reply { status, mut content, early_media }) = self.queue.pop_front()
        {
            let is_final = status >= 200;
            let sdp = self.description(&mut shared.media, is_final || self.rseq.is_some(), is_final || early_media);
            content.headers.append(shared.dialog_headers(sip, self.dialog.hop.transport));
            if is_final {
                content.headers.push("Supported", sip.supported());
                content.headers.append(std::mem::take(&mut self.timer_headers));
                sip.respond(&self.transaction, status, content.with_sdp(sdp));
                return Step(Some(State::Established(Box::new(self.established(sip)))), None);
            }
            if let Some(rseq) = &mut self.rseq {
                *rseq += 1;
                content.headers.append(Headers::default().with("Require", "100rel").with("RSeq", *rseq));
                self.awaits_prack = true;
            }
            sip.respond(&self.transaction, status, content.with_sdp(sdp));
            self.repeat_provisional = Some((status, sip.now() + PROVISIONAL_INTERVAL));
        }
        Step::STAY
    }

    /// The SDP for the next response, if it gets one.
    fn description(&mut self, media: &mut impl Negotiator, is_reliable: bool, answer_now: bool) -> Option<Vec<u8>> {
        match &mut self.exchange {
            Exchange::AnswerOwed(sent) if answer_now || sent.is_some() => {
                let answer = sent.get_or_insert_with(|| media.answer()).clone();
                if is_reliable {
                    self.exchange = Exchange::Complete;
                }
                Some(answer)
            }
            // §13.2.1: the offer goes in the first reliable response that is no failure.
            Exchange::OfferOwed if is_reliable => {
                self.exchange = Exchange::AnswerAwaited;
                Some(media.offer())
            }
            _ => None,
        }
    }

    fn established(&self, sip: &Endpoint) -> Established {
        let unconfirmed = Unconfirmed {
            transaction: self.transaction.clone(),
            sequence: self.sequence,
            carries_offer: matches!(self.exchange, Exchange::AnswerAwaited),
            is_initial: true,
        };
        Established::new(sip, self.dialog.clone(), self.timer.clone(), self.peer_allows_update, Some(unconfirmed))
    }

    pub fn refuse<N>(
        &mut self,
        sip: &mut Endpoint,
        status: u16,
        content: Content,
        event: Option<SessionEvent>,
    ) -> Step<N> {
        sip.respond(&self.transaction, status, content);
        Step::end(event)
    }

    pub fn handle<N: Negotiator>(&mut self, sip: &mut Endpoint, shared: &mut Shared<N>, input: Input) -> Step<N> {
        match input {
            Input::Cancel(cancel) => self.withdrawn(sip, &cancel),
            Input::Unacknowledged(_) => Step::fail(Failure::NoAcknowledgement),
            Input::Request(key, request) if admit(sip, &mut self.dialog, &key, &request) => match request.method {
                Method::PRack => self.receive_prack(sip, shared, &key, &request),
                Method::Bye => {
                    sip.respond(&key, 200, Content::default());
                    self.withdrawn(sip, &request)
                }
                _ => {
                    let outcome = self.receive_update(sip, shared, &request);
                    respond_with(sip, &key, outcome);
                    Step::STAY
                }
            },
            Input::Request(..) => Step::STAY,
            other => dismiss(sip, other),
        }
    }

    fn withdrawn<N>(&mut self, sip: &mut Endpoint, request: &Request) -> Step<N> {
        let content = Content::read_tolerantly(&request.headers, &request.body);
        self.refuse(sip, 487, Content::default(), Some(SessionEvent::Cancelled(content)))
    }

    fn receive_update<N: Negotiator>(
        &mut self,
        sip: &mut Endpoint,
        shared: &mut Shared<N>,
        request: &Request,
    ) -> Result<Content, Refusal> {
        if request.method == Method::Invite {
            return Err(retry_later(sip));
        }
        let busy = match self.exchange {
            Exchange::Complete => None,
            Exchange::AnswerAwaited => Some(request_pending()),
            Exchange::AnswerOwed(_) | Exchange::OfferOwed => Some(retry_later(sip)),
        };
        shared.early_update(sip, &mut self.dialog, request, busy)
    }

    fn receive_prack<N: Negotiator>(
        &mut self,
        sip: &mut Endpoint,
        shared: &mut Shared<N>,
        key: &ServerKey,
        prack: &Request,
    ) -> Step<N> {
        let rack: Vec<&str> = prack.headers.get("RAck").unwrap_or_default().split_ascii_whitespace().collect();
        let names_ours = matches!(rack[..], [rseq, sequence, "INVITE"]
            if syntax::number(rseq) == self.rseq && syntax::number(sequence) == Some(self.sequence));
        if !self.awaits_prack || !names_ours {
            sip.respond(key, 481, Content::default());
            return Step::STAY;
        }
        self.awaits_prack = false;
        sip.acknowledge(&self.transaction);

        let content = Content::read_tolerantly(&prack.headers, &prack.body);
        let outcome = match (&self.exchange, content.sdp()) {
            (Exchange::AnswerAwaited, _) => shared.take_answer(&content).map(|()| {
                self.exchange = Exchange::Complete;
                None
            }),
            (Exchange::Complete, Some(offer)) => {
                shared.media.take_offer(offer).map(|()| Some(shared.media.answer())).map_err(Failure::Media)
            }
            _ => Ok(None),
        };
        // RFC 3262 §3: a PRACK that matches gets a 2xx, whatever it carries.
        sip.respond(key, 200, Content::default().with_sdp(outcome.as_ref().ok().cloned().flatten()));
        outcome.map_or_else(Step::fail, |_| self.flush(sip, shared))
    }

    pub fn peer(&self) -> Hop {
        self.dialog.hop
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.expires, self.repeat_provisional.map(|(_, at)| at)])
    }

    pub fn handle_timeout<N: Negotiator>(&mut self, sip: &mut Endpoint, shared: &mut Shared<N>) -> Step<N> {
        if is_due(self.expires, sip.now()) {
            // §13.3.1.
            return self.refuse(sip, 487, Content::default(), Some(SessionEvent::Failed(Failure::Expired)));
        }
        match self.repeat_provisional.take_if(|(_, at)| *at <= sip.now()) {
            Some((status, _)) => self.reply(sip, shared, status, Content::default(), false),
            None => Step::STAY,
        }
    }
}
