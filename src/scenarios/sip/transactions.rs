//! The timers and the message handling of RFC 3261 §17 and §18.

use crate::scenarios::prelude::*;
use crate::sip::Transport;

/// Timers E and G: from T1, doubling up to T2, for 64 times T1.
const CAPPED: [u64; 11] = [0, 500, 1500, 3500, 7500, 11_500, 15_500, 19_500, 23_500, 27_500, 31_500];
const UNCAPPED: [u64; 7] = [0, 500, 1500, 3500, 7500, 15_500, 31_500];

#[test]
fn a_silent_peer_gets_timer_a_and_the_caller_a_408() {
    let mut world = World::new();
    world.send(&invite_from(Mcptt));
    world.run(32_000);
    assert_eq!(world.times(Gsmr, "INVITE"), UNCAPPED);
    assert_eq!(world.expect(Mcptt, "408").q850(), 102);
    world.assert_all_released();
}

#[test]
fn nothing_is_repeated_over_tcp_but_a_2xx() {
    let mut world = World::with(&[(NETWORK, "peers = ['tcp:198.51.100.10']")]);
    let invite = world.place(&invite_from(Mcptt).over_tcp());
    assert!(invite.header("Via").starts_with("SIP/2.0/TCP ") && invite.header("Contact").contains(";transport=tcp"));
    world.send(&mcptt_invite(ANN, BOB).over_tcp());
    world.run(5000);
    assert_eq!((world.times(Gsmr, "INVITE"), world.times(Mcptt, "404")), (vec![], vec![0]));
    world.send(&invite.answer());
    world.run(600);
    assert_eq!(world.times(Mcptt, "200"), [5000, 5500]);
}

#[test]
fn a_refusal_is_repeated_until_its_ack() {
    let mut world = World::new();
    world.send(&gsmr_invite("81230017", "1"));
    world.run(40_000);
    assert_eq!(world.times(Gsmr, "404"), CAPPED);
    world.refused(&gsmr_invite("81230017", "1"), 404);
    world.assert_all_released();
    world.expect_silence(Gsmr);
}

#[test]
fn an_answer_without_ack_is_repeated_and_then_both_legs_are_released() {
    let mut world = World::new();
    let invite = world.place(&invite_from(Gsmr));
    world.send(&invite.answer());
    world.expect(Mcptt, "ACK");
    world.run(31_999);
    assert_eq!(world.times(Gsmr, "200"), CAPPED);
    world.run(1);
    Side::BOTH.into_iter().for_each(|side| assert_eq!(world.accept(side, "BYE").q850(), 102));
    world.assert_all_released();
}

#[test]
fn a_bye_is_repeated_by_timer_e() {
    let mut world = World::new();
    let mut call = world.connect(&invite_from(Mcptt));
    world.send(&call.caller.request("BYE"));
    world.assert_all_released();
    assert_eq!(world.times(Gsmr, "BYE"), CAPPED);
}

#[test]
fn repeats_from_a_peer_get_the_same_reply_and_make_no_second_call() {
    let mut world = World::new();
    let invite = invite_from(Mcptt);
    let onward = world.place(&invite);
    world.send(&onward.reply(180));
    world.send(&invite);
    assert_eq!(world.times(Mcptt, "180").len(), 2);

    let mut call = world.complete(&onward, &onward.answer());
    world.send(&invite);
    world.send(&onward.answer());
    world.expect(Gsmr, "ACK");
    let bye = call.caller.request("BYE");
    world.hang_up(&bye);
    world.send(&bye);
    world.expect(Mcptt, "200 BYE");
    world.send(&onward.answer());
    world.expect(Gsmr, "ACK");
    Side::BOTH.into_iter().for_each(|side| world.expect_silence(side));
}

#[test]
fn a_repeated_refusal_is_acknowledged_again() {
    let mut world = World::new();
    let invite = world.place(&invite_from(Mcptt));
    for _ in 0..2 {
        world.send(&invite.reply(486));
        let ack = world.expect(Gsmr, "ACK");
        assert_eq!((ack.header("Via"), ack.header("CSeq")), (invite.header("Via"), "1 ACK"));
    }
    assert_eq!(world.times(Mcptt, "486").len(), 1);
}

#[test]
fn the_same_invite_by_another_path_is_a_loop() {
    let (mut world, invite) = (World::new(), invite_from(Gsmr));
    world.place(&invite);
    world.refused(&invite.replace("branch=z9hG4bK", "branch=z9hG4bKother"), 482);
}

#[test]
fn cancel_waits_for_a_provisional_response() {
    let (mut world, invite) = (World::new(), invite_from(Mcptt));
    let onward = world.place(&invite);
    world.send(&invite.companion("CANCEL"));
    world.expect_silence(Gsmr);
    world.send(&onward.reply(100));
    world.accept(Gsmr, "CANCEL");
    world.assert_all_released();
}

#[test]
fn an_answer_that_crosses_our_cancel_is_acknowledged_and_ended() {
    for from in Side::BOTH {
        let (mut world, invite) = (World::new(), invite_from(from));
        let onward = world.place(&invite);
        world.send(&onward.reply(180).reliably(1));
        let prack = world.accept(onward.side, "PRACK");
        world.send(&invite.companion("CANCEL"));
        world.accept(onward.side, "CANCEL");
        world.send(&onward.answer());
        world.expect(onward.side, "ACK");
        let bye = world.accept(onward.side, "BYE");
        let number = |message: &Msg| message.header("CSeq").split(' ').next().unwrap().parse::<u32>().unwrap();
        assert!(bye.header("To").ends_with(";tag=callee") && number(&bye) > number(&prack));
        world.assert_all_released();
    }
}

