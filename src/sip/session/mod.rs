//! One INVITE usage, from either end (RFC 3261 §13 to §15).
//!
//! ```text
//!               Answering ──┐
//!                           ├──> Established ──> Closed
//! Preparing ──> Calling ────┘
//!                 ↑  ↓
//!               Refused
//! ```
//!
//! A session decides which message carries an offer or an answer; a [`Negotiator`] decides what
//! they say. It answers PRACK, UPDATE and re-INVITE itself, so its owner sees only the call.

mod answering;
mod calling;
mod established;
mod referral;
mod refresh;

use serde::{Deserialize, Serialize};

use std::borrow::Cow;
use std::time::Duration;

use answering::Answering;
use calling::Calling;
pub use calling::Invite;
use established::Established;
pub use refresh::Refresher;

use super::body::{Content, SDP};
use super::dialog::Dialog;
use super::endpoint::{Endpoint, Input, Invitation, SessionId};
use super::message::{Headers, Request};
use super::peers::GroupId;
use super::transaction::ServerKey;
use super::transport::{Hop, Transport};
use crate::clock::Instant;
use crate::sip::Method;

/// Our side of RFC 3264. It is cloned for each fork of an INVITE.
pub trait Negotiator: Clone {
    /// If not, our first offer or answer waits for [`Session::go_on`].
    fn is_ready(&self) -> bool;
    fn offer(&mut self) -> Vec<u8>;
    /// For a peer that has asked for an offer: all that we could do (RFC 3261 §14.2).
    fn full_offer(&mut self) -> Vec<u8>;
    /// An offer that is refused, with the reason, changes nothing.
    fn take_offer(&mut self, sdp: &[u8]) -> Result<(), String>;
    /// The answer to the offer last taken.
    fn answer(&mut self) -> Vec<u8>;
    fn take_answer(&mut self, sdp: &[u8]) -> Result<(), String>;
}

/// Our Contact, less the address: `<sip:{user}@address{uri_params}>{features}`.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Contact {
    pub user: String,
    pub uri_params: Cow<'static, str>,
    pub features: String,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Profile {
    pub contact: Contact,
    /// Body types that the owner reads, beside SDP.
    #[serde(skip)]
    pub body_types: &'static [&'static str],
    /// The one package that the owner takes in INFO (RFC 6086).
    #[serde(skip)]
    pub info_package: &'static str,
    /// The body types that it takes in an INFO without a package.
    #[serde(skip)]
    pub legacy_info_types: &'static [&'static str],
    /// Takes from a re-INVITE that has failed what must not be sent at a later time.
    #[serde(skip, default = "change_nothing")]
    pub before_repeating: fn(&mut Content),
    /// The reason for which a re-INVITE or UPDATE is forbidden, if it is.
    #[serde(skip, default = "object_to_nothing")]
    pub objection: fn(&Content) -> Option<&'static str>,
    /// The session interval that we ask for, in seconds.
    pub session_expires: u32,
    /// Who refreshes when a caller leaves the choice to us; as caller, whom we propose.
    pub refresher: Option<Refresher>,
}

fn change_nothing() -> fn(&mut Content) {
    |_| {}
}

fn object_to_nothing() -> fn(&Content) -> Option<&'static str> {
    |_| None
}

pub enum SessionEvent {
    Provisional(u16, Content),
    Answered(Content),
    Refused(u16, Content),
    Cancelled(Content),
    HungUp(Content),
    /// A re-INVITE or UPDATE has been accepted. Most are mere refreshes.
    Modified(Content),
    /// A re-INVITE of ours has been refused for good, and the session is as it was. `sent` lacks the offer.
    ChangeRefused {
        status: u16,
        refusal: Content,
        sent: Content,
    },
    /// Whether the peer has taken our latest INFO.
    InfoAnswered(bool),
    Informed(Content),
    /// A REFER, which the owner must accept or refuse at once.
    Referred(Content),
    /// An INFO that names no package.
    LegacyInfo(Content),
    /// The session cannot go on. The owner says why, with [`Session::close`].
    Failed(Failure),
}

