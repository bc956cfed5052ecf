//! A confirmed dialog: re-INVITE, UPDATE, refreshes and BYE (RFC 3261 §14, §15; RFC 3311).

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::referral::Referral;
use super::refresh::{Refresher, SessionTimer};
use super::{
    Endurance, Failure, Negotiator, Refusal, SessionEvent, Shared, Step, admit, dismiss, request_pending, respond_with,
};
use crate::clock::Instant;
use crate::sip::Method;
use crate::sip::body::Content;
use crate::sip::dialog::Dialog;
use crate::sip::endpoint::{Endpoint, Input, SessionId};
use crate::sip::message::{Headers, Request, Response};
use crate::sip::transaction::{ClientKey, ServerKey};
use crate::sip::transport::Hop;
use crate::timers::earliest;

/// The longest Retry-After that is waited for (§14.2 has peers choose 0 to 10 s).
const MAX_RETRY_AFTER: u64 = 10;
/// A hold, a resumption or an emergency is worth a few more tries after a server error.
const CHANGE_RETRIES: u8 = 3;
const CHANGE_RETRY_PAUSE: Duration = Duration::from_secs(2);

/// More than we can have sent since the last checkpoint. A gap in CSeq is allowed (§12.2.2).
const UNRECORDED_REQUESTS: u32 = 100;

/// A 2xx of ours whose ACK has not come.
pub struct Unconfirmed {
    pub transaction: ServerKey,
    pub sequence: u32,
    pub carries_offer: bool,
    pub is_initial: bool,
}

/// A re-INVITE, or an UPDATE without a body, whose final response has not come.
struct Pending {
    key: ClientKey,
    method: Method,
    sequence: u32,
}

#[derive(Serialize, Deserialize)]
pub struct Established {
    pub dialog: Dialog,
    #[serde(default)]
    pub referral: Referral,
    /// Whether we made the Call-ID.
    is_caller: bool,
    peer_allows_update: bool,
    timer: SessionTimer,
    refresh_at: Option<Instant>,
    expires_at: Option<Instant>,
    #[serde(skip)]
    unconfirmed: Option<Unconfirmed>,
    #[serde(skip)]
    pending: Option<Pending>,
    /// Our latest INFO, until its final response.
    #[serde(skip)]
    info: Option<ClientKey>,
    /// Whether an offer of ours has yet to be taken. Of all that is under way, a checkpoint has only this.
    pub owes_offer: bool,
    /// What we mean to send once nothing is in the way. A re-INVITE also refreshes.
    #[serde(skip)]
    wanted: Option<Method>,
    not_before: Option<Instant>,
    /// What the next re-INVITE is to say, and then the one that is out, until the peer has taken it.
    #[serde(skip)]
    unsent: Option<Content>,
    #[serde(skip)]
    untaken: Option<Content>,
    retries_left: u8,
    /// Repeated in every request, since leaving it out could be read as a change (RFC 4412 §3.2).
    standing: Headers,
    /// What that was before the change that is out.
    #[serde(skip)]
    standing_before: Option<Headers>,
    /// The BYE that waits for the first ACK (§15).
    #[serde(skip)]
    deferred_bye: Option<Content>,
}

impl Established {
    pub fn new(
        sip: &Endpoint,
        dialog: Dialog,
        timer: SessionTimer,
        peer_allows_update: bool,
        unconfirmed: Option<Unconfirmed>,
    ) -> Self {
        Self {
            dialog,
            referral: Referral::default(),
            is_caller: unconfirmed.is_none(),
            peer_allows_update,
            refresh_at: timer.refresh_at(sip.now()),
            expires_at: Some(timer.expires_at(sip.now())),
            timer,
            unconfirmed,
            pending: None,
            info: None,
            owes_offer: false,
            wanted: None,
            not_before: None,
            unsent: None,
            untaken: None,
            retries_left: 0,
            standing: Headers::default(),
            standing_before: None,
            deferred_bye: None,
        }
    }

