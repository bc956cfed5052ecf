//! What we send has all that a strict server looks for.

use crate::scenarios::prelude::*;

const EMERGENCY_ADDRESS: &str = "5054321299";

/// An ordinary call from GSM-R to the hosted group, and the host's and the anchor's dialogs.
fn hosted_call(world: &mut World) -> (Msg, Dialog, Dialog) {
    let invite = world.place(&anchor_invite(THEIR_ADDRESS));
    let host = world.take_up(&invite, 0);
    (invite, host, world.confirm(Gsmr))
}

fn set_level(world: &mut World, anchor: &mut Dialog, level: u8) -> Msg {
    world.send(&anchor.request("INVITE").audio(ALAW).with("Resource-Priority", &format!("q735.{level}")));
    world.confirm(Gsmr);
    world.expect(Mcptt, "INVITE")
}

#[track_caller]
fn assert_for_the_service(request: &Msg, psi: &str) {
    assert_eq!(request.all("P-Asserted-Identity"), [format!("<sip:{psi}@iwf.example.org>")], "{}", request.text());
    assert_eq!((request.all("Accept-Contact").len(), request.all("P-Asserted-Service").len()), (2, 1));
}

#[test]
fn one_client_id_is_in_every_request_to_a_host_and_survives_a_restart() {
    let mut world = World::new();
    world.group(THEIRS, json!({"home": "mcptt", "number": EMERGENCY_ADDRESS}));
    let publish = world.accept_affiliation();
    let client = publish.attribute("client").unwrap();
    assert!(client.starts_with("urn:uuid:") && client.len() == 45, "{client}");

    let invite = world.place(&anchor_invite(EMERGENCY_ADDRESS));
    world.send(&invite.reply(486));
    world.expect(Mcptt, "ACK");
    let alert = world.accept(Mcptt, "MESSAGE");
    world.drain(Mcptt);
    world.restart(1000);
    assert_eq!(world.accept_affiliation().attribute("client"), Some(client));
    assert_eq!([&publish, &invite, &alert].map(|request| request.xml("mcptt-client-id")), [Some(client); 3]);
}

#[test]
fn a_host_gets_an_alert_only_with_a_position() {
    let mut world = World::affiliated(&[], json!({"number": EMERGENCY_ADDRESS}));
    let invite = world.place(&anchor_invite(EMERGENCY_ADDRESS));
    assert_eq!(["emergency-ind", "alert-ind"].map(|name| invite.xml(name)), [Some("true"), Some("false")]);

    let mut world = World::affiliated(&[], json!({"number": EMERGENCY_ADDRESS}));
    let invite = world.place(&gsmr_invite("81230018", EMERGENCY_ADDRESS).uui(&format!("00{POSITION}")));
    assert!(invite.xml("alert-ind") == Some("true") && invite.body.contains("CurrentCoordinate"));
}

#[test]
fn a_reinvite_to_a_host_is_worded_like_the_invite() {
    let mut world = World::affiliated(&[], json!({}));
    let (invite, _, mut anchor) = hosted_call(&mut world);
    for (level, emergency, priority) in [(0, "true", "mcpttp.15"), (3, "false", "mcpttp.0")] {
        let change = set_level(&mut world, &mut anchor, level);
        assert_for_the_service(&change, "iwf-part");
        for name in ["session-type", "mcptt-request-uri", "mcptt-calling-user-id", "mcptt-client-id"] {
            assert_eq!(change.xml(name), Some(invite.xml(name).unwrap()), "{name}");
        }
        assert_eq!(["emergency-ind", "alert-ind"].map(|name| change.xml(name)), [Some(emergency), Some("false")]);
        assert_eq!((change.xml("mcptt-calling-group-id"), change.header("Resource-Priority")), (None, priority));
        world.take_up(&change, 0);
    }
}