#[derive(Debug)]
pub enum Failure {
    NoResponse,
    Unreachable,
    NoAcknowledgement,
    /// The peer's refresh did not come, or its INVITE's Expires ran out.
    Expired,
    /// The peer has said that it knows no such dialog.
    DialogGone,
    Media(String),
}

/// What a session outlasts, of the failures of a re-INVITE or UPDATE that RFC 3261 §14.1 ends it for.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd, Serialize, Deserialize)]
pub enum Endurance {
    #[default]
    Usual,
    /// A 2xx without a usable answer. The media stay as they were.
    OddAnswers,
    /// That, no response, and any refusal but 481.
    Silence,
}

/// What every state needs.
#[derive(Serialize, Deserialize)]
struct Shared<N> {
    id: SessionId,
    call_id: String,
    local_tag: String,
    profile: Profile,
    media: N,
    /// See [`Session::set_standing`].
    #[serde(skip)]
    standing: Content,
    #[serde(default)]
    endurance: Endurance,
}

enum State<N> {
    Answering(Box<Answering>),
    /// Its INVITE waits for the negotiator.
    Preparing(Box<Invite>, GroupId),
    Calling(Box<Calling<N>>),
    Established(Box<Established>),
    /// Closed, unless the owner has its INVITE sent again in other words.
    Refused(Box<Calling<N>>),
    Closed,
}

/// What a state makes of an input: perhaps another state, perhaps news for the owner.
struct Step<N>(Option<State<N>>, Option<SessionEvent>);

impl<N> Step<N> {
    const STAY: Self = Self(None, None);

    fn report(event: SessionEvent) -> Self {
        Self(None, Some(event))
    }

    fn fail(failure: Failure) -> Self {
        Self::report(SessionEvent::Failed(failure))
    }

    fn end(event: Option<SessionEvent>) -> Self {
        Self(Some(State::Closed), event)
    }
}

/// The status and header fields with which a request is refused.
type Refusal = (u16, Headers);

#[derive(Serialize, Deserialize)]
#[serde(bound(serialize = "N: Serialize", deserialize = "N: Deserialize<'de>"))]
pub struct Session<N> {
    shared: Shared<N>,
    #[serde(serialize_with = "State::save", deserialize_with = "State::load")]
    state: State<N>,
}

/// Only a confirmed dialog can do without its transactions. Any other is read back as closed.
impl<N> State<N> {
    fn save<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if let Self::Established(state) = self { Some(state) } else { None }.serialize(serializer)
    }

    fn load<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Option::deserialize(deserializer)?.map_or(Self::Closed, Self::Established))
    }
}

impl<N: Negotiator> Session<N> {
    /// Takes on an INVITE and gives its content. One that SIP itself rules out (400, 406, 415,
    /// 422) is refused here, and its status given instead. The owner hands the offer, if there is
    /// one, to the negotiator, because it has more to say about a refusal than a status.
    pub fn incoming(
        sip: &mut Endpoint,
        id: SessionId,
        invitation: &Invitation,
        group: GroupId,
        profile: Profile,
        media: N,
    ) -> Result<(Self, Content), u16> {
        let call_id = invitation.request.headers.call_id().to_owned();
        let shared = Shared::new(id, call_id, invitation.local_tag.clone(), profile, media);
        match Answering::new(sip, &shared, invitation, group) {
            Ok((state, content)) => {
                sip.bind(&shared.local_tag, id, group);
                sip.adopt(&invitation.transaction, id, group);
                Ok((Self { shared, state: State::Answering(Box::new(state)) }, content))
            }
            Err((status, headers)) => {
                sip.respond(&invitation.transaction, status, headers.into());
                Err(status)
            }
        }
    }

    /// Invites the best peer of `group`. `None` if no peer's address is known.
    pub fn outgoing(
        sip: &mut Endpoint,
        id: SessionId,
        invite: Invite,
        group: GroupId,
        profile: Profile,
        media: N,
    ) -> Option<Self> {
        let (call_id, local_tag) = (sip.token() + &sip.token(), sip.token());
        let mut shared = Shared::new(id, call_id, local_tag, profile, media);
        let state = match shared.media.is_ready() {
            true => State::Calling(Box::new(Calling::new(sip, &mut shared, invite, group)?)),
            false => State::Preparing(Box::new(invite), group),
        };
        sip.bind(&shared.local_tag, id, group);
        Some(Self { shared, state })
    }

