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
from nearcopy.hierarchy.improvement.bidder import Bidder
from nearcopy.hierarchy.improvement.bidder_calls import Market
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


class Candidate(NamedTuple):
    copies: Copies
    cost: float
    objective: float  # the cost, plus that of the moves


class Relaxation:
    """With no ``move_cost``, moves are neither charged nor capped, and the previous plan plays no part."""

    def __init__(self, problem: Problem, fleet: TreeArrays, market: Market, move_cost: float | None) -> None:
        self.problem, self.fleet, self.market = problem, fleet, market
        self.weighs_moves, self.move_cost = move_cost is not None, move_cost or 0.0
        self.previous = problem.previous if self.weighs_moves else no_copies()
        caps = (
            (problem.options.max_moves, problem.options.max_move_bytes) if self.weighs_moves else (None, None)
        )
        self.capped = caps != (None, None)
        self.limits = np.append(fleet.capacity, [_NO_CAP if cap is None else cap for cap in caps])
        self._pinned = self.usage_of(problem.constraints.pins)
        self.room = self.limits - self._pinned
        if (self.room < 0).any():
            raise InputError("the pinned copies alone need more moves than the cap allows", "raise the cap")
        self.mean_size = float(fleet.sizes.mean()) if len(fleet.sizes) else 1.0
        self.mean_move_size = float(problem.move_sizes.mean()) if len(problem.move_sizes) else 1.0
        self._fits = largest_in(fleet.parent, fleet.end, self.room[:-2])
        self._grain = math.ldexp(problem.requests * problem.tree.miss[0], -50) or 1.0

    def usage_of(self, copies: Copies) -> Ints:
        """How much of each limit the copies use."""
        new = copies.object[~among(copies, self.previous)] if self.weighs_moves else copies.object[:0]
        sizes = self.problem.move_sizes
        return np.append(load_of(self.fleet, copies), [len(new), sizes[new].sum() if len(sizes) else 0])

    def candidate(self, copies: Copies) -> Candidate | None:
        """None if the copies break a limit."""
        usage = self.usage_of(copies)
        if (usage > self.limits).any():
            return None
        cost = self.cost_of(copies)
        return Candidate(copies, cost, cost + self.move_cost * int(usage[-2]) if self.move_cost else cost)

    def cost_of(self, copies: Copies) -> float:
        return self._cost(np.sum(self.market.ask_about(Bidder.missed, copies), axis=0))

    def prices(self, multipliers: Floats) -> Floats:
        return sum_above(self.fleet.parent, multipliers[:-2])

    def quote(self, multipliers: Floats, noise: Floats | None = None) -> Quote:
        price, toll = self.prices(multipliers), self.move_cost + float(multipliers[-2])
        return Quote(price, price * 0 if noise is None else noise, self._fits, toll, float(multipliers[-1]))

    def noise(self, multipliers: Floats, level: float) -> Floats:
        """Noise in proportion to what a new copy pays."""
        quote = self.quote(multipliers)
        return level * (quote.price + (quote.toll + quote.byte_toll * self.mean_move_size) / self.mean_size)

    def excess(self, multipliers: Floats, noise: Floats) -> tuple[Ints, float]:
        """By how much the choices overrun each limit, and the concave function that has this slope."""
        usages, grains = zip(
            *self.market.ask(Bidder.usage, self.quote(multipliers, noise), self._grain), strict=True
        )
        return self._overrun(usages), -sum(grains) * self._grain - math.fsum(multipliers * self.room)

    def bound(self, multipliers: Floats) -> float:
        """No plan has a lower objective."""
        usages, leaving = zip(*self.market.ask(Bidder.trial, self.quote(multipliers)), strict=True)
        overrun, bound = self._overrun(usages), self._cost(np.sum(leaving, axis=0))
        if self.move_cost:
            bound += self.move_cost * int(overrun[-2] + self.limits[-2])
        if multipliers.any():
            scale = bound + math.fsum(multipliers * (self.room + np.abs(overrun)))
            bound += math.fsum(multipliers * overrun) - _SAFETY * scale
        return max(0, math.ceil(bound) if self.problem.whole and self.move_cost % 1 == 0 else bound)

    def _overrun(self, usages: tuple[Ints, ...]) -> Ints:
        usage = np.sum(usages, axis=0)
        overrun: Ints = np.append(sum_below(self.fleet.parent, usage[:-2]), usage[-2:]) - self.room
        return overrun

    def _cost(self, leaving: Ints) -> float:
        return exact_cost(self.problem.tree, leaving, self.problem.shift)
