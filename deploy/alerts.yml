groups:
  - name: truephase
    rules:
      - alert: TruephaseClockWrong
        expr: truephase_paging{kind="spoofed"} == 1
        labels: {severity: critical}
        annotations:
          summary: "The clock of {{ $labels.pmu }} is wrong, by spoofing or failure."
      - alert: TruephaseChannelFault
        expr: truephase_alarm{kind="fault"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A channel of {{ $labels.pmu }} is faulty."
      - alert: TruephaseImpaired
        expr: truephase_condition_info == 1
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.reason }}"
      - alert: TruephaseBoundTooWide
        expr: truephase_bound_seconds > ignoring (pmu) group_left truephase_bound_limit_seconds
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The angles of {{ $labels.pmu }} cannot be vouched for, and are marked as in doubt."
      - alert: TruephaseNotJudging
        expr: truephase_judging == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No clock is being judged.
      - alert: TruephaseAlarmsUndelivered
        expr: truephase_undelivered_alarms > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The webhook or syslog is not taking alarms. They are kept.
      - alert: TruephaseAlarmsRefused
        expr: delta(truephase_refused_alarms[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: The webhook or syslog has refused an alarm. The console shows which.
      - alert: TruephaseDown
        expr: up{job="truephase"} == 0 or absent(up{job="truephase"})
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The monitor does not answer.
