//! Causes and priorities, from each side to the other.

use crate::scenarios::prelude::*;

/// What the caller on `from` gets when the callee refuses with `status` and `header`.
fn refusal(from: Side, status: u16, (name, value): (&str, &str)) -> Msg {
    let mut world = World::new();
    let mut attempt = Some(world.place(&invite_from(from)));
    while let Some(invite) = attempt {
        world.send(&invite.reply(status).with(name, value));
        world.expect(from.other(), "ACK");
        attempt = world.drain(from.other()).pop();
    }
    let refusal = world.drain(from).remove(0);
    world.assert_all_released();
    refusal
}

#[test]
fn a_bare_status_keeps_its_meaning_and_gains_the_cause_of_rfc_3398() {
    for (status, expected, q850) in [
        (403, 403, 21),
        (404, 404, 1),
        (408, 408, 102),
        (410, 410, 22),
        (480, 480, 18),
        (484, 484, 28),
        (486, 486, 17),
        (488, 488, 65),
        (500, 500, 41),
        (501, 501, 79),
        (502, 502, 38),
        (503, 503, 41),
        (504, 504, 102),
        (600, 486, 17),
        (604, 404, 1),
        (407, 403, 21),
        (482, 500, 25),
        (420, 500, 127),
        (302, 480, 31),
        (499, 480, 31),
    ] {
        for from in Side::BOTH {
            let refusal = refusal(from, status, ("Subject", "none"));
            assert_eq!(
                (refusal.kind(), refusal.q850()),
                (expected.to_string(), q850),
                "{status} for a call from {from}"
            );
        }
    }
}

#[test]
fn a_reason_from_gsmr_wins_over_its_status() {
    for (status, q850, expected, warning) in [
        (500, 1, 404, Some(141)),
        (480, 17, 486, None),
        (486, 46, 486, None),
        (500, 18, 408, None),
        (500, 19, 480, None),
        (603, 21, 480, Some(110)),
        (480, 21, 480, Some(110)),
        (403, 21, 403, Some(100)),
        (500, 27, 502, None),
        (500, 34, 503, None),
        (500, 57, 403, Some(100)),
        (500, 65, 488, None),
        (500, 102, 504, None),
        (480, 111, 500, None),
    ] {
        let refusal = refusal(Mcptt, status, ("Reason", &format!("SIP;cause=500, q.850 ; cause={q850};text=\"a, b\"")));
        assert_eq!((refusal.kind(), refusal.q850(), refusal.warning()), (expected.to_string(), q850, warning));
    }
    assert_eq!(
        refusal(Mcptt, 603, ("Subject", "none")).header("Warning"),
        "399 iwf.example.org \"110 user declined the call invitation\""
    );
}

#[test]
fn a_warning_from_mcptt_wins_over_its_status() {
    for (status, code, expected, q850) in [
        (480, 110, 603, 21),
        (486, 124, 486, 17),
        (403, 127, 403, 21),
        (404, 141, 404, 1),
        (403, 145, 404, 1),
        (480, 146, 480, 20),
        (488, 183, 488, 65),
        (486, 999, 486, 17),
    ] {
        let refusal = refusal(Gsmr, status, ("Warning", &format!("399 mc.example.org \"{code} some, text\"")));
        assert_eq!((refusal.kind(), refusal.q850(), refusal.header("Warning")), (expected.to_string(), q850, ""));
    }
}

#[test]
fn the_cause_of_a_release_crosses() {
    let expiry = info("").replace("<anyExt>", "<anyExt><release-reason>private-call-expiry</release-reason>");
    let mut world = World::new();
    for (side, reason, q850) in [
        (Gsmr, "Q.850;cause=8", 8),
        (Gsmr, "preemption;cause=1", 8),
        (Mcptt, "Q.850;cause=41", 41),
        (Gsmr, "Q.850;cause=999", 127),
    ] {
        let mut call = world.connect(&invite_from(side));
        assert_eq!(world.hang_up(&call.caller.request("BYE").with("Reason", reason)).q850(), q850);
    }
    let mut call = world.connect(&invite_from(Mcptt));
    assert_eq!(world.hang_up(&call.caller.request("BYE").part(INFO, expiry)).q850(), 102);
    assert_eq!(world.metric(r#"call_releases_total{by="gsmr",cause="preempted"}"#), 2.0);
}

fn level_for(world: &mut World, header: &str, requested: Option<u64>) -> String {
    let element = requested.map(|value| format!("<user-requested-priority>{value}</user-requested-priority>"));
    let invite = invite_from(Mcptt).with("Resource-Priority", header).extension(&element.unwrap_or(" ".into()));
    world.place(&invite).header("Resource-Priority").to_owned()
}

#[test]
fn the_more_urgent_of_the_two_mcptt_values_gives_the_emlpp_level() {
    let mut world = World::new();
    for (header, requested, level) in [
        ("", None, 4),
        ("mcpttp.15", None, 0),
        ("mcpttq.14", None, 1),
        ("mcpttp.8", Some(3), 2),
        ("mcpttp.0", Some(3), 3),
        ("ets.0, MCPTTP.12", None, 1),
        ("q735.0", None, 4),
        ("mcpttp.16", Some(110_400), 4),
    ] {
        assert_eq!(level_for(&mut world, header, requested), format!("q735.{level}"), "{header} and {requested:?}");
    }
}

#[test]
fn each_emlpp_level_gives_both_mcptt_values() {
    let mut world = World::new();
    for (header, value) in [
        ("q735.0", "15"),
        ("q735.1", "12"),
        ("q735.2", "8"),
        ("q735.3", "3"),
        ("q735.4", "0"),
        ("q735.9", "0"),
        ("dsn.flash", "0"),
    ] {
        let invite = world.place(&invite_from(Gsmr).with("Resource-Priority", header));
        assert_eq!(
            (invite.header("Resource-Priority"), invite.xml("user-requested-priority")),
            (if header == "q735.0" { "mcpttp.15" } else { "mcpttp.0" }, Some(value))
        );
    }
}

#[test]
fn the_priority_table_is_the_operators() {
    let rows = [(0, 15, 110_400), (1, 10, 110_300), (2, 0, 110_200), (3, 0, 110_100), (4, 0, 100_000)];
    let rows = rows.map(|(level, value, requested)| {
        format!("{{ emlpp = {level}, resource_priority = 'mcpttq.{value}', user_requested_priority = {requested} }}")
    });
    let mut world = World::with(&[(SYSTEM, &format!("default_priority = 3\npriorities = [{}]", rows.join(", ")))]);
    assert_eq!(level_for(&mut world, "mcpttq.0", Some(110_201)), "q735.2");
    assert_eq!(level_for(&mut world, "mcpttq.0", None), "q735.4");
    assert_eq!(level_for(&mut world, "", None), "q735.3");
    world.drain(Mcptt);
    let invite = world.place(&invite_from(Gsmr).with("Resource-Priority", "q735.1"));
    assert_eq!(
        (invite.header("Resource-Priority"), invite.xml("user-requested-priority")),
        ("mcpttq.10", Some("110300"))
    );
}
