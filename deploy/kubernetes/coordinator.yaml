apiVersion: v1
kind: Service
metadata:
  name: coordinator
spec:
  selector: {app.kubernetes.io/name: nearcopy-coordinator}
  # Agents and lookups must get through while Ray is down, and with it the pod's second container.
  publishNotReadyAddresses: true
  ports:
    - {name: grpc, port: 7600}
    - {name: https, port: 7601}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: coordinator
spec:
  serviceName: coordinator
  replicas: 1
  # Or an update would wait for a pod that is not ready because Ray is down.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: nearcopy-coordinator}
  template:
    metadata:
      labels: {app.kubernetes.io/name: nearcopy-coordinator}
    spec:
      automountServiceAccountToken: false
      # Kubernetes would add variables named after each Service, which could pass for settings.
      enableServiceLinks: false
      # A Ray driver finds its machine's Ray among the processes, and talks to it through /tmp.
      shareProcessNamespace: true
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: coordinator
          image: nearcopy
          args:
            - coordinator
            - --state=/var/lib/nearcopy
            - --topology=/etc/nearcopy/topology.yaml
            - --listen=0.0.0.0:7600
            - --http=0.0.0.0:7601
            - --objective=bytes
            - --engine=ray
            - --ray-address=ray-head-svc:6379
            - --actors=4
            - --tls-ca=/run/credentials/ca.crt
            - --tls-cert=/run/credentials/coordinator.crt
            - --tls-key=/run/credentials/coordinator.key
            - --tokens=/run/credentials/tokens.yaml
          env:
            - &token {name: RAY_AUTH_TOKEN, valueFrom: {secretKeyRef: {name: nearcopy-ray, key: ray.token}}}
          ports:
            - {name: grpc, containerPort: 7600}
            - {name: https, containerPort: 7601}
          # Kubernetes' gRPC probe does not speak TLS.
          startupProbe: {httpGet: &health {path: /healthz, port: https, scheme: HTTPS}, periodSeconds: 2, failureThreshold: 150}
          readinessProbe: {httpGet: *health, timeoutSeconds: 5}
          livenessProbe: {httpGet: *health, timeoutSeconds: 5, failureThreshold: 6}
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {cpu: "2", memory: 4Gi}
          securityContext: &confined
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: state, mountPath: /var/lib/nearcopy}
            - {name: topology, mountPath: /etc/nearcopy, readOnly: true}
            - {name: credentials, mountPath: /run/credentials, readOnly: true}
            - {name: tmp, mountPath: /tmp}
            - {name: shm, mountPath: /dev/shm}

        # Makes the pod a machine of the Ray cluster, one that gets no actors.
        - name: ray
          image: nearcopy
          command: [ray, start, --block, "--address=ray-head-svc:6379", --num-cpus=0]
          args: ["--node-ip-address=$(POD_IP)", --node-manager-port=6380, --object-store-memory=1000000000]
          env:
            - *token
            - {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
          readinessProbe: {tcpSocket: {port: 6380}}
          livenessProbe: {tcpSocket: {port: 6380}, initialDelaySeconds: 120}
          resources:
            requests: {cpu: 250m, memory: 1Gi}
            limits: {cpu: "1", memory: 2Gi}
          securityContext: *confined
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
            - {name: shm, mountPath: /dev/shm}
      volumes:
        - {name: topology, configMap: {name: nearcopy-topology}}
        - {name: credentials, secret: {secretName: nearcopy-coordinator, defaultMode: 0440}}
        - {name: tmp, emptyDir: {}}
        - {name: shm, emptyDir: {medium: Memory}}
  volumeClaimTemplates:
    # SQLite needs a block device, not a network file system.
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
