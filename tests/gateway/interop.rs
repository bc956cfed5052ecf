//! With the example configuration, every kind of call completes against a strict server and an odd one.

use std::net::UdpSocket;

use serde_json::json;

use crate::support::audio::*;
use crate::support::gateway::{Gateway, item};
use crate::support::peer::*;
use crate::support::scripted_server::*;
use crate::support::*;

const OURS: &str = "sip:shunting@iwf.example.org";
const THEIRS: &str = "sip:yard@mc.example.org";
const EMERGENCY: &str = "sip:emergency@mc.example.org";
const GROUPS: [(&str, &str); 3] = [(OURS, "5012345500"), (THEIRS, "5054321500"), (EMERGENCY, "5012345299")];
const TAKEN: u8 = 2;
const RELEASE: u8 = 4;
const IDLE: u8 = 5;
const AUDIO_SSRC: [u8; 2] = [14, 6];

struct Trial {
    gateway: Gateway,
    site: Site,
    server: ScriptedServer,
    core: Peer,
    /// By side: what its party says, as a WAV file and in RTP.
    words: [Words; 2],
}

type Words = (Vec<u8>, Vec<Option<Vec<u8>>>);

impl Trial {
    fn new(manner: Manner) -> Self {
        let site = Site::new();
        let (mut server, core, gateway) =
            (ScriptedServer::new(&site, manner), Peer::new(&site, GSMR), site.start_with_directory());
        for (group, number) in GROUPS {
            let (home, members) = if group == OURS { ("gsmr", vec![ANN]) } else { ("mcptt", Vec::new()) };
            gateway.put(&item("groups", group), json!({"home": home, "number": number, "members": members}));
            (group != OURS).then(|| server.serve_until("SUBSCRIBE"));
        }
        let [signaller, driver] =
            ["Stop at the next signal, please.", "Understood, I am braking now."].map(|text| speak(&site, text));
        let amr =
            Codec::SystemAmr.encode(&site, &signaller).into_iter().map(|packet| Some(repack(&packet?, false, 96)));
        let words = [(signaller, amr.collect()), (driver.clone(), Codec::G711("al").encode(&site, &driver))];
        Self { gateway, site, server, core, words }
    }

    /// Gives the INVITE that the server has answered, and the answer that GSM-R has had.
    fn call_from_gsmr(&mut self, invite: &Invite) -> (String, String) {
        self.core.send(&self.core.invite(invite, &format!("{:x}", rand::random::<u64>())));
        let onward = self.server.serve_until("INVITE");
        self.server.answer(&onward);
        (onward, self.core.confirm())
    }

    /// Gives the INVITE that GSM-R has answered, and the answer that the server has had.
    fn call_from_mcptt(&mut self, invite: Invite, target: &str, is_focus: bool) -> (String, String) {
        self.server.call(invite, target, is_focus);
        let onward = self.core.receive("INVITE");
        self.core.send(&self.core.response(&onward, 200, &answer_of(GSMR)));
        self.core.follow(&onward);
        let answer = self.server.peer.confirm();
        assert!(
            header(&answer, "Contact").contains("isfocus") != is_focus && answer.contains("mc_floor_ssrc="),
            "{answer}"
        );
        (onward, answer)
    }

    /// The party of `side` says their words with `ssrc`, while the server does its part. Gives what the other hears.
    fn talk(&self, side: usize, ssrc: &[u8], meanwhile: impl FnOnce() + Send) -> Vec<Vec<u8>> {
        let sockets: [&UdpSocket; 2] = [&self.server.peer.rtp, &self.core.rtp];
        let with_ssrc = |packet: &Option<Vec<u8>>| packet.as_ref().map(|it| [&it[..8], ssrc, &it[12..]].concat());
        let speech: Vec<_> = self.words[side].1.iter().map(with_ssrc).collect();
        converse(sockets[1 - side], &[], 1);
        std::thread::scope(|scope| {
            scope.spawn(|| converse(sockets[side], &speech, speech.len()));
            scope.spawn(meanwhile);
            converse(sockets[1 - side], &[], speech.len() + 40)
        })
    }

