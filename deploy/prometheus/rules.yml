# Written by `bittide export`. Change the configuration and export it again.
groups:
  - name: bittide
    interval: "1s"
    rules:
      - alert: BittideBufferNearBound
        expr: '(((bittide_buffer_occupancy_frames / bittide_buffer_capacity_frames) and on (node) (bittide_node_state{state="running"} == 1)) < 0.1 or ((bittide_buffer_occupancy_frames / bittide_buffer_capacity_frames) and on (node) (bittide_node_state{state="running"} == 1)) > 0.9) unless on () ((bittide_link_up == 1 and on (node) (bittide_node_state{state="running"} == 1)) and on (source) label_join((label_join(up{job="bittide"} == 0, "node", "", "instance") or (bittide_node_state{state="waiting"} == 1)), "source", "", "node"))'
        for: "3s"
        labels:
          severity: warning
        annotations:
          summary: "The buffer of {{ $labels.source }}->{{ $labels.target }} is {{ $value | humanizePercentage }} full."
          description: "Raise the link's capacity or the controller's kp. `bittide check` gives values."
      - alert: BittideLinkDown
        expr: '((bittide_link_up == 0) and on (node) (bittide_node_state{state="running"} == 1))'
        for: "3s"
        labels:
          severity: warning
        annotations:
          summary: "The link {{ $labels.source }}->{{ $labels.target }} is down."
          description: "It was cut, or its source is down. Its target reads idle frames."
      - alert: BittideNodeDown
        expr: 'group by (node) ((bittide_node_state{state="crashed"} == 1) or (((label_join(up{job="bittide"} == 0, "node", "", "instance") or (bittide_node_state{state="waiting"} == 1)) unless on (node) ((bittide_node_state{state=~"booting|running|done"} offset 2s == 1) unless on (node) label_join((((bittide_link_up == 0) and on (node) (bittide_node_state{state="running"} == 1)) and bittide_link_up offset 2s == 1), "node", "", "source"))) and on () ((bittide_node_state{state="running"} == 1) and (bittide_node_state{state="running"} offset 2s == 1))))'
        for: "3s"
        labels:
          severity: critical
        annotations:
          summary: "The node {{ $labels.node }} is down."
          description: "It has crashed, cannot be scraped or waits to rejoin, while other nodes run."
      - alert: BittideClocksNotConverging
        expr: '((max((avg_over_time(((bittide_clock_frequency_hertz unless on (node) bittide_clock_stalled == 1) and on (node) (bittide_node_state{state="running"} == 1))[10s:1s]) and on (node) (bittide_node_state{state="running"} == 1))) - min((avg_over_time(((bittide_clock_frequency_hertz unless on (node) bittide_clock_stalled == 1) and on (node) (bittide_node_state{state="running"} == 1))[10s:1s]) and on (node) (bittide_node_state{state="running"} == 1)))) / avg((avg_over_time(((bittide_clock_frequency_hertz unless on (node) bittide_clock_stalled == 1) and on (node) (bittide_node_state{state="running"} == 1))[10s:1s]) and on (node) (bittide_node_state{state="running"} == 1))) * 1e6) > (0.05 * (max((max_over_time(bittide_clock_correction_ratio[10s]) and on (node) (bittide_node_state{state="running"} == 1))) - min((min_over_time(bittide_clock_correction_ratio[10s]) and on (node) (bittide_node_state{state="running"} == 1)))) * 1e6 + 0.01) and ((max((avg_over_time(((bittide_clock_frequency_hertz unless on (node) bittide_clock_stalled == 1) and on (node) (bittide_node_state{state="running"} == 1))[10s:1s]) and on (node) (bittide_node_state{state="running"} == 1))) - min((avg_over_time(((bittide_clock_frequency_hertz unless on (node) bittide_clock_stalled == 1) and on (node) (bittide_node_state{state="running"} == 1))[10s:1s]) and on (node) (bittide_node_state{state="running"} == 1)))) / avg((avg_over_time(((bittide_clock_frequency_hertz unless on (node) bittide_clock_stalled == 1) and on (node) (bittide_node_state{state="running"} == 1))[10s:1s]) and on (node) (bittide_node_state{state="running"} == 1))) * 1e6) > 0.95 * max_over_time(((max((avg_over_time(((bittide_clock_frequency_hertz unless on (node) bittide_clock_stalled == 1) and on (node) (bittide_node_state{state="running"} == 1))[10s:1s]) and on (node) (bittide_node_state{state="running"} == 1))) - min((avg_over_time(((bittide_clock_frequency_hertz unless on (node) bittide_clock_stalled == 1) and on (node) (bittide_node_state{state="running"} == 1))[10s:1s]) and on (node) (bittide_node_state{state="running"} == 1)))) / avg((avg_over_time(((bittide_clock_frequency_hertz unless on (node) bittide_clock_stalled == 1) and on (node) (bittide_node_state{state="running"} == 1))[10s:1s]) and on (node) (bittide_node_state{state="running"} == 1))) * 1e6)[1m:5s])'
        for: "1m"
        labels:
          severity: warning
        annotations:
          summary: 'The clocks are {{ $value | printf "%.4g" }} ppm apart and are not closing.'
          description: "The network may be cut in two, or its controller weak, unstable or at its limit."
      - alert: BittideHostCannotKeepUp
        expr: 'group by (node) (bittide_lag_seconds > 0.5 or increase(bittide_stalls_total[10s]) > 0) unless on () ((bittide_link_up == 1 and on (node) (bittide_node_state{state="running"} == 1)) and on (source) label_join((label_join(up{job="bittide"} == 0, "node", "", "instance") or (bittide_node_state{state="waiting"} == 1)), "source", "", "node"))'
        for: "15s"
        labels:
          severity: warning
        annotations:
          summary: "The node {{ $labels.node }} keeps stalling or is behind its pace."
          description: "Raise run.slowdown, or give the host more processors."
