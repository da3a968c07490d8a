"""Keeps the ceiling on egress: exchanges copies under a penalty that doubles until no node is above it.

Each stage works on a sample of the objects, of bounded size, which favours those that send much.
A small problem is its own sample.
"""

import math
import time

import numpy as np

from nearcopy.arrays import Floats, Ints, pair_keys
from nearcopy.hierarchy.egress.counting import busiest_ratio, serving_of
from nearcopy.hierarchy.egress.exchanges import (
    Ceiling,
    EditablePlan,
    RuleChecks,
    Sample,
    anneal,
    in_use,
    lists_of,
)
from nearcopy.hierarchy.improvement.bidder import Bidder
from nearcopy.hierarchy.improvement.priced_problem import Candidate, PricedProblem
from nearcopy.hierarchy.per_object.demand_trees import Forest, forest_of
from nearcopy.hierarchy.problem.definition import Constraints
from nearcopy.hierarchy.problem.objective import within_ceiling
from nearcopy.hierarchy.problem.tables import Copies, by_object, concat, positions, take
from nearcopy.hierarchy.problem.tree_arrays import nodes_of, sizes_of

_SAMPLE_ENTRIES = 400_000
# A penalty is per unit of a node's ratio above the ceiling, and in units of the mean node's cost.
_PENALTIES = [0.004 * 2**stage for stage in range(16)]
_HEAT = 0.03  # the first temperature of a stage, in units of the penalty on the mean copy
_TRIES_PER_COPY, _TRIES_PER_NODE, _LEAST_TRIES = 150, 100, 40_000
_MARGIN = 1e-9  # under the ceiling, so that a count in other arithmetic agrees that it is kept
_WORTHWHILE = 0.01  # the least fall in the ratio for which cost is given up, if the ceiling is out of reach


def egress_under(priced: PricedProblem, copies: Copies) -> Ints:
    """Per vertex, in fixed point."""
    egress: Ints = np.sum(priced.bidders.ask_about(Bidder.egress, copies), axis=0)
    return egress


def ratio_kept(priced: PricedProblem, plan: Candidate) -> float:
    """The ceiling if the plan keeps it, or else the busiest node's ratio."""
    ratio = busiest_ratio(egress_under(priced, plan.copies), priced.problem.shares)
    return _most(priced) if within_ceiling(ratio, _most(priced)) else ratio


def keep_ceiling(priced: PricedProblem, plan: Candidate, deadline: float = math.inf) -> Candidate:
    """A plan near this one that keeps the ceiling, or else the one found that comes nearest to it.

    It weighs and caps moves as ``priced`` does.
    """
    most, nodes = _most(priced), int(nodes_of(priced.tree).sum())
    best, least = plan, ratio_kept(priced, plan)
    if least <= most:
        return plan
    node_cost = (plan.cost or priced.problem.requests) / nodes
    copy_cost = node_cost * nodes / len(plan.copies.object)
    copies, aim = plan.copies, most * (1 - _MARGIN)
    for stage, penalty in enumerate(_PENALTIES):
        temperature = _HEAT * min(penalty, 1) * copy_cost
        copies, egress = _exchanged(priced, copies, aim, penalty * node_cost, temperature, stage)
        ratio = busiest_ratio(egress, priced.problem.shares)
        if within_ceiling(ratio, most):
            copies, _ = _exchanged(
                priced, copies, max(aim, ratio * (1 + 1e-14)), math.inf, 0.0, len(_PENALTIES)
            )
            return priced.candidate(copies) or best
        if ratio < least * (1 - _WORTHWHILE):
            best, least = priced.candidate(copies) or best, ratio
        if time.monotonic() > deadline:
            break
    return best


def _most(priced: PricedProblem) -> float:
    return priced.problem.options.max_egress or math.inf


