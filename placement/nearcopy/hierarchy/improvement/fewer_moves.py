"""Replanning: keep the previous plan if it is good enough, or else find a good one with few moves.

The first search never sees the previous plan. So on unchanged demand it proves the same bound
again, and the plan that it gave last time is kept.
"""

import time

import numpy as np

from nearcopy.arrays import Flags, Ids, Ints
from nearcopy.errors import InputError
from nearcopy.hierarchy.improvement.bidder import PREVIOUS, Bidder
from nearcopy.hierarchy.improvement.egress_ceiling import keep_ceiling, ratio_kept
from nearcopy.hierarchy.improvement.priced_problem import Candidate, PricedProblem
from nearcopy.hierarchy.improvement.search import Search
from nearcopy.hierarchy.problem.object_ids import ObjectIds
from nearcopy.hierarchy.problem.tables import Copies, among, concat, take
from nearcopy.hierarchy.problem.tree_arrays import sizes_of
from nearcopy.hierarchy.rule_constraints import covered, forbidden
from nearcopy.jit import kernel
from nearcopy.model import Exclude, Plan, Topology

# With no move cost given, these are tried in turn, as multiples of gap × cost / copies.
# Most copies are far from a tie, so several such units a move still leave the plan within the gap.
_TRIAL_MOVE_COSTS = (16, 4)
_LEAST_GAP = 1e-6


def reduce_moves(search: Search, first: Candidate, deadline: float) -> Candidate:
    """The previous plan if it is good enough, or else a plan that avoids moves as the options ask.

    ``search`` has finished, and ignored moves. ``first`` is the plan that it started from.
    """
    best = search.best or first
    problem = search.priced.problem
    options = problem.options
    kept = search.priced.candidate(PREVIOUS) if problem.previous_is_valid else None
    if kept and (search.within_gap(kept.cost) or kept.cost <= best.cost):
        return kept
    unit = _small_move_cost(search, best)
    if options.weighs_moves:
        search.priced.bidders.ask(Bidder.mark_previous)
        best = _plan_with_move_cost(search, best, options.move_cost or unit, search.gap, deadline)
    elif options.improving and len(problem.previous.object) and time.monotonic() < deadline:
        search.priced.bidders.ask(Bidder.mark_previous)
        for multiple in _TRIAL_MOVE_COSTS:
            alternative = _plan_with_move_cost(search, best, multiple * unit, search.gap / 3, deadline)
            if alternative.cost <= best.cost or (
                search.within_gap(alternative.cost) and alternative.cost <= first.cost
            ):
                best = alternative
                break
    return keep_previous_copies(search.priced, best)


def keep_ceiling_with_few_moves(search: Search, chosen: Candidate, deadline: float) -> Candidate:
    """``chosen`` changed to keep the ceiling on egress, or the previous plan if that does as well."""
    priced, problem = search.priced, search.priced.problem
    options = problem.options
    if ratio_kept(priced, chosen) == options.max_egress:
        return chosen
    kept = priced.candidate(PREVIOUS) if problem.previous_is_valid else None

    def is_as_good(old: Candidate, new: Candidate) -> bool:
        dearer = old.objective > new.objective * (1 + search.gap)
        return (ratio_kept(priced, old), dearer) <= (ratio_kept(priced, new), False)

    weighs_moves = options.weighs_moves
    # On unchanged demand, the plan that ignores the previous one is the previous one.
    if kept and not weighs_moves and is_as_good(kept, keep_ceiling(priced, search.best or chosen, deadline)):
        return kept
    if weighs_moves or len(problem.previous.object):
        move_cost = options.move_cost or _small_move_cost(search, chosen)
        priced = PricedProblem(problem, priced.tree, priced.bidders, move_cost)
    balanced = keep_ceiling(priced, priced.candidate(chosen.plan) or chosen, deadline)
    return kept if kept and is_as_good(kept, balanced) else balanced


def _small_move_cost(search: Search, plan: Candidate) -> float:
    """The move cost at which moving all of the plan would cost as much as the gap."""
    moved = plan.move_bytes if search.priced.problem.options.objective == "bytes" else plan.copies
    return max(search.gap, _LEAST_GAP) * (plan.cost or 1) / (moved + 1)


def _plan_with_move_cost(
    search: Search, start: Candidate, move_cost: float, gap: float, deadline: float
) -> Candidate:
    """The plan of least cost + ``move_cost`` × moves that a new search finds from ``start``."""
    problem, tree, bidders = search.priced.problem, search.priced.tree, search.priced.bidders
    priced = PricedProblem(problem, tree, bidders, move_cost)
    weighing = Search(priced, gap, deadline)
    kept = priced.candidate(PREVIOUS) if problem.previous_is_valid else None
    weighing.offer(kept)
    weighing.offer(priced.candidate(start.plan))
    weighing.improve()
    if weighing.best is None:
        raise InputError("found no way to meet the rules within the cap on moves", "raise the cap")
    return kept if kept and weighing.within_gap(kept.objective) else weighing.best


def keep_previous_copies(priced: PricedProblem, plan: Candidate) -> Candidate:
    """The plan, with previous copies wherever there is room: dropping them would gain nothing."""
    tree, old = priced.tree, priced.problem.previous
    if not len(old.object):
        return plan
    copies = priced.bidders.fetch(plan.plan)
    old = take(old, ~among(old, copies) & ~forbidden(tree, priced.problem.constraints.exclusions, old))
    room = tree.capacity - plan.usage.capacity
    old = take(old, _fitting(old.vertex, sizes_of(tree, old.object), room))
    fuller = priced.candidate(priced.bidders.store(concat([copies, old]))) if len(old.object) else None
    return fuller or plan


def keep_unrequested_copies(topology: Topology, objects: ObjectIds, copies: Copies, previous: Plan) -> Plan:
    """The plan of ``copies``, with previous copies of objects that have no id in the slots left.

    Where capacities count bytes none of these can stay, since their sizes are not known.
    """
    tree, old = topology.tree, objects.copies_of(topology, previous)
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
        return objects.plan_of(topology, copies)
    return Plan.from_ids(
        topology.names,
        [*objects.names, *previous.objects],
        np.append(copies.vertex, old.vertex[rows]),
        np.append(copies.object, previous.object_ids[rows] + len(objects.names)),
    )


@kernel
def _fitting(nodes: Ids, sizes: Ints, room: Ints) -> Flags:
    """Which copies fit their nodes, taken in turn. Uses up ``room``."""
    fits = np.zeros(len(nodes), np.bool_)
    for i, node in enumerate(nodes):
        fits[i] = sizes[i] <= room[node]
        room[node] -= fits[i] * sizes[i]
    return fits
