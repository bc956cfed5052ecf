//! Private calls with a PCK.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use jiff::SignedDuration;

use super::server::*;
use crate::keys::{Material, Stream};
use crate::media::Channel;
use crate::scenarios::prelude::*;

fn required() -> (Server, World) {
    let server = Server::new();
    let world = server.world(&format!("{REQUIRED}, {NO_SPK}"), &[]);
    (server, world)
}

fn from_ann(i_message: &str) -> Msg {
    invite_from(Mcptt).audio(ALAW).keyed(i_message)
}

fn call_from_ann(server: &Server, world: &mut World) -> (Material, Call) {
    let (pck, i_message) = server.pck([ANN, CAB_17], world.time_of_day());
    (pck, world.connect(&from_ann(&i_message)))
}

fn answer(invite: &Msg) -> Msg {
    invite.reply(200).audio(ALAW).savp()
}

#[test]
fn a_call_from_mcptt_keeps_its_pck_through_hold_and_refresh_and_a_takeover() {
    let (server, mut world) = required();
    let (pck, i_message) = server.pck([ANN, CAB_17], world.time_of_day());
    let mut call = world.connect(&from_ann(&i_message));
    assert!(call.answer.is_savp() && !call.answer.body.contains("key-mgmt") && !call.invite.is_savp());
    world.assert_talk(&pck, Mcptt, 0);

    world.reinvite(&mut call.callee, &format!("{ALAW}\na=sendonly"));
    let hold = world.expect(Mcptt, "INVITE");
    assert!(hold.is_savp() && !hold.body.contains("key-mgmt"));
    world.send(&answer(&hold).replace("a=rtpmap", "a=recvonly\r\na=rtpmap"));
    world.reinvite(&mut call.callee, ALAW);
    let resumed = world.pick(Mcptt, "INVITE");
    world.send(&answer(&resumed));
    world.assert_talk(&pck, Mcptt, 1);

    world.run(20_000);
    world.restart(500);
    world.drain(Mcptt);
    for repeats_key in [false, true] {
        let refresh = call.caller.request("INVITE").audio(ALAW);
        world.send(&if repeats_key { refresh.keyed(&i_message) } else { refresh.savp() });
        let accepted = world.expect(Mcptt, "200");
        world.send(&call.caller.ack(&accepted));
    }
    world.assert_talk(&pck, Mcptt, 2);
    world.hang_up(&call.caller.request("BYE"));
    assert_eq!(world.protections(), ["pck"]);
    world.assert_all_released();
}

#[test]
fn a_call_to_an_alias_gets_its_pck_once_the_holder_is_known_and_another_when_it_is_forwarded() {
    let (server, mut world) = required();
    let asking = world.place(&gsmr_invite("81230017", "71234501"));
    assert!(asking.is_savp() && !asking.body.contains("key-mgmt"));
    world.send(&asking.reply(300).part(INFO, info(&uri_element("mcptt-request-uri", ANN))));
    let to_ann = world.pick(Mcptt, "INVITE");
    world.send(&to_ann.reply(302).set("Contact", &format!("<{BOB}>")));
    let to_bob = world.pick(Mcptt, "INVITE");
    let pck = server.open(&to_bob, [CAB_17, BOB]);
    assert!(pck.key != server.open(&to_ann, [CAB_17, ANN]).key);
    world.drain(Mcptt);
    world.complete(&to_bob, &answer(&to_bob));
    world.assert_talk(&pck, Gsmr, 0);
}

#[test]
fn an_alias_whose_holder_only_gsmr_knows_stands_for_that_holder() {
    let to_alias = || mcptt_invite(ANN, DRIVER).extension(&element("call-to-functional-alias-ind", "true")).audio(ALAW);
    for invite in [to_alias(), mcptt_invite(ANN, DRIVER).audio(ALAW)] {
        let (server, mut world) = required();
        assert_eq!(world.refused(&to_alias().savp(), 300).target(), DRIVER);
        let (pck, i_message) = server.pck([ANN, DRIVER], world.time_of_day());
        world.connect(&invite.keyed(&i_message));
        world.assert_talk(&pck, Mcptt, 0);
    }
}

