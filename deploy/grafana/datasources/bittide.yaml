# Written by `bittide export`. Change the configuration and export it again.
apiVersion: 1
datasources:
  - name: Prometheus
    uid: bittide-prometheus
    type: prometheus
    access: proxy
    url: "http://prometheus:9090"
    isDefault: true
    jsonData:
      timeInterval: "1s"
