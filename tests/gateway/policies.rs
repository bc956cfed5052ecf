//! Negotiation, emergencies, authorisation and release by the system, with SIPp as the peers.

use serde_json::json;

use crate::support::gateway::item;
use crate::support::peer::*;
use crate::support::sipp::{Scenario, play};
use crate::support::*;

fn none() -> Body {
    Body::default()
}

#[test]
fn a_demand_for_floor_control_is_met_with_a_second_request_that_the_caller_does_not_see() {
    let site = Site::new();
    let _gateway = site.start_with_directory();
    let warning = "Warning: 399 mc.example.org \"181 called user requires to use floor control\"";
    let server = Scenario::callee(MCPTT).expect("INVITE", &[]).respond(488, warning, &none()).unless(
        "m=application [0-9]+ udp MCPTT",
        Scenario::callee(MCPTT).respond(200, "", &Body::audio(&with_floor(AMR, "mc_queueing"))).accept("BYE", &[]),
    );
    play(&site, &[&server, &Scenario::caller(Invite::from(GSMR)).expect_answer(&["!MCPTT"]).hang_up("")]);
}

#[test]
fn what_cannot_be_served_is_refused_with_what_would_work() {
    let mut site = Site::new();
    let _gateway = site.set("mcptt.systems.floor_control", "required").start_with_directory();
    let encrypted = Invite::from_mcptt(ANN, CAB_17, "<end-to-end-security>true</end-to-end-security>");
    for (invite, patterns) in [
        (Invite::from(MCPTT), ["\"181 ", "m=application 0 udp MCPTT"]),
        (Invite::from(MCPTT).offering(&with_floor("18", "mc_queueing")), ["\"183 ", "AMR-WB/16000"]),
        (encrypted, ["\"300 ", "RTP/AVP"]),
    ] {
        play(&site, &[&Scenario::caller(invite).expect_refusal("488", &patterns)]);
    }
}

#[test]
fn a_call_becomes_an_emergency_and_goes_back() {
    let site = Site::new();
    let gateway = site.start_with_directory();
    let stating = |is_emergency| Body::audio(AMR).info(&flag_element("emergency-ind", is_emergency));
    let server = Scenario::caller(Invite::from(MCPTT))
        .expect_answer(&[])
        .change("Resource-Priority: mcpttp.15", &stating(true))
        .pause()
        .change("Resource-Priority: mcpttp.0", &stating(false))
        .pause()
        .hang_up("");
    let core = Scenario::callee(GSMR)
        .expect("INVITE", &["q735.4"])
        .respond(200, "", &answer_of(GSMR))
        .accept_change(&["q735.0"], &answer_of(GSMR))
        .accept_change(&["q735.4"], &answer_of(GSMR))
        .accept("BYE", &[]);
    play(&site, &[&core, &server]);
    gateway.await_metric(r#"emergency_calls_total{side="mcptt"}"#, 1);
}

#[test]
fn an_emergency_from_a_stranger_preempts_the_only_call_there_is_room_for() {
    let mut site = Site::new();
    let gateway = site.set("calls.max_calls", 1).start_with_directory();
    let (server, core) = (Peer::new(&site, MCPTT), Peer::new(&site, GSMR));
    connect(&server, &Invite::from(MCPTT), &core, &answer_of(GSMR));
    let stranger = Invite::from_gsmr("81239999", "81110002");
    core.send(&core.invite(&Invite::from(GSMR), "routine"));
    assert!(core.receive("SIP/2.0 486").contains("cause=46"));
    drop(core);

    let caller = Scenario::caller(stranger.with("Resource-Priority: q735.0")).expect_answer(&[]).hang_up("");
    std::thread::scope(|scope| {
        scope.spawn(|| {
            assert!(server.accept("BYE").contains("cause=8"));
            let invite = server.receive("INVITE");
            assert!(invite.contains(&flag_element("emergency-ind", true)) && invite.contains("sip:04981239999@"));
            server.send(&server.response(&invite, 200, &answer_of(MCPTT)));
            server.accept("BYE");
        });
        play(&site, &[&caller]);
    });
    gateway.await_metric(r#"call_releases_total{by="gateway",cause="preempted"}"#, 1);
}

#[test]
fn permissions_set_over_rest_decide_the_next_call() {
    let site = Site::new();
    let gateway = site.start_with_directory();
    for (permissions, header, warning) in [
        (json!({"may_call": false}), "", "\"107 "),
        (json!({"automatic_commencement": false}), "Answer-Mode: Auto", "\"125 "),
        (json!({"highest_priority": 3}), "Resource-Priority: mcpttp.8", "\"100 "),
    ] {
        let user = json!({"home": "mcptt", "numbers": ["81110001"], "permissions": permissions});
        assert_eq!(gateway.put(&item("users", ANN), user).status, 200);
        play(&site, &[&Scenario::caller(Invite::from(MCPTT).with(header)).expect_refusal("403", &[warning])]);
    }
    let sharing =
        |system: &str| json!({"home": "mcptt", "numbers": ["81110001"], "share_location_with": {system: true}});
    assert!(gateway.put(&item("users", ANN), sharing("fr")).problem(422).contains("fr"));
    assert_eq!(gateway.put(&item("users", ANN), sharing("de")).json()["share_location_with"], json!({"de": true}));
}

#[test]
fn the_first_holder_to_answer_gets_the_call_and_the_other_is_released() {
    let site = Site::new();
    let gateway = site.start_with_directory();
    let alias = json!({"home": "mcptt", "number": "71234501", "holders": [ANN, BOB], "first_to_answer": true});
    assert_eq!(gateway.put(&item("aliases", SIGNALLER), alias).status, 200);
    let loser =
        Scenario::callee(MCPTT).respond(180, "", &none()).accept("CANCEL", &["cause=26"]).respond(487, "", &none());
    let server = Scenario::callee(MCPTT)
        .expect("INVITE", &["first-to-answer"])
        .pause()
        .respond(200, "", &answer_of(MCPTT))
        .accept("BYE", &["cause=16"])
        .unless(ANN, loser);
    let core = Scenario::caller(Invite::from_gsmr("81230017", "71234501"))
        .expect("180", &[])
        .expect_answer(&["Identity: <sip:04981110002@"])
        .hang_up("");
    play(&site, &[&server, &core]);
}

#[test]
fn an_administrator_releases_both_legs_and_a_viewer_cannot() {
    let site = Site::new();
    let gateway = site.start_with_directory();
    let core =
        Scenario::callee(GSMR).expect("INVITE", &[]).respond(200, "", &answer_of(GSMR)).accept("BYE", &["cause=31"]);
    let server = Scenario::caller(Invite::from(MCPTT)).expect_answer(&[]).accept("BYE", &["administrator-action"]);
    std::thread::scope(|scope| {
        scope.spawn(|| play(&site, &[&core, &server]));
        let connected = || {
            Some(gateway.get("/api/v1/calls").json()["items"][0].clone()).filter(|call| call["state"] == "connected")
        };
        let path = item("calls", wait_for("the call", connected)["id"].as_str().unwrap());
        let as_viewer = format!("Bearer {}", gateway::VIEWER);
        gateway.request("DELETE", &path, &[("Authorization", &as_viewer)], "").problem(403);
        assert_eq!(gateway.delete(&path).status, 204);
        gateway.delete(&path).problem(404);
    });
}
