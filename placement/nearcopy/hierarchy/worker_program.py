"""The program that every worker runs, on either engine. It keeps nothing, so running it again is safe."""

import math
import time
from typing import NamedTuple

import numpy as np

from nearcopy.arrays import Floats
from nearcopy.hierarchy.first_plan.bottom_up import Method, bottom_up
from nearcopy.hierarchy.first_plan.latency_rounding import separated_steps
from nearcopy.hierarchy.first_plan.top_down import refine
from nearcopy.hierarchy.improvement.bidder import Bidder
from nearcopy.hierarchy.improvement.bidder_calls import Market, serve
from nearcopy.hierarchy.improvement.fewer_moves import reduce_moves
from nearcopy.hierarchy.improvement.priced_problem import Relaxation
from nearcopy.hierarchy.improvement.search import Search
from nearcopy.hierarchy.problem.definition import Problem
from nearcopy.hierarchy.problem.tables import Copies, Rows, by_object, concat, take
from nearcopy.hierarchy.problem.tree_arrays import TreeArrays, fleet_of, load_of, shift_for
from nearcopy.hierarchy.rule_constraints import forbidden
from nearcopy.hierarchy.workers.collectives import Team, WorkerStats
from nearcopy.hierarchy.workers.demand_loading import Loader
from nearcopy.hierarchy.workers.managers_and_leaders import Hosting, hosting_of, owners


class Solution(NamedTuple):
    copies: Copies
    cost: float
    bound: float
    prices: Floats  # per vertex
    bottom_up: float  # the cost after that stage
    refined: float


def solve(team: Team, problem: Problem, load: Loader) -> tuple[Solution | None, WorkerStats]:
    """Only rank 0 returns the solution."""
    time_limit = problem.options.time_limit
    deadline = math.inf if time_limit is None else time.monotonic() + time_limit
    fleet, hosting = (
        fleet_of(problem.tree, problem.sizes, problem.shift),
        hosting_of(problem.tree, problem.hosts),
    )
    with team.meter.timing("load"):
        rows = load(team)
    placed, refined = _first_answer(team, problem, hosting, rows)
    with team.meter.timing("forest"):
        destination = owners(hosting, rows.object)
        leaving = int(np.sum(destination != team.rank))
        rows = team.route(rows, destination)
        team.meter.holding(len(rows.object) + leaving)
        bidder = Bidder(problem, fleet, rows, lambda objects: owners(hosting, objects) == team.rank)
    with team.meter.timing("improvement" if problem.options.improving else "bound"):
        parts = team.gather((placed, refined))
        if team.rank:
            serve(team, bidder)
            return None, team.meter
        market = Market(team, hosting, bidder)
        placed, refined = (_lawful(problem, fleet, concat(stage)) for stage in zip(*parts, strict=True))
        solution = _lead(Relaxation(problem, fleet, market, None), placed, refined, deadline)
        market.close()
    return solution, team.meter


def _first_answer(team: Team, problem: Problem, hosting: Hosting, rows: Rows) -> tuple[Copies, Copies]:
    """The paper's algorithm, in the room that the rules leave: before and after refinement."""
    tree = problem.tree
    whole_fleet = fleet_of(tree, problem.sizes, problem.shift)
    room = tree.capacity - load_of(whole_fleet, problem.constraints.required)
    fleet = fleet_of(tree._replace(capacity=room), problem.sizes, problem.shift)
    amortize = problem.options.algorithm == "amortizing"
    steps = separated_steps(tree) if amortize else tree.miss - tree.latency
    # Rounding can double a latency, and a value can enter the potential once at each depth.
    shift = shift_for(problem.requests * tree.miss[0] * 2 * (int(tree.depth.max()) + 2))
    method = Method(amortize, np.ldexp(steps, shift - problem.shift))
    with team.meter.timing("bottom_up"):
        placed, levels = bottom_up(team, fleet, hosting, method, rows)
    with team.meter.timing("refinement"):
        return placed, refine(team, fleet, hosting, placed, levels, rows)


def _lawful(problem: Problem, fleet: TreeArrays, copies: Copies) -> Copies:
    rules = problem.constraints
    return by_object(concat([take(copies, ~forbidden(fleet, rules.exclusions, copies)), rules.required]))


def _lead(relaxation: Relaxation, placed: Copies, refined: Copies, deadline: float) -> Solution:
    options = relaxation.problem.options
    first = relaxation.candidate(refined)
    assert first is not None
    # When moves are weighed, the search that weighs them gets half of the time.
    halfway = (time.monotonic() + deadline) / 2 if options.move_cost or options.capped else deadline
    search = Search(relaxation, 0 if options.algorithm == "exact" else options.gap, halfway)
    search.offer(first)
    if options.improving:
        search.improve()
    else:
        search.find_bound()
    chosen = reduce_moves(search, first, deadline)
    prices = relaxation.prices(search.multipliers)
    return Solution(chosen.copies, chosen.cost, search.bound, prices, relaxation.cost_of(placed), first.cost)
