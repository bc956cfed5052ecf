//! Affiliation: ours to the groups of an MCPTT system, and its users' to ours.

use crate::scenarios::prelude::*;

const FOREVER: &str = "4294967295";

fn presence(method: &str, user: &str, expires: &str) -> Msg {
    to_service(method, "iwf-ctrl", &about(OURS, user)).with("Event", "presence").with("Expires", expires)
}

fn pidf(group: &str, user: &str, affiliation: &str) -> String {
    format!(
        "<presence entity=\"{group}\"><tuple id=\"{user}\"><status>{affiliation}</status></tuple><p-id>a&amp;b</p-id></presence>"
    )
}

fn states(world: &World) -> [f64; 3] {
    ["pending", "affiliated", "failed"].map(|state| world.metric(&format!("affiliations{{state=\"{state}\"}}")))
}

#[test]
fn we_affiliate_keep_that_fresh_and_withdraw_when_the_group_goes() {
    let mut world = World::new();
    world.group(THEIRS, json!({"home": "mcptt", "number": THEIR_ADDRESS}));
    assert_eq!(states(&world), [1.0, 0.0, 0.0]);
    let publish = world.accept_affiliation();
    assert_eq!((publish.header("Event"), publish.header("Expires"), publish.target()), ("presence", FOREVER, THEIRS));
    assert!(publish.body.contains(&format!("entity=\"{THEIRS}\"><tuple id=\"{STAND_IN}\"><status><mc:affiliation ")));
    assert_eq!(states(&world), [0.0, 1.0, 0.0]);
    world.run(60_000);
    assert_eq!(world.accept_affiliation().at, 60_000);

    world.group(THEIRS, json!(null));
    assert_eq!(world.accept(Mcptt, "PUBLISH").header("Expires"), "0");
    world.assert_all_released();
}

#[test]
fn a_refusal_silence_or_a_notify_without_us_is_a_failure_and_is_tried_again() {
    let mut world = World::affiliated(&[], json!({}));
    let notify = |affiliation| {
        request(Mcptt, "NOTIFY", "sip:192.0.2.20", "sip:ctrl@mc.example.org")
            .tagged("ours")
            .with("Event", "presence")
            .part(PIDF, pidf(THEIRS, STAND_IN, affiliation))
    };
    for (affiliation, expected) in [("<affiliation status=\"affiliated\"/>", [0.0, 1.0, 0.0]), ("", [0.0, 0.0, 1.0])] {
        world.send(&notify(affiliation));
        world.expect(Mcptt, "200 NOTIFY");
        assert_eq!(states(&world), expected);
    }
    world.run(5000);
    let publish = world.expect(Mcptt, "PUBLISH");
    world.send(&publish.reply(403));
    world.run(5000 + 32_000 + 4999);
    assert!(
        world.times(Mcptt, "PUBLISH")[0] == 10_000
            && states(&world)[2] == 1.0
            && world.log().contains("GSM-R will miss")
    );
    world.run(1);
    world.accept_affiliation();
    assert_eq!(states(&world), [0.0, 1.0, 0.0]);
}

#[test]
fn without_a_notify_an_affiliation_is_pending_and_calls_go_on() {
    let mut world = World::affiliated(&[], json!({}));
    world.run(60_000);
    world.accept(Mcptt, "PUBLISH");
    let fetch = world.accept(Mcptt, "SUBSCRIBE");
    assert!(
        fetch.body.contains("application/simple-filter+xml") && fetch.body.contains(&format!("[@id=\"{STAND_IN}\"]"))
    );
    world.run(32_000);
    assert_eq!(states(&world), [1.0, 0.0, 0.0]);
    world.send(&anchor_invite(THEIR_ADDRESS));
    world.accept(Mcptt, "PUBLISH");
    world.expect(Mcptt, "INVITE");
    assert_eq!(states(&world), [1.0, 0.0, 0.0]);
}

#[test]
fn a_notify_confirms_only_our_own_client_and_only_when_it_is_affiliated() {
    for (status, expected) in [
        ("<affiliation client=\"urn:uuid:another\"/>", [0.0, 0.0, 1.0]),
        ("<affiliation status=\"affiliating\"/>", [1.0, 0.0, 0.0]),
        ("<affiliation status=\"deaffiliating\"/>", [0.0, 0.0, 1.0]),
    ] {
        let mut world = World::new();
        world.group(THEIRS, json!({"home": "mcptt", "number": THEIR_ADDRESS}));
        world.run(0);
        world.accept(Mcptt, "PUBLISH");
        let fetch = world.accept(Mcptt, "SUBSCRIBE");
        world.notify(&fetch, status);
        assert_eq!(states(&world), expected, "{status}");
    }
}

#[test]
fn our_notify_lists_each_published_client_with_its_expiry() {
    let mut world = World::with_groups(&[], json!({}));
    world.send(&presence("SUBSCRIBE", BOB, FOREVER));
    world.expect(Mcptt, "200 SUBSCRIBE");
    world.accept(Mcptt, "NOTIFY");
    let clients = "<affiliation client=\"urn:uuid:1\"/><affiliation client=\"&quot;2\"/>";
    world.send(&presence("PUBLISH", BOB, FOREVER).part(PIDF, pidf(OURS, BOB, clients)));
    world.expect(Mcptt, "200 PUBLISH");
    let notify = world.accept(Mcptt, "NOTIFY");
    let expires = notify.attribute("expires").unwrap();
    assert!(expires.parse::<jiff::Timestamp>().unwrap() > jiff::Timestamp::now());
    for client in ["urn:uuid:1", "&quot;2"] {
        assert!(notify.body.contains(&format!(" client=\"{client}\" status=\"affiliated\" expires=\"{expires}\"/>")));
    }
}

