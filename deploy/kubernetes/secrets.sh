#!/bin/sh
# Prints the Secrets for a folder from `nearcopy credentials`. The authority's key and the admin's token stay out.
set -eu
cd "${1:?usage: secrets.sh FOLDER | kubectl apply --server-side -f -}"

secret() {
  echo ---
  kubectl create secret generic "$@" --namespace=nearcopy --dry-run=client --output=yaml
}

secret nearcopy-coordinator --from-file=ca.crt,tokens.yaml,coordinator.crt,coordinator.key
secret nearcopy-agents --from-file=ca.crt,tokens.yaml,agents
secret nearcopy-ray --from-file=ray.token
if [ -e store.url ]; then
  secret nearcopy-store --from-file=url=store.url
fi
