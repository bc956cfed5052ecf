//! While an emergency lasts, everyone is in it or is being called; and we raise none that nobody has raised.

use crate::scenarios::prelude::*;

const TWO_PEERS: &str = "peers = ['udp:192.0.2.10:5060', 'udp:192.0.2.11:5060']";

fn targets(invites: &[Msg]) -> Vec<&str> {
    invites.iter().map(Msg::target).collect()
}

fn seconds(invites: &[Msg]) -> Vec<u64> {
    invites.iter().map(|invite| (invite.at + 500) / 1000).collect()
}

/// Dave calls the group, and is told of its emergency.
fn enter_late(world: &mut World) {
    world.send(&member_invite("sip:dave@mc.example.org", OURS, 3));
    world.confirm(Mcptt);
    let news = world.expect(Mcptt, "INVITE");
    world.take_up(&news, 3);
}

#[test]
fn a_new_emergency_calls_those_who_left_the_last_one() {
    for from in Side::BOTH {
        let mut world = World::with_rec(&[], json!({"members": [ANN, BOB, CAROL]}));
        let [mut ann, mut bob, _carol, mut gsmr] = world.raise_as_ann();
        enter_late(&mut world);
        [&mut ann, &mut bob, &mut gsmr].into_iter().for_each(|leg| world.leave(&leg.request("BYE")));
        world.run(8000);
        Side::BOTH.into_iter().for_each(|side| world.expect_silence(side));

        let erin = member_invite("sip:erin@mc.example.org", OURS, 4).emergency();
        world.send(&if from == Gsmr { anchor_invite(REC) } else { erin });
        world.run(1);
        assert_eq!(targets(&world.new_calls(Mcptt)), [ANN, BOB]);
        assert_eq!(world.new_calls(Gsmr).len(), usize::from(from == Mcptt));
    }
}

#[test]
fn a_late_entrant_or_a_leg_that_comes_back_is_no_new_emergency() {
    let mut world = World::with_rec(&[], json!({}));
    let [mut ann, _bob, _carol, mut anchor] = world.gather(&anchor_invite(REC));
    world.leave(&ann.request("BYE"));
    world.leave(&anchor.request("BYE").lost());
    world.send(&anchor_invite(REC).emergency());
    world.confirm(Gsmr);
    enter_late(&mut world);
    world.run(20_000);
    Side::BOTH.into_iter().for_each(|side| world.expect_silence(side));
}

#[test]
fn whoever_refuses_is_called_again_with_growing_pauses() {
    for (side, status) in [(Gsmr, 503), (Gsmr, 404), (Gsmr, 486), (Mcptt, 480), (Mcptt, 410), (Mcptt, 600)] {
        let mut world = World::with_rec(&[], json!({"members": [ANN, BOB]}));
        let invites = [world.place(&member_invite(ANN, OURS, 0).emergency()), world.invitations(&[BOB]).remove(0)];
        for invite in invites.iter().filter(|it| it.side != side).chain(invites.iter().filter(|it| it.side == side)) {
            match invite.side == side {
                true => world.send(&invite.reply(status).with("Retry-After", "600").with("Reason", "Q.850;cause=21")),
                false => drop(world.take_up(invite, 1)),
            }
        }
        let answer = world.pick(Mcptt, "200");
        world.send(&Dialog::of_caller(&answer).ack(&answer));
        assert_eq!(seconds(&world.keep_refusing(side, status, 40_000)), [1, 3, 7, 15, 25, 35], "{side} {status}");
    }
}

#[test]
fn whoever_declines_in_so_many_words_is_left_alone() {
    let mut world = World::with_rec(&[], json!({}));
    world.send(&anchor_invite(REC));
    let invitations = world.invitations(&[ANN, BOB, CAROL]);
    world.send(&invitations[0].reply(603).with("Reason", "Q.850;cause=17"));
    world.send(&invitations[1].reply(480).with("Warning", "399 mc \"110 user declined the call invitation\""));
    world.take_up(&invitations[2], 2);
    world.confirm(Gsmr);
    assert_eq!(targets(&world.keep_refusing(Mcptt, 480, 20_000)), [""; 0]);
    assert_eq!(world.attendance(), ["area in", "ann declined", "bob declined", "carol in"]);
}

#[test]
fn whoever_is_silent_or_rings_on_is_called_anew() {
    for (rings, again) in [(false, 9), (true, 21)] {
        let mut world = World::with_rec(&[], json!({"members": [ANN]}));
        world.send(&anchor_invite(REC));
        world.confirm(Gsmr);
        let invite = world.invitations(&[ANN]).remove(0);
        if rings {
            world.send(&invite.reply(180));
        }
        world.run(again * 1000 + 100);
        assert_eq!(seconds(&world.new_calls(Mcptt)), [again]);
    }
}

