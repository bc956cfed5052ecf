//! A request is served by what it says, and fails over nothing that the call can do without.

use crate::scenarios::prelude::*;

const ONE_PSI: (&str, &str) = ("[mcptt]", "controlling_psi = \"sip:iwf-part@iwf.example.org\"");
const SIGNED: &str = "application/vnd.3gpp.mcptt-signed+xml";
const LIST: &str = "application/resource-lists+xml";

fn sent_to(mut request: Msg, uri: &str) -> Msg {
    request.start = request.start.replace(request.uri(), uri);
    request
}

fn is_focus(message: &Msg) -> bool {
    message.header("Contact").ends_with(";isfocus")
}

fn encrypted(name: &str) -> String {
    format!("<{name} type=\"Encrypted\"><EncryptedData><CipherValue>c2VjcmV0</CipherValue></EncryptedData></{name}>")
}

fn list(uris: &[&str]) -> String {
    let entries: String = uris.iter().map(|uri| format!("<entry uri=\"{uri}\"/>")).collect();
    format!("<resource-lists><list>{entries}</list></resource-lists>")
}

#[test]
fn we_are_the_focus_of_our_group_wherever_the_call_is_sent() {
    for (settings, uri) in
        [(&[ONE_PSI][..], "sip:iwf-part@iwf.example.org"), (&[], "sip:iwf-part@iwf.example.org"), (&[], OURS)]
    {
        let mut world = World::with_groups(settings, json!({"members": [ANN]}));
        world.send(&sent_to(member_invite(ANN, OURS, 0), uri).with("Supported", "timer"));
        let dispatcher = world.expect(Gsmr, "INVITE");
        world.take_up(&dispatcher, 0);
        let answer = world.expect(Mcptt, "200");
        assert!(is_focus(&answer) && answer.header("Contact").starts_with("<sip:call-"), "{}", answer.text());
        assert!(answer.header("Session-Expires").ends_with("refresher=uac"));
    }
}

#[test]
fn a_focus_is_answered_as_by_a_participating_function_wherever_it_sends_the_call() {
    for uri in ["sip:iwf-ctrl@iwf.example.org", CAB_17, "sip:cab17@192.0.2.20:5060"] {
        let call = World::new().connect(&sent_to(invite_from(Mcptt), uri));
        assert!(!is_focus(&call.answer), "{uri}");
        assert_eq!(call.answer.header("P-Asserted-Identity"), "<sip:iwf-part@iwf.example.org>");

        let mut world = World::affiliated(&[], json!({}));
        assert!(!is_focus(&world.connect(&sent_to(host_invite(STAND_IN, THEIRS), uri)).answer), "{uri}");
    }
    let unnamed = invite_from(Mcptt).replace(&uri_element("mcptt-request-uri", CAB_17), "");
    assert!(World::new().place(&sent_to(unnamed, CAB_17)).uri().starts_with("sip:04981230017@"));
}

#[test]
fn a_private_call_from_a_participating_function_makes_us_the_focus_at_a_single_psi() {
    let call = World::with(&[ONE_PSI]).connect(&invite_from(Mcptt).replace(";isfocus", ""));
    assert!(is_focus(&call.answer));
}

#[test]
fn a_request_uri_that_is_not_ours_is_still_refused() {
    World::new().refused(&sent_to(invite_from(Mcptt), "sip:cab17@elsewhere.example.org"), 404);
    World::new().refused(&sent_to(invite_from(Mcptt).replace(";isfocus", ""), CAB_17), 404);
}

#[test]
fn any_mark_of_the_mcptt_service_is_enough() {
    let by_contact = invite_from(Mcptt).without("Accept-Contact");
    let unmarked = by_contact.clone().set("Contact", "<sip:call@192.0.2.10>;isfocus");
    World::new().place(&by_contact);
    World::new().place(&unmarked.clone().with("P-Asserted-Service", "urn:urn-7:3gpp-service.ims.icsi.mcptt"));
    assert_eq!(World::new().refused(&unmarked, 403).warning(), Some(100));
}

