"""Which copy serves a request, and what that copy is worth to it."""

from collections.abc import Iterable
from typing import NamedTuple

from nearcopy.model import Topology


class Route(NamedTuple):
    node: str | None  # None for the origin
    latency: float
    saving: float  # what the request would have paid more without that copy


class Router:
    """Routes the requests that arrive at one node."""

    def __init__(self, topology: Topology, node: str) -> None:
        self._node = node
        self._origin = float(topology.origin_latency)
        self._latencies: dict[str, float] = dict(
            zip(topology.nodes, topology.latencies(node).tolist(), strict=True)
        )

    def route(self, holders: Iterable[str]) -> Route:
        """The nearest of ``holders``. Of equals, this node comes first, and then the first by name."""
        nearest: str | None = None
        best = second = self._origin
        for holder in holders:
            latency = self._latencies.get(holder)
            if latency is None:  # It has left the fleet.
                continue
            if latency < best or nearest is None:
                nearest, best, second = holder, latency, best
            elif latency < second:
                second = latency
            if latency == best and nearest != self._node and (holder < nearest or holder == self._node):
                nearest = holder
        return Route(nearest, best, second - best)
