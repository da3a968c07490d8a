"""The problem with its limits replaced by prices, as the root's leader sees it.

There is one limit per vertex, on the capacity used under it, and then the caps on moves and on
bytes moved. Each has a multiplier, 0 or more. A vertex's price is the sum of the multipliers from
the root down to it. Whatever the multipliers, the objects' best choices give a lower bound.
"""

import math
from typing import NamedTuple

import numpy as np

from nearcopy.arrays import Floats, Ints
from nearcopy.errors import InputError
from nearcopy.hierarchy.improvement.bidder import Bidder, PlanId
from nearcopy.hierarchy.improvement.bidder_calls import Bidders
from nearcopy.hierarchy.improvement.limits import PerLimit, as_vector, by_limit, room_left
from nearcopy.hierarchy.per_object.best_copies import Quote
from nearcopy.hierarchy.problem.definition import Problem
from nearcopy.hierarchy.problem.tables import Copies, among, no_copies
from nearcopy.hierarchy.problem.tree_arrays import (
    TreeArrays,
    exact_cost,
    largest_in,
    load_of,
    sum_above,
    sum_below,
)

_NO_CAP = 1 << 62
# Taken off the bound, relative to the sums in it, for the rounding errors of floats.
_SAFETY = 1e-13
_LEAST_PRICE = 1e-4


class Candidate(NamedTuple):
    plan: PlanId  # the copies stay with the bidders
    cost: float
    objective: float  # the cost, plus that of the moves
    usage: PerLimit
    copies: int
    move_bytes: int  # of all copies


class PricedProblem:
    """Gives the usage, cost and bound of the objects' choices. ``multipliers`` are vectors by limit.

    With no ``move_cost``, moves are neither charged nor capped, and the previous plan plays no part.
    It is per move, or per byte moved if the objective is bytes.
    """

    def __init__(self, problem: Problem, tree: TreeArrays, bidders: Bidders, move_cost: float | None) -> None:
        self.problem, self.tree, self.bidders = problem, tree, bidders
        self.weighs_moves, self.move_cost = move_cost is not None, move_cost or 0.0
        by_bytes = problem.options.objective == "bytes"
        self.move_costs = PerLimit(np.empty(0), self.move_cost * (not by_bytes), self.move_cost * by_bytes)
        self.previous = problem.previous if self.weighs_moves else no_copies()
        caps = (
            (problem.options.max_moves, problem.options.max_move_bytes) if self.weighs_moves else (None, None)
        )
        self.capped = caps != (None, None)
        self.limits = PerLimit(tree.capacity, *(_NO_CAP if cap is None else int(cap) for cap in caps))
        if (room := room_left(self.limits, self.usage_of(problem.constraints.pins))) is None:
            raise InputError("the pinned copies alone need more moves than the cap allows", "raise the cap")
        self.room = room  # what the pinned copies leave
        self.mean_size = problem.mean_size
        self.mean_move_size = float(problem.move_sizes.mean()) if len(problem.move_sizes) else 1.0
        self._max_size = largest_in(tree.parent, tree.end, room.capacity)
        # Gains are summed in whole multiples of this, so that the order of the sum does not matter.
        self._grain = math.ldexp(problem.requests * problem.tree.miss[0], -50) or 1.0

    @property
    def has_rules(self) -> bool:
        rules = self.problem.constraints
        return bool(len(rules.pins.object) or rules.exclusions or rules.spreadings)

    def usage_of(self, copies: Copies) -> PerLimit:
        """How much of each limit the copies use."""
        new = copies.object[~among(copies, self.previous)] if self.weighs_moves else copies.object[:0]
        sizes = self.problem.move_sizes
        return PerLimit(load_of(self.tree, copies), len(new), int(sizes[new].sum()) if len(sizes) else 0)

    def candidate(self, plan: PlanId) -> Candidate | None:
        """The plan with its cost, or None if it breaks a limit."""
        measured = self.measured(plan)
        return None if room_left(self.limits, measured.usage) is None else measured

    def measured(self, plan: PlanId) -> Candidate:
        usage, missed, *amounts = self.bidders.total(Bidder.sums_of, plan, self.weighs_moves)
        usage, cost = usage._replace(capacity=sum_below(self.tree.parent, usage.capacity)), self._cost(missed)
        return Candidate(plan, cost, cost + self._charge(usage) if self.move_cost else cost, usage, *amounts)

    def _charge(self, usage: PerLimit) -> float:
        return float(self.move_costs.moves * usage.moves + self.move_costs.move_bytes * usage.move_bytes)

    def zero_multipliers(self) -> Floats:
        return np.zeros(len(as_vector(self.room)))

    def prices(self, multipliers: Floats) -> Floats:
        return sum_above(self.tree.parent, by_limit(multipliers).capacity)

    def quote(self, multipliers: Floats, noise: Floats | None = None) -> Quote:
        price, multiplier = self.prices(multipliers), by_limit(multipliers)
        noise = price * 0 if noise is None else noise
        per_move, per_byte = self.move_costs.moves, self.move_costs.move_bytes
        return Quote(
            price, noise, self._max_size, per_move + multiplier.moves, per_byte + multiplier.move_bytes
        )

    def noise(self, multipliers: Floats, level: float) -> Floats:
        """Noise in proportion to what a new copy pays."""
        quote = self.quote(multipliers)
        return level * (
            quote.price + (quote.move_price + quote.move_byte_price * self.mean_move_size) / self.mean_size
        )

    def overrun(self, multipliers: Floats, noise: Floats) -> Ints:
        """By about how much the choices overrun each limit."""
        quote = self.quote(multipliers, noise)
        sized = len(self.tree.sizes) or quote.move_byte_price
        # The quick pass cannot tell prices apart that are far below the highest.
        lost = quote.price[0] < _LEAST_PRICE * (quote.price.max() + quote.move_price) or not quote.price.any()
        if self.has_rules or sized or self.capped or lost:
            return self.excess(multipliers, noise)[0]
        return self._overrun(PerLimit(self.bidders.total(Bidder.quick_usage, quote), 0, 0))

    def excess(self, multipliers: Floats, noise: Floats) -> tuple[Ints, float]:
        """By how much the choices overrun each limit, and the concave function that has this slope."""
        usage, grains = self.bidders.total(Bidder.usage_and_gain, self.quote(multipliers, noise), self._grain)
        return self._overrun(usage), -grains * self._grain - math.fsum(multipliers * as_vector(self.room))

    def bound(self, multipliers: Floats) -> float:
        """A lower bound on the objective of every plan."""
        usage, leaving = self.bidders.total(Bidder.usage_and_misses, self.quote(multipliers))
        overrun, bound = self._overrun(usage), self._cost(leaving)
        if self.move_cost:
            bound += self._charge(by_limit(overrun + as_vector(self.limits)))
        if multipliers.any():
            scale = bound + math.fsum(multipliers * (as_vector(self.room) + np.abs(overrun)))
            bound += math.fsum(multipliers * overrun) - _SAFETY * scale
        return max(0, math.ceil(bound) if self.problem.whole and self.move_cost % 1 == 0 else bound)

    def _overrun(self, usage: PerLimit) -> Ints:
        usage = usage._replace(capacity=sum_below(self.tree.parent, usage.capacity))
        overrun: Ints = as_vector(usage) - as_vector(self.room)
        return overrun

    def _cost(self, leaving: Ints) -> float:
        return exact_cost(self.problem.tree, leaving, self.problem.shift)
