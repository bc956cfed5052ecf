//! Calls of the groups that an MCPTT system hosts.

use crate::scenarios::harness::audio::*;
use crate::scenarios::prelude::*;

fn called_by_host(changes: serde_json::Value) -> (World, Call) {
    let mut world = World::affiliated(&[], changes);
    let call = world.connect(&host_invite(STAND_IN, THEIRS));
    (world, call)
}

#[test]
fn gsmr_starts_a_call_and_we_ask_the_host_for_it() {
    let mut world = World::affiliated(&[(SYSTEM, "group_psi = 'sip:groups@mc.example.org'")], json!({}));
    let invite = anchor_invite(THEIR_ADDRESS).uui("0005064029214305F1");
    let call = world.connect_with(&invite, |invite| invite.reply(200).in_slot(0, "mc_implicit_request;mc_granted"));
    let stated = ["session-type", "mcptt-request-uri", "mcptt-calling-user-id", "functional-alias-URI"]
        .map(|name| call.invite.xml(name).unwrap());
    assert_eq!((call.invite.uri(), stated), ("sip:groups@mc.example.org", ["prearranged", THEIRS, STAND_IN, DRIVER]));
    assert!(!call.invite.header("Contact").contains("isfocus") && call.invite.header("Answer-Mode").is_empty());
    assert!(call.invite.body.contains("mc_implicit_request") && world.group_view().participants[0].leg.talking);
    world.expect_floor(&[]);
}

#[test]
fn taken_and_idle_unmute_and_mute_and_gsmr_speech_asks_for_the_floor() {
    let (mut world, call) = called_by_host(json!({}));
    assert!(call.invite.uri().starts_with("sip:0495054321500@") && call.invite.header("From").contains("04981110001"));
    for (name, keys) in [("Taken", "###"), ("Taken", ""), ("Idle", "#**"), ("Idle", "")] {
        world.floor_from(0, name, &[(GRANTED_PARTY, BOB.as_bytes())]);
        assert_eq!(world.keys_sent(), keys);
    }
    let mut requests = Vec::new();
    for packet in alaw_packets(
        &[vec![0; 4000], crate::scenarios::harness::sounds::speak("Stop the train at once."), vec![0; 12_000]].concat(),
        20,
    ) {
        world.send_rtp(Gsmr, &packet.bytes());
        world.run(20);
        for message in world.floor_messages() {
            world.floor_from(0, if message.name == "Request" { "Granted" } else { "Idle" }, &[]);
            requests.push((message.name.clone(), message.field(USER).unwrap().to_vec()));
        }
    }
    assert_eq!(requests, ["Request", "Release"].map(|name| (name.to_owned(), STAND_IN.as_bytes().to_vec())));
    assert!(world.received(Mcptt).len() > 50);
}

#[test]
fn the_hosts_release_kills_only_if_it_may() {
    for (may_end, keys) in [(json!([]), ""), (json!([THEIRS]), "***")] {
        let (mut world, mut call) = called_by_host(json!({"may_end": may_end}));
        world.run(40_000);
        world.leave(&call.caller.request("BYE"));
        assert_eq!(world.keys_sent(), keys);
        world.run(100);
        world.expect(Gsmr, "BYE");
        assert_eq!(world.calls_with_ports(), 0);
    }
    let (mut world, mut call) = called_by_host(json!({}));
    assert_eq!(world.hang_up(&call.callee.request("BYE")).q850(), 16);
}

#[test]
fn a_refusal_reaches_the_caller_and_a_lost_affiliation_is_made_good() {
    let mut world = World::affiliated(&[], json!({}));
    let not_affiliated =
        |invite: &Msg| invite.reply(403).with("Warning", "399 mc \"120 user is not affiliated to this group\"");
    let first = world.place(&anchor_invite(THEIR_ADDRESS));
    world.send(&not_affiliated(&first));
    let sent = world.drain(Mcptt);
    assert_eq!(sent.iter().map(Msg::kind).collect::<Vec<_>>(), ["ACK", "PUBLISH", "INVITE"]);
    world.expect_silence(Gsmr);
    world.send(&not_affiliated(&sent[2]));
    assert_eq!((world.expect(Gsmr, "403").q850(), world.calls_with_ports()), (21, 0));
}

#[test]
fn when_both_start_at_once_one_leg_is_left_whichever_the_host_drops() {
    for host_drops_its_own in [false, true] {
        let mut world = World::affiliated(&[], json!({}));
        let ours = world.place(&anchor_invite(THEIR_ADDRESS));
        world.send(&host_invite(STAND_IN, THEIRS));
        let mut theirs = world.confirm(Mcptt);
        world.confirm(Gsmr);
        world.take_up(&ours, 1);
        if host_drops_its_own {
            world.leave(&theirs.request("BYE"));
        }
        world.run(2000);
        if !host_drops_its_own {
            assert_eq!(world.accept(Mcptt, "BYE").header("Call-ID"), ours.header("Call-ID"));
        }
        world.floor_from(host_drops_its_own.into(), "Taken", &[]);
        assert_eq!((world.keys_sent().as_str(), world.port_pairs()), ("###", 3));
        Side::BOTH.into_iter().for_each(|side| world.expect_silence(side));
    }
}

