//! More calls than there is time or codec for.

use crate::scenarios::harness::audio::*;
use crate::scenarios::prelude::*;

fn arrive(world: &mut World, message: &Msg) {
    world.switch.sort_message(message.side, message.hop, message.bytes());
    world.collect();
}

fn at_priority(level: u8) -> Msg {
    invite_from(Gsmr).with("Resource-Priority", &format!("q735.{level}"))
}

#[test]
fn waiting_calls_are_taken_by_urgency_and_only_an_emergency_waits_for_ever() {
    let mut world = World::with_groups(&[], json!({"number": "5012345299"}));
    let mut running = world.connect(&invite_from(Mcptt));
    let emergencies =
        [at_priority(0), invite_from(Mcptt).emergency(), anchor_invite("5012345299"), member_invite(CAROL, OURS, 2)];
    let (routine, urgent) =
        ([at_priority(4), invite_from(Mcptt).extension(&flag("emergency-ind", false))], at_priority(2));
    routine.iter().chain([&urgent]).chain(&emergencies).for_each(|invite| arrive(&mut world, invite));
    arrive(&mut world, &running.caller.request("BYE"));
    world.expect(Mcptt, "200 BYE");
    world.accept(Gsmr, "BYE");

    world.run(1000);
    let taken: Vec<Vec<u8>> =
        std::iter::from_fn(|| world.switch.take_waiting_call()).map(|(.., bytes)| bytes).collect();
    assert!(taken == emergencies.map(|invite| invite.bytes()));
    world.collect();
    let refusals = [world.drain(Gsmr), world.drain(Mcptt)].concat().into_iter().filter(|it| it.kind() == "503");
    let shed: Vec<_> =
        refusals.map(|it| (it.header("Call-ID").to_owned(), it.header("Retry-After").to_owned())).collect();
    assert_eq!(shed, [&routine[0], &urgent, &routine[1]].map(|it| (it.header("Call-ID").to_owned(), "1".to_owned())));
    assert_eq!(world.metric("calls_shed_total{priority=\"4\"}"), 2.0);
}

#[test]
fn the_repeat_of_a_call_that_was_let_in_is_never_shed() {
    let mut world = World::new();
    let invite = at_priority(4);
    [&invite, &invite].into_iter().for_each(|invite| arrive(&mut world, invite));
    world.switch.take_waiting_call();
    world.run(200);
    assert!(world.switch.take_waiting_call().is_none());
    world.collect();
    world.expect_silence(Gsmr);
}

#[test]
fn the_limit_on_transcoding_spares_relayed_calls_preempts_and_never_stops_an_emergency() {
    let mut world = World::with(&[("[calls]", "max_transcoded_calls = 1")]);
    world.connect(&at_priority(4));
    let refusal = world.refused(&at_priority(4), 503);
    assert_eq!((refusal.header("Retry-After"), refusal.q850()), ("1", 42));
    world.connect(&invite_from(Mcptt).audio(ALAW));

    world.send(&at_priority(0));
    assert_eq!(world.accept(Gsmr, "BYE").q850(), 8);
    world.drain(Mcptt);
    world.place(&at_priority(0));
}

#[test]
fn without_a_setting_a_call_counts_from_its_first_speech() {
    let mut world = World::new();
    let mut call = world.connect(&invite_from(Gsmr));
    assert_eq!(world.metric("calls_transcoded"), 0.0);
    world.stream(Gsmr, alaw_packets(&[0; 800], 20), 0);
    assert_eq!(world.metric("calls_transcoded"), 1.0);
    world.hang_up(&call.caller.request("BYE"));
    assert_eq!(world.metric("calls_transcoded"), 0.0);
}

#[test]
fn an_emergency_address_with_a_short_service_area_is_not_shed_either() {
    let mut world = World::with_groups(&[], json!({"number": "5012299"}));
    arrive(&mut world, &anchor_invite("5012299"));
    world.run(1000);
    assert!(world.switch.take_waiting_call().is_some());
}

#[test]
fn a_crowd_of_transactions_leaves_room_for_probes_and_they_leave_room_for_emergencies() {
    let mut world = World::new();
    world.switch.crowd_at(Gsmr, 16);
    let probe = || request(Gsmr, "OPTIONS", "sip:iwf.example.org", "sip:nss.example.org");
    let reaction_to = |world: &mut World, request: Msg| {
        arrive(world, &request);
        world.switch.take_waiting_call();
        world.collect();
        let sent = [world.drain(Gsmr), world.drain(Mcptt)].concat();
        sent.iter().map(Msg::kind).collect::<Vec<_>>().concat()
    };
    for _ in 0..8 {
        assert_eq!(reaction_to(&mut world, at_priority(4)), "INVITE");
        assert_eq!(reaction_to(&mut world, probe()), "200 OPTIONS");
    }
    assert_eq!(reaction_to(&mut world, at_priority(1)), "503");
    assert_eq!(world.metric("calls_shed_total{priority=\"1\"}"), 1.0);
    assert_eq!([(); 3].map(|()| reaction_to(&mut world, probe())), ["200 OPTIONS", "200 OPTIONS", "503 OPTIONS"]);
    assert_eq!([(); 3].map(|()| reaction_to(&mut world, at_priority(0))), ["INVITE", "INVITE", "503"]);
}
