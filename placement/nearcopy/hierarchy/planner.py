"""The cache planner's entry points: they validate, run the workers, and check what comes back."""

import math
import sys
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nearcopy.arrays import Ids
from nearcopy.errors import InputError, NearcopyError
from nearcopy.hierarchy.egress.counting import busiest_ratio
from nearcopy.hierarchy.exact.memory_estimate import available_memory, check_exact_fits
from nearcopy.hierarchy.first_plan.latency_rounding import guarantee
from nearcopy.hierarchy.first_plan.top_down import most_requested
from nearcopy.hierarchy.improvement.fewer_moves import keep_unrequested_copies
from nearcopy.hierarchy.inspection.validity_and_cost import check, check_plan, cost, egress
from nearcopy.hierarchy.problem.definition import Algorithm, Options, Problem
from nearcopy.hierarchy.problem.object_ids import ObjectIds, known
from nearcopy.hierarchy.problem.objective import Objective, weighed
from nearcopy.hierarchy.problem.tables import Copies, among, by_object, concat, no_copies, take
from nearcopy.hierarchy.problem.tree_arrays import SizeTotals, arrays_of, shift_for, sizes_of, usable
from nearcopy.hierarchy.result import Evaluation, PlanResult
from nearcopy.hierarchy.rule_constraints import constrain, no_constraints
from nearcopy.hierarchy.worker_program import Solution, solve
from nearcopy.hierarchy.workers.collectives import Team, WorkerStats
from nearcopy.hierarchy.workers.demand_loading import DemandSource, DemandSummary, InMemory, StoredDemand
from nearcopy.hierarchy.workers.engines import Engine, LocalEngine
from nearcopy.model import Demand, Plan, Topology

# Below this, fixed point would run out of exponent.
_LEAST_REQUESTS = 1e-200


def plan(
    topology: Topology,
    demand: Demand | StoredDemand,
    *,
    algorithm: Algorithm = "amortizing",
    improve: bool = True,
    gap: float = 0.001,
    time_limit: float | None = None,
    previous: Plan | None = None,
    move_cost: float = 0.0,
    max_moves: int | None = None,
    max_move_bytes: int | None = None,
    engine: Engine | None = None,
    objective: Objective = "requests",
    max_egress: float | None = None,
) -> PlanResult:
    """Decide which node holds which object, so that the sum of count × latency is least.

    The ``algorithm`` gives a first plan. Improvement then looks for cheaper ones until one is proven
    within ``gap`` (a fraction) of the optimum, its work limit is reached, or ``time_limit`` seconds
    have passed. Time and memory grow with the rows of the demand. With no time limit, the result
    depends on neither the order of the rows nor the ``engine``.

    A ``previous`` plan that is valid and within the gap is returned unchanged. Each copy that it lacks
    is a move: ``move_cost`` is charged for each, in the units of the cost, and ``max_moves`` and
    ``max_move_bytes`` cap them. It may name nodes that have since shrunk or gone.

    With the ``objective`` "bytes", the cost is count × size × latency, and ``move_cost`` is per byte.
    With ``max_egress``, no node sends its peers more than that many times the mean, if the planner finds
    a way: ask the result's ``keeps``. The bound and prices are those of plans with no ceiling.

    >>> from nearcopy.model import Group, Node
    >>> topology = Topology(Group("eu", 10, (Node("ams", 1), Node("fra", 1))), origin_latency=200)
    >>> result = plan(topology, Demand.from_rows([("ams", "a", 9), ("fra", "a", 5), ("fra", "b", 2)]))
    >>> list(result.plan), result.cost, result.gap
    ([('ams', 'a'), ('fra', 'b')], 50, 0.0)
    """
    started = time.perf_counter()
    options = Options(
        algorithm, improve, gap, time_limit, move_cost, max_moves, max_move_bytes, objective, max_egress
    )
    engine = engine or LocalEngine.sized_for(len(demand) if isinstance(demand, Demand) else sys.maxsize)
    source: DemandSource
    if isinstance(demand, Demand):
        source = InMemory(topology, demand := weighed(demand, objective))
    else:
        source = demand._source(topology, engine, objective)
    result = plan_from(topology, source, options, previous, engine)
    if isinstance(demand, Demand) and not source.summary.whole:
        # Fixed point has cut the counts' last digits, which matters if the large ones are all served locally.
        true_cost = cost(topology, demand, result.plan)
        # A stage may cost less than the final plan, if that keeps a cap or a ceiling.
        stages = {
            stage: true_cost if c == result.cost else (max if c > result.cost else min)(c, true_cost)
            for stage, c in result.stages.items()
        }
        bound, mean = min(result.lower_bound, true_cost), true_cost / (demand.total or 1)
        result = replace(result, cost=true_cost, lower_bound=bound, stages=stages, mean_latency=mean)
    return replace(result, solve_seconds=time.perf_counter() - started)


