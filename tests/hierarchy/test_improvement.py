import random

import pytest

from nearcopy import InputError
from nearcopy.hierarchy import check, cost, evaluate, independent_plan, plan, planner
from nearcopy.hierarchy.workers.engines import LocalEngine
from nearcopy.model import Demand, Group, Node, Plan, Topology
from tests.hierarchy.instances import instance, tiny, zipf
from tests.hierarchy.twins import brute_force, is_valid, true_cost

PAIR = Topology(Group("all", 10, (Node("a", 1), Node("b", 1))), 200)


def test_exact_equals_brute_force():
    for seed in range(150):
        topology, demand = tiny(seed)
        result = plan(topology, demand, algorithm="exact")
        assert is_valid(topology, demand, list(result.plan)), seed
        best = brute_force(topology, demand)
        assert result.cost == result.lower_bound == true_cost(topology, demand, result.plan) == best, seed


def test_bound_exact_result_and_bottom_up_are_in_order(either_solver):
    for seed in range(120):
        topology, demand = instance(seed, nodes=16, objects=30)
        best, result = plan(topology, demand, algorithm="exact").cost, plan(topology, demand)
        assert is_valid(topology, demand, list(result.plan)), seed
        assert result.cost == true_cost(topology, demand, result.plan) == cost(topology, demand, result.plan)
        stages = result.stages
        assert result.lower_bound <= best <= result.cost <= stages["refined"] <= stages["bottom_up"], seed
        assert plan(topology, demand, improve=False).lower_bound <= best, seed


def test_the_exact_plan_has_no_useless_copy():
    for seed in range(40):
        topology, demand = instance(seed, nodes=6, objects=5, capacities=(2, 9))
        start = plan(topology, demand, algorithm="exact")
        for copy in start.plan:
            assert true_cost(topology, demand, set(start.plan) - {copy}) > start.cost, seed


def test_a_price_is_what_one_more_slot_saves():
    for seed in range(40):
        topology, demand = instance(seed, nodes=6)
        result = plan(topology, demand, algorithm="exact")
        for node, price in result.prices.items():
            larger = topology.with_capacities({node: topology.capacity(node) + 1})
            assert price == result.cost - plan(larger, demand, algorithm="exact").cost, seed


def test_prices_alone_close_the_gap(by_prices):
    for seed in range(3):
        topology, demand = zipf(seed)
        result, exact = plan(topology, demand), plan(topology, demand, algorithm="exact")
        assert result.lower_bound <= exact.cost <= result.cost <= result.lower_bound * 1.001
        assert result.prices == pytest.approx(exact.prices, rel=0.1)
        assert result.stages["refined"] > 1.05 * result.cost


def test_a_fleet_with_room_for_nearly_everything_closes_the_gap(by_prices):
    assert plan(*zipf(0, objects=1500, slots=230, requests=800), gap=0.003).gap <= 0.003


def test_a_wider_gap_takes_fewer_rounds(by_prices):
    loose, tight = (plan(*zipf(1), gap=gap, engine=LocalEngine(2)) for gap in (0.02, 0.0002))
    assert loose.gap <= 0.02
    assert tight.gap <= 0.0002
    assert loose._meters[0].collectives["improvement"] < tight._meters[0].collectives["improvement"]


def test_with_no_time_the_first_plan_comes_back_with_a_bound():
    topology, demand = zipf(2)
    result = plan(topology, demand, time_limit=0)
    assert result.plan == plan(topology, demand, improve=False).plan
    assert 0 < result.lower_bound <= plan(topology, demand).cost


@pytest.mark.parametrize("sizes", [False, True])
def test_neither_workers_nor_row_order_change_the_result(sizes):
    topology, demand = zipf(3, sizes=sizes)
    rows = list(demand)
    random.Random(0).shuffle(rows)
    shuffled = Demand.from_rows(rows, dict(zip(demand.objects, demand.sizes.tolist(), strict=True)))
    for improve in (False, True):
        alone = plan(topology, demand, improve=improve, engine=LocalEngine(1))
        for threads in (2, 7):
            assert plan(topology, shuffled, improve=improve, engine=LocalEngine(threads)) == alone


def test_with_sizes_the_bound_holds_against_brute_force():
    for seed in range(100):
        topology, demand = tiny(seed, nodes=3, capacities=(0, 3, 7, 12), sizes=(0, 1, 2, 5, 9, 20))
        result = plan(topology, demand)
        assert is_valid(topology, demand, list(result.plan)), seed
        assert result.lower_bound <= brute_force(topology, demand) <= result.cost, seed
        assert result.cost == true_cost(topology, demand, result.plan), seed
        assert result.guarantee is None


def test_with_sizes_much_below_capacities_the_gap_closes():
    topology, demand = zipf(4, sizes=True, slots=100)
    result = plan(topology, demand)
    assert is_valid(topology, demand, list(result.plan))
    assert result.gap < 0.005


