"""Future demand from past requests: decayed counts, with thin ones pulled towards their group's."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nearcopy.arrays import Floats, Ids, Ints, pair_keys, run_starts
from nearcopy.hierarchy.warm_start import DemandColumns
from nearcopy.holders.entries import find
from nearcopy.jit import kernel
from nearcopy.model.topology import Tree

HALF_LIVES = np.array([256.0, 64, 16, 4, 1])  # in periods; the first is used until another predicts better
PULL = 8.0  # the requests' worth of belief that an object is asked for where its group's traffic is
LEAST_COUNT = 0.02  # a smaller count is forgotten, and a smaller forecast is left out
MAX_ROWS = 3_000_000  # beyond which the smallest counts are forgotten
MAX_GUESSES = 500_000  # forecasts for nodes that have not asked, beyond which the smallest are left out
_SKILL_DECAY = 0.8


class Forecast:
    """Counts decay at several rates side by side, and the rate that has lately predicted best is used.

    The forecast is the decayed count itself: demand is expected to last as long as it is remembered.
    Nodes and objects are ids of the caller's choice.
    """

    def __init__(self) -> None:
        self._pairs: Ints = np.empty(0, np.int64)  # of object and node, ascending
        self._counts = [np.empty(0, np.float32) for _ in HALF_LIVES]  # per half-life and pair
        self._skill = np.zeros(len(HALF_LIVES))

    @property
    def half_life(self) -> float:
        """In periods."""
        return float(HALF_LIVES[self._skill.argmax()])

    @property
    def objects(self) -> Ids:
        """Those that it remembers, with repeats."""
        return (self._pairs >> 32).astype(np.int32)

    def observe(self, nodes: Ids, objects: Ids, requests: Floats) -> None:
        """Add the requests of one period. A period with none teaches nothing, and ages nothing."""
        if not requests.any():
            return
        order = (pairs := pair_keys(objects, nodes)).argsort()
        starts = run_starts(pairs := pairs[order])
        pairs, requests = pairs[starts], np.add.reduceat(requests[order], starts)
        places, found = find(self._pairs, pairs)
        rows = places + np.cumsum(~found) - ~found  # of this period's pairs, once the new ones are inserted
        had_past, is_old = len(self._pairs) > 0, np.ones(len(self._pairs) + np.sum(~found), np.bool_)
        is_old[rows[~found]] = False
        self._pairs = np.insert(self._pairs, places[~found], pairs[~found])
        for index, half_life in enumerate(HALF_LIVES):
            counts = np.zeros(len(is_old), np.float32)
            counts[is_old] = self._counts[index]
            if had_past:
                likelihood = _likelihood(self._pairs, counts, rows, requests, PULL)
                self._skill[index] = _SKILL_DECAY * self._skill[index] + likelihood
            counts *= 0.5 ** (1 / half_life)
            counts[rows] += requests
            self._counts[index] = counts
        self._forget()

    def _forget(self) -> None:
        kept = self._counts[0] >= LEAST_COUNT
        if np.count_nonzero(kept) > MAX_ROWS:
            # Half go by the shortest memory, or nothing new could get in, and the rest by the longest.
            kept = np.zeros_like(kept)
            kept[np.argpartition(self._counts[-1], -(MAX_ROWS // 2))[-(MAX_ROWS // 2) :]] = True
            kept[np.argpartition(np.where(kept, np.inf, self._counts[0]), -MAX_ROWS)[-MAX_ROWS:]] = True
        if not kept.all():
            self._pairs, self._counts = self._pairs[kept], [counts[kept] for counts in self._counts]

    def demand(self, tree: Tree, vertex_of: Ids) -> DemandColumns:
        """The expected requests, sorted by object. Those of nodes whose vertex is -1 are left out."""
        vertices, counts = vertex_of[self._pairs.astype(np.int32)], self._counts[self._skill.argmax()]
        rows = (vertices >= 0) & (counts >= LEAST_COUNT)
        seen = DemandColumns(vertices[rows], self.objects[rows], counts[rows].astype(np.float64))
        shares, room, least = _traffic_shares(tree, seen), len(seen.vertex) + MAX_GUESSES, LEAST_COUNT
        out = DemandColumns(np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room))
        while (written := _pull(shares, seen, least, out)) < 0:
            least *= 2
        # Sixty-fourths are exact in binary, so sums do not depend on their order.
        requests = np.round(out.requests[:written] * 64) / 64
        some = requests > 0
        return DemandColumns(out.vertex[:written][some], out.object[:written][some], requests[some])


@kernel
def _likelihood(pairs: Ints, past: NDArray[np.float32], rows: Ints, requests: Floats, pull: float) -> float:
    """How well ``past`` foretold the ``requests`` for ``rows``: which objects, and at which nodes."""
    by_node, by_object = np.zeros((pairs & 0xFFFFFFFF).max() + 1), np.zeros((pairs[-1] >> 32) + 1)
    objects = 0
    for row, pair in enumerate(pairs):
        by_node[pair & 0xFFFFFFFF] += past[row]
        by_object[pair >> 32] += past[row]
        objects += row == 0 or pair >> 32 != pairs[row - 1] >> 32
    total, result = max(by_node.sum(), 1e-30), 0.0
    for index, row in enumerate(rows):
        of_node, of_object = by_node[pairs[row] & 0xFFFFFFFF], by_object[pairs[row] >> 32]
        # The floors keep what nobody foresaw from outweighing everything else.
        which = of_object / total + 1 / objects
        where = (past[row] + pull * of_node / total) / (of_object + pull) + 0.1 / len(by_node)
        result += requests[index] * np.log(which * where)
    return float(result / requests.sum())


class _TrafficShares(NamedTuple):
    """The arrays are per vertex."""

    pull: float
    parent: Ids
    end: Ids
    of_parent: Floats  # the vertex's part of its parent's traffic
    of_busiest: Floats  # the part of the vertex's traffic that its busiest node has


def _traffic_shares(tree: Tree, seen: DemandColumns) -> _TrafficShares:
    own = np.bincount(seen.vertex, seen.requests, len(tree.end)).astype(np.float64)
    traffic, busiest = own.copy(), own.copy()
    for vertex in range(len(own) - 1, 0, -1):
        traffic[parent := tree.parent[vertex]] += traffic[vertex]
        busiest[parent] = max(busiest[parent], busiest[vertex])
    divisor = np.where(traffic > 0, traffic, 1)
    return _TrafficShares(
        PULL, tree.parent.copy(), tree.end.copy(), traffic / divisor[tree.parent], busiest / divisor
    )


@kernel
def _pull(shares: _TrafficShares, seen: DemandColumns, least: float, out: DemandColumns) -> int:
    """Share out each object's total from the root down. Returns the rows written, or -1 if ``out`` is full.

    A child's part is its own count plus ``PULL`` requests spread like all of its group's traffic.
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
        stack[0], expected[0], height = 0, own[0], 1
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
    shares: _TrafficShares, group: int, least: float, own: Floats, expected: Floats, stack: Ints, height: int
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
