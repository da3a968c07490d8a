"""Shares out each object's expected requests among the nodes. Thin counts are pulled towards the group's."""

from typing import NamedTuple

import numpy as np

from nearcopy.arrays import Floats, Ids, Ints
from nearcopy.hierarchy.warm_start import DemandColumns
from nearcopy.jit import kernel
from nearcopy.model.topology import Tree

MAX_GUESSES = 500_000  # forecasts for nodes that have not asked, beyond which the smallest are left out


def pulled(
    tree: Tree, seen: DemandColumns, totals: Floats, pull: float, least: float
) -> tuple[DemandColumns, float]:
    """The ``totals``, by object, spread as the counts ``seen`` are, which are sorted by object.

    ``pull`` is the requests' worth of belief that an object is asked for where its group's traffic is.
    No guess is smaller than ``least``, which is raised until they are few enough, and returned.
    """
    shares, room = _traffic_shares(tree, seen, pull), len(seen.vertex) + MAX_GUESSES
    out = DemandColumns(np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room))
    while (written := _pull(shares, seen, totals, least, out)) < 0:
        least *= 2
    return DemandColumns(out.vertex[:written], out.object[:written], out.requests[:written]), least


class _TrafficShares(NamedTuple):
    """The arrays are per vertex."""

    pull: float
    parent: Ids
    end: Ids
    of_parent: Floats  # the vertex's part of its parent's traffic
    of_busiest: Floats  # the part of the vertex's traffic that its busiest node has


def _traffic_shares(tree: Tree, seen: DemandColumns, pull: float) -> _TrafficShares:
    own = np.bincount(seen.vertex, seen.requests, len(tree.end)).astype(np.float64)
    traffic, busiest = own.copy(), own.copy()
    for vertex in range(len(own) - 1, 0, -1):
        traffic[parent := tree.parent[vertex]] += traffic[vertex]
        busiest[parent] = max(busiest[parent], busiest[vertex])
    divisor = np.where(traffic > 0, traffic, 1)
    return _TrafficShares(
        pull, tree.parent.copy(), tree.end.copy(), traffic / divisor[tree.parent], busiest / divisor
    )


@kernel
def _pull(
    shares: _TrafficShares, seen: DemandColumns, totals: Floats, least: float, out: DemandColumns
) -> int:
    """Share out each object's total from the root down. Returns the rows written, or -1 if ``out`` is full.

    A child's part is its own count plus ``pull`` requests spread like all of its group's traffic.
    So a count of 1 says little about where the next request will come from, and a count of 100 much.
    A child that has not asked gets nothing unless one of its nodes would get at least ``least``. That keeps
    the rows in proportion to the counts, not to nodes × objects.
    """
    size = len(shares.parent)
    own, expected, stack = np.zeros(size), np.zeros(size), np.empty(size, np.int64)
    written = first = 0
    for stop in range(1, len(seen.object) + 1):
        if stop < len(seen.object) and seen.object[stop] == seen.object[first]:
            continue
        for row in range(first, stop):
            vertex = np.int64(seen.vertex[row])
            while vertex >= 0:
                own[vertex] += seen.requests[row]
                vertex = shares.parent[vertex]
        stack[0], expected[0], height = 0, totals[seen.object[first]], 1
        while height:
            height -= 1
            vertex = stack[height]
            if shares.end[vertex] == vertex + 1:
                if written == len(out.vertex):
                    return -1
                out.vertex[written], out.object[written] = vertex, seen.object[first]
                out.requests[written] = expected[vertex]
                written += 1
            else:
                height = _share_among_children(shares, vertex, least, own, expected, stack, height)
            own[vertex] = 0  # Every vertex with a count is visited, so this clears them all.
        first = stop
    return written


@kernel
def _share_among_children(
    shares: _TrafficShares,
    group: int,
    least: float,
    own: Floats,
    expected: Floats,
    stack: Ints,
    height: int,
) -> int:
    """Push the children that get a part of what ``group`` expects. Returns the stack's new height."""
    bottom, whole, child = height, 0.0, group + 1
    needed = least * (own[group] + shares.pull) / expected[group] * (1 - 1e-9)
    while child < shares.end[group]:
        weight = own[child] + shares.pull * shares.of_parent[child]
        if own[child] > 0 or weight * shares.of_busiest[child] >= needed:
            stack[height], expected[child] = child, weight
            height, whole = height + 1, whole + weight
        child = shares.end[child]
    for index in range(bottom, height):
        expected[stack[index]] *= expected[group] / whole
    return height
