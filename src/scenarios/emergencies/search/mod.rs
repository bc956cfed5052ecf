//! A seeded search for an emergency that breaks a promise of docs/reference/emergency.md.
//!
//! The checkers are given only what crossed the wire, and share no code with the gateway.

mod alert_checker;
mod checker;
mod peers;
mod plots;
mod seen;
mod speech_checker;

use std::sync::atomic::{AtomicU64, Ordering};

use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::scenarios::prelude::*;
use alert_checker::AlertChecker;
use checker::{Checker, UNATTENDED};
use plots::Run;
use seen::{Form, Party, Seen};
use speech_checker::SpeechChecker;

/// Seeds that share a directory and a set of metrics.
const BATCH: u64 = 500;

fn world(form: Form) -> World {
    let settings = [
        (SYSTEM, "peers = ['udp:192.0.2.10:5060', 'udp:192.0.2.10:5062']\nemergency_location_override = true"),
        (NETWORK, "offer_codecs = ['PCMA', 'AMR-WB']\nemergency_location_override = true"),
        ("[emergency]", &format!("unattended_seconds = {}", UNATTENDED / 1000)),
    ];
    let mut world = match form {
        Form::Ours => World::with_rec(&settings, json!({"may_end": [BOB]})),
        Form::Hosted => World::with_hosted_rec(&settings),
        Form::ByCriteria => {
            let mut world = World::with(&[&settings[..], &[FRMCS]].concat());
            world
                .group(THEIRS, json!({"home": "mcptt", "number": REC, "mode": "adhoc", "criteria": criteria("12345")}));
            world
        }
    };
    world.user(BOB, json!({"home": "mcptt", "numbers": ["81110002"]}));
    world
}

/// Gives for how long the emergency has surely lasted, or else the promise that was broken.
fn judge(Run { log, has_speech }: &Run, form: Form) -> Result<u64, (u8, String)> {
    let (mut checker, mut speech, mut alerts) = (Checker::new(form), SpeechChecker::default(), AlertChecker::default());
    for (at, seen) in log {
        let verdict = alerts
            .see(*at, seen, checker.ends_it(seen))
            .and_then(|()| checker.see(*at, seen))
            .and_then(|()| if *has_speech { speech.see(*at, seen) } else { Ok(()) });
        verdict.map_err(|(promise, how)| (promise, format!("at {at}, {how}")))?;
    }
    has_speech.then(|| speech.finish(Party::of_group(form))).transpose()?;
    Ok(checker.tested_for)
}

fn story(run: &Run) -> String {
    let line = |(at, seen): &(u64, Seen)| {
        let sip = |way: String, it: &Msg| {
            let words = [
                it.target(),
                it.says_emergency().or(it.xml("mcptt-calling-group-id")).unwrap_or_default(),
                &it.all("Reason").concat(),
                &it.all("Warning").concat(),
            ]
            .join(" ");
            format!("{way} {} {:.10} {words}", it.kind(), it.header("Call-ID").trim_start_matches("call-id-"))
        };
        let what = match seen {
            Seen::FromPeer(party, message) => sip(format!("{party:?} >"), message),
            Seen::FromGateway(message) => sip(format!("{} <", message.side), message),
            Seen::Key(key) => format!("key {key}"),
            Seen::OperatorKills => "the operator kills it".into(),
            Seen::Outage(time) => format!("back after {time}"),
            Seen::Shortage(begins) => format!("shortage: {begins}"),
            _ => return None,
        };
        Some(format!("{at} {what}\n"))
    };
    run.log.iter().filter_map(line).collect()
}

/// The seeds take the forms in turn.
fn each_run(seeds: std::ops::Range<u64>, mut take: impl FnMut(u64, Run, Form)) {
    let _no_log = tracing::subscriber::set_default(tracing::subscriber::NoSubscriber::new());
    for form in Form::ALL {
        let mut world = world(form);
        for seed in seeds.clone().filter(|seed| seed % 3 == form as u64) {
            take(seed, plots::play(&mut world, StdRng::seed_from_u64(seed), form, seed % 40 == 0), form);
        }
    }
}

