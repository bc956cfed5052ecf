//! Beside other releases: a later one's schema, and what an earlier one has stored.

use std::fs;
use std::path::{Path, PathBuf};

use nix::sys::signal::Signal;
use serde_json::json;

use crate::support::conversation::Conversation;
use crate::support::gateway::{Gateway, PROGRAM, item};
use crate::support::peer::*;
use crate::support::postgres::Postgres;
use crate::support::*;

const REC: &str = "sip:rec@iwf.example.org";
const STATE_FILES: [&str; 3] = ["directory.jsonl", "checkpoints.log", "spool/0.jsonl"];

#[test]
fn it_starts_and_writes_on_a_later_schema_and_keeps_what_it_does_not_know() {
    // A node of a pair is active only on an address that an interface lists.
    let (mut site, postgres) = (Site::at(free_ports("127.0.0.1"), Site::new().peers), Postgres::started());
    drop(site.set("database.url", postgres.url(5432)).start_with_directory());
    assert_eq!(postgres.sql("SELECT max(version) FROM _sqlx_migrations"), "4");
    for ledger in ["_sqlx_migrations", "railbridge_migrations"] {
        postgres.sql(&format!("INSERT INTO {ledger} VALUES (9999, 'later', now(), true, '', 0)"));
    }
    for table in postgres
        .sql("SELECT tablename FROM pg_tables WHERE schemaname = 'public' AND tablename !~ 'migrations'")
        .lines()
    {
        postgres.sql(&format!("ALTER TABLE {table} ADD later boolean NOT NULL DEFAULT false"));
    }
    postgres.sql(r#"UPDATE users SET later = true, permissions = permissions || '{"may_text": false}'"#);

    let gateway = site.set("pair.name", "north").start();
    let ann = json!({"home": "mcptt", "numbers": ["81110001", "81119999"], "permissions": {"may_take_over": false}});
    assert_eq!(gateway.put(&item("users", ANN), ann).status, 200);
    let file = format!("mcptt_id,home,numbers\n{BOB},mcptt,81118888\nsip:new@mc.example.org,mcptt,81117777\n");
    let imported = gateway.as_admin("POST", "/api/v1/import/users", &[], &file).json();
    assert_eq!([&imported["changed"], &imported["added"]], [1, 1], "{imported}");
    let kept = "SELECT count(*) FROM users WHERE later AND permissions -> 'may_text' = 'false'";
    assert_eq!(postgres.sql(kept), "4");
    assert_eq!(gateway.get(&item("users", ANN)).json()["permissions"]["may_take_over"], false);
    assert_eq!(gateway.delete(&item("rules", "drivers")).status, 204);

    let conversation = Conversation::private(&site);
    wait_for("the checkpoint", || (postgres.sql("SELECT count(*) FROM checkpoints") == "1").then_some(()));
    let confirmation =
        Invite::from_gsmr("81230017", "1612").with(&uui("00030D7B00002D00000005102143259905064029214305F1"));
    conversation.core.send(&conversation.core.invite(&confirmation, "confirmation"));
    assert!(conversation.core.receive("SIP/2.0 480").contains("000200"));
    conversation.hang_up(GSMR);
    wait_for("the record", || {
        (postgres.sql("SELECT count(*) FROM call_records WHERE outcome = 'answered'") == "1").then_some(())
    });
    assert_eq!(gateway.get("/api/v1/status").json()["alarms"], json!([]));
}

/// Checkpoints name our addresses, so they are the same on every run.
fn site_of_the_samples(postgres: &Postgres) -> Site {
    let address = |last: u8| format!("127.251.0.{last}:5060").parse().unwrap();
    let mut site = Site::at([1, 2].map(address), [11, 12].map(address));
    site.set("database.url", postgres.url(5432))
        .set("records", json!({"retention_days": 0, "trace_retention_days": 0}));
    site
}

/// The samples have seven entries, a call in the database, one in the spool and one in a checkpoint.
fn assert_all_opens(samples: &Path) {
    let postgres = Postgres::started();
    postgres.restore(&samples.join("dump.sql"));
    postgres.stop();
    let site = site_of_the_samples(&postgres);
    fs::create_dir_all(site.path("state/spool")).unwrap();
    STATE_FILES
        .iter()
        .for_each(|name| fs::write(site.path("state").join(name), fs::read(samples.join(name)).unwrap()).unwrap());
    let log = fs::File::open(site.path("state/checkpoints.log")).unwrap();
    log.set_modified(std::time::SystemTime::now()).unwrap();
    let is_whole = |gateway: &Gateway| {
        let sizes = gateway.get("/api/v1/status").json()["directory"].clone();
        assert_eq!(sizes, json!({"user": 4, "alias": 1, "group": 1, "regroup": 0, "rule": 1}));
        assert!(["5012345299", "71234501", DRIVER, CAB_18].iter().all(|number| gateway.routes(number)));
    };
    let mut gateway = site.start();
    is_whole(&gateway);
    assert_eq!(gateway.metric(r#"calls_restored_total{outcome="resumed"}"#), 1.0);

    postgres.start("");
    gateway.await_no_alarm("database");
    is_whole(&gateway);
    assert_eq!(gateway.get(&item("groups", REC)).json()["members"], json!([ANN]));
    assert_eq!(gateway.get("/api/v1/audit").json()["items"].as_array().unwrap().len(), 7);
    assert_eq!(gateway.alarms("directory_rolled_back"), [""; 0]);
    gateway.signal(Signal::SIGINT);
    gateway.wait();
    let gateway = site.start();
    gateway.await_records(3);
    for record in gateway.get("/api/v1/call-records").json()["items"].as_array().unwrap() {
        let trace = gateway.get(&format!("/api/v1/call-records/{}/trace", record["id"].as_str().unwrap()));
        assert_eq!((trace.status, &record["outcome"]), (200, &json!("answered")));
    }

    // Its backup is restored under a node that has added later columns.
    postgres.restore(&samples.join("dump.sql"));
    gateway.await_metric("database_changes_total", 1);
    assert_eq!(postgres.sql("SELECT count(clock) FROM terms"), "0");
    gateway.await_records(3);
}

#[test]
fn what_each_release_has_stored_opens_whole() {
    let releases = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/releases")).unwrap();
    let releases: Vec<PathBuf> = releases.map(|it| it.unwrap().path()).filter(|it| it.is_dir()).collect();
    assert!(!releases.is_empty());
    releases.iter().for_each(|samples| assert_all_opens(samples));
}

/// `scripts/upgrade-trial` runs these, with the program of a released commit. The first writes the samples.
mod trial {
    use super::*;
    use crate::support::pair::{Host, pair_of};

    fn released() -> String {
        std::env::var("RAILBRIDGE_RELEASED").expect("scripts/upgrade-trial sets it")
    }

    #[test]
    #[ignore = "needs a released program"]
    fn what_it_stores_opens_whole() {
        let (postgres, samples) = (Postgres::started(), Path::new(&released()).with_file_name("samples"));
        let site = site_of_the_samples(&postgres);
        let mut gateway = site.start_with(&mut site.command(released(), "serve"));
        gateway.write_directory();
        gateway.put(&item("groups", REC), json!({"home": "gsmr", "number": "5012345299", "members": [ANN]}));
        site.await_saved(REC);
        let conversation = Conversation::private(&site);
        conversation.call_beside();
        gateway.await_records(1);
        gateway.await_metric("record_spool_bytes", 0);
        fs::create_dir_all(samples.join("spool")).unwrap();
        fs::write(samples.join("dump.sql"), postgres.dump()).unwrap();
        postgres.stop();
        conversation.call_beside();
        let spooled = wait_for("the spool", || fs::read_dir(site.path("state/spool")).unwrap().next()).unwrap().path();
        conversation.listen();
        gateway.kill();
        fs::rename(spooled, site.path("state/spool/0.jsonl")).unwrap();
        STATE_FILES.iter().for_each(|name| _ = fs::copy(site.path("state").join(name), samples.join(name)).unwrap());
        drop(conversation);
        assert_all_opens(&samples);
    }

    fn replace(host: &mut Host, program: &str) {
        host.come_back(Signal::SIGQUIT, |host| host.site.start_with(&mut host.namespace.serve(&host.site, program)));
    }

    /// Each node writes, and the other reads it.
    fn assert_both_write(hosts: [&Host; 2]) {
        for [writer, reader] in [hosts, [hosts[1], hosts[0]]] {
            let number = format!("8111{}", rand::random_range(1000..9999));
            assert_eq!(
                writer.gateway.put(&item("users", BOB), json!({"home": "mcptt", "numbers": [number]})).status,
                200
            );
            assert_eq!(reader.gateway.get(&item("users", BOB)).json()["numbers"][0], number);
        }
    }

    #[test]
    #[ignore = "needs root, and a released program"]
    fn a_pair_is_upgraded_with_a_call_up_and_goes_back_with_its_data() {
        for is_group in [false, true] {
            let postgres = Postgres::started();
            let [mut first, mut second] = pair_of(&released(), &postgres, |_| {});
            let conversation = if is_group {
                Conversation::in_group(&first.site, &first.gateway)
            } else {
                Conversation::private(&first.site)
            };
            replace(&mut second, PROGRAM);
            assert_both_write([&first, &second]);
            conversation.assert_unbroken();
            let gap = conversation.gap_from(|| replace(&mut first, PROGRAM));
            println!("the upgrade left a gap of {gap:?} in the speech");
            assert_both_write([&first, &second]);
            conversation.hang_up(GSMR);
            second.gateway.await_records(1);
            assert!(
                [&first, &second].iter().all(|host| host.gateway.get("/api/v1/status").json()["alarms"] == json!([]))
            );
            drop(conversation);

            Conversation::private(&first.site).listen();
            replace(&mut first, &released());
            assert_both_write([&first, &second]);
            replace(&mut second, &released());
            assert_both_write([&first, &second]);
            first.gateway.await_records(2);
            assert!(first.gateway.routes("71234501"));
            assert!([&first, &second].iter().all(|host| !host.gateway.log().contains("\"ERROR\"")));
        }
    }
}