#[test]
fn whoever_is_lost_later_is_called_again() {
    let timer = info("<anyExt><release-reason>private-call-expiry</release-reason></anyExt>");
    let mut world = World::with_rec(&[], json!({}));
    let [mut ann, mut bob, _carol, mut gsmr] = world.raise_as_ann();
    world.run(60_000);
    [ann.request("BYE").lost(), bob.request("BYE").part(INFO, timer), gsmr.request("BYE").lost()]
        .iter()
        .for_each(|bye| world.leave(bye));
    world.run(1100);
    assert_eq!((targets(&world.new_calls(Mcptt)), world.new_calls(Gsmr).len()), (vec![ANN, BOB], 1));

    let mut world = World::with_hosted_rec(&[]);
    let [_anchor, mut host] = world.raise_to_host();
    world.leave(&host.request("BYE").lost());
    let again = world.keep_refusing(Mcptt, 500, 4000);
    assert_eq!((seconds(&again), again[0].xml("emergency-ind")), (vec![1, 3], Some("true")));
    world.expect_silence(Gsmr);
}

#[test]
fn a_member_who_is_added_or_affiliates_meanwhile_is_called() {
    let mut world = World::with_rec(&[], json!({"members": [ANN]}));
    world.send(&anchor_invite(REC));
    let to_ann = world.invitations(&[ANN]).remove(0);
    world.send(&to_ann.reply(480));
    world.drain(Mcptt);
    world.group(OURS, json!({"home": "gsmr", "number": REC, "members": [BOB]}));
    world.run(5000);
    assert_eq!(targets(&world.new_calls(Mcptt)), [BOB]);
}

#[test]
fn each_peer_gets_its_turn() {
    let mut world = World::with_hosted_rec(&[(SYSTEM, TWO_PEERS)]);
    world.send(&anchor_invite(REC));
    let hosts: Vec<_> =
        world.keep_refusing(Mcptt, 404, 4000).iter().map(|it| it.hop.address.ip().to_string()).collect();
    assert_eq!(hosts, ["192.0.2.10", "192.0.2.11", "192.0.2.10"]);
}

#[test]
fn a_dead_system_of_two_hundred_members_causes_no_storm() {
    let members: Vec<String> = (0..200).map(|index| format!("sip:driver{index}@mc.example.org")).collect();
    let mut world = World::with_rec(&[], json!({"members": members}));
    world.send(&anchor_invite(REC));
    world.confirm(Gsmr);
    let invites = world.keep_refusing(Mcptt, 503, 60_000);
    let second_calls = members.iter().map(|member| invites.iter().filter(|it| it.target() == member).nth(1).unwrap());
    assert!(second_calls.map(|invite| invite.at).max() < Some(3000));
    let in_second = |second| invites[200..].iter().filter(|invite| invite.at / 1000 == second).count();
    assert!((0..60).all(|second| in_second(second) <= if second < 3 { 145 } else { 21 }));
    assert!(invites.iter().filter(|invite| invite.at > 45_000).count() > 200);
}

#[test]
fn a_417_has_the_call_offered_again_without_the_requirement() {
    let mut world = World::with_rec(&[], json!({}));
    let first = world.place(&member_invite(ANN, OURS, 0));
    world.send(&first.reply(417));
    let second = world.pick(Gsmr, "INVITE");
    assert_eq!((second.header("Require"), second.header("Resource-Priority"), second.at), ("100rel", "q735.0", 0));
    world.send(&second.reply(417));
    assert_eq!(world.pick(Gsmr, "INVITE").all("Resource-Priority"), [""; 0]);
}

#[test]
fn an_alert_and_an_all_clear_fail_over_as_calls_do() {
    for (is_on, refuses) in [(true, true), (true, false), (false, true)] {
        let mut world = World::with_rec(&[(SYSTEM, TWO_PEERS)], json!({"members": [ANN, BOB]}));
        world.send(&to_service("MESSAGE", "iwf-ctrl", &(about(OURS, ANN) + &flag("alert-ind", is_on))));
        let first = world.expect(Mcptt, "MESSAGE");
        if refuses {
            world.send(&first.reply(503));
        }
        world.run(if refuses { 0 } else { 3000 });
        let mut to_bob = world.drain(Mcptt).into_iter().filter(|it| it.target() == BOB);
        assert!(to_bob.any(|it| it.hop.address.ip().to_string() == "192.0.2.11" && it.body == first.body));
    }
}

