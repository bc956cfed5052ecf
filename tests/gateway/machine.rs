//! A node with a saved directory serves calls, whatever is wrong with its private database, its disk, DNS or its clock.

use std::fs;
use std::process::Command;
use std::time::Instant;

use nix::sys::signal::{Signal, kill};
use serde_json::json;

use crate::support::clock::Clock;
use crate::support::conversation::Conversation;
use crate::support::gateway::{Gateway, PROGRAM, item};
use crate::support::peer::*;
use crate::support::postgres::{Postgres, debians_programs, family};
use crate::support::*;

fn start(site: &Site) -> Gateway {
    let gateway = site.start_with_directory();
    site.await_saved("drivers");
    gateway
}

fn private_server(site: &Site) -> Vec<nix::unistd::Pid> {
    family(site.read("state/postgres/postmaster.pid").lines().next().unwrap())
}

#[test]
fn without_the_programs_of_its_database_it_serves_calls_until_they_are_back() {
    let mut site = Site::new();
    let link = site.path("bin");
    drop(start(&site));
    let gateway = site.set("database.bin_dir", &link).start();
    gateway.await_alarm("database", "railbridge upgrade-database");
    Conversation::private(&site).hang_up(GSMR);
    std::os::unix::fs::symlink(debians_programs(), site.path("next")).unwrap();
    fs::set_permissions(site.folder.path(), std::os::unix::fs::PermissionsExt::from_mode(0o755)).unwrap();
    fs::rename(site.path("next"), link).unwrap();
    gateway.await_records(1);
    gateway.await_no_alarm("database");
}

#[test]
#[ignore = "needs a newer PostgreSQL"]
fn the_private_database_moves_to_a_newer_version_while_a_call_is_up() {
    let (mut site, newer) = (Site::new(), std::env::var("RAILBRIDGE_NEWER_POSTGRES").expect("scripts/test sets it"));
    let gateway = start(&site);
    Conversation::private(&site).hang_up(GSMR);
    gateway.await_records(1);
    let (old_version, conversation) = (site.read("state/postgres/PG_VERSION"), Conversation::private(&site));
    let refusal =
        |site: &Site, action: &str| String::from_utf8(site.command(PROGRAM, action).output().unwrap().stderr).unwrap();
    assert!(refusal(&site, "upgrade-database").contains("no newer one was found"));

    // The gateway finds the newer programs on its PATH.
    let mut gateway = gateway;
    conversation.gap_from(|| {
        gateway.signal(Signal::SIGQUIT);
        gateway.wait();
        gateway = site.start_with(site.command(PROGRAM, "serve").env("PATH", &newer));
    });
    assert!(
        refusal(site.set("database.bin_dir", &newer), "upgrade-database --from /nowhere")
            .contains("can read the old data")
    );
    let said = String::from_utf8(output_of(&mut site.command(PROGRAM, "upgrade-database"))).unwrap();
    conversation.call_beside();
    conversation.assert_unbroken();
    conversation.hang_up(GSMR);
    gateway.await_records(3);

    let old_folder = format!("state/postgres.{}", old_version.trim());
    assert!(said.contains(&old_folder) && site.read(&format!("{old_folder}/PG_VERSION")) == old_version, "{said}");
    assert!(site.sql("SHOW server_version_num") > format!("{}9999", old_version.trim()));
    assert_eq!(gateway.put(&item("users", ANN), json!({"home": "mcptt", "numbers": ["81119999"]})).status, 200);
    assert_eq!(gateway.get("/api/v1/audit").json()["items"].as_array().unwrap().len(), 7);
    wait_for("the alarms to end", || (gateway.get("/api/v1/status").json()["alarms"] == json!([])).then_some(()));
}

#[test]
fn a_private_server_that_hangs_does_not_hold_up_a_restart() {
    let site = Site::new();
    let mut gateway = start(&site);
    let conversation = Conversation::private(&site);
    let frozen = private_server(&site);
    conversation.gap_from(|| {
        frozen.iter().for_each(|process| _ = kill(*process, Signal::SIGSTOP));
        let told_at = Instant::now();
        gateway.signal(Signal::SIGQUIT);
        assert!(gateway.wait().success());
        println!("gone {:?} after SIGQUIT", told_at.elapsed());
        let is_running = |process| fs::read_link(format!("/proc/{process}/cwd")).is_ok();
        wait_for("the frozen processes to go", || (!frozen.iter().any(is_running)).then_some(()));
        gateway = site.start();
    });
    conversation.hang_up(GSMR);
    gateway.await_records(1);
}

