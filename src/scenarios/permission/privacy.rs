//! A location crosses only for a user who shares it.

use crate::scenarios::prelude::*;

const PFN: &str = "05064029214305F1";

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
            .part(LOCATION, LOCATION_XML)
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
    assert_eq!(world.place(&mcptt_invite(BOB, CAB_17).part(LOCATION, &LOCATION_XML[..200])).uui_data(), "");
    assert_eq!(world.place(&invite_from(Gsmr).uui(&format!("00{PFN}{}", &POSITION[..20]))).uui_data(), "");
}

#[test]
fn doubt_about_who_speaks_withholds() {
    type Script = fn(&mut World, &Msg) -> Msg;
    let scripts: [(&str, Script); 5] = [
        ("the one who rang was another", |world, invite| {
            world.send(&invite.reply(180).asserting("81230017"));
            invite.answer()
        }),
        ("the 181 names the forwarder", |world, invite| {
            world.send(&invite.reply(181).asserting("81230018"));
            invite.reply(486)
        }),
        ("the refusal names another", |_, invite| invite.reply(486).asserting("81230017")),
        ("the answerer is anonymous", |_, invite| invite.answer().asserting("anonymous")),
        ("the call was diverted", |_, invite| {
            invite.answer().with("History-Info", "<sip:81230018@nss>;index=1, <sip:81230017@nss;cause=302>;index=1.1")
        }),
    ];
    for (case, script) in scripts {
        let mut world = World::new();
        let invite = world.place(&mcptt_invite(ANN, CAB_18));
        let last = with_position(script(&mut world, &invite));
        world.send(&last);
        assert_eq!(world.drain(Mcptt).pop().unwrap().uui_data(), format!("00{PFN}C80101"), "{case}");
    }
    for answerer in ["<mcptt-called-party-id type=\"Encrypted\"><x/></mcptt-called-party-id>", "<unclosed>"] {
        let call = World::new().connect_with(&gsmr_invite("81230017", "81110002"), |invite| {
            with_position(invite.answer()).part(INFO, info(answerer))
        });
        assert_shared(&call.answer, false);
    }
}

#[test]
fn after_a_transfer_it_is_the_new_partys_consent() {
    let mut world = World::new();
    let mut call = world.connect(&mcptt_invite(ANN, CAB_18));
    world.send(&with_position(call.callee.request("UPDATE").asserting("81230017")));
    world.expect(Gsmr, "200 UPDATE");
    assert_shared(&world.expect(Mcptt, "INVITE"), false);
    assert_shared(&world.hang_up(&with_position(call.callee.request("BYE"))), false);
}

