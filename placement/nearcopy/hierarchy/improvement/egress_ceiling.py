"""Keeps the ceiling on egress: exchanges copies under a penalty that doubles until no node is above it.

Each stage works on a sample of the objects, which favours those that send much.
"""

import math
import time

import numpy as np

from nearcopy.arrays import Ints
from nearcopy.hierarchy.egress.counting import busiest_ratio, serving_of
from nearcopy.hierarchy.egress.exchanges import (
    Ceiling,
    anneal,
)
from nearcopy.hierarchy.improvement.bidder import Bidder
from nearcopy.hierarchy.improvement.priced_problem import Candidate, PricedProblem
from nearcopy.hierarchy.improvement.sampled_plan import edited, sampled
from nearcopy.hierarchy.problem.objective import within_ceiling
from nearcopy.hierarchy.problem.tree_arrays import nodes_of

# A penalty is per unit of a node's ratio above the ceiling, and in units of the mean node's cost.
_PENALTIES = [0.004 * 2**stage for stage in range(16)]
_HEAT = 0.03  # the first temperature of a stage, in units of the penalty on the mean copy
_TRIES_PER_COPY, _TRIES_PER_NODE, _LEAST_TRIES = 150, 100, 40_000
_MARGIN = 1e-9  # under the ceiling, so that a count in other arithmetic agrees that it is kept
_WORTHWHILE = 0.01  # the least fall in the ratio for which cost is given up, if the ceiling is out of reach


def ratio_kept(priced: PricedProblem, plan: Candidate) -> float:
    """The ceiling if the plan keeps it, or else the busiest node's ratio."""
    ratio = busiest_ratio(priced.bidders.total(Bidder.egress, plan.plan), priced.problem.shares)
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
    copy_cost = node_cost * nodes / plan.copies
    aim = most * (1 - _MARGIN)
    for stage, penalty in enumerate(_PENALTIES):
        temperature = _HEAT * min(penalty, 1) * copy_cost
        plan, egress = exchanged(priced, plan, aim, penalty * node_cost, temperature, stage)
        ratio = busiest_ratio(egress, priced.problem.shares)
        if within_ceiling(ratio, most):
            plan, _ = exchanged(priced, plan, max(aim, ratio * (1 + 1e-14)), math.inf, 0.0, len(_PENALTIES))
            return plan
        if ratio < least * (1 - _WORTHWHILE):
            best, least = plan, ratio
        if time.monotonic() > deadline:
            break
    return best


def _most(priced: PricedProblem) -> float:
    return priced.problem.options.max_egress or math.inf


def exchanged(
    priced: PricedProblem, start: Candidate, most: float, penalty: float, temperature: float, seed: int
) -> tuple[Candidate, Ints]:
    """The plan after one stage, and its egress."""
    tree, shares, is_node = priced.tree, priced.problem.shares, nodes_of(priced.tree)
    sample, plan = sampled(priced, start, seed)
    if not len(sample.sizes):
        return start, plan.egress
    ceiling = Ceiling(
        np.flatnonzero(is_node).astype(np.int32),
        np.append(0, np.cumsum(is_node)),
        tree.end,
        tree.depth,
        np.divide(1, shares, out=np.zeros_like(shares), where=is_node),
        float(most),
    )
    enough = max(_LEAST_TRIES, _TRIES_PER_NODE * len(ceiling.nodes))
    tries = min(_TRIES_PER_COPY * (int(plan.holders.length.sum()) + 1), enough)
    anneal(serving_of(tree), sample, plan, ceiling, penalty, temperature, tries, seed)
    return edited(priced, sample, plan), plan.egress
