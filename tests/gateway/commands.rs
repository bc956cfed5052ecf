//! `check`, `serve` and `demo` as a user meets them.

use std::fs::{self, File};
use std::net::UdpSocket;
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::gateway::PROGRAM;
use crate::support::peer::*;
use crate::support::*;

#[test]
fn check_passes_the_example_and_names_a_mistake() {
    let report = output_of(Command::new(PROGRAM).args(["check", "--config", "config/railbridge.toml"]));
    assert!(report.starts_with(b"config/railbridge.toml is valid."));
    let mut site = Site::new();
    let output = site.set("gsmr.networks.peer", "x").command(PROGRAM, "check").output().unwrap();
    let error = String::from_utf8(output.stderr).unwrap();
    assert!(!output.status.success() && error.contains("railbridge.toml:"), "{error}");
    assert!(error.contains("gsmr.networks[0].peer: unknown key; did you mean `peers`?"), "{error}");
}

#[test]
fn a_reader_that_has_gone_changes_no_exit_status() {
    for arguments in ["check --config config/railbridge.toml", "decode 21234501", "completions bash"] {
        let (_, writer) = std::io::pipe().unwrap();
        let output = Command::new(PROGRAM).args(arguments.split(' ')).stdout(writer).output().unwrap();
        assert!(output.status.success(), "{output:?}");
    }
}

#[test]
fn a_reload_takes_the_log_level_and_tells_whoever_asked_of_a_refusal() {
    let mut site = Site::new();
    let reload = |site: &Site| site.command(PROGRAM, "reload").output().unwrap();
    assert!(String::from_utf8_lossy(&reload(&site).stderr).contains("no gateway"));
    let gateway = site.set("log.level", "info").start_with_directory();
    let refused = reload(site.set("log.level", "debug").set("log.format", "text"));
    let reason = String::from_utf8_lossy(&refused.stderr);
    assert!(!refused.status.success() && reason.contains("restart to change log.format"), "{reason}");
    gateway.await_alarm("reload_refused", "log.format");
    assert!(!gateway.log().contains("DEBUG"));

    assert!(reload(site.set("log.format", "json")).status.success());
    gateway.await_no_alarm("reload_refused");
    let (server, core) = (Peer::new(&site, MCPTT), Peer::new(&site, GSMR));
    connect(&core, &Invite::from(GSMR).with(&uui("0005041232541001")), &server, &answer_of(MCPTT));
    wait_for("a debug line", || gateway.log().contains("DEBUG").then_some(()));
}

#[test]
fn serve_names_the_key_of_an_address_that_is_taken() {
    let site = Site::new();
    let _taken = UdpSocket::bind(site.listen[GSMR]).unwrap();
    let error = String::from_utf8(site.command(PROGRAM, "serve").output().unwrap().stderr).unwrap();
    assert!(
        error.contains(&format!("cannot use {} (gsmr.listen): Address already in use", site.listen[GSMR])),
        "{error}"
    );
}

#[test]
fn sigterm_releases_both_legs_of_a_call() {
    let site = Site::new();
    let mut gateway = site.start_with_directory();
    let (server, core) = (Peer::new(&site, MCPTT), Peer::new(&site, GSMR));
    connect(&server, &Invite::from(MCPTT), &core, &answer_of(GSMR));
    gateway.signal(Signal::SIGTERM);
    assert!([server, core].iter().all(|peer| peer.accept("BYE").contains("the gateway is shutting down")));
    assert!(gateway.wait().success());
}

#[test]
fn the_demo_passes_anywhere_and_leaves_nothing_behind() {
    let folder = tempfile::tempdir().unwrap();
    let printed =
        output_of(Command::new(PROGRAM).args(["demo", "--once"]).current_dir(&folder).env("TMPDIR", folder.path()));
    let printed = String::from_utf8(printed).unwrap();
    for text in [
        "UUI: functional number 04921234501; train position",
        "was withheld",
        "was shared",
        "= AMR-WB =",
        "- 300 -",
        "ad hoc alert",
        "receipt",
    ] {
        assert!(printed.contains(text), "no {text:?} in:\n{printed}");
    }
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
}

#[test]
fn the_demo_stays_up_with_a_token_that_works() {
    let folder = tempfile::tempdir().unwrap();
    let log = folder.path().join("printed");
    let mut demo = Process(
        Command::new(PROGRAM)
            .arg("demo")
            .env("TMPDIR", folder.path())
            .stdout(File::create(&log).unwrap())
            .spawn()
            .unwrap(),
    );
    let example = wait_for("the example", || {
        Some(fs::read_to_string(&log).ok()?.split_once("curl -H ")?.1.to_owned()).filter(|rest| rest.ends_with('\n'))
    });
    let words: Vec<&str> = example.split('\'').collect();
    let agent: ureq::Agent = ureq::Agent::config_builder().proxy(None).build().into();
    let answer = agent.get(words[3]).header("Authorization", words[1].trim_start_matches("Authorization: ")).call();
    kill(Pid::from_raw(demo.0.id().cast_signed()), Signal::SIGINT).unwrap();
    assert!(demo.0.wait().unwrap().success() && answer.is_ok());
}
