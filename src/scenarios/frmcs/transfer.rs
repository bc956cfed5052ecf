//! A private call that one of its parties transfers.

use super::forwarding::chain;
use crate::media::Channel;
use crate::scenarios::harness::audio::Rtp;
use crate::scenarios::prelude::*;

fn transfer(by: &str, moved: &str, target: &str) -> Msg {
    let params = about(moved, by) + &uri_element("mcptt-called-party-id", target);
    server_message(&params, &element("request-type", "transfer-private-call-request"))
}

fn response(outcome: &str) -> Msg {
    let elements =
        element("response-type", "transfer-private-call-response") + &element("transfer-call-outcome", outcome);
    server_message(&about(CAB_17, ANN), &elements)
}

/// Ann and cab 17, whichever has called. Ann's dialog is first.
fn connect(world: &mut World, from: Side) -> (Dialog, Dialog) {
    let Call { caller, callee, .. } = world.connect(&invite_from(from));
    if from == Mcptt { (caller, callee) } else { (callee, caller) }
}

#[track_caller]
fn outcome(world: &mut World) -> String {
    let report = world.pick(Mcptt, "MESSAGE");
    world.send(&report.reply(200));
    assert_eq!((report.xml("response-type"), report.target()), (Some("transfer-private-call-response"), ANN));
    report.xml("transfer-call-outcome").unwrap().into()
}

/// The ports that the driver's next packet goes to.
fn hearers(world: &mut World, nth: usize) -> Vec<(Side, u16)> {
    Side::BOTH.into_iter().for_each(|side| drop(world.datagrams(side, Channel::Rtp)));
    (0..5).for_each(|index| world.send_rtp(Gsmr, &Rtp::nth(8, nth + index, 160, vec![0x2A; 160]).bytes()));
    world.run(100);
    let sent = Side::BOTH
        .into_iter()
        .flat_map(|side| world.datagrams(side, Channel::Rtp).into_iter().map(move |it| (side, it.to.port())));
    let mut ports: Vec<_> = sent.filter(|to| *to != (Gsmr, 40_000)).collect();
    ports.dedup();
    ports
}

/// Sends the REFER, and takes its first NOTIFY. Gives the MESSAGE that MCPTT is sent.
#[track_caller]
fn refer(world: &mut World, dialog: &mut Dialog, number: &str) -> Msg {
    world.send(&dialog.request("REFER").with("Refer-To", &format!("<sip:{number}@nss.example.org;user=gsmr>")));
    world.expect(Gsmr, "202 REFER");
    let trying = world.accept(Gsmr, "NOTIFY");
    assert!(
        trying.header("Event").starts_with("refer;id=")
            && trying.header("Subscription-State").starts_with("active;expires=")
    );
    assert_eq!(
        (trying.header("Content-Type"), trying.body.as_str()),
        ("message/sipfrag;version=2.0", "SIP/2.0 100 Trying\r\n")
    );
    world.expect(Mcptt, "MESSAGE")
}

#[track_caller]
fn notified(world: &mut World) -> String {
    let last = world.accept(Gsmr, "NOTIFY");
    assert_eq!(last.header("Subscription-State"), "terminated;reason=noresource");
    last.body[8..11].into()
}

#[test]
pub fn a_signaller_hands_the_driver_to_a_colleague() {
    for (from, target, side) in [(Mcptt, BOB, Mcptt), (Gsmr, BOB, Mcptt), (Mcptt, CAB_18, Gsmr), (Gsmr, CAB_18, Gsmr)] {
        let mut world = World::new();
        let (mut ann, mut driver) = connect(&mut world, from);
        world.tell(&transfer(ANN, CAB_17, target), 200);
        let invite = world.expect(side, "INVITE");
        match side {
            Mcptt => assert_eq!(
                (invite.target(), invite.xml("mcptt-calling-user-id"), invite.xml("call-transfer-ind")),
                (BOB, Some(CAB_17), Some("true"))
            ),
            Gsmr => assert!(invite.uri().contains("81230018") && !invite.header("Referred-By").is_empty()),
        }
        world.send(&invite.reply(180));
        assert_eq!(hearers(&mut world, 0), [(Mcptt, 40_000)]);
        Side::BOTH.into_iter().for_each(|side| world.expect_silence(side));

        world.send(&invite.answer().replace("40000", "40004"));
        world.expect(side, "ACK");
        assert_eq!(outcome(&mut world), "success");
        let change = world.expect(Gsmr, "INVITE");
        assert!(change.header("P-Asserted-Identity").contains(if side == Mcptt { "81110002" } else { "81230018" }));
        world.take_up(&change, 0);
        world.leave(&ann.request("BYE"));
        assert_eq!(hearers(&mut world, 5), [(side, 40_004)]);

        world.restart(100);
        world.leave(&driver.request("BYE"));
        assert_eq!(world.accept(side, "BYE").header("Call-ID"), invite.header("Call-ID"));
        let record = world.last_record();
        assert_eq!(chain(&record), [format!("ann > {}: connected", if side == Mcptt { "bob" } else { "cab18" })]);
        assert_eq!((record["legs"].as_array().unwrap().len(), &record["from"]), (3, &json!(from)));
        world.assert_all_released();
    }
}

