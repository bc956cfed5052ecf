//! One SIP leg of a call, in the terms of [`crate::iwf`].
//!
//! Both sides speak SIP, so the session, the offers and answers and the common headers are here
//! once. What differs between them is a [`Dialect`].

pub mod cause;
mod dialect;
pub mod dtmf_info;
mod floor_line;
pub mod geolocation;
pub mod headers;
mod keys;
mod negotiation;
pub mod protection;
mod refusal;
mod rewording;
mod sdp;
mod sdp_text;
mod transfer;
mod workaround;
pub mod xml;

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use dialect::{Addressee, Dialect};
pub use floor_line::{FloorParams, FloorPolicy};
pub use keys::{KeyOrder, i_message_in};
pub use negotiation::{MediaPolicy, Negotiation};
use protection::GroupKeyNames;
use refusal::Wording;
pub use sdp::Direction;
pub use workaround::{Workaround, Workarounds};

use crate::clock::Instant;
use crate::iwf::{
    Attachments, CallEnd, CallRequest, Cause, CauseKind, Change, Cleared, GroupCommand, GroupMode, McpttId, Party,
    Priority, Reply, Side, Stage,
};
use crate::media::{Codec, Encoding};
use crate::sip::{
    Content, Endpoint, Endurance, Failure, GroupId, Input, Invitation, Part, RETRY_AFTER, Session, SessionEvent,
    SessionId,
};

/// For any response to the invitation to an emergency group call, which is then made anew.
const EMERGENCY_PATIENCE: Duration = Duration::from_secs(8);

/// Our presence on one side.
pub struct Interface {
    pub side: Side,
    pub sip: Endpoint,
    /// One for each of the endpoint's peer groups.
    pub dialects: Vec<Box<dyn Dialect>>,
    pub media_address: IpAddr,
    /// `None` for a simulated peer, which takes a refusal as it comes.
    pub workarounds: Option<Workarounds>,
    /// For the owner to take.
    pub key_orders: VecDeque<KeyOrder>,
}

impl Interface {
    pub fn new(side: Side, sip: Endpoint, dialects: Vec<Box<dyn Dialect>>, media_address: IpAddr) -> Self {
        let (workarounds, key_orders) = (Some(Workarounds::default()), VecDeque::new());
        let mut interface = Self { side, sip, dialects: Vec::new(), media_address, workarounds, key_orders };
        interface.set_dialects(dialects);
        interface
    }

    pub fn set_dialects(&mut self, dialects: Vec<Box<dyn Dialect>>) {
        self.sip.set_body_protections(dialects.iter().map(|dialect| dialect.body_protection()).collect());
        self.dialects = dialects;
    }

    /// Applies what has worked with `system` before, and gives those that have made a difference.
    fn apply_remembered(
        &self,
        system: GroupId,
        mut apply: impl FnMut(&dyn Dialect, &Workaround) -> bool,
    ) -> Vec<Workaround> {
        let known = self.workarounds.iter().flat_map(|workarounds| workarounds.of(system, self.sip.now()));
        known.filter(|workaround| apply(self.dialect(system), workaround)).cloned().collect()
    }
    pub fn dialect(&self, system: GroupId) -> &dyn Dialect {
        &*self.dialects[system.0]
    }

    fn negotiation(&mut self, system: GroupId) -> Negotiation {
        Negotiation::new(self.dialect(system).media().clone(), self.media_address, self.sip.random(1..=1 << 48))
    }
}

pub enum LegEvent {
    Reply(Reply<Attachments>),
    /// The called alias is held by this user, or the group is part of this one. Call that anew.
    Resolved(McpttId),
    /// The peer has refused, and named another party to call. The rest is as for `End`.
    Forwarded(Party, CallEnd<Attachments>),
    /// The same, where a MESSAGE is to name that party.
    ForwardingAnnounced(CallEnd<Attachments>),
    /// The peer wants the other party to call this one instead. It must be accepted or refused at once.
    Transfer(Party),
    /// The peer has refused, and the leg has asked again by itself.
    Reworded(Workaround),
    /// The call goes on, and the peer has not taken what it was last told.
    ChangeRefused {
        cause: Cause,
        is_emergency: bool,
    },
    /// The peer has refused, and said what would work. The rest is as for `End`.
    Counter(Alternative, CallEnd<Attachments>),
    Change(Change<Attachments>),
    Command(GroupCommand),
    /// Whether the peer has taken our latest INFO.
    InfoAnswered(bool),
    /// An RFC 4733 event that has come in INFO.
    Digit(u8),
    /// The leg still has to be released, which is harmless if its peer has done that.
    End(CallEnd<Attachments>),
}

