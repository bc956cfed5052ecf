//! Nothing is lost, repeated or late, whatever fails.

use super::peers::*;
use crate::messaging::SmscInput;
use crate::scenarios::prelude::*;

fn words(parts: &[Sm]) -> Vec<String> {
    parts.iter().map(|it| String::from_utf8_lossy(&it.data).into()).collect()
}

#[test]
fn a_throttled_part_goes_again_after_a_pause_and_before_the_later_ones() {
    let mut world = World::bound(", window = 1", &[]);
    world.send(&sds(1, &[], "Stop"));
    world.send(&sds(2, &[], "Go"));
    let first = world.submitted().remove(0);
    world.respond(&first, 0x58, "");
    assert!(world.submitted().is_empty());
    world.run(500);
    assert_eq!((world.times(Mcptt, "200 MESSAGE").len(), world.checkpoints.len()), (2, 2));
    let again = world.submitted();
    world.respond(&again[0], 0x0B, "0A01");
    assert_eq!((words(&again), words(&world.submitted())), (vec!["Stop".into()], vec!["Go".into()]));
    assert_eq!(world.outcomes(), ["failed", "waiting"]);
}

#[test]
fn a_recipient_whose_queue_is_full_holds_up_nobody_else() {
    let mut world = World::bound(", window = 1", &[]);
    world.send(&sds(1, &[], "Stop"));
    world.send(&sds(2, &[], "Go"));
    world.send(&sds_with(&one_to_one(ANN, CAB_18), 3, &[], "Other"));
    for (status, milliseconds, expected) in [(0x14, 0, "Stop"), (0, 500, "Other"), (0, 1500, "Stop"), (0, 0, "Go")] {
        world.run(milliseconds);
        let submitted = world.submitted();
        assert_eq!(words(&submitted), [expected]);
        world.respond(&submitted[0], status, "");
    }
}

#[test]
fn a_report_that_comes_at_the_last_moment_and_is_not_taken_leaves_nothing_behind() {
    let mut world = World::bound("", &[]);
    let sms = world.pass(&sds(1, DELIVERY, "a"), &["1"]).remove(0);
    world.idle(750);
    world.deliver(&sms.receipt("id:1 stat:DELIVRD"));
    world.idle(60);
    world.drain(Mcptt);
    assert_eq!(world.metric("texts_waiting"), 0.0);
    world.pass(&sds(2, &[0x82], "b"), &["2"]);
    assert_eq!(world.notified(), [(5, 2)]);
}

#[test]
fn in_a_flood_a_retransmission_gets_the_answer_of_the_first() {
    let (mut world, message) = (World::bound("", &[("[texts]", "max_per_second = 1")]), sds(1, &[], "a"));
    world.switch.sort_message(Mcptt, message.hop, message.bytes());
    world.switch.take_waiting_call();
    let sms = world.submitted().remove(0);
    world.respond(&sms, 0, "1");
    world.switch.sort_message(Mcptt, message.hop, message.bytes());
    world.collect();
    assert_eq!(world.times(Mcptt, "200 MESSAGE").len(), 2);
}

#[test]
fn texts_outlast_a_dead_link_and_a_kill_and_only_what_was_not_taken_goes_again() {
    let mut world = World::bound("", &[]);
    let long = sds(1, DELIVERY, &"a".repeat(161));
    world.send(&long);
    let parts = world.submitted();
    world.respond(&parts[0], 0, "a1");
    world.run(10_000);
    assert_eq!((world.texts.to_centre.pop_back(), world.metric("smsc_up{network=\"de\"}")), (Some(Vec::new()), 0.0));
    world.send(&sds(2, &[], "later"));
    assert_eq!(world.times(Mcptt, "200 MESSAGE"), [300, 10_000]);

    world.restart(50_000);
    world.smsc_does(SmscInput::Closed("refused".into()));
    world.bind();
    world.send(&sds(1, DELIVERY, &"a".repeat(161)));
    let again = world.submitted();
    assert_eq!((again.len(), &again[0].data, &*again[0].validity), (2, &parts[1].data, "000000000900000R"));
    again.iter().zip(["a2", "b"]).for_each(|(part, id)| world.respond(part, 0, id));
    world.run(100);
    assert!(world.checkpoints.values().all(|state| !String::from_utf8_lossy(state).contains("later")));

    world.restart(100);
    world.bind();
    ["a1", "a2"].iter().for_each(|id| world.deliver(&parts[0].receipt(&format!("id:{id} stat:DELIVRD"))));
    assert_eq!((world.notified(), world.submitted().len()), (vec![(2, 1)], 0));
    world.idle(200);
    world.send(&sds(2, &[], "later"));
    assert!(world.submitted().is_empty() && world.checkpoints.is_empty());
}

#[test]
fn a_text_whose_time_has_passed_is_never_sent_and_its_sender_is_told() {
    for is_killed in [false, true] {
        let mut world = World::with(&[(NETWORK, &smsc(""))]);
        world.send(&sds(1, DELIVERY, "Stop"));
        world.expect(Mcptt, "200 MESSAGE");
        if is_killed {
            world.restart(600_000)
        } else {
            world.run(600_000)
        }
        world.bind();
        assert_eq!(
            (world.submitted().len(), world.notified(), world.outcomes()),
            (0, vec![(1, 1)], vec!["expired".into()])
        );
    }
}

