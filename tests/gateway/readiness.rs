//! What the operator is told before there is an emergency.

use std::process::Output;
use std::time::Instant;

use serde_json::{Value, json};

use crate::support::browser::Browser;
use crate::support::gateway::{ADMIN, Gateway, PROGRAM, item};
use crate::support::peer::*;
use crate::support::*;

const REC: &str = "5012345299";
const OURS: &str = "sip:area@iwf.example.org";
const THEIRS: &str = "sip:area@mc.example.org";
const GREEN: &str = "Every emergency call would work";
const RED: &str = "Not every emergency call would work";

fn sound_group() -> Value {
    json!({"home": "gsmr", "number": REC, "members": [ANN]})
}

/// Of the critical ones, as `subject: problem remedy`.
fn critical(findings: &Value) -> Vec<String> {
    let findings = findings.as_array().unwrap().iter().filter(|it| it["severity"] == "critical");
    let text = |finding: &Value, name: &str| finding[name].as_str().unwrap().to_owned();
    findings.map(|it| format!("{}: {} {}", text(it, "subject"), text(it, "problem"), text(it, "remedy"))).collect()
}

struct Operator {
    browser: Browser,
    gateway: Gateway,
    site: Site,
}

impl Operator {
    fn new(site: Site) -> Self {
        let gateway = site.start_with_directory();
        Self { browser: Browser::signed_in(&site, &gateway.base, ADMIN), gateway, site }
    }

    fn command(&self) -> Output {
        self.site.command(PROGRAM, "readiness").args(["--url", &self.gateway.base]).output().unwrap()
    }

    /// The red and the green of the verdict on Overview.
    fn colour(&self, words: &str) -> (u32, u32) {
        self.browser.sees(&[words]);
        let colour = self.browser.script("getComputedStyle(document.querySelector('main .verdict')).color");
        let parts = colour.as_str().unwrap().split(|it: char| !it.is_ascii_digit()).filter_map(|it| it.parse().ok());
        let parts: Vec<u32> = parts.collect();
        (parts[0], parts[1])
    }

    #[track_caller]
    fn sees_green(&self) {
        self.gateway.await_metric("emergency_ready", 1);
        let (red, green) = self.colour(GREEN);
        assert!(green > red && self.command().status.success());
    }

    /// On Overview, in the metric that the alert reads, by the command, and in the dry run.
    #[track_caller]
    fn sees_red(&self, subject: &str, text: &str) {
        self.browser.sees(&[RED, subject, text]);
        let (red, green) = self.colour(RED);
        assert!(red > 2 * green);
        self.gateway.await_metric("emergency_ready", 0);
        let output = self.command();
        assert!(!output.status.success() && String::from_utf8_lossy(&output.stdout).contains(text), "{output:?}");
        let dry_run = self.gateway.get(&format!("/api/v1/resolve?caller={REC}&callee={REC}")).json();
        assert!(
            critical(&dry_run["warnings"]).iter().any(|it| it.starts_with(subject) && it.contains(text)),
            "{dry_run}"
        );
    }
}

#[test]
fn a_group_that_would_call_nobody_turns_overview_red_and_is_stored_with_a_warning() {
    let operator = Operator::new(Site::new());
    let gateway = &operator.gateway;
    operator.browser.sees(&[RED, "There is no emergency group"]);
    for (members, text) in [("", "It has no members"), ("sip:ann@mc.exmaple.org", "Did you mean mc.example.org?")] {
        assert_eq!(critical(&gateway.put(&item("groups", OURS), sound_group()).json()["warnings"]), [""; 0]);
        operator.sees_green();

        let file = format!("group_id,home,number,members\n{OURS},gsmr,{REC},{members}\n");
        let preview = gateway.as_admin("POST", "/api/v1/import/groups?dry_run=true", &[], &file).json();
        let group = json!({"home": "gsmr", "number": REC, "members": Vec::from_iter(members.split_terminator('|'))});
        let written = gateway.put(&item("groups", OURS), group);
        assert_eq!(written.status, 200);
        operator.sees_red(OURS, text);
        let findings = critical(&gateway.get("/api/v1/readiness").json()["findings"]);
        assert_eq!([&critical(&preview["warnings"]), &critical(&written.json()["warnings"])], [&findings; 2]);
        // What a PUT gives back can be sent again.
        assert_eq!(gateway.put(&item("groups", OURS), written.json()).status, 200);
    }
    operator.browser.screenshot("not-ready");
    assert_eq!(operator.browser.errors(), [Value::Null; 0]);
}

#[test]
fn peers_that_are_down_turn_overview_red() {
    for (side, key, name) in [(MCPTT, "mcptt.systems", "national"), (GSMR, "gsmr.networks", "de")] {
        let mut site = Site::new();
        site.set(&format!("{key}.probe_interval_seconds"), 1);
        let operator = Operator::new(site);
        operator.gateway.put(&item("groups", OURS), sound_group());
        operator.sees_red(OURS, &format!("No peer of {name} is up"));

        let peer = Peer::new(&operator.site, side);
        std::thread::scope(|scope| {
            let watching = scope.spawn(|| operator.sees_green());
            while !watching.is_finished() {
                peer.accept("OPTIONS");
            }
        });
    }
}

