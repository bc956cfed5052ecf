//! Railway emergency calls, imminent peril, and alerts.

use crate::scenarios::prelude::*;

const EMERGENCY_ADDRESS: &str = "5012345299";

fn indicators(message: &Msg) -> [Option<&str>; 3] {
    ["emergency-ind", "alert-ind", "imminentperil-ind"].map(|name| message.xml(name))
}

/// Answers the re-INVITEs that these slots have had, and gives the last.
#[track_caller]
fn accept_changes(world: &mut World, slots: &[u16]) -> Msg {
    let changes = world.drain(Mcptt);
    assert_eq!(changes.iter().map(Msg::kind).collect::<Vec<_>>(), vec!["INVITE"; slots.len()]);
    for (change, slot) in changes.iter().zip(slots) {
        world.take_up(change, *slot);
    }
    changes.last().unwrap().clone()
}

#[track_caller]
fn gsmr_priority(world: &mut World) -> String {
    let change = world.expect(Gsmr, "INVITE");
    world.take_up(&change, 0);
    change.header("Resource-Priority").into()
}

#[test]
fn a_railway_emergency_call_becomes_an_emergency_group_call() {
    for address in [EMERGENCY_ADDRESS, "5012345599"] {
        let mut world = World::affiliated(&[], json!({"number": address}));
        // The address makes it one, whatever priority the core states.
        let mut call =
            world.connect_with(&anchor_invite(address), |invite| invite.reply(200).in_slot(0, "mc_priority=9"));
        assert_eq!(
            (indicators(&call.invite), call.invite.header("Resource-Priority")),
            ([Some("true"), Some("false"), None], "mcpttp.15")
        );
        world.hang_up(&call.caller.request("BYE"));
        let all_clear = world.accept(Mcptt, "MESSAGE");
        assert_eq!((indicators(&all_clear), all_clear.target()), ([Some("false"), Some("false"), None], THEIRS));
    }
}

#[test]
fn an_emergency_group_call_becomes_a_railway_emergency_call() {
    let mut world = World::affiliated(&[], json!({"number": EMERGENCY_ADDRESS}));
    let invite = world.place(&host_invite("sip:0495012345299@iwf.example.org", THEIRS).emergency());
    assert_eq!(
        (invite.uri(), invite.header("Resource-Priority")),
        ("sip:0495012345299@nss.example.org;user=gsmr", "q735.0")
    );

    // From a stranger too, and without the indicator.
    let mut world = World::with_groups(&[], json!({"number": EMERGENCY_ADDRESS, "members": [BOB]}));
    assert_eq!(world.place(&member_invite("sip:new@mc.example.org", OURS, 0)).header("Resource-Priority"), "q735.0");
    assert_eq!(indicators(&world.invitations(&[BOB])[0]), [Some("true"), Some("true"), None]);
}

#[test]
fn a_failure_of_the_gsmr_leg_gives_no_all_clear() {
    let mut world = World::affiliated(&[], json!({"number": EMERGENCY_ADDRESS}));
    let mut call = world.connect_with(&anchor_invite(EMERGENCY_ADDRESS), |invite| invite.reply(200).in_slot(0, ""));
    world.leave(&call.caller.request("BYE").lost());
    world.run(300_000);
    let kinds: Vec<String> = world.drain(Mcptt).iter().map(Msg::kind).collect();
    assert!(kinds.contains(&"BYE".into()) && !kinds.contains(&"MESSAGE".into()));
}

