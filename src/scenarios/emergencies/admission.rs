//! An emergency call is never refused for anything that we can do without.

use crate::scenarios::prelude::*;

fn emergencies() -> [Msg; 4] {
    [anchor_invite(REC), member_invite(ANN, OURS, 0), invite_from(Gsmr).emergency(), invite_from(Mcptt).emergency()]
}

#[track_caller]
fn assert_crosses(world: &mut World, invite: &Msg) {
    world.send(invite);
    world.run(1);
    assert!(!world.new_calls(invite.side.other()).is_empty(), "{}", String::from_utf8_lossy(&invite.bytes()));
}

#[test]
fn it_crosses_whatever_it_has_that_we_cannot_read_or_do_not_need() {
    let oddities: [fn(Msg) -> Msg; 7] = [
        |invite| invite.with("Require", "precondition"),
        |invite| invite.with("Accept", "text/plain"),
        |invite| invite.with("Supported", "timer").with("Session-Expires", "30"),
        |invite| invite.part("application/isup\r\nContent-Disposition: signal;handling=required", "?"),
        |invite| invite.part("multipart/mixed", "?"),
        |invite| invite.part(LOCATION, "<location-info"),
        |invite| (0..20).fold(invite, |invite, _| invite.part("text/plain", "?")),
    ];
    for oddity in oddities {
        for invite in emergencies() {
            assert_crosses(&mut World::with_rec(&[], json!({})), &oddity(invite));
        }
    }
    let member = || member_invite(ANN, OURS, 0);
    for invite in [
        member().without("Accept-Contact"),
        member().replace("<anyExt>", "<anyExt>R&D"),
        member().replace("prearranged", "railway"),
        member().part("application/vnd.3gpp.mcptt-signed+xml", "<signatures/>"),
        invite_from(Mcptt).emergency().replace("</mcpttinfo>", ""),
        anchor_invite(REC).replace("79999901", "gateway"),
    ] {
        assert_crosses(&mut World::with_rec(&[], json!({})), &invite);
    }
    World::new().refused(&invite_from(Gsmr).with("Require", "precondition"), 420);
}

#[test]
fn it_crosses_a_node_that_is_draining() {
    for invite in emergencies() {
        let mut world = World::with_rec(&[], json!({}));
        world.switch.drain();
        world.refused(&invite_from(Mcptt), 503);
        assert_crosses(&mut world, &invite);
    }
}

#[test]
fn the_end_of_a_drain_hands_it_on() {
    let mut world = World::with_rec(&[], json!({}));
    world.connect(&invite_from(Mcptt));
    world.connect(&invite_from(Gsmr).emergency());
    world.place(&member_invite(ANN, OURS, 0));
    world.run(1);
    world.drain(Mcptt);
    world.hand_on();
    assert_eq!(Side::BOTH.map(|side| world.drain(side).iter().filter(|it| it.kind() == "BYE").count()), [1, 1]);
    world.restart(500);
    world.run(1100);
    assert_eq!((world.switch.active_calls(), world.new_calls(Gsmr).len(), world.new_calls(Mcptt).len()), (2, 1, 2));
}

#[test]
fn it_preempts_for_descriptors() {
    for invite in emergencies() {
        let mut world = World::with_rec(&[], json!({}));
        (0..6).for_each(|_| drop(world.connect(&invite_from(Mcptt))));
        world.limit_sockets(Some(world.port_pairs()));
        world.refused(&invite_from(Mcptt), 503);
        assert_crosses(&mut world, &invite);
        assert!(world.switch.active_calls() < 7);
    }
}

#[test]
fn a_group_emergency_goes_beyond_a_limit_that_only_emergencies_fill() {
    let mut world = World::with_rec(&[("[calls]", "max_calls = 1")], json!({}));
    world.connect(&invite_from(Gsmr).emergency());
    assert_crosses(&mut world, &anchor_invite(REC));
}

#[test]
fn it_gets_no_refusal_while_a_peers_name_is_not_resolved() {
    let mut world = World::with_rec(&[(NETWORK, "peers = ['udp:msc.example.org']")], json!({}));
    let invite = anchor_invite(REC);
    world.send(&invite);
    world.expect_silence(Gsmr);
    world.switch.handle_resolved(Gsmr, &"udp:msc.example.org".parse().unwrap(), &[peer_address(Gsmr)]);
    assert_crosses(&mut world, &invite);
    world.drain(Gsmr);
    world.send(&anchor_invite(REC).sent_by("198.51.100.99:5060"));
    world.expect(Gsmr, "403");
}