#[test]
fn gsmr_that_has_raised_it_is_dialled_only_just_after_its_leg_is_lost() {
    let mut world = World::with_rec(&[], json!({}));
    let [.., mut anchor] = world.gather(&anchor_invite(REC));
    world.leave(&anchor.request("BYE").lost());
    assert_eq!(seconds(&world.keep_refusing(Gsmr, 503, 6000)), [1, 3]);
    // The last one is not answered, and is not repeated past the window either.
    world.run(60_000);
    assert_eq!(world.drain(Gsmr).iter().map(|it| it.at / 1000).collect::<Vec<_>>(), [7, 7, 8]);
    assert_eq!((world.attendance()[0].as_str(), world.emergency_failures()), ("area given_up", [0.0, 0.0, 1.0]));
    world.expect_silence(Mcptt);
}

#[test]
fn an_anchor_that_has_long_been_silent_is_asked_and_never_dialled() {
    for status in [200, 481] {
        let mut world = World::with_rec(&[], json!({}));
        world.gather(&anchor_invite(REC));
        world.press("1", 0);
        world.run(30_100);
        let question = world.expect(Gsmr, "INVITE");
        world.send(&question.reply(status).audio(ALAW));
        world.run(20_000);
        assert_eq!(world.new_calls(Gsmr).len(), 0);
        assert_eq!(world.attendance()[0], if status == 200 { "area in" } else { "area given_up" });
    }
}

#[test]
fn an_invitation_is_not_repeated_once_the_emergency_is_over() {
    let mut world = World::with_rec(&[], json!({}));
    let invite = member_invite(ANN, OURS, 0);
    world.place(&invite);
    world.send(&invite.companion("CANCEL"));
    world.run(40_000);
    world.expect_silence(Gsmr);
}

#[test]
fn nobody_is_called_from_a_stale_checkpoint_until_whoever_raised_it_is_heard() {
    for (outage, status, dials) in [(2000, None, true), (30_000, Some(200), true), (30_000, Some(481), false)] {
        let mut world = World::with_rec(&[], json!({}));
        let [.., mut gsmr] = world.raise_as_ann();
        world.leave(&gsmr.request("BYE").lost());
        world.run(100);
        world.restart(outage);
        if let Some(status) = status {
            world.run(5000);
            world.expect_silence(Gsmr);
            let question = world.expect(Mcptt, "INVITE");
            world.send(&question.reply(status).in_slot(0, "mc_queueing"));
        }
        world.run(3000);
        assert_eq!(!world.new_calls(Gsmr).is_empty(), dials, "{outage} {status:?}");
    }
}

#[test]
fn an_emergency_that_we_have_passed_on_does_not_come_back_as_a_new_one() {
    let echo = || host_invite(REC_STAND_IN, THEIRS).replace(ANN, REC_STAND_IN).emergency();
    let mut world = World::with_hosted_rec(&[]);
    let [mut anchor, _host] = world.raise_to_host();
    world.leave(&anchor.request("BYE"));
    world.drain(Mcptt);
    world.refused(&echo(), 483);

    // The anchor calls its dispatchers for the call that we have started, and left.
    let mut world = World::with_rec(&[], json!({}));
    let invite = member_invite(ANN, OURS, 0).extension(&uri_element("functional-alias-URI", SIGNALLER));
    let to_gsmr = world.place(&invite);
    world.send(&invite.companion("CANCEL"));
    world.drain(Mcptt);
    world.refused(&anchor_invite(REC).uui(to_gsmr.uui_data()), 483);
    world.place(&anchor_invite(REC).uui("0005064029214305F1"));
}

#[test]
fn a_private_emergency_call_is_tried_again_after_a_failure_of_the_network() {
    for from in Side::BOTH {
        let mut world = World::new();
        world.send(&invite_from(from).emergency());
        assert_eq!(seconds(&world.keep_refusing(from.other(), 503, 10_000)), [0, 1, 3, 7]);
        world.pick(from, "503");
        assert_eq!(world.emergency_failures(), [1.0, 1.0, 0.0]);

        let mut world = World::new();
        let first = world.place(&invite_from(from).emergency());
        world.send(&first.reply(500));
        world.run(1000);
        let second = world.new_calls(from.other()).remove(0);
        world.drain(from);
        world.complete(&second, &second.answer());
    }
}

#[test]
fn a_member_who_calls_and_also_answers_our_invitation_is_not_left_waiting() {
    let mut world = World::with_rec(&[], json!({"members": [ANN]}));
    world.send(&anchor_invite(REC));
    let (invitation, mut anchor) = (world.expect(Mcptt, "INVITE"), world.confirm(Gsmr));
    world.send(&invitation.reply(100));
    world.leave(&anchor.request("BYE").lost());
    world.send(&member_invite(ANN, OURS, 3));
    world.drain(Mcptt);
    world.take_up(&invitation, 0);
    assert!(world.drain(Mcptt).iter().any(|message| message.kind() == "200"));
}
