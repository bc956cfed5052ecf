//! Dialogs: route sets, forks, reliable provisional responses, early media and late offers.

use crate::scenarios::prelude::*;

const ROUTES: &str = "<sip:198.51.100.10:5071;lr;ftag=a%3Bb;Transport=udp>;x=\"1,2\", <sip:middle.example;lr=on>";
const FAR: &str = "<sip:far.example;lr>";

#[test]
fn a_reliable_response_is_repeated_until_its_prack_and_holds_back_the_next() {
    let mut world = World::new();
    let invite = world.place(&invite_from(Gsmr).with("Require", "100rel"));
    world.send(&invite.reply(183));
    let progress = world.expect(Gsmr, "183");
    let mut dialog = Dialog::of_caller(&progress);
    world.send(&invite.reply(180));
    world.send(&invite.answer());
    world.run(4000);
    assert_eq!(world.times(Gsmr, "183"), [500, 1500, 3500]);

    for rack in ["1 1 INVITE", &format!("{} 2 INVITE", progress.header("RSeq")), ""] {
        world.send(&dialog.request("PRACK").with("RAck", rack));
        world.expect(Gsmr, "481 PRACK");
    }
    world.send(&dialog.prack(&progress));
    world.expect(Gsmr, "200 PRACK");
    let ringing = world.expect(Gsmr, "180");
    assert_eq!(ringing.header("RSeq").parse(), progress.header("RSeq").parse::<u32>().map(|rseq| rseq + 1));
    world.send(&dialog.prack(&progress));
    world.expect(Gsmr, "481 PRACK");
    world.send(&dialog.prack(&ringing));
    world.expect(Gsmr, "200 PRACK");
    let answer = world.expect(Gsmr, "200");
    world.send(&dialog.ack(&answer));
    world.run(40_000);
    world.expect_silence(Gsmr);
}

#[test]
fn a_prack_that_never_comes_fails_the_call() {
    let mut world = World::new();
    let invite = world.place(&invite_from(Gsmr).with("Supported", "100rel"));
    world.send(&invite.reply(180));
    world.run(31_999);
    assert_eq!(world.times(Gsmr, "180").len(), 7);
    world.run(1);
    world.expect(Gsmr, "504");
    world.expect(Mcptt, "CANCEL");
    world.assert_all_released();
}

#[test]
fn prack_belongs_to_the_early_dialog() {
    let mut world = World::new();
    let invite = world.place(&invite_from(Mcptt));
    let ringing = |rseq| {
        invite
            .reply(180)
            .reliably(rseq)
            .tagged("early")
            .set("Contact", "<sip:msc7@inner.example;x=y>")
            .with("Record-Route", FAR)
            .with("Record-Route", "<sip:198.51.100.10:5071;lr>")
    };
    world.send(&ringing(7));
    let prack = world.accept(Gsmr, "PRACK");
    assert_eq!(
        (prack.uri(), prack.header("RAck"), prack.header("CSeq")),
        ("sip:msc7@inner.example;x=y", "7 1 INVITE", "2 PRACK")
    );
    assert_eq!((prack.all("Route"), prack.hop.address.port()), (vec!["<sip:198.51.100.10:5071;lr>", FAR], 5071));
    assert!(prack.header("To").ends_with(";tag=early"));

    world.send(&ringing(7));
    world.send(&ringing(9));
    world.expect_silence(Gsmr);
    world.send(&ringing(8));
    assert_eq!(world.expect(Gsmr, "PRACK").header("RAck"), "8 1 INVITE");
}

#[test]
fn the_route_set_is_kept_as_callee_and_reversed_as_caller() {
    let in_order =
        ["<sip:198.51.100.10:5071;lr;ftag=a%3Bb;Transport=udp>;x=\"1,2\"", "<sip:middle.example;lr=on>", FAR];
    let mut world = World::new();
    let mut call = world.connect(&invite_from(Gsmr).with("Record-Route", ROUTES).with("Record-Route", FAR));
    assert_eq!(call.answer.all("Record-Route"), [ROUTES, FAR]);
    let bye = world.hang_up(&call.callee.request("BYE"));
    assert_eq!(
        (bye.all("Route"), bye.uri(), bye.hop.address.port()),
        (in_order.into(), "sip:peer@198.51.100.10:5060", 5071)
    );

    let mut call = world.connect_with(&invite_from(Mcptt), |invite| {
        invite.answer().with("Record-Route", ROUTES).with("Record-Route", FAR)
    });
    let bye = world.hang_up(&call.caller.request("BYE"));
    assert_eq!((bye.all("Route"), bye.hop.address), (in_order.into_iter().rev().collect(), peer_address(Gsmr)));
}

