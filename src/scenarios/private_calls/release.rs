//! Release by the system (TS 23.379 10.7.2.2.3.2).

use crate::media::Channel;
use crate::scenarios::harness::audio::*;
use crate::scenarios::prelude::*;

#[track_caller]
fn assert_released(world: &mut World, at: u64, q850: u8, text: &str, release_reason: Option<&str>) {
    for side in Side::BOTH {
        let bye = world.expect(side, "BYE");
        assert_eq!(
            (bye.at, bye.q850(), bye.xml("release-reason")),
            (at, q850, release_reason.filter(|_| side == Mcptt))
        );
        assert!(bye.header("Reason").contains(text), "{}", bye.text());
    }
    world.assert_all_released();
}

#[test]
fn a_call_ends_at_its_maximum_duration_unless_it_is_an_emergency() {
    let mut world = World::with(&[("[calls]", "max_duration_seconds = 60")]);
    world.connect(&invite_from(Mcptt));
    world.run(60_000);
    assert_released(&mut world, 60_000, 102, "limit on a call's duration", Some("private-call-expiry"));

    let mut world = World::with(&[("[calls]", "max_duration_seconds = 60")]);
    world.connect(&invite_from(Mcptt).emergency().audio(&with_floor("")));
    world.run(200_000);
    assert!(world.view().emergency);
}

#[test]
fn a_floor_that_stays_idle_ends_the_call_in_either_role_but_not_on_hold() {
    let (mut world, _) = World::as_server(&[], &invite_from(Gsmr), "");
    world.run(32_000);
    assert_released(&mut world, 32_000, 102, "nobody has talked", Some("private-call-expiry"));

    let (mut world, _) = World::as_participant(&[], "");
    world.run(20_000);
    world.send_floor("Taken", &[]);
    world.run(34_000);
    assert_released(&mut world, 54_000, 102, "nobody has talked", Some("private-call-expiry"));

    let (mut world, mut call) = World::as_participant(&[], "");
    world.reinvite(&mut call.callee, "8\na=inactive");
    let hold = world.expect(Mcptt, "INVITE");
    world.send(&hold.reply(200).audio(&with_floor("").replace("\nm=", "\na=inactive\nm=")));
    world.run(100_000);
    assert!(world.view().floor_control);
}

#[test]
fn media_that_stops_ends_the_call_and_rtcp_or_hold_keeps_it() {
    let packet = Rtp::nth(8, 0, 160, vec![0xD5; 160]).bytes();
    let mut world = World::new();
    let mut call = world.connect(&invite_from(Gsmr));
    world.run(40_000);
    world.send_rtp(Gsmr, &packet);
    world.run(20_000);
    world.send_media(Gsmr, Channel::Rtcp, "198.51.100.10:40001".parse().unwrap(), &[0x80, 201, 0, 1, 0, 0, 0, 1]);
    world.run(20_000);
    for (direction, mirror, wait) in [("sendonly", "recvonly", 100_000), ("sendrecv", "sendrecv", 30_000)] {
        world.reinvite(&mut call.caller, &format!("8\na={direction}"));
        let change = world.expect(Mcptt, "INVITE");
        world.send(&change.reply(200).audio(&format!("{AMR}\na={mirror}")));
        world.expect(Mcptt, "ACK");
        world.run(wait);
    }
    assert_released(&mut world, 210_000, 41, "no more media came from the GSM-R side", None);
}

#[test]
fn an_administrator_ends_a_call() {
    let mut world = World::new();
    world.connect(&invite_from(Gsmr));
    let id = world.view().id.parse().unwrap();
    assert!(world.switch.release(id, false) && !world.switch.release(id, false));
    world.collect();
    assert_released(&mut world, 0, 31, "released by an administrator", Some("administrator-action"));
}

#[test]
fn speech_whose_floor_taken_was_lost_is_no_inactivity() {
    let (mut world, _) = World::as_participant(&[], "");
    world.run(29_000);
    world.stream(
        Mcptt,
        crate::scenarios::harness::audio::amr_packets(
            false,
            &crate::scenarios::harness::audio::encode_amr(&[900; 320], false),
        ),
        5000,
    );
    world.expect_silence(Gsmr);
}
