//! Call records, traces, and the copies for a capture server.

use crate::scenarios::prelude::*;
use crate::switch::masked;

const LOCATED: &str = "0005064029214305F1060E604264A170AF4426C31B00A04B20";

/// Each step as `<` or `>` for its way, and its label and notes.
fn lines(trace: &serde_json::Value) -> Vec<String> {
    let line = |step: &serde_json::Value| {
        let side =
            step["leg"].as_u64().map(|leg| format!("{} ", trace["legs"][leg as usize]["side"].as_str().unwrap()));
        let way = step["way"].as_str().map(|way| format!("{way} "));
        let notes = step["notes"].as_array().into_iter().flatten().map(|note| format!(" | {}", note.as_str().unwrap()));
        side.unwrap_or_default()
            + &way.unwrap_or_default()
            + step["label"].as_str().unwrap()
            + &notes.collect::<String>()
    };
    trace["steps"].as_array().unwrap().iter().map(line).collect()
}

#[track_caller]
fn assert_in_order(lines: &[String], expected: &[&str]) {
    let mut rest = lines.iter();
    for text in expected {
        assert!(rest.any(|line| line.contains(text)), "no {text:?} in its place in {lines:#?}");
    }
}

#[test]
fn an_answered_call_has_one_record_with_its_parties_times_and_speech() {
    let mut world = World::new();
    let invite = world.place(&gsmr_invite("81230017", "81110001").uui(LOCATED).set("Resource-Priority", "q735.2"));
    world.run(400);
    let mut call = world.complete(&invite, &invite.answer());
    let mut packets = crate::scenarios::harness::audio::alaw_packets(&[0; 8000], 20);
    packets.drain(10..13);
    world.stream(Gsmr, packets, 100);
    world.hang_up(&call.callee.request("BYE"));
    world.assert_all_released();

    let [(record, trace)] = world.records.as_slice() else { panic!("{} records", world.records.len()) };
    for (pointer, expected) in [
        ("/kind", json!("private")),
        ("/from", json!("gsmr")),
        ("/caller/id", json!(CAB_17)),
        ("/caller/alias", json!(DRIVER)),
        ("/callee/id", json!(ANN)),
        ("/priority", json!(2)),
        ("/outcome", json!("answered")),
        ("/released_by", json!("mcptt")),
        ("/q850", json!(16)),
        ("/legs/0/codec", json!("PCMA")),
        ("/legs/0/location", json!("withheld")),
        ("/legs/0/packets_received", json!(47)),
        ("/legs/0/packets_lost", json!(3)),
        ("/legs/1/codec", json!("AMR-WB")),
        ("/legs/1/answered", json!(true)),
    ] {
        assert_eq!(record.pointer(pointer), Some(&expected), "{pointer}");
    }
    let time = |name: &str| record[name].as_str().unwrap().parse::<jiff::Timestamp>().unwrap().as_millisecond();
    assert_eq!(time("answered_at") - time("started_at"), 400);
    assert!(time("ended_at") - time("answered_at") >= 1000 && record["legs"][0]["jitter_ms"].is_number());
    let expected = [
        "gsmr in INVITE",
        "Routed to sip:ann@mc.example.org in national, as listed",
        "is withheld from national",
        "mcptt out INVITE",
        "mcptt in 200",
        "gsmr out 200",
        "gsmr in ACK",
        "mcptt in BYE",
        "Ended by the MCPTT side: the call was hung up (cause 16)",
        "gsmr out BYE | cause 16",
        "gsmr in 200",
    ];
    assert_in_order(&lines(trace), &expected);
    assert!(lines(trace)[0].contains("UUI: functional number 04921234501; train position"));
    assert!(!format!("{record}{trace}").contains("604264A1"));
}

#[test]
fn every_way_of_failing_gives_one_record_that_says_why() {
    type Play = fn(&mut World);
    let cases: [(Play, [&str; 4]); 5] = [
        (
            |world| drop(world.refused(&mcptt_invite(ANN, "sip:cab99@iwf.example.org"), 404)),
            ["unknown_callee", "gateway", "is not in the directory", "mcptt out 404"],
        ),
        (
            |world| drop(world.refused(&invite_from(Gsmr).audio("18"), 488)),
            ["no_common_codec", "gateway", "codec", "gsmr in ACK"],
        ),
        (
            |world| {
                let invite = world.place(&mcptt_invite(ANN, DRIVER));
                world.send(&invite.reply(486));
            },
            ["busy", "gsmr", "the callee is busy", "in de, by rule drivers"],
        ),
        (
            |world| {
                let invite = invite_from(Gsmr);
                world.place(&invite);
                world.send(&invite.companion("CANCEL"));
            },
            ["cancelled", "gsmr", "gave up", "gsmr out 487"],
        ),
        (
            |world| drop(world.place(&invite_from(Gsmr))),
            ["no_response", "gateway", "does not respond", "mcptt out INVITE"],
        ),
    ];
    for (play, [outcome, by, explanation, step]) in cases {
        let mut world = World::new();
        play(&mut world);
        world.run(40_000);
        world.assert_all_released();
        let [(record, trace)] = world.records.as_slice() else { panic!("{outcome}: {} records", world.records.len()) };
        assert_eq!(
            [&record["outcome"], &record["released_by"], &record["answered_at"]],
            [&json!(outcome), &json!(by), &json!(null)]
        );
        assert!(record["explanation"].as_str().unwrap().contains(explanation), "{record}");
        assert_in_order(&lines(trace), &["in INVITE", step]);
    }
}

