//! A private call that its callee forwards.

use serde_json::Value;

use crate::scenarios::prelude::*;

fn forwarding(by: &str, target: &str) -> Msg {
    let elements = [
        ("request-type", "forward-private-call-request"),
        ("forwarding-reason", "no-answer"),
        ("forwarded-by-mcptt-id", by),
        ("forwarding-target-id", target),
    ];
    server_message(&about(CAB_17, by), &elements.map(|(name, text)| element(name, text)).concat())
}

fn is_forwarded(invite: &Msg) -> Msg {
    invite.reply(480).with("Warning", "399 mc \"175 call is forwarded\"")
}

/// `by` refuses `invite`, and then says where it is to go.
#[track_caller]
fn forward(world: &mut World, invite: &Msg, message: &Msg, status: u16) -> Msg {
    world.send(&is_forwarded(invite));
    world.expect(Mcptt, "ACK");
    world.tell(message, status)
}

#[track_caller]
fn outcome(world: &mut World) -> (String, String) {
    let report = world.pick(Mcptt, "MESSAGE");
    world.send(&report.reply(200));
    assert_eq!(
        (report.xml("response-type"), report.xml("mcptt-calling-user-id")),
        (Some("forward-private-call-response"), Some(CAB_17))
    );
    (report.target().into(), report.xml("forwarding-call-outcome").unwrap().into())
}

/// Each link as `by > to: outcome`, by the users' names.
pub fn chain(record: &Value) -> Vec<String> {
    let name = |party: &Value| {
        party["id"].as_str().or(party["alias"].as_str()).map_or("?", |id| &id[4..id.find('@').unwrap()]).to_owned()
    };
    let links = record["diversions"].as_array().into_iter().flatten();
    links
        .map(|link| format!("{} > {}: {}", name(&link["by"]), name(&link["to"]), link["outcome"].as_str().unwrap()))
        .collect()
}

#[test]
pub fn a_signallers_forwarding_is_followed_in_either_order() {
    for is_refused_first in [true, false] {
        let mut world = World::new();
        let first = world.place(&invite_from(Gsmr));
        if is_refused_first {
            forward(&mut world, &first, &forwarding(ANN, BOB), 200);
        } else {
            world.send(&first.reply(100));
            world.tell(&forwarding(ANN, BOB), 200);
            world.accept(Mcptt, "CANCEL");
            world.send(&is_forwarded(&first));
            world.pick(Mcptt, "ACK");
        }
        let second = world.expect(Mcptt, "INVITE");
        let elements =
            ["call-forwarding-ind", "forwarding-reason", "forwarding-sequence-number", "forwarding-other-list"];
        assert_eq!(
            (second.target(), elements.map(|name| second.xml(name).unwrap())),
            (BOB, ["true", "no-answer", "1", ANN])
        );
        let mut call = world.complete(&second, &second.answer());
        assert!(call.answer.header("P-Asserted-Identity").contains("81110002"));
        assert_eq!(outcome(&mut world), (ANN.into(), "success".into()));
        world.hang_up(&call.caller.request("BYE"));
        assert_eq!(chain(&world.last_record()), ["ann > bob: connected"]);
        assert_eq!(world.metric("diversions_total{kind=\"forwarding\",outcome=\"connected\"}"), 1.0);
        world.assert_all_released();
    }
}

#[test]
fn a_forwarding_to_a_colleague_in_gsmr_is_put_through() {
    let mut world = World::new();
    let first = world.place(&invite_from(Gsmr));
    forward(&mut world, &first, &forwarding(ANN, CAB_18), 200);
    let second = world.expect(Gsmr, "INVITE");
    assert!(second.uri().contains("81230018") && second.header("From").contains("81230017"));
    assert!(second.header("History-Info").contains("cause=408"));
    world.send(&second.answer().replace("40000", "40004"));
    world.expect(Gsmr, "ACK");
    let mut caller = world.confirm(Gsmr);
    assert_eq!(outcome(&mut world).1, "success");

    world.datagrams(Gsmr, crate::media::Channel::Rtp);
    world.send_rtp(Gsmr, &crate::scenarios::harness::audio::Rtp::nth(8, 0, 160, vec![0x2A; 160]).bytes());
    let heard = world.datagrams(Gsmr, crate::media::Channel::Rtp);
    assert!(heard.iter().any(|sent| sent.to.port() == 40_004 && sent.bytes[12..] == [0x2A; 160]));
    world.leave(&caller.request("BYE"));
    world.accept(Gsmr, "BYE");
    world.assert_all_released();
}

