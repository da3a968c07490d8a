"""Planning within the room that each node's reactive share leaves."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from nearcopy.adaptive.goal import DEFAULT_GOAL, FleetGoal
from nearcopy.arrays import Ints
from nearcopy.errors import InputError
from nearcopy.hierarchy.problem.definition import Options
from nearcopy.hierarchy.problem.object_ids import ObjectIds
from nearcopy.hierarchy.problem.tables import Copies, take
from nearcopy.hierarchy.warm_start import DemandColumns, Replanned, StartingPrices, replan
from nearcopy.hierarchy.workers.engines import Engine
from nearcopy.model import Topology

MOVE_COST = 0.5  # of a prefetch, in fetches from the origin
FIRST_SHARE = 0.5  # of a node's capacity that is reactive


def replan_around(
    topology: Topology,
    shares: Mapping[str, float],
    objects: ObjectIds,
    demand: DemandColumns,
    *,
    current: Copies,
    held: Copies,
    start: StartingPrices,
    engine: Engine | None,
    goal: FleetGoal = DEFAULT_GOAL,
    max_moves: int | None = None,
    max_move_bytes: int | None = None,
) -> tuple[Replanned, Topology]:
    """A plan that leaves each node's reactive share free, and the room that it was given.

    The ``demand`` is in requests, whatever the objective.
    """
    if goal.weighs_bytes:
        if topology.unit != "bytes":  # An object that only a rule names may have no known size.
            objects = ObjectIds(objects.names, objects.sizes.clip(0))
        demand = demand._replace(requests=demand.requests * objects.sizes.clip(1)[demand.object])
    capacity = np.where(topology.tree.is_node, topology.tree.capacity, 0)  # by vertex, as are the rooms
    parts = (shares.get(name, FIRST_SHARE) for name in topology.names)
    rooms = np.fromiter(map(_room, capacity.tolist(), parts), np.int64)
    if topology.unit == "bytes":
        _widen(rooms, capacity, objects.sizes, demand, held)
    left_out = 0.0
    if topology.unit == "objects" and not topology.rules and goal == DEFAULT_GOAL:
        demand, left_out = _contenders(topology, int(rooms.sum()), demand, held)
    room = topology.with_capacities(
        dict(zip(topology.nodes, rooms[topology.tree.is_node].tolist(), strict=True))
    )
    uncapped = Options(
        move_cost=MOVE_COST * topology.origin_latency, objective=goal.objective, max_egress=goal.max_egress
    )
    plan = partial(
        replan,
        objects=objects,
        demand=demand,
        left_out=left_out,
        current=current,
        held=held,
        start=start,
        engine=engine,
    )
    try:
        return plan(room, options=replace(uncapped, max_moves=max_moves, max_move_bytes=max_move_bytes)), room
    except InputError:
        if not topology.rules:
            raise
    # Rules come before the allowance, and then before the reactive shares.
    with suppress(InputError):
        return plan(room, options=uncapped), room
    return plan(topology, options=uncapped), topology


def _room(capacity: int, share: float) -> int:
    """Each share keeps at least one slot, or it could never earn its way back."""
    room = round(capacity * (1 - share))
    return min(max(room, 1), capacity - 1) if capacity > 1 else room


def _contenders(
    topology: Topology, slots: int, demand: DemandColumns, held: Copies
) -> tuple[DemandColumns, float]:
    """The rows of the objects that a best plan could hold, and the total of the other requests.

    A plan with any other lacks one of the ``slots`` most requested, which would save more even from afar.
    """
    totals = np.bincount(demand.object, demand.requests, int(held.object.max(initial=0)) + 1)
    if not 0 < slots < len(totals):
        return demand, 0.0
    least = np.partition(totals, -slots)[-slots] * (topology.origin_latency - topology.tree.latency[0])
    contends = totals * topology.origin_latency >= least
    contends[held.object] = True
    return take(demand, contends[demand.object]), float(totals[~contends].sum())


def _widen(rooms: Ints, capacity: Ints, sizes: Ints, demand: DemandColumns, held: Copies) -> None:
    """Make room for objects that are worth their space, but larger than the planned share of any node.

    Each gets a node of its own: one that holds it, or else the one that asks for it most.
    """
    requests = np.bincount(demand.object, demand.requests, len(sizes))
    fits_a_node = (sizes <= capacity.max()) & (requests > 0)
    if not (is_large := fits_a_node & (sizes > rooms.max())).any():
        return
    ranked = (candidates := np.flatnonzero(fits_a_node))[np.argsort(-(requests / sizes.clip(1))[candidates])]
    ahead = np.cumsum(sizes[ranked], dtype=float) - sizes[ranked]
    free = capacity.copy()
    for item in ranked[is_large[ranked] & (ahead < rooms.sum())].tolist():
        rows = demand.object == item
        claims = np.bincount(demand.vertex[rows], demand.requests[rows], len(rooms))
        claims[held.vertex[held.object == item]] += requests[item]
        if free[vertex := np.where(free >= sizes[item], claims, -1).argmax()] >= sizes[item]:
            rooms[vertex], free[vertex] = sizes[item], 0
