"""Who holds what, and which holder is nearest. The coordinator, agents and watchers each keep one."""

from collections.abc import Iterable
from typing import NamedTuple
from urllib.parse import quote
from zlib import crc32

from nearcopy.fleet.protocol.pool_messages import NO_ROUTES, Routes, pool_named
from nearcopy.fleet.protocol.sync_messages import UNKNOWN, DirectoryUpdate, Member, ObjectInfo
from nearcopy.model import Disk, Pool, Topology

DEFAULT_HOLDERS = 3


class Holder(NamedTuple):
    """A live node that holds a copy, its agent's base URL, and the latency to it."""

    node: str
    url: str
    latency: float

    def object_url(self, name: str) -> str:
        """Where this holder serves the object ``name``."""
        return _object_url(self.url, name)


class DiskShare(NamedTuple):
    """A live disk, its agent's base URL, and the part of an object's reads that it should take."""

    disk: str
    url: str
    share: float

    def object_url(self, name: str) -> str:
        """Where this disk serves the object ``name``."""
        return _object_url(self.url, name)


def _object_url(base: str, name: str) -> str:
    return f"{base}/objects/{quote(name, safe='')}"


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
        self.disks: dict[str, Disk] = {}
        self._pools: dict[str, Pool] = {}  # by disk
        self._routes: dict[str, Routes] = {}  # by pool
        self._holders: dict[str, int] = {}  # never 0
        self._bits: dict[str, int] = {}  # a node keeps its bit until the next snapshot
        self._views: dict[str, _View] = {}

    def apply(self, update: DirectoryUpdate) -> None:
        if update.snapshot:
            self.members, self.catalog, self._holders, self._bits, self._routes = {}, {}, {}, {}, {}
        if update.topology:
            self._pools = {disk.name: pool for pool in update.topology.pools for disk in pool.disks}
            self.disks = {disk.name: disk for pool in update.topology.pools for disk in pool.disks}
        if update.snapshot or update.topology or update.members:
            self.topology = update.topology or self.topology
            self.members.update(update.members)
            self._views = {}
        self.catalog.update(update.catalog)
        self._routes.update(update.routes)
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

    def holder_sets(self, names: Iterable[str]) -> list[int | None]:
        """Keys that are equal for objects with the same holders, until the next update."""
        return [*map(self._holders.get, names)]

    def nearest(self, source: str, name: str, limit: int = DEFAULT_HOLDERS) -> list[Holder]:
        """Up to ``limit`` live holders of ``name``, nearest to the node ``source`` first.

        With an empty ``source`` all are equally near. An unknown one raises InputError.
        Nodes see only nodes, and a disk only the disks of its pool.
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

    def shares(self, pool: str, name: str, *, stand_in: bool = False) -> list[DiskShare]:
        """The live disks of ``pool`` that hold ``name``, largest share first. The shares add up to 1.

        If there are none, ``stand_in`` asks for a disk that will relay the object.
        """
        assert self.topology is not None
        found = pool_named(self.topology, pool)
        source, routes = found.disks[0].name, self._routes.get(found.name, NO_ROUTES)
        holders = self.nearest(source, name, len(found.disks))
        if stand_in and not holders:
            live = [holder for disk in routes.stand_ins if (holder := self.peer(source, disk))]
            # The same disk for everyone, so that concurrent reads share one fetch.
            holders = [live[crc32(name.encode(errors="replace")) % len(live)]] if live else []
        clients = routes.clients.get(name, {})
        weights = [clients.get(holder.node, 0) for holder in holders]
        weights = weights if any(weights) else [1] * len(holders)
        total = sum(weights)
        shares = [
            DiskShare(h.node, h.url, weight / total) for h, weight in zip(holders, weights, strict=True)
        ]
        return sorted(shares, key=lambda share: (-share.share, share.disk))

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
        if pool := self._pools.get(source):
            return self._pool_view(pool)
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

    def _pool_view(self, pool: Pool) -> _View:
        holder_of = {
            self._bit(disk.name): Holder(disk.name, member.url, 0.0)
            for disk in pool.disks
            if (member := self.members.get(disk.name)) and member.live
        }
        view = _View([sum(holder_of)], holder_of)
        self._views.update((disk.name, view) for disk in pool.disks)
        return view