#[test]
fn a_backend_that_is_killed_and_a_recovery_without_end_stop_no_call() {
    let site = Site::new();
    let mut gateway = start(&site);
    let conversation = Conversation::private(&site);
    let backend = site.sql("SELECT min(pid) FROM pg_stat_activity WHERE application_name = 'railbridge'");
    kill(nix::unistd::Pid::from_raw(backend.parse().unwrap()), Signal::SIGKILL).unwrap();
    conversation.call_beside();
    gateway.await_records(1);
    conversation.assert_unbroken();

    // It now recovers until it is told to stop.
    fs::write(site.path("state/postgres/standby.signal"), "").unwrap();
    site.sql("ALTER SYSTEM SET hot_standby = off");
    conversation.gap_from(|| {
        gateway.signal(Signal::SIGQUIT);
        gateway.wait();
        gateway = site.start();
    });
    gateway.await_alarm("database", "the database system is");
    conversation.call_beside();
    let postmaster = private_server(&site)[0];
    fs::write(site.path("state/postgres/promote"), "").unwrap();
    kill(postmaster, Signal::SIGUSR1).unwrap();
    gateway.await_records(2);
    assert_eq!(private_server(&site)[0], postmaster);
}

#[test]
fn a_disk_that_hangs_holds_up_neither_calls_nor_health_nor_a_stop() {
    let (mut site, postgres) = (Site::new(), Postgres::started());
    let mut gateway = start(site.set("database.url", postgres.url(5432)));
    // Opening these waits for a reader that never comes.
    for name in ["directory.new", "checkpoints.new"] {
        output_of(Command::new("mkfifo").arg(site.path("state").join(name)));
    }
    gateway.delete(&item("users", BOB));
    let conversation = Conversation::private(&site);
    conversation.call_beside();
    conversation.assert_unbroken();
    assert_eq!([gateway.get("/healthz").status, gateway.get("/api/v1/status").status], [200; 2]);
    gateway.signal(Signal::SIGQUIT);
    assert!(gateway.wait().success());
}

#[test]
fn no_step_of_the_clock_ends_a_call_during_a_run_or_between_two() {
    let (site, clock) = (Site::new(), Clock::new(0));
    drop(start(&site));
    let serve = || site.start_with(clock.drive(&mut site.command(PROGRAM, "serve")));
    let mut gateway = serve();
    let conversation = Conversation::private(&site);
    for (during, between) in [(30, -30), (-60, 60)] {
        clock.set(during);
        gateway.await_metric("clock_steps_total", 1);
        conversation.gap_from(|| {
            gateway.kill();
            clock.set(between);
            gateway = serve();
        });
        conversation.assert_unbroken();
    }
    conversation.hang_up(GSMR);
    gateway.await_records(1);
}

#[test]
fn a_clock_that_is_set_back_keeps_no_consent_alive_and_nor_does_a_reboot() {
    let (mut site, postgres, clock) = (Site::new(), Postgres::started(), Clock::new(1));
    site.set("database.url", postgres.url(5432)).set("database.consent_max_age_seconds", 3);
    let gateway = site.start_with(clock.drive(&mut site.command(PROGRAM, "serve")));
    gateway.write_directory();
    site.await_saved("drivers");
    postgres.stop();
    wait_for("the directory to age", || (gateway.metric("directory_age_seconds") > 3.0).then_some(()));
    drop(gateway);

    let (server, core) = (Peer::new(&site, MCPTT), Peer::new(&site, GSMR));
    let crosses = |site: &Site| (site.start(), position_crosses(&server, &core)).1;
    assert!(!crosses(&site));
    assert!(crosses(site.set("database.consent_max_age_seconds", 3600)));
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap().trim().replace('-', "");
    fs::write(site.path("state/directory.jsonl"), site.read("state/directory.jsonl").replace(&boot, &"1".repeat(32)))
        .unwrap();
    assert!(!crosses(&site));
}

