//! The parties to one emergency, each in a mood of its own, and the wire between them and the gateway.

use std::collections::{BTreeMap, HashSet};

use rand::RngExt;
use rand::rngs::StdRng;

use super::seen::{Form, Party, Seen};
use crate::media::Channel;
use crate::scenarios::harness::audio::Rtp;
use crate::scenarios::prelude::*;

#[derive(Clone, Copy, Debug)]
pub enum Mood {
    AnswersAfter(u64),
    Refuses(u16),
    DeclinesByWarning,
    Silent,
    Rings,
    AnswersWithoutMedia,
}

impl Mood {
    pub fn random(rng: &mut StdRng) -> Self {
        match rng.random_range(0..20) {
            0..6 => Self::AnswersAfter(0),
            6..10 => Self::AnswersAfter(rng.random_range(1..2500)),
            10..13 => Self::Refuses(rng.random_range(300..700)),
            13..16 => Self::Refuses([403, 404, 408, 417, 480, 486, 488, 500, 503, 603][rng.random_range(0..10)]),
            16 => Self::Silent,
            17 => Self::Rings,
            18 => Self::AnswersWithoutMedia,
            _ => Self::DeclinesByWarning,
        }
    }
}

pub struct Peer {
    pub mood: Mood,
    /// By Call-ID.
    pub dialogs: BTreeMap<String, Dialog>,
    /// Its own INVITE, until that has its final response.
    pub calling: Option<Msg>,
    /// The gateway's, and when each is to be answered.
    pub ringing: Vec<(Msg, Option<u64>)>,
}

pub struct Peers<'a> {
    pub world: &'a mut World,
    pub rng: StdRng,
    pub peers: BTreeMap<Party, Peer>,
    pub log: Vec<(u64, Seen)>,
    /// Speech is A-law throughout. Otherwise it is AMR-WB, which is silent between turns.
    pub has_speech: bool,
    pub form: Form,
    /// How the server takes an ad hoc alert, and those that it is yet to answer, each with the time.
    pub alert_mood: Mood,
    pub alerts: Vec<(Msg, u64)>,
    /// The ID of the server's latest ad hoc group.
    pub group: String,
    branches: HashSet<String>,
}

impl<'a> Peers<'a> {
    pub fn new(world: &'a mut World, rng: StdRng, form: Form, has_speech: bool) -> Self {
        let peer =
            || Peer { mood: Mood::AnswersAfter(0), dialogs: BTreeMap::new(), calling: None, ringing: Vec::new() };
        let peers = Party::of_group(form).iter().map(|party| (*party, peer())).collect();
        let (log, alerts, branches, alert_mood) = (Vec::new(), Vec::new(), HashSet::new(), Mood::AnswersAfter(0));
        Self { world, rng, peers, log, has_speech, form, alert_mood, alerts, group: MADE.into(), branches }
    }

    pub fn peer(&mut self, party: Party) -> &mut Peer {
        self.peers.get_mut(&party).unwrap()
    }

    pub fn note(&mut self, seen: Seen) {
        self.log.push((self.world.ms(), seen));
    }

    pub fn send(&mut self, party: Party, message: Msg) {
        let bytes = message.bytes();
        self.note(Seen::FromPeer(party, Msg::parse(message.side, message.hop, 0, &bytes)));
        self.world.send_bytes(&message, &bytes);
    }

    pub fn with_media(&self, party: Party, message: Msg) -> Msg {
        let (codec, port) = (if self.has_speech { ALAW } else { AMR }, 40_000 + 4 * party.slot());
        let floor = format!("\nm=application {} udp MCPTT\na=fmtp:MCPTT mc_queueing;mc_priority=99", port + 2);
        let description = sdp(party.side(), &(codec.to_owned() + if party == Party::Anchor { "" } else { &floor }));
        message.without_part(SDP).part(SDP, description.replace("40000", &port.to_string()))
    }

    pub fn with_position(party: Party, message: Msg) -> Msg {
        if party == Party::Anchor {
            message.uui(&format!("00{POSITION}"))
        } else {
            message.part(LOCATION, LOCATION_XML)
        }
    }

    /// Lets time pass, while the peers do as their moods say.
    pub fn run(&mut self, milliseconds: u64) {
        let until = self.world.ms() + milliseconds;
        loop {
            while self.take_output() {}
            let now = self.world.ms();
            if let Some(index) = self.alerts.iter().position(|(_, at)| *at <= now) {
                let (alert, _) = self.alerts.remove(index);
                self.group = format!("sip:adhoc-{}@mc.example.org", alert.header("Call-ID"));
                self.send(Party::Host, alert.reply(200).naming(&self.group));
                continue;
            }
            let pause = self.alerts.iter().map(|(_, at)| *at).fold(until, u64::min);
            let answers = self
                .peers
                .iter()
                .flat_map(|(party, peer)| peer.ringing.iter().filter_map(|(_, at)| Some(((*at)?, *party))));
            match answers.min() {
                Some((at, party)) if at <= now => {
                    let index = self.peer(party).ringing.iter().position(|(_, due)| *due == Some(at)).unwrap();
                    let (invite, _) = self.peer(party).ringing.remove(index);
                    self.peer(party).dialogs.insert(invite.header("Call-ID").into(), Dialog::of_callee(&invite));
                    let answer = Self::with_position(party, self.with_media(party, invite.reply(200)));
                    self.send(party, if invite.criteria().is_some() { answer.naming(&self.group) } else { answer });
                }
                _ if now >= until => return self.note(Seen::Nothing),
                next => self.world.run_until_message(next.map_or(pause, |(at, _)| at.min(pause)) - now),
            }
        }
    }

