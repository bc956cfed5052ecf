//! The time to import aliases into an empty directory, until they are in force, while calls go on.

#[allow(dead_code)]
#[path = "../tests/gateway/support/mod.rs"]
mod support;

use std::time::{Duration, Instant};

use support::peer::*;
use support::*;

const BETWEEN_CALLS: Duration = Duration::from_millis(50);

fn main() {
    for aliases in [100_000, 1_000_000] {
        let mut site = Site::new();
        let gateway = site.set("log.level", "info").start_with_directory();
        let (server, core) = (Peer::new(&site, MCPTT), Peer::new(&site, GSMR));

        std::thread::scope(|scope| {
            let import = scope.spawn(|| {
                let started = Instant::now();
                gateway.import_aliases(aliases);
                started.elapsed().as_secs_f64()
            });
            let mut set_ups = Vec::new();
            while !import.is_finished() {
                let started = Instant::now();
                let answer = connect(&server, &Invite::from(MCPTT), &core, &answer_of(GSMR));
                set_ups.push(started.elapsed());
                server.send(&server.request("BYE", 2, &answer));
                core.accept("BYE");
                std::thread::sleep(BETWEEN_CALLS);
            }
            let (seconds, slowest) = (import.join().unwrap(), set_ups.iter().max().unwrap());
            println!(
                "{aliases:>9} aliases in {seconds:.1} s; {} calls meanwhile, the slowest set up in {slowest:.0?}",
                set_ups.len()
            );
        });
    }
}
