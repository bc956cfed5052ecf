//! The alert rules and the dashboard, in a real Prometheus.

use std::process::{Command, Stdio};

use serde_json::Value;

use crate::support::*;

#[test]
fn the_alerts_pass_their_tests_and_each_has_a_runbook_entry_and_known_metrics() {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/dashboards");
    output_of(Command::new("promtool").args(["test", "rules", "alerts.test.yml"]).current_dir(folder));
    let rules = include_str!("../../dashboards/alerts.yml");
    for name in rules.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")) {
        assert!(
            include_str!("../../docs/tasks/runbook.md").contains(&format!("## {name}\n")),
            "{name} has no runbook entry"
        );
        assert!(include_str!("../../dashboards/alerts.test.yml").contains(name), "{name} has no test");
    }
    for metric in rules
        .split(|letter: char| !letter.is_alphabetic() && letter != '_')
        .filter(|word| word.starts_with("railbridge_"))
    {
        assert!(
            include_str!("../../docs/reference/monitoring.md").contains(&format!("`{metric}`")),
            "there is no {metric}"
        );
    }
}

#[test]
fn every_query_of_the_dashboard_finds_data_in_the_demo() {
    let (site, [address]) = (Site::new(), free_ports("127.0.0.1"));
    let (_demo, base, _) = services::demo(&site);
    let job = format!(
        "{{job_name: railbridge, scrape_interval: 1s, static_configs: [{{targets: ['{}']}}]}}",
        base.trim_start_matches("http://")
    );
    std::fs::write(site.path("prometheus.yml"), format!("scrape_configs: [{job}]")).unwrap();
    let mut prometheus = Command::new("prometheus");
    prometheus.args([
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        &format!("--web.listen-address={address}"),
    ]);
    let _prometheus = Process(prometheus.current_dir(site.folder.path()).stderr(Stdio::null()).spawn().unwrap());

    let agent: ureq::Agent = ureq::Agent::config_builder().proxy(None).build().into();
    let dashboard: Value = serde_json::from_str(include_str!("../../dashboards/railbridge.json")).unwrap();
    let targets: Vec<&Value> =
        dashboard["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap()).collect();
    assert!(!targets.is_empty());
    for target in targets {
        let query = target["expr"].as_str().unwrap().replace("$instance", ".*").replace("$__rate_interval", "1m");
        wait_for(&query, || {
            let response = agent.get(format!("http://{address}/api/v1/query")).query("query", &query).call();
            response.ok()?.body_mut().read_json::<Value>().ok()?["data"]["result"].get(0).map(drop)
        });
    }
}

#[test]
fn every_counter_that_an_alert_reads_starts_at_zero() {
    let (site, rules) = (Site::new(), include_str!("../../dashboards/alerts.yml"));
    let metrics = site.start().get("/metrics").text;
    let is_at_zero = |name: &str, label: &str| {
        metrics.lines().any(|line| line.starts_with(name) && line.contains(label) && line.ends_with(" 0"))
    };
    let starts = rules.match_indices("railbridge_").map(|(at, _)| &rules[at..]);
    let uses = starts.map(|text| text.split_at(text.find(|it: char| !it.is_alphabetic() && it != '_').unwrap()));
    let counters: Vec<(&str, &str)> = uses.filter(|(name, _)| name.ends_with("_total")).collect();
    assert!(counters.len() > 10);
    for (name, rest) in counters {
        let selected = rest.strip_prefix('{').map_or("", |labels| labels.split('"').nth(1).unwrap());
        selected.split('|').for_each(|value| assert!(is_at_zero(name, value), "{name} {value}"));
    }
    // An alert that selects no label reads them all.
    let sources = String::from_utf8(output_of(Command::new("grep").args([
        "-rhoE",
        r#"(QUEUE_OVERFLOWS|PANICS), "\w+" => "\w+""#,
        "src",
    ])))
    .unwrap();
    for (constant, value) in
        sources.lines().map(|line| (line.split(',').next().unwrap(), line.rsplit(' ').next().unwrap()))
    {
        assert!(is_at_zero(&format!("railbridge_{}_total", constant.to_lowercase()), value), "{constant} {value}");
    }
}
