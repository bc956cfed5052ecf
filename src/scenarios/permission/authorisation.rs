//! Who may call whom, and how.

use crate::scenarios::prelude::*;

fn permit(world: &mut World, permissions: serde_json::Value) {
    world.user(ANN, json!({"home": "mcptt", "numbers": ["81110001"], "permissions": permissions}));
    world.user(CAB_17, json!({"home": "gsmr", "numbers": ["81230017"], "permissions": permissions}));
}

#[test]
fn each_permission_has_its_refusal() {
    for (permissions, (name, value), code, reason) in [
        (json!({"may_call": false}), ("Subject", ""), 107, "may_call"),
        (json!({"may_be_called": false}), ("Subject", ""), 127, "may_be_called"),
        (json!({"automatic_commencement": false}), ("Answer-Mode", "Auto"), 125, "automatic_commencement"),
        (json!({"highest_priority": 3}), ("Resource-Priority", "q735.2, mcpttp.8"), 100, "highest_priority is eMLPP 3"),
    ] {
        for from in Side::BOTH {
            let mut world = World::new();
            permit(&mut world, permissions.clone());
            let refusal = world.refused(&invite_from(from).with(name, value), 403);
            assert_eq!((refusal.warning(), refusal.q850()), ((from == Mcptt).then_some(code), 21));
            assert!(refusal.header("Reason").contains(reason), "{}", refusal.text());
            world.assert_all_released();
        }
    }
}

#[test]
fn a_restricted_user_still_makes_the_calls_that_are_allowed() {
    let mut world = World::new();
    permit(&mut world, json!({"automatic_commencement": false, "highest_priority": 2}));
    assert_eq!(world.refused(&invite_from(Mcptt).with("Priv-Answer-Mode", "Auto"), 403).warning(), Some(143));
    let mut call = world.connect(&invite_from(Gsmr).with("Resource-Priority", "q735.2"));
    assert_eq!(call.invite.header("Answer-Mode"), "Manual", "automatic only by its priority, so not refused");
    world.send(&call.caller.request("UPDATE").with("Resource-Priority", "q735.1"));
    assert_eq!(world.view().priority.level(), 2);
}

#[test]
fn aliases_call_only_the_aliases_that_both_allow() {
    let mut world = World::new();
    world.alias(SIGNALLER, json!({"home": "mcptt", "number": "71234501", "allowed_callees": ["sip:driver.12*@iwf.example.org"], "allowed_callers": [DRIVER]}));
    let as_signaller = |callee| mcptt_invite(ANN, callee).extension(&uri_element("functional-alias-URI", SIGNALLER));
    world.place(&as_signaller(DRIVER));
    world.place(&as_signaller(CAB_17));
    assert_eq!(world.refused(&as_signaller("sip:driver.99999@iwf.example.org"), 403).warning(), Some(171));

    world.place(&gsmr_invite("81230017", "71234501").uui("00050412325410"));
    for uui in ["00050492999910", "000500"] {
        assert!(
            world
                .refused(&gsmr_invite("81230017", "71234501").uui(uui), 403)
                .header("Reason")
                .contains("allowed_callers")
        );
    }
    world.rule("drivers", json!({"home": "gsmr", "number": "2{train:5-8}01", "uri": "sip:driver.{train}@iwf.example.org", "allowed_callers": []}));
    assert_eq!(world.refused(&as_signaller(DRIVER), 403).warning(), Some(172));
}

#[test]
fn the_holder_that_a_server_names_needs_the_permission_too() {
    let mut world = World::new();
    world.user(ANN, json!({"home": "mcptt", "numbers": ["81110001"], "permissions": {"may_be_called": false}}));
    let to_alias = world.place(&gsmr_invite("81230017", "71234501"));
    world.send(&to_alias.reply(300).part(INFO, info(&uri_element("mcptt-request-uri", ANN))));
    assert!(world.expect(Gsmr, "403").header("Reason").contains("may_be_called"));
}
