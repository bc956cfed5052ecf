//! Where a call goes: loops, peers that are busy or gone, and redirections.

use crate::scenarios::prelude::*;

const TWO_PEERS: (&str, &str) = (NETWORK, "peers = ['udp:198.51.100.10:5060', 'udp:198.51.100.11:5060']");

fn redirect(world: &mut World, invite: &Msg, contact: &str) {
    world.send(&invite.reply(302).set("Contact", &format!("<{contact}>")));
    world.expect(invite.side, "ACK");
}

fn in_gsmr(number: &str) -> String {
    format!("sip:{number}@nss.example.org;user=gsmr")
}

#[test]
fn max_forwards_counts_down_through_the_gateway() {
    for side in Side::BOTH {
        for (given, passed) in [("5", "4"), ("1", "0"), ("255", "70")] {
            assert_eq!(
                World::new().place(&invite_from(side).set("Max-Forwards", given)).header("Max-Forwards"),
                passed
            );
        }
        assert_eq!(World::new().refused(&invite_from(side).set("Max-Forwards", "0"), 483).q850(), 25);
    }
    let mut world = World::with_groups(&[], json!({}));
    world.send(&anchor_invite(OUR_ADDRESS).set("Max-Forwards", "5"));
    assert!(world.invitations(&[ANN, BOB, CAROL]).iter().all(|invite| invite.header("Max-Forwards") == "4"));
}

#[test]
fn so_it_does_in_an_alert_that_we_pass_on() {
    let mut world = World::with_groups(&[], json!({}));
    let alert = || to_service("MESSAGE", "iwf-ctrl", &(about(OURS, ANN) + &flag("alert-ind", true)));
    world.send(&alert().set("Max-Forwards", "0"));
    world.expect(Mcptt, "483 MESSAGE");
    world.send(&alert().set("Max-Forwards", "5"));
    assert_eq!(world.expect(Mcptt, "MESSAGE").header("Max-Forwards"), "4");
}

#[test]
fn a_peer_that_asks_for_a_pause_comes_last_for_that_long() {
    let mut world = World::with(&[TWO_PEERS]);
    let first = world.place(&invite_from(Mcptt));
    world.send(&first.reply(503).with("Retry-After", "60 (maintenance);duration=600"));
    world.expect(Gsmr, "ACK");
    let second = world.expect(Gsmr, "INVITE");
    world.complete(&second, &second.answer());
    world.run(59_000);
    assert_eq!(world.connect(&invite_from(Mcptt)).invite.hop, second.hop);
    world.run(1000);
    assert_eq!(world.place(&invite_from(Mcptt)).hop, first.hop);
}

#[test]
fn with_no_other_it_is_still_tried() {
    let mut world = World::new();
    let first = world.place(&invite_from(Mcptt));
    world.send(&first.reply(503).with("Retry-After", "60"));
    world.expect(Gsmr, "ACK");
    world.place(&invite_from(Mcptt).emergency());
}

#[test]
fn a_call_to_peers_that_are_known_to_be_down_tries_each_and_fails_within_two_seconds() {
    let peers = "peers = ['udp:198.51.100.10:5060', 'udp:198.51.100.11:5060', 'udp:198.51.100.12:5060']";
    for (peers, count) in [("", 1), (peers, 3)] {
        let mut world = World::with(&[(NETWORK, "probe_interval_seconds = 10"), (NETWORK, peers)]);
        world.run(5000);
        world.drain(Gsmr);
        world.send(&invite_from(Mcptt));
        world.run(2000);
        assert_eq!(world.expect(Mcptt, "503").q850(), 38);
        let invites = world.drain(Gsmr).into_iter().filter(|message| message.kind() == "INVITE");
        assert_eq!(invites.map(|invite| invite.hop.address).collect::<std::collections::HashSet<_>>().len(), count);
    }
}

#[test]
fn a_peer_that_is_taken_for_down_and_responds_has_all_the_time() {
    let mut world = World::with(&[(NETWORK, "probe_interval_seconds = 10")]);
    world.run(5000);
    world.drain(Gsmr);
    let invite = world.place(&invite_from(Mcptt));
    world.send(&invite.reply(100));
    world.run(10_000);
    world.expect_silence(Mcptt);
}

