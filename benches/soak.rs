//! 100,000 mixed calls, after which the gateway must be as it was and have one record for each.

#[allow(dead_code)]
#[path = "../tests/gateway/support/mod.rs"]
mod support;

use std::time::{Duration, Instant};

use serde_json::json;
use support::gateway::{Gateway, item};
use support::load::{Attempt, Load};
use support::peer::*;
use support::*;

/// Longer than a transaction lingers, so that each round reaches the full number of them.
const ROUND: u64 = 50_000;
/// The first is the warm-up.
const ROUNDS: usize = 3;
const RATE: f64 = 1000.0;
const MEMORY_MARGIN: f64 = 1.15;

fn attempt(nth: u64) -> Attempt {
    let (kind, invite) = match nth % 10 {
        0 | 1 => ("from MCPTT", Invite::from_mcptt(ANN, &format!("sip:driver.{nth:06}@iwf.example.org"), "").located()),
        2 | 3 => ("from GSM-R", Invite::from(GSMR).with(&uui("0005064029214305F1"))),
        4 => ("with floor control", Invite::from(MCPTT).offering(&with_floor(AMR, "mc_queueing"))),
        5 => ("relayed", Invite::from(MCPTT).offering(ALAW)),
        6 => ("emergency", Invite::from(GSMR).with("Resource-Priority: q735.0")),
        7 => ("group", Invite::from_gsmr(&format!("50{:05}200", nth % 100_000), "79999901")),
        8 => ("busy", Invite::from_gsmr("81230017", "81110002")),
        _ => ("unknown", Invite::from_gsmr("81230017", "81119999")),
    };
    Attempt { kind, invite, packets: 3 }
}

/// Gives the resident memory in MB, the descriptors and the media ports once all is quiet again.
fn run(gateway: &Gateway, load: &mut Load<'_>) -> [f64; 3] {
    let started = Instant::now();
    for nth in 0..ROUND {
        while started.elapsed().as_secs_f64() * RATE < nth as f64 || load.open_calls() > 50 {
            load.step();
        }
        load.place(&attempt(nth));
    }
    while load.open_calls() > 0
        || ["mcptt", "gsmr"].iter().any(|side| gateway.metric(&format!("sip_transactions{{side=\"{side}\"}}")) > 0.0)
    {
        let pause = Instant::now();
        while pause.elapsed() < Duration::from_millis(500) {
            load.step();
        }
    }
    let tally = load.take_tally();
    assert!(tally.keys().all(|(_, outcome)| ["completed", "486", "404"].contains(&outcome.as_str())), "{tally:?}");
    // The pool of database connections grows and shrinks as it likes.
    let descriptors = std::fs::read_dir(format!("/proc/{}/fd", gateway.id())).unwrap().count();
    let level = [gateway.resident_kb() / 1000.0, descriptors as f64, gateway.metric("media_ports_in_use")];
    println!("after {ROUND} calls: {:.0} MB, {} descriptors, {} ports; {tally:?}", level[0], level[1], level[2]);
    level
}

fn main() {
    let mut site = Site::new();
    let gateway = site.set("log.level", "info").start_with_directory();
    let groups = json!({"kind": "group", "home": "gsmr", "number": "50{area:5}200", "uri": "sip:area.{area}@iwf.example.org", "members": [ANN]});
    gateway.put(&item("rules", "areas"), groups);
    let (server, core) = (Peer::new(&site, MCPTT), Peer::new(&site, GSMR));
    let mut load = Load::new([&server, &core]);
    let [warm, .., after] = [(); ROUNDS].map(|()| run(&gateway, &mut load));

    gateway.await_metric("record_spool_bytes", 0);
    let records =
        site.sql("SELECT count(*), count(DISTINCT record -> 'legs' -> 0 ->> 'sip_call_id') FROM call_records");
    assert_eq!(records, format!("{0}|{0}", ROUND * ROUNDS as u64));
    assert!(after[0] <= warm[0] * MEMORY_MARGIN && after[1] <= warm[1] + 8.0 && after[2] == 0.0);
    println!("each call has one record");
}
