//! The floor when we arbitrate: our server, and the participants that we run in memory for those
//! who cannot talk to it themselves.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Outbox;
use crate::clock::Instant;
use crate::mcptt::floor::{Message, Participant, Server};
use crate::media::EndId;
use crate::timers::earliest;

/// The floor participants that act for one end.
#[derive(Serialize, Deserialize)]
struct Proxy {
    at_our_server: Participant,
    /// For the host of a group, which goes on arbitrating among its own members. It asks here
    /// while one of them talks, and we ask there while anyone else does.
    at_host: Option<Participant>,
}

#[derive(Serialize, Deserialize)]
pub struct FloorControlServer {
    server: Server,
    proxies: BTreeMap<EndId, Proxy>,
}

impl FloorControlServer {
    pub fn new(max_talk: Duration) -> Self {
        Self { server: Server::new(max_talk), proxies: BTreeMap::new() }
    }

    pub fn holder(&self) -> Option<EndId> {
        self.server.holder()
    }

    pub fn represent(&mut self, end: EndId, at_host: Option<Participant>) {
        self.proxies.entry(end).or_insert(Proxy { at_our_server: Participant::new(), at_host });
    }

    pub fn leave(&mut self, end: EndId, now: Instant, outbox: &mut Outbox) {
        self.proxies.remove(&end);
        self.with_server(now, outbox, |server, out| server.remove_participant(end, now, out));
    }

    /// A host gets speech only once it has granted us its floor.
    pub fn may_hear(&self, end: EndId) -> bool {
        self.proxies.get(&end).and_then(|proxy| proxy.at_host.as_ref()).is_none_or(Participant::has_permission)
    }

    pub fn receive(&mut self, end: EndId, message: &Message, now: Instant, outbox: &mut Outbox) {
        match self.proxies.contains_key(&end) {
            true => self.with_host(end, now, outbox, |at_host, out| at_host.receive(message, now, out)),
            false => self.with_server(now, outbox, |server, out| server.receive(end, message, now, out)),
        }
    }

    pub fn heard_media(&mut self, end: EndId, now: Instant, outbox: &mut Outbox) {
        self.with_host(end, now, outbox, |at_host, _| at_host.heard_media(now));
        // A telephone sends all the time, which is no offence.
        if self.proxies.get(&end).is_none_or(|proxy| proxy.at_our_server.has_permission()) {
            self.with_server(now, outbox, |server, out| server.heard_media(end, now, out));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let participants = self.proxies.values().flat_map(|proxy| proxy.at_host.iter().chain([&proxy.at_our_server]));
        earliest(participants.map(Participant::deadline).chain([self.server.deadline()]))
    }

    pub fn handle_timeout(&mut self, now: Instant, outbox: &mut Outbox) {
        self.with_server(now, outbox, |server, out| server.handle_timeout(now, out));
        for end in self.proxies.keys().copied().collect::<Vec<_>>() {
            self.with_proxy(end, now, outbox, |at_our_server, out| at_our_server.handle_timeout(now, out));
            self.with_host(end, now, outbox, |at_host, out| at_host.handle_timeout(now, out));
        }
    }

    pub fn with_server(&mut self, now: Instant, outbox: &mut Outbox, act: impl FnOnce(&mut Server, &mut Outbox)) {
        let mut sent = Vec::new();
        act(&mut self.server, &mut sent);
        self.exchange(Vec::new(), sent, now, outbox);
    }

    pub fn with_proxy(
        &mut self,
        end: EndId,
        now: Instant,
        outbox: &mut Outbox,
        act: impl FnOnce(&mut Participant, &mut Vec<Message>),
    ) {
        let Some(proxy) = self.proxies.get_mut(&end) else { return };
        let sent = from(end, |out| act(&mut proxy.at_our_server, out)).collect();
        self.exchange(sent, Vec::new(), now, outbox);
    }

    fn with_host(
        &mut self,
        end: EndId,
        now: Instant,
        outbox: &mut Outbox,
        act: impl FnOnce(&mut Participant, &mut Vec<Message>),
    ) {
        let Some(at_host) = self.proxies.get_mut(&end).and_then(|proxy| proxy.at_host.as_mut()) else { return };
        outbox.extend(from(end, |out| act(at_host, out)));
        self.exchange(Vec::new(), Vec::new(), now, outbox);
    }

    /// Delivers messages, in order, until all the machines are quiet.
    fn exchange(&mut self, mut to_server: Outbox, mut from_server: Outbox, now: Instant, outbox: &mut Outbox) {
        loop {
            for (end, message) in from_server.drain(..) {
                match self.proxies.get_mut(&end) {
                    Some(proxy) => to_server.extend(from(end, |out| proxy.at_our_server.receive(&message, now, out))),
                    None => outbox.push((end, message)),
                }
            }
            if to_server.is_empty() {
                self.follow_hosts(now, &mut to_server, outbox);
            }
            if to_server.is_empty() {
                return;
            }
            to_server.drain(..).for_each(|(end, message)| self.server.receive(end, &message, now, &mut from_server));
        }
    }

    fn follow_hosts(&mut self, now: Instant, to_server: &mut Outbox, outbox: &mut Outbox) {
        let holder = self.server.holder();
        for (&end, Proxy { at_our_server, at_host }) in &mut self.proxies {
            let Some(at_host) = at_host else { continue };
            let (they_talk, we_talk) =
                (at_host.is_floor_in_use() && !at_host.has_permission(), holder.is_some_and(|holder| holder != end));
            if at_our_server.wants_floor() != they_talk {
                to_server.extend(from(end, |out| at_our_server.want(they_talk, now, out)));
            }
            if at_host.wants_floor() != we_talk {
                outbox.extend(from(end, |out| at_host.want(we_talk, now, out)));
            }
        }
    }
}

/// What a participant sends as it acts, marked with its end.
fn from(end: EndId, act: impl FnOnce(&mut Vec<Message>)) -> impl Iterator<Item = (EndId, Message)> {
    let mut sent = Vec::new();
    act(&mut sent);
    sent.into_iter().map(move |message| (end, message))
}
