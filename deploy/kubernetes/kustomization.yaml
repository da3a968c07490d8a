apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: nearcopy
resources: [namespace.yaml, coordinator.yaml, agents.yaml, ray.yaml]
# For two coordinators on PostgreSQL:
#components: [standby]

# The image that you built and pushed.
images:
  - {name: nearcopy, newName: registry.example/nearcopy, newTag: 0.3.0}

configMapGenerator:
  - name: nearcopy-topology
    files: [topology.yaml]
  - name: nearcopy-agent
    literals:
      - NEARCOPY_ORIGIN=https://origin.example/files
      - NEARCOPY_MAX_BYTES=100GB
      - NEARCOPY_COORDINATOR=coordinator:7600
