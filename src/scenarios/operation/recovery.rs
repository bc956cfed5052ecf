//! Calls that outlive the process, a reload and a fault.

use std::time::Duration;

use crate::scenarios::harness::audio::*;
use crate::scenarios::prelude::*;

fn speech_crosses(world: &mut World) -> bool {
    let packets = alaw_packets(&crate::sim::audio::tone(700.0, 8000).take(1600).collect::<Vec<_>>(), 20);
    world.stream(Gsmr, packets, 100).len() >= 9
}

#[test]
fn a_private_call_goes_on_and_either_side_can_end_it() {
    for (from, caller_hangs_up) in [(Mcptt, true), (Mcptt, false), (Gsmr, true), (Gsmr, false)] {
        let mut world = World::new();
        let mut call = world.connect(&invite_from(from).uui(&format!("00{POSITION}")));
        world.run(100);
        let (before, saved) =
            (json!(world.view().caller), String::from_utf8(world.checkpoints.values().next().unwrap().clone()));
        assert!(!saved.unwrap().contains("604264A1"));
        world.restart(1500);
        assert!(speech_crosses(&mut world) && json!(world.view().caller) == before);
        Side::BOTH.into_iter().for_each(|side| world.expect_silence(side));

        let bye = world.hang_up(&if caller_hangs_up { call.caller.request("BYE") } else { call.callee.request("BYE") });
        let dialog = if caller_hangs_up { &call.invite } else { &call.answer };
        assert_eq!(bye.header("Call-ID"), dialog.header("Call-ID"));
        world.assert_all_released();
        let [(record, _)] = world.records.as_slice() else { panic!("{} records", world.records.len()) };
        assert_eq!((&record["outcome"], record["legs"].as_array().unwrap().len()), (&json!("answered"), 2));
    }
}

#[test]
fn the_session_timer_and_the_limit_on_duration_keep_their_times() {
    let mut world = World::with(&[("[calls]", "max_duration_seconds = 400")]);
    world.connect(&invite_from(Mcptt));
    world.run(200_000);
    world.restart(10_000);
    world.run(90_000);
    let refresh = world.expect(Gsmr, "INVITE");
    world.send(&refresh.answer());
    world.run(100_000);
    assert_eq!((refresh.at, world.expect(Mcptt, "BYE").at), (300_000, 400_000));
}

#[test]
fn a_hold_that_was_on_its_way_is_sent_again_with_a_higher_cseq() {
    let mut world = World::new();
    let mut call = world.connect(&invite_from(Mcptt));
    world.reinvite(&mut call.caller, &format!("{AMR}\na=sendonly"));
    let lost = world.expect(Gsmr, "INVITE");
    world.run(100);
    world.restart(100);
    let again = world.expect(Gsmr, "INVITE");
    let sequence = |request: &Msg| request.header("CSeq").split(' ').next().unwrap().parse::<u32>().unwrap();
    assert!(again.text().contains("a=sendonly") && sequence(&again) > sequence(&lost));
}

/// Ann has the floor and Bob is queued. Carol is still being invited.
fn group_call() -> World {
    let mut world = World::with_groups(&[(NETWORK, "implicit_floor_request = false")], json!({}));
    world.send(&anchor_invite(OUR_ADDRESS));
    let invitations = world.invitations(&[ANN, BOB, CAROL]);
    world.send(&invitations[2].reply(180));
    for slot in [0, 1] {
        world.take_up(&invitations[usize::from(slot)], slot);
    }
    world.confirm(Gsmr);
    [0, 1].into_iter().for_each(|slot| world.floor_from(slot, "Request", &[]));
    world.floor_from(0, "Ack", &[]);
    world.run(500);
    world.floor_messages();
    world
}

#[test]
fn a_group_call_keeps_its_talker_and_its_queue_and_invites_again_who_was_ringing() {
    let mut world = group_call();
    world.restart(5000);
    world.invitations(&[CAROL]);
    world.expect_floor(&[]);
    let talking = |world: &World| {
        world.group_view().participants.into_iter().find(|it| it.leg.talking).unwrap().leg.party.to_string()
    };
    assert_eq!(talking(&world), ANN);
    world.floor_from(0, "Release", &[]);
    assert_eq!(talking(&world), BOB);
    world.send(&member_invite(CAROL, OURS, 2));
    assert_eq!(world.switch.active_calls(), 1, "a member joins the call that there is");
}

#[test]
fn a_call_that_cannot_go_on_is_released_and_recorded() {
    for (outage, settings, reason, is_told) in [
        (61_000, &[][..], "down for too long", true),
        (0, &[("[gsmr]", "media_address = '198.51.100.99'")], "media ports", true),
        (0, &[(NETWORK, "name = 'at'")], "no longer configured", false),
    ] {
        let mut world = World::new();
        world.connect(&invite_from(Mcptt));
        world.run(100);
        world.configure(settings);
        world.restart(outage);
        assert_eq!(Side::BOTH.map(|side| world.drain(side).len()), [usize::from(is_told); 2], "{reason}");
        world.assert_all_released();
        assert!(world.records.len() == 1 && world.records[0].0["explanation"].as_str().unwrap().contains(reason));
    }
}