#[test]
fn a_driver_who_was_called_by_the_trains_number_can_be_handed_to_an_alias() {
    let mut world = World::new();
    world.connect(&mcptt_invite(ANN, DRIVER));
    world.tell(&transfer(ANN, DRIVER, SIGNALLER), 200);
    let asking = world.expect(Mcptt, "INVITE");
    assert_eq!((asking.listed(), asking.xml("mcptt-calling-user-id")), (vec![SIGNALLER], Some(DRIVER)));
    world.send(&asking.reply(300).part(INFO, info(&uri_element("mcptt-request-uri", BOB))));
    let invite = world.pick(Mcptt, "INVITE");
    world.send(&invite.answer());
    assert_eq!((invite.target(), outcome(&mut world).as_str()), (BOB, "success"));
    // Ann does not hang up by herself.
    world.run(5000);
    world.pick(Mcptt, "BYE");
    assert_eq!(world.view().caller.party.id.unwrap().as_str(), BOB);
}

#[test]
fn a_failed_transfer_leaves_the_first_call_up() {
    for failure in ["busy", "silence", "ringing", "no media", "forbidden", "unknown", "himself", "takeover"] {
        let mut world = World::new();
        let (mut ann, _driver) = connect(&mut world, Gsmr);
        world.user(
            BOB,
            json!({"home": "mcptt", "numbers": ["81110002"], "permissions": {"may_be_called": failure != "forbidden"}}),
        );
        let target = match failure {
            "unknown" => CAROL,
            "himself" => CAB_17,
            _ => BOB,
        };
        world.tell(&transfer(ANN, CAB_17, target), 200);
        if !["forbidden", "unknown", "himself"].contains(&failure) {
            let invite = world.expect(Mcptt, "INVITE");
            match failure {
                "busy" => world.send(&invite.reply(486)),
                "no media" => world.send(&invite.reply(200)),
                "ringing" => world.send(&invite.reply(180)),
                _ => {}
            }
            world.run(match failure {
                "silence" => 32_000,
                "ringing" => 180_000,
                _ => 100,
            });
            if failure == "takeover" {
                world.restart(100);
            }
        }
        assert_eq!(outcome(&mut world), "fail", "{failure}");
        world.expect_silence(Gsmr);
        assert_eq!((hearers(&mut world, 0), world.port_pairs()), (vec![(Mcptt, 40_000)], 2), "{failure}");
        world.drain(Mcptt);
        world.hang_up(&ann.request("BYE"));
        assert!(chain(&world.last_record())[0].ends_with("failed"));
    }
}

#[test]
fn a_signaller_may_hang_up_before_the_colleague_answers() {
    for answers in [true, false] {
        let mut world = World::new();
        let (mut ann, _driver) = connect(&mut world, Mcptt);
        world.tell(&transfer(ANN, CAB_17, BOB), 200);
        let invite = world.expect(Mcptt, "INVITE");
        world.leave(&ann.request("BYE"));
        world.expect_silence(Gsmr);
        world.send(&if answers { invite.answer() } else { invite.reply(486) });
        world.expect(Gsmr, if answers { "INVITE" } else { "BYE" });
        assert_eq!(world.switch.active_calls(), usize::from(answers));
    }
}

#[test]
fn a_driver_who_hangs_up_ends_the_transfer_too() {
    let mut world = World::new();
    let (_ann, mut driver) = connect(&mut world, Mcptt);
    world.tell(&transfer(ANN, CAB_17, BOB), 200);
    let invite = world.expect(Mcptt, "INVITE");
    world.send(&invite.reply(180));
    world.leave(&driver.request("BYE"));
    assert_eq!(outcome(&mut world), "fail");
    world.accept(Mcptt, "BYE");
    world.accept(Mcptt, "CANCEL");
    world.send(&invite.reply(487));
    world.assert_all_released();
}

