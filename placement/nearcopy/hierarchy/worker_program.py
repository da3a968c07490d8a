"""The program that every worker runs, on either engine. It keeps nothing, so running it again is safe."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from nearcopy.arrays import Flags, Floats, Ids
from nearcopy.hierarchy.first_plan.bottom_up import Method, bottom_up
from nearcopy.hierarchy.first_plan.latency_rounding import separated_steps
from nearcopy.hierarchy.first_plan.top_down import refine
from nearcopy.hierarchy.improvement.bidder import Bidder, PlanId
from nearcopy.hierarchy.improvement.bidder_calls import Bidders, answer_calls
from nearcopy.hierarchy.improvement.fewer_moves import keep_ceiling_with_few_moves, reduce_moves
from nearcopy.hierarchy.improvement.priced_problem import PricedProblem
from nearcopy.hierarchy.improvement.search import Search
from nearcopy.hierarchy.problem.definition import Problem
from nearcopy.hierarchy.problem.tables import Copies, concat, take
from nearcopy.hierarchy.problem.tree_arrays import TreeArrays, arrays_of, load_of, shift_for
from nearcopy.hierarchy.rule_constraints import forbidden
from nearcopy.hierarchy.workers.collectives import Team, WorkerStats
from nearcopy.hierarchy.workers.demand_loading import Loader
from nearcopy.hierarchy.workers.managers_and_leaders import Hosting, hosting_of

_PLACED, _REFINED = -1, -2  # the ids of the first plan's two stages


class Solution(NamedTuple):
    plan: PlanId
    cost: float
    bound: float
    prices: Floats  # per vertex
    bottom_up: float  # the cost after that stage
    refined: float
    egress: Floats  # per vertex


class WorkerResult(NamedTuple):
    copies: Copies  # of the objects that the worker owns, sorted by object
    solution: Solution | None  # on rank 0
    stats: WorkerStats


def solve(team: Team, problem: Problem, loader: Loader) -> WorkerResult:
    time_limit = problem.options.time_limit
    deadline = math.inf if time_limit is None else time.monotonic() + time_limit
    tree = arrays_of(problem.tree, problem.sizes, problem.shift)
    stages = _first_plan(team, problem, hosting_of(problem.tree, problem.hosts), loader)
    with team.stats.timing("forest"):
        rows, tree, ranges = loader.owned(team, tree)
        mine = partial(ranges.owned_by, team.rank)
        bidder = Bidder(problem, tree, rows, mine)
        del rows
        parts = team.exchange(
            list(zip(*(team.split(c, ranges.owners(c.object)) for c in stages), strict=True))
        )
        for plan, copies in zip((_PLACED, _REFINED), zip(*parts, strict=True), strict=True):
            bidder.store(plan, _with_rules_applied(problem, tree, concat(copies), mine))
    with team.stats.timing("improvement" if problem.options.improving else "bound"):
        if team.rank:
            return WorkerResult(bidder.part_of(answer_calls(team, bidder)), None, team.stats)
        bidders = Bidders(team, ranges, bidder)
        solution = _improve(PricedProblem(problem, tree, bidders, None), deadline)
        bidders.close(solution.plan)
    return WorkerResult(bidder.part_of(solution.plan), solution, team.stats)


def _first_plan(team: Team, problem: Problem, hosting: Hosting, loader: Loader) -> tuple[Copies, Copies]:
    """This worker's copies before and after refinement, in the room that the rules leave."""
    given = problem.tree
    required = load_of(arrays_of(given, problem.sizes, problem.shift), problem.constraints.required)
    tree = arrays_of(given._replace(capacity=given.capacity - required), problem.sizes, problem.shift)
    amortize = problem.options.algorithm == "amortizing"
    steps = separated_steps(given) if amortize else given.miss - given.latency
    # Rounding can double a latency, and a value can enter the potential once at each depth.
    shift = shift_for(problem.requests * given.miss[0] * 2 * (int(given.depth.max()) + 2))
    method = Method(amortize, np.ldexp(steps, shift - problem.shift))
    with team.stats.timing("load"):
        rows, tree = loader.hosted(team, tree)
    with team.stats.timing("bottom_up"):
        placed, levels, tree = bottom_up(team, tree, hosting, method, rows)
    with team.stats.timing("refinement"):
        return placed, refine(team, tree, hosting, placed, levels, rows)


def _with_rules_applied(
    problem: Problem, tree: TreeArrays, copies: Copies, mine: Callable[[Ids], Flags]
) -> Copies:
    """The copies without the forbidden ones, and with the required ones."""
    rules = problem.constraints
    required = take(rules.required, mine(rules.required.object))
    return concat([take(copies, ~forbidden(tree, rules.exclusions, copies)), required])


def _improve(priced: PricedProblem, deadline: float) -> Solution:
    """The final plan, with its bound and prices. Runs on rank 0."""
    options = priced.problem.options
    first = priced.candidate(_REFINED)
    assert first is not None
    # Weighing moves and keeping a ceiling come after the search, and get half of the time.
    more_follows = options.weighs_moves or options.max_egress
    halfway = (time.monotonic() + deadline) / 2 if more_follows else deadline
    search = Search(priced, 0 if options.algorithm == "exact" else options.gap, halfway)
    search.offer(first)
    if options.improving:
        search.improve()
        search.narrow_gap()
    else:
        search.find_bound()
    chosen = reduce_moves(search, first, deadline)
    if options.max_egress:
        chosen = keep_ceiling_with_few_moves(search, chosen, deadline)
    return Solution(
        chosen.plan,
        chosen.cost,
        search.bound,
        priced.prices(search.multipliers),
        priced.measured(_PLACED).cost,
        first.cost,
        np.ldexp(priced.bidders.total(Bidder.egress, chosen.plan), -priced.problem.shift),
    )