#[test]
fn a_caller_with_a_tel_uri_is_one_who_is_not_listed() {
    const TEL: &str = "tel:+99912345678";
    assert_eq!(World::new().refused(&mcptt_invite(TEL, CAB_17), 403).warning(), Some(107));
    assert!(World::new().place(&mcptt_invite(TEL, CAB_17).emergency()).header("From").contains("anonymous"));
    World::affiliated(&[], json!({})).place(&host_invite(STAND_IN, THEIRS).replace(ANN, TEL));

    let mut world = World::with_groups(&[], json!({}));
    assert_eq!(world.refused(&member_invite(TEL, OURS, 0), 403).warning(), Some(116));
    world.send(&to_service("MESSAGE", "iwf-ctrl", &(about(OURS, TEL) + &flag("alert-ind", true))));
    let alerted: Vec<String> = world.drain(Mcptt).iter().map(|message| message.target().to_owned()).collect();
    assert_eq!(alerted, [ANN, BOB, CAROL, ""]);
    world.place(&member_invite(TEL, OURS, 0).emergency());
}

#[test]
fn a_name_that_cannot_be_read_does_not_hide_an_emergency_in_a_reinvite() {
    let mut world = World::new();
    let mut call = world.connect(&invite_from(Mcptt));
    let stated = uri_element("mcptt-calling-user-id", "tel:+99912345678") + &flag("emergency-ind", true);
    world.send(&call.caller.request("INVITE").audio(AMR).part(INFO, info(&stated)));
    assert_eq!(world.expect(Gsmr, "INVITE").header("Resource-Priority"), "q735.0");
}

#[test]
fn a_list_fails_no_call_over_what_is_not_needed_of_it() {
    World::new().place(&invite_from(Mcptt).part(LIST, "<resource-lists"));
    let race = invite_from(Mcptt).replace(&uri_element("mcptt-request-uri", CAB_17), "");
    let race = race.replace(">private<", ">first-to-answer<").part(LIST, list(&["tel:+999123", CAB_17]));
    assert!(World::new().place(&race).uri().starts_with("sip:04981230017@"));
    World::with_groups(&[], json!({})).place(&member_invite(ANN, OURS, 0).part(LIST, list(&["tel:+999123"])));
}

#[test]
fn protected_xml_is_refused_with_a_warning_that_points_to_the_key() {
    let hide = |name, value| invite_from(Mcptt).replace(&uri_element(name, value), &encrypted(name));
    let hidden_callee = list(&["sip:c2VjcmV0;iv=AAAA;key-id=AAAA;alg=128-aes-gcm@mc1-encryption.3gppnetwork.org"]);
    for (invite, warning) in [
        (hide("mcptt-request-uri", CAB_17), 140),
        (hide("mcptt-request-uri", CAB_17).emergency(), 140),
        (hide("mcptt-calling-user-id", ANN), 140),
        (invite_from(Mcptt).stating(&encrypted("emergency-ind")), 140),
        (invite_from(Mcptt).replace(&uri_element("mcptt-request-uri", CAB_17), "").part(LIST, hidden_callee), 140),
        (invite_from(Mcptt).part(SIGNED, "<signatures/>"), 139),
    ] {
        assert_eq!(World::new().refused(&invite, 403).warning(), Some(warning));
    }
    World::new().place(&hide("mcptt-calling-user-id", ANN).emergency().part(SIGNED, "<signatures/>"));
    World::new().place(&invite_from(Mcptt).stating(&encrypted("mcptt-client-id")));
}

