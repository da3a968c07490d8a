"""A trace as the policies take it, and what they give back. Nodes are numbered in the topology's order."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nearcopy.adaptive.goal import FleetGoal
from nearcopy.arrays import Flags, Floats, Ids, Ints
from nearcopy.errors import InputError, quoted
from nearcopy.hierarchy.problem.definition import Options
from nearcopy.hierarchy.problem.objective import SIZES_NEEDED
from nearcopy.model import Topology, Trace
from nearcopy.model.checks import check_number
from nearcopy.model.demand import UNKNOWN_SIZE

MAX_REPLANS = 10_000
WARM_UP = 0.25

Progress = Callable[[float], None]  # is told the part that is done


@dataclass(frozen=True, eq=False)
class ReplayWorkload:
    topology: Topology
    goal: FleetGoal
    names: tuple[str, ...]  # per object, as is the next
    sizes: Ints  # in bytes; 0 where it is not known
    nodes: Ids  # per request, as is the next
    objects: Ids
    period_ends: frozenset[int]  # the requests before which a period ends
    warm: int  # the first request that is measured
    bytes_read: Ints | None = None  # per request; None if all are whole downloads

    def __len__(self) -> int:
        return len(self.nodes)

    @cached_property
    def spaces(self) -> Ints:
        """Per object: the room that a copy takes."""
        return self.sizes.clip(1) if self.topology.unit == "bytes" else np.ones_like(self.sizes)

    @cached_property
    def weighs_bytes(self) -> bool:
        """A trace with no bytes at all is judged by its requests."""
        return self.goal.weighs_bytes and bool(self.read(slice(self.warm, None)).any())

    def read(self, rows: slice) -> Ints:
        """The bytes that each of these requests read."""
        return self.sizes[self.objects[rows]] if self.bytes_read is None else self.bytes_read[rows]

    def weights(self, rows: slice = slice(None)) -> Floats:
        """What each of these requests counts for, in the objective's unit."""
        return self.read(rows).astype(np.float64) if self.weighs_bytes else np.ones(len(self.nodes[rows]))


class Fills(NamedTuple):
    """One row per prefetch."""

    row: Ints  # the request before which it was made
    object: Ints
    server: Ints


class Answers(NamedTuple):
    server: Ids  # per request: a node, or ORIGIN
    latency: Floats
    whole: Flags  # whether its node fetched all of the object, whatever it read
    fills: Fills = Fills(*np.empty((3, 0), np.int64))
    reactive_share: float = 1.0
    setting: str = ""  # of a rival that was tried with several


def workload_of(
    topology: Topology,
    trace: Trace,
    goal: FleetGoal,
    *,
    replans: int = 40,
    interval: float | None = None,
    warm_up: float = WARM_UP,
) -> ReplayWorkload:
    Options(objective=goal.objective, max_egress=goal.max_egress)  # which refuses bad values
    if not 0 <= warm_up < 1:
        raise InputError(f"the warm-up is {warm_up:g} of the trace", "use at least 0 and less than 1")
    if not len(trace):
        raise InputError("the trace has no requests")
    number = np.cumsum(topology.tree.is_node, dtype=np.int32) - 1  # by vertex
    nodes = number[[topology.vertex(node) for node in trace.nodes]][trace.node_ids]
    need = "capacities count bytes" if topology.unit == "bytes" else SIZES_NEEDED * goal.weighs_bytes
    if need and len(unknown := np.flatnonzero(trace.sizes == UNKNOWN_SIZE)):
        raise InputError(
            f"{need}, but {quoted(trace.objects[unknown[0]])} has no size",
            "give each object a size in at least one row",
        )
    ends, warm = _period_ends(trace, replans, interval), int(len(trace) * warm_up)
    sizes, objects = trace.sizes.clip(0), trace.object_ids
    return ReplayWorkload(topology, goal, trace.objects, sizes, nodes, objects, ends, warm, trace.bytes_read)


def _period_ends(trace: Trace, replans: int, interval: float | None) -> frozenset[int]:
    if interval is None:
        check_number(replans, "the number of replans", MAX_REPLANS, whole=True)
        return frozenset(len(trace) * turn // (replans + 1) for turn in range(1, replans + 1)) - {0}
    if trace.times is None:
        raise InputError("an interval needs a trace with a `time` column", "give a number of replans instead")
    if not 1e-6 <= interval < np.inf:
        raise InputError(f"the interval is {interval:g} seconds", "use a microsecond or more")
    ends = np.flatnonzero(np.diff((trace.times - trace.times[0]) // interval)) + 1
    if len(ends) > MAX_REPLANS:
        raise InputError(f"the interval makes {len(ends):,} replans", f"the limit is {MAX_REPLANS:,}")
    return frozenset(ends.tolist())
