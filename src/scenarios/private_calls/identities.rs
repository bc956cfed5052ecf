//! Who is who: users, aliases, rules and the forms of a number.

use crate::scenarios::prelude::*;

const TO_ALIAS: &str = "<call-to-functional-alias-ind>true</call-to-functional-alias-ind>";

fn dialled(world: &mut World, invite: &Msg) -> String {
    world.place(invite).uri().to_owned()
}

fn gsmr_uri(number: &str) -> String {
    format!("sip:{number}@nss.example.org;user=gsmr")
}

#[test]
fn a_user_is_dialled_at_the_designated_number_and_known_by_any() {
    let mut world = World::new();
    world
        .user(CAB_17, json!({"home": "gsmr", "numbers": ["81230017", "04981239999"], "designated_number": "81239999"}));
    assert_eq!(dialled(&mut world, &invite_from(Mcptt)), gsmr_uri("04981239999"));
    for line in ["81230017", "04981230017", "81239999", "90004981239999"] {
        assert_eq!(world.place(&gsmr_invite(line, "04981110001")).xml("mcptt-calling-user-id"), Some(CAB_17));
    }
}

#[test]
fn the_asserted_identity_is_the_calling_line_and_may_be_an_msisdn() {
    let mut world = World::with(&[(NETWORK, "msisdn_prefix = '+491835'\nnumber_form = 'national'")]);
    let invite =
        gsmr_invite("anonymous", "81110001").with("P-Asserted-Identity", "\"Cab, 18\" <tel:+49-1835-81230018;x=y>");
    assert_eq!(world.place(&invite).xml("mcptt-calling-user-id"), Some(CAB_18));
    assert_eq!(dialled(&mut world, &invite_from(Mcptt)), gsmr_uri("81230017"));
    world.user(CAB_17, json!({"home": "gsmr", "numbers": ["+4930123456"]}));
    assert_eq!(dialled(&mut world, &invite_from(Mcptt)), "sip:+4930123456@nss.example.org;user=phone");
}

