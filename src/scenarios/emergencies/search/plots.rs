//! What befalls an emergency, by a seed.

use std::collections::VecDeque;
use std::f64::consts::TAU;
use std::sync::LazyLock;

use rand::RngExt;
use rand::rngs::StdRng;

use super::peers::{Mood, Peers};
use super::seen::{Form, Party, Seen};
use crate::scenarios::harness::audio::{Rtp, alaw_packets, decode_alaw, rms};
use crate::scenarios::prelude::*;

pub struct Run {
    pub log: Vec<(u64, Seen)>,
    pub has_speech: bool,
}

pub fn play(world: &mut World, mut rng: StdRng, form: Form, has_speech: bool) -> Run {
    let raiser = Party::of_group(form)[rng.random_range(0..2)];
    let mut peers = Peers::new(world, rng, form, has_speech);
    match has_speech {
        true => peers.talk(raiser),
        false => peers.have_a_bad_day(raiser),
    }
    peers.wind_down();
    Run { log: peers.log, has_speech }
}

/// Frames of a voice that glides in pitch, five syllables to the second, after a moment of silence.
static VOICE: LazyLock<Vec<Rtp>> = LazyLock::new(|| {
    let sample = |index: usize| {
        let time = index as f64 / 8000.0;
        let harmonics: f64 = (2..8).map(|nth| (TAU * f64::from(nth) * (120.0 + 3.1 * time) * time).sin()).sum();
        (1500.0 * (TAU * 2.5 * time).sin().powi(2) * harmonics) as i16
    };
    alaw_packets(&[vec![0; 800], (0..64_000).map(sample).collect()].concat(), 20)
});

