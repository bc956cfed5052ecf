//! The floor of one call. A party without a talk button takes part through a floor participant of
//! ours; that talks to an MCPTT system's server over the wire, or to our own server in memory.

mod control_server;
mod keypad;

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::clock::Instant;
use crate::iwf::TalkKeys;
use crate::mcptt::floor::{Kind, Member, Message, Participant};
use crate::media::{Control, EndId, Notice, Talker};
use control_server::FloorControlServer;

pub use keypad::Keypad;

type Outbox = Vec<(EndId, Message)>;

/// How an end takes part.
pub enum FloorRole {
    /// It sends floor messages, as a participant.
    Participant,
    /// It has no talk button. Without keys, its speech is detected.
    WithoutTalkButton(Option<TalkKeys>),
    /// It is a floor control server.
    Server,
}

#[derive(Serialize, Deserialize)]
enum Arbiter {
    Us(Box<FloorControlServer>),
    /// There is one radio at most, for which `participant` speaks.
    Peer {
        host: Option<EndId>,
        participant: Participant,
    },
}

#[derive(Serialize, Deserialize)]
struct Radio {
    keys: Option<(TalkKeys, Keypad)>,
    wants_floor: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Floor {
    arbiter: Arbiter,
    radios: BTreeMap<EndId, Radio>,
    max_talk: Duration,
    /// Messages for the wire, still without the fields that describe the call.
    #[serde(skip)]
    pub outbox: Outbox,
}

impl Floor {
    pub fn new(we_arbitrate: bool, max_talk: Duration) -> Self {
        let arbiter = match we_arbitrate {
            true => Arbiter::Us(Box::new(FloorControlServer::new(max_talk))),
            false => Arbiter::Peer { host: None, participant: Participant::new() },
        };
        Self { arbiter, radios: BTreeMap::new(), max_talk, outbox: Vec::new() }
    }

    pub fn we_arbitrate(&self) -> bool {
        matches!(self.arbiter, Arbiter::Us(_))
    }

    /// Adds an end, or updates what is known of it.
    pub fn add_participant(&mut self, end: EndId, role: FloorRole, member: Member, now: Instant) {
        match (&mut self.arbiter, &role) {
            (Arbiter::Us(server), _) => {
                match role {
                    FloorRole::Participant => {}
                    FloorRole::WithoutTalkButton(_) => server.represent(end, None),
                    FloorRole::Server => server.represent(end, Some(Participant::new())),
                }
                server.with_server(now, &mut self.outbox, |server, out| server.add_participant(end, member, now, out));
            }
            (Arbiter::Peer { host: host @ None, .. }, FloorRole::Server) => {
                *host = Some(end);
                self.request_again(now);
            }
            (Arbiter::Peer { .. }, _) => {}
        }
        if let FloorRole::WithoutTalkButton(keys) = role {
            self.radios
                .entry(end)
                .or_insert(Radio { keys: keys.map(|keys| (keys, Keypad::default())), wants_floor: false });
        }
    }

    pub fn leave(&mut self, end: EndId, now: Instant) {
        self.want(end, false, now);
        self.radios.remove(&end);
        match &mut self.arbiter {
            Arbiter::Us(server) => server.leave(end, now, &mut self.outbox),
            Arbiter::Peer { host, participant } if *host == Some(end) => {
                (*host, *participant) = (None, Participant::new())
            }
            Arbiter::Peer { .. } => {}
        }
    }

    /// Starts to arbitrate, because the call has outgrown its host. All ends must be added anew,
    /// and then the floor opened.
    pub fn take_over(&mut self) {
        let mut server = Box::new(FloorControlServer::new(self.max_talk));
        match std::mem::replace(&mut self.arbiter, Arbiter::Peer { host: None, participant: Participant::new() }) {
            Arbiter::Us(ours) => server = ours,
            Arbiter::Peer { host: Some(host), participant } => server.represent(host, Some(participant)),
            Arbiter::Peer { .. } => {}
        }
        self.arbiter = Arbiter::Us(server);
    }

    /// `implicit` has asked for the floor along with the call; a peer may have `granted` that in SDP.
    pub fn open(&mut self, implicit: Option<EndId>, granted: bool, now: Instant) {
        let radio = implicit.filter(|end| self.radios.contains_key(end));
        if let Some(end) = radio {
            self.with_radio(end, now, |participant, _| participant.requested_implicitly(now));
        }
        if let Arbiter::Us(server) = &mut self.arbiter {
            server.with_server(now, &mut self.outbox, |server, out| server.open(implicit, now, out));
        } else if let Some(end) = radio.filter(|_| granted) {
            self.with_radio(end, now, |participant, out| participant.receive(&Kind::Granted.into(), now, out));
        }
        // EIRENE SRS 8.3: the originator need not press anything before speaking for the first time.
        if let Some(radio) = radio.and_then(|end| self.radios.get_mut(&end)) {
            radio.wants_floor |= radio.keys.is_some();
        }
        self.request_again(now);
    }

