//! One SIP address of ours, with its peers and transactions.
//!
//! The owner calls [`Endpoint::advance`] whenever it wakes, then any `handle_*` method, and then
//! drains [`Endpoint::poll_event`] and [`Endpoint::poll_transmit`].

mod inbound;
mod outbound;
mod protection;
mod standalone;

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;

use rand::RngExt;
use rand::rngs::StdRng;
use serde::{Deserialize, Serialize};

use super::body::Content;
use super::message::{Headers, Message, Request, Response};
use super::parse::parse;
use super::peers::{GroupId, PeerGroup, PeerName, PeerStatus, Peers};
use super::syntax;
use super::transaction::{ClientKey, ServerKey};
use super::transport::{Hop, Transmit, Transport};
use crate::clock::Instant;
use crate::sip::Method;
use crate::timers::{RateLimit, Timers, earliest};

pub use protection::BodyProtection;
pub use standalone::{Outgoing, Standalone, Subscription};

const ALLOW: &str = "INVITE, ACK, CANCEL, BYE, PRACK, UPDATE, OPTIONS, INFO";
/// Bounds what strangers and garbage can make us send and log.
const STATELESS_ANSWERS_PER_SECOND: u32 = 100;

/// In seconds, with a 503. A proxy may keep every call from us for that long (RFC 3261 §21.5.4).
pub const RETRY_AFTER: u32 = 1;

/// Names a session: `owner` is for whoever holds it, `serial` tells that owner's sessions apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SessionId {
    pub owner: u64,
    pub serial: u16,
}

pub enum Event {
    /// Must be given to `Session::incoming`.
    Invitation(Box<Invitation>),
    Standalone(Box<Standalone>),
    /// For a session; if it is gone, for [`Endpoint::dismiss`].
    Session(SessionId, Input),
}

/// An INVITE that starts a dialog.
pub struct Invitation {
    pub(super) transaction: ServerKey,
    pub(super) local_tag: String,
    pub request: Request,
    pub source: Hop,
    /// The groups that list the sender, best match first, each with the sender's own address.
    pub groups: Vec<(GroupId, SocketAddr)>,
    /// It is not to be refused over anything that a call can do without.
    pub is_urgent: bool,
}

impl Invitation {
    pub fn call_id(&self) -> &str {
        self.request.headers.call_id()
    }
}

pub enum Input {
    Request(ServerKey, Request),
    Ack(Request),
    Cancel(Request),
    Response(ClientKey, Response),
    TimedOut(ClientKey),
    Unreachable(ClientKey),
    /// ICMP says that a first INVITE has not arrived. It is still being repeated.
    Bounced(ClientKey),
    /// No ACK came for a 2xx, or no PRACK for a reliable provisional response.
    Unacknowledged(ServerKey),
    /// What a negotiator that is not ready has waited for, or why it cannot be had. It is for the session's owner.
    Prepared(Result<Vec<u8>, String>),
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum TimerKey {
    Client(ClientKey),
    Server(ServerKey),
}

pub struct Endpoint {
    /// Labels metrics and logs.
    name: &'static str,
    /// Our address as peers see it.
    address: SocketAddr,
    tls_address: SocketAddr,
    /// OPTIONS is then answered with 503, so that peers send new calls elsewhere.
    is_draining: bool,
    /// The option tags that a request may require of us.
    extensions: &'static [&'static str],
    /// The methods that the owner serves outside calls.
    standalone_methods: &'static [Method],
    /// Whether the owner serves REFER in a call.
    takes_refer: bool,
    now: Instant,
    rng: StdRng,
    peers: Peers,
    /// By group.
    body_protections: Vec<Option<Arc<dyn BodyProtection>>>,
    clients: HashMap<ClientKey, outbound::Client>,
    servers: HashMap<ServerKey, inbound::Server>,
    /// The number of `servers` from which the rest is kept for emergencies.
    crowded_at: usize,
    /// Initial INVITEs by Call-ID, From tag and CSeq, to find merged requests.
    invites: HashMap<String, ServerKey>,
    /// Sessions by our tag, and when they began.
    dialogs: HashMap<String, (SessionId, GroupId, Instant)>,
    /// Until when an address is taken to accept no TCP.
    without_tcp: HashMap<SocketAddr, Instant>,
    stateless_answers: RateLimit,
    timers: Timers<TimerKey>,
    events: VecDeque<Event>,
    transmits: VecDeque<Transmit>,
}