    /// Sends again what may have been under way when the checkpoint was made.
    pub fn resume(&mut self, sip: &mut Endpoint) {
        let now = sip.now();
        sip.peers().admit(self.dialog.group, self.dialog.hop, now);
        self.dialog.local_sequence = self.dialog.local_sequence.saturating_add(UNRECORDED_REQUESTS);
        self.refresh_at = self.refresh_at.or(self.timer.we_refresh.then_some(now));
        (self.wanted, self.not_before) = self.owes_offer.then_some((Method::Invite, now)).unzip();
    }

    pub fn hang_up<N>(&mut self, sip: &mut Endpoint, content: Content) -> Step<N> {
        if self.unconfirmed.as_ref().is_some_and(|unconfirmed| unconfirmed.is_initial) {
            self.deferred_bye.get_or_insert(content);
            return Step::STAY;
        }
        sip.send_in_dialog(None, &mut self.dialog, Method::Bye, content);
        self.close(sip, None)
    }

    fn close<N>(&mut self, sip: &mut Endpoint, event: Option<SessionEvent>) -> Step<N> {
        self.confirm(sip);
        Step::end(event)
    }

    fn confirm(&mut self, sip: &mut Endpoint) -> Option<Unconfirmed> {
        self.unconfirmed.take().inspect(|unconfirmed| sip.acknowledge(&unconfirmed.transaction))
    }

    pub fn reoffer<N: Negotiator>(&mut self, sip: &mut Endpoint, shared: &mut Shared<N>, mut news: Option<Content>) {
        if let Some(news) = &mut news {
            self.standing_before.get_or_insert_with(|| self.standing.clone());
            self.keep_standing(&news.headers);
            news.headers.remove("Resource-Priority");
        }
        self.unsent = news.or(self.unsent.take()).or_else(|| Some(self.untaken.clone().unwrap_or_default()));
        (self.wanted, self.retries_left, self.owes_offer) = (Some(Method::Invite), CHANGE_RETRIES, true);
        self.send_wanted(sip, shared);
    }

    pub fn inform(&mut self, sip: &mut Endpoint, id: SessionId, content: Content) {
        self.info = Some(sip.send_in_dialog(Some(id), &mut self.dialog, Method::Info, content));
    }

    pub fn keep_standing(&mut self, headers: &Headers) {
        self.standing = headers.copy_of(&["Resource-Priority"]);
    }

    pub fn restate_priority(&mut self, value: &str) {
        if self.standing != Headers::default() && self.standing_before.is_none() {
            self.standing = Headers::default().with("Resource-Priority", value);
        }
    }

    pub fn peer(&self) -> Hop {
        self.dialog.hop
    }

    fn restart_timer(&mut self, now: Instant) {
        (self.refresh_at, self.expires_at) = (self.timer.refresh_at(now), Some(self.timer.expires_at(now)));
    }

