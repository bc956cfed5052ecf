# Each alert has an entry in docs/tasks/runbook.md. The scrape job must be named "railbridge".
groups:
  - name: railbridge
    rules:
      - alert: RailbridgeDown
        expr: up{job="railbridge"} == 0
        for: 1m
        labels: {severity: page}
        annotations: {summary: "The gateway does not answer."}
      - alert: RailbridgeSystemUnreachable
        expr: max by (instance, system) (railbridge_peer_up) == 0
        for: 30s
        labels: {severity: page}
        annotations: {summary: "No peer of the system is up."}
      - alert: RailbridgePeerDown
        expr: railbridge_peer_up == 0 and on (instance, system) railbridge_peer_up == 1
        for: 5m
        labels: {severity: ticket}
        annotations: {summary: "A peer is down, and another carries its calls."}
      - alert: RailbridgeNotAffiliated
        expr: railbridge_affiliations{state="failed"} > 0
        for: 1m
        labels: {severity: page}
        annotations: {summary: "GSM-R misses the calls of a group."}
      - alert: RailbridgeAffiliationUnconfirmed
        expr: railbridge_affiliations{state="pending"} > 0
        for: 5m
        labels: {severity: ticket}
        annotations: {summary: "A host has not confirmed our affiliation."}
      - alert: RailbridgeEmergencyNotReady
        expr: railbridge_emergency_ready == 0
        for: 1m
        labels: {severity: page}
        annotations: {summary: "A railway emergency call would fail now."}
      - alert: RailbridgeOneWaySpeech
        expr: increase(railbridge_one_way_calls_total[15m]) > 2
        labels: {severity: ticket}
        annotations: {summary: "Calls have speech in one direction only."}
      - alert: RailbridgeEmergencyFailing
        expr: increase(railbridge_emergency_failures_total[5m]) > 0
        labels: {severity: page}
        annotations: {summary: "An emergency call has not reached the other network, or has lost it."}
      - alert: RailbridgeEmergencyRefused
        expr: increase(railbridge_changes_refused_total{emergency="true"}[5m]) > 0
        labels: {severity: page}
        annotations: {summary: "A side has refused the emergency in a call."}
      - alert: RailbridgeAdHocAlertFailing
        expr: increase(railbridge_adhoc_alerts_total{outcome=~"refused|unanswered|not_cancelled"}[5m]) > 0
        labels: {severity: page}
        annotations: {summary: "A server has not taken an ad hoc emergency alert, or its cancellation."}
      - alert: RailbridgeCriteriaUnmatched
        expr: railbridge_alarm{kind="criteria_unmatched"} == 1
        labels: {severity: ticket}
        annotations: {summary: "The criteria of an emergency have named no GSM-R group."}
      - alert: RailbridgeDiversionsFailing
        expr: >-
          sum by (instance, kind) (increase(railbridge_diversions_total{outcome="failed"}[1h])) >= 5
          and sum by (instance, kind) (increase(railbridge_diversions_total{outcome="failed"}[1h]))
          > sum by (instance, kind) (increase(railbridge_diversions_total{outcome!="failed"}[1h]))
        labels: {severity: ticket}
        annotations: {summary: "Most forwardings or transfers fail."}
      - alert: RailbridgeCallsFailing
        expr: >-
          sum by (instance) (rate(railbridge_calls_total{
            outcome=~"congestion|limit_reached|no_response|out_of_order|timer_expiry|interworking"}[5m]))
          / sum by (instance) (rate(railbridge_calls_total[5m])) > 0.1
        for: 5m
        labels: {severity: page}
        annotations: {summary: "More than a tenth of the calls fail in the network."}
      - alert: RailbridgeDatabaseDown
        expr: railbridge_database_up == 0
        for: 2m
        labels: {severity: ticket}
        annotations: {summary: "PostgreSQL does not answer."}
      - alert: RailbridgePacketLoss
        expr: >-
          rate(railbridge_media_packets_missing_total[5m])
          / rate(railbridge_media_packets_received_total[5m]) > 0.03
        for: 10m
        labels: {severity: ticket}
        annotations: {summary: "More than 3% of a side's speech is missing."}
      - alert: RailbridgeQueueOverflow
        # increase() misses what was counted before a node's first scrape.
        expr: >-
          increase(railbridge_queue_overflows_total[10m]) > 0
          or (railbridge_queue_overflows_total > 0 unless railbridge_queue_overflows_total offset 10m)
        labels: {severity: ticket}
        annotations: {summary: "An internal queue was full."}
      - alert: RailbridgeRecordsLost
        expr: increase(railbridge_records_lost_total[5m]) > 0
        labels: {severity: page}
        annotations: {summary: "Calls go unrecorded."}
      - alert: RailbridgeHlrDown
        expr: railbridge_hlr_up == 0 unless on (instance) railbridge_active == 0
        for: 1m
        labels: {severity: page}
        annotations: {summary: "Nobody can register a functional number."}
      - alert: RailbridgeOverloaded
        expr: >-
          sum by (instance) (rate(railbridge_calls_shed_total[5m])) > 0
          or sum by (instance) (rate(railbridge_calls_total{outcome="overloaded"}[5m])) > 0
        labels: {severity: page}
        annotations: {summary: "Calls are turned away for lack of capacity."}
      - alert: RailbridgeFault
        expr: >-
          increase(railbridge_panics_total[10m]) > 0
          or (railbridge_panics_total > 0 unless railbridge_panics_total offset 10m)
        labels: {severity: ticket}
        annotations: {summary: "A fault in the gateway was contained."}
      - alert: RailbridgeReloadRefused
        expr: increase(railbridge_config_reloads_total{outcome="refused"}[10m]) > 0
        labels: {severity: ticket}
        annotations: {summary: "The configuration file is not the one in force."}
      - alert: RailbridgeNoActiveNode
        expr: max by (pair) (railbridge_active) == 0
        for: 30s
        labels: {severity: page}
        annotations: {summary: "Every node stands by."}
      - alert: RailbridgeBothActive
        expr: >-
          sum by (pair) (railbridge_active{pair!=""}) > 1
          or max by (pair) (railbridge_alarm{kind="both_active"}) == 1
        for: 30s
        labels: {severity: page}
        annotations: {summary: "Both nodes of a pair are active."}
      - alert: RailbridgeDirectoryKept
        expr: railbridge_alarm{kind="directory_kept"} == 1
        labels: {severity: page}
        annotations: {summary: "The database does not hold the directory that calls use."}
      - alert: RailbridgeDirectoryRolledBack
        expr: railbridge_alarm{kind="directory_rolled_back"} == 1
        labels: {severity: page}
        annotations: {summary: "The database has lost changes to the directory."}
      - alert: RailbridgeConsentWithheld
        expr: railbridge_alarm{kind="consent_withheld"} == 1
        for: 1m
        labels: {severity: ticket}
        annotations: {summary: "The directory is too old to show consent, so locations are withheld."}
      - alert: RailbridgeStateDirUnwritable
        expr: railbridge_alarm{kind="state_dir"} == 1
        for: 1m
        labels: {severity: page}
        annotations: {summary: "Calls would not survive a restart."}
      - alert: RailbridgeNameUnresolved
        expr: railbridge_alarm{kind="name_unresolved"} == 1
        for: 2m
        labels: {severity: ticket}
        annotations: {summary: "The host name of a peer is not resolved."}
      - alert: RailbridgeDatabaseEncoding
        expr: railbridge_alarm{kind="encoding"} == 1
        labels: {severity: ticket}
        annotations: {summary: "The database cannot store every letter."}
      - alert: RailbridgeClockWrong
        expr: railbridge_alarm{kind="clock"} == 1
        for: 2m
        labels: {severity: ticket}
        annotations: {summary: "The clocks of the gateway and the database differ."}
      - alert: RailbridgeClockSet
        expr: increase(railbridge_clock_steps_total[10m]) > 0
        labels: {severity: ticket}
        annotations: {summary: "The clock was set, so the times in the records jump."}
      - alert: RailbridgeDatabaseChanged
        expr: increase(railbridge_database_changes_total[10m]) > 0
        labels: {severity: ticket}
        annotations: {summary: "The database has restarted, failed over or been restored."}
      - alert: RailbridgeConnectionSilent
        expr: increase(railbridge_sip_connections_silent_total[10m]) > 0
        labels: {severity: ticket}
        annotations: {summary: "A connection to a peer fell silent, and was replaced."}
      - alert: RailbridgeSmscDown
        expr: railbridge_alarm{kind="smsc"} == 1
        for: 1m
        labels: {severity: page}
        annotations: {summary: "The link to a message centre is down."}
      - alert: RailbridgeTextsFailing
        expr: sum by (instance) (increase(railbridge_texts_total{outcome=~"failed|expired|refused"}[15m])) >= 5
        labels: {severity: ticket}
        annotations: {summary: "Text messages are failing."}
      - alert: RailbridgeKeysEnding
        expr: railbridge_alarm{kind="keys"} == 1
        labels: {severity: ticket}
        annotations: {summary: "A key or a KMS certificate is missing or about to end."}
      - alert: RailbridgeOtherSecrets
        expr: railbridge_alarm{kind="other_secrets"} == 1
        labels: {severity: page}
        annotations: {summary: "A node has the wrong master secrets."}
      - alert: RailbridgeKeyIndices
        expr: railbridge_alarm{kind="key_indices"} == 1
        labels: {severity: ticket}
        annotations: {summary: "The indices of SRTP are at risk of coming again."}
      - alert: RailbridgeKeysFailing
        expr: >-
          sum by (instance) (increase(railbridge_calls_total{outcome=~"no_key|protection_required"}[10m])) > 0
          or sum by (instance) (increase(railbridge_media_packets_withheld_total[10m])) > 50
        labels: {severity: page}
        annotations: {summary: "Calls or their speech fail for lack of a key."}
      - alert: RailbridgeNotAuthentic
        expr: >-
          sum by (instance) (increase(railbridge_key_messages_total{outcome="key_failure"}[10m])) > 0
          or sum by (instance) (increase(railbridge_sip_rejected_total{reason="xml_protection"}[10m])) > 0
          or sum by (instance) (increase(railbridge_media_packets_discarded_total{reason="not_authentic"}[10m])) > 50
        labels: {severity: ticket}
        annotations: {summary: "Keys, signatures or packets from a peer are not genuine."}
      - alert: RailbridgeCallsInTheClear
        expr: increase(railbridge_leg_protection_total{speech="clear"}[1h]) > 0
        labels: {severity: ticket}
        annotations: {summary: "A call has crossed in the clear, though its system has protection."}
      - alert: RailbridgeCertificateExpiring
        expr: railbridge_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: ticket}
        annotations: {summary: "A certificate expires within 30 days."}
      - alert: RailbridgeCertificateExpired
        expr: railbridge_certificate_expiry_timestamp_seconds - time() < 2 * 86400
        labels: {severity: page}
        annotations: {summary: "A certificate expires within two days, or has expired."}
