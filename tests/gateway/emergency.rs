//! The railway emergency call, where it depends on the process: its descriptors, its start and its stop.

use std::net::UdpSocket;
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::json;

use crate::support::gateway::{Gateway, item};
use crate::support::peer::*;
use crate::support::*;

const REC: &str = "5012345299";

fn start(site: &Site) -> (Gateway, [Peer; 2]) {
    let gateway = site.start_with_directory();
    let group = json!({"home": "gsmr", "number": REC, "members": [ANN]});
    assert_eq!(gateway.put(&item("groups", "sip:area@iwf.example.org"), group).status, 201);
    (gateway, [MCPTT, GSMR].map(|side| Peer::new(site, side)))
}

/// Gives the 200 that the anchor has got.
fn raise([server, anchor]: &[Peer; 2]) -> String {
    connect(anchor, &Invite::from_gsmr(REC, "79999901"), server, &Body::audio(&with_floor(AMR, "")))
}

#[test]
fn it_preempts_when_ordinary_calls_have_used_up_the_descriptors() {
    let site = Site::new();
    let (gateway, [server, core]) = &start(&site);
    let open = std::fs::read_dir(format!("/proc/{}/fd", gateway.id())).unwrap().count();
    output_of(Command::new("prlimit").arg(format!("--pid={}", gateway.id())).arg(format!("--nofile={}", open + 40)));
    for nth in 0..15 {
        core.send(&core.invite(&Invite::from(GSMR), &format!("ordinary{nth}")));
    }
    core.receive("SIP/2.0 503");
    core.send(&core.invite(&Invite::from_gsmr(REC, "79999901"), "emergency"));
    assert!(std::iter::repeat_with(|| server.receive("INVITE")).any(|invite| invite.contains("emergency-ind")));
    assert!(header(&core.receive("SIP/2.0 480"), "Reason").contains("cause=8;"));
}

#[test]
fn it_crosses_during_a_drain_and_goes_on_after_the_next_start() {
    let mut site = Site::new();
    let (mut gateway, peers) = start(site.set("calls.drain_seconds", 3));
    connect(&peers[GSMR], &Invite::from(GSMR), &peers[MCPTT], &answer_of(MCPTT));
    gateway.signal(Signal::SIGTERM);
    wait_for("the drain", || gateway.logged("draining").pop());
    let answer = raise(&peers);
    assert_ne!(header(&peers[GSMR].accept("BYE"), "Call-ID"), header(&answer, "Call-ID"));
    peers[MCPTT].accept("BYE");
    assert!(gateway.wait().success());

    let gateway = site.start();
    gateway.await_metric(r#"calls_restored_total{outcome="resumed"}"#, 1);
    peers[GSMR].send(&peers[GSMR].request("BYE", 2, &answer));
    assert_eq!(element(&peers[MCPTT].accept("MESSAGE"), "emergency-ind"), Some("false"));
    gateway.await_records(2);
    let records = gateway.get("/api/v1/call-records?emergency=true").json();
    assert_eq!(records["items"][0]["emergencies"][0]["parties"][1]["state"], "in");
}

#[test]
fn it_is_not_refused_while_the_gateway_starts_with_peers_listed_by_name() {
    let (mut site, sip) = (Site::new(), UdpSocket::bind("127.0.0.1:0").unwrap());
    sip.set_read_timeout(Some(PATIENCE)).unwrap();
    site.set("gsmr.networks.peers", [format!("udp:localhost:{}", sip.local_addr().unwrap().port())]);
    let (gateway, [server, anchor]) = start(&site);
    let anchor = Peer { sip, ..anchor };
    drop(gateway);
    let invite = anchor.invite(&Invite::from_gsmr(REC, "79999901"), "early");
    std::thread::scope(|scope| {
        let starting = scope.spawn(|| site.start());
        while !starting.is_finished() {
            anchor.send(&invite);
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
        assert!(anchor.receive("SIP/2.0").starts_with("SIP/2.0 100"));
        assert!(server.receive("INVITE").contains("emergency-ind"));
    });
}
