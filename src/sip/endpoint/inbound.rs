//! Requests from peers: admission, the checks of RFC 3261 §8.2, and delivery to a session.

use std::io::Read;

use flate2::read::ZlibDecoder;

use super::{ALLOW, Endpoint, Event, Input, Invitation, RETRY_AFTER, SessionId, Standalone, TimerKey};
use crate::clock::Instant;
use crate::sip::Method;
use crate::sip::body::{Content, SDP};
use crate::sip::glance::{Glance, STATELESS_TAG};
use crate::sip::message::{Headers, Message, Request, Response};
use crate::sip::parse::{MAX_MESSAGE_OCTETS, Malformed, parse};
use crate::sip::peers::GroupId;
use crate::sip::syntax::SipUri;
use crate::sip::transaction::{ServerKey, ServerTransaction, response_headers};
use crate::sip::transport::{Hop, Transmit};

/// Room for 3,000 calls a second, at two requests each that linger for 32 s.
pub(super) const SERVERS_FOR_ANY_CALL: usize = 200_000;
const NOT_A_PEER: &str = "this host is not a configured peer";

pub(super) struct Server {
    transaction: ServerTransaction,
    session: Option<SessionId>,
    /// Whose the request is taken to be.
    group: Option<GroupId>,
    /// Its key in `Endpoint::invites`.
    merge_key: Option<String>,
}

/// Linphone deflates a MESSAGE of more than 256 octets unasked, and does not repeat it after a 415.
fn inflate(Request { headers, body, .. }: &mut Request) {
    if !headers.get("Content-Encoding").is_some_and(|coding| coding.eq_ignore_ascii_case("deflate")) {
        return;
    }
    let mut plain = Vec::new();
    let read = ZlibDecoder::new(&body[..]).take(MAX_MESSAGE_OCTETS as u64).read_to_end(&mut plain);
    if read.is_ok_and(|octets| octets < MAX_MESSAGE_OCTETS) {
        headers.remove("Content-Encoding");
        *body = plain;
    }
}

impl Endpoint {
    pub(super) fn turn_away(&mut self, source: Hop, bytes: &[u8]) {
        self.count_discarded("not_a_peer");
        let Some(nth) = self.stateless_answers.take(self.now) else { return };
        if nth == 1 {
            tracing::warn!(side = self.name, %source, "refused SIP from a host that is not in `peers`");
        }
        if let Ok(Message::Request(request)) = parse(bytes)
            && request.method != Method::Ack
            && !self.may_yet_be_peer(&request)
        {
            self.respond_statelessly(&request.headers, source, 403, NOT_A_PEER);
        }
    }

    /// A stranger may be a peer whose name is not resolved yet. Without an answer, it repeats its request.
    fn may_yet_be_peer(&self, Request { method, headers, .. }: &Request) -> bool {
        matches!(method, Method::Invite | Method::Message) && headers.tag("To").is_none() && self.peers.has_unresolved()
    }

    pub(super) fn refuse_malformed(&mut self, source: Hop, malformed: Malformed) {
        self.count_discarded("malformed");
        let Some(nth) = self.stateless_answers.take(self.now) else { return };
        if nth == 1 {
            tracing::warn!(side = self.name, %source, reason = malformed.reason, "refused a malformed SIP message");
        }
        if let Some(headers) = malformed.headers {
            self.respond_statelessly(&headers, source, malformed.status, malformed.reason);
        }
    }

    /// Whether the owner should [shed](Self::shed) every new call but an emergency.
    pub fn is_crowded(&self) -> bool {
        self.servers.len() >= self.crowded_at
    }

    /// From then on, what can wait should leave the room to calls.
    pub fn is_half_crowded(&self) -> bool {
        self.servers.len() >= self.crowded_at / 2
    }

    /// Like [`Self::shed`]. A 503 would have the peer keep calls away too.
    /// A repeat of one that has been taken gets that one's answer.
    pub fn shed_message(&mut self, source: Hop, message: &Glance<'_>) {
        let envelope = message.envelope();
        match self.servers.get(&ServerKey::of(&envelope, Method::Message, source.address)) {
            Some(server) => server.transaction.request_repeated(&mut self.transmits),
            None => self.respond_statelessly(&envelope, source, 500, "too many messages"),
        }
    }

    #[cfg(test)]
    pub fn crowd_at(&mut self, servers: usize) {
        self.crowded_at = servers;
    }

    /// A crowd of calls leaves room for alerts and for probes, without which peers would take us for down.
    /// Those in turn leave room for the calls that are not shed.
    fn has_room_for(&self, method: Method) -> bool {
        let reserve = self.crowded_at / if method == Method::Invite { 4 } else { 8 };
        self.servers.len() < self.crowded_at + reserve
    }

    /// Turns an INVITE away at the least cost: it is neither parsed whole nor remembered.
    pub fn shed(&mut self, source: Hop, invite: &Glance<'_>) {
        self.respond_statelessly(&invite.envelope(), source, 503, "overloaded");
    }

