# Written by `bittide export`. Change the configuration and export it again.
apiVersion: 1
providers:
  - name: bittide
    type: file
    options:
      path: /etc/grafana/dashboards
