groups:
  - name: nearcopy
    rules:
      - alert: NearcopyCoordinatorDown
        expr: up{job="nearcopy-coordinator"} == 0 or absent(up{job="nearcopy-coordinator"})
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A coordinator does not answer."

      - alert: NearcopyNoLeader
        expr: absent(nearcopy_leader == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No coordinator leads. Agents keep serving, but lookups and changes fail."

      # Only a coordinator on PostgreSQL has this series.
      - alert: NearcopyNoStandby
        expr: max(nearcopy_standbys) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "No coordinator stands by to replace the leader."

      - alert: NearcopyStoreOutOfReach
        expr: nearcopy_store_reachable == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot use the database, so it can neither make changes nor take over."

      - alert: NearcopyAgentDown
        expr: up{job="nearcopy-agent"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The agent at {{ $labels.instance }} does not answer."

      - alert: NearcopyNodeDisconnected
        expr: nearcopy_node_live == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} is not connected to the coordinator."

      - alert: NearcopyPlanningFails
        expr: nearcopy_planning_failing == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Planning fails, and the last plan stays in force. `nearcopy status` says why."

      - alert: NearcopyRolloutStuck
        expr: nearcopy_converged == 0 and changes(nearcopy_version[30m]) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The fleet has not reached its plan for 45 minutes."

      - alert: NearcopyFillsFail
        expr: nearcopy_node_failed > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} cannot fetch some objects. `nearcopy status` lists them."

      - alert: NearcopyPlanFarFromBound
        expr: nearcopy_plan_gap > 0.05
        for: 30m
        labels: {severity: info}
        annotations:
          summary: "The plan may cost over 5 % more than the best one."

      - alert: NearcopyRequestsUnanswered
        expr: |
          sum by (instance) (rate(nearcopy_agent_requests_total{source="none"}[5m]))
            / sum by (instance) (rate(nearcopy_agent_requests_total[5m])) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over a quarter of the requests to {{ $labels.instance }} find no object, or no origin."

      - alert: NearcopyCopiesDamaged
        expr: increase(nearcopy_agent_damaged_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Copies at {{ $labels.instance }} were deleted or altered. Check its disk."

      - alert: NearcopyCertificateExpiring
        expr: nearcopy_certificate_expiry_timestamp_seconds - time() < 14 * 24 * 3600
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.kind }} in use at {{ $labels.instance }} expires within two weeks."

      - alert: NearcopyCredentialsUnusable
        expr: nearcopy_credentials_unusable == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses its renewed credentials, and would not restart. See its log."

      - alert: NearcopyCallsRefused
        expr: sum(rate(nearcopy_calls_total{code=~"UNAUTHENTICATED|PERMISSION_DENIED"}[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Someone keeps calling the coordinator with a wrong token or role."
