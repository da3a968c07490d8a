"""Improvement: search for prices, round them to plans, and stop once a plan is proven near enough."""

import math
import time
from collections.abc import Iterator

import numpy as np

from nearcopy.arrays import Floats
from nearcopy.hierarchy.exact.min_cost_flow import optimum
from nearcopy.hierarchy.improvement.auction import round_off
from nearcopy.hierarchy.improvement.bidder import Bidder
from nearcopy.hierarchy.improvement.price_steps import PricePoint, adjust, polish
from nearcopy.hierarchy.improvement.priced_problem import Candidate, Relaxation
from nearcopy.hierarchy.problem.tables import Copies, concat

# Forests with up to so many entries go to the exact solver: at once, or when prices leave a gap.
_EXACT_AT_ONCE = 4_000
_EXACT_AT_LAST = 100_000

# Rounding costs about as much as this many rounds of prices, so it is tried no more often.
_ROUNDS_PER_TRY = 8
# Noise costs a plan about a tenth of its level, so trying is futile until the level is this near the gap.
_LEVEL_PER_GAP = 5
_ALWAYS_TRY_BELOW = 0.003
_LEVEL_FOR_BOUND = 0.025


class Search:
    """Holds the best plan and the best bound so far. ``deadline`` is on the monotonic clock."""

    def __init__(self, relaxation: Relaxation, gap: float, deadline: float = math.inf) -> None:
        self.relaxation, self.gap, self._deadline = relaxation, gap, deadline
        self.best: Candidate | None = None
        self.bound: float = 0
        self.multipliers = np.zeros(len(relaxation.room))
        self._round_seconds = 0.0
        self._entries = sum(relaxation.market.ask(Bidder.entries))
        self._is_flow = not (len(relaxation.fleet.sizes) or relaxation.capped)

    def offer(self, candidate: Candidate | None) -> None:
        if candidate and (self.best is None or candidate.objective < self.best.objective):
            self.best = candidate

    def proves(self, objective: float) -> bool:
        return objective <= self.bound * (1 + self.gap)

    def improve(self) -> None:
        asked = self.relaxation.problem.options.algorithm == "exact"
        if asked or (self._is_flow and self._entries <= _EXACT_AT_ONCE):
            return self._solve_exactly()
        if self._try(self._promising(adjust(self.relaxation))):
            return None
        if self._is_flow and self._entries <= _EXACT_AT_LAST and self._deadline == math.inf:
            return self._solve_exactly()
        self._try(polish(self.relaxation, self.multipliers, self._out_of_time))
        return None

    def find_bound(self) -> None:
        """A bound alone, from a short search."""
        if self._is_flow and self._entries <= _EXACT_AT_ONCE:
            return self._prove(self._optimum()[1])
        for point in self._timed(adjust(self.relaxation)):
            if point.level <= _LEVEL_FOR_BOUND or self._out_of_time():
                break
        return self._prove(point.multipliers)

    def _solve_exactly(self) -> None:
        copies, multipliers = self._optimum()
        # The optimum wins a tie, since it has no useless copy.
        earlier, self.best = self.best, self.relaxation.candidate(copies)
        self.offer(earlier)
        self._prove(multipliers)

    def _optimum(self) -> tuple[Copies, Floats]:
        """Gathers the rows, which is why only small problems come here unasked."""
        relaxation = self.relaxation
        rows = concat(relaxation.market.ask(Bidder.rows))
        ceiling = self.best.objective if self.best else math.inf
        copies, multipliers = optimum(
            relaxation.problem, relaxation.fleet, rows, relaxation.previous, relaxation.move_cost, ceiling
        )
        return copies, np.append(multipliers, [0, 0])

    def _try(self, points: Iterator[PricePoint]) -> bool:
        """Take a bound and a plan from each point. True if the search is over."""
        for point in points:
            self._prove(point.multipliers)
            if self.best is None or not (
                self.proves(self.best.objective) or time.monotonic() > self._deadline
            ):
                copies = round_off(self.relaxation, point)
                self.offer(None if copies is None else self.relaxation.candidate(copies))
            if self._out_of_time() or (self.best and self.proves(self.best.objective)):
                return True
        return False

    def _prove(self, multipliers: Floats) -> None:
        if (bound := self.relaxation.bound(multipliers)) >= self.bound:
            self.bound, self.multipliers = bound, multipliers

    def _promising(self, points: Iterator[PricePoint]) -> Iterator[PricePoint]:
        level, waited = max(self.gap * _LEVEL_PER_GAP, _ALWAYS_TRY_BELOW), 0
        for point in self._timed(points):
            waited += 1
            if (point.level <= level and waited >= _ROUNDS_PER_TRY) or self._out_of_time():
                waited = 0
                yield point
        if waited:
            yield point

    def _timed(self, points: Iterator[PricePoint]) -> Iterator[PricePoint]:
        started = time.monotonic()
        for point in points:
            self._round_seconds = time.monotonic() - started
            yield point
            started = time.monotonic()

    def _out_of_time(self) -> bool:
        """Whether there is time for no more than one last try."""
        return time.monotonic() + 2 * _ROUNDS_PER_TRY * self._round_seconds > self._deadline