/// How a second request differs from the first (TS 23.283 10.4.2.2 step 6).
#[derive(Clone)]
pub struct Alternative {
    pub floor: bool,
    /// Ones that we accept and did not offer.
    pub codecs: Vec<Codec>,
}

/// The media of a call that we place.
pub struct MediaOffer {
    pub port: u16,
    pub floor: Option<(u16, FloorParams)>,
    /// What the other leg uses.
    pub preferred: Vec<Encoding>,
    pub extra_codecs: Vec<Codec>,
    pub group_keys: GroupKeyNames,
}

/// A call that a peer has placed.
pub struct Incoming {
    pub leg: Leg,
    pub request: CallRequest,
    pub attachments: Attachments,
}

#[derive(Serialize, Deserialize)]
pub struct Leg {
    pub system: GroupId,
    session: Session<Negotiation>,
    /// The Request-URI, if the peer has called us.
    incoming_uri: Option<String>,
    /// A change that waits for the leg to be established.
    #[serde(skip)]
    news: Option<Content>,
    /// The last change, until the peer has taken it. A checkpoint has it without its attachments.
    #[serde(default)]
    untaken: Option<Box<Change<Cleared>>>,
    calls_group: bool,
    #[serde(default)]
    addressee: Option<Addressee>,
    #[serde(skip)]
    wording: Wording,
    /// The last that we have stated, until the peer states another.
    priority: Option<Priority>,
    #[serde(skip)]
    has_failed: bool,
    #[serde(skip)]
    has_declined: bool,
}

impl Leg {
    /// An INVITE that is no valid call request has been refused, with the cause that is given.
    pub fn incoming(interface: &mut Interface, id: SessionId, invitation: &Invitation) -> Result<Incoming, Cause> {
        let (first, uri) = (invitation.groups[0].0, &invitation.request.uri);
        let mut systems = invitation.groups.iter().map(|(system, _)| *system);
        let is_shared_host = systems.clone().any(|system| system != first);
        let system =
            systems.find(|system| is_shared_host && interface.dialect(*system).recognises(invitation)).unwrap_or(first);

        let media = interface.negotiation(system);
        let profile = interface.dialects[system.0].answering_profile(&mut interface.sip, Some(&invitation.request));
        let (session, content) = Session::incoming(&mut interface.sip, id, invitation, system, profile, media)
            .map_err(|status| {
                Cause::explained(CauseKind::BadRequest, format!("the INVITE was refused with {status}"))
            })?;
        let mut leg = Self {
            system,
            session,
            incoming_uri: Some(uri.clone()),
            news: None,
            untaken: None,
            calls_group: false,
            addressee: None,
            wording: Wording::default(),
            priority: None,
            has_failed: false,
            has_declined: false,
        };
        let dialect = interface.dialect(system);
        let as_emergency =
            || invitation.is_urgent.then(|| dialect.read_emergency_request(invitation, &content)).flatten();
        let request = dialect.read_request(uri, &content).or_else(|cause| as_emergency().ok_or(cause));
        let policy = interface.dialect(system).media().floor;
        let checked = request.and_then(|(mut request, attachments)| {
            request.max_forwards = Some(content.headers.onward_max_forwards().ok_or(CauseKind::RoutingLoop)?);
            leg.media_mut().begin_keying(&request, false);
            if let Some(offer) = content.sdp() {
                leg.media_mut().consider(offer)?;
                // An emergency is not sent back over a preference.
                policy
                    .filter(|_| !request.urgency.is_emergency && request.group.is_none())
                    .map_or(Ok(()), |policy| policy.check(leg.media().remote_floor().is_some()))?;
            }
            Ok((request, attachments))
        });
        match checked {
            Ok((request, attachments)) => {
                leg.address(interface, Addressee::of(&request, false));
                Ok(Incoming { leg, request, attachments })
            }
            Err(cause) => {
                let (status, mut content) = interface.dialect(system).write_end(&Cause::clone(&cause).into(), true);
                if cause.kind == CauseKind::Overloaded {
                    content.headers.push("Retry-After", RETRY_AFTER);
                }
                content.parts.extend((status == 488).then(|| Part::new("application/sdp", leg.media().capabilities())));
                leg.refuse(interface, status, content);
                Err(cause)
            }
        }
    }

