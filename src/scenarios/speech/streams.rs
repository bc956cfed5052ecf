//! Speech is heard whatever a stream does, and is sent the way its receiver has asked.

use crate::media::Channel;
use crate::scenarios::harness::audio::*;
use crate::scenarios::prelude::*;
use crate::sim::audio::{Melody, level_at, tone};

const MELODY: Melody = Melody::RISING;

/// A call from MCPTT with `mcptt` on offer, which GSM-R answers with `gsmr`.
fn call(mcptt: &str, gsmr: &str) -> World {
    let mut world = World::with(&[("[media]", "amr_wb_dtx = false"), (NETWORK, "offer_codecs = ['PCMA', 'AMR-WB']")]);
    world.connect_with(&invite_from(Mcptt).audio(mcptt), |invite| invite.reply(200).audio(gsmr));
    world
}

fn note(milliseconds: usize) -> Vec<i16> {
    tone(700.0, 8000).take(8 * milliseconds).collect()
}

fn amr_melody(octet_aligned: bool, payload_type: u8) -> Vec<Rtp> {
    let packets = amr_packets(octet_aligned, &encode_amr(&MELODY.samples(16_000), false));
    packets.into_iter().map(|packet| Rtp { payload_type, ..packet }).collect()
}

#[track_caller]
fn assert_packed(packets: &[Rtp], ticks: u32) {
    for pair in packets.windows(2) {
        assert_eq!(
            (pair[1].sequence.wrapping_sub(pair[0].sequence), pair[1].timestamp.wrapping_sub(pair[0].timestamp)),
            (1, ticks)
        );
    }
}

#[test]
fn we_send_under_the_answers_number_and_receive_under_the_offers() {
    let mut world = World::new();
    world.connect_with(&invite_from(Gsmr), |invite| {
        invite.reply(200).audio("96\na=rtpmap:96 AMR-WB/16000\na=fmtp:96 octet-align=1")
    });
    assert!(MELODY.is_in(&decode_alaw(&world.stream(Mcptt, amr_melody(true, 97), 60)), 8000));
    let sent = world.stream(Gsmr, alaw_packets(&MELODY.samples(8000), 20), 60);
    assert!(sent[0].payload_type == 96 && MELODY.is_in(&decode_amr(true, &sent), 16_000));
}

#[test]
fn a_peer_is_heard_in_any_format_of_the_offer() {
    let melody = || alaw_packets(&MELODY.samples(8000), 20);
    let mut world = World::new();
    world.connect(&invite_from(Gsmr));
    assert!(MELODY.is_in(&decode_alaw(&world.stream(Mcptt, melody(), 60)), 8000));

    let mut world = call(AMR, ALAW);
    assert!(world.stream(Mcptt, melody(), 60).is_empty());
    let mut world = call("96 8\na=rtpmap:96 AMR-WB/16000", "96\na=rtpmap:96 AMR-WB/16000");
    assert!(MELODY.is_in(&decode_amr(false, &world.stream(Mcptt, melody(), 60)), 16_000));
}

#[test]
fn relayed_g711_is_packed_as_its_receiver_asks() {
    for (asked, given_ms, sent_ms) in [
        ("maxptime:20", 60, 20),
        ("ptime:40", 20, 40),
        ("ptime:20", 30, 20),
        ("ptime:60\na=maxptime:30", 10, 30),
        ("maxptime:80", 60, 60),
    ] {
        let packets = alaw_packets(&MELODY.samples(8000)[..9600], given_ms);
        let heard = call("8", &format!("8\na={asked}")).stream(Mcptt, packets.clone(), 0);
        assert!(heard.iter().all(|packet| packet.payload.len() == 8 * sent_ms), "{asked}");
        assert_packed(&heard, 8 * sent_ms as u32);
        assert_eq!(decode_alaw(&heard), decode_alaw(&packets));
    }
}

#[test]
fn so_is_relayed_amr_and_the_end_of_a_sentence_is_not_held_back() {
    let frames: Vec<Frame> = encode_amr(&MELODY.samples(16_000), false).into_iter().flatten().take(9).collect();
    let bundled = |count: usize| -> Vec<Rtp> {
        let bundle = |(index, frames): (usize, &[Frame])| Rtp {
            at: (20 * count * index) as u64,
            ..Rtp::nth(96, index, 320 * count as u32, pack(false, 2, frames))
        };
        frames.chunks(count).enumerate().map(bundle).collect()
    };
    let payloads = |packets: &[Rtp]| packets.iter().map(|packet| packet.payload.clone()).collect::<Vec<_>>();
    for (asked, given, sent) in [("maxptime:20", 3, 1), ("ptime:40", 1, 2)] {
        let heard = call(AMR, &format!("{AMR}\na={asked}")).stream(Mcptt, bundled(given), 100);
        assert_eq!(payloads(&heard), payloads(&bundled(sent)));
        assert_packed(&heard, 320 * sent as u32);
    }
}

