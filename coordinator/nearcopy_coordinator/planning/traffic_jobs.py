"""The live loop's memory, which stays in the planning process: the forecast, the plan and all copies."""

from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from nearcopy.adaptive.goal import FleetGoal
from nearcopy.adaptive.replanning import Proposal, Replanner
from nearcopy.adaptive.tally import AskedColumns
from nearcopy.arrays import Flags
from nearcopy.errors import InputError, NearcopyError
from nearcopy.fleet.protocol.wire import decode_topology
from nearcopy.hierarchy.problem.tables import take
from nearcopy.hierarchy.warm_start import DemandColumns
from nearcopy.hierarchy.workers.engines import Engine
from nearcopy.holders.entries import MEMBER_MASK, NO_ENTRIES, EntryTable, combined
from nearcopy.model import Demand, Group, Node, Topology
from nearcopy.model.names import among
from nearcopy_coordinator.planning.cache_jobs import summary_for
from nearcopy_coordinator.planning.limits import plan_within
from nearcopy_coordinator.planning.messages import (
    CurrentPlan,
    TrafficJob,
    TrafficOutcome,
    WholeTables,
    WorthwhilePlan,
)
from nearcopy_coordinator.planning.stored_forecast import decode_forecast, encode_forecast
from nearcopy_coordinator.rollout.observations import unpack
from nearcopy_coordinator.storage import table_encoding
from nearcopy_coordinator.storage.table_encoding import StoredPlan