    pub fn outgoing(
        interface: &mut Interface,
        id: SessionId,
        system: GroupId,
        request: &CallRequest,
        attachments: &Cleared,
        offer: MediaOffer,
    ) -> Result<Self, Cause> {
        let mut media = interface.negotiation(system);
        media.set_port(offer.port);
        offer.floor.into_iter().for_each(|(port, params)| media.set_floor(port, params));
        media.also_offer(&offer.extra_codecs);
        media.prefer(offer.preferred);
        media.begin_keying(request, true);
        if request.group.is_some() {
            media.keying.describe_group(offer.group_keys, request.urgency.is_emergency);
        }
        media.keying.choose_offer(interface.sip.now())?;
        // Of several who are rung at once, the one who answers makes the key (TS 33.180 7.2.4).
        let draft = request.rivals.is_none().then(|| media.keying.draft_pck(None, interface.sip.now())).flatten();
        interface.key_orders.extend(draft.map(|draft| KeyOrder {
            session: id,
            system,
            urgency: request.urgency,
            draft,
        }));
        let (mut invite, profile) =
            interface.dialects[system.0].write_request(&mut interface.sip, request, attachments);
        (invite.max_forwards, invite.first_peer) = (request.max_forwards, request.earlier_attempts.into());
        // Arriving late, it would raise an emergency that is over.
        invite.is_perishable = request.urgency.is_emergency;
        invite.patience = (request.urgency.is_emergency && request.group.is_some()).then_some(EMERGENCY_PATIENCE);
        let remembered = interface.apply_remembered(system, |dialect, it| it.apply(dialect, &mut invite, &mut media));
        let session = Session::outgoing(&mut interface.sip, id, invite, system, profile, media);
        let no_address = || {
            Cause::explained(CauseKind::OutOfOrder, format!("no {} peer's host name has been resolved", interface.side))
        };
        let mut leg = Self {
            system,
            session: session.ok_or_else(no_address)?,
            incoming_uri: None,
            news: None,
            untaken: None,
            calls_group: request.group.is_some(),
            addressee: None,
            wording: Wording::new(remembered, interface.sip.now()),
            priority: Some(request.urgency.priority),
            has_failed: false,
            has_declined: false,
        };
        leg.address(interface, Addressee::of(request, true));
        Ok(leg)
    }

    fn address(&mut self, interface: &Interface, addressee: Option<Addressee>) {
        self.session.set_standing(interface.dialect(self.system).standing_content(self.is_focus(), addressee.as_ref()));
        (self.media_mut().is_floor_server, self.addressee) = (self.is_focus(), addressee);
    }

    /// The ID under which the peer hosts an ad hoc call.
    pub fn ad_hoc_group(&self) -> Option<&McpttId> {
        let Some(Addressee::Host { group, mode: GroupMode::Adhoc, .. }) = &self.addressee else { return None };
        Some(group)
    }

    /// How its INVITE differs from the usual, because that has worked before.
    pub fn remembered_workarounds(&self) -> &[Workaround] {
        &self.wording.remembered
    }

    /// Hands the leg that `invitation` has just made to a call that is up already.
    pub fn reassign(&mut self, interface: &mut Interface, id: SessionId, invitation: &Invitation) {
        self.session.reassign(&mut interface.sip, id, invitation, self.system);
    }

    /// After it has been read from a checkpoint. False if its media cannot go on.
    pub fn resume(&mut self, interface: &mut Interface) -> bool {
        let system = self.system;
        let usual = interface.dialects[system.0].answering_profile(&mut interface.sip, None);
        self.session.resume(&mut interface.sip, system, usual);
        self.address(interface, self.addressee.clone());
        let has_media = self.media_mut().resume(interface.dialect(system).media().clone(), interface.media_address);
        if let Some(change) = self.untaken.take() {
            self.announce(interface, &change);
            self.session.reoffer(&mut interface.sip, self.news.take());
        }
        has_media
    }

    pub fn inform(&mut self, interface: &mut Interface, content: Content) {
        self.session.inform(&mut interface.sip, content);
    }