    /// Each party gets the floor in turn, and is understood. Gives the keys that GSM-R was sent meanwhile.
    fn take_turns(&self, server_arbitrates: bool) -> Vec<u8> {
        let server = &self.server.peer;
        let at_mcptt = self.talk(GSMR, b"GSMR", || match server_arbitrates {
            true => {
                server.receive_floor(FLOOR_REQUEST);
                server.send_floor(FLOOR_GRANTED, &[&AUDIO_SSRC[..], b"GIVN\0\0"].concat());
            }
            false => drop(server.receive_floor(TAKEN)),
        });
        let ssrc = if server_arbitrates {
            assert!(at_mcptt.iter().all(|packet| &packet[8..12] == b"GIVN"));
            server.receive_floor(RELEASE);
            server.send_floor(IDLE, &[]);
            server.send_floor(TAKEN, &[]);
            b"HOST".to_vec()
        } else {
            server.receive_floor(IDLE);
            server.send_floor(FLOOR_REQUEST, &[]);
            let granted = server.receive_floor(FLOOR_GRANTED);
            let field = granted[12..].chunks(4).position(|word| word[..2] == AUDIO_SSRC).expect("an SSRC to talk with");
            granted[14 + 4 * field..][..4].to_vec()
        };
        let (keys, at_gsmr): (Vec<_>, Vec<_>) =
            self.talk(MCPTT, &ssrc, || {}).into_iter().partition(|packet| packet[1] & 0x7F == 101);
        server.send_floor(if server_arbitrates { IDLE } else { RELEASE }, &[]);

        let (site, [(signaller, _), (driver, _)]) = (&self.site, &self.words);
        let at_mcptt: Vec<_> = at_mcptt.iter().map(|packet| repack(packet, true, 97)).collect();
        assert_understood(site, &Codec::SystemAmr.decode(site, &at_mcptt), driver, signaller);
        assert_understood(site, &Codec::G711("al").decode(site, &at_gsmr), signaller, driver);
        keys.iter().map(|packet| packet[12]).collect()
    }

    /// `answer` is the one that the caller on `side` has had.
    fn hang_up(&mut self, side: usize, answer: &str) {
        if side == GSMR {
            self.core.send(&self.core.request("BYE", 9, answer));
            self.server.serve_until("BYE");
        } else {
            self.server.peer.send(&self.server.peer.request("BYE", 9, answer));
            self.core.accept("BYE");
        }
        self.gateway.await_metric("calls_active", 0);
        // What is left of this call's floor control must not be taken for the next one's.
        self.server.peer.floor.set_nonblocking(true).unwrap();
        while !matches!(self.server.peer.floor.recv(&mut [0; 2048]), Err(error) if error.kind() == std::io::ErrorKind::WouldBlock)
        {
        }
        self.server.peer.floor.set_nonblocking(false).unwrap();
    }

    fn private_calls(&mut self) {
        let (_, answer) = self.call_from_gsmr(&Invite::from(GSMR).with("Resource-Priority: q735.3"));
        self.take_turns(false);
        self.hang_up(GSMR, &answer);
        let (_, answer) = self.call_from_mcptt(Invite::from(MCPTT), CAB_17, true);
        self.take_turns(true);
        self.hang_up(MCPTT, &answer);
    }

    fn group_calls(&mut self, (group, number): (&str, &str)) {
        const UNMUTE: u8 = 11;
        let (is_hosted, is_emergency, stand_in) =
            (group != OURS, group == EMERGENCY, format!("sip:049{number}@iwf.example.org"));
        let level = if is_emergency { "Resource-Priority: q735.0" } else { "Resource-Priority: q735.2" };
        let (onward, answer) = self.call_from_gsmr(&Invite::from_gsmr(number, "79999901").with(level));
        assert_eq!(element(&onward, "emergency-ind"), is_emergency.then_some("true"));
        assert!(self.take_turns(is_hosted).contains(&UNMUTE));
        if group == THEIRS {
            self.core.send(&self.core.request_with(
                "UPDATE",
                2,
                &answer,
                "Resource-Priority: q735.0",
                &Body::default(),
            ));
            let upgrade = self.server.serve_until("INVITE");
            assert_eq!(element(&upgrade, "emergency-ind"), Some("true"));
            self.server.answer(&upgrade);
        }
        self.hang_up(GSMR, &answer);

        let (target, stated) = match is_hosted {
            true => (stand_in.as_str(), uri_element("mcptt-calling-group-id", group)),
            false => (group, String::new()),
        };
        let stated = if is_emergency { stated + "<emergency-ind>true</emergency-ind>" } else { stated };
        let (onward, answer) =
            self.call_from_mcptt(Invite::from_mcptt(ANN, target, "").in_group(&stated), target, is_hosted);
        assert!(onward.contains(number) && onward.contains("q735.0") == is_emergency, "{onward}");
        assert!(self.take_turns(is_hosted).contains(&UNMUTE));
        self.hang_up(MCPTT, &answer);
    }

