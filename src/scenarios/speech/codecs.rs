//! Speech, DTMF and RTCP through a call.

use proptest::prelude::*;

use crate::media::Channel;
use crate::scenarios::harness::audio::*;
use crate::scenarios::prelude::*;
use crate::sim::audio::{Melody, level_at, tone};

const BACKENDS: [&str; 3] = ["amr_wb_backend = 'float'", "amr_wb_backend = 'builtin'", "amr_wb_backend = 'system'"];
const MELODY: Melody = Melody::RISING;

fn amr(fmtp: &str) -> String {
    format!("{AMR}\na=fmtp:96 {fmtp}")
}

/// A call from MCPTT with `mcptt` on offer, which GSM-R answers with `gsmr`.
fn call(settings: &str, mcptt: &str, gsmr: &str) -> (World, Call) {
    let mut world = World::with(&[("[media]", settings), (NETWORK, "offer_codecs = ['PCMA', 'PCMU', 'AMR-WB']")]);
    let call = world.connect_with(&invite_from(Mcptt).audio(mcptt), |invite| invite.reply(200).audio(gsmr));
    (world, call)
}

fn note(milliseconds: usize, rate: u32) -> Vec<i16> {
    tone(700.0, rate).take(milliseconds * rate as usize / 1000).collect()
}

fn modes(packets: &[Rtp]) -> Vec<u8> {
    let mut modes: Vec<u8> = packets.iter().map(|packet| unpack(false, &packet.payload).0).collect();
    modes.dedup();
    modes
}

#[test]
fn each_packing_is_answered_unchanged_and_really_used_by_each_back_end() {
    for (backend, octet_aligned) in BACKENDS.into_iter().flat_map(|backend| [(backend, false), (backend, true)]) {
        let other = if octet_aligned { "" } else { "\na=fmtp:97 octet-align=1" };
        let offer = format!(
            "96 97\na=rtpmap:96 AMR-WB/16000\na=rtpmap:97 AMR-WB/16000\na=fmtp:96 octet-align={}{other}",
            u8::from(octet_aligned)
        );
        let (mut world, call) = call(backend, &offer, ALAW);
        assert_eq!((call.answer.formats(), call.answer.body.contains("octet-align=1")), ("96", octet_aligned));

        let heard = world.stream(Mcptt, amr_packets(octet_aligned, &encode_amr(&MELODY.samples(16_000), false)), 60);
        assert!(MELODY.is_in(&decode_alaw(&heard), 8000) && heard[0].marker && heard[0].at == 25);
        assert_continuous(&heard, 8);
        let heard = world.stream(Gsmr, alaw_packets(&MELODY.samples(8000), 20), 60);
        assert!(
            MELODY.is_in(&decode_amr(octet_aligned, &heard), 16_000)
                && heard.iter().all(|packet| packet.payload_type == 96)
        );
        assert_continuous(&heard, 16);
    }
}

#[test]
fn any_packet_time_is_taken_and_mu_law_is_made() {
    for milliseconds in [10, 30, 60] {
        let (mut world, _) = call("", AMR, ALAW);
        let heard = decode_amr(false, &world.stream(Gsmr, alaw_packets(&note(1200, 8000), milliseconds), 60));
        assert!(
            heard[3200..16_000].chunks(320).all(|frame| level_at(frame, 700.0, 16_000).abs() < 2.0),
            "{milliseconds} ms"
        );
    }
    let (mut world, _) = call("", AMR, "0");
    let frames: Vec<Frame> = encode_amr(&MELODY.samples(16_000), false).into_iter().flatten().collect();
    let bundle = |(index, frames): (usize, &[Frame])| Rtp {
        at: 80 * index as u64,
        ..Rtp::nth(96, index, 1280, pack(false, NO_REQUEST, frames))
    };
    let heard = world.stream(Mcptt, frames.chunks(4).enumerate().map(bundle).collect(), 120);
    let samples: Vec<i16> = heard
        .iter()
        .flat_map(|packet| &packet.payload)
        .map(|octet| codec_core::codecs::g711::ulaw_expand(*octet))
        .collect();
    assert!(MELODY.is_in(&samples, 8000) && heard[0].payload_type == 0);
}