#[test]
fn whoever_answers_first_makes_the_pck() {
    let (server, mut world) = required();
    let invite = world.place(&invite_from(Mcptt).replace(">private<", ">first-to-answer<").audio(ALAW).savp());
    world.send(&invite.answer());
    let accepted = world.pick(Mcptt, "200");
    world.assert_talk(&server.open(&accepted, [CAB_17, ANN]), Mcptt, 0);

    for (signer, is_genuine) in [(BOB, true), (ANN, false)] {
        let (server, mut world) = required();
        world.alias(
            SIGNALLER,
            json!({"home": "mcptt", "number": "71234501", "holders": [ANN, BOB], "first_to_answer": true}),
        );
        world.send(&gsmr_invite("81230017", "71234501"));
        let invites = world.new_calls(Mcptt);
        assert!(invites.iter().all(|it| it.is_savp() && !it.body.contains("key-mgmt")));
        let (pck, i_message) = server.pck([signer, CAB_17], world.time_of_day());
        world.send(&invites[1].reply(200).audio(ALAW).keyed(&i_message));
        match is_genuine {
            true => world.assert_talk(&pck, Gsmr, 0),
            false => assert_eq!(
                world.pick(Mcptt, "BYE").xml("release-reason"),
                Some("authentication of the MIKEY-SAKE I_MESSAGE failed")
            ),
        }
    }
}

#[test]
fn a_message_that_is_not_genuine_fresh_and_for_this_call_is_refused_with_136() {
    let (server, mut world) = required();
    let (now, minutes) = (world.time_of_day(), SignedDuration::from_mins);
    let used = server.pck([ANN, CAB_17], now).1;
    world.place(&from_ann(&used));
    let mut damaged = BASE64_STANDARD.decode(server.pck([ANN, CAB_17], now).1).unwrap();
    damaged[200] ^= 1;
    for (i_message, reason) in [
        (used, "another call has had it"),
        (BASE64_STANDARD.encode(damaged), "its signature is wrong"),
        (Server::new().pck([ANN, CAB_17], now).1, "its signature is wrong"),
        (server.pck([BOB, CAB_17], now).1, "not signed by the other party"),
        (server.pck([ANN, CAB_18], now).1, "made out to someone else"),
        (server.pck([ANN, CAB_17], now - minutes(6)).1, "look at the clocks"),
        (server.pck([ANN, CAB_17], now + minutes(6)).1, "look at the clocks"),
        ("AAAA".into(), "no I_MESSAGE of MIKEY-SAKKE"),
        ("%%".into(), "neither base64 nor hex"),
    ] {
        let refusal = world.refused(&from_ann(&i_message).emergency(), 488);
        assert!(refusal.warning() == Some(136) && refusal.header("Reason").contains(reason), "{}", refusal.text());
    }
    assert_eq!(world.metric("key_messages_total{key=\"pck\",outcome=\"key_failure\"}"), 9.0);
    assert_eq!(world.refused(&from_ann("x").replace("mikey", "other"), 488).warning(), None);
}

#[test]
fn an_invite_that_is_played_again_rings_nobody_but_one_that_we_have_sent_back_may_keep_its_key() {
    let (server, mut world) = required();
    let i_message = server.pck([ANN, CAB_17], world.time_of_day()).1;
    let invite = || from_ann(&i_message).set("Call-ID", "recorded");
    world.refused(&invite().with("Session-Expires", "30").with("Supported", "timer"), 422);
    let mut call = world.connect(&invite());
    world.hang_up(&call.caller.request("BYE"));
    world.run(40_000);
    assert_eq!(world.refused(&invite(), 488).warning(), Some(136));
}