#[test]
fn a_group_call_has_one_record_with_those_who_joined_later() {
    let mut world = World::with_groups(&[], json!({}));
    let [_, _, mut carol, _] = world.gather(&anchor_invite(OUR_ADDRESS));
    world.leave(&carol.request("BYE"));
    world.send(&member_invite(CAROL, OURS, 2));
    world.confirm(Mcptt);
    world.switch.stop();
    world.run(1000);

    let [(record, trace)] = world.records.as_slice() else { panic!("{} records", world.records.len()) };
    let legs = record["legs"].as_array().unwrap().iter();
    let members: Vec<_> = legs.filter(|leg| leg["side"] == "mcptt").map(|leg| leg["id"].as_str().unwrap()).collect();
    assert_eq!(
        (&record["kind"], &record["group"], members),
        (&json!("group"), &json!(OURS), vec![ANN, BOB, CAROL, CAROL])
    );
    assert_in_order(
        &lines(trace),
        &["Routed to group", "mcptt out floor taken", "mcptt in BYE", "mcptt in INVITE", "mcptt out 200"],
    );
}

#[test]
fn a_long_call_keeps_the_beginning_and_the_end_of_its_trace() {
    let mut world = World::new();
    let mut call = world.connect(&invite_from(Gsmr));
    for _ in 0..500 {
        world.send(&call.caller.request("OPTIONS").with("Warning", &format!("399 x \"{}\"", "é\t".repeat(2000))));
        world.drain(Gsmr);
    }
    world.hang_up(&call.caller.request("BYE"));
    world.run(1000);
    let lines = lines(&world.records[0].1);
    assert_in_order(&lines, &["in INVITE", "steps are left out", "in BYE"]);
    assert_eq!(lines.len(), 251);
    assert!(lines.iter().all(|line| line.chars().count() < 300 && !line.contains('\t')));
}

#[test]
fn a_copy_for_a_capture_server_keeps_the_signalling_and_loses_every_position() {
    let invite = mcptt_invite(ANN, CAB_17)
        .uui(LOCATED)
        .with("P-Access-Network-Info", "3GPP-E-UTRAN;utran-cell-id-3gpp=26201SECRET")
        .with("Geolocation", "<https://example.org/SECRET>")
        .with("X-Vendor", "SECRET")
        .with("History-Info", "<sip:1@mc.example.org?User-to-User=00060D604264A1%3Bencoding%3Dhex>;index=1")
        .part(LOCATION, LOCATION_XML)
        .part("application/resource-lists+xml", "PHBvcz4SECRET")
        .part("application/pidf+xml", "<pos>SECRET</pos>");
    let unreadable = invite.clone().set("User-to-User", "FF604264A1;encoding=hex");
    let in_info = invite.clone().extension("<LocationCriteria>SECRET</LocationCriteria>");
    let copy = |message: &Msg| Msg::parse(Mcptt, invite.hop, 0, &masked(&message.bytes()).unwrap());
    for text in [&invite, &unreadable, &in_info].map(|message| copy(message).text()) {
        assert!(["SECRET", "604264A1", "threebytes"].iter().all(|secret| !text.contains(secret)), "{text}");
    }
    let kept = copy(&invite);
    assert_eq!(kept.uui_data(), format!("0005064029214305F1060E{}", "00".repeat(14)));
    assert_eq!((kept.header("Call-ID"), kept.formats()), (invite.header("Call-ID"), "96 98"));
    assert_eq!(kept.xml("mcptt-calling-user-id"), Some(ANN));
}

#[test]
fn a_call_id_that_is_cut_short_still_finds_its_leg() {
    let mut world = World::new();
    let mut call = world.connect(&invite_from(Mcptt).set("Call-ID", &"x".repeat(300)));
    world.hang_up(&call.caller.request("BYE"));
    world.assert_all_released();
    let legs = world.records[0].0["legs"].as_array().unwrap();
    assert_eq!(legs.iter().map(|leg| &leg["answered"]).collect::<Vec<_>>(), [true, true]);
}
