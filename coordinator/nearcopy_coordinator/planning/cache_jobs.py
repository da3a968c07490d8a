"""One planning job, from encoded inputs to a checked and encoded plan."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np

from nearcopy import hierarchy
from nearcopy.adaptive.goal import FleetGoal
from nearcopy.adaptive.planned_room import replan_around
from nearcopy.fleet.protocol.status_messages import PlanSummary
from nearcopy.fleet.protocol.wire import decode_topology
from nearcopy.hierarchy.problem.object_ids import ObjectIds, known
from nearcopy.hierarchy.problem.tables import among as among_copies
from nearcopy.hierarchy.problem.tables import by_object
from nearcopy.hierarchy.warm_start import DemandColumns, StartingPrices
from nearcopy.hierarchy.workers.demand_loading import vertices_of
from nearcopy.model import Demand, Plan, Topology
from nearcopy.model.demand import UNKNOWN_SIZE
from nearcopy.model.names import among, encode
from nearcopy.model.plan import copies_on
from nearcopy.v1.admin_pb2 import DemandRows, PlanRows
from nearcopy_coordinator.planning.limits import plan_within
from nearcopy_coordinator.planning.messages import Job, PlanOutcome
from nearcopy_coordinator.planning.process_handle import PlannerSettings
from nearcopy_coordinator.storage import table_encoding

if TYPE_CHECKING:
    from nearcopy.cluster import RayEngine


def solve(
    job: Job, settings: PlannerSettings, engine: "RayEngine | None", forecast: Demand | None
) -> PlanOutcome:
    """``forecast``, if given, is newer than the job's demand."""
    goal, whole = settings.goal, decode_topology(job.topology)
    topology = whole.with_capacities(dict.fromkeys(job.closed, 0))
    if job.uploads is not None:
        demand = _uploaded(job.uploads, topology)
    else:
        assert job.demand is not None
        demand = _within(table_encoding.decode_demand(job.demand), topology)
        if forecast is not None:
            demand = Demand.sum([forecast, _sizes_of_ruled(demand, topology)])
    before = None if job.previous is None else table_encoding.decode_plan(job.previous)
    previous = before
    if job.returned:
        held = ((node, name) for node, names in job.returned.items() for name in names)
        previous = Plan.from_rows(chain(before or (), held))

    def sizes() -> dict[str, int]:
        return dict(zip(demand.objects, demand.sizes.tolist(), strict=True))

    def planned(within: Topology) -> tuple[Plan, PlanSummary, Mapping[str, float]]:
        if job.reactive:
            return _around_reactive(within, job.reactive, demand, previous, engine, goal)
        return _filling(within, demand, previous, engine, settings)

    if job.plan_uploads:
        plan = copies_on(_uploaded_plan(job.plan_uploads, whole), set(whole.nodes) - job.closed)
        summary, prices = _judged(topology, demand, plan, previous, goal)
    else:
        plan, summary, prices = plan_within(job.limits, topology, sizes, planned)
    hierarchy.check(topology, demand, plan)
    cost_before = None
    if before is not None:
        cost_before = hierarchy.cost(whole, demand, copies_on(before, whole.nodes), objective=goal.objective)
    return PlanOutcome(
        replace(summary, cost_before=cost_before),
        table_encoding.encode_demand(demand),
        table_encoding.encode_plan(plan, demand),
        {node: float(price) for node, price in prices.items()},
    )


def summary_for(
    goal: FleetGoal, evaluation: hierarchy.Evaluation, copies: int, moves: int, move_bytes: int
) -> PlanSummary:
    return PlanSummary(
        reason="",  # The coordinator knows it.
        created=time.time(),
        cost=float(evaluation.cost),
        lower_bound=float(evaluation.lower_bound),
        gap=None if evaluation.gap is None else float(evaluation.gap),
        copies=copies,
        moves=int(moves),
        move_bytes=int(move_bytes),
        objective=goal.objective,
        max_egress=goal.max_egress,
        egress_ratio=None if goal.max_egress is None else float(evaluation.egress_ratio),
    )


