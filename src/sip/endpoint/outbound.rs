//! Our requests: choice of transport, responses, cancellation, and OPTIONS probes.

use std::net::SocketAddr;
use std::time::Duration;

use rand::RngExt;

use super::{Endpoint, Event, Input, SessionId, TimerKey};
use crate::sip::Method;
use crate::sip::body::{Content, SDP};
use crate::sip::dialog::{Dialog, envelope};
use crate::sip::message::{Headers, Request, Response};
use crate::sip::peers::GroupId;
use crate::sip::transaction::{ClientKey, ClientTransaction, TIMEOUT};
use crate::sip::transport::{Hop, Transmit, Transport};

/// RFC 3261 §18.1.1: larger requests go by TCP when the path MTU is unknown.
const MAX_UDP_REQUEST_OCTETS: usize = 1300;
/// How long a refusal of TCP is remembered, so that not every call pays for finding it out.
const TCP_RETRY_AFTER: Duration = Duration::from_secs(60);
const PROBE_TIMEOUT: Duration = Duration::from_secs(4);
/// Lifts the BYE for an unwanted answer above any PRACK that its early dialog has seen.
const SEQUENCE_GAP: u32 = 10_000;

enum Interest {
    Session(SessionId),
    /// A request that goes on to the next of these peers, if this one cannot take it (RFC 3263 §4.3).
    Failover(Box<(Request, Vec<Hop>)>, Option<SessionId>),
    Probe,
    /// An INVITE to be cancelled as soon as §9.1 allows. `farewell` goes in its CANCEL or BYE.
    Abandoned {
        farewell: Content,
        is_cancelled: bool,
    },
    Nobody,
}

pub(super) struct Client {
    transaction: ClientTransaction,
    interest: Interest,
    group: GroupId,
    /// The hop that was asked for; size may have moved the transaction to TCP.
    hop: Hop,
    /// It has been sent again, because its connection closed before any response.
    is_resent: bool,
    /// It must not be sent again.
    is_stale: bool,
}

impl Client {
    pub(super) fn is_awaited(&self) -> bool {
        self.transaction.is_pending() && !matches!(self.interest, Interest::Probe)
    }
}

impl Endpoint {
    pub(in crate::sip) fn send(
        &mut self,
        session: Option<SessionId>,
        request: Request,
        group: GroupId,
        hop: Hop,
    ) -> ClientKey {
        let key = self.fresh_key();
        self.start(key, request, session.map_or(Interest::Nobody, Interest::Session), group, hop);
        key
    }

    /// The outcome goes to `session`, if there is one.
    pub(in crate::sip) fn send_in_dialog(
        &mut self,
        session: Option<SessionId>,
        dialog: &mut Dialog,
        method: Method,
        content: Content,
    ) -> ClientKey {
        let mut request = dialog.request(method);
        request.body = self.protected(dialog.group, content).write(&mut request.headers);
        let (key, hop) = (self.fresh_key(), self.dialog_hop(dialog));
        self.start(key, request, session.map_or(Interest::Nobody, Interest::Session), dialog.group, hop);
        key
    }

    /// Acknowledges the 2xx that `dialog` sent to the INVITE `key`.
    pub(in crate::sip) fn ack(&mut self, key: ClientKey, dialog: &Dialog, sequence: u32) {
        self.send_ack(key, dialog.request_numbered(Method::Ack, sequence), self.dialog_hop(dialog));
    }

    fn send_ack(&mut self, key: ClientKey, mut ack: Request, hop: Hop) {
        let branch = self.fresh_key();
        self.set_via(&mut ack, branch, hop.transport);
        let transmit = Transmit { hop, bytes: ack.to_bytes().into() };
        self.transmits.push_back(transmit.clone());
        if let Some(client) = self.clients.get_mut(&key) {
            client.transaction.remember_ack(ack.headers.tag("To").unwrap_or_default(), transmit);
        }
    }

    /// Sees an unwanted INVITE to its end: CANCEL once that is allowed (§9.1), and ACK and BYE if
    /// an answer crosses it (RFC 5407 §3.1.2).
    pub(in crate::sip) fn abandon(&mut self, key: ClientKey, farewell: Content) {
        if let Some(client) = self.clients.get_mut(&key) {
            client.interest = Interest::Abandoned { farewell, is_cancelled: false };
            self.cancel_if_due(key);
        }
    }