mod as_root {
    use super::*;

    /// `mounts` are commands, run in the site's folder, that only this gateway sees the effect of.
    fn start_with_mounts(site: &Site, mounts: &str) -> Gateway {
        let mut command = Command::new("unshare");
        command.args(["--mount", "sh", "-ec", &format!("{mounts}; exec \"$@\""), "sh", PROGRAM]);
        site.start_with(command.args(site.command(PROGRAM, "serve").get_args()).current_dir(site.folder.path()))
    }

    #[test]
    #[ignore = "needs root"]
    fn with_a_read_only_state_dir_it_serves_calls_and_catches_up_when_the_disk_is_back() {
        let site = Site::new();
        drop(start(&site));
        let gateway = start_with_mounts(&site, "mount --bind state state; mount -o remount,bind,ro state");
        gateway.await_alarm("state_dir", "Read-only file system");
        assert_eq!(gateway.get("/readyz").json()["status"], "degraded");
        Conversation::private(&site).hang_up(GSMR);

        let mut remount = Command::new("nsenter");
        remount.args(["--mount", "--target", &gateway.id().to_string(), "mount", "-o", "remount,bind,rw"]);
        output_of(remount.arg(site.path("state")));
        gateway.await_records(1);
        wait_for("health", || (gateway.get("/readyz").json()["status"] == "ok").then_some(()));
    }

    #[test]
    #[ignore = "needs root"]
    fn with_a_full_disk_calls_and_their_records_go_on() {
        let (mut site, postgres) = (Site::new(), Postgres::started());
        site.set("database.url", postgres.url(5432));
        let gateway = start_with_mounts(&site, "mkdir state; mount -t tmpfs -o size=1m tmpfs state");
        let filler = format!("/proc/{}/root{}", gateway.id(), site.path("state/filler").display());
        fs::write(&filler, vec![0; 2 << 20]).unwrap_err();
        gateway.write_directory();
        gateway.await_alarm("state_dir", "No space left");
        let conversation = Conversation::private(&site);
        conversation.call_beside();
        gateway.await_records(1);
        fs::remove_file(&filler).unwrap();
        gateway.await_no_alarm("state_dir");
        assert!(fs::read_to_string(filler.replace("filler", "checkpoints.log")).unwrap().contains("Private"));
    }

    #[test]
    #[ignore = "needs root"]
    fn without_dns_the_last_addresses_serve_also_after_a_restart_and_on_a_standby() {
        let mut site = Site::new();
        let (peer, postgres) = (site.peers[GSMR], Postgres::started());
        fs::write(site.path("nsswitch.conf"), "hosts: files\n").unwrap();
        let mounts = "mount --bind hosts /etc/hosts; mount --bind nsswitch.conf /etc/nsswitch.conf";
        site.set("gsmr.networks.peers", ["udp:msc.test:5060"]).set("database.url", postgres.url(5432));

        // No host has this address, so it stands by.
        site.set("pair.name", "north").set("gsmr.listen", "192.0.2.1:5060");
        fs::write(site.path("hosts"), format!("{} msc.test\n", peer.ip())).unwrap();
        let standby = start_with_mounts(&site, mounts);
        standby.write_directory();
        wait_for("the saved addresses", || site.read("state/peer_addresses.json").contains("msc.test").then_some(()));
        drop(standby);

        fs::write(site.path("hosts"), "").unwrap();
        site.settings.remove("pair");
        let listen = site.listen[GSMR].to_string();
        let gateway = start_with_mounts(site.set("gsmr.listen", listen), mounts);
        gateway.await_alarm("name_unresolved", "its last ones stay in use");
        Conversation::private(&site).hang_up(MCPTT);
        fs::write(site.path("hosts"), format!("{} msc.test\n", site.host(99))).unwrap();
        wait_for("the new address", || gateway.get("/api/v1/status").text.contains(&site.host(99)).then_some(()));
        gateway.await_no_alarm("name_unresolved");
    }
}