#[test]
fn the_holder_of_a_listed_alias_need_not_be_listed() {
    let mut world = World::new();
    let first = world.place(&invite_from(Gsmr));
    forward(
        &mut world,
        &first,
        &forwarding(ANN, CAROL).extension(&element("forwarding-target-orig-id", SIGNALLER)),
        200,
    );
    let second = world.expect(Mcptt, "INVITE");
    assert_eq!((second.target(), second.xml("called-functional-alias-URI")), (CAROL, Some(SIGNALLER)));
}

#[test]
fn permission_is_checked_for_the_new_callee() {
    for (target, status) in [(BOB, "403"), (SIGNALLER, "403"), (CAROL, "480"), (CAB_17, "483"), (OURS, "480")] {
        let mut world = World::with_groups(&[], json!({}));
        world.user(BOB, json!({"home": "mcptt", "numbers": ["81110002"], "permissions": {"may_be_called": false}}));
        world.alias(SIGNALLER, json!({"home": "mcptt", "number": "71234501", "allowed_callers": []}));
        let first = world.place(&invite_from(Gsmr));
        forward(&mut world, &first, &forwarding(ANN, target), 200);
        assert!(!world.expect(Gsmr, status).text().contains(target));
        assert_eq!(outcome(&mut world).1, "fail");
        world.expect_silence(Mcptt);
        assert!(chain(&world.last_record())[0].ends_with("failed"));
    }
}

#[test]
fn the_position_is_screened_for_the_new_callees_system() {
    let mut world = World::new();
    world.user(
        CAB_17,
        json!({"home": "gsmr", "numbers": ["81230017"], "share_location": true, "share_location_with": {"de": false}}),
    );
    let first = world.place(&invite_from(Gsmr).uui(&format!("00{POSITION}")));
    assert!(first.body.contains("CurrentCoordinate"));
    forward(&mut world, &first, &forwarding(ANN, CAB_18), 200);
    assert!(!world.expect(Gsmr, "INVITE").uui_data().contains("060E"));
}

#[test]
fn a_loop_and_a_long_chain_are_ended_with_174() {
    let users = [ANN, BOB, CAROL, "sip:dan@mc.example.org", "sip:eve@mc.example.org"];
    for (path, stated) in [(&[0, 1, 0][..], ""), (&[0, 1, 2, 3, 4], ""), (&[0, 1], "4"), (&[0, 1], "99999999999")] {
        let mut world = World::new();
        (2..5).for_each(|nth| world.user(users[nth], json!({"home": "mcptt", "numbers": [format!("8111001{nth}")]})));
        let mut invite = world.place(&invite_from(Gsmr));
        for (nth, step) in path.windows(2).enumerate() {
            let message =
                forwarding(users[step[0]], users[step[1]]).extension(&element("forwarding-sequence-number", stated));
            if nth + 2 < path.len() {
                forward(&mut world, &invite, &message, 200);
                invite = world.expect(Mcptt, "INVITE");
                assert_eq!(invite.xml("forwarding-sequence-number").unwrap(), (nth + 1).to_string());
            } else {
                assert_eq!(forward(&mut world, &invite, &message, 403).warning(), Some(174));
            }
        }
        world.expect(Gsmr, "483");
        assert_eq!(world.times(Mcptt, "MESSAGE").len(), path.len() - 2);
    }
}

#[test]
fn the_count_crosses_to_gsmr_and_back() {
    let forwarded = |count: &str| {
        let elements = element("call-forwarding-ind", "true") + &element("forwarding-sequence-number", count);
        invite_from(Mcptt).extension(&elements)
    };
    let mut world = World::with(&[FRMCS]);
    let history = world.place(&forwarded("2")).header("History-Info").to_owned();
    assert!(history.ends_with(";index=1.1.1;mp=1.1"), "{history}");
    assert_eq!(
        world.place(&invite_from(Gsmr).with("History-Info", &history)).xml("forwarding-sequence-number"),
        Some("2")
    );

    let invite = world.place(&forwarded("3"));
    world.send(&invite.reply(302).set("Contact", "<sip:81230018@nss.example.org>"));
    assert_eq!(world.expect(Mcptt, "403").warning(), Some(174));
}