#[test]
fn a_call_that_has_just_ended_is_not_revived_and_keeps_its_record() {
    let mut world = World::new();
    let mut call = world.connect(&invite_from(Mcptt));
    world.run(100);
    world.hang_up(&call.caller.request("BYE"));
    world.restart(100);
    world.assert_all_released();
    assert_eq!((world.records.len(), &world.records[0].0["released_by"]), (1, &json!("mcptt")));
}

/// An upgrade must be able to read what an earlier version wrote, so lines are only ever added to that file.
#[test]
fn the_checkpoints_of_earlier_versions_are_restored() {
    for line in include_str!("checkpoints.jsonl").lines() {
        let mut world = World::with_groups(&[], json!({}));
        world.switch.restore(line.as_bytes(), Duration::ZERO);
        assert_eq!(world.metric("calls_restored_total{outcome=\"resumed\"}"), 1.0, "{line}");
    }
}

/// Moves on every number that is a time of the 2020s, in nanoseconds.
fn shift_instants(value: &mut serde_json::Value, by: i64) {
    match (value.as_i64(), value) {
        (Some(at @ 1_700_000_000_000_000_000..1_900_000_000_000_000_000), value) => *value = json!(at + by),
        (_, serde_json::Value::Array(items)) => items.iter_mut().for_each(|item| shift_instants(item, by)),
        (_, serde_json::Value::Object(fields)) => fields.values_mut().for_each(|field| shift_instants(field, by)),
        _ => {}
    }
}

#[test]
fn an_emergency_or_peril_in_a_checkpoint_of_the_first_release_is_still_one() {
    let restored = include_str!("checkpoints.jsonl").lines().map(|line| {
        let mut world = World::with_groups(&[], json!({}));
        let mut checkpoint: serde_json::Value = serde_json::from_str(line).unwrap();
        let started = checkpoint["call"].as_object().unwrap().values().next().unwrap()["started"].as_i64().unwrap();
        shift_instants(&mut checkpoint, json!(crate::clock::Instant::now()).as_i64().unwrap() - started);
        world.switch.restore(checkpoint.to_string().as_bytes(), Duration::ZERO);
        let call = serde_json::to_value(world.switch.calls(std::ops::Bound::Unbounded).next()).unwrap();
        (call["emergency"] == true, call["imminent_peril"] == true, call["priority"].as_u64().unwrap())
    });
    let (emergency, peril) = ((true, false, 0), (false, true, 1));
    assert_eq!(restored.skip(2).collect::<Vec<_>>(), [emergency, peril, emergency, emergency]);
}

#[test]
fn a_panic_ends_its_own_call_and_no_other() {
    let mut world = World::new();
    let mut bystander = world.connect(&invite_from(Mcptt));
    let invite = world.place(&gsmr_invite("81230018", "81110002"));
    world.rig_fault();
    world.send(&invite.answer());
    assert_eq!(world.drain(Mcptt).iter().map(Msg::kind).collect::<Vec<_>>(), ["ACK", "BYE"]);
    world.drain(Gsmr);
    assert_eq!(
        (world.switch.active_calls(), world.calls_with_ports(), world.metric("panics_total{part=\"call\"}")),
        (1, 1, 1.0)
    );
    assert!(speech_crosses(&mut world));
    world.hang_up(&bystander.caller.request("BYE"));
    world.assert_all_released();
    let causes: Vec<_> = world.records.iter().map(|(record, _)| record["cause"].as_str().unwrap()).collect();
    assert_eq!(causes, ["fault", "normal"]);
}

#[test]
fn after_a_reload_new_calls_go_to_the_new_peer_and_the_old_one_finishes_its_own() {
    let mut world = World::new();
    let mut call = world.connect(&invite_from(Mcptt));
    world.reload(&[(NETWORK, "peers = ['udp:198.51.100.77:5060']")]);
    world.run(1000);
    world.refused(&invite_from(Gsmr), 403);
    assert!(speech_crosses(&mut world));
    world.hang_up(&call.callee.request("BYE"));
    assert_eq!(world.place(&invite_from(Mcptt)).hop.address.to_string(), "198.51.100.77:5060");
}

#[test]
fn a_draining_gateway_turns_new_calls_away_and_lets_members_join_a_running_one() {
    let mut world = group_call();
    world.switch.drain();
    assert_eq!(world.refused(&invite_from(Gsmr), 503).header("Retry-After"), "1");
    world.send(&request(Gsmr, "OPTIONS", "sip:198.51.100.20", "sip:nss.example.org"));
    world.expect(Gsmr, "503 OPTIONS");
    world.send(&member_invite(CAROL, OURS, 2));
    world.confirm(Mcptt);
}

