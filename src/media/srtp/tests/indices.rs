//! No (key, SSRC, index) is used twice, whatever the peer asks for and whatever becomes of the nodes.

use std::collections::HashSet;

use proptest::prelude::*;

use super::*;
use crate::media::srtp::cipher::word;
use crate::testing::seeded;

#[derive(Clone, Debug)]
enum Step {
    Wait(u64),
    /// With nothing kept, as after a restored backup.
    Restart,
    NewCall,
    /// So many packets, each that far from the last in sequence.
    Speak(u16, i16),
    Floor(u8),
}

fn steps() -> impl Strategy<Value = Vec<(usize, Step)>> {
    let step = prop_oneof![
        3 => prop_oneof![0..3_u64, 0..3000_u64].prop_map(Step::Wait),
        1 => Just(Step::Restart),
        2 => Just(Step::NewCall),
        4 => (1..60_u16, prop_oneof![Just(1), -3..4_i16, any::<i16>()]).prop_map(|(count, gap)| Step::Speak(count, gap)),
        3 => (1..50_u8).prop_map(Step::Floor),
    ];
    prop::collection::vec((0..4_usize, step), 0..60)
}

proptest! {
    #![proptest_config(seeded(150))]

    /// Two pairs share the keys, all four nodes are active, and every call is told the same SSRC.
    #[test]
    fn under_a_gmk_and_an_spk(steps in steps()) {
        let new_node = |lane: usize, now| (process(lane as u8, now), Vec::<Session>::new());
        let (mut now, mut sequence, mut used) = (after(60_000), 0_u16, HashSet::new());
        let mut nodes = [0, 1, 2, 3].map(|lane| new_node(lane, start()));
        for (nth, (lane, step)) in steps.into_iter().enumerate() {
            let (process, calls) = &mut nodes[lane];
            if calls.is_empty() || matches!(step, Step::NewCall) {
                calls.push(session(group(), process));
            }
            let call = nth % calls.len();
            match step {
                Step::Wait(milliseconds) => now += Duration::from_millis(milliseconds),
                Step::Restart => nodes[lane] = new_node(lane, now),
                Step::NewCall => {}
                Step::Speak(count, gap) => for _ in 0..count {
                    sequence = sequence.wrapping_add_signed(gap);
                    let Some(sent) = calls[call].protect_rtp(rtp(sequence), now) else { continue };
                    prop_assert!(used.insert((word(&sent, sent.len() - 4), Some([sent[2], sent[3]]))));
                },
                Step::Floor(count) => for sent in (0..count).filter_map(|_| calls[call].protect_floor(FLOOR, now).ok()) {
                    prop_assert!(used.insert((word(&sent, sent.len() - 8), None)));
                },
            }
        }
    }
}

#[test]
fn under_a_pck_each_node_keeps_to_its_share_of_the_peers_ssrc_and_a_resumed_call_to_its_own() {
    let mut used = HashSet::new();
    for (lane, peers_ssrc, expected) in
        [(0, PeersSsrc::Usable, 82), (1, PeersSsrc::Usable, 82), (0, PeersSsrc::Unusable, 0)]
    {
        let mut call = session(own_keys(Suite::AesGcm, &[], peers_ssrc, false), &process(lane, start()));
        let sent = Vec::from_iter((0..300).map(|nth| call.protect_rtp(rtp(nth * 100), start()).unwrap()));
        assert!(sent.iter().all(|it| used.insert((word(it, 8), it[2], it[3]))));
        assert_eq!(sent.iter().filter(|it| word(it, 8) == Some(SSRC)).count(), expected);
    }
}

#[test]
fn gaps_and_late_packets_keep_their_places_and_a_repeat_is_dropped() {
    let mut call = session(group(), &process(0, start()));
    let sent =
        [10, 11, 14, 12, 12, 14, 9, 15].map(|it| Some(word(&call.protect_rtp(rtp(it), after(1000))?, 0)? as u16));
    let places = sent.map(|it| Some(it?.wrapping_sub(sent[0]?)));
    assert_eq!(places, [Some(0), Some(1), Some(4), Some(2), None, None, None, Some(5)]);
}

#[test]
fn the_node_that_takes_over_is_heard_at_once() {
    for lanes in [[0, 7], [7, 0]] {
        let mut peer = session(group(), &process(3, start()));
        for (lane, from) in lanes.into_iter().zip([60_000, 62_000]) {
            let mut call = session(group(), &process(lane, start()));
            for (sequence, now) in (0..5).map(|nth| (nth as u16, after(from + 20 * nth))) {
                assert!(peer.open_rtp(&call.protect_rtp(rtp(sequence), now).unwrap(), now).is_ok());
                assert!(peer.open_floor(&call.protect_floor(FLOOR, now).unwrap(), now).is_ok());
            }
        }
    }
}

#[test]
fn floor_control_waits_for_the_clock_and_stops_with_the_last_index() {
    let mut call = session(group(), &process(0, start()));
    assert_eq!(
        [0, 250, 250].map(|at| call.protect_floor(FLOOR, after(at)).err()),
        [Some(NoIndex::NotYet), None, Some(NoIndex::NotYet)]
    );
    assert_eq!(
        [775, 776].map(|days| call.protect_floor(FLOOR, after(days * 86_400_000)).err()),
        [None, Some(NoIndex::Never)]
    );
}