    /// After it has been read from a checkpoint: the outage does not count as the talker's silence.
    /// Gives what the media plane must be told.
    pub fn resume(&mut self, now: Instant) -> Vec<Control> {
        self.holder().into_iter().for_each(|holder| self.handle_notice(holder, &Notice::Sending, now));
        let speaking = self.radios.iter().filter(|(_, radio)| radio.wants_floor && radio.keys.is_none());
        [Control::Talker(self.talker())]
            .into_iter()
            .chain(speaking.map(|(end, _)| Control::AssumeSpeech(*end)))
            .collect()
    }

    fn request_again(&mut self, now: Instant) {
        let wanting: Vec<EndId> =
            self.radios.iter().filter(|(_, radio)| radio.wants_floor).map(|(end, _)| *end).collect();
        wanting.into_iter().for_each(|end| self.want(end, true, now));
    }

    /// Has a radio that waits for the floor ask again, because its rank has risen.
    pub fn insist(&mut self, end: EndId, now: Instant) {
        self.with_radio(end, now, |participant, out| participant.insist(now, out));
    }

    pub fn talker(&self) -> Talker {
        let end = match &self.arbiter {
            Arbiter::Us(server) => server.holder(),
            Arbiter::Peer { participant, .. } if participant.has_permission() => self.radios.keys().next().copied(),
            // 6.2.4.3: the server passes on only the holder's speech, and that may overtake Floor Taken.
            Arbiter::Peer { host, .. } => *host,
        };
        end.map_or(Talker::Nobody, Talker::Only)
    }

    pub fn holder(&self) -> Option<EndId> {
        match (&self.arbiter, self.talker()) {
            (Arbiter::Peer { participant, .. }, _) if !participant.is_floor_in_use() => None,
            (_, Talker::Only(end)) => Some(end),
            _ => None,
        }
    }

    pub fn may_hear(&self, end: EndId) -> bool {
        if let Arbiter::Us(server) = &self.arbiter { server.may_hear(end) } else { true }
    }

    pub fn receive(&mut self, end: EndId, message: &Message, now: Instant) {
        match &mut self.arbiter {
            Arbiter::Us(server) => server.receive(end, message, now, &mut self.outbox),
            Arbiter::Peer { host, .. } if *host != Some(end) => {}
            Arbiter::Peer { .. } => self.with_host(|participant, out| participant.receive(message, now, out)),
        }
    }

    pub fn handle_notice(&mut self, end: EndId, notice: &Notice, now: Instant) {
        match (notice, &mut self.arbiter) {
            (Notice::Sending, Arbiter::Us(server)) => server.heard_media(end, now, &mut self.outbox),
            (Notice::Sending, Arbiter::Peer { host, participant }) if *host == Some(end) => {
                participant.heard_media(now)
            }
            (Notice::Voice(has_speech), _) => self.want(end, *has_speech, now),
            (Notice::Digit(digit), _) => self.press(end, *digit, now),
            _ => {}
        }
    }

    fn press(&mut self, end: EndId, digit: u8, now: Instant) {
        let Some(Radio { keys: Some((TalkKeys { talk, listen }, keypad)), wants_floor }) = self.radios.get_mut(&end)
        else {
            return;
        };
        let wants_floor = match keypad.press(digit, [talk, listen], now) {
            [false, false] => return,
            [true, true] if talk == listen => !*wants_floor,
            [true, true] => talk.len() > listen.len(),
            [talks, _] => talks,
        };
        self.want(end, wants_floor, now);
    }

    fn want(&mut self, end: EndId, wants_floor: bool, now: Instant) {
        self.radios.entry(end).and_modify(|radio| radio.wants_floor = wants_floor);
        self.with_radio(end, now, |participant, out| participant.want(wants_floor, now, out));
    }

    pub fn deadline(&self) -> Option<Instant> {
        match &self.arbiter {
            Arbiter::Us(server) => server.deadline(),
            Arbiter::Peer { participant, .. } => participant.deadline(),
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        match &mut self.arbiter {
            Arbiter::Us(server) => server.handle_timeout(now, &mut self.outbox),
            Arbiter::Peer { .. } => self.with_host(|participant, out| participant.handle_timeout(now, out)),
        }
    }

    fn with_radio(&mut self, end: EndId, now: Instant, act: impl FnOnce(&mut Participant, &mut Vec<Message>)) {
        match &mut self.arbiter {
            _ if !self.radios.contains_key(&end) => {}
            Arbiter::Us(server) => server.with_proxy(end, now, &mut self.outbox, act),
            Arbiter::Peer { .. } => self.with_host(act),
        }
    }

    fn with_host(&mut self, act: impl FnOnce(&mut Participant, &mut Vec<Message>)) {
        if let Arbiter::Peer { host: Some(host), participant } = &mut self.arbiter {
            let mut sent = Vec::new();
            act(participant, &mut sent);
            self.outbox.extend(sent.into_iter().map(|message| (*host, message)));
        }
    }
}
