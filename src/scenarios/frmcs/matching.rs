//! Which groups criteria name, and what readiness and the dry run say of them.

use serde_json::Value;

use crate::directory::{Group, Mapping, Rule};
use crate::scenarios::prelude::*;

const BY_AREA: (&str, &str) = (
    SYSTEM,
    "criteria_matching = { names = ['FRMCS_CallType', 'FRMCS_ListOfAdressedArea|FRMCS_ListOfInitiatingArea'] }",
);

fn areas(world: &mut World, criteria: &str) -> String {
    world.send(&user_list_request(criteria));
    let list = world.drain(Mcptt).into_iter().find(|it| it.kind() == "MESSAGE");
    list.iter().flat_map(Msg::listed).map(|id| &id[9..14]).collect::<Vec<_>>().join(" ")
}

fn dry_run(world: &World, query: Value) -> Value {
    json!(world.switch.resolve(&serde_json::from_value(query).unwrap()).unwrap())
}

#[test]
fn by_default_the_text_must_be_equal() {
    let mut world = World::with_areas(&[]);
    for (text, named) in [
        (criteria("12345"), "12345"),
        (format!("\n  {}\n", criteria("00007")), "00007"),
        (criteria("1234"), ""),
        (criteria("123456"), ""),
        (criteria("1234x"), ""),
        (criteria("12345;12346"), ""),
        (criteria("12345").to_lowercase(), ""),
        (criteria("12345") + ",x=1", ""),
        (format!("FRMCS_TargetParticipantList={};{ANN}", area_id("54321")), "54321"),
    ] {
        assert_eq!(areas(&mut world, &text), named, "{text}");
    }
}

#[test]
fn with_names_each_item_must_have_a_value_in_common() {
    let mut world = World::with_areas(&[BY_AREA]);
    let listed = json!({"home": "mcptt", "number": "5077777299", "mode": "adhoc", "criteria": criteria("north;12346")});
    world.group(THEIRS, listed);
    for (text, named) in [
        ("FRMCS_ListOfAdressedArea=12345, FRMCS_CallType=REC,x=1", "12345"),
        ("frmcs_calltype=REC,FRMCS_ListOfInitiatingArea=12345", "12345"),
        (
            "FRMCS_CallType=REC,FRMCS_ListOfAdressedArea=12347,12345 12345|x,FRMCS_ListOfInitiatingArea=12348",
            "12345 12347 12348",
        ),
        ("FRMCS_CallType=REC,FRMCS_ListOfAdressedArea=12346", "12346 77777"),
        ("FRMCS_CallType=REC,FRMCS_ListOfAdressedArea=north", "77777"),
        // The listed group beats the rule.
        ("FRMCS_CallType=REC,FRMCS_ListOfAdressedArea=77777", ""),
        ("FRMCS_CallType=Shunting,FRMCS_ListOfAdressedArea=12345", ""),
        ("FRMCS_ListOfAdressedArea=12345", ""),
        ("FRMCS_CallType=REC", ""),
        ("FRMCS_CallType=REC,FRMCS_ListOfAdressedArea=", ""),
    ] {
        assert_eq!(areas(&mut world, text), named, "{text}");
    }
    let many: Vec<String> = (10_000..10_100).map(|area| area.to_string()).collect();
    assert_eq!(areas(&mut world, &criteria(&many.join(";"))).split(' ').count(), 64);
}

#[test]
fn a_field_may_stand_twice_and_text_stays_text() {
    let mut world = World::with(&[FRMCS]);
    let criteria = "from={area},to={area},id={id},<b>&";
    let rule = json!({"kind": "group", "home": "mcptt", "number": "50{area:5}{id:3}", "uri": "sip:g.{area}.{id}@mc.example.org", "mode": "adhoc", "criteria": criteria});
    world.rule("groups", rule);
    let sent = world.place(&anchor_invite("5012345500")).criteria().unwrap().to_owned();
    assert_eq!(sent, "from=12345,to=12345,id=500,&lt;b&gt;&amp;");
    assert_eq!(areas(&mut world, &sent), "12345");
    assert_eq!(areas(&mut world, &sent.replace("to=12345", "to=12346")), "");
}

