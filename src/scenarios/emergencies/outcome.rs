//! How an emergency has fared is known, and only its raiser's position crosses without consent.

use crate::scenarios::prelude::*;

const OVERRIDE: &str = "emergency_location_override = true";

#[test]
fn the_record_says_who_was_reached_and_when_and_who_was_not_and_why() {
    let mut world = World::with_rec(&[], json!({}));
    world.send(&anchor_invite(REC));
    let (mut anchor, invitations) = (world.confirm(Gsmr), world.invitations(&[ANN, BOB, CAROL]));
    world.run(399);
    world.take_up(&invitations[0], 0);
    world.send(&invitations[1].reply(603));
    world.send(&invitations[2].reply(486));
    world.keep_refusing(Mcptt, 486, 5000);
    assert_eq!(world.attendance(), ["area in", "ann in", "bob declined", "carol calling"]);
    assert_eq!(world.emergency_failures(), [0.0; 3]);
    world.leave(&anchor.request("BYE"));
    world.run(1000);

    assert_eq!(
        world.records[0].0["legs"].as_array().unwrap().len(),
        5,
        "Carol's third call has the entry of her second"
    );
    let emergency = &world.records[0].0["emergencies"][0];
    let fate =
        |index: usize| ["reached_after_ms", "attempts", "cause"].map(|key| emergency["parties"][index][key].clone());
    assert_eq!((&emergency["from"], &emergency["reached_other_network"]), (&json!("gsmr"), &json!(true)));
    assert_eq!(json!([fate(1), fate(3)]), json!([[400, 1, null], [null, 3, "the callee is busy"]]));
}

#[test]
fn one_that_misses_the_other_network_or_everybody_is_counted_at_once() {
    for (answers, failures) in [(None, [1.0, 1.0, 0.0]), (Some(Mcptt), [1.0, 0.0, 0.0]), (Some(Gsmr), [0.0; 3])] {
        let mut world = World::with_rec(&[], json!({"members": [ANN, BOB]}));
        assert!(world.exposition().contains("emergency_failures_total{problem=\"nobody_reached\"} 0"));
        let invites = [world.place(&member_invite(ANN, OURS, 0)), world.invitations(&[BOB]).remove(0)];
        invites.iter().filter(|it| Some(it.side) == answers).for_each(|it| drop(world.take_up(it, 1)));
        for wait in [3000, 20_000] {
            world.run(wait);
            assert_eq!(world.emergency_failures(), failures);
        }
    }
    let mut world = World::new();
    world.refused(&gsmr_invite("81230017", "89999999").emergency(), 404);
    assert_eq!(world.emergency_failures(), [1.0, 1.0, 0.0]);
}

#[test]
fn the_override_does_not_cover_whoever_is_called_in_a_private_emergency() {
    let mut world = World::with(&[(NETWORK, OVERRIDE), (SYSTEM, OVERRIDE)]);
    let invite = world.place(&mcptt_invite("sip:eve@mc.example.org", CAB_17).emergency().part(LOCATION, LOCATION_XML));
    assert!(invite.uui_data().contains("060E"), "the raiser's position crosses");
    let position = format!("00{POSITION}");
    world.send(&invite.reply(180).uui(&position));
    world.send(&invite.answer().uui(&position));
    world.send(&Dialog::of_callee(&invite).request("BYE").uui(&position));
    let passed = world.drain(Mcptt);
    assert!(passed.len() >= 2 && passed.iter().all(|it| !it.text().contains(POSITION) && !it.body.contains(LOCATION)));
}

#[test]
fn the_override_does_not_cover_a_later_talker_in_a_group_emergency() {
    let mut world = World::with_rec(&[(NETWORK, OVERRIDE), (SYSTEM, OVERRIDE)], json!({}));
    let has_position = |world: &mut World| {
        let taken = world.floor_messages().into_iter().rfind(|message| message.name == "Taken");
        taken.unwrap().field(FLOOR_LOCATION).is_some()
    };
    let driver = |train: &str| format!("0005064029{train}05F1{POSITION}");
    let [mut ann, .., mut anchor] = world.gather(&anchor_invite(REC).uui(&driver("2143")));
    assert!(has_position(&mut world));
    world.send(&anchor.request("UPDATE").uui(&driver("9999")));
    world.floor_from(1, "Release", &[]);
    assert!(!has_position(&mut world));

    world.run(3000);
    world.send(&ann.request("UPDATE").part(LOCATION, LOCATION_XML));
    world.floor_from(0, "Request", &[]);
    assert!(!has_position(&mut world));
}
