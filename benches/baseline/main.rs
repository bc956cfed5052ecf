//! Railbridge beside Kamailio with rtpengine, in turn and under the same load. `scripts/benchmark` runs
//! this; the arguments pick some of the [`PARTS`].

mod bare;
mod calls;
mod capacity;
mod speech;
mod stack;
#[allow(dead_code)]
#[path = "../../tests/gateway/support/mod.rs"]
mod support;

use std::time::{Duration, Instant};

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use calls::{Call, SHORT_CALL, TURNS_UNTIL_EXPIRY, cpu_per_call};
use stack::{Cpu, Stack, percentile};

const ALIASES: u32 = 100_000;
const TURNS: usize = 7;
const TURN: Duration = Duration::from_secs(12);
/// By back end: what takes the slower stack about half a core.
const FIXED_POINT_CALLS: [(&str, usize); 2] = [("system", 30), ("builtin", 12)];
const TRANSCODED_CALLS: usize = 50;
const RELAYED_CALLS: usize = 200;
const HELD_CALLS: u32 = 2000;
/// From the answer until GSM-R is sent silence.
const SILENCE_AFTER: Duration = Duration::from_secs(2);

const PARTS: [(&str, fn()); 11] = [
    ("calls", call_cost),
    ("capture", capture),
    ("transcoding", transcoding),
    ("fixed-point", fixed_point),
    ("capacity", capacity),
    ("relay", relay),
    ("delay", delay),
    ("memory", memory),
    ("scale", scale),
    ("silence", silence),
    ("rate", rate),
];

fn railbridge() -> Stack {
    Stack::railbridge(ALIASES, &[])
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
    let stacks = [railbridge(), Stack::railbridge(ALIASES, &[("records.capture_kilobytes", 0.into())])];
    let turns = in_turns(TURNS_UNTIL_EXPIRY + 4, |which| calls::take_turn(&stacks[which], SHORT_CALL, TURN));
    let [kept, without] = turns.map(|turns| cpu_per_call(&turns));
    compare("CPU per call with its SIP messages kept", &kept, "without", &without);
    let [kept, without] = stacks.map(|stack| stack.stored_octets_per_call().unwrap());
    println!("Stored for a call: {kept} octets, and {without} without its SIP messages");
}

/// Gives our CPU for a call-second.
fn compare_speech(work: &str, ours: Stack, calls: usize, is_transcoded: bool) -> f64 {
    let stacks = [Stack::baseline(), ours];
    let turns: [_; 2] = in_turns(TURNS, |which| speech::measure(&stacks[which], calls, is_transcoded));
    let [baseline, ours] = turns.each_ref().map(|turns| turns.iter().map(|it| it.cpu).collect::<Vec<_>>());
    compare(&format!("CPU per call-second, {work}"), &ours, "baseline", &baseline);
    println!("  shares of the media threads: {:?}%", stacks[1].media_shares());
    let [theirs, own] = turns.map(|turns| [0, 1].map(|side| percentile(turns.iter().map(|it| it.delay[side]), 50)));
    println!("  speech delay to MCPTT and to GSM-R: {own:.1?} ms, baseline {theirs:.1?} ms");
    percentile(ours.iter().map(|it| it.own), 50)
}

fn transcoding() {
    compare_speech("transcoded", railbridge(), TRANSCODED_CALLS, true);
}

fn fixed_point() {
    for (backend, calls) in FIXED_POINT_CALLS {
        let ours = Stack::railbridge(ALIASES, &[("media.amr_wb_backend", backend.into())]);
        compare_speech(&format!("{backend} codec"), ours, calls, true);
    }
}

fn capacity() {
    let settings = [("calls.max_transcoded_calls", 10_000.into()), ("media.amr_wb_dtx", false.into())];
    let baseline = highest(50, "transcoded calls", Stack::baseline, capacity::hold);
    let ours = highest(200, "transcoded calls", || Stack::railbridge(ALIASES, &settings), capacity::hold);
    println!("Most transcoded calls held for 60 s with no late packet: {ours}, baseline {baseline}");
}

fn relay() {
    let ours = compare_speech("relayed", railbridge(), RELAYED_CALLS, false);
    let bare = percentile((0..TURNS).map(|_| bare::relay(RELAYED_CALLS)), 50);
    println!("  a bare loop: {bare:.2} ms; ratio {:.2}", ours / bare);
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

/// Calls that last so long that `calls` are up.
fn held(calls: u32, gets_silence: bool) -> Call {
    Call { length: Duration::from_secs((calls / calls::RATE).into()), gets_silence }
}

fn cpu_per_held_call<const N: usize>(stacks: [Stack; N], calls: [Call; N]) -> [Vec<Cpu>; N] {
    let turns = in_turns(TURNS_UNTIL_EXPIRY + 4, |which| calls::take_turn(&stacks[which], calls[which], 2 * TURN));
    turns.map(|turns| cpu_per_call(&turns))
}

fn scale() {
    let stacks = [railbridge(), railbridge(), Stack::railbridge(10 * ALIASES, &[])];
    let [usual, many, large] =
        cpu_per_held_call(stacks, [HELD_CALLS / 10, HELD_CALLS, HELD_CALLS / 10].map(|calls| held(calls, false)));
    compare(&format!("CPU per call with {HELD_CALLS} up"), &many, "with a tenth", &usual);
    compare(&format!("CPU per call with {} aliases", 10 * ALIASES), &large, "with a tenth", &usual);
}

fn silence() {
    let calls = [HELD_CALLS / 10, HELD_CALLS].map(|calls| held(calls, true));
    let [usual, many] = cpu_per_held_call([railbridge(), railbridge()], calls);
    compare(&format!("CPU per call with {HELD_CALLS} up and sent silence"), &many, "with a tenth", &usual);
    let seconds = (calls[1].length - SILENCE_AFTER).as_secs_f64();
    let packets = seconds * percentile((0..TURNS).map(|_| bare::send((seconds * f64::from(calls::RATE)) as usize)), 50);
    let rest: Vec<Cpu> = many.iter().map(|cpu| Cpu { own: cpu.own - packets, ..*cpu }).collect();
    compare(&format!("  less {packets:.2} ms that a bare loop takes to send them"), &rest, "with a tenth", &usual);
}

/// Short trials find the neighbourhood. From there it goes down in steps of 10% until a load is held for a minute.
fn highest(
    first: u32,
    unit: &str,
    start: impl Fn() -> Stack,
    hold: fn(&Stack, u32, Duration) -> Result<(), String>,
) -> u32 {
    let is_held = |stack: &Stack, load: u32, seconds: u64| {
        let outcome = hold(stack, load, Duration::from_secs(seconds));
        eprintln!("  {load} {unit} for {seconds} s: {}", outcome.as_ref().err().map_or("held", String::as_str));
        outcome.is_ok()
    };
    let mut rising = std::iter::successors(Some(first), |load| Some(load * 5 / 4));
    let stack = start();
    let too_high = rising.find(|load| !is_held(&stack, *load, 6)).unwrap();
    drop(stack);
    let falling = std::iter::successors(Some(too_high), |load| Some(load * 9 / 100 * 10));
    falling.skip(1).find(|load| is_held(&start(), *load, 60)).unwrap()
}

fn rate() {
    let [baseline, ours] = [Stack::baseline, railbridge].map(|start| highest(500, "calls/s", start, calls::hold_rate));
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
