//! FRMCS's six-digit priorities.

use crate::config::Config;
use crate::scenarios::prelude::*;

/// Not in the order of their sizes.
const TABLE: (&str, &str) = (
    SYSTEM,
    "priorities = [{ emlpp = 0, user_requested_priority = 110200 }, { emlpp = 1, user_requested_priority = 110300 }, \
     { emlpp = 2, user_requested_priority = 110101 }, { emlpp = 2, user_requested_priority = 120000 }, \
     { emlpp = 3, user_requested_priority = 110100 }, { emlpp = 4, user_requested_priority = 190000 }]",
);

fn level_in_gsmr(settings: &[(&str, &str)], elements: &[(&str, &str)]) -> String {
    let elements: String = elements.iter().map(|(name, value)| element(name, value)).collect();
    let invite = invite_from(Mcptt).extension(&elements).with("Resource-Priority", "mcpttp.15");
    World::with(settings).place(&invite).header("Resource-Priority").to_owned()
}

#[test]
pub fn the_level_travels_in_the_body_alone() {
    for (level, value) in [(0, "110200"), (1, "110300"), (2, "110101"), (3, "110100"), (4, "190000")] {
        let invite =
            World::with(&[FRMCS, TABLE]).place(&invite_from(Gsmr).with("Resource-Priority", &format!("q735.{level}")));
        assert_eq!(
            (invite.all("Resource-Priority"), invite.xml("user-requested-priority")),
            (vec!["mcpttp.0"], Some(value))
        );
    }
    let mut world = World::with(&[FRMCS, TABLE]);
    let mut call = world.connect(&invite_from(Gsmr));
    world.send(&call.caller.request("INVITE").audio(ALAW).emergency());
    let change = world.expect(Mcptt, "INVITE");
    assert_eq!(
        (change.all("Resource-Priority"), change.xml("user-requested-priority")),
        (vec!["mcpttp.0"], Some("110200"))
    );
}

#[test]
fn a_value_is_a_code_and_not_a_size() {
    for (value, level) in [
        ("110200", 0),
        ("110300", 1),
        ("120000", 2),
        ("110101", 2),
        ("110177", 3),
        ("110399", 1),
        ("110400", 4),
        ("999999", 4),
        ("15", 4),
    ] {
        assert_eq!(
            level_in_gsmr(&[FRMCS, TABLE], &[("user-requested-priority", value)]),
            format!("q735.{level}"),
            "{value}"
        );
    }
}

#[test]
fn what_the_server_has_used_beats_what_was_asked_for() {
    assert_eq!(level_in_gsmr(&[FRMCS, TABLE], &[("used-priority", "110300")]), "q735.1");
    assert_eq!(
        level_in_gsmr(&[FRMCS, TABLE], &[("user-requested-priority", "110200"), ("used-priority", "110100")]),
        "q735.3"
    );
}

#[test]
fn a_table_is_checked_by_the_profile() {
    let parse = |settings: &[(&str, &str)]| {
        Config::parse(&config_text(settings), "test.toml".as_ref()).err().map(|it| it.to_string())
    };
    assert!(parse(&[TABLE]).unwrap().contains("exactly one row for each"));
    assert!(
        parse(&[FRMCS, (SYSTEM, &TABLE.1.replace("emlpp = 3", "emlpp = 4"))])
            .unwrap()
            .contains("at least one row for each")
    );
    assert!(parse(&[(SYSTEM, "criteria_matching = { names = [] }")]).unwrap().contains("list the items"));

    let with_normal = TABLE.1.replace("emlpp = 4,", "emlpp = 4, resource_priority = 'mcpttq.2',");
    let invite = World::with(&[FRMCS, (SYSTEM, &with_normal)]).place(&invite_from(Gsmr).emergency());
    assert_eq!(invite.header("Resource-Priority"), "mcpttq.2");
}
