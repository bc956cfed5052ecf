//! A database that is empty, another one, or restored from a backup, beside a good saved directory.

use std::fs;

use serde_json::json;

use crate::support::gateway::{Gateway, item};
use crate::support::peer::*;
use crate::support::postgres::Postgres;
use crate::support::*;

const REC: &str = "5012345299";
const TABLES: [&str; 5] = ["users", "aliases", "groups", "regroups", "rules"];

/// With entries of every kind.
fn start(site: &Site) -> Gateway {
    let gateway = site.start_with_directory();
    for (name, number) in [("rec", REC), ("a", "5011111200"), ("b", "5022222200")] {
        let group = json!({"home": "gsmr", "number": number, "members": [ANN]});
        gateway.put(&item("groups", &format!("sip:{name}@iwf.example.org")), group);
    }
    let regroup = json!({"groups": ["sip:a@iwf.example.org", "sip:b@iwf.example.org"]});
    assert_eq!(gateway.put(&item("regroups", "sip:works@iwf.example.org"), regroup).status, 201);
    site.await_saved("works@");
    gateway
}

fn entries(gateway: &Gateway) -> Vec<serde_json::Value> {
    let mut all = TABLES
        .map(|table| gateway.get(&format!("/api/v1/{table}")).json()["items"].as_array().unwrap().clone())
        .concat();
    all.iter_mut().for_each(|entry| drop(entry.as_object_mut().unwrap().remove("version")));
    all
}

#[test]
fn a_new_private_database_does_not_replace_the_saved_directory_and_is_filled_from_it() {
    let site = Site::new();
    let before = entries(&start(&site));
    fs::remove_dir_all(site.path("state/postgres")).unwrap();
    drop(site.start());
    let gateway = site.start();
    gateway.await_alarm("directory_kept", "it is empty; entries that it lacks: 10;");
    assert_eq!(gateway.get("/readyz").json()["status"], "degraded");
    let refusal = gateway.put(&item("users", ANN), json!({"home": "mcptt", "numbers": ["1"]})).problem(503);
    assert!(refusal.contains("railbridge directory restore"), "{refusal}");
    let (server, anchor) = (Peer::new(&site, MCPTT), Peer::new(&site, GSMR));
    anchor.send(&anchor.invite(&Invite::from_gsmr(REC, "79999901"), "emergency"));
    assert!(server.receive("INVITE").contains("emergency-ind"));

    assert_eq!(site.tell(&gateway, "directory restore"), "Entries restored: 10");
    assert_eq!(entries(&gateway), before);
    assert_eq!(gateway.get("/api/v1/status").json()["alarms"], json!([]));
    gateway.put(&item("users", "sip:new@mc.example.org"), json!({"home": "mcptt", "numbers": [REC]})).problem(409);
    assert_eq!(site.tell(&gateway, "directory restore"), "Entries restored: 0");
}

#[test]
fn another_database_is_followed_only_once_the_operator_has_accepted_the_loss() {
    let (mut site, mut other, [ours, theirs]) = (Site::new(), Site::new(), [(); 2].map(|()| Postgres::started()));
    drop(start(site.set("database.url", ours.url(5432))));
    let stranger = other.set("database.url", theirs.url(5432)).start();
    (0..12).for_each(|_| drop(stranger.put(&item("users", ANN), json!({"home": "mcptt", "numbers": ["81119999"]}))));

    let gateway = site.set("database.url", theirs.url(5432)).start();
    gateway.await_alarm("directory_kept", "is another than the one that we had");
    assert!(gateway.routes(REC) && !gateway.routes("81119999"));
    assert_eq!(site.tell(&gateway, "directory accept"), "Entries given up: 10");
    assert!(!gateway.routes(REC) && gateway.routes("81119999"));
    assert_eq!(gateway.get("/api/v1/status").json()["alarms"], json!([]));
    assert_eq!(gateway.get("/api/v1/audit?limit=1").json()["items"][0]["action"], "accepted");
}

#[test]
fn one_restore_serves_every_node_of_a_database_that_was_dropped() {
    let (mut site, mut other, postgres) = (Site::new(), Site::new(), Postgres::started());
    let gateway = start(site.set("database.url", postgres.url(5432)));
    let second = other.set("database.url", postgres.url(5432)).start();
    postgres.sql("DROP SCHEMA public CASCADE; CREATE SCHEMA public");
    gateway.await_alarm("database", "our tables are missing");
    assert!(gateway.routes(REC) && postgres.sql("SELECT to_regclass('users')").is_empty());

    assert_eq!(site.tell(&gateway, "directory restore"), "Entries restored: 10");
    wait_for("a write", || (second.delete(&item("aliases", SIGNALLER)).status == 204).then_some(()));
    wait_for("the deletion", || (!gateway.routes("71234501")).then_some(()));
    for node in [&gateway, &second] {
        wait_for("the alarms to end", || (node.get("/api/v1/status").json()["alarms"] == json!([])).then_some(()));
        assert!(node.routes(REC));
    }
}

#[test]
fn a_backup_that_is_restored_under_a_running_gateway_is_followed_with_an_alarm() {
    let (mut site, postgres) = (Site::new(), Postgres::started());
    let gateway = start(site.set("database.url", postgres.url(5432)));
    fs::write(site.path("backup.sql"), postgres.dump()).unwrap();
    gateway.delete(&item("aliases", SIGNALLER));
    gateway.put(&item("users", "sip:dan@mc.example.org"), json!({"home": "mcptt", "numbers": ["81119999"]}));
    postgres.restore(&site.path("backup.sql"));
    gateway.await_alarm("directory_rolled_back", "earlier form: 1; they are sip:dan@");
    assert_eq!(site.tell(&gateway, "directory restore"), "Entries restored: 1");
    gateway.await_alarm("directory_rolled_back", &format!("had been deleted, and are back: 1; they are {SIGNALLER}"));
    assert!(gateway.routes("71234501") && gateway.routes("81119999"));
    assert_eq!(site.tell(&gateway, "directory accept"), "Entries given up: 0");
    gateway.await_no_alarm("directory_rolled_back");
}

#[test]
fn a_damaged_saved_directory_still_routes_and_shows_no_consent() {
    let (mut site, postgres) = (Site::new(), Postgres::started());
    drop(start(site.set("database.url", postgres.url(5432))));
    postgres.stop();
    let saved = site.read("state/directory.jsonl").replace(SIGNALLER, "\0").replacen('{', "\0", 1);
    // A later release may have written it.
    fs::write(site.path("state/directory.jsonl"), saved.replace("\"may_call\"", "\"may_text\":true,\"may_call\""))
        .unwrap();
    let gateway = site.start();
    let (server, core) = (Peer::new(&site, MCPTT), Peer::new(&site, GSMR));
    gateway.await_alarm("consent_withheld", "damaged");
    assert!(gateway.routes(REC) && !position_crosses(&server, &core));
    postgres.start("");
    wait_for("the alarms to end", || (gateway.get("/api/v1/status").json()["alarms"] == json!([])).then_some(()));
    assert!(gateway.routes("71234501") && position_crosses(&server, &core));
}
