# Each node is named as the Kubernetes node that its agent runs on.
origin_latency: 50
name: cluster
latency: 2
children:
  - name: zone-a
    latency: 0.5
    children: [{name: node-1, capacity: 100GB}, {name: node-2, capacity: 100GB}]
  - {name: node-3, capacity: 100GB}
mirrors:
  - {path: /pypi, kind: pypi, url: "https://index.example", hosts: [files.example]}
