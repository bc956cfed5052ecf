//! Group calls: administered over REST, with SIPp as the peers, and with real speech.

use serde_json::{Value, json};

use crate::support::audio::*;
use crate::support::gateway::item;
use crate::support::judges::*;
use crate::support::peer::*;
use crate::support::sipp::{Scenario, play};
use crate::support::*;

const OURS: &str = "sip:area@iwf.example.org";
const THEIRS: &str = "sip:area@mc.example.org";
const EMERGENCY: &str = "5012345299";
const STAND_IN: &str = "sip:0495012345299@iwf.example.org";

fn floor_answer() -> Body {
    Body::audio(&with_floor(AMR, "mc_queueing"))
}

fn from_anchor() -> Invite {
    Invite::from_gsmr(EMERGENCY, "79999901").with("Resource-Priority: q735.0").with(&uui("0005064029214305F1"))
}

fn from_host() -> Invite {
    let stated = uri_element("mcptt-calling-group-id", THEIRS) + &flag_element("emergency-ind", true);
    Invite::from_mcptt(ANN, STAND_IN, "").in_group(&stated).offering(&with_floor(AMR, "mc_queueing"))
}

fn put_group(gateway: &gateway::Gateway, id: &str, group: Value) {
    assert_eq!(gateway.put(&item("groups", id), group).status, 201);
}

/// Gives the PUBLISH.
fn accept_affiliation(site: &Site) -> String {
    let server = Peer::new(site, MCPTT);
    let publish = server.accept("PUBLISH");
    server.notify(&server.accept("SUBSCRIBE"), "<affiliation/>");
    publish
}