#[test]
fn only_a_party_may_transfer_one_at_a_time_and_not_for_ever() {
    let mut world = World::new();
    connect(&mut world, Gsmr);
    for stranger in [transfer(BOB, CAB_17, CAB_18), transfer(ANN, CAB_18, BOB)] {
        assert_eq!(world.tell(&stranger, 403).warning(), Some(170));
    }
    for nth in 0..16 {
        let (by, target) = if nth % 2 == 0 { (ANN, BOB) } else { (BOB, ANN) };
        world.tell(&transfer(by, CAB_17, target), 200);
        world.tell(&transfer(by, CAB_17, target), 403);
        let invite = world.pick(Mcptt, "INVITE");
        world.send(&invite.answer());
        let change = world.expect(Gsmr, "INVITE");
        world.take_up(&change, 0);
    }
    world.tell(&transfer(ANN, CAB_17, BOB), 403);
    assert_eq!(world.port_pairs(), 2);
}

#[test]
fn each_position_is_screened_for_the_new_party() {
    for (target, driver_shares, is_heard_of) in [(BOB, false, true), (CAROL, true, false)] {
        let mut world = World::new();
        world.user(CAROL, json!({"home": "mcptt", "numbers": ["81110003"]}));
        world.user(ANN, json!({"home": "mcptt", "numbers": ["81110001"], "share_location": true}));
        world.user(CAB_17, json!({"home": "gsmr", "numbers": ["81230017"], "share_location": true}));
        world.connect(&invite_from(Gsmr).uui(&format!("00{POSITION}")));
        world.user(CAB_17, json!({"home": "gsmr", "numbers": ["81230017"], "share_location": driver_shares}));
        world.tell(&transfer(ANN, CAB_17, target), 200);
        let invite = world.expect(Mcptt, "INVITE");
        assert_eq!(invite.body.contains("CurrentCoordinate"), driver_shares);
        world.send(&invite.answer().part(LOCATION, LOCATION_XML));
        assert_eq!(world.expect(Gsmr, "INVITE").uui_data().contains("060E"), is_heard_of);
    }
}

#[test]
fn hold_and_floor_control_follow_the_new_leg() {
    let mut world = World::with(&[(SYSTEM, "floor_control = 'required'")]);
    let mut call = world.connect(&invite_from(Mcptt).in_slot(0, "mc_queueing"));
    world.reinvite(
        &mut call.caller,
        &with_floor("mc_queueing").replace("\nm=application", "\na=sendonly\nm=application"),
    );
    let hold = world.expect(Gsmr, "INVITE");
    world.take_up(&hold, 0);
    world.tell(&transfer(ANN, CAB_17, BOB), 200);
    let invite = world.expect(Mcptt, "INVITE");
    world.take_up(&invite, 1);
    assert!(hold.body.contains("a=sendonly") && world.expect(Gsmr, "INVITE").body.contains("a=sendrecv"));
    world.run(5000);
    world.floor_by_slot();
    world.floor_from(1, "Request", &[]);
    assert!(world.floor_by_slot()[0].starts_with("1:Granted"));
}

#[test]
pub fn a_refer_becomes_a_message_and_its_outcome_a_notify() {
    for from in Side::BOTH {
        let mut world = World::new();
        let (_ann, mut cab) = connect(&mut world, from);
        let request = refer(&mut world, &mut cab, "81110002");
        let elements = ["request-type", "mcptt-request-uri", "mcptt-calling-user-id", "mcptt-called-party-id"];
        assert_eq!(
            elements.map(|name| request.xml(name).unwrap()),
            ["transfer-private-call-request", ANN, CAB_17, BOB]
        );
        // The side that has called controls the call.
        assert_eq!(
            request.uri(),
            if from == Mcptt { "sip:private-ctrl@mc.example.org" } else { "sip:part@mc.example.org" }
        );
        world.send(&request.reply(200));
        world.run(100);
        world.restart(100);
        world.tell(&response("success"), 200);
        assert_eq!(notified(&mut world), "200");
        world.hang_up(&cab.request("BYE"));
        assert_eq!(chain(&world.last_record()), ["cab17 > bob: connected"]);
        world.assert_all_released();
    }
}

#[test]
pub fn the_record_of_the_clients_new_call_has_the_chain() {
    let mut world = World::new();
    let (_ann, mut cab) = connect(&mut world, Mcptt);
    let (first, request) = (world.view().id, refer(&mut world, &mut cab, "21234501"));
    assert_eq!(
        (request.xml("mcptt-called-party-id"), request.xml("call-to-functional-alias-ind")),
        (Some(DRIVER), Some("true"))
    );
    // The call is kept until the server has the MESSAGE.
    world.leave(&cab.request("BYE"));
    world.expect_silence(Mcptt);
    world.send(&request.reply(200));
    world.accept(Mcptt, "BYE");
    assert_eq!(chain(&world.last_record()), ["cab17 > driver.12345: handed_over"]);

    let mut call = world.connect(&mcptt_invite(ANN, DRIVER).extension(&element("call-transfer-ind", "true")));
    world.hang_up(&call.caller.request("BYE"));
    let record = world.last_record();
    assert_eq!((&record["follows"], chain(&record).len()), (&json!(first), 1));
}