    pub fn handle<N: Negotiator>(&mut self, sip: &mut Endpoint, shared: &mut Shared<N>, input: Input) -> Step<N> {
        let is_pending = |key: &ClientKey| self.pending.as_ref().is_some_and(|pending| pending.key == *key);
        let step = match input {
            Input::Ack(ack) => self.receive_ack(sip, shared, &ack),
            Input::Unacknowledged(key) => {
                match self.unconfirmed.take_if(|unconfirmed| unconfirmed.transaction == key) {
                    Some(_) => Step::fail(Failure::NoAcknowledgement),
                    None => Step::STAY,
                }
            }
            Input::Response(key, response) if is_pending(&key) => self.receive_response(sip, shared, &response),
            Input::Response(key, Response { status: status @ 200.., .. }) if self.info == Some(key) => {
                Step::report(SessionEvent::InfoAnswered(status < 300))
            }
            Input::TimedOut(key) | Input::Unreachable(key)
                if is_pending(&key) && shared.endurance == Endurance::Silence =>
            {
                self.receive_response(
                    sip,
                    shared,
                    &Response { status: 408, headers: Headers::default(), body: Vec::new() },
                )
            }
            Input::TimedOut(key) if is_pending(&key) => Step::fail(Failure::NoResponse),
            Input::Unreachable(key) if is_pending(&key) => Step::fail(Failure::Unreachable),
            Input::Request(key, request) if admit(sip, &mut self.dialog, &key, &request) => {
                self.receive_request(sip, shared, key, request)
            }
            Input::Request(..) => Step::STAY,
            other => dismiss(sip, other),
        };
        if step.0.is_none()
            && self.unconfirmed.is_none()
            && let Some(bye) = self.deferred_bye.take()
        {
            return self.hang_up(sip, bye);
        }
        if matches!(step, Step(None, None | Some(SessionEvent::Modified(_)))) {
            self.send_wanted(sip, shared);
        }
        step
    }

    fn receive_ack<N: Negotiator>(&mut self, sip: &mut Endpoint, shared: &mut Shared<N>, ack: &Request) -> Step<N> {
        let awaited =
            self.unconfirmed.as_ref().is_some_and(|unconfirmed| unconfirmed.sequence == ack.headers.sequence());
        let confirmed = (awaited && self.dialog.owns(&ack.headers)).then(|| self.confirm(sip)).flatten();
        let content = || Content::read_tolerantly(&ack.headers, &ack.body);
        match confirmed.filter(|unconfirmed| unconfirmed.carries_offer) {
            Some(Unconfirmed { is_initial: true, .. }) => {
                shared.take_answer(&content()).map_or_else(Step::fail, |()| Step::STAY)
            }
            Some(_) => shared.take_later_answer(&content()),
            None => Step::STAY,
        }
    }

    fn receive_request<N: Negotiator>(
        &mut self,
        sip: &mut Endpoint,
        shared: &mut Shared<N>,
        key: ServerKey,
        request: Request,
    ) -> Step<N> {
        match request.method {
            Method::Bye => {
                sip.respond(&key, 200, Content::default());
                self.close(sip, Some(SessionEvent::HungUp(Content::read_tolerantly(&request.headers, &request.body))))
            }
            Method::Invite | Method::Update => {
                let (mut taken, body) = (None, shared.read_body(sip, &request));
                let outcome = body.and_then(|content| {
                    if let Some(reason) = (shared.profile.objection)(&content) {
                        return Err((403, sip.warning(reason)));
                    }
                    self.modify(sip, shared, &key, &request, content.sdp()).inspect(|_| taken = Some(content.clone()))
                });
                respond_with(sip, &key, outcome);
                Step(None, taken.map(SessionEvent::Modified))
            }
            Method::Info if request.headers.has_token("Info-Package", shared.profile.info_package) => {
                sip.respond(&key, 200, Content::default());
                Step::report(SessionEvent::Informed(Content::read_tolerantly(&request.headers, &request.body)))
            }
            Method::Info if request.headers.get("Info-Package").is_none() && !request.body.is_empty() => {
                let (content, known) =
                    (Content::read_tolerantly(&request.headers, &request.body), shared.profile.legacy_info_types);
                if !known.iter().any(|media_type| content.part(media_type).is_some()) {
                    sip.respond(&key, 415, Headers::default().with("Accept", known.join(", ")).into());
                    return Step::STAY;
                }
                sip.respond(&key, 200, Content::default());
                Step::report(SessionEvent::LegacyInfo(content))
            }
            // RFC 6086 §4.2.2. Without a body, it is an old way of asking whether we are there.
            Method::Info => {
                let status = if request.body.is_empty() { 200 } else { 469 };
                sip.respond(&key, status, Headers::default().with("Recv-Info", shared.profile.info_package).into());
                Step::STAY
            }
            Method::Refer => self.referral.receive(sip, key, &request),
            _ => dismiss(sip, Input::Request(key, request)),
        }
    }