#[test]
fn a_foreign_system_finds_only_its_own_groups() {
    let mut world = World::with_areas(&[(SYSTEM, "trust = 'foreign'")]);
    world.group(OURS, json!({"home": "gsmr", "number": "5054321299", "members": [ANN]}));
    assert_eq!(areas(&mut world, &criteria("12345")), "12345");
    assert_eq!(areas(&mut world, &area_id("54321")), "");
}

#[test]
fn criteria_that_could_not_work_are_refused_with_the_reason() {
    let plan = crate::config::Config::parse(EXAMPLE, "test.toml".as_ref()).unwrap().dial_plan();
    let good =
        json!({"kind": "group", "home": "mcptt", "number": REC, "uri": THEIRS, "mode": "adhoc", "criteria": "a=1"});
    for (field, value, words) in [
        ("mode", json!("prearranged"), "needs \"mode\": \"adhoc\""),
        ("home", json!("gsmr"), "needs \"home\": \"mcptt\""),
        ("members", json!([ANN]), "also lists members"),
        ("criteria", json!(" "), "1 to 1000 characters"),
        ("criteria", json!("a\u{0}"), "on one line"),
        ("criteria", json!("a".repeat(1001)), "1 to 1000 characters"),
    ] {
        let mut entry = good.clone();
        entry[field] = value;
        let as_group =
            serde_json::from_value::<Group>(entry.clone()).map_err(|it| it.to_string()).and_then(|it| it.check(&plan));
        let as_rule = serde_json::from_value::<Rule>(entry).map_err(|it| it.to_string()).and_then(|it| it.check(&plan));
        assert!([as_group, as_rule].iter().all(|it| it.as_ref().is_err_and(|error| error.contains(words))), "{words}");
    }
    let mut rule = good;
    rule["criteria"] = json!("a={aera}");
    let error = Mapping::new(&serde_json::from_value(rule).unwrap(), &plan).err().unwrap();
    assert_eq!(error, "criteria: {aera} is not a field of `number`");
}

#[test]
fn the_dry_run_explains_both_directions() {
    let world = World::with_areas(&[BY_AREA]);
    let from_gsmr = dry_run(&world, json!({"callee": REC}));
    assert!(
        from_gsmr["explanation"].to_string().contains(&format!("ad hoc alert with the criteria {}", criteria("12345")))
    );
    let from_frmcs = dry_run(&world, json!({"criteria": criteria("12345;12346")}));
    assert_eq!(
        (&from_frmcs["routable"], from_frmcs["explanation"].to_string().matches("It is for group").count()),
        (&json!(true), 2)
    );
    assert_eq!(dry_run(&world, json!({"criteria": "x"}))["refusal"], "no_participants");
}

#[test]
fn readiness_knows_what_stops_a_call_by_criteria() {
    let findings = |settings: &[(&str, &str)], text: &str| {
        let mut world = World::with_areas(settings);
        let rule = json!({"kind": "group", "home": "mcptt", "number": "50{area:5}299", "uri": "sip:rec.{area}@mc.example.org", "mode": "adhoc", "criteria": text});
        world.rule("areas", rule);
        let warnings = dry_run(&world, json!({"callee": REC}))["warnings"].as_array().unwrap().clone();
        warnings.iter().map(|it| format!("{} {}\n", it["severity"], it["problem"])).collect::<String>()
    };
    let usual = findings(&[], &criteria("{area}"));
    assert!(!usual.contains("critical") && usual.contains("placeholders"), "{usual}");
    assert!(findings(&[], "all").contains("\"critical\" \"Its criteria lack one of the rule's fields"));
    assert!(findings(&[BY_AREA], "area={area}").contains("\"critical\" \"Its criteria have no FRMCS_CallType"));
    assert!(findings(&[(SYSTEM, "profile = 'mcptt'")], "{area}").contains("no ad hoc alert"));
}
