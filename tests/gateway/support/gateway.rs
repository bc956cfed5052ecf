//! A gateway process, on loopback addresses of its own.

use std::fs::{self, File};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::sync::atomic::{AtomicU8, Ordering};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::*;

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_railbridge");
pub const ADMIN: &str = "the-admins-secret";
pub const VIEWER: &str = "the-viewers-secret";

/// The addresses, folder and settings of one test.
pub struct Site {
    pub folder: TempDir,
    /// Where the gateway listens, and where its peers do, by side.
    pub listen: [SocketAddr; 2],
    pub peers: [SocketAddr; 2],
    pub settings: toml::Table,
}

impl Site {
    pub fn new() -> Self {
        static SITES: AtomicU8 = AtomicU8::new(1);
        let (run, site) = (1 + (std::process::id() % 250) as u8, SITES.fetch_add(1, Ordering::Relaxed));
        let host = |last| SocketAddr::new(IpAddr::V4(Ipv4Addr::new(127, run, site, last)), 5060);
        Self::at([host(1), host(2)], [host(11), host(12)])
    }

    pub fn at(listen: [SocketAddr; 2], peers: [SocketAddr; 2]) -> Self {
        let settings = include_str!("../../../config/railbridge.toml").parse().unwrap();
        let mut site = Self { folder: tempfile::tempdir().unwrap(), listen, peers, settings };
        let tokens = json!([{"name": "ops", "role": "admin", "secret": ADMIN}, {"name": "wall", "role": "viewer", "secret": VIEWER}]);
        site.set("state_dir", "state").set("admin.listen", "127.0.0.1:0").set("admin.tokens", tokens);
        site.set("log.format", "json").set("log.level", "debug").set("calls.drain_seconds", 0);
        for (side, (table, list)) in [("mcptt", "systems"), ("gsmr", "networks")].into_iter().enumerate() {
            site.set(&format!("{table}.listen"), listen[side].to_string());
            site.set(&format!("{table}.{list}.peers"), [format!("udp:{}", peers[side])]);
            site.set(&format!("{table}.{list}.probe_interval_seconds"), 0);
        }
        site
    }

    /// A list of tables in `key` stands for its first.
    pub fn set(&mut self, key: &str, value: impl serde::Serialize) -> &mut Self {
        let (path, last) = key.rsplit_once('.').unwrap_or(("", key));
        let table = path.split_terminator('.').fold(&mut self.settings, |table, name| {
            match table.entry(name).or_insert(toml::Table::new().into()) {
                toml::Value::Array(tables) => tables[0].as_table_mut().unwrap(),
                other => other.as_table_mut().unwrap(),
            }
        });
        table.insert(last.into(), toml::Value::try_from(value).unwrap());
        self
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn command(&self, program: impl AsRef<Path>, action: &str) -> Command {
        fs::write(self.path("railbridge.toml"), self.settings.to_string()).unwrap();
        let mut command = Command::new(program.as_ref());
        command.args(action.split(' ')).arg("--config").arg(self.path("railbridge.toml"));
        command
    }

    pub fn start(&self) -> Gateway {
        self.start_with(&mut self.command(PROGRAM, "serve"))
    }

    pub fn start_with(&self, command: &mut Command) -> Gateway {
        self.try_start_with(command).unwrap_or_else(|log| panic!("the gateway has exited:\n{log}"))
    }

    pub fn refusal_to_start(&self) -> String {
        self.try_start_with(&mut self.command(PROGRAM, "serve")).err().expect("it has started")
    }

    /// Gives its log if it exits.
    pub fn try_start_with(&self, command: &mut Command) -> Result<Gateway, String> {
        let log = self.path("gateway.log");
        let process = command.stderr(File::create(&log).unwrap()).spawn().unwrap();
        let mut gateway = Gateway { process, log, base: String::new() };
        let ready = wait_for("the gateway to be ready", || match gateway.process.try_wait().unwrap() {
            Some(_) => Some(Err(gateway.log())),
            None => gateway.logged("ready").pop().map(Ok),
        });
        gateway.base = format!("http://{}", ready?["admin"].as_str().unwrap());
        Ok(gateway)
    }

    /// Runs a command that is a client of `gateway`, and gives what it prints.
    pub fn tell(&self, gateway: &Gateway, action: &str) -> String {
        String::from_utf8(output_of(self.command(PROGRAM, action).args(["--url", &gateway.base])))
            .unwrap()
            .trim()
            .into()
    }

    #[track_caller]
    pub fn await_saved(&self, text: &str) {
        wait_for("the saved directory", || self.read("state/directory.jsonl").contains(text).then_some(()));
    }

    pub fn start_with_directory(&self) -> Gateway {
        let gateway = self.start();
        gateway.write_directory();
        gateway
    }
}

pub fn item(collection: &str, id: &str) -> String {
    format!("/api/v1/{collection}/{}", utf8_percent_encode(id, NON_ALPHANUMERIC))
}

pub struct Reply {
    pub status: u16,
    headers: ureq::http::HeaderMap,
    pub text: String,
}

impl Reply {
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.text).unwrap_or_else(|_| panic!("{}: {}", self.status, self.text))
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    /// The `detail` of an RFC 9457 problem with that status.
    #[track_caller]
    pub fn problem(&self, status: u16) -> String {
        assert_eq!((self.status, self.header("content-type")), (status, "application/problem+json"), "{}", self.text);
        assert_eq!(self.json()["status"], status);
        self.json()["detail"].as_str().unwrap().into()
    }
}

