"""Who holds what, and which holder is nearest. The coordinator, agents and watchers each keep one."""

from typing import NamedTuple
from urllib.parse import quote

from nearcopy.fleet.messages import UNKNOWN, DirectoryUpdate, Member, ObjectInfo
from nearcopy.model import Topology

DEFAULT_HOLDERS = 3


class Holder(NamedTuple):
    """A live node that holds a copy, its agent's base URL, and the latency to it."""

    node: str
    url: str
    latency: float

    def object_url(self, name: str) -> str:
        """Where this holder serves the object ``name``."""
        return f"{self.url}/objects/{quote(name, safe='')}"


class _View(NamedTuple):
    """The live nodes as one source sees them."""

    rings: list[int]  # sets of equally distant nodes, nearest first
    holder_of: dict[int, Holder]  # by bit


class Directory:
    """A set of nodes is an integer with one bit for each, so a lookup is a few ANDs."""

    def __init__(self) -> None:
        self.topology: Topology | None = None
        self.members: dict[str, Member] = {}
        self.catalog: dict[str, ObjectInfo] = {}
        self._holders: dict[str, int] = {}  # never 0
        self._bits: dict[str, int] = {}  # a node keeps its bit until the next snapshot
        self._views: dict[str, _View] = {}

    def apply(self, update: DirectoryUpdate) -> None:
        if update.snapshot:
            self.members, self.catalog, self._holders, self._bits = {}, {}, {}, {}
        if update.snapshot or update.topology or update.members:
            self.topology = update.topology or self.topology
            self.members.update(update.members)
            self._views = {}
        self.catalog.update(update.catalog)
        holders = self._holders
        for node, added, removed in update.holdings:
            bit = self._bit(node)
            for name in added:
                holders[name] = holders.get(name, 0) | bit
            for name in removed:
                if rest := holders.get(name, 0) & ~bit:
                    holders[name] = rest
                else:
                    holders.pop(name, None)

    def __contains__(self, name: str) -> bool:
        return name in self._holders or name in self.catalog

    def info(self, name: str) -> ObjectInfo:
        return self.catalog.get(name, UNKNOWN)

    def holder_set(self, name: str) -> int:
        """A key that is equal for objects with the same holders, until the next update."""
        return self._holders.get(name, 0)

    def nearest(self, source: str, name: str, limit: int = DEFAULT_HOLDERS) -> list[Holder]:
        """Up to ``limit`` live holders of ``name``, nearest to the node ``source`` first.

        With an empty ``source`` all are equally near. An unknown one raises InputError.
        """
        rings, holder_of = self._views.get(source) or self._view(source)
        found: list[Holder] = []
        if holders := self._holders.get(name):
            for ring in rings:
                left = holders & ring
                while left:
                    bit = left & -left
                    found.append(holder_of[bit])
                    if len(found) == limit:
                        return found
                    left ^= bit
        return found

    def peer(self, source: str, node: str) -> Holder | None:
        """``node`` as ``source`` sees it, if it is live."""
        _, holder_of = self._views.get(source) or self._view(source)
        return holder_of.get(self._bits.get(node, 0))

    def _bit(self, node: str) -> int:
        return self._bits.setdefault(node, 1 << len(self._bits))

    def _view(self, source: str) -> _View:
        rings: list[int] = []
        holder_of: dict[int, Holder] = {}
        if self.topology is None:
            return _View(rings, holder_of)
        names, tree = self.topology.names, self.topology.tree
        # Each step up adds the vertices under the group that were not under the one before.
        start = stop = self.topology.vertex(source) if source else 0
        for group in self.topology.ancestry(source) if source else [0]:
            end, latency, ring = int(tree.end[group]), float(tree.latency[group]) if source else 0.0, 0
            for node in (*names[group:start], *names[stop:end]):
                if (member := self.members.get(node)) and member.live:
                    ring |= self._bit(node)
                    holder_of[self._bit(node)] = Holder(node, member.url, latency)
            start, stop = group, end
            # Ties go to the bits after the source's own, so that sources favour different holders.
            earlier = ring & (self._bit(source) - 1) if source else 0
            rings += [part for part in (ring ^ earlier, earlier) if part]
        self._views[source] = _View(rings, holder_of)
        return self._views[source]
