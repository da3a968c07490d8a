"""One planning job, from encoded inputs to a checked and encoded plan."""

import time
from collections.abc import Sequence
from itertools import chain
from typing import TYPE_CHECKING

from nearcopy import hierarchy
from nearcopy.adaptive import replanning
from nearcopy.fleet.protocol.status_messages import PlanSummary
from nearcopy.fleet.protocol.wire import decode_topology
from nearcopy.model import Demand, Plan, Topology
from nearcopy.model.names import among, encode
from nearcopy.model.plan import copies_on
from nearcopy.v1.admin_pb2 import DemandRows
from nearcopy_coordinator.planning.messages import Job, PlanOutcome
from nearcopy_coordinator.storage import table_encoding

if TYPE_CHECKING:
    from nearcopy.cluster import RayEngine


def solve(job: Job, move_cost: float, engine: "RayEngine | None") -> PlanOutcome:
    whole = decode_topology(job.topology)
    topology = whole.with_capacities(dict.fromkeys(job.closed, 0))
    if job.uploads is not None:
        demand = _uploaded(job.uploads, topology)
    else:
        assert job.demand is not None
        demand = _within(table_encoding.decode_demand(job.demand), topology)
    before = None if job.previous is None else table_encoding.decode_plan(job.previous)
    previous = before
    if job.returned:
        held = ((node, name) for node, names in job.returned.items() for name in names)
        previous = Plan.from_rows(chain(before or (), held))
    if job.reactive:
        result = replanning.plan_around(topology, job.reactive, demand, previous, engine=engine)
    else:
        result = hierarchy.plan(topology, demand, previous=previous, move_cost=move_cost, engine=engine)
    cost_before = None if before is None else hierarchy.cost(whole, demand, copies_on(before, whole.nodes))
    return outcome_of(topology, demand, result, cost_before=cost_before, moves=result.moves)


def outcome_of(
    topology: Topology,
    demand: Demand,
    result: hierarchy.PlanResult,
    *,
    cost_before: float | None,
    moves: int,
) -> PlanOutcome:
    """Check a plan, and encode it for the coordinator."""
    hierarchy.check(topology, demand, result.plan)
    summary = PlanSummary(
        reason="",  # The coordinator knows it.
        created=time.time(),
        cost_before=cost_before,
        cost=float(result.cost),
        lower_bound=float(result.lower_bound),
        gap=None if result.gap is None else float(result.gap),
        copies=len(result.plan),
        moves=int(moves),
        move_bytes=int(result.move_bytes),
    )
    prices = {node: float(price) for node, price in result.prices.items()}
    return PlanOutcome(
        summary, table_encoding.encode_demand(demand), table_encoding.encode_plan(result.plan, demand), prices
    )


def _uploaded(uploads: Sequence[bytes], topology: Topology) -> Demand:
    parts = []
    for rows in map(DemandRows.FromString, uploads):
        (nodes, node_ids), (objects, object_ids) = encode(rows.nodes[:]), encode(rows.objects[:])
        for node in nodes:
            topology.vertex(node)
        counts, sizes = rows.counts[:] or None, rows.sizes[:] or None
        parts.append(Demand.from_ids(nodes, objects, node_ids, object_ids, counts, sizes))
    return Demand.sum(parts)


def _within(demand: Demand, topology: Topology) -> Demand:
    if (rows := among(demand.nodes, topology.nodes)[demand.node_ids]).all():
        return demand
    ids = demand.object_ids[rows]
    return Demand.from_ids(
        demand.nodes, demand.objects, demand.node_ids[rows], ids, demand.counts[rows], demand.sizes[ids]
    )