#[test]
fn we_encode_within_the_mode_set_and_follow_only_valid_requests() {
    for backend in BACKENDS {
        let (mut world, call) = call(backend, &amr("mode-set=0,1,4,8"), ALAW);
        assert_eq!(call.answer.sdp_line("a=fmtp:96 "), Some("mode-set=0,1,4,8;mode-change-capability=2"));
        let speech = alaw_packets(&note(2000, 8000), 20);
        let frame = encode_amr(&note(20, 16_000), false).remove(0).unwrap();
        for (round, (request, expected)) in
            [(NO_REQUEST, &[1][..]), (8, &[4, 8]), (2, &[8]), (0, &[4, 1, 0]), (NO_REQUEST, &[1])]
                .into_iter()
                .enumerate()
        {
            world.send_rtp(
                Mcptt,
                &Rtp::nth(96, 20 * round, 320, pack(false, request, std::slice::from_ref(&frame))).bytes(),
            );
            let part = speech[20 * round..][..20].iter().map(|packet| Rtp { at: packet.at % 400, ..packet.clone() });
            let used = modes(&world.stream(Gsmr, part.collect(), 20));
            assert!(used.ends_with(expected) && used.len() <= expected.len() + 1, "after request {request}: {used:?}");
        }
    }
}

#[test]
fn a_mode_set_in_the_answer_alone_binds_us_too() {
    let mut world = World::new();
    world.connect_with(&invite_from(Gsmr), |invite| invite.reply(200).audio(&amr("mode-set=7,8")));
    assert_eq!(modes(&world.stream(Gsmr, alaw_packets(&note(400, 8000), 20), 20)), [7]);
}

#[test]
fn a_pause_becomes_evenly_paced_comfort_noise() {
    let mut state = 1u32;
    let hiss = std::iter::repeat_with(|| {
        state = state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        (state >> 24) as i16 - 128
    });
    let frames = encode_amr(&[note(400, 16_000), hiss.take(64_000).collect(), note(400, 16_000)].concat(), true);
    assert!(
        frames[120..200].iter().flatten().all(|(frame_type, _)| *frame_type == SID)
            && frames[120..200].iter().flatten().count() == 10
    );
    for backend in BACKENDS {
        let (mut world, _) = call(backend, AMR, ALAW);
        let heard = world.stream(Mcptt, amr_packets(false, &frames), 30);
        assert_eq!(heard.len(), frames.len());
        assert_continuous(&heard, 8);
        assert!(heard[120..200].chunks(1).all(|frame| (15.0..150.0).contains(&rms(&decode_alaw(frame)))), "{backend}");
        assert!(level_at(&decode_alaw(&heard[225..]), 700.0, 8000).abs() < 3.0);
    }
}

#[test]
fn silence_from_gsmr_is_sent_as_sid_frames_unless_dtx_is_off() {
    let speech = [note(400, 8000), vec![0; 16_000], note(400, 8000)].concat();
    for backend in BACKENDS {
        let (mut world, _) = call(backend, AMR, ALAW);
        let heard = world.stream(Gsmr, alaw_packets(&speech, 20), 30);
        assert_continuous(&heard, 16);
        assert_eq!((modes(&heard), heard.iter().filter(|packet| packet.marker).count()), (vec![2, SID, 2], 2));
        assert!(heard.len() < 75);
    }
    let (mut world, _) = call("amr_wb_dtx = false", AMR, ALAW);
    assert_eq!(world.stream(Gsmr, alaw_packets(&speech, 20), 30).len(), 140);
}

#[test]
fn reordered_and_duplicated_packets_sound_the_same_as_orderly_ones() {
    let packets = amr_packets(false, &encode_amr(&MELODY.samples(16_000), false));
    let mut shuffled = [packets.clone(), packets[10..20].to_vec()].concat();
    for index in (4..50).step_by(5) {
        (shuffled[index].at, shuffled[index + 1].at) = (shuffled[index + 1].at, shuffled[index].at);
    }
    let heard = |packets| decode_alaw(&call("", AMR, ALAW).0.stream(Mcptt, packets, 30));
    assert_eq!(heard(shuffled), heard(packets));
}

#[test]
fn a_lost_packet_is_concealed_in_both_directions() {
    for backend in BACKENDS {
        let (mut world, _) = call(backend, AMR, ALAW);
        let lossy = |mut packets: Vec<Rtp>| {
            packets.remove(30);
            packets
        };
        let heard = world.stream(Mcptt, lossy(amr_packets(false, &encode_amr(&note(1000, 16_000), false))), 30);
        assert!(
            heard.len() == 50 && rms(&decode_alaw(&heard[30..31])) > 2500.0 && rms(&decode_alaw(&heard[45..])) > 5000.0
        );
        let heard = world.stream(Gsmr, lossy(alaw_packets(&note(1000, 8000), 20)), 30);
        assert!(
            heard.len() == 50
                && decode_amr(false, &heard)[3200..].chunks(320).all(|frame| level_at(frame, 700.0, 16_000) > -4.0)
        );
    }
}

