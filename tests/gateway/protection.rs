//! Keys through the built program: two gateways as each other's partner, judged by tshark and PostgreSQL's dump.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::browser::Browser;
use crate::support::gateway::{ADMIN, Gateway, PROGRAM, VIEWER, item};
use crate::support::judges::*;
use crate::support::peer::*;
use crate::support::postgres::Postgres;
use crate::support::*;

const GROUP: &str = "sip:yard@mc.example.org";

fn fingerprint(gateway: &Gateway) -> Value {
    gateway.get("/api/v1/security").json()["fingerprint"].take()
}

/// Ours, and one that stands for the MCPTT system of `mc.example.org`. Each has the other's certificate.
fn partners() -> [Site; 2] {
    let [mut ours, mut theirs] = [Site::new(), Site::new()];
    theirs.set("mcptt.domain", "mc.example.org").set("mcptt.systems.domains", ["iwf.example.org"]);
    let certificates = [ours.require_protection(["iwf", "mc"]), theirs.require_protection(["mc", "iwf"])];
    [&theirs, &ours].iter().zip(certificates).for_each(|(site, xml)| fs::write(site.path("partner.xml"), xml).unwrap());
    [ours, theirs]
}

#[test]
fn the_first_start_makes_the_secrets_and_a_node_with_others_says_so() {
    let (postgres, mut sites) = (Postgres::started(), [Site::new(), Site::new()]);
    for site in &mut sites {
        site.set("database.url", postgres.url(5432)).set("security.kms_uri", "kms.iwf.example.org");
    }
    let mut first = sites[0].start();
    let (certificate, before) = (first.get("/api/v1/security/certificate").text, fingerprint(&first));
    assert!(certificate.contains("<KmsUri>kms.iwf.example.org</KmsUri>"), "{certificate}");
    assert_eq!(fs::metadata(sites[0].path("state/master-secrets")).unwrap().permissions().mode() & 0o777, 0o600);
    wait_for("the row", || (postgres.sql("SELECT count(*) FROM security_domains").trim() == "1").then_some(()));
    first.kill();
    let first = sites[0].start();
    assert_eq!((first.get("/api/v1/security/certificate").text, fingerprint(&first)), (certificate, before.clone()));

    let second = sites[1].start();
    second.await_alarm("other_secrets", "secrets");
    assert!(first.alarms("other_secrets").is_empty());
    fs::copy(sites[0].path("state/master-secrets"), sites[1].path("state/master-secrets")).unwrap();
    second.signal(Signal::SIGHUP);
    second.await_no_alarm("other_secrets");
    assert_eq!(fingerprint(&second), before);
}

#[test]
fn a_gmk_goes_from_its_home_to_the_partner_survives_a_kill_and_is_revoked() {
    let ([mut ours, theirs], postgres) = (partners(), Postgres::started());
    let (mut gateway, home) = (ours.set("database.url", postgres.url(5432)).start(), theirs.start());
    assert_eq!(home.put(&item("groups", GROUP), json!({"home": "gsmr", "number": "5012345200"})).status, 201);
    assert_eq!(gateway.put(&item("groups", GROUP), json!({"home": "mcptt", "number": "5012345299"})).status, 201);
    assert!(gateway.get("/api/v1/readiness").text.contains("no GMK"));

    let keys = item("security/groups", GROUP) + "/keys";
    let system = home.get("/api/v1/security").json()["systems"][0]["name"].as_str().unwrap().to_owned();
    let export = || home.get(&format!("{keys}?system={system}")).json();
    let states = |gateway: &Gateway| {
        Vec::from_iter(gateway.get(&keys).json().as_array().unwrap().iter().map(|it| it["state"].clone()))
    };
    let first = export()[0].take();
    let message = first["message"].as_str().unwrap();
    let damaged = message.replacen(&message[600..608], "00000000", 1);
    assert!(gateway.as_admin("POST", &keys, &[], &damaged).problem(422).contains("its signature is wrong"));
    assert_eq!(gateway.request("POST", &keys, &[("Authorization", &format!("Bearer {VIEWER}"))], message).status, 403);
    assert_eq!(gateway.as_admin("POST", &keys, &[], message).json()[0]["id"], first["id"]);
    assert!(!gateway.get("/api/v1/readiness").text.contains("no GMK"));

    gateway.kill();
    fs::remove_file(ours.path("state/group-keys")).unwrap();
    let gateway = ours.start();
    wait_for("the key from the database", || (states(&gateway) == ["in_force"]).then_some(()));

    assert_eq!(home.delete(&format!("{keys}/{}", first["id"].as_str().unwrap())).status, 204);
    for key in export().as_array().unwrap() {
        assert_eq!(gateway.as_admin("POST", &keys, &[], key["message"].as_str().unwrap()).status, 200);
    }
    gateway.as_admin("POST", &keys, &[], message);
    assert_eq!(states(&gateway), ["revoked", "in_force"]);

    let browser = Browser::signed_in(&ours, &gateway.base, ADMIN);
    browser.open(&format!("{}/#/security?group={GROUP}", gateway.base));
    browser.sees(&["kms.mc.example.org", "required", "revoked", first["id"].as_str().unwrap()]);
    browser.screenshot("security");
}

#[test]
fn tshark_reads_our_i_message_and_no_secret_leaves_the_node() {
    let ([mut site, partner], postgres) = (partners(), Postgres::started());
    let gateway = site.set("database.url", postgres.url(5432)).start_with_directory();
    let (server, core) = (Peer::new(&site, MCPTT), Peer::new(&site, GSMR));
    core.send(&core.invite(&Invite::from(GSMR), "a"));
    let invite = server.receive("INVITE");
    let decoded = tshark(&site, invite.as_bytes(), "-T 5060,5060", &[]);
    assert_lines(&decoded, &["Multimedia Internet KEYing", "SAKKE", "ECCSI", "kms.mc.example.org", "RTP/SAVP"]);

    let line = invite.lines().find(|line| line.starts_with("a=key-mgmt")).unwrap();
    let certificates = [&partner, &site].map(|it| format!("--certificate={}", it.path("partner.xml").display()));
    let said = String::from_utf8(output_of(Command::new(PROGRAM).args(["decode", line]).args(certificates))).unwrap();
    assert!(said.contains(CAB_17) && said.contains("signature: verified"), "{said}");

    server.send(&server.response(&invite, 200, &answer_of(MCPTT).secure(true)));
    core.confirm();
    let mut seen =
        ["status", "security", "calls", "audit"].map(|path| gateway.get(&format!("/api/v1/{path}")).text).concat();
    seen += &(gateway.get("/metrics").text + &gateway.log() + &String::from_utf8_lossy(&postgres.dump()));
    let files = site.read("secrets") + &site.read("spk");
    let is_secret = |word: &&str| word.len() >= 32 && word.bytes().all(|it| it.is_ascii_hexdigit());
    let secrets = Vec::from_iter(files.split('"').filter(is_secret).map(|text| hex::decode(text).unwrap()));
    assert!(secrets.len() >= 2, "the files have no secrets");
    for secret in secrets {
        assert!([hex::encode(&secret), BASE64_STANDARD.encode(&secret[..15])].iter().all(|form| !seen.contains(form)));
    }
}
