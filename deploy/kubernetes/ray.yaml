# Needs the KubeRay operator. The image brings the rest of the start-up recipe in docs/ray.md: token
# authentication, statistics off, and a home with ray_bootstrap_config.yaml. Mount nothing over that home.
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: ray
spec:
  headGroupSpec:
    rayStartParams:
      num-cpus: "0"
      include-dashboard: "false"
      object-store-memory: "500000000"
    template:
      metadata: &metadata
        annotations: {ray.io/overwrite-container-cmd: "true"}
      spec:
        automountServiceAccountToken: false
        enableServiceLinks: false
        securityContext: &unprivileged
          runAsNonRoot: true
          seccompProfile: {type: RuntimeDefault}
        containers:
          - name: ray-head
            image: nearcopy
            command: &start [nearcopy-entrypoint, bash, -c, "ulimit -n 65536; eval \"$KUBERAY_GEN_RAY_START_CMD\""]
            env: &token
              - {name: RAY_AUTH_TOKEN, valueFrom: {secretKeyRef: {name: nearcopy-ray, key: ray.token}}}
            ports:
              - {name: gcs-server, containerPort: 6379}
            # KubeRay's own probes need the dashboard.
            readinessProbe: {tcpSocket: {port: 6379}}
            livenessProbe: {tcpSocket: {port: 6379}, initialDelaySeconds: 120}
            resources:
              requests: {cpu: 500m, memory: 2Gi}
              limits: {cpu: "1", memory: 2Gi}
            securityContext: &confined
              allowPrivilegeEscalation: false
              readOnlyRootFilesystem: true
              capabilities: {drop: [ALL]}
            volumeMounts: &mounts
              - {name: tmp, mountPath: /tmp}
        volumes: &volumes
          - {name: tmp, emptyDir: {}}
  workerGroupSpecs:
    # Together they have a core for each of the coordinator's --actors.
    - groupName: planners
      replicas: 2
      minReplicas: 2
      maxReplicas: 2
      rayStartParams:
        node-manager-port: "6380"
        object-store-memory: "2000000000"
      template:
        metadata: *metadata
        spec:
          automountServiceAccountToken: false
          enableServiceLinks: false
          securityContext: *unprivileged
          containers:
            - name: ray-worker
              image: nearcopy
              command: *start
              env: *token
              readinessProbe: {tcpSocket: {port: 6380}}
              livenessProbe: {tcpSocket: {port: 6380}, initialDelaySeconds: 120}
              resources:
                requests: {cpu: "2", memory: 8Gi}
                limits: {cpu: "2", memory: 8Gi}
              securityContext: *confined
              volumeMounts: *mounts
          volumes: *volumes
---
# Ray does not encrypt its traffic, so only its own pods and the coordinator may reach it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ray
spec:
  podSelector: &ray
    matchLabels: {ray.io/cluster: ray}
  ingress:
    - from:
        - podSelector: *ray
        - podSelector:
            matchLabels: {app.kubernetes.io/name: nearcopy-coordinator}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: coordinator
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: nearcopy-coordinator}
  ingress:
    - ports: [{port: 7600}, {port: 7601}]
    - from:
        - podSelector:
            matchLabels: {ray.io/cluster: ray}
