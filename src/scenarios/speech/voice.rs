//! Voice detection in the place of a talk button, on synthesised speech and noise.

use crate::scenarios::harness::audio::*;
use crate::scenarios::harness::sounds::*;
use crate::scenarios::prelude::*;

/// Sentences that begin with a weak fricative, a plosive and a vowel.
const SENTENCES: [&str; 3] =
    ["Stop the train at once.", "Keep going to the next signal.", "All clear, five six seven."];

/// Plays `audio` from GSM-R to a server that takes `delay` ms to grant. Gives what it hears, and
/// when it was asked for the floor and given it back.
fn play(audio: &[i16], delay: u64, gsmr_codec_is_shared: bool) -> (Vec<Rtp>, Vec<(String, u64)>) {
    let mut world = World::new();
    let offer = if gsmr_codec_is_shared { "8\nm=application 40002 udp MCPTT".into() } else { with_floor("") };
    world.connect(&invite_from(Mcptt).audio(&offer));
    let (mut events, mut grant_at) = (Vec::new(), None);
    for packet in alaw_packets(audio, 20) {
        world.send_rtp(Gsmr, &packet.bytes());
        world.run(20);
        for message in world.floor_messages() {
            match message.name.as_str() {
                "Request" => grant_at = grant_at.or(Some(message.at + delay)),
                _ => world.send_floor("Idle", &[]),
            }
            events.push((message.name, message.at));
        }
        if grant_at.take_if(|at| *at <= world.ms()).is_some() {
            world.send_floor("Granted", &[]);
        }
    }
    events.dedup_by_key(|(name, _)| name.clone());
    (world.received(Mcptt), events)
}

#[test]
fn every_sample_of_the_speech_arrives_however_slow_the_grant() {
    for (sentence, delay) in SENTENCES.into_iter().zip([300, 900, 40]) {
        for (noise, start) in [(vec![0; 56_000], 0), (vec![0; 56_000], 16_000), (cab_noise(7, 400.0, 0.9, 0.2), 16_000)]
        {
            let (speech, frames) = (speak(sentence), start / 160);
            let audio = mixed(&noise, &speech, start);
            let (heard, events) = play(&audio, delay, true);

            // With G.711 on both legs, what arrives can be compared with what was sent frame by frame.
            let sent = alaw_packets(&audio, 20);
            let mut heard = heard.iter().map(|packet| &packet.payload);
            for (index, frame) in
                speech.chunks_exact(160).enumerate().filter(|(index, frame)| *index < 10 || rms(frame) > 500.0)
            {
                assert!(
                    heard.any(|payload| *payload == sent[frames + index].payload),
                    "{sentence} lost frame {index} of level {}",
                    rms(frame)
                );
            }
            let ends = (start + speech.len()) as u64 / 8;
            assert!(
                matches!(&events[..], [(_, asked), (_, released)] if *asked < start as u64 / 8 + 400 && (ends..ends + delay + 1100).contains(released)),
                "{events:?}"
            );
        }
    }
}

#[test]
fn the_first_syllable_survives_transcoding_too() {
    let speech = speak(SENTENCES[0]);
    let (heard, _) = play(&mixed(&[0; 48_000], &speech, 8000), 300, false);
    let levels = |samples: &[i16], frame| {
        samples.chunks_exact(frame).map(rms).skip_while(|level| *level < 30.0).take(25).collect::<Vec<f64>>()
    };
    let (said, heard) = (levels(&speech, 160), levels(&decode_amr(false, &heard), 320));
    let vowel = |levels: &[f64]| levels.iter().position(|level| *level > 1500.0).unwrap();
    assert!(vowel(&said) >= 4 && vowel(&heard) >= vowel(&said), "the s of stop is cut: {said:.0?} became {heard:.0?}");
}

#[test]
fn steady_noise_never_asks_for_the_floor_however_loud() {
    for (level, rumble, hum) in [
        (300.0, 0.0, 0.0),
        (4000.0, 0.0, 0.0),
        (4000.0, 0.9, 0.0),
        (4000.0, 0.99, 0.0),
        (1500.0, 0.9, 1.0),
        (100.0, 0.0, 30.0),
    ] {
        let (heard, events) = play(&cab_noise(20, level, rumble, hum), 0, false);
        assert!(heard.is_empty() && events.is_empty(), "{level} {rumble} {hum}: {events:?}");
    }
}

#[test]
fn noise_that_sets_in_and_knocks_do_not_ask_and_an_engine_that_starts_soon_lets_go() {
    for rumble in [0.0, 0.9] {
        assert_eq!(play(&[vec![0; 16_000], cab_noise(5, 3000.0, rumble, 0.0)].concat(), 0, false).1, []);
    }
    let knocks: Vec<i16> = cab_noise(6, 8000.0, 0.5, 0.5)
        .iter()
        .enumerate()
        .map(|(index, sample)| if index % 4000 < 200 { *sample } else { 0 })
        .collect();
    assert_eq!(play(&knocks, 0, false).1, []);
    let events = play(&[vec![0; 16_000], cab_noise(10, 1000.0, 0.9, 2.0)].concat(), 0, false).1;
    assert!(matches!(&events[..], [_, (_, released)] if *released < 5500), "{events:?}");
}

#[test]
fn the_delay_is_made_up_in_the_pauses() {
    let (first, second) = (speak(SENTENCES[0]), speak(SENTENCES[2]));
    let audio = [vec![0; 8000], first, vec![0; 4400], second.clone(), vec![0; 24_000]].concat();
    let (heard, events) = play(&audio, 200, true);
    let sent = alaw_packets(&audio, 20);
    let delay_of =
        |index: usize| heard.iter().find(|packet| packet.payload == sent[index].payload).unwrap().at - sent[index].at;
    let second_start = (audio.len() - 24_000 - second.len()) / 160;
    let loudest =
        |frames: std::ops::Range<usize>| frames.max_by_key(|index| rms(&audio[index * 160..][..160]) as u32).unwrap();
    let (early, late) = (delay_of(loudest(50..75)), delay_of(loudest(second_start..second_start + 25)));
    assert!(events.len() == 2 && late + 200 <= early, "{early} ms, then {late} ms; {events:?}");
}

#[test]
fn a_hold_in_mid_sentence_gives_the_floor_back() {
    let (mut world, mut call) = World::as_participant(&[], "");
    for packet in alaw_packets(&speak(SENTENCES[0])[..6000], 20) {
        world.send_rtp(Gsmr, &packet.bytes());
        world.run(20);
    }
    world.send_floor("Granted", &[]);
    world.reinvite(&mut call.caller, &with_floor("").replacen("\n", "\na=inactive\n", 1));
    let hold = world.expect(Gsmr, "INVITE");
    world.send(&hold.reply(200).audio(&format!("{ALAW}\na=inactive")));
    world.expect_floor(&["Request", "Release"]);
}