#[test]
fn so_is_one_to_a_host_that_has_called_us_and_a_refresh_after_a_restart() {
    let mut world = World::affiliated(&[(NETWORK, "session_expires_seconds = 86400")], json!({}));
    let mut call = world.connect(&host_invite(STAND_IN, THEIRS));
    let change = set_level(&mut world, &mut call.callee, 0);
    world.take_up(&change, 0);
    world.run(100);
    world.restart(100);
    world.accept_affiliation();
    world.run(900_000);
    let refresh = world.drain(Mcptt).into_iter().find(|message| message.kind() == "INVITE").unwrap();
    for request in [change, refresh] {
        assert_for_the_service(&request, "iwf-part");
        assert_eq!((request.target(), request.xml("mcptt-calling-user-id")), (THEIRS, Some(STAND_IN)));
        assert!(request.xml("mcptt-client-id").is_some());
    }
}

#[test]
fn a_reinvite_to_a_user_names_them_and_the_service() {
    let mut world = World::with_groups(&[], json!({}));
    let [.., mut anchor] = world.gather(&anchor_invite(OUR_ADDRESS));
    let change = set_level(&mut world, &mut anchor, 0);
    assert_for_the_service(&change, "iwf-ctrl");
    assert_eq!((change.target(), change.xml("mcptt-calling-group-id")), (ANN, Some(OURS)));

    let mut world = World::new();
    let mut call = world.connect(&invite_from(Gsmr));
    let change = set_level(&mut world, &mut call.caller, 0);
    assert_for_the_service(&change, "iwf-ctrl");
    assert_eq!(change.target(), ANN);
}

#[test]
fn an_emergency_that_a_host_refuses_is_told_to_the_operator_and_sent_as_an_alert() {
    let mut world = World::affiliated(&[], json!({}));
    let (_, _, mut anchor) = hosted_call(&mut world);
    let change = set_level(&mut world, &mut anchor, 0);
    world.send(&change.reply(403).with("Warning", "399 mc \"120 user is not affiliated to this group\""));
    world.expect(Mcptt, "ACK");
    assert_eq!(world.accept(Mcptt, "MESSAGE").xml("alert-ind"), Some("true"));
    assert_eq!(world.metric(r#"changes_refused_total{side="mcptt",emergency="true"}"#), 1.0);
    assert!(world.trace().contains("has refused the emergency"));
}

#[test]
fn resource_priority_follows_the_state_and_the_level_travels_in_the_body() {
    for (level, header, requested) in
        [(0, "mcpttp.15", "15"), (1, "mcpttp.10", "12"), (2, "mcpttp.0", "8"), (3, "mcpttp.0", "3")]
    {
        let mut world = World::affiliated(&[(NETWORK, "imminent_peril_priorities = [1]")], json!({}));
        let invite = world.place(&anchor_invite(THEIR_ADDRESS).with("Resource-Priority", &format!("q735.{level}")));
        assert_eq!(
            (invite.header("Resource-Priority"), invite.xml("user-requested-priority")),
            (header, Some(requested))
        );
    }
}

#[test]
fn an_echo_of_the_normal_resource_priority_does_not_lower_the_level() {
    let mut world = World::new();
    let mut call = world.connect(&invite_from(Gsmr).with("Resource-Priority", "q735.2"));
    world.send(&call.callee.request("UPDATE").with("Resource-Priority", call.invite.header("Resource-Priority")));
    assert_eq!(world.view().priority.level(), 2);
}

#[test]
fn a_refresh_has_the_resource_priority_of_the_state_that_the_host_has_set() {
    let mut world = World::affiliated(&[(NETWORK, "session_expires_seconds = 86400")], json!({}));
    let (_, mut host, _) = hosted_call(&mut world);
    world.state(&mut host, 0, &flag("emergency-ind", true));
    let told = world.expect(Gsmr, "INVITE");
    world.take_up(&told, 0);
    world.run(900_000);
    let refresh = world.drain(Mcptt).into_iter().find(|message| message.kind() == "INVITE").unwrap();
    assert_eq!(refresh.header("Resource-Priority"), "mcpttp.15");
}

#[test]
fn a_receipt_repeats_the_client_id_of_the_alert() {
    let mut world = World::with_groups(&[], json!({"members": [ANN]}));
    let client = "<mcptt-client-id type=\"Normal\"><mcpttString>urn:uuid:a&amp;b</mcpttString></mcptt-client-id>";
    world.send(&to_service("MESSAGE", "iwf-ctrl", &(about(OURS, ANN) + &flag("alert-ind", true) + client)));
    assert!(world.expect(Mcptt, "MESSAGE").body.contains(client));
}
