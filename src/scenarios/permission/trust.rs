//! Several systems and networks, some of them foreign.

use crate::scenarios::prelude::*;

const MARIE: &str = "sip:marie@fr.example";
const GATEWAY_SERVER: &str = "192.0.2.77:5060";
const AUSTRIA: &str = "198.51.100.43:5060";

/// Adds two foreign systems behind one gateway server, and a foreign network.
fn world() -> World {
    let system = |name| {
        format!(
            "[[mcptt.systems]]\nname = '{name}'\ndomains = ['{name}.example']\npeers = ['udp:{GATEWAY_SERVER}']\ntrust = 'foreign'\n\
             participating_psi = 'sip:part@{name}.example'\ncontrolling_psi = 'sip:ctrl@{name}.example'\nprobe_interval_seconds = 0\n"
        )
    };
    let network = format!(
        "[[gsmr.networks]]\nname = 'at'\ndomain = 'at.example'\ninternational_code = '043'\npeers = ['udp:{AUSTRIA}']\ntrust = 'foreign'\n\
         probe_interval_seconds = 0\nmax_calls = 2\n"
    );
    let mut world = World::from_text(&(config_text(&[]) + &system("be") + &system("fr") + &network));
    world.user(MARIE, json!({"home": "mcptt", "numbers": ["81330001"]}));
    world.user("sip:lok@iwf.example.org", json!({"home": "gsmr", "numbers": ["04381230017"]}));
    world
}

#[test]
fn calls_are_routed_by_domain_and_by_international_code() {
    let mut world = world();
    let invite = world.place(&gsmr_invite("81230017", "81330001"));
    assert_eq!((invite.hop.address.to_string().as_str(), invite.uri()), (GATEWAY_SERVER, "sip:part@fr.example"));
    let call = world.connect(&mcptt_invite(MARIE, "sip:lok@iwf.example.org").sent_by(GATEWAY_SERVER));
    assert_eq!(
        (call.invite.hop.address.to_string().as_str(), call.invite.uri()),
        (AUSTRIA, "sip:04381230017@at.example;user=gsmr")
    );
    assert!(!call.invite.text().contains("fr.example") && !call.invite.text().contains("192.0.2."));

    let from_austria = world.place(&gsmr_invite("81230017", "04981110001").sent_by(AUSTRIA));
    assert_eq!(
        from_austria.xml("mcptt-calling-user-id"),
        Some("sip:lok@iwf.example.org"),
        "a national number is the sender's"
    );
    world.refused(&mcptt_invite(ANN, "sip:lok@iwf.example.org"), 486);
    world.place(&invite_from(Mcptt));
}

#[test]
fn a_system_asserts_only_its_own_identities() {
    let mut world = world();
    let abroad = |invite: Msg| invite.sent_by(GATEWAY_SERVER);
    for (invite, code) in [
        (abroad(invite_from(Mcptt)), 179),
        (abroad(mcptt_invite(MARIE, CAB_17).extension(&uri_element("functional-alias-URI", SIGNALLER))), 179),
        (abroad(mcptt_invite(MARIE, CAB_17).with("Priv-Answer-Mode", "Auto")), 143),
        (mcptt_invite(MARIE, CAB_17), 107),
    ] {
        assert_eq!(world.refused(&invite, 403).warning(), Some(code));
    }
    world.refused(&gsmr_invite("04981230017", "04981110001").sent_by(AUSTRIA), 403);
    world.place(&gsmr_invite("04381230017", "81110001"));

    let answer = |invite: &Msg| {
        invite.answer().part(INFO, info(&uri_element("mcptt-called-party-id", BOB))).part(LOCATION, LOCATION_XML)
    };
    let call = world.connect_with(&gsmr_invite("81230017", "81330001"), answer);
    assert_eq!((call.answer.header("P-Asserted-Identity"), call.answer.uui_data()), ("", ""));
}

