//! Railbridge beside Kamailio with rtpengine, in turn and under the same load. `scripts/benchmark` runs
//! this; the arguments pick some of the [`PARTS`].

mod calls;
mod speech;
mod stack;
#[allow(dead_code)]
#[path = "../../tests/gateway/support/mod.rs"]
mod support;

use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use calls::{SHORT_CALL, cpu_per_call};
use stack::{Cpu, Stack};

const ALIASES: u32 = 100_000;
const TRANSCODED_CALLS: usize = 30;
const RELAYED_CALLS: usize = 200;
const HELD_CALLS: u32 = 2000;

const PARTS: [(&str, fn()); 7] = [
    ("calls", call_cost),
    ("transcoding", transcoding),
    ("relay", relay),
    ("delay", delay),
    ("memory", memory),
    ("scale", scale),
    ("rate", rate),
];

fn railbridge() -> Stack {
    Stack::railbridge(ALIASES, "system")
}

fn compare(work: &str, ours: Cpu, (other, theirs): (&str, Cpu)) {
    let (Cpu { own, database }, theirs) = (ours, theirs.own);
    println!("{work}: {own:.2} ms (PostgreSQL {database:.2}), {other} {theirs:.2} ms, ratio {:.2}", own / theirs);
}

fn call_cost() {
    let baseline = cpu_per_call(&Stack::baseline(), SHORT_CALL);
    compare("CPU per call", cpu_per_call(&railbridge(), SHORT_CALL), ("baseline", baseline));
}

fn transcoding() {
    let baseline = speech::measure(&Stack::baseline(), TRANSCODED_CALLS, true);
    for backend in ["system", "builtin"] {
        let stack = Stack::railbridge(ALIASES, backend);
        let ours = speech::measure(&stack, TRANSCODED_CALLS, true);
        compare(&format!("CPU per transcoded call-second, {backend} codec"), ours.cpu, ("baseline", baseline.cpu));
        println!("  shares of the media threads: {:?}%", stack.media_shares());
        println!("  speech delay to MCPTT and to GSM-R: {:.0?} ms, baseline {:.0?} ms", ours.delay, baseline.delay);
    }
}

fn relay() {
    let baseline = speech::measure(&Stack::baseline(), RELAYED_CALLS, false).cpu;
    let ours = speech::measure(&railbridge(), RELAYED_CALLS, false).cpu;
    compare("CPU per relayed call-second", ours, ("baseline", baseline));
}

fn delay() {
    for (message, [median, high]) in ["an INVITE", "a floor message"].into_iter().zip(calls::delays(&railbridge())) {
        println!("Delay of {message} at {} calls/s: median {median:.2} ms, 99th percentile {high:.2} ms", calls::RATE);
    }
}

fn memory() {
    let kb = speech::memory_per_call(&railbridge(), HELD_CALLS as usize);
    println!("Memory per relayed call, with {HELD_CALLS} up: {kb:.1} kB");
}

fn scale() {
    let hold = |calls: u32| Duration::from_secs((calls / calls::RATE).into());
    let usual = ("with a tenth", cpu_per_call(&railbridge(), hold(HELD_CALLS / 10)));
    compare(&format!("CPU per call with {HELD_CALLS} up"), cpu_per_call(&railbridge(), hold(HELD_CALLS)), usual);
    let large = cpu_per_call(&Stack::railbridge(10 * ALIASES, "system"), hold(HELD_CALLS / 10));
    compare(&format!("CPU per call with {} aliases", 10 * ALIASES), large, usual);
}

fn rate() {
    let [baseline, ours] = [Stack::baseline, railbridge].map(calls::highest_rate);
    let ratio = f64::from(ours) / f64::from(baseline);
    println!("Highest rate held for 60 s: {ours} calls/s, baseline {baseline} calls/s, ratio {ratio:.2}");
}

fn main() {
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files).unwrap();
    let wanted: Vec<String> = std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    let names = PARTS.map(|(name, _)| name);
    assert!(wanted.iter().all(|name| names.contains(&name.as_str())), "the parts are {}", names.join(", "));
    for (_, run) in PARTS.into_iter().filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|it| it == name)) {
        run();
    }
}