#[test]
fn the_jitter_buffer_grows_for_a_stall_and_gives_the_time_back() {
    let (mut world, _) = call("amr_wb_dtx = false", AMR, ALAW);
    let mut packets = alaw_packets(&[note(1000, 8000), vec![0; 24_000], note(200, 8000)].concat(), 20);
    packets[25..35].iter_mut().for_each(|packet| packet.at = 700);
    let heard = decode_amr(false, &world.stream(Gsmr, packets, 100));
    let loud: Vec<bool> = heard.chunks(320).map(|frame| rms(frame) > 2000.0).collect();
    assert!(loud[..100].iter().filter(|loud| **loud).count() >= 50, "no speech is thrown away");
    let onset = |from: usize| loud[from..].iter().position(|loud| *loud).unwrap();
    assert_eq!(100 + onset(100), 200 + onset(0), "and the delay is as before");
}

#[test]
fn a_shared_codec_is_relayed_at_once_and_untouched() {
    let (mut world, call) = call("", "96 8\na=rtpmap:96 AMR-WB/16000", "8");
    assert_eq!(call.answer.formats(), "8");
    let mut packets = alaw_packets(&note(400, 8000), 20);
    packets.remove(5);
    (packets[8].at, packets[9].at) = (packets[9].at, packets[8].at);
    let heard = world.stream(Mcptt, packets.clone(), 0);
    packets.sort_by_key(|packet| packet.at);
    let shape = |all: &[Rtp]| -> Vec<_> {
        all.iter()
            .map(|it| {
                (
                    it.at,
                    it.sequence.wrapping_sub(all[0].sequence),
                    it.timestamp.wrapping_sub(all[0].timestamp),
                    it.payload.clone(),
                )
            })
            .collect()
    };
    assert!(shape(&heard) == shape(&packets) && heard[0].ssrc != packets[0].ssrc);
}

#[test]
fn relay_converts_packing_and_law_and_only_different_mode_sets_are_transcoded() {
    let frames = encode_amr(&note(200, 16_000), false);
    let (mut world, _) = call("", AMR, "97\na=rtpmap:97 AMR-WB/16000\na=fmtp:97 octet-align=1");
    let heard = world.stream(Mcptt, amr_packets(false, &frames), 0);
    assert_eq!(heard.iter().map(|packet| Some(unpack(true, &packet.payload))).collect::<Vec<_>>(), frames);

    let (mut world, _) = call("", "8", "0");
    assert_eq!(
        world.stream(Mcptt, vec![Rtp::nth(8, 0, 160, vec![0xD5, 0xAA, 0x2A])], 0)[0].payload,
        [0xFE, 0x80, 0x00]
    );

    let (mut world, _) = call("", &amr("mode-set=2"), &amr("mode-set=0"));
    assert_eq!(modes(&world.stream(Mcptt, amr_packets(false, &frames), 30)), [0]);
}

#[test]
fn a_new_source_continues_our_stream() {
    for (mcptt, ticks_per_ms) in [("8", 8), (AMR, 16)] {
        let (mut world, _) = call("amr_wb_dtx = false", mcptt, ALAW);
        let mut packets = alaw_packets(&note(1600, 8000), 20);
        for packet in &mut packets[20..] {
            (packet.ssrc, packet.sequence, packet.timestamp) =
                (0x2222, packet.sequence ^ 0x4000, packet.timestamp.wrapping_add(999_999));
        }
        packets[40..].iter_mut().for_each(|packet| packet.timestamp = packet.timestamp.wrapping_sub(123_456_789));
        packets[60..].iter_mut().for_each(|packet| packet.sequence = packet.sequence.wrapping_add(20_000));
        let heard = world.stream(Gsmr, packets, 30);
        assert_eq!(heard.len(), 80);
        assert_continuous(&heard, ticks_per_ms);
    }
}

#[test]
fn a_digit_lasts_equally_long_on_either_clock() {
    for (from, (type_in, rate_in), (type_out, rate_out), mcptt) in
        [(Gsmr, (101, 8), (98, 16), AMR), (Mcptt, (98, 16), (101, 8), AMR), (Gsmr, (101, 8), (101, 8), ALAW)]
    {
        let (mut world, _) = call("", mcptt, ALAW);
        let reports = [(20, 0x0A), (40, 0x0A), (70, 0x8A), (70, 0x8A), (70, 0x8A)];
        let payloads =
            |rate: u16| reports.map(|(ms, flags): (u16, u8)| [[11, flags], (ms * rate).to_be_bytes()].concat());
        let packets =
            payloads(rate_in).into_iter().enumerate().map(|(index, payload)| Rtp::nth(type_in, index, 0, payload));
        let heard = world.stream(from, packets.collect(), 0);
        assert_eq!(heard.iter().map(|packet| packet.payload.clone()).collect::<Vec<_>>(), payloads(rate_out));
        assert!(heard.iter().all(|packet| (packet.payload_type, packet.timestamp) == (type_out, heard[0].timestamp)));
        assert_eq!(heard.iter().map(|packet| packet.marker).collect::<Vec<_>>(), [true, false, false, false, false]);
    }
}

