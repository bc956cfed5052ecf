//! Only a deliberate act of someone who may ends an emergency, and an all-clear is true.

use crate::scenarios::harness::audio::*;
use crate::scenarios::harness::sounds::*;
use crate::scenarios::prelude::*;

const BY_INFO: (&str, &str) = (NETWORK, "group_control = 'info'");

fn all_clears(world: &mut World) -> usize {
    let mut messages = world.drain(Mcptt);
    messages.retain(Msg::is_all_clear);
    messages.iter().for_each(|message| world.send(&message.reply(200)));
    messages.iter().map(Msg::target).collect::<std::collections::HashSet<_>>().len()
}

fn kill(world: &mut World) {
    let id = world.group_view().id.parse().unwrap();
    world.switch.release(id, true);
    world.collect();
}

/// The keys that sound in what GSM-R has been sent.
fn tones_sent(world: &mut World) -> String {
    keys_in(&decode_alaw(&Vec::from_iter(world.received(Gsmr).into_iter().filter(|it| it.payload_type == 8))))
}

#[test]
fn a_members_control_keys_do_not_reach_gsmr_as_events_or_as_tones() {
    for (codec, address) in [(AMR, REC), (ALAW, REC), (AMR, OUR_ADDRESS)] {
        let mut world = World::with_groups(&[], json!({"number": address, "members": [ANN]}));
        let offer = format!("{codec}\nm=application 40002 udp MCPTT");
        world.connect_with(&anchor_invite(address).audio("8"), |invite| invite.reply(200).audio(&offer));
        world.run(3000);
        world.floor_from(0, "Request", &[]);
        world.run(1000);
        assert_eq!(tones_sent(&mut world), "###");
        let (keys, events) = ("**1*#**#", if codec == AMR { 98 } else { 101 });
        let mut packets = match codec {
            AMR => amr_packets(false, &encode_amr(&key_tones(keys, 16_000), false)),
            _ => alaw_packets(&key_tones(keys, 8000), 20),
        };
        let count = packets.len();
        packets.extend((count..count + 3).map(|index| Rtp::nth(events, index, 1600, vec![10, 0x8A, 2, 48])));
        assert_eq!(keys_in(&decode_alaw(&world.stream(Mcptt, packets, 500))), "1", "{codec}");
    }
}

#[test]
fn a_kill_goes_as_tones_where_nothing_else_is_taken_and_the_all_clear_follows_it() {
    for (settings, refusal) in [(&[][..], None), (&[BY_INFO], Some(469)), (&[BY_INFO], Some(405))] {
        let mut world = World::with_rec(settings, json!({}));
        world.gather(&anchor_invite(REC).audio("8"));
        kill(&mut world);
        assert_eq!(all_clears(&mut world), 0);
        if let Some(status) = refusal {
            let info = world.expect(Gsmr, "INFO");
            world.send(&info.reply(status));
        }
        world.run(1500);
        assert_eq!((tones_sent(&mut world).as_str(), all_clears(&mut world)), ("***", 3));
        world.expect(Gsmr, "BYE");
    }
}

#[test]
fn a_kill_that_does_not_reach_gsmr_gives_no_all_clear() {
    for case in ["lost before", "lost meanwhile", "on hold"] {
        let mut world = World::with_rec(&[], json!({}));
        let [.., mut anchor] = world.gather(&anchor_invite(REC));
        match case {
            "lost before" => world.leave(&anchor.request("BYE").lost()),
            "on hold" => drop(world.reinvite(&mut anchor, &format!("{ALAW}\na=inactive"))),
            _ => {}
        }
        kill(&mut world);
        if case == "lost meanwhile" {
            world.leave(&anchor.request("BYE").lost());
        }
        world.run(5000);
        assert_eq!(all_clears(&mut world), 0, "{case}");
    }
}

#[test]
fn those_who_may_not_end_it_only_leave_it() {
    let mut world = World::with_hosted_rec(&[]);
    let [_anchor, mut host] = world.raise_to_host();
    world.hang_up(&host.request("BYE"));
    assert_eq!((world.keys_sent().as_str(), all_clears(&mut world)), ("", 0));

    // GSM-R has started the call, but the emergency is Ann's.
    let mut world = World::with_groups(&[], json!({}));
    let [mut ann, .., mut anchor] = world.gather(&anchor_invite(OUR_ADDRESS));
    world.state(&mut ann, 0, &flag("emergency-ind", true));
    world.drain(Gsmr);
    world.leave(&anchor.request("BYE"));
    assert_eq!((world.group_view().emergency, world.group_view().participants.len()), (true, 3));
}

#[test]
fn a_second_raiser_cannot_cancel_the_first_ones_emergency() {
    let mut world = World::with_rec(&[], json!({"members": [ANN]}));
    world.connect_with(&anchor_invite(REC), |invite| invite.reply(200).in_slot(0, ""));
    world.send(&member_invite(BOB, OURS, 1).emergency());
    let mut bob = world.confirm(Mcptt);
    world.state(&mut bob, 1, &flag("emergency-ind", false));
    assert!(world.group_view().emergency);
}

#[test]
fn a_call_that_nobody_could_end_is_closed_in_time_without_an_all_clear() {
    let mut world = World::with_rec(&[("[emergency]", "unattended_seconds = 60")], json!({}));
    let [.., mut anchor] = world.gather(&anchor_invite(REC));
    world.leave(&anchor.request("BYE").lost());
    world.run(59_900);
    world.expect_silence(Mcptt);
    world.run(200);
    assert_eq!(world.times(Mcptt, "BYE").len(), 3);

    let mut world = World::with_rec(&[("[emergency]", "unattended_seconds = 60")], json!({"may_end": [BOB]}));
    let [.., mut anchor] = world.gather(&anchor_invite(REC));
    world.leave(&anchor.request("BYE").lost());
    world.run(200_000);
    world.expect_silence(Mcptt);
}

#[test]
fn a_reinvite_that_is_oddly_answered_or_not_at_all_ends_no_emergency() {
    for answer in [Some(200), Some(408), Some(502), None] {
        let mut world = World::new();
        let mut call = world.connect(&invite_from(Mcptt));
        world.send(&call.caller.request("INVITE").audio(AMR).part(INFO, info(&flag("emergency-ind", true))));
        world.confirm(Mcptt);
        let change = world.expect(Gsmr, "INVITE");
        answer.into_iter().for_each(|status| world.send(&change.reply(status)));
        world.run(40_000);
        assert!(world.view().emergency, "{answer:?}");
    }
    let mut world = World::with_groups(&[], json!({}));
    let [mut ann, ..] = world.gather(&anchor_invite(OUR_ADDRESS));
    world.state(&mut ann, 0, &flag("emergency-ind", true));
    let change = world.expect(Gsmr, "INVITE");
    world.send(&change.reply(200));
    world.expect(Gsmr, "ACK");
    world.expect_silence(Gsmr);
}

#[test]
fn peril_that_becomes_an_emergency_states_only_the_emergency_to_a_host() {
    let mut world = World::affiliated(&[(NETWORK, "imminent_peril_priorities = [1]")], json!({}));
    let mut call = world.connect(&host_invite(STAND_IN, THEIRS).stating(&flag("imminentperil-ind", true)));
    world.send(&call.callee.request("UPDATE").with("Resource-Priority", "q735.0"));
    let change = world.expect(Mcptt, "INVITE");
    assert_eq!((change.xml("emergency-ind"), change.xml("imminentperil-ind")), (Some("true"), None));
}
