//! Two nodes and keepalived, each node in a network namespace, and the peers in the test's own.

use std::process::Command;

use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::Signal;

use super::gateway::{Gateway, PROGRAM};
use super::postgres::Postgres;
use super::services::Service;
use super::*;

pub fn run(line: &str) {
    output_of(Command::new("sh").args(["-ec", &format!("PATH=$PATH:/usr/sbin; {line}")]));
}

pub struct Namespace(String);

impl Drop for Namespace {
    fn drop(&mut self) {
        run(&format!("ip netns delete {}", self.0));
    }
}

pub struct Host {
    pub gateway: Gateway,
    pub keepalived: Service,
    pub site: Site,
    pub namespace: Namespace,
}

impl Namespace {
    fn command(&self, program: &str) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.0, program]);
        command
    }

    pub fn serve(&self, site: &Site, program: &str) -> Command {
        let mut command = self.command(program);
        command.args(site.command(program, "serve").get_args());
        command
    }

    pub fn keepalived(&self, site: &Site) -> Service {
        let mut keepalived = self.command("keepalived");
        keepalived.args(["--dont-fork", "--log-console", "--no-syslog", "--vrrp"]);
        for (flag, name) in [("-f", "keepalived.conf"), ("-p", "main.pid"), ("-r", "vrrp.pid")] {
            keepalived.arg(flag).arg(site.path(name));
        }
        site.run(&mut keepalived, "keepalived.log")
    }
}

impl Host {
    fn new(number: u8, postgres: &Postgres, program: &str, configure: fn(&mut Site)) -> Self {
        let namespace = Namespace(format!("railbridge-{:x}", rand::random::<u32>()));
        run(&format!(
            "ip netns add {0}; ip link add node{number} type veth peer name eth0 netns {0}; ip link set node{number} master lan up
             ip -n {0} address add 10.83.0.{number}/24 dev eth0; ip -n {0} link set eth0 up; ip -n {0} link set lo up",
            namespace.0
        ));
        let address = |last: u8| format!("10.83.0.{last}:5060").parse().unwrap();
        let (mut site, admin) =
            (Site::at([1, 2].map(address), [11, 12].map(address)), format!("10.83.0.{number}:8080"));
        site.set("pair.name", "north").set("database.url", postgres.url(5432)).set("admin.listen", &admin);
        site.set("gsmr.networks.implicit_floor_request", false);
        configure(&mut site);
        let gateway = site.start_with(&mut namespace.serve(&site, program));

        let changes = [
            ("192.0.2.20/24", "10.83.0.1/24"),
            ("198.51.100.20/24 dev eth1", "10.83.0.2/24 dev eth0"),
            ("127.0.0.1:8080", &admin),
            ("script_user railbridge", "script_user nobody nogroup"),
        ];
        let example = include_str!("../../../config/keepalived.conf").to_owned();
        std::fs::write(
            site.path("keepalived.conf"),
            changes.iter().fold(example, |text, (old, new)| text.replace(old, new)),
        )
        .unwrap();
        Self { gateway, keepalived: namespace.keepalived(&site), site, namespace }
    }

    /// Of a gateway that has ended.
    pub fn restart(&mut self, program: &str) {
        self.gateway = self.site.start_with(&mut self.namespace.serve(&self.site, program));
    }

    /// Ends the gateway by `signal`, and waits until the one that `start` gives stands by.
    pub fn come_back(&mut self, signal: Signal, start: impl FnOnce(&Self) -> Gateway) {
        let count = |text: &str| self.site.read("keepalived.log").matches(text).count();
        let (faults, backups) = (count("Entering FAULT"), count("Entering BACKUP"));
        self.gateway.signal(signal);
        wait_for("keepalived", || (count("Entering FAULT") > faults).then_some(()));
        self.gateway.wait();
        self.gateway = start(self);
        wait_for("keepalived", || {
            (self.site.read("keepalived.log").matches("Entering BACKUP").count() > backups).then_some(())
        });
    }

    pub fn is_active(&self) -> bool {
        self.gateway.get("/readyz").status == 200
    }

    pub fn await_active(&self) {
        wait_for("a node to become active", || self.is_active().then_some(()));
    }
}

/// The first is active. The test's thread is in a namespace of its own from here on.
pub fn pair(postgres: &Postgres) -> [Host; 2] {
    pair_of(PROGRAM, postgres, |_| {})
}

pub fn pair_of(program: &str, postgres: &Postgres, configure: fn(&mut Site)) -> [Host; 2] {
    unshare(CloneFlags::CLONE_NEWNET).expect("root");
    run("ip link set lo up; ip link add lan address 02:00:00:00:00:83 type bridge; ip link set lan up
         ip address add 10.83.0.11/24 dev lan; ip address add 10.83.0.12/24 dev lan");
    let first = Host::new(21, postgres, program, configure);
    first.await_active();
    first.gateway.write_directory();
    let second = Host::new(22, postgres, program, configure);
    wait_for("keepalived", || second.site.read("keepalived.log").contains("Entering BACKUP").then_some(()));
    assert_eq!(second.gateway.get("/healthz").json()["status"], "standby");
    [first, second]
}
