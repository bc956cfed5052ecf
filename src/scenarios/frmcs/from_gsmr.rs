//! A call from GSM-R to a group with criteria.

use crate::scenarios::prelude::*;

const TWO_PEERS: (&str, &str) = (SYSTEM, "peers = ['udp:192.0.2.10:5060', 'udp:192.0.2.10:5062']");
const ORDINARY: &str = "FRMCS_CallType=Shunting,FRMCS_ListOfAdressedArea=54321";

/// Gives the anchor's dialog, and the alert.
#[track_caller]
fn raise(world: &mut World) -> (Dialog, Msg) {
    world.send(&anchor_invite(REC));
    let (anchor, alert) = (world.confirm(Gsmr), world.expect(Mcptt, "MESSAGE"));
    world.expect_silence(Mcptt);
    (anchor, alert)
}

/// The server makes [`MADE`] and answers the call to it. Gives the anchor's dialog and the server's.
#[track_caller]
pub fn establish(world: &mut World) -> (Dialog, Dialog) {
    let (anchor, alert) = raise(world);
    world.send(&alert.reply(200).naming(MADE));
    let invite = world.expect(Mcptt, "INVITE");
    (anchor, world.take_up(&invite, 0))
}

#[track_caller]
fn assert_by_criteria(invite: &Msg) {
    assert_eq!(
        (invite.criteria(), invite.xml("adhoc-emergency-ind")),
        (Some(criteria("12345").as_str()), Some("true"))
    );
    for absent in ["mcptt-request-uri", "adhoc-alert-ind", "alert-ind", "emergency-ind", "adhoc-grp-emg-alert-grp-ind"]
    {
        assert_eq!(invite.xml(absent), None, "{absent}");
    }
    assert!(invite.listed().is_empty() && invite.xml("mcptt-client-id").is_some());
}

/// The groups whose alerts have been cancelled. All requests are answered.
fn cancelled(world: &mut World) -> Vec<String> {
    let requests =
        world.drain(Mcptt).into_iter().filter(|it| ["MESSAGE", "BYE", "CANCEL"].contains(&it.kind().as_str()));
    let requests: Vec<Msg> = requests.inspect(|request| world.send(&request.reply(200))).collect();
    let messages = requests.iter().filter(|it| it.kind() == "MESSAGE");
    messages.inspect(|it| assert_eq!(it.xml("adhoc-alert-ind"), Some("false"))).map(|it| it.target().into()).collect()
}

fn alerts(world: &World, outcome: &str) -> f64 {
    world.metric(&format!("adhoc_alerts_total{{outcome=\"{outcome}\"}}"))
}

#[test]
pub fn the_alert_comes_first_then_the_call_to_its_group_and_the_end_cancels_it() {
    let mut world = World::with_areas(&[]);
    let (mut anchor, alert) = raise(&mut world);
    assert_eq!((alert.xml("adhoc-alert-ind"), alert.criteria()), (Some("true"), Some(criteria("12345").as_str())));
    assert_eq!(
        (alert.xml("mcptt-calling-user-id"), alert.target(), alert.xml("alert-ind")),
        (Some(REC_STAND_IN), "", None)
    );
    assert!(alert.xml("mcptt-client-id").is_some());

    world.send(&alert.reply(200).naming(MADE));
    let invite = world.expect(Mcptt, "INVITE");
    assert_eq!((invite.target(), invite.xml("session-type"), invite.criteria()), (MADE, Some("adhoc"), None));
    let flags = ["adhoc-grp-emg-alert-grp-ind", "adhoc-emergency-ind", "adhoc-alert-ind", "emergency-ind"];
    assert_eq!(flags.map(|name| invite.xml(name)), [Some("true"), Some("true"), None, None]);
    world.take_up(&invite, 0);
    assert_eq!(json!(world.group_view())["ad_hoc_groups"], json!([MADE]));

    world.leave(&anchor.request("BYE"));
    assert_eq!(cancelled(&mut world), [MADE]);
    assert_eq!(world.last_record()["ad_hoc_groups"], json!([MADE]));
    assert_eq!([alerts(&world, "accepted"), alerts(&world, "cancelled")], [1.0, 1.0]);
    assert_eq!(world.emergency_failures(), [0.0; 3]);
    world.assert_all_released();
}

#[test]
pub fn a_refused_alert_is_followed_at_once_by_a_call_by_criteria() {
    for status in [302, 400, 403, 404, 500, 503, 603, 200] {
        let mut world = World::with_areas(&[]);
        let (mut anchor, alert) = raise(&mut world);
        world.send(&alert.reply(status));
        let invite = world.expect(Mcptt, "INVITE");
        assert_by_criteria(&invite);
        assert_eq!(invite.at, 0);
        world.send(&invite.reply(200).in_slot(0, "").naming(MADE));
        world.leave(&anchor.request("BYE"));
        assert_eq!(cancelled(&mut world), [""; 0], "{status}");
        assert_eq!(alerts(&world, "refused"), f64::from(u8::from(status != 200)));
        world.assert_all_released();
    }
}