    fn all_calls(&mut self) {
        self.private_calls();
        GROUPS.into_iter().for_each(|group| self.group_calls(group));
    }
}

#[test]
fn every_call_completes_against_a_server_that_has_all_the_strict_rules() {
    let mut trial = Trial::new(Manner::Strict);
    trial.gateway.await_metric(r#"affiliations{state="affiliated"}"#, 2);
    assert!(attribute(&trial.server.affiliate(ANN, OURS), "expires").is_some());
    trial.all_calls();
    // One for floor control and one for its queue. The second is remembered, and no rule is ever broken.
    assert_eq!(trial.server.refusals, [488, 488]);
}

#[test]
fn every_call_completes_against_a_server_that_has_all_the_oddities() {
    let mut trial = Trial::new(Manner::Odd);
    trial.all_calls();
    assert_eq!(trial.gateway.metric(r#"affiliations{state="pending"}"#), 2.0);
}

#[test]
fn a_call_to_a_closed_udp_port_fails_without_waiting_for_its_timer() {
    let site = Site::new();
    let (_gateway, server) = (site.start_with_directory(), Peer::new(&site, MCPTT));
    server.send(&server.invite(&Invite::from(MCPTT), "closed"));
    // The timer would give 408.
    assert!(header(&server.receive("SIP/2.0 503"), "Reason").contains("cause=38"));
    // The socket still serves, with those errors behind it.
    connect(&server, &Invite::from(MCPTT), &Peer::new(&site, GSMR), &answer_of(GSMR));
}

#[test]
fn a_host_name_in_sdp_is_resolved() {
    let site = Site::new();
    let (_gateway, server, core) = (site.start_with_directory(), Peer::new(&site, MCPTT), Peer::new(&site, GSMR));
    let earpiece = UdpSocket::bind("127.0.0.1:0").unwrap();
    earpiece.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut invite = Invite::from(GSMR);
    invite.body.port = Some(earpiece.local_addr().unwrap().port());
    let address = format!("c=IN IP4 {}", site.peers[GSMR].ip());
    core.send(&core.invite(&invite, "named").replace(&address, &format!("{:1$}", "c=IN IP4 localhost", address.len())));
    server.send(&server.response(&server.receive("INVITE"), 200, &answer_of(MCPTT)));
    core.acknowledge();
    assert_eq!(earpiece.recv(&mut [0; 2048]).unwrap(), 12 + 160);
}

#[test]
fn a_call_fails_for_ports_only_when_none_can_be_had() {
    let mut site = Site::new();
    let gateway = site.set("media.ports", [21_000, 21_199]).start_with_directory();
    let rtcp_ports = (21_001..21_196).step_by(2).flat_map(|port| site.listen.map(|address| (address.ip(), port)));
    let _others: Vec<UdpSocket> = rtcp_ports.map(|address| UdpSocket::bind(address).unwrap()).collect();
    let (server, core) = (Peer::new(&site, MCPTT), Peer::new(&site, GSMR));
    for _ in 0..20 {
        let answer = connect(&core, &Invite::from(GSMR), &server, &answer_of(MCPTT));
        core.send(&core.request("BYE", 2, &answer));
        server.accept("BYE");
    }
    connect(&core, &Invite::from(GSMR), &server, &answer_of(MCPTT));
    core.send(&core.invite(&Invite::from(GSMR), "full"));
    assert!(core.receive("SIP/2.0 503").contains("no media port is free") && gateway.metric("calls_active") == 1.0);
}
