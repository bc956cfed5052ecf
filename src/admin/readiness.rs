//! `/api/v1/readiness`: would each emergency call work now?

use std::time::Duration;

use axum::Json;
use axum::extract::State;
use metrics::gauge;
use serde::Serialize;
use tokio::time::{sleep, timeout};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::Admin;
use crate::alarms::{self, Alarm};
use crate::clock::Instant;
use crate::config::Config;
use crate::directory::{Change, Directory};
use crate::iwf::Side;
use crate::routing::readiness::Severity::{Critical, Warning};
use crate::routing::readiness::{Finding, summarised};
use crate::switch::Outlook;
use crate::{certificates, telemetry};

const INTERVAL: Duration = Duration::from_secs(2);
/// A very large directory takes this share of a core at most.
const REST_FACTOR: u32 = 50;
const PAIR_DEADLINE: Duration = Duration::from_millis(500);

#[derive(Serialize, ToSchema)]
struct Readiness {
    /// Whether no finding is critical.
    ready: bool,
    /// A standby has checked only the directory and itself, so `ready` says nothing of peers and affiliations.
    standby: bool,
    /// The gravest first.
    findings: Vec<Finding>,
}

pub fn of_settings(config: &Config) -> Vec<Finding> {
    let remedy = "Give it a long random secret, and reload.";
    let secrets =
        config.example_secrets().into_iter().map(|problem| Finding::new(Warning, "admin.tokens", problem, remedy));
    let systems = Side::BOTH.into_iter().flat_map(|side| config.peer_groups(side));
    let unprobed = systems.filter(|system| system.probe_interval.is_none()).map(|system| {
        Finding::new(
            Warning,
            system.name,
            "Its peers are not probed, so we cannot tell that they are up.",
            "Set probe_interval_seconds.",
        )
    });
    secrets.chain(unprobed).collect()
}

impl Admin {
    /// `None` if the call core does not answer.
    async fn outlook(&self) -> Option<Outlook> {
        if self.calls.is_connected() {
            self.calls.ask(|switch| switch.outlook()).await.ok()
        } else {
            Some(self.settings_only())
        }
    }

    fn settings_only(&self) -> Outlook {
        Outlook::from_settings(self.access.borrow().settings.clone())
    }

    /// What readiness would say of these entries, were they in the directory. Nothing is refused over it.
    pub(super) async fn warnings(&self, entries: Vec<Change>) -> Vec<Finding> {
        if entries.is_empty() {
            return Vec::new();
        }
        let (outlook, directory) = (self.outlook().await, self.store.directory().borrow().clone());
        let outlook = outlook.unwrap_or_else(|| self.settings_only());
        let inspecting = self.in_turn(move || {
            let (mut directory, ids) = (Directory::clone(&directory), Vec::from_iter(entries.iter().map(Change::id)));
            entries.into_iter().for_each(|entry| directory.apply(entry));
            let samples = directory
                .group_rule_samples()
                .filter(|it| ids.iter().any(|id| it.rule.as_ref().is_some_and(|name| name.to_string() == *id)));
            let groups = ids.iter().filter_map(|id| directory.group(&id.parse().ok()?)).chain(samples);
            summarised(groups.flat_map(|group| outlook.inspector(&directory).group(&group)))
        });
        inspecting.await.unwrap_or_default()
    }

    async fn of_the_node(&self) -> Vec<Finding> {
        let mut findings = self.access.borrow().findings.to_vec();
        for alarm in alarms::standing() {
            let stops_calls = match alarm.alarm {
                Alarm::BothActive | Alarm::OtherSecrets => true,
                Alarm::Certificate => {
                    Side::BOTH.iter().any(|side| alarm.subject.starts_with(side.key()))
                        && certificates::is_void(&alarm.subject)
                }
                _ => false,
            };
            let (severity, problem) =
                (if stops_calls { Critical } else { Warning }, format!("{}: {}", alarm.summary, alarm.detail));
            findings.push(Finding::new(severity, alarm.kind, problem, alarm.alarm.remedy()));
        }
        if self.calls.ask(|switch| switch.is_stopping()).await.unwrap_or(false) {
            findings.push(Finding::new(
                Warning,
                "node",
                "It is draining, and peers may turn away from it.",
                "Start it again.",
            ));
        }
        let Some(pair) = self.access.borrow().pair.clone() else { return findings };
        let (is_active, roles) =
            (self.calls.is_connected(), timeout(PAIR_DEADLINE, self.store.roles_taken(&pair)).await);
        let remedy = "Look at keepalived and at the gateway on the other host.";
        findings.extend(match (is_active, roles.ok().and_then(Result::ok)) {
            (false, Some((false, _))) => Some(Finding::new(Critical, "pair", "No node of the pair is active.", remedy)),
            (false, _) => Some(Finding::new(
                Warning,
                "pair",
                "This node stands by, and cannot see peers or affiliations.",
                "Ask the active node.",
            )),
            (true, Some((_, false))) => {
                Some(Finding::new(Warning, "pair", "No node stands by to take the calls over.", remedy))
            }
            (true, _) => None,
        });
        findings
    }

    async fn readiness(&self) -> Readiness {
        let (outlook, mut findings) = tokio::join!(self.outlook(), self.of_the_node());
        let directory = self.store.directory().borrow().clone();
        let of_groups = match outlook {
            Some(outlook) => self.in_turn(move || summarised(outlook.inspector(&directory).emergencies())).await.ok(),
            None => None,
        };
        let no_answer = || {
            vec![Finding::new(
                Critical,
                "node",
                "The call core does not answer.",
                "Look for an overload, or restart it.",
            )]
        };
        findings.extend(of_groups.unwrap_or_else(no_answer));
        findings.sort_by_key(|finding| finding.severity);
        let critical = findings.iter().filter(|finding| finding.severity == Critical).count();
        gauge!(telemetry::EMERGENCY_READY).set(u8::from(critical == 0));
        for (label, count) in [("critical", critical), ("warning", findings.len() - critical)] {
            gauge!(telemetry::READINESS_FINDINGS, "severity" => label).set(count as f64);
        }
        Readiness { ready: critical == 0, standby: !self.calls.is_connected(), findings }
    }

    /// Keeps the metrics current. Runs until it is dropped.
    pub async fn watch_readiness(self) {
        loop {
            let started = Instant::now();
            self.readiness().await;
            sleep((started.elapsed() * REST_FACTOR).clamp(INTERVAL, 15 * INTERVAL)).await;
        }
    }
}

/// Whether each emergency call would work now
#[utoipa::path(get, path = "/api/v1/readiness", tag = "health", responses(
    (status = 200, description = "Whether it would or not", body = Readiness),
))]
async fn readiness(State(admin): State<Admin>) -> Json<Readiness> {
    Json(admin.readiness().await)
}

pub fn routes() -> OpenApiRouter<Admin> {
    OpenApiRouter::new().routes(routes!(readiness))
}