#[test]
fn a_closed_udp_port_is_left_at_once_or_given_up_within_two_seconds() {
    let mut world = World::with(&[TWO_PEERS]);
    let first = world.place(&invite_from(Mcptt));
    world.bounce(&first);
    let second = world.expect(Gsmr, "INVITE");
    world.bounce(&second);
    world.run(2000);
    assert!(second.hop != first.hop && world.expect(Mcptt, "503").q850() == 38);
}

#[test]
fn a_redirection_is_followed_with_privacy_checked_anew() {
    let other = "[[gsmr.networks]]\nname = 'at'\ndomain = 'nss.example.at'\ninternational_code = '043'\n\
        peers = ['udp:198.51.100.43:5060']\nprobe_interval_seconds = 0\nreceives_location = false";
    let mut world = World::from_text(&format!("{}\n{other}", config_text(&[])));
    world.user("sip:cab43@iwf.example.org", json!({"home": "gsmr", "numbers": ["04381230043"]}));
    let first = world.place(&mcptt_invite(BOB, CAB_17).part(LOCATION, LOCATION_XML));
    redirect(&mut world, &first, &in_gsmr("04381230043"));
    let second = world.expect(Gsmr, "INVITE");
    assert!(second.uri().starts_with("sip:04381230043@") && second.header("History-Info").contains("cause=302"));
    assert!(first.uui_data().starts_with("0006") && second.uui_data().is_empty());
    let call = world.complete(&second, &second.answer());
    assert_eq!(call.answer.xml("mcptt-called-party-id"), Some("sip:cab43@iwf.example.org"));
}

#[test]
fn mcptt_may_redirect_too() {
    let mut world = World::new();
    let first = world.place(&invite_from(Gsmr));
    redirect(&mut world, &first, BOB);
    assert_eq!(world.expect(Mcptt, "INVITE").target(), BOB);
}

#[test]
fn a_redirection_needs_the_callers_permission_and_a_known_target() {
    for (number, status) in [("81230018", "403"), ("89999999", "480"), ("81230017", "483")] {
        let mut world = World::new();
        world.user(CAB_18, json!({"home": "gsmr", "numbers": ["81230018"], "permissions": {"may_be_called": false}}));
        let first = world.place(&invite_from(Mcptt));
        redirect(&mut world, &first, &in_gsmr(number));
        assert!(!world.expect(Mcptt, status).text().contains(number));
    }
}

#[test]
fn three_redirections_are_the_limit() {
    let mut world = World::new();
    world.send(&invite_from(Mcptt));
    for train in 10001..=10004 {
        let invite = world.expect(Gsmr, "INVITE");
        redirect(&mut world, &invite, &in_gsmr(&format!("2{train}01")));
    }
    world.expect(Mcptt, "483");
    world.expect_silence(Gsmr);
}

#[test]
fn a_redirection_to_the_callers_own_side_is_passed_on_under_the_mapped_name() {
    let mut world = World::new();
    let first = world.place(&invite_from(Mcptt));
    redirect(&mut world, &first, &in_gsmr("81110002"));
    assert_eq!(world.expect(Mcptt, "302").header("Contact"), format!("<{BOB}>"));

    let first = world.place(&invite_from(Gsmr));
    redirect(&mut world, &first, CAB_18);
    assert_eq!(world.expect(Gsmr, "302").header("Contact"), format!("<{}>", in_gsmr("04981230018")));
}

#[test]
fn a_guest_of_a_group_call_may_be_redirected_and_a_group_address_may_not() {
    let mut world = World::new();
    let first = world.place(&host_invite(CAB_17, "sip:crew@mc.example.org"));
    redirect(&mut world, &first, &in_gsmr("81230018"));
    assert!(world.expect(Gsmr, "INVITE").uri().starts_with("sip:04981230018@"));

    let mut world = World::affiliated(&[], json!({}));
    let first = world.place(&host_invite(STAND_IN, THEIRS));
    redirect(&mut world, &first, &in_gsmr("81230018"));
    world.expect_silence(Gsmr);
}
