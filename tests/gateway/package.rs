//! The Debian package, unpacked.

use std::process::Command;

use crate::support::gateway::PROGRAM;
use crate::support::*;

#[test]
fn the_package_has_a_working_program_a_hardened_unit_and_its_manuals() {
    let site = Site::new();
    let text = |command: &mut Command| String::from_utf8(output_of(command.current_dir(site.folder.path()))).unwrap();
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/package");
    let package = text(Command::new(script).args([".", PROGRAM]));
    text(Command::new("dpkg-deb").args(["-x", package.trim(), "."]));

    std::fs::write(site.path("etc/railbridge/ops.secret"), "what-the-installation-makes\n").unwrap();
    let program = site.path("usr/bin/railbridge");
    text(Command::new(&program).args(["check", "--config", "etc/railbridge/railbridge.toml"]));
    assert!(text(Command::new(&program).args(["demo", "--once"])).contains("went as they should"));
    // It fails above an exposure of 2.0, on a scale to 10.
    text(
        Command::new("systemd-analyze")
            .args(["security", "--offline=true", "--threshold=20"])
            .arg(site.path("lib/systemd/system/railbridge.service")),
    );
    std::fs::copy("/lib/systemd/system/keepalived.service", site.path("lib/systemd/system/keepalived.service"))
        .unwrap();
    for (unit, expected) in [("keepalived.service", "Restart: always"), ("railbridge.service", "OOMPolicy: continue")] {
        let mut verify = Command::new("systemd-analyze");
        verify.env("SYSTEMD_UNIT_PATH", format!("{}:", site.path("lib/systemd/system").display()));
        let as_read =
            verify.env("SYSTEMD_LOG_LEVEL", "debug").args(["verify", "--man=no", unit]).output().unwrap().stdout;
        let as_read = String::from_utf8(as_read).unwrap();
        assert!(as_read.contains(expected), "{as_read}");
    }
    let licences = text(Command::new("zcat").arg("usr/share/doc/railbridge/third-party-licences.gz"));
    assert!(
        licences.lines().any(|line| line.starts_with("tokio v") && line.ends_with(" MIT"))
            && licences.contains("Permission is hereby granted")
    );
    assert!(text(Command::new("zcat").arg("usr/share/man/man1/railbridge-sim-call.1.gz")).contains("eMLPP"));
    let complete = "source usr/share/bash-completion/completions/railbridge; COMP_WORDS=(railbridge dec); COMP_CWORD=1; \
        _railbridge railbridge dec railbridge; echo $COMPREPLY";
    assert_eq!(text(Command::new("bash").args(["-c", complete])).trim(), "decode");
}