#[test]
fn the_policy_says_what_may_be_in_the_clear_and_the_record_says_what_was() {
    for (policy, ordinary, emergency) in [
        (REQUIRED, false, false),
        ("policy = 'required', emergency_in_the_clear = true", false, true),
        ("policy = 'optional'", true, true),
    ] {
        for (is_emergency, may) in [(false, ordinary), (true, emergency)] {
            let mut world = Server::new().world(&format!("{policy}, {NO_SPK}"), &[]);
            let invite = |side| if is_emergency { invite_from(side).emergency() } else { invite_from(side) };
            world.send(&invite(Mcptt));
            assert_eq!(
                (world.new_calls(Gsmr).len(), world.drain(Mcptt).iter().any(|it| it.kind() == "488")),
                (may.into(), !may)
            );

            let offer = world.place(&invite(Gsmr));
            world.send(&offer.reply(488).with("Warning", "399 mc \"136 no\""));
            let again = world.new_calls(Mcptt);
            assert_eq!(
                Vec::from_iter(again.iter().map(|it| it.is_savp() || it.body.contains("key-mgmt"))),
                vec![false; may.into()]
            );

            world.drain(Gsmr);
            let offer = world.place(&invite(Gsmr));
            assert!(offer.is_savp());
            world.send(&offer.answer());
            assert_eq!(world.drain(Gsmr).last().unwrap().kind(), if may { "200" } else { "488" });
            assert_eq!(world.metric("leg_protection_total{side=\"mcptt\",speech=\"clear\"}"), f64::from(u8::from(may)));
        }
    }
}

#[test]
fn a_call_that_is_protected_stays_so() {
    let server = Server::new();
    let mut world = server.world(&format!("policy = 'optional', {NO_SPK}"), &[]);
    let (pck, mut call) = call_from_ann(&server, &mut world);
    world.send(&call.caller.request("INVITE").audio(ALAW));
    world.expect(Mcptt, "488");
    assert!(!world.is_heard(&speech(0), Gsmr, None));
    world.assert_talk(&pck, Mcptt, 1);

    let (next, i_message) = server.pck([ANN, CAB_17], world.time_of_day());
    world.send(&call.caller.request("INVITE").audio(ALAW).keyed(&i_message));
    world.pick(Mcptt, "200");
    world.assert_talk(&next, Mcptt, 2);
}

#[test]
fn a_forged_or_replayed_packet_changes_nothing_but_a_counter() {
    let server = Server::new();
    let mut world = server.world(&format!("{REQUIRED}, {NO_SPK}"), &[("[media]", "source_check = 'learn'")]);
    let (pck, mut call) = call_from_ann(&server, &mut world);
    let packet = protected(&master(&pck, Stream::FromCaller, &[pck.id]), 0);
    assert!(world.is_heard(&packet, Gsmr, None) && !world.is_heard(&packet, Gsmr, None));
    world.run(1500);
    let elsewhere = std::net::SocketAddr::new(peer_address(Mcptt).ip(), 50_000);
    [&packet, &speech(5)].into_iter().for_each(|packet| world.send_media(Mcptt, Channel::Rtp, elsewhere, packet));
    world.send_rtp(Gsmr, &speech(1));
    assert_eq!(world.datagrams(Mcptt, Channel::Rtp).last().unwrap().to, media_address(Mcptt));
    world.hang_up(&call.caller.request("BYE"));
    assert_eq!(world.last_record()["legs"][0]["packets_discarded"], json!({"not_authentic": 1, "replayed": 2}));
}

#[test]
fn no_key_is_in_a_log_a_record_a_trace_a_metric_or_a_checkpoint() {
    let server = Server::new();
    let mut world = server.world(&format!("{REQUIRED}, xml = 'clear'"), &[]);
    let (pck, mut call) = call_from_ann(&server, &mut world);
    world.run(100);
    let checkpoint = String::from_utf8(world.checkpoints.values().next().unwrap().clone()).unwrap();
    let live = json!(world.view()).to_string();
    world.hang_up(&call.caller.request("BYE"));
    world.run(1000);
    let all = [checkpoint, live, world.log(), world.exposition(), json!(world.records).to_string()].concat();
    assert!(all.contains("a=key-mgmt:masked"));
    for key in [pck.key.expose(), server.spk.key.expose()] {
        let forms =
            [hex::encode(key), hex::encode_upper(key), BASE64_STANDARD.encode(&key[..15]), json!(key).to_string()];
        assert!(forms.iter().all(|form| !all.contains(form.trim_matches(['[', ']']))));
    }
}

#[test]
fn a_node_with_other_master_secrets_cannot_take_the_call_over_and_says_why() {
    let (server, mut world) = required();
    call_from_ann(&server, &mut world);
    world.run(100);
    std::fs::write(server.folder.path().join("secrets"), crate::keys::MasterSecrets::random().to_text()).unwrap();
    world.restart(100);
    assert!(world.last_record()["explanation"].as_str().unwrap().ends_with("sealed under other master secrets"));
}
