"""Each mirror's traffic, summed over the agents' reports."""

from nearcopy.fleet.protocol.sync_messages import MirrorTraffic, Traffic, add_traffic
from nearcopy.model import Topology


class MirrorTotals:
    def __init__(self) -> None:
        self._by_path: dict[str, MirrorTraffic] = {}

    def add(self, traffic: Traffic, topology: Topology) -> None:
        for more in traffic.mirrors:
            if any(mirror.path == more.path for mirror in topology.mirrors):
                add_traffic(self._by_path, more)

    def of(self, topology: Topology) -> tuple[MirrorTraffic, ...]:
        return tuple(self._by_path.get(m.path) or MirrorTraffic(m.path) for m in topology.mirrors)
