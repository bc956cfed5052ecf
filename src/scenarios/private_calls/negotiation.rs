//! Refusals that say what would work, second attempts, and what a request says about its past.

use crate::scenarios::prelude::*;

fn warning(code: u16) -> String {
    format!("399 mc.example.org \"{code} text\"")
}

#[test]
fn floor_control_is_accepted_required_or_refused_and_a_refusal_shows_what_would_work() {
    for (policy, offers_floor, code) in [
        ("accepted", true, None),
        ("accepted", false, None),
        ("required", true, None),
        ("required", false, Some(181)),
        ("refused", true, Some(182)),
        ("refused", false, None),
    ] {
        let mut world = World::with(&[(SYSTEM, &format!("floor_control = '{policy}'"))]);
        let invite = || if offers_floor { invite_from(Mcptt).audio(&with_floor("")) } else { invite_from(Mcptt) };
        if code.is_none() {
            world.connect(&invite());
            assert_eq!(world.view().floor_control, offers_floor);
            continue;
        }
        let refusal = world.refused(&invite(), 488);
        assert_eq!((refusal.warning(), refusal.sdp_line("m=application 0 udp MCPTT").is_some()), (code, !offers_floor));
        world.connect(&invite().emergency());
    }
}

#[test]
fn a_refused_codec_or_encryption_comes_with_the_codecs_that_would_work() {
    let mut world = World::with(&[(SYSTEM, "accept_codecs = ['AMR-WB']")]);
    let refusal = world.refused(&invite_from(Mcptt).audio("8"), 488);
    assert_eq!((refusal.warning(), refusal.sdp_line("m=audio ")), (Some(183), Some("0 RTP/AVP 96 97 100")));
    assert_eq!(world.refused(&invite_from(Gsmr).audio("18"), 488).formats(), "96 97 8 0 100 101");
    for invite in [
        invite_from(Mcptt).extension("<end-to-end-security>true</end-to-end-security>"),
        invite_from(Mcptt).replace("AVP", "SAVP").emergency(),
    ] {
        let refusal = world.refused(&invite, 488);
        assert_eq!((refusal.warning(), refusal.formats()), (Some(300), "96 97 100"));
    }
}

#[test]
fn encryption_is_refused_in_an_answer_and_in_mid_call_too() {
    let mut world = World::new();
    let mut call = world.connect(&invite_from(Mcptt));
    world.refused(&call.caller.request("INVITE").audio(AMR).replace("AVP", "SAVP"), 488);
    let invite = world.place(&invite_from(Gsmr));
    world.send(&invite.reply(200).audio(&format!("{AMR}\na=key-mgmt:mikey AQ==")));
    assert_eq!(world.drain(Mcptt).pop().unwrap().kind(), "BYE");
    world.expect(Gsmr, "488");
}

#[test]
fn we_take_up_an_alternative_once_and_the_gsmr_caller_sees_one_call() {
    let mut world = World::new();
    let first = world.place(&invite_from(Gsmr).uui("00C80101"));
    world.send(&first.reply(488).with("Warning", &warning(181)));
    let second = world.drain(Mcptt).remove(1);
    assert!(second.sdp_line("m=application").is_some() && second.uui_data() == "00C80101");
    world.expect_silence(Gsmr);
    let mut call = world.complete(&second, &second.reply(200).audio(&with_floor("")));
    world.expect_floor(&["Taken"]);
    world.hang_up(&call.caller.request("BYE"));

    let first = world.place(&invite_from(Gsmr));
    world.send(&first.reply(488).with("Warning", &warning(181)));
    let second = world.drain(Mcptt).remove(1);
    world.send(&second.reply(488).with("Warning", &warning(182)));
    world.expect(Mcptt, "ACK");
    assert_eq!(world.expect(Gsmr, "488").q850(), 65);
    world.assert_all_released();
}

#[test]
fn an_alternative_may_follow_a_300_and_may_be_a_codec() {
    let mut world = World::with(&[(SYSTEM, "offer_codecs = ['PCMA']")]);
    let first = world.place(&gsmr_invite("81230017", "71234501"));
    world.send(&first.reply(300).part(INFO, info(&uri_element("mcptt-request-uri", ANN))));
    let second = world.drain(Mcptt).remove(1);
    world.send(&second.reply(488).with("Warning", &warning(183)));
    let third = world.drain(Mcptt).remove(1);
    assert_eq!(
        (second.formats(), third.formats(), third.xml("mcptt-request-uri")),
        ("8 101", "96 97 8 100 101", Some(ANN))
    );

    world.drain(Gsmr);
    let first = world.place(&invite_from(Mcptt));
    world.send(&first.reply(488).audio(AMR).replace("audio 40000", "audio 0"));
    assert!(world.drain(Gsmr)[1].formats().starts_with("96 97"));
}

