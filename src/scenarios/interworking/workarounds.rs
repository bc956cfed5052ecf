//! A refusal that another wording can get past is worked around, and what worked is remembered.

use crate::scenarios::prelude::*;

const NOT_ALLOWED: &str = "399 mc.example.org \"100 function not allowed due to local policy\"";

/// Refuses `invite`, and gives the next attempt.
#[track_caller]
fn again(world: &mut World, refusal: Msg) -> Msg {
    world.send(&refusal);
    world.expect(refusal.side, "ACK");
    world.expect(refusal.side, "INVITE")
}

fn not_allowed(invite: &Msg) -> Msg {
    invite.reply(403).with("Warning", NOT_ALLOWED)
}

fn floor_params(invite: &Msg) -> &str {
    invite.sdp_line("a=fmtp:MCPTT ").unwrap()
}

#[test]
fn a_bare_488_gets_the_plainest_offer_which_is_remembered_for_an_hour() {
    let mut world = World::affiliated(&[("[groups]", "affiliation_refresh_seconds = 86400")], json!({}));
    let full = world.place(&anchor_invite(THEIR_ADDRESS));
    let plain = again(&mut world, full.reply(488));
    assert!(floor_params(&full).contains("mc_queueing") && !floor_params(&plain).contains("mc_queueing"));
    assert_eq!((plain.formats(), plain.header("Call-ID")), ("96", full.header("Call-ID")));
    assert!(!plain.body.contains("octet-align") && plain.target() == THEIRS);
    let mut call = world.complete(&plain, &plain.reply(200).in_slot(0, "mc_priority=1"));
    assert!(world.trace().contains("Asking again with the plainest offer"));
    assert_eq!(world.metric(r#"workarounds_total{side="mcptt",kind="plain_offer"}"#), 1.0);
    world.hang_up(&call.caller.request("BYE"));

    let mut call = world.connect(&invite_from(Gsmr));
    assert!(call.invite.formats() == "96" && world.trace().contains("as that has worked before"));
    world.hang_up(&call.caller.request("BYE"));
    world.run(3_600_000);
    assert_eq!(world.place(&invite_from(Gsmr)).formats(), full.formats());
}

#[test]
fn gsmr_and_a_member_get_the_plainest_offer_too() {
    let mut world = World::new();
    let full = world.place(&invite_from(Mcptt));
    assert_eq!(again(&mut world, full.reply(606)).formats(), "8");

    let mut world = World::with_groups(&[], json!({"members": [ANN]}));
    let full = world.place(&anchor_invite(OUR_ADDRESS));
    assert_eq!(again(&mut world, full.reply(400)).formats(), "96");
}

#[test]
fn what_has_not_worked_is_neither_repeated_nor_remembered() {
    let mut world = World::new();
    let full = world.place(&invite_from(Gsmr));
    let plain = again(&mut world, full.reply(488));
    world.send(&plain.reply(488));
    world.expect(Mcptt, "ACK");
    world.expect(Gsmr, "488");
    assert_eq!(world.place(&invite_from(Gsmr)).formats(), full.formats());
}

#[test]
fn a_remembered_offer_is_given_up_when_it_is_refused() {
    let mut world = World::new();
    let full = world.place(&invite_from(Gsmr));
    let plain = again(&mut world, full.reply(488));
    world.complete(&plain, &plain.answer());
    let remembered = world.place(&invite_from(Gsmr));
    let second = again(&mut world, remembered.reply(488));
    assert_eq!(second.formats(), full.formats());
    world.complete(&second, &second.answer());
    assert_eq!(world.place(&invite_from(Gsmr)).formats(), full.formats());
}

#[test]
fn a_guess_that_gets_no_response_ends_in_the_first_refusal() {
    let mut world = World::new();
    let full = world.place(&invite_from(Gsmr));
    again(&mut world, full.reply(488));
    world.run(2000);
    world.expect(Gsmr, "488");
}

#[test]
fn a_group_call_takes_up_what_a_refusal_asks_for() {
    let mut world = World::with_groups(&[(SYSTEM, "offer_codecs = ['AMR-WB']")], json!({"members": [ANN]}));
    let first = world.place(&anchor_invite(OUR_ADDRESS));
    let second = again(&mut world, first.reply(488).audio("0"));
    assert!(second.formats().split(' ').any(|format| format == "0"));
    let third = again(
        &mut world,
        second.reply(488).with("Warning", "399 mc \"182 called user requires to not use floor control\""),
    );
    assert_eq!(third.sdp_line("m=application"), None);
    world.complete(&third, &third.reply(200).audio("0"));
}

#[test]
fn an_emergency_call_is_not_lost_over_its_alert_or_its_resource_priority() {
    let mut world = World::with_groups(&[], json!({"members": [ANN]}));
    let first = world.place(&anchor_invite(OUR_ADDRESS).emergency());
    let second = again(&mut world, not_allowed(&first));
    let third = again(&mut world, not_allowed(&second));
    let wording = |invite: &Msg| {
        format!(
            "{:?} {:?} {}",
            invite.xml("emergency-ind"),
            invite.xml("alert-ind"),
            invite.header("Resource-Priority")
        )
    };
    assert_eq!(
        [&first, &second, &third].map(wording),
        [
            r#"Some("true") Some("true") mcpttp.15"#,
            r#"Some("true") Some("false") mcpttp.15"#,
            r#"Some("true") Some("false") "#
        ]
    );
    world.complete(&third, &third.answer());
    // Only the value that was refused is left out from now on.
    assert_eq!(world.place(&invite_from(Gsmr).emergency()).header("Resource-Priority"), "");
    assert_eq!(world.place(&invite_from(Gsmr)).header("Resource-Priority"), "mcpttp.0");
}

#[test]
fn a_reinvite_is_reworded_like_an_invite() {
    let mut world = World::with_groups(&[], json!({"members": [ANN]}));
    let mut call = world.connect(&anchor_invite(OUR_ADDRESS));
    world.send(&call.caller.request("INVITE").audio(ALAW).emergency());
    let first = world.expect(Mcptt, "INVITE");
    let second = again(&mut world, not_allowed(&first));
    let third = again(&mut world, second.reply(417));
    assert_eq!([third.xml("emergency-ind"), third.xml("alert-ind")], [Some("true"), Some("false")]);
    assert_eq!(third.header("Resource-Priority"), "");
    world.take_up(&third, 0);
    assert_eq!(world.metric(r#"changes_refused_total{side="mcptt",emergency="true"}"#), 0.0);
}

#[test]
fn a_refresh_that_is_refused_over_its_resource_priority_goes_again_without() {
    let mut world = World::with(&[(NETWORK, "session_expires_seconds = 86400")]);
    world.connect(&invite_from(Gsmr));
    world.run(900_000);
    let refresh = world.expect(Mcptt, "INVITE");
    assert_eq!(again(&mut world, not_allowed(&refresh)).header("Resource-Priority"), "");
}

#[test]
fn an_extension_and_a_session_interval_are_remembered() {
    let mut world = World::new();
    let first = world.place(&invite_from(Mcptt));
    let second = again(&mut world, first.reply(420).with("Unsupported", "100rel"));
    let third = again(&mut world, second.reply(422).with("Min-SE", "1200"));
    world.complete(&third, &third.answer());
    let next = world.place(&invite_from(Mcptt));
    assert_eq!((next.header("Require"), next.header("Min-SE")), ("resource-priority", "1200"));
    assert!(next.header("Session-Expires").starts_with("1200"));
}

#[test]
fn a_position_is_not_sent_again_long_after_its_consent_was_checked() {
    for (ringing_ms, has_position) in [(100, true), (5000, false)] {
        let mut world = World::new();
        let first = world.place(&gsmr_invite("81230018", "81110001").uui(&format!("00{POSITION}")));
        world.send(&first.reply(100));
        world.run(ringing_ms);
        assert_eq!(again(&mut world, first.reply(488)).body.contains("CurrentCoordinate"), has_position);
    }
}
