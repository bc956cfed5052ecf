//! The first words of an emergency are heard by whoever answers late.

use crate::scenarios::harness::audio::*;
use crate::scenarios::harness::sounds::*;
use crate::scenarios::prelude::*;

const WORDS: &str = "Emergency, all trains stop.";

/// With G.711 on every leg, what arrives can be compared with what was said, frame by frame.
fn in_alaw(message: Msg, slot: u16, params: &str) -> Msg {
    let audio = format!("8\nm=application {} udp MCPTT\na=fmtp:MCPTT {params}", 40_002 + 4 * slot);
    message.without_part(SDP).part(SDP, sdp(Mcptt, &audio).replace("40000", &(40_000 + 4 * slot).to_string()))
}

/// The share of the frames with sound in them that have arrived, in order.
fn share_heard(said: &[Rtp], heard: &[Rtp]) -> f64 {
    let sounds: Vec<&Rtp> = said.iter().filter(|it| rms(&decode_alaw(std::slice::from_ref(it))) > 100.0).collect();
    let mut rest = heard;
    let is_heard = |sound: &&&Rtp| {
        let found = rest.iter().position(|packet| packet.payload == sound.payload);
        found.map(|index| rest = &rest[index + 1..]).is_some()
    };
    sounds.iter().filter(is_heard).count() as f64 / sounds.len() as f64
}

/// What GSM-R's mobiles hear: all between the last key of an unmute and the first of a mute.
fn unmuted(packets: Vec<Rtp>) -> Vec<Rtp> {
    let keys: Vec<usize> = (0..packets.len()).filter(|index| packets[*index].payload_type == 101).collect();
    let (unmute, mute) = keys.split_at(18);
    assert!(unmute.iter().all(|index| packets[*index].payload[0] == 11));
    packets[unmute[17] + 1..mute.first().copied().unwrap_or(packets.len())].to_vec()
}

/// Plays `said` from `side`, and calls `each_frame` with the milliseconds since its start.
fn play(world: &mut World, side: Side, said: &[Rtp], mut each_frame: impl FnMut(&mut World, u64)) {
    for index in 0..said.len() + 350 {
        each_frame(world, 20 * index as u64);
        said.get(index).into_iter().for_each(|packet| world.send_rtp(side, &packet.bytes()));
        world.run(20);
    }
}

#[test]
fn gsmr_hears_them_after_its_unmute_however_late_it_answers() {
    for (answers_at, words) in [(0, WORDS), (1500, WORDS), (1500, "Stop."), (4000, WORDS)] {
        let mut world = World::with_rec(&[], json!({"members": [ANN, BOB]}));
        let to_gsmr = world.place(&in_alaw(member_invite(ANN, OURS, 0), 0, "mc_implicit_request"));
        world.send(&to_gsmr.reply(100));
        let to_bob = world.invitations(&[BOB]).remove(0);
        world.take_up(&to_bob, 1);
        world.confirm(Mcptt);
        let said = alaw_packets(&speak(words), 20);
        play(&mut world, Mcptt, &said, |world, ms| {
            if ms == answers_at {
                world.take_up(&to_gsmr, 0);
            }
            if ms == 20 * said.len() as u64 {
                world.floor_from(0, "Release", &[]);
            }
        });
        let sent = world.received(Gsmr);
        assert_eq!(sent.iter().filter(|it| it.payload_type == 101).count(), 36, "one unmute, and one mute");
        assert_eq!(share_heard(&said, &unmuted(sent)), 1.0, "{answers_at} {words}");
    }
}

#[test]
fn they_survive_transcoding_and_the_delay_is_worked_off_in_the_pauses() {
    let mut world = World::with_hosted_rec(&[]);
    let to_gsmr = world.place(&host_invite(REC_STAND_IN, THEIRS).emergency());
    world.send(&to_gsmr.reply(100));
    world.run(1500);
    world.take_up(&to_gsmr, 0);
    world.confirm(Mcptt);
    world.floor_from(0, "Taken", &[]);
    let wide: Vec<i16> = speak(WORDS).into_iter().flat_map(|sample| [sample; 2]).collect();
    let frames = encode_amr(&[&wide[..], &[0; 24_000], &wide[..]].concat(), false);
    let (said, start) = (amr_packets(false, &frames), world.ms());
    play(&mut world, Mcptt, &said, |_, _| {});
    let heard = unmuted(world.received(Gsmr));
    let loud = |samples: Vec<i16>, frame| samples.chunks(frame).filter(|frame| rms(frame) > 300.0).count() as f64;
    assert!(loud(decode_alaw(&heard), 160) >= 0.98 * loud(decode_amr(false, &said), 320));
    let last_sound = heard.iter().rfind(|it| rms(&decode_alaw(std::slice::from_ref(it))) > 100.0).unwrap();
    assert!(last_sound.at < start + 20 * said.len() as u64 + 60);
}

#[test]
fn each_member_hears_the_drivers_first_words() {
    for answers_at in [[0, 1500], [1500, 1500], [3000, 4000]] {
        let mut world = World::with_rec(&[], json!({"members": [ANN, BOB]}));
        world.send(&anchor_invite(REC));
        world.confirm(Gsmr);
        let (invitations, said) =
            (world.invitations(&[ANN, BOB]), alaw_packets(&[vec![0; 800], speak(WORDS)].concat(), 20));
        play(&mut world, Gsmr, &said, |world, ms| {
            for slot in (0..2).filter(|slot| answers_at[*slot] == ms) {
                world.send(&in_alaw(invitations[slot].reply(200), slot as u16, ""));
            }
        });
        let sent = world.datagrams(Mcptt, crate::media::Channel::Rtp);
        for port in [40_000, 40_004] {
            let heard: Vec<Rtp> = sent.iter().filter(|it| it.to.port() == port).map(Rtp::read).collect();
            assert_eq!(share_heard(&said, &heard), 1.0, "{answers_at:?} {port}");
        }
    }
}

#[test]
fn a_host_that_answers_late_hears_them_while_we_have_its_floor() {
    for (answers_at, params) in [(1500, "mc_implicit_request;mc_granted"), (1500, ""), (4000, "")] {
        let mut world = World::with_hosted_rec(&[]);
        let to_host = world.place(&anchor_invite(REC));
        world.confirm(Gsmr);
        let (said, mut released_at) = (alaw_packets(&[vec![0; 800], speak(WORDS)].concat(), 20), None);
        play(&mut world, Gsmr, &said, |world, ms| {
            if ms == answers_at {
                world.send(&in_alaw(to_host.reply(200), 0, params));
            }
            for message in world.floor_messages() {
                world.floor_from(0, if message.name == "Request" { "Granted" } else { "Idle" }, &[]);
                released_at = released_at.or((message.name == "Release").then_some(message.at));
            }
        });
        let heard = Vec::from_iter(world.received(Mcptt).into_iter().filter(|it| Some(it.at) <= released_at));
        assert_eq!(share_heard(&said, &heard), 1.0, "{answers_at} {params}");
    }
}

#[test]
fn whoever_joins_much_later_hears_only_what_is_said_from_then_on() {
    let mut world = World::with_rec(&[], json!({"members": [ANN]}));
    world.connect_with(&anchor_invite(REC), |invite| invite.reply(200).in_slot(0, ""));
    world.run(10_000);
    world.stream(Gsmr, alaw_packets(&[vec![0; 800], speak(WORDS)].concat(), 20), 2000);
    world.send(&member_invite(BOB, OURS, 1));
    world.confirm(Mcptt);
    world.run(3000);
    assert_eq!(world.received(Mcptt).len(), 0);
}
