//! Emergency calls, the limits on calls, and pre-emption.

use crate::scenarios::prelude::*;

fn at_level(level: u8) -> Msg {
    invite_from(Gsmr).with("Resource-Priority", &format!("q735.{level}"))
}

/// A re-INVITE from the peer that raises an emergency, or cancels it.
fn state(world: &mut World, dialog: &mut Dialog, is_emergency: bool) {
    let reinvite = dialog.request("INVITE").audio(usual_audio(dialog.side));
    world.send(&match dialog.side {
        Mcptt => reinvite.part(INFO, info(&flag("emergency-ind", is_emergency))),
        Gsmr => reinvite.with("Resource-Priority", if is_emergency { "q735.0" } else { "q735.3" }),
    });
    let answer = world.expect(dialog.side, "200");
    world.send(&dialog.ack(&answer));
}

fn accept_change(world: &mut World, side: Side) -> Msg {
    let change = world.expect(side, "INVITE");
    world.send(&change.answer());
    world.expect(side, "ACK");
    change
}

#[test]
fn an_emergency_call_crosses_at_the_top_priority() {
    let mut world = World::new();
    assert_eq!(
        world.place(&invite_from(Mcptt).emergency().with("Resource-Priority", "mcpttp.0")).header("Resource-Priority"),
        "q735.0"
    );
    let invite = world.place(&gsmr_invite("81230018", "81110001").emergency().uui(&format!("00{POSITION}")));
    assert_eq!(
        (invite.xml("emergency-ind"), invite.xml("alert-ind"), invite.header("Resource-Priority")),
        (Some("true"), Some("false"), "mcpttp.15")
    );
    assert!(
        invite.body.contains("ReportType=\"Emergency\"") && world.place(&at_level(1)).xml("emergency-ind").is_none()
    );
    assert_eq!(world.metric(r#"emergency_calls_total{side="gsmr"}"#), 1.0);
    assert_eq!(
        World::with(&[(NETWORK, "emergency_priorities = [0, 2]")]).place(&at_level(2)).xml("emergency-ind"),
        Some("true")
    );
}

#[test]
fn either_party_upgrades_a_call_and_cancels_that() {
    for (from, by_caller) in [(Mcptt, true), (Mcptt, false), (Gsmr, true), (Gsmr, false)] {
        let mut world = World::new();
        let call = world.connect(&invite_from(from).with("Resource-Priority", "q735.3, mcpttp.3"));
        let mut dialog = if by_caller { call.caller } else { call.callee };
        for (is_emergency, priorities) in
            [(true, ["mcpttp.15", "q735.0"]), (false, ["mcpttp.0", "q735.3"]), (true, ["mcpttp.15", "q735.0"])]
        {
            state(&mut world, &mut dialog, is_emergency);
            let change = accept_change(&mut world, dialog.side.other());
            assert_eq!(
                (change.all("Resource-Priority"), world.view().emergency),
                (vec![priorities[change.side.index()]], is_emergency)
            );
            assert!(change.side == Gsmr || change.xml("emergency-ind") == Some(&is_emergency.to_string()));
            state(&mut world, &mut dialog, is_emergency);
            world.expect_silence(dialog.side.other());
        }
    }
}

#[test]
fn a_refresh_with_the_old_priority_does_not_cancel_the_other_partys_emergency() {
    let mut world = World::new();
    let mut call = world.connect(&at_level(3));
    state(&mut world, &mut call.callee, true);
    accept_change(&mut world, Gsmr);
    state(&mut world, &mut call.caller, false);
    world.run(300_000);
    assert!(world.view().emergency);
    assert_eq!(world.expect(Gsmr, "INVITE").header("Resource-Priority"), "q735.0");
}

#[test]
fn an_upgrade_survives_glare_and_may_bring_a_floor_request() {
    let (mut world, mut call) = World::as_server(&[], &invite_from(Gsmr), "");
    world.send(
        &call
            .callee
            .request("INVITE")
            .audio(&with_floor("mc_implicit_request"))
            .part(INFO, info(&flag("emergency-ind", true))),
    );
    assert_eq!(world.expect_floor(&["Taken", "Granted!"])[1].field(INDICATOR), Some(&[0x10, 0][..]));
    let change = world.expect(Gsmr, "INVITE");
    world.send(&change.reply(491));
    world.run(2000);
    assert_eq!(world.drain(Gsmr)[1].header("Resource-Priority"), "q735.0");
}

#[test]
fn an_emergency_caller_need_not_be_known_or_allowed_anything() {
    let mut world = World::new();
    let nothing =
        json!({"may_call": false, "may_be_called": false, "automatic_commencement": false, "highest_priority": 4});
    world.user(ANN, json!({"home": "mcptt", "numbers": ["81110001"], "permissions": nothing}));
    world.alias("sip:ice@iwf.example.org", json!({"home": "gsmr", "number": "21234501", "holders": [CAB_18]}));
    for (line, id) in [
        ("81239999", "sip:04981239999@iwf.example.org"),
        ("anonymous", "sip:anonymous@iwf.example.org"),
        ("81230017", CAB_17),
    ] {
        let invite = world.place(&gsmr_invite(line, "81110001").emergency().uui(&format!("00050412325410{POSITION}")));
        assert_eq!(
            (invite.xml("mcptt-calling-user-id"), invite.xml("functional-alias-URI"), invite.xml("latitude")),
            (Some(id), None, None)
        );
    }
    for caller in ["sip:eve@mc.example.org", CAB_18] {
        let invite = world.place(&mcptt_invite(caller, CAB_17).emergency());
        assert!(
            invite.header("From").starts_with("<sip:anonymous@anonymous.invalid>")
                && invite.header("P-Asserted-Identity").is_empty()
        );
    }
    world.place(&invite_from(Mcptt).emergency().with("Answer-Mode", "Auto"));
}

#[test]
fn at_each_limit_a_higher_priority_preempts_the_lowest_and_an_equal_one_is_blocked() {
    for limit in [
        ("[calls]", "max_calls = 2"),
        (SYSTEM, "max_calls = 2"),
        (NETWORK, "max_calls = 2"),
        ("[media]", "ports = [20000, 20007]"),
    ] {
        let mut world = World::with(&[limit]);
        let (low, high) = (world.connect(&at_level(4)), world.connect(&at_level(2)));
        let blocked = world.refused(&invite_from(Mcptt), if limit.0 == "[media]" { 503 } else { 486 });
        assert!(limit.0 == "[media]" || (blocked.warning(), blocked.q850()) == (Some(124), 46));

        for (level, victim) in [(1, low), (0, high)] {
            world.send(&at_level(level));
            for (side, dialog) in [(Gsmr, &victim.answer), (Mcptt, &victim.invite)] {
                let bye = world.accept(side, "BYE");
                assert_eq!((bye.header("Call-ID"), bye.q850()), (dialog.header("Call-ID"), 8));
            }
            let invite = world.expect(Mcptt, "INVITE");
            world.complete(&invite, &invite.answer());
        }
        assert_eq!(
            (world.metric("calls_active"), world.metric(r#"call_releases_total{by="gateway",cause="preempted"}"#)),
            (2.0, 2.0)
        );
    }
}

#[test]
fn an_emergency_preempts_even_the_top_priority_but_never_another_emergency() {
    let mut world = World::with(&[("[calls]", "max_calls = 1")]);
    world.connect(&invite_from(Mcptt).with("Resource-Priority", "mcpttp.15"));
    world.send(&gsmr_invite("81239999", "81110001").emergency());
    assert_eq!(world.drain(Mcptt).iter().map(Msg::kind).collect::<Vec<_>>(), ["BYE", "INVITE"]);
    world.drain(Gsmr);
    world.refused(&invite_from(Mcptt).emergency(), 486);
}

#[test]
fn an_unanswered_call_goes_first_an_upgraded_one_is_safe_and_a_bad_request_costs_none() {
    let mut world = World::with(&[("[calls]", "max_calls = 2")]);
    let mut connected = world.connect(&at_level(4));
    let ringing = world.place(&at_level(4));
    world.send(&ringing.reply(100));
    world.refused(&gsmr_invite("81230017", "81119999").emergency(), 404);
    world.send(&at_level(3));
    assert_eq!((world.expect(Gsmr, "480").q850(), world.drain(Mcptt)[0].kind()), (8, "CANCEL".into()));

    state(&mut world, &mut connected.caller, true);
    accept_change(&mut world, Mcptt);
    world.send(&at_level(1));
    assert_eq!(world.expect(Gsmr, "480").q850(), 8);
}

#[test]
fn an_emergency_gets_the_floor_port_and_the_floor_policy_that_the_callee_insists_on() {
    let mut world = World::with(&[("[media]", "ports = [20000, 20007]"), (SYSTEM, "floor_control = 'refused'")]);
    world.connect(&invite_from(Mcptt));
    let first = world.place(&invite_from(Gsmr).emergency());
    world.send(&first.reply(488).with("Warning", "399 mc \"181 called user requires to use floor control\""));
    world.expect(Mcptt, "ACK");
    assert_eq!(world.expect(Mcptt, "BYE").q850(), 8);
    assert!(world.expect(Mcptt, "INVITE").body.contains("udp MCPTT"));
}

#[test]
fn nothing_is_preempted_for_a_call_that_would_still_lack_ports() {
    let mut world = World::with(&[("[media]", "ports = [20000, 20003]")]);
    world.connect(&invite_from(Mcptt));
    let urgent = invite_from(Mcptt).audio(&with_floor("")).with("Resource-Priority", "mcpttp.12");
    assert_eq!((world.refused(&urgent, 503).q850(), world.calls_with_ports()), (47, 1));
}

#[test]
fn gsmr_repeating_our_priority_neither_raises_nor_cancels_an_emergency() {
    for (levels, invite) in
        [("[0]", invite_from(Mcptt).with("Resource-Priority", "mcpttp.15")), ("[]", invite_from(Mcptt).emergency())]
    {
        let mut world = World::with(&[(NETWORK, &format!("emergency_priorities = {levels}"))]);
        let mut call = world.connect(&invite);
        state(&mut world, &mut call.callee, true);
        assert_eq!(world.view().emergency, levels == "[]");
    }
}

#[test]
fn a_gsmr_party_who_waits_for_the_floor_takes_it_with_their_emergency() {
    let keyed = (NETWORK, "floor_request = 'dtmf'\nimplicit_floor_request = false");
    let (mut world, mut call) = World::as_server(&[keyed], &invite_from(Gsmr), "");
    world.send_floor("Request", &[]);
    world.press("###", 0);
    world.expect_floor(&["Idle", "Granted!"]);
    state(&mut world, &mut call.caller, true);
    world.expect_floor(&["Revoke"]);
}
