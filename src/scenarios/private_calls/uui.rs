//! User-to-user information, in every message that carries it.

use crate::scenarios::prelude::*;

/// A functional number, then a tag of national use.
const DATA: &str = "0005064029214305F1C803AB00FF";
const SENT: &str = "0005064029214305F1C803AB00FF;encoding=hex;content=gsmr-uui";

#[test]
fn uui_crosses_in_request_ringing_answer_and_release() {
    for from in Side::BOTH {
        let mut world = World::new();
        let invite = world.place(&invite_from(from).uui(&DATA.to_lowercase()));
        assert_eq!(invite.header("User-to-User"), SENT);
        world.send(&invite.reply(180).uui("00C80101"));
        assert_eq!(world.expect(from, "180").uui_data(), "00C80101");
        let mut call = world.complete(&invite, &invite.answer().uui("00C80102"));
        assert_eq!(call.answer.uui_data(), "00C80102");
        assert_eq!(world.hang_up(&call.callee.request("BYE").uui("00C80103")).uui_data(), "00C80103");

        let mut call = world.connect(&invite_from(from));
        assert_eq!(world.hang_up(&call.caller.request("BYE").uui("00C80104")).uui_data(), "00C80104");
    }
}

#[test]
fn uui_crosses_in_refusal_and_cancel() {
    for from in Side::BOTH {
        let mut world = World::new();
        let invite = world.place(&invite_from(from));
        world.send(&invite.reply(486).uui("000200"));
        assert_eq!(world.expect(from, "486").uui_data(), "000200");
        world.expect(from.other(), "ACK");

        let invite = invite_from(from);
        let onward = world.place(&invite);
        world.send(&onward.reply(100));
        world.send(&invite.companion("CANCEL").uui(DATA));
        assert_eq!(world.expect(from.other(), "CANCEL").header("User-to-User"), SENT);
    }
}

#[test]
fn every_spelling_of_our_package_is_taken_and_no_other() {
    let mut world = World::new();
    for (value, expected) in [
        (format!("\"{DATA}\""), SENT),
        (format!("{DATA} ; Encoding=HEX ; purpose=isdn-interwork"), SENT),
        (format!("1234;purpose=other, {DATA};content=isdn-uui"), SENT),
        (format!("{DATA}, {DATA}"), ""),
        (format!("{DATA};encoding=base64"), ""),
        (format!("{DATA}F"), ""),
        ("00".repeat(130), ""),
    ] {
        assert_eq!(
            world.place(&invite_from(Gsmr).with("User-to-User", &value)).header("User-to-User"),
            expected,
            "{value}"
        );
    }
}

#[test]
fn a_network_may_want_the_isdn_form() {
    let invite = World::with(&[(NETWORK, "uui_form = 'isdn-uui'")]).place(&invite_from(Mcptt).uui(DATA));
    assert_eq!(invite.header("User-to-User"), format!("{DATA};encoding=hex;purpose=isdn-uui;content=isdn-uui"));
}

#[test]
fn without_uui_the_callers_alias_is_presented_as_a_functional_number() {
    let invite = || invite_from(Mcptt).extension(&uri_element("functional-alias-URI", SIGNALLER));
    let mut world = World::new();
    assert_eq!(world.place(&invite()).uui_data(), "0005064079214305F1");
    assert_eq!(world.place(&invite().uui("00C80101")).uui_data(), "00C80101");
    assert_eq!(world.place(&invite_from(Mcptt)).header("User-to-User"), "");
}

#[test]
fn an_element_too_long_for_a_gsm_setup_is_dropped_and_the_call_goes_on() {
    let long = format!("{DATA}C91E{}", "AA".repeat(30));
    let mut world = World::new();
    let mut call = world.connect(&invite_from(Mcptt).uui(&long));
    assert_eq!(call.invite.uui_data(), DATA);
    assert!(world.log().contains("dropped UUI that GSM-R has no room for"));
    assert_eq!(world.hang_up(&call.caller.request("BYE").uui(&long)).uui_data(), long);
}

#[test]
fn a_height_below_sea_level_crosses_both_ways() {
    // The position of tag 6, at -6 m.
    const BELOW: &str = "604264A170AF4405E";
    let mut world = World::new();
    let onward = world.place(&gsmr_invite("81230018", "81110001").uui(&format!("00060E{BELOW}31B00A04B20")));
    assert_eq!(onward.xml("twobytes"), Some("-6"));
    for twobytes in ["-6", "32774"] {
        let altitude =
            format!("<anyExt><altitude><twobytes>{twobytes}</twobytes></altitude></anyExt></CurrentCoordinate>");
        let invite = mcptt_invite(BOB, CAB_17).part(LOCATION, LOCATION_XML.replace("</CurrentCoordinate>", &altitude));
        let onward = world.place(&invite);
        let position = u128::from_str_radix(onward.uui_data().strip_prefix("00060E").unwrap(), 16).unwrap();
        assert_eq!(position >> 44 & 0x1FFF, 100 - 6, "{twobytes}");
    }
}
