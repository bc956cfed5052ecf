//! An emergency that an FRMCS server has raised, in one area or several.

use super::from_gsmr::establish;
use crate::scenarios::prelude::*;

pub const BY_AREA: (&str, &str) =
    (SYSTEM, "criteria_matching = { names = ['FRMCS_CallType', 'FRMCS_ListOfAdressedArea'] }");
pub const PSI: &str = "sip:iwf-part@iwf.example.org";
pub const OTHER: &str = "sip:adhoc-78@mc.example.org";

pub fn dialled(invites: &[Msg]) -> Vec<&str> {
    invites.iter().map(|invite| &invite.uri()[9..14]).collect()
}

/// The server invites `callee`, and each area that is dialled answers. Gives its dialog, and theirs.
#[track_caller]
pub fn call(world: &mut World, invite: &Msg, areas: &[&str]) -> (Dialog, Vec<Dialog>) {
    world.send(invite);
    world.run(1);
    let invites = world.new_calls(Gsmr);
    assert_eq!(dialled(&invites), areas);
    assert!(invites.iter().all(|invite| invite.header("Resource-Priority") == "q735.0"));
    let dialogs = invites.iter().map(|invite| world.take_up(invite, 0)).collect();
    let answer = world.pick(Mcptt, "200");
    world.send(&Dialog::of_caller(&answer).ack(&answer));
    world.drain(Mcptt);
    (Dialog::of_caller(&answer), dialogs)
}

pub fn change(kind: &str, areas: &[&str]) -> Msg {
    let ids: Vec<String> = areas.iter().map(|area| area_id(area)).collect();
    let request = ad_hoc_request(&format!("adhoc-group-call-{kind}-participants-request"), MADE);
    if ids.is_empty() { request } else { request.listing(&Vec::from_iter(ids.iter().map(String::as_str))) }
}

pub fn released(world: &mut World) -> usize {
    world.run(200);
    let mut byes = world.drain(Gsmr);
    byes.retain(|it| it.kind() == "BYE");
    byes.iter().for_each(|bye| world.send(&bye.reply(200)));
    byes.iter().map(|bye| bye.header("Call-ID")).collect::<std::collections::BTreeSet<_>>().len()
}

fn unmatched(world: &World) -> f64 {
    world.metric("emergency_failures_total{problem=\"criteria_unmatched\"}")
}

#[test]
pub fn the_server_is_told_whom_to_call_and_each_area_is_dialled() {
    let (mut world, text) = (World::with_areas(&[BY_AREA]), criteria("12345;12346"));
    world.send(&user_list_request(&text));
    world.expect(Mcptt, "200 MESSAGE");
    let list = world.accept(Mcptt, "MESSAGE");
    assert_eq!(list.listed(), [area_id("12345"), area_id("12346")]);
    assert_eq!((list.xml("resp-type"), list.target()), (Some("get-userlist-adhoc-group-call-response"), MADE));
    assert_eq!(list.criteria(), Some(text.as_str()));

    let mut hosts = Vec::new();
    for area in ["12345", "12346"] {
        world.tell(&ad_hoc_alert(&area_id(area), MADE, true).by_criteria(&text), 200);
        let receipt = world.accept(Mcptt, "MESSAGE");
        assert_eq!((receipt.xml("adhoc-alert-ind-rcvd"), receipt.target()), (Some("true"), MADE));
        assert_eq!(receipt.xml("mcptt-calling-user-id"), Some(area_id(area).as_str()));
        world.expect_silence(Gsmr);
        hosts.push(
            call(&mut world, &ad_hoc_invite(&area_id(area), MADE).by_criteria(&text).ad_hoc_emergency(), &[area]).0,
        );
    }
    for host in &mut hosts {
        world.leave(&host.request("BYE"));
        assert_eq!((world.keys_sent(), released(&mut world)), ("***".into(), 1));
    }
    world.tell(&ad_hoc_alert(&area_id("12345"), MADE, false), 200);
    assert_eq!(world.accept(Mcptt, "MESSAGE").xml("adhoc-alert-ind-rcvd"), Some("true"));
    world.tell(&ad_hoc_request("adhoc-group-call-release-notification-request", MADE), 200);
    assert_eq!((world.last_record()["ad_hoc_groups"].clone(), unmatched(&world)), (json!([MADE]), 0.0));
    world.assert_all_released();
}

