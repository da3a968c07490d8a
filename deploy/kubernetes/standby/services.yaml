# Agents and clients are given both addresses, and find the leader themselves. A standby is ready too,
# or no update of the StatefulSet would finish.
apiVersion: v1
kind: Service
metadata:
  name: coordinator-0
spec:
  selector: {statefulset.kubernetes.io/pod-name: coordinator-0}
  publishNotReadyAddresses: true
  ports:
    - {name: grpc, port: 7600}
    - {name: https, port: 7601}
---
apiVersion: v1
kind: Service
metadata:
  name: coordinator-1
spec:
  selector: {statefulset.kubernetes.io/pod-name: coordinator-1}
  publishNotReadyAddresses: true
  ports:
    - {name: grpc, port: 7600}
    - {name: https, port: 7601}
---
# For stock gRPC clients, with the round_robin policy and health checks.
apiVersion: v1
kind: Service
metadata:
  name: coordinators
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: nearcopy-coordinator}
  publishNotReadyAddresses: true
  ports:
    - {name: grpc, port: 7600}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: coordinator
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: nearcopy-coordinator}
