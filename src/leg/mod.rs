//! One SIP leg of a call, in the terms of [`crate::iwf`].
//!
//! Both sides speak SIP, so the session, the offers and answers and the common headers are here
//! once. What differs between them is a [`Dialect`].

pub mod cause;
mod floor_line;
pub mod geolocation;
pub mod headers;
mod negotiation;
mod sdp;
mod sdp_text;
pub mod xml;

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

pub use floor_line::{FloorParams, FloorPolicy};
pub use negotiation::{MediaPolicy, Negotiation};
pub use sdp::Direction;

use crate::clock::Instant;
use crate::iwf::{
    Attachments, CallEnd, CallRequest, Cause, Change, Cleared, Ground, GroupCommand, McpttId, Party, Priority, Reply,
    Side, Stage, Urgency,
};
use crate::media::{Codec, Encoding};
use crate::sip::{
    Content, Endpoint, Failure, Glance, GroupId, Input, Invitation, Invite, Part, Profile, RETRY_AFTER, Request,
    Session, SessionEvent, SessionId,
};

/// How one MCPTT system or one GSM-R network words the information flows.
pub trait Dialect: Send {
    fn media(&self) -> &MediaPolicy;

    /// Settles whose call it is when several systems share a host.
    fn recognises(&self, invitation: &Invitation) -> bool;