#[test]
fn a_thousand_emergencies_keep_every_promise() {
    let setting = |name, default: u64| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let (first, count) = (setting("RAILBRIDGE_SEED", 0), setting("RAILBRIDGE_EMERGENCIES", 1000));
    let (next, tested_for, broken) = (AtomicU64::new(first), AtomicU64::new(0), AtomicU64::new(0));
    let work = || {
        while let start = next.fetch_add(BATCH, Ordering::Relaxed)
            && start < first + count
            && broken.load(Ordering::Relaxed) < 20
        {
            each_run(start..(start + BATCH).min(first + count), |seed, run, form| match judge(&run, form) {
                Ok(time) => drop(tested_for.fetch_add(time, Ordering::Relaxed)),
                Err((promise, how)) => {
                    broken.fetch_add(1, Ordering::Relaxed);
                    println!("seed {seed} breaks promise {promise}: {how}\n{}", story(&run));
                }
            });
        }
    };
    std::thread::scope(|scope| {
        (0..std::thread::available_parallelism().unwrap().get()).for_each(|_| drop(scope.spawn(work)))
    });
    assert_eq!(broken.into_inner(), 0, "promises are broken");
    let seconds = tested_for.into_inner() / count / 1000;
    println!("{count} emergencies have kept every promise, for {seconds} s each on average");
    assert!(count < 100 || seconds >= 10, "the emergencies end too soon to show much");
}

/// What the wire would show of a gateway that breaks each promise.
#[test]
fn the_checkers_catch_each_promise_being_broken() {
    fn gateway(seen: &Seen, kind: &str) -> Option<Msg> {
        if let Seen::FromGateway(message) = seen { (message.kind() == kind).then(|| message.clone()) } else { None }
    }
    type Fault = fn(&Seen) -> Option<Seen>;
    let faults: [(u8, &str, Fault); 14] = [
        (2, "without an alert", |seen| gateway(seen, "MESSAGE").filter(Msg::is_ad_hoc_alert).map(|_| Seen::Nothing)),
        (3, "not cancelled", |seen| {
            gateway(seen, "MESSAGE").filter(|it| it.says_emergency().is_some()).map(|_| Seen::Nothing)
        }),
        (1, "refused", |seen| gateway(seen, "200").map(|it| Seen::FromGateway(it.replace("200 OK", "503 Busy")))),
        (2, "not called", |seen| gateway(seen, "INVITE").filter(|it| it.target() == CAROL).map(|_| Seen::Nothing)),
        (2, "no emergency", |seen| {
            gateway(seen, "BYE").filter(|it| it.side == Gsmr).map(|_| Seen::FromGateway(gsmr_invite("1", REC)))
        }),
        (2, "stale", |seen| matches!(seen, Seen::Outage(_)).then_some(Seen::Outage(20_000))),
        (3, "released", |seen| gateway(seen, "ACK").map(|it| Seen::FromGateway(it.replace("ACK", "BYE")))),
        (3, "nobody has ended it", |seen| {
            let alert = gateway(seen, "MESSAGE")?;
            Some(Seen::FromGateway(Msg::parse(
                alert.side,
                alert.hop,
                0,
                &alert.part(INFO, info(&flag("emergency-ind", false))).without("Content-Length").bytes(),
            )))
        }),
        (3, "GSM-R's call is up", |seen| matches!(seen, Seen::Key(_)).then_some(Seen::Nothing)),
        (4, "has heard", |seen| {
            matches!(seen, Seen::Heard(_, frame) if frame.iter().fold(0, |all, octet| all ^ octet) < 32)
                .then_some(Seen::Nothing)
        }),
        (5, "not given", |seen| matches!(seen, Seen::Floor { to: Party::Bob, .. }).then_some(Seen::Nothing)),
        (6, "position", |seen| gateway(seen, "BYE").map(|it| Seen::FromGateway(it.uui(POSITION)))),
        (7, "counted", |seen| matches!(seen, Seen::Unreached(_)).then_some(Seen::Unreached(0.0))),
        (7, "the record", |seen| matches!(seen, Seen::Record(_)).then(|| Seen::Record(json!({"emergency": true})))),
    ];
    let mut uncaught = Vec::from(faults);
    each_run(0..300, |_, run, form| {
        uncaught.retain(|(promise, words, fault)| {
            let log = run.log.iter().cloned().map(|(at, seen)| (at, fault(&seen).unwrap_or(seen))).collect();
            !judge(&Run { log, ..run }, form).is_err_and(|(broken, how)| broken == *promise && how.contains(words))
        });
    });
    assert_eq!(Vec::from_iter(uncaught.iter().map(|(_, words, _)| *words)), [""; 0]);
}