#[test]
fn dead_and_busy_members_delay_nobody_and_still_get_the_alert() {
    let members: Vec<String> = (0..200).map(|index| format!("sip:driver{index}@mc.example.org")).collect();
    let mut world = World::with_groups(&[], json!({"number": EMERGENCY_ADDRESS, "members": members}));
    world.send(&anchor_invite(EMERGENCY_ADDRESS).emergency());
    let invitations = world.invitations(&members.iter().map(String::as_str).collect::<Vec<_>>());
    assert!(invitations.iter().all(|invite| invite.at == 0 && invite.header("Answer-Mode") == "Auto"));
    let mut last = world.take_up(&invitations[199], 199);
    let mut gsmr = world.confirm(Gsmr);
    assert_eq!(world.expect_floor(&["Taken"])[0].field(INDICATOR), Some(&[0x14, 0][..]));

    world.send(&invitations[7].reply(486));
    world.expect(Mcptt, "ACK");
    let alert = world.accept(Mcptt, "MESSAGE");
    assert_eq!(
        (alert.target(), alert.xml("alert-ind"), alert.xml("mcptt-calling-group-id")),
        (members[7].as_str(), Some("true"), Some(OURS))
    );

    // The call stays for late entry as long as GSM-R has it.
    world.leave(&last.request("BYE"));
    world.run(100_000);
    assert_eq!(world.group_view().participants.iter().filter(|participant| participant.joined).count(), 1);
    world.drain(Mcptt);
    world.leave(&gsmr.request("BYE"));
    assert_eq!(world.drain(Mcptt).iter().filter(|message| message.is_all_clear()).count(), 200);
    world.assert_all_released();
}

#[test]
fn an_emergency_preempts_for_its_place_and_for_each_members_ports() {
    for limit in [("[calls]", "max_calls = 3"), ("[media]", "ports = [20000, 20015]")] {
        let mut world = World::with_groups(&[limit], json!({"number": EMERGENCY_ADDRESS}));
        for _ in 0..3 {
            world.connect(&invite_from(Mcptt));
        }
        world.send(&anchor_invite(EMERGENCY_ADDRESS));
        world.run(1);
        let (invitations, byes): (Vec<Msg>, Vec<Msg>) =
            world.drain(Mcptt).into_iter().partition(|message| message.kind() == "INVITE");
        assert_eq!((invitations.len(), byes.len()), (3, if limit.0 == "[calls]" { 1 } else { 3 }));
        assert!(byes.iter().all(|bye| bye.q850() == 8));
    }
}

