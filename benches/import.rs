//! The time to import aliases into an empty directory, until they are in force.

#[allow(dead_code)]
#[path = "../tests/gateway/support/mod.rs"]
mod support;

use std::time::Instant;

use support::Site;

fn main() {
    for aliases in [100_000, 1_000_000] {
        let mut site = Site::new();
        let gateway = site.set("log.level", "info").start();
        let rows = (0..aliases).map(|train| format!("sip:driver.{train}@iwf.example.org,gsmr,2{train:07}01\n"));
        let (file, started) = (format!("alias,home,number\n{}", rows.collect::<String>()), Instant::now());
        assert_eq!(gateway.as_admin("POST", "/api/v1/import/aliases", &[], &file).json()["added"], aliases);
        println!("{aliases:>9} aliases in {:.1} s", started.elapsed().as_secs_f64());
    }
}