    /// Takes a re-INVITE or UPDATE, and gives the content of its 200.
    fn modify<N: Negotiator>(
        &mut self,
        sip: &mut Endpoint,
        shared: &mut Shared<N>,
        key: &ServerKey,
        request: &Request,
        offer: Option<&[u8]>,
    ) -> Result<Content, Refusal> {
        let is_invite = request.method == Method::Invite;
        let our_offer_is_open = self.pending.as_ref().is_some_and(|pending| pending.method == Method::Invite)
            || self.unconfirmed.as_ref().is_some_and(|unconfirmed| unconfirmed.carries_offer);
        if (is_invite || offer.is_some()) && our_offer_is_open {
            return Err(request_pending());
        }
        let mut timer = self.timer.clone();
        let keep_roles = if timer.we_refresh { Refresher::Uas } else { Refresher::Uac };
        let timer_headers = timer.accept(&request.headers, Some(keep_roles))?;
        let sdp = match offer {
            Some(offer) => Some(shared.answer_offer(sip, offer)?),
            None => is_invite.then(|| shared.media.full_offer()),
        };
        self.timer = timer;
        self.restart_timer(sip.now());
        self.dialog.refresh_target(&request.headers);
        if is_invite {
            // RFC 5407 §3.1.4: the peer has our last 2xx, even if its ACK was overtaken.
            self.confirm(sip);
            let (sequence, carries_offer) = (request.headers.sequence(), offer.is_none());
            self.unconfirmed =
                Some(Unconfirmed { transaction: key.clone(), sequence, carries_offer, is_initial: false });
        }
        let mut headers = shared.dialog_headers(sip, self.dialog.hop.transport);
        headers.append(timer_headers);
        Ok(Content::from(headers).with_sdp(sdp))
    }

    fn send_wanted<N: Negotiator>(&mut self, sip: &mut Endpoint, shared: &mut Shared<N>) {
        // §14.1: never while an INVITE is open in either direction.
        if self.pending.is_some() || self.unconfirmed.is_some() || self.not_before.is_some() {
            return;
        }
        let Some(method) = self.wanted.take() else { return };
        let mut content = Content::default();
        if method == Method::Invite {
            self.untaken = self.unsent.take().or(self.untaken.take());
            content = self.untaken.clone().unwrap_or_default();
            if content.parts.is_empty() {
                content.parts.clone_from(&shared.standing.parts);
            }
            content = content.with_sdp(Some(shared.media.offer()));
            self.untaken.iter_mut().for_each(shared.profile.before_repeating);
        }
        content.headers.append(shared.dialog_headers(sip, self.dialog.hop.transport).with("Supported", "timer"));
        content.headers.append(self.timer.request_headers(Some(self.timer.current_refresher())));
        content.headers.append(shared.standing.headers.clone());
        content.headers.append(self.standing.clone());
        let key = sip.send_in_dialog(Some(shared.id), &mut self.dialog, method, content);
        self.pending = Some(Pending { key, method, sequence: self.dialog.local_sequence });
    }