    pub fn set_endurance(&mut self, endurance: Endurance) {
        self.session.set_endurance(endurance);
    }

    /// Has the peer show that it still has the call.
    pub fn probe(&mut self, interface: &mut Interface) {
        self.session.reoffer(&mut interface.sip, None);
    }

    /// Whether the callee has refused in so many words.
    pub fn has_declined(&self) -> bool {
        self.has_declined
    }

    pub fn id(&self) -> SessionId {
        self.session.id()
    }

    pub fn sip_call_id(&self) -> &str {
        self.session.call_id()
    }

    pub fn media(&self) -> &Negotiation {
        self.session.media()
    }

    pub fn media_mut(&mut self) -> &mut Negotiation {
        self.session.media_mut()
    }

    /// Whether we are the controlling function, and so the floor control server.
    pub fn is_focus(&self) -> bool {
        self.session.is_focus()
    }

    pub fn peer_host(&self) -> Option<IpAddr> {
        self.session.peer().map(|hop| hop.address.ip())
    }

    pub fn is_closed(&self) -> bool {
        self.session.is_closed()
    }

    /// And not by us, for its silence or its faults.
    pub fn is_closed_by_peer(&self) -> bool {
        self.is_closed() && !self.has_failed
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.session.deadline()
    }

    pub fn handle(&mut self, interface: &mut Interface, input: Input) -> Option<LegEvent> {
        if let Input::Prepared(made) = input {
            return self.take_i_message(interface, made);
        }
        let event = self.session.handle(&mut interface.sip, input);
        if self.untaken.take_if(|_| self.news.is_none() && !self.session.owes_offer()).is_some() {
            self.remember_wording(interface);
        }
        self.translate(interface, event?)
    }

    pub fn handle_timeout(&mut self, interface: &mut Interface) -> Option<LegEvent> {
        let event = self.session.handle_timeout(&mut interface.sip)?;
        self.translate(interface, event)
    }

    /// Tells the caller that its request has been taken on, where the dialect asks for that.
    pub fn proceed(&mut self, interface: &mut Interface, request: &CallRequest) {
        if interface.dialect(self.system).expects_progress(request) {
            let reply = Reply { stage: Stage::Progress, party: Party::default(), attachments: Cleared::default() };
            self.reply(interface, request, &reply, false);
        }
    }

    pub fn reply(
        &mut self,
        interface: &mut Interface,
        request: &CallRequest,
        reply: &Reply<Cleared>,
        early_media: bool,
    ) {
        let status = match reply.stage {
            Stage::Ringing => 180,
            Stage::Forwarded => 181,
            Stage::Progress => 183,
            Stage::Answered => 200,
        };
        let content = interface.dialect(self.system).write_reply(self.is_focus(), request, reply);
        // A PCK is signed by whoever answers, unless it must go in an offer before that.
        if reply.stage == Stage::Answered || !self.media().has_offer() {
            self.order_pck(interface, &reply.party, request.urgency);
        }
        let early_media = early_media && !self.media().keying.lacks_pck();
        self.session.reply(&mut interface.sip, status, content, early_media);
    }

    /// Whether the peer states the very priority that we last did.
    pub fn repeats(&mut self, stated: Option<Priority>) -> bool {
        self.priority.take_if(|ours| stated.is_some_and(|stated| stated != *ours));
        stated.is_some() && self.priority.is_some()
    }

    /// Has the next [`Self::update`] tell the peer of a change.
    pub fn announce(&mut self, interface: &Interface, change: &Change<Cleared>) {
        (self.priority, self.untaken) = (change.priority, Some(Box::new(change.clone())));
        let of_caller = self.incoming_uri.is_none();
        let mut news = interface.dialect(self.system).write_change(change, of_caller, self.addressee.as_ref());
        interface.apply_remembered(self.system, |dialect, workaround| workaround.reword(dialect, &mut news));
        (self.news, self.wording) = (Some(news), Wording::default());
    }

    /// Holds or resumes the peer of an established leg, and sends what has been announced.
    pub fn update(&mut self, interface: &mut Interface, direction: Direction) {
        if self.session.is_established() && (self.media_mut().set_direction(direction) || self.news.is_some()) {
            self.session.reoffer(&mut interface.sip, self.news.take());
        }
    }