pub struct Gateway {
    process: Child,
    log: PathBuf,
    pub base: String,
}

impl Gateway {
    pub fn request(&self, method: &str, path: &str, headers: &[(&str, &str)], body: &str) -> Reply {
        let agent: ureq::Agent = ureq::Agent::config_builder()
            .proxy(None)
            .http_status_as_error(false)
            .timeout_global(Some(3 * PATIENCE))
            .build()
            .into();
        let request = ureq::http::Request::builder().method(method).uri(format!("{}{path}", self.base));
        let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        let (head, mut body) = agent.run(request.body(body).unwrap()).unwrap().into_parts();
        Reply { status: head.status.as_u16(), headers: head.headers, text: body.read_to_string().unwrap() }
    }

    pub fn as_admin(&self, method: &str, path: &str, headers: &[(&str, &str)], body: &str) -> Reply {
        self.request(method, path, &[&[("Authorization", format!("Bearer {ADMIN}").as_str())], headers].concat(), body)
    }

    pub fn get(&self, path: &str) -> Reply {
        self.as_admin("GET", path, &[], "")
    }

    pub fn put(&self, path: &str, entry: Value) -> Reply {
        self.as_admin("PUT", path, &[], &entry.to_string())
    }

    pub fn delete(&self, path: &str) -> Reply {
        self.as_admin("DELETE", path, &[], "")
    }

    /// One in which Bob and cab 18 share their location.
    pub fn write_directory(&self) {
        for (collection, id, entry) in [
            ("users", ANN, json!({"home": "mcptt", "numbers": ["81110001"]})),
            ("users", BOB, json!({"home": "mcptt", "numbers": ["81110002"], "share_location": true})),
            ("users", CAB_17, json!({"home": "gsmr", "numbers": ["81230017"]})),
            ("users", CAB_18, json!({"home": "gsmr", "numbers": ["81230018"], "share_location": true})),
            ("aliases", SIGNALLER, json!({"home": "mcptt", "number": "71234501"})),
            (
                "rules",
                "drivers",
                json!({"home": "gsmr", "number": "2{train:5-8}01", "uri": "sip:driver.{train}@iwf.example.org"}),
            ),
        ] {
            assert_eq!(self.put(&item(collection, id), entry).status, 201);
        }
    }

