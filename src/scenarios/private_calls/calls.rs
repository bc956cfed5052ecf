//! The procedures of TS 23.283 10.4.2 to 10.4.4.

use crate::scenarios::prelude::*;

#[test]
fn manual_call_from_mcptt_rings_is_answered_and_is_released_by_the_caller() {
    let mut world = World::new();
    world.send(&invite_from(Mcptt).with("Answer-Mode", "Manual"));
    world.expect(Mcptt, "100");
    let invite = world.expect(Gsmr, "INVITE");
    assert_eq!(invite.uri(), "sip:04981230017@nss.example.org;user=gsmr");
    assert_eq!(invite.header("P-Asserted-Identity"), "<sip:04981110001@iwf.example.org;user=gsmr>");
    assert_eq!((invite.header("Require"), invite.formats()), ("100rel, resource-priority", "8 0 101"));

    world.run(300);
    world.send(&invite.reply(180));
    assert_eq!(world.expect(Mcptt, "180").body, "");
    let mut call = world.complete(&invite, &invite.answer());
    assert_eq!((call.answer.formats(), call.answer.sdp_line("i=")), ("96 98", Some("speech")));
    assert_eq!(call.answer.header("Contact"), format!("<sip:iwf-part@192.0.2.20:5060>;+g.3gpp.mcptt;{ICSI_TAG}"));
    assert_eq!((call.answer.header("P-Answer-State"), world.metric("calls_active")), ("", 1.0));

    assert_eq!(world.hang_up(&call.caller.request("BYE")).q850(), 16);
    world.assert_all_released();
    assert_eq!(world.metric(r#"calls_total{direction="mcptt_to_gsmr",outcome="answered"}"#), 1.0);
    assert_eq!(world.metric(r#"call_setup_seconds_sum{direction="mcptt_to_gsmr"}"#), 0.3);
}

#[test]
fn automatic_call_from_mcptt_is_unconfirmed_until_gsmr_answers() {
    for (header, value) in [("Answer-Mode", "Auto;require"), ("Priv-Answer-Mode", "Auto")] {
        let mut world = World::new();
        let invite = world.place(&invite_from(Mcptt).with(header, value));
        let progress = world.expect(Mcptt, "183");
        assert_eq!((progress.header("P-Answer-State"), progress.body.as_str()), ("Unconfirmed", ""));
        assert_eq!(invite.header(header), "");
        assert_eq!(world.complete(&invite, &invite.answer()).answer.header("P-Answer-State"), "Confirmed");
    }
}

#[test]
fn the_commencement_mode_is_told_to_a_network_that_wants_it() {
    let mut world = World::with(&[(NETWORK, "send_answer_mode = true")]);
    assert_eq!(world.place(&invite_from(Mcptt).with("Answer-Mode", "Auto")).header("Answer-Mode"), "Auto");
}

#[test]
fn call_from_gsmr_makes_us_the_controlling_function_and_is_released_by_the_callee() {
    let mut world = World::new();
    let invite = world.place(&invite_from(Gsmr));
    assert_eq!(
        (invite.uri(), invite.header("P-Asserted-Identity")),
        ("sip:part@mc.example.org", "<sip:iwf-ctrl@iwf.example.org>")
    );
    assert!(invite.header("Contact").ends_with(&format!(";+g.3gpp.mcptt;{ICSI_TAG};isfocus")));
    assert_eq!(invite.all("Accept-Contact").len(), 2);
    assert_eq!((invite.xml("mcptt-request-uri"), invite.xml("mcptt-calling-user-id")), (Some(ANN), Some(CAB_17)));
    assert_eq!((invite.header("Answer-Mode"), invite.header("Session-Expires")), ("Manual", "1800"));
    assert_eq!((invite.formats(), invite.sdp_line("m=application")), ("96 97 8 0 100 101", None));

    world.send(&invite.reply(183));
    world.expect(Gsmr, "183");
    world.send(&invite.reply(180));
    world.send(&invite.reply(180));
    world.expect(Gsmr, "180");
    let mut call = world.complete(&invite, &invite.answer());
    assert_eq!(call.answer.header("P-Asserted-Identity"), "<sip:04981110001@iwf.example.org;user=gsmr>");
    world.hang_up(&call.callee.request("BYE"));
    world.assert_all_released();
}

#[test]
fn an_urgent_call_from_gsmr_commences_automatically_unless_it_says_otherwise() {
    for (level, header, mode) in
        [(0, "", "Auto"), (2, "", "Auto"), (3, "", "Manual"), (2, "Manual", "Manual"), (4, "Auto", "Auto")]
    {
        let invite = invite_from(Gsmr).with("Resource-Priority", &format!("q735.{level}")).with("Answer-Mode", header);
        assert_eq!(World::new().place(&invite).header("Answer-Mode"), mode);
    }
}

#[test]
fn a_call_to_our_controlling_function_names_its_callee_in_a_list() {
    let mut world = World::new();
    let list = format!(
        "<resource-lists xmlns=\"urn:ietf:params:xml:ns:resource-lists\"><list><entry uri=\"{DRIVER}\"/></list></resource-lists>"
    );
    let invite = invite_from(Mcptt)
        .replace("iwf-part", "iwf-ctrl")
        .replace(";isfocus", "")
        .replace(&uri_element("mcptt-request-uri", CAB_17), "")
        .extension("<call-to-functional-alias-ind>true</call-to-functional-alias-ind>")
        .with("Supported", "timer");
    assert_eq!(world.refused(&invite.clone().set("Call-ID", "no-list"), 403).warning(), Some(145));

    let call = world.connect(&invite.part("application/resource-lists+xml", list));
    assert_eq!(call.invite.uri(), "sip:04921234501@nss.example.org;user=gsmr");
    assert!(call.answer.header("Contact").ends_with(";isfocus"));
    assert_eq!(call.answer.header("Session-Expires"), "1800;refresher=uac");
}

#[test]
fn a_request_that_is_no_mcptt_private_call_is_refused_with_the_reason() {
    let invite = || invite_from(Mcptt);
    for (invite, status, warning, reason) in [
        (
            invite().replace("iwf-part@iwf", "someone@other"),
            404,
            None,
            "the Request-URI must be sip:iwf-part@iwf.example.org or",
        ),
        (
            invite().without("Accept-Contact").set("Contact", "<sip:192.0.2.10>;isfocus"),
            403,
            Some(100),
            "Accept-Contact must have",
        ),
        (invite().replace(";isfocus", ""), 403, Some(104), "only a controlling function"),
        (invite().without_part(INFO), 403, Some(145), "no mcptt-info body"),
        (invite().replace("</mcpttinfo>", ""), 400, None, "not well-formed XML"),
        (invite().replace(">private<", ">ambient-listening<"), 403, Some(100), "session-type"),
        (invite().audio("18"), 488, Some(183), "offer one of AMR-WB, PCMA, PCMU"),
        (invite().replace("RTP/AVP", "RTP/SAVP"), 488, Some(300), "in the clear"),
        (invite().audio(&format!("{AMR}\na=key-mgmt:mikey AQ==")), 488, Some(300), "in the clear"),
        (invite().replace("c=IN IP4 192.0.2.10", "c=IN IP6 2001:db8::1"), 488, None, "media must use IPv4"),
    ] {
        let mut world = World::new();
        let refusal = world.refused(&invite, status);
        assert_eq!(refusal.warning(), warning);
        assert!(refusal.header("Reason").contains(reason), "{}", refusal.text());
        world.assert_all_released();
    }
}

#[test]
fn cancel_crosses_with_its_cause_and_frees_the_ports_at_once() {
    for from in Side::BOTH {
        let mut world = World::new();
        let invite = invite_from(from);
        let onward = world.place(&invite);
        world.send(&onward.reply(180));
        let ringing = world.expect(from, "180");
        assert_eq!(world.calls_with_ports(), 1);

        world.send(&invite.companion("CANCEL").with("Reason", "Q.850;cause=31"));
        assert_eq!(world.calls_with_ports(), 0);
        assert_eq!(world.expect(from, "200 CANCEL").header("To"), ringing.header("To"));
        world.expect(from, "487");
        let cancel = world.accept(from.other(), "CANCEL");
        assert_eq!(
            (cancel.header("Via"), cancel.header("To"), cancel.q850()),
            (onward.header("Via"), onward.header("To"), 31)
        );
        world.send(&onward.reply(487));
        world.expect(from.other(), "ACK");
        world.assert_all_released();
        assert!(world.exposition().contains(r#"outcome="cancelled"} 1"#));
    }
}

#[test]
fn a_call_that_nobody_answers_is_kept_alive_and_then_given_up() {
    let mut world = World::new();
    let invite = world.place(&invite_from(Mcptt));
    world.send(&invite.reply(180));
    world.run(179_999);
    assert_eq!(world.times(Mcptt, "180"), [0, 60_000, 120_000]);
    world.run(1);
    assert_eq!(world.expect(Gsmr, "CANCEL").q850(), 19);
    assert_eq!(world.drain(Mcptt).pop().map(|refusal| (refusal.kind(), refusal.q850())), Some(("480".into(), 19)));
    world.assert_all_released();
}

#[test]
fn the_limits_on_calls_and_ports_hold_until_a_call_ends() {
    for (setting, status, q850) in
        [(("[calls]", "max_calls = 1"), 486, 46), (("[media]", "ports = [20000, 20003]"), 503, 47)]
    {
        let mut world = World::with(&[setting]);
        let mut call = world.connect(&invite_from(Gsmr));
        assert_eq!(world.refused(&invite_from(Gsmr), status).q850(), q850);
        world.hang_up(&call.caller.request("BYE"));
        world.connect(&invite_from(Gsmr));
    }
}

#[test]
fn stopping_releases_both_legs_and_refuses_new_calls() {
    let mut world = World::new();
    world.connect(&invite_from(Mcptt));
    world.switch.stop();
    world.collect();
    assert!(!world.switch.is_idle());
    Side::BOTH.into_iter().for_each(|side| assert_eq!(world.accept(side, "BYE").q850(), 41));
    assert!(world.switch.is_idle());
    world.refused(&invite_from(Gsmr), 503);
}

#[test]
fn nothing_of_one_side_shows_on_the_other_and_one_id_joins_the_log() {
    let mut world = World::new();
    let secret = "inner.secret.example";
    let invite = invite_from(Mcptt)
        .with("Record-Route", &format!("<sip:{secret};lr>"))
        .with("User-Agent", secret)
        .with("Subject", secret);
    let mut call = world.connect_with(&invite, |invite| invite.answer().with("Server", secret));
    let bye = world.hang_up(&call.caller.request("BYE").with("Reason", &format!("Q.850;cause=16;text=\"{secret}\"")));
    for text in [call.invite.text(), bye.text()] {
        assert!(
            ![secret, "192.0.2.", "mc.example.org", invite.header("Call-ID")].iter().any(|word| text.contains(word)),
            "{text}"
        );
    }
    assert!(!call.answer.text().contains("198.51.100.") && call.answer.header("Server").is_empty());

    let log = world.log();
    let ids: Vec<&str> = log.lines().map(|line| &line.split_once("call{call_id=").expect(line).1[..16]).collect();
    assert!(ids.len() >= 4 && ids.iter().all(|id| *id == ids[0]), "{log}");
    assert!(log.contains(invite.header("Call-ID")) && log.contains(call.invite.header("Call-ID")));
}
