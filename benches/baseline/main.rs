//! Railbridge beside Kamailio with rtpengine, in turn and under the same load. `scripts/benchmark` runs
//! this; the arguments pick some of the [`PARTS`].

mod calls;
mod speech;
mod stack;
#[allow(dead_code)]
#[path = "../../tests/gateway/support/mod.rs"]
mod support;

use std::time::{Duration, Instant};

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use calls::{SHORT_CALL, TURNS_UNTIL_EXPIRY, cpu_per_call};
use stack::{Cpu, Stack, percentile};

const ALIASES: u32 = 100_000;
const TURNS: usize = 7;
const TURN: Duration = Duration::from_secs(12);
/// By back end: about half a core's worth.
const TRANSCODED_CALLS: [(&str, usize); 2] = [("system", 30), ("builtin", 12)];
const RELAYED_CALLS: usize = 200;
const HELD_CALLS: u32 = 2000;

const PARTS: [(&str, fn()); 8] = [
    ("calls", call_cost),
    ("capture", capture),
    ("transcoding", transcoding),
    ("relay", relay),
    ("delay", delay),
    ("memory", memory),
    ("scale", scale),
    ("rate", rate),
];

fn railbridge() -> Stack {
    Stack::railbridge(ALIASES, ("media.amr_wb_backend", "system".into()))
}

/// A shared machine's speed drifts by a third within minutes, so the stacks take many short turns.
fn in_turns<T, const N: usize>(turns: usize, measure: impl Fn(usize) -> T) -> [Vec<T>; N] {
    let mut results = [(); N].map(|()| Vec::new());
    (0..turns * N).for_each(|turn| results[turn % N].push(measure(turn % N)));
    results
}

/// Prints the medians, and the median and range of the ratios within each turn.
fn compare(work: &str, ours: &[Cpu], other: &str, theirs: &[Cpu]) {
    let median = |turns: &[Cpu], part: fn(&Cpu) -> f64| percentile(turns.iter().map(part), 50);
    let [low, ratio, high] =
        [0, 50, 99].map(|rank| percentile(ours.iter().zip(theirs).map(|(ours, theirs)| ours.own / theirs.own), rank));
    let (own, database, theirs) =
        (median(ours, |it| it.own), median(ours, |it| it.database), median(theirs, |it| it.own));
    println!(
        "{work}: {own:.2} ms (PostgreSQL {database:.2}), {other} {theirs:.2} ms; ratio {ratio:.2} ({low:.2} to {high:.2})"
    );
}

fn call_cost() {
    let stacks = [Stack::baseline(), railbridge()];
    let turns = in_turns(TURNS_UNTIL_EXPIRY + TURNS + 1, |which| calls::take_turn(&stacks[which], SHORT_CALL, TURN));
    let [baseline, ours] = turns.map(|turns| cpu_per_call(&turns));
    compare("CPU per call", &ours, "baseline", &baseline);
}

fn capture() {
    let stacks = [railbridge(), Stack::railbridge(ALIASES, ("records.capture_kilobytes", 0.into()))];
    let turns = in_turns(TURNS_UNTIL_EXPIRY + 4, |which| calls::take_turn(&stacks[which], SHORT_CALL, TURN));
    let [kept, without] = turns.map(|turns| cpu_per_call(&turns));
    compare("CPU per call with its SIP messages kept", &kept, "without", &without);
    let [kept, without] = stacks.map(|stack| stack.stored_octets_per_call().unwrap());
    println!("Stored for a call: {kept} octets, and {without} without its SIP messages");
}

fn compare_speech(work: &str, ours: Stack, calls: usize, is_transcoded: bool) {
    let stacks = [Stack::baseline(), ours];
    let turns: [_; 2] = in_turns(TURNS, |which| speech::measure(&stacks[which], calls, is_transcoded));
    let [baseline, ours] = turns.each_ref().map(|turns| turns.iter().map(|it| it.cpu).collect::<Vec<_>>());
    compare(&format!("CPU per call-second, {work}"), &ours, "baseline", &baseline);
    println!("  shares of the media threads: {:?}%", stacks[1].media_shares());
    let [baseline, ours] = turns.map(|turns| [0, 1].map(|side| percentile(turns.iter().map(|it| it.delay[side]), 50)));
    println!("  speech delay to MCPTT and to GSM-R: {ours:.1?} ms, baseline {baseline:.1?} ms");
}

fn transcoding() {
    for (backend, calls) in TRANSCODED_CALLS {
        compare_speech(
            &format!("{backend} codec"),
            Stack::railbridge(ALIASES, ("media.amr_wb_backend", backend.into())),
            calls,
            true,
        );
    }
}

fn relay() {
    compare_speech("relayed", railbridge(), RELAYED_CALLS, false);
}

fn delay() {
    for (message, [median, high]) in
        ["an INVITE", "a floor message", "a bare echo"].into_iter().zip(calls::delays(&railbridge()))
    {
        println!("Delay of {message} at {} calls/s: median {median:.2} ms, 99th percentile {high:.2} ms", calls::RATE);
    }
}

fn memory() {
    let kb = speech::memory_per_call(&railbridge(), HELD_CALLS as usize);
    println!("Memory per relayed call, with {HELD_CALLS} up: {kb:.1} kB");
}

fn scale() {
    let hold = |calls: u32| Duration::from_secs((calls / calls::RATE).into());
    let stacks =
        [railbridge(), railbridge(), Stack::railbridge(10 * ALIASES, ("media.amr_wb_backend", "system".into()))];
    let holds = [HELD_CALLS / 10, HELD_CALLS, HELD_CALLS / 10].map(hold);
    let turns = in_turns(TURNS_UNTIL_EXPIRY + 4, |which| calls::take_turn(&stacks[which], holds[which], 2 * TURN));
    let [usual, held, large] = turns.map(|turns| cpu_per_call(&turns));
    compare(&format!("CPU per call with {HELD_CALLS} up"), &held, "with a tenth", &usual);
    compare(&format!("CPU per call with {} aliases", 10 * ALIASES), &large, "with a tenth", &usual);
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
        let (started, stolen) = (Instant::now(), stack::stolen_ms());
        run();
        println!(
            "  the hypervisor took {:.0}% of a core meanwhile",
            (stack::stolen_ms() - stolen) / started.elapsed().as_secs_f64() / 10.0
        );
    }
}
