//! Floor control in both roles (TS 24.380 6.2.4, 6.3.4).

use crate::media::Channel;
use crate::scenarios::harness::audio::*;
use crate::scenarios::prelude::*;
use crate::sim::audio::{Melody, tone};

/// The GSM-R party presses keys, so that these tests decide when they want the floor.
const KEYS: (&str, &str) =
    (NETWORK, "floor_request = 'dtmf'\ntalk_keys = '1'\nlisten_keys = '0'\nimplicit_floor_request = false");

fn press(world: &mut World, digit: u8) {
    static DIGITS: std::sync::atomic::AtomicUsize = std::sync::atomic::AtomicUsize::new(0);
    let index = DIGITS.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
    let packet = Rtp { ssrc: 0x7777, ..Rtp::nth(101, index, 800, vec![digit, 0x8A, 2, 0]) };
    world.send_rtp(Gsmr, &packet.bytes());
    world.send_rtp(Gsmr, &Rtp { sequence: packet.sequence.wrapping_add(1), ..packet }.bytes());
}

/// Sends `milliseconds` of a tone, and gives how many packets the other side got meanwhile.
fn talk(world: &mut World, from: Side, milliseconds: usize) -> usize {
    world.received(from.other());
    let packets = match from {
        Gsmr => alaw_packets(&tone(700.0, 8000).take(8 * milliseconds).collect::<Vec<_>>(), 20),
        Mcptt => {
            let frame = encode_amr(&tone(700.0, 16_000).take(1280).collect::<Vec<_>>(), false).pop().unwrap();
            amr_packets(false, &vec![frame; milliseconds / 20])
        }
    };
    let (ssrc, heard) = (world.ms() as u32, |packet: &&Rtp| from == Gsmr || packet.payload != [0xD5; 160]);
    world
        .stream(from, packets.into_iter().map(|packet| Rtp { ssrc, ..packet }).collect(), 20)
        .iter()
        .filter(heard)
        .count()
}

fn times(messages: &[FloorMsg]) -> Vec<u64> {
    messages.iter().map(|message| message.at).collect()
}

fn server(params: &str) -> (World, Call) {
    let (mut world, call) = World::as_server(&[KEYS], &invite_from(Gsmr), params);
    world.expect_floor(&["Idle"]);
    (world, call)
}

#[test]
fn the_answer_takes_up_the_floor_line_with_nothing_that_the_offer_lacked() {
    for (offered, answered) in [
        (
            "mc_queueing:mc_priority=7;mc_granted;mc_implicit_request",
            Some("mc_queueing;mc_priority=7;mc_implicit_request"),
        ),
        ("mc_granted", None),
    ] {
        let (world, call) = World::as_participant(&[], offered);
        assert_eq!(
            (call.answer.sdp_line("m=application "), call.answer.sdp_line("a=fmtp:MCPTT ")),
            (Some("20002 udp MCPTT"), answered)
        );
        assert!(world.view().floor_control && call.invite.sdp_line("m=application").is_none());
    }
}

#[test]
fn as_participant_we_ask_are_granted_talk_and_release() {
    let (mut world, mut call) = World::as_participant(&[KEYS], "mc_queueing;mc_priority=3;mc_floor_ssrc=1094861636");
    world.send_floor("Idle!", &[]);
    assert_eq!(world.expect_floor(&["Ack"])[0].bytes[4..], *b"ABCDMCPT\x0A\x02\0\0\x0C\x02\x05\0");
    assert_eq!(talk(&mut world, Gsmr, 200), 0, "nothing is encoded without the floor");

    press(&mut world, 1);
    let request = world.expect_floor(&["Request"]).remove(0);
    assert_eq!(
        [PRIORITY, USER, INDICATOR].map(|id| request.field(id).unwrap()),
        [&[3, 0], CAB_17.as_bytes(), &[0x84, 0]]
    );
    world.send_floor("Granted!", &[(AUDIO_SSRC, &[0x33, 0x33, 0x33, 0x33, 0, 0])]);
    world.expect_floor(&["Ack"]);
    assert!(world.view().callee.talking);
    let heard = world.stream(Gsmr, alaw_packets(&Melody::RISING.samples(8000), 20), 40);
    assert!(Melody::RISING.is_in(&decode_amr(false, &heard), 16_000) && heard[0].ssrc == 0x3333_3333);
    assert_eq!(talk(&mut world, Mcptt, 200), 0, "only the holder is heard");

    press(&mut world, 0);
    world.expect_floor(&["Release"]);
    world.send_floor("Taken", &[(GRANTED_PARTY, ANN.as_bytes())]);
    assert!(talk(&mut world, Mcptt, 200) >= 9 && world.view().caller.talking);
    world.run(5000);
    world.expect_floor(&[]);
    assert!(!world.view().caller.talking, "T103 ends the burst");
    world.hang_up(&call.caller.request("BYE"));
    world.assert_all_released();
}

