"""Replanning from the last plan's prices, on integer columns, for a demand that changes a little each time.

It skips the first plan and the long search for a proof. Its work is a few dozen passes over the rows.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from nearcopy.arrays import Floats, Ids
from nearcopy.errors import InputError
from nearcopy.hierarchy.egress.counting import busiest_ratio
from nearcopy.hierarchy.improvement.bidder import Bidder
from nearcopy.hierarchy.improvement.bidder_calls import Bidders, answer_calls
from nearcopy.hierarchy.improvement.egress_ceiling import keep_ceiling
from nearcopy.hierarchy.improvement.fewer_moves import keep_previous_copies
from nearcopy.hierarchy.improvement.priced_problem import PricedProblem
from nearcopy.hierarchy.improvement.search import Search
from nearcopy.hierarchy.planner import problem_of
from nearcopy.hierarchy.problem.definition import Options, Problem
from nearcopy.hierarchy.problem.object_ids import ObjectIds
from nearcopy.hierarchy.problem.tables import Copies, Rows, take
from nearcopy.hierarchy.problem.tree_arrays import arrays_of
from nearcopy.hierarchy.result import Evaluation
from nearcopy.hierarchy.rule_constraints import constrain
from nearcopy.hierarchy.workers.collectives import Team
from nearcopy.hierarchy.workers.demand_loading import DemandSummary, fixed_point
from nearcopy.hierarchy.workers.engines import Engine, LocalEngine
from nearcopy.hierarchy.workers.object_ranges import ROWS_PER_SAMPLE, even_ranges
from nearcopy.model import Topology


class DemandColumns(NamedTuple):
    """Each count is at least 2⁻¹⁰, so that fixed point loses none."""

    vertex: Ids
    object: Ids
    requests: Floats


class StartingPrices(NamedTuple):
    """The multipliers at which two searches ended. Any others would do as a start, but take longer."""

    weighing_moves: Floats | None = None
    for_bound: Floats | None = None
    wants_bound: bool = True  # Without it the bound and the prices are 0, and the search takes half as long.


class Replanned(NamedTuple):
    copies: Copies  # sorted by object
    evaluation: Evaluation
    cost_before: float
    prices: StartingPrices
    egress_ratio_before: float  # 0 without a ceiling


class _Outcome(NamedTuple):
    copies: Copies
    cost: float
    cost_before: float
    bound: float
    node_prices: Floats  # per vertex
    prices: StartingPrices
    egress: Floats  # per vertex
    egress_ratio_before: float


def replan(
    topology: Topology,
    objects: ObjectIds,
    demand: DemandColumns,
    *,
    current: Copies,
    held: Copies,
    options: Options,
    start: StartingPrices,
    engine: Engine | None = None,
    left_out: float = 0.0,
) -> Replanned:
    """A plan of low cost + ``options.move_cost`` × moves, where a move is a copy that is not ``held``.

    What is "before" is of ``current``. The copies are sorted by object. The objects' names need be
    sorted only if the topology has rules. The demand must be in the unit of ``options.objective``.
    ``left_out`` is further requests, for objects that no best plan holds. The costs include them.
    """
    engine = engine or LocalEngine.sized_for(len(demand.requests))
    workers, hosts = engine._hosts(topology)
    rows = np.bincount(demand.vertex, minlength=len(topology.names))
    summary = DemandSummary(objects, rows, float(demand.requests.sum()), whole=False, least=2**-10)
    problem = constrain(problem_of(topology, summary, objects, options, hosts), topology, objects.names)
    problem = problem._replace(previous=held)
    cuts = np.linspace(0, len(demand.requests), workers + 1).astype(int)
    parts = [take(demand, slice(*cuts[rank : rank + 2])) for rank in range(workers)]
    outcome = engine._run(_solve, [(problem, part, current, start) for part in parts])[0]
    assert outcome is not None
    prices = dict(zip(topology.nodes, outcome.node_prices[topology.tree.is_node].tolist(), strict=True))
    sent = outcome.egress[topology.tree.is_node]
    fixed = left_out * topology.origin_latency
    evaluation = Evaluation(
        outcome.cost + fixed,
        min(outcome.bound, outcome.cost) + fixed,
        prices,
        mean_latency=(outcome.cost + fixed) / (summary.requests + left_out or 1),
        egress=dict(zip(topology.nodes, sent.tolist(), strict=True)),
        egress_ratio=busiest_ratio(sent, topology.egress_shares),
    )
    return Replanned(
        outcome.copies, evaluation, outcome.cost_before + fixed, outcome.prices, outcome.egress_ratio_before
    )


def _solve(
    team: Team, problem: Problem, demand: DemandColumns, current: Copies, start: StartingPrices
) -> _Outcome | None:
    """What every worker runs. Only rank 0 returns the outcome."""
    tree = arrays_of(problem.tree, problem.sizes, problem.shift)
    ranges = even_ranges(team, demand.object[::ROWS_PER_SAMPLE], problem.objects)
    rows = Rows(demand.vertex, demand.object, fixed_point(demand.requests, problem.shift))
    rows = team.route(rows, ranges.owners(rows.object))
    bidder = Bidder(problem, tree, rows, partial(ranges.owned_by, team.rank), with_previous=True)
    if team.rank:
        answer_calls(team, bidder)
        return None
    bidders = Bidders(team, ranges, bidder)
    weighing = Search(PricedProblem(problem, tree, bidders, problem.options.move_cost), problem.options.gap)
    weighing.improve_briefly(start.weighing_moves)
    if weighing.best is None:
        raise InputError("found no way to meet the rules within the cap on moves", "raise the cap")
    free = Search(PricedProblem(problem, tree, bidders, None), problem.options.gap)
    if start.wants_bound:
        free.find_bound_briefly(start.for_bound)
    chosen = keep_previous_copies(free.priced, weighing.best)
    before, ratio_before = bidders.store(current), 0.0
    if problem.options.max_egress:
        ratio_before = busiest_ratio(bidders.total(Bidder.egress, before), problem.shares)
        chosen = keep_ceiling(weighing.priced, weighing.priced.measured(chosen.plan))
    outcome = _Outcome(
        bidders.fetch(chosen.plan),
        chosen.cost,
        free.priced.measured(before).cost,
        free.bound,
        free.priced.prices(free.multipliers),
        start._replace(weighing_moves=weighing.multipliers, for_bound=free.multipliers),
        np.ldexp(bidders.total(Bidder.egress, chosen.plan), -problem.shift),
        ratio_before,
    )
    bidders.close()
    return outcome