#[test]
fn a_hang_up_waits_for_the_ack_or_for_the_end_of_that_wait() {
    for acknowledged in [true, false] {
        let mut world = World::new();
        let invite = world.place(&invite_from(Gsmr));
        world.send(&invite.answer());
        world.send(&Dialog::of_callee(&invite).request("BYE").with("Reason", "Q.850;cause=31").uui("00C80101"));
        let answer = world.expect(Gsmr, "200");
        world.run(31_999);
        assert_eq!((world.times(Gsmr, "200").len(), world.calls_with_ports()), (10, 0));
        if acknowledged {
            world.send(&Dialog::of_caller(&answer).ack(&answer))
        } else {
            world.run(1)
        }
        let bye = world.accept(Gsmr, "BYE");
        assert_eq!((bye.q850(), bye.uui_data()), (31, "00C80101"));
        world.assert_all_released();
    }
}

#[test]
fn an_unknown_part_is_skipped_if_optional_and_refused_if_not() {
    let mut world = World::new();
    let decoy = sdp(Gsmr, "18");
    world.place(
        &invite_from(Gsmr)
            .without_part(SDP)
            .part("application/isup\r\nContent-Disposition: signal;handling=optional", decoy.as_str())
            .audio(ALAW),
    );
    world.place(
        &invite_from(Gsmr)
            .without_part(SDP)
            .part("application/sdp\r\nContent-Disposition: early-session;handling=optional", decoy)
            .part(SDP, sdp(Gsmr, ALAW)),
    );
    for required in ["application/isup", "application/isup\r\nContent-Disposition: signal;handling=required"] {
        assert_eq!(
            world.refused(&invite_from(Gsmr).part(required, "x"), 415).header("Accept"),
            "application/sdp, multipart/mixed, application/pidf+xml"
        );
    }
}

#[test]
fn a_binary_part_does_not_cut_the_body_short() {
    let binary =
        ("application/octet-stream\r\nContent-Disposition: render;handling=optional", b"\0\xFF\xFE\r\n\r\n\0--b\x80");
    let call = World::new().connect(&invite_from(Gsmr).without_part(SDP).part(binary.0, *binary.1).audio("0"));
    assert_eq!(call.answer.formats(), "0");
}

#[test]
fn compact_and_unspaced_headers_are_read_in_message_and_parts() {
    let (mut world, invite) = (
        World::new(),
        invite_from(Mcptt).replace("Content-Type: ", "c:").with("Supported", "timer").with("Session-Expires", "120"),
    );
    let names = [
        ("Via", "v"),
        ("From", "f"),
        ("To", "t"),
        ("Call-ID", "i"),
        ("Contact", "m"),
        ("Accept-Contact", "a"),
        ("Supported", "k"),
        ("Session-Expires", "x"),
        ("Content-Type", "c"),
        ("Content-Length", "L"),
        ("CSeq", "cseq"),
    ];
    let text = names.iter().fold(String::from_utf8(invite.bytes()).unwrap(), |text, (long, short)| {
        text.replace(&format!("\n{long}: "), &format!("\n{short}:"))
    });
    world.send_bytes(&invite, text.as_bytes());
    let onward = world.expect(Gsmr, "INVITE");
    assert_eq!(world.complete(&onward, &onward.answer()).answer.header("Session-Expires"), "120;refresher=uas");
}

#[test]
fn a_large_request_goes_by_tcp_and_by_udp_if_that_is_refused() {
    let mut world = World::new();
    let filler = ("text/plain\r\nContent-Disposition: render;handling=optional", vec![b'x'; 60_000]);
    let by_tcp = world.place(&invite_from(Gsmr).part(filler.0, filler.1));
    assert!(by_tcp.hop.transport == Transport::Tcp && by_tcp.header("Via").starts_with("SIP/2.0/TCP"));
    world.refuse_connection(&by_tcp);
    let by_udp = world.expect(Mcptt, "INVITE");
    assert!(by_udp.hop.transport == Transport::Udp && by_udp.header("Via").starts_with("SIP/2.0/UDP"));
    assert_eq!(by_udp.body, by_tcp.body);
    world.complete(&by_udp, &by_udp.answer());

    assert_eq!(world.place(&invite_from(Gsmr)).hop.transport, Transport::Udp, "the refusal is remembered");
    world.run(60_000);
    world.drain(Mcptt);
    assert_eq!(world.place(&invite_from(Gsmr)).hop.transport, Transport::Tcp, "but not for ever");
}

#[test]
fn a_response_goes_to_the_via_port_or_with_rport_to_the_source() {
    let mut world = World::new();
    let options = |via: &str| {
        request(Gsmr, "OPTIONS", "sip:iwf.example.org", "sip:nss").set("Via", via).sent_by("198.51.100.10:33333")
    };
    for (via, port, echoed) in [
        (
            "SIP/2.0/UDP nss.example.org;branch=z9hG4bKa",
            5060,
            "SIP/2.0/UDP nss.example.org;branch=z9hG4bKa;received=198.51.100.10",
        ),
        ("SIP/2.0/UDP 198.51.100.10:5070;branch=z9hG4bKb", 5070, "SIP/2.0/UDP 198.51.100.10:5070;branch=z9hG4bKb"),
        (
            "SIP/2.0/UDP 203.0.113.1;rport;branch=z9hG4bKc",
            33333,
            "SIP/2.0/UDP 203.0.113.1;branch=z9hG4bKc;received=198.51.100.10;rport=33333",
        ),
    ] {
        world.send(&options(via));
        let response = world.expect(Gsmr, "200 OPTIONS");
        assert_eq!(
            (response.hop.address.to_string(), response.header("Via")),
            (format!("198.51.100.10:{port}"), echoed)
        );
    }
}