def evaluate(
    topology: Topology, demand: Demand, plan: Plan, *, objective: Objective = "requests"
) -> Evaluation:
    """A plan's cost and egress, beside a lower bound for all plans. An invalid plan raises ``InputError``."""
    check(topology, demand, plan)
    demand = weighed(demand, objective)
    best = plan_from(
        topology, InMemory(topology, demand), Options(), None, LocalEngine.sized_for(len(demand))
    )
    own, sent = cost(topology, demand, plan), egress(topology, demand, plan)
    return Evaluation(
        own,
        min(best.lower_bound, own),
        best.prices,
        mean_latency=own / (demand.total or 1),
        egress=sent,
        egress_ratio=busiest_ratio(np.array(list(sent.values())), topology.egress_shares),
    )


def independent_plan(topology: Topology, demand: Demand) -> Plan:
    """The plan of caches that do not cooperate: each has its own most requested objects. Ignores rules."""
    source, objects = InMemory(topology, demand), ObjectIds(demand.objects, demand.sizes)
    problem = problem_of(topology, source.summary, objects, Options(), LocalEngine(1)._hosts(topology)[1])
    tree, team = arrays_of(topology.tree, problem.sizes, 0), Team.of_one()
    rows, _ = source.loaders(problem, objects, 1)[0].hosted(team, tree)
    rows = take(rows, sizes_of(tree, rows.object) <= tree.capacity[rows.vertex])
    return objects.plan_of(
        topology, most_requested(team, tree, np.zeros_like(tree.parent), rows, tree.capacity)
    )


def plan_from(
    topology: Topology, source: DemandSource, options: Options, previous: Plan | None, engine: Engine
) -> PlanResult:
    """A checked plan for demand that is in memory or in shards. ``plan`` documents the options."""
    started, summary = time.perf_counter(), source.summary
    objects = summary.objects.with_required(topology)
    workers, hosts = engine._hosts(topology)
    problem = constrain(checked_problem(topology, summary, objects, options, hosts), topology, objects.names)
    if previous is not None:
        held = by_object(known(objects.copies_of(topology, previous)))
        problem = problem._replace(previous=held, previous_is_valid=_is_valid(topology, objects, held))
    elif not options.weighs_moves:
        problem = problem._replace(move_sizes=problem.move_sizes[:0])

    outcomes = engine._run(solve, [(problem, load) for load in source.loaders(problem, objects, workers)])
    copies = concat([outcome.copies for outcome in outcomes])
    if previous is None:
        chosen = objects.plan_of(topology, copies)
    else:
        chosen = keep_unrequested_copies(topology, objects, copies, previous)
    try:
        check_plan(topology, objects, chosen)
    except InputError as error:
        raise NearcopyError(f"a fault in the planner made an invalid plan: {error.cause}") from error
    moved = copies.object[~among(copies, problem.previous)]
    return PlanResult(
        plan=chosen,
        moves=len(moved),
        move_bytes=int(np.maximum(objects.sizes[moved], 0).sum(dtype=float)),
        solve_seconds=time.perf_counter() - started,
        **solution_fields(topology, summary, problem, outcomes[0].solution, [o.stats for o in outcomes]),
    )