    /// False if there was none.
    pub fn take_output(&mut self) -> bool {
        let in_slot = |port: u16| {
            self.peers.keys().copied().find(|it| it.side() == Mcptt && it.slot() == (port - 40_000) / 4).unwrap()
        };
        let mut media = Vec::new();
        for side in Side::BOTH {
            for sent in self.world.datagrams(side, Channel::Rtp) {
                let (packet, to) =
                    (Rtp::read(&sent), if side == Gsmr { Party::Anchor } else { in_slot(sent.to.port()) });
                match packet.payload_type {
                    8 => media.push((sent.at, Seen::Heard(to, packet.payload))),
                    _ if packet.marker && packet.payload.len() == 4 => {
                        media.push((sent.at, Seen::Key(packet.payload[0])))
                    }
                    _ => {}
                }
            }
            self.world.datagrams(side, Channel::Rtcp);
        }
        for message in self.world.floor_messages() {
            let has_position = message.field(FLOOR_LOCATION).is_some();
            media.push((message.at, Seen::Floor { to: in_slot(message.port), name: message.name, has_position }));
        }
        media.sort_by_key(|(at, _)| *at);
        self.log.extend(media);
        let messages: Vec<Msg> = Side::BOTH.into_iter().flat_map(|side| self.world.drain(side)).collect();
        messages.iter().for_each(|message| self.note(Seen::FromGateway(message.clone())));
        messages.iter().for_each(|message| self.react(message));
        !messages.is_empty()
    }

    fn react(&mut self, message: &Msg) {
        let (call, kind) = (message.header("Call-ID"), message.kind());
        let is_in_it = |peer: &Peer| {
            let pending = peer.ringing.iter().map(|(invite, _)| invite).chain(&peer.calling);
            peer.dialogs.contains_key(call) || { pending }.any(|invite| invite.header("Call-ID") == call)
        };
        let party = self.peers.iter().find(|(_, peer)| is_in_it(peer)).map(|(party, _)| *party);
        match (kind.as_str(), kind.parse::<u16>(), party) {
            (_, Ok(status @ 200..), Some(party)) => self.take_response(party, status, message),
            ("INVITE", ..) if !self.branches.insert(message.header("Via").into()) => {}
            ("INVITE", ..) if !message.header("To").contains("tag=") => self.take_invitation(message),
            ("INVITE", _, Some(party)) => self.take_reinvite(party, message),
            ("INVITE", _, None) => self.world.send(&message.reply(481)),
            ("MESSAGE", ..) if message.is_ad_hoc_alert() => self.take_alert(message),
            ("ACK", ..) => {}
            _ if message.start.starts_with("SIP/") => {}
            (_, _, party) => {
                self.world.send(&message.reply(200));
                let Some(peer) = party.map(|party| self.peer(party)) else { return };
                peer.dialogs.retain(|of, _| kind != "BYE" || of != call);
                let is_cancelled =
                    |(invite, _): &mut (Msg, _)| kind == "CANCEL" && invite.header("Via") == message.header("Via");
                for (invite, _) in peer.ringing.extract_if(.., is_cancelled).collect::<Vec<_>>() {
                    self.world.send(&invite.reply(487));
                }
            }
        }
    }

    fn take_response(&mut self, party: Party, status: u16, response: &Msg) {
        let (peer, call) = (self.peer(party), response.header("Call-ID"));
        let ack = match peer.calling.take_if(|invite| invite.header("Call-ID") == call) {
            Some(invite) if status != 200 => invite.companion("ACK").set("To", response.header("To")),
            Some(_) => peer.dialogs.entry(call.into()).or_insert(Dialog::of_caller(response)).ack(response),
            None if status == 200 => peer.dialogs[call].ack(response),
            None => return,
        };
        self.send(party, ack);
    }

    fn take_alert(&mut self, alert: &Msg) {
        match self.alert_mood {
            _ if !self.branches.insert(alert.header("Via").into()) => {}
            Mood::AnswersAfter(delay) => self.alerts.push((alert.clone(), self.world.ms() + delay)),
            Mood::Rings => self.alerts.push((alert.clone(), self.world.ms() + self.rng.random_range(2500..30_000))),
            Mood::Refuses(status) => self.send(Party::Host, alert.reply(status)),
            Mood::DeclinesByWarning => self.send(Party::Host, alert.reply(403)),
            Mood::AnswersWithoutMedia => self.send(Party::Host, alert.reply(200)),
            Mood::Silent => {}
        }
    }

    fn take_invitation(&mut self, invite: &Msg) {
        let Some(party) = Party::called_by(invite) else { return };
        let now = self.world.ms();
        let reply = match self.peer(party).mood {
            Mood::AnswersAfter(delay) => {
                self.peer(party).ringing.push((invite.clone(), Some(now + delay)));
                invite.reply(100)
            }
            Mood::Rings => {
                self.peer(party).ringing.push((invite.clone(), None));
                Self::with_position(party, invite.reply(180))
            }
            Mood::DeclinesByWarning if party != Party::Anchor => {
                invite.reply(480).with("Warning", "399 mc \"110 user declined\"")
            }
            Mood::DeclinesByWarning => invite.reply(603),
            Mood::Refuses(status) => invite.reply(status),
            Mood::AnswersWithoutMedia => invite.reply(200),
            Mood::Silent => return,
        };
        self.send(party, reply);
    }

    fn take_reinvite(&mut self, party: Party, invite: &Msg) {
        let status = if self.has_speech { 0 } else { self.rng.random_range(0..12) };
        let reply = match [200, 403, 408, 481, 488].get(status).filter(|_| !self.has_speech) {
            Some(status) => invite.reply(*status),
            None => self.with_media(party, invite.reply(200)),
        };
        self.send(party, reply);
    }
}
