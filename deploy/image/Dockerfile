# From the repository's root: docker build -f deploy/image/Dockerfile -t nearcopy:0.3.0 .
# A container needs to write only to /tmp and to its volume.
FROM python:3.11-slim-bookworm AS build

# The machine that builds the image may have another processor than those that run it.
ENV NUMBA_CPU_NAME=generic NUMBA_CACHE_DIR=/opt/kernels
WORKDIR /src
COPY . .
RUN python -m venv /opt/nearcopy \
    && /opt/nearcopy/bin/pip install --no-cache-dir . \
    && /opt/nearcopy/bin/python deploy/image/compile_kernels.py \
    && chmod -R a+rX /opt/kernels

FROM python:3.11-slim-bookworm

COPY --from=build /opt/nearcopy /opt/nearcopy
COPY --from=build /opt/kernels /opt/kernels
COPY --chmod=755 deploy/image/entrypoint.sh /usr/local/bin/nearcopy-entrypoint
COPY --chmod=755 deploy/image/healthy.py /usr/local/bin/nearcopy-healthy
# Without this file in its home, a Ray head calls cloud metadata addresses.
# The link is for KubeRay, which runs `ray` in a login shell and so loses PATH.
RUN useradd --uid 10001 --user-group --no-log-init --home-dir /home/nearcopy nearcopy \
    && install -d -o nearcopy -g nearcopy -m 700 /home/nearcopy /var/lib/nearcopy /var/cache/nearcopy \
    && echo '{}' > /home/nearcopy/ray_bootstrap_config.yaml \
    && ln -s /opt/nearcopy/bin/ray /usr/local/bin/ray

ENV PATH=/opt/nearcopy/bin:$PATH \
    HOME=/home/nearcopy \
    XDG_CACHE_HOME=/tmp/cache \
    NUMBA_CPU_NAME=generic \
    NUMBA_CACHE_DIR=/tmp/kernels \
    RAY_AUTH_MODE=token \
    RAY_USAGE_STATS_ENABLED=0 \
    RAY_USAGE_STATS_REPORT_URL="" \
    RAY_ENABLE_UV_RUN_RUNTIME_ENV=0
USER 10001:10001
EXPOSE 7600 7601 7610
ENTRYPOINT ["nearcopy-entrypoint", "nearcopy"]
CMD ["--help"]