impl Peers<'_> {
    fn random_party(&mut self) -> Party {
        *self.peers.keys().nth(self.rng.random_range(0..self.peers.len())).unwrap()
    }

    fn call(&mut self, party: Party, is_stated: bool, change: impl FnOnce(Msg) -> Msg) {
        let invite = match party {
            Party::Anchor => anchor_invite(REC),
            Party::Host if self.form == Form::ByCriteria => ad_hoc_invite(REC_STAND_IN, &self.group),
            Party::Host => host_invite(REC_STAND_IN, THEIRS),
            member => member_invite(member.id(), OURS, 0),
        };
        let invite = match (is_stated, party, self.form) {
            (true, Party::Host, Form::ByCriteria) => invite.by_criteria(&criteria("12345")).ad_hoc_emergency(),
            (true, ..) => invite.emergency(),
            (false, ..) => invite,
        };
        let invite = change(self.with_media(party, invite));
        self.peer(party).calling = Some(invite.clone());
        self.send(party, invite);
    }

    /// In its dialog, if it has just one.
    fn request(&mut self, party: Party, method: &str, complete: impl FnOnce(&Self, Msg) -> Msg) {
        let dialogs = &mut self.peer(party).dialogs;
        let Some(request) = dialogs.values_mut().next().map(|it| it.request(method)).filter(|_| dialogs.len() == 1)
        else {
            return;
        };
        dialogs.retain(|_, _| method != "BYE");
        self.send(party, complete(self, request));
    }

    fn unreached(&self) -> f64 {
        self.world.metric("emergency_failures_total{problem=\"other_network_unreached\"}")
    }

    fn have_a_bad_day(&mut self, raiser: Party) {
        self.peers.values_mut().for_each(|peer| peer.mood = Mood::random(&mut self.rng));
        self.alert_mood = Mood::random(&mut self.rng);
        let is_crowded = self.rng.random_ratio(1, 30);
        if is_crowded {
            let ordinary = || invite_from(Mcptt).audio(AMR);
            (0..8).for_each(|_| drop(self.world.connect_with(&ordinary(), |invite| invite.reply(200).audio(AMR))));
            self.world.limit_sockets(Some(self.world.port_pairs()));
        }
        if self.rng.random_ratio(1, 10) {
            self.world.switch.drain();
        }
        let before = self.rng.random_ratio(1, 10).then(|| self.unreached());
        let (is_stated, form) = (self.rng.random_ratio(3, 4), self.rng.random_range(0..8));
        self.call(raiser, is_stated, |invite| match form {
            0 | 1 => Self::with_position(raiser, invite),
            2 => invite.with("Require", "precondition"),
            3 => invite.part("multipart/mixed", "?"),
            _ => invite,
        });
        if let Some(before) = before {
            self.run(3001);
            self.note(Seen::Unreached(self.unreached() - before));
        }
        for _ in 0..self.rng.random_range(1..8) {
            let pause = [30, 1500, 6000, 15_000][self.rng.random_range(0..4)];
            let pause = self.rng.random_range(0..pause);
            self.run(pause);
            self.befall(is_crowded);
        }
        let rest = self.rng.random_range(0..16_000);
        self.run(rest);
    }

    fn befall(&mut self, is_crowded: bool) {
        let (party, is_stated) = (self.random_party(), self.rng.random());
        match self.rng.random_range(0..22) {
            0 if party == Party::Host => self.alert_mood = Mood::random(&mut self.rng),
            0..4 => self.peer(party).mood = Mood::random(&mut self.rng),
            4..9 => self.request(party, "BYE", |_, bye| bye.lost()),
            9..11 => match self.peer(party).calling.clone() {
                Some(invite) => self.send(party, invite.companion("CANCEL")),
                None => self.request(party, "BYE", |_, bye| bye),
            },
            11..15 if self.peer(party).calling.is_none() && self.peer(party).dialogs.is_empty() => {
                self.call(party, is_stated, |it| it)
            }
            15 if party != Party::Anchor => {
                let cancellation = info(&flag("emergency-ind", false));
                self.request(party, "INVITE", |peers, invite| peers.with_media(party, invite).part(INFO, cancellation));
            }
            16 if !party.is_network() => {
                let reason = info("<anyExt><release-reason>administrator-action</release-reason></anyExt>");
                self.request(party, "BYE", |_, bye| bye.part(INFO, reason));
            }
            17 if party.side() == Mcptt && !self.peer(party).dialogs.is_empty() => {
                self.world.floor_from(party.slot(), if party == Party::Host { "Taken" } else { "Request" }, &[]);
            }
            18 | 19 => self.restart(is_stated),
            20 if !is_crowded => {
                self.world.limit_sockets(Some(0));
                self.note(Seen::Shortage(true));
                self.run(1500);
                self.world.limit_sockets(None);
                self.note(Seen::Shortage(false));
            }
            21 if is_stated => self.kill(),
            _ => {}
        }
    }

    fn restart(&mut self, is_after_drain: bool) {
        if is_after_drain {
            self.world.hand_on();
            self.run(0);
        } else {
            // What has happened in the last moment is in no checkpoint, and neither is an unanswered call.
            let before = self.log.len();
            self.run(60);
            let is_sip = |(_, seen): &(u64, Seen)| matches!(seen, Seen::FromPeer(..) | Seen::FromGateway(_));
            if self.log[before..].iter().any(is_sip) || self.peers.values().any(|peer| peer.calling.is_some()) {
                return;
            }
        }
        let outage = [50, 1000, 4000, 11_000][self.rng.random_range(0..4)];
        self.peers.values_mut().for_each(|peer| peer.ringing.clear());
        self.alerts.clear();
        self.world.restart(outage);
        self.note(Seen::Outage(outage));
    }

    fn kill(&mut self) {
        let calls: Vec<_> =
            self.world.switch.calls(std::ops::Bound::Unbounded).map(|call| call.id().parse().unwrap()).collect();
        self.note(Seen::OperatorKills);
        for id in calls {
            self.world.switch.release(id, true);
        }
        self.world.collect();
    }

    /// Everyone answers within 1.5 s. The raiser speaks at once; a driver goes on until Bob asks, and GSM-R has an echo.
    fn talk(&mut self, raiser: Party) {
        self.peers.values_mut().for_each(|peer| peer.mood = Mood::AnswersAfter(self.rng.random_range(0..=1500)));
        self.alert_mood = Mood::AnswersAfter(self.rng.random_range(0..=1500));
        self.call(raiser, true, |invite| {
            if raiser == Party::Ann { invite.replace("mc_queueing", "mc_implicit_request") } else { invite }
        });
        let gain = self.rng.random_range(0.03..0.3);
        let mut echo = VecDeque::from(vec![vec![0; 160]; self.rng.random_range(2..30)]);
        let (mut words, mut may_speak, mut seen) =
            (VOICE.iter().take(if raiser == Party::Anchor { 400 } else { 100 }), false, 0);
        for frame in 0..400 {
            self.run(20);
            let mut returned = vec![0; 160];
            let latest = self.log[std::mem::replace(&mut seen, self.log.len())..].to_vec();
            for (_, news) in latest {
                match news {
                    Seen::FromPeer(Party::Host, ack) if ack.kind() == "ACK" => self.world.floor_from(0, "Taken", &[]),
                    Seen::Floor { to: Party::Host, name, .. } if name == "Request" => {
                        self.world.floor_from(0, "Granted", &[])
                    }
                    Seen::Floor { to, name, .. } => may_speak |= to == raiser && name.starts_with("Granted"),
                    Seen::Heard(Party::Anchor, payload) => returned = decode_alaw(&[Rtp::nth(8, 0, 0, payload)]),
                    _ => {}
                }
            }
            may_speak |= raiser.is_network() && !self.peer(raiser).dialogs.is_empty();
            if let Some(packet) = may_speak.then(|| words.next()).flatten() {
                if rms(&decode_alaw(std::slice::from_ref(packet))) > 200.0 {
                    self.note(Seen::Said(raiser, packet.payload.clone()));
                }
                if raiser == Party::Anchor {
                    self.world.send_rtp(Gsmr, &packet.bytes())
                } else {
                    self.world.rtp_from(0, packet)
                }
            }
            if raiser != Party::Anchor {
                echo.push_back(returned.iter().map(|sample| (f64::from(*sample) * gain) as i16).collect());
                let payload = alaw_packets(&echo.pop_front().unwrap(), 20).remove(0).payload;
                self.world.send_rtp(Gsmr, &Rtp::nth(8, frame, 160, payload).bytes());
            } else if self.peers.contains_key(&Party::Bob) && frame == 250 {
                self.note(Seen::FloorRequest(Party::Bob, 99));
                self.world.floor_from(Party::Bob.slot(), "Request", &[(PRIORITY, &[99, 0])]);
            }
        }
    }

    fn wind_down(&mut self) {
        self.run(0);
        self.kill();
        self.run(1100);
        if self.peers.contains_key(&Party::Host) {
            // The host passes the emergency on to its members, of whom the gateway is one.
            self.call(Party::Host, true, |invite| invite.replace(ANN, REC_STAND_IN));
        }
        self.run(2000);
        for (record, _) in std::mem::take(&mut self.world.records) {
            if record["kind"] == "group" {
                self.note(Seen::Record(record));
            }
        }
        assert_eq!((self.world.switch.active_calls(), self.world.calls_with_ports()), (0, 0));
        self.world.restart(0);
    }
}