class TrafficPlanner:
    def __init__(self, goal: FleetGoal) -> None:
        self._goal, self._loop = goal, ""
        self._replanner, self._copies = Replanner(), EntryTable()
        self._proposal: Proposal | None = None
        self._has_seen_enough = False  # for the forecast to replace the demand that is stored

    def forecast(self, loop: str, topology: Topology) -> Demand | None:
        """That of ``loop``, if this process has it."""
        if loop != self._loop or not self._has_seen_enough:
            return None
        objects, expected = self._replanner.objects, self._replanner.expected(topology)
        return Demand.from_ids(
            topology.names, objects.names.tolist(), *expected, objects.sizes[expected.object]
        )

    def encoded_forecast(self, loop: str) -> bytes | None:
        return encode_forecast(self._replanner) if loop == self._loop else None

    def turn(self, job: TrafficJob, engine: Engine | None) -> TrafficOutcome:
        if job.loop != self._loop:
            if isinstance(job.plan, CurrentPlan) or not job.copies.from_nothing:
                return TrafficOutcome(forgotten=True)
            self._loop, self._replanner = "", Replanner(job.reactive, self._goal)
            self._has_seen_enough = False
            if job.stored_forecast is not None:
                try:
                    self._replanner = decode_forecast(job.stored_forecast, self._goal)
                except NearcopyError as error:
                    return TrafficOutcome(unreadable=str(error))
            self._loop = job.loop
        self._learn(job)
        try:
            return TrafficOutcome(None if job.observe_only else self._worthwhile_plan(job, engine))
        except InputError as error:
            return TrafficOutcome(error=str(error))

    def _learn(self, job: TrafficJob) -> None:
        replanner, proposal, self._proposal = self._replanner, self._proposal, None
        if job.plan is CurrentPlan.LAST_PROPOSED:
            assert proposal is not None
            replanner.current = proposal.plan
        elif not isinstance(job.plan, CurrentPlan):
            replanner.adopt({} if job.plan is None else table_encoding.decode_shares(job.plan))
        if job.copies.from_nothing:
            self._copies = EntryTable(job.copies.steps[0].added)
        else:
            self._copies.apply(combined(job.copies.steps))
        for period in job.periods:
            replanner.observe(
                {node: _joined(counts) for node, counts in period.packed.items()}, period.margins
            )
        self._has_seen_enough = not job.observe_only

    def _worthwhile_plan(self, job: TrafficJob, engine: Engine | None) -> WorthwhilePlan | None:
        topology = decode_topology(job.topology).with_capacities(dict.fromkeys(job.closed, 0))
        replanner, present = self._replanner, self._copies.entries()
        if job.absent:
            present = present[
                ~np.isin(present & MEMBER_MASK, np.flatnonzero(among(topology.nodes, job.absent)))
            ]
        propose = partial(replanner.propose, present=present, sizes=job.ruled_sizes, engine=engine)
        proposal = plan_within(job.limits, topology, partial(self._sizes, topology, job), propose)
        # An operator's plan may leave no reactive share, but that alone is no reason to replace it.
        if not proposal.worthwhile or (job.is_chosen and not proposal.pays):
            return None
        summary = summary_for(
            self._goal, proposal.evaluation, len(proposal.plan.pairs), proposal.fills, proposal.fill_bytes
        )
        change = table_encoding.encode_change(replanner.changes(proposal)) if job.room_for_change else b""
        stored = change if 0 < len(change) <= job.room_for_change else self._whole(topology, proposal)
        self._proposal = replace(proposal, demand=_no_demand())  # Only its plan is needed again.
        return WorthwhilePlan(
            replace(summary, cost_before=float(proposal.evaluation.cost + proposal.gain)),
            stored,
            proposal.evaluation.prices,
            {node: replanner.share(node) for node in topology.nodes},
        )

    def _sizes(self, topology: Topology, job: TrafficJob) -> dict[str, int]:
        """Of the objects that the next plan is for."""
        objects = self._replanner.objects
        named = objects.ids_of([rule.object for rule in topology.rules if rule.object])
        ids = np.union1d(self._replanner.expected(topology).object, named).astype(np.int32)
        sizes = dict(zip(objects.names_of(ids), objects.sizes[ids].tolist(), strict=True))
        return sizes | {name: max(size, sizes.get(name, 0)) for name, size in job.ruled_sizes.items()}

    def _whole(self, topology: Topology, proposal: Proposal) -> WholeTables:
        """The plan, and the forecast for its objects, by which to replan if the forecast itself is lost."""
        nodes, objects, plan = self._replanner.nodes, self._replanner.objects, proposal.plan
        is_planned: Flags = np.zeros(len(objects), np.bool_)
        is_planned[plan.objects] = True
        ids, ranks = np.flatnonzero(is_planned).astype(np.int32), np.cumsum(is_planned, dtype=np.int32) - 1
        names, sizes = objects.names_of(ids), objects.sizes[ids]
        vertices, asked, requests = take(proposal.demand, is_planned[proposal.demand.object])
        # An object that only a rule asks for needs a row too, or its size would be lost.
        unasked = np.flatnonzero(np.bincount(ranks[asked], minlength=len(ids)) == 0)
        demand = table_encoding.pack(
            topology.names,
            names,
            node_ids=np.append(vertices, np.full(len(unasked), topology.vertex(topology.nodes[0]))),
            object_ids=np.append(ranks[asked], unasked),
            counts=np.append(requests, np.zeros(len(unasked))),
            sizes=sizes,
        )
        order = plan.nodes.argsort(kind="stable")
        holders, node_ids = np.unique(plan.nodes[order], return_inverse=True)
        table = table_encoding.pack(
            nodes.names_of(holders),
            names,
            node_ids=node_ids,
            object_ids=ranks[plan.objects[order]],
            sizes=sizes.clip(0),
        )
        return WholeTables(demand, StoredPlan(table))


def _joined(packed: bytearray) -> AskedColumns:
    parts = [*unpack(packed)]
    columns = [*zip(*((part.names, part.requests, part.sizes) for part in parts), strict=True)]
    if any(part.unread for part in parts):
        columns.append(tuple(part.unread or [0] * len(part) for part in parts))
    return AskedColumns(*([*chain.from_iterable(column)] for column in columns))


def _no_demand() -> DemandColumns:
    return DemandColumns(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))


def warm_up() -> None:
    """Load the kernels that a turn needs, on a made-up period just large enough to use them all."""
    topology = Topology(Group("all", 1, tuple(Node(f"n{number}", 100) for number in range(4))), 10)
    names = [f"o{number}" for number in range(1000)]
    asked = AskedColumns(names, [1 + 1000 // (1 + rank) for rank in range(1000)], [1] * 1000)
    replanner = Replanner()
    for _ in range(2):
        replanner.observe(dict.fromkeys(topology.nodes, asked), {})
        replanner.current = replanner.propose(topology, NO_ENTRIES).plan
