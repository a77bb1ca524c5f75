# promtool test rules tests/deploy/rules.test.yml
rule_files: [../../deploy/prometheus/rules.yml]
evaluation_interval: 1s
tests:
  - name: a buffer near either bound, but not one that only passes there
    interval: 1s
    input_series:
      - &a_runs {series: 'bittide_node_state{node="a", state="running"}', values: 1+0x200}
      - {series: 'bittide_buffer_capacity_frames{node="a", source="b", target="a"}', values: 100+0x40}
      - series: 'bittide_buffer_occupancy_frames{node="a", source="b", target="a"}'
        values: 50+0x4 95 95 50+0x2 95+0x9 4+0x9 11+0x9
    alert_rule_test:
      - {alertname: BittideBufferNearBound, eval_time: 6s}
      - {alertname: BittideBufferNearBound, eval_time: 35s}
      - alertname: BittideBufferNearBound
        eval_time: 15s
        exp_alerts:
          - exp_labels: &link {node: a, source: b, target: a, severity: warning}
            exp_annotations:
              summary: The buffer of b->a is 95% full.
              description: &deeper Raise the link's capacity or the controller's kp. `bittide check` gives values.
      - alertname: BittideBufferNearBound
        eval_time: 25s
        exp_alerts:
          - exp_labels: *link
            exp_annotations: {summary: The buffer of b->a is 4% full., description: *deeper}

  - name: a link that is cut and restored, but not one whose target has yet to start
    interval: 1s
    input_series:
      - *a_runs
      - {series: 'bittide_node_state{node="b", state="running"}', values: 0+0x30}
      - {series: 'bittide_link_up{node="a", source="b", target="a"}', values: 1+0x9 0+0x9 1+0x9}
      - {series: 'bittide_link_up{node="b", source="a", target="b"}', values: 0+0x30}
    alert_rule_test:
      - {alertname: BittideLinkDown, eval_time: 9s}
      - {alertname: BittideLinkDown, eval_time: 21s}
      - alertname: BittideLinkDown
        eval_time: 15s
        exp_alerts:
          - exp_labels: *link
            exp_annotations:
              summary: The link b->a is down.
              description: It was cut, or its source is down. Its target reads idle frames.

  - name: a node that is gone or has crashed, but not the end of the run
    interval: 1s
    input_series:
      - {series: 'bittide_node_state{node="a", state="running"}', values: 1+0x19 stale}
      - {series: 'bittide_node_state{node="c", state="crashed"}', values: 0+0x9 1+0x9 stale}
      - {series: 'up{job="bittide", instance="a"}', values: 1+0x19 0+0x20}
      - {series: 'up{job="bittide", instance="b"}', values: 1+0x9 0+0x30}
      - {series: 'up{job="other", instance="d"}', values: 0+0x40}
    alert_rule_test:
      - {alertname: BittideNodeDown, eval_time: 9s}
      - {alertname: BittideNodeDown, eval_time: 30s}
      - alertname: BittideNodeDown
        eval_time: 15s
        exp_alerts:
          - exp_labels: {node: b, severity: critical}
            exp_annotations:
              summary: The node b is down.
              description: &gone It has crashed, cannot be scraped or waits to rejoin, while other nodes run.
          - exp_labels: {node: c, severity: critical}
            exp_annotations: {summary: The node c is down., description: *gone}

  - name: a node that comes back is down until it has rejoined
    interval: 1s
    input_series:
      - *a_runs
      - {series: 'up{job="bittide", instance="b"}', values: 0+0x9 1+0x20}
      - {series: 'bittide_node_state{node="b", state="waiting"}', values: _x10 1+0x9 0+0x10}
      - {series: 'bittide_node_state{node="b", state="running"}', values: _x10 0+0x9 1+0x10}
    alert_rule_test:
      - {alertname: BittideNodeDown, eval_time: 20s}
      - alertname: BittideNodeDown
        eval_time: 11s
        exp_alerts:
          - exp_labels: {node: b, severity: critical}
            exp_annotations: {summary: The node b is down., description: *gone}

  - name: a dead node that holds the others up is no fault of their buffers or hosts
    interval: 1s
    input_series:
      - *a_runs
      - {series: 'up{job="bittide", instance="dead"}', values: 0+0x40}
      - {series: 'bittide_link_up{node="a", source="dead", target="a"}', values: 1+0x40}
      - {series: 'bittide_buffer_capacity_frames{node="a", source="b", target="a"}', values: 100+0x40}
      - {series: 'bittide_buffer_occupancy_frames{node="a", source="b", target="a"}', values: 120+0x40}
      - {series: 'bittide_lag_seconds{node="a"}', values: 0+1x40}
    alert_rule_test:
      - {alertname: BittideBufferNearBound, eval_time: 30s}
      - {alertname: BittideHostCannotKeepUp, eval_time: 30s}

  - name: clocks that stay apart
    interval: 1s
    input_series:
      - *a_runs
      - &b_runs {series: 'bittide_node_state{node="b", state="running"}', values: 1+0x200}
      - &a_clock {series: 'bittide_clock_frequency_hertz{node="a"}', values: 999950+0x200}
      - {series: 'bittide_clock_frequency_hertz{node="b"}', values: 1000050+0x200}
      - &a_corrects {series: 'bittide_clock_correction_ratio{node="a"}', values: 0.00001+0x200}
      - &b_corrects {series: 'bittide_clock_correction_ratio{node="b"}', values: -0.00001+0x200}
    alert_rule_test:
      - {alertname: BittideClocksNotConverging, eval_time: 30s}
      - alertname: BittideClocksNotConverging
        eval_time: 90s
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: The clocks are 100 ppm apart and are not closing.
              description: The network may be cut in two, or its controller weak, unstable or at its limit.

  - name: clocks that are closing slowly
    interval: 1s
    input_series:
      - *a_runs
      - *b_runs
      - *a_clock
      - *a_corrects
      - *b_corrects
      - {series: 'bittide_clock_frequency_hertz{node="b"}', values: 1000050-0.2x200}
    alert_rule_test:
      - {alertname: BittideClocksNotConverging, eval_time: 90s}
      - {alertname: BittideClocksNotConverging, eval_time: 180s}

  - name: clocks that have settled, to within a twentieth of their corrections
    interval: 1s
    input_series:
      - *a_runs
      - *b_runs
      - *a_clock
      - *a_corrects
      - *b_corrects
      - {series: 'bittide_clock_frequency_hertz{node="b"}', values: 999950.9+0x200}
    alert_rule_test:
      - {alertname: BittideClocksNotConverging, eval_time: 180s}

  - name: a host that lags or keeps stalling, but not one that stalled once
    interval: 1s
    input_series:
      - {series: 'bittide_lag_seconds{node="a"}', values: 0+0.1x40}
      - {series: 'bittide_stalls_total{node="b"}', values: 0+1x40}
      - {series: 'bittide_lag_seconds{node="c"}', values: 0.01+0x40}
      - {series: 'bittide_stalls_total{node="c"}', values: 0+0x14 1+0x25}
    alert_rule_test:
      - {alertname: BittideHostCannotKeepUp, eval_time: 10s}
      - alertname: BittideHostCannotKeepUp
        eval_time: 31s
        exp_alerts:
          - exp_labels: {node: a, severity: warning}
            exp_annotations:
              summary: The node a keeps stalling or is behind its pace.
              description: &slower Raise run.slowdown, or give the host more processors.
          - exp_labels: {node: b, severity: warning}
            exp_annotations: {summary: The node b keeps stalling or is behind its pace., description: *slower}
