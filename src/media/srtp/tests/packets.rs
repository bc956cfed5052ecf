//! The packets, by the RFCs and by libsrtp; and those that must have no effect.

use proptest::prelude::*;

use super::libsrtp::LibSrtp;
use super::*;
use crate::media::srtp::cipher::{Cipher, word};
use crate::testing::{damaged, octets, seeded, vectors};

#[test]
#[ignore = "needs the reference folder"]
fn the_vectors_pass() {
    let all = vectors("security/srtp.json");
    let master = |case: &serde_json::Value, suite, mki| {
        Master::new(suite, &[octets(&case["master_key"]), octets(&case["master_salt"])].concat(), mki)
    };
    let (example, keys) = (&all["rfc3711_b3"], master(&all["rfc3711_b3"], Suite::AesCm80, Vec::new()));
    let derived =
        [keys.session_key::<16>(0).into(), keys.session_key::<20>(1).into(), keys.session_key::<14>(2).to_vec()];
    assert_eq!(derived, ["cipher_key", "auth_key", "cipher_salt"].map(|name| octets(&example[name])));

    let check = |cipher: Cipher, case: &serde_json::Value| {
        let (plain, mut protected) = (octets(&case["plain"]), octets(&case["protected"]));
        protected.truncate(protected.len() - if case["roc_carried"] == true { 4 } else { 0 });
        if let Some(index) = case["index"].as_u64() {
            assert_eq!(cipher.open_rtcp(&protected), Some((plain.clone(), index as u32)));
            assert!(protected.starts_with(&plain) || cipher.protect_rtcp(plain, index as u32) == Some(protected));
        } else {
            let index = case["roc"].as_u64().unwrap() << 16 | u64::from(word(&plain, 0).unwrap() as u16);
            assert_eq!(cipher.open_rtp(&protected, index).as_ref(), Some(&plain));
            assert_eq!(cipher.protect_rtp(plain, index), Some(protected));
        }
    };
    let (key, salt) = (octets(&all["rfc7714"]["session_key"]), octets(&all["rfc7714"]["session_salt"]));
    for name in ["rtp_16_1_1", "rtcp_17_1", "rtcp_17_3_not_encrypted"] {
        check(
            Cipher::from_session_key(key[..].try_into().unwrap(), salt[..].try_into().unwrap()),
            &all["rfc7714"][name],
        );
    }
    for case in all["libsrtp"].as_array().unwrap() {
        let keys =
            master(case, Suite::ALL.into_iter().find(|it| it.name() == case["suite"]).unwrap(), octets(&case["mki"]));
        check(if case["kind"] == "rtp" { keys.for_rtp() } else { keys.for_rtcp() }, case);
    }
}

#[test]
fn libsrtp_opens_a_calls_packets_and_we_its_past_the_rollover() {
    for (suite, mki) in Suite::ALL.into_iter().flat_map(|suite| [(suite, &[][..]), (suite, &[0x10, 0, 0, 1])]) {
        let mut ours = session(own_keys(suite, mki, PeersSsrc::None, false), &process(0, start()));
        let [receiver, sender] = [(); 2].map(|()| LibSrtp::new(suite, &KEY, mki, SSRC));
        for sequence in (0..70_000_u32).step_by(97).map(|it| it as u16) {
            let sent = ours.protect_rtp(rtp(sequence), start()).unwrap();
            assert_eq!(receiver.apply("unprotect", &sent).unwrap()[4..], rtp(0)[4..]);
            assert_eq!(ours.open_rtp(&sender.apply("protect", &rtp(sequence)).unwrap(), start()), Ok(rtp(sequence)));
        }
        // libsrtp looks for an SRTCP packet's MKI by the length of RTP's tag.
        if (suite, mki.is_empty()) != (Suite::AesCm32, false) {
            assert_eq!(receiver.apply("unprotect_rtcp", &ours.protect_rtcp(FLOOR, start()).unwrap()).unwrap(), FLOOR);
            assert_eq!(ours.open_rtcp(&sender.apply("protect_rtcp", FLOOR).unwrap(), start()).unwrap(), FLOOR);
        }
    }
}