    /// For a request that would do harm if it arrived late. Its responses are still taken.
    pub fn stop_repeating(&mut self, key: ClientKey) {
        if let Some(client) = self.clients.get_mut(&key) {
            client.transaction.stop_repeating();
            client.is_stale = true;
        }
    }

    /// Sends to the first of `hops`. Each further attempt has the key after the last one's.
    pub(super) fn send_in_turn(
        &mut self,
        owner: Option<SessionId>,
        key: ClientKey,
        request: Request,
        group: GroupId,
        mut hops: Vec<Hop>,
    ) {
        let hop = hops.remove(0);
        if hops.is_empty() {
            return self.start(key, request, owner.map_or(Interest::Nobody, Interest::Session), group, hop);
        }
        self.start(key, request.clone(), Interest::Failover(Box::new((request, hops)), owner), group, hop);
    }

    fn fail_over(&mut self, key: ClientKey, interest: Interest, group: GroupId) {
        if let Interest::Failover(rest, owner) = interest {
            self.send_in_turn(owner, key.next(), rest.0, group, rest.1);
        }
    }

    pub(super) fn abandon_clients_of(&mut self, owner: u64) {
        let is_theirs = |client: &Client| {
            matches!(client.interest, Interest::Session(session) if session.owner == owner)
                && client.transaction.request.method == Method::Invite
        };
        let keys: Vec<ClientKey> = self.clients.iter().filter(|(_, it)| is_theirs(it)).map(|(key, _)| *key).collect();
        keys.into_iter().for_each(|key| self.abandon(key, Content::default()));
    }

    fn cancel_if_due(&mut self, key: ClientKey) {
        let Some(client) = self.clients.get_mut(&key).filter(|client| client.transaction.is_proceeding()) else {
            return;
        };
        let Interest::Abandoned { farewell, is_cancelled: is_cancelled @ false } = &mut client.interest else { return };
        let mut request = client.transaction.companion(Method::Cancel, &client.transaction.request.headers);
        request.headers.append(farewell.headers.clone());
        *is_cancelled = true;
        client.transaction.give_up_at(self.now + TIMEOUT);
        self.timers.set(TimerKey::Client(key), client.transaction.deadline());

        let (group, hop, bytes) = (client.group, client.transaction.hop(), request.to_bytes());
        let transaction = ClientTransaction::start(request, bytes, hop, self.now, &mut self.transmits);
        self.insert_client(
            ClientKey { is_cancel: true, ..key },
            Client { transaction, interest: Interest::Nobody, group, hop, is_resent: false, is_stale: false },
        );
    }

    /// A 2xx to an INVITE is acknowledged even when unwanted, and a dialog it makes is ended
    /// (§13.2.2.4).
    pub(super) fn dismiss_response(&mut self, key: ClientKey, response: &Response) {
        let Some(client) = self.clients.get(&key) else { return };
        let invite = &client.transaction.request;
        if invite.method != Method::Invite || !(200..300).contains(&response.status) {
            return;
        }
        if invite.headers.tag("To").is_some() {
            return self.send_ack(key, client.transaction.companion(Method::Ack, &response.headers), client.hop);
        }
        let mut dialog = Dialog::as_caller(invite, &response.headers, client.group, client.hop);
        let farewell = match &client.interest {
            Interest::Abandoned { farewell, .. } if farewell.headers.get("Reason").is_some() => farewell.clone(),
            _ => Headers::default().with("Reason", "Q.850;cause=26;text=\"Non-selected user clearing\"").into(),
        };
        self.ack(key, &dialog, dialog.local_sequence);
        dialog.local_sequence += SEQUENCE_GAP;
        self.send_in_dialog(None, &mut dialog, Method::Bye, farewell);
    }

    fn dialog_hop(&self, dialog: &Dialog) -> Hop {
        let hop = self.peers.next_hop(dialog.group, dialog.next_hop_uri(), dialog.hop);
        if hop.transport.is_secure() || self.may_try_tcp(hop.address) {
            hop
        } else {
            Hop::new(Transport::Udp, hop.address)
        }
    }

