"""A lower bound for objects of nearly one size, such as the shards of a model.

No node holds more objects than the smallest ones that fit it, so that number of *slots* may stand in for its
bytes. The problem in slots can be solved exactly, and if its plan fits the bytes too, it is optimal.
"""

import numpy as np

from nearcopy.arrays import Ints
from nearcopy.hierarchy.exact.min_cost_flow import optimum
from nearcopy.hierarchy.improvement.bidder import Bidder
from nearcopy.hierarchy.improvement.bidder_calls import Bidders
from nearcopy.hierarchy.improvement.limits import PerLimit, as_vector
from nearcopy.hierarchy.improvement.priced_problem import PricedProblem
from nearcopy.hierarchy.problem.tables import Copies, concat, no_copies
from nearcopy.hierarchy.problem.tree_arrays import TreeArrays, arrays_of, nodes_of, sum_below
from nearcopy.hierarchy.rule_constraints import no_constraints
from nearcopy.hierarchy.workers.collectives import Team
from nearcopy.hierarchy.workers.object_ranges import ObjectRanges

_MOST_OVERFILL = 1.1  # of the fleet, by slots full of mean objects. Beyond it the bound is of no use.


def solve_in_slots(priced: PricedProblem, cost: float) -> tuple[float, Copies] | None:
    """A bound, and copies that may overfill nodes; or None if sizes differ too much. Ignores rules.

    ``cost`` is that of a known plan. This gathers all rows, so it suits small problems.
    """
    parts, row_sizes = zip(*priced.bidders.ask(Bidder.rows_and_sizes), strict=True)
    rows = concat(parts)
    sizes = np.concatenate(row_sizes)[np.unique(rows.object, return_index=True)[1]]
    slots = _slots(priced.tree, sizes)
    if not slots[0] or slots[0] * sizes.mean() > _MOST_OVERFILL * priced.tree.capacity[0]:
        return None
    problem = priced.problem._replace(
        tree=priced.problem.tree._replace(capacity=slots),
        sizes=sizes[:0],
        mean_size=1.0,
        constraints=no_constraints(),
    )
    tree = arrays_of(problem.tree, problem.sizes, problem.shift)
    copies, multipliers = optimum(problem, tree, rows, no_copies(), 0.0, cost)
    # The solver rounds its costs, so the bound comes from its prices.
    bidder = Bidder(problem, tree, rows, lambda objects: objects >= 0)
    bidders = Bidders(Team.of_one(), ObjectRanges(np.array([0, problem.objects])), bidder)
    prices = as_vector(PerLimit(multipliers, moves=0, move_bytes=0))
    return PricedProblem(problem, tree, bidders, None).bound(prices), copies


def _slots(tree: TreeArrays, sizes: Ints) -> Ints:
    """Per vertex, the most copies that fit under it."""
    # The sums pass every capacity long before they can overflow.
    filled = np.maximum.accumulate(np.sort(sizes).cumsum())
    return sum_below(tree.parent, filled.searchsorted(tree.capacity, "right") * nodes_of(tree))