#[test]
fn libsrtp_joins_a_group_late_and_so_do_we_and_floor_control_crosses() {
    let (node, now) = (process(3, start()), after(5000));
    let [receiver, sender] = [(); 2].map(|()| LibSrtp::new(Suite::AesGcm, &KEY, &GROUP_MKI, SSRC));
    let sent = session(group(), &node).protect_rtp(rtp(1), now).unwrap();
    let (packet, rollovers) = sent.split_last_chunk().unwrap();
    receiver.set_rollovers(u32::from_be_bytes(*rollovers));
    assert_eq!(receiver.apply("unprotect", packet).unwrap()[4..], rtp(0)[4..]);

    let mut ours = session(group(), &node);
    sender.set_rollovers(41);
    assert_eq!(
        ours.open_rtp(&[sender.apply("protect", &rtp(9)).unwrap(), vec![0, 0, 0, 41]].concat(), now),
        Ok(rtp(9))
    );

    let [receiver, sender] = [(); 2].map(|()| LibSrtp::new(Suite::AesGcm, &KEY, &GROUP_MKI[..4], SSRC));
    for _ in 0..3 {
        assert_eq!(receiver.apply("unprotect_rtcp", &ours.protect_floor(FLOOR, now).unwrap()).unwrap(), FLOOR);
        assert_eq!(ours.open_floor(&sender.apply("protect_rtcp", FLOOR).unwrap(), now).unwrap(), FLOOR);
    }
}

#[test]
fn a_resumed_call_finds_the_peers_rollover_counter() {
    let mut ours = session(own_keys(Suite::AesGcm, &[], PeersSsrc::None, true), &process(0, start()));
    let peer = Master::new(Suite::AesGcm, &KEY, Vec::new()).for_rtp();
    let mut is_heard = |sequence: u16| {
        ours.open_rtp(&peer.protect_rtp(rtp(sequence), 40 << 16 | u64::from(sequence)).unwrap(), start()).is_ok()
    };
    assert_eq!([1, 2, 3, 4].map(&mut is_heard), [false, false, true, true]);
}

#[test]
fn a_packet_opens_once_in_no_other_call_and_not_at_its_sender() {
    let (node, peers_node, now) = (process(0, start()), process(1, start()), after(5000));
    let (mut peer, mut ours) = (session(group(), &peers_node), session(group(), &node));
    let speech = [1, 2, 3].map(|sequence| peer.protect_rtp(rtp(sequence), now).unwrap());
    let floor = peer.protect_floor(FLOOR, now).unwrap();
    assert_eq!([2, 0, 2, 1, 0].map(|nth| ours.open_rtp(&speech[nth], now).is_ok()), [true, true, false, true, false]);
    assert_eq!([(); 2].map(|()| ours.open_floor(&floor, now).err()), [None, Some(Rejected::Replayed)]);
    drop(ours);
    for mut other in [session(group(), &node), peer] {
        assert_eq!(
            [other.open_rtp(&speech[1], now), other.open_floor(&floor, now)],
            [const { Err(Rejected::Replayed) }; 2]
        );
    }
}

#[test]
fn a_damaged_packet_is_refused_and_the_whole_one_still_opens() {
    let speech = |nth: usize| Suite::ALL.get(nth).map_or_else(group, |it| own_keys(*it, &[9], PeersSsrc::None, false));
    for nth in 0..4 {
        let (mut peer, now) = (session(speech(nth), &process(1, start())), after(5000));
        let (packet, report) = (peer.protect_rtp(rtp(1), now).unwrap(), peer.protect_rtcp(FLOOR, now).unwrap());
        proptest!(seeded(300), |(bad_packet in damaged(&packet), bad_report in damaged(&report))| {
            let mut ours = session(speech(nth), &process(0, start()));
            prop_assume!(bad_packet != packet && bad_report != report);
            prop_assert_eq!([ours.open_rtp(&bad_packet, now), ours.open_rtcp(&bad_report, now)], [const { Err(Rejected::Forged) }; 2]);
            prop_assert!(ours.open_rtp(&packet, now).is_ok() && ours.open_rtcp(&report, now).is_ok());
        });
    }
}