#[test]
fn a_digit_amid_speech_shares_its_numbering() {
    for mcptt in [ALAW, AMR] {
        let (mut world, _) = call("", mcptt, ALAW);
        let mut packets = alaw_packets(&note(400, 8000), 20);
        let start = packets[10].timestamp;
        packets[10..13].iter_mut().for_each(|packet| {
            (packet.payload_type, packet.timestamp, packet.payload) = (101, start, vec![1, 0x8A, 1, 0])
        });
        let heard = world.stream(Gsmr, packets, 0);
        assert!(heard.windows(2).all(|pair| pair[1].sequence == pair[0].sequence.wrapping_add(1)));
        let digit = heard.iter().position(|packet| packet.payload.len() == 4).unwrap();
        assert!(heard[digit].timestamp.wrapping_sub(heard[digit - 1].timestamp) <= 320);
    }
}

#[test]
fn media_is_taken_only_from_the_negotiated_source_which_a_reinvite_can_move() {
    let packet = |index| Rtp::nth(8, index, 160, vec![0x55; 160]).bytes();
    for (setting, from_other_port) in [("", 0), ("source_check = 'address'", 1)] {
        let (mut world, mut call) = call(setting, "8", "8");
        world.send_media(Gsmr, Channel::Rtp, "203.0.113.5:40000".parse().unwrap(), &packet(0));
        world.send_rtp(Gsmr, &Rtp::nth(18, 1, 160, vec![0; 20]).bytes());
        assert_eq!(world.received(Mcptt).len(), 0);
        world.send_media(Gsmr, Channel::Rtp, "198.51.100.10:40002".parse().unwrap(), &packet(2));
        assert_eq!(world.received(Mcptt).len(), from_other_port);

        world.send(
            &call.callee.request("UPDATE").audio("8").replace("c=IN IP4 198.51.100.10", "c=IN IP4 198.51.100.77"),
        );
        world.send_rtp(Gsmr, &packet(3));
        world.send_rtp(Mcptt, &packet(3));
        assert_eq!(world.received(Mcptt).len(), 0);
        assert_eq!(world.datagrams(Gsmr, Channel::Rtp)[0].to.to_string(), "198.51.100.77:40000");
    }
}

#[test]
fn early_media_reaches_the_caller_who_is_not_heard_before_the_answer() {
    let mut world = World::new();
    let invite = world.place(&invite_from(Mcptt).audio("8"));
    world.send(&invite.reply(183).audio("8"));
    let packets = || alaw_packets(&note(100, 8000), 20);
    assert_eq!((world.stream(Gsmr, packets(), 0).len(), world.stream(Mcptt, packets(), 0).len()), (5, 0));
}

#[test]
fn a_holder_is_heard_but_hears_nothing_until_it_resumes() {
    let (mut world, mut call) = call("", "8", "8");
    let both_ways = |world: &mut World, index| {
        Side::BOTH.map(|from| world.stream(from, vec![Rtp { at: 0, ..Rtp::nth(8, index, 160, vec![1; 160]) }], 0).len())
    };
    world.reinvite(&mut call.caller, "8\na=sendonly");
    assert_eq!(both_ways(&mut world, 0), [1, 0]);
    world.reinvite(&mut call.caller, "8");
    assert_eq!(both_ways(&mut world, 1), [1, 1]);
}

