import math
import pickle
import random
from collections import Counter

import numpy as np
import pytest

from nearcopy import InputError
from nearcopy.model import Demand, Group, LatencyMatrix, Node, Pin, Plan, Spread, Topology, Trace
from nearcopy.model.demand import summed_rows
from nearcopy.model.document import parse_bytes

FLEET = Topology(Group("world", 80, (Node("nyc", 8), Group("eu", 10, (Node("fra", 2), Node("ams", 1))))), 200)


def test_the_tree_is_in_preorder_with_siblings_by_name():
    assert FLEET.names == ("world", "eu", "ams", "fra", "nyc")
    assert FLEET.tree.parent.tolist() == [-1, 0, 1, 1, 0]
    assert FLEET.tree.end.tolist() == [5, 4, 3, 4, 5]
    assert FLEET.tree.miss.tolist() == [200, 80, 10, 10, 80]
    assert FLEET.tree.capacity.tolist() == [11, 3, 1, 2, 8]


def test_latency_is_that_of_the_lowest_common_group():
    assert [FLEET.latency("ams", node) for node in FLEET.nodes] == [0, 10, 80]


def test_resizing_leaves_the_original_alone():
    assert (FLEET.with_capacities({"fra": 0}).capacity("fra"), FLEET.capacity("fra")) == (0, 2)


@pytest.mark.parametrize("seed", range(30))
def test_demand_is_the_sum_of_its_rows_in_any_order(seed):
    rng = random.Random(seed)
    rows = [(rng.choice("abé"), rng.choice("xyZ😀"), rng.choice([1, 0.1, 0.7, 1e9])) for _ in range(seed)]
    totals = Counter()
    for node, name, count in rows:
        totals[node, name] += count
    demand = Demand.from_rows(rows)
    assert list(demand) == [(*pair, pytest.approx(totals[pair])) for pair in sorted(totals)]
    assert Demand.from_rows(rng.sample(rows, len(rows))) == demand == pickle.loads(pickle.dumps(demand))


def test_a_demand_large_enough_for_threads_is_sorted():
    ids = np.random.default_rng(0).permutation(1100**2)
    names = [f"{i:04}" for i in range(1100)]
    demand = Demand.from_ids(names, names, ids // 1100, ids % 1100, ids)
    assert np.array_equal(demand.counts, np.arange(1100**2))


def test_ids_too_wide_to_pack_are_merged_alike():
    wide = np.array([2**31 - 1, 5, 2**31 - 1], np.int32)
    assert [c.tolist() for c in summed_rows(wide, wide, np.ones(3))] == [[5, 2**31 - 1]] * 2 + [[1, 2]]


def test_demand_neither_shares_nor_freezes_the_callers_arrays():
    ids, counts = np.array([0, 1], np.int32), np.array([1.0, 2.0])
    demand = Demand.from_ids(["a", "b", "unused"], ["x", "y"], ids, ids, counts)
    ids[0], counts[0] = 1, 9
    assert (demand.nodes, list(demand)) == (("a", "b"), [("a", "x", 1), ("b", "y", 2)])
    with pytest.raises(ValueError, match="read-only"):
        demand.counts[0] = 5


def test_a_plan_is_a_sorted_set_of_copies():
    plan = Plan.from_rows([("fra", "a"), ("ams", "b"), ("ams", "a"), ("fra", "a")])
    assert list(plan) == [("ams", "a"), ("ams", "b"), ("fra", "a")]
    assert (plan.contents("ams"), plan.holders("a")) == (("a", "b"), ("ams", "fra"))
    assert plan.contents("nyc") == plan.holders("c") == ()


@pytest.mark.parametrize(("text", "size"), [("0B", 0), ("1.5 kB", 1500), ("500GB", 5e11), ("2TiB", 2**41)])
def test_sizes(text, size):
    assert parse_bytes(text) == size


def nested(depth):
    return Group(f"g{depth}", 1, (nested(depth - 1),)) if depth else Node("leaf", 1)


REFUSALS = {
    "is -1": lambda: Demand.from_rows([("a", "x", -1)]),
    "is nan": lambda: Demand.from_rows([("a", "x", math.nan)]),
    "add up to more": lambda: Demand.from_rows([("a", "x", 2**52), ("b", "x", 2**52)]),
    "whole number of bytes": lambda: Demand.from_rows([("a", "x", 1)], {"x": 1.5}),
    "has the name 7": lambda: Demand.from_rows([("a", 7, 1)]),
    "valid Unicode": lambda: Plan.from_rows([("a", "\ud800")]),
    "not an index": lambda: Plan.from_ids(["a"], ["x"], [1], [0]),
    "differ in length": lambda: Plan.from_ids(["a"], ["x"], [0, 0], [0]),
    "finite time": lambda: Trace.from_rows([("a", "x")], [math.inf]),
    "the shape": lambda: LatencyMatrix(("a",), ("b", "c"), [[1]]),
    "is True": lambda: Node("a", True),
    "no children": lambda: Group("g", 1, ()),
    "must not rise": lambda: Group("g", 1, (Group("h", 2, (Node("a", 1),)),)),
    "used twice": lambda: Topology(Group("a", 1, (Node("a", 1),)), 5),
    "too large": lambda: Topology(nested(65), 5),
    "not a node of": lambda: FLEET.capacity("eu"),
    "which objects": lambda: Spread(name="r", copies=2),
    "names 'b'": lambda: Topology(Node("a", 1), 5, rules=(Pin(name="r", object="x", node="b"),)),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_refusals(cause):
    with pytest.raises(InputError, match=cause):
        REFUSALS[cause]()