def solution_fields(
    topology: Topology,
    summary: DemandSummary,
    problem: Problem,
    solution: Solution | None,
    stats: Sequence[WorkerStats],
) -> dict[str, Any]:
    """The fields of a result that need neither names nor copies. ``solution`` is that of rank 0."""
    assert solution is not None
    sent, prices = solution.egress[topology.tree.is_node], solution.prices[topology.tree.is_node]
    return {
        "cost": solution.cost,
        "lower_bound": max(0, solution.bound - _overcount(topology, summary, problem.shift)),
        "prices": dict(zip(topology.nodes, prices.tolist(), strict=True)),
        "mean_latency": solution.cost / (summary.requests or 1),
        "egress": dict(zip(topology.nodes, sent.tolist(), strict=True)),
        "egress_ratio": busiest_ratio(sent, topology.egress_shares),
        "stages": {"bottom_up": solution.bottom_up, "refined": solution.refined, "improved": solution.cost},
        "guarantee": _guarantee(topology, problem.options, solution.cost <= solution.refined),
        "_meters": tuple(stats),
    }


def checked_problem(
    topology: Topology, summary: DemandSummary, objects: ObjectIds, options: Options, hosts: Ids
) -> Problem:
    """The problem without its rules, or a refusal if the options cannot plan this demand."""
    if 0 < summary.requests < _LEAST_REQUESTS:
        raise InputError(
            f"the counts add up to less than {_LEAST_REQUESTS}", "multiply them all by one factor"
        )
    if options.algorithm == "exact":
        if topology.unit == "bytes":
            raise InputError("the exact algorithm needs capacities that count objects", "use the default one")
        check_exact_fits(topology.tree, summary.rows, len(objects.names), available_memory())
    return problem_of(topology, summary, objects, options, hosts)


def problem_of(
    topology: Topology, summary: DemandSummary, objects: ObjectIds, options: Options, hosts: Ids
) -> Problem:
    tree, none = topology.tree, np.empty(0, np.int64)
    shares, move_sizes = np.zeros(len(tree.parent)), none
    shares[tree.is_node] = topology.egress_shares
    if options.objective == "bytes":
        # A rule may name an object that nobody asks for, and whose size is therefore not known.
        move_sizes = np.maximum(objects.sizes, 1)
    if options.max_move_bytes is not None:
        move_sizes = objects.known_sizes("the cap counts bytes")
    sizes = objects.known_sizes("capacities count bytes") if topology.unit == "bytes" else none
    totals = summary.sizes_elsewhere or SizeTotals.of(sizes)
    return Problem(
        tree=usable(tree, totals),
        hosts=hosts,
        objects=len(objects.names),
        sizes=sizes,
        mean_size=totals.mean,
        move_sizes=move_sizes,
        shares=shares,
        requests=summary.requests,
        shift=shift_for(summary.requests),
        whole=summary.whole and not (tree.miss % 1).any(),
        constraints=no_constraints(),
        previous=no_copies(),
        previous_is_valid=False,
        options=options,
    )


def _is_valid(topology: Topology, objects: ObjectIds, copies: Copies) -> bool:
    try:
        check_plan(topology, objects, objects.plan_of(topology, copies))
    except InputError:
        return False
    return True


def _overcount(topology: Topology, summary: DemandSummary, shift: int) -> float:
    """The most that counts too small for fixed point, and so rounded up, can have added to a bound."""
    unit = math.ldexp(1, -shift)
    return unit * int(summary.rows.sum()) * topology.origin_latency if summary.least < unit else 0


def _guarantee(topology: Topology, options: Options, no_costlier: bool) -> float | None:
    """The factor of the optimum that this plan cannot exceed, or None if none is proven."""
    if options.algorithm == "exact" and not options.move_cost:
        return 1.0
    plain = topology.unit == "objects" and not topology.rules
    return guarantee(topology.tree) if options.algorithm == "amortizing" and plain and no_costlier else None
