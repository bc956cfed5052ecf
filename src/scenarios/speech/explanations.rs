//! A call's record and trace say what became of its speech.

use serde_json::{Value, json};

use crate::media::Channel;
use crate::scenarios::harness::audio::*;
use crate::scenarios::prelude::*;
use crate::sim::audio::tone;

/// Runs a call in which MCPTT talks for 3 s, and `from_gsmr` is asked for each of GSM-R's packets.
fn call(from_gsmr: impl Fn(&mut World, usize, Rtp)) -> (World, Value, String) {
    let mut world = World::new();
    let mut call = world.connect(&invite_from(Mcptt).audio("8"));
    let speech: Vec<i16> = tone(700.0, 8000).take(24_000).collect();
    for (index, packet) in alaw_packets(&speech, 20).into_iter().enumerate() {
        world.send_rtp(Mcptt, &packet.bytes());
        from_gsmr(&mut world, index, packet);
        world.run(20);
    }
    world.hang_up(&call.caller.request("BYE"));
    world.run(1000);
    let (record, trace) = world.records[0].clone();
    (world, record, trace.to_string())
}

#[test]
fn each_leg_has_its_addresses_packets_and_level() {
    let (world, record, trace) = call(|world, index, packet| {
        let copies = match index % 50 {
            24 => 0,
            48 => 2,
            _ => 1,
        };
        (0..copies).for_each(|_| world.send_rtp(Gsmr, &packet.bytes()));
    });
    let leg = &record["legs"][1];
    assert_eq!([&leg["packets_received"], &leg["packets_lost"], &leg["packets_sent"]], [147, 3, 150]);
    assert_eq!(
        (&leg["rtp_remote"], &leg["packets_discarded"]),
        (&json!("198.51.100.10:40000"), &json!({"duplicate": 3}))
    );
    assert!(leg["rtp_local"].as_str().unwrap().starts_with("198.51.100.20:2"));
    // A sine of amplitude 8,000 in 32,768.
    assert_eq!(leg["level_dbov"], -15.0);
    assert!(record["one_way_speech"] == false && !trace.contains("One-way"));
    assert_eq!(world.metric("one_way_calls_total{side=\"gsmr\"}"), 0.0);
}

#[test]
fn one_way_speech_is_named_with_its_cause() {
    let stray = |world: &mut World, packet: Rtp| {
        world.send_media(Gsmr, Channel::Rtp, "198.51.100.10:7002".parse().unwrap(), &packet.bytes())
    };
    type Sender<'a> = &'a dyn Fn(&mut World, usize, Rtp);
    let cases: [(Sender<'_>, &str); 4] = [
        (
            &|world, _, packet| stray(world, packet),
            "RTP came from 198.51.100.10:7002, and the SDP names 198.51.100.10:40000",
        ),
        (
            &|world, index, packet| {
                if index < 99 { world.send_rtp(Gsmr, &packet.bytes()) } else { stray(world, packet) }
            },
            "RTP came from",
        ),
        (
            &|world, _, packet| world.send_rtp(Gsmr, &Rtp { payload_type: 18, ..packet }.bytes()),
            "payload type that was not agreed",
        ),
        (&|_, _, _| {}, "no RTP came to 198.51.100.20:2"),
    ];
    for (from_gsmr, cause) in cases {
        let (world, record, trace) = call(from_gsmr);
        assert!(record["one_way_speech"] == true && record["legs"][0]["unheard"].is_null(), "{record}");
        assert!(record["legs"][1]["unheard"].as_str().unwrap().contains(cause), "{record}");
        assert!(trace.matches("One-way speech: sip:cab17@").count() == 1 && trace.contains(cause), "{trace}");
        assert_eq!(world.metric("one_way_calls_total{side=\"gsmr\"}"), 1.0);
    }
}

#[test]
fn a_late_start_a_few_strays_and_a_listener_are_not_one_way() {
    let (_, record, _) = call(|world, index, packet| match index {
        ..5 => world.send_media(Gsmr, Channel::Rtp, "203.0.113.5:9".parse().unwrap(), &packet.bytes()),
        140.. => world.send_rtp(Gsmr, &packet.bytes()),
        _ => {}
    });
    assert_eq!(
        (&record["one_way_speech"], &record["legs"][1]["discarded_from"]),
        (&json!(false), &json!("203.0.113.5:9"))
    );

    let (mut world, _) = World::as_server(&[], &invite_from(Gsmr), "mc_queueing");
    world.run(20_000);
    assert!(!world.trace().contains("One-way"));
}
