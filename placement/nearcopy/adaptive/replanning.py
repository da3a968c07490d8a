"""One turn of the loop: forecast, resize the reactive shares, plan, and judge whether to apply the plan."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, repeat

import numpy as np

from nearcopy.adaptive.cache import Margins
from nearcopy.adaptive.forecast import Forecast
from nearcopy.adaptive.goal import DEFAULT_GOAL, FleetGoal
from nearcopy.adaptive.name_table import NameTable
from nearcopy.adaptive.plan_columns import PlanColumns, ShareChange
from nearcopy.adaptive.planned_room import FIRST_SHARE, MOVE_COST, replan_around
from nearcopy.adaptive.tally import AskedColumns
from nearcopy.arrays import Floats, Ids, Ints
from nearcopy.errors import InputError, NearcopyError
from nearcopy.hierarchy import Evaluation
from nearcopy.hierarchy.inspection.validity_and_cost import check_plan
from nearcopy.hierarchy.problem.object_ids import ObjectIds, known
from nearcopy.hierarchy.problem.objective import within_ceiling
from nearcopy.hierarchy.problem.tables import Copies, among, by_object, concat, sums
from nearcopy.hierarchy.warm_start import DemandColumns, Replanned, StartingPrices
from nearcopy.hierarchy.workers.engines import Engine
from nearcopy.holders.entries import MEMBER_MASK, find
from nearcopy.model import Exclude, Topology
from nearcopy.model.checks import MAX_CAPACITY

FILL_SHARE = 0.08  # prefetches allowed per request of the last period, and for bytes per byte too
LEAST_SHARE, MOST_SHARE = 0.05, 0.95  # of a node's capacity that is reactive
SHARE_STEP = 0.15  # the most that a share moves in a period
EGRESS_GAIN = (
    0.05  # the least fall in the busiest node's ratio for which a plan above the ceiling is replaced
)


@dataclass(frozen=True)
class Proposal:
    """Its ids hold until the replanner next observes a period, and for as long as it is the current plan."""

    plan: PlanColumns
    evaluation: Evaluation  # its bound and prices are for the planned share of each node
    demand: DemandColumns  # the forecast, in requests for whole objects
    gain: float  # the forecast cost of the current plan, less that of this one
    fills: int  # copies to fetch: those neither present nor already planned
    fill_bytes: int
    pays: bool  # does the gain outweigh the fills?
    worthwhile: (
        bool  # is it a new plan that pays, or that replaces one which no longer fits or keeps the ceiling?
    )


class Replanner:
    """Call ``observe`` once a period, then ``propose``, and set ``current`` to a plan that is applied.

    All that it remembers is in integer columns, with the names in ``nodes`` and ``objects``.
    """

    def __init__(
        self,
        shares: Mapping[str, float] | None = None,
        goal: FleetGoal = DEFAULT_GOAL,
        *,
        wants_bound: bool = True,
    ) -> None:
        self.goal, self.nodes, self.objects = goal, NameTable(), NameTable()
        self.forecast, self.current = Forecast(), PlanColumns()
        self.shares = dict(shares or {})  # reactive, by node
        self._allowance = self._byte_allowance = 0.0
        self._prices, self._priced_vertices = StartingPrices(wants_bound=wants_bound), tuple[str, ...]()

    def share(self, node: str) -> float:
        """The part of a node's capacity that plans leave to reactive copies."""
        return self.shares.get(node, FIRST_SHARE)

    def adopt(self, shares: Mapping[str, Mapping[str, int]]) -> None:
        """Make a plan from elsewhere the current one. It gives each node's objects, with their sizes."""
        nodes = self.nodes.ids_of([*shares]).repeat([*map(len, shares.values())])
        objects = self.objects.ids_of([*chain.from_iterable(shares.values())])
        sizes = np.fromiter(chain.from_iterable(share.values() for share in shares.values()), np.int64)
        self.current = PlanColumns.of(nodes, objects, sizes)

    def changes(self, proposal: Proposal) -> dict[str, ShareChange]:
        """From the current plan to the proposed one."""
        return self.current.changes_to(proposal.plan, self.nodes, self.objects)

    def observe(self, period: Mapping[str, AskedColumns], margins: Mapping[str, Margins]) -> None:
        """Take in each node's requests and margins over one period. An object may be listed repeatedly."""
        parts = period.values()
        nodes = self.nodes.ids_of([*period]).repeat([*map(len, parts)])
        objects = self.objects.ids_of([*chain.from_iterable(part.names for part in parts)])
        requests = np.fromiter(chain.from_iterable(part.requests for part in parts), np.float64)
        sizes = np.fromiter(chain.from_iterable(part.sizes for part in parts), np.int64)
        if self.goal.weighs_bytes:
            columns = (part.unread or repeat(0, len(part)) for part in parts)
            unread = np.fromiter(chain.from_iterable(columns), np.float64)
            requests = (requests - unread / sizes.clip(1)).clip(0)
        self.observe_ids(nodes, objects, requests, sizes, margins)

    def observe_ids(
        self, nodes: Ids, objects: Ids, requests: Floats, sizes: Ints, margins: Mapping[str, Margins]
    ) -> None:
        """``observe``, from columns. For the objective of bytes, a range is a fraction of a request."""
        np.maximum.at(self.objects.sizes, objects, sizes)
        self.forecast.observe(
            nodes, objects, requests, self.objects.sizes if self.goal.weighs_bytes else None
        )
        in_use = np.zeros(len(self.objects), np.bool_)
        in_use[self.forecast.objects] = in_use[self.current.objects] = True
        self.objects.keep_only(in_use)

        self._allowance = self._allowance % 1 + FILL_SHARE * float(requests.sum())
        if self.goal.weighs_bytes:  # What is unspent adds up, until the largest object could be fetched.
            saved = min(self._byte_allowance, float(self.objects.sizes.max(initial=0)))
            self._byte_allowance = saved + FILL_SHARE * float((requests * sizes.clip(1)).sum())
        # Space goes to the share whose weakest copies earned more. A node with little evidence moves little.
        doubt = sum(sum(margins[node]) for node in sorted(margins)) / max(len(margins), 1) / 2
        for node, (planned, reactive) in margins.items():
            if planned + reactive:
                share = self.share(node) + SHARE_STEP * (reactive - planned) / (reactive + planned + doubt)
                self.shares[node] = min(max(share, LEAST_SHARE), MOST_SHARE)

    def expected(self, topology: Topology) -> DemandColumns:
        """The forecast, without the requests of nodes that are no longer in ``topology``."""
        return self.forecast.demand(topology.tree, self._vertices(topology))

    def propose(
        self,
        topology: Topology,
        present: Ints,
        *,
        sizes: Mapping[str, int] | None = None,
        engine: Engine | None = None,
    ) -> Proposal:
        """Plan for the forecast. ``present`` has the sorted entries of all copies, reactive ones included.

        Where capacities count bytes, ``sizes`` must give those of the objects that rules name.
        """
        node_ids = np.full(len(topology.names), -1, np.int32)  # by vertex
        node_ids[topology.tree.is_node] = self.nodes.ids_of(topology.nodes)
        demand = self.expected(topology)
        wanted = self._wanted(topology, demand, sizes or {})
        objects = ObjectIds(self.objects.names_of(wanted), self.objects.sizes[wanted])
        most_bytes = min(int(self._byte_allowance), MAX_CAPACITY) if self.goal.weighs_bytes else None
        ranks = np.full(len(self.objects), -1, np.int32)  # the planner's ids, by ours
        ranks[wanted] = np.arange(len(wanted))

        vertices = self._vertices(topology)[self.current.nodes]
        before = self.current.where(vertices >= 0)
        current = by_object(known(Copies(vertices, ranks[self.current.objects])))
        held = by_object(concat([current, _copies_of(present, self.objects.keys[wanted], topology)]))
        if topology.names != self._priced_vertices:
            self._prices = StartingPrices(wants_bound=self._prices.wants_bound)
        result, room = replan_around(
            topology,
            self.shares,
            objects,
            demand._replace(object=ranks[demand.object]),
            current=current,
            held=held,
            goal=self.goal,
            max_moves=int(self._allowance),
            max_move_bytes=most_bytes,
            start=self._prices,
            engine=engine,
        )
        self._prices, self._priced_vertices = result.prices, topology.names

        copies = result.copies
        plan = PlanColumns.of(node_ids[copies.vertex], wanted[copies.object], objects.sizes[copies.object])
        if not self._fits(room, objects, plan):
            raise NearcopyError("a fault in the planner made an invalid plan")
        fills = objects.sizes[copies.object[~among(copies, held)]].clip(0)
        gain = result.cost_before - result.evaluation.cost
        fill_bytes = int(fills.sum(dtype=float))
        moved = fill_bytes if self.goal.weighs_bytes else len(fills)
        pays = gain > MOVE_COST * topology.origin_latency * moved
        is_new = not np.array_equal(plan.pairs, before.pairs)
        if not pays:  # An object may have turned out larger than the current plan assumed.
            before = before._replace(sizes=np.maximum(before.sizes, self.objects.sizes[before.objects]))
        worthwhile = is_new and (pays or self._relieves(result) or not self._fits(room, objects, before))
        if worthwhile:
            self._byte_allowance = max(self._byte_allowance - fill_bytes, 0.0)
        return Proposal(plan, result.evaluation, demand, gain, len(fills), fill_bytes, pays, worthwhile)

    def _relieves(self, result: Replanned) -> bool:
        """Whether the current plan breaks the ceiling on egress, and the new one keeps it or comes nearer."""
        ceiling, before, after = (
            self.goal.max_egress,
            result.egress_ratio_before,
            result.evaluation.egress_ratio,
        )
        if ceiling is None or within_ceiling(before, ceiling):
            return False
        return within_ceiling(after, ceiling) or after < before * (1 - EGRESS_GAIN)

    def _vertices(self, topology: Topology) -> Ids:
        """By node id, with -1 for a node that the topology lacks."""
        names = self.nodes.names.tolist()
        return np.array([topology.vertices[n] if topology.has_node(n) else -1 for n in names], np.int32)

    def _wanted(self, topology: Topology, demand: DemandColumns, sizes: Mapping[str, int]) -> Ids:
        """The objects to plan for: those in demand, and those that rules require by name."""
        named = [rule.object for rule in topology.rules if rule.object and not isinstance(rule, Exclude)]
        ids = self.objects.ids_of([*sizes, *named])
        np.maximum.at(self.objects.sizes, ids[: len(sizes)], np.array([*sizes.values()], np.int64))
        is_wanted = np.zeros(len(self.objects), np.bool_)
        is_wanted[demand.object] = is_wanted[ids] = True
        wanted = np.flatnonzero(is_wanted).astype(np.int32)
        if topology.rules:  # The planner takes a prefix for a range of ids.
            names = self.objects.names_of(wanted)
            wanted = wanted[sorted(range(len(names)), key=names.__getitem__)]
        return wanted

    def _fits(self, room: Topology, objects: ObjectIds, plan: PlanColumns) -> bool:
        spaces = plan.sizes.clip(1) if room.unit == "bytes" else 1
        if (sums(self._vertices(room)[plan.nodes], spaces, len(room.names)) > room.tree.capacity).any():
            return False
        with suppress(InputError):
            if room.rules:
                check_plan(room, objects, plan.named(self.nodes, self.objects))
            return True
        return False


def _copies_of(entries: Ints, keys: Ints, topology: Topology) -> Copies:
    """The entries that are on nodes and have one of ``keys``, whose index is then the object."""
    order, vertices = keys.argsort(), np.flatnonzero(topology.tree.is_node).astype(np.int32)
    members = entries & MEMBER_MASK
    places, found = find(keys[order], entries - members)
    found &= members < len(vertices)
    return Copies(vertices[members[found]], order[places[found]].astype(np.int32))