#[test]
fn an_affiliation_that_is_refused_or_unconfirmed_turns_overview_red() {
    let operator = Operator::new(Site::new());
    let host = Peer::new(&operator.site, MCPTT);
    operator.gateway.put(&item("groups", THEIRS), json!({"home": "mcptt", "number": REC}));
    let refused = host.receive("PUBLISH");
    host.send(&host.response(&refused, 403, &Body::default()));
    operator.sees_red(THEIRS, "has not confirmed our affiliation");
    operator.browser.click("Affiliations");
    operator.browser.sees(&[THEIRS, "403"]);
    operator.browser.screenshot("affiliations");
    operator.browser.click("Overview");

    // Requests that have waited meanwhile may have timed out, so each is served until one counts.
    let mut client = String::new();
    let mut serve = || {
        let request = host.receive("");
        if !request.starts_with("SIP/") {
            host.send(&host.response(&request, 200, &Body::default()));
        }
        client = scripted_server::attribute(&request, "client").unwrap_or(&client).to_owned();
        request.starts_with("SUBSCRIBE").then(|| (request, format!("<affiliation client=\"{client}\"/>")))
    };
    let (subscribe, status) = wait_for("a SUBSCRIBE", &mut serve);
    assert_eq!(operator.gateway.get("/api/v1/readiness").json()["ready"], false, "a 200 confirms nothing");
    host.notify(&subscribe, &status);
    operator.sees_green();
}

#[test]
fn the_invitees_of_an_ad_hoc_group_and_each_refused_group_of_a_rule_are_checked() {
    let site = Site::new();
    let (gateway, [host, anchor]) = (site.start_with_directory(), [MCPTT, GSMR].map(|side| Peer::new(&site, side)));
    let findings = || critical(&gateway.get("/api/v1/readiness").json()["findings"]).concat();
    let rule =
        json!({"kind": "group", "home": "mcptt", "number": "50{area:5}299", "uri": "sip:rec.{area}@mc.example.org"});
    gateway.put(&item("rules", "areas"), rule);
    assert_eq!(findings(), "");
    anchor.send(&anchor.invite(&Invite::from_gsmr("5022222299", "79999901"), "first"));
    host.send(&host.response(&host.receive("PUBLISH"), 403, &Body::default()));
    wait_for("the refusal", || Some(findings()).filter(|it| it.starts_with("sip:rec.22222@") && it.contains("403")));

    let ad_hoc = json!({"home": "mcptt", "mode": "adhoc", "number": REC, "members": ["sip:ann@mc.exmaple.org"]});
    gateway.put(&item("groups", THEIRS), ad_hoc);
    assert!(findings().contains("Did you mean mc.example.org?"));
}

#[test]
fn ten_thousand_groups_give_few_findings_with_the_faulty_one_first() {
    let site = Site::new();
    let gateway = site.start_with_directory();
    let members = Vec::from_iter((0..20).map(|nth| format!("sip:driver{nth}@mc.example.org"))).join("|");
    let row = |area: u32| {
        format!("sip:rec.{area}@iwf.example.org,gsmr,50{area:05}299,{}\n", if area == 7777 { "" } else { &members })
    };
    let file = format!("group_id,home,number,members\n{}", (0..10_000).map(row).collect::<String>());
    assert_eq!(gateway.as_admin("POST", "/api/v1/import/groups", &[], &file).json()["added"], 10_000);
    let (started, findings) = (Instant::now(), gateway.get("/api/v1/readiness").json()["findings"].take());
    println!("Readiness of 10,000 groups of 20 members: {:?}", started.elapsed());
    assert_eq!((critical(&findings).len(), &findings[0]["subject"]), (1, &json!("sip:rec.7777@iwf.example.org")));
    assert!(findings.as_array().unwrap().len() < 10 && findings.to_string().contains("for 9998 more"), "{findings}");
}

#[test]
fn an_emergency_from_an_area_that_is_not_listed_names_the_missing_group() {
    let site = Site::new();
    let (gateway, anchor) = (site.start_with_directory(), Peer::new(&site, GSMR));
    anchor.send(&anchor.invite(&Invite::from_gsmr("5033333299", "79999901"), "unlisted"));
    anchor.receive("SIP/2.0 404");
    gateway.await_records(1);
    let record = gateway.get("/api/v1/call-records").json()["items"][0].take();
    let explanation = record["explanation"].as_str().unwrap();
    assert!(explanation.contains("5033333299") && !explanation.contains("add a user"), "{record}");
    let failure = &gateway.get("/api/v1/failures").json()["items"][0];
    assert_eq!((&failure["outcome"], &failure["calls"]), (&json!("unknown_group"), &json!(1)), "{failure}");
}

#[test]
fn the_examples_secret_is_warned_of_by_check_the_log_and_readiness() {
    let (mut site, secret) = (Site::new(), "replace-this-with-your-own-secret");
    let tokens = [("ops", ADMIN), ("left", secret)]
        .map(|(name, secret)| json!({"name": name, "role": "admin", "secret": secret}));
    let check = site.set("admin.tokens", tokens).command(PROGRAM, "check").output().unwrap();
    let gateway = site.start();
    let printed = String::from_utf8_lossy(&[check.stdout, check.stderr].concat()).into_owned();
    assert!(check.status.success());
    for text in [printed, gateway.log(), gateway.get("/api/v1/readiness").text] {
        assert!(text.contains("the example's secret") && !text.contains(secret), "{text}");
    }
}
