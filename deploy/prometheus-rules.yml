# Alert rules for Prometheus, about the service itself. Alerts about cells are the daemon's own.
# They expect a scrape job called fadecast; see docs/operations.md.
groups:
  - name: fadecast
    rules:
      - alert: FadecastDown
        expr: up{job="fadecast"} == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "The daemon does not answer."}
      - alert: FadecastUnhealthy
        expr: fadecast_healthy == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "Samples are not being taken in or worked out. /healthz gives the reason."}
      - alert: FadecastNoSamples
        expr: time() - (fadecast_last_sample_timestamp_seconds > 0) > 1800
        labels: {severity: warning}
        annotations: {summary: "No sample has arrived for half an hour. Run fadecast check."}
      - alert: FadecastFallingBehind
        expr: fadecast_inbox_messages > 100000
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Messages are stored faster than they are decoded."}
      - alert: FadecastRefusingMessages
        expr: sum by (job, instance, reason) (increase(fadecast_refusals_total[15m])) > 0
        for: 20m
        labels: {severity: warning}
        annotations: {summary: "Messages keep being refused. Run fadecast refusals."}
      - alert: FadecastNeedsAttention
        expr: fadecast_warnings > 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "/healthz has a warning."}
