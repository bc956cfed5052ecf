//! Changes to a call that is up: re-INVITE, hold, glare and session timers.

use crate::scenarios::prelude::*;

fn directed(side: Side, direction: &str) -> String {
    format!("{}\na={direction}", usual_audio(side))
}

#[track_caller]
fn accept_reinvite(world: &mut World, side: Side, offered: &str, answered: &str) -> Msg {
    let reinvite = world.expect(side, "INVITE");
    assert!(reinvite.body.contains(&format!("a={offered}\r\n")), "{}", reinvite.body);
    world.send(&reinvite.reply(200).audio(&directed(side, answered)));
    world.expect(side, "ACK");
    reinvite
}

#[test]
fn hold_and_resume_reach_the_other_side() {
    for (from, hold, mirror) in
        [(Mcptt, "sendonly", "recvonly"), (Gsmr, "sendonly", "recvonly"), (Gsmr, "inactive", "inactive")]
    {
        let mut world = World::new();
        let mut call = world.connect(&invite_from(from));
        assert!(world.reinvite(&mut call.caller, &directed(from, hold)).body.contains(mirror));
        assert_eq!(
            accept_reinvite(&mut world, from.other(), hold, mirror).sdp_version(),
            call.invite.sdp_version() + 1
        );
        assert!(world.reinvite(&mut call.caller, usual_audio(from)).body.contains("sendrecv"));
        accept_reinvite(&mut world, from.other(), "sendrecv", "sendrecv");
        Side::BOTH.into_iter().for_each(|side| world.expect_silence(side));
    }
}

#[test]
fn when_both_hold_each_must_resume() {
    let mut world = World::new();
    let mut call = world.connect(&invite_from(Mcptt));
    world.reinvite(&mut call.caller, &directed(Mcptt, "sendonly"));
    accept_reinvite(&mut world, Gsmr, "sendonly", "recvonly");
    world.reinvite(&mut call.callee, &directed(Gsmr, "inactive"));
    accept_reinvite(&mut world, Mcptt, "inactive", "inactive");

    assert!(world.reinvite(&mut call.caller, AMR).body.contains("inactive"));
    accept_reinvite(&mut world, Gsmr, "sendrecv", "sendonly");
    accept_reinvite(&mut world, Mcptt, "sendonly", "recvonly");
    assert!(world.reinvite(&mut call.callee, ALAW).body.contains("sendrecv"));
    accept_reinvite(&mut world, Mcptt, "sendrecv", "sendrecv");
    Side::BOTH.into_iter().for_each(|side| world.expect_silence(side));
}

#[test]
fn after_glare_the_peers_retry_is_taken_and_ours_waits_by_who_made_the_call_id() {
    for (holder_is_caller, wait) in [(true, 2100..=4000), (false, 0..=2000)] {
        let mut world = World::new();
        let call = world.connect(&invite_from(if holder_is_caller { Mcptt } else { Gsmr }));
        let (mut holder, mut other) =
            if holder_is_caller { (call.caller, call.callee) } else { (call.callee, call.caller) };
        world.reinvite(&mut holder, &directed(Mcptt, "sendonly"));
        let ours = world.expect(Gsmr, "INVITE");
        let theirs = other.request("INVITE").audio(ALAW);
        world.refused(&theirs, 491);
        world.send(&ours.reply(491));
        world.expect(Gsmr, "ACK");

        world.reinvite(&mut other, ALAW);
        world.run(4000);
        let retry = world.expect(Gsmr, "INVITE");
        assert!(wait.contains(&retry.at) && retry.body.contains("a=sendonly"), "{} ms", retry.at);
    }
}

#[test]
fn the_sdp_version_rises_by_one_exactly_when_the_description_changes() {
    let mut world = World::new();
    let mut call = world.connect(&invite_from(Gsmr));
    for same in [ALAW, "0 8 101\na=rtpmap:101 telephone-event/8000"] {
        assert_eq!(world.reinvite(&mut call.caller, same).body, call.answer.body);
    }
    let changed = world.reinvite(&mut call.caller, "0");
    assert_eq!((changed.formats(), changed.sdp_version()), ("0", call.answer.sdp_version() + 1));
    world.refused(&call.caller.request("INVITE").audio("18"), 488);
    assert_eq!(world.reinvite(&mut call.caller, "0").body, changed.body);
}

#[test]
fn a_reinvite_without_an_offer_gets_ours_with_every_line_in_its_place() {
    let mut world = World::new();
    let mut call = world.connect(&invite_from(Gsmr).replace("m=audio", "m=video 5 RTP/AVP 31\r\nm=audio"));
    world.send(&call.caller.request("INVITE"));
    let offer = world.expect(Gsmr, "200");
    assert!(offer.formats() == "8 101 0" && offer.body.contains("m=video 0 RTP/AVP 31\r\nm=audio"));
    world.send(&call.caller.request("UPDATE").audio(ALAW));
    world.expect(Gsmr, "491 UPDATE");
    world.send(&call.caller.ack(&offer).audio(ALAW));
    world.reinvite(&mut call.caller, ALAW);
}

#[test]
fn a_reinvite_moves_the_target_and_a_refused_hold_leaves_the_call_up() {
    let mut world = World::new();
    let mut call = world.connect(&invite_from(Gsmr));
    world.send(&call.caller.request("UPDATE").set("Contact", "<sip:moved@198.51.100.10:5080>"));
    world.expect(Gsmr, "200 UPDATE");
    world.reinvite(&mut call.callee, &directed(Mcptt, "sendonly"));
    let hold = world.expect(Gsmr, "INVITE");
    assert_eq!((hold.uri(), hold.hop.address.port()), ("sip:moved@198.51.100.10:5080", 5080));
    world.send(&hold.reply(488));
    world.expect(Gsmr, "ACK");
    world.run(60_000);
    Side::BOTH.into_iter().for_each(|side| world.expect_silence(side));
}