    fn receive_response<N: Negotiator>(
        &mut self,
        sip: &mut Endpoint,
        shared: &mut Shared<N>,
        response: &Response,
    ) -> Step<N> {
        let Some(Pending { key, method, sequence }) = self.pending.take_if(|_| response.status >= 200) else {
            return Step::STAY;
        };
        let status = match response.status {
            404 | 408 | 410 | 502 | 604 if shared.endurance == Endurance::Silence => 500,
            status => status,
        };
        match (status, response.headers.retry_after()) {
            (200..300, _) => {
                self.dialog.refresh_target(&response.headers);
                self.timer.confirm(&response.headers);
                self.restart_timer(sip.now());
                if method == Method::Invite {
                    (self.untaken, self.owes_offer) = (None, self.unsent.is_some());
                    self.standing_before.take_if(|_| self.unsent.is_none());
                    sip.ack(key, &self.dialog, sequence);
                    return shared.take_later_answer(&Content::read_tolerantly(&response.headers, &response.body));
                }
            }
            // §12.2.1.2, RFC 5057 §5.1.
            (408, _) => return Step::fail(Failure::NoResponse),
            (404 | 410 | 481 | 502 | 604, _) => return Step::fail(Failure::DialogGone),
            (491, _) => {
                // §14.1, in units of 10 ms.
                let wait = Duration::from_millis(10 * sip.random(if self.is_caller { 210..=400 } else { 0..=200 }));
                self.want(method, Some(sip.now() + wait));
            }
            (500, Some(seconds @ ..=MAX_RETRY_AFTER)) => {
                self.want(method, Some(sip.now() + Duration::from_secs(seconds.max(1))))
            }
            (422, _) if self.timer.raise(&response.headers) => self.want(method, None),
            (405 | 501, _) if method == Method::Update => {
                self.peer_allows_update = false;
                self.want(Method::Invite, None);
            }
            // A proxy may say this for a peer that is gone, so the session's time keeps running.
            (480 | 500.., _) if self.untaken.is_some() && self.retries_left > 0 => {
                self.retries_left -= 1;
                self.want(Method::Invite, Some(sip.now() + CHANGE_RETRY_PAUSE));
            }
            (480 | 500.., _) => {
                self.refresh_at = self.refresh_at.or(Some(self.timer.retry(sip.now())));
                return self.report_refusal(response);
            }
            // A refresh may have a Resource-Priority that no longer fits the call (RFC 4412 §4.6.2).
            (403 | 417, _) if self.standing_before.is_none() && self.standing != Headers::default() => {
                self.standing = Headers::default();
                self.want(method, None);
            }
            // The session stays as it was (§14.1), and the peer is evidently there.
            _ => {
                let step = self.report_refusal(response);
                if let Some(before) = self.standing_before.take_if(|_| self.unsent.is_none()) {
                    self.standing = before;
                }
                self.untaken = self.untaken.take().map(|_| Content::default());
                self.restart_timer(sip.now());
                return step;
            }
        }
        Step::STAY
    }

    /// Unless it was a mere refresh, or later news is waiting anyway.
    fn report_refusal<N>(&self, response: &Response) -> Step<N> {
        tracing::warn!(status = response.status, "the peer refused a change to the call");
        let Some(mut sent) = self.untaken.clone().filter(|_| self.standing_before.is_some() && self.unsent.is_none())
        else {
            return Step::STAY;
        };
        sent.headers.append(self.standing.clone());
        let refusal = Content::read_tolerantly(&response.headers, &response.body);
        Step::report(SessionEvent::ChangeRefused { status: response.status, refusal, sent })
    }

    fn want(&mut self, method: Method, not_before: Option<Instant>) {
        if self.wanted != Some(Method::Invite) {
            self.wanted = Some(method);
        }
        self.not_before = self.not_before.max(not_before);
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.refresh_at, self.expires_at, self.not_before])
    }

    pub fn handle_timeout<N: Negotiator>(&mut self, sip: &mut Endpoint, shared: &mut Shared<N>) -> Step<N> {
        if self.expires_at.take_if(|at| *at <= sip.now()).is_some() {
            return Step::fail(Failure::Expired);
        }
        if self.refresh_at.take_if(|at| *at <= sip.now()).is_some() {
            // A change that was refused gets another chance with each refresh.
            self.want(
                if self.peer_allows_update && self.untaken.is_none() { Method::Update } else { Method::Invite },
                None,
            );
        }
        self.not_before.take_if(|at| *at <= sip.now());
        self.send_wanted(sip, shared);
        Step::STAY
    }
}