#[test]
fn rtcp_reports_what_was_sent_and_lost_and_says_goodbye() {
    let (mut world, mut call) = call("", "8", "8");
    let mut packets = alaw_packets(&note(1000, 8000), 20);
    packets.drain(10..15);
    let sender_report = [&[0x80, 200, 0, 6, 0, 0, 0x11, 0x11, 0, 0, 0xAB, 0xCD, 0xEF, 0x01][..], &[0; 14]].concat();
    world.send_media(Mcptt, Channel::Rtcp, "192.0.2.10:40001".parse().unwrap(), &sender_report);
    let ssrc = world.stream(Mcptt, packets, 3000)[0].ssrc;
    let word = |report: &Sent, index: usize| u32::from_be_bytes(report.bytes[4 * index..][..4].try_into().unwrap());

    let report = world.datagrams(Gsmr, Channel::Rtcp).remove(0);
    assert_eq!(
        (report.to.port(), report.bytes[1], word(&report, 1), word(&report, 5), word(&report, 6)),
        (40_001, 200, ssrc, 45, 7200)
    );
    let report = world.datagrams(Mcptt, Channel::Rtcp).remove(0);
    assert_eq!((report.bytes[1], word(&report, 2), word(&report, 3)), (201, 0x1111, (25 << 24) + 5));
    assert_eq!((word(&report, 4), word(&report, 6)), (65_530 + 49, 0xABCD_EF01));
    assert!(u64::from(word(&report, 7)).abs_diff(report.at * 65_536 / 1000) < 70);

    world.hang_up(&call.caller.request("BYE"));
    assert!(
        world
            .datagrams(Gsmr, Channel::Rtcp)
            .pop()
            .unwrap()
            .bytes
            .ends_with(&[[0x81, 203, 0, 1], ssrc.to_be_bytes()].concat())
    );
}

proptest! {
    #![proptest_config(crate::testing::seeded(150))]

    #[test]
    fn whatever_a_peer_sends_g711_stays_evenly_paced(
        backend in 0..BACKENDS.len(),
        packets in prop::collection::vec((0u64..60, -3i32..6, -2000i32..3000, 0u8..16, any::<[u8; 60]>(), any::<Option<Vec<u8>>>()), 1..30),
    ) {
        let (mut world, _) = call(BACKENDS[backend], AMR, "8");
        let mut packet = Rtp::nth(96, 0, 320, Vec::new());
        for (wait, step, ticks, frame_type, bits, garbage) in packets {
            packet.payload = pack(false, frame_type, &[(frame_type % 10, bits.into())]);
            (packet.sequence, packet.timestamp) = (packet.sequence.wrapping_add(step as u16), packet.timestamp.wrapping_add(ticks as u32));
            world.send_rtp(Mcptt, &packet.bytes());
            for garbage in garbage.iter() {
                world.send_rtp(Mcptt, garbage);
                world.send_rtp(Gsmr, &Rtp { payload_type: 8, payload: garbage.clone(), ..packet.clone() }.bytes());
                world.send_media(Mcptt, Channel::Rtcp, "192.0.2.10:40001".parse().unwrap(), &[&[0x80, 200, 0, 1][..], garbage].concat());
            }
            world.run(wait);
        }
        world.run(100);
        let heard = world.received(Gsmr);
        prop_assert!(heard.len() >= 4 && heard.iter().all(|packet| packet.payload.len() == 160));
        assert_continuous(&heard, 8);
    }
}

#[test]
fn of_two_sources_that_overlap_the_newer_is_heard_and_digits_may_have_their_own() {
    let (mut world, _) = call("", AMR, ALAW);
    let second = alaw_packets(&MELODY.samples(8000), 20).into_iter().map(|packet| Rtp {
        at: packet.at + 5,
        ssrc: 0x2222,
        ..packet
    });
    let digit = (0..3).map(|index| Rtp {
        at: 300 + 20 * index as u64,
        ssrc: 0x3333,
        ..Rtp::nth(101, index, 0, vec![7, 0x8A, 1, 0])
    });
    let heard =
        world.stream(Gsmr, alaw_packets(&note(1200, 8000), 20).into_iter().chain(second).chain(digit).collect(), 60);
    let (speech, events): (Vec<Rtp>, Vec<Rtp>) = heard.into_iter().partition(|packet| packet.payload_type == 96);
    assert!(MELODY.is_in(&decode_amr(false, &speech), 16_000));
    assert_eq!(events.iter().map(|packet| packet.marker).collect::<Vec<_>>(), [true, false, false]);
}

#[test]
fn gsmr_is_sent_silence_when_there_is_nothing_else() {
    let (mut world, _) = call("", "8", ALAW);
    world.run(2990);
    let heard = world.stream(
        Mcptt,
        alaw_packets(&note(200, 8000), 20).into_iter().map(|packet| Rtp { at: packet.at + 9, ..packet }).collect(),
        100,
    );
    assert!(
        heard.len() == 60 && heard[0].at == 2000 && heard[0].payload == [0xD5; 160] && world.received(Mcptt).is_empty()
    );
    assert!(heard.windows(2).all(|pair| pair[1].sequence.wrapping_sub(pair[0].sequence) == 1
        && pair[1].timestamp.wrapping_sub(pair[0].timestamp) == 160));
}
