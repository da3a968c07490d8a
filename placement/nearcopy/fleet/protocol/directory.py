"""Who holds what, and which holder is nearest.

The coordinator and watchers know every copy. An agent knows those that ``coverage`` gives it.
"""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple
from urllib.parse import quote
from zlib import crc32

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from nearcopy.arrays import Flags, Floats, Ints, run_starts
from nearcopy.fleet.protocol.pool_messages import NO_ROUTES, Routes, members, pool_named
from nearcopy.fleet.protocol.purges import forgotten
from nearcopy.fleet.protocol.sync_messages import (
    UNKNOWN,
    DirectoryUpdate,
    Holdings,
    Member,
    ObjectInfo,
    canonical,
    spellings,
)
from nearcopy.holders.coverage import Coverage, coverage_of
from nearcopy.holders.entries import (
    MEMBER_BITS,
    MEMBER_MASK,
    EntryChanges,
    EntryTable,
    combined,
    key_of,
    keys_of,
)
from nearcopy.model import Disk, Topology

DEFAULT_HOLDERS = 3

_MOST_CACHED_RANKS = 4_000_000  # over all views
# Holders are sorted by one integer: the distance, then a lot of 16 bits, then the member's number.
_DISTANCE_SHIFT, _OBJECT_SHIFT = 32, 39
_MIXER, _LOT_SHIFT, _WORD = 0x9E3779B97F4A7C15, 48, (1 << 64) - 1
_NEXT_HAS_SLASH = re.compile("\0/")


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
    """The members as one source sees them, whether they are live or not."""

    distances: NDArray[np.int8]  # by member: the rank of its latency, 0 for the source, -1 if out of reach
    latencies: Floats  # by member
    salt: int  # of the source's lots


class Located(NamedTuple):
    """The answer to a batch, as columns. The first object's holders are the first ``counts[0]`` indexes."""

    counts: Ints
    indexes: Ints  # into ``holders``
    holders: list[Holder]


