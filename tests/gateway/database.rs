//! The private PostgreSQL, and one that is given by its URL.

use std::fs;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, Uid, User};
use serde_json::json;

use crate::support::gateway::{PROGRAM, item};
use crate::support::*;

fn postmaster(site: &Site) -> Option<Pid> {
    let text = fs::read_to_string(site.path("state/postgres/postmaster.pid")).ok()?;
    Some(Pid::from_raw(text.lines().next()?.parse().ok()?))
}

fn failure(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(!output.status.success());
    String::from_utf8(output.stderr).unwrap()
}

/// Each write is made by one run and must be found by the next.
fn survives_every_way_of_ending(site: &Site, serve: impl Fn() -> Command) {
    let user = |run: usize| item("users", &format!("sip:{run}@mc.example.org"));
    for (run, (signal, kills_postgres)) in
        [(Signal::SIGKILL, false), (Signal::SIGKILL, true), (Signal::SIGINT, false), (Signal::SIGTERM, false)]
            .into_iter()
            .enumerate()
    {
        let mut gateway = site.start_with(&mut serve());
        (0..run).for_each(|earlier| assert_eq!(gateway.get(&user(earlier)).status, 200));
        assert_eq!(gateway.put(&user(run), json!({"home": "mcptt", "numbers": [format!("811{run}")]})).status, 201);
        let server = postmaster(site).unwrap();
        gateway.signal(signal);
        assert_eq!(gateway.wait().success(), signal != Signal::SIGKILL);
        if kills_postgres {
            kill(server, Signal::SIGKILL).unwrap();
        }
        assert_eq!(postmaster(site).is_some(), signal == Signal::SIGKILL);
    }
}

#[test]
fn the_private_server_survives_kill_9_in_a_long_path_that_only_we_may_enter() {
    let mut site = Site::new();
    let long = site.path(&"long name, ".repeat(15));
    fs::create_dir(&long).unwrap();
    fs::set_permissions(&long, fs::Permissions::from_mode(0o700)).unwrap();
    std::os::unix::fs::symlink(&long, site.path("state")).unwrap();
    site.set("state_dir", long);
    survives_every_way_of_ending(&site, || site.command(PROGRAM, "serve"));
}

#[test]
fn the_private_server_survives_kill_9_for_an_ordinary_user() {
    let site = Site::new();
    let nobody = User::from_name("nobody").unwrap().filter(|_| Uid::effective().is_root());
    // The build folder may be closed to that user. `cp` rather than `fs::copy`, whose open file
    // another test's child could inherit, making the copy "busy".
    output_of(Command::new("cp").arg(PROGRAM).arg(site.path("railbridge")));
    chown(site.folder.path(), nobody.as_ref().map(|user| user.uid.as_raw()), None).unwrap();
    survives_every_way_of_ending(&site, || {
        let mut command = site.command(site.path("railbridge"), "serve");
        if let Some(user) = &nobody {
            command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
        }
        command
    });
}

#[test]
fn a_private_server_that_dies_is_started_again_and_routing_never_notices() {
    let site = Site::new();
    let gateway = site.start_with_directory();
    let first = postmaster(&site).unwrap();
    kill(first, Signal::SIGKILL).unwrap();
    assert_eq!(gateway.get("/api/v1/resolve?callee=71234501").json()["routable"], true);
    wait_for("a new server", || postmaster(&site).filter(|server| *server != first));
    wait_for("reads to work", || (gateway.get(&item("users", ANN)).status == 200).then_some(()));
}

#[test]
fn missing_binaries_and_a_shared_state_dir_are_named() {
    let (mut site, other) = (Site::new(), Site::new());
    let _running = other.start();
    assert!(
        failure(&mut site.set("state_dir", other.path("state")).command(PROGRAM, "serve"))
            .contains("is in use by another railbridge")
    );
    let error =
        failure(&mut site.set("state_dir", "state").set("database.bin_dir", "nowhere").command(PROGRAM, "serve"));
    assert!(error.contains("Install the package postgresql "), "{error}");
}

#[test]
fn a_node_with_a_url_follows_the_changes_that_another_makes() {
    let (first, mut second) = (Site::new(), Site::new());
    let writer = first.start_with_directory();
    let url = |database: &str| {
        format!(
            "postgres:///{database}?user=railbridge&password=hunter2&host={}",
            first.path("state/postgres").display()
        )
    };
    let error = failure(&mut second.set("database.url", url("absent")).command(PROGRAM, "serve"));
    assert!(error.contains("database \"absent\" does not exist") && !error.contains("hunter2"), "{error}");

    let reader = second.set("database.url", url("postgres")).start();
    let alias_at =
        |number: &str| reader.get(&format!("/api/v1/resolve?callee={number}")).json()["callee"]["alias"].clone();
    assert!(alias_at("71234501") == SIGNALLER && !second.path("state/postgres").exists());
    writer.put(&item("aliases", SIGNALLER), json!({"home": "mcptt", "number": "71234502"}));
    wait_for("the change", || (alias_at("71234502") == SIGNALLER).then_some(()));
    assert!(alias_at("71234501").is_null());
    writer.delete(&item("aliases", SIGNALLER));
    wait_for("the deletion", || alias_at("71234502").is_null().then_some(()));
}