#[test]
fn a_strict_router_gets_its_own_uri_as_request_uri() {
    let mut world = World::new();
    let mut call =
        world.connect(&invite_from(Gsmr).with("Record-Route", "<sip:old.example>").with("Record-Route", FAR));
    let bye = world.hang_up(&call.callee.request("BYE"));
    assert_eq!((bye.uri(), bye.all("Route")), ("sip:old.example", vec![FAR, "<sip:peer@198.51.100.10:5060>"]));
}

#[test]
fn a_contact_cannot_aim_us_at_a_stranger() {
    let mut world = World::new();
    let mut call = world.connect(&invite_from(Gsmr).set("Contact", "<sip:x@203.0.113.5:9>"));
    let bye = world.hang_up(&call.callee.request("BYE"));
    assert_eq!((bye.uri(), bye.hop.address), ("sip:x@203.0.113.5:9", peer_address(Gsmr)));
}

#[test]
fn of_several_forks_the_first_to_answer_wins_with_its_own_media() {
    let mut world = World::new();
    let invite = world.place(&invite_from(Mcptt));
    world.send(&invite.reply(183).tagged("a").reliably(1).audio("8"));
    world.send(&invite.reply(183).tagged("b").reliably(1).audio("0").replace("40000", "41000"));
    let tags: Vec<String> =
        world.drain(Gsmr).iter().map(|prack| prack.header("To").rsplit('=').next().unwrap().into()).collect();
    assert_eq!(tags, ["a", "b"]);

    world.send(&invite.reply(200).tagged("a"));
    assert!(world.expect(Gsmr, "ACK").header("To").ends_with("=a"));
    world.send(&invite.reply(200).tagged("b"));
    assert!(
        [world.expect(Gsmr, "ACK"), world.accept(Gsmr, "BYE")]
            .iter()
            .all(|request| request.header("To").ends_with("=b"))
    );
    let view = world.view();
    assert_eq!(serde_json::to_value(view.callee.codec).unwrap(), "PCMA");
    assert_eq!(world.drain(Mcptt).iter().map(Msg::kind).collect::<Vec<_>>(), ["183", "200"]);
}

#[test]
fn an_early_answer_is_repeated_in_the_200_unless_it_was_reliable() {
    for reliable in [false, true] {
        let mut world = World::new();
        let invite = world.place(&invite_from(Mcptt).with("Supported", if reliable { "100rel" } else { "" }));
        world.send(&invite.reply(183).audio(ALAW));
        let progress = world.expect(Mcptt, "183");
        assert_eq!(progress.formats(), "96 98");
        if reliable {
            world.send(&Dialog::of_caller(&progress).prack(&progress));
            world.expect(Mcptt, "200 PRACK");
        }
        assert_eq!(world.complete(&invite, &invite.answer()).answer.body, if reliable { "" } else { &progress.body });
    }
}

#[test]
fn without_an_offer_ours_goes_in_the_200_and_the_answer_comes_in_the_ack() {
    for answer in [Some("0"), Some("18"), None] {
        let mut world = World::new();
        let invite = world.place(&invite_from(Gsmr).without_part(SDP));
        world.send(&invite.reply(180));
        assert_eq!(world.expect(Gsmr, "180").body, "");
        world.send(&invite.answer());
        world.expect(Mcptt, "ACK");
        let offer = world.expect(Gsmr, "200");
        assert_eq!(offer.formats(), "8 0 101");
        world.send(&answer.into_iter().fold(Dialog::of_caller(&offer).ack(&offer), Msg::audio));
        match answer {
            Some("0") => assert!(world.view().transcoded && world.calls_with_ports() == 1),
            _ => Side::BOTH.into_iter().for_each(|side| assert_eq!(world.expect(side, "BYE").q850(), 65)),
        }
    }
}

