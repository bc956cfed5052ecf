//! A database that changes under us: real streaming replicas, promoted and demoted.

use nix::sys::signal::Signal;
use serde_json::json;

use crate::support::balancer::Balancer;
use crate::support::conversation::Conversation;
use crate::support::gateway::{Gateway, item};
use crate::support::peer::*;
use crate::support::postgres::Postgres;
use crate::support::*;

fn put_group(gateway: &Gateway, name: &str, number: &str) -> u16 {
    let group = json!({"home": "gsmr", "number": number, "members": [ANN]});
    gateway.put(&item("groups", &format!("sip:{name}@iwf.example.org")), group).status
}

/// The replica has the directory.
fn behind_an_address(site: &mut Site) -> (Gateway, Balancer, [Postgres; 2]) {
    let primary = Postgres::started();
    let address = Balancer::new(site, &primary);
    let gateway = site.set("database.url", address.url()).start_with_directory();
    let replica = primary.replica();
    (gateway, address, [primary, replica])
}

#[test]
fn a_promoted_replica_that_lacks_our_last_write_is_noticed_though_its_counter_matches() {
    let mut site = Site::new();
    let (mut gateway, address, [primary, replica]) = behind_an_address(&mut site);
    replica.stop();
    assert_eq!(put_group(&gateway, "lost", "5011111299"), 201);
    assert_eq!(put_group(&gateway, "lost", "5011111299"), 200);
    primary.stop();
    replica.start("");
    replica.promote();
    let mut other = Site::new();
    let other = other.set("database.url", replica.url(5432)).start();
    assert_eq!(put_group(&other, "added", "5022222299"), 201);
    other.put(&item("users", BOB), json!({"home": "mcptt", "numbers": ["81110002"], "share_location": false}));
    address.point_at(&replica);

    wait_for("the other node's group", || gateway.routes("5022222299").then_some(()));
    gateway.await_alarm("directory_rolled_back", "earlier form: 1;");
    assert!(!gateway.routes("5011111299") && gateway.metric("database_changes_total") == 1.0);

    site.await_saved("added@");
    gateway.kill();
    let gateway = site.start();
    gateway.await_alarm("directory_rolled_back", "earlier form: 1;");
    assert_eq!(site.tell(&gateway, "directory restore"), "Entries restored: 1");
    assert!(gateway.routes("5011111299") && gateway.routes("5022222299"));
    assert_eq!(gateway.get(&item("users", BOB)).json()["share_location"], false);
    gateway.await_no_alarm("directory_rolled_back");
    wait_for("the lost entries to go", || (!site.path("state/directory.lost.jsonl").exists()).then_some(()));
}

#[test]
fn a_restore_of_lost_entries_undoes_nothing_that_was_written_since() {
    let mut site = Site::new();
    let (gateway, address, [primary, replica]) = behind_an_address(&mut site);
    replica.stop();
    for (user, number) in [(ANN, "81117001"), (BOB, "81117002")] {
        gateway.put(&item("users", user), json!({"home": "mcptt", "numbers": [number]}));
    }
    primary.stop();
    replica.start("");
    replica.promote();
    address.point_at(&replica);
    gateway.await_alarm("directory_rolled_back", "earlier form: 2;");

    gateway.put(&item("users", ANN), json!({"home": "mcptt", "numbers": ["81117002"]}));
    let refusal = gateway.as_admin("POST", "/api/v1/directory/restore", &[], "").problem(409);
    assert!(refusal.contains("nothing was restored") && refusal.contains("81117002"), "{refusal}");
    gateway.put(&item("users", ANN), json!({"home": "mcptt", "numbers": ["81118001"]}));
    assert_eq!(site.tell(&gateway, "directory restore"), "Entries restored: 1");
    assert_eq!(
        [ANN, BOB].map(|user| gateway.get(&item("users", user)).json()["numbers"][0].clone()),
        ["81118001", "81117002"]
    );
}

