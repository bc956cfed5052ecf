//! The two stacks, started alike and read alike.

use std::fs;
use std::ops::Sub;
use std::process::Command;
use std::time::{Duration, Instant};

use nix::unistd::Pid;

use crate::support::gateway::Gateway;
use crate::support::peer::await_listener;
use crate::support::postgres::{Postgres, family};
use crate::support::services::Service;
use crate::support::*;

/// Linux counts in these for every program, whatever its own clock.
const TICK_MS: f64 = 10.0;

pub enum Parts {
    /// Kamailio, and rtpengine.
    Baseline([Service; 2]),
    Railbridge(Gateway, Postgres),
}

pub struct Stack {
    pub parts: Parts,
    pub site: Site,
    pub aliases: u32,
}

/// Milliseconds of CPU, user and system: the stack's own, and its database's.
#[derive(Clone, Copy)]
pub struct Cpu {
    pub own: f64,
    pub database: f64,
}

impl Sub for Cpu {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        Self { own: self.own - earlier.own, database: self.database - earlier.database }
    }
}

/// A pair's addresses must be those of an interface.
fn site() -> Site {
    Site::at(free_ports("127.0.0.1"), Site::new().peers)
}

/// From a `stat` file: the times from field 14 on.
fn cpu_ms(stat: &str, fields: usize) -> f64 {
    let after_name = stat.rsplit(')').next().unwrap().split_whitespace();
    TICK_MS * after_name.skip(11).take(fields).map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>()
}

/// Children that have ended are included.
fn cpu_of(processes: Vec<Pid>) -> f64 {
    processes.iter().map(|id| cpu_ms(&fs::read_to_string(format!("/proc/{id}/stat")).unwrap_or_default(), 4)).sum()
}

/// The time for which this virtual machine has wanted a core and not had one.
pub fn stolen_ms() -> f64 {
    TICK_MS * fs::read_to_string("/proc/stat").unwrap().split_whitespace().nth(8).unwrap().parse::<f64>().unwrap()
}

impl Stack {
    pub fn baseline() -> Self {
        let mut site = site();
        site.listen[GSMR] = site.listen[MCPTT];
        let [control] = free_ports("127.0.0.1");
        let settings = "--config-file=none --foreground --log-stderr --log-level=2 --table=-1 --interface=127.0.0.1 \
            --port-min=10000 --port-max=19999 --num-threads=2";
        let mut rtpengine = Command::new("rtpengine");
        let rtpengine =
            site.run(rtpengine.args(settings.split(' ')).arg(format!("--listen-ng={control}")), "rtpengine.log");
        await_listener(control, false);

        fs::write(site.path("kamailio.cfg"), include_str!("kamailio.cfg")).unwrap();
        let mut kamailio = Command::new("kamailio");
        kamailio.args("-DD -E -m 1024 -f kamailio.cfg -Y . -w .".split(' ')).args([
            format!("-ALISTEN=udp:{}", site.listen[MCPTT]),
            format!("-ACALLEE=\"sip:04921234501@{};user=gsmr\"", site.peers[GSMR]),
            format!("-ARTPENGINE=\"udp:{control}\""),
        ]);
        let kamailio = site.run(&mut kamailio, "kamailio.log");
        await_listener(site.listen[MCPTT], false);
        Self { parts: Parts::Baseline([kamailio, rtpengine]), site, aliases: 1 }
    }

    /// As the active node of a pair, so its checkpoints go to the disk and to PostgreSQL.
    pub fn railbridge(aliases: u32, settings: &[(&str, toml::Value)]) -> Self {
        let (mut site, postgres) = (site(), Postgres::started());
        site.set("pair.name", "bench").set("database.url", postgres.url(5432)).set("log.level", "info");
        site.set("gsmr.networks.implicit_floor_request", false);
        for (key, value) in settings {
            site.set(key, value.clone());
        }
        let gateway = site.start_with_directory();
        gateway.import_aliases(aliases);
        // Or else what follows the import would count as the calls' work.
        postgres.sql("VACUUM ANALYZE");
        wait_for("the saved directory", || {
            fs::metadata(site.path("state/directory.jsonl")).ok().filter(|file| file.len() > 50 * u64::from(aliases))
        });
        Self { parts: Parts::Railbridge(gateway, postgres), site, aliases }
    }

    /// What a call's record and trace take in PostgreSQL, with their indexes.
    pub fn stored_octets_per_call(&self) -> Option<String> {
        let Parts::Railbridge(_, postgres) = &self.parts else { return None };
        Some(postgres.sql(
            "SELECT (pg_total_relation_size('call_records') + pg_total_relation_size('call_traces')) / count(*) \
             FROM call_records",
        ))
    }

    pub fn gateway(&self) -> Option<&Gateway> {
        if let Parts::Railbridge(gateway, _) = &self.parts { Some(gateway) } else { None }
    }

    /// It scrapes the metrics too, as Prometheus would.
    pub fn cpu(&self) -> Cpu {
        match &self.parts {
            Parts::Baseline(services) => {
                let processes = services.iter().flat_map(|service| family(&service.0.0.id().to_string()));
                Cpu { own: cpu_of(processes.collect()), database: 0.0 }
            }
            Parts::Railbridge(gateway, postgres) => {
                gateway.get("/metrics");
                Cpu { own: cpu_of(family(&gateway.id().to_string())), database: cpu_of(postgres.processes()) }
            }
        }
    }

    /// For each of the `units` of work that a second holds.
    pub fn cpu_over(&self, window: Duration, units: f64) -> Cpu {
        let (started, before) = (Instant::now(), self.cpu());
        std::thread::sleep(window);
        let (work, used) = (units * started.elapsed().as_secs_f64(), self.cpu() - before);
        Cpu { own: used.own / work, database: used.database / work }
    }

    /// Each media thread's share of their CPU time, in per cent.
    pub fn media_shares(&self) -> Vec<u32> {
        let tasks = self.gateway().into_iter().flat_map(|it| fs::read_dir(format!("/proc/{}/task", it.id())).unwrap());
        let stats = tasks.filter_map(|task| fs::read_to_string(task.ok()?.path().join("stat")).ok());
        let times: Vec<f64> = stats.filter(|stat| stat.contains("(media-")).map(|stat| cpu_ms(&stat, 2)).collect();
        times.iter().map(|time| (100.0 * time / times.iter().sum::<f64>()).round() as u32).collect()
    }

    /// Of SIPp's calls. The baseline keeps none.
    pub fn records(&self) -> Option<u32> {
        let Parts::Railbridge(_, postgres) = &self.parts else { return None };
        // Asking sooner would add to the database's work for nothing.
        std::thread::sleep(Duration::from_secs(1));
        let count = "SELECT count(*) FROM call_records WHERE outcome = 'answered' AND strpos(names, 'engine') > 0";
        postgres.sql(count).parse().ok()
    }
}

pub fn percentile(values: impl IntoIterator<Item = f64>, rank: usize) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values[values.len() * rank / 100]
}