#[test]
fn a_server_that_is_down_gets_the_texts_later_in_their_order_and_under_the_same_ids() {
    let mut world = World::bound("", &[]);
    [&b"Stop"[..], b"Go"].iter().for_each(|text| world.deliver(&Sm::new(CAB, ANNS_NUMBER, text)));
    let first = world.expect(Mcptt, "MESSAGE");
    world.send(&first.reply(503));
    world.run(900);
    assert_eq!(world.statuses(), [0, 0]);
    world.restart(1000);
    world.run(0);
    let again = world.accept(Mcptt, "MESSAGE");
    world.run(0);
    let second = world.accept(Mcptt, "MESSAGE");
    assert_eq!((world.body(&again, SIGNALLING), world.text_of(&second)), (world.body(&first, SIGNALLING), "Go".into()));
}

#[test]
fn the_parts_that_were_acknowledged_outlast_a_kill_and_half_a_text_is_not_passed_on() {
    let mut world = World::bound("", &[]);
    world.deliver(&Sm::part(2, 1, b"Do not "));
    assert_eq!(world.statuses(), [0]);
    world.restart(100);
    world.bind();
    world.deliver(&Sm::part(2, 2, b"go"));
    let sds = world.accept(Mcptt, "MESSAGE");
    assert_eq!(world.text_of(&sds), "Do not go");
    world.deliver(&Sm::part(2, 2, b"go"));
    world.idle(601);
    world.expect_silence(Mcptt);
    assert_eq!(world.outcomes(), ["passed_on", "expired"]);
}

#[test]
fn an_sms_whose_answer_was_lost_with_the_link_is_known_when_it_comes_again_but_only_once() {
    let (mut world, sms) = (World::bound("", &[]), Sm::new(CAB, ANNS_NUMBER, b"OK"));
    world.deliver(&sms);
    world.smsc_does(SmscInput::Closed("reset".into()));
    world.accept(Mcptt, "MESSAGE");
    world.bind();
    world.deliver(&sms);
    assert_eq!((world.statuses(), world.drain(Mcptt).len()), (vec![0], 0));
    world.deliver(&sms);
    world.expect(Mcptt, "MESSAGE");
}

#[test]
fn without_a_disk_a_text_is_acknowledged_only_once_it_is_passed_on() {
    let mut world = World::bound("", &[]);
    world.texts.has_no_disk = true;
    world.pass(&sds(1, &[], "a"), &["1"]);
    world.smsc_does(SmscInput::Closed("reset".into()));
    world.send(&sds(2, &[], "b"));
    world.run(4000);
    assert_eq!(world.expect(Mcptt, "500 MESSAGE").header("Retry-After"), "1");
    world.bind();
    assert!(world.submitted().is_empty());
    world.pass(&sds(2, &[], "b"), &["2"]);
}

#[test]
fn the_link_answers_what_it_must_and_stays_in_step() {
    let mut world = World::bound("", &[]);
    let mut cut_short = Sm::new(CAB, ANNS_NUMBER, b"abcdefgh").deliver_sm();
    cut_short.truncate(cut_short.len() - 4);
    for (request, answer) in [
        (pdu(0x15, 0, 0x806A_179B, &[]), pdu(0x8000_0015, 0, 0x806A_179B, &[])),
        (pdu(0x110, 0, 2, &[]), pdu(0x8000_0000, 3, 2, &[])),
        (cut_short, pdu(0x8000_0005, 0x65, 77, &[0])),
        (pdu(6, 0, 3, &[]), pdu(0x8000_0006, 0, 3, &[])),
    ] {
        world.smsc_does(SmscInput::Pdu(request));
        assert_eq!(world.texts.to_centre.pop_front().unwrap(), answer);
    }
    world.bind();
    world.run(40_000);
    assert_eq!(Vec::from_iter(world.texts.to_centre.iter().map(Vec::len)), [16, 0]);
}

#[test]
fn an_sds_whose_body_cannot_be_looked_into_waits_like_any_other() {
    let (mut world, service) = (World::bound("", &[]), "urn:urn-7:3gpp-service.ims.icsi.mcdata.sds");
    let message = request(Mcptt, "MESSAGE", "sip:iwf-part@iwf.example.org", "sip:data-ctrl@mc.example.org");
    let message = message.with("P-Asserted-Service", service).with("Content-Encoding", "deflate");
    world.switch.sort_message(Mcptt, message.hop, message.bytes());
    assert!(world.switch.has_waiting());
}

#[test]
fn a_flood_waits_behind_a_call_and_is_turned_away_without_a_trace() {
    let mut world = World::with(&[(NETWORK, &smsc("")), ("[texts]", "max_per_second = 20\nmax_waiting = 15")]);
    for message in (0..50).map(|nth| sds(nth, &[], "a")).chain([invite_from(Mcptt)]) {
        world.switch.sort_message(Mcptt, message.hop, message.bytes());
    }
    world.switch.take_waiting_call();
    world.collect();
    world.expect(Gsmr, "INVITE");
    assert_eq!((world.times(Mcptt, "500 MESSAGE").len(), world.switch.transactions(Mcptt)), (30, 1));
    while world.switch.has_waiting() {
        world.switch.take_waiting_call();
    }
    world.collect();
    assert_eq!(
        (world.drain(Mcptt).iter().filter(|it| it.kind() == "500 MESSAGE").count(), world.metric("texts_waiting")),
        (5, 15.0)
    );
}
