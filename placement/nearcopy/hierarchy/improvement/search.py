"""Improvement: search for prices, round them to plans, and stop once a plan is proven near enough."""

import math
import time
from collections.abc import Iterator

from nearcopy.arrays import Floats
from nearcopy.hierarchy.exact.min_cost_flow import optimum
from nearcopy.hierarchy.improvement.auction import round_to_plan
from nearcopy.hierarchy.improvement.bidder import Bidder
from nearcopy.hierarchy.improvement.egress_ceiling import exchanged
from nearcopy.hierarchy.improvement.knapsack_bound import knapsack_steps
from nearcopy.hierarchy.improvement.knapsacks import repacked
from nearcopy.hierarchy.improvement.limits import PerLimit, as_vector
from nearcopy.hierarchy.improvement.price_steps import PricePoint, lbfgs_points, rprop_points
from nearcopy.hierarchy.improvement.priced_problem import Candidate, PricedProblem
from nearcopy.hierarchy.improvement.slot_bound import solve_in_slots
from nearcopy.hierarchy.problem.tables import Copies, concat
from nearcopy.hierarchy.problem.tree_arrays import nodes_of

# Forests with up to so many entries go to the exact solver: at once, or when prices leave a gap.
_EXACT_AT_ONCE = 4_000
_EXACT_AT_LAST = 100_000

# Rounding costs about as much as this many rounds of prices, so it is tried no more often.
_ROUNDS_PER_TRY = 8
# Noise costs a plan about a tenth of its level, so trying is futile until the level is this near the gap.
_LEVEL_PER_GAP = 5
_ALWAYS_TRY_BELOW = 0.003
_LEVEL_FOR_BOUND = 0.025

# A brief search stops after so many rounds: with a start, and without.
_BRIEF_ROUNDS, _BRIEF_BOUND_ROUNDS, _ROUNDS_WITH_NO_START = 12, 5, 30
_CHEAP_VISITS = 10_000_000  # to entries, which a search may always spend. A small one then goes further.

_SWEEPS, _BRIEF_SWEEPS = 16, 2
_WIDE_GAP = 0.004  # above which repacking goes on by annealing
_HEAT = 0.004  # its first temperature, in units of the mean copy's cost
_NO_CEILING = 1e30
_STEPS_PER_PLAN = 25  # of the search for a bound that keeps objects whole