#[test]
fn as_participant_we_repeat_request_and_release_three_times() {
    let (mut world, _) = World::as_participant(&[KEYS], "");
    press(&mut world, 1);
    world.run(5500);
    assert_eq!(times(&world.expect_floor(&["Request"; 4])), [0, 1000, 2000, 5000]);
    press(&mut world, 0);
    world.run(10_000);
    assert_eq!(times(&world.expect_floor(&["Release"; 3])), [5500, 6500, 7500]);
}

#[test]
fn as_participant_we_wait_in_the_queue_or_ask_again_when_the_floor_is_free() {
    let (mut world, _) = World::as_participant(&[KEYS], "mc_queueing");
    press(&mut world, 1);
    world.send_floor("Deny", &[(CAUSE, &[0, 1])]);
    world.run(500);
    world.send_floor("Idle", &[]);
    assert_eq!(times(&world.expect_floor(&["Request"; 2])), [0, 500]);

    world.send_floor("Position", &[(QUEUE_INFO, &[1, 5])]);
    world.send_floor("Taken", &[]);
    world.run(4000);
    world.expect_floor(&["Position?"]);
    world.send_floor("Granted", &[]);
    assert!(talk(&mut world, Gsmr, 200) > 0);
    world.send_floor("Revoke", &[(CAUSE, &[0, 4])]);
    world.expect_floor(&["Release"]);
    world.run(100);
    assert_eq!(talk(&mut world, Gsmr, 200), 0);
    world.send_floor("Taken", &[(PERMISSION, &[0, 0])]);
    world.run(3000);
    world.expect_floor(&[]);
}

#[test]
fn as_participant_we_ignore_an_idle_that_was_overtaken_and_return_a_grant_that_we_do_not_need() {
    let (mut world, _) = World::as_participant(&[KEYS], "");
    world.send_floor("Idle", &[(SEQUENCE, &[0, 9])]);
    world.send_floor("Granted", &[]);
    world.send_floor("Idle", &[(SEQUENCE, &[0, 9])]);
    world.send_floor("Taken", &[(SEQUENCE, &[0, 8])]);
    assert!(world.view().callee.talking);
    world.run(2000);
    assert_eq!(times(&world.expect_floor(&["Release"])), [2000]);
}

#[test]
fn as_server_we_grant_the_implicit_request_of_the_gsmr_caller_until_it_goes_unused() {
    let (mut world, call) = World::as_server(&[], &invite_from(Gsmr), "mc_queueing;mc_implicit_request");
    assert!(
        call.invite
            .sdp_line("a=fmtp:MCPTT ")
            .unwrap()
            .starts_with("mc_queueing;mc_priority=99;mc_implicit_request;mc_floor")
    );
    let taken = world.expect_floor(&["Taken"]).remove(0);
    assert_eq!(
        [GRANTED_PARTY, PERMISSION, SEQUENCE].map(|id| taken.field(id).unwrap()),
        [CAB_17.as_bytes(), &[0, 1], &[0, 1]]
    );
    let heard = world.stream(Gsmr, alaw_packets(&[0; 800], 20), 30_000);
    assert_eq!(heard[0].ssrc.to_be_bytes(), taken.field(AUDIO_SSRC).unwrap()[..4]);
    assert_eq!(times(&world.expect_floor(&["Idle"; 10])), (2..12).map(|second| 1000 * second).collect::<Vec<_>>());
}

#[test]
fn as_server_we_grant_the_implicit_request_of_an_mcptt_caller_to_our_controlling_function() {
    let mut world = World::new();
    world.connect(
        &invite_from(Mcptt)
            .replace("iwf-part", "iwf-ctrl")
            .replace(";isfocus", "")
            .audio(&with_floor("mc_implicit_request")),
    );
    world.expect_floor(&["Granted!"]);
    assert!(talk(&mut world, Mcptt, 200) >= 9);
}

#[test]
fn a_server_that_answers_for_an_alias_arbitrates_and_may_grant_in_its_answer() {
    for (params, expected) in
        [("mc_implicit_request;mc_granted", &[][..]), ("mc_implicit_request", &["Request"]), ("", &[])]
    {
        let (mut world, _) = World::as_server(&[], &gsmr_invite("81230017", "71234501"), params);
        assert_eq!(world.view().caller.talking, params.contains("granted"));
        world.run(1500);
        world.expect_floor(expected);
    }
}

