"""Future demand from past requests: decayed counts, with thin ones pulled towards their group's."""

import numpy as np

from nearcopy.arrays import Floats, Ids, Ints, pair_keys
from nearcopy.model import Demand, Topology
from nearcopy.model.demand import UNKNOWN_SIZE
from nearcopy.model.names import canonical

HALF_LIVES = np.array([256.0, 64, 16, 4, 1])  # in periods; the first is used until another predicts better
PULL = 8.0  # the requests' worth of belief that an object is asked for where its group's traffic is
LEAST_COUNT = 0.02  # a smaller count is forgotten, and a smaller forecast is left out
MAX_ROWS = 5_000_000  # beyond which the smallest counts are forgotten
_SKILL_DECAY = 0.8


class Forecast:
    """Counts decay at several rates side by side, and the rate that has lately predicted best is used.

    The forecast is the decayed count itself: demand is expected to last as long as it is remembered.
    """

    def __init__(self) -> None:
        self._nodes: tuple[str, ...] = ()
        self._objects: tuple[str, ...] = ()
        self._node_ids: Ids = np.empty(0, np.int32)
        self._object_ids: Ids = np.empty(0, np.int32)
        self._counts: Floats = np.empty((len(HALF_LIVES), 0))  # per half-life and row
        self._sizes: Ints = np.empty(0, np.int64)  # per row
        self._skill = np.zeros(len(HALF_LIVES))

    @property
    def half_life(self) -> float:
        """In periods."""
        return float(HALF_LIVES[self._skill.argmax()])

    def observe(self, period: Demand) -> None:
        """Add the requests of one period. A period with none teaches nothing, and ages nothing."""
        if not period.total:
            return
        nodes, node_ids = _joined(self._nodes, self._node_ids, period.nodes, period.node_ids)
        objects, object_ids = _joined(self._objects, self._object_ids, period.objects, period.object_ids)
        keys, rows = np.unique(pair_keys(node_ids, object_ids), return_inverse=True)
        node_ids, object_ids = (keys >> 32).astype(np.int32), keys.astype(np.int32)
        old, new = np.split(rows, [len(self._sizes)])
        counts, sizes = np.zeros((len(HALF_LIVES), len(keys))), np.full(len(keys), UNKNOWN_SIZE)
        counts[:, old], sizes[old] = self._counts, self._sizes
        if len(old):
            self._skill *= _SKILL_DECAY
            self._skill += [_likelihood(past, node_ids, object_ids, new, period.counts) for past in counts]
        counts *= 0.5 ** (1 / HALF_LIVES[:, None])
        counts[:, new] += period.counts
        sizes[new] = np.maximum(sizes[new], period.sizes[period.object_ids])

        kept = np.flatnonzero(counts[0] >= LEAST_COUNT)
        if len(kept) > MAX_ROWS:
            # Half go by the longest memory and half by the shortest, or nothing new could get in.
            best = [np.argsort(-counts[k, kept], kind="stable")[: MAX_ROWS // 2] for k in (0, -1)]
            kept = kept[np.union1d(*best)]
        self._nodes, self._node_ids = canonical(nodes, node_ids[kept], "a node")
        self._objects, self._object_ids = canonical(objects, object_ids[kept], "an object")
        self._counts, self._sizes = counts[:, kept], sizes[kept]

    def demand(self, topology: Topology) -> Demand:
        """The expected requests. Those seen at nodes that are no longer in ``topology`` are left out."""
        known = [topology.vertex(node) if topology.has_node(node) else -1 for node in self._nodes]
        vertices, counts = np.array(known, np.int32)[self._node_ids], self._counts[self._skill.argmax()]
        rows = (vertices >= 0) & (counts >= LEAST_COUNT)
        vertices, object_ids, counts = _pulled(topology, vertices[rows], self._object_ids[rows], counts[rows])
        sizes = np.full(len(self._objects), UNKNOWN_SIZE)
        np.maximum.at(sizes, self._object_ids, self._sizes)
        # Sixty-fourths are exact in binary, so the planner can work in whole numbers.
        counts = np.round(counts * 64) / 64
        return Demand.from_ids(topology.names, self._objects, vertices, object_ids, counts, sizes[object_ids])


def _joined(
    names: tuple[str, ...], ids: Ids, more: tuple[str, ...], more_ids: Ids
) -> tuple[tuple[str, ...], Ids]:
    return canonical(names + more, np.concatenate([ids, more_ids + len(names)]), "a name")


def _likelihood(past: Floats, node_ids: Ids, object_ids: Ids, rows: Ints, counts: Floats) -> float:
    """How well ``past`` foretold ``counts`` requests for ``rows``: which objects, and at which nodes."""
    total = past.sum()
    by_node, by_object = np.bincount(node_ids, past), np.bincount(object_ids, past)
    of_object = by_object[object_ids[rows]]
    # The floors keep what nobody foresaw from outweighing everything else.
    which = of_object / total + 1 / len(by_object)
    where = (past[rows] + PULL * by_node[node_ids[rows]] / total) / (of_object + PULL) + 0.1 / len(by_node)
    return float(np.average(np.log(which * where), weights=counts))


def _pulled(topology: Topology, vertices: Ids, object_ids: Ids, counts: Floats) -> tuple[Ids, Ids, Floats]:
    """Share out each object's total from the root down. Rows must be distinct.

    A child's part is its own count plus ``PULL`` requests spread like all of its group's traffic.
    So a count of 1 says little about where the next request will come from, and a count of 100 much.
    """
    tree = topology.tree
    order = np.argsort(vertices, kind="stable")
    vertices, object_ids, counts = vertices[order], object_ids[order], counts[order]
    first = np.searchsorted(vertices, np.arange(len(tree.end) + 1))  # the rows under v start at first[v]
    traffic = np.concatenate([[0], np.cumsum(counts)])
    traffic = traffic[first[tree.end]] - traffic[first[:-1]]

    objects, index = np.unique(object_ids, return_inverse=True)
    pending: list[tuple[int, Ids, Floats]] = [(0, objects, np.bincount(index, counts).astype(np.float64))]
    found = [(vertices[:0], object_ids[:0], counts[:0])]
    while pending:
        vertex, objects, expected = pending.pop()
        if tree.is_node[vertex]:
            found.append((np.full(len(objects), vertex, np.int32), objects, expected))
            continue
        rows = slice(first[vertex], first[tree.end[vertex]])
        seen = np.bincount(np.searchsorted(objects, object_ids[rows]), counts[rows], len(objects))
        parts, whole = [], np.zeros(len(objects))
        child = vertex + 1
        while child < tree.end[vertex]:
            rows = slice(first[child], first[tree.end[child]])
            if rows.start < rows.stop:
                own = np.bincount(np.searchsorted(objects, object_ids[rows]), counts[rows], len(objects))
                weight = own + PULL * traffic[child] / traffic[vertex]
                # Leaving out slivers keeps the rows in proportion to the counts, not to nodes × objects.
                kept = np.flatnonzero((own > 0) | (expected * weight / (seen + PULL) >= LEAST_COUNT))
                whole[kept] += weight[kept]
                parts.append((child, kept, weight[kept]))
            child = int(tree.end[child])
        pending += [(c, objects[kept], expected[kept] * part / whole[kept]) for c, kept, part in parts]
    nodes, objects, expected = map(np.concatenate, zip(*found, strict=True))
    return nodes, objects, expected
