"""A node's egress: the requests of other nodes that it serves. Equally near holders share them evenly."""

from typing import NamedTuple

import numpy as np

from nearcopy.arrays import Floats, Ids, Ints
from nearcopy.hierarchy.per_object.demand_trees import Forest
from nearcopy.hierarchy.problem.tables import Copies
from nearcopy.hierarchy.problem.tree_arrays import TreeArrays
from nearcopy.jit import inner_kernel, kernel


class Serving(NamedTuple):
    """The tree, and space to work in. All arrays are per vertex."""

    parent: Ids
    step: Floats
    widest: Ids  # the highest group around a group that has the same latency; a node itself
    copies: Ints  # of the object at hand, under the vertex; 0 between calls
    served: Ints  # its requests whose nearest holders are all those under the vertex; 0 between calls


def serving_of(tree: TreeArrays) -> Serving:
    widest = np.arange(len(tree.parent), dtype=np.int32)
    for group in np.flatnonzero((tree.step == 0) & (tree.end > widest + 1) & (tree.parent >= 0)).tolist():
        widest[group] = widest[tree.parent[group]]
    return Serving(tree.parent, tree.step, widest, *np.zeros((2, len(widest)), np.int64))


def busiest_ratio(egress: np.ndarray, shares: Floats) -> float:
    """The most that a node sends, as a multiple of its share of all egress. It is 0 if none is sent."""
    total, nodes = float(egress.sum()), shares > 0
    return float((egress[nodes] / shares[nodes]).max()) / total if total else 0.0


@kernel
def egress_of(serving: Serving, forest: Forest, copies: Copies) -> tuple[Ints, Ints]:
    """The egress per vertex, and per object of the forest. ``copies`` is sorted by object."""
    egress, by_object = np.zeros(len(serving.parent), np.int64), np.zeros(len(forest.objects), np.int64)
    stop = 0
    for index, item in enumerate(forest.objects):
        while stop < len(copies.object) and copies.object[stop] < item:
            stop += 1
        first = stop
        while stop < len(copies.object) and copies.object[stop] == item:
            stop += 1
        if stop > first:
            by_object[index] = serve(serving, forest, index, copies.vertex[first:stop], 1, egress)[1]
    return egress, by_object


@inner_kernel
def serve(
    serving: Serving, forest: Forest, index: int, holders: Ids, sign: int, egress: Ints
) -> tuple[float, int]:
    """The cost that these copies of one object save, and all that they send.

    Adds what each holder sends to ``egress``, times ``sign``.
    """
    parent, step, widest, copies, served = serving
    saved, sent = 0.0, 0
    for vertex in holders:
        while vertex >= 0:
            copies[vertex] += 1
            if copies[vertex] == 1:
                requests = requests_under(forest, index, vertex)
                saved += requests * step[vertex]
                served[widest[vertex]] += requests
                if vertex:
                    served[widest[parent[vertex]]] -= requests
            vertex = parent[vertex]
    for holder in holders:
        own, vertex = 0, parent[holder]
        while vertex >= 0:
            own += served[vertex] // copies[vertex]
            vertex = parent[vertex]
        egress[holder] += sign * own
        sent += own
    for vertex in holders:
        while vertex >= 0 and copies[vertex]:
            copies[vertex] = served[vertex] = 0
            vertex = parent[vertex]
    return saved, sent


@inner_kernel
def requests_under(forest: Forest, index: int, vertex: int) -> int:
    low, width = forest.start[index], forest.start[index + 1] - forest.start[index]
    while width > 1:
        half = width >> 1
        low += half * (forest.vertex[np.uint64(low + half)] <= vertex)
        width -= half
    return int(forest.requests[low]) if forest.vertex[low] == vertex else 0
