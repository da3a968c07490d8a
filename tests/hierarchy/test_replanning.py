import random
from dataclasses import replace

import numpy as np
import pytest

from nearcopy import InputError
from nearcopy.hierarchy import cost, plan
from nearcopy.hierarchy.workers.engines import LocalEngine
from nearcopy.model import Demand, Exclude, Group, Node, Pin, Plan, Topology
from tests.hierarchy.instances import instance, tiny, with_rules, zipf
from tests.hierarchy.twins import is_valid, true_cost, valid_plans

PAIR = Topology(Group("all", 10, (Node("a", 2), Node("b", 2))), 200)


def resampled(demand, seed=0):
    counts = np.random.default_rng(seed).poisson(demand.counts)
    ids = (demand.node_ids, demand.object_ids)
    return Demand.from_ids(demand.nodes, demand.objects, *ids, counts, demand.sizes[demand.object_ids])


def moved(result, previous):
    new = set(result.plan) - set(previous)
    assert result.moves == len(new)
    return new


@pytest.fixture(scope="module")
def drifted():
    topology, demand = zipf(0)
    return topology, resampled(demand), plan(topology, demand).plan


@pytest.mark.parametrize("sizes", [False, True])
@pytest.mark.parametrize("options", [{}, {"improve": False}, {"move_cost": 100}])
def test_unchanged_demand_moves_nothing(options, sizes):
    topology, demand = zipf(1, sizes=sizes)
    previous = plan(topology, resampled(demand)).plan
    first = plan(topology, demand, previous=previous, **options)
    again = plan(topology, demand, previous=first.plan, **options)
    assert (again.plan, again.moves, again.move_bytes) == (first.plan, 0, 0)


def test_tied_demand_in_any_order_moves_nothing(either_solver):
    topology = Topology(Group("all", 10, tuple(Node(f"n{i}", 3) for i in range(10))), 200)
    rows = [(node, f"o{i}", 1) for node in topology.nodes for i in range(50)]
    previous = Plan.from_rows((f"n{i % 10}", f"o{49 - i}") for i in range(30))
    for seed in range(20):
        random.Random(seed).shuffle(rows)
        assert plan(topology, Demand.from_rows(rows), previous=previous).plan == previous


def test_a_plan_within_the_gap_is_kept_though_a_cheaper_one_is_found(drifted):
    topology, demand, previous = drifted
    assert plan(topology, demand, previous=previous, gap=0.5).plan == previous
    assert plan(topology, demand, previous=previous).cost < cost(topology, demand, previous)


def test_even_with_no_move_cost_copies_do_not_move_for_nothing(drifted):
    topology, demand, previous = drifted
    result = plan(topology, demand, previous=previous)
    assert result.gap <= 0.001
    assert len(moved(result, previous)) < 0.9 * len(set(plan(topology, demand).plan) - set(previous))


def test_a_higher_move_cost_trades_cost_for_moves(drifted, by_prices):
    topology, demand, previous = drifted
    results = [plan(topology, demand, previous=previous, move_cost=x) for x in (10, 100, 1000, 1e9)]
    moves, costs = [len(moved(r, previous)) for r in results], [r.cost for r in results]
    assert moves == sorted(set(moves), reverse=True)
    assert costs == sorted(set(costs))
    assert results[-1].plan == previous
    exact = plan(topology, demand, previous=previous, move_cost=100, algorithm="exact")
    assert costs[1] + 100 * moves[1] <= 1.001 * (exact.cost + 100 * exact.moves)


def test_exact_with_a_move_cost_equals_brute_force():
    for seed in range(100):
        topology, demand = tiny(seed)
        plans, rng = list(valid_plans(topology, demand)), random.Random(seed)
        previous, toll = set(rng.choice(plans)), rng.choice([1, 30, 2000])
        best = min(true_cost(topology, demand, p) + toll * len(set(p) - previous) for p in plans)
        result = plan(topology, demand, algorithm="exact", previous=Plan.from_rows(previous), move_cost=toll)
        assert result.cost + toll * len(moved(result, previous)) == best, seed


