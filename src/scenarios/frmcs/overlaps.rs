//! Ad hoc groups that follow or overlap each other, and what the server says of one while another is up.

use super::from_frmcs::{BY_AREA, OTHER, PSI, call, change, dialled, released};
use super::from_gsmr::establish;
use crate::scenarios::prelude::*;

const BOTH: [&str; 2] = ["12345", "12346"];

fn release() -> Msg {
    ad_hoc_request("adhoc-group-call-release-notification-request", MADE)
}

fn for_both_areas(group: &str) -> Msg {
    ad_hoc_invite(PSI, group).by_criteria(&criteria("12345;12346")).ad_hoc_emergency()
}

/// The alerts and cancellations that the server has been sent, as (whether it raises, group, sender).
fn alerts(world: &mut World) -> Vec<(bool, String, String)> {
    let read = |it: Msg| {
        Some((it.xml("adhoc-alert-ind")? == "true", it.target().into(), it.xml("mcptt-calling-user-id")?.into()))
    };
    world.drain(Mcptt).into_iter().filter(|it| it.kind() == "MESSAGE").filter_map(read).collect()
}

fn is_in_emergency(world: &World) -> bool {
    !world.group_view().emergencies.is_empty() && world.attendance().iter().any(|it| it.ends_with(" in"))
}

#[test]
fn the_release_of_a_group_whose_leg_was_lost_does_not_end_gsmrs_emergency() {
    let mut world = World::with_areas(&[]);
    let (_anchor, mut host) = establish(&mut world);
    world.leave(&host.request("BYE").lost());
    world.tell(&release(), 200);
    world.run(2000);
    assert!(!world.keys_sent().contains("***") && is_in_emergency(&world));
    assert!(alerts(&mut world).iter().all(|(raises, ..)| *raises));
}

#[test]
fn what_is_said_of_an_earlier_group_does_not_end_the_later() {
    for stale in [release(), change("remove", &["12345"]), ad_hoc_alert(REC_STAND_IN, MADE, false)] {
        let mut world = World::with_areas(&[]);
        let (mut host, _area) = call(&mut world, &ad_hoc_invite(REC_STAND_IN, MADE).ad_hoc_emergency(), &["12345"]);
        world.leave(&host.request("BYE").lost());
        world.send(&ad_hoc_invite(REC_STAND_IN, OTHER).ad_hoc_emergency());
        world.confirm(Mcptt);
        world.tell(&stale, 200);
        world.run(2000);
        assert!(!world.keys_sent().contains("***") && world.group_view().emergency);
    }
}

#[test]
fn a_groups_id_among_the_criteria_does_not_make_a_member() {
    let mut world = World::with_groups(&[], json!({}));
    world.user("sip:dan@mc.example.org", json!({"home": "mcptt", "numbers": ["81110009"]}));
    let params =
        format!("<session-type>adhoc</session-type>{}", uri_element("mcptt-calling-user-id", "sip:dan@mc.example.org"));
    let invite = |id: &str| to_service("INVITE", "iwf-ctrl", &params).in_slot(0, "").by_criteria(id);
    assert_eq!(world.refused(&invite(&format!("sip:049{OUR_ADDRESS}@iwf.example.org")), 403).warning(), Some(116));
    world.group(THEIRS, json!({"home": "mcptt", "number": THEIR_ADDRESS}));
    world.drain(Mcptt);
    world.refused(&invite(STAND_IN), 404);
}

#[test]
fn an_area_that_ends_its_own_emergency_leaves_the_servers_up_in_the_others() {
    let mut world = World::with_areas(&[BY_AREA]);
    let (mut anchor, _own) = establish(&mut world);
    call(&mut world, &for_both_areas(OTHER).in_slot(1, "mc_queueing"), &["12346"]);
    world.leave(&anchor.request("BYE"));
    world.pick(Mcptt, "BYE");
    assert_eq!(alerts(&mut world), [(false, MADE.into(), REC_STAND_IN.into())]);
    assert_eq!((released(&mut world), world.group_view().participants.len()), (0, 2));
    assert!(world.group_view().emergency);
}

#[test]
fn two_areas_with_emergencies_of_their_own_are_not_merged() {
    let mut world = World::with_areas(&[BY_AREA]);
    establish(&mut world);
    world.send(&anchor_invite("5012346299").set("Call-ID", "second"));
    world.confirm(Gsmr);
    world.drain(Mcptt);
    world.send(&for_both_areas(OTHER).in_slot(1, "mc_queueing"));
    world.confirm(Mcptt);
    assert_eq!((released(&mut world), world.switch.active_calls()), (0, 2));
    assert_eq!(world.metric("emergency_failures_total{problem=\"other_network_unreached\"}"), 1.0);
}

#[test]
fn an_alert_is_over_only_when_it_is_withdrawn_from_each_area() {
    let mut world = World::with_areas(&[BY_AREA]);
    call(&mut world, &for_both_areas(MADE), &BOTH);
    for (recipient, lasts) in [(CAB_17.into(), true), (area_id("12345"), true), (area_id("12346"), false)] {
        world.tell(&ad_hoc_alert(&recipient, MADE, false), 200);
        assert_eq!(world.group_view().emergency, lasts, "{recipient}");
    }
}

