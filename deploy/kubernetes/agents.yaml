apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: agent
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: nearcopy-agent}
  minReadySeconds: 10
  template:
    metadata:
      labels: {app.kubernetes.io/name: nearcopy-agent}
    spec:
      nodeSelector: {nearcopy/cache: "true"}
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        # The kubelet creates the host's folder for root.
        - name: own-cache
          image: nearcopy
          command: [chown, "10001:10001", /var/cache/nearcopy]
          resources:
            limits: {cpu: 100m, memory: 32Mi}
          securityContext:
            runAsUser: 0
            runAsNonRoot: false
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL], add: [CHOWN]}
          volumeMounts:
            - {name: cache, mountPath: /var/cache/nearcopy}
        # One Secret holds every node's files, and an agent is to see only its own. A mount of a single
        # file would never be renewed, so this sidecar copies them.
        - name: own-credentials
          image: nearcopy
          restartPolicy: Always
          command:
            - sh
            - -c
            - |
              copy() { cmp -s "all/$1" "own/$2" || { cp -f "all/$1" own/.new && mv -f own/.new "own/$2"; }; }
              trap exit TERM
              while :; do
                copy ca.crt ca.crt; copy tokens.yaml tokens.yaml
                copy "$NODE.crt" tls.crt; copy "$NODE.key" tls.key; copy "$NODE.token" token
                sleep 2
              done
          workingDir: /run/credentials
          env:
            - {name: NODE, valueFrom: {fieldRef: {fieldPath: spec.nodeName}}}
          startupProbe: {exec: {command: [test, -e, /run/credentials/own/token]}, periodSeconds: 1, failureThreshold: 120}
          resources:
            limits: {cpu: 100m, memory: 32Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: credentials, mountPath: /run/credentials/all, readOnly: true}
            - {name: own-credentials, mountPath: /run/credentials/own}
      containers:
        - name: agent
          image: nearcopy
          args:
            - agent
            - --node=$(NODE)
            - --cache=/var/cache/nearcopy
            - --listen=0.0.0.0:7610
            - --advertise=https://$(NODE_IP):7610
            - --token-file=/run/credentials/token
            - --tls-ca=/run/credentials/ca.crt
            - --tls-cert=/run/credentials/tls.crt
            - --tls-key=/run/credentials/tls.key
            - --tokens=/run/credentials/tokens.yaml
          envFrom:
            - configMapRef: {name: nearcopy-agent}
          env:
            - {name: NODE, valueFrom: {fieldRef: {fieldPath: spec.nodeName}}}
            - {name: NODE_IP, valueFrom: {fieldRef: {fieldPath: status.hostIP}}}
            - name: NEARCOPY_MIRROR_SECRETS
              valueFrom: {secretKeyRef: {name: nearcopy-mirrors, key: secrets.yaml, optional: true}}
          ports:
            - {name: https, containerPort: 7610, hostPort: 7610}
          startupProbe: {httpGet: &health {path: /healthz, port: https, scheme: HTTPS}, periodSeconds: 2, failureThreshold: 150}
          readinessProbe: {httpGet: *health, timeoutSeconds: 5}
          livenessProbe: {httpGet: *health, timeoutSeconds: 5, failureThreshold: 6}
          resources:
            requests: {cpu: 500m, memory: 512Mi}
            limits: {cpu: "2", memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: cache, mountPath: /var/cache/nearcopy}
            - {name: tmp, mountPath: /tmp}
            - {name: own-credentials, mountPath: /run/credentials, readOnly: true}
      volumes:
        - {name: cache, hostPath: {path: /var/cache/nearcopy, type: DirectoryOrCreate}}
        - {name: credentials, secret: {secretName: nearcopy-agents, defaultMode: 0440}}
        - {name: own-credentials, emptyDir: {medium: Memory}}
        - {name: tmp, emptyDir: {}}
