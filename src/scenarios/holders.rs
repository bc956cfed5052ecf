//! What follows from a change of holder when Follow Me is on.

use super::prelude::*;

const ON: (&str, &str) = ("[follow_me]", "dial_holder = true");

fn hold(world: &mut World, holders: &[&str]) {
    world.alias(DRIVER, json!({"home": "gsmr", "number": "21234501", "holders": holders}));
}

/// Answers the next PUBLISH, and gives its user and whether it activates.
#[track_caller]
fn published(world: &mut World, status: u16) -> (String, bool) {
    let publish = world.expect(Mcptt, "PUBLISH");
    world.expect_silence(Mcptt);
    world.send(&publish.reply(status));
    let is_active = publish.header("Expires") == "4294967295";
    assert_eq!(
        (publish.xml("mcptt-request-uri"), publish.text().contains("functionalAliasID")),
        (Some(DRIVER), is_active)
    );
    (publish.xml("mcptt-calling-user-id").unwrap().into(), is_active)
}

#[test]
fn a_take_over_deactivates_the_old_holder_before_it_activates_the_new() {
    let mut world = World::with(&[ON]);
    hold(&mut world, &[CAB_17]);
    assert_eq!(published(&mut world, 200), (CAB_17.into(), true));
    hold(&mut world, &[CAB_18]);
    assert_eq!([(); 2].map(|()| published(&mut world, 200)), [(CAB_17.into(), false), (CAB_18.into(), true)]);
    world.alias(DRIVER, json!(null));
    assert_eq!(published(&mut world, 403), (CAB_18.into(), false));
    world.assert_all_released();
    world.expect_silence(Mcptt);
}

#[test]
fn a_server_that_is_busy_is_told_later_what_holds_by_then() {
    let mut world = World::with(&[ON]);
    hold(&mut world, &[CAB_17]);
    published(&mut world, 503);
    hold(&mut world, &[]);
    world.run(4900);
    world.expect_silence(Mcptt);
    world.run(100);
    assert_eq!(published(&mut world, 200), (CAB_17.into(), false));
    world.assert_all_released();
}

#[test]
fn the_holder_is_dialled_only_where_the_gateway_is_the_registry() {
    for (settings, dialled) in [(&[ON][..], "sip:04981230017@"), (&[], "sip:04921234501@")] {
        let mut world = World::with(settings);
        hold(&mut world, &[CAB_17]);
        assert_eq!(world.drain(Mcptt).len(), settings.len());
        assert!(world.place(&mcptt_invite(ANN, DRIVER)).uri().starts_with(dialled));
    }
}