#[test]
fn so_it_is_in_every_other_request() {
    let mut world = World::with_groups(&[], json!({}));
    let mut call = world.connect(&invite_from(Mcptt));
    world.send(&call.caller.request("INVITE").audio(AMR).part(INFO, info(&encrypted("emergency-ind"))));
    assert_eq!(world.expect(Mcptt, "403").warning(), Some(140));
    for method in ["MESSAGE", "PUBLISH", "SUBSCRIBE"] {
        let request =
            |params: &str| to_service(method, "iwf-ctrl", params).with("Event", "presence").with("Expires", "0");
        world.send(&request(&encrypted("mcptt-request-uri")));
        assert_eq!(world.expect(Mcptt, &format!("403 {method}")).warning(), Some(140));
        world.send(&request(&about(OURS, ANN)).part(SIGNED, "<signatures/>"));
        assert_eq!(world.expect(Mcptt, &format!("403 {method}")).warning(), Some(139));
    }
}

#[test]
fn an_sdp_line_that_we_do_not_use_fails_no_call() {
    let oddities = [
        ("t=0 0\r\n", ""),
        ("s=-\r\n", "s=\r\nb=AS:lots\r\nx=private\r\n\r\n"),
        ("o=- 1 1 IN IP4", "o=a b c IN IP4"),
        ("t=0 0\r\n", "t=now\r\nr=sometimes\r\nk=odd\r\nz=never\r\n"),
        ("m=audio", "m=video many RTP/AVP\r\nc=ATM NSAP 47.0091\r\nm=audio"),
        ("a=rtpmap", "a=\r\na=rtpmap"),
    ];
    for side in Side::BOTH {
        for (old, new) in oddities {
            World::new().connect_with(&invite_from(side).replace(old, new), |invite| invite.answer().replace(old, new));
        }
    }
}

#[test]
fn a_floor_line_that_cannot_be_used_is_declined() {
    let invite = invite_from(Mcptt).audio(&with_floor("mc_queueing\nc=IN IP4 224.0.0.1"));
    assert_eq!(World::new().connect(&invite).answer.sdp_line("m=application "), Some("0 udp MCPTT"));
}

#[test]
fn a_bare_payload_type_in_an_answer_is_what_we_offered_under_it() {
    let mut world = World::new();
    let mut call = world.connect_with(&invite_from(Gsmr), |invite| invite.reply(200).audio("97 100"));
    assert_eq!(world.view().callee.codec, Some(crate::media::Codec::AmrWb));
    // Once agreed, a number keeps its meaning for the session (RFC 3264 §8.3.2).
    assert!(world.reinvite(&mut call.callee, "97").sdp_line("a=fmtp:97 ").unwrap().contains("octet-align=1"));
    World::new().refused(&invite_from(Mcptt).audio("96"), 488);
}

#[test]
#[ignore = "needs the reference material in RAILBRIDGE_REFERENCE"]
fn the_messages_of_a_real_server_are_served() {
    let sample = |name: &str| {
        std::fs::read_to_string(crate::testing::reference(&format!("vectors/interop/{name}.dat"))).unwrap()
    };
    let (mut world, like) = (World::new(), invite_from(Mcptt));
    world.send_bytes(&like, sample("invite-to-user").as_bytes());
    // An offer that does not say what 96 is gets as far as its codecs.
    assert_eq!(world.expect(Mcptt, "488").warning(), Some(183));
    world.send_bytes(&like, sample("invite-to-user").replace("AVP 96", "AVP 8 ").replace("3e6e", "0000").as_bytes());
    assert!(world.expect(Gsmr, "INVITE").uri().starts_with("sip:04981230017@"));

    world.group("sip:shunt@iwf.example.org", json!({"home": "gsmr", "number": OUR_ADDRESS, "members": [ANN]}));
    world.send_bytes(&like, sample("invite-to-our-group").as_bytes());
    assert!(world.expect(Gsmr, "INVITE").uri().contains(OUR_ADDRESS));

    let answer = sample("answer-without-rtpmap");
    let (_, description) = answer.split_once("\r\n\r\n").unwrap();
    World::new().connect_with(&invite_from(Gsmr), |invite| invite.reply(200).part(SDP, description));

    let mut world = World::new();
    world.group("sip:rec@mc.example.org", json!({"home": "mcptt", "number": "5012345299"}));
    world.send_bytes(&like, sample("alert").as_bytes());
    world.expect(Mcptt, "200 MESSAGE");
}
