//! The caller's side until the final response (RFC 3261 §13.2, RFC 3262 §4, RFC 3263 §4.3).

use std::collections::VecDeque;
use std::time::Duration;

use super::established::Established;
use super::refresh::SessionTimer;
use super::{Failure, Negotiator, SessionEvent, Shared, State, Step, admit, dismiss, request_pending, respond_with};
use crate::clock::Instant;
use crate::sip::Method;
use crate::sip::body::Content;
use crate::sip::dialog::{Dialog, envelope};
use crate::sip::endpoint::{Endpoint, Input};
use crate::sip::message::{Headers, Request, Response};
use crate::sip::peers::GroupId;
use crate::sip::syntax;
use crate::sip::transaction::{ClientKey, ServerKey};
use crate::sip::transport::Hop;
use crate::timers::{earliest, is_due};

const MAX_EARLY_DIALOGS: usize = 8;
/// For an INVITE that is unlikely to get a response. Over UDP it is sent three times in this.
const BRIEF_WAIT: Duration = Duration::from_millis(1800);

pub struct Invite {
    /// URIs, without brackets or tag. `to` is the Request-URI too.
    pub from: String,
    pub to: String,
    /// Option tags.
    pub require: Vec<&'static str>,
    /// For a request that passes on a peer's.
    pub max_forwards: Option<u8>,
    /// In seconds, if the peer has asked for one (RFC 4028 §7.3).
    pub min_session_expires: Option<u32>,
    /// How many peers to pass over at first, so that each gets its turn with a call that is made again.
    pub first_peer: usize,
    /// How long the last peer may leave it without any response, if not for all of Timer B.
    pub patience: Option<Duration>,
    /// Whether it would do harm by arriving after it has been given up.
    pub is_perishable: bool,
    /// Without the offer.
    pub content: Content,
}

impl Invite {
    pub fn new(from: String, to: String, content: Content) -> Self {
        let (require, max_forwards, min_session_expires, first_peer, patience, is_perishable) = Default::default();
        Self { from, to, require, max_forwards, min_session_expires, first_peer, patience, is_perishable, content }
    }
}

/// An early dialog. Each answers our offer for itself.
struct Fork<N> {
    dialog: Dialog,
    media: N,
    rseq: Option<u32>,
    exchange: Exchange,
}

#[derive(PartialEq)]
enum Exchange {
    AnswerAwaited,
    /// An answer has come, but a later response may still correct it.
    Answered {
        reliably: bool,
    },
    /// An UPDATE has replaced the first exchange, so a repeat of its answer is stale.
    Superseded,
}

struct Attempt {
    key: ClientKey,
    request: Request,
    hop: Hop,
    sent_at: Instant,
    /// When to move on to the next peer or give up, if nothing has been heard, and for what failure.
    fails_at: Option<(Instant, Failure)>,
    /// When to settle for the last refusal, if this attempt is a guess and nothing has been heard.
    withdrawn_at: Option<Instant>,
    was_refused: bool,
}

/// What stays the same from one attempt to the next, or changes only on a peer's demand.
struct Draft {
    invite: Invite,
    offer: Vec<u8>,
    sequence: u32,
    timer: SessionTimer,
    group: GroupId,
    /// Each with whether it is up.
    spare_hops: VecDeque<(Hop, bool)>,
    /// How long each peer is waited for, if all were known to be down (§18.4).
    brief_wait: Option<Duration>,
}

pub struct Calling<N> {
    draft: Draft,
    attempt: Attempt,
    has_failed_over: bool,
    /// An earlier attempt's, which says more than a later one's silence.
    refusal: Option<(u16, Content)>,
    /// The negotiator as it was when it made the offer.
    offered: N,
    forks: Vec<Fork<N>>,
}

impl Draft {
    /// A peer that is up is not left for one that is known to be down.
    fn has_good_spare(&self, current_is_up: bool) -> bool {
        self.spare_hops.front().is_some_and(|(_, is_up)| *is_up || !current_is_up)
    }