#[test]
fn one_invitation_for_the_whole_gateway_covers_all_areas() {
    let (mut world, text) = (World::with_areas(&[BY_AREA]), criteria("12346,12345"));
    let (mut host, mut areas) = call(&mut world, &ad_hoc_invite(PSI, MADE).by_criteria(&text), &["12345", "12346"]);
    world.floor_from(0, "Taken", &[]);
    assert_eq!(world.keys_sent(), "######");

    world.leave(&areas[0].request("BYE"));
    world.run(3000);
    world.expect_silence(Mcptt);
    world.leave(&host.request("BYE"));
    assert!(world.keys_sent().ends_with("***"));
    assert_eq!(released(&mut world), 1);
    world.assert_all_released();
}

#[test]
fn a_call_that_names_only_the_alerts_group_finds_its_areas() {
    let mut world = World::with_areas(&[BY_AREA]);
    world.tell(&ad_hoc_alert(PSI, MADE, true).by_criteria(&criteria("12345;12346")), 200);
    let receipts = [(); 2].map(|()| world.accept(Mcptt, "MESSAGE").xml("mcptt-calling-user-id").unwrap().to_owned());
    assert_eq!(receipts, [area_id("12345"), area_id("12346")]);
    let invite = ad_hoc_invite(MADE, MADE).extension(&element("adhoc-grp-emg-alert-grp-ind", "true"));
    let (mut host, _areas) = call(&mut world, &invite, &["12345", "12346"]);

    world.run(100);
    world.restart(100);
    world.leave(&host.request("BYE").lost());
    world.run(1000);
    assert_eq!(world.expect(Mcptt, "INVITE").target(), MADE);
}

#[test]
fn an_area_that_is_added_is_dialled_by_the_servers_invitation_or_without_it() {
    let mut world = World::with_areas(&[]);
    call(&mut world, &ad_hoc_invite(&area_id("12345"), MADE), &["12345"]);
    world.tell(&change("add", &["12346", "12347"]), 200);
    call(&mut world, &ad_hoc_invite(&area_id("12346"), MADE), &["12346"]);
    world.run(500);
    let added = world.new_calls(Gsmr);
    assert_eq!(dialled(&added), ["12347"]);
    world.take_up(&added[0], 0);
    world.run(3000);
    world.expect_silence(Mcptt);
    assert_eq!(world.switch.active_calls(), 2);

    world.tell(&change("remove", &["12347"]), 200);
    world.run(500);
    assert_eq!((world.keys_sent(), released(&mut world), world.switch.active_calls()), ("***".into(), 1, 2));
    world.run(30_000);
    assert_eq!(dialled(&world.new_calls(Gsmr)), [""; 0]);
    // It is free for a call of its own.
    world.send(&anchor_invite("5012347299"));
    assert_eq!(world.pick(Mcptt, "MESSAGE").criteria(), Some(criteria("12347").as_str()));
}

#[test]
fn a_removal_and_a_release_end_the_calls_unless_a_bye_has() {
    let mut world = World::with_areas(&[]);
    for area in ["12345", "12346"] {
        call(&mut world, &ad_hoc_invite(&area_id(area), MADE).ad_hoc_emergency(), &[area]);
    }
    world.run(100);
    world.restart(100);
    for (request, left) in
        [(change("remove", &["12346"]), 1), (ad_hoc_request("adhoc-group-call-release-notification-request", MADE), 0)]
    {
        world.tell(&request, 200);
        world.run(500);
        world.accept(Mcptt, "BYE");
        assert_eq!((world.keys_sent(), released(&mut world), world.switch.active_calls()), ("***".into(), 1, left));
    }
    world.assert_all_released();
}

