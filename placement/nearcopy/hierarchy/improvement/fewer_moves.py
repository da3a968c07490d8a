"""Stable replanning: weighing the plan found with no regard to moves against the previous one.

That first search never sees the previous plan. So on unchanged demand it proves the same bound
again, and the plan that it gave last time is kept.
"""

import time

import numpy as np

from nearcopy.arrays import Flags, Ids, Ints
from nearcopy.errors import InputError
from nearcopy.hierarchy.improvement.bidder import Bidder
from nearcopy.hierarchy.improvement.priced_problem import Candidate, Relaxation
from nearcopy.hierarchy.improvement.search import Search
from nearcopy.hierarchy.problem.object_ids import ObjectIds
from nearcopy.hierarchy.problem.tables import Copies, among, by_object, concat, take
from nearcopy.hierarchy.problem.tree_arrays import load_of, sizes_of
from nearcopy.hierarchy.rule_constraints import covered, forbidden
from nearcopy.jit import kernel
from nearcopy.model import Exclude, Plan, Topology

# With no move cost given, these are tried in turn, in units of the gap's worth per copy.
# Most copies are far from a tie, so a toll of several such units still leaves the plan within the gap.
_NUDGES = (16, 4)
_LEAST_GAP = 1e-6


def reduce_moves(free: Search, first: Candidate, deadline: float) -> Candidate:
    """``first`` is the plan that the ``free`` search started from."""
    best = free.best or first
    problem = free.relaxation.problem
    options = problem.options
    kept = free.relaxation.candidate(problem.previous) if problem.keepable else None
    if kept and (free.proves(kept.cost) or kept.cost <= best.cost):
        return kept
    unit = max(free.gap, _LEAST_GAP) * (best.cost or 1) / (len(best.copies.object) + 1)
    if options.move_cost or options.capped:
        free.relaxation.market.ask(Bidder.recall, True)
        best = _tolled(free, best, options.move_cost or unit, free.gap, deadline)
    elif options.improving and len(problem.previous.object) and time.monotonic() < deadline:
        free.relaxation.market.ask(Bidder.recall, True)
        for nudge in _NUDGES:
            rival = _tolled(free, best, nudge * unit, free.gap / 3, deadline)
            if rival.cost <= best.cost or (free.proves(rival.cost) and rival.cost <= first.cost):
                best = rival
                break
    return _topped_up(free.relaxation, best)


def _tolled(free: Search, start: Candidate, move_cost: float, gap: float, deadline: float) -> Candidate:
    problem, fleet, market = free.relaxation.problem, free.relaxation.fleet, free.relaxation.market
    relaxation = Relaxation(problem, fleet, market, move_cost)
    search = Search(relaxation, gap, deadline)
    kept = relaxation.candidate(problem.previous) if problem.keepable else None
    search.offer(kept)
    search.offer(relaxation.candidate(start.copies))
    search.improve()
    if search.best is None:
        raise InputError("found no way to meet the rules within the cap on moves", "raise the cap")
    return kept if kept and search.proves(kept.objective) else search.best


def _topped_up(relaxation: Relaxation, plan: Candidate) -> Candidate:
    """Previous copies stay wherever there is room: dropping them would gain nothing."""
    fleet, old = relaxation.fleet, relaxation.problem.previous
    if not len(old.object):
        return plan
    old = take(
        old, ~among(old, plan.copies) & ~forbidden(fleet, relaxation.problem.constraints.exclusions, old)
    )
    room = fleet.capacity - load_of(fleet, plan.copies)
    old = take(old, _fitting(old.vertex, sizes_of(fleet, old.object), room))
    fuller = relaxation.candidate(by_object(concat([plan.copies, old]))) if len(old.object) else None
    return fuller or plan


def with_forgotten(topology: Topology, catalog: ObjectIds, copies: Copies, previous: Plan) -> Plan:
    """The plan of ``copies``. Previous copies of objects not in the catalog stay in the slots left.

    Where capacities count bytes none of these can stay, since their sizes are not known.
    """
    tree, old = topology.tree, catalog.copies(topology, previous)
    may_stay = (old.vertex >= 0) & (old.object < 0) & (topology.unit == "objects")
    for rule in topology.rules:
        if isinstance(rule, Exclude):
            span, group = covered(rule, previous.objects), topology.vertices[rule.group]
            ruled = (span.start <= previous.object_ids) & (previous.object_ids < span.stop)
            may_stay &= ~(ruled & (group <= old.vertex) & (old.vertex < tree.end[group]))
    rows = np.flatnonzero(may_stay)
    room = tree.capacity - np.bincount(copies.vertex, minlength=len(tree.capacity))
    rows = rows[_fitting(old.vertex[rows], np.ones_like(rows), room)]
    if not len(rows):
        return catalog.plan(topology, copies)
    return Plan.from_ids(
        topology.names,
        [*catalog.names, *previous.objects],
        np.append(copies.vertex, old.vertex[rows]),
        np.append(copies.object, previous.object_ids[rows] + len(catalog.names)),
    )


@kernel
def _fitting(nodes: Ids, sizes: Ints, room: Ints) -> Flags:
    fits = np.zeros(len(nodes), np.bool_)
    for i, node in enumerate(nodes):
        fits[i] = sizes[i] <= room[node]
        room[node] -= fits[i] * sizes[i]
    return fits