    fn send<N: Negotiator>(&mut self, sip: &mut Endpoint, shared: &Shared<N>, (hop, is_up): (Hop, bool)) -> Attempt {
        self.sequence += 1;
        let Invite { from, to, require, max_forwards, content, .. } = &self.invite;
        let from = format!("<{from}>;tag={}", shared.local_tag);
        let mut headers = envelope(&from, &format!("<{to}>"), &shared.call_id, self.sequence, Method::Invite);
        headers.limit_forwards(*max_forwards);
        headers.append(shared.dialog_headers(sip, hop.transport));
        headers.push("Supported", sip.supported());
        if !require.is_empty() {
            headers.push("Require", require.join(", "));
        }
        headers.append(self.timer.request_headers(shared.profile.refresher));
        let envelope = Request::new(Method::Invite, to, headers);
        let mut request = envelope.clone();
        let content = sip.protected(self.group, content.clone().with_sdp(Some(self.offer.clone())));
        request.body = content.write(&mut request.headers);

        let (now, patience) = (sip.now(), sip.peers().group(self.group).failover_after);
        let fails_at = match self.brief_wait.filter(|_| !is_up) {
            Some(wait) => Some((now + wait, Failure::Unreachable)),
            None if self.has_good_spare(is_up) => Some((now + patience, Failure::NoResponse)),
            None => self.invite.patience.map(|patience| (now + patience, Failure::NoResponse)),
        };
        let key = sip.send(Some(shared.id), request, self.group, hop);
        Attempt { key, request: envelope, hop, sent_at: now, fails_at, withdrawn_at: None, was_refused: false }
    }
}

impl<N: Negotiator> Calling<N> {
    pub fn new(sip: &mut Endpoint, shared: &mut Shared<N>, invite: Invite, group: GroupId) -> Option<Self> {
        let mut spare_hops = VecDeque::from(sip.candidates(group));
        spare_hops.rotate_left(invite.first_peer.checked_rem(spare_hops.len())?);
        let hop @ (_, is_up) = spare_hops.pop_front()?;
        let brief_wait = (!is_up).then(|| BRIEF_WAIT / (1 + spare_hops.len() as u32));
        let (offer, timer) =
            (shared.media.offer(), SessionTimer::new(&shared.profile).at_least(invite.min_session_expires));
        let mut draft = Draft { invite, offer, sequence: 0, timer, group, spare_hops, brief_wait };
        let attempt = draft.send(sip, shared, hop);
        Some(Self {
            draft,
            attempt,
            has_failed_over: false,
            refusal: None,
            offered: shared.media.clone(),
            forks: Vec::new(),
        })
    }

    /// Whether the last attempt has had a refusal, rather than no response.
    pub fn was_refused(&self) -> bool {
        self.attempt.was_refused
    }

    pub fn invite_mut(&mut self) -> &mut Invite {
        &mut self.draft.invite
    }

    pub fn call_again(&mut self, sip: &mut Endpoint, shared: &mut Shared<N>, is_guess: bool) {
        sip.bind(&shared.local_tag, shared.id, self.draft.group);
        self.draft.timer = SessionTimer::new(&shared.profile).at_least(self.draft.invite.min_session_expires);
        self.draft.offer = shared.media.offer();
        self.offered = shared.media.clone();
        self.try_again(sip, shared, (self.attempt.hop, true));
        self.attempt.withdrawn_at = is_guess.then(|| sip.now() + BRIEF_WAIT);
    }

    pub fn cancel(&mut self, sip: &mut Endpoint, farewell: Content) -> Step<N> {
        self.abandon(sip, farewell);
        Step::end(None)
    }

    fn abandon(&self, sip: &mut Endpoint, farewell: Content) {
        if self.draft.invite.is_perishable {
            sip.stop_repeating(self.attempt.key);
        }
        sip.abandon(self.attempt.key, farewell);
    }

    pub fn handle(&mut self, sip: &mut Endpoint, shared: &mut Shared<N>, input: Input) -> Step<N> {
        match input {
            Input::Response(key, response) if key == self.attempt.key => {
                (self.attempt.fails_at, self.attempt.withdrawn_at) = (None, None);
                match response.status {
                    100 => Step::STAY,
                    101..200 => self.receive_provisional(sip, shared, &response),
                    200..300 => self.receive_answer(sip, shared, &response),
                    _ => self.receive_refusal(sip, shared, &response),
                }
            }
            Input::TimedOut(key) if key == self.attempt.key => self.peer_failed(sip, shared, Failure::NoResponse),
            Input::Unreachable(key) if key == self.attempt.key => self.peer_failed(sip, shared, Failure::Unreachable),
            Input::Bounced(key) if key == self.attempt.key => {
                // The only peer may be restarting, and take a repeat.
                let wait = if self.draft.spare_hops.is_empty() { BRIEF_WAIT } else { Duration::ZERO };
                let earlier = self.attempt.fails_at.take().map(|(at, _)| at);
                self.attempt.fails_at =
                    earliest([earlier, Some(self.attempt.sent_at + wait)]).map(|at| (at, Failure::Unreachable));
                self.handle_timeout(sip, shared)
            }
            Input::Request(key, request) => self.receive_request(sip, shared, key, request),
            other => dismiss(sip, other),
        }
    }