impl Endpoint {
    pub fn new(
        name: &'static str,
        address: SocketAddr,
        extensions: &'static [&'static str],
        groups: Vec<PeerGroup>,
        rng: StdRng,
        now: Instant,
    ) -> Self {
        Self {
            name,
            address,
            tls_address: address,
            is_draining: false,
            extensions,
            standalone_methods: &[],
            takes_refer: false,
            now,
            rng,
            peers: Peers::new(groups, now),
            body_protections: Vec::new(),
            clients: HashMap::new(),
            servers: HashMap::new(),
            crowded_at: inbound::SERVERS_FOR_ANY_CALL,
            invites: HashMap::new(),
            dialogs: HashMap::new(),
            without_tcp: HashMap::new(),
            stateless_answers: RateLimit::new(STATELESS_ANSWERS_PER_SECOND, now),
            timers: Timers::default(),
            events: VecDeque::new(),
            transmits: VecDeque::new(),
        }
    }

    pub fn serving(self, standalone_methods: &'static [Method], takes_refer: bool) -> Self {
        Self { standalone_methods, takes_refer, ..self }
    }

    pub(super) fn allowed_in_calls(&self) -> String {
        [ALLOW, if self.takes_refer { ", REFER" } else { "" }].concat()
    }

    pub fn set_tls_port(&mut self, port: u16) {
        self.tls_address.set_port(port);
    }

    pub fn drain(&mut self) {
        self.is_draining = true;
    }

    pub fn reconfigure(&mut self, groups: Vec<PeerGroup>) {
        self.peers.reconfigure(groups, self.now);
        self.forget_retired_peers();
    }

    /// Those that no dialog can be using any more.
    pub fn forget_retired_peers(&mut self) {
        if self.peers.has_retired() {
            let oldest = self.dialogs.values().map(|(.., since)| *since).min();
            self.peers.forget_retired_before(oldest.unwrap_or(self.now + std::time::Duration::from_nanos(1)));
        }
    }

    /// Ends what `owner` has left open, after a fault has cost it its sessions.
    pub fn disown(&mut self, owner: u64) {
        self.dialogs.retain(|_, (session, ..)| session.owner != owner);
        self.fail_servers_of(owner);
        self.abandon_clients_of(owner);
    }

    /// Sets the clock and runs the timers that are due.
    pub fn advance(&mut self, now: Instant) {
        self.now = now;
        while let Some(key) = self.timers.pop_due(now) {
            match key {
                TimerKey::Client(key) => self.client_timeout(key),
                TimerKey::Server(key) => self.server_timeout(key),
            }
        }
        while let Some((group, hop)) = self.peers.take_due_probe(now) {
            self.probe(group, hop);
        }
    }

    pub fn handle_message(&mut self, source: Hop, bytes: &[u8]) {
        self.handle_message_as(source, bytes, false);
    }

    /// See [`Invitation::is_urgent`].
    pub fn handle_message_as(&mut self, source: Hop, bytes: &[u8], is_urgent: bool) {
        if bytes.trim_ascii().is_empty() {
            return; // A keep-alive.
        }
        if !self.is_peer(source) {
            return self.turn_away(source, bytes);
        }
        match parse(bytes) {
            Ok(Message::Request(request)) => self.receive_request(request, source, is_urgent),
            Ok(Message::Response(response)) => self.receive_response(response, source, is_urgent),
            Err(malformed) => self.refuse_malformed(source, malformed),
        }
    }

    pub fn handle_resolved(&mut self, name: &PeerName, addresses: &[SocketAddr]) {
        self.peers.set_addresses(name, addresses, self.now);
        self.forget_retired_peers();
    }

    /// Gives an input the ending that is right when no session wants it.
    pub fn dismiss(&mut self, input: Input) {
        match input {
            Input::Request(key, _) => self.respond(&key, 481, Content::default()),
            Input::Response(key, response) => self.dismiss_response(key, &response),
            _ => {}
        }
    }

    /// Refuses a request within a dialog before its session sees it.
    pub fn reject(&mut self, input: Input, status: u16, headers: Headers) {
        if let Input::Request(key, _) = input {
            self.respond(&key, status, headers.into());
        }
    }

    pub fn is_peer(&self, source: Hop) -> bool {
        self.peers.has_host(source)
    }

    /// The groups that list the host of `source`.
    pub fn groups_of(&self, source: Hop) -> impl Iterator<Item = GroupId> {
        self.peers.groups_of(source)
    }

    pub fn admitted_hosts(&self) -> Vec<(Hop, GroupId, String)> {
        self.peers.admitted_hosts()
    }

    /// Whether the last message has become an [`Event::Invitation`].
    pub fn is_invited(&self) -> bool {
        matches!(self.events.back(), Some(Event::Invitation(_)))
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.transmits.pop_front()
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.timers.next(), self.peers.next_probe()])
    }

    pub fn now(&self) -> Instant {
        self.now
    }

    pub fn peer_status(&self) -> Vec<PeerStatus> {
        self.peers.status()
    }

    pub fn transactions(&self) -> usize {
        self.clients.len() + self.servers.len()
    }

    /// Whether a request of ours, probes apart, still waits for its final response.
    pub fn awaits_responses(&self) -> bool {
        self.clients.values().any(outbound::Client::is_awaited)
    }

    pub fn random(&mut self, range: RangeInclusive<u64>) -> u64 {
        self.rng.random_range(range)
    }

    /// Unguessable text for tags, Call-IDs and session identities (RFC 3261 §19.3).
    pub fn token(&mut self) -> String {
        format!("{:016x}", self.rng.random::<u64>())
    }

    pub fn address_for(&self, transport: Transport) -> SocketAddr {
        if transport.is_secure() { self.tls_address } else { self.address }
    }

    pub(super) fn peers(&mut self) -> &mut Peers {
        &mut self.peers
    }

    pub(super) fn candidates(&self, group: GroupId) -> Vec<(Hop, bool)> {
        self.peers.candidates(group, self.now)
    }

    pub(super) fn supported(&self) -> String {
        self.extensions.join(", ")
    }

    pub(super) fn bind(&mut self, local_tag: &str, session: SessionId, group: GroupId) {
        self.dialogs.insert(local_tag.to_owned(), (session, group, self.now));
    }

    pub(super) fn unbind(&mut self, local_tag: &str) {
        self.dialogs.remove(local_tag);
    }

    /// A Warning that tells a peer's operator why we refuse (RFC 3261 §20.43).
    pub fn warning(&self, text: &str) -> Headers {
        Headers::default().with("Warning", format_args!("399 {} {}", self.address, syntax::quote(text)))
    }

    fn count_discarded(&self, reason: &'static str) {
        metrics::counter!(crate::telemetry::SIP_REJECTED, "side" => self.name, "reason" => reason).increment(1);
    }
}
