//! Each call flow, with SIPp as both the MCPTT server and the GSM-R core.
//!
//! Where the caller owes a PRACK, it is also the one to release. Our 200 waits for the PRACK, and the
//! callee cannot know when that has come: its BYE might end the call unanswered.

use crate::support::peer::*;
use crate::support::sipp::{Scenario, play};
use crate::support::*;

const DRIVER_PFN: &str = "0005064029214305F1";
const SIGNALLER_PFN: &str = "0005064079214305F1";
const POSITION: &str = "060E604264A170AF4426C31B00A04B20";

fn none() -> Body {
    Body::default()
}

#[test]
fn manual_call_from_mcptt_to_an_alias_with_progress_ringing_and_release_by_the_callee() {
    let site = Site::new();
    let gateway = site.start_with_directory();
    let extensions = uri_element("functional-alias-URI", SIGNALLER)
        + "<call-to-functional-alias-ind>true</call-to-functional-alias-ind>";
    let server = Scenario::caller(
        Invite::from_mcptt(ANN, DRIVER, &extensions).with("Answer-Mode: Manual\nResource-Priority: mcpttp.8"),
    )
    .expect("183", &["m=audio [0-9]+ RTP/AVP 96 98"])
    .expect("180", &[&uui("00C80101")])
    .expect_answer(&[&uui(DRIVER_PFN), "i=speech", "AMR-WB/16000"])
    .accept("BYE", &["Reason: Q.850;cause=31", &uui("00C80102")]);
    let core = Scenario::callee(GSMR)
        .expect(
            "INVITE",
            &[
                "^INVITE sip:04921234501@nss.example.org;user=gsmr ",
                "Identity: <sip:04981110001@",
                "q735.2",
                &uui(SIGNALLER_PFN),
            ],
        )
        .respond_reliably(183, "", &answer_of(GSMR))
        .respond_reliably(180, &uui("00c80101"), &none())
        .respond(200, &uui(DRIVER_PFN), &none())
        .hang_up(&format!("Reason: Q.850;cause=31\n{}", uui("00C80102")));
    play(&site, &[&core, &server]);
    gateway.await_metric(r#"calls_total{direction="mcptt_to_gsmr",outcome="answered"}"#, 1);
    gateway.await_metric("media_ports_in_use", 0);

    let ids = ["call requested", "call routed", "call answered", "call ended"].map(|message| {
        wait_for(message, || gateway.logged(message).pop())["span"]["call_id"].as_str().unwrap().to_owned()
    });
    assert!(ids.iter().all(|id| *id == ids[0]));
}

#[test]
fn automatic_call_from_mcptt_with_release_by_the_caller() {
    let site = Site::new();
    let _gateway = site.start_with_directory();
    let invite = Invite::from_mcptt(ANN, CAB_17, "<user-requested-priority>12</user-requested-priority>");
    let server = Scenario::caller(invite.with("Answer-Mode: Auto\nSupported: 100rel, timer\nSession-Expires: 1800"))
        .expect_reliable("183", &["P-Answer-State: Unconfirmed", "!m=audio"])
        .expect_answer(&["P-Answer-State: Confirmed", "Session-Expires: 1800;refresher=uas", "Require: timer"])
        .hang_up(&uui("00C80102"));
    let core = Scenario::callee(GSMR)
        .expect("INVITE", &["^INVITE sip:04981230017@", "q735.1", "!User-to-User"])
        .respond(200, "", &answer_of(GSMR))
        .accept("BYE", &["Reason: Q.850;cause=16", &uui("00C80102")]);
    play(&site, &[&core, &server]);
}

#[test]
fn manual_call_from_gsmr_with_progress_ringing_and_release_by_the_caller() {
    let site = Site::new();
    let _gateway = site.start_with_directory();
    let invite =
        Invite::from(GSMR).with("Require: 100rel, resource-priority\nResource-Priority: q735.3").with(&uui(DRIVER_PFN));
    let core = Scenario::caller(invite)
        .expect_reliable("183", &[])
        .expect_reliable("180", &[&uui("00C80101")])
        .expect_answer(&["RTP/AVP 8 101", &uui("00C80102")])
        .hang_up(&uui("00C80103"));
    let server = Scenario::callee(MCPTT)
        .expect(
            "INVITE",
            &["^INVITE sip:part@mc", ";isfocus", "Answer-Mode: Manual", "mcpttp.0", "priority>3<", &uui(DRIVER_PFN)],
        )
        .respond(183, "", &none())
        .respond_reliably(180, &uui("00C80101"), &none())
        .respond(200, &uui("00C80102"), &answer_of(MCPTT))
        .accept("BYE", &["cause=16", &uui("00C80103")]);
    let [seen, _] = play(&site, &[&server, &core]);
    for element in [
        uri_element("mcptt-request-uri", ANN),
        uri_element("mcptt-calling-user-id", CAB_17),
        uri_element("functional-alias-URI", DRIVER),
    ] {
        assert!(seen.contains(&element), "{element}");
    }
}

#[test]
fn automatic_call_from_gsmr_to_an_alias_by_300_with_release_by_the_callee() {
    let site = Site::new();
    let gateway = site.start_with_directory();
    let core = Scenario::caller(Invite::from_gsmr("04981230017", "71234501").with("Resource-Priority: q735.0"))
        .expect_answer(&[&uui(SIGNALLER_PFN)])
        .accept("BYE", &[&uui("00C80103")]);
    let resolver = Scenario::callee(MCPTT).respond(300, "", &none().info(&uri_element("mcptt-request-uri", ANN)));
    let server = Scenario::callee(MCPTT)
        .expect("INVITE", &["Answer-Mode: Auto", "mcpttp.15", "<user-requested-priority>15<", SIGNALLER])
        .respond(200, "", &answer_of(MCPTT))
        .hang_up(&uui("00C80103"))
        .unless("^INVITE sip:private-ctrl@.*call-to-functional-alias-ind>true", resolver);
    let [seen, _] = play(&site, &[&server, &core]);
    assert!(seen.contains(&uri_element("called-functional-alias-URI", SIGNALLER)));
    gateway.await_metric(r#"alias_resolutions_total{result="mcptt_server"}"#, 1);
}

#[test]
fn refusals_carry_their_cause_and_uui() {
    let site = Site::new();
    let _gateway = site.start_with_directory();
    for (from, status, header, expected, patterns) in [
        (MCPTT, 486, "Reason: Q.850;cause=17", "486", ["cause=17", "!Warning"]),
        (MCPTT, 603, "Reason: Q.850;cause=21", "480", ["cause=21", "Warning: 399 iwf.example.org \"110 user declined"]),
        (
            GSMR,
            480,
            "Warning: 399 mc.example.org \"110 user declined the call invitation\"",
            "603",
            ["cause=21", "!mc.example.org"],
        ),
        (GSMR, 404, "", "404", ["cause=1;", "!Warning"]),
    ] {
        let caller =
            Scenario::caller(Invite::from(from)).expect_refusal(expected, &[patterns[0], patterns[1], &uui("000200")]);
        let callee = Scenario::callee(1 - from).expect("INVITE", &[]).respond(
            status,
            &format!("{header}\n{}", uui("000200")),
            &none(),
        );
        play(&site, &[&callee, &caller]);
    }
}

#[test]
fn cancel_crosses_and_returns_the_only_ports_there_are() {
    let mut site = Site::new();
    let _gateway = site.set("media.ports", [20_000, 20_003]).start_with_directory();
    for from in [MCPTT, GSMR, MCPTT] {
        let caller = Scenario::caller(Invite::from(from)).expect("180", &[]).cancel(&uui("00C80101"));
        let callee = Scenario::callee(1 - from)
            .expect("INVITE", &[])
            .respond(180, "", &none())
            .accept("CANCEL", &["cause=16", &uui("00C80101")])
            .respond(487, "", &none());
        play(&site, &[&callee, &caller]);
    }
}

#[test]
fn unknown_parties_are_refused_until_they_are_added() {
    let site = Site::new();
    let gateway = site.start_with_directory();
    let newcomer = "sip:new@iwf.example.org";
    for (invite, status, reason) in [
        (Invite::from_mcptt(ANN, newcomer, ""), "404", "callee sip:new@iwf.example.org is not in the directory"),
        (
            Invite::from_mcptt("sip:eve@mc.example.org", CAB_17, ""),
            "403",
            "caller sip:eve@mc.example.org is not in the directory",
        ),
        (
            Invite::from_gsmr("81230017", "71234502"),
            "404",
            "secondary controller of location 12345. is not in the directory",
        ),
        (Invite::from_gsmr("81239999", "81110001"), "403", "caller 81239999 .* add a user"),
    ] {
        play(&site, &[&Scenario::caller(invite).expect_refusal(status, &[reason])]);
    }
    gateway.put(&gateway::item("users", newcomer), serde_json::json!({"home": "gsmr", "numbers": ["81239999"]}));
    let callee = Scenario::callee(GSMR).expect("INVITE", &["sip:04981239999@"]).respond(486, "", &none());
    play(&site, &[&callee, &Scenario::caller(Invite::from_mcptt(ANN, newcomer, "")).expect_refusal("486", &[])]);
}

#[test]
fn a_location_crosses_only_for_those_who_share_it() {
    let site = Site::new();
    let gateway = site.start_with_directory();
    let located = uui(&format!("{DRIVER_PFN}{POSITION}"));
    let (as_xml, as_tag) = ("<latitude[^>]*><threebytes>4486986<", "User-to-User: 00060E");
    for (invite, to_callee, to_caller) in [
        (Invite::from_mcptt(BOB, CAB_17, "").located(), [as_tag, "!location"], [&uui(DRIVER_PFN), "!location"]),
        (Invite::from_mcptt(ANN, CAB_18, "").located(), ["!User-to-User", "!location"], [&located, as_xml]),
        (Invite::from_gsmr("81230018", "81110001").with(&located), [&located, as_xml], ["!User-to-User", "!location"]),
        (
            Invite::from_gsmr("81230017", "81110002").with(&located),
            [&uui(DRIVER_PFN), "!location"],
            [as_tag, "!location"],
        ),
    ] {
        let callee = Scenario::callee(1 - invite.side).expect("INVITE", &to_callee);
        let callee = match invite.side {
            MCPTT => callee.respond(200, &located, &answer_of(GSMR)),
            _ => callee.respond(200, "", &answer_of(MCPTT).located()),
        };
        play(&site, &[&callee.accept("BYE", &[]), &Scenario::caller(invite).expect_answer(&to_caller).hang_up("")]);
    }
    gateway.await_metric(r#"privacy_decisions_total{side="gsmr",decision="withheld"}"#, 2);
    assert!(!["604264A1", "4486986", "11546732"].iter().any(|position| gateway.log().contains(position)));
}
