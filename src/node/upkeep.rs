//! What a node looks at every second, whether it is active or stands by.

use std::time::Duration;

use metrics::counter;
use metrics_exporter_prometheus::PrometheusHandle;

use crate::alarms::Alarm;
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
