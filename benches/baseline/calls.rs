//! Calls without speech, placed and answered by SIPp.

use std::fs;
use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::json;

use crate::stack::{Cpu, Stack, percentile};
use crate::support::gateway::item;
use crate::support::peer::*;
use crate::support::services::Service;
use crate::support::*;

pub const RATE: u32 = 200;
pub const SHORT_CALL: Duration = Duration::from_millis(200);
/// By then, as many transactions expire as begin.
const WARM_UP: Duration = Duration::from_secs(35);
const WINDOW: Duration = Duration::from_secs(5);
const WINDOWS: u32 = 5;
const TRIAL: Duration = Duration::from_secs(6);
const PROOF: Duration = Duration::from_secs(60);
const FLOOR_RELEASE: u8 = 4;
const PROBES: u32 = 1000;
const PROBE_INTERVAL: Duration = Duration::from_millis(27);

struct Traffic {
    caller: Service,
    _callee: Service,
    calls: u32,
    /// If SIPp takes longer, the rate was not held.
    due: Instant,
}

impl Traffic {
    /// The caller has port 5070, which leaves the MCPTT peer's own port free.
    fn start(stack: &Stack, rate: u32, hold: Duration, duration: Duration) -> Self {
        let (site, calls) = (&stack.site, rate * duration.as_secs() as u32);
        let callees =
            (0..20_000).map(|_| format!("sip:engine.{}@iwf.example.org\n", rand::random_range(0..stack.aliases)));
        fs::write(site.path("callees.csv"), format!("SEQUENTIAL\n{}", callees.collect::<String>())).unwrap();
        // A proxy with two workers lets a 200 overtake its 180, which is no fault of the call.
        let sipp = |name: &str, scenario: &str, side: usize, more: String| {
            fs::write(site.path(&format!("{name}.xml")), scenario).unwrap();
            let host = site.peers[side].ip();
            let arguments = format!(
                "-sf {name}.xml -i {host} -mi {host} -ci 127.0.0.1 -bind_local -nostdin -buff_size 4194304 \
                 -default_behaviors none -recv_timeout 32000 {more}"
            );
            site.run(Command::new("sipp").args(arguments.split_whitespace()), &format!("{name}.log"))
        };
        let callee = sipp("callee", include_str!("callee.xml"), GSMR, "-p 5060 -mp 7000".into());
        await_listener(site.peers[GSMR], false);
        let load = format!("-r {rate} -m {calls} -l 100000 -d {} -inf callees.csv", hold.as_millis());
        let caller = sipp(
            "caller",
            include_str!("caller.xml"),
            MCPTT,
            format!("-p 5070 -mp 7000 {load} {}", site.listen[MCPTT]),
        );
        Self { caller, _callee: callee, calls, due: Instant::now() + duration + hold + Duration::from_secs(3) }
    }

    /// Whether every call was completed, and in time.
    fn has_succeeded(&mut self) -> bool {
        while Instant::now() < self.due {
            match self.caller.0.0.try_wait().unwrap() {
                Some(status) => return status.success(),
                None => std::thread::sleep(Duration::from_millis(50)),
            }
        }
        false
    }

    fn finish(mut self, stack: &Stack) {
        assert!(self.has_succeeded(), "calls have failed:\n{}", stack.site.read("caller.log"));
        stack.await_records(self.calls);
    }
}

pub fn cpu_per_call(stack: &Stack, hold: Duration) -> Cpu {
    let traffic = Traffic::start(stack, RATE, hold, WARM_UP + WINDOW * WINDOWS + Duration::from_secs(1));
    std::thread::sleep(WARM_UP);
    let cpu = stack.median_cpu(WINDOWS as usize, WINDOW, RATE.into());
    traffic.finish(stack);
    cpu
}

/// Short trials find the neighbourhood. From there it goes down in steps of 10% until one rate is held.
pub fn highest_rate(start: impl Fn() -> Stack) -> u32 {
    let is_held = |stack: &Stack, rate: u32, duration: Duration| {
        let is_held = Traffic::start(stack, rate, SHORT_CALL, duration).has_succeeded();
        eprintln!("  {rate} calls/s for {duration:?}: {}", if is_held { "held" } else { "not held" });
        is_held
    };
    let mut rising = std::iter::successors(Some(500), |rate| Some(rate * 5 / 4));
    let stack = start();
    let too_high = rising.find(|rate| !is_held(&stack, *rate, TRIAL)).unwrap();
    drop(stack);
    let falling = std::iter::successors(Some(too_high), |rate| Some(rate * 9 / 100 * 10));
    falling.skip(1).find(|rate| is_held(&start(), *rate, PROOF)).unwrap()
}

/// The medians and 99th percentiles in ms, beside SIPp's calls: from an INVITE in to the INVITE out, and
/// from a Floor Request in to the Floor Granted out.
pub fn delays(stack: &Stack) -> [[f64; 2]; 2] {
    let site = &stack.site;
    let beside = Site::at(site.listen, [site.peers[MCPTT], (site.peers[GSMR].ip(), 5070).into()]);
    let (server, core) = (Peer::new(&beside, MCPTT), Peer::new(&beside, GSMR));
    let traffic = Traffic::start(stack, RATE, SHORT_CALL, PROBE_INTERVAL * PROBES + Duration::from_secs(8));
    let group = json!({"home": "gsmr", "number": "5012345200", "members": [ANN]});
    stack.gateway().unwrap().put(&item("groups", "sip:area@iwf.example.org"), group);
    connect(
        &core,
        &Invite::from_gsmr("5012345200", "79999901"),
        &server,
        &Body::audio(&with_floor(AMR, "mc_queueing")),
    );
    let probe = |nth: u32| {
        std::thread::sleep(PROBE_INTERVAL / 2);
        let (request, started) = (core.invite(&Invite::from(GSMR), &format!("probe-{nth}")), Instant::now());
        core.send(&request);
        let (onward, invite_delay) = (server.receive("INVITE"), started.elapsed());
        server.send(&server.response(&onward, 200, &answer_of(MCPTT)));
        core.send(&core.request("BYE", 2, &core.acknowledge()));
        server.accept("BYE");

        std::thread::sleep(PROBE_INTERVAL / 2);
        let started = Instant::now();
        server.send_floor(FLOOR_REQUEST, &[]);
        server.receive_floor(FLOOR_GRANTED);
        let floor_delay = started.elapsed();
        server.send_floor(FLOOR_RELEASE, &[]);
        (invite_delay.as_secs_f64() * 1000.0, floor_delay.as_secs_f64() * 1000.0)
    };
    let (invites, floors): (Vec<f64>, Vec<f64>) = (0..PROBES).map(probe).unzip();
    traffic.finish(stack);
    [invites, floors].map(|delays| [50, 99].map(|rank| percentile(delays.clone(), rank)))
}
