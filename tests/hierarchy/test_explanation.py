from dataclasses import replace

from nearcopy.hierarchy import plan
from nearcopy.hierarchy.inspection.explanation import Reason, explain
from nearcopy.model import Demand, Exclude, Group, Node, Pin, Plan, Spread, Topology
from tests.hierarchy.instances import instance
from tests.hierarchy.twins import true_cost

TRIO = Topology(Group("all", 10, (Node("a", 1), Node("b", 1), Node("c", 0))), 200)
DEMAND = Demand.from_rows([("a", "hot", 9), ("b", "warm", 5), ("b", "cold", 1)])


def reasons(topology, name, given=None):
    result = plan(topology, DEMAND)
    found = explain(topology, DEMAND, given or result.plan, result.prices, name)
    return {place.node: (place.reason, place.rule) for place in found.copies + found.others}


def test_savings_are_the_change_in_cost_and_an_optimal_plan_has_no_regrets():
    for seed in range(40):
        topology, demand = instance(seed)
        result, total = plan(topology, demand, algorithm="exact"), 0
        for name in demand.objects:
            found, copies = explain(topology, demand, result.plan, result.prices, name), set(result.plan)
            total += found.cost
            for place in found.copies + found.others:
                assert place.saving == abs(
                    true_cost(topology, demand, copies ^ {(place.node, name)}) - result.cost
                )
                assert place.reason not in (Reason.KEPT, Reason.MISSED), seed
        assert total == result.cost


def test_each_node_gets_its_reason():
    assert reasons(TRIO, "hot") == {
        "a": (Reason.PAYS, None),
        "b": (Reason.USELESS, None),
        "c": (Reason.TOO_LARGE, None),
    }
    assert reasons(TRIO, "cold")["b"] == (Reason.MARGINAL, None)
    poor = Plan.from_rows([("a", "absent")])
    assert reasons(TRIO, "absent", poor)["a"] == (Reason.KEPT, None)
    assert reasons(TRIO, "hot", poor)["a"] == (Reason.MISSED, None)


def test_rules_are_named():
    ruled = replace(
        TRIO, rules=[Pin(name="p", object="cold", node="b"), Exclude(name="x", prefix="h", group="a")]
    )
    assert reasons(ruled, "cold")["b"] == (Reason.REQUIRED, "p")
    assert reasons(ruled, "hot")["a"] == (Reason.FORBIDDEN, "x")
    twice = replace(TRIO, rules=[Spread(name="s", object="cold", copies=2)])
    assert reasons(twice, "cold")["a"] == (Reason.REQUIRED, "s")


def test_an_object_that_was_left_out_for_its_size_is_not_said_to_be_unwanted(cli, tmp_path):
    (tmp_path / "t.yaml").write_text("origin_latency: 9\nname: a\ncapacity: 1kB\n")
    (tmp_path / "d.csv").write_text("node,object,size\na,x,\na,y,5\n")
    assert "no request for it, or no size" in cli("explain", "x", tmp_path / "t.yaml", tmp_path / "d.csv").out
