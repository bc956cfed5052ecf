//! A location crosses only for a user who shares it.

use super::prelude::*;

const PFN: &str = "05064029214305F1";
/// 48°8'24.50"N 11°33'30.25"E at 520 m, on the move.
const POSITION: &str = "060E604264A170AF4426C31B00A04B20";

/// 48.1402 N, 11.56 E.
fn location() -> &'static str {
    "<location-info xmlns=\"urn:3gpp:ns:mcpttLocationInfo:1.0\"><Report ReportType=\"NonEmergency\"><CurrentLocation>\
     <CurrentCoordinate><longitude type=\"Normal\"><threebytes>538735</threebytes></longitude>\
     <latitude type=\"Normal\"><threebytes>4486991</threebytes></latitude></CurrentCoordinate></CurrentLocation></Report></location-info>"
}

fn with_position(message: Msg) -> Msg {
    message.uui(&format!("00{PFN}{POSITION}C80101"))
}

#[track_caller]
fn assert_shared(message: &Msg, shared: bool) {
    let expected = if shared { format!("00{PFN}{POSITION}C80101") } else { format!("00{PFN}C80101") };
    assert_eq!(message.uui_data(), expected);
    assert_eq!(message.text().contains(LOCATION), shared && message.side == Mcptt);
}

#[test]
fn location_xml_becomes_tag_6_only_for_a_user_who_shares() {
    let mut world = World::new();
    let invite = |caller| {
        mcptt_invite(caller, CAB_17)
            .extension(&uri_element("functional-alias-URI", SIGNALLER))
            .part(LOCATION, location())
    };
    // 48°8'24.71"N 11°33'36.03"E at 0 m, without odometry.
    assert_eq!(world.place(&invite(BOB)).uui_data(), "0005064079214305F1060E604269E170B84C06400000000060");
    assert_eq!(world.place(&invite(ANN)).uui_data(), "0005064079214305F1");
    assert_eq!(world.metric(r#"privacy_decisions_total{side="mcptt",decision="shared"}"#), 1.0);
    assert_eq!(world.metric(r#"privacy_decisions_total{side="mcptt",decision="withheld"}"#), 1.0);
}

#[test]
fn tag_6_becomes_location_xml() {
    let invite = World::new().place(&with_position(gsmr_invite("81230018", "81110001")));
    assert_eq!(
        (invite.xml("latitude"), invite.xml("longitude"), invite.xml("altitude")),
        (Some("4486986"), Some("538660"), Some("520"))
    );
}

#[test]
fn each_partys_own_consent_governs_each_of_its_messages() {
    for (invite, caller_shares, callee_shares) in [
        (mcptt_invite(ANN, CAB_18), false, true),
        (mcptt_invite(BOB, CAB_17), true, false),
        (gsmr_invite("81230017", "81110002"), false, true),
        (gsmr_invite("81230018", "81110001"), true, false),
    ] {
        let (mut world, from) = (World::new(), invite.side);
        let onward = world.place(&with_position(invite.clone()));
        assert_shared(&onward, caller_shares);
        world.send(&with_position(onward.reply(180)));
        assert_shared(&world.expect(from, "180"), callee_shares);
        let mut call = world.complete(&onward, &with_position(onward.answer()));
        assert_shared(&call.answer, callee_shares);
        assert_shared(&world.hang_up(&with_position(call.callee.request("BYE"))), callee_shares);

        let onward = world.place(&invite.set("Call-ID", "second"));
        world.send(&with_position(onward.reply(486)));
        assert_shared(&world.expect(from, "486"), callee_shares);
        assert!(!["604264", "4486986", "48.14"].iter().any(|position| world.log().contains(position)));
    }
}

#[test]
fn withdrawing_consent_holds_in_a_call_that_is_up() {
    let mut world = World::new();
    let mut call = world.connect(&gsmr_invite("81230018", "81110001"));
    world.user(CAB_18, json!({"home": "gsmr", "numbers": ["81230018"]}));
    assert_shared(&world.hang_up(&with_position(call.caller.request("BYE"))), false);
}

#[test]
fn it_is_the_consent_of_whoever_answers_that_counts() {
    for (called, answered_by, shared) in [
        (DRIVER, None, false),
        (DRIVER, Some("81230018"), true),
        (DRIVER, Some("81230017"), false),
        (CAB_18, Some("04981230018"), true),
        (CAB_18, Some("81230017"), false),
        (CAB_18, Some("81239999"), false),
    ] {
        let asserted =
            answered_by.map(|number| format!("<sip:{number}@nss.example.org;user=gsmr>")).unwrap_or_default();
        let call = World::new().connect_with(&mcptt_invite(ANN, called), |invite| {
            with_position(invite.answer()).with("P-Asserted-Identity", &asserted)
        });
        assert_shared(&call.answer, shared);
    }
}

#[test]
fn after_forwarding_the_callees_consent_no_longer_speaks_for_the_answerer() {
    let mut world = World::new();
    let invite = world.place(&mcptt_invite(ANN, CAB_18));
    world.send(&invite.reply(181));
    world.expect(Mcptt, "181");
    assert_shared(&world.complete(&invite, &with_position(invite.answer())).answer, false);
}

#[test]
fn the_holder_named_by_a_300_decides_for_their_own_location() {
    for (holder, shared) in [(BOB, true), (ANN, false)] {
        let mut world = World::new();
        let first = world.place(&with_position(gsmr_invite("81230017", "71234501")));
        world.send(&first.reply(300).part(INFO, info(&uri_element("mcptt-request-uri", holder))));
        let second = world.drain(Mcptt).remove(1);
        assert_shared(&second, false);
        assert_shared(&world.complete(&second, &with_position(second.answer())).answer, shared);
    }
}

#[test]
fn a_location_that_cannot_be_read_does_not_fail_the_call() {
    let mut world = World::new();
    assert_eq!(world.place(&mcptt_invite(BOB, CAB_17).part(LOCATION, &location()[..200])).uui_data(), "");
    assert_eq!(world.place(&invite_from(Gsmr).uui(&format!("00{PFN}{}", &POSITION[..20]))).uui_data(), "");
}