    /// For an invitation that a fault has kept from being answered.
    pub fn fail_invitation(&mut self, invitation: &Invitation) {
        self.respond(&invitation.transaction, 500, Content::default());
    }

    pub(super) fn fail_servers_of(&mut self, owner: u64) {
        let theirs = self.servers.iter().filter(|(_, server)| server.session.is_some_and(|it| it.owner == owner));
        for key in theirs.map(|(key, _)| key.clone()).collect::<Vec<_>>() {
            self.respond(&key, 500, Content::default());
        }
    }

    fn respond_statelessly(&mut self, request: &Headers, source: Hop, status: u16, reason: &str) {
        let Some((mut headers, hop)) = response_headers(request, source) else { return };
        if headers.tag("To").is_none() {
            // §8.2.7: a repeated request must get the same tag.
            headers.add_tag("To", STATELESS_TAG);
        }
        headers.append(self.warning(reason));
        if matches!(status, 500 | 503) {
            headers.push("Retry-After", RETRY_AFTER);
        }
        self.transmits
            .push_back(Transmit { hop, bytes: Response { status, headers, body: Vec::new() }.to_bytes().into() });
    }

    pub(super) fn receive_request(&mut self, mut request: Request, source: Hop, is_urgent: bool) {
        let session = request.headers.tag("To").and_then(|tag| self.dialogs.get(tag));
        let session = session.filter(|(_, group, _)| self.peers.speaks_for(*group, source));
        let (session, group) = session.map(|(id, group, _)| (*id, *group)).unzip();
        if request.method == Method::Ack {
            return self.receive_ack(request, source, session);
        }
        let key = ServerKey::of(&request.headers, request.method, source.address);
        if let Some(server) = self.servers.get(&key) {
            return server.transaction.request_repeated(&mut self.transmits);
        }
        // A retired peer may only finish what it has begun.
        let mut groups = self.peers.matching(source);
        if groups.is_empty() && session.is_none() && request.method != Method::Cancel {
            if !self.may_yet_be_peer(&request) {
                self.respond_statelessly(&request.headers, source, 403, NOT_A_PEER);
            }
            return self.count_discarded("not_a_peer");
        }
        if session.is_none() && !self.has_room_for(request.method) {
            self.count_discarded("overload");
            return self.respond_statelessly(&request.headers, source, 503, "too many transactions");
        }
        let tag = self.token();
        let Some(transaction) = ServerTransaction::new(&request, source, tag.clone()) else { return };
        if request.method == Method::Message {
            inflate(&mut request);
        }
        let mut senders = group.map_or_else(|| groups.iter().map(|(group, _)| *group).collect(), |group| vec![group]);
        let opened = self.open_body(&mut senders, (&mut request.headers, &mut request.body), is_urgent);
        groups.retain(|(group, _)| senders.contains(group));
        self.servers
            .insert(key.clone(), Server { transaction, session, group: senders.first().copied(), merge_key: None });
        if let Err(warning) = opened {
            return self.respond(&key, 403, self.warning(warning).into());
        }
        if request.method == Method::Cancel {
            return self.receive_cancel(key, request, source);
        }
        let is_excused = is_urgent && request.headers.tag("To").is_none();
        if let Some((status, headers)) = self.inspect(&request, session.is_some()).filter(|_| !is_excused) {
            return self.respond(&key, status, headers.into());
        }
        match (session, request.method, request.headers.tag("To")) {
            (Some(session), ..) => self.events.push_back(Event::Session(session, Input::Request(key, request))),
            (None, Method::Invite, None) if self.is_merged(&key, &request.headers) => {
                self.respond(&key, 482, Content::default())
            }
            (None, Method::Invite, None) => {
                self.respond(&key, 100, Content::default());
                let invitation = Invitation { transaction: key, local_tag: tag, request, source, groups, is_urgent };
                self.events.push_back(Event::Invitation(Box::new(invitation)));
            }
            (None, Method::Options, None) if self.is_draining => {
                self.respond(&key, 503, Headers::default().with("Retry-After", RETRY_AFTER).into())
            }
            (None, Method::Options, None) => self.respond(&key, 200, self.capabilities().into()),
            (None, method, _) if self.standalone_methods.contains(&method) => {
                let groups = groups.into_iter().map(|(group, address)| (group, Hop { address, ..source })).collect();
                let request = Standalone { transaction: key, local_tag: tag, request, groups };
                self.events.push_back(Event::Standalone(Box::new(request)));
            }
            (None, ..) => self.respond(&key, 481, Content::default()),
        }
    }

