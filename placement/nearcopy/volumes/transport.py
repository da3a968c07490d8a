"""The offline optimum: a transportation problem, solved by a primal-dual method or as a linear program."""

from typing import NamedTuple

import numpy as np

from nearcopy.arrays import Flags, Floats, Ints
from nearcopy.errors import NearcopyError
from nearcopy.jit import kernel


class Flow(NamedTuple):
    amounts: Ints  # [source, site]
    prices: Floats  # per site: the dual of its capacity; never negative, and 0 where it has room


def primal_dual(latency: Floats, supply: Ints, capacity: Ints) -> Flow:
    """Send each source's supply to the sites, at the least cost. The capacity must suffice."""
    flow = Flow(np.zeros(latency.shape[::-1], np.int64).T, np.zeros(len(capacity)))
    _solve(np.array(latency), supply, capacity.copy(), flow.amounts.T, flow.prices)
    return flow


@kernel
def _solve(latency: Floats, supply: Ints, room: Ints, held: Ints, prices: Floats) -> None:
    """``held[site, source]`` is positive only where latency plus price is least for that source.

    So the flow is always the cheapest for what has been sent. A dual step raises the prices of full sites
    until such pairs lead to a site with room. A primal step sends along them.
    """
    entering, leaving = np.empty(len(room), np.int64), np.empty(len(supply), np.int64)
    for first in range(len(supply)):
        unsent = supply[first]
        while unsent > 0:
            last = _raise_prices(latency, room, held, prices, first, entering, leaving)
            amount, source = min(unsent, room[last]), entering[last]
            while source != first:
                amount = min(amount, held[leaving[source], source])
                source = entering[leaving[source]]
            site = last
            while site >= 0:
                source = entering[site]
                held[site, source] += amount
                site = leaving[source]
                if site >= 0:
                    held[site, source] -= amount
            unsent -= amount
            room[last] -= amount


@kernel
def _raise_prices(
    latency: Floats, room: Ints, held: Ints, prices: Floats, first: int, entering: Ints, leaving: Ints
) -> int:
    """Dijkstra's search over the sites, from the source ``first`` to the nearest room, which is returned.

    On the path, ``entering[site]`` is the source that comes in, and ``leaving[source]`` the site it quits.
    """
    distance = latency[first] + prices
    settled, seen = np.zeros(len(room), np.bool_), np.zeros(len(leaving), np.bool_)
    entering[:], leaving[first], seen[first] = first, -1, True
    while True:
        site = _nearest(distance, settled, room)
        if room[site] > 0:
            break
        settled[site] = True
        for source in range(len(leaving)):
            if held[site, source] > 0 and not seen[source]:
                seen[source], leaving[source] = True, site
                base = distance[site] - latency[source, site] - prices[site]
                for other in range(len(room)):
                    through = max(base + latency[source, other] + prices[other], distance[site])
                    if through < distance[other] and not settled[other]:
                        distance[other], entering[other] = through, source
    for other in range(len(room)):
        if settled[other]:
            prices[other] += distance[site] - distance[other]
    return site


@kernel
def _nearest(distance: Floats, settled: Flags, room: Ints) -> int:
    """Of equally near sites, one with room ends the search soonest."""
    best = -1
    for site in range(len(distance)):
        if not settled[site] and (
            best < 0
            or distance[site] < distance[best]
            or (distance[site] == distance[best] and room[site] > 0)
        ):
            best = site
    return best


def linear_program(latency: Floats, supply: Ints, capacity: Ints) -> Flow:
    """The same problem on HiGHS. Simplex ends on a vertex, and every vertex here is whole."""
    from scipy import sparse  # SciPy's solvers take half a second to load.
    from scipy.optimize import linprog

    sources, sites = latency.shape
    result = linprog(
        latency.ravel(),
        A_ub=sparse.kron(np.ones((1, sources)), sparse.eye(sites)),
        b_ub=capacity,
        A_eq=sparse.kron(sparse.eye(sources), np.ones((1, sites))),
        b_eq=supply,
        method="highs-ds",
    )
    if not result.success:
        raise NearcopyError(f"HiGHS could not place the requests ({result.message}); use primal-dual")
    amounts = result.x.round().astype(np.int64).reshape(sources, sites)
    return Flow(amounts, np.maximum(-result.ineqlin.marginals, 0))