#[test]
fn a_system_that_comes_back_is_affiliated_to_at_once() {
    let mut world = World::with(&[(SYSTEM, "probe_interval_seconds = 10")]);
    world.run(0);
    world.accept(Mcptt, "OPTIONS");
    world.group(THEIRS, json!({"home": "mcptt", "number": THEIR_ADDRESS}));
    world.accept_affiliation();
    world.run(17_000);
    let probe = world.drain(Mcptt).pop().unwrap();
    world.send(&probe.reply(200));
    world.run(600);
    assert!(world.accept_affiliation().at < 18_000);
}

#[test]
fn a_group_of_a_range_is_affiliated_to_with_its_first_call() {
    let mut world = World::new();
    world.rule(
        "yards",
        json!({"kind": "group", "home": "mcptt", "number": "50{area:5}500", "uri": "sip:yard.{area}@mc.example.org"}),
    );
    world.run(1000);
    world.send(&anchor_invite(THEIR_ADDRESS));
    assert_eq!(
        ["PUBLISH", "INVITE"].map(|method| world.expect(Mcptt, method).target().to_owned()),
        ["sip:yard.54321@mc.example.org"; 2]
    );
}

#[test]
fn a_member_who_de_affiliates_is_not_invited_and_their_subscriber_is_told() {
    let mut world = World::with_groups(&[], json!({}));
    world.send(&presence("SUBSCRIBE", BOB, FOREVER));
    let accepted = world.expect(Mcptt, "200 SUBSCRIBE");
    assert!(world.accept(Mcptt, "NOTIFY").body.contains("status=\"affiliated\""));

    world.send(&presence("PUBLISH", BOB, "0").part(PIDF, pidf(OURS, BOB, "")));
    assert_eq!(world.expect(Mcptt, "200 PUBLISH").header("Expires"), "0");
    let notify = world.accept(Mcptt, "NOTIFY");
    assert!(
        notify.body.contains("<status></status></tuple><mc:p-id>a&amp;b<")
            && notify.header("From") == accepted.header("To")
    );
    assert_eq!(world.refused(&member_invite(BOB, OURS, 0), 403).warning(), Some(120));
    world.send(&anchor_invite(OUR_ADDRESS));
    world.invitations(&[ANN, CAROL]);

    world.send(&presence("PUBLISH", BOB, FOREVER).part(PIDF, pidf(OURS, BOB, "<affiliation client=\"1\"/>")));
    assert!(!world.expect(Mcptt, "200 PUBLISH").header("SIP-ETag").is_empty());
    assert!(world.accept(Mcptt, "NOTIFY").body.contains("status=\"affiliated\""));

    let mut subscription = Dialog::of_caller(&accepted);
    for status in [200, 481] {
        world.send(&subscription.request("SUBSCRIBE").with("Event", "presence").with("Expires", "0"));
        world.expect(Mcptt, &format!("{status} SUBSCRIBE"));
        if status == 200 {
            assert!(world.accept(Mcptt, "NOTIFY").header("Subscription-State").starts_with("terminated"));
        }
    }
}

#[test]
fn a_faulty_request_is_told_what_is_wrong() {
    let mut world = World::with_groups(&[], json!({"members": [ANN, "sip:x@fr.example"]}));
    for (request, status, header, text) in [
        (presence("PUBLISH", ANN, "3600"), 423, "Min-Expires", FOREVER),
        (presence("PUBLISH", BOB, FOREVER), 403, "Warning", "116 user is not part"),
        (presence("PUBLISH", "sip:x@fr.example", "0"), 403, "Warning", "not of this system"),
        (presence("PUBLISH", ANN, "0").replace(OURS, THEIRS), 403, "Warning", "no such group"),
        (presence("PUBLISH", ANN, "0").without_part(INFO), 400, "Warning", "name the group"),
        (presence("PUBLISH", ANN, "0").set("Event", "dialog"), 489, "Warning", "presence"),
    ] {
        world.send(&request);
        assert!(world.expect(Mcptt, &format!("{status} PUBLISH")).header(header).contains(text));
    }
}

proptest::proptest! {
    #![proptest_config(crate::testing::seeded(200))]

    #[test]
    fn a_damaged_body_outside_a_call_gets_exactly_one_answer(
        parameters in crate::testing::damaged(info(&(about(OURS, ANN) + &flag("alert-ind", true))).as_bytes()),
        document in crate::testing::damaged(pidf(OURS, ANN, "<affiliation client=\"1\"/>").as_bytes()),
    ) {
        let mut world = World::with_groups(&[], json!({}));
        for method in ["MESSAGE", "PUBLISH", "SUBSCRIBE", "NOTIFY"] {
            let request = presence(method, ANN, FOREVER).without_part(INFO).part(INFO, parameters.clone());
            world.send(&request.part(PIDF, document.clone()));
            let answers = world.drain(Mcptt).into_iter().filter(|message| message.start.starts_with("SIP/"));
            proptest::prop_assert_eq!(answers.count(), 1);
        }
    }
}
