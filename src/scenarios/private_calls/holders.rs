//! What follows from a change of holder when Follow Me is on.

use crate::scenarios::prelude::*;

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
        (publish.xml("mcptt-request-uri"), publish.text().contains("<fa:functionalAlias user=")),
        (Some(DRIVER), is_active)
    );
    if is_active && status == 200 {
        let fetch = world.accept(Mcptt, "SUBSCRIBE");
        world.notify(&fetch, "<functionalAlias status=\"activated\"/>");
    }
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

/// The outcomes so far: accepted, refused and unconfirmed.
fn outcomes(world: &World) -> [f64; 3] {
    ["accepted", "refused", "unconfirmed"]
        .map(|outcome| world.metric(&format!("alias_publications_total{{outcome=\"{outcome}\"}}")))
}

#[test]
fn an_alias_is_active_only_once_a_notify_says_so() {
    for (status, expected) in [
        (Some("<functionalAlias status=\"activated\"/>"), [1.0, 0.0, 0.0]),
        (Some(""), [0.0, 1.0, 0.0]),
        (Some("<functionalAlias status=\"activating\"/>"), [0.0, 0.0, 1.0]),
        (None, [0.0, 0.0, 1.0]),
    ] {
        let mut world = World::with(&[ON]);
        hold(&mut world, &[CAB_17]);
        assert!(!world.accept(Mcptt, "PUBLISH").body.contains("functionalAliasID"));
        let fetch = world.accept(Mcptt, "SUBSCRIBE");
        assert_eq!(fetch.xml("request-type"), Some("functional-alias-status-determination"));
        assert!(fetch.body.contains(&format!("pidf:tuple[@id=\"{CAB_17}\"]")) && outcomes(&world) == [0.0; 3]);
        status.into_iter().for_each(|status| world.notify(&fetch, status));
        world.assert_all_released();
        assert_eq!(outcomes(&world), expected, "{status:?}");
    }
}

#[test]
fn an_alias_that_the_owner_has_given_to_someone_else_is_taken_over_once() {
    for is_told_in_notify in [true, false] {
        let mut world = World::with(&[ON]);
        hold(&mut world, &[CAB_17]);
        for take_over in [None, Some("true")] {
            let publish = world.expect(Mcptt, "PUBLISH");
            assert_eq!(publish.xml("fa:take-over"), take_over);
            world.send(&publish.reply(if is_told_in_notify { 200 } else { 403 }));
            if is_told_in_notify {
                let fetch = world.accept(Mcptt, "SUBSCRIBE");
                world.notify(&fetch, "<functionalAlias status=\"take-over-possible\"/>");
            }
        }
        world.expect_silence(Mcptt);
        assert_eq!(outcomes(&world), [0.0, 1.0, 0.0]);
    }
}
