"""A whole list of requests: placed in order of arrival, or all at once with hindsight."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from nearcopy.errors import InputError, quoted
from nearcopy.model.checks import MAX_CAPACITY, MAX_TOTAL, check_name, check_number, check_unique
from nearcopy.model.latency import LatencyMatrix
from nearcopy.volumes.allocator import Allocator
from nearcopy.volumes.sites import Geography, NoRoomError, Request
from nearcopy.volumes.transport import linear_program, primal_dual

_METHODS = {"primal-dual": primal_dual, "lp": linear_program}
_MAX_DECIMALS = 12


@dataclass(frozen=True)
class Placement:
    parts: tuple[tuple[str, str, float], ...]  # (request, site, size), in order of arrival
    cost: float  # the sum of size × latency


@dataclass(frozen=True)
class Optimum(Placement):
    """The cheapest placement, with the dual solution that proves it.

    No price is negative, and no source's value is above its latency to a site plus that site's price.
    So no placement costs less than Σ value × size − Σ price × capacity, which equals ``cost``.
    """

    source_values: Mapping[str, float]
    site_prices: Mapping[str, float]


def place(
    sites: Mapping[str, float],
    latency: LatencyMatrix,
    requests: Iterable[tuple[str, str, float]],
    *,
    policy: str = "priced",
    seed: int = 0,
    expected_fill: float | None = None,
) -> Placement:
    """Place (name, source, size) requests in order, each before the next is seen, as ``Allocator`` does.

    ``sites`` gives capacities. Sizes may have decimals. ``NoRoomError`` names the first request that
    does not fit.

    >>> latency = LatencyMatrix(("ams", "lon"), ("eu", "us"), [[5, 20], [9, 90]])
    >>> place({"eu": 1, "us": 1}, latency, [("a", "ams", 1), ("b", "lon", 1)], policy="nearest").cost
    95.0
    """
    batch = _Batch(sites, latency, requests)
    allocator = Allocator(batch.capacity, latency, policy=policy, seed=seed, expected_fill=expected_fill)
    parts = [
        (request, batch.geography.site_id(site), amount)
        for request, ((name, source, _), size) in enumerate(zip(batch.requests, batch.sizes, strict=True))
        for site, amount in allocator.allocate(name, source, size).parts
    ]
    return batch.placement(parts)


def optimum(
    sites: Mapping[str, float],
    latency: LatencyMatrix,
    requests: Iterable[tuple[str, str, float]],
    *,
    method: str = "primal-dual",
) -> Optimum:
    """The cheapest placement of all the requests, by ``primal-dual`` or as an ``lp`` on HiGHS.

    Requests from one source are alike, so the work follows sources × sites, not the number of requests.

    >>> latency = LatencyMatrix(("ams", "lon"), ("eu", "us"), [[5, 20], [9, 90]])
    >>> best = optimum({"eu": 1, "us": 1}, latency, [("a", "ams", 1), ("b", "lon", 1)])
    >>> best.cost, best.site_prices
    (29.0, {'eu': 15.0, 'us': 0.0})
    """
    if method not in _METHODS:
        raise InputError(f"there is no method {quoted(method)}", f"use one of {', '.join(_METHODS)}")
    batch = _Batch(sites, latency, requests)
    geography, total = batch.geography, sum(batch.sizes)
    supply = np.zeros(len(geography.sources), np.int64)
    np.add.at(supply, batch.sources, np.array(batch.sizes, np.int64))
    # A site that can hold everything and more is never full, so its price is 0 whatever its true capacity.
    capacity = np.array([min(batch.capacity[site], total + 1) for site in geography.sites], np.int64)
    flow = _METHODS[method](geography.latency, supply, capacity)

    # Each source's requests take, in turn, what the flow gives that source: the nearest site first.
    shares = [
        [[site, int(row[site])] for site in sorted(np.flatnonzero(row).tolist(), key=lambda s: -near[s])]
        for row, near in zip(flow.amounts, geography.latency, strict=True)
    ]
    parts = []
    for request, (source, unplaced) in enumerate(zip(batch.sources.tolist(), batch.sizes, strict=True)):
        while unplaced:
            share = shares[source][-1]
            amount = min(unplaced, share[1])
            parts.append((request, share[0], amount))
            unplaced -= amount
            share[1] -= amount
            if not share[1]:
                shares[source].pop()
    placement = batch.placement(parts)
    values = (geography.latency + flow.prices).min(axis=1)
    return Optimum(
        placement.parts,
        placement.cost,
        dict(zip(geography.sources, values.tolist(), strict=True)),
        dict(zip(geography.sites, flow.prices.tolist(), strict=True)),
    )


class _Batch:
    """Checked input, in a decimal unit so small that every size is whole: 0.1 and 0.2 then fit in 0.3."""

    def __init__(
        self, sites: Mapping[str, float], latency: LatencyMatrix, requests: Iterable[tuple[str, str, float]]
    ) -> None:
        self.requests = [Request(*request) for request in requests]
        for site, capacity in sites.items():
            check_name(site, "a site")
            check_number(capacity, f"the capacity of {quoted(site)}", MAX_CAPACITY)
        for name, _, size in self.requests:
            check_name(name, "a request")
            if type(size) not in (int, float) or not 0 <= size <= MAX_TOTAL:
                check_number(size, f"the size of {quoted(name)}", MAX_TOTAL)
        check_unique((request.name for request in self.requests), "request")
        self.geography = Geography(sites, latency)
        self.sources = np.array([self.geography.source_id(r.source) for r in self.requests], np.int64)
        sizes = np.array([request.size for request in self.requests], float)
        if sizes.sum() > MAX_TOTAL:
            raise InputError(f"the sizes add up to more than {MAX_TOTAL:,}", "use a larger unit")

        numbers = np.concatenate([sizes, np.array(list(sites.values()), float)])
        self.scale = 1
        while (
            self.scale < 10**_MAX_DECIMALS
            and sizes.sum() * self.scale * 10 <= MAX_TOTAL / 8
            and not np.array_equal((numbers * self.scale).round() / self.scale, numbers)
        ):
            self.scale *= 10
        self.sizes: list[int] = np.maximum((sizes * self.scale).round(), sizes > 0).astype(np.int64).tolist()
        # Sites too vast to count in this unit shrink by one factor, and can still hold everything.
        scaled = {site: round(float(capacity) * self.scale) for site, capacity in sites.items()}
        shrink, ample = 1 + max(scaled.values()) // MAX_CAPACITY, 2 * sum(self.sizes) + 1
        self.capacity = {site: min(room, max(room // shrink, ample)) for site, room in scaled.items()}
        self._check_room()

    def _check_room(self) -> None:
        free = sum(self.capacity.values())
        for (name, _, size), scaled in zip(self.requests, self.sizes, strict=True):
            if scaled > free:
                left = f"{free / self.scale:,.15g}"
                cause = (
                    f"the request {quoted(name)} needs {size:,.15g}, and all sites together have {left} free"
                )
                raise NoRoomError(cause, "add capacity, or end the requests before it", name)
            free -= scaled

    def placement(self, parts: list[tuple[int, int, int]]) -> Placement:
        """From (request, site, amount) parts, as ids and scaled."""
        requests, sites, amounts = np.array(parts, np.int64).reshape(-1, 3).T
        sizes = amounts / self.scale if self.scale > 1 else amounts
        names = [self.requests[request].name for request in requests.tolist()]
        rows = zip(
            names, [self.geography.sites[site] for site in sites.tolist()], sizes.tolist(), strict=True
        )
        return Placement(
            tuple(rows), math.fsum(sizes * self.geography.latency[self.sources[requests], sites])
        )
