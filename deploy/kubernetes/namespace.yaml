apiVersion: v1
kind: Namespace
metadata:
  name: nearcopy
  labels:
    # The agents use a host's port and disk, which the stricter levels forbid.
    pod-security.kubernetes.io/enforce: privileged