    /// They are `sip:engine.N@iwf.example.org`, from 0 on.
    pub fn import_aliases(&self, count: u32) {
        let rows = (0..count).map(|engine| format!("sip:engine.{engine}@iwf.example.org,gsmr,3{engine:08}01\n"));
        let file = format!("alias,home,number\n{}", rows.collect::<String>());
        assert_eq!(self.as_admin("POST", "/api/v1/import/aliases", &[], &file).json()["added"], count);
    }

    /// The value of the series `railbridge_{series}`, or 0.
    pub fn metric(&self, series: &str) -> f64 {
        let (text, prefix) = (self.get("/metrics").text, format!("railbridge_{series} "));
        text.lines().find_map(|line| line.strip_prefix(&prefix)).map_or(0.0, |value| value.parse().unwrap())
    }

    pub fn routes(&self, number: &str) -> bool {
        self.get(&format!("/api/v1/resolve?callee={number}")).json()["routable"] == true
    }

    /// The details of those that stand.
    pub fn alarms(&self, kind: &str) -> Vec<String> {
        let all = self.get("/api/v1/status").json()["alarms"].as_array().cloned().unwrap_or_default();
        all.iter().filter(|alarm| alarm["kind"] == kind).map(|alarm| alarm["detail"].as_str().unwrap().into()).collect()
    }

    /// In the status and in its metric.
    #[track_caller]
    pub fn await_alarm(&self, kind: &str, text: &str) {
        wait_for(&format!("{kind}: {text}"), || {
            self.alarms(kind).iter().any(|detail| detail.contains(text)).then_some(())
        });
        self.await_metric(&format!("alarm{{kind=\"{kind}\"}}"), 1);
    }

    #[track_caller]
    pub fn await_no_alarm(&self, kind: &str) {
        self.await_metric(&format!("alarm{{kind=\"{kind}\"}}"), 0);
    }

    pub fn id(&self) -> u32 {
        self.process.id()
    }

    #[allow(dead_code, reason = "only the benchmarks ask")]
    pub fn resident_kb(&self) -> f64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        status.split("VmRSS:").nth(1).unwrap().split_whitespace().next().unwrap().parse().unwrap()
    }

    pub fn kill(&mut self) {
        self.signal(Signal::SIGKILL);
        self.wait();
    }

    /// Waits until the series `railbridge_{series}` has `value`.
    #[track_caller]
    pub fn await_metric(&self, series: &str, value: u64) {
        let line = format!("railbridge_{series} {value}");
        wait_for(&line, || self.get("/metrics").text.lines().any(|found| found == line).then_some(()));
    }

    #[track_caller]
    pub fn await_records(&self, count: usize) {
        let rows = || {
            Some(self.get("/api/v1/export/call-records"))
                .filter(|it| it.status == 200)
                .map(|it| it.text.lines().count())
        };
        wait_for(&format!("{count} records"), || rows().filter(|rows| *rows == 1 + count));
    }

    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    /// The log's lines whose message starts so.
    pub fn logged(&self, message: &str) -> Vec<Value> {
        let lines = self.log().lines().filter_map(|line| serde_json::from_str::<Value>(line).ok()).collect::<Vec<_>>();
        lines
            .into_iter()
            .filter(|line| line["message"].as_str().is_some_and(|text| text.starts_with(message)))
            .collect()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.id().cast_signed()), signal).unwrap();
    }

    pub fn wait(&mut self) -> ExitStatus {
        wait_for("the gateway to exit", || self.process.try_wait().unwrap())
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        if self.process.try_wait().unwrap().is_none() {
            self.signal(Signal::SIGTERM);
            let _ = self.process.wait();
        }
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<&str> = log.lines().collect();
            eprintln!("The end of the gateway's log:\n{}", lines[lines.len().saturating_sub(60)..].join("\n"));
        }
    }
}