#[test]
fn a_refer_that_fails_leaves_the_call_up() {
    for (failure, status) in [("fail", "480"), ("refused", "403"), ("no answer", "408"), ("no outcome", "504")] {
        let mut world = World::new();
        let (_ann, mut cab) = connect(&mut world, Mcptt);
        let request = refer(&mut world, &mut cab, "81110002");
        world.send(&cab.request("REFER").with("Refer-To", "<tel:81110002>"));
        world.expect(Gsmr, "491 REFER");
        if failure != "no answer" {
            world.send(&request.reply(if failure == "refused" { 403 } else { 200 }));
        }
        match failure {
            "fail" => drop(world.tell(&response("fail"), 200)),
            "no answer" => world.run(32_000),
            "no outcome" => world.run_until_message(200_000),
            _ => {}
        }
        assert_eq!(notified(&mut world), status);
        world.drain(Mcptt);
        refer(&mut world, &mut cab, "81110002");
    }
}

#[test]
fn a_refer_that_cannot_work_is_refused_at_once() {
    let mut world = World::with_groups(&[], json!({}));
    world.user(BOB, json!({"home": "mcptt", "numbers": ["81110002"], "permissions": {"may_be_called": false}}));
    let (_ann, mut cab) = connect(&mut world, Gsmr);
    for (targets, status) in [
        (&["<sip:81110002@nss.example.org>"][..], 403),
        (&["<sip:81119999@nss.example.org>"], 404),
        (&["<sip:5012345200@nss.example.org>"], 404),
        (&["<http://example.org/>"], 404),
        (&["<sip:81230018@nss.example.org;method=BYE>"], 404),
        (&["<sip:81110001@nss.example.org>"], 483),
        (&[], 400),
        (&["<tel:81230018>", "<tel:81230018>"], 400),
    ] {
        world.send(&targets.iter().fold(cab.request("REFER"), |refer, target| refer.with("r", target)));
        world.expect(Gsmr, &format!("{status} REFER"));
        Side::BOTH.into_iter().for_each(|side| world.expect_silence(side));
    }
    let [.., mut anchor] = world.gather(&anchor_invite(OUR_ADDRESS).set("Call-ID", "group"));
    world.send(&anchor.request("REFER").with("Refer-To", "<tel:81230018>"));
    world.expect(Gsmr, "403 REFER");
}

#[test]
fn a_colleague_in_gsmr_can_hand_the_driver_back() {
    let mut world = World::new();
    let (mut ann, _driver) = connect(&mut world, Gsmr);
    world.tell(&transfer(ANN, CAB_17, CAB_18), 200);
    let invite = world.expect(Gsmr, "INVITE");
    let mut colleague = world.take_up(&invite, 0);
    let change = world.expect(Gsmr, "INVITE");
    world.take_up(&change, 0);
    outcome(&mut world);
    world.leave(&ann.request("BYE"));

    world.send(&colleague.request("REFER").with("Refer-To", "<tel:81110002>"));
    world.expect(Gsmr, "202 REFER");
    world.accept(Gsmr, "NOTIFY");
    let invite = world.expect(Mcptt, "INVITE");
    world.take_up(&invite, 0);
    assert_eq!((invite.target(), notified(&mut world).as_str()), (BOB, "200"));
    assert_eq!(chain(&json!(world.view())), ["ann > cab18: connected", "cab18 > bob: connected"]);
}

#[test]
fn an_emergency_that_is_raised_while_the_target_rings_reaches_it() {
    let mut world = World::new();
    let (_ann, mut driver) = connect(&mut world, Gsmr);
    world.tell(&transfer(ANN, CAB_17, BOB), 200);
    let invite = world.expect(Mcptt, "INVITE");
    world.send(&driver.request("INVITE").audio(ALAW).with("Resource-Priority", "q735.0"));
    world.confirm(Gsmr);
    world.drain(Mcptt);
    world.send(&invite.answer());
    let change = world.pick(Mcptt, "INVITE");
    assert_eq!((change.header("Call-ID"), change.xml("emergency-ind")), (invite.header("Call-ID"), Some("true")));
}

#[test]
fn a_private_target_is_not_named_to_a_foreign_system() {
    let mut world = World::with(&[(SYSTEM, "trust = 'foreign'")]);
    let (_ann, mut cab) = connect(&mut world, Gsmr);
    world.send(&cab.request("REFER").with("Refer-To", "<tel:81230018>").with("Privacy", "id"));
    world.expect(Gsmr, "403 REFER");
    world.expect_silence(Mcptt);
}
