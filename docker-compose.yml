# Written by `bittide export`. Change the configuration and export it again.
# Start it with `docker compose up`.
# Grafana: http://127.0.0.1:3000
# Prometheus: http://127.0.0.1:9090
services:
  node-0:
    image: "${BITTIDE_NODE_IMAGE:-bittide-node:0.1.0}"
    command: [node, /etc/bittide/config.toml, n0, --out, /results, --force, --bind, "0.0.0.0", --metrics, "0.0.0.0:9400"]
    init: true
    read_only: true
    cap_drop: [ALL]
    dns: ["127.0.0.1"]
    logging:
      driver: json-file
      options:
        max-size: "10m"
    tmpfs: [/tmp]
    volumes: ["./deploy/network:/etc/bittide:ro,z", "results:/results"]
    build:
      context: "."
      dockerfile: deploy/Dockerfile
      args:
        PYTHON_IMAGE: "${BITTIDE_PYTHON_IMAGE:-python:3.11.14-slim-bookworm}"
    pull_policy: never
  node-1:
    image: "${BITTIDE_NODE_IMAGE:-bittide-node:0.1.0}"
    command: [node, /etc/bittide/config.toml, n1, --out, /results, --force, --bind, "0.0.0.0", --metrics, "0.0.0.0:9400"]
    init: true
    read_only: true
    cap_drop: [ALL]
    dns: ["127.0.0.1"]
    logging:
      driver: json-file
      options:
        max-size: "10m"
    tmpfs: [/tmp]
    volumes: ["./deploy/network:/etc/bittide:ro,z", "results:/results"]
    depends_on: [node-0]
    pull_policy: never
  node-2:
    image: "${BITTIDE_NODE_IMAGE:-bittide-node:0.1.0}"
    command: [node, /etc/bittide/config.toml, n2, --out, /results, --force, --bind, "0.0.0.0", --metrics, "0.0.0.0:9400"]
    init: true
    read_only: true
    cap_drop: [ALL]
    dns: ["127.0.0.1"]
    logging:
      driver: json-file
      options:
        max-size: "10m"
    tmpfs: [/tmp]
    volumes: ["./deploy/network:/etc/bittide:ro,z", "results:/results"]
    depends_on: [node-0]
    pull_policy: never
  node-3:
    image: "${BITTIDE_NODE_IMAGE:-bittide-node:0.1.0}"
    command: [node, /etc/bittide/config.toml, n3, --out, /results, --force, --bind, "0.0.0.0", --metrics, "0.0.0.0:9400"]
    init: true
    read_only: true
    cap_drop: [ALL]
    dns: ["127.0.0.1"]
    logging:
      driver: json-file
      options:
        max-size: "10m"
    tmpfs: [/tmp]
    volumes: ["./deploy/network:/etc/bittide:ro,z", "results:/results"]
    depends_on: [node-0]
    pull_policy: never
  node-4:
    image: "${BITTIDE_NODE_IMAGE:-bittide-node:0.1.0}"
    command: [node, /etc/bittide/config.toml, n4, --out, /results, --force, --bind, "0.0.0.0", --metrics, "0.0.0.0:9400"]
    init: true
    read_only: true
    cap_drop: [ALL]
    dns: ["127.0.0.1"]
    logging:
      driver: json-file
      options:
        max-size: "10m"
    tmpfs: [/tmp]
    volumes: ["./deploy/network:/etc/bittide:ro,z", "results:/results"]
    depends_on: [node-0]
    pull_policy: never
  node-5:
    image: "${BITTIDE_NODE_IMAGE:-bittide-node:0.1.0}"
    command: [node, /etc/bittide/config.toml, n5, --out, /results, --force, --bind, "0.0.0.0", --metrics, "0.0.0.0:9400"]
    init: true
    read_only: true
    cap_drop: [ALL]
    dns: ["127.0.0.1"]
    logging:
      driver: json-file
      options:
        max-size: "10m"
    tmpfs: [/tmp]
    volumes: ["./deploy/network:/etc/bittide:ro,z", "results:/results"]
    depends_on: [node-0]
    pull_policy: never
  node-6:
    image: "${BITTIDE_NODE_IMAGE:-bittide-node:0.1.0}"
    command: [node, /etc/bittide/config.toml, n6, --out, /results, --force, --bind, "0.0.0.0", --metrics, "0.0.0.0:9400"]
    init: true
    read_only: true
    cap_drop: [ALL]
    dns: ["127.0.0.1"]
    logging:
      driver: json-file
      options:
        max-size: "10m"
    tmpfs: [/tmp]
    volumes: ["./deploy/network:/etc/bittide:ro,z", "results:/results"]
    depends_on: [node-0]
    pull_policy: never
  node-7:
    image: "${BITTIDE_NODE_IMAGE:-bittide-node:0.1.0}"
    command: [node, /etc/bittide/config.toml, n7, --out, /results, --force, --bind, "0.0.0.0", --metrics, "0.0.0.0:9400"]
    init: true
    read_only: true
    cap_drop: [ALL]
    dns: ["127.0.0.1"]
    logging:
      driver: json-file
      options:
        max-size: "10m"
    tmpfs: [/tmp]
    volumes: ["./deploy/network:/etc/bittide:ro,z", "results:/results"]
    depends_on: [node-0]
    pull_policy: never
  prometheus:
    image: "${BITTIDE_PROMETHEUS_IMAGE:-prom/prometheus:v3.13.2}"
    ports:
      - "127.0.0.1:${BITTIDE_PROMETHEUS_PORT:-9090}:9090"
    volumes:
      - "./deploy/prometheus:/etc/prometheus:ro,z"
    dns: ["127.0.0.1"]
    logging:
      driver: json-file
      options:
        max-size: "10m"
    command: ["--config.file=/etc/prometheus/prometheus.yml", "--storage.tsdb.path=/prometheus", "--query.lookback-delta=5s"]
  grafana:
    image: "${BITTIDE_GRAFANA_IMAGE:-grafana/grafana:13.2.2}"
    ports:
      - "127.0.0.1:${BITTIDE_GRAFANA_PORT:-3000}:3000"
    volumes:
      - "./deploy/grafana/datasources:/etc/grafana/provisioning/datasources:ro,z"
      - "./deploy/grafana/providers:/etc/grafana/provisioning/dashboards:ro,z"
      - "./deploy/grafana/dashboards:/etc/grafana/dashboards:ro,z"
    dns: ["127.0.0.1"]
    logging:
      driver: json-file
      options:
        max-size: "10m"
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/cluster.json
      GF_DASHBOARDS_MIN_REFRESH_INTERVAL: "1s"
      GF_LOG_LEVEL: warn
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
      GF_PLUGINS_PREINSTALL_AUTO_UPDATE: "false"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_NEWS_NEWS_FEED_ENABLED: "false"
volumes:
  results: {}