    /// How urgent an INVITE looks before it is parsed. In doubt, more rather than less.
    fn guess_urgency(&self, invite: &Glance<'_>) -> Urgency;

    /// The IDs in an INVITE that may be a group's.
    fn guess_groups(&self, _invite: &Glance<'_>) -> Vec<McpttId> {
        Vec::new()
    }

    /// For a session that `invite` begins. Without one, what every session has.
    fn answering_profile(&self, sip: &mut Endpoint, invite: Option<&Request>) -> Profile;

    fn read_request(&self, request_uri: &str, content: &Content) -> Result<(CallRequest, Attachments), Cause>;

    /// Whether the caller is to be told at once that the call is under way.
    fn expects_progress(&self, _request: &CallRequest) -> bool {
        false
    }

    fn write_request(&self, sip: &mut Endpoint, request: &CallRequest, attachments: &Cleared) -> (Invite, Profile);

    fn read_reply(&self, content: &Content) -> (Party, Attachments);

    fn write_reply(&self, is_focus: bool, request: &CallRequest, reply: &Reply<Cleared>) -> Content;

    /// The holder named by a functional alias resolution response.
    fn read_resolution(&self, _status: u16, _content: &Content) -> Option<McpttId> {
        None
    }

    /// The temporary group that a refusal of a group call points to.
    fn read_redirection(&self, _status: u16, _content: &Content) -> Option<McpttId> {
        None
    }

    fn read_command(&self, _content: &Content) -> Option<GroupCommand> {
        None
    }

    /// Whether a refusal says that floor control must be used, or must not.
    fn read_floor_demand(&self, _content: &Content) -> Option<bool> {
        None
    }

    fn read_change(&self, content: &Content) -> Change<Attachments>;

    /// `change` states the priority, and is about the other party: the caller if `of_caller`.
    fn write_change(&self, change: &Change<Cleared>, of_caller: bool) -> Content;

    /// `status` is that of a refusal; a BYE or CANCEL has none.
    fn read_end(&self, status: Option<u16>, content: &Content) -> CallEnd<Attachments>;

    /// The status counts only if `is_refusal`.
    fn write_end(&self, end: &CallEnd<Cleared>, is_refusal: bool) -> (u16, Content);
}

/// Our presence on one side.
pub struct Interface {
    pub side: Side,
    pub sip: Endpoint,
    /// One for each of the endpoint's peer groups.
    pub dialects: Vec<Box<dyn Dialect>>,
    pub media_address: IpAddr,
}

impl Interface {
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
    /// The peer has refused, and said what would work. The rest is as for `End`.
    Counter(Alternative, CallEnd<Attachments>),
    Change(Change<Attachments>),
    Command(GroupCommand),
    /// The leg still has to be released, which is harmless if its peer has done that.
    End(CallEnd<Attachments>),
}

/// How a second request differs from the first (TS 23.283 10.4.2.2 step 6).
#[derive(Clone, Default)]
pub struct Alternative {
    pub floor: Option<bool>,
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
    /// The last that we have stated, until the peer states another.
    priority: Option<Priority>,
    #[serde(skip)]
    has_failed: bool,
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
            .map_err(|status| Cause::explained(Ground::BadRequest, format!("the INVITE was refused with {status}")))?;
        let mut leg = Self {
            system,
            session,
            incoming_uri: Some(uri.clone()),
            news: None,
            untaken: None,
            calls_group: false,
            priority: None,
            has_failed: false,
        };
        let request = interface.dialect(system).read_request(uri, &content);
        let policy = interface.dialect(system).media().floor;
        let checked = request.and_then(|(request, attachments)| {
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
            Ok((request, attachments)) => Ok(Incoming { leg, request, attachments }),
            Err(cause) => {
                let (status, mut content) = interface.dialect(system).write_end(&Cause::clone(&cause).into(), true);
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
        let (invite, profile) = interface.dialects[system.0].write_request(&mut interface.sip, request, attachments);
        let session = Session::outgoing(&mut interface.sip, id, invite, system, profile, media);
        let no_address = || {
            Cause::explained(Ground::OutOfOrder, format!("no {} peer's host name has been resolved", interface.side))
        };
        Ok(Self {
            system,
            session: session.ok_or_else(no_address)?,
            incoming_uri: None,
            news: None,
            untaken: None,
            calls_group: request.group.is_some(),
            priority: Some(request.urgency.priority),
            has_failed: false,
        })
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
        let event = self.session.handle(&mut interface.sip, input);
        self.untaken.take_if(|_| self.news.is_none() && !self.session.owes_offer());
        Some(self.translate(interface, event?))
    }

    pub fn handle_timeout(&mut self, interface: &mut Interface) -> Option<LegEvent> {
        let event = self.session.handle_timeout(&mut interface.sip)?;
        Some(self.translate(interface, event))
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
        self.news = Some(interface.dialect(self.system).write_change(change, self.incoming_uri.is_none()));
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
            if is_refusal && matches!(end.cause.ground, Ground::Overloaded | Ground::Draining) {
                content.headers.push("Retry-After", RETRY_AFTER);
            }
            self.refuse(interface, status, content);
        }
    }

    /// Ends the leg with `content` as it is given. `status` is used if the peer awaits our answer.
    pub fn refuse(&mut self, interface: &mut Interface, status: u16, content: Content) {
        self.session.close(&mut interface.sip, status, content);
    }

    fn translate(&mut self, interface: &Interface, event: SessionEvent) -> LegEvent {
        self.has_failed |= matches!(event, SessionEvent::Failed(_));
        let dialect = interface.dialect(self.system);
        let reply = |stage, content| {
            let (party, attachments) = dialect.read_reply(&content);
            LegEvent::Reply(Reply { stage, party, attachments })
        };
        let resolution = |status, content: &Content| match self.calls_group {
            true => dialect.read_redirection(status, content),
            false => dialect.read_resolution(status, content),
        };
        match event {
            SessionEvent::Provisional(180, content) => reply(Stage::Ringing, content),
            SessionEvent::Provisional(181, content) => reply(Stage::Forwarded, content),
            SessionEvent::Provisional(_, content) => reply(Stage::Progress, content),
            SessionEvent::Answered(content) => reply(Stage::Answered, content),
            SessionEvent::Refused(status, content) => match resolution(status, &content) {
                Some(holder) => LegEvent::Resolved(holder),
                None => {
                    let end = dialect.read_end(Some(status), &content);
                    match alternative(dialect, &end.cause, &content) {
                        Some(alternative) => LegEvent::Counter(alternative, end),
                        None => LegEvent::End(end),
                    }
                }
            },
            SessionEvent::Modified(content) => LegEvent::Change(dialect.read_change(&content)),
            SessionEvent::Informed(content) => dialect
                .read_command(&content)
                .map_or_else(|| LegEvent::Change(dialect.read_change(&content)), LegEvent::Command),
            SessionEvent::Cancelled(content) | SessionEvent::HungUp(content) => {
                LegEvent::End(dialect.read_end(None, &content))
            }
            SessionEvent::Failed(failure) => LegEvent::End(failure_cause(interface.side, failure).into()),
        }
    }
}

/// What a refusal says would work, of the codecs that we accept.
fn alternative(dialect: &dyn Dialect, cause: &Cause, content: &Content) -> Option<Alternative> {
    let policy = dialect.media();
    let floor = dialect.read_floor_demand(content);
    let mut listed =
        content.sdp().filter(|_| cause::status(cause.ground) == 488).map(sdp::listed_codecs).unwrap_or_default();
    listed.extend(policy.mandatory.filter(|_| cause.ground == Ground::NoCommonCodec));
    let codecs: Vec<Codec> =
        policy.accept.iter().copied().filter(|codec| listed.contains(codec) && !policy.offer.contains(codec)).collect();
    (floor.is_some() || !codecs.is_empty()).then_some(Alternative { floor, codecs })
}

fn failure_cause(side: Side, failure: Failure) -> Cause {
    let (ground, q850, what) = match &failure {
        Failure::NoResponse => (Ground::NoResponse, 102, "does not respond"),
        Failure::Unreachable => (Ground::Congestion, 38, "cannot be reached"),
        Failure::NoAcknowledgement => (Ground::TimerExpiry, 102, "sent no ACK or PRACK"),
        Failure::Expired => (Ground::TimerExpiry, 102, "let the session expire"),
        Failure::DialogGone => (Ground::Congestion, 41, "has forgotten the call"),
        Failure::Media(reason) => {
            // The reason may quote that side's SDP, so it goes to the log and not across.
            tracing::warn!(side = side.key(), reason, "unusable SDP");
            (Ground::IncompatibleMedia, 65, "gave no usable media description")
        }
    };
    Cause::explained(ground, format!("the {side} peer {what}")).with_q850(q850)
}
