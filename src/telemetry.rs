//! The name and meaning of every metric. No label holds an identity, a number or a position.

use metrics_exporter_prometheus::{Matcher, PrometheusBuilder, PrometheusRecorder};

macro_rules! catalogue {
    ($($constant:ident: $describe:ident($name:literal, $help:literal);)*) => {
        $(pub const $constant: &str = concat!("railbridge_", $name);)*

        #[cfg(test)]
        pub const ALL: &[&str] = &[$($constant),*];

        /// Gives the recorder in force the help texts.
        pub fn describe() {
            $(metrics::$describe!($constant, $help);)*
        }
    };
}

catalogue! {
    BUILD_INFO: describe_gauge("build_info", "Always 1; the labels give the version and the AMR-WB back end.");
    CALLS_ACTIVE: describe_gauge("calls_active", "Calls being set up or connected.");
    CALLS: describe_counter("calls_total", "Call attempts that have ended, by direction and outcome.");
    CALLS_SHED: describe_counter("calls_shed_total", "Calls turned away unread because of overload, by priority.");
    TRANSCODED: describe_gauge("calls_transcoded", "Calls that count towards the transcoding capacity.");
    TRANSCODING_CAPACITY: describe_gauge("transcoding_capacity", "The most calls that are transcoded at once.");
    RESTORED: describe_counter("calls_restored_total", "Calls found in checkpoints, by what became of them.");
    PANICS: describe_counter("panics_total", "Faults of the gateway's own that were contained, by part.");
    ACTIVE: describe_gauge("active", "Whether this node serves calls, rather than standing by.");
    ALARM: describe_gauge("alarm", "Whether an alarm of this kind stands.");
    CERTIFICATE_EXPIRY: describe_gauge("certificate_expiry_timestamp_seconds", "When a certificate in use expires.");
    CLOCK_OFFSET: describe_gauge("clock_offset_seconds", "How far this node's clock is ahead of the database's.");
    CLOCK_STEPS: describe_counter("clock_steps_total", "Times that the system's clock was set by more than a second.");
    RELOADS: describe_counter("config_reloads_total", "Requests to read the configuration again, by outcome.");
    DIRECTORY_AGE: describe_gauge("directory_age_seconds", "Since the directory in use was last known to be current.");
    RELEASES: describe_counter("call_releases_total", "Answered calls that have ended, by who ended them and why.");
    SETUP_SECONDS: describe_histogram("call_setup_seconds", "Time from a call's request to its first ringing or answer.");
    RESOLUTIONS: describe_counter("alias_resolutions_total", "Called aliases, by how they were resolved.");
    PRIVACY_DECISIONS: describe_counter("privacy_decisions_total", "Messages with a location, by sender's side and decision.");
    EMERGENCIES: describe_counter("emergency_calls_total", "Calls that began as or became an emergency, by the side that said so.");
    EMERGENCY_FAILURES: describe_counter("emergency_failures_total", "Emergencies that have not reached or have lost someone, by problem.");
    AD_HOC_ALERTS: describe_counter("adhoc_alerts_total", "Our ad hoc emergency alerts and their cancellations, by outcome.");
    AD_HOC_REQUESTS: describe_counter("adhoc_requests_total", "A server's MESSAGEs about ad hoc groups, by kind and outcome.");
    DIVERSIONS: describe_counter("diversions_total", "Forwardings and transfers of private calls, by kind and outcome.");
    EMERGENCY_READY: describe_gauge("emergency_ready", "Whether every emergency call would work now.");
    READINESS_FINDINGS: describe_gauge("readiness_findings", "Findings of the readiness check, by severity.");
    ONE_WAY_CALLS: describe_counter("one_way_calls_total", "Calls that have ended with one-way speech, by the side that was not heard.");
    FLOOR_MESSAGES: describe_counter("floor_messages_total", "Floor control messages, by way and kind.");
    GROUP_INVITATIONS: describe_counter("group_invitations_total", "Invitations to group calls, by side and outcome.");
    WORKAROUNDS: describe_counter("workarounds_total", "Requests sent again in other words after a refusal, by side and kind.");
    CHANGES_REFUSED: describe_counter("changes_refused_total", "Re-INVITEs that a peer has refused, by side and whether they raised an emergency.");
    TEXTS: describe_counter("texts_total", "Text messages that have come to an end, by direction and outcome.");
    TEXTS_WAITING: describe_gauge("texts_waiting", "Texts and reports that have not been passed on, by recipient.");
    TEXT_REPLACED: describe_counter("text_characters_replaced_total", "Characters that could not be read or shown.");
    TEXT_REPORTS_LOST: describe_counter("text_reports_lost_total", "Reports on texts that fit no message, or could not be passed on.");
    TEXT_SPOOL_BYTES: describe_gauge("text_spool_bytes", "Records of texts that PostgreSQL does not have yet.");
    SMSC_UP: describe_gauge("smsc_up", "Whether the gateway is bound to a network's message centre.");
    LEGS_PROTECTED: describe_counter("leg_protection_total", "Legs to systems with protection, by side and how their speech is protected.");
    KEY_MESSAGES: describe_counter("key_messages_total", "I_MESSAGEs that were made, opened or refused, by key and outcome.");
    KEY_WORK_SECONDS: describe_histogram("key_work_seconds", "Time to make or open an I_MESSAGE, without its wait.");
    AFFILIATIONS:  describe_gauge("affiliations", "Groups homed in MCPTT, by the state of our affiliation.");
    CONFIRMATIONS: describe_counter("confirmations_total", "Confirmations of high-priority calls, by our answer.");
    FOLLOW_ME: describe_counter("follow_me_requests_total", "Follow Me requests, by the code of our answer.");
    HLR_UP: describe_gauge("hlr_up", "Whether the HLR for Follow Me is connected.");
    ACTIVATIONS: describe_counter("alias_publications_total", "Changes of holder told to MCPTT, by outcome.");
    SPOOL_BYTES: describe_gauge("record_spool_bytes", "Call records that PostgreSQL does not have yet.");
    RECORDS_LOST: describe_counter("records_lost_total", "Call records that found no room anywhere, or that the database refused.");
    PEER_UP: describe_gauge("peer_up", "Whether a peer answers OPTIONS.");
    SIP_TRANSACTIONS: describe_gauge("sip_transactions", "SIP transactions in memory.");
    SIP_CONNECTIONS: describe_gauge("sip_connections", "Open SIP connections over TCP or TLS.");
    SIP_CONNECTIONS_SILENT: describe_counter("sip_connections_silent_total", "Connections given up because a request got no answer.");
    SIP_REJECTED: describe_counter("sip_rejected_total", "SIP messages and connections that were not taken, by reason.");
    MEDIA_PORTS: describe_gauge("media_ports_in_use", "Media ports held by calls.");
    MEDIA_RECEIVED: describe_counter("media_packets_received_total", "RTP packets taken from a side.");
    MEDIA_SENT: describe_counter("media_packets_sent_total", "RTP packets sent to a side.");
    MEDIA_MISSING: describe_counter("media_packets_missing_total", "Gaps in the RTP sequence numbers from a side.");
    MEDIA_DISCARDED: describe_counter("media_packets_discarded_total", "Media packets from a side that were not used, by reason.");
    MEDIA_WITHHELD: describe_counter("media_packets_withheld_total", "Media packets not sent to a side, for lack of a key or an index.");
    MEDIA_JITTER_SECONDS:  describe_histogram("media_jitter_seconds", "Interarrival jitter from a side, once per call at its end.");
    QUEUE_DEPTH: describe_gauge("queue_depth", "Items waiting in an internal queue.");
    QUEUE_OVERFLOWS: describe_counter("queue_overflows_total", "Items that found an internal queue full.");
    DATABASE_UP: describe_gauge("database_up", "Whether PostgreSQL does what is asked of it.");
    DATABASE_SECONDS: describe_histogram("database_operation_seconds", "Duration of database operations.");
    DATABASE_ERRORS: describe_counter("database_errors_total", "Database operations that failed or timed out.");
    DATABASE_CHANGES: describe_counter("database_changes_total", "Times that the database was found restarted, failed over or restored.");
    DIRECTORY_ENTRIES: describe_gauge("directory_entries", "Entries in the directory that calls use, by kind.");
    DIRECTORY_VERSION: describe_gauge("directory_version", "The change counter of the directory that calls use.");
}

const BUCKETS: &[f64] = &[0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.0, 5.0, 10.0];

pub fn recorder() -> PrometheusRecorder {
    let builder = PrometheusBuilder::new().set_buckets_for_metric(Matcher::Suffix("_seconds".into()), BUCKETS);
    builder.expect("the buckets are not empty").build_recorder()
}

/// What `publish` sets, and nothing older. A recorder would keep the series of a peer that has been removed.
pub fn render_once(publish: impl FnOnce()) -> String {
    let recorder = recorder();
    metrics::with_local_recorder(&recorder, || {
        describe();
        publish();
    });
    recorder.handle().render()
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_metric_is_in_the_manual() {
        let manual = include_str!("../docs/reference/monitoring.md");
        assert_eq!(
            super::ALL.iter().filter(|name| !manual.contains(&format!("`{name}`"))).collect::<Vec<_>>(),
            [&""; 0]
        );
    }
}