#[test]
fn with_100rel_the_offer_goes_in_the_first_reliable_response() {
    let mut world = World::new();
    let invite = world.place(&invite_from(Gsmr).without_part(SDP).with("Require", "100rel"));
    world.send(&invite.reply(180));
    let offer = world.expect(Gsmr, "180");
    assert_eq!(offer.formats(), "8 0 101");
    world.send(&Dialog::of_caller(&offer).prack(&offer).audio(ALAW));
    assert_eq!(world.expect(Gsmr, "200 PRACK").body, "");
    assert_eq!(world.complete(&invite, &invite.answer()).answer.body, "");
    assert!(world.view().transcoded);
}

#[test]
fn update_changes_an_early_session_only_after_the_first_exchange() {
    let mut world = World::new();
    let invite = world.place(&invite_from(Gsmr).with("Require", "100rel"));
    world.send(&invite.reply(180));
    let ringing = world.expect(Gsmr, "180");
    let (mut caller, mut callee) = (Dialog::of_caller(&ringing), Dialog::of_callee(&invite));
    world.send(&caller.prack(&ringing));
    world.send(&caller.request("UPDATE").audio("0"));
    assert!(!world.drain(Gsmr)[1].header("Retry-After").is_empty());
    world.send(&callee.request("UPDATE").audio("8"));
    world.expect(Mcptt, "491 UPDATE");

    world.send(&invite.reply(183).reliably(1).audio(AMR));
    world.accept(Mcptt, "PRACK");
    let progress = world.expect(Gsmr, "183");
    world.send(&caller.prack(&progress));
    world.send(&caller.request("UPDATE").audio("0"));
    assert_eq!(world.drain(Gsmr)[1].formats(), "0");
    world.send(&callee.request("UPDATE").audio("0"));
    assert_eq!(world.expect(Mcptt, "200 UPDATE").formats(), "0");
    world.complete(&invite, &invite.answer());
    assert!(!world.view().transcoded, "the stale answer in the 200 is ignored");
}

#[test]
fn requests_that_fit_no_dialog_or_come_out_of_order_are_refused() {
    let mut world = World::new();
    let mut call = world.connect(&invite_from(Gsmr));
    world.reinvite(&mut call.caller, ALAW);
    for (request, kind) in [
        (call.caller.numbered("UPDATE", 1), "500 UPDATE"),
        (call.caller.request("BYE").tagged("other"), "481 BYE"),
        (call.caller.request("BYE").set("From", "<sip:a@b>;tag=other"), "481 BYE"),
        (call.caller.request("BYE").set("Call-ID", "other"), "481 BYE"),
        (call.caller.request("CANCEL"), "481 CANCEL"),
        (call.caller.request("REGISTER"), "405 REGISTER"),
        (call.caller.request("FLY"), "501 FLY"),
        (call.caller.request("UPDATE").with("Require", "precondition"), "420 UPDATE"),
        (call.caller.request("OPTIONS"), "200 OPTIONS"),
    ] {
        world.send(&request);
        world.expect(Gsmr, kind);
    }
    world.expect_silence(Mcptt);
    assert_eq!(world.calls_with_ports(), 1);
}

#[test]
fn a_caller_may_leave_an_early_dialog_by_bye_or_by_expiry() {
    for by_bye in [true, false] {
        let mut world = World::new();
        let invite = world.place(&invite_from(Gsmr).with("Expires", "20"));
        world.send(&invite.reply(180));
        let ringing = world.expect(Gsmr, "180");
        if by_bye {
            world.send(&Dialog::of_caller(&ringing).request("BYE"))
        } else {
            world.run(20_000)
        }
        assert_eq!(world.drain(Gsmr).pop().unwrap().kind(), "487");
        world.expect(Mcptt, "CANCEL");
        world.assert_all_released();
    }
}

#[test]
fn a_core_without_our_required_extensions_is_asked_again_without_them() {
    let mut world = World::new();
    let first = world.place(&invite_from(Mcptt));
    world.send(&first.reply(420).with("Unsupported", "100rel"));
    let second = world.drain(Gsmr).remove(1);
    assert_eq!(
        (second.header("Require"), second.header("CSeq"), second.header("Call-ID")),
        ("resource-priority", "2 INVITE", first.header("Call-ID"))
    );
    world.send(&second.reply(420).with("Unsupported", "100rel"));
    world.expect(Mcptt, "500");
}