@pytest.mark.parametrize("scale", [1e-190, 1e-9, 1 / 3, 1e9])
def test_scaling_the_counts_scales_the_cost(scale, either_solver):
    for seed in range(10):
        topology, demand = instance(seed)
        best = plan(topology, demand, algorithm="exact").cost * scale
        scaled = Demand.from_rows((node, name, count * scale) for node, name, count in demand)
        assert plan(topology, scaled, algorithm="exact").cost == pytest.approx(best, rel=1e-9, abs=0)
        result = plan(topology, scaled)
        assert result.cost == pytest.approx(true_cost(topology, scaled, result.plan), rel=1e-9, abs=0)
        assert result.lower_bound <= best * (1 + 1e-12)
        assert result.cost <= best * 1.05


@pytest.mark.parametrize("small", [3, 0.1, 1e-30])
def test_a_huge_count_leaves_a_small_one_its_cost(small, either_solver):
    result = plan(PAIR, Demand.from_rows([("a", "huge", 9e15), ("a", "small", small)]))
    assert list(result.plan) == [("a", "huge"), ("b", "small")]
    assert result.lower_bound <= result.cost == pytest.approx(10 * small, rel=1e-12, abs=0)


def test_counts_too_small_to_scale_are_refused():
    with pytest.raises(InputError, match="less than 1e-200"):
        plan(PAIR, Demand.from_rows([("a", "x", 1e-300)]))


def test_a_cost_past_64_bits_is_exact():
    topology = Topology(Node("only", 1), 10**15)
    result = plan(topology, Demand.from_rows([("only", "a", 2**52), ("only", "b", 2**52 - 1)]))
    assert result.cost == (2**52 - 1) * 10**15
    assert result.lower_bound <= result.cost


@pytest.mark.parametrize("rows", [[], [("a", "x", 0)]])
def test_no_demand_needs_no_copies(rows, either_solver):
    result = plan(PAIR, Demand.from_rows(rows))
    assert (len(result.plan), result.cost, result.lower_bound, result.gap) == (0, 0, 0, 0)


def test_a_fleet_with_no_room_sends_everything_to_the_origin(either_solver):
    result = plan(PAIR.with_capacities({"a": 0, "b": 0}), Demand.from_rows([("a", "x", 2)]))
    assert (len(result.plan), result.cost, result.gap) == (0, 400, 0)


def test_evaluate_gives_a_poor_plan_its_gap():
    topology, demand = zipf(5)
    selfish, best = independent_plan(topology, demand), plan(topology, demand, algorithm="exact").cost
    evaluation = evaluate(topology, demand, selfish)
    assert evaluation.cost == true_cost(topology, demand, selfish)
    assert best / 1.001 <= evaluation.lower_bound <= best
    assert evaluation.gap > 0.1


def test_independent_caches_keep_what_each_asks_for_most():
    demand = Demand.from_rows([("a", "x", 5), ("a", "y", 4), ("b", "x", 2), ("b", "z", 1)])
    assert list(independent_plan(PAIR, demand)) == [("a", "x"), ("b", "x")]


@pytest.mark.parametrize(
    ("rows", "words"),
    [([("a", "x"), ("a", "y")], "puts 2 objects on 'a', which holds 1"), ([("all", "x")], "not a node")],
)
def test_an_invalid_plan_is_refused(rows, words):
    for judge in (check, evaluate):
        with pytest.raises(InputError, match=words):
            judge(PAIR, Demand.from_rows([("a", "x", 1)]), Plan.from_rows(rows))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"algorithm": "magic"}, "unknown"),
        ({"gap": -1}, "gap"),
        ({"gap": float("nan")}, "gap"),
        ({"time_limit": -1}, "time limit"),
        ({"move_cost": float("inf")}, "move cost"),
        ({"max_moves": -1}, "cap"),
        ({"max_moves": 1, "algorithm": "exact"}, "cannot cap"),
        ({"move_cost": 1, "improve": False}, "only improvement"),
        ({"max_move_bytes": 5}, "size of 'x' is not known"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        plan(PAIR, Demand.from_rows([("a", "x", 1)]), **options)


def test_exact_refuses_sizes_and_what_would_not_fit(monkeypatch):
    with pytest.raises(InputError, match="count objects"):
        plan(*zipf(0, sizes=True), algorithm="exact")
    monkeypatch.setattr(planner, "available_memory", lambda: 10**6)
    with pytest.raises(InputError, match=r"would need up to [\d,]+ arcs and .* GB"):
        plan(*zipf(0), algorithm="exact")


@pytest.mark.parametrize("sizes", [range(2000, 4001), [3000]], ids=["unlike", "alike"])
def test_objects_of_a_tenth_of_a_node_are_proven_within_half_a_percent(sizes):
    topology, demand = zipf(0, fan=(2, 2, 2), objects=300, sizes=True)
    rng = random.Random(0)
    demand = Demand.from_rows(demand, {name: rng.choice(sizes) for name in demand.objects})
    result = plan(topology, demand)
    assert is_valid(topology, demand, list(result.plan))
    assert result.cost == true_cost(topology, demand, result.plan) <= 1.005 * result.lower_bound