#[test]
fn an_alias_homed_in_gsmr_is_dialled_unless_an_id_is_given_too() {
    let mut world = World::new();
    assert_eq!(dialled(&mut world, &mcptt_invite(ANN, DRIVER).extension(TO_ALIAS)), gsmr_uri("04921234501"));
    assert_eq!(
        dialled(&mut world, &mcptt_invite(ANN, "sip:driver.12345678@IWF.example.org")),
        gsmr_uri("04921234567801")
    );
    let both = invite_from(Mcptt).extension(&uri_element("called-functional-alias-URI", DRIVER));
    assert_eq!(dialled(&mut world, &both), gsmr_uri("04981230017"));
    assert_eq!(world.metric(r#"alias_resolutions_total{result="rule"}"#), 2.0);
}

#[test]
fn a_listed_entry_beats_a_rule_in_both_directions() {
    let mut world = World::new();
    world.alias(DRIVER, json!({"home": "gsmr", "number": "29999901"}));
    assert_eq!(dialled(&mut world, &mcptt_invite(ANN, DRIVER)), gsmr_uri("04929999901"));
    let alias_of = |world: &mut World, uui| {
        world.place(&invite_from(Gsmr).uui(uui)).xml("functional-alias-URI").map(str::to_owned)
    };
    assert_eq!(alias_of(&mut world, "00050492999910").as_deref(), Some(DRIVER));
    assert_eq!(alias_of(&mut world, "00050412325410"), None, "21234501 is no longer that alias's number");
    world.alias(DRIVER, json!(null));
    assert_eq!(alias_of(&mut world, "00050412325410").as_deref(), Some(DRIVER));
}

#[test]
fn a_rule_can_stand_for_users() {
    let mut world = World::new();
    world.rule(
        "cabs",
        json!({"kind": "user", "home": "gsmr", "number": "8124{n:4}", "uri": "sip:cab.{n}@iwf.example.org"}),
    );
    assert_eq!(
        world.place(&gsmr_invite("81240042", "81110001")).xml("mcptt-calling-user-id"),
        Some("sip:cab.0042@iwf.example.org")
    );
    assert_eq!(dialled(&mut world, &mcptt_invite(ANN, "sip:cab.0042@iwf.example.org")), gsmr_uri("04981240042"));
}

#[test]
fn a_number_may_pass_between_entries_in_either_order_of_changes() {
    let mut world = World::new();
    world.user(CAB_18, json!({"home": "gsmr", "numbers": ["81230017"]}));
    world.user(CAB_17, json!(null));
    assert_eq!(world.place(&invite_from(Gsmr)).xml("mcptt-calling-user-id"), Some(CAB_18));
}

#[test]
fn an_alias_homed_in_mcptt_is_resolved_by_300_and_the_caller_sees_one_call() {
    let mut world = World::new();
    let first = world.place(&gsmr_invite("81230017", "71234501").uui("0005064029214305F1"));
    assert_eq!(
        (first.uri(), first.xml("call-to-functional-alias-ind")),
        ("sip:private-ctrl@mc.example.org", Some("true"))
    );
    assert!(
        first.body.contains(&format!("<entry uri=\"{SIGNALLER}\"/>")) && !first.header("Contact").contains("isfocus")
    );
    assert_eq!((first.xml("mcptt-request-uri"), first.xml("functional-alias-URI")), (None, Some(DRIVER)));

    let holder = "sip:not-listed@mc.example.org";
    world.send(
        &first
            .reply(300)
            .set("Contact", "<sip:session@203.0.113.9>")
            .part(INFO, info(&uri_element("mcptt-request-uri", holder))),
    );
    world.expect(Mcptt, "ACK");
    let second = world.expect(Mcptt, "INVITE");
    assert_eq!((second.hop.address, second.uri()), (peer_address(Mcptt), "sip:part@mc.example.org"));
    assert_eq!(
        (second.xml("mcptt-request-uri"), second.xml("called-functional-alias-URI")),
        (Some(holder), Some(SIGNALLER))
    );
    assert_eq!((second.xml("call-to-functional-alias-ind"), second.uui_data()), (None, "0005064029214305F1"));
    world.expect_silence(Gsmr);

    let mut call = world.complete(&second, &second.answer());
    assert_eq!(call.answer.uui_data(), "0005064079214305F1");
    world.hang_up(&call.caller.request("BYE"));
    world.assert_all_released();
    assert_eq!(world.metric(r#"alias_resolutions_total{result="mcptt_server"}"#), 1.0);
}

#[test]
fn a_server_may_answer_for_an_alias_directly_but_not_redirect_twice() {
    let mut world = World::new();
    world.connect(&gsmr_invite("81230017", "71234501"));

    let mut invite = world.place(&gsmr_invite("81230017", "71234501"));
    for next in [Some("INVITE"), None] {
        world.send(&invite.reply(300).part(INFO, info(&uri_element("mcptt-request-uri", ANN))));
        world.expect(Mcptt, "ACK");
        invite = next.map_or(invite, |kind| world.expect(Mcptt, kind));
    }
    world.expect(Gsmr, "500");
}

#[test]
fn the_answering_driver_is_named_to_the_mcptt_caller() {
    let answer = |invite: &Msg| invite.answer().with("P-Asserted-Identity", "<sip:81230017@nss.example.org;user=gsmr>");
    let call = World::new().connect_with(&mcptt_invite(ANN, DRIVER), answer);
    assert_eq!(
        (call.answer.xml("mcptt-called-party-id"), call.answer.xml("connected-functional-alias-URI")),
        (Some(CAB_17), Some(DRIVER))
    );
}

#[test]
fn unknown_parties_are_refused_with_what_to_do() {
    for (invite, status, warning, reason) in [
        (
            mcptt_invite(ANN, "sip:nobody@iwf.example.org"),
            404,
            Some(141),
            "callee sip:nobody@iwf.example.org is not in the directory; add",
        ),
        (mcptt_invite(ANN, BOB), 404, Some(141), "is homed in MCPTT, where the call came from"),
        (
            mcptt_invite("sip:eve@mc.example.org", CAB_17),
            403,
            Some(107),
            "caller sip:eve@mc.example.org is not in the directory; add a user",
        ),
        (mcptt_invite(CAB_18, CAB_17), 403, Some(107), "does not belong to the system that sent the call"),
        (
            gsmr_invite("81230017", "21234510"),
            404,
            None,
            "callee 21234510 (chief conductor of train 12345) is not in the directory",
        ),
        (
            gsmr_invite("81230017", "231101"),
            404,
            None,
            "no EIRENE number: call type 2 takes a train number of 5 to 8 digits",
        ),
        (gsmr_invite("81230017", "ann"), 404, None, "the Request-URI holds no number"),
        (
            gsmr_invite("81239999", "81110001"),
            403,
            None,
            "caller 81239999 (a mobile subscriber) is not in the directory",
        ),
        (gsmr_invite("81110002", "81110001"), 403, None, "is homed in MCPTT, so cannot call from GSM-R"),
        (gsmr_invite("21234501", "81110001"), 403, None, "is an alias in the directory; a caller must be a user"),
    ] {
        let mut world = World::new();
        let refusal = world.refused(&invite, status);
        assert_eq!((refusal.warning(), refusal.q850()), (warning, if status == 404 { 1 } else { 21 }));
        assert!(refusal.header("Reason").contains(reason) && world.log().contains(reason), "{}", refusal.text());
        assert!(!world.exposition().contains("8123") && !world.exposition().contains("sip:"));
        world.assert_all_released();
    }
}

#[test]
fn only_its_holders_may_call_under_an_alias_however_they_present_it() {
    let mut world = World::new();
    world.alias(SIGNALLER, json!({"home": "mcptt", "number": "71234501", "holders": [BOB]}));
    world.alias("sip:ice@iwf.example.org", json!({"home": "gsmr", "number": "21234501", "holders": [CAB_18]}));
    let under = |caller, alias| mcptt_invite(caller, CAB_17).extension(&uri_element("functional-alias-URI", alias));
    for invite in [
        under(ANN, SIGNALLER),
        under(ANN, DRIVER),
        invite_from(Mcptt).uui("000500050417325410"),
        invite_from(Gsmr).uui("00050412325410"),
    ] {
        assert!(world.refused(&invite, 403).header("Reason").contains("is not among the holders"));
    }
    assert_eq!(world.place(&under(BOB, SIGNALLER)).uui_data(), "0005064079214305F1");
    assert_eq!(world.place(&under(ANN, "sip:unlisted@mc.example.org")).uui_data(), "");
}

#[test]
fn an_identity_stays_text_in_xml() {
    let mut world = World::new();
    world.user("sip:r&d'@mc.example.org", json!({"home": "mcptt", "numbers": ["81110009"]}));
    assert_eq!(
        world.place(&gsmr_invite("81230017", "81110009")).xml("mcptt-request-uri"),
        Some("sip:r&amp;d'@mc.example.org")
    );
}

#[test]
fn a_functional_number_that_is_cut_short_names_nobody() {
    for (uui, alias) in [("0005064029214305F1", Some(DRIVER)), ("0005074029214305F1", None)] {
        assert_eq!(World::new().place(&invite_from(Gsmr).uui(uui)).xml("functional-alias-URI"), alias);
    }
}

#[test]
fn any_three_digits_are_an_international_code() {
    for digits in ["00725432101", "42025432101", "22025432101"] {
        let (mut world, alias, breakout) = (World::new(), "sip:guest@iwf.example.org", format!("900{digits}"));
        world.alias(alias, json!({"home": "gsmr", "number": breakout}));
        assert!(world.place(&mcptt_invite(ANN, alias)).uri().starts_with(&format!("sip:{breakout}@")));
        let bcd: String =
            format!("{digits}F").as_bytes().chunks(2).flat_map(|pair| [pair[1] as char, pair[0] as char]).collect();
        let onward = world.place(&invite_from(Gsmr).uui(&format!("000506{bcd}")));
        assert_eq!(onward.xml("functional-alias-URI"), Some(alias), "{digits}");
    }
}

#[test]
fn an_id_keeps_its_user_parameter_and_finds_an_entry_without_it() {
    let (mut world, phone) = (World::new(), "sip:+4930123@mc.example.org;user=phone");
    let called = format!("{DRIVER};user=gsmr");
    let onward = world.place(&mcptt_invite(&format!("{ANN};transport=tcp;USER=Phone"), &called));
    assert!(onward.uri().starts_with("sip:04921234501@") && onward.header("From").contains("04981110001"));
    let call = world.complete(&onward, &onward.answer().asserting("81230017"));
    assert_eq!(call.answer.xml("mcptt-calling-user-id"), Some(format!("{ANN};user=phone").as_str()));
    assert_eq!(call.answer.xml("connected-functional-alias-URI"), Some(called.as_str()));

    let asked = world.place(&gsmr_invite("81230017", "71234501"));
    world.send(&asked.reply(300).part(INFO, info(&uri_element("mcptt-request-uri", phone))));
    world.expect(Mcptt, "ACK");
    assert_eq!(world.expect(Mcptt, "INVITE").target(), phone);
}

#[test]
fn an_id_that_is_stored_with_a_user_parameter_is_sent_with_it() {
    let (mut world, phone) = (World::new(), "sip:+4930123@mc.example.org;user=phone");
    world.user(phone, json!({"home": "mcptt", "numbers": ["81110003"]}));
    world.rule(
        "desks",
        json!({"kind": "user", "home": "mcptt", "number": "8222{n:4}", "uri": "sip:{n}@mc.example.org;user=gsmr"}),
    );
    for (number, id) in [("81110003", phone), ("82220007", "sip:0007@mc.example.org;user=gsmr")] {
        assert_eq!(world.place(&gsmr_invite("81230017", number)).target(), id);
        for caller in [id, id.split(';').next().unwrap()] {
            assert!(world.place(&mcptt_invite(caller, CAB_17)).header("From").contains(number), "{caller}");
            world.drain(Mcptt);
        }
    }
}
