"""Where a plan's demand comes from, and how each worker gets its rows."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import NamedTuple, Protocol

import numpy as np

from nearcopy.arrays import Floats, Ids, Ints
from nearcopy.hierarchy.problem.definition import Problem
from nearcopy.hierarchy.problem.object_ids import ObjectIds
from nearcopy.hierarchy.problem.objective import Objective
from nearcopy.hierarchy.problem.tables import Rows, take
from nearcopy.hierarchy.problem.tree_arrays import SizeTotals, TreeArrays
from nearcopy.hierarchy.workers.collectives import Team
from nearcopy.hierarchy.workers.engines import Engine
from nearcopy.hierarchy.workers.object_ranges import ROWS_PER_SAMPLE, ObjectRanges, even_ranges
from nearcopy.jit import kernel
from nearcopy.model import Demand, Topology
from nearcopy.model.checks import MAX_TOTAL


class Loader(Protocol):
    """One worker's way to its rows. Both calls are collectives, and ``hosted`` comes first.

    Rows are sorted by vertex and then object, and each has requests. The tree comes back with their sizes.
    """

    def hosted(self, team: Team, tree: TreeArrays) -> tuple[Rows, TreeArrays]:
        """The rows of the nodes that it hosts."""

    def owned(self, team: Team, tree: TreeArrays) -> tuple[Rows, TreeArrays, ObjectRanges]:
        """The rows of the objects that it owns."""


class NodeRows(NamedTuple):
    """A view of one node's rows, by ascending object."""

    vertex: int
    objects: Ids
    counts: Floats


class DemandSummary(NamedTuple):
    """What the driver must know of the demand."""

    objects: ObjectIds
    rows: Ints  # per vertex
    requests: float
    whole: bool  # whether every count is a whole number, and their sum is exact
    least: float  # the least count above 0
    sizes_elsewhere: SizeTotals | None = None  # if sizes matter, and only the workers have them


class DemandSource(Protocol):
    summary: DemandSummary

    def loaders(self, problem: Problem, objects: ObjectIds, workers: int) -> Sequence[Loader]: ...


class StoredDemand(Protocol):
    """Demand that the workers read for themselves, such as ``nearcopy.cluster.Shards``."""

    def _source(self, topology: Topology, engine: Engine, objective: Objective) -> DemandSource: ...


def fixed_point(counts: Floats, shift: int) -> Ints:
    """The counts in fixed point: rounded down, so that a lower bound stays one, but never to 0."""
    return _fixed_point_in_place(np.array(counts, np.float64), shift)


def _fixed_point_in_place(counts: Floats, shift: int) -> Ints:
    requests = counts.view(np.int64)
    _scale_down(counts, math.ldexp(1, shift), requests)
    return requests


@kernel
def _scale_down(counts: Floats, factor: float, requests: Ints) -> None:
    for row in range(len(counts)):
        requests[row] = max(int(counts[row] * factor), counts[row] > 0)


def vertices_of(topology: Topology, nodes: Sequence[str]) -> Ids:
    return np.array([topology.vertex(node) for node in nodes], np.int32)


def summary_of(topology: Topology, demand: Demand) -> DemandSummary:
    rows, counts = np.zeros(len(topology.names), np.int64), demand.counts
    rows[vertices_of(topology, demand.nodes)] = np.diff(_node_starts(demand))
    whole, least = np.array_equal(counts, counts.round()), counts.min(initial=np.inf, where=counts > 0)
    objects, total = ObjectIds(demand.objects, demand.sizes), demand.total
    return DemandSummary(objects, rows, total, whole and total <= MAX_TOTAL, float(least))


def _node_starts(demand: Demand) -> Ints:
    return np.searchsorted(demand.node_ids, np.arange(len(demand.nodes) + 1, dtype=np.int32))


class InMemory:
    def __init__(self, topology: Topology, demand: Demand) -> None:
        self._topology, self._demand, self.summary = topology, demand, summary_of(topology, demand)

    def loaders(self, problem: Problem, objects: ObjectIds, workers: int) -> Sequence[Loader]:
        demand = self._demand
        ids = None if objects.names is demand.objects else objects.ids(demand.objects)
        parts = by_host(problem, node_rows(self._topology, demand, ids), workers)
        return [_Hosted(part, problem.objects, problem.shift) for part in parts]


def node_rows(topology: Topology, demand: Demand, ids: Ids | None) -> list[NodeRows]:
    """The demand node by node. ``ids`` renumbers its objects, and keeps their order."""
    objects = demand.object_ids if ids is None else ids[demand.object_ids]
    spans = map(slice, (starts := _node_starts(demand).tolist()), starts[1:])
    return [
        NodeRows(vertex, objects[span], demand.counts[span])
        for vertex, span in zip(vertices_of(topology, demand.nodes).tolist(), spans, strict=True)
    ]


def by_host(problem: Problem, nodes: Iterable[NodeRows], workers: int) -> list[list[NodeRows]]:
    hosts = problem.hosts[np.cumsum(problem.tree.is_node) - 1].tolist()
    parts: list[list[NodeRows]] = [[] for _ in range(workers)]
    for node in nodes:
        parts[hosts[node.vertex]].append(node)
    return parts


def joined_rows(nodes: Iterable[NodeRows], shift: int) -> Rows:
    """The rows in one table, in fixed point. Views of one node must come by ascending object."""
    empty = NodeRows(0, np.empty(0, np.int32), np.empty(0))
    vertices, objects, counts = zip(empty, *sorted(nodes, key=lambda node: node.vertex), strict=True)
    rows = Rows(
        np.repeat(np.array(vertices, np.int32), list(map(len, objects))),
        np.concatenate(objects),
        _fixed_point_in_place(np.concatenate(counts), shift),
    )
    return rows if rows.requests.all() else take(rows, rows.requests > 0)


@dataclass(frozen=True)
class _Hosted:
    """Views of the demand, so that the copying is done by the workers."""

    nodes: list[NodeRows]
    objects: int
    shift: int

    def hosted(self, team: Team, tree: TreeArrays) -> tuple[Rows, TreeArrays]:
        return joined_rows(self.nodes, self.shift), tree

    def owned(self, team: Team, tree: TreeArrays) -> tuple[Rows, TreeArrays, ObjectRanges]:
        sample = [np.empty(0, np.int32), *(node.objects[::ROWS_PER_SAMPLE] for node in self.nodes)]
        ranges = even_ranges(team, np.concatenate(sample), self.objects)
        cuts = ranges.cuts.astype(np.int32)
        parts: list[list[NodeRows]] = [[] for _ in range(team.size)]
        for vertex, objects, counts in self.nodes:
            for part, (first, stop) in zip(parts, pairwise(objects.searchsorted(cuts).tolist()), strict=True):
                part += [NodeRows(vertex, objects[first:stop], counts[first:stop])] if stop > first else []
        rows = joined_rows(chain.from_iterable(team.exchange(parts)), self.shift)
        leaving = sum(len(node.objects) for rank in team.peers if rank != team.rank for node in parts[rank])
        team.stats.holding(len(rows.object) + leaving)
        return rows, tree, ranges
