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

#[derive(Serialize, Deserialize)]
struct Agent {
    seat: Participant,
    /// For the host of a group, which goes on arbitrating among its own members. It asks here
    /// while one of them talks, and we ask there while anyone else does.
    uplink: Option<Participant>,
}

#[derive(Serialize, Deserialize)]
pub struct FloorControlServer {
    server: Server,
    agents: BTreeMap<EndId, Agent>,
}

impl FloorControlServer {
    pub fn new(max_talk: Duration) -> Self {
        Self { server: Server::new(max_talk), agents: BTreeMap::new() }
    }

    pub fn holder(&self) -> Option<EndId> {
        self.server.holder()
    }

    pub fn represent(&mut self, end: EndId, uplink: Option<Participant>) {
        self.agents.entry(end).or_insert(Agent { seat: Participant::new(), uplink });
    }

    pub fn leave(&mut self, end: EndId, now: Instant, outbox: &mut Outbox) {
        self.agents.remove(&end);
        self.with_machine(now, outbox, |server, out| server.unseat(end, now, out));
    }

    /// A host gets speech only once it has granted us its floor.
    pub fn may_hear(&self, end: EndId) -> bool {
        self.agents.get(&end).and_then(|agent| agent.uplink.as_ref()).is_none_or(Participant::has_permission)
    }

    pub fn receive(&mut self, end: EndId, message: &Message, now: Instant, outbox: &mut Outbox) {
        match self.agents.contains_key(&end) {
            true => self.with_uplink(end, now, outbox, |uplink, out| uplink.receive(message, now, out)),
            false => self.with_machine(now, outbox, |server, out| server.receive(end, message, now, out)),
        }
    }

    pub fn heard_media(&mut self, end: EndId, now: Instant, outbox: &mut Outbox) {
        self.with_uplink(end, now, outbox, |uplink, _| uplink.heard_media(now));
        // A telephone sends all the time, which is no offence.
        if self.agents.get(&end).is_none_or(|agent| agent.seat.has_permission()) {
            self.with_machine(now, outbox, |server, out| server.heard_media(end, now, out));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let participants = self.agents.values().flat_map(|agent| agent.uplink.iter().chain([&agent.seat]));
        earliest(participants.map(Participant::deadline).chain([self.server.deadline()]))
    }

    pub fn handle_timeout(&mut self, now: Instant, outbox: &mut Outbox) {
        self.with_machine(now, outbox, |server, out| server.handle_timeout(now, out));
        for end in self.agents.keys().copied().collect::<Vec<_>>() {
            self.with_agent(end, now, outbox, |seat, out| seat.handle_timeout(now, out));
            self.with_uplink(end, now, outbox, |uplink, out| uplink.handle_timeout(now, out));
        }
    }

    pub fn with_machine(&mut self, now: Instant, outbox: &mut Outbox, act: impl FnOnce(&mut Server, &mut Outbox)) {
        let mut sent = Vec::new();
        act(&mut self.server, &mut sent);
        self.exchange(Vec::new(), sent, now, outbox);
    }

    pub fn with_agent(
        &mut self,
        end: EndId,
        now: Instant,
        outbox: &mut Outbox,
        act: impl FnOnce(&mut Participant, &mut Vec<Message>),
    ) {
        let Some(agent) = self.agents.get_mut(&end) else { return };
        let sent = from(end, |out| act(&mut agent.seat, out)).collect();
        self.exchange(sent, Vec::new(), now, outbox);
    }

    fn with_uplink(
        &mut self,
        end: EndId,
        now: Instant,
        outbox: &mut Outbox,
        act: impl FnOnce(&mut Participant, &mut Vec<Message>),
    ) {
        let Some(uplink) = self.agents.get_mut(&end).and_then(|agent| agent.uplink.as_mut()) else { return };
        outbox.extend(from(end, |out| act(uplink, out)));
        self.exchange(Vec::new(), Vec::new(), now, outbox);
    }

    /// Delivers messages, in order, until all the machines are quiet.
    fn exchange(&mut self, mut to_server: Outbox, mut from_server: Outbox, now: Instant, outbox: &mut Outbox) {
        loop {
            for (end, message) in from_server.drain(..) {
                match self.agents.get_mut(&end) {
                    Some(agent) => to_server.extend(from(end, |out| agent.seat.receive(&message, now, out))),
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
        for (&end, Agent { seat, uplink }) in &mut self.agents {
            let Some(uplink) = uplink else { continue };
            let (they_talk, we_talk) =
                (uplink.is_floor_in_use() && !uplink.has_permission(), holder.is_some_and(|holder| holder != end));
            if seat.wants_floor() != they_talk {
                to_server.extend(from(end, |out| seat.want(they_talk, now, out)));
            }
            if uplink.wants_floor() != we_talk {
                outbox.extend(from(end, |out| uplink.want(we_talk, now, out)));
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