#[test]
fn a_change_needs_a_list_and_a_known_group() {
    let mut world = World::with_areas(&[]);
    for kind in ["add", "remove"] {
        assert_eq!(world.tell(&change(kind, &["12345"]), 403).warning(), Some(195));
    }
    world.tell(&user_list_request(&criteria("12345")), 200);
    for kind in ["add", "remove"] {
        assert_eq!(world.tell(&change(kind, &[]), 403).warning(), Some(187));
        world.tell(&change(kind, &["12346"]), 200);
    }
    world.tell(&ad_hoc_request("adhoc-group-call-release-notification-request", MADE), 200);
    assert_eq!(world.tell(&change("add", &["12345"]), 403).warning(), Some(195));
    world.expect_silence(Gsmr);
}

#[test]
fn criteria_of_an_emergency_that_match_nothing_raise_an_alarm_until_they_do() {
    let (mut world, text) =
        (World::with_areas(&[]), "FRMCS_CallType=REC,Zone=north,FRMCS_AdressedAreaPolygon=48.1402 11.56");
    let alarm =
        || crate::alarms::standing().into_iter().find(|alarm| alarm.detail.contains("Zone=north")).map(|it| it.detail);
    assert_eq!(world.tell(&user_list_request("FRMCS_CallType=Shunting,Zone=north"), 403).warning(), Some(187));
    assert_eq!((unmatched(&world), alarm()), (0.0, None));

    let requests = [user_list_request(text), ad_hoc_alert(PSI, MADE, true).by_criteria(text)];
    for request in requests {
        world.run(11_000);
        assert_eq!(world.tell(&request, 403).warning(), Some(187));
    }
    let invite = || ad_hoc_invite(PSI, MADE).by_criteria(text).ad_hoc_emergency();
    assert_eq!((world.refused(&invite(), 403).warning(), unmatched(&world)), (Some(187), 2.0));
    world.run(11_000);
    world.refused(&invite(), 403);
    assert_eq!(unmatched(&world), 3.0);
    assert_eq!(alarm().unwrap(), "national has sent FRMCS_CallType=REC,Zone=north,FRMCS_AdressedAreaPolygon=(masked)");
    world.run(1000);
    assert!(!(world.log() + &json!(world.records).to_string()).contains("48.1402"));

    world.group(THEIRS, json!({"home": "mcptt", "number": "5099999599", "mode": "adhoc", "criteria": text}));
    assert_eq!(alarm(), None);
}

#[test]
fn the_servers_criteria_are_in_no_checkpoint() {
    let mut world = World::with_areas(&[BY_AREA]);
    let text = criteria("12345") + ",FRMCS_AdressedAreaPolygon=48.1402";
    world.send(&ad_hoc_invite(PSI, MADE).by_criteria(&text));
    world.run(100);
    let checkpoint = String::from_utf8(world.checkpoints.values().next().unwrap().clone()).unwrap();
    assert!(checkpoint.contains(MADE) && !checkpoint.contains("48.1402"));
}

#[test]
fn a_second_emergency_in_an_area_does_not_displace_the_first() {
    let mut world = World::with_areas(&[]);
    let (mut anchor, _first) = establish(&mut world);
    world.send(&ad_hoc_invite(REC_STAND_IN, OTHER).in_slot(1, "mc_queueing").ad_hoc_emergency());
    let mut second = world.confirm(Mcptt);
    world.run(5000);
    world.expect_silence(Mcptt);
    assert_eq!(world.attendance(), ["rec.12345 in", "rec.12345 in", "adhoc-78 in"]);

    world.tell(&ad_hoc_alert(REC_STAND_IN, OTHER, false), 200);
    world.accept(Mcptt, "MESSAGE");
    world.leave(&second.request("BYE"));
    assert!(!world.keys_sent().contains("***") && world.group_view().emergency);
    world.expect_silence(Gsmr);
    world.leave(&anchor.request("BYE"));
    assert_eq!(world.pick(Mcptt, "MESSAGE").target(), MADE);
}

