apiVersion: 1
providers:
  - name: genie-mesh
    folder: Genie Mesh
    type: file
    options: {path: /etc/grafana/dashboards}