#[test]
fn silence_for_a_second_is_too_and_a_late_answer_is_cancelled_with_the_rest() {
    let mut world = World::with_areas(&[]);
    let (mut anchor, alert) = raise(&mut world);
    world.run(1000);
    let invite = world.pick(Mcptt, "INVITE");
    assert_by_criteria(&invite);
    assert_eq!(invite.at, 1000);
    world.drain(Mcptt);
    world.take_up(&invite, 0);
    world.send(&alert.reply(200).naming(MADE));
    world.expect_silence(Mcptt);
    world.leave(&anchor.request("BYE"));
    assert_eq!(cancelled(&mut world), [MADE]);
    world.assert_all_released();
}

#[test]
fn an_answer_that_comes_after_the_end_is_cancelled_at_once() {
    let mut world = World::with_areas(&[]);
    let (mut anchor, alert) = raise(&mut world);
    world.leave(&anchor.request("BYE"));
    world.run(20_000);
    world.expect_silence(Mcptt);
    world.send(&alert.reply(200).naming(MADE));
    assert_eq!(cancelled(&mut world), [MADE]);
    world.assert_all_released();
}

#[test]
fn a_silent_peers_alert_goes_to_the_next_too_and_both_are_cancelled() {
    let mut world = World::with_areas(&[TWO_PEERS]);
    let (mut anchor, first) = raise(&mut world);
    world.run(1000);
    let second =
        world.drain(Mcptt).into_iter().find(|it| it.kind() == "MESSAGE" && it.hop.address.port() == 5062).unwrap();
    world.send(&second.reply(200).naming(MADE));
    world.send(&first.reply(200).naming("sip:adhoc-78@mc.example.org"));
    world.leave(&anchor.request("BYE"));
    assert_eq!(cancelled(&mut world), [MADE, "sip:adhoc-78@mc.example.org"]);
}

#[test]
fn a_receipt_names_the_group_where_the_200_has_not() {
    let mut world = World::with_areas(&[]);
    let (mut anchor, _lost) = raise(&mut world);
    world.tell(&ad_hoc_alert(REC_STAND_IN, MADE, true).extension(&element("adhoc-alert-ind-rcvd", "true")), 200);
    assert_eq!(world.expect(Mcptt, "INVITE").target(), MADE);
    world.leave(&anchor.request("BYE"));
    assert_eq!(cancelled(&mut world), [MADE]);
}

#[test]
fn a_refusal_of_the_alerts_group_leads_to_a_call_by_criteria() {
    for (status, warning) in [(403, "195"), (404, "163"), (403, "187"), (486, "122"), (500, "none")] {
        let mut world = World::with_areas(&[]);
        let (mut anchor, alert) = raise(&mut world);
        world.send(&alert.reply(200).naming(MADE));
        let invite = world.expect(Mcptt, "INVITE");
        world.send(&invite.reply(status).with("Warning", &format!("399 mc \"{warning} no\"")));
        assert_by_criteria(&world.pick(Mcptt, "INVITE"));
        world.leave(&anchor.request("BYE"));
        assert_eq!(cancelled(&mut world), [MADE]);
    }
}

#[test]
fn a_lost_leg_calls_the_alerts_group_again_also_after_a_takeover() {
    let mut world = World::with_areas(&[]);
    let (mut anchor, mut host) = establish(&mut world);
    world.run(100);
    world.restart(500);
    world.leave(&host.request("BYE").lost());
    world.run(1000);
    let again = world.expect(Mcptt, "INVITE");
    assert_eq!((again.target(), again.xml("adhoc-grp-emg-alert-grp-ind")), (MADE, Some("true")));
    world.take_up(&again, 0);
    world.send(&anchor.request("BYE"));
    assert_eq!(cancelled(&mut world), [MADE]);
}

#[test]
fn a_server_that_comes_back_is_sent_the_alert_that_it_has_missed() {
    let mut world = World::with_areas(&[]);
    let (_anchor, alert) = raise(&mut world);
    world.send(&alert.reply(503));
    let invite = world.expect(Mcptt, "INVITE");
    world.send(&invite.reply(503));
    world.run(1000);
    let alert = world.pick(Mcptt, "MESSAGE");
    world.send(&alert.reply(200).naming(MADE));
    assert_eq!(world.pick(Mcptt, "INVITE").target(), MADE);
}

#[test]
fn an_alert_stands_until_an_all_clear_which_may_be_the_next_calls() {
    let mut world = World::with_areas(&[]);
    establish(&mut world);
    let id = world.group_view().id.parse().unwrap();
    world.switch.release(id, false);
    world.collect();
    assert_eq!(cancelled(&mut world), [""; 0]);
    world.accept(Gsmr, "BYE");

    let (mut anchor, alert) = raise(&mut world);
    world.send(&alert.reply(200).naming("sip:adhoc-78@mc.example.org"));
    world.leave(&anchor.request("BYE"));
    assert_eq!(cancelled(&mut world), ["sip:adhoc-78@mc.example.org", MADE]);
}

