groups:
  - name: truephase
    rules:
      - alert: TruephaseClockWrong
        expr: truephase_alarm{kind="spoofed"} == 1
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
      - alert: TruephaseDown
        expr: up{job="truephase"} == 0 or absent(up{job="truephase"})
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The monitor does not answer.
