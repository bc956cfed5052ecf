//! FRMCS's emergency call and a transfer, through the built program and PostgreSQL.

use serde_json::json;

use crate::sim::{call, heard, record_words};
use crate::support::audio::assert_understood;
use crate::support::browser::Browser;
use crate::support::gateway::{ADMIN, item};
use crate::support::judges::*;
use crate::support::peer::*;
use crate::support::*;

const AREA: &str = "sip:rec.12345@mc.example.org";
const CRITERIA: &str = "FRMCS_CallType=REC,FRMCS_ListOfAdressedArea=12345";

#[test]
fn an_emergency_by_criteria_is_heard_in_both_directions() {
    let mut site = Site::new();
    let (gateway, [signaller, driver]) = (site.set("mcptt.systems.profile", "frmcs").start(), record_words(&site));
    let mut group =
        json!({"home": "mcptt", "number": "5012345299", "mode": "adhoc", "criteria": CRITERIA, "may_end": [AREA]});
    assert_eq!(gateway.put(&item("groups", AREA), group.clone()).json()["criteria"], CRITERIA);
    assert_eq!(gateway.get("/api/v1/readiness").json()["ready"], true);

    let anchor = "--side gsmr --from 5012345299 --to 79999901 --emergency --play driver.wav";
    let output = call(&site, anchor, (MCPTT, "--record in-frmcs.wav"));
    assert!(output.status.success(), "{output:?}");
    assert_understood(&site, &heard(&site, "in-frmcs.wav"), &driver, &signaller);
    gateway.await_metric("adhoc_alerts_total{outcome=\"cancelled\"}", 1);

    let server = format!(
        "--side mcptt --from {ANN} --to sip:new@mc.example.org --criteria {CRITERIA} --emergency --play signaller.wav"
    );
    let output = call(&site, &server, (GSMR, "--record in-gsmr.wav"));
    assert!(output.status.success(), "{output:?}");
    assert_understood(&site, &heard(&site, "in-gsmr.wav"), &signaller, &driver);
    gateway.await_records(2);
    assert_eq!(gateway.get("/api/v1/call-records?q=new@mc").json()["items"][0]["group"], AREA);

    group.as_object_mut().unwrap().remove("criteria");
    gateway.put(&item("groups", AREA), group);
    assert_eq!(gateway.get(&item("groups", AREA)).json().get("criteria"), None);
    assert_eq!(gateway.get(&format!("/api/v1/resolve?criteria={CRITERIA}")).json()["refusal"], "no_participants");
}

#[test]
fn tshark_reads_the_notify_of_a_transfer_and_the_console_shows_its_chain() {
    let site = Site::new();
    let gateway = site.start_with_directory();
    let (server, core) = (Peer::new(&site, MCPTT), Peer::new(&site, GSMR));
    let answer = connect(&core, &Invite::from(GSMR), &server, &answer_of(MCPTT));
    core.send(&core.request_with("REFER", 2, &answer, "Refer-To: <sip:81110002@nss.example.org>", &Body::default()));
    core.receive("SIP/2.0 202");
    let decoded = tshark(&site, core.accept("NOTIFY").as_bytes(), "-u 5060,5060", &[]);
    assert_lines(&decoded, &["Event: refer;id=2", "Sipfrag", "SIP/2.0 100 Trying"]);
    let request = server.receive("MESSAGE");
    server.send(&server.response(&request, 403, &Body::default()));
    assert!(core.accept("NOTIFY").ends_with("SIP/2.0 403 Forbidden\r\n"));

    let browser = Browser::signed_in(&site, &gateway.base, ADMIN);
    let id = gateway.get("/api/v1/calls").json()["items"][0]["id"].take();
    browser.open(&format!("{}/#/call/{}", gateway.base, id.as_str().unwrap()));
    browser.sees(&["Passed on", "Transfer", "failed"]);
    browser.screenshot("transfer");
}