def _exchanged(
    priced: PricedProblem, copies: Copies, most: float, penalty: float, temperature: float, seed: int
) -> tuple[Copies, Ints]:
    """The copies after one stage, and their egress."""
    tree, bidders, egress = priced.tree, priced.bidders, egress_under(priced, copies)
    entries = sum(bidders.ask(Bidder.count_entries))
    whole = entries <= _SAMPLE_ENTRIES
    odds = (1.0, 0.0) if whole else (_SAMPLE_ENTRIES / 2 / entries, _SAMPLE_ENTRIES / 2 / (egress.sum() or 1))
    forest = forest_of(tree, concat(bidders.ask(Bidder.sample_rows, *odds, seed)), priced.problem.objects)
    if not len(forest.objects):
        return copies, egress
    index = positions(forest.objects, copies.object)
    nodes, items = copies.vertex[index >= 0], index[index >= 0]
    usage, is_node = priced.usage_of(copies), nodes_of(tree)
    plan = EditablePlan(
        lists_of(items, nodes, len(forest.objects), spare=4),
        lists_of(nodes, items, len(is_node), spare=16),
        tree.capacity - usage.capacity,
        egress,
        np.array([priced.limits.moves - usage.moves, priced.limits.move_bytes - usage.move_bytes]),
    )
    ceiling = Ceiling(
        np.flatnonzero(is_node).astype(np.int32),
        np.append(0, np.cumsum(is_node)),
        tree.end,
        tree.depth,
        _inverse(priced.problem.shares),
        float(most),
    )
    tries = min(_TRIES_PER_COPY * (len(nodes) + 1), max(_LEAST_TRIES, _TRIES_PER_NODE * len(ceiling.nodes)))
    anneal(serving_of(tree), _sample_of(priced, forest), plan, ceiling, penalty, temperature, tries, seed)
    changed = Copies(plan.holders.values[in_use(plan.holders)], forest.objects.repeat(plan.holders.length))
    return by_object(concat([take(copies, index < 0), changed])), plan.egress


def _inverse(shares: Floats) -> Floats:
    inverse: Floats = np.divide(1, shares, out=np.zeros_like(shares), where=shares > 0)
    return inverse


def _sample_of(priced: PricedProblem, forest: Forest) -> Sample:
    objects, move_sizes = forest.objects, priced.problem.move_sizes
    move_sizes = move_sizes[objects] if len(move_sizes) else np.zeros(len(objects), np.int64)
    index = positions(objects, priced.previous.object)
    return Sample(
        forest,
        sizes_of(priced.tree, objects),
        move_sizes,
        priced.move_costs.moves + priced.move_costs.move_bytes * move_sizes.astype(float),
        np.cumsum(forest.requests[forest.start[:-1]], dtype=float),
        pair_keys(index[index >= 0], priced.previous.vertex[index >= 0]),
        _rule_checks(priced.problem.constraints, objects, priced.tree.depth),
    )


def _rule_checks(rules: Constraints, objects: np.ndarray, depth: np.ndarray) -> RuleChecks:
    def rows(index: np.ndarray, *columns: object) -> np.ndarray:
        return np.stack(np.broadcast_arrays(index, *map(np.asarray, columns))).astype(np.int64)

    def covered(span: range) -> np.ndarray:
        return np.arange(*np.searchsorted(objects, (span.start, span.stop)))

    pinned = positions(objects, rules.pins.object)
    nodes = rules.pins.vertex[pinned >= 0]
    table = np.hstack(
        [
            rows(pinned[pinned >= 0], nodes, depth[nodes], 1, 1),
            *(rows(covered(span), group, depth[group], 0, 0) for span, group in rules.exclusions),
            *(rows(covered(span), 0, level, least, len(depth)) for span, level, least in rules.spreadings),
        ]
    )
    index, *columns = np.ascontiguousarray(table[:, np.argsort(table[0], kind="stable")])
    return RuleChecks(np.searchsorted(index, np.arange(len(objects) + 1)), *columns)
