//! Calls while the database is stopped, frozen or locked.

use std::io::Write;
use std::process::Stdio;

use nix::sys::signal::Signal;
use serde_json::json;

use crate::support::conversation::Conversation;
use crate::support::gateway::{Gateway, item};
use crate::support::peer::*;
use crate::support::postgres::Postgres;
use crate::support::*;

fn await_health(gateway: &Gateway, status: &str) {
    wait_for(status, || (gateway.get("/readyz").json()["status"] == status).then_some(()));
    gateway.await_metric("database_up", (status == "ok").into());
}

fn site_with(postgres: &Postgres) -> Site {
    let mut site = Site::new();
    site.set("database.url", postgres.url(5432));
    site
}

/// `begin` gives what ends the outage.
fn calls_go_on<End: FnOnce()>(postgres: &Postgres, begin: impl FnOnce() -> End) -> (Gateway, Site) {
    let site = site_with(postgres);
    let gateway = site.start_with_directory();
    let conversation = Conversation::private(&site);
    let end = begin();
    await_health(&gateway, "degraded");
    (0..3).for_each(|_| conversation.call_beside());
    gateway
        .put(&item("users", "sip:new@mc.example.org"), json!({"home": "mcptt", "numbers": ["81119999"]}))
        .problem(503);
    assert_eq!(gateway.get("/healthz").status, 200);
    conversation.assert_unbroken();
    conversation.hang_up(MCPTT);
    wait_for("the spool", || (gateway.get("/api/v1/status").json()["spooled_bytes"] != 0).then_some(()));

    end();
    await_health(&gateway, "ok");
    gateway.await_records(4);
    gateway.await_metric("record_spool_bytes", 0);
    (gateway, site)
}

#[test]
fn with_postgresql_stopped_calls_go_on_and_what_was_missed_is_caught_up() {
    let postgres = Postgres::started();
    let (gateway, _site) = calls_go_on(&postgres, || {
        postgres.stop();
        || {
            // Another node reaches it on another port, and this one does not.
            postgres.start("-p 5433");
            let mut other = Site::new();
            other.set("database.url", postgres.url(5433)).start().delete(&item("aliases", SIGNALLER));
            postgres.stop();
            postgres.start("");
        }
    });
    wait_for("the deletion", || {
        (gateway.get("/api/v1/resolve?callee=71234501").json()["routable"] == false).then_some(())
    });
}

#[test]
fn with_postgresql_frozen_calls_go_on() {
    let postgres = Postgres::started();
    calls_go_on(&postgres, || {
        postgres.signal(Signal::SIGSTOP);
        || postgres.signal(Signal::SIGCONT)
    });
}

#[test]
fn with_tables_locked_calls_go_on() {
    let postgres = Postgres::started();
    calls_go_on(&postgres, || {
        let mut psql = Process(postgres.psql().stdin(Stdio::piped()).spawn().unwrap());
        psql.0.stdin.as_mut().unwrap().write_all(b"BEGIN; LOCK users, call_records;\n").unwrap();
        || drop(psql)
    });
}

#[test]
fn a_write_that_waits_for_another_is_no_outage() {
    let postgres = Postgres::started();
    let site = site_with(&postgres);
    let gateway = site.start();
    let mut psql = Process(postgres.psql().stdin(Stdio::piped()).spawn().unwrap());
    psql.0.stdin.as_mut().unwrap().write_all(b"BEGIN; SELECT FROM directory_state FOR UPDATE;\n").unwrap();
    wait_for("the lock", || {
        postgres.sql("SELECT 1 FROM directory_state FOR UPDATE SKIP LOCKED").is_empty().then_some(())
    });
    let refusal = gateway.put(&item("users", ANN), json!({"home": "mcptt", "numbers": ["81119999"]})).problem(503);
    assert!(refusal.contains("another write"), "{refusal}");
    assert_eq!(gateway.metric("database_errors_total{operation=\"write\"}"), 0.0);
}

#[test]
fn it_starts_from_its_saved_directory_whose_consent_runs_out_and_no_record_is_lost_or_doubled() {
    let postgres = Postgres::started();
    let mut site = site_with(&postgres);
    let mut gateway = site.start_with_directory();
    site.await_saved("drivers");
    postgres.stop();
    let (server, core) = (Peer::new(&site, MCPTT), Peer::new(&site, GSMR));
    let spooled = |site: &Site| -> Vec<u8> {
        let files = std::fs::read_dir(site.path("state/spool")).into_iter().flatten();
        files.flat_map(|file| std::fs::read(file.unwrap().path()).unwrap()).collect()
    };
    for (run, max_age, crosses) in [(1, 3600, true), (2, 3, false)] {
        gateway.kill();
        gateway = site.set("database.consent_max_age_seconds", max_age).start();
        assert_eq!(gateway.get("/readyz").json()["status"], "degraded");
        gateway.get("/api/v1/users").problem(503);
        wait_for("the directory to age", || (gateway.metric("directory_age_seconds") > 3.0).then_some(()));
        assert_eq!(position_crosses(&server, &core), crosses);
        wait_for("the spool", || (spooled(&site).iter().filter(|byte| **byte == b'\n').count() == run).then_some(()));
    }
    // As if the process had died between the commit and the deletion of the file.
    gateway.kill();
    std::fs::write(site.path("state/spool/0-again.jsonl"), spooled(&site)).unwrap();
    gateway = site.start();
    postgres.start("");
    await_health(&gateway, "ok");
    gateway.await_metric("record_spool_bytes", 0);
    gateway.await_records(2);
    assert!(position_crosses(&server, &core));
}