/// Whether cab 17's position reaches Ann.
fn crosses(settings: &[(&str, &str)], user: serde_json::Value, rule: serde_json::Value, is_emergency: bool) -> bool {
    let merged = |mut entry: serde_json::Value, more: serde_json::Value| {
        entry.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        entry
    };
    let mut world = World::with(settings);
    world.user(CAB_17, merged(json!({"home": "gsmr", "numbers": ["81230017"]}), user));
    world.rule(
        "cabs",
        merged(json!({"kind": "user", "home": "gsmr", "number": "8123{n:4}", "uri": "sip:c{n}@iwf.example.org"}), rule),
    );
    let invite = with_position(invite_from(Gsmr));
    let has_crossed = world.place(&if is_emergency { invite.emergency() } else { invite }).text().contains(LOCATION);
    let overrides = world.metric(r#"privacy_decisions_total{side="gsmr",decision="emergency_override"}"#);
    assert_eq!(overrides == 1.0, world.log().contains("location sent without consent"));
    assert_eq!(overrides == 1.0, world.view().caller.location == Some("emergency_override"));
    has_crossed
}

#[test]
fn the_most_particular_wish_counts() {
    let (yes, no, unsaid) = (|| json!({"share_location": true}), || json!({"share_location": false}), || json!({}));
    let except = |general: bool| json!({"share_location": general, "share_location_with": {"national": !general}});
    let (by_default, closed) = ([(NETWORK, "share_location = true")], [(SYSTEM, "receives_location = false")]);
    for (settings, user, rule, expected) in [
        (&[][..], unsaid(), unsaid(), false),
        (&by_default, unsaid(), unsaid(), true),
        (&by_default, unsaid(), no(), false),
        (&by_default, no(), yes(), false),
        (&[], unsaid(), yes(), true),
        (&[], yes(), except(true), true),
        (&[], except(true), yes(), false),
        (&[], except(false), no(), true),
        (&[], json!({"share_location": true, "share_location_with": {"de": false}}), no(), true),
        (&closed, yes(), yes(), false),
        (&closed, except(false), unsaid(), true),
    ] {
        assert_eq!(crosses(settings, user.clone(), rule.clone(), false), expected, "{settings:?} {user} {rule}");
    }
}

#[test]
fn the_emergency_override_is_off_by_default_and_recorded_when_used() {
    let (refuses, on) = (|| json!({"share_location": false}), (NETWORK, "emergency_location_override = true"));
    assert!(!crosses(&[], refuses(), json!({}), true));
    assert!(!crosses(&[on], refuses(), json!({}), false));
    assert!(!crosses(&[on, (SYSTEM, "receives_location = false")], refuses(), json!({}), true));
    assert!(crosses(&[on], refuses(), json!({}), true));
}

#[test]
fn a_position_by_geolocation_is_converted_for_one_who_shares_and_the_headers_never_cross() {
    let pidf = "<presence><tuple><status><gp:geopriv xmlns:gp='a'><gp:location-info><Point><pos>48.1402 11.56</pos></Point></gp:location-info></gp:geopriv></status></tuple></presence>";
    for (line, latitude) in [("81230018", Some("4486991")), ("81230017", None)] {
        let invite = gsmr_invite(line, "81110001")
            .with("Geolocation", "<cid:here>")
            .with("P-Access-Network-Info", "3GPP-GERAN;cgi-3gpp=262101234");
        let onward = World::new().place(&invite.part("application/pidf+xml", pidf));
        assert_eq!(
            (onward.xml("latitude"), onward.header("Geolocation"), onward.header("P-Access-Network-Info")),
            (latitude, "", "")
        );
    }
}

#[test]
fn a_change_to_a_party_of_another_system_brings_no_consent_with_it() {
    let mut world = World::new();
    let mut call = world.connect(&mcptt_invite(BOB, CAB_17));
    let stranger = info(&uri_element("mcptt-calling-user-id", "sip:bob@other.example"));
    world.send(&call.caller.request("UPDATE").part(INFO, stranger).part(LOCATION, LOCATION_XML));
    assert_eq!(world.expect(Gsmr, "INVITE").uui_data(), "");
}

#[test]
fn a_change_that_has_to_be_repeated_goes_without_its_position() {
    let mut world = World::new();
    let mut call = world.connect(&gsmr_invite("81230018", "81110001"));
    world.send(&call.caller.request("UPDATE").uui(&format!("00C80101{POSITION}")));
    let first = world.expect(Mcptt, "INVITE");
    world.send(&first.reply(491));
    world.expect(Mcptt, "ACK");
    world.run(4000);
    let second = world.expect(Mcptt, "INVITE");
    assert_eq!(
        (first.body.contains(LOCATION), second.body.contains(LOCATION), second.uui_data()),
        (true, false, "00C80101")
    );
}

#[test]
fn a_hold_behind_an_unanswered_change_does_not_repeat_its_position() {
    let mut world = World::new();
    let mut call = world.connect(&gsmr_invite("81230018", "81110001"));
    world.send(&call.caller.request("UPDATE").uui(&format!("00C80101{POSITION}")));
    let first = world.expect(Mcptt, "INVITE");
    world.send(&call.caller.request("UPDATE").part(SDP, sdp(Gsmr, ALAW) + "a=sendonly\r\n"));
    world.send(&first.answer());
    world.expect(Mcptt, "ACK");
    let second = world.expect(Mcptt, "INVITE");
    assert_eq!([first, second].map(|invite| invite.text().contains(POSITION)), [true, false]);
}