#[test]
fn only_the_callee_can_forward_and_only_before_the_answer() {
    let mut world = World::new();
    let first = world.place(&invite_from(Gsmr));
    assert_eq!(world.tell(&forwarding(BOB, CAB_18), 403).warning(), Some(173));
    assert_eq!(world.tell(&forwarding(ANN, BOB).replace(CAB_17, CAB_18), 403).warning(), Some(173));
    assert_eq!(world.tell(&forwarding(ANN, "nobody"), 403).warning(), Some(145));
    world.complete(&first, &first.answer());
    assert_eq!(world.tell(&forwarding(ANN, BOB), 403).warning(), Some(173));
}

#[test]
fn a_forwarding_that_is_announced_and_never_comes_fails_the_call() {
    let mut world = World::new();
    let first = world.place(&invite_from(Gsmr));
    world.send(&is_forwarded(&first));
    world.run(2000);
    assert_eq!(world.expect(Gsmr, "480").at, 2000);
}

#[test]
fn the_forwarder_is_told_when_the_target_refuses_or_the_caller_gives_up() {
    for gives_up in [false, true] {
        let (mut world, invite) = (World::new(), invite_from(Gsmr));
        let first = world.place(&invite);
        forward(&mut world, &first, &forwarding(ANN, BOB), 200);
        let second = world.expect(Mcptt, "INVITE");
        world.send(&if gives_up { invite.companion("CANCEL") } else { second.reply(486) });
        assert_eq!(outcome(&mut world), (ANN.into(), "fail".into()));
    }
}

#[test]
pub fn a_forwarding_in_gsmr_to_a_user_in_frmcs_is_left_to_the_caller() {
    let mut world = World::with(&[FRMCS]);
    let invite = world.place(&invite_from(Mcptt));
    world.send(&invite.reply(302).set("Contact", "<sip:71234501@nss.example.org>"));
    let request = world.accept(Mcptt, "MESSAGE");
    let elements =
        ["request-type", "forwarded-by-mcptt-id", "forwarding-target-id", "forwarding-target-is-functional-alias"];
    assert_eq!(
        elements.map(|name| request.xml(name).unwrap()),
        ["forward-private-call-request", CAB_17, SIGNALLER, "true"]
    );
    assert_eq!((request.listed(), request.xml("forwarding-sequence-number")), (vec![ANN], Some("1")));
    assert_eq!(world.expect(Mcptt, "480").warning(), Some(175));
    let response =
        element("response-type", "forward-private-call-response") + &element("forwarding-call-outcome", "success");
    world.tell(&server_message(&about(CAB_17, ANN), &response), 200);
    assert_eq!(chain(&world.last_record()), ["cab17 > signaller: handed_over"]);

    let mut world = World::with(&[FRMCS]);
    world.alias(SIGNALLER, json!({"home": "mcptt", "number": "71234501", "allowed_callers": []}));
    let invite = world.place(&invite_from(Mcptt));
    world.send(&invite.reply(302).set("Contact", "<sip:71234501@nss.example.org>"));
    assert_eq!(world.expect(Mcptt, "403").warning(), Some(172));
}

#[test]
fn a_forwarding_has_not_worked_because_a_rival_answers() {
    for (target, is_refused) in [(CAROL, false), (CAB_18, true), (CAB_18, false)] {
        let mut world = World::new();
        let alias = json!({"home": "mcptt", "number": "71234501", "holders": [ANN, BOB], "first_to_answer": true});
        world.alias(SIGNALLER, alias);
        world.send(&gsmr_invite("81230017", "71234501"));
        let invites = world.new_calls(Mcptt);
        forward(&mut world, &invites[0], &forwarding(ANN, target), 200);
        if is_refused {
            let forwarded = world.pick(Gsmr, "INVITE");
            world.send(&forwarded.reply(486));
        }
        world.send(&invites[1].answer());
        assert_eq!(outcome(&mut world), (ANN.into(), "fail".into()));
        assert!(chain(&json!(world.view()))[0].ends_with("failed"));
    }
}
