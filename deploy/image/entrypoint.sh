#!/bin/sh
# Numba ignores a cache that it cannot write to, so the compiled kernels move off the read-only root.
set -eu
mkdir -p "$NUMBA_CACHE_DIR"
cp -R /opt/kernels/. "$NUMBA_CACHE_DIR"
exec "$@"