@pytest.mark.parametrize("cap", [0, 1, 25, 150])
def test_a_cap_on_moves_is_kept_and_spent_well(drifted, cap):
    topology, demand, previous = drifted
    result = plan(topology, demand, previous=previous, max_moves=cap)
    assert 0.8 * cap <= len(moved(result, previous)) <= cap
    # A plan that is optimal under a move cost is optimal among all plans with no more moves.
    for toll in (100, 300, 1000, 3000, 1e9):
        rival = plan(topology, demand, previous=previous, move_cost=toll, algorithm="exact")
        assert rival.moves > cap or result.cost <= 1.002 * rival.cost


@pytest.mark.parametrize("sizes", [False, True])
def test_a_cap_on_bytes_is_kept(sizes):
    topology, demand = zipf(2, sizes=sizes)
    previous, size = (
        plan(topology, resampled(demand)).plan,
        dict(zip(demand.objects, demand.sizes, strict=True)),
    )
    result = plan(topology, demand, previous=previous, max_move_bytes=20_000)
    assert 15_000 < result.move_bytes == sum(size[name] for _, name in moved(result, previous)) <= 20_000
    assert result.cost < cost(topology, demand, previous)
    assert plan(topology, demand, previous=previous, max_move_bytes=20_000, engine=LocalEngine(3)) == result


@pytest.mark.parametrize("sizes", [None, (1, 2, 3)])
def test_any_previous_plan_gives_a_valid_one(sizes, either_solver):
    for seed in range(30 if sizes else 80):
        rng, (topology, demand) = random.Random(seed), instance(seed, capacities=(0, 2, 3, 6), sizes=sizes)
        nodes, objects = [*topology.nodes, "gone"], [*demand.objects, "forgotten"]
        previous = Plan.from_rows((rng.choice(nodes), rng.choice(objects)) for _ in range(20))
        topology = with_rules(seed, topology, demand) if seed % 2 else topology
        options = rng.choice([{}, {"move_cost": 50}, {"max_moves": rng.randint(0, 6)}, {"improve": False}])
        try:
            result = plan(topology, demand, previous=previous, **options)
        except InputError:
            assert topology.rules
            continue
        assert is_valid(topology, demand, list(result.plan)), seed
        assert result.lower_bound <= result.cost == true_cost(topology, demand, result.plan), seed
        assert len(moved(result, previous)) <= options.get("max_moves", 1000), seed


def test_what_nobody_asks_for_stays_until_its_room_is_needed_or_a_rule_forbids_it():
    previous, demand = Plan.from_rows([("a", "old"), ("b", "older")]), Demand.from_rows([("a", "new", 1)])
    assert set(plan(PAIR, demand, previous=previous).plan) == {*previous, ("a", "new")}
    assert list(plan(PAIR.with_capacities({"a": 1}), demand, previous=previous).plan.contents("a")) == ["new"]
    banned = replace(PAIR, rules=[Exclude(name="gone", prefix="old", group="all")])
    assert list(plan(banned, demand, previous=previous).plan) == [("a", "new")]


def test_with_no_previous_plan_every_copy_is_a_move():
    demand = Demand.from_rows([("a", "x", 9), ("a", "y", 1), ("b", "z", 5)])
    assert plan(PAIR, demand).moves == 3
    assert list(plan(PAIR, demand, max_moves=2).plan) == [("a", "x"), ("b", "z")]


def test_a_cap_below_what_the_rules_need_is_refused():
    topology = replace(PAIR, rules=[Pin(name="home", object="x", node="a")])
    with pytest.raises(InputError, match="raise the cap"):
        plan(topology, Demand.from_rows([("a", "x", 1)]), max_moves=0)