    /// The negotiator has become ready.
    pub fn go_on(&mut self, sip: &mut Endpoint) -> Option<SessionEvent> {
        let step = match std::mem::replace(&mut self.state, State::Closed) {
            State::Preparing(invite, group) => match Calling::new(sip, &mut self.shared, *invite, group) {
                Some(state) => Step(Some(State::Calling(Box::new(state))), None),
                None => Step::end(Some(SessionEvent::Failed(Failure::Unreachable))),
            },
            State::Answering(mut state) => {
                let Step(next, event) = state.flush(sip, &mut self.shared);
                Step(next.or(Some(State::Answering(state))), event)
            }
            other => Step(Some(other), None),
        };
        self.apply(sip, step)
    }

    /// The INVITE that has just been refused, and its offer, to be changed for [`Self::call_again`].
    pub fn refused_invite(&mut self) -> Option<(&mut Invite, &mut N)> {
        let State::Refused(state) = &mut self.state else { return None };
        Some((state.invite_mut(), &mut self.shared.media))
    }

    /// RFC 3261 §8.1.3.5. A change that `is_guess` is not waited for long: the refusal is reported again instead.
    pub fn call_again(&mut self, sip: &mut Endpoint, is_guess: bool) {
        self.state = match std::mem::replace(&mut self.state, State::Closed) {
            State::Refused(mut state) => {
                state.call_again(sip, &mut self.shared, is_guess);
                State::Calling(state)
            }
            other => other,
        };
    }

    /// The fields of every re-INVITE and UPDATE, and the bodies of a re-INVITE that has none beside its offer.
    pub fn set_standing(&mut self, content: Content) {
        self.shared.standing = content;
    }

    pub fn set_endurance(&mut self, endurance: Endurance) {
        self.shared.endurance = endurance;
    }

    /// Changes the Resource-Priority of our refreshes, if they have one.
    pub fn restate_priority(&mut self, value: &str) {
        if let State::Established(state) = &mut self.state {
            state.restate_priority(value);
        }
    }

    /// Hands a session that `invitation` has just made to another owner.
    pub fn reassign(&mut self, sip: &mut Endpoint, id: SessionId, invitation: &Invitation, group: GroupId) {
        self.shared.id = id;
        sip.bind(&self.shared.local_tag, id, group);
        sip.adopt(&invitation.transaction, id, group);
    }

    /// After it has been read from a checkpoint. `usual` has what no checkpoint holds of a profile.
    pub fn resume(&mut self, sip: &mut Endpoint, group: GroupId, usual: Profile) {
        let Profile { contact, session_expires, refresher, .. } = self.shared.profile.clone();
        self.shared.profile = Profile { contact, session_expires, refresher, ..usual };
        if let State::Established(state) = &mut self.state {
            sip.bind(&self.shared.local_tag, self.shared.id, group);
            state.resume(sip);
        }
    }

    pub fn owes_offer(&self) -> bool {
        matches!(&self.state, State::Established(state) if state.owes_offer)
    }

    pub fn id(&self) -> SessionId {
        self.shared.id
    }

    pub fn call_id(&self) -> &str {
        &self.shared.call_id
    }

    pub fn media(&self) -> &N {
        &self.shared.media
    }

    pub fn media_mut(&mut self) -> &mut N {
        &mut self.shared.media
    }

    pub fn is_focus(&self) -> bool {
        self.shared.profile.contact.features.contains(";isfocus")
    }

    pub fn peer(&self) -> Option<Hop> {
        match &self.state {
            State::Answering(state) => Some(state.peer()),
            State::Calling(state) => Some(state.peer()),
            State::Established(state) => Some(state.peer()),
            State::Preparing(..) | State::Refused(_) | State::Closed => None,
        }
    }

    pub fn is_closed(&self) -> bool {
        matches!(self.state, State::Refused(_) | State::Closed)
    }

    pub fn is_established(&self) -> bool {
        matches!(self.state, State::Established(_))
    }

