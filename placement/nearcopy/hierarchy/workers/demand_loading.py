"""Where a plan's demand comes from, and how each worker gets the rows of the nodes that it hosts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from nearcopy.arrays import Floats, Ids, Ints
from nearcopy.hierarchy.problem.definition import Problem
from nearcopy.hierarchy.problem.object_ids import ObjectIds
from nearcopy.hierarchy.problem.objective import Objective
from nearcopy.hierarchy.problem.tables import Rows
from nearcopy.hierarchy.workers.collectives import Team
from nearcopy.hierarchy.workers.engines import Engine
from nearcopy.model import Demand, Topology
from nearcopy.model.checks import MAX_TOTAL

# Runs on a worker, as a collective. The rows are sorted by vertex, then object, and each has requests.
Loader = Callable[[Team], Rows]


class DemandSummary(NamedTuple):
    """What the driver must know of the demand."""

    objects: ObjectIds
    rows: Ints  # per vertex
    requests: float
    whole: bool  # whether every count is a whole number, and their sum is exact
    least: float  # the least count above 0


class DemandSource(Protocol):
    summary: DemandSummary

    def loaders(self, problem: Problem, objects: ObjectIds, workers: int) -> Sequence[Loader]: ...


class StoredDemand(Protocol):
    """Demand that the workers read for themselves, such as ``nearcopy.cluster.Shards``."""

    def _source(self, topology: Topology, engine: Engine, objective: Objective) -> DemandSource: ...


def fixed_point(counts: Floats, shift: int) -> Ints:
    """The counts in fixed point: rounded down, so that a lower bound stays one, but never to 0."""
    requests = np.ldexp(counts, shift).astype(np.int64)
    return np.maximum(requests, counts > 0, out=requests)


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
        demand, tree = self._demand, problem.tree
        vertices, starts = vertices_of(self._topology, demand.nodes), _node_starts(demand)
        ranks = problem.hosts[(np.cumsum(tree.is_node) - 1)[vertices]]
        ids = (
            demand.object_ids
            if objects.names is demand.objects
            else objects.ids(demand.objects)[demand.object_ids]
        )
        parts: list[list[tuple[int, Ids, Floats]]] = [[] for _ in range(workers)]
        for node in np.argsort(vertices).tolist():
            rows = slice(starts[node], starts[node + 1])
            parts[ranks[node]].append((int(vertices[node]), ids[rows], demand.counts[rows]))
        return [_Slices(part, problem.shift) for part in parts]


@dataclass(frozen=True)
class _Slices:
    """Views of the demand, one per node, so that the copying is done by the workers."""

    nodes: list[tuple[int, Ids, Floats]]
    shift: int

    def __call__(self, team: Team) -> Rows:
        vertices, objects, counts = zip((0, np.empty(0, np.int32), np.empty(0)), *self.nodes, strict=True)
        rows = Rows(
            np.repeat(np.array(vertices, np.int32), list(map(len, objects))),
            np.concatenate(objects),
            fixed_point(np.concatenate(counts), self.shift),
        )
        if rows.requests.all():
            return rows
        asked = rows.requests > 0
        return Rows(rows.vertex[asked], rows.object[asked], rows.requests[asked])
