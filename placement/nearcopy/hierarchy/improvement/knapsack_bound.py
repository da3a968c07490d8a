"""A lower bound that keeps objects whole, for small problems whose objects are large beside the nodes.

Prices on capacity bound a plan that may split objects, and so count room that no whole object fits. Here
each object instead makes an *offer* at each vertex, for a copy anywhere under it, of at most what the copy
saves there. A node earns the offers from the root down to it. Whatever the offers, no plan costs less than
their sum, less the most that each node can earn from contents that fit it, which is a knapsack.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nearcopy.arrays import Flags, Floats, Ids, Ints
from nearcopy.hierarchy.improvement.bidder import Bidder
from nearcopy.hierarchy.improvement.knapsacks import CELLS, best_in_cells
from nearcopy.hierarchy.improvement.priced_problem import PricedProblem
from nearcopy.hierarchy.problem.tables import Copies, concat
from nearcopy.hierarchy.problem.tree_arrays import TreeArrays, nodes_of

_MOST_PAIRS = 200_000  # of a vertex and an object
_MOST_STEPS, _LEAST_STEPS = 400, 40
_MOST_WORK = 2e9  # in cells visited
_WORK_PER_PAIR = 30
_PATIENCE = 10  # steps without a gain, after which steps are halved
_LEAST_PACE = 0.01
_MEMORY = 0.7  # the share of the last direction that stays in the next
_SAFETY = 1e-10  # taken off the bound, relative to the offers, for the rounding errors of floats


class KnapsackStep(NamedTuple):
    bound: float  # the best so far
    contents: Copies  # what the nodes chose, less what does not fit


def knapsack_steps(priced: PricedProblem, multipliers: Floats, cost: float) -> Iterator[KnapsackStep]:
    """The steps of a search for offers, or none if the problem is too large. It pays no heed to rules.

    The search starts from ``multipliers``, and aims at the ``cost`` of a known plan.
    """
    tree = priced.tree
    if len(tree.parent) * priced.problem.objects > _MOST_PAIRS:
        return
    objects, savings, sizes = _savings(priced)
    offers = _first_offers(tree, savings, np.outer(priced.prices(multipliers), sizes))
    direction, best, pace, stalled, work = np.zeros_like(offers), 0.0, 1.0, 0, 0
    for _ in range(min(_MOST_STEPS, _LEAST_STEPS + offers.size)):
        earned, copies, cells = _nodes_earn(tree, offers, sizes)
        bound = float(offers.sum()) * (1 - _SAFETY) - earned
        best, stalled = (bound, 0) if bound > best else (best, stalled + 1)
        if stalled == _PATIENCE:
            pace, stalled = pace / 2, 0
        work += cells + _WORK_PER_PAIR * offers.size
        vertices, items = np.nonzero(_fitting(tree, copies, sizes))
        contents = Copies(vertices.astype(np.int32), objects[items])
        yield KnapsackStep(math.ceil(best) if priced.problem.whole else best, contents)
        if best >= cost or pace < _LEAST_PACE or work > _MOST_WORK:
            break
        # An offer rises if no node under it takes the object, and falls if several do.
        direction = _MEMORY * direction + (1 - _MEMORY) * (1 - copies)
        free = direction * np.where(direction > 0, offers < savings, offers > 0)
        if not (length := float((free * free * sizes).sum())):
            break
        offers = np.clip(offers + pace * (cost - bound) / length * free * sizes, 0, savings)


def _fitting(tree: TreeArrays, copies: Floats, sizes: Ints) -> Flags:
    """Per vertex and object, whether it is a whole copy on a node that has room for it."""
    whole = (copies == 1) & nodes_of(tree)[:, None]
    fitting: Flags = whole & ~np.maximum.accumulate(
        (whole * sizes).cumsum(axis=1) > tree.capacity[:, None], axis=1
    )
    return fitting


def _savings(priced: PricedProblem) -> tuple[Ids, Floats, Ints]:
    """The requested objects; per vertex, what a copy of each under it saves on the step up; their sizes."""
    tree, (rows, sizes) = priced.tree, zip(*priced.bidders.ask(Bidder.rows_and_sizes), strict=True)
    vertices, objects, requests = concat(rows)
    requested, first, column = np.unique(objects, return_index=True, return_inverse=True)
    under = np.zeros((len(tree.parent), len(first)), np.int64)
    under[vertices, column] = requests
    for vertex in range(len(under) - 1, 0, -1):
        under[tree.parent[vertex]] += under[vertex]
    return requested, under * tree.step[:, None], np.concatenate(sizes)[first]


def _first_offers(tree: TreeArrays, savings: Floats, charges: Floats) -> Floats:
    """The largest offers, bottom-up, with which no node earns more from a copy than it charges for it."""
    offers, slack = np.empty_like(savings), np.where(nodes_of(tree)[:, None], charges, np.inf)
    for vertex in range(len(offers) - 1, -1, -1):
        offers[vertex] = np.minimum(savings[vertex], slack[vertex])
        if (parent := tree.parent[vertex]) >= 0:
            slack[parent] = np.minimum(slack[parent], slack[vertex] - offers[vertex])
    return offers


def _nodes_earn(tree: TreeArrays, offers: Floats, sizes: Ints) -> tuple[float, Floats, int]:
    """At least the most that all nodes can earn; the copies under each vertex; and the cells visited."""
    gains, copies, earned, cells = offers.copy(), np.zeros_like(offers), 0.0, 0
    for vertex in range(1, len(gains)):
        gains[vertex] += gains[tree.parent[vertex]]
    for node in np.flatnonzero(nodes_of(tree)):
        items = np.flatnonzero((gains[node] > 0) & (sizes <= tree.capacity[node]))
        items = items[np.argsort(-gains[node, items] / sizes[items], kind="stable")]
        most, copies[node, items], visited = most_gain(gains[node, items], sizes[items], tree.capacity[node])
        earned, cells = earned + most, cells + visited
    for vertex in range(len(copies) - 1, 0, -1):
        copies[tree.parent[vertex]] += copies[vertex]
    return earned, copies, cells


def most_gain(gains: Floats, sizes: Ints, room: int) -> tuple[float, Floats, int]:
    """No less than the gain of any items that fit; the share taken of each; and the cells visited.

    Items come by falling gain per byte. The result is the lesser of two relaxations: one may split an
    item, and the other rounds sizes down.
    """
    # The sum passes the room long before it can overflow.
    fitting = int(np.searchsorted(np.maximum.accumulate(sizes.cumsum() > room), True))
    shares = (np.arange(len(gains)) < fitting).astype(np.float64)
    whole = float(gains[:fitting].sum())
    if fitting == len(gains):
        return whole, shares, 0
    shares[fitting] = (room - sizes[:fitting].sum()) / sizes[fitting]
    split = float(shares[fitting] * gains[fitting])
    # To change its mind on an item this far from the margin loses more than the split item adds.
    surplus = gains - sizes * (gains[fitting] / sizes[fitting])
    doubtful = np.abs(surplus) <= split + _SAFETY * gains
    sure = ~doubtful & (surplus > 0)
    left = int(room - sizes[sure].sum())
    unit = left // CELLS + 1
    taken = sure.astype(np.float64)
    gain, taken[doubtful] = best_in_cells(gains[doubtful], sizes[doubtful] // unit, left // unit)
    gain, cells = gain + float(gains[sure].sum()), int(doubtful.sum()) * (left // unit)
    return (gain, taken, cells) if gain < whole + split else (whole + split, shares, cells)
