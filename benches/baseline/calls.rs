//! Calls without speech, placed and answered by SIPp.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::json;

use crate::stack::{Cpu, Stack, percentile};
use crate::support::gateway::item;
use crate::support::peer::*;
use crate::support::services::Service;
use crate::support::*;

pub const RATE: u32 = 200;
pub const SHORT_CALL: Call = Call { length: Duration::from_millis(200), gets_silence: true };
/// From then on, as many transactions expire as begin.
pub const TURNS_UNTIL_EXPIRY: usize = 1;
const FLOOR_RELEASE: u8 = 4;
const ERRORS: &str = "caller-errors.log";
const PROBES: u32 = 1000;
const PROBE_INTERVAL: Duration = Duration::from_millis(27);

#[derive(Clone, Copy)]
pub struct Call {
    pub length: Duration,
    /// Whether the callee takes speech, and so is sent G.711 silence if the call lasts.
    pub gets_silence: bool,
}

struct Traffic {
    caller: Service,
    _callee: Service,
    calls: u32,
    earlier_records: u32,
    /// If SIPp takes longer, the rate was not held.
    due: Instant,
}

impl Traffic {
    /// The caller has port 5070, which leaves the MCPTT peer's own port free.
    fn start(stack: &Stack, rate: u32, call: Call, duration: Duration) -> Self {
        let (site, calls) = (&stack.site, rate * duration.as_secs() as u32);
        let earlier_records = stack.records().unwrap_or(0);
        let callees =
            (0..20_000).map(|_| format!("sip:engine.{}@iwf.example.org\n", rand::random_range(0..stack.aliases)));
        fs::write(site.path("callees.csv"), format!("SEQUENTIAL\n{}", callees.collect::<String>())).unwrap();
        fs::write(site.path(ERRORS), "").unwrap();
        let sipp = |name: &str, scenario: &str, side: usize, more: String| {
            fs::write(site.path(&format!("{name}.xml")), scenario).unwrap();
            let host = site.peers[side].ip();
            let arguments = format!(
                "-sf {name}.xml -i {host} -mi {host} -ci 127.0.0.1 -bind_local -nostdin -buff_size 4194304 \
                 -recv_timeout 32000 {more}"
            );
            site.run(Command::new("sipp").args(arguments.split_whitespace()), &format!("{name}.log"))
        };
        let direction = if call.gets_silence { "sendrecv" } else { "sendonly" };
        let answering = format!("-p 5060 -mp 7000 -default_behaviors none -key direction {direction}");
        let callee = sipp("callee", include_str!("callee.xml"), GSMR, answering);
        await_listener(site.peers[GSMR], false);
        // Any unexpected message fails a call, except in its pause: two workers let a 200 overtake its 180.
        let load = format!(
            "-default_behaviors abortunexp -pause_msg_ign -r {rate} -m {calls} -l 100000 -d {} -inf callees.csv \
             -trace_err -error_file {ERRORS}",
            call.length.as_millis()
        );
        let caller = sipp(
            "caller",
            include_str!("caller.xml"),
            MCPTT,
            format!("-p 5070 -mp 7000 {load} {}", site.listen[MCPTT]),
        );
        Self {
            caller,
            _callee: callee,
            calls,
            earlier_records,
            due: Instant::now() + duration + call.length + Duration::from_secs(3),
        }
    }

    /// Every call must be completed, and in time.
    fn outcome(&mut self, site: &Site) -> Result<(), String> {
        let failure = loop {
            match self.caller.0.0.try_wait().unwrap() {
                Some(status) if status.success() => return Ok(()),
                Some(_) => break "calls have failed",
                None if self.due <= Instant::now() => break "calls are overdue",
                None => std::thread::sleep(Duration::from_millis(50)),
            }
        };
        let errors = site.read(ERRORS);
        let first = errors.split_once("Aborting call").and_then(|(_, rest)| rest.lines().next());
        Err(format!("{failure}{}", first.map(|reason| format!("; the first was aborted{reason}")).unwrap_or_default()))
    }

    fn finish(mut self, stack: &Stack) {
        self.outcome(&stack.site).unwrap();
        let is_recorded = |records: u32| records == self.earlier_records + self.calls;
        wait_for("a record of each call", || stack.records().is_none_or(is_recorded).then_some(()));
    }
}

/// Gives the CPU used before the first of the calls, divided by their number.
pub fn take_turn(stack: &Stack, call: Call, duration: Duration) -> Cpu {
    let (before, traffic) = (stack.cpu(), Traffic::start(stack, RATE, call, duration));
    let calls = f64::from(traffic.calls);
    traffic.finish(stack);
    Cpu { own: before.own / calls, database: before.database / calls }
}

/// A turn is charged with all until the stack's next, since timers and records come after their calls.
pub fn cpu_per_call(turns: &[Cpu]) -> Vec<Cpu> {
    turns.windows(2).map(|pair| pair[1] - pair[0]).skip(TURNS_UNTIL_EXPIRY).collect()
}

pub fn hold_rate(stack: &Stack, rate: u32, duration: Duration) -> Result<(), String> {
    Traffic::start(stack, rate, SHORT_CALL, duration).outcome(&stack.site)
}

/// The medians and 99th percentiles in ms, beside SIPp's calls: from an INVITE in to the INVITE out, from a
/// Floor Request in to the Floor Granted out, and through a thread that only echoes, which shows the machine's share.
pub fn delays(stack: &Stack) -> [[f64; 2]; 3] {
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
    let (near, far) = UnixDatagram::pair().unwrap();
    std::thread::spawn(move || (0..PROBES).for_each(|_| drop(far.recv(&mut [0]).and_then(|_| far.send(&[0])))));
    let probe = |nth: u32| {
        std::thread::sleep(PROBE_INTERVAL / 3);
        let started = Instant::now();
        let echo_delay = near.send(&[0]).and_then(|_| near.recv(&mut [0])).map(|_| started.elapsed()).unwrap();

        std::thread::sleep(PROBE_INTERVAL / 3);
        let (request, started) = (core.invite(&Invite::from(GSMR), &format!("probe-{nth}")), Instant::now());
        core.send(&request);
        let (onward, invite_delay) = (server.receive("INVITE"), started.elapsed());
        server.send(&server.response(&onward, 200, &answer_of(MCPTT)));
        core.send(&core.request("BYE", 2, &core.acknowledge()));
        server.accept("BYE");

        std::thread::sleep(PROBE_INTERVAL / 3);
        let started = Instant::now();
        server.send_floor(FLOOR_REQUEST, &[]);
        server.receive_floor(FLOOR_GRANTED);
        let floor_delay = started.elapsed();
        server.send_floor(FLOOR_RELEASE, &[]);
        [invite_delay, floor_delay, echo_delay].map(|delay| delay.as_secs_f64() * 1000.0)
    };
    let probes: Vec<[f64; 3]> = (0..PROBES).map(probe).collect();
    traffic.finish(stack);
    [0, 1, 2].map(|kind| [50, 99].map(|rank| percentile(probes.iter().map(|delays| delays[kind]), rank)))
}