    pub fn peer(&self) -> Hop {
        self.attempt.hop
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.attempt.fails_at.as_ref().map(|(at, _)| *at), self.attempt.withdrawn_at])
    }

    pub fn handle_timeout(&mut self, sip: &mut Endpoint, shared: &Shared<N>) -> Step<N> {
        if !is_due(self.deadline(), sip.now()) {
            return Step::STAY;
        }
        self.abandon(sip, Content::default());
        match self.attempt.fails_at.take_if(|(at, _)| *at <= sip.now()) {
            Some((_, failure)) => self.peer_failed(sip, shared, failure),
            None => self.give_up(Failure::NoResponse),
        }
    }

    fn give_up(&mut self, failure: Failure) -> Step<N> {
        let refusal = self.refusal.take().map(|(status, content)| SessionEvent::Refused(status, content));
        Step::end(refusal.or(Some(SessionEvent::Failed(failure))))
    }

    fn peer_failed(&mut self, sip: &mut Endpoint, shared: &Shared<N>, failure: Failure) -> Step<N> {
        let now = sip.now();
        sip.peers().report(self.draft.group, self.attempt.hop, false, now);
        if self.try_next_peer(sip, shared) { Step::STAY } else { self.give_up(failure) }
    }

    fn try_next_peer(&mut self, sip: &mut Endpoint, shared: &Shared<N>) -> bool {
        let Some(hop) = self.draft.spare_hops.pop_front() else { return false };
        tracing::info!(from = %self.attempt.hop, to = %hop.0, "trying the next peer");
        self.has_failed_over = true;
        self.try_again(sip, shared, hop);
        true
    }

    fn try_again(&mut self, sip: &mut Endpoint, shared: &Shared<N>, hop: (Hop, bool)) {
        self.forks.clear();
        self.attempt = self.draft.send(sip, shared, hop);
    }

    fn receive_refusal(&mut self, sip: &mut Endpoint, shared: &mut Shared<N>, response: &Response) -> Step<N> {
        let content = Content::read_tolerantly(&response.headers, &response.body);
        self.refusal = Some((response.status, content.clone()));
        // Once the callee has been reached, a 503 is about the call and not about the peer.
        let is_worth_another = response.status == 503 && self.forks.is_empty() && self.draft.has_good_spare(true);
        if is_worth_another && self.try_next_peer(sip, shared) {
            return Step::STAY;
        }
        if !self.forks.is_empty() {
            shared.media = self.offered.clone();
        }
        self.attempt.was_refused = true;
        Step::end(Some(SessionEvent::Refused(response.status, content)))
    }

    fn find_fork(&self, response: &Response) -> Option<usize> {
        self.forks.iter().position(|fork| fork.dialog.remote_tag() == response.headers.tag("To"))
    }

    fn new_fork(&self, response: &Response) -> Fork<N> {
        let dialog = Dialog::as_caller(&self.attempt.request, &response.headers, self.draft.group, self.attempt.hop);
        Fork { dialog, media: self.offered.clone(), rseq: None, exchange: Exchange::AnswerAwaited }
    }

    fn receive_provisional(&mut self, sip: &mut Endpoint, shared: &mut Shared<N>, response: &Response) -> Step<N> {
        let index = self.find_fork(response).unwrap_or(self.forks.len());
        if index == MAX_EARLY_DIALOGS {
            return Step::STAY;
        }
        if index == self.forks.len() {
            self.forks.push(self.new_fork(response));
        }
        let fork = &mut self.forks[index];
        let rseq = response
            .headers
            .get("RSeq")
            .and_then(syntax::number::<u32>)
            .filter(|_| response.headers.has_token("Require", "100rel"));
        if let Some(rseq) = rseq {
            // RFC 3262 §4: a repeat, or one that overtook another, is not acted on.
            if fork.rseq.is_some_and(|last| last.checked_add(1) != Some(rseq)) {
                return Step::STAY;
            }
            fork.rseq = Some(rseq);
            fork.dialog.refresh_target(&response.headers);
            let rack = Headers::default().with("RAck", format_args!("{rseq} {} INVITE", self.draft.sequence));
            sip.send_in_dialog(None, &mut fork.dialog, Method::PRack, rack.into());
        }
        let content = Content::read_tolerantly(&response.headers, &response.body);
        // An unusable early answer costs only the early media; the 2xx decides.
        if let Some(sdp) = content.sdp().filter(|_| fork.exchange != Exchange::Superseded)
            && fork.media.take_answer(sdp).is_ok()
        {
            let reliably = rseq.is_some() || fork.exchange == Exchange::Answered { reliably: true };
            fork.exchange = Exchange::Answered { reliably };
            shared.media = fork.media.clone();
        }
        if response.status == 199 {
            // RFC 6228: that early dialog is over, which is no progress.
            self.forks.remove(index);
            return Step::STAY;
        }
        Step::report(SessionEvent::Provisional(response.status, content))
    }

    fn receive_answer(&mut self, sip: &mut Endpoint, shared: &mut Shared<N>, response: &Response) -> Step<N> {
        let mut fork = match self.find_fork(response) {
            Some(index) => self.forks.swap_remove(index),
            None => self.new_fork(response),
        };
        fork.dialog.confirm(&response.headers);
        sip.ack(self.attempt.key, &fork.dialog, self.attempt.request.headers.sequence());

        shared.media = fork.media;
        let content = Content::read_tolerantly(&response.headers, &response.body);
        let outcome = match fork.exchange {
            Exchange::Superseded => Ok(()),
            Exchange::Answered { .. } if content.sdp().is_none() => Ok(()),
            _ => shared.take_answer(&content),
        };
        self.draft.timer.confirm(&response.headers);
        let allows_update = response.headers.has_token("Allow", "UPDATE");
        let mut established = Established::new(sip, fork.dialog, self.draft.timer.clone(), allows_update, None);
        established.keep_standing(&self.draft.invite.content.headers);
        let event = outcome.map_or_else(SessionEvent::Failed, |()| SessionEvent::Answered(content));
        Step(Some(State::Established(Box::new(established))), Some(event))
    }

    fn receive_request(
        &mut self,
        sip: &mut Endpoint,
        shared: &mut Shared<N>,
        key: ServerKey,
        request: Request,
    ) -> Step<N> {
        let Some(fork) = self.forks.iter_mut().find(|fork| fork.dialog.owns(&request.headers)) else {
            return self.receive_overtaking(sip, shared, key, request);
        };
        if !admit(sip, &mut fork.dialog, &key, &request) {
            return Step::STAY;
        }
        match request.method {
            Method::Update => {
                let is_settled = matches!(fork.exchange, Exchange::Answered { reliably: true } | Exchange::Superseded);
                let current = std::mem::replace(&mut shared.media, fork.media.clone());
                let outcome = shared.early_update(sip, &mut fork.dialog, &request, (!is_settled).then(request_pending));
                if outcome.as_ref().is_ok_and(|reply| reply.sdp().is_some()) {
                    (fork.media, fork.exchange) = (shared.media.clone(), Exchange::Superseded);
                } else {
                    shared.media = current;
                }
                respond_with(sip, &key, outcome);
            }
            Method::Invite => respond_with(sip, &key, Err(request_pending())),
            _ => return self.receive_overtaking(sip, shared, key, request),
        }
        Step::STAY
    }

    /// A callee sends BYE only after its 2xx (§15), so all of those were lost: the call is over.
    fn receive_overtaking(
        &mut self,
        sip: &mut Endpoint,
        shared: &Shared<N>,
        key: ServerKey,
        request: Request,
    ) -> Step<N> {
        // After a failover it may as well come from the peer that was left.
        if request.method != Method::Bye || request.headers.call_id() != shared.call_id || self.has_failed_over {
            return dismiss(sip, Input::Request(key, request));
        }
        sip.respond(&key, 200, Content::default());
        self.abandon(sip, Content::default());
        Step::end(Some(SessionEvent::HungUp(Content::read_tolerantly(&request.headers, &request.body))))
    }
}