    pub fn handle(&mut self, sip: &mut Endpoint, input: Input) -> Option<SessionEvent> {
        if let (Input::Request(key, request), State::Answering(_) | State::Calling(_)) = (&input, &self.state)
            && matches!(request.method, Method::Info | Method::Refer)
        {
            let refusal = retry_later(sip);
            respond_with(sip, key, Err(refusal));
            return None;
        }
        let step = match &mut self.state {
            State::Answering(state) => state.handle(sip, &mut self.shared, input),
            State::Calling(state) => state.handle(sip, &mut self.shared, input),
            State::Established(state) => state.handle(sip, &mut self.shared, input),
            State::Preparing(..) | State::Refused(_) | State::Closed => dismiss(sip, input),
        };
        self.apply(sip, step)
    }

    pub fn deadline(&self) -> Option<Instant> {
        match &self.state {
            State::Answering(state) => state.deadline(),
            State::Calling(state) => state.deadline(),
            State::Established(state) => state.deadline(),
            State::Preparing(..) | State::Refused(_) | State::Closed => None,
        }
    }

    pub fn handle_timeout(&mut self, sip: &mut Endpoint) -> Option<SessionEvent> {
        let step = match &mut self.state {
            State::Answering(state) => state.handle_timeout(sip, &mut self.shared),
            State::Calling(state) => state.handle_timeout(sip, &self.shared),
            State::Established(state) => state.handle_timeout(sip, &mut self.shared),
            State::Preparing(..) | State::Refused(_) | State::Closed => Step::STAY,
        };
        self.apply(sip, step)
    }

    /// Sends a provisional response or the 200. `early_media` puts our answer in a provisional one.
    pub fn reply(&mut self, sip: &mut Endpoint, status: u16, content: Content, early_media: bool) {
        if let State::Answering(state) = &mut self.state {
            let step = state.reply(sip, &mut self.shared, status, content, early_media);
            self.apply(sip, step);
        }
    }

    /// Sends a re-INVITE, as soon as the dialog allows one. `news` replaces any that is unsent.
    pub fn reoffer(&mut self, sip: &mut Endpoint, news: Option<Content>) {
        if let State::Established(state) = &mut self.state {
            state.reoffer(sip, &mut self.shared, news);
        }
    }

    pub fn inform(&mut self, sip: &mut Endpoint, content: Content) {
        if let State::Established(state) = &mut self.state {
            state.inform(sip, self.shared.id, content);
        }
    }

    pub fn refuse_refer(&mut self, sip: &mut Endpoint, status: u16, headers: Headers) {
        if let State::Established(state) = &mut self.state {
            state.referral.refuse(sip, status, headers);
        }
    }

    /// [`Self::conclude_refer`] is to follow within `time`.
    pub fn accept_refer(&mut self, sip: &mut Endpoint, time: Duration) {
        if let State::Established(state) = &mut self.state {
            let headers = self.shared.dialog_headers(sip, state.peer().transport);
            state.referral.accept(sip, &mut state.dialog, headers, time);
        }
    }

    pub fn conclude_refer(&mut self, sip: &mut Endpoint, status: u16) {
        if let State::Established(state) = &mut self.state {
            let headers = self.shared.dialog_headers(sip, state.peer().transport);
            state.referral.conclude(sip, &mut state.dialog, headers, status);
        }
    }

    /// Ends the session as its state requires: with `status`, a CANCEL or a BYE.
    pub fn close(&mut self, sip: &mut Endpoint, status: u16, content: Content) {
        let step = match &mut self.state {
            State::Answering(state) => state.refuse(sip, status, content, None),
            State::Calling(state) => state.cancel(sip, content),
            State::Established(state) => state.hang_up(sip, content),
            State::Preparing(..) => Step::end(None),
            State::Refused(_) | State::Closed => Step::STAY,
        };
        self.apply(sip, step);
    }

    fn apply(&mut self, sip: &mut Endpoint, Step(next, event): Step<N>) -> Option<SessionEvent> {
        if let Some(next) = next {
            self.state = match (std::mem::replace(&mut self.state, State::Closed), next) {
                (State::Calling(state), State::Closed) if state.was_refused() => State::Refused(state),
                (_, next) => next,
            };
            if self.is_closed() {
                sip.unbind(&self.shared.local_tag);
            }
        }
        event
    }
}