#[test]
fn an_alternative_that_our_policy_rules_out_is_not_taken() {
    for (policy, code) in [("refused", 181), ("required", 182), ("accepted", 301), ("accepted", 183)] {
        let mut world = World::with(&[(SYSTEM, &format!("floor_control = '{policy}'"))]);
        let invite = world.place(&invite_from(Gsmr));
        world.send(&invite.reply(488).with("Warning", &warning(code)));
        assert_eq!((world.drain(Mcptt).len(), world.expect(Gsmr, "488").q850()), (1, 65));
    }
}

#[test]
fn an_answer_without_the_floor_control_that_is_required_ends_the_call() {
    let mut world = World::with(&[(SYSTEM, "floor_control = 'required'")]);
    let invite = world.place(&invite_from(Gsmr));
    world.send(&invite.reply(200).audio(&with_floor("").replace("40002", "0")));
    assert_eq!(world.drain(Mcptt).pop().unwrap().kind(), "BYE");
    assert!(world.expect(Gsmr, "488").header("Reason").contains("declined floor control"));
    world.assert_all_released();
}

#[test]
fn forwarding_and_transfer_are_mapped_both_ways() {
    let mut world = World::new();
    let past = "<call-forwarding-ind>true</call-forwarding-ind><forwarding-reason>no-answer</forwarding-reason><call-transfer-ind>1</call-transfer-ind>\
        <forwarded-by-mcptt-id>sip:bob@mc.example.org</forwarded-by-mcptt-id>";
    let invite =
        world.place(&invite_from(Mcptt).extension(past).extension(&flag("remotely-initiated-call-request-ind", true)));
    let nobody = "<sip:anonymous@anonymous.invalid>";
    assert_eq!(
        invite.header("History-Info"),
        format!("{nobody};index=1, <sip:04981230017@nss.example.org;user=gsmr;cause=408>;index=1.1;mp=1")
    );
    assert_eq!(invite.header("Referred-By"), nobody);
    assert_eq!(
        serde_json::to_value(world.view().history).unwrap(),
        json!({"transferred": true, "forwarded": "no_answer", "remotely_initiated": true})
    );
    world.drain(Mcptt);

    for (name, value, expected) in [
        (
            "History-Info",
            "<sip:1@nss>;index=1, <sip:2@nss;cause=302>;index=1.1",
            [Some("true"), Some("immediate"), None],
        ),
        ("History-Info", "<sip:2@nss;cause=486>;index=1.1", [Some("true"), None, None]),
        ("History-Info", "<sip:1@nss>;index=1", [None, None, None]),
        ("Diversion", "<sip:1@nss>;reason=deflection", [Some("true"), Some("manual-input"), None]),
        ("Referred-By", "<sip:1@nss>", [None, None, Some("true")]),
    ] {
        let invite = world.place(&invite_from(Gsmr).with(name, value));
        assert_eq!(
            ["call-forwarding-ind", "forwarding-reason", "call-transfer-ind"].map(|name| invite.xml(name)),
            expected
        );
    }
}

#[test]
fn a_change_of_connected_party_reaches_the_other_side_and_a_refresh_does_not() {
    let mut world = World::new();
    let mut call = world.connect(&invite_from(Mcptt));
    for _ in 0..2 {
        world.send(&call.callee.request("UPDATE").asserting("81230018").uui("00050412325410"));
        world.expect(Gsmr, "200 UPDATE");
    }
    let change = world.expect(Mcptt, "INVITE");
    assert_eq!(
        ["mcptt-called-party-id", "connected-functional-alias-URI", "emergency-ind"].map(|name| change.xml(name)),
        [Some(CAB_18), Some(DRIVER), None]
    );
    world.send(&change.answer());
    world.expect(Mcptt, "ACK");

    let parties = uri_element("mcptt-calling-user-id", BOB) + &uri_element("mcptt-called-party-id", CAB_18);
    world.send(
        &call
            .caller
            .request("UPDATE")
            .part(INFO, info(&parties))
            .extension(&uri_element("functional-alias-URI", SIGNALLER)),
    );
    world.expect(Mcptt, "200 UPDATE");
    let change = world.expect(Gsmr, "INVITE");
    assert_eq!(
        (change.header("P-Asserted-Identity"), change.uui_data()),
        ("<sip:04981110002@iwf.example.org;user=gsmr>", "0005064079214305F1")
    );
    Side::BOTH.into_iter().for_each(|side| world.expect_silence(side));
}
