from dataclasses import replace

import pytest

from nearcopy import InputError
from nearcopy.hierarchy import cost, evaluate, plan
from nearcopy.model import Demand, Group, Node, Plan, Topology
from tests.hierarchy.instances import tiny, zipf
from tests.hierarchy.twins import brute_force, in_bytes, true_cost, valid_plans

PAIR = Topology(Group("all", 10, (Node("a", 1), Node("b", 0))), 200)


@pytest.mark.parametrize("unit", ["objects", "bytes"])
def test_the_bound_and_cost_enclose_the_least_cost_in_bytes(either_solver, unit):
    for seed in range(40):
        topology, demand = tiny(seed, sizes=(0, 1, 2, 7))
        topology, weights = replace(topology, unit=unit), in_bytes(demand)
        result = plan(topology, demand, objective="bytes")
        assert result.lower_bound <= brute_force(topology, weights) <= result.cost, seed
        assert result.cost == true_cost(topology, weights, result.plan), seed
        assert result.cost == cost(topology, demand, result.plan, objective="bytes"), seed


def test_each_objective_wins_by_its_own_measure():
    topology, demand = zipf(0, sizes=True)
    by_count, by_bytes = (plan(topology, demand, gap=0.01, objective=o) for o in ("requests", "bytes"))
    assert by_count.cost < 0.9 * cost(topology, demand, by_bytes.plan)
    assert by_bytes.cost < 0.9 * evaluate(topology, demand, by_count.plan, objective="bytes").cost
    assert by_bytes.mean_latency == by_bytes.cost / in_bytes(demand).total


def test_a_move_is_charged_for_each_byte(either_solver):
    for seed in range(30):
        topology, demand = tiny(seed, sizes=(1, 3, 50))
        topology, weights = replace(topology, unit="objects"), in_bytes(demand)
        sizes = dict(zip(demand.objects, demand.sizes.tolist(), strict=True))
        totals = {
            frozenset(copies): true_cost(topology, weights, copies) + 150 * sum(sizes[o] for _, o in copies)
            for copies in valid_plans(topology, demand)
        }
        result = plan(topology, demand, objective="bytes", move_cost=150, previous=Plan.from_rows([]))
        assert totals[frozenset(result.plan)] <= 1.01 * min(totals.values()), seed


def test_more_bytes_than_a_float_counts_exactly_still_give_a_true_bound():
    demand = Demand.from_rows([("b", "x", 10**9), ("b", "y", 3)], {"x": 10**13, "y": 1})
    result = plan(PAIR, demand, objective="bytes")
    assert list(result.plan) == [("a", "x")]
    assert result.lower_bound <= result.cost == pytest.approx(10**23)


def test_an_unknown_size_or_objective_is_refused():
    demand = Demand.from_rows([("a", "x", 1), ("a", "y", 1)], {"x": 5})
    with pytest.raises(InputError, match="the objective counts bytes, but the size of 'y' is not known"):
        plan(PAIR, demand, objective="bytes")
    with pytest.raises(InputError, match="the objective 'bits' is unknown"):
        plan(PAIR, demand, objective="bits")
