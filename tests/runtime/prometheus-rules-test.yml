# For `promtool test rules`. Each rule fires on a failing daemon, and none on a well one or after a brief fault.
rule_files: [../../deploy/prometheus-rules.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="fadecast"}', values: "1 0 1x60"}
      - {series: 'up{job="other"}', values: "0x60"}
      - {series: fadecast_healthy, values: "1 0 0 1x60"}
      - {series: fadecast_last_sample_timestamp_seconds, values: "0x40 2460+60x20"}
      - {series: fadecast_inbox_messages, values: "500000x5 40x60"}
      - {series: 'fadecast_refusals_total{reason="bad_json"}', values: "3x5 4x60"}
      - {series: fadecast_warnings, values: "0 1 1 0x60"}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[1h])', eval_time: 1h, exp_samples: []}
    alert_rule_test:
      - {alertname: FadecastDown, eval_time: 1h, exp_alerts: []}
  - interval: 1m
    input_series:
      - {series: 'up{job="fadecast"}', values: "0x60"}
      - {series: fadecast_healthy, values: "0x60"}
      - {series: fadecast_last_sample_timestamp_seconds, values: "60x60"}
      - {series: fadecast_inbox_messages, values: "0+50000x60"}
      - {series: 'fadecast_refusals_total{reason="bad_json"}', values: "0+1x60"}
      - {series: fadecast_warnings, values: "1x60"}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - {labels: '{alertname="FadecastDown"}', value: 1}
          - {labels: '{alertname="FadecastUnhealthy"}', value: 1}
          - {labels: '{alertname="FadecastNoSamples"}', value: 1}
          - {labels: '{alertname="FadecastFallingBehind"}', value: 1}
          - {labels: '{alertname="FadecastRefusingMessages"}', value: 1}
          - {labels: '{alertname="FadecastNeedsAttention"}', value: 1}
