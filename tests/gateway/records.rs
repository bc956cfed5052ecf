//! Call records, the audit log and their retention, and the copies for Homer.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::gateway::{Gateway, item};
use crate::support::peer::*;
use crate::support::*;

fn column(gateway: &Gateway, path: &str, name: &str) -> Vec<Value> {
    let page = gateway.get(&format!("/api/v1/{path}")).json();
    page["items"].as_array().unwrap_or_else(|| panic!("{page}")).iter().map(|item| item[name].clone()).collect()
}

/// One call that is answered, and then one that is refused.
fn place_calls(site: &Site, gateway: &Gateway) {
    let (server, core) = (Peer::new(site, MCPTT), Peer::new(site, GSMR));
    let invite = Invite::from_mcptt(BOB, CAB_17, "").located();
    let answer = connect(&server, &invite, &core, &answer_of(GSMR));
    server.send(&server.request("BYE", 2, &answer));
    core.accept("BYE");
    gateway.await_records(1);
    core.send(&core.invite(&Invite::from_gsmr("81230017", "81119999"), "odd").replace("ID: odd", "ID: =cmd|calc;\"=1"));
    core.receive("SIP/2.0 404");
    gateway.await_records(2);
}

#[test]
fn records_are_searched_paged_and_exported() {
    let site = Site::new();
    let gateway = site.start_with_directory();
    place_calls(&site, &gateway);
    let (answered, refused) = (json!("answered"), json!("unknown_callee"));
    let second = column(&gateway, "call-records", "started_at").remove(0);
    let cursor = gateway.get("/api/v1/call-records?limit=1").json()["next"].clone();
    for (query, expected) in [
        (String::new(), vec![refused.clone(), answered.clone()]),
        ("q=BOB".into(), vec![answered.clone()]),
        ("q=%25".into(), vec![]),
        ("outcome=failed".into(), vec![refused.clone()]),
        ("emergency=true".into(), vec![]),
        (format!("from={}", second.as_str().unwrap()), vec![refused.clone()]),
        (format!("to={}", second.as_str().unwrap()), vec![answered.clone()]),
        (format!("cursor={}", cursor.as_str().unwrap()), vec![answered.clone()]),
    ] {
        assert_eq!(column(&gateway, &format!("call-records?{query}"), "outcome"), expected, "{query}");
    }
    assert!(gateway.get("/api/v1/call-records?from=yesterday").problem(400).starts_with("from:"));

    let path = item("call-records", column(&gateway, "call-records?q=bob", "id")[0].as_str().unwrap());
    assert_eq!(gateway.get(&path).json()["legs"][0]["location"], "shared");
    assert!(gateway.get(&format!("{path}/trace")).text.contains("train position"));
    let export = gateway.get("/api/v1/export/call-records").text;
    let rows: Vec<&str> = export.lines().collect();
    assert!(
        rows.len() == 3
            && rows[0].starts_with("id,kind,from,started_at")
            && rows[1].contains("directory; add a user")
            && rows[1].contains(r#","'=cmd|calc;'""=1","#),
        "{export}"
    );
}

#[test]
fn tshark_reads_a_calls_capture_which_has_both_legs_and_no_position() {
    let site = Site::new();
    let gateway = site.start_with_directory();
    place_calls(&site, &gateway);
    let path = item("call-records", column(&gateway, "call-records?q=bob", "id")[0].as_str().unwrap());
    let mut curl = Command::new("curl");
    curl.args(["-f", "--noproxy", "*", "--oauth2-bearer", gateway::VIEWER, "-o"]).arg(site.path("call.pcap"));
    output_of(curl.arg(format!("{}{path}/pcap", gateway.base)));
    let tshark = |options: &str| {
        let mut command = Command::new("tshark");
        String::from_utf8(output_of(command.args(["-n", "-r"]).arg(site.path("call.pcap")).args(options.split(' '))))
            .unwrap()
    };
    let flow = tshark("-T fields -e ip.src -e ip.dst -e sip.Method -e sip.Status-Code");
    let ([server, core], [mcptt, gsmr]) = (site.peers.map(|it| it.ip()), site.listen.map(|it| it.ip()));
    for arrow in [(server, mcptt, "INVITE"), (gsmr, core, "INVITE"), (core, gsmr, "\t200"), (gsmr, core, "BYE")] {
        assert!(flow.contains(&format!("{}\t{}\t{}", arrow.0, arrow.1, arrow.2)), "{arrow:?} is not in:\n{flow}");
    }
    let decoded = tshark("-V -o ip.check_checksum:TRUE -o udp.check_checksum:TRUE");
    assert!(!decoded.contains("Malformed") && !decoded.contains("incorrect"), "{decoded}");
    judges::assert_lines(&decoded, &["Session Description Protocol", "mcptt-calling-user-id", "User-to-User"]);
    let file = String::from_utf8_lossy(&std::fs::read(site.path("call.pcap")).unwrap()).into_owned();
    for text in [file, gateway.get(&format!("{path}/trace")).text] {
        assert!(text.contains("060E0000000000") && !text.contains("latitude"), "{text}");
    }
    gateway.get("/api/v1/call-records/0000000000000000/pcap").problem(404);
}

#[test]
fn names_are_found_and_recorded_and_a_rule_answers_for_its_range() {
    let site = Site::new();
    let gateway = site.start_with_directory();
    let cab = json!({"home": "gsmr", "numbers": ["81230017"], "name": "Lok 17 Zürich", "note": "Radio swapped"});
    gateway.put(&item("users", CAB_17), cab);
    let found = |query: &str| gateway.get(&format!("/api/v1/search?q={query}")).json()["items"][0].clone();
    for query in ["81230017", "04981230017", "8123%200017", CAB_17, "z%C3%9Crich", "swapped"] {
        assert_eq!(found(query)["name"], "Lok 17 Zürich", "{query}");
    }
    for query in ["21234501", "90004921234501", DRIVER] {
        assert_eq!([&found(query)["id"], &found(query)["rule"]], [DRIVER, "drivers"], "{query}");
    }
    assert_eq!(found("99999"), Value::Null);
    place_calls(&site, &gateway);
    assert_eq!(column(&gateway, "call-records?q=lok%2017&outcome=answered", "callee_name"), ["Lok 17 Zürich"]);
    assert!(gateway.get("/api/v1/export/call-records").text.contains("Lok 17 Zürich"));
}

#[test]
fn a_search_and_an_export_reach_the_oldest_of_very_many_records() {
    let site = Site::new();
    let gateway = site.start_with_directory();
    place_calls(&site, &gateway);
    site.sql(
        "INSERT INTO call_records SELECT now() + n * interval '1 ms', n, 'busy', false, 'other', '{}', now() \
         FROM generate_series(1, 150000) n",
    );
    let first = gateway.get("/api/v1/call-records?q=bob").json();
    assert_eq!(first["items"], json!([]));
    let rest = format!("call-records?q=bob&cursor={}", first["next"].as_str().unwrap());
    assert_eq!(column(&gateway, &rest, "outcome"), ["answered"]);
    assert_eq!(gateway.get("/api/v1/export/call-records?q=cab17").text.lines().count(), 2);
}

#[test]
fn what_is_past_its_retention_is_deleted_and_the_rest_is_kept() {
    let mut site = Site::new();
    let gateway = site.start_with_directory();
    place_calls(&site, &gateway);
    for table in ["call_records", "call_traces"] {
        site.sql(&format!(
            "UPDATE {table} SET started_at = CASE WHEN started_at = (SELECT min(started_at) FROM {table}) \
             THEN current_date - 40 ELSE current_date - 20 END"
        ));
    }
    site.sql("UPDATE audit SET at = now() - interval '100 days' WHERE id <= 2");
    drop(gateway);
    // Records of that age would no longer be there, to be sent again after a restart of the database.
    std::fs::remove_dir_all(site.path("state/delivered")).unwrap();
    site.set("records.retention_days", 30)
        .set("records.trace_retention_days", 10)
        .set("records.audit_retention_days", 90);
    let gateway = site.start();
    wait_for("the deletions", || (column(&gateway, "audit", "id").len() == 4).then_some(()));
    assert_eq!(column(&gateway, "call-records", "outcome"), ["unknown_callee"]);
    assert_eq!(site.sql("SELECT count(*) FROM call_traces"), "0");
}

#[test]
fn the_audit_log_has_every_change_that_was_made_and_none_that_was_not() {
    let site = Site::new();
    let gateway = site.start();
    let path = item("aliases", SIGNALLER);
    let import = |query: &str, number: &str| {
        let file = format!("alias,home,number\n{SIGNALLER},mcptt,{number}\n");
        gateway.as_admin("POST", &format!("/api/v1/import/aliases{query}"), &[], &file)
    };
    gateway.put(&path, json!({"home": "mcptt", "number": "71234501"}));
    gateway.as_admin("DELETE", &path, &[("If-Match", "\"99\"")], "").problem(412);
    import("?dry_run=true", "71234509");
    import("", "71234502");
    gateway.delete(&path);

    let entries = gateway.get("/api/v1/audit?q=SIGNALLER").json();
    let seen = entries["items"].as_array().unwrap().iter().map(|it| {
        json!([it["actor"], it["address"], it["via"], it["action"], it["before"]["number"], it["after"]["number"]])
    });
    let expected = [
        json!(["ops", "127.0.0.1", "rest", "deleted", "71234502", null]),
        json!(["ops", "127.0.0.1", "import", "replaced", "71234501", "71234502"]),
        json!(["ops", "127.0.0.1", "rest", "created", null, "71234501"]),
    ];
    assert_eq!(seen.collect::<Vec<_>>(), expected);
    assert_eq!(column(&gateway, "audit?q=127.0.0.1%20deleted", "action"), ["deleted"]);
    let cursor = gateway.get("/api/v1/audit?limit=2").json()["next"].clone();
    assert_eq!(column(&gateway, &format!("audit?cursor={}", cursor.as_str().unwrap()), "action"), ["created"]);
}

/// Homer's own capture node is Kamailio with this module.
#[test]
fn kamailio_reads_the_hep_copies_and_finds_no_position() {
    let mut site = Site::new();
    let collector = format!("{}:9060", site.host(30));
    let config = format!(
        "children=1\nlog_stderror=yes\ndisable_tcp=yes\nauto_aliases=no\nlisten=udp:{collector}\n\
         loadmodule \"pv.so\"\nloadmodule \"xlog.so\"\nloadmodule \"db_text.so\"\nloadmodule \"sipcapture.so\"\n\
         modparam(\"xlog\", \"buf_size\", 16384)\nmodparam(\"sipcapture\", \"db_url\", \"text://{}\")\n\
         modparam(\"sipcapture\", \"hep_capture_on\", 1)\n\
         request_route {{ if ($var(n) == 0) xlog(\"L_ERR\", \"FIRST to $Ri:$Rp\\n\"); $var(n) = 1;\n\
         xlog(\"L_ERR\", \"COPY $rm from $si:$sp\\n$mb\\n\"); }}\n\
         reply_route {{ xlog(\"L_ERR\", \"COPY $rs\\n$mb\\n\"); drop; }}\n",
        site.folder.path().display()
    );
    std::fs::write(site.path("kamailio.cfg"), config).unwrap();
    let _kamailio = site
        .run(Command::new("kamailio").args(["-DD", "-E", "-f", "kamailio.cfg", "-Y", ".", "-w", "."]), "kamailio.log");
    await_listener(collector.parse().unwrap(), false);
    let gateway = site.set("hep.collector", collector).set("hep.password", "homer").start_with_directory();
    place_calls(&site, &gateway);

    let log = wait_for("the last copy", || Some(site.read("kamailio.log")).filter(|log| log.contains("COPY 404")));
    let masked = format!("060E{}", "00".repeat(14));
    let [inward, onward] = [site.peers[MCPTT], site.listen[GSMR]].map(|from| format!("COPY INVITE from {from}"));
    let first = format!("FIRST to {}", site.listen[MCPTT]);
    judges::assert_lines(&log, &[&first, &inward, &onward, &masked, "COPY BYE", "m=audio"]);
    assert!(!log.contains("13484687"), "{log}");
}
