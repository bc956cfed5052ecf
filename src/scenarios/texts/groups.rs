//! Texts to groups.

use super::peers::*;
use crate::scenarios::prelude::*;

fn group_sds(to: &str, more: &str) -> Msg {
    let params = "<request-type>group-sds</request-type>".to_owned()
        + &id("mcdata-request-uri", to)
        + &id("mcdata-calling-user-id", ANN);
    sds_with(&(params + more), 1, DELIVERY, "All stop")
}

fn hosted(numbers: &[&str]) -> World {
    let mut world = World::bound("", &[]);
    world.group(THEIRS, json!({"home": "mcptt", "number": THEIR_ADDRESS, "text_numbers": numbers}));
    world.accept_affiliation();
    world
}

#[test]
fn a_hosts_text_reaches_each_listed_number_and_is_delivered_when_all_have_it() {
    let mut world = hosted(&[CAB, "21234501", ANNS_NUMBER, THEIR_ADDRESS]);
    let all = world.pass(&group_sds(STAND_IN, &id("mcdata-calling-group-id", THEIRS)), &["a", "b"]);
    assert_eq!(Vec::from_iter(all.iter().map(|it| &it.destination)), ["04981230017", "04921234501"]);
    world.deliver(&all[0].receipt("id:a stat:DELIVRD"));
    assert_eq!(world.notified(), []);
    world.deliver(&all[1].receipt("id:b stat:DELIVRD"));
    let report = world.expect(Mcptt, "MESSAGE");
    assert_eq!(
        ["mcdata-calling-user-id", "mcdata-calling-group-id"].map(|it| report.xml(it)),
        [Some(STAND_IN), Some(THEIRS)]
    );
}

#[test]
fn with_no_numbers_the_sender_is_told() {
    let mut world = hosted(&[]);
    world.send(&group_sds(STAND_IN, &id("mcdata-calling-group-id", THEIRS)));
    assert_eq!((world.expect(Mcptt, "403 MESSAGE").warning(), world.notified()), (Some(198), vec![(1, 1)]));
}

#[test]
fn an_sms_to_a_groups_address_goes_to_its_host_and_to_the_other_numbers() {
    let mut world = hosted(&[CAB, "81230018"]);
    world.deliver(&Sm::new(CAB, THEIR_ADDRESS, b"Cows"));
    assert_eq!(Vec::from_iter(world.submitted().iter().map(|it| it.destination.clone())), ["04981230018"]);
    let sds = world.expect(Mcptt, "MESSAGE");
    let named = ["request-type", "mcdata-request-uri", "mcdata-calling-user-id"].map(|it| sds.xml(it).unwrap());
    assert_eq!(named, ["group-sds", THEIRS, STAND_IN]);
    assert!(sds.xml("mcdata-client-id").is_some() && world.body(&sds, SIGNALLING).ends_with(CAB_17.as_bytes()));
}

#[test]
fn in_our_own_group_each_member_is_sent_it_and_reports_for_themselves() {
    let mut world = World::bound("", &[]);
    world.group(OURS, json!({"home": "gsmr", "number": OUR_ADDRESS, "members": [ANN, BOB], "text_numbers": [CAB]}));
    world.send(&sds_with(&one_to_one("sip:eve@mc.example.org", OURS).replace("one-to-one", "group"), 1, &[], "a"));
    assert_eq!(world.expect(Mcptt, "403 MESSAGE").warning(), Some(116));

    world.send(&group_sds(OURS, ""));
    let sms = world.submitted().remove(0);
    world.respond(&sms, 0, "1");
    let to_bob = world.accept(Mcptt, "MESSAGE");
    world.expect(Mcptt, "202 MESSAGE");
    assert_eq!(["mcdata-request-uri", "mcdata-calling-group-id"].map(|it| to_bob.xml(it)), [Some(BOB), Some(OURS)]);
    world.send(&world.notification(&to_bob, 2).listing(&[ANN]));
    world.expect(Mcptt, "202 MESSAGE");
    world.run(0);
    let report = world.expect(Mcptt, "MESSAGE");
    assert_eq!(["mcdata-request-uri", "mcdata-calling-user-id"].map(|it| report.xml(it)), [Some(ANN), Some(BOB)]);

    world.deliver(&Sm::new(CAB, OUR_ADDRESS, b"Cows"));
    assert_eq!(world.drain(Mcptt).iter().filter(|it| it.xml("mcdata-calling-user-id") == Some(CAB_17)).count(), 2);
}
