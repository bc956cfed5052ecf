//! Why a leg ended keeps its meaning, whichever protocol the Reason header names.

use crate::scenarios::prelude::*;

const EMERGENCY_ADDRESS: &str = "5012345299";
/// Each with the Q.850 cause that the other side is to get.
const FAILURES: [(&str, u8); 12] = [
    ("RELEASE_CAUSE;cause=3;text=\"Media bearer loss\"", 41),
    ("release_cause ; cause=2", 41),
    ("RELEASE_CAUSE;cause=5", 102),
    ("FAILURE_CAUSE;cause=1", 41),
    ("SIP;cause=503", 41),
    ("SIP;cause=408", 102),
    ("SIP;cause=480", 18),
    ("SIP;cause=580", 127),
    ("S1AP-RNL;cause=21", 41),
    ("Q.850;cause=20", 20),
    ("Q.850;cause=16, RELEASE_CAUSE;cause=3", 41),
    ("X-VENDOR;cause=9", 127),
];
const HANG_UPS: [&str; 4] =
    ["RELEASE_CAUSE;cause=1", "SIP;cause=200", "SIP;cause=487", "X-VENDOR;cause=9, Q.850;cause=16"];

#[test]
fn a_bye_keeps_its_meaning_in_both_directions() {
    for side in Side::BOTH {
        for (reason, q850) in FAILURES.into_iter().chain(HANG_UPS.map(|reason| (reason, 16))) {
            let mut world = World::new();
            let mut call = world.connect(&invite_from(side));
            assert_eq!(world.hang_up(&call.caller.request("BYE").with("Reason", reason)).q850(), q850, "{reason}");
        }
    }
}

#[test]
fn so_does_a_cancel() {
    for (reason, q850) in FAILURES.into_iter().chain([("SIP;cause=200", 26), ("RELEASE_CAUSE;cause=1", 16)]) {
        let (mut world, invite) = (World::new(), invite_from(Gsmr));
        let onward = world.place(&invite);
        world.send(&onward.reply(180));
        world.send(&invite.companion("CANCEL").with("Reason", reason));
        assert_eq!(world.expect(Mcptt, "CANCEL").q850(), q850, "{reason}");
    }
}

#[test]
fn in_a_refusal_only_a_reason_that_says_more_than_the_status_wins() {
    for (status, reason, expected) in [
        (480, "SIP;cause=486", ("486", 17)),
        (500, "RELEASE_CAUSE;cause=6", ("504", 102)),
        (486, "RELEASE_CAUSE;cause=1", ("486", 17)),
        (486, "X-VENDOR;cause=9", ("486", 17)),
    ] {
        let mut world = World::new();
        let onward = world.place(&invite_from(Gsmr));
        world.send(&onward.reply(status).with("Reason", reason));
        assert_eq!(world.expect(Gsmr, expected.0).q850(), expected.1, "{reason}");
    }
}

#[test]
fn a_release_reason_that_tells_of_a_failure_is_no_hang_up() {
    let mut world = World::new();
    let mut call = world.connect(&invite_from(Mcptt));
    let reason = "<release-reason>authentication of the MIKEY-SAKE I_MESSAGE failed</release-reason>";
    assert_eq!(world.hang_up(&call.caller.request("BYE").part(INFO, info(reason))).q850(), 65);
}

#[test]
fn only_a_hang_up_of_the_anchor_is_an_all_clear() {
    let failures = FAILURES.map(|(reason, _)| (reason, false));
    for (reason, is_all_clear) in failures.into_iter().chain(HANG_UPS.map(|reason| (reason, true))) {
        let mut world = World::with_groups(&[], json!({"number": EMERGENCY_ADDRESS}));
        let [.., mut anchor] = world.gather(&anchor_invite(EMERGENCY_ADDRESS));
        world.leave(&anchor.request("BYE").with("Reason", reason));
        let told = world.drain(Mcptt);
        assert_eq!(told.iter().any(|message| message.xml("emergency-ind") == Some("false")), is_all_clear, "{reason}");
    }
}
