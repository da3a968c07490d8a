"""The bound and the knapsacks for objects that are large beside the nodes."""

import itertools
import random

import numpy as np

from nearcopy.hierarchy import plan
from nearcopy.hierarchy.improvement import knapsacks, search
from nearcopy.hierarchy.improvement.knapsack_bound import most_gain
from nearcopy.hierarchy.workers.engines import LocalEngine
from nearcopy.model import Demand, Group, Node, Topology
from tests.hierarchy.twins import is_valid, true_cost


def test_knapsacks_lie_on_either_side_of_brute_force():
    rng, subsets = np.random.default_rng(0), np.array(list(itertools.product((0, 1), repeat=8)))
    for scale in (3, 100, 10**6, 10**15) * 50:
        sizes = rng.integers(rng.integers(1, scale), scale + 1, 8)
        gains = sizes * -np.sort(-rng.choice([1, 1.01, 1.5, 4], 8))
        room = int(rng.integers(0, 8 * scale))
        best, (most, *_) = (subsets @ gains)[subsets @ sizes <= room].max(), most_gain(gains, sizes, room)
        taken = knapsacks._best_near_margin(gains, sizes, room)
        assert sizes[taken].sum() <= room and best <= most * (1 + 1e-12)
        if room < knapsacks.CELLS:
            assert np.allclose([gains[taken].sum(), most], best)


def test_room_that_no_whole_object_fits_is_not_counted(monkeypatch):
    monkeypatch.setattr(search, "_SWEEPS", 1)
    monkeypatch.setattr(search, "solve_in_slots", lambda *_: None)
    monkeypatch.setattr(search, "lbfgs_points", lambda *_: iter(()))
    rng, nodes = random.Random(0), tuple(Node(name, 1000) for name in "abc")
    topology = Topology(Group("all", 10, nodes), 200, unit="bytes")
    sizes = {f"o{i}": rng.randint(92, 100) for i in range(60)}
    demand = Demand.from_rows([(n.name, o, rng.randint(1, 30)) for n in nodes for o in sizes], sizes)
    result = plan(topology, demand)
    assert is_valid(topology, demand, list(result.plan))
    assert result.cost == true_cost(topology, demand, result.plan) and result.gap <= 0.005
    assert plan(topology, demand, engine=LocalEngine(2)) == result
    monkeypatch.setattr(search.Search, "narrow_gap", lambda _: None)
    assert plan(topology, demand).gap > 0.02


def test_objects_of_nearly_one_size_are_planned_as_slots(monkeypatch):
    monkeypatch.setattr(search, "_SWEEPS", 1)
    monkeypatch.setattr(search, "lbfgs_points", lambda *_: iter(()))
    monkeypatch.setattr(search, "knapsack_steps", lambda *_: iter(()))
    for seed, least in enumerate((92, 92, 88, 88)):
        rng = random.Random(seed)
        sizes = {f"o{i}": rng.randint(least, 100) for i in range(60)}
        rows = [(node, name, rng.randint(1, 30)) for node in "abc" for name in sizes]

        def fleet(capacity, unit):
            return Topology(Group("all", 10, tuple(Node(name, capacity) for name in "abc")), 200, unit=unit)

        topology, demand = fleet(1000, "bytes"), Demand.from_rows(rows, sizes)
        result = plan(topology, demand)
        ten_each = plan(fleet(10, "objects"), demand, algorithm="exact").cost
        assert is_valid(topology, demand, list(result.plan)) and result.lower_bound <= min(
            ten_each, result.cost
        )
        if least == 92:  # Any ten fit a node, and no eleven.
            assert result.lower_bound == result.cost == ten_each
            assert plan(topology, demand, engine=LocalEngine(2)) == result
