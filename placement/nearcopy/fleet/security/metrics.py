"""Prometheus metrics of a daemon's credentials."""

from collections.abc import Iterator

from prometheus_client import Metric
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from nearcopy.fleet.security.access import Gate


class CredentialsCollector(Collector):
    def __init__(self, gate: Gate) -> None:
        self._gate = gate

    def collect(self) -> Iterator[Metric]:
        expiry = GaugeMetricFamily(
            "nearcopy_certificate_expiry_timestamp_seconds",
            "When the certificate in use expires, and when its authority does.",
            labels=["kind"],
        )
        for kind, time in self._gate.tls.expiries().items() if self._gate.tls else ():
            expiry.add_metric([kind], time.timestamp())
        yield expiry
        yield GaugeMetricFamily(
            "nearcopy_credentials_unusable",
            "Whether renewed files of credentials are refused, so that older ones stay in use.",
            self._gate.has_unusable_files,
        )