#[test]
fn without_ports_for_all_an_ordinary_call_goes_on_with_those_it_has() {
    let mut world = World::with_groups(&[("[media]", "ports = [20000, 20011]")], json!({}));
    world.send(&anchor_invite(OUR_ADDRESS));
    world.invitations(&[ANN, BOB]);
    assert_eq!(world.metric(r#"group_invitations_total{side="mcptt",outcome="congestion"}"#), 1.0);
}

#[test]
fn a_member_raises_peril_and_then_an_emergency_which_only_they_can_cancel() {
    let mut world = World::with_groups(&[], json!({}));
    let [mut ann, mut bob, ..] = world.gather(&anchor_invite(OUR_ADDRESS).with("Resource-Priority", "q735.2"));
    world.state(&mut ann, 0, &flag("imminentperil-ind", true));
    assert_eq!(indicators(&accept_changes(&mut world, &[1, 2])), [None, None, Some("true")]);
    assert_eq!(gsmr_priority(&mut world), "q735.1");

    world.state(&mut ann, 0, &flag("emergency-ind", true));
    let change = accept_changes(&mut world, &[1, 2]);
    assert_eq!(
        (indicators(&change), change.xml("mcptt-calling-user-id")),
        ([Some("true"), Some("true"), None], Some(ANN))
    );
    assert_eq!(gsmr_priority(&mut world), "q735.0");
    world.floor_messages();
    world.floor_from(0, "Request", &[]);
    assert!(world.floor_by_slot().contains(&"0:Granted!".to_owned()), "she outranks the talker");

    world.state(&mut bob, 1, &flag("emergency-ind", false));
    assert_eq!(indicators(&accept_changes(&mut world, &[1]))[0], Some("true"));
    world.run(60_000);
    world.state(&mut ann, 0, &flag("emergency-ind", false));
    assert_eq!(indicators(&accept_changes(&mut world, &[1, 2])), [Some("false"), Some("false"), None]);
    assert_eq!(gsmr_priority(&mut world), "q735.2");
}

#[test]
fn upgrades_and_cancellations_cross_between_gsmr_and_a_host() {
    let mut world = World::affiliated(&[(NETWORK, "imminent_peril_priorities = [1]")], json!({}));
    let mut call = world.connect(&host_invite(STAND_IN, THEIRS).stating(&flag("imminentperil-ind", true)));
    assert_eq!(call.invite.header("Resource-Priority"), "q735.1");
    world.state(&mut call.caller, 0, &flag("imminentperil-ind", false));
    assert_eq!(gsmr_priority(&mut world), "q735.4");
    for (level, expected) in [
        (0, [Some("true"), Some("false"), None]),
        (1, [Some("false"), Some("false"), Some("true")]),
        (4, [None, None, Some("false")]),
    ] {
        world.send(&call.callee.request("UPDATE").with("Resource-Priority", &format!("q735.{level}")));
        world.expect(Gsmr, "200 UPDATE");
        let change = accept_changes(&mut world, &[0]);
        assert_eq!((indicators(&change), change.xml("mcptt-calling-user-id")), (expected, Some(STAND_IN)));
    }
}

#[test]
fn an_emergency_in_a_chat_invites_those_who_have_not_joined() {
    let mut world = World::with_groups(&[], json!({"mode": "chat"}));
    world.place(&member_invite(ANN, OURS, 0).replace("prearranged", "chat"));
    let mut ann = world.confirm(Mcptt);
    world.state(&mut ann, 0, &flag("emergency-ind", true));
    assert_eq!(world.invitations(&[BOB, CAROL])[0].xml("session-type"), Some("chat"));
}

#[test]
fn an_alert_goes_to_the_other_members_with_a_permitted_position_and_is_receipted() {
    let mut world = World::with_groups(&[], json!({}));
    let alert = |user, is_on| {
        to_service("MESSAGE", "iwf-ctrl", &(about(OURS, user) + &flag("alert-ind", is_on))).part(LOCATION, LOCATION_XML)
    };
    for (user, others, shares) in [(ANN, [BOB, CAROL], false), (BOB, [ANN, CAROL], true)] {
        world.send(&alert(user, true));
        for other in others {
            let passed = world.accept(Mcptt, "MESSAGE");
            assert_eq!(
                (passed.target(), passed.xml("mcptt-calling-user-id"), passed.body.contains(LOCATION)),
                (other, Some(user), shares)
            );
        }
        assert_eq!(world.accept(Mcptt, "MESSAGE").xml("alert-ind-rcvd"), Some("true"));
        world.expect(Mcptt, "200 MESSAGE");
    }
    for (message, status) in [
        (alert("sip:eve@mc.example.org", false), 403),
        (alert("sip:x@fr.example", true), 403),
        (to_service("MESSAGE", "iwf-ctrl", ""), 403),
    ] {
        world.send(&message);
        world.expect(Mcptt, &format!("{status} MESSAGE"));
    }
    world.expect_silence(Gsmr);
}

#[test]
fn an_unknown_drivers_position_crosses_only_by_the_override() {
    for (setting, crosses) in
        [("emergency_location_override = false", false), ("emergency_location_override = true", true)]
    {
        let mut world = World::affiliated(&[(NETWORK, setting)], json!({"number": EMERGENCY_ADDRESS}));
        let invite = world.place(&anchor_invite(EMERGENCY_ADDRESS).uui(&format!("0005064029214305F1{POSITION}")));
        assert_eq!((invite.body.contains(LOCATION), invite.uui_data().contains(POSITION)), (crosses, crosses));
    }
}

#[test]
fn an_emergency_invites_anew_those_who_ring_or_have_left_and_survives_their_refusal() {
    let mut world = World::with_groups(&[], json!({}));
    let to_gsmr = world.place(&member_invite(ANN, OURS, 0));
    let invitations = world.invitations(&[BOB, CAROL]);
    world.take_up(&to_gsmr, 0);
    let (mut ann, mut bob) = (world.confirm(Mcptt), world.take_up(&invitations[0], 1));
    world.send(&invitations[1].reply(180));
    world.leave(&ann.request("BYE"));
    world.state(&mut bob, 1, &flag("emergency-ind", true));
    world.expect(Mcptt, "CANCEL");
    for invitation in world.invitations(&[ANN, CAROL]) {
        world.send(&invitation.reply(486));
    }
    assert!(world.group_view().emergency);
}

#[test]
fn a_hosts_refusal_is_no_all_clear() {
    let mut world = World::affiliated(&[], json!({"number": EMERGENCY_ADDRESS, "may_end": [THEIRS]}));
    let invite = world.place(&anchor_invite(EMERGENCY_ADDRESS));
    world.send(&invite.reply(480));
    assert_eq!(
        world.drain(Mcptt).iter().map(|message| message.xml("alert-ind")).collect::<Vec<_>>(),
        [None, Some("true")]
    );
}

#[test]
fn a_railway_emergency_call_keeps_its_rank_its_leg_and_its_drivers_voice() {
    let mut world = World::with_groups(&[], json!({"number": EMERGENCY_ADDRESS, "may_end": [ANN]}));
    let [mut ann, .., mut anchor] = world.gather(&anchor_invite(EMERGENCY_ADDRESS).emergency());
    world.send(&anchor.request("UPDATE").with("Resource-Priority", "q735.4"));
    world.expect(Gsmr, "200 UPDATE");
    world.send(&gsmr_invite("81230017", EMERGENCY_ADDRESS).emergency());
    let mut controller = world.confirm(Gsmr);
    world.run(5000);
    world.leave(&controller.request("BYE"));
    Side::BOTH.into_iter().for_each(|side| world.expect_silence(side));

    world.state(&mut ann, 0, &flag("emergency-ind", false));
    accept_changes(&mut world, &[1, 2]);
    world.run(60_000);
    assert_eq!((world.group_view().priority.level(), world.group_view().participants.len()), (0, 4));

    let mut world = World::with_groups(&[], json!({"number": EMERGENCY_ADDRESS, "members": [ANN]}));
    let to_gsmr = world.place(
        &member_invite(ANN, OURS, 0).in_slot(0, "mc_implicit_request").stating("<broadcast-ind>true</broadcast-ind>"),
    );
    world.take_up(&to_gsmr, 0);
    world.floor_from(0, "Release", &[]);
    assert!(!world.group_view().broadcast);
}

#[test]
fn in_a_regroup_the_emergency_lasts_until_each_area_has_ended_its_own() {
    let mut world = World::with_groups(&[], json!({"number": EMERGENCY_ADDRESS}));
    world.group("sip:south@iwf.example.org", json!({"home": "gsmr", "number": "5000001299"}));
    let [.., mut north] = world.gather(&anchor_invite(EMERGENCY_ADDRESS));
    world.regroup("sip:line@iwf.example.org", json!({"groups": [OURS, "sip:south@iwf.example.org"]}));
    world.expect(Gsmr, "INVITE");
    world.send(&anchor_invite("5000001299"));
    let mut south = world.confirm(Gsmr);
    world.run(2000);
    world.drain(Gsmr);
    world.leave(&north.request("BYE"));
    world.expect_silence(Mcptt);
    world.leave(&south.request("BYE"));
    assert_eq!(world.drain(Mcptt).len(), 6, "a BYE and an all-clear for each member");
}

#[test]
fn an_alert_keeps_its_sender_private() {
    let mut world = World::with_groups(&[], json!({}));
    world
        .send(&to_service("MESSAGE", "iwf-ctrl", &(about(OURS, ANN) + &flag("alert-ind", true))).with("Privacy", "id"));
    assert!(!world.expect(Mcptt, "MESSAGE").text().contains(ANN));
}

#[test]
fn an_unanswered_all_clear_is_not_repeated_into_the_next_emergency() {
    let mut world = World::with_groups(&[], json!({"number": "5012345299"}));
    let [.., mut anchor] = world.gather(&anchor_invite("5012345299"));
    world.leave(&anchor.request("BYE"));
    let messages = |world: &mut World| world.drain(Mcptt).iter().filter(|it| it.kind() == "MESSAGE").count();
    assert_eq!(messages(&mut world), 3);
    world.send(&anchor_invite("5012345299"));
    world.run(5000);
    assert_eq!(messages(&mut world), 0);
}

#[test]
fn a_second_emergency_caller_has_gsmr_called_again_unless_it_is_late_entry_after_its_end() {
    let mut world = World::with_groups(&[], json!({"number": EMERGENCY_ADDRESS, "members": [ANN, BOB]}));
    let to_gsmr = world.place(&member_invite(ANN, OURS, 0));
    let to_bob = world.invitations(&[BOB]).remove(0);
    world.take_up(&to_bob, 1);
    world.confirm(Mcptt);
    world.send(&to_gsmr.reply(480));
    world.expect(Gsmr, "ACK");

    world.send(&member_invite(CAROL, OURS, 2));
    world.run(1);
    let again = world.expect(Gsmr, "INVITE");
    assert_eq!(again.header("Resource-Priority"), "q735.0");
    let mut gsmr = world.take_up(&again, 0);
    world.leave(&gsmr.request("BYE"));

    world.send(&member_invite("sip:dave@mc.example.org", OURS, 3));
    world.run(1);
    world.expect_silence(Gsmr);
    world.send(&member_invite("sip:erin@mc.example.org", OURS, 4).emergency());
    world.run(1);
    world.expect(Gsmr, "INVITE");
}

#[test]
fn nobody_who_dials_an_emergency_displaces_its_anchor_or_another_stranger() {
    let mut world = World::with_groups(&[], json!({"number": EMERGENCY_ADDRESS, "members": [ANN]}));
    world.send(&anchor_invite(EMERGENCY_ADDRESS));
    let to_ann = world.invitations(&[ANN]).remove(0);
    world.send(&gsmr_invite("89990001", EMERGENCY_ADDRESS).emergency());
    let (_anchor, mut first) = (world.confirm(Gsmr), world.confirm(Gsmr));
    world.take_up(&to_ann, 0);
    world.send(&gsmr_invite("89990002", EMERGENCY_ADDRESS).emergency());
    world.confirm(Gsmr);
    for slot in [1, 2] {
        world.send(&member_invite(&format!("sip:{slot}@elsewhere.example"), OURS, slot).emergency());
        world.confirm(Mcptt);
    }
    world.run(5000);
    world.leave(&first.request("BYE"));
    Side::BOTH.into_iter().for_each(|side| world.expect_silence(side));
    assert_eq!(world.group_view().participants.len(), 5);
}

#[test]
fn imminent_peril_survives_a_merge_with_a_call_of_its_priority() {
    let mut world = World::with_groups(&[], json!({}));
    world.group("sip:south@iwf.example.org", json!({"home": "gsmr", "number": "5000001200", "members": [CAROL]}));
    world.gather(&anchor_invite(OUR_ADDRESS).with("Resource-Priority", "q735.1"));
    world.run(10);
    world.send(&member_invite(CAROL, "sip:south@iwf.example.org", 3).stating(&flag("imminentperil-ind", true)));
    world.regroup("sip:line@iwf.example.org", json!({"groups": [OURS, "sip:south@iwf.example.org"]}));
    assert!(world.group_view().imminent_peril);
}

#[test]
fn an_emergency_without_an_alert_is_not_spread_as_one_and_stops_the_last_all_clear() {
    for stated in [flag("imminentperil-ind", true), flag("emergency-ind", true) + &flag("alert-ind", false)] {
        let mut world = World::with_groups(&[], json!({}));
        world.send(&to_service("MESSAGE", "iwf-ctrl", &(about(OURS, ANN) + &flag("alert-ind", false))));
        world.accept(Mcptt, "MESSAGE");
        world.expect(Mcptt, "MESSAGE");
        world.accept(Mcptt, "MESSAGE");
        world.expect(Mcptt, "200 MESSAGE");
        world.send(&to_service("MESSAGE", "iwf-ctrl", &(about(OURS, ANN) + &stated)).part(LOCATION, LOCATION_XML));
        world.expect(Mcptt, "200 MESSAGE");
        world.run(5000);
        world.expect_silence(Mcptt);
    }
}
