"""One turn of the loop: forecast, resize the reactive shares, plan, and judge whether to apply the plan."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from nearcopy import hierarchy
from nearcopy.adaptive.cache import Margins
from nearcopy.adaptive.forecast import Forecast
from nearcopy.errors import InputError
from nearcopy.hierarchy import PlanResult
from nearcopy.hierarchy.workers.engines import Engine
from nearcopy.model import Demand, Plan, Topology
from nearcopy.model.plan import copies_on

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
    pays: bool  # does the gain outweigh the fills?
    worthwhile: bool  # is it a new plan that pays, or that replaces one which no longer fits?

    @property
    def plan(self) -> Plan:
        return self.result.plan


class Replanner:
    """Call ``observe`` once a period, then ``propose``, which changes nothing. It can be pickled."""

    def __init__(self, shares: Mapping[str, float] | None = None) -> None:
        self.forecast = Forecast()
        self._shares = dict(shares or {})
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
        current = copies_on(current, topology.nodes)
        held = Plan.from_rows([*current, *copies_on(present, topology.nodes)])
        # The planner keeps previous copies wherever there is space, which would pin those nobody wants.
        wanted = {*demand.objects, *(rule.object for rule in topology.rules)}
        previous = Plan.from_rows(copy for copy in held if copy[1] in wanted)
        result, room = _planned(topology, self._shares, demand, previous, int(self._allowance), engine)

        fills = len(set(result.plan) - set(held))
        gain = hierarchy.cost(topology, demand, current) - result.cost
        pays = gain > MOVE_COST * topology.origin_latency * fills
        worthwhile = pays or not _fits(room, demand, current)
        return Proposal(result, demand, gain, fills, pays, worthwhile and result.plan != current)


def plan_around(
    topology: Topology,
    shares: Mapping[str, float],
    demand: Demand,
    previous: Plan | None,
    *,
    engine: Engine | None = None,
) -> PlanResult:
    """Plan a forecast again because the fleet has changed, and leave each node's reactive share free."""
    return _planned(topology, shares, demand, previous, None, engine)[0]


def _planned(
    topology: Topology,
    shares: Mapping[str, float],
    demand: Demand,
    previous: Plan | None,
    max_moves: int | None,
    engine: Engine | None,
) -> tuple[PlanResult, Topology]:
    """A plan, and the room that it was given."""
    room = topology.with_capacities(
        {node: _room(topology.capacity(node), shares.get(node, FIRST_SHARE)) for node in topology.nodes}
    )
    move_cost = MOVE_COST * topology.origin_latency
    plan = partial(hierarchy.plan, demand=demand, previous=previous, move_cost=move_cost, engine=engine)
    try:
        return plan(room, max_moves=max_moves), room
    except InputError:
        if not topology.rules:
            raise
    # Rules come before the allowance, and then before the reactive shares.
    with suppress(InputError):
        return plan(room), room
    return plan(topology), topology


def _room(capacity: int, share: float) -> int:
    """Each share keeps at least one slot, or it could never earn its way back."""
    room = round(capacity * (1 - share))
    return min(max(room, 1), capacity - 1) if capacity > 1 else room


def _fits(room: Topology, demand: Demand, plan: Plan) -> bool:
    if room.unit == "bytes" and not set(plan.objects) <= set(demand.objects):
        return False  # The forecast has forgotten an object, and with it the size.
    with suppress(InputError):
        hierarchy.check(room, demand, plan)
        return True
    return False
