"""Tells the decisions of clients' requests. Hits go in batches, but always before the policy decides."""

from nearcopy.fleet.protocol.sync_messages import MirrorTraffic
from nearcopy_agent import clock
from nearcopy_agent.decisions.node_state import NodeState
from nearcopy_agent.fetching.peers import Peers

# Crediting an object takes about 20 µs, however many its hits, so a busy agent does it less often.
_CREDIT_SECONDS, _FEW_OBJECTS, _MOST_OBJECTS = 1.0, 100, 1536


class _Hits:
    __slots__ = ("count", "read", "size")

    def __init__(self, size: int) -> None:
        self.size = size
        self.count = 0
        self.read = 0


class RequestBook:
    def __init__(self, node: NodeState, peers: Peers) -> None:
        self._node = node
        self._counter = node.request_counts
        self._peers = peers
        self._hits: dict[str, _Hits] = {}
        self._credited_at = 0.0

    @property
    def needs_bytes(self) -> bool:
        """Whether a request can be counted only once it is known how much was read."""
        return self._counter.weighs_bytes

    def hit(self, name: str, size: int, read: int, count: int = 1) -> None:
        hits = self._hits.get(name)
        if hits is None:
            if len(self._hits) >= _MOST_OBJECTS:
                self.credit()
            hits = self._hits[name] = _Hits(size)
        hits.count += count
        hits.read += read

    def missed(self, name: str, size: int | None, read: int, source: str) -> None:
        """``source`` is `local` for one that loose pieces answered."""
        self._counter.count_sources(source, 1)
        if size is not None and self._counter.by_object:
            self._counter.count_object(self._node.spelling(name), size, 1, read)

    def count_mirror(self, traffic: MirrorTraffic) -> None:
        self._counter.count_mirror(traffic)

    def credit_if_due(self) -> None:
        if len(self._hits) < _FEW_OBJECTS or clock.now() > self._credited_at + _CREDIT_SECONDS:
            self.credit()

    def credit(self) -> None:
        if not self._hits:
            return
        self._credited_at = clock.now()
        waiting, self._hits = self._hits, {}
        self._counter.count_sources("local", sum([hits.count for hits in waiting.values()]))
        for name, hits in waiting.items() if self._counter.by_object else ():
            self._counter.count_object(self._node.spelling(name), hits.size, hits.count, hits.read)
            self._node.hit(name, self._peers.own_saving(name), hits.count, hits.read)