#[test]
fn so_are_transcoded_speech_and_the_silence_before_it() {
    let mut world = call(AMR, "8\na=ptime:40");
    world.run(3000);
    let silence = world.received(Gsmr);
    let heard = world.stream(Mcptt, amr_melody(false, 96), 60);
    assert!(silence.len() > 20 && MELODY.is_in(&decode_alaw(&heard), 8000));
    for packets in [&silence[..], &heard[1..]] {
        assert!(packets.iter().all(|packet| packet.payload.len() == 320));
        assert_packed(packets, 320);
    }
}

#[test]
fn a_caller_is_sent_no_silence_while_it_rings() {
    for early_packets in [0, 10] {
        let mut world = World::new();
        let invite = world.place(&invite_from(Gsmr));
        world.send(&invite.reply(183).audio(AMR));
        world.stream(Mcptt, amr_melody(false, 96)[..early_packets].to_vec(), 2500);
        world.send(&invite.reply(180));
        world.run(10_000);
        assert_eq!(world.received(Gsmr).len(), 0);
    }
}

#[test]
fn after_a_stall_the_delay_is_made_up_in_a_pause_and_no_word_is_cut() {
    for stall_ms in [600, 1500] {
        let mut packets = alaw_packets(&[note(6000), vec![0; 24_000], note(200)].concat(), 20);
        packets[25..].iter_mut().for_each(|packet| packet.at = packet.at.max(500 + stall_ms));
        let heard = decode_amr(false, &call(AMR, ALAW).stream(Gsmr, packets, 100));
        let loud: Vec<bool> = heard.chunks(320).map(|frame| rms(frame) > 2000.0).collect();
        assert!(loud[..440].iter().filter(|loud| **loud).count() >= 300, "{stall_ms} ms");
        assert_eq!(
            loud[440..].iter().position(|loud| *loud),
            loud.iter().position(|loud| *loud).map(|onset| onset + 10)
        );
    }
}

#[test]
fn without_any_pause_it_is_made_up_slowly() {
    let mut packets = alaw_packets(&[note(30_000), vec![0; 1600]].concat(), 20);
    packets[25..].iter_mut().for_each(|packet| packet.at = packet.at.max(900));
    let heard = decode_amr(false, &call(AMR, ALAW).stream(Gsmr, packets, 100));
    assert!(rms(&heard[320 * 1503..]) < 500.0);
}

#[test]
fn a_sender_that_numbers_its_packets_anew_is_heard_from_the_first() {
    for (mcptt, pause_ms, is_timing_new) in [("8", 3000, true), (AMR, 3000, true), ("8", 3000, false), ("8", 20, false)]
    {
        let mut world = call(mcptt, ALAW);
        let mut packets = alaw_packets(&note(1000), 20);
        world.stream(Gsmr, packets.clone(), pause_ms);
        let later = if is_timing_new { 0 } else { 8 * (980 + pause_ms as u32) };
        packets.iter_mut().for_each(|packet| packet.timestamp = packet.timestamp.wrapping_add(later));
        let heard = world.stream(Gsmr, packets, 20);
        match mcptt {
            "8" => assert_eq!(heard.len(), 50),
            _ => assert!(level_at(&decode_amr(false, &heard)[960..3200], 700.0, 16_000) > -6.0),
        }
    }
}

#[test]
fn a_learnt_source_is_learnt_anew_once_it_has_fallen_silent() {
    let mut world = World::with(&[("[media]", "source_check = 'learn'")]);
    world.connect(&invite_from(Mcptt).audio("8"));
    for (index, (wait, source, is_heard)) in [
        (0, "198.51.100.10:7000", 1),
        (500, "198.51.100.10:7002", 0),
        (600, "203.0.113.5:7002", 0),
        (0, "198.51.100.10:7002", 1),
    ]
    .into_iter()
    .enumerate()
    {
        world.run(wait);
        world.send_media(Gsmr, Channel::Rtp, source.parse().unwrap(), &Rtp::nth(8, index, 160, vec![1; 160]).bytes());
        assert_eq!(world.received(Mcptt).len(), is_heard, "{source}");
    }
}
