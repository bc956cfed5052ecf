//! Who gets in, who is alive, and who is tried next.

use crate::scenarios::prelude::*;

const FIRST: &str = "198.51.100.10:5060";
const SECOND: &str = "198.51.100.11:5060";

fn two_peers(transport: &str, probe_interval: u32) -> World {
    World::with(&[(
        NETWORK,
        &format!("peers = ['{transport}:{FIRST}', '{transport}:{SECOND}']\nprobe_interval_seconds = {probe_interval}"),
    )])
}

fn next_call_goes_to(world: &mut World) -> String {
    let invite = world.place(&invite_from(Mcptt));
    world.send(&invite.reply(486));
    world.expect(Gsmr, "ACK");
    invite.hop.address.to_string()
}

fn is_up(world: &World, peer: &str) -> bool {
    world.metric(&format!(r#"peer_up{{side="gsmr",system="de",peer="{peer}"}}"#)) == 1.0
}

#[test]
fn a_stranger_and_a_peer_of_the_other_side_are_turned_away() {
    let mut world = World::new();
    let mut call = world.connect(&invite_from(Gsmr));
    for host in ["203.0.113.5:5060", "192.0.2.10:5060"] {
        assert!(
            world.refused(&invite_from(Gsmr).sent_by(host), 403).header("Warning").contains("not a configured peer")
        );
        world.send(&call.caller.request("BYE").sent_by(host));
        world.expect(Gsmr, "403 BYE");
    }
    assert_eq!(
        (world.calls_with_ports(), world.metric(r#"sip_rejected_total{side="gsmr",reason="not_a_peer"}"#)),
        (1, 6.0)
    );
}

#[test]
fn strangers_get_at_most_a_hundred_answers_and_one_log_line_a_second() {
    let mut world = World::new();
    (0..500).for_each(|_| world.send(&invite_from(Gsmr).sent_by("203.0.113.5:5060")));
    assert_eq!((world.drain(Gsmr).len(), world.log().lines().count(), world.switch.transactions(Gsmr)), (100, 1, 0));
}

#[test]
fn a_tcp_error_fails_a_probe_and_probing_brings_the_peer_back() {
    let mut world = two_peers("tcp", 10);
    world.run(0);
    let probes = world.drain(Gsmr);
    world.refuse_connection(&probes[0]);
    world.send(&probes[1].reply(200));
    assert!(!is_up(&world, &format!("tcp:{FIRST}")) && is_up(&world, &format!("tcp:{SECOND}")));
    assert_eq!(next_call_goes_to(&mut world), SECOND);

    world.run(2000);
    assert_eq!(world.accept(Gsmr, "OPTIONS").hop.address.to_string(), FIRST);
    assert_eq!(next_call_goes_to(&mut world), FIRST);
}

#[test]
fn silence_or_503_fails_a_probe_and_any_other_answer_passes_it() {
    for (status, up) in [(None, false), (Some(503), false), (Some(200), true), (Some(405), true)] {
        let mut world = two_peers("udp", 10);
        world.run(0);
        let probes = world.drain(Gsmr);
        world.send(&probes[1].reply(200));
        status.into_iter().for_each(|status| world.send(&probes[0].reply(status)));
        world.run(4000);
        world.drain(Gsmr);
        assert_eq!(next_call_goes_to(&mut world), if up { FIRST } else { SECOND });
    }
}

#[test]
fn a_call_is_tried_even_when_every_peer_seems_down() {
    let mut world = two_peers("udp", 10);
    world.run(4000);
    world.drain(Gsmr);
    assert!(!is_up(&world, &format!("udp:{FIRST}")));
    assert_eq!(next_call_goes_to(&mut world), FIRST);
}

#[test]
fn a_call_moves_on_from_a_silent_peer_whose_late_answer_is_ended() {
    let mut world = two_peers("udp", 0);
    let first = world.place(&invite_from(Mcptt));
    world.run(1000);
    let second = world.drain(Gsmr).pop().unwrap();
    assert_eq!((second.at, second.hop.address.to_string()), (1000, SECOND.into()));
    let mut call = world.complete(&second, &second.answer());

    world.send(&first.answer().tagged("late"));
    assert!(
        [world.expect(Gsmr, "ACK"), world.accept(Gsmr, "BYE")]
            .iter()
            .all(|request| request.hop.address.to_string() == FIRST)
    );
    assert_eq!(world.hang_up(&call.caller.request("BYE")).hop.address.to_string(), SECOND);
    world.assert_all_released();
}

#[test]
fn a_503_or_a_refused_connection_moves_on_until_no_peer_is_left() {
    let mut world = two_peers("tcp", 0);
    let first = world.place(&invite_from(Mcptt));
    world.send(&first.reply(503));
    let second = world.drain(Gsmr).remove(1);
    assert_eq!(second.hop.address.to_string(), SECOND);
    world.refuse_connection(&second);
    assert_eq!(world.expect(Mcptt, "503").q850(), 41, "the first peer's refusal is passed on");

    let mut world = two_peers("tcp", 0);
    let first = world.place(&invite_from(Mcptt));
    world.refuse_connection(&first);
    let second = world.expect(Gsmr, "INVITE");
    world.refuse_connection(&second);
    assert_eq!(world.expect(Mcptt, "503").q850(), 38);
    world.assert_all_released();
}

#[test]
fn a_host_name_serves_once_it_has_addresses_and_follows_their_changes() {
    let mut world = World::with(&[(NETWORK, "peers = ['udp:msc.example.org']")]);
    assert!(world.refused(&invite_from(Mcptt), 502).header("Reason").contains("host name"));
    assert_eq!(world.calls_with_ports(), 0);
    for address in [FIRST, SECOND] {
        world.switch.handle_resolved(Gsmr, &"udp:msc.example.org".parse().unwrap(), &[address.parse().unwrap()]);
        assert_eq!(next_call_goes_to(&mut world), address);
    }
    world.drain(Mcptt);
    world.refused(&invite_from(Gsmr), 403);
}

#[test]
fn a_call_keeps_the_address_that_its_host_name_has_lost() {
    let (mut world, name) =
        (World::with(&[(NETWORK, "peers = ['udp:msc.example.org']")]), "udp:msc.example.org".parse().unwrap());
    world.switch.handle_resolved(Gsmr, &name, &[FIRST.parse().unwrap()]);
    let mut call = world.connect(&invite_from(Gsmr));
    world.switch.handle_resolved(Gsmr, &name, &[SECOND.parse().unwrap()]);
    world.refused(&invite_from(Gsmr), 403);
    world.drain(Gsmr);
    world.hang_up(&call.caller.request("BYE"));
    world.run(1);
    world.switch.handle_resolved(Gsmr, &name, &[SECOND.parse().unwrap()]);
    world.send(&call.caller.request("OPTIONS"));
    world.expect(Gsmr, "403 OPTIONS");
}

#[test]
fn a_live_peer_is_not_left_for_one_that_is_down_and_its_refusal_is_not_lost() {
    for standby_is_up in [false, true] {
        let mut world = two_peers("udp", 3600);
        world.run(0);
        let probes = world.drain(Gsmr);
        world.send(&probes[0].reply(200));
        world.send(&probes[1].reply(if standby_is_up { 200 } else { 503 }));
        let invite = world.place(&invite_from(Mcptt));
        world.run(if standby_is_up { 0 } else { 1500 });
        world.send(&invite.reply(503).with("Reason", "Q.850;cause=34"));
        world.run(32_000);
        let refusal = world.expect(Mcptt, "503");
        assert_eq!((refusal.q850(), refusal.at), (34, if standby_is_up { 32_000 } else { 1500 }));
    }
}

#[test]
fn a_request_on_a_connection_that_dies_is_sent_once_more_and_then_falls_back() {
    let mut world = World::new();
    let first = world.place(&invite_from(Gsmr));
    for transport in ["TCP", "UDP"] {
        world.drop_connection(&first);
        assert!(world.expect(Mcptt, "INVITE").header("Via").contains(transport));
    }
}
