//! A pair with keepalived, through the death of a node, of the database, and of the network between them.

use nix::sys::signal::{Signal, kill};
use serde_json::json;

use crate::support::clock::Clock;
use crate::support::conversation::Conversation;
use crate::support::gateway::{PROGRAM, item};
use crate::support::pair::{Host, pair, run};
use crate::support::postgres::{Postgres, family};
use crate::support::*;

#[test]
#[ignore = "needs root"]
fn after_kill_9_the_standby_goes_on_with_private_and_group_calls() {
    let postgres = Postgres::started();
    let [mut active, mut standby] = pair(&postgres);
    for (run, (is_group, hangs_up)) in [(false, MCPTT), (true, GSMR), (false, GSMR)].into_iter().enumerate() {
        let conversation = if is_group {
            Conversation::in_group(&active.site, &active.gateway)
        } else {
            Conversation::private(&active.site)
        };
        let gap = conversation.gap_from(|| active.gateway.kill());
        println!("after kill -9, speech went on through the standby in {gap:?}");
        conversation.call_beside();
        conversation.hang_up(hangs_up);
        standby.gateway.await_records(2 * (run + 1));

        let backups = |host: &Host| host.site.read("keepalived.log").matches("Entering BACKUP").count();
        let before = backups(&active);
        active.restart(PROGRAM);
        wait_for("keepalived", || (backups(&active) > before).then_some(()));
        assert!(!active.is_active());
        std::mem::swap(&mut active, &mut standby);
    }
    wait_for("old terms to be deleted", || (postgres.sql("SELECT count(*) FROM terms") == "1").then_some(()));
}

#[test]
#[ignore = "needs root"]
fn a_standby_does_not_vouch_for_the_emergency_call_and_is_missed_when_it_is_gone() {
    let postgres = Postgres::started();
    let [active, mut standby] = pair(&postgres);
    let group = serde_json::json!({"home": "gsmr", "number": "5012345299", "members": [ANN]});
    standby.gateway.put(&gateway::item("groups", "sip:area@iwf.example.org"), group);
    let output = standby.site.command(PROGRAM, "readiness").args(["--url", &standby.gateway.base]).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("ask the active node"), "{output:?}");

    let is_alone = || active.gateway.get("/api/v1/readiness").text.contains("No node stands by");
    wait_for("the standby to be seen", || (!is_alone()).then_some(()));
    standby.gateway.kill();
    wait_for("the standby to be missed", || is_alone().then_some(()));
}

#[test]
#[ignore = "needs root"]
fn losing_the_database_moves_nothing_and_the_pair_is_whole_again_afterwards() {
    let postgres = Postgres::started();
    let [mut active, standby] = pair(&postgres);
    postgres.signal(Signal::SIGSTOP);
    let conversation = Conversation::private(&active.site);
    active.gateway.await_metric("database_up", 0);
    conversation.assert_unbroken();
    assert!(active.is_active() && !standby.is_active());

    postgres.signal(Signal::SIGCONT);
    wait_for("the checkpoint", || (postgres.sql("SELECT count(*) FROM checkpoints") == "1").then_some(()));
    conversation.gap_from(|| active.gateway.kill());
    conversation.hang_up(GSMR);
}

#[test]
#[ignore = "needs root"]
fn a_call_that_the_database_never_saw_is_handed_over_once_it_is_back() {
    let postgres = Postgres::started();
    let [mut active, standby] = pair(&postgres);
    wait_for("the saved directory", || active.site.read("state/directory.jsonl").contains("drivers").then_some(()));
    postgres.stop();
    let conversation = Conversation::private(&active.site);
    conversation.listen();
    active.gateway.kill();
    standby.await_active();
    active.restart(PROGRAM);
    postgres.start("");
    conversation.listen();
    conversation.hang_up(GSMR);
    standby.gateway.await_records(1);
}

#[test]
#[ignore = "needs root"]
fn when_a_partition_heals_one_node_serves_the_call() {
    let postgres = Postgres::started();
    let hosts = pair(&postgres);
    let conversation = Conversation::private(&hosts[0].site);
    conversation.listen();
    let isolate = |state: &str| {
        run(&format!("bridge link set dev node21 isolated {state}; bridge link set dev node22 isolated {state}"))
    };
    isolate("on");
    hosts[1].gateway.await_metric("calls_active", 1);
    wait_for("both nodes to be active", || hosts.iter().all(Host::is_active).then_some(()));

    isolate("off");
    let calls = || hosts.each_ref().map(|host| (host.is_active(), host.gateway.metric("calls_active") as u8));
    wait_for("one node to stand down", || calls().contains(&(false, 0)).then_some(()));
    assert!(calls().contains(&(true, 1)));
    let reports_peers = |host: &Host| host.gateway.get("/metrics").text.contains("railbridge_peer_up");
    assert!(hosts.iter().all(|host| reports_peers(host) == host.is_active()));
    conversation.listen();
    conversation.hang_up(MCPTT);
    hosts[0].gateway.await_records(1);
    wait_for("the checkpoints to go", || (postgres.sql("SELECT count(*) FROM checkpoints") == "0").then_some(()));
}

