//! What a node looks at every second, whether it is active or stands by.

use std::time::Duration;

use metrics::counter;
use metrics_exporter_prometheus::PrometheusHandle;

use crate::alarms::Alarm;
use crate::call::Problem;
use crate::iwf::Side;
use crate::record::direction;
use crate::store::Store;
use crate::{certificates, clock, telemetry};

const INTERVAL: Duration = Duration::from_secs(1);

/// Runs until it is dropped.
pub async fn run(metrics: PrometheusHandle, store: Store, consent_lifetime: Duration) {
    loop {
        if let Some(step) = clock::follow_time_of_day() {
            counter!(telemetry::CLOCK_STEPS).increment(1);
            tracing::warn!(seconds = step.as_secs_f64(), "the system's clock has been set");
        }
        certificates::review();
        Alarm::ConsentWithheld.set(match store.current_at() {
            Some(at) if at.elapsed() <= consent_lifetime => None,
            Some(_) => Some("the directory has not been confirmed for database.consent_max_age_seconds"),
            None => Some("the saved directory is damaged, or its age cannot be told, as after a reboot"),
        });
        metrics.run_upkeep();
        tokio::time::sleep(INTERVAL).await;
    }
}

/// Prometheus sees no rise in a series that appears with its first count. So each that an alert reads starts at 0.
pub fn start_counters() {
    const QUEUES: [&str; 9] = [
        "activations",
        "admin",
        "admin_connections",
        "follow_me",
        "hep",
        "host_names",
        "media",
        "media_notices",
        "sip_tcp_out",
    ];
    const FAILURES: [&str; 7] =
        ["congestion", "limit_reached", "no_response", "out_of_order", "timer_expiry", "interworking", "overloaded"];
    let start = |name: &'static str, labels: &[(&'static str, &'static str)]| {
        counter!(name, labels.iter().map(metrics::Label::from).collect::<Vec<_>>()).increment(0);
    };
    QUEUES.into_iter().for_each(|queue| start(telemetry::QUEUE_OVERFLOWS, &[("queue", queue)]));
    ["call", "media", "signalling"].into_iter().for_each(|part| start(telemetry::PANICS, &[("part", part)]));
    ["0", "1", "2", "3", "4"].into_iter().for_each(|level| start(telemetry::CALLS_SHED, &[("priority", level)]));
    for name in [telemetry::RECORDS_LOST, telemetry::CLOCK_STEPS, telemetry::DATABASE_CHANGES] {
        start(name, &[]);
    }
    start(telemetry::RELOADS, &[("outcome", "refused")]);
    Problem::ALL.into_iter().for_each(|problem| problem.counter().increment(0));
    for side in Side::BOTH {
        for outcome in FAILURES.into_iter().chain(["answered"]) {
            start(telemetry::CALLS, &[("direction", direction(side)), ("outcome", outcome)]);
        }
        start(telemetry::CHANGES_REFUSED, &[("side", side.key()), ("emergency", "true")]);
        for name in [telemetry::MEDIA_RECEIVED, telemetry::MEDIA_MISSING, telemetry::SIP_CONNECTIONS_SILENT] {
            start(name, &[("side", side.key())]);
        }
    }
}