class Directory:
    """Members are numbered as ``pool_messages.members`` lists them, and copies are kept as entries.

    An entry's key is that of the name as its holder spelled it. Whatever takes a name finds both spellings.
    """

    def __init__(self) -> None:
        self.topology: Topology | None = None
        self.members: dict[str, Member] = {}
        self.catalog: dict[str, ObjectInfo] = {}
        self.catalog_digest = 0  # equal for equal catalogs
        self.disks: dict[str, Disk] = {}
        self.routes: dict[str, Routes] = {}  # by pool
        self.table = EntryTable()
        self.coverage: Coverage | None = None  # None if every copy is known
        self.names: Sequence[str] = ()  # by member
        self.numbers: Mapping[str, int] = {}
        self._live: Flags = np.zeros(0, np.bool_)
        self._salts: Ints = np.zeros(0, np.int64)  # by member
        self._views: dict[str, _View] = {}
        self._may_have_slashes = False  # whether any entry may be of a name with a leading slash

    def apply(self, update: DirectoryUpdate) -> EntryChanges:
        """Returns the changes that ``update.holdings`` stand for."""
        if update.snapshot:
            self._start_over(update)
        if update.topology and update.topology is not self.topology:
            self._set_topology(update.topology, renumber=not update.snapshot)
        for name, member in update.members.items():
            if (number := self.numbers.get(name)) is not None:
                self.members[name], self._live[number] = member, member.live
        if update.catalog is not self.catalog:
            for name, info in update.catalog.items():
                if (old := self.catalog.get(name)) is not None:
                    self.catalog_digest ^= _digest(name, old)
                self.catalog_digest ^= _digest(name, info)
                self.catalog[name] = info
            for name in forgotten(self.catalog, update.catalog):
                self.catalog_digest ^= _digest(name, self.catalog.pop(name))
        self.routes.update(update.routes)
        if not self._may_have_slashes:
            has_unnamed = update.entries is not None
            self._may_have_slashes = has_unnamed or any(_any_slash(part.added) for part in update.holdings)
        changes = self._changes(update.holdings) if update.holdings else EntryChanges()
        for part in (changes, update.entries):
            if part and part.size:
                self.table.apply(part)
        return changes

    def _start_over(self, update: DirectoryUpdate) -> None:
        self.members, self.routes = {}, {}
        self._live[:] = False
        if update.catalog is not self.catalog:
            self.catalog, self.catalog_digest = {}, 0
        if update.kept_buckets is None:
            self.table = EntryTable()
            self._may_have_slashes = False
        else:
            self.table.keep_buckets(update.kept_buckets)
        self.coverage = (
            coverage_of(update.topology, update.reach) if update.topology and update.reach else None
        )

    def _set_topology(self, topology: Topology, *, renumber: bool) -> None:
        names = members(topology)
        numbers = dict(zip(names, range(len(names)), strict=True))
        if renumber and self.names and names != self.names:
            self.table.renumber(np.array([numbers.get(name, -1) for name in self.names]))
        self.topology, self.names, self.numbers, self._views = topology, names, numbers, {}
        self._salts = keys_of(names)
        self.disks = {disk.name: disk for pool in topology.pools for disk in pool.disks}
        self.members = {name: member for name, member in self.members.items() if name in numbers}
        self._live = np.zeros(len(names), np.bool_)
        self._live[[numbers[name] for name, member in self.members.items() if member.live]] = True

    def _changes(self, holdings: Sequence[Holdings]) -> EntryChanges:
        return combined(
            [
                EntryChanges(*(keys_of(names) | self.numbers[node] for names in (added, removed)))
                for node, added, removed in holdings
                if node in self.numbers
            ]
        )

    def __contains__(self, name: str) -> bool:
        return any(each in self.catalog or self.table.holders(key_of(each)) for each in spellings(name))

    def info(self, name: str) -> ObjectInfo:
        """A store of release 0.1 may have an entry under the other spelling only."""
        if not self.catalog:
            return UNKNOWN
        return self.catalog.get(name) or self.catalog.get(spellings(name)[-1], UNKNOWN)

    def nearest(self, source: str, name: str, limit: int = DEFAULT_HOLDERS, turn: int = 0) -> list[Holder]:
        """Up to ``limit`` live holders of ``name``, nearest to the node ``source`` first.

        Equally near ones are ordered by lot, which differs with the source, the object and the ``turn``.
        With an empty ``source`` all are equally near. An unknown one raises InputError.
        Nodes see only nodes, and a disk only the disks of its pool.
        """
        name = canonical(name)
        key = key_of(name)
        holders = self.table.holders(key)
        if self._may_have_slashes:
            holders = [*{*holders, *self.table.holders(key_of(spellings(name)[-1]))}]
        return self._nearest_among(holders, source, key, limit, turn)

    def nearest_to_key(self, source: str, key: int, limit: int, turn: int = 0) -> list[Holder]:
        """``nearest``, for one spelling."""
        return self._nearest_among(self.table.holders(key), source, key, limit, turn)

    def _nearest_among(
        self, holders: list[int], source: str, key: int, limit: int, turn: int
    ) -> list[Holder]:
        view = self._view(source)
        distances, live, salts = view.distances.data, self._live.data, self._salts.data
        usable = [member for member in holders if live[member] and distances[member] >= 0]
        if len(usable) > 1:
            draw = key ^ view.salt ^ (turn * _MIXER & _WORD)
            usable.sort(key=lambda m: (distances[m], ((draw ^ salts[m]) * _MIXER & _WORD) >> _LOT_SHIFT, m))
        return [self._holder(view, member) for member in usable[:limit]]

    def nearest_of_all(
        self, source: str, names: Sequence[str], limit: int, most_copies: int | None = None
    ) -> Located:
        """``nearest`` for a batch. It stops short of ``most_copies``, but answers at least one name."""
        view, spelled = self._view(source), self._keys_by_spelling(names)
        if most_copies is not None and spelled.size * len(self.names) > most_copies:
            copies = self.table.counts_of(spelled.ravel()).reshape(spelled.shape).sum(axis=0)
            spelled = spelled[:, : max(int(copies.cumsum().searchsorted(most_copies, "right")), 1)]
        keys = spelled[0]
        asked, holders = self.table.holders_of_all(spelled.ravel())
        if self._may_have_slashes:
            asked %= max(len(keys), 1)
        distances = view.distances[holders].astype(np.int64)
        lots = ((keys ^ view.salt)[asked] ^ self._salts[holders]).view(np.uint64) * np.uint64(_MIXER)
        rows = (lots >> np.uint64(_LOT_SHIFT)).view(np.int64) << MEMBER_BITS
        rows |= (asked << _OBJECT_SHIFT) | (distances << _DISTANCE_SHIFT) | holders
        rows = rows[self._live[holders] & (distances >= 0)]
        rows.sort()
        if self._may_have_slashes:  # A member may hold both spellings.
            rows = rows[run_starts(rows)]
        counts = np.bincount(asked := rows >> _OBJECT_SHIFT, minlength=len(keys))
        places = np.arange(len(rows)) - (counts.cumsum() - counts)[asked]
        chosen = rows[places < limit] & MEMBER_MASK
        used = np.bincount(chosen, minlength=len(self.names)) > 0
        found = [self._holder(view, member) for member in np.flatnonzero(used).tolist()]
        return Located(np.minimum(counts, limit), used.cumsum()[chosen] - 1, found)

    def _keys_by_spelling(self, names: Sequence[str]) -> Ints:
        """A row of the canonical names' keys, and one of the other spellings' if any copy may have one."""
        if _any_slash(names):
            names = [*map(canonical, names)]
        if not self._may_have_slashes:
            return keys_of(names)[None]
        return np.stack([keys_of(names), keys_of([spellings(name)[-1] for name in names])])

    def shares(self, pool: str, name: str, *, stand_in: bool = False) -> list[DiskShare]:
        """The live disks of ``pool`` that hold ``name``, largest share first. The shares add up to 1.

        If there are none, ``stand_in`` asks for a disk that will relay the object.
        """
        assert self.topology is not None
        found = pool_named(self.topology, pool)
        source, routes = found.disks[0].name, self.routes.get(found.name, NO_ROUTES)
        holders = self.nearest(source, name, len(found.disks))
        if stand_in and not holders:
            live = [holder for disk in routes.stand_ins if (holder := self.peer(source, disk))]
            # The same disk for everyone, so that concurrent reads share one fetch.
            holders = [live[crc32(canonical(name).encode(errors="replace")) % len(live)]] if live else []
        planned = [routes.clients.get(each, {}) for each in spellings(name)]
        weights = [sum(clients.get(holder.node, 0) for clients in planned) for holder in holders]
        weights = weights if any(weights) else [1] * len(holders)
        total = sum(weights)
        shares = [
            DiskShare(h.node, h.url, weight / total) for h, weight in zip(holders, weights, strict=True)
        ]
        return sorted(shares, key=lambda share: (-share.share, share.disk))

    def peer(self, source: str, node: str) -> Holder | None:
        """``node`` as ``source`` sees it, if it is live."""
        view, member = self._view(source), self.numbers.get(node)
        if member is None or not self._live[member] or view.distances[member] < 0:
            return None
        return self._holder(view, member)

    def _holder(self, view: _View, member: int) -> Holder:
        name = self.names[member]
        return Holder(name, self.members[name].url, view.latencies.item(member))

    def _view(self, source: str) -> _View:
        if (view := self._views.get(source)) is None:
            if len(self._views) * len(self.names) > _MOST_CACHED_RANKS:
                self._views = {}
            view = self._views[source] = self._new_view(source)
        return view

    def _new_view(self, source: str) -> _View:
        topology, latencies = self.topology, np.zeros(len(self.names))
        distances = np.full(len(self.names), -1, np.int8)
        if topology is not None and source in self.disks:
            (pool,) = (pool for pool in topology.pools if self.disks[source] in pool.disks)
            distances[[self.numbers[disk.name] for disk in pool.disks]] = 1
        elif topology is not None:
            count = len(topology.nodes)
            if source:
                latencies[:count] = topology.latencies(source)
            distances[:count] = 1 + np.unique(latencies[:count]).searchsorted(latencies[:count])
        if source in self.numbers:
            distances[self.numbers[source]] = 0
        return _View(distances, latencies, xxh3_64_intdigest(source.encode(errors="replace"), seed=1) >> 1)


def _any_slash(names: Sequence[str]) -> bool:
    """False only if no name has a leading slash. One search is quicker than a look at each."""
    return bool(names) and (names[0][:1] == "/" or _NEXT_HAS_SLASH.search("\0".join(names)) is not None)


def _digest(name: str, info: ObjectInfo) -> int:
    return xxh3_64_intdigest(f"{info.generation}/{info.sha256}/{info.size}/{name}".encode())
