from dataclasses import replace

import pytest

from nearcopy import InputError
from nearcopy.hierarchy import check, plan, rule_constraints
from nearcopy.hierarchy.workers.engines import LocalEngine
from nearcopy.model import Demand, Exclude, Group, Node, Pin, Plan, Spread, Topology
from tests.hierarchy.instances import instance, tiny, with_rules, zipf
from tests.hierarchy.twins import brute_force, is_valid, true_cost, valid_plans

EU, US = Group("eu", 10, (Node("ams", 2), Node("fra", 1))), Group("us", 10, (Node("nyc", 1),))
WORLD = Topology(Group("world", 80, (EU, US)), 200)
DEMAND = Demand.from_rows([("ams", "a", 9), ("ams", "b", 5), ("nyc", "c", 7), ("fra", "d", 4)])


def test_rules_are_met_at_least_cost_or_refused_only_if_impossible(either_solver):
    refused = 0
    for seed in range(250):
        topology, demand = tiny(seed)
        topology = with_rules(seed, topology, demand)
        if (best := brute_force(topology, demand)) is None:
            refused += 1
            with pytest.raises(InputError, match=r"the rule 'rule-\d' cannot be met"):
                plan(topology, demand)
            continue
        assert plan(topology, demand, algorithm="exact").cost == best, seed
        for result in (plan(topology, demand), plan(topology, demand, improve=False)):
            assert is_valid(topology, demand, list(result.plan)), seed
            assert result.lower_bound <= best <= result.cost == true_cost(topology, demand, result.plan), seed
    assert 20 < refused < 200


@pytest.mark.parametrize("sizes", [None, (1, 2, 3)])
def test_many_rules_on_larger_trees(sizes, by_prices):
    planned, seeds = 0, 40 if sizes else 80
    for seed in range(seeds):
        topology, demand = instance(seed, nodes=20, capacities=(0, 2, 3, 6, 9), sizes=sizes)
        topology = with_rules(seed, topology, demand, most=6)
        try:
            result = plan(topology, demand, engine=LocalEngine(3 if seed % 10 == 0 else 1))
        except InputError:
            continue
        planned += 1
        assert is_valid(topology, demand, list(result.plan)), seed
        if not sizes:
            exact = plan(topology, demand, algorithm="exact")
            assert result.lower_bound <= exact.lower_bound == exact.cost <= result.cost, seed
    assert planned > seeds / 4


def test_prices_close_the_gap_under_rules(by_prices):
    topology, demand = zipf(0)
    ruled = (
        Spread(name="two regions", prefix="o10", copies=2, depth=1),
        Spread(name="three nodes", prefix="o100", copies=3),
        Exclude(name="licence", prefix="o2", group="v01"),
        Exclude(name="export", prefix="o1", group="v2"),
        Pin(name="home", prefix="o199", node="v000"),
    )
    topology = replace(topology, rules=ruled)
    result = plan(topology, demand)
    assert is_valid(topology, demand, list(result.plan))
    assert result.lower_bound <= plan(topology, demand, algorithm="exact").cost <= result.cost
    assert result.gap <= 0.001
    assert plan(topology, demand, engine=LocalEngine(3)) == result


def test_check_agrees_with_its_twin():
    for seed in range(40):
        bare, demand = tiny(seed, nodes=3, objects=3)
        topology = with_rules(seed, bare, demand)
        for copies in list(valid_plans(bare, demand))[::3]:
            if is_valid(topology, demand, copies):
                check(topology, demand, Plan.from_rows(copies))
            else:
                with pytest.raises(InputError, match="breaks the rule 'rule-"):
                    check(topology, demand, Plan.from_rows(copies))


def test_a_rule_can_require_an_object_that_nobody_asks_for():
    ruled = (Pin(name="p", object="aa", node="fra"), Spread(name="s", object="zz", copies=2, depth=1))
    result = plan(replace(WORLD, rules=ruled), DEMAND)
    assert list(result.plan) == [("ams", "a"), ("ams", "zz"), ("fra", "aa"), ("nyc", "zz")]


def test_a_tight_fit_that_the_roomiest_first_would_miss_is_found():
    topology = Topology(Group("all", 1, (Node("m", 1), Node("n", 1))), 9)
    ruled = (Spread(name="each", prefix="", copies=1), Exclude(name="not there", object="b", group="n"))
    demand = Demand.from_rows([("m", "a", 1), ("m", "b", 1)])
    assert list(plan(replace(topology, rules=ruled), demand, improve=False).plan) == [("m", "b"), ("n", "a")]


@pytest.mark.parametrize(
    ("ruled", "words"),
    [
        ([Spread(name="three", object="a", copies=3, depth=1)], "'three'.*3 groups at depth 1, but only 2"),
        ([Spread(name="all twice", prefix="", copies=2)], "'all twice'.*too few nodes have room"),
        ([Pin(name="crowd", prefix="", node="fra")], "'crowd'.*'fra' has no room"),
        (
            [Pin(name="home", object="a", node="ams"), Exclude(name="licence", prefix="a", group="eu")],
            "'home'.*'licence' forbids",
        ),
    ],
)
def test_an_impossible_rule_is_refused_by_name(ruled, words):
    with pytest.raises(InputError, match=words):
        plan(replace(WORLD, rules=ruled), DEMAND)


def test_draining_a_node_that_a_rule_needs_is_refused():
    topology = replace(WORLD, rules=[Spread(name="everywhere", object="a", copies=3)])
    assert plan(topology, DEMAND).plan.holders("a") == ("ams", "fra", "nyc")
    with pytest.raises(InputError, match="'everywhere'"):
        plan(topology.with_capacities({"fra": 0}), DEMAND)


def test_rules_past_the_limit_are_refused(monkeypatch):
    monkeypatch.setattr(rule_constraints, "MAX_RULE_ENTRIES", 11)
    with pytest.raises(InputError, match=r"12 pairs .* limit of 11"):
        plan(replace(WORLD, rules=[Spread(name="s", prefix="", copies=1)]), DEMAND)