#[test]
fn a_railway_emergency_call_reaches_the_members_and_one_of_them_is_busy() {
    let site = Site::new();
    let gateway = site.start_with_directory();
    put_group(&gateway, OURS, json!({"home": "gsmr", "number": EMERGENCY, "members": [ANN, BOB]}));
    let alert = "<alert-ind[^>]*><mcpttBoolean>true";
    let server = Scenario::callee(MCPTT)
        .expect("INVITE", &["mcpttp.15", "<emergency-ind[^>]*><mcpttBoolean>true", alert, OURS, DRIVER, "udp MCPTT"])
        .respond(200, "", &floor_answer())
        .accept("BYE", &["cause=16"])
        .unless(ANN, Scenario::callee(MCPTT).respond(486, "", &Body::default()));
    play(&site, &[&server, &Scenario::caller(from_anchor()).expect_answer(&[]).pause().hang_up("")]);
    gateway.await_metric(r#"group_invitations_total{side="mcptt",outcome="busy"}"#, 1);
    gateway.await_metric("media_ports_in_use", 0);
}

#[test]
fn a_member_calls_gsmr_and_ends_the_call_there_by_info() {
    let mut site = Site::new();
    let gateway = site.set("gsmr.networks.group_control", "info").start_with_directory();
    put_group(&gateway, OURS, json!({"home": "gsmr", "number": "5012345200", "members": [ANN], "may_end": [ANN]}));
    let invite = Invite::from_mcptt(ANN, OURS, "").in_group("").offering(&with_floor(AMR, "mc_implicit_request"));
    let invite = Invite { to: "sip:iwf-ctrl@iwf.example.org".into(), features: String::new(), ..invite };
    let kill = Body::default().info("<anyExt><release-reason>administrator-action</release-reason></anyExt>");
    let core = Scenario::callee(GSMR)
        .expect("INVITE", &["^INVITE sip:0495012345200@", "Recv-Info: etsi.groupcall.control"])
        .respond(200, "", &answer_of(GSMR))
        .accept("INFO", &["action=unmute"])
        .accept("INFO", &["action=kill"])
        .accept("BYE", &[]);
    play(
        &site,
        &[&core, &Scenario::caller(invite).expect_answer(&["isfocus", "udp MCPTT"]).pause().hang_up_with(&kill)],
    );
}

#[test]
fn a_hosted_group_is_affiliated_to_after_a_restart_and_its_emergencies_cross_both_ways() {
    let site = Site::new();
    put_group(&site.start_with_directory(), THEIRS, json!({"home": "mcptt", "number": EMERGENCY}));
    let gateway = site.start();
    assert!(accept_affiliation(&site).contains(STAND_IN));
    gateway.await_metric(r#"affiliations{state="affiliated"}"#, 1);

    let core = Scenario::callee(GSMR).expect("INVITE", &["^INVITE sip:0495012345299@", "q735.0"]).respond(
        200,
        "",
        &answer_of(GSMR),
    );
    play(&site, &[&core.accept("BYE", &[]), &Scenario::caller(from_host()).expect_answer(&["udp MCPTT"]).hang_up("")]);
    let host = Scenario::callee(MCPTT)
        .expect("INVITE", &["^INVITE sip:private-ctrl@", "prearranged", THEIRS, STAND_IN, "!isfocus"]);
    play(
        &site,
        &[
            &host.respond(200, "", &floor_answer()).pause().hang_up(""),
            &Scenario::caller(from_anchor()).expect_answer(&[]).accept("BYE", &[]),
        ],
    );
}

#[test]
fn real_speech_crosses_both_ways_and_tshark_reads_the_keys_and_the_talker() {
    let site = Site::new();
    let gateway = site.start_with_directory();
    put_group(&gateway, OURS, json!({"home": "gsmr", "number": EMERGENCY, "members": [ANN]}));
    let wavs =
        ["Stop all trains in the area at once.", "Understood, the line is now blocked."].map(|text| speak(&site, text));
    let (from_gsmr, from_mcptt) = (Codec::G711("al").encode(&site, &wavs[0]), Codec::SystemAmr.encode(&site, &wavs[1]));
    let (server, core) = (Peer::new(&site, MCPTT), Peer::new(&site, GSMR));
    connect(&core, &from_anchor(), &server, &Body::audio(&with_floor(Codec::SystemAmr.sdp(), "mc_queueing")));

    let listen = |talker: &Peer, speech: &[Option<Vec<u8>>], listener: &Peer| {
        std::thread::scope(|scope| {
            scope.spawn(|| converse(&talker.rtp, speech, speech.len()));
            converse(&listener.rtp, &[], speech.len() + 25)
        })
    };
    let taken = server.receive_floor(2);
    let at_mcptt = listen(&core, &from_gsmr, &server);
    server.receive_floor(5);
    server.send_floor(0, &[]);
    server.receive_floor(1);
    let (keys, at_gsmr): (Vec<_>, Vec<_>) =
        listen(&server, &from_mcptt, &core).into_iter().partition(|packet| packet[1] & 0x7F == 101);

    assert_understood(&site, &Codec::SystemAmr.decode(&site, &at_mcptt), &wavs[0], &wavs[1]);
    assert_understood(&site, &Codec::G711("al").decode(&site, &at_gsmr), &wavs[1], &wavs[0]);
    assert_lines(
        &tshark(&site, &taken, "-u 6002,6002", &["-d", "udp.port==6002,rtcp"]),
        &[STAND_IN, &format!("Functional Alias: {DRIVER}")],
    );
    let key = tshark(&site, &keys[5], "-u 6000,6000", &["-d", "udp.port==6000,rtp", "-d", "rtp.pt==101,rtpevent"]);
    assert_lines(&key, &["DTMF Pound #", "End of Event: True", "Event Duration: 560"]);
}

#[test]
#[ignore = "needs the reference material in RAILBRIDGE_REFERENCE"]
fn the_xml_of_group_calls_alerts_and_affiliation_is_valid() {
    let site = Site::new();
    let gateway = site.start_with_directory();
    put_group(&gateway, THEIRS, json!({"home": "mcptt", "number": "5112345200"}));
    let mut messages = vec![accept_affiliation(&site)];
    put_group(&gateway, OURS, json!({"home": "gsmr", "number": "5112345201", "members": [ANN]}));
    put_group(
        &gateway,
        "sip:adhoc@mc.example.org",
        json!({"home": "mcptt", "number": EMERGENCY, "mode": "adhoc", "members": [BOB]}),
    );
    assert_eq!(
        gateway.put(&item("regroups", "sip:both@iwf.example.org"), json!({"groups": [OURS, THEIRS]})).status,
        201
    );
    let (server, core) = (Peer::new(&site, MCPTT), Peer::new(&site, GSMR));
    core.send(&core.invite(&Invite::from_gsmr("5112345201", "1"), "a"));
    core.send(&core.invite(&from_anchor(), "b"));
    for element in ["associated-group-id", "adhoc-emergency-ind"] {
        messages.extend(std::iter::repeat_with(|| server.receive("INVITE")).find(|invite| invite.contains(element)));
    }
    server.send(&server.response(&messages[2], 486, &Body::default()));
    messages.push(server.receive("MESSAGE"));
    assert!(messages[1].contains("broadcast-ind") && messages.iter().all(|message| validate_xml(&site, message) == 1));
    assert_lines(&tshark(&site, messages[0].as_bytes(), "-u 5060,5060", &[]), &["Method: PUBLISH", "<mc:affiliation"]);
}

#[test]
#[ignore = "needs the reference material in RAILBRIDGE_REFERENCE"]
fn what_members_are_told_of_alarms_and_affiliation_is_valid() {
    let mut site = Site::new();
    let gateway = site.set("gsmr.networks.imminent_peril_priorities", [1]).start_with_directory();
    put_group(&gateway, OURS, json!({"home": "gsmr", "number": "5012345200", "members": [ANN]}));
    let (server, core) = (Peer::new(&site, MCPTT), Peer::new(&site, GSMR));
    let next = |method: &str, text: &str| {
        std::iter::repeat_with(|| server.receive(method)).find(|it| it.contains(text)).unwrap()
    };
    let answer = connect(&core, &Invite::from_gsmr("5012345200", "1"), &server, &floor_answer());
    core.send(&core.request("UPDATE", 2, &answer).replace("CSeq:", "Resource-Priority: q735.1\r\nCSeq:"));
    let upgrade = next("INVITE", "imminentperil-ind");
    server.send(&server.response(&upgrade, 200, &floor_answer()));
    core.send(&core.request("BYE", 3, &answer));
    let all_clear = next("MESSAGE", "imminentperil-ind");

    let outside_a_call = |method: &str, elements: &str| {
        let about = uri_element("mcptt-request-uri", OURS) + &uri_element("mcptt-calling-user-id", ANN) + elements;
        let request =
            Invite { body: Body::default().info(&about), ..Invite::from(MCPTT).with("Event: presence\nExpires: 0") };
        server.send(&server.invite(&request, method).replace("INVITE", method));
    };
    outside_a_call("MESSAGE", &flag_element("alert-ind", true));
    let receipt = next("MESSAGE", "alert-ind-rcvd");
    outside_a_call("SUBSCRIBE", "");
    let notify = server.accept("NOTIFY");

    assert_eq!([upgrade, all_clear, receipt].map(|message| validate_xml(&site, &message)), [1; 3]);
    let decoded = tshark(&site, notify.as_bytes(), "-u 5060,5060", &[]);
    assert_lines(&decoded, &["Method: NOTIFY", "Subscription-State: terminated", "status=\"affiliated\""]);
}

#[test]
fn groups_and_regroups_are_checked_and_explained() {
    let site = Site::new();
    let gateway = site.start_with_directory();
    put_group(&gateway, OURS, json!({"home": "gsmr", "number": "5012345200", "members": [ANN]}));
    put_group(&gateway, "sip:alarm@iwf.example.org", json!({"home": "gsmr", "number": EMERGENCY}));
    let rule = json!({"kind": "group", "home": "gsmr", "number": "50{area:5}500", "uri": "sip:yard.{area}@iwf.example.org", "members": [BOB]});
    assert_eq!(gateway.put(&item("rules", "yards"), rule).status, 201);
    let regroup = json!({"groups": [OURS, "sip:yard.00001@iwf.example.org"]});
    assert_eq!(gateway.put(&item("regroups", "sip:works@iwf.example.org"), regroup.clone()).status, 201);
    for (collection, entry, status, detail) in [
        ("groups", json!({"home": "gsmr", "number": "21234501"}), 422, "call type 50 or 51"),
        ("groups", json!({"home": "mcptt", "number": "5012345201", "members": [ANN]}), 422, "has its members there"),
        ("groups", json!({"home": "gsmr", "number": "5012345201", "members": [ANN, ANN]}), 422, "given twice"),
        ("groups", json!({"home": "gsmr", "number": "0495012345200"}), 409, "which group sip:area@"),
        ("groups", json!({"home": "mcptt", "number": "5000001299", "mode": "chat"}), 422, "cannot be a chat"),
        ("regroups", json!({"groups": [OURS]}), 422, "2 to 16"),
        ("regroups", json!({"groups": [OURS, ANN]}), 422, "there is no group sip:ann@"),
        ("regroups", json!({"groups": [OURS, "sip:alarm@iwf.example.org"]}), 422, "differ in kind"),
        ("regroups", regroup, 409, "which regroup sip:works@"),
    ] {
        let problem = gateway.put(&item(collection, "sip:new@iwf.example.org"), entry).problem(status);
        assert!(problem.contains(detail), "{problem}");
    }
    let explanation = gateway.get("/api/v1/resolve?callee=5012345200").json()["explanation"].to_string();
    assert!(explanation.contains("temporary group sip:works@") && explanation.contains("invited: 2"), "{explanation}");

    let (server, core) = (Peer::new(&site, MCPTT), Peer::new(&site, GSMR));
    connect(&core, &Invite::from_gsmr("5012345200", "1"), &server, &floor_answer());
    let call = &gateway.get("/api/v1/calls?q=works").json()["items"][0];
    assert_eq!((&call["kind"], call["participants"].as_array().unwrap().len()), (&json!("group"), 4));
    assert_eq!(gateway.delete(&item("regroups", "sip:works@iwf.example.org")).status, 204);
    assert!(core.accept("BYE").contains("dissolved"));
}

#[test]
fn a_confirmation_is_answered_and_kept() {
    let site = Site::new();
    let invite = Invite::from_gsmr("81230017", "1612").with(&uui("00030D7B00002D00000005102143259905064029214305F1"));
    let gateway = site.start();
    for _ in 0..2 {
        play(&site, &[&Scenario::caller(invite.clone()).expect_refusal("480", &["cause=16", &uui("000200")])]);
    }
    gateway.signal(nix::sys::signal::Signal::SIGKILL);
    drop(gateway);
    let gateway = site.start();
    let page = gateway.get("/api/v1/confirmations?q=12345299&limit=1").json();
    let stated =
        ["id", "by_initiator", "functional_number", "duration_seconds"].map(|field| page["items"][0][field].clone());
    assert_eq!(stated, [json!("2"), json!(true), json!("04921234501"), json!(12.3)]);
    assert_eq!(
        gateway.get(&format!("/api/v1/confirmations?cursor={}", page["next"].as_str().unwrap())).json()["items"][0]["id"],
        "1"
    );
    assert_eq!(gateway.get("/api/v1/confirmations?q=54321").json()["items"], json!([]));
}
