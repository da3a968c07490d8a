"""The view of a plan that no fleet holds yet."""

import numpy as np

from nearcopy.arrays import pair_keys
from nearcopy.errors import InputError, quoted
from nearcopy.fleet.protocol.status_messages import PlanSummary
from nearcopy.hierarchy import Evaluation
from nearcopy.hierarchy.problem.object_ids import ObjectIds
from nearcopy.hierarchy.workers.demand_loading import vertices_of
from nearcopy.model import Demand, Plan, Topology
from nearcopy.model.pools import PoolPlan
from nearcopy.page.view import DiskView, EgressView, PoolView, Usage, View


def plan_view(
    title: str,
    topology: Topology,
    demand: Demand,
    plan: Plan,
    evaluation: Evaluation,
    objective: str = "requests",
    max_egress: float | None = None,
) -> View:
    return View(
        title=title,
        note="An offline plan. Hit rates are those that it would have under this demand.",
        topology=topology,
        usage=_usage(topology, demand, plan),
        plan=summary_of(evaluation, reason="offline"),
        prices=evaluation.prices,
        copies=plan,
        objective=objective,
        egress=EgressView(evaluation.egress_ratio, max_egress, evaluation.keeps(max_egress)),
    )


def summary_of(evaluation: Evaluation, *, reason: str) -> PlanSummary:
    return PlanSummary(
        reason=reason, created=0, cost=evaluation.cost, lower_bound=evaluation.lower_bound, gap=evaluation.gap
    )


def pool_views(topology: Topology, plan: PoolPlan) -> list[PoolView]:
    """``plan`` may cover the disks of several pools."""
    known = {disk.name for pool in topology.pools for disk in pool.disks}
    for name in plan.disks:
        if name not in known:
            raise InputError(f"{quoted(name)} is not a disk of the topology", "list it in a pool there")
    copies, clients = (
        dict(zip(plan.disks, np.bincount(plan.disk_ids, weights, len(plan.disks)).tolist(), strict=True))
        for weights in (None, plan.clients)
    )
    return [
        PoolView(
            pool.name, [DiskView(d, copies.get(d.name, 0), int(clients.get(d.name, 0))) for d in pool.disks]
        )
        for pool in topology.pools
    ]


def _usage(topology: Topology, demand: Demand, plan: Plan) -> dict[str, Usage]:
    holders = vertices_of(topology, plan.nodes)[plan.node_ids]
    askers = vertices_of(topology, demand.nodes)[demand.node_ids]
    # An object that nobody asked for gets the id -1.
    objects = ObjectIds(demand.objects, demand.sizes).ids(plan.objects)[plan.object_ids]
    held = pair_keys(holders[objects >= 0], objects[objects >= 0])
    local = np.isin(pair_keys(askers, demand.object_ids), held)
    space = np.maximum(np.append(demand.sizes, 0)[objects], 1) if topology.unit == "bytes" else None
    sums = ((holders, space), (holders, None), (askers, demand.counts), (askers, demand.counts * local))
    used, copies, requests, hits = (np.bincount(at, by, len(topology.names)).tolist() for at, by in sums)
    return {
        node: Usage(int(used[vertex]), copies[vertex], requests[vertex], hits[vertex])
        for node in topology.nodes
        for vertex in [topology.vertices[node]]
    }
