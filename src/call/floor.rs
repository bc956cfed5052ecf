//! The floor of one call. The GSM-R party always takes part through a floor participant of ours;
//! that talks to the MCPTT system's server over the wire, or to our own server in memory.

use std::time::{Duration, Instant};

use super::systems::TalkKeys;
use crate::mcptt::floor::{Kind, Member, Message, Participant, Server};
use crate::media::{EndId, Notice, Talker};
use crate::timers::earliest;

/// Keys that are further apart than this are not one sequence.
const KEY_PAUSE: Duration = Duration::from_secs(2);
const MAX_KEYS: usize = 8;

enum Arbiter {
    Us(Box<Server>),
    Peer(EndId),
}

pub struct Floor {
    gsmr: EndId,
    participant: Participant,
    arbiter: Arbiter,
    keys: Option<TalkKeys>,
    /// The last keys pressed, and when; and whether they last asked for the floor.
    pressed: (Vec<u8>, Instant),
    is_keyed: bool,
    /// Messages for the wire, still without the fields that describe the call.
    pub outbox: Vec<(EndId, Message)>,
}

impl Floor {
    /// `server` is the end that arbitrates; without one, we do.
    pub fn new(gsmr: EndId, server: Option<EndId>, keys: Option<TalkKeys>, max_talk: Duration, now: Instant) -> Self {
        let arbiter = server.map_or_else(|| Arbiter::Us(Box::new(Server::new(max_talk))), Arbiter::Peer);
        Self {
            gsmr,
            participant: Participant::new(),
            arbiter,
            keys,
            pressed: (Vec::new(), now),
            is_keyed: false,
            outbox: Vec::new(),
        }
    }

    pub fn seat(&mut self, end: EndId, member: Member, now: Instant) {
        if let Arbiter::Us(server) = &mut self.arbiter {
            server.seat(end, member, now);
        }
    }

    /// `implicit` has asked for the floor along with the call; a peer may have `granted` that in SDP.
    pub fn open(&mut self, implicit: Option<EndId>, granted: bool, now: Instant) {
        let is_ours = implicit == Some(self.gsmr);
        if is_ours {
            self.participant.requested_implicitly(now);
        }
        self.with_server(now, |server, out| server.open(implicit, now, out));
        if is_ours && granted {
            self.with_participant(now, |participant, out| participant.receive(&Kind::Granted.into(), now, out));
        }
        // EIRENE SRS 8.3: the originator need not press anything before speaking for the first time.
        if is_ours && self.keys.is_some() {
            self.key(true, now);
        }
    }

    pub fn talker(&self) -> Talker {
        match &self.arbiter {
            Arbiter::Us(server) => server.holder().map_or(Talker::Nobody, Talker::Only),
            // 6.2.4.3: the server passes on only the holder's speech, and that may overtake Floor Taken.
            Arbiter::Peer(peer) => Talker::Only(if self.participant.has_permission() { self.gsmr } else { *peer }),
        }
    }

    pub fn holder(&self) -> Option<EndId> {
        match (&self.arbiter, self.talker()) {
            (Arbiter::Peer(_), _) if !self.participant.is_floor_in_use() => None,
            (_, Talker::Only(end)) => Some(end),
            _ => None,
        }
    }

    pub fn receive(&mut self, end: EndId, message: &Message, now: Instant) {
        match self.arbiter {
            Arbiter::Us(_) => self.with_server(now, |server, out| server.receive(end, message, now, out)),
            Arbiter::Peer(_) => self.with_participant(now, |participant, out| participant.receive(message, now, out)),
        }
    }

    pub fn handle_notice(&mut self, end: EndId, notice: &Notice, now: Instant) {
        match *notice {
            // A telephone sends all the time, which is no offence.
            Notice::Sending if end == self.gsmr && !self.participant.has_permission() => {}
            Notice::Sending => {
                if end != self.gsmr {
                    self.participant.heard_media(now);
                }
                self.with_server(now, |server, out| server.heard_media(end, now, out));
            }
            Notice::Voice(has_speech) => {
                self.with_participant(now, |participant, out| participant.want(has_speech, now, out))
            }
            Notice::Digit(digit) => self.press(digit, now),
            Notice::Floor(_) | Notice::Dead => {}
        }
    }

    fn press(&mut self, digit: u8, now: Instant) {
        let (Some(TalkKeys { talk, listen }), (pressed, at)) = (&self.keys, &mut self.pressed) else { return };
        let stale = if now > *at + KEY_PAUSE { pressed.len() } else { (pressed.len() + 1).saturating_sub(MAX_KEYS) };
        pressed.drain(..stale);
        pressed.push(digit);
        *at = now;
        let wants_floor = match (pressed.ends_with(talk), pressed.ends_with(listen)) {
            (false, false) => return,
            (true, true) if talk == listen => !self.is_keyed,
            (true, true) => talk.len() > listen.len(),
            (talks, _) => talks,
        };
        pressed.clear();
        self.key(wants_floor, now);
    }

    fn key(&mut self, wants_floor: bool, now: Instant) {
        self.is_keyed = wants_floor;
        self.with_participant(now, |participant, out| participant.want(wants_floor, now, out));
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([
            self.participant.deadline(),
            if let Arbiter::Us(server) = &self.arbiter { server.deadline() } else { None },
        ])
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.with_server(now, |server, out| server.handle_timeout(now, out));
        self.with_participant(now, |participant, out| participant.handle_timeout(now, out));
    }

    fn with_participant(&mut self, now: Instant, act: impl FnOnce(&mut Participant, &mut Vec<Message>)) {
        let mut sent = Vec::new();
        act(&mut self.participant, &mut sent);
        self.exchange(sent, Vec::new(), now);
    }

    fn with_server(&mut self, now: Instant, act: impl FnOnce(&mut Server, &mut Vec<(EndId, Message)>)) {
        let mut sent = Vec::new();
        if let Arbiter::Us(server) = &mut self.arbiter {
            act(server, &mut sent);
        }
        self.exchange(Vec::new(), sent, now);
    }

    /// Delivers messages, in order, until both machines are quiet.
    fn exchange(&mut self, mut from_participant: Vec<Message>, mut from_server: Vec<(EndId, Message)>, now: Instant) {
        while !from_participant.is_empty() || !from_server.is_empty() {
            for (end, message) in from_server.drain(..) {
                match end == self.gsmr {
                    true => self.participant.receive(&message, now, &mut from_participant),
                    false => self.outbox.push((end, message)),
                }
            }
            for message in from_participant.drain(..) {
                match &mut self.arbiter {
                    Arbiter::Us(server) => server.receive(self.gsmr, &message, now, &mut from_server),
                    Arbiter::Peer(peer) => self.outbox.push((*peer, message)),
                }
            }
        }
    }
}