#[test]
fn an_old_directory_shows_no_consent() {
    for (is_stale, crosses) in [(false, true), (true, false)] {
        let mut world = World::new();
        world.switch.set_directory_stale(is_stale);
        let invite = world.place(&mcptt_invite(BOB, CAB_17).part(LOCATION, LOCATION_XML));
        assert_eq!(invite.uui_data().contains("060E"), crosses);
    }
}

#[test]
fn an_upgrade_to_an_emergency_that_was_on_its_way_is_sent_again() {
    let mut world = World::new();
    let mut call = world.connect(&invite_from(Gsmr));
    world.send(&call.caller.request("INVITE").with("Resource-Priority", "q735.0").audio(ALAW));
    world.confirm(Gsmr);
    for is_taken in [false, true] {
        let upgrade = world.expect(Mcptt, "INVITE");
        assert!(upgrade.text().contains("emergency-ind"));
        is_taken.then(|| world.send(&upgrade.answer()));
        world.run(100);
        world.drain(Mcptt);
        world.restart(100);
    }
    world.expect_silence(Mcptt);
}

#[test]
fn a_restored_call_still_hears_a_peer_that_is_not_listed_now() {
    let mut world = World::new();
    let mut call = world.connect(&invite_from(Mcptt));
    world.run(100);
    world.configure(&[(NETWORK, "peers = ['udp:msc.example.org']")]);
    world.restart(100);
    world.run(1000);
    world.refused(&invite_from(Gsmr).set("To", "<sip:81110001@iwf.example.org>;tag=made-up"), 403);
    world.hang_up(&call.callee.request("BYE"));
}

#[test]
fn of_two_versions_of_a_call_the_one_that_a_peer_has_used_last_stays_and_neither_revives_it() {
    let mut world = World::new();
    let mut call = world.connect(&invite_from(Mcptt));
    world.run(100);
    let first: serde_json::Value = serde_json::from_slice(world.checkpoints.values().next().unwrap()).unwrap();
    let [by_another_clock, later] = [40, 60].map(|milliseconds| {
        let mut state = first.clone();
        state["heard_at"] = json!(first["heard_at"].as_i64().unwrap() + milliseconds * 1_000_000);
        state
    });
    let resumed = |world: &mut World, state: &serde_json::Value, outage: u64| {
        world.switch.restore(state.to_string().as_bytes(), Duration::from_secs(outage));
        world.metric("calls_restored_total{outcome=\"resumed\"}")
    };
    let offers = [(&by_another_clock, 0), (&later, 61), (&later, 0), (&later, 0)];
    assert_eq!(offers.map(|(state, outage)| resumed(&mut world, state, outage)), [0.0, 0.0, 1.0, 1.0]);
    assert!(speech_crosses(&mut world));
    world.hang_up(&call.caller.request("BYE"));
    world.run(2000);
    assert_eq!(resumed(&mut world, &first, 0), 1.0);
    world.assert_all_released();
    assert_eq!(world.records.len(), 1);
}

#[test]
fn a_group_call_that_is_restored_late_gives_way_to_the_groups_new_one() {
    let mut world = group_call();
    let late = std::mem::take(&mut world.checkpoints).into_values().next().unwrap();
    world.restart(1000);
    world.send(&anchor_invite(OUR_ADDRESS));
    let current = world.group_view().id;
    world.switch.restore(&late, Duration::from_secs(1));
    assert_eq!((world.switch.active_calls(), world.group_view().id), (1, current));
}

#[test]
fn a_call_whose_timer_is_stuck_ends_alone() {
    let (mut world, _) = World::as_server(&[], &invite_from(Gsmr), "mc_queueing");
    world.run(100);
    // T2 then stays due, as a floor is revoked only once.
    let mut damaged: serde_json::Value = serde_json::from_slice(world.checkpoints.values().next().unwrap()).unwrap();
    let floor = &mut damaged["call"]["Private"]["state"]["Connected"]["floor_control"]["floor"];
    floor["arbiter"]["Us"]["server"]["holder"] =
        json!({"claim": {"end": 0, "priority": 5}, "t1": i64::MAX, "t2": 0, "revoked": [2, i64::MAX]});
    world.checkpoints.values_mut().for_each(|state| *state = damaged.to_string().into_bytes());
    world.tolerate_faults();
    world.restart(100);
    world.run(2000);
    assert_eq!((world.switch.panics, world.switch.active_calls()), (1, 0));
    assert_eq!(Vec::from_iter(world.records.iter().map(|(record, _)| &record["cause"])), ["fault"]);
    world.drain(Gsmr);
    world.drain(Mcptt);
    world.connect_with(&invite_from(Gsmr), |invite| invite.reply(200).audio(&with_floor("mc_queueing")));
}
