# Written by `bittide export`. Change the configuration and export it again.
global:
  scrape_interval: "1s"
  evaluation_interval: "1s"
rule_files:
  - rules.yml
scrape_configs:
  - job_name: bittide
    static_configs:
      - targets:
          - "node-0:9400"
        labels:
          job: bittide
          instance: n0
      - targets:
          - "node-1:9400"
        labels:
          job: bittide
          instance: n1
      - targets:
          - "node-2:9400"
        labels:
          job: bittide
          instance: n2
      - targets:
          - "node-3:9400"
        labels:
          job: bittide
          instance: n3
      - targets:
          - "node-4:9400"
        labels:
          job: bittide
          instance: n4
      - targets:
          - "node-5:9400"
        labels:
          job: bittide
          instance: n5
      - targets:
          - "node-6:9400"
        labels:
          job: bittide
          instance: n6
      - targets:
          - "node-7:9400"
        labels:
          job: bittide
          instance: n7
