# Latencies in milliseconds; capacities in objects.
origin_latency: 200
name: world
latency: 80
children:
  - name: eu
    latency: 10
    children:
      - {name: ams-1, capacity: 2}
      - {name: fra-1, capacity: 2}
  - name: us
    latency: 20
    children:
      - {name: nyc-1, capacity: 2}
      - {name: sfo-1, capacity: 1}
mirrors:
  - {path: /pypi, kind: pypi, url: "https://index.example", hosts: [files.example]}
