"""One turn of the loop: forecast, resize the reactive shares, plan, and judge whether to apply the plan."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from nearcopy import hierarchy
from nearcopy.adaptive.cache import Margins
from nearcopy.adaptive.forecast import Forecast
from nearcopy.errors import InputError
from nearcopy.hierarchy import PlanResult
from nearcopy.hierarchy.engine import Engine
from nearcopy.model import Demand, Plan, Topology

MOVE_COST = 0.5  # of a prefetch, in fetches from the origin
FILL_SHARE = 0.08  # prefetches allowed per request of the last period
FIRST_SHARE, LEAST_SHARE, MOST_SHARE = 0.5, 0.05, 0.95  # of a node's capacity that is reactive
SHARE_STEP = 0.15  # the most that a share moves in a period


@dataclass(frozen=True)
class Proposal:
    result: PlanResult  # its bound and prices are for the planned share of each node
    demand: Demand  # the forecast
    gain: float  # the forecast cost of the current plan, less that of this one
    fills: int  # copies to fetch: those neither present nor already planned
    worthwhile: bool  # does the gain outweigh the fills, or does the current plan no longer fit?

    @property
    def plan(self) -> Plan:
        return self.result.plan


class Replanner:
    """Call ``observe`` once a period, then ``propose``, which changes nothing. It can be pickled."""

    def __init__(self) -> None:
        self.forecast = Forecast()
        self._shares: dict[str, float] = {}
        self._allowance = 0.0

    def share(self, node: str) -> float:
        """The part of a node's capacity that plans leave to reactive copies."""
        return self._shares.get(node, FIRST_SHARE)

    def observe(self, period: Demand, margins: Mapping[str, Margins]) -> None:
        """Take in the requests that clients made in one period, and each node's margins over it."""
        self.forecast.observe(period)
        self._allowance = self._allowance % 1 + FILL_SHARE * period.total
        # Space goes to the share whose weakest copies earned more. A node with little evidence moves little.
        doubt = sum(sum(margins[node]) for node in sorted(margins)) / max(len(margins), 1) / 2
        for node, (planned, reactive) in margins.items():
            if planned + reactive:
                share = self.share(node) + SHARE_STEP * (reactive - planned) / (reactive + planned + doubt)
                self._shares[node] = min(max(share, LEAST_SHARE), MOST_SHARE)

    def propose(
        self,
        topology: Topology,
        current: Plan,
        present: Plan,
        *,
        sizes: Mapping[str, int] | None = None,
        engine: Engine | None = None,
    ) -> Proposal:
        """Plan for the forecast. ``present`` is every copy that the nodes hold, reactive ones included.

        Where capacities count bytes, ``sizes`` must give those of the objects that rules name.
        """
        demand = self.forecast.demand(topology)
        if sizes:
            named = Demand.from_rows([(topology.nodes[0], name, 0) for name in sizes], sizes)
            demand = Demand.sum([demand, named])
        current = _within(topology, current)
        held = Plan.from_rows([*current, *_within(topology, present)])
        room = topology.with_capacities({node: self._room(topology, node) for node in topology.nodes})
        move_cost = MOVE_COST * topology.origin_latency
        # The planner keeps previous copies wherever there is space, which would pin those nobody wants.
        wanted = {*demand.objects, *(rule.object for rule in topology.rules)}
        previous = Plan.from_rows(copy for copy in held if copy[1] in wanted)
        plan = partial(hierarchy.plan, demand=demand, previous=previous, move_cost=move_cost, engine=engine)
        try:
            result = plan(room, max_moves=int(self._allowance))
        except InputError:
            if not topology.rules:
                raise
            # Rules come before the allowance, and then before the reactive shares.
            try:
                result = plan(room)
            except InputError:
                result = plan(room := topology)

        fills = len(set(result.plan) - set(held))
        gain = hierarchy.cost(topology, demand, current) - result.cost
        worthwhile = gain > move_cost * fills or not _fits(room, demand, current)
        return Proposal(result, demand, gain, fills, worthwhile and result.plan != current)

    def _room(self, topology: Topology, node: str) -> int:
        """Each share keeps at least one slot, or it could never earn its way back."""
        capacity = topology.capacity(node)
        room = round(capacity * (1 - self.share(node)))
        return min(max(room, 1), capacity - 1) if capacity > 1 else room


def _within(topology: Topology, plan: Plan) -> Plan:
    kept = np.array([topology.has_node(node) for node in plan.nodes], bool)[plan.node_ids]
    return Plan.from_ids(plan.nodes, plan.objects, plan.node_ids[kept], plan.object_ids[kept])


def _fits(room: Topology, demand: Demand, plan: Plan) -> bool:
    if room.unit == "bytes" and not set(plan.objects) <= set(demand.objects):
        return False  # The forecast has forgotten an object, and with it the size.
    with suppress(InputError):
        hierarchy.check(room, demand, plan)
        return True
    return False
