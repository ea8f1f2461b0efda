apiVersion: 1
providers:
  - name: wearwatch
    type: file
    options:
      path: /etc/dashboards
