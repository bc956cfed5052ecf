//! Confirmations of high-priority calls.

use crate::scenarios::prelude::*;

const CONFIRMATION: &str = "00020D7B00002D00000005102143259905064029214305F1";

#[test]
fn a_confirmation_is_acknowledged_only_once_it_is_stored() {
    for (is_recorded, answer) in [(Some(true), "000200"), (Some(false), "000201"), (None, "000201")] {
        let mut world = World::new();
        world.send(&gsmr_invite("81239999", "1612").uui(CONFIRMATION));
        let (id, report) = world.switch.poll_confirmation().unwrap();
        let expected = json!({
            "network": "de", "calling_line": "81239999", "functional_number": "04921234501", "by_initiator": false,
            "group_call_reference": "12345299", "priority": 0, "duration_seconds": 12.3, "ended_seconds_ago": 4.5, "termination": 16,
        });
        assert_eq!(json!(report), expected);
        world.run(4900);
        world.expect_silence(Gsmr);
        is_recorded.into_iter().for_each(|is_recorded| world.switch.answer_confirmation(id, is_recorded));
        world.run(100);
        let release = world.expect(Gsmr, "480");
        assert_eq!((release.uui_data(), release.q850()), (answer, 16));
        world.expect_silence(Mcptt);
        world.assert_all_released();
    }
}

#[test]
fn one_that_is_for_a_user_is_passed_on() {
    let mut world = World::new();
    assert_eq!(world.place(&invite_from(Gsmr).uui(CONFIRMATION)).uui_data(), CONFIRMATION);
    assert!(world.switch.poll_confirmation().is_none());
}