    /// §8.2.1 to §8.2.3, in their order.
    fn inspect(&self, request: &Request, is_in_call: bool) -> Option<(u16, Headers)> {
        use Method::{Bye, Info, Invite, Options, PRack, Update};
        let is_standalone = !is_in_call && self.standalone_methods.contains(&request.method);
        let is_refer = self.takes_refer && request.method == Method::Refer && request.headers.tag("To").is_some();
        if !is_standalone && !is_refer && !matches!(request.method, Invite | Bye | PRack | Update | Options | Info) {
            return Some((405, Headers::default().with("Allow", ALLOW)));
        }
        let scheme = request.uri.split(':').next().unwrap_or_default().to_ascii_lowercase();
        match scheme.as_str() {
            "sip" if SipUri::parse(&request.uri).is_none() => {
                return Some((400, self.warning("the Request-URI is malformed")));
            }
            "sip" | "tel" => {}
            _ => return Some((416, self.warning("only sip and tel URIs are served"))),
        }
        let is_known = |tag: &&str| self.extensions.iter().any(|known| known.eq_ignore_ascii_case(tag));
        let unsupported: Vec<&str> = request.headers.list("Require").filter(|tag| !is_known(tag)).collect();
        if !unsupported.is_empty() {
            return Some((420, Headers::default().with("Unsupported", unsupported.join(", "))));
        }
        let is_encoded =
            request.headers.list("Content-Encoding").any(|coding| !coding.eq_ignore_ascii_case("identity"));
        (is_encoded && request.method != Bye).then(|| (415, Headers::default().with("Accept-Encoding", "identity")))
    }

    /// §8.2.2.2: the same INVITE has come before, by another path.
    fn is_merged(&mut self, key: &ServerKey, invite: &Headers) -> bool {
        let merge_key =
            format!("{} {} {}", invite.call_id(), invite.tag("From").unwrap_or_default(), invite.sequence());
        let earlier = self.invites.get(&merge_key).and_then(|earlier| self.servers.get(earlier));
        if earlier.is_some_and(|earlier| !earlier.transaction.was_refused()) {
            return true;
        }
        self.invites.insert(merge_key.clone(), key.clone());
        self.change_server(key, |server, _, _| server.merge_key = Some(merge_key));
        false
    }

    fn receive_ack(&mut self, ack: Request, source: Hop, session: Option<SessionId>) {
        let key = ServerKey::of(&ack.headers, Method::Invite, source.address);
        if self.servers.get(&key).is_some_and(|server| server.transaction.was_refused()) {
            self.acknowledge(&key);
        } else if let Some(session) = session {
            self.events.push_back(Event::Session(session, Input::Ack(ack)));
        }
    }

    /// §9.2.
    fn receive_cancel(&mut self, key: ServerKey, cancel: Request, source: Hop) {
        let Some(invite) = self.servers.get(&ServerKey::of(&cancel.headers, Method::Invite, source.address)) else {
            return self.respond(&key, 481, Content::default());
        };
        let (tag, session) =
            (invite.transaction.tag.clone(), invite.session.filter(|_| invite.transaction.is_pending()));
        self.change_server(&key, |server, _, _| server.transaction.tag = server.transaction.tag.take().and(tag));
        self.respond(&key, 200, Content::default());
        self.events.extend(session.map(|session| Event::Session(session, Input::Cancel(cancel))));
    }

    /// §11.2.
    pub(in crate::sip) fn capabilities(&self) -> Headers {
        let standalone: String = self.standalone_methods.iter().map(|method| format!(", {method}")).collect();
        Headers::default()
            .with("Allow", self.allowed_in_calls() + &standalone)
            .with("Supported", self.supported())
            .with("Accept", format_args!("{SDP}, multipart/mixed"))
    }

    pub(in crate::sip) fn adopt(&mut self, key: &ServerKey, session: SessionId, group: GroupId) {
        self.change_server(key, |server, _, _| (server.session, server.group) = (Some(session), Some(group)));
    }

    pub(in crate::sip) fn respond(&mut self, key: &ServerKey, status: u16, mut content: Content) {
        if let Some(group) = (!content.parts.is_empty()).then(|| self.servers.get(key)?.group).flatten() {
            content = self.protected(group, content);
        }
        self.change_server(key, |server, now, out| server.transaction.respond(status, content, now, out));
    }

    pub(in crate::sip) fn acknowledge(&mut self, key: &ServerKey) {
        self.change_server(key, |server, now, _| server.transaction.acknowledge(now));
    }

    pub(super) fn server_timeout(&mut self, key: ServerKey) {
        let expiry = self.change_server(&key, |server, now, out| {
            Some((server.transaction.handle_timeout(now, out)?, server.session))
        });
        let Some((expiry, session)) = expiry.flatten() else { return };
        if expiry.terminated
            && let Some(merge_key) = self.servers.remove(&key).and_then(|server| server.merge_key)
            && self.invites.get(&merge_key) == Some(&key)
        {
            self.invites.remove(&merge_key);
        }
        if expiry.unacknowledged {
            self.events.extend(session.map(|session| Event::Session(session, Input::Unacknowledged(key))));
        }
    }

    /// Every change goes through here, so the timer always follows the transaction.
    fn change_server<T>(
        &mut self,
        key: &ServerKey,
        change: impl FnOnce(&mut Server, Instant, &mut std::collections::VecDeque<Transmit>) -> T,
    ) -> Option<T> {
        let server = self.servers.get_mut(key)?;
        let result = change(server, self.now, &mut self.transmits);
        self.timers.set(TimerKey::Server(key.clone()), server.transaction.deadline());
        Some(result)
    }
}