class Search:
    """Holds the best plan and the best bound so far. ``deadline`` is on the monotonic clock."""

    def __init__(self, priced: PricedProblem, gap: float, deadline: float = math.inf) -> None:
        self.priced, self.gap, self._deadline = priced, gap, deadline
        self.best: Candidate | None = None
        self.bound: float = 0
        self.multipliers = priced.zero_multipliers()
        self._round_seconds = 0.0
        self._entries = priced.bidders.total(Bidder.count_entries)
        self._exact_applies = not (len(priced.tree.sizes) or priced.capped)

    def offer(self, candidate: Candidate | None) -> None:
        if candidate and (self.best is None or candidate.objective < self.best.objective):
            self.best = candidate

    def within_gap(self, objective: float) -> bool:
        """Whether the bound so far proves this objective to be within the gap."""
        return objective <= self.bound * (1 + self.gap)

    def improve(self) -> None:
        asked = self.priced.problem.options.algorithm == "exact"
        if asked or (self._exact_applies and self._entries <= _EXACT_AT_ONCE):
            return self._solve_exactly()
        if self._try_points(self._worth_rounding(rprop_points(self.priced))):
            return None
        if self._repacking_suffices():
            return None
        if self._exact_applies and self._entries <= _EXACT_AT_LAST and self._deadline == math.inf:
            return self._solve_exactly()
        before = self.best
        over = self._try_points(lbfgs_points(self.priced, self.multipliers, self._out_of_time))
        if not over and self.best is not before:
            self._repacking_suffices()
        return None

    def narrow_gap(self) -> None:
        """If ``improve`` has left a wide gap, seek bounds that keep objects whole, and their plans."""
        priced = self.priced
        if self.best is None or not len(priced.tree.sizes) or self._narrow_or_late():
            return
        is_small = self._entries <= _EXACT_AT_LAST and self._deadline == math.inf
        if is_small and (in_slots := solve_in_slots(priced, self.best.cost)):
            self.bound = max(self.bound, in_slots[0])
            if not priced.has_rules:
                self.offer(priced.candidate(priced.bidders.store(in_slots[1])))
            if self._narrow_or_late():
                return
        for count, step in enumerate(knapsack_steps(priced, self.multipliers, self.best.cost), 1):
            self.bound = max(self.bound, step.bound)
            if self._narrow_or_late():
                return
            if count % _STEPS_PER_PLAN == 0 and not priced.has_rules:
                plan = priced.measured(priced.bidders.store(step.contents))
                for sweep in range(_BRIEF_SWEEPS):
                    plan = repacked(priced, plan, sweep)
                self.offer(priced.candidate(plan.plan))

    def _narrow_or_late(self) -> bool:
        assert self.best is not None
        return self.best.cost <= self.bound * (1 + max(self.gap, _WIDE_GAP)) or self._out_of_time()

    def find_bound(self) -> None:
        """Raise the bound by a short search, and look for no plan."""
        if self._exact_applies and self._entries <= _EXACT_AT_ONCE:
            return self._raise_bound(self._optimum()[1])
        for point in self._timed(rprop_points(self.priced)):
            if point.level <= _LEVEL_FOR_BOUND or self._out_of_time():
                break
        return self._raise_bound(point.multipliers)

    def improve_briefly(self, start: Floats | None) -> None:
        """Look for a plan near the multipliers ``start``. A small problem gets the whole search."""
        if self._entries <= _EXACT_AT_ONCE:
            return self.improve()
        point = self._settled(start, _BRIEF_ROUNDS)
        self.multipliers = point.multipliers
        self.offer(round_to_plan(self.priced, point))
        return self._repack_briefly()

    def _repack_briefly(self) -> None:
        """Rounding loses objects that are large beside the nodes. A small problem can afford to repack."""
        priced, nodes = self.priced, int(nodes_of(self.priced.tree).sum())
        if len(priced.tree.sizes) and nodes * priced.problem.objects <= _CHEAP_VISITS:
            for sweep in range(_BRIEF_SWEEPS if self.best else 0):
                assert self.best is not None
                self.offer(priced.candidate(repacked(priced, self.best, sweep).plan))

    def find_bound_briefly(self, start: Floats | None) -> None:
        if self._entries <= _EXACT_AT_ONCE:
            return self.find_bound()
        return self._raise_bound(self._settled(start, _BRIEF_BOUND_ROUNDS).multipliers)

    def _settled(self, start: Floats | None, rounds: int) -> PricePoint:
        rounds = max(_ROUNDS_WITH_NO_START if start is None else rounds, _CHEAP_VISITS // self._entries)
        for done, point in enumerate(rprop_points(self.priced, start)):
            if point.level <= _ALWAYS_TRY_BELOW or done == rounds:
                break
        return point

    def _repacking_suffices(self) -> bool:
        """Whether the best plan is within the gap, once nodes have repacked objects of unlike sizes."""
        if self.best is None or not len(self.priced.tree.sizes) or self.priced.capped:
            return False
        plan = self.best
        for sweep in range(_SWEEPS):
            before, plan = plan, repacked(self.priced, plan, sweep)
            self.offer(plan)
            if self.within_gap(self.best.objective) or self._out_of_time():
                return True
            if plan.objective > before.objective * (1 - _WIDE_GAP / 20):
                if self.best.objective <= self.bound * (1 + _WIDE_GAP):
                    break
                # No node gains alone, so copies change nodes at random, which leaves other room to fill.
                temperature = _HEAT * (1 - sweep / _SWEEPS) * plan.objective / (plan.copies + 1)
                plan, _ = exchanged(self.priced, plan, _NO_CEILING, 0.0, temperature, sweep)
        return False

    def _solve_exactly(self) -> None:
        copies, multipliers = self._optimum()
        # The optimum wins a tie, since it has no useless copy.
        earlier, self.best = self.best, self.priced.candidate(self.priced.bidders.store(copies))
        self.offer(earlier)
        self._raise_bound(multipliers)

    def _optimum(self) -> tuple[Copies, Floats]:
        """The optimal copies and their multipliers. Gathers all rows, so it suits small problems."""
        priced = self.priced
        rows = concat(priced.bidders.ask(Bidder.rows))
        ceiling = self.best.objective if self.best else math.inf
        copies, multipliers = optimum(
            priced.problem, priced.tree, rows, priced.previous, priced.move_cost, ceiling
        )
        return copies, as_vector(PerLimit(multipliers, moves=0, move_bytes=0))

    def _try_points(self, points: Iterator[PricePoint]) -> bool:
        """Whether the search is over, after taking a bound and a plan from each point in turn."""
        for point in points:
            self._raise_bound(point.multipliers)
            if self.best is None or not (
                self.within_gap(self.best.objective) or time.monotonic() > self._deadline
            ):
                self.offer(round_to_plan(self.priced, point))
            if self._out_of_time() or (self.best and self.within_gap(self.best.objective)):
                return True
        return False

    def _raise_bound(self, multipliers: Floats) -> None:
        if (bound := self.priced.bound(multipliers)) >= self.bound:
            self.bound, self.multipliers = bound, multipliers

    def _worth_rounding(self, points: Iterator[PricePoint]) -> Iterator[PricePoint]:
        """The points with little noise, a few rounds apart, and the last one."""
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
