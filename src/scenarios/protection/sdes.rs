//! SRTP towards GSM-R, with its keys in SDP that travels over TLS.

use std::process::Command;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::server::*;
use crate::media::srtp::{Master, Suite};
use crate::scenarios::prelude::*;
use crate::sip::Transport;

const THEIR_KEY: [u8; 30] = [7; 30];

fn over_tls(server: &Server, policy: &str) -> World {
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=a -keyout a.key -out a.pem";
    let made = Command::new("openssl").args(request.split(' ')).current_dir(server.folder.path()).output().unwrap();
    assert!(made.status.success());
    let (certificate, key) = (server.file("a.pem"), server.file("a.key"));
    World::with(&[
        ("[security]", &server.lines("")[0]),
        ("[gsmr]", &format!("tls = {{ certificate = {certificate}, key = {key}, ca = {certificate} }}")),
        (NETWORK, &format!("peers = ['tls:{}']\nprotection = {{ {policy} }}", peer_address(Gsmr))),
    ])
}

fn with_key(mut message: Msg, tag: u8, key: &[u8; 30]) -> Msg {
    message.hop.transport = Transport::Tls;
    let line = format!("a=crypto:{tag} AES_CM_128_HMAC_SHA1_80 inline:{}", BASE64_STANDARD.encode(key));
    message.audio(&format!("{ALAW}\n{line}")).savp()
}

fn key_text(message: &Msg) -> &str {
    message.sdp_line("a=crypto:").unwrap().split_once("inline:").unwrap().1
}

#[track_caller]
fn assert_talk(world: &mut World, ours: &Msg, theirs: &[u8; 30], nth: usize) {
    let master = |key: &[u8]| Master::new(Suite::AesCm80, key, Vec::new());
    assert!(world.is_heard(&protected(&master(theirs), nth), Mcptt, None));
    assert!(world.is_heard(&speech(nth), Gsmr, Some(&master(&BASE64_STANDARD.decode(key_text(ours)).unwrap()))));
}

#[test]
fn a_call_to_gsmr_keeps_its_keys_through_a_takeover_and_shows_them_nowhere() {
    let server = Server::new();
    let mut world = over_tls(&server, REQUIRED);
    let mut call =
        world.connect_with(&invite_from(Mcptt).audio(ALAW), |invite| with_key(invite.reply(200), 1, &THEIR_KEY));
    assert!(call.invite.is_savp() && !call.answer.body.contains("crypto"));
    assert_talk(&mut world, &call.invite, &THEIR_KEY, 0);
    world.run(100);
    let checkpoint = String::from_utf8(world.checkpoints.values().next().unwrap().clone()).unwrap();
    world.restart(100);
    assert_talk(&mut world, &call.invite, &THEIR_KEY, 1);
    world.drain(Mcptt);
    world.drain(Gsmr);
    world.hang_up(&call.caller.request("BYE"));
    assert_eq!(world.protections(), ["sdes"]);
    let all = [checkpoint, world.log(), json!(world.records).to_string()].concat();
    assert!(!all.contains(key_text(&call.invite)) && !all.contains(&BASE64_STANDARD.encode(THEIR_KEY)));
}

#[test]
fn a_peer_with_a_new_key_is_given_a_new_one_too() {
    let server = Server::new();
    let mut world = over_tls(&server, REQUIRED);
    let mut call = world.connect_with(&with_key(invite_from(Gsmr), 5, &THEIR_KEY), |it| it.reply(200).audio(ALAW));
    assert!(call.answer.sdp_line("a=crypto:5 AES_CM_128_HMAC_SHA1_80").is_some());
    for (nth, key) in [THEIR_KEY, [8; 30]].iter().enumerate() {
        world.send(&with_key(call.caller.request("INVITE"), 5, key));
        let answer = world.pick(Gsmr, "200");
        let mut ack = call.caller.ack(&answer);
        ack.hop.transport = Transport::Tls;
        world.send(&ack);
        assert_eq!(key_text(&answer) == key_text(&call.answer), *key == THEIR_KEY);
        assert_talk(&mut world, &answer, key, nth);
    }
}

#[test]
fn a_fork_in_the_clear_between_two_with_a_key_makes_no_index_come_again() {
    let server = Server::new();
    let mut world = over_tls(&server, "policy = 'optional'");
    let invite = world.place(&invite_from(Mcptt).audio(ALAW));
    let keyed = |status| with_key(invite.reply(status), 1, &THEIR_KEY);
    let mut indices = std::collections::HashSet::new();
    let mut talk = |world: &mut World| {
        for nth in 0..400 {
            world.send_rtp(Mcptt, &speech(world.ms() as usize / 20));
            world.send_rtp(Gsmr, &protected(&Master::new(Suite::AesCm80, &THEIR_KEY, Vec::new()), nth));
            world.run(20);
        }
        let reports = world.datagrams(Gsmr, crate::media::Channel::Rtcp);
        assert!(!reports.is_empty());
        reports.iter().all(|it| indices.insert([&it.bytes[4..8], &it.bytes[it.bytes.len() - 14..][..4]].concat()))
    };
    world.send(&keyed(183));
    assert!(talk(&mut world));
    world.send(&invite.reply(183).set("To", &format!("{};tag=other", invite.header("To"))).audio(ALAW));
    world.datagrams(Gsmr, crate::media::Channel::Rtcp);
    world.send(&keyed(200));
    assert!(talk(&mut world));
}

#[test]
fn no_key_is_taken_or_given_outside_tls_and_no_call_without_one() {
    let server = Server::new();
    let mut world = over_tls(&server, REQUIRED);
    let keyed = || with_key(invite_from(Gsmr), 1, &THEIR_KEY);
    let mut over_udp = keyed();
    over_udp.hop.transport = Transport::Udp;
    for invite in [over_udp, keyed().audio(ALAW), keyed().replace("SHA1_80", "SHA1_81")] {
        world.send(&invite);
        world.expect_silence(Mcptt);
        assert!(world.drain(Gsmr).iter().all(|it| it.kind().starts_with('4') && !it.body.contains("inline")));
    }
}
