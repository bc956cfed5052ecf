//! Import and export, by REST and by command, against a real PostgreSQL.

use serde_json::json;

use crate::support::gateway::{Gateway, PROGRAM, Reply, item};
use crate::support::*;

fn import(gateway: &Gateway, path: &str, file: &str) -> Reply {
    gateway.as_admin("POST", &format!("/api/v1/import/{path}"), &[], file)
}

#[test]
fn a_dry_run_shows_the_difference_and_an_import_is_in_force_when_it_returns() {
    let site = Site::new();
    let gateway = site.start_with_directory();
    // The signaller's number passes to another alias within the one file.
    let file =
        format!("alias;home;number;Depot\nsip:desk@mc.example.org;mcptt;7 12345 01\n{SIGNALLER};mcptt;71234502\n");
    let preview = import(&gateway, "aliases?dry_run=true", &file).json();
    let change = json!({"action": "changed", "id": SIGNALLER, "row": 3, "cells": [{"column": "number", "from": "71234501", "to": "71234502"}]});
    assert_eq!((&preview["added"], &preview["changes"][1]), (&json!(1), &change));
    assert_eq!(preview["ignored_columns"], json!(["Depot"]));
    import(&gateway, "aliases?prune=true", "alias,home,number").problem(422);
    let resolved = || gateway.get("/api/v1/resolve?callee=71234501").json()["callee"]["alias"].clone();
    assert_eq!(resolved(), SIGNALLER);

    assert_eq!(import(&gateway, "aliases", &file).json()["changed"], 1);
    assert_eq!(resolved(), "sip:desk@mc.example.org");
    assert_eq!(
        import(&gateway, "aliases?prune=true", &format!("alias,home,number\n{SIGNALLER},mcptt,71234502")).json()["removed"],
        1
    );
    assert_eq!((resolved(), gateway.get("/api/v1/import").json()["stage"].clone()), (json!(null), json!(null)));
    // What was deleted can come back, and go again.
    assert_eq!(import(&gateway, "aliases", &file).json()["added"], 1);
    assert_eq!(gateway.delete(&item("aliases", "sip:desk@mc.example.org")).status, 204);
}

#[test]
fn one_bad_row_keeps_all_out_and_each_is_named() {
    let site = Site::new();
    let gateway = site.start_with_directory();
    for (table, file, expected) in [
        (
            "aliases",
            "alias,home,number\nsip:a@x,gsmr,1\nsip:b@x,gsmr,04981230017\nsip:c@x,gsmr,0491",
            &[(3, "number", "which user sip:cab17@"), (4, "number", "which alias sip:a@x has")][..],
        ),
        (
            "aliases",
            "alias,home,number\nsip:a@x,gsmr,1\nsip:a@X,gsmr,2\nb,gsmr,3",
            &[(3, "alias", "in row 2 too"), (4, "alias", "not an MCPTT identity")],
        ),
        (
            "users",
            "user,home,numbers,share_location_with\nsip:a@x,gsmr,1,fr=false",
            &[(2, "share_location_with", "there is no system")],
        ),
        ("groups", "group,home,number\nsip:a@x,gsmr,21234501", &[(2, "number", "call type 50 or 51")]),
        ("rules", "name,home,number,uri\nmore,gsmr,2{t:5}01,sip:t{t}@x", &[(2, "name", "and rule drivers both claim")]),
    ] {
        let reply = import(&gateway, table, file);
        assert!(reply.problem(422).contains("nothing was imported"));
        let errors = reply.json()["errors"].as_array().unwrap().clone();
        assert_eq!(errors.len(), expected.len(), "{errors:?}");
        for (error, (row, column, problem)) in errors.iter().zip(expected) {
            assert!(
                error["row"] == *row
                    && error["column"] == *column
                    && error["problem"].as_str().unwrap().contains(problem),
                "{error}"
            );
        }
        gateway.get(&item(table, if table == "rules" { "more" } else { "sip:a@x" })).problem(404);
    }
    let as_viewer = format!("Bearer {}", gateway::VIEWER);
    gateway.request("POST", "/api/v1/import/aliases", &[("Authorization", &as_viewer)], "").problem(403);
}

#[test]
fn the_commands_export_each_table_and_import_it_again_unchanged() {
    let mut site = Site::new();
    let [admin] = free_ports("127.0.0.1");
    let gateway = site.set("admin.listen", admin.to_string()).start_with_directory();
    let rows: String =
        (0..6000).map(|train| format!("sip:guard.{train}@iwf.example.org,gsmr,0492{train:05}10\n")).collect();
    assert_eq!(import(&gateway, "aliases", &format!("alias,home,number\n{rows}")).json()["added"], 6000);
    assert_eq!(
        import(&gateway, "groups", &format!("group,home,number,members\nsip:g@x,gsmr,5012345200,{ANN} {BOB}")).status,
        200
    );
    for (table, entries) in [("users", 4), ("aliases", 6001), ("groups", 1), ("regroups", 0), ("rules", 1)] {
        std::fs::write(site.path("table.csv"), output_of(site.command(PROGRAM, "export").arg(table))).unwrap();
        let report = output_of(site.command(PROGRAM, "import").args([table, "--prune"]).arg(site.path("table.csv")));
        assert_eq!(String::from_utf8(report).unwrap(), format!("0 added, 0 changed, 0 removed, {entries} unchanged\n"));
    }
    std::fs::write(site.path("table.csv"), "alias,home,number\nsip:a@x,gsmr,2.12E+10").unwrap();
    let refusal = site.command(PROGRAM, "import").arg("aliases").arg(site.path("table.csv")).output().unwrap();
    assert!(
        !refusal.status.success()
            && String::from_utf8(refusal.stderr).unwrap().contains("row 2: column number: a spreadsheet has rounded")
    );
}