#[test]
fn the_cancellation_of_an_earlier_alert_does_not_end_this_one() {
    let mut world = World::with_areas(&[]);
    let (mut host, _area) = call(&mut world, &ad_hoc_invite(REC_STAND_IN, MADE).ad_hoc_emergency(), &["12345"]);
    world.tell(&ad_hoc_alert(REC_STAND_IN, OTHER, false), 200);
    assert!(world.group_view().emergency);

    world.drain(Mcptt);
    world.leave(&host.request("BYE").lost());
    world.tell(&ad_hoc_alert(REC_STAND_IN, MADE, false), 200);
    world.run(20_000);
    assert_eq!(world.new_calls(Mcptt).len(), 0);
}

#[test]
pub fn an_alert_to_us_as_controlling_function_makes_a_group() {
    let mut world = World::with_areas(&[]);
    let client = "<mcptt-client-id type=\"Normal\"><mcpttString>urn:uuid:ann</mcpttString></mcptt-client-id>";
    let alert = to_service("MESSAGE", "iwf-ctrl", &(uri_element("mcptt-calling-user-id", ANN) + client));
    let answer = world.tell(&alert.by_criteria(&criteria("12345")).extension(&element("adhoc-alert-ind", "true")), 200);
    let (made, receipt) = (answer.xml("mcptt-calling-group-id").unwrap(), world.accept(Mcptt, "MESSAGE"));
    assert_eq!(
        (receipt.target(), receipt.xml("adhoc-alert-ind-rcvd"), receipt.xml("mcptt-client-id")),
        (ANN, Some("true"), Some("urn:uuid:ann"))
    );

    let invite = member_invite(ANN, made, 0).replace(">prearranged<", ">adhoc<");
    call(&mut world, &invite.extension(&element("adhoc-grp-emg-alert-grp-ind", "true")), &["12345"]);
    world.run(3000);
    world.expect_silence(Mcptt);
}

#[test]
fn a_members_criteria_must_name_someone_and_come_without_a_list() {
    let mut world = World::with(&[FRMCS]);
    world.group(THEIRS, json!({"home": "mcptt", "number": THEIR_ADDRESS, "mode": "adhoc", "criteria": "yard"}));
    let params = format!("<session-type>adhoc</session-type>{}", uri_element("mcptt-calling-user-id", ANN));
    let invite = |criteria| to_service("INVITE", "iwf-ctrl", &params).in_slot(0, "").by_criteria(criteria);
    assert_eq!(world.refused(&invite("depot"), 403).warning(), Some(187));
    assert_eq!(world.refused(&invite("yard").listing(&[CAB_17]), 403).warning(), Some(187));
    assert!(world.connect(&invite("yard")).invite.uri().contains(THEIR_ADDRESS));
}

#[test]
pub fn a_server_that_has_a_list_is_told_when_the_directory_changes_it() {
    let mut world = World::with(&[FRMCS]);
    let group = |number: &str| json!({"home": "mcptt", "number": number, "mode": "adhoc", "criteria": "yard"});
    world.group(THEIRS, group(THEIR_ADDRESS));
    world.tell(&user_list_request("yard"), 200);
    world.accept(Mcptt, "MESSAGE");
    world.group("sip:depot@mc.example.org", group("5054322500"));
    world.group(THEIRS, json!(null));
    for (kind, user) in [("add", "sip:0495054322500@iwf.example.org"), ("remove", STAND_IN)] {
        let told = world.accept(Mcptt, "MESSAGE");
        assert_eq!(told.xml("req-type").unwrap(), format!("adhoc-group-call-{kind}-participants-request"));
        assert_eq!((told.target(), told.listed()), (MADE, vec![user]));
    }
    world.tell(&ad_hoc_request("adhoc-group-call-release-notification-request", MADE), 200);
    world.group(THEIRS, group(THEIR_ADDRESS));
    world.expect_silence(Mcptt);
}
