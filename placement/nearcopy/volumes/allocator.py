"""Placing requests one at a time, for good. No file, socket or clock is touched here."""

import random
from collections.abc import Iterable, Mapping
from types import MappingProxyType

import numpy as np

from nearcopy.arrays import Flags
from nearcopy.errors import InputError, quoted
from nearcopy.model.allocation import Allocation
from nearcopy.model.checks import MAX_CAPACITY, check_name, check_number
from nearcopy.model.latency import LatencyMatrix
from nearcopy.volumes.pricing import Pricing
from nearcopy.volumes.sites import Geography, NoRoomError

POLICIES = ("priced", "nearest", "uniform", "proportional")


class Allocator:
    """Sites and what they hold. Sizes and capacities are whole numbers of one unit, such as bytes.

    ``allocations`` rebuilds an allocator from stored ones, in any order: they are all the state that
    matters. A site whose capacity has shrunk below what it holds keeps that, and takes no more.
    ``expected_fill`` tells ``priced`` what share of all capacity will be used in the end, if you know.
    Calls must not overlap: guard it with a lock if several threads share it.

    >>> latency = LatencyMatrix(("ams",), ("eu", "us"), [[5, 90]])
    >>> allocator = Allocator({"eu": 10, "us": 100}, latency)
    >>> allocator.allocate("vm-1", "ams", 12).parts
    (('eu', 10), ('us', 2))
    >>> allocator.release("vm-1").size, allocator.allocate("vm-2", "ams", 12, split=False).parts
    (12, (('us', 12),))
    """

    def __init__(
        self,
        sites: Mapping[str, int],
        latency: LatencyMatrix,
        *,
        policy: str = "priced",
        seed: int = 0,
        expected_fill: float | None = None,
        allocations: Iterable[Allocation] = (),
    ) -> None:
        if policy not in POLICIES:
            raise InputError(f"there is no policy {quoted(policy)}", f"use one of {', '.join(POLICIES)}")
        if expected_fill is not None:
            check_number(expected_fill, "the expected fill", 1)
        for site, capacity in sites.items():
            check_name(site, "a site")
            check_number(capacity, f"the capacity of {quoted(site)}", MAX_CAPACITY, whole=True)
        self._geography = Geography(sites, latency)
        self._capacity = np.array([int(sites[site]) for site in self._geography.sites], np.int64)
        self._room = self._capacity.copy()  # below 0 where a site holds more than its capacity
        self._free: int = sum(self._capacity.tolist())  # the sum of the room that is above 0
        self._policy, self._random = policy, random.Random(seed)
        expected_total = None if expected_fill is None else expected_fill * self._free
        self._pricing = Pricing(self._geography.latency, expected_total)
        self._allocations: dict[str, Allocation] = {}
        for allocation in allocations:
            self._restore(allocation)

    @property
    def allocations(self) -> Mapping[str, Allocation]:
        """A live, read-only view, by request."""
        return MappingProxyType(self._allocations)

    @property
    def used(self) -> dict[str, int]:
        """What each site holds."""
        return dict(zip(self._geography.sites, (self._capacity - self._room).tolist(), strict=True))

    def allocate(self, request: str, source: str, size: int, *, split: bool = True) -> Allocation:
        """Place a request whole, or raise ``NoRoomError`` and change nothing.

        Asking again for a request that is held gives the same answer. Asking for something else under
        its name raises ``InputError``.
        """
        check_name(request, "a request")
        if type(size) is not int or not 0 <= size <= MAX_CAPACITY:
            check_number(size, f"the size of {quoted(request)}", MAX_CAPACITY, whole=True)
            size = int(size)
        source_id = self._geography.source_id(source)
        if (held := self._allocations.get(request)) is not None:
            if (held.source, held.size) != (source, size) or (not split and len(held.parts) > 1):
                raise InputError(
                    f"the request {quoted(request)} is already held on other terms",
                    "release it first, or use another name",
                )
            return held
        most = self._free if split else max(int(self._room.max()), 0)
        if size > most:
            where = "all sites together have" if split else "no site has more than"
            cause = f"the request {quoted(request)} needs {size:,}, and {where} {most:,} free"
            raise NoRoomError(cause, "release volumes or add capacity", request)

        if self._policy == "priced":
            self._pricing.update(self._room, self._free)
        parts, unplaced = [], size
        while unplaced:
            site = self._choose(source_id, self._room > 0 if split else self._room >= size)
            amount = min(unplaced, int(self._room[site]))
            self._hold(source_id, site, amount)
            parts.append((self._geography.sites[site], amount))
            unplaced -= amount
        self._allocations[request] = allocation = Allocation(request, source, tuple(parts))
        return allocation

    def release(self, request: str) -> Allocation | None:
        """Free a request's room, and return what it held. None if it holds nothing, as on a repeat."""
        allocation = self._allocations.pop(request, None)
        if allocation is not None:
            source = self._geography.source_id(allocation.source)
            for site, size in allocation.parts:
                self._hold(source, self._geography.site_id(site), -size)
        return allocation

    def _choose(self, source: int, open_sites: Flags) -> int:
        if self._policy in ("priced", "nearest"):  # Under `nearest`, prices stay at 0.
            return int(np.where(open_sites, self._pricing.offers[source], np.inf).argmin())
        weights = open_sites * self._capacity if self._policy == "proportional" else open_sites
        ends = weights.cumsum(dtype=float)
        return int(ends.searchsorted((1 - self._random.random()) * ends[-1]))

    def _hold(self, source: int, site: int, amount: int) -> None:
        before = int(self._room[site])
        self._room[site] = before - amount
        self._free += max(before - amount, 0) - max(before, 0)
        self._pricing.observe(source, amount)

    def _restore(self, stored: Allocation) -> None:
        check_name(stored.request, "a request")
        if stored.request in self._allocations:
            raise InputError(f"the request {quoted(stored.request)} is stored twice")
        source = self._geography.source_id(stored.source)
        for site, size in stored.parts:
            check_number(size, f"a part of {quoted(stored.request)}", MAX_CAPACITY, whole=True)
            self._hold(source, self._geography.site_id(site), int(size))
        parts = tuple((site, int(size)) for site, size in stored.parts)
        self._allocations[stored.request] = Allocation(stored.request, stored.source, parts)