#[test]
fn as_server_we_repeat_a_grant_until_it_is_used_and_take_it_back_when_media_stops() {
    let (mut world, _) = server("");
    world.send_floor("Request", &[]);
    world.run(1500);
    assert_eq!(world.expect_floor(&["Granted!"; 2])[0].field(1), Some(&[0, 30][..]));
    assert!(talk(&mut world, Mcptt, 1000) >= 49);
    world.run(3700);
    world.expect_floor(&[]);
    world.run(600);
    world.expect_floor(&["Idle"]);

    world.send_floor("Request", &[]);
    world.send_floor("Ack", &[]);
    world.run(3000);
    world.send_floor("Release!", &[]);
    world.expect_floor(&["Granted!", "Ack", "Idle"]);
}

#[test]
fn as_server_we_revoke_a_burst_that_is_too_long_and_let_it_finish_for_three_seconds() {
    let (mut world, _) = World::as_server(&[KEYS, ("[floor]", "max_talk_seconds = 2")], &invite_from(Gsmr), "");
    world.send_floor("Request", &[]);
    let passed = talk(&mut world, Mcptt, 5500);
    let messages = world.expect_floor(&["Idle", "Granted!", "Revoke", "Revoke", "Revoke", "Idle"]);
    assert_eq!((times(&messages[2..]), messages[2].field(CAUSE)), (vec![2000, 3000, 4000, 5000], Some(&[0, 2][..])));
    assert!((249..=252).contains(&passed), "{passed}");
}

#[test]
fn as_server_we_drop_and_revoke_media_without_the_floor() {
    let (mut world, _) = server("");
    press(&mut world, 1);
    assert_eq!(talk(&mut world, Mcptt, 1500), 0);
    assert_eq!(world.expect_floor(&["Taken", "Revoke"])[1].field(CAUSE), Some(&[0, 3][..]));
    world.send_floor("Release", &[]);
    world.expect_floor(&["Taken"]);
}

#[test]
fn as_server_we_queue_or_deny_a_request_while_the_floor_is_taken() {
    let (mut world, _) = server("");
    press(&mut world, 1);
    world.send_floor("Request", &[(PRIORITY, &[200, 0])]);
    assert_eq!(world.expect_floor(&["Taken", "Deny"])[1].field(CAUSE), Some(&[0, 1][..]), "no priority was negotiated");

    let (mut world, _) = server("mc_queueing;mc_priority=5");
    press(&mut world, 1);
    world.send_floor("Request", &[(PRIORITY, &[200, 0])]);
    world.send_floor("Position?", &[]);
    assert!(
        world.expect_floor(&["Taken", "Position", "Position"])[1..]
            .iter()
            .all(|info| info.field(QUEUE_INFO) == Some(&[1, 5]))
    );
    press(&mut world, 0);
    press(&mut world, 1);
    world.expect_floor(&["Granted!"]);
    world.send_floor("Release", &[]);
    world.expect_floor(&["Taken"]);
}

#[test]
fn as_server_we_let_a_higher_priority_or_an_emergency_take_the_floor() {
    let (mut world, _) = server("mc_priority=9");
    press(&mut world, 1);
    world.send_floor("Request", &[(PRIORITY, &[6, 0])]);
    assert_eq!(world.expect_floor(&["Taken", "Granted!"])[1].field(PRIORITY), Some(&[6, 0][..]));
    assert_eq!(talk(&mut world, Gsmr, 200), 0);

    let (mut world, _) = World::as_server(&[KEYS], &invite_from(Gsmr).emergency(), "mc_priority=9");
    world.send_floor("Request", &[(PRIORITY, &[9, 0])]);
    press(&mut world, 1);
    world.send_floor("Release", &[]);
    let messages = world.expect_floor(&["Idle", "Granted!", "Revoke", "Taken"]);
    assert_eq!([CAUSE, INDICATOR].map(|id| messages[2].field(id).unwrap()), [[0, 4], [0x10, 0]]);
}

#[test]
fn the_usual_keys_are_the_dispatchers_and_do_not_reach_mcptt() {
    let (mut world, _) = World::as_server(&[(NETWORK, "floor_request = 'dtmf'")], &invite_from(Gsmr), "");
    talk(&mut world, Gsmr, 3000);
    world.expect_floor(&["Taken"]);
    for (keys, expected) in [(&[5, 11, 10, 10][..], &["Idle"][..]), (&[11, 11], &[]), (&[11], &["Taken"])] {
        keys.iter().for_each(|digit| press(&mut world, *digit));
        world.expect_floor(expected);
    }
    assert!(world.received(Mcptt).iter().all(|packet| packet.payload_type == 96));
}