#[test]
fn a_foreign_system_cannot_redirect_a_call_to_anothers_user_or_end_anothers_call() {
    let mut world = world();
    world.alias("sip:chef@fr.example", json!({"home": "mcptt", "number": "73300001"}));
    let invite = world.place(&gsmr_invite("81230017", "73300001"));
    world.send(&invite.reply(300).part(INFO, info(&uri_element("mcptt-request-uri", ANN))));
    assert_eq!((world.drain(Mcptt).len(), world.drain(Gsmr)[0].kind()), (1, "500".into()));

    let mut call = world.connect(&invite_from(Mcptt));
    world.send(&call.caller.request("BYE").sent_by(GATEWAY_SERVER));
    world.expect(Mcptt, "481 BYE");
}

#[test]
fn a_private_caller_is_asserted_but_not_shown_within_the_trust_domain() {
    let mut world = world();
    let private =
        invite_from(Mcptt).with("Privacy", "header; id").extension(&uri_element("functional-alias-URI", SIGNALLER));
    for invite in [world.place(&private), world.place(&private.set("Call-ID", "other").uui("0005064079214305F1"))] {
        assert_eq!(
            (invite.header("Privacy"), invite.header("P-Asserted-Identity")),
            ("id", "<sip:04981110001@iwf.example.org;user=gsmr>")
        );
        assert!(!invite.without("P-Asserted-Identity").text().contains("8111") && world.drain(Gsmr).is_empty());
    }
    assert_eq!(
        world.place(&invite_from(Mcptt).with("Privacy", "id").uui("0005064079214305F1C80101")).uui_data(),
        "00C80101"
    );

    let (mut world, call) = World::as_server(&[], &invite_from(Gsmr).with("Privacy", "id"), "");
    assert_eq!((call.invite.header("Privacy"), call.invite.xml("mcptt-calling-user-id")), ("id", Some(CAB_17)));
    assert_eq!(world.expect_floor(&["Taken"])[0].field(GRANTED_PARTY), Some(&b"sip:anonymous@iwf.example.org"[..]));
}

#[test]
fn a_private_party_has_no_name_at_all_beyond_it() {
    let mut world = world();
    let invite = world.place(&gsmr_invite("81230017", "81330001").with("Privacy", "id").uui("00050412325410"));
    assert_eq!(
        (invite.xml("mcptt-calling-user-id"), invite.xml("functional-alias-URI"), invite.uui_data()),
        (Some("sip:anonymous@iwf.example.org"), None, "")
    );
    assert!(!world.place(&mcptt_invite(ANN, "sip:lok@iwf.example.org").with("Privacy", "id")).text().contains("8111"));
    world.drain(Mcptt);

    let answer = |invite: &Msg| invite.answer().asserting("81230017").with("Privacy", "id").uui("00050412325410");
    let call = world.connect_with(&mcptt_invite(MARIE, DRIVER).sent_by(GATEWAY_SERVER), answer);
    assert!(!call.answer.text().contains("cab17") && call.answer.uui_data().is_empty());
}

#[test]
fn a_refresh_from_another_of_a_users_numbers_keeps_them_private() {
    let mut world = World::with(&[(SYSTEM, "trust = 'foreign'")]);
    world.user(CAB_17, json!({"home": "gsmr", "numbers": ["81230017", "81230099"]}));
    let mut call = world.connect(&invite_from(Gsmr).asserting("81230099").with("Privacy", "id"));
    world.send(&call.caller.request("UPDATE").asserting("81230099"));
    world.expect_silence(Mcptt);
}

#[test]
fn a_foreign_system_cannot_present_our_functional_numbers_in_uui() {
    let (mut world, driver) = (World::with(&[(SYSTEM, "trust = 'foreign'")]), "0005064029214305F1C80101");
    // A radio may well show a number that is followed by a stray octet, or is shorter than its length says.
    for uui in [driver, "0005064029214305F1FF", "0005074029214305F1"] {
        world.refused(&invite_from(Mcptt).uui(uui), 403);
    }
    let call = world.connect_with(&invite_from(Gsmr), |invite| invite.answer().uui(driver));
    assert_eq!(call.answer.uui_data(), "00C80101");
}

#[test]
fn only_the_network_that_was_asked_can_answer() {
    let mut world = world();
    let mut answer = world.place(&mcptt_invite(ANN, CAB_17)).answer();
    answer.hop.address = AUSTRIA.parse().unwrap();
    world.send(&answer);
    world.expect_silence(Mcptt);
}