#[test]
fn an_answer_to_our_reinvite_is_acknowledged_even_after_the_call() {
    let mut world = World::new();
    let mut call = world.connect(&invite_from(Mcptt));
    world.reinvite(&mut call.caller, &directed(Mcptt, "inactive"));
    let hold = world.expect(Gsmr, "INVITE");
    world.hang_up(&call.caller.request("BYE"));
    world.send(&hold.answer());
    assert_eq!(world.expect(Gsmr, "ACK").header("CSeq"), "2 ACK");
    world.assert_all_released();
    world.expect_silence(Gsmr);
}

fn timed(message: Msg, session_expires: &str) -> Msg {
    message.with("Supported", "timer").with("Session-Expires", session_expires)
}

#[test]
fn a_refresh_by_update_restarts_the_timer_and_its_absence_ends_the_call() {
    let mut world = World::new();
    let mut call = world.connect(&timed(invite_from(Gsmr), "120"));
    assert_eq!((call.answer.header("Session-Expires"), call.answer.header("Require")), ("120;refresher=uac", "timer"));
    for _ in 0..5 {
        world.run(60_000);
        world.send(&timed(call.caller.request("UPDATE"), "120;refresher=uac"));
        assert_eq!(world.expect(Gsmr, "200 UPDATE").header("Session-Expires"), "120;refresher=uac");
    }
    world.run(87_999);
    Side::BOTH.into_iter().for_each(|side| world.expect_silence(side));
    world.run(1);
    Side::BOTH.into_iter().for_each(|side| assert_eq!(world.accept(side, "BYE").q850(), 102));
    world.assert_all_released();
}

#[test]
fn we_refresh_at_half_the_interval_by_update_where_allowed() {
    let mut world = World::new();
    world.connect_with(&invite_from(Mcptt), |invite| {
        timed(invite.answer(), "100;refresher=uac").with("Allow", "INVITE, UPDATE")
    });
    for at in [50_000, 100_000] {
        world.run(50_000);
        let update = world.expect(Gsmr, "UPDATE");
        assert_eq!((update.at, update.header("Session-Expires"), update.body.as_str()), (at, "100;refresher=uac", ""));
        world.send(&timed(update.reply(200), "100;refresher=uac"));
    }
    world.run(50_000);
    let update = world.expect(Gsmr, "UPDATE");
    world.send(&update.reply(405));
    accept_reinvite(&mut world, Gsmr, "sendrecv", "sendrecv");
}

#[test]
fn a_peer_without_timers_is_still_refreshed_and_found_dead() {
    for status in [Some(481), Some(408), None] {
        let mut world = World::new();
        let call = world.connect(&invite_from(Gsmr));
        assert_eq!((call.answer.header("Session-Expires"), call.answer.header("Require")), ("600;refresher=uas", ""));
        world.run(300_000);
        let refresh = world.expect(Gsmr, "INVITE");
        assert_eq!(refresh.body, call.answer.body);
        match status {
            Some(status) => world.send(&refresh.reply(status)),
            None => world.run(32_000),
        }
        world.expect(Mcptt, "BYE");
        world.assert_all_released();
    }
}

#[test]
fn too_short_an_interval_is_refused_and_our_own_is_raised_on_demand() {
    let mut world = World::new();
    assert_eq!(world.refused(&timed(invite_from(Gsmr), "89"), 422).header("Min-SE"), "90");
    let first = world.place(&invite_from(Mcptt));
    world.send(&first.reply(422).with("Min-SE", "900"));
    let second = world.drain(Gsmr).remove(1);
    assert_eq!((second.header("Session-Expires"), second.header("Min-SE")), ("900;refresher=uac", "900"));
    world.complete(&second, &second.answer());
}

#[test]
fn refreshes_that_a_proxy_refuses_do_not_keep_the_call_for_ever() {
    let mut world = World::new();
    world.connect_with(&invite_from(Mcptt), |invite| {
        timed(invite.answer(), "160;refresher=uac").with("Allow", "UPDATE")
    });
    world.run(80_000);
    for _ in 0..4 {
        let update = world.expect(Gsmr, "UPDATE");
        world.send(&update.reply(503));
        world.run(20_000);
    }
    assert_eq!(world.expect(Mcptt, "BYE").at, 160_000);
}

#[test]
fn a_resumption_is_tried_again_after_a_server_error() {
    let mut world = World::new();
    let mut call = world.connect(&invite_from(Mcptt));
    world.reinvite(&mut call.caller, &directed(Mcptt, "sendonly"));
    accept_reinvite(&mut world, Gsmr, "sendonly", "recvonly");
    world.reinvite(&mut call.caller, AMR);
    let resumption = world.expect(Gsmr, "INVITE");
    world.send(&resumption.reply(503));
    world.expect(Gsmr, "ACK");
    world.run(2000);
    accept_reinvite(&mut world, Gsmr, "sendrecv", "sendrecv");
}

#[test]
fn a_refresh_that_repeats_the_answer_to_our_hold_is_no_hold() {
    let mut world = World::new();
    let mut call = world.connect(&invite_from(Mcptt));
    world.reinvite(&mut call.caller, &directed(Mcptt, "inactive"));
    accept_reinvite(&mut world, Gsmr, "inactive", "inactive");
    world.reinvite(&mut call.callee, &directed(Gsmr, "inactive"));
    world.send(&call.caller.request("INVITE"));
    assert!(world.expect(Mcptt, "200").body.contains("a=sendrecv"));
}
