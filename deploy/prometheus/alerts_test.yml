# For `promtool test rules`. All is well for 30 minutes, and then each alert's cause sets in.
rule_files: [alerts.yml]

tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="nearcopy-coordinator"}', values: 1x30 0x60}
    alert_rule_test:
      - {alertname: NearcopyCoordinatorDown, eval_time: 30m}
      - alertname: NearcopyCoordinatorDown
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, job: nearcopy-coordinator}
            exp_annotations:
              summary: "A coordinator does not answer."

  - interval: 1m
    input_series:
      - {series: 'nearcopy_leader{instance="a"}', values: 1x15 0x75}
      - {series: 'nearcopy_leader{instance="b"}', values: 0x15 1x15 _x60}
    alert_rule_test:
      - {alertname: NearcopyNoLeader, eval_time: 30m}
      - alertname: NearcopyNoLeader
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "No coordinator leads. Agents keep serving, but lookups and changes fail."

  - interval: 1m
    input_series:
      - {series: 'nearcopy_standbys{instance="a"}', values: 1x30 0x60}
    alert_rule_test:
      - {alertname: NearcopyNoStandby, eval_time: 30m}
      - alertname: NearcopyNoStandby
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "No coordinator stands by to replace the leader."

  - interval: 1m
    input_series:
      - {series: 'nearcopy_store_reachable{instance="a"}', values: 1x30 0x60}
    alert_rule_test:
      - {alertname: NearcopyStoreOutOfReach, eval_time: 30m}
      - alertname: NearcopyStoreOutOfReach
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: "a cannot use the database, so it can neither make changes nor take over."

  - interval: 1m
    input_series:
      - {series: 'up{job="nearcopy-agent",instance="a"}', values: 1x30 0x60}
    alert_rule_test:
      - {alertname: NearcopyAgentDown, eval_time: 30m}
      - alertname: NearcopyAgentDown
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: critical, job: nearcopy-agent, instance: a}
            exp_annotations:
              summary: "The agent at a does not answer."

  - interval: 1m
    input_series:
      - {series: 'nearcopy_node_live{node="a"}', values: 1x30 0x60}
    alert_rule_test:
      - {alertname: NearcopyNodeDisconnected, eval_time: 30m}
      - alertname: NearcopyNodeDisconnected
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, node: a}
            exp_annotations:
              summary: "a is not connected to the coordinator."

  - interval: 1m
    input_series:
      - {series: 'nearcopy_planning_failing', values: 0x30 1x60}
    alert_rule_test:
      - {alertname: NearcopyPlanningFails, eval_time: 30m}
      - alertname: NearcopyPlanningFails
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "Planning fails, and the last plan stays in force. `nearcopy status` says why."

  - interval: 1m
    input_series:
      - {series: 'nearcopy_converged', values: 1x30 0x60}
      - {series: 'nearcopy_version', values: 1x30 2x60}
    alert_rule_test:
      - {alertname: NearcopyRolloutStuck, eval_time: 30m}
      - alertname: NearcopyRolloutStuck
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "The fleet has not reached its plan for 45 minutes."

  - interval: 1m
    input_series:
      - {series: 'nearcopy_node_failed{node="a"}', values: 0x30 3x60}
    alert_rule_test:
      - {alertname: NearcopyFillsFail, eval_time: 30m}
      - alertname: NearcopyFillsFail
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, node: a}
            exp_annotations:
              summary: "a cannot fetch some objects. `nearcopy status` lists them."

  - interval: 1m
    input_series:
      - {series: 'nearcopy_plan_gap', values: 0.001x30 0.2x60}
    alert_rule_test:
      - {alertname: NearcopyPlanFarFromBound, eval_time: 30m}
      - alertname: NearcopyPlanFarFromBound
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: info}
            exp_annotations:
              summary: "The plan may cost over 5 % more than the best one."

  - interval: 1m
    input_series:
      - {series: 'nearcopy_agent_requests_total{instance="a",source="none"}', values: 0+1x30 31+100x60}
      - {series: 'nearcopy_agent_requests_total{instance="a",source="local"}', values: 0+100x91}
    alert_rule_test:
      - {alertname: NearcopyRequestsUnanswered, eval_time: 30m}
      - alertname: NearcopyRequestsUnanswered
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: "Over a quarter of the requests to a find no object, or no origin."

  - interval: 1m
    input_series:
      - {series: 'nearcopy_agent_damaged_total{instance="a"}', values: 0x30 1x60}
    alert_rule_test:
      - {alertname: NearcopyCopiesDamaged, eval_time: 30m}
      - alertname: NearcopyCopiesDamaged
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: "Copies at a were deleted or altered. Check its disk."

  - interval: 1m
    input_series:
      # Two weeks and 40 minutes after the start, and a year.
      - {series: 'nearcopy_certificate_expiry_timestamp_seconds{instance="a",kind="certificate"}', values: 1212000x90}
      - {series: 'nearcopy_certificate_expiry_timestamp_seconds{instance="a",kind="authority"}', values: 31536000x90}
      - {series: 'nearcopy_credentials_unusable{instance="a"}', values: 0x30 1x60}
    alert_rule_test:
      - {alertname: NearcopyCertificateExpiring, eval_time: 30m}
      - {alertname: NearcopyCredentialsUnusable, eval_time: 30m}
      - alertname: NearcopyCertificateExpiring
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, kind: certificate}
            exp_annotations:
              summary: "The certificate in use at a expires within two weeks."
      - alertname: NearcopyCredentialsUnusable
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: "a refuses its renewed credentials, and would not restart. See its log."

  - interval: 1m
    input_series:
      - {series: 'nearcopy_calls_total{code="OK"}', values: 0+9x91}
      - {series: 'nearcopy_calls_total{code="UNAUTHENTICATED"}', values: 0x30 1+1x60}
    alert_rule_test:
      - {alertname: NearcopyCallsRefused, eval_time: 30m}
      - alertname: NearcopyCallsRefused
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "Someone keeps calling the coordinator with a wrong token or role."