    pub fn release(&mut self, interface: &mut Interface, end: &CallEnd<Cleared>) {
        if !self.is_closed() {
            let is_refusal = self.incoming_uri.is_some() && !self.session.is_established();
            let (status, mut content) = interface.dialect(self.system).write_end(end, is_refusal);
            if is_refusal && matches!(end.cause.kind, CauseKind::Overloaded | CauseKind::Draining) {
                content.headers.push("Retry-After", RETRY_AFTER);
            }
            self.refuse(interface, status, content);
        }
    }

    /// Ends the leg with `content` as it is given. `status` is used if the peer awaits our answer.
    pub fn refuse(&mut self, interface: &mut Interface, status: u16, content: Content) {
        self.session.close(&mut interface.sip, status, content);
    }

    fn translate(&mut self, interface: &mut Interface, event: SessionEvent) -> Option<LegEvent> {
        self.has_failed |= matches!(event, SessionEvent::Failed(_));
        let dialect = interface.dialect(self.system);
        let reply = |stage, content| {
            let (party, attachments) = dialect.read_reply(&content);
            LegEvent::Reply(Reply { stage, party, attachments })
        };
        Some(match event {
            SessionEvent::Provisional(180, content) => reply(Stage::Ringing, content),
            SessionEvent::Provisional(181, content) => reply(Stage::Forwarded, content),
            SessionEvent::Provisional(_, content) => reply(Stage::Progress, content),
            SessionEvent::Answered(content) => {
                let (party, attachments) = dialect.read_reply(&content);
                if let (Some(id), None | Some(Addressee::User(_))) = (&party.id, &self.addressee) {
                    self.addressee = Some(Addressee::User(id.clone()));
                }
                if let Some(Addressee::Host { mode: mode @ GroupMode::Adhoc, member, .. }) = &self.addressee
                    && let Some(group) = dialect.read_group(&content)
                {
                    self.address(interface, Some(Addressee::Host { group, mode: *mode, member: member.clone() }));
                }
                self.remember_wording(interface);
                LegEvent::Reply(Reply { stage: Stage::Answered, party, attachments })
            }
            SessionEvent::Refused(status, content) => self.take_refusal(interface, status, &content),
            SessionEvent::ChangeRefused { status, refusal, sent } => {
                self.take_refused_change(interface, status, &refusal, sent)
            }
            SessionEvent::Modified(content) => {
                let change = dialect.read_change(&content);
                dialect.priority_after(&change).into_iter().for_each(|value| self.session.restate_priority(&value));
                LegEvent::Change(change)
            }
            SessionEvent::Informed(content) => dialect
                .read_command(&content)
                .map_or_else(|| LegEvent::Change(dialect.read_change(&content)), LegEvent::Command),
            SessionEvent::Referred(content) => LegEvent::Transfer(self.take_refer(interface, &content)?),
            SessionEvent::InfoAnswered(is_taken) => LegEvent::InfoAnswered(is_taken),
            SessionEvent::LegacyInfo(content) => LegEvent::Digit(dtmf_info::read(&content)?),
            SessionEvent::Cancelled(content) | SessionEvent::HungUp(content) => {
                LegEvent::End(dialect.read_end(None, &content))
            }
            SessionEvent::Failed(failure) => {
                let key_fault = self.media_mut().key_fault.take().filter(|_| matches!(failure, Failure::Media(_)));
                LegEvent::End(key_fault.unwrap_or_else(|| failure_cause(interface.side, failure)).into())
            }
        })
    }
}

fn failure_cause(side: Side, failure: Failure) -> Cause {
    let (kind, q850, what) = match &failure {
        Failure::NoResponse => (CauseKind::NoResponse, 102, "does not respond"),
        Failure::Unreachable => (CauseKind::Congestion, 38, "cannot be reached"),
        Failure::NoAcknowledgement => (CauseKind::TimerExpiry, 102, "sent no ACK or PRACK"),
        Failure::Expired => (CauseKind::TimerExpiry, 102, "let the session expire"),
        Failure::DialogGone => (CauseKind::Congestion, 41, "has forgotten the call"),
        Failure::Media(reason) => {
            // The reason may quote that side's SDP, so it goes to the log and not across.
            tracing::warn!(side = side.key(), reason, "unusable SDP");
            (CauseKind::IncompatibleMedia, 65, "gave no usable media description")
        }
    };
    Cause::explained(kind, format!("the {side} peer {what}")).with_q850(q850)
}