#[test]
fn an_alert_is_not_cancelled_under_an_emergency_that_has_begun_during_the_kill() {
    let mut world = World::with_areas(&[]);
    establish(&mut world);
    world.switch.release(world.group_view().id.parse().unwrap(), true);
    world.run(10);
    world.send(&ad_hoc_invite(REC_STAND_IN, MADE).ad_hoc_emergency());
    world.run(2000);
    assert_eq!(cancelled(&mut world), [""; 0]);
}

#[test]
fn a_cancellation_that_is_not_taken_is_told_to_the_operator() {
    let mut world = World::with_areas(&[]);
    let (mut anchor, _host) = establish(&mut world);
    world.leave(&anchor.request("BYE"));
    let cancellation = world.pick(Mcptt, "MESSAGE");
    world.send(&cancellation.reply(403));
    assert_eq!(alerts(&world, "not_cancelled"), 1.0);
}

#[test]
fn our_own_alert_and_call_do_not_come_back_to_us() {
    let mut world = World::with_areas(&[]);
    establish(&mut world);
    world.tell(&ad_hoc_alert(REC_STAND_IN, MADE, true).replace(ANN, REC_STAND_IN), 200);
    world.refused(&ad_hoc_invite(REC_STAND_IN, MADE).replace(ANN, REC_STAND_IN).ad_hoc_emergency(), 483);
    world.run(3000);
    world.expect_silence(Mcptt);
    assert_eq!(world.attendance(), ["rec.12345 in", "rec.12345 in"]);
}

#[test]
pub fn the_position_and_the_name_cross_only_as_they_may() {
    for (allows, is_private) in [(true, false), (false, true)] {
        let mut world = World::with_areas(&[(NETWORK, &format!("emergency_location_override = {allows}"))]);
        let invite = anchor_invite(REC).uui(&format!("00050412325410{POSITION}"));
        world.send(&if is_private { invite.with("Privacy", "id") } else { invite });
        let alert = world.expect(Mcptt, "MESSAGE");
        assert_eq!(alert.body.contains("CurrentCoordinate"), allows);
        assert_eq!(alert.xml("functional-alias-URI"), Some(DRIVER).filter(|_| !is_private));
    }
}

#[test]
pub fn an_ordinary_call_by_criteria_has_no_alert_until_it_becomes_an_emergency() {
    let mut world = World::with(&[FRMCS]);
    world.group(THEIRS, json!({"home": "mcptt", "number": THEIR_ADDRESS, "mode": "adhoc", "criteria": ORDINARY}));
    let invite = world.place(&anchor_invite(THEIR_ADDRESS));
    assert_eq!((invite.criteria(), invite.target(), invite.xml("adhoc-emergency-ind")), (Some(ORDINARY), "", None));
    world.send(&invite.reply(200).in_slot(0, "").naming(MADE));
    world.expect(Mcptt, "ACK");
    let mut anchor = world.confirm(Gsmr);

    world.send(&anchor.request("INVITE").audio(ALAW).with("Resource-Priority", "q735.0"));
    world.confirm(Gsmr);
    let (alert, change) = (world.pick(Mcptt, "MESSAGE"), world.pick(Mcptt, "INVITE"));
    assert_eq!(
        (change.target(), change.xml("adhoc-emergency-ind"), change.xml("adhoc-alert-ind")),
        (MADE, Some("true"), None)
    );
    world.take_up(&change, 0);
    world.send(&alert.reply(200).naming("sip:adhoc-78@mc.example.org"));
    world.leave(&anchor.request("BYE"));
    assert_eq!(cancelled(&mut world), ["sip:adhoc-78@mc.example.org"]);
}

#[test]
fn a_system_without_the_profile_is_called_by_criteria_at_once() {
    let mut world = World::with_areas(&[(SYSTEM, "profile = 'mcptt'")]);
    let invite = world.place(&anchor_invite(REC));
    assert_by_criteria(&invite);
    assert_eq!((invite.header("Resource-Priority"), invite.xml("user-requested-priority")), ("mcpttp.15", Some("15")));
}

#[test]
fn the_warnings_of_an_ad_hoc_call_are_explained() {
    for (warning, status, words) in [
        (150, 403, "indications"),
        (184, 403, "may not make"),
        (185, 403, "may not start"),
        (186, 501, "no ad hoc"),
        (187, 403, "participants"),
        (188, 403, "take part"),
        (189, 486, "too many"),
        (190, 403, "change"),
        (195, 404, "does not know"),
    ] {
        let mut world = World::with(&[FRMCS]);
        world.group(THEIRS, json!({"home": "mcptt", "number": THEIR_ADDRESS, "mode": "adhoc", "criteria": ORDINARY}));
        let invite = world.place(&anchor_invite(THEIR_ADDRESS));
        world.send(&invite.reply(403).with("Warning", &format!("399 mc \"{warning} whatever\"")));
        let reason = world.expect(Gsmr, &status.to_string()).header("Reason").to_owned();
        assert!(reason.contains(words) && reason.contains(&format!("MCPTT warning {warning}")), "{reason}");
    }
}
