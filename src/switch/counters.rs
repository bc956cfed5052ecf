//! Prometheus sees no rise in a series that appears with its first count. So each that an alert reads starts at 0.

use metrics::counter;

use crate::call::Problem;
use crate::iwf::{DiversionKind, Side};
use crate::record::direction;
use crate::telemetry;

pub fn start_counters() {
    const QUEUES: [&str; 11] = [
        "texts",
        "activations",
        "admin",
        "admin_connections",
        "follow_me",
        "hep",
        "host_names",
        "keys",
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
    ["call", "keys", "media", "signalling"].into_iter().for_each(|part| start(telemetry::PANICS, &[("part", part)]));
    ["0", "1", "2", "3", "4"].into_iter().for_each(|level| start(telemetry::CALLS_SHED, &[("priority", level)]));
    for name in [telemetry::RECORDS_LOST, telemetry::CLOCK_STEPS, telemetry::DATABASE_CHANGES] {
        start(name, &[]);
    }
    for outcome in ["refused", "unanswered", "not_cancelled"] {
        start(telemetry::AD_HOC_ALERTS, &[("outcome", outcome)]);
    }
    for kind in [DiversionKind::Forwarding, DiversionKind::Transfer] {
        for outcome in ["connected", "handed_over", "failed"] {
            start(telemetry::DIVERSIONS, &[("kind", kind.label()), ("outcome", outcome)]);
        }
    }
    for key in ["pck", "gmk"] {
        start(telemetry::KEY_MESSAGES, &[("key", key), ("outcome", "key_failure")]);
    }
    start(telemetry::RELOADS, &[("outcome", "refused")]);
    Problem::ALL.into_iter().for_each(|problem| problem.counter().increment(0));
    for side in Side::BOTH {
        for outcome in FAILURES.into_iter().chain(["answered"]) {
            start(telemetry::CALLS, &[("direction", direction(side)), ("outcome", outcome)]);
        }
        for outcome in ["failed", "expired", "refused"] {
            start(telemetry::TEXTS, &[("direction", direction(side)), ("outcome", outcome)]);
        }
        start(telemetry::LEGS_PROTECTED, &[("side", side.key()), ("speech", "clear")]);
        for outcome in ["no_key", "protection_required"] {
            start(telemetry::CALLS, &[("direction", direction(side)), ("outcome", outcome)]);
        }
        start(telemetry::MEDIA_DISCARDED, &[("side", side.key()), ("reason", "not_authentic")]);
        start(telemetry::SIP_REJECTED, &[("side", side.key()), ("reason", "xml_protection")]);
        start(telemetry::CHANGES_REFUSED, &[("side", side.key()), ("emergency", "true")]);
        for name in [
            telemetry::MEDIA_RECEIVED,
            telemetry::MEDIA_MISSING,
            telemetry::MEDIA_WITHHELD,
            telemetry::ONE_WAY_CALLS,
            telemetry::SIP_CONNECTIONS_SILENT,
        ] {
            start(name, &[("side", side.key())]);
        }
    }
}
