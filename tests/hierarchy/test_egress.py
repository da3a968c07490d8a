from dataclasses import replace

import pytest

from nearcopy import InputError
from nearcopy.hierarchy import egress, evaluate, plan
from nearcopy.hierarchy.improvement import sampled_plan
from nearcopy.hierarchy.problem.definition import Options
from nearcopy.hierarchy.problem.object_ids import ObjectIds
from nearcopy.hierarchy.problem.tables import by_object
from nearcopy.hierarchy.warm_start import DemandColumns, StartingPrices, replan
from nearcopy.hierarchy.workers.demand_loading import vertices_of
from nearcopy.hierarchy.workers.engines import LocalEngine
from nearcopy.model import Demand, Group, Node, Pin, Topology
from nearcopy.model.document import topology_from_dict, topology_to_dict
from tests.hierarchy.instances import instance, with_rules, zipf
from tests.hierarchy.twins import in_bytes, is_valid, true_cost, true_egress, true_ratio

SMALL = {"fan": (2, 2, 3), "objects": 400, "slots": 10, "requests": 300}


def test_egress_is_what_a_count_of_each_request_gives():
    for seed in range(80):
        topology, demand = instance(seed)
        result = plan(topology, demand, improve=seed % 2)
        expected = pytest.approx(true_egress(topology, demand, list(result.plan)))
        assert result.egress == expected, seed
        assert egress(topology, demand, result.plan) == expected, seed
        assert result.egress_ratio == pytest.approx(true_ratio(topology, demand, result.plan)), seed


@pytest.mark.parametrize(("sizes", "objective"), [(False, "requests"), (True, "requests"), (True, "bytes")])
def test_the_ceiling_is_kept_for_little_cost(sizes, objective):
    topology, demand = zipf(1, **SMALL, sizes=sizes)
    weights = in_bytes(demand) if objective == "bytes" else demand
    free, kept = (plan(topology, demand, objective=objective, max_egress=x) for x in (None, 1.3))
    assert true_ratio(topology, weights, free.plan) > 1.3
    assert true_ratio(topology, weights, kept.plan) <= 1.3
    assert (free.keeps(1.3), kept.keeps(1.3)) == (False, True)
    assert is_valid(topology, demand, list(kept.plan))
    assert kept.lower_bound <= kept.cost == true_cost(topology, weights, kept.plan) <= 1.05 * free.cost
    evaluation = evaluate(topology, demand, kept.plan, objective=objective)
    assert (evaluation.cost, evaluation.egress) == (kept.cost, kept.egress)
    assert plan(topology, demand, objective=objective, max_egress=20).plan == free.plan


def test_samples_keep_it_too_with_one_plan_on_any_number_of_workers(monkeypatch):
    monkeypatch.setattr(sampled_plan, "SAMPLE_ENTRIES", 1500)
    topology, demand = zipf(1, **SMALL)
    one, three = (plan(topology, demand, max_egress=1.3, engine=LocalEngine(n)) for n in (1, 3))
    assert one == three
    assert true_ratio(topology, demand, one.plan) <= 1.3


def test_rules_and_caps_hold_and_the_result_says_truly_whether_the_ceiling_does():
    outcomes = set()
    for seed in range(60):
        topology, demand = instance(seed, sizes=(1, 1, 2, 3) if seed % 3 == 0 else None)
        topology, cap = with_rules(seed, topology, demand), 8 if seed % 2 else None
        try:
            free = plan(topology, demand, max_moves=cap)
        except InputError:
            continue
        result = plan(topology, demand, max_moves=cap, max_egress=1.6)
        ratio = true_ratio(topology, demand, result.plan)
        assert is_valid(topology, demand, list(result.plan)), seed
        assert cap is None or len(result.plan) <= cap, seed
        assert result.lower_bound <= result.cost == true_cost(topology, demand, result.plan), seed
        assert result.keeps(1.6) == (ratio <= 1.6 + 1e-12), seed
        assert ratio <= free.egress_ratio + 1e-9, seed
        outcomes.add((free.keeps(1.6), result.keeps(1.6)))
    assert outcomes == {(True, True), (False, True), (False, False)}


def test_a_ceiling_out_of_reach_gives_the_nearest_plan():
    nodes = (Node("a", 1), Node("b", 1), Node("c", 0), Node("d", 0))
    topology = Topology(Group("all", 10, nodes), 200, rules=(Pin(name="home", object="x", node="a"),))
    result = plan(topology, Demand.from_rows([("c", "x", 90), ("d", "y", 10)]), max_egress=1.5)
    assert list(result.plan) == [("a", "x"), ("b", "x")]
    assert (result.keeps(1.5), result.egress_ratio) == (False, 2)


def test_uplinks_weigh_the_shares():
    def with_uplinks(entry):
        if isinstance(entry, Node):
            return replace(entry, uplink=4 if entry.name.endswith("0") else None)
        return replace(entry, children=tuple(map(with_uplinks, entry.children)))

    topology, demand = zipf(1, **SMALL)
    topology = replace(topology, root=with_uplinks(topology.root))
    assert topology_from_dict(topology_to_dict(topology)) == topology
    result = plan(topology, demand, max_egress=1.2)
    assert result.egress_ratio == pytest.approx(true_ratio(topology, demand, result.plan))
    assert result.keeps(1.2)
    assert result.egress["v000"] > 2 * result.egress["v001"]


@pytest.mark.parametrize("uplink", [0, -1, "10Gbit", "nan", True, [1]])
def test_a_bad_uplink_is_refused_by_name(uplink):
    with pytest.raises(InputError, match="the uplink of 'a'"):
        topology_from_dict({"origin_latency": 9, "name": "a", "capacity": 1, "uplink": uplink})


def test_replanning_keeps_the_ceiling_with_few_moves():
    topology, demand = zipf(1, **SMALL)
    free, kept = plan(topology, demand), plan(topology, demand, max_egress=1.3)
    assert plan(topology, demand, previous=kept.plan, max_egress=1.3).moves == 0
    assert plan(topology, demand, previous=kept.plan, max_egress=1.3, move_cost=100).moves == 0
    weighed = plan(topology, demand, previous=free.plan, max_egress=1.3, move_cost=200)
    assert weighed.keeps(1.3)
    assert 0 < weighed.moves < len(set(kept.plan) - set(free.plan))
    capped = plan(topology, demand, previous=free.plan, max_egress=1.3, max_moves=2)
    assert capped.moves <= 2
    assert capped.egress_ratio < free.egress_ratio


def test_planning_from_the_last_prices_keeps_the_ceiling():
    topology, demand = zipf(1, **SMALL)
    objects = ObjectIds(demand.objects, demand.sizes)
    columns = DemandColumns(
        vertices_of(topology, demand.nodes)[demand.node_ids], demand.object_ids, demand.counts
    )
    held = by_object(objects.copies_of(topology, plan(topology, demand).plan))
    options = Options(move_cost=20, max_egress=1.3)
    found = replan(
        topology, objects, columns, current=held, held=held, options=options, start=StartingPrices()
    )
    ratio = true_ratio(topology, demand, objects.plan_of(topology, found.copies))
    assert found.evaluation.egress_ratio == pytest.approx(ratio)
    assert ratio <= 1.3


@pytest.mark.parametrize(
    "options", [{"max_egress": 0.5}, {"max_egress": float("nan")}, {"max_egress": 2, "algorithm": "exact"}]
)
def test_a_ceiling_that_cannot_apply_is_refused(options):
    with pytest.raises(InputError, match="ceiling on egress"):
        plan(*instance(0), **options)
