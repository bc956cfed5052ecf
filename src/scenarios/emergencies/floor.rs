//! In an emergency, whoever must speak can.

use crate::scenarios::harness::audio::*;
use crate::scenarios::harness::sounds::*;
use crate::scenarios::prelude::*;

/// The anchor has raised it, and its implicit request has run out.
fn quiet_call(may_end: &[&str]) -> World {
    let mut world = World::with_rec(&[], json!({"members": [ANN, BOB], "may_end": may_end}));
    world.send(&anchor_invite(REC));
    let invitations = world.invitations(&[ANN, BOB]);
    world.send(&invitations[0].reply(200).audio("8\nm=application 40002 udp MCPTT\na=fmtp:MCPTT mc_queueing"));
    world.send(&invitations[1].reply(200).in_slot(1, "mc_queueing;mc_priority=99"));
    world.confirm(Gsmr);
    world.run(3000);
    world.floor_messages();
    world
}

fn floor_changes(world: &mut World, slot: u16) -> Vec<String> {
    let mut changes = world.floor_by_slot();
    changes.retain(|it| [format!("{slot}:Granted!"), format!("{slot}:Revoke")].contains(it));
    changes.dedup();
    changes
}

/// Ann talks, and GSM-R returns that `delay` frames later at `gain`, along with `own`. Whether she keeps the floor.
fn keeps_floor(speech: &[i16], delay: usize, gain: f64, own: &[i16]) -> bool {
    let (mut world, mut returning) = (quiet_call(&[]), vec![0; 160 * delay]);
    world.floor_from(0, "Request", &[]);
    world.received(Gsmr);
    for (index, packet) in alaw_packets(speech, 20).iter().enumerate() {
        world.rtp_from(0, packet);
        world.run(20);
        let heard = Vec::from_iter(world.received(Gsmr).into_iter().filter(|it| it.payload_type == 8));
        returning.extend(decode_alaw(&heard).iter().map(|sample| (f64::from(*sample) * gain) as i16));
        returning.resize(returning.len().max(160 * (delay + index + 1)), 0);
        let frame = mixed(&returning[160 * index..][..160], own.get(160 * index..).unwrap_or_default(), 0);
        world.send_rtp(Gsmr, &Rtp::nth(8, index, 160, alaw_packets(&frame, 20).remove(0).payload).bytes());
    }
    floor_changes(&mut world, 0) == ["0:Granted!"]
}

#[test]
fn a_signallers_echo_never_takes_the_floor_and_a_driver_still_does() {
    let (signaller, driver) = (recording(RECORDINGS[0], 8), recording(RECORDINGS[1], 4));
    for (delay, gain) in [(12, 0.1), (3, 0.1), (30, 0.3), (12, 0.5)] {
        assert!(keeps_floor(&signaller, delay, gain, &[]), "{delay} {gain}");
        assert!(keeps_floor(&signaller, delay, gain, &cab_noise(8, 300.0, 0.9, 0.3)), "{delay} {gain} in noise");
        assert!(!keeps_floor(&signaller, delay, gain, &[vec![0; 24_000], driver.clone()].concat()), "{delay} {gain}");
    }
}

#[test]
fn a_user_in_may_end_takes_the_floor_from_a_driver_by_a_high_priority_and_keeps_it() {
    for (slot, may_end, priority, wins) in
        [(0, ANN, 99, true), (1, BOB, 50, true), (1, BOB, 5, false), (1, ANN, 99, false)]
    {
        let mut world = quiet_call(&[may_end]);
        for (index, packet) in alaw_packets(&recording(RECORDINGS[1], 10), 20).iter().enumerate() {
            world.send_rtp(Gsmr, &packet.bytes());
            if index == 75 {
                world.floor_from(slot, "Request", &[(PRIORITY, &[priority, 0])]);
                assert_eq!(floor_changes(&mut world, slot).len(), usize::from(wins), "{may_end} {priority}");
            } else if index > 75 && wins {
                world.rtp_from(slot, &Rtp::nth(if slot == 0 { 8 } else { 96 }, index, 160, vec![0xD5; 160]));
            }
            world.run(20);
        }
        assert!(!wins || !floor_changes(&mut world, slot).contains(&format!("{slot}:Revoke")));
    }
}

#[test]
fn a_driver_does_not_ask_a_host_to_preempt_a_user_in_may_end() {
    for (talker, priority) in [(ANN, 5), (BOB, 9)] {
        let mut world = World::affiliated(&[], json!({"number": REC, "may_end": [ANN]}));
        world.raise_to_host();
        world.floor_from(0, "Taken", &[(GRANTED_PARTY, talker.as_bytes())]);
        world.floor_messages();
        world.stream(Gsmr, alaw_packets(&recording(RECORDINGS[1], 2), 20), 0);
        let request = world.floor_messages().into_iter().find(|message| message.name == "Request");
        assert_eq!(request.unwrap().field(PRIORITY).unwrap()[0], priority);
    }
}