impl<N: Negotiator> Shared<N> {
    fn new(id: SessionId, call_id: String, local_tag: String, profile: Profile, media: N) -> Self {
        Self { id, call_id, local_tag, profile, media, standing: Content::default(), endurance: Endurance::Usual }
    }
    /// The fields of a message that makes a dialog or refreshes its target.
    fn dialog_headers(&self, sip: &Endpoint, transport: Transport) -> Headers {
        let Contact { user, uri_params, features } = &self.profile.contact;
        let at = if user.is_empty() { "" } else { "@" };
        let (address, transport) = (sip.address_for(transport), transport.uri_param());
        let contact = format!("<sip:{user}{at}{address}{transport}{uri_params}>{features}");
        Headers::default().with("Contact", contact).with("Allow", sip.allowed_in_calls())
    }

    fn read_body(&self, sip: &Endpoint, request: &Request) -> Result<Content, Refusal> {
        let content = Content::read(&request.headers, &request.body).map_err(|reason| (400, sip.warning(reason)))?;
        if content.is_understood(self.profile.body_types) {
            return Ok(content);
        }
        let accepted = [&[SDP, "multipart/mixed"], self.profile.body_types].concat().join(", ");
        Err((415, sip.warning("a required body part is of a type not served here").with("Accept", accepted)))
    }

    fn answer_offer(&mut self, sip: &Endpoint, sdp: &[u8]) -> Result<Vec<u8>, Refusal> {
        self.media.take_offer(sdp).map_err(|reason| (488, sip.warning(&reason)))?;
        Ok(self.media.answer())
    }

    fn take_answer(&mut self, content: &Content) -> Result<(), Failure> {
        let sdp = content.sdp().ok_or_else(|| "our offer got no answer".to_owned());
        sdp.and_then(|sdp| self.media.take_answer(sdp)).map_err(Failure::Media)
    }

    fn take_later_answer(&mut self, content: &Content) -> Step<N> {
        match self.take_answer(content) {
            Err(failure) if self.endurance == Endurance::Usual => Step::fail(failure),
            _ => Step::STAY,
        }
    }

    /// Answers an UPDATE in an early dialog (RFC 3311 §5.2). `busy` is the refusal for an offer.
    fn early_update(
        &mut self,
        sip: &Endpoint,
        dialog: &mut Dialog,
        update: &Request,
        busy: Option<Refusal>,
    ) -> Result<Content, Refusal> {
        let content = self.read_body(sip, update)?;
        let answer = content.sdp().map(|sdp| busy.map_or_else(|| self.answer_offer(sip, sdp), Err)).transpose()?;
        dialog.refresh_target(&update.headers);
        Ok(Content::from(self.dialog_headers(sip, dialog.hop.transport)).with_sdp(answer))
    }
}

fn dismiss<N>(sip: &mut Endpoint, input: Input) -> Step<N> {
    sip.dismiss(input);
    Step::STAY
}

/// The checks of §12.2.2, and the answer to OPTIONS. True if `request` is left for the caller.
fn admit(sip: &mut Endpoint, dialog: &mut Dialog, key: &ServerKey, request: &Request) -> bool {
    let (status, headers) = if !dialog.owns(&request.headers) {
        (481, Headers::default())
    } else if !dialog.accept_sequence(request.headers.sequence()) {
        (500, sip.warning("CSeq is out of order"))
    } else if request.method == Method::Options {
        (200, sip.capabilities())
    } else {
        return true;
    };
    sip.respond(key, status, headers.into());
    false
}

fn respond_with(sip: &mut Endpoint, key: &ServerKey, outcome: Result<Content, Refusal>) {
    match outcome {
        Ok(content) => sip.respond(key, 200, content),
        Err((status, headers)) => sip.respond(key, status, headers.into()),
    }
}

/// §14.2: an earlier request of the peer's is still open.
fn retry_later(sip: &mut Endpoint) -> Refusal {
    (500, Headers::default().with("Retry-After", sip.random(0..=10)))
}

/// §14.2: an offer of ours is still open.
fn request_pending() -> Refusal {
    (491, Headers::default())
}
