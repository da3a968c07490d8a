"""The bottom-up algorithms against the paper, section by section."""

import pytest

from nearcopy.hierarchy import plan, worker_program
from nearcopy.hierarchy.workers.engines import LocalEngine
from nearcopy.model import Demand, Group, Node, Topology
from tests.hierarchy.instances import instance, tiny
from tests.hierarchy.twins import Paper, brute_force, is_valid, true_cost


@pytest.fixture
def placed(monkeypatch):
    """Collects what each worker's bottom-up pass gives, before refinement."""
    copies, real = [], worker_program.bottom_up

    def watched(*arguments):
        own, *rest = real(*arguments)
        copies.extend(zip(own.vertex.tolist(), own.object.tolist(), strict=True))
        return own, *rest

    monkeypatch.setattr(worker_program, "bottom_up", watched)
    return copies


@pytest.mark.parametrize("algorithm", ["amortizing", "greedy"])
def test_the_fast_code_makes_the_swaps_of_figures_2_and_3(algorithm, placed):
    for seed in range(150):
        topology, demand = instance(seed)
        placed.clear()
        result = plan(
            topology,
            demand,
            algorithm=algorithm,
            improve=False,
            engine=LocalEngine(3 if seed % 10 == 0 else 1),
        )
        twin = Paper(topology, demand, algorithm == "amortizing").copies
        assert sorted((topology.names[v], demand.objects[o]) for v, o in placed) == twin, seed
        assert result.stages["bottom_up"] == true_cost(topology, demand, twin), seed


@pytest.mark.parametrize("algorithm", ["amortizing", "greedy"])
def test_refinement_is_valid_and_costs_no_more(algorithm):
    for seed in range(150):
        topology, demand = instance(seed, nodes=20, objects=40)
        result = plan(topology, demand, algorithm=algorithm, improve=False)
        assert is_valid(topology, demand, list(result.plan)), seed
        assert result.cost == result.stages["refined"] == true_cost(topology, demand, result.plan), seed
        assert result.cost <= result.stages["bottom_up"], seed


def test_refinement_puts_a_copy_where_it_is_asked_for():
    # Both nodes keep `hot`; the group swaps one for `warm`, and amortizes the rest away.
    topology = Topology(Group("all", 1, tuple(Node(name, 1) for name in "abc")), 1000)
    rows = [(node, "hot", 10) for node in "abc"] + [("b", "left", 9), ("c", "right", 9), ("a", "hot", 1)]
    result = plan(topology, Demand.from_rows(rows), improve=False)
    assert list(result.plan) == [("a", "hot"), ("b", "left"), ("c", "right")]
    assert result.cost < result.stages["bottom_up"]


@pytest.mark.parametrize("latencies", [(200, 90, 40, 12, 5, 2), (20, 19, 17, 16, 15, 3)])
def test_amortizing_stays_within_its_factor_of_brute_force(latencies):
    ratios = []
    for seed in range(120):
        topology, demand = tiny(seed, latencies=latencies)
        result, best = plan(topology, demand, improve=False), brute_force(topology, demand)
        assert 4 <= result.guarantee <= 13.94
        assert best <= result.cost <= result.stages["bottom_up"] <= result.guarantee * best, seed
        ratios.append(result.stages["bottom_up"] / best if best else 1)
    assert max(ratios) > 1


def lower_bound_family(n, scale):
    hierarchy = Node("0", 1)
    for i in range(1, n):
        hierarchy = Group(f"alpha-{i}", n ** (i - 1), (hierarchy, Node(str(i), 1)))
    rows = [("0", f"psi-{i:02}", scale / n**i) for i in range(n)] + [("1", "psi-00", scale)]
    return Topology(hierarchy, n ** (n - 1)), Demand.from_rows(rows)


@pytest.mark.parametrize("n", range(3, 13))
def test_greedy_is_linear_where_amortizing_is_constant(n):
    for scale in (n ** (n - 1), 1):
        topology, demand = lower_bound_family(n, scale)
        greedy = plan(topology, demand, algorithm="greedy", improve=False)
        assert greedy.cost / scale == pytest.approx(n - 1)
        assert plan(topology, demand, improve=False).cost / scale == pytest.approx(2 - 1 / n)
