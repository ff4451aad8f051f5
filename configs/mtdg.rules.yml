# Alert rules for Prometheus. They expect the service's --http address to be scraped as the job "mtdg".
# The service has already waited before it raises an alarm, so these wait only to ride out a restart.
groups:
  - name: mtdg-stream
    rules:
      - alert: MtdgDown
        expr: up{job="mtdg"} == 0 or absent(up{job="mtdg"})
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "mtdg-stream does not answer"}
      - alert: MtdgOffline
        expr: mtdg_broker_connected == 0
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "mtdg-stream on {{ $labels.instance }} has lost its broker"}
      - alert: MtdgAlarm
        expr: mtdg_alarm{kind!="worse_than_baseline"}
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.kind }} {{ $labels.symbol }}: /readyz on {{ $labels.instance }} says what to do"}
      - alert: MtdgWorseThanBaseline
        expr: mtdg_alarm{kind="worse_than_baseline"}
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "the model of {{ $labels.symbol }} is losing to the baseline"}
      # These can come and go between two scrapes.
      - alert: MtdgLostMessages
        expr: increase(mtdg_gaps_total[10m]) > 0 or increase(mtdg_sessions_lost_total[10m]) > 0
        labels: {severity: warning}
        annotations: {summary: "the feed of {{ $labels.instance }} has lost messages"}
      - alert: MtdgDayLeftOut
        expr: increase(mtdg_days_left_out_total[1h]) > 0
        labels: {severity: warning}
        annotations: {summary: "a day with dead quotes went into no fit on {{ $labels.instance }}"}
