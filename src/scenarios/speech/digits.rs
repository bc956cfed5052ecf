//! Keys cross in whichever form each side has: as events, in INFO, or as tones.

use crate::scenarios::harness::audio::*;
use crate::scenarios::prelude::*;
use crate::sim::audio::level_at;

/// The keys in audio, by the frequencies of ITU-T Q.23.
fn keys_in(samples: &[i16], rate: u32) -> String {
    let key = |frame: &[i16]| {
        let strongest = |all: &[f32]| all.iter().position(|hertz| level_at(frame, *hertz, rate) > -9.0);
        let (row, column) = (strongest(&[697.0, 770.0, 852.0, 941.0])?, strongest(&[1209.0, 1336.0, 1477.0])?);
        "123456789*0#".chars().nth(3 * row + column)
    };
    let mut keys: Vec<Option<char>> = samples.chunks_exact(rate as usize / 50).map(key).collect();
    keys.dedup();
    keys.into_iter().flatten().collect()
}

fn in_info(dialog: &mut Dialog, key: char) -> Msg {
    dialog.request("INFO").part("application/dtmf-relay", format!("Signal={key}\r\nDuration=160\r\n"))
}

#[test]
fn a_digit_in_info_crosses_as_an_event() {
    let mut world = World::new();
    let mut call = world.connect(&invite_from(Mcptt));
    for request in [
        in_info(&mut call.caller, '5'),
        in_info(&mut call.caller, '#'),
        call.caller.request("INFO").part("application/dtmf-relay", "signal = 10\nduration=80"),
        call.caller.request("INFO").part("application/dtmf", "5"),
    ] {
        world.send(&request);
        world.expect(Mcptt, "200 INFO");
    }
    assert_eq!(world.keys_sent(), "5#*5");
    world.send(&in_info(&mut call.callee, '7'));
    world.run(200);
    assert!(world.received(Mcptt).iter().any(|packet| (packet.payload_type, packet.payload[0]) == (98, 7)));

    world.send(&call.caller.request("INFO").part("application/x-other", "5"));
    assert!(world.expect(Mcptt, "415 INFO").header("Accept").contains("application/dtmf-relay"));
}

#[test]
fn talk_keys_may_come_in_info() {
    let (mut world, mut call) = World::as_participant(&[(NETWORK, "floor_request = 'dtmf'")], "");
    "###".chars().for_each(|key| world.send(&in_info(&mut call.callee, key)));
    world.expect_floor(&["Request"]);
}

#[test]
fn a_core_that_agrees_no_events_gets_a_command_as_tones() {
    let mut world = World::affiliated(&[], json!({}));
    world.connect_with(&host_invite(STAND_IN, THEIRS), |invite| invite.reply(200).audio("8"));
    for (message, keys) in [("Taken", "###"), ("Idle", "#**")] {
        world.floor_from(0, message, &[]);
        let speech = amr_packets(false, &encode_amr(&[0; 9600], false));
        let heard = world.stream(Mcptt, speech, 100);
        assert_eq!(keys_in(&decode_alaw(&heard), 8000), keys);
        assert!(heard.windows(2).all(|pair| pair[1].sequence == pair[0].sequence.wrapping_add(1)));
    }
}

#[test]
fn so_does_any_party_get_the_others_digits() {
    let mut world = World::new();
    world.connect(&invite_from(Mcptt).audio("96\na=rtpmap:96 AMR-WB/16000"));
    world.press("190#", 0);
    world.run(1000);
    assert_eq!(keys_in(&decode_amr(false, &world.received(Mcptt)), 16_000), "190#");
}

#[test]
fn a_members_keys_are_no_commands_to_gsmr() {
    let mut world = World::with_groups(&[], json!({"members": [ANN]}));
    let mut call = world.connect(&member_invite(ANN, OURS, 0).in_slot(0, "mc_implicit_request"));
    assert_eq!(world.keys_sent(), "###");
    world.send(&in_info(&mut call.caller, '*'));
    world.rtp_from(0, &Rtp::nth(98, 0, 0, vec![10, 0x8A, 2, 48]));
    assert_eq!(world.keys_sent(), "");
}
