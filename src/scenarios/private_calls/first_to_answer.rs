//! Calls that ring several callees.

use crate::scenarios::prelude::*;

/// To our controlling function, with the callees in a list.
fn race(callees: &[&str]) -> Msg {
    let entries: String = callees.iter().map(|uri| format!("<entry uri=\"{uri}\"/>")).collect();
    invite_from(Mcptt)
        .replace("iwf-part", "iwf-ctrl")
        .replace(">private<", ">first-to-answer<")
        .replace(&uri_element("mcptt-request-uri", CAB_17), "")
        .part("application/resource-lists+xml", format!("<resource-lists><list>{entries}</list></resource-lists>"))
}

fn ring(world: &mut World, invite: &Msg) -> Vec<Msg> {
    world.send(invite);
    let invites = world.drain(invite.side.other());
    invites.iter().for_each(|invite| world.send(&invite.reply(180).uui("00C80101")));
    invites
}

#[test]
fn all_ring_the_first_wins_and_the_others_are_cancelled() {
    let mut world = World::new();
    world.user(CAB_17, json!({"home": "gsmr", "numbers": ["81230099", "81230017"], "designated_number": "81230017"}));
    let invites = ring(&mut world, &race(&[CAB_17, "sip:nobody@iwf.example.org", CAB_18, DRIVER, CAB_18]));
    assert_eq!(
        invites.iter().map(|invite| &invite.uri()[7..15]).collect::<Vec<_>>(),
        ["81230017", "81230018", "21234501"]
    );
    assert_eq!((world.times(Mcptt, "183").len(), world.port_pairs()), (1, 4));

    world.send(&invites[0].reply(486));
    world.send(&invites[1].answer());
    assert_eq!(
        world
            .drain(Gsmr)
            .iter()
            .map(|message| (message.kind(), message.header("Call-ID") == invites[2].header("Call-ID")))
            .collect::<Vec<_>>(),
        [("ACK".into(), false), ("ACK".into(), false), ("CANCEL".into(), true)]
    );
    let answer = world.expect(Mcptt, "200");
    assert_eq!((answer.xml("mcptt-called-party-id"), world.port_pairs()), (Some(CAB_18), 2));
    let mut caller = Dialog::of_caller(&answer);
    world.send(&caller.ack(&answer));
    assert_eq!(world.hang_up(&caller.request("BYE")).header("Call-ID"), invites[1].header("Call-ID"));
    world.assert_all_released();
}

#[test]
fn of_two_who_answer_at_once_the_second_is_released_as_not_selected() {
    let mut world = World::new();
    world.alias(
        SIGNALLER,
        json!({"home": "mcptt", "number": "71234501", "holders": [ANN, BOB], "first_to_answer": true}),
    );
    let invites = ring(&mut world, &gsmr_invite("81230017", "71234501").with("Resource-Priority", "q735.2"));
    for (invite, holder) in invites.iter().zip([ANN, BOB]) {
        assert_eq!(
            ["session-type", "mcptt-request-uri", "called-functional-alias-URI"].map(|name| invite.xml(name).unwrap()),
            ["first-to-answer", holder, SIGNALLER]
        );
        assert_eq!((invite.header("Priv-Answer-Mode"), invite.header("Answer-Mode")), ("Manual", ""));
    }
    assert_eq!(
        world.drain(Gsmr).iter().map(|ringing| (ringing.kind(), ringing.uui_data().len())).collect::<Vec<_>>(),
        [("180".into(), 0)]
    );

    world.send(&invites[1].answer());
    world.send(&invites[0].answer());
    let to_mcptt = world.drain(Mcptt);
    assert_eq!(to_mcptt.iter().map(Msg::kind).collect::<Vec<_>>(), ["ACK", "CANCEL", "ACK", "BYE"]);
    assert_eq!(
        (to_mcptt[3].header("Call-ID"), to_mcptt[3].xml("release-reason"), to_mcptt[3].q850()),
        (invites[0].header("Call-ID"), Some("not selected for call"), 26)
    );
    assert!(world.expect(Gsmr, "200").header("P-Asserted-Identity").contains("81110002"));
}

#[test]
fn an_alias_rings_its_holders_or_is_left_to_its_home_system() {
    let mut world = World::new();
    assert_eq!(ring(&mut world, &race(&[DRIVER])).len(), 1);
    world.alias(DRIVER, json!({"home": "gsmr", "number": "21234501", "holders": [CAB_17, CAB_18, ANN]}));
    assert_eq!(ring(&mut world, &race(&[DRIVER])).len(), 2);
    world.drain(Mcptt);
    world.alias(SIGNALLER, json!({"home": "mcptt", "number": "71234501", "first_to_answer": true}));
    let invite = world.place(&gsmr_invite("81230017", "71234501"));
    assert_eq!(
        (invite.uri(), invite.xml("session-type")),
        ("sip:private-ctrl@mc.example.org", Some("first-to-answer"))
    );
}

#[test]
fn when_all_refuse_the_caller_gets_480_and_a_cancel_reaches_all() {
    let mut world = World::new();
    let invites = ring(&mut world, &race(&[CAB_17, CAB_18]));
    invites.iter().zip([603, 486]).for_each(|(invite, status)| world.send(&invite.reply(status)));
    assert_eq!(world.drain(Mcptt).iter().map(Msg::kind).collect::<Vec<_>>(), ["183", "480"]);
    world.drain(Gsmr);

    let invite = race(&[CAB_17, CAB_18]);
    ring(&mut world, &invite);
    world.send(&invite.companion("CANCEL").uui("00C80102"));
    assert!(
        world
            .drain(Gsmr)
            .iter()
            .map(|cancel| (cancel.kind(), cancel.uui_data().to_owned()))
            .eq([("CANCEL".into(), "00C80102".into()), ("CANCEL".into(), "00C80102".into())])
    );
    world.assert_all_released();
}

#[test]
fn a_private_call_to_several_is_refused_and_a_race_to_nobody_too() {
    let mut world = World::new();
    assert_eq!(world.refused(&race(&[CAB_17, CAB_18]).replace("first-to-answer", "private"), 403).warning(), Some(145));
    world.refused(&race(&["sip:nobody@iwf.example.org"]), 404);
}