def _judged(
    topology: Topology, demand: Demand, plan: Plan, previous: Plan | None, goal: FleetGoal
) -> tuple[PlanSummary, Mapping[str, float]]:
    """The summary and prices of a plan that was made elsewhere, or a refusal if the fleet cannot hold it."""
    requested = ObjectIds(demand.objects, demand.sizes)
    held = ObjectIds(plan.objects, np.append(demand.sizes, UNKNOWN_SIZE)[requested.ids(plan.objects)])
    if topology.unit == "bytes":
        held.known_sizes("capacities count bytes")
    evaluation = hierarchy.evaluate(topology, demand, plan, objective=goal.objective)
    copies, before = (held.copies_of(topology, own) for own in (plan, previous or Plan.from_rows([])))
    moved = copies.object[~among_copies(copies, known(before))]
    summary = summary_for(goal, evaluation, len(plan), len(moved), held.sizes[moved].clip(0).sum(dtype=float))
    return summary, evaluation.prices


def _filling(
    topology: Topology,
    demand: Demand,
    previous: Plan | None,
    engine: "RayEngine | None",
    settings: PlannerSettings,
) -> tuple[Plan, PlanSummary, Mapping[str, float]]:
    """A plan for a demand table, which may use the whole of each node."""
    goal = settings.goal
    result = hierarchy.plan(
        topology,
        demand,
        previous=previous,
        move_cost=settings.move_cost,
        engine=engine,
        objective=goal.objective,
        max_egress=goal.max_egress,
    )
    summary = summary_for(goal, result, len(result.plan), result.moves, result.move_bytes)
    return result.plan, summary, result.prices


def _around_reactive(
    topology: Topology,
    shares: Mapping[str, float],
    demand: Demand,
    previous: Plan | None,
    engine: "RayEngine | None",
    goal: FleetGoal,
) -> tuple[Plan, PlanSummary, Mapping[str, float]]:
    """Plan a forecast again because the fleet has changed, and leave each node's reactive share free."""
    objects, asked = ObjectIds(demand.objects, demand.sizes).with_required(topology), demand.counts > 0
    columns = DemandColumns(
        vertices_of(topology, demand.nodes)[demand.node_ids[asked]],
        objects.ids(demand.objects)[demand.object_ids[asked]],
        demand.counts[asked],
    )
    held = by_object(known(objects.copies_of(topology, previous or Plan.from_rows([]))))
    result, _ = replan_around(
        topology,
        shares,
        objects,
        columns,
        current=held,
        held=held,
        goal=goal,
        start=StartingPrices(),
        engine=engine,
    )
    plan, moved = (
        objects.plan_of(topology, result.copies),
        result.copies.object[~among_copies(result.copies, held)],
    )
    summary = summary_for(
        goal, result.evaluation, len(plan), len(moved), objects.sizes[moved].clip(0).sum(dtype=float)
    )
    return plan, summary, result.evaluation.prices


def _sizes_of_ruled(demand: Demand, topology: Topology) -> Demand:
    """No requests, but the sizes that ``demand`` has for the objects that rules name."""
    objects = ObjectIds(demand.objects, demand.sizes)
    ids = {rule.object: objects.find(rule.object) for rule in topology.rules if rule.object}
    sizes = {name: int(demand.sizes[index]) for name, index in ids.items() if index >= 0}
    return Demand.from_rows([(topology.nodes[0], name, 0) for name in sizes], sizes)


def _uploaded(uploads: Sequence[bytes], topology: Topology) -> Demand:
    parts = []
    for rows in map(DemandRows.FromString, uploads):
        (nodes, node_ids), (objects, object_ids) = encode(rows.nodes[:]), encode(rows.objects[:])
        for node in nodes:
            topology.vertex(node)
        counts, sizes = rows.counts[:] or None, rows.sizes[:] or None
        parts.append(Demand.from_ids(nodes, objects, node_ids, object_ids, counts, sizes))
    return Demand.sum(parts)


def _uploaded_plan(uploads: Sequence[bytes], topology: Topology) -> Plan:
    rows = PlanRows.FromString(b"".join(uploads))  # Messages laid end to end are read as one.
    (nodes, node_ids), (objects, object_ids) = encode(rows.nodes[:]), encode(rows.objects[:])
    vertices_of(topology, nodes)
    return Plan.from_ids(nodes, objects, node_ids, object_ids)


def _within(demand: Demand, topology: Topology) -> Demand:
    if (rows := among(demand.nodes, topology.nodes)[demand.node_ids]).all():
        return demand
    ids = demand.object_ids[rows]
    return Demand.from_ids(
        demand.nodes, demand.objects, demand.node_ids[rows], ids, demand.counts[rows], demand.sizes[ids]
    )
