# Two coordinators on a PostgreSQL store of yours. docs/deployment.md has the steps.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources: [services.yaml]

configMapGenerator:
  - name: nearcopy-agent
    behavior: merge
    literals: ["NEARCOPY_COORDINATOR=coordinator-0:7600,coordinator-1:7600"]

patches:
  - patch: |
      apiVersion: apps/v1
      kind: StatefulSet
      metadata:
        name: coordinator
      spec:
        replicas: 2
        template:
          spec:
            affinity:
              podAntiAffinity:
                requiredDuringSchedulingIgnoredDuringExecution:
                  - topologyKey: kubernetes.io/hostname
                    labelSelector:
                      matchLabels: {app.kubernetes.io/name: nearcopy-coordinator}
            containers:
              - name: coordinator
                env:
                  - {name: NEARCOPY_STORE, valueFrom: {secretKeyRef: {name: nearcopy-store, key: url}}}