    fn may_try_tcp(&self, address: SocketAddr) -> bool {
        self.without_tcp.get(&address).is_none_or(|until| *until <= self.now)
    }

    pub(super) fn probe(&mut self, group: GroupId, hop: Hop) {
        let (uri, tag) = (format!("sip:{}", hop.address), self.token());
        let from = format!("<sip:{}>;tag={tag}", self.address);
        let headers = envelope(&from, &format!("<{uri}>"), &self.token(), 1, Method::Options).with("Accept", SDP);
        let key = self.fresh_key();
        self.start(key, Request::new(Method::Options, &uri, headers), Interest::Probe, group, hop);
    }

    pub(super) fn receive_response(&mut self, mut response: Response, source: Hop, is_urgent: bool) {
        // §8.1.3.3: with a second Via it is not meant for a user agent.
        let key = ClientKey::of(&response.headers).filter(|_| response.headers.list("Via").count() == 1);
        if let Some(client) = key.filter(|_| !response.body.is_empty()).and_then(|key| self.clients.get(&key))
            && self.open_body(&mut vec![client.group], (&mut response.headers, &mut response.body), is_urgent).is_err()
        {
            return;
        }
        let is_asked = |client: &Client| {
            let is_as_secure = client.hop.transport.is_secure() == source.transport.is_secure();
            client.hop.may_be(source) || (is_as_secure && self.peers.speaks_for(client.group, source))
        };
        let Some((key, client)) =
            key.and_then(|key| Some((key, self.clients.get_mut(&key).filter(|it| is_asked(it))?)))
        else {
            return self.count_discarded("stray_response");
        };
        let is_news = client.transaction.receive(&response, self.now, &mut self.transmits);
        self.timers.set(TimerKey::Client(key), client.transaction.deadline());
        let is_outside_dialog = client.transaction.request.headers.tag("To").is_none();
        if let Some(seconds) =
            response.headers.retry_after().filter(|_| is_news && is_outside_dialog && response.status == 503)
        {
            self.peers.pause(client.group, client.hop, Duration::from_secs(seconds), self.now);
        }
        match client.interest {
            _ if !is_news => {}
            Interest::Session(session) => {
                self.events.push_back(Event::Session(session, Input::Response(key, response)))
            }
            // Any final response shows life; 503 is how a peer in maintenance says to stay away.
            Interest::Probe if response.status >= 200 => {
                self.peers.report(client.group, client.hop, response.status != 503, self.now);
            }
            Interest::Failover(..) if response.status == 503 => {
                let (interest, group) = (std::mem::replace(&mut client.interest, Interest::Nobody), client.group);
                self.fail_over(key, interest, group);
            }
            Interest::Failover(_, Some(session)) => {
                self.events.push_back(Event::Session(session, Input::Response(key, response)))
            }
            Interest::Probe | Interest::Failover(..) => {}
            Interest::Abandoned { .. } | Interest::Nobody => {
                self.cancel_if_due(key);
                self.dismiss_response(key, &response);
            }
        }
    }

    /// ICMP has quoted the beginning of a datagram that could not be delivered (§18.4). Only someone on its
    /// path knows the branch in it.
    pub fn handle_bounce(&mut self, quoted: &[u8]) {
        let Some((key, client)) = ClientKey::in_fragment(quoted).and_then(|key| Some((key, self.clients.get(&key)?)))
        else {
            return;
        };
        let request = &client.transaction.request;
        if let Interest::Session(session) = client.interest
            && client.transaction.is_unheard()
            && request.method == Method::Invite
            && request.headers.tag("To").is_none()
        {
            self.events.push_back(Event::Session(session, Input::Bounced(key)));
        }
    }