#[test]
fn the_gsmr_partys_position_goes_with_the_floor_while_it_is_fresh_and_permitted() {
    let invite = gsmr_invite("81230018", "81110001").uui(&format!("00{POSITION}"));
    for (wait, withdrawn, expected) in [(0, false, Some("0644774a083824")), (0, true, None), (30_000, false, None)] {
        let (mut world, _) = World::as_server(&[KEYS, ("[calls]", "inactivity_seconds = 0")], &invite, "");
        if withdrawn {
            world.user(CAB_18, json!({"home": "gsmr", "numbers": ["81230018"]}));
        }
        world.run(wait);
        press(&mut world, 1);
        assert_eq!(world.floor_messages().pop().unwrap().field(FLOOR_LOCATION).map(hex::encode).as_deref(), expected);
    }
}

#[test]
fn floor_messages_from_behind_nat_are_learnt_from_apart_from_audio() {
    let public = |port| std::net::SocketAddr::new(peer_address(Mcptt).ip(), port);
    for (check, is_learnt) in [("source_check = 'learn'", true), ("", false)] {
        let mut world = World::with(&[KEYS, ("[media]", check)]);
        world
            .connect(&invite_from(Mcptt).audio(&with_floor("")).replace("c=IN IP4 192.0.2.10", "c=IN IP4 203.0.113.7"));
        let idle = floor_packet("Idle!", &[]);
        for source in ["198.51.100.66:7000".parse().unwrap(), public(61_000), public(62_000)] {
            world.send_media(Mcptt, Channel::Floor, source, &idle);
        }
        let acks: Vec<_> = world.datagrams(Mcptt, Channel::Floor).iter().map(|sent| sent.to).collect();
        assert_eq!(acks, Vec::from_iter(is_learnt.then_some(public(61_000))));
        world.run(4000);
        assert_eq!(world.datagrams(Mcptt, Channel::Rtcp)[0].to.to_string(), "203.0.113.7:40001");
    }
}

#[test]
fn a_flood_of_floor_messages_is_cut_off() {
    let (mut world, _) = World::as_participant(&[KEYS], "");
    (0..500).for_each(|_| world.send_floor("Idle!", &[]));
    assert_eq!(world.floor_messages().len(), 100);
}

#[test]
fn a_reinvite_that_drops_the_floor_line_makes_the_call_full_duplex() {
    let (mut world, mut call) = World::as_participant(&[], "");
    assert!(
        world
            .reinvite(&mut call.caller, &with_floor("").replace("40002", "0"))
            .body
            .contains("m=application 0 udp MCPTT")
    );
    assert!(talk(&mut world, Gsmr, 200) >= 9 && !world.view().floor_control);
}

#[test]
fn a_floor_granted_names_the_ssrc_to_talk_with_and_so_does_the_answer_to_an_implicit_request() {
    let mut world = World::with_groups(&[], json!({"members": [ANN]}));
    let call = world.connect(&member_invite(ANN, OURS, 0).in_slot(0, "mc_implicit_request"));
    let granted = world.floor_messages().into_iter().find(|message| message.name == "Granted!").unwrap();
    let ssrc = u32::from_be_bytes(granted.field(AUDIO_SSRC).unwrap()[..4].try_into().unwrap());
    assert_eq!(call.answer.sdp_line("a=fmtp:MCPTT "), Some(format!("mc_implicit_request;mc_ssrc={ssrc}").as_str()));

    let (mut world, _) = World::as_server(&[(NETWORK, "implicit_floor_request = false")], &invite_from(Gsmr), "");
    world.floor_messages();
    world.send_floor("Request", &[]);
    assert_eq!(world.expect_floor(&["Granted!"])[0].field(AUDIO_SSRC).map(<[u8]>::len), Some(6));
}

#[test]
fn we_state_a_floor_ssrc_in_every_offer_and_in_the_answer_to_one() {
    let states_one =
        |message: &Msg| message.sdp_line("a=fmtp:MCPTT ").is_some_and(|line| line.contains("mc_floor_ssrc="));
    assert!(states_one(&World::as_server(&[], &invite_from(Gsmr), "").1.invite));
    assert!(states_one(&World::as_participant(&[], "mc_floor_ssrc=7").1.answer));
    assert!(!states_one(&World::as_participant(&[], "mc_queueing").1.answer));
}

#[test]
fn a_floor_ssrc_that_the_peer_changes_is_followed() {
    let (mut world, mut call) = World::as_participant(&[], "mc_floor_ssrc=7");
    world.reinvite(&mut call.caller, &with_floor("mc_floor_ssrc=8"));
    world.send_floor("Idle!", &[]);
    assert_eq!(world.expect_floor(&["Ack"])[0].bytes[4..8], [0, 0, 0, 8]);
}