#[test]
fn the_anchors_call_back_starts_no_second_call() {
    let (mut world, _) = called_by_host(json!({}));
    world.send(&anchor_invite(THEIR_ADDRESS));
    world.confirm(Gsmr);
    world.run(2000);
    world.accept(Gsmr, "BYE");
    world.expect_silence(Mcptt);
    assert_eq!(world.group_view().participants.len(), 2);
}

#[test]
fn we_stay_in_a_chat_and_call_gsmr_when_someone_talks() {
    let mut world = World::affiliated(&[], json!({"mode": "chat"}));
    let join = world.expect(Mcptt, "INVITE");
    assert_eq!((join.xml("session-type"), join.xml("mcptt-calling-user-id")), (Some("chat"), Some(STAND_IN)));
    let mut host = world.take_up(&join, 0);
    world.expect_silence(Gsmr);

    world.floor_from(0, "Taken", &[(GRANTED_PARTY, BOB.as_bytes()), (FLOOR_LOCATION, &[6, 1, 2, 3, 4, 5, 6])]);
    let to_gsmr = world.expect(Gsmr, "INVITE");
    assert!(to_gsmr.header("From").contains("04981110002") && to_gsmr.uui_data().starts_with("00060E"));
    world.take_up(&to_gsmr, 0);
    assert_eq!(world.keys_sent(), "###");
    world.floor_from(0, "Idle", &[]);
    world.run(30_000);
    world.accept(Gsmr, "BYE");

    world.send(&anchor_invite(THEIR_ADDRESS));
    world.confirm(Gsmr);
    world.hang_up(&host.request("BYE"));
    world.run(29_100);
    world.accept_affiliation();
    world.expect(Mcptt, "INVITE");
}

#[test]
fn ad_hoc_and_broadcast_calls_cross_both_ways() {
    let mut world = World::new();
    world.group(THEIRS, json!({"home": "mcptt", "number": THEIR_ADDRESS, "mode": "adhoc", "members": [ANN, BOB], "gateway_id": "sip:yard@iwf.example.org"}));
    let invite = world.place(&anchor_invite(THEIR_ADDRESS).emergency());
    assert_eq!(
        ["session-type", "adhoc-emergency-ind", "emergency-ind"].map(|name| invite.xml(name)),
        [Some("adhoc"), Some("true"), None]
    );
    assert!(invite.body.contains(&format!("<entry uri=\"{ANN}\"/><entry uri=\"{BOB}\"/>")));

    for (callee, number) in [("sip:yard@iwf.example.org", "0495054321500"), (CAB_17, "04981230017")] {
        let mut world = World::affiliated(&[], json!({"gateway_id": "sip:yard@iwf.example.org"}));
        let call = world.connect(&host_invite(callee, "sip:adhoc-7@mc.example.org").replace("prearranged", "adhoc"));
        assert!(call.invite.uri().starts_with(&format!("sip:{number}@")));
        world.floor_from(0, "Taken", &[]);
        assert_eq!(world.keys_sent().is_empty(), callee == CAB_17);
    }

    let mut world = World::affiliated(&[], json!({"number": "5154321500"}));
    assert_eq!(world.place(&anchor_invite("5154321500")).xml("broadcast-ind"), Some("true"));
}

#[test]
fn a_partner_behind_a_gateway_server_hosts_its_own_groups_only() {
    let partner = "\n[[mcptt.systems]]\nname = 'fr'\ndomains = ['fr.example']\npeers = ['udp:192.0.2.77']\nprobe_interval_seconds = 0\n\
        participating_psi = 'sip:gw@fr.example'\ncontrolling_psi = 'sip:gw@fr.example'\ntrust = 'foreign'\n";
    let mut world = World::from_text(&(config_text(&[]) + partner));
    world.group(OURS, json!({"home": "gsmr", "number": OUR_ADDRESS}));
    world.group("sip:border@fr.example", json!({"home": "mcptt", "number": THEIR_ADDRESS}));
    assert_eq!(world.accept_affiliation().hop.address.to_string(), "192.0.2.77:5060");
    assert_eq!(
        world.refused(&host_invite(OURS, "sip:temp@fr.example").sent_by("192.0.2.77:5060"), 403).warning(),
        Some(179)
    );
    world.drain(Mcptt);
    let invite = world.place(&anchor_invite(THEIR_ADDRESS));
    assert_eq!((invite.uri(), invite.hop.address.to_string().as_str()), ("sip:gw@fr.example", "192.0.2.77:5060"));
}

#[test]
fn groups_that_share_a_gateway_id_are_told_apart_by_their_own() {
    for (group, number) in [(THEIRS, THEIR_ADDRESS), ("sip:alarm@mc.example.org", "5054321299")] {
        let mut world = World::affiliated(&[], json!({"gateway_id": "sip:gsmr@iwf.example.org"}));
        world.group(
            "sip:alarm@mc.example.org",
            json!({"home": "mcptt", "number": "5054321299", "gateway_id": "sip:gsmr@iwf.example.org"}),
        );
        assert!(world.place(&host_invite("sip:gsmr@iwf.example.org", group)).uri().contains(number));
    }
}