    /// No TCP connection to `address` could be made, or one that `was_open` has closed (§18.4).
    pub fn handle_unreachable(&mut self, address: SocketAddr, was_open: bool) {
        let is_hit = |client: &Client| {
            let hop = client.transaction.hop();
            client.transaction.is_unheard() && hop.transport.is_reliable() && hop.address == address
        };
        let mut keys: Vec<ClientKey> =
            self.clients.iter().filter(|(_, client)| is_hit(client)).map(|(key, _)| *key).collect();
        keys.sort();
        for key in keys {
            let Some(client) = self.remove_client(key).filter(|client| !client.is_stale) else { continue };
            if was_open && !client.is_resent {
                // A connection that had gone stale says nothing about the peer.
                self.start(key, client.transaction.request, client.interest, client.group, client.hop);
                self.clients.entry(key).and_modify(|client| client.is_resent = true);
                continue;
            }
            // A peer that is listed with UDP may open TCP connections and yet accept none.
            let by_udp = Hop::new(Transport::Udp, address);
            let in_dialog = client.transaction.request.headers.tag("To").is_some();
            if client.hop.transport == Transport::Udp
                || (in_dialog
                    && client.hop.transport == Transport::Tcp
                    && self.candidates(client.group).iter().any(|(hop, _)| *hop == by_udp))
            {
                self.without_tcp.retain(|_, until| *until > self.now);
                self.without_tcp.insert(address, self.now + TCP_RETRY_AFTER);
                self.start(key, client.transaction.request, client.interest, client.group, by_udp);
            } else {
                self.fail(key, client, Input::Unreachable(key));
            }
        }
    }

    pub(super) fn client_timeout(&mut self, key: ClientKey) {
        let Some(client) = self.clients.get_mut(&key) else { return };
        if !client.transaction.handle_timeout(self.now, &mut self.transmits) {
            return self.timers.set(TimerKey::Client(key), client.transaction.deadline());
        }
        if let Some(client) = self.remove_client(key).filter(|client| client.transaction.is_pending()) {
            self.fail(key, client, Input::TimedOut(key));
        }
    }

    fn fail(&mut self, key: ClientKey, client: Client, input: Input) {
        match client.interest {
            Interest::Failover(..) => self.fail_over(key, client.interest, client.group),
            Interest::Session(session) => self.events.push_back(Event::Session(session, input)),
            Interest::Probe => self.peers.report(client.group, client.hop, false, self.now),
            Interest::Abandoned { .. } | Interest::Nobody => {}
        }
    }

    fn start(&mut self, key: ClientKey, mut request: Request, interest: Interest, group: GroupId, hop: Hop) {
        self.set_via(&mut request, key, hop.transport);
        let (mut bytes, mut actual) = (request.to_bytes(), hop);
        if hop.transport == Transport::Udp && bytes.len() > MAX_UDP_REQUEST_OCTETS && self.may_try_tcp(hop.address) {
            actual.transport = Transport::Tcp;
            self.set_via(&mut request, key, actual.transport);
            bytes = request.to_bytes();
        }
        let mut transaction = ClientTransaction::start(request, bytes, actual, self.now, &mut self.transmits);
        match interest {
            Interest::Probe => transaction.give_up_at(self.now + PROBE_TIMEOUT),
            Interest::Failover(..) => transaction.give_up_at(self.now + self.peers.group(group).failover_after),
            _ => {}
        }
        self.insert_client(key, Client { transaction, interest, group, hop, is_resent: false, is_stale: false });
    }

    fn set_via(&self, request: &mut Request, key: ClientKey, transport: Transport) {
        let via = format!(
            "SIP/2.0/{} {};branch={key};rport",
            transport.name().to_ascii_uppercase(),
            self.address_for(transport)
        );
        let mut rest = std::mem::replace(&mut request.headers, Headers::default().with("Via", via));
        rest.remove("Via");
        request.headers.append(rest);
    }

    pub(super) fn fresh_key(&mut self) -> ClientKey {
        ClientKey { branch: self.rng.random(), is_cancel: false }
    }

    fn insert_client(&mut self, key: ClientKey, client: Client) {
        self.timers.set(TimerKey::Client(key), client.transaction.deadline());
        self.clients.insert(key, client);
    }

    pub(super) fn remove_client(&mut self, key: ClientKey) -> Option<Client> {
        self.timers.set(TimerKey::Client(key), None);
        self.clients.remove(&key)
    }
}