#[test]
fn two_emergencies_of_the_server_raise_no_alert_of_ours_and_end_with_the_last() {
    for is_first_cancelled_early in [true, false] {
        let mut world = World::with_areas(&[]);
        call(&mut world, &ad_hoc_invite(REC_STAND_IN, MADE).ad_hoc_emergency(), &["12345"]);
        let cancel = |world: &mut World, group| drop(world.tell(&ad_hoc_alert(REC_STAND_IN, group, false), 200));
        if is_first_cancelled_early {
            cancel(&mut world, MADE);
        }
        world.send(&ad_hoc_invite(REC_STAND_IN, OTHER).in_slot(1, "mc_queueing").ad_hoc_emergency());
        assert_eq!(alerts(&mut world), []);
        cancel(&mut world, MADE);
        assert!(world.group_view().emergency);
        cancel(&mut world, OTHER);
        assert!(!world.group_view().emergency);
    }
}

#[test]
fn an_added_area_that_the_server_invites_late_gets_its_own_call() {
    let mut world = World::with_areas(&[]);
    call(&mut world, &ad_hoc_invite(&area_id("12345"), MADE), &["12345"]);
    world.tell(&change("add", &["12346"]), 200);
    world.run(500);
    let added = world.new_calls(Gsmr);
    world.take_up(&added[0], 0);
    let (mut late, _area) = call(&mut world, &ad_hoc_invite(&area_id("12346"), MADE), &["12346"]);
    world.run(3000);
    assert_eq!((world.times(Mcptt, "BYE").len(), world.switch.active_calls()), (0, 2));
    world.leave(&late.request("BYE"));
    assert_eq!(world.switch.active_calls(), 1);
}

#[test]
fn our_own_call_that_comes_back_for_two_areas_only_adds_the_second() {
    let mut world = World::with_areas(&[BY_AREA]);
    let (mut anchor, _own) = establish(&mut world);
    world.refused(&for_both_areas(MADE).replace(ANN, REC_STAND_IN), 483);
    world.run(500);
    let added = world.new_calls(Gsmr);
    assert_eq!(dialled(&added), ["12346"]);
    world.take_up(&added[0], 0);
    world.run(3000);
    world.expect_silence(Mcptt);
    world.leave(&anchor.request("BYE"));
    assert!(world.keys_sent().ends_with("***"));
}

#[test]
fn an_area_that_is_removed_from_several_is_ended_in_gsmr() {
    let mut world = World::with_areas(&[BY_AREA]);
    call(&mut world, &for_both_areas(MADE), &BOTH);
    world.tell(&change("remove", &["12346"]), 200);
    world.run(500);
    assert_eq!((world.keys_sent(), released(&mut world)), ("***".into(), 1));
    assert_eq!(world.group_view().participants.len(), 2);
}

#[test]
fn an_added_area_leaves_its_ordinary_call() {
    let mut world = World::with_areas(&[]);
    world.group(THEIRS, json!({"home": "mcptt", "number": THEIR_ADDRESS, "mode": "adhoc", "criteria": "yard"}));
    world.connect(&anchor_invite(THEIR_ADDRESS));
    call(&mut world, &ad_hoc_invite(REC_STAND_IN, MADE).ad_hoc_emergency(), &["12345"]);
    world.tell(&ad_hoc_request("adhoc-group-call-add-participants-request", MADE).listing(&[STAND_IN]), 200);
    world.run(500);
    assert!(world.new_calls(Gsmr)[0].uri().contains(THEIR_ADDRESS));
    assert_eq!(world.switch.active_calls(), 1);
}

#[test]
fn a_new_emergency_in_one_of_several_areas_is_alerted_by_that_areas_criteria() {
    let mut world = World::with_areas(&[BY_AREA]);
    let (_host, mut areas) = call(&mut world, &for_both_areas(MADE), &BOTH);
    world.tell(&ad_hoc_alert(PSI, MADE, false), 200);
    world.leave(&areas[1].request("BYE"));
    world.run(11_000);
    world.drain(Mcptt);
    world.send(&anchor_invite("5012346299"));
    let alert = world.pick(Mcptt, "MESSAGE");
    assert_eq!(alert.criteria(), Some(criteria("12346").as_str()));
    assert_eq!(alert.xml("mcptt-calling-user-id"), Some(area_id("12346").as_str()));
}

#[test]
fn only_its_raiser_cancels_the_emergency_of_a_group_that_we_have_made() {
    let mut world = World::with_areas(&[]);
    let alert = |by: &str, group: &str, raises: &str| {
        to_service("MESSAGE", "iwf-ctrl", &(uri_element("mcptt-calling-user-id", by) + group))
            .extension(&element("adhoc-alert-ind", raises))
    };
    let answer = world.tell(&alert(ANN, "", "true").by_criteria(&criteria("12345")), 200);
    let made = answer.xml("mcptt-calling-group-id").unwrap();
    call(&mut world, &member_invite(ANN, made, 0).replace(">prearranged<", ">adhoc<").ad_hoc_emergency(), &["12345"]);
    for (by, status) in [(BOB, 403), (ANN, 200)] {
        world.tell(&alert(by, &uri_element("mcptt-request-uri", made), "false"), status);
        assert_eq!(world.group_view().emergency, status == 403);
    }
}
