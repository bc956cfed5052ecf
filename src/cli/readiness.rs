//! `railbridge readiness`.

use serde_json::Value;

use super::Outcome;
use super::client::{Client, Gateway, list, text};

pub fn describe(finding: &Value) -> String {
    let [severity, subject, problem, remedy] =
        ["severity", "subject", "problem", "remedy"].map(|name| text(&finding[name]));
    format!("{severity}: {subject}: {problem}\n    {remedy}")
}

pub fn run(gateway: &Gateway) -> Outcome {
    let readiness: Value = Client::new(gateway)?.send("GET", "readiness", &[])?.read_json()?;
    list(&readiness["findings"]).iter().for_each(|finding| say!("{}", describe(finding)));
    if readiness["ready"] != true {
        return Err("not every emergency call would work".into());
    }
    if readiness["standby"] == true {
        return Err("this node stands by, and cannot tell; ask the active node".into());
    }
    say!("Every emergency call would work, as far as the gateway can tell.");
    Ok(())
}
