# promtool test rules alerts.test.yml. Each alert is seen quiet once, and firing once.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="railbridge",instance="a"}', values: 1 1 0x20}
    alert_rule_test:
      - {alertname: RailbridgeDown, eval_time: 2m}
      - alertname: RailbridgeDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: page, job: railbridge, instance: a}
            exp_annotations: {summary: "The gateway does not answer."}
  - interval: 1m
    input_series:
      - {series: 'railbridge_peer_up{instance="a",system="de",peer="1"}', values: 0x20}
      - {series: 'railbridge_peer_up{instance="a",system="de",peer="2"}', values: 1x9 0x10}
    alert_rule_test:
      - {alertname: RailbridgeSystemUnreachable, eval_time: 9m}
      - alertname: RailbridgeSystemUnreachable
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: page, instance: a, system: de}
            exp_annotations: {summary: "No peer of the system is up."}
  - interval: 1m
    input_series:
      - {series: 'railbridge_peer_up{instance="a",system="de",peer="1"}', values: 0x20}
      - {series: 'railbridge_peer_up{instance="a",system="de",peer="2"}', values: 1x9 0x10}
    alert_rule_test:
      - {alertname: RailbridgePeerDown, eval_time: 12m}
      - alertname: RailbridgePeerDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: ticket, instance: a, system: de, peer: "1"}
            exp_annotations: {summary: "A peer is down, and another carries its calls."}
  - interval: 1m
    input_series:
      - {series: 'railbridge_affiliations{state="failed"}', values: 0x5 2x10}
      - {series: 'railbridge_affiliations{state="affiliated"}', values: 7x20}
    alert_rule_test:
      - {alertname: RailbridgeNotAffiliated, eval_time: 5m}
      - alertname: RailbridgeNotAffiliated
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: page, state: failed}
            exp_annotations: {summary: "GSM-R misses the calls of a group."}
  - interval: 1m
    input_series:
      - {series: 'railbridge_affiliations{state="pending"}', values: 1x2 0x2 1x10}
      - {series: 'railbridge_changes_refused_total{emergency="true"}', values: 0x9 1x5}
      - {series: 'railbridge_changes_refused_total{emergency="false"}', values: 0+1x15}
      - {series: 'railbridge_emergency_failures_total{problem="nobody_reached"}', values: 0x9 1x5}
    alert_rule_test:
      - {alertname: RailbridgeEmergencyFailing, eval_time: 9m}
      - alertname: RailbridgeEmergencyFailing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: page, problem: nobody_reached}
            exp_annotations: {summary: "An emergency call has not reached the other network, or has lost it."}
      - {alertname: RailbridgeAffiliationUnconfirmed, eval_time: 8m}
      - {alertname: RailbridgeEmergencyRefused, eval_time: 8m}
      - alertname: RailbridgeAffiliationUnconfirmed
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: ticket, state: pending}
            exp_annotations: {summary: "A host has not confirmed our affiliation."}
      - alertname: RailbridgeEmergencyRefused
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: page, emergency: "true"}
            exp_annotations: {summary: "A side has refused the emergency in a call."}
  - interval: 1m
    input_series:
      - {series: 'railbridge_calls_total{instance="a",outcome="answered"}', values: 0+60x30}
      - {series: 'railbridge_calls_total{instance="a",outcome="busy"}', values: 0+60x30}
      - {series: 'railbridge_calls_total{instance="a",outcome="congestion"}', values: 0+5x14 100+30x15}
    alert_rule_test:
      - {alertname: RailbridgeCallsFailing, eval_time: 14m}
      - alertname: RailbridgeCallsFailing
        eval_time: 28m
        exp_alerts:
          - exp_labels: {severity: page, instance: a}
            exp_annotations: {summary: "More than a tenth of the calls fail in the network."}
  - interval: 1m
    input_series:
      - {series: 'railbridge_database_up', values: 1 0 1 0x10}
    alert_rule_test:
      - {alertname: RailbridgeDatabaseDown, eval_time: 4m}
      - alertname: RailbridgeDatabaseDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: ticket}
            exp_annotations: {summary: "PostgreSQL does not answer."}
  - interval: 1m
    input_series:
      - {series: 'railbridge_media_packets_received_total{side="gsmr"}', values: 0+1000x40}
      - {series: 'railbridge_media_packets_missing_total{side="gsmr"}', values: 0+10x19 250+60x20}
    alert_rule_test:
      - {alertname: RailbridgePacketLoss, eval_time: 19m}
      - alertname: RailbridgePacketLoss
        eval_time: 38m
        exp_alerts:
          - exp_labels: {severity: ticket, side: gsmr}
            exp_annotations: {summary: "More than 3% of a side's speech is missing."}
  - interval: 1m
    input_series:
      - {series: 'railbridge_queue_overflows_total{queue="media"}', values: _ _ 1x30}
    alert_rule_test:
      - {alertname: RailbridgeQueueOverflow, eval_time: 20m}
      - alertname: RailbridgeQueueOverflow
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: ticket, queue: media}
            exp_annotations: {summary: "An internal queue was full."}
  - interval: 1m
    input_series:
      - {series: 'railbridge_records_lost_total{instance="a"}', values: 0x5 3x10}
    alert_rule_test:
      - {alertname: RailbridgeRecordsLost, eval_time: 4m}
      - alertname: RailbridgeRecordsLost
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: page, instance: a}
            exp_annotations: {summary: "Calls go unrecorded."}
  - interval: 1m
    input_series:
      - {series: 'railbridge_hlr_up{instance="a"}', values: 1 1 0x20}
      - {series: 'railbridge_hlr_up{instance="standby"}', values: 0x22}
      - {series: 'railbridge_active{instance="standby"}', values: 0x22}
    alert_rule_test:
      - {alertname: RailbridgeHlrDown, eval_time: 2m}
      - alertname: RailbridgeHlrDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: page, instance: a}
            exp_annotations: {summary: "Nobody can register a functional number."}
  - interval: 1m
    input_series:
      - {series: 'railbridge_calls_shed_total{instance="a",priority="4"}', values: 5x5 90x10}
    alert_rule_test:
      - {alertname: RailbridgeOverloaded, eval_time: 4m}
      - alertname: RailbridgeOverloaded
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: page, instance: a}
            exp_annotations: {summary: "Calls are turned away for lack of capacity."}
  - interval: 1m
    input_series:
      - {series: 'railbridge_panics_total{part="call"}', values: _ _ 1x30}
    alert_rule_test:
      - {alertname: RailbridgeFault, eval_time: 20m}
      - alertname: RailbridgeFault
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: ticket, part: call}
            exp_annotations: {summary: "A fault in the gateway was contained."}
  - interval: 1m
    input_series:
      - {series: 'railbridge_config_reloads_total{outcome="refused"}', values: 0x5 1x10}
    alert_rule_test:
      - {alertname: RailbridgeReloadRefused, eval_time: 4m}
      - alertname: RailbridgeReloadRefused
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: ticket, outcome: refused}
            exp_annotations: {summary: "The configuration file is not the one in force."}
  - interval: 1m
    input_series:
      - {series: 'railbridge_active{instance="a",pair="north"}', values: 1x5 0x10}
      - {series: 'railbridge_active{instance="b",pair="north"}', values: 0x15}
    alert_rule_test:
      - {alertname: RailbridgeNoActiveNode, eval_time: 4m}
      - alertname: RailbridgeNoActiveNode
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: page, pair: north}
            exp_annotations: {summary: "Every node stands by."}
  - interval: 1m
    input_series:
      - {series: 'railbridge_active{instance="a",pair="north"}', values: 1x15}
      - {series: 'railbridge_active{instance="b",pair="north"}', values: 0x5 1x10}
      - {series: 'railbridge_active{instance="single"}', values: 1x15}
      - {series: 'railbridge_active{instance="another"}', values: 1x15}
    alert_rule_test:
      - {alertname: RailbridgeBothActive, eval_time: 4m}
      - alertname: RailbridgeBothActive
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: page, pair: north}
            exp_annotations: {summary: "Both nodes of a pair are active."}
  - interval: 1m
    input_series:
      - {series: 'railbridge_alarm{kind="both_active"}', values: 0x5 1x10}
    alert_rule_test:
      - {alertname: RailbridgeBothActive, eval_time: 4m}
      - alertname: RailbridgeBothActive
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: page}
            exp_annotations: {summary: "Both nodes of a pair are active."}
  - interval: 1m
    input_series:
      - {series: 'railbridge_alarm{kind="directory_kept"}', values: 0x5 1x10}
    alert_rule_test:
      - {alertname: RailbridgeDirectoryKept, eval_time: 4m}
      - alertname: RailbridgeDirectoryKept
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: page, kind: directory_kept}
            exp_annotations: {summary: "The database does not hold the directory that calls use."}
  - interval: 1m
    input_series:
      - {series: 'railbridge_alarm{kind="directory_rolled_back"}', values: 0x5 1x10}
    alert_rule_test:
      - {alertname: RailbridgeDirectoryRolledBack, eval_time: 4m}
      - alertname: RailbridgeDirectoryRolledBack
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: page, kind: directory_rolled_back}
            exp_annotations: {summary: "The database has lost changes to the directory."}
  - interval: 1m
    input_series:
      - {series: 'railbridge_alarm{kind="consent_withheld"}', values: 0x5 1x10}
    alert_rule_test:
      - {alertname: RailbridgeConsentWithheld, eval_time: 4m}
      - alertname: RailbridgeConsentWithheld
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: ticket, kind: consent_withheld}
            exp_annotations: {summary: "The directory is too old to show consent, so locations are withheld."}
  - interval: 1m
    input_series:
      - {series: 'railbridge_alarm{kind="state_dir"}', values: 0x5 1x10}
    alert_rule_test:
      - {alertname: RailbridgeStateDirUnwritable, eval_time: 4m}
      - alertname: RailbridgeStateDirUnwritable
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: page, kind: state_dir}
            exp_annotations: {summary: "Calls would not survive a restart."}
  - interval: 1m
    input_series:
      - {series: 'railbridge_alarm{kind="name_unresolved"}', values: 0x5 1x10}
    alert_rule_test:
      - {alertname: RailbridgeNameUnresolved, eval_time: 4m}
      - alertname: RailbridgeNameUnresolved
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: ticket, kind: name_unresolved}
            exp_annotations: {summary: "The host name of a peer is not resolved."}
  - interval: 1m
    input_series:
      - {series: 'railbridge_alarm{kind="encoding"}', values: 0x5 1x10}
    alert_rule_test:
      - {alertname: RailbridgeDatabaseEncoding, eval_time: 4m}
      - alertname: RailbridgeDatabaseEncoding
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: ticket, kind: encoding}
            exp_annotations: {summary: "The database cannot store every letter."}
  - interval: 1m
    input_series:
      - {series: 'railbridge_alarm{kind="clock"}', values: 0x5 1x10}
    alert_rule_test:
      - {alertname: RailbridgeClockWrong, eval_time: 4m}
      - alertname: RailbridgeClockWrong
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: ticket, kind: clock}
            exp_annotations: {summary: "The clocks of the gateway and the database differ."}
  - interval: 1m
    input_series:
      - {series: 'railbridge_clock_steps_total', values: 0x5 1x10}
    alert_rule_test:
      - {alertname: RailbridgeClockSet, eval_time: 4m}
      - alertname: RailbridgeClockSet
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: ticket}
            exp_annotations: {summary: "The clock was set, so the times in the records jump."}
  - interval: 1m
    input_series:
      - {series: 'railbridge_database_changes_total', values: 0x5 1x10}
    alert_rule_test:
      - {alertname: RailbridgeDatabaseChanged, eval_time: 4m}
      - alertname: RailbridgeDatabaseChanged
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: ticket}
            exp_annotations: {summary: "The database has restarted, failed over or been restored."}
  - interval: 1m
    input_series:
      - {series: 'railbridge_sip_connections_silent_total', values: 0x5 1x10}
    alert_rule_test:
      - {alertname: RailbridgeConnectionSilent, eval_time: 4m}
      - alertname: RailbridgeConnectionSilent
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: ticket}
            exp_annotations: {summary: "A connection to a peer fell silent, and was replaced."}
  - interval: 1m
    input_series:
      - {series: 'railbridge_certificate_expiry_timestamp_seconds{certificate="gsmr.tls.certificate"}', values: 2592300x15}
    alert_rule_test:
      - {alertname: RailbridgeCertificateExpiring, eval_time: 4m}
      - alertname: RailbridgeCertificateExpiring
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: ticket, certificate: gsmr.tls.certificate}
            exp_annotations: {summary: "A certificate expires within 30 days."}
  - interval: 1m
    input_series:
      - {series: 'railbridge_certificate_expiry_timestamp_seconds{certificate="gsmr.tls.ca"}', values: 173100x15}
    alert_rule_test:
      - {alertname: RailbridgeCertificateExpired, eval_time: 4m}
      - alertname: RailbridgeCertificateExpired
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: page, certificate: gsmr.tls.ca}
            exp_annotations: {summary: "A certificate expires within two days, or has expired."}
  # Counters that start at 0 are no news.
  - interval: 1m
    input_series:
      - {series: 'railbridge_panics_total{part="call"}', values: _ _ 0x10}
      - {series: 'railbridge_queue_overflows_total{queue="hep"}', values: _ _ 0x10}
    alert_rule_test:
      - {alertname: RailbridgeFault, eval_time: 3m}
      - {alertname: RailbridgeQueueOverflow, eval_time: 3m}
  - interval: 1m
    input_series:
      - {series: 'railbridge_emergency_ready{instance="a"}', values: 1 1 0 1 1 0x10}
      - {series: 'railbridge_one_way_calls_total{side="gsmr"}', values: 0 0 1 1 1 1 2 3 4 5 5}
    alert_rule_test:
      - {alertname: RailbridgeEmergencyNotReady, eval_time: 2m}
      - {alertname: RailbridgeEmergencyNotReady, eval_time: 3m}
      - alertname: RailbridgeEmergencyNotReady
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: page, instance: a}
            exp_annotations: {summary: "A railway emergency call would fail now."}
      - {alertname: RailbridgeOneWaySpeech, eval_time: 5m}
      - alertname: RailbridgeOneWaySpeech
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: ticket, side: gsmr}
            exp_annotations: {summary: "Calls have speech in one direction only."}
  - interval: 1m
    input_series:
      - {series: 'railbridge_alarm{kind="criteria_unmatched"}', values: 0x9 1x5}
      - {series: 'railbridge_adhoc_alerts_total{outcome="accepted"}', values: 0+1x15}
      - {series: 'railbridge_adhoc_alerts_total{outcome="not_cancelled"}', values: 0x9 1x5}
      - {series: 'railbridge_diversions_total{kind="transfer", outcome="failed"}', values: 0x9 6x5}
      - {series: 'railbridge_diversions_total{kind="transfer", outcome="connected"}', values: 0x9 2x5}
      - {series: 'railbridge_diversions_total{kind="forwarding", outcome="failed"}', values: 0x9 6x5}
      - {series: 'railbridge_diversions_total{kind="forwarding", outcome="connected"}', values: 0x9 20x5}
    alert_rule_test:
      - {alertname: RailbridgeAdHocAlertFailing, eval_time: 9m}
      - alertname: RailbridgeAdHocAlertFailing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: page, outcome: not_cancelled}
            exp_annotations: {summary: "A server has not taken an ad hoc emergency alert, or its cancellation."}
      - {alertname: RailbridgeCriteriaUnmatched, eval_time: 9m}
      - alertname: RailbridgeCriteriaUnmatched
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: ticket, kind: criteria_unmatched}
            exp_annotations: {summary: "The criteria of an emergency have named no GSM-R group."}
      - {alertname: RailbridgeDiversionsFailing, eval_time: 9m}
      - alertname: RailbridgeDiversionsFailing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: ticket, kind: transfer}
            exp_annotations: {summary: "Most forwardings or transfers fail."}
  - interval: 1m
    input_series:
      - {series: 'railbridge_alarm{kind="keys"}', values: 0x9 1x5}
      - {series: 'railbridge_alarm{kind="other_secrets"}', values: 0x9 1x5}
      - {series: 'railbridge_alarm{kind="key_indices"}', values: 0x9 1x5}
      - {series: 'railbridge_calls_total{outcome="no_key"}', values: 0x9 1x5}
      - {series: 'railbridge_key_messages_total{outcome="key_failure"}', values: 0x9 1x5}
      - {series: 'railbridge_leg_protection_total{speech="clear"}', values: 0x9 1x5}
      - {series: 'railbridge_leg_protection_total{speech="pck"}', values: 0+1x15}
      - {series: 'railbridge_media_packets_discarded_total{reason="not_authentic"}', values: 0+1x15}
    alert_rule_test:
      - {alertname: RailbridgeKeysEnding, eval_time: 9m}
      - alertname: RailbridgeKeysEnding
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: ticket, kind: keys}
            exp_annotations: {summary: "A key or a KMS certificate is missing or about to end."}
      - {alertname: RailbridgeOtherSecrets, eval_time: 9m}
      - alertname: RailbridgeOtherSecrets
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: page, kind: other_secrets}
            exp_annotations: {summary: "A node has the wrong master secrets."}
      - {alertname: RailbridgeKeyIndices, eval_time: 9m}
      - alertname: RailbridgeKeyIndices
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: ticket, kind: key_indices}
            exp_annotations: {summary: "The indices of SRTP are at risk of coming again."}
      - {alertname: RailbridgeKeysFailing, eval_time: 9m}
      - alertname: RailbridgeKeysFailing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: page}
            exp_annotations: {summary: "Calls or their speech fail for lack of a key."}
      - {alertname: RailbridgeNotAuthentic, eval_time: 9m}
      - alertname: RailbridgeNotAuthentic
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: ticket}
            exp_annotations: {summary: "Keys, signatures or packets from a peer are not genuine."}
      - {alertname: RailbridgeCallsInTheClear, eval_time: 9m}
      - alertname: RailbridgeCallsInTheClear
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: ticket, speech: clear}
            exp_annotations: {summary: "A call has crossed in the clear, though its system has protection."}
  - interval: 1m
    input_series:
      - {series: 'railbridge_alarm{kind="smsc"}', values: 0x9 1x5}
      - {series: 'railbridge_texts_total{outcome="expired"}', values: 0x9 6x5}
      - {series: 'railbridge_texts_total{outcome="delivered"}', values: 0+9x15}
    alert_rule_test:
      - {alertname: RailbridgeSmscDown, eval_time: 9m}
      - alertname: RailbridgeSmscDown
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: page, kind: smsc}
            exp_annotations: {summary: "The link to a message centre is down."}
      - {alertname: RailbridgeTextsFailing, eval_time: 9m}
      - alertname: RailbridgeTextsFailing
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: ticket}
            exp_annotations: {summary: "Text messages are failing."}
