# Each alert has an entry in docs/runbook.md. The scrape job must be named "railbridge".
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
      - alert: RailbridgeEmergencyFailing
        expr: increase(railbridge_emergency_failures_total[5m]) > 0
        labels: {severity: page}
        annotations: {summary: "An emergency call has not reached the other network, or has lost it."}
      - alert: RailbridgeEmergencyRefused
        expr: increase(railbridge_changes_refused_total{emergency="true"}[5m]) > 0
        labels: {severity: page}
        annotations: {summary: "A side has refused the emergency in a call."}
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
        # A counter appears only with its first overflow, which increase() would miss.
        expr: >-
          increase(railbridge_queue_overflows_total[10m]) > 0
          or (railbridge_queue_overflows_total unless railbridge_queue_overflows_total offset 10m)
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
          or (railbridge_panics_total unless railbridge_panics_total offset 10m)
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