#[test]
fn a_server_that_is_not_the_primary_is_left_and_never_makes_the_directory_fresh() {
    let mut site = Site::new();
    let (gateway, address, [first, second]) = behind_an_address(site.set("database.consent_max_age_seconds", 3));
    let (server, core) = (Peer::new(&site, MCPTT), Peer::new(&site, GSMR));
    assert!(position_crosses(&server, &core));
    first.demote_to_follow(&second);
    second.promote();
    gateway.await_alarm("database", "it is a replica");
    gateway.await_alarm("consent_withheld", "has not been confirmed");
    assert_eq!(gateway.get("/healthz").json()["status"], "degraded");
    assert!(!position_crosses(&server, &core));

    address.point_at(&second);
    wait_for("a write", || (put_group(&gateway, "area", "5011111299") < 300).then_some(()));
    assert!(position_crosses(&server, &core));

    // Without a restart, so that our connections stay.
    second.sql("ALTER SYSTEM SET default_transaction_read_only = on");
    second.sql("SELECT pg_reload_conf()");
    gateway.await_alarm("database", "it is read-only");
    assert_eq!(gateway.alarms("directory_rolled_back"), [""; 0]);
}

#[test]
fn commits_that_hang_on_a_server_that_is_then_fenced_hold_no_connection() {
    let mut site = Site::new();
    let (gateway, address, [primary, replica]) = behind_an_address(&mut site);
    primary.sql("ALTER SYSTEM SET synchronous_standby_names = 'absent'");
    primary.sql("SELECT pg_reload_conf()");
    let core = Peer::new(&site, GSMR);
    let confirmation =
        Invite::from_gsmr("81230017", "1612").with(&uui("00030D7B00002D00000005102143259905064029214305F1"));
    (0..7).for_each(|nth| core.send(&core.invite(&confirmation, &format!("confirmation{nth}"))));
    let hanging = "SELECT count(*) >= 3 FROM pg_stat_activity WHERE wait_event = 'SyncRep'";
    wait_for("commits to hang", || (primary.sql(hanging) == "t").then_some(()));
    primary.signal(Signal::SIGSTOP);
    std::thread::scope(|scope| (0..8).for_each(|_| drop(scope.spawn(|| gateway.get("/api/v1/users").problem(503)))));

    replica.promote();
    address.point_at(&replica);
    let sound_since = std::time::Instant::now();
    wait_for("a write", || (put_group(&gateway, "area", "5011111299") < 300).then_some(()));
    println!("a write worked {:?} after there was a sound primary", sound_since.elapsed());
}

#[test]
fn calls_and_writes_go_on_through_failovers_and_each_record_is_stored_once() {
    let (mut site, mut primary) = (Site::new(), Postgres::started());
    let mut replica = primary.replica();
    let folders = [&replica, &primary].map(|server| server.folder.path().display().to_string());
    site.set("database.url", format!("postgres:///postgres?user=railbridge&host={}", folders.join(",")));
    let mut gateway = site.start_with_directory();
    let (conversation, mut calls) = (Conversation::private(&site), 0);
    for (round, we_die_too) in [false, true].into_iter().enumerate() {
        replica.await_same_as(&primary);
        replica.stop();
        (0..3).for_each(|_| conversation.call_beside());
        gateway.await_records(calls + 3);
        primary.stop();
        if we_die_too {
            conversation.listen();
            gateway.kill();
            gateway = site.start();
        }
        conversation.call_beside();
        replica.start("");
        replica.promote();
        conversation.call_beside();
        calls += 5;
        wait_for("a write", || {
            (put_group(&gateway, &format!("{round}"), &format!("501111{round}299")) < 300).then_some(())
        });
        gateway.await_records(calls);
        primary.become_replica_of(&replica);
        std::mem::swap(&mut primary, &mut replica);
    }
    conversation.listen();
    conversation.hang_up(GSMR);
    gateway.await_records(calls + 1);
    assert_eq!(primary.sql("SELECT count(*) FROM call_records JOIN call_traces USING (id)"), "11");
    assert!(gateway.alarms("directory_rolled_back").is_empty() && gateway.metric("records_lost_total") == 0.0);
}