#[test]
#[ignore = "needs root"]
fn another_pair_gets_the_directorys_changes_and_none_of_the_calls() {
    let postgres = Postgres::started();
    let [mut active, mut standby] = pair(&postgres);
    let mut south = Site::at(["10.83.0.11:5070", "10.83.0.12:5070"].map(|it| it.parse().unwrap()), active.site.peers);
    let south = south.set("pair.name", "south").set("database.url", postgres.url(5432)).start();
    let written = std::time::Instant::now();
    active.gateway.put(&item("aliases", SIGNALLER), json!({"home": "mcptt", "number": "71234502"}));
    wait_for("the change", || (south.get("/api/v1/resolve?callee=71234502").json()["routable"] == true).then_some(()));
    println!("a change was in force on the other pair {:?} after it was sent", written.elapsed());

    Conversation::private(&active.site).listen();
    standby.gateway.kill();
    active.gateway.kill();
    let is_long_over = "SELECT bool_and(seen_at < now() - interval '4 s') FROM terms WHERE pair = 'north'";
    wait_for("the term to be long over", || (postgres.sql(is_long_over) == "t").then_some(()));
    assert_eq!(south.metric("calls_active"), 0.0);
}

#[test]
#[ignore = "needs root"]
fn calls_are_taken_over_whatever_the_clocks_of_the_nodes_and_the_database_show() {
    let (postgres, [first_clock, second_clock, database_clock]) = (Postgres::new(), [0, 1, 0].map(Clock::new));
    postgres.start_by(&database_clock);
    let [mut first, mut second] = pair(&postgres);
    let start_by =
        |clock: &Clock, host: &Host| host.site.start_with(clock.drive(&mut host.namespace.serve(&host.site, PROGRAM)));
    second.come_back(Signal::SIGQUIT, |host| start_by(&second_clock, host));
    second.gateway.await_alarm("clock", "3600 s ahead");
    second_clock.set(0);
    second.gateway.await_no_alarm("clock");

    let conversation = Conversation::private(&first.site);
    conversation.gap_from(|| first.come_back(Signal::SIGKILL, |host| start_by(&first_clock, host)));
    first_clock.set(30);
    second_clock.set(-30);
    first.gateway.await_metric("clock_steps_total", 1);
    conversation.gap_from(|| {
        second.gateway.kill();
        database_clock.set(5);
    });
    conversation.assert_unbroken();
    conversation.hang_up(GSMR);
    first.gateway.await_records(1);
}

#[test]
#[ignore = "needs root"]
fn when_keepalived_dies_both_nodes_say_that_they_are_active_until_it_is_started_again() {
    let postgres = Postgres::started();
    let mut hosts = pair(&postgres);
    let conversation = Conversation::private(&hosts[0].site);
    conversation.listen();
    let keepalived = family(&hosts[0].keepalived.0.0.id().to_string());
    for signal in [Signal::SIGSTOP, Signal::SIGKILL] {
        keepalived.iter().for_each(|process| _ = kill(*process, signal));
    }
    hosts.iter().for_each(|host| host.gateway.await_alarm("both_active", "keepalived"));
    conversation.listen();

    hosts[0].keepalived.0.0.wait().unwrap();
    hosts[0].keepalived = hosts[0].namespace.keepalived(&hosts[0].site);
    hosts.iter().for_each(|host| host.gateway.await_no_alarm("both_active"));
    assert_eq!(hosts.each_ref().map(Host::is_active), [false, true]);
    conversation.listen();
    conversation.hang_up(GSMR);
}

#[test]
#[ignore = "needs root"]
fn a_call_is_taken_over_after_a_restore_of_the_database_and_by_a_standby_whose_disk_hangs() {
    let postgres = Postgres::started();
    let [mut active, standby] = pair(&postgres);
    std::fs::write(active.site.path("backup.sql"), postgres.dump()).unwrap();
    let conversation = Conversation::private(&active.site);
    conversation.listen();
    postgres.restore(&active.site.path("backup.sql"));
    wait_for("the checkpoint", || (postgres.sql("SELECT count(*) FROM checkpoints") == "1").then_some(()));
    // Opening it waits for a writer that never comes.
    run(&format!("mkfifo {}", standby.site.path("state/checkpoints.log").display()));
    conversation.gap_from(|| active.gateway.kill());
    conversation.hang_up(GSMR);
}
