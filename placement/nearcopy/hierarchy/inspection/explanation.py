"""Why an object's copies are where they are: what each saves, against what its room is worth."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from nearcopy.hierarchy.problem.object_ids import ObjectIds
from nearcopy.hierarchy.problem.objective import Objective
from nearcopy.hierarchy.problem.tables import sums
from nearcopy.hierarchy.problem.tree_arrays import TreeArrays, sum_above, sum_below, unsized_arrays
from nearcopy.hierarchy.rule_constraints import depth_of, groups_at
from nearcopy.hierarchy.workers.demand_loading import vertices_of
from nearcopy.model import Demand, Exclude, Pin, Plan, Rule, Spread, Topology

# Prices are estimates, so a saving this near to one is not called greater or less.
_CLOSE = 0.02


class Reason(StrEnum):
    PAYS = "saves more than its room is worth"
    MARGINAL = "saves about what its room is worth"
    SPARE = "fills room that is worth nothing"
    KEPT = "saves less than its room is worth; replanning may drop it"
    SPREADS = "saves less than its room is worth, but may help to keep the ceiling on egress"
    REQUIRED = "required by a rule"
    OUTBID = "other objects save more with the room"
    USELESS = "would save nothing"
    MISSED = "would pay; the gap, a move cost or a cap left it out"
    CEILING = "would pay; the ceiling on egress or the gap left it out"
    TOO_LARGE = "does not fit"
    FORBIDDEN = "forbidden by a rule"


_UNDER_CEILING = {Reason.KEPT: Reason.SPREADS, Reason.MISSED: Reason.CEILING}


@dataclass(frozen=True)
class Place:
    node: str
    requests: float  # for the object, at this node
    saving: float  # of a copy here, given the object's other copies
    price: float  # of the room that the object takes here
    reason: Reason
    rule: str | None = None


@dataclass(frozen=True)
class Explanation:
    object: str
    requests: float
    cost: float  # of its requests, under the plan
    copies: tuple[Place, ...]  # the greatest saving first
    others: tuple[Place, ...]  # the nodes with no copy, the most promising first
    mean_latency: float = 0.0


def explain(
    topology: Topology,
    demand: Demand,
    plan: Plan,
    prices: Mapping[str, float],
    name: str,
    *,
    objective: Objective = "requests",
    has_ceiling: bool = False,
) -> Explanation:
    """Costs and savings are in the unit of the ``objective``, for which the ``prices`` must be too."""
    tree, item = unsized_arrays(topology.tree), ObjectIds(demand.objects, demand.sizes).find(name)
    rows = np.flatnonzero(demand.object_ids == item)
    askers = vertices_of(topology, demand.nodes)[demand.node_ids[rows]]
    requests = sum_below(
        tree.parent, np.bincount(askers, demand.counts[rows], len(tree.parent)).astype(float)
    )
    holders = vertices_of(topology, plan.holders(name))
    copies, value = sum_below(tree.parent, sums(holders, 1, len(tree.parent))), requests * tree.step
    mean_latency = float(value[copies == 0].sum() / (requests[0] or 1))
    if objective == "bytes" and item >= 0:
        value *= demand.sizes[item]
    if_added, if_dropped = (sum_above(tree.parent, value * (copies == count)) for count in (0, 1))
    size = max(1, int(demand.sizes[item])) if topology.unit == "bytes" and item >= 0 else 1
    rules = [rule for rule in topology.rules if rule.covers(name) and (item >= 0 or rule.object)]

    held, others = [], []
    for node in topology.nodes:
        vertex, price = topology.vertex(node), prices[node] * size
        if copies[vertex]:
            saving = float(if_dropped[vertex])
            rule = next((r for r in rules if _requires(r, node, tree, holders[holders != vertex])), None)
            reason = Reason.REQUIRED if rule else _why_held(saving, price)
            held.append(
                Place(node, float(requests[vertex]), saving, price, reason, rule.name if rule else None)
            )
        else:
            saving, above = float(if_added[vertex]), {topology.names[v] for v in topology.ancestry(node)}
            rule = next((r for r in rules if isinstance(r, Exclude) and r.group in above), None)
            reason = Reason.FORBIDDEN if rule else _why_not(saving, price, size <= tree.capacity[vertex])
            others.append(
                Place(node, float(requests[vertex]), saving, price, reason, rule.name if rule else None)
            )
    if has_ceiling:
        held, others = (
            [replace(place, reason=_UNDER_CEILING.get(place.reason, place.reason)) for place in places]
            for places in (held, others)
        )
    held.sort(key=lambda place: -place.saving)
    others.sort(key=lambda place: (place.saving == 0, place.price - place.saving))
    cost = float(value[copies == 0].sum())
    return Explanation(name, float(requests[0]), cost, tuple(held), tuple(others), mean_latency)


def _requires(rule: Rule, node: str, tree: TreeArrays, other_holders: np.ndarray) -> bool:
    if isinstance(rule, Spread):
        return len(np.unique(groups_at(tree, depth_of(rule))[other_holders])) < rule.copies
    return isinstance(rule, Pin) and rule.node == node


def _why_held(saving: float, price: float) -> Reason:
    if saving == price == 0:
        return Reason.SPARE
    if abs(saving - price) <= _CLOSE * price:
        return Reason.MARGINAL
    return Reason.PAYS if saving > price else Reason.KEPT


def _why_not(saving: float, price: float, fits: bool) -> Reason:
    if not fits:
        return Reason.TOO_LARGE
    if saving == 0:
        return Reason.USELESS
    if abs(saving - price) <= _CLOSE * price:
        return Reason.MARGINAL
    return Reason.OUTBID if saving < price else Reason.MISSED
