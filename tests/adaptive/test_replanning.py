import random
from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np
import pytest

from nearcopy import hierarchy
from nearcopy.adaptive import forecast as forecasting
from nearcopy.adaptive import pulling
from nearcopy.adaptive.cache import Margins
from nearcopy.adaptive.goal import DEFAULT_GOAL, FleetGoal
from nearcopy.adaptive.replanning import Replanner
from nearcopy.adaptive.tally import AskedColumns
from nearcopy.hierarchy.warm_start import DemandColumns
from nearcopy.holders.entries import key_of
from nearcopy.model import Demand, Group, Node, Pin, Plan, Topology
from tests.system.harness import flat, regions

FLEET = Topology(Group("all", 80, (Group("eu", 10, (Node("a", 2), Node("b", 2))), Node("c", 2))), 200)
NOTHING = Plan.from_rows([])


def observe(replanner, rows, margins=None):
    period = defaultdict(lambda: AskedColumns([], [], []))
    for node, name, count in rows:
        period[node].names.append(name)
        period[node].requests.append(count)
        period[node].sizes.append(1)
    replanner.observe(period, margins or {})


def forecast_of(*periods, goal=DEFAULT_GOAL):
    replanner = Replanner(goal=goal)
    for rows in periods:
        observe(replanner, rows)
    return replanner


def expected(replanner, topology=FLEET):
    rows = zip(*replanner.expected(topology), strict=True)
    return Counter({(topology.names[v], replanner.objects.names[item]): count for v, item, count in rows})


def test_thin_counts_are_pulled_towards_the_group_and_thick_ones_are_not():
    counts = expected(forecast_of([("a", "thin", 1), ("a", "thick", 1e8), ("b", "other", 1e8)]))
    assert counts["b", "thin"] / counts["a", "thin"] == pytest.approx(8 / 9, abs=0.02)
    assert counts["a", "thick"] > 500 * counts["b", "thick"]
    assert not counts["c", "thick"]


@pytest.mark.parametrize("seed", range(10))
def test_pulling_keeps_the_total_of_each_object(seed):
    rng = np.random.default_rng(seed)
    vertices = rng.choice([*map(FLEET.vertex, "abc")], 40).astype(np.int32)
    seen = DemandColumns(vertices, np.sort(rng.integers(20, size=40, dtype=np.int32)), rng.pareto(1, 40))
    out, _ = pulling.pulled(FLEET.tree, seen, totals := rng.uniform(0.1, 50, 20), 8.0, 0.02)
    assert np.bincount(out.object, out.requests)[seen.object] == pytest.approx(totals[seen.object])


def test_memory_is_long_for_steady_traffic_and_short_for_changing():
    rng = random.Random(0)

    def period(first):
        return [(rng.choice("abc"), f"o{first + int(rng.expovariate(0.01))}", 1) for _ in range(200)]

    assert forecast_of(*(period(0) for _ in range(40))).forecast.horizon > 12
    assert (
        forecast_of(*(period(-100 * turn) for turn in range(12))).forecast.horizon
        == forecasting.LEAST_HORIZON
    )


def test_steady_demand_is_foretold_as_it_is_and_a_burst_or_a_rare_object_is_doubted():
    steady = [("a", "hot", 5000), ("a", "warm", 500), ("a", "cool", 1)]
    replanner = forecast_of(*[steady] * 60, [*steady, ("a", "burst", 5000), ("a", "once", 1)])
    rates = {name: count / replanner.forecast.horizon for (_, name), count in expected(replanner).items()}
    assert [rates["hot"], rates["warm"]] == pytest.approx([5000, 500], rel=0.15)
    assert rates["burst"] < rates["warm"] / 5 and rates["once"] < rates["cool"] / 4


@pytest.mark.parametrize(("own", "least", "most"), [(True, 0, 0.01), (False, 0.5, 2)])
def test_the_pull_is_weak_if_nodes_have_their_own_objects_and_strong_if_not(own, least, most):
    rng = random.Random(0)
    asked = [[(rng.choice("ab"), rng.randrange(300)) for _ in range(100)] for _ in range(20)]
    periods = [[(node, f"{node * own}{item}", 1) for node, item in rows] for rows in asked]
    counts = expected(forecast_of(*periods, [("a", "new", 4)]))
    assert least <= counts["b", "new"] / counts["a", "new"] <= most + 0.1


def test_the_forecast_follows_traffic_that_moves_between_nodes():
    counts = expected(forecast_of(*[[("a", "x", 100)]] * 20, *[[("c", "x", 100)]] * 15))
    assert counts["c", "x"] > counts["a", "x"]


def test_rows_are_bounded_yet_new_objects_get_in(monkeypatch):
    monkeypatch.setattr(forecasting, "MAX_ROWS", 4)
    old = [("a", f"old{i}", 2) for i in range(9)]
    counts = expected(forecast_of(*[old] * 9, [("a", "new", 50)]))
    assert len(counts) <= 4 and counts["a", "new"]


def test_a_node_that_has_left_is_left_out():
    assert [*expected(forecast_of([("gone", "x", 5), ("a", "y", 5)], []))] == [("a", "y")]


def test_for_bytes_a_range_is_not_a_whole_download():
    asked = AskedColumns(["peeked", "read"], [50, 5], [1000, 1000], [50 * 990, 0])
    for objective, planned in (("requests", "peeked"), ("bytes", "read")):
        replanner, topology = Replanner(goal=FleetGoal(objective)), FLEET.with_capacities({"b": 0, "c": 0})
        replanner.observe({"b": AskedColumns(["read"], [1], [1000]), "a": asked}, {})  # `b` counts no bytes.
        held = entries(Plan.from_rows([("a", "peeked"), ("a", "read")]), topology)
        assert replanner.propose(topology, held).plan.named(replanner.nodes, replanner.objects).objects == (
            planned,
        )


def test_a_plan_above_the_ceiling_on_egress_gives_way():
    topology = flat("abcd", 4)
    rows = [(node, f"o{i}", 100 ** (3 - i // 2)) for node in "abcd" for i in range(8)]
    current = Plan.from_rows(("abcd"[i // 2], f"o{i}") for i in range(8))
    everywhere = Plan.from_rows((node, name) for node, name, _ in rows)
    made = proposal(rows, current, everywhere, topology, goal=FleetGoal(max_egress=1.5))
    demand = Demand.from_rows((*pair, count) for pair, count in expected(forecast_of(rows), topology).items())
    before, after = (hierarchy.evaluate(topology, demand, plan).egress_ratio for plan in (current, made.plan))
    assert made.worthwhile and after <= 1.5 < before


def test_space_goes_to_the_share_that_earns_more():
    replanner = Replanner()
    for _ in range(20):
        replanner.observe({}, {"a": Margins(1, 9), "b": Margins(9, 1), "c": Margins()})
    assert [replanner.share(node) for node in "abc"] == [0.95, 0.05, 0.5]


def entries(plan, topology):
    rows = [key_of(name) | topology.nodes.index(node) for node, name in plan if topology.has_node(node)]
    return np.array(sorted(rows), np.int64)


def proposal(rows, current=NOTHING, present=NOTHING, topology=FLEET, goal=DEFAULT_GOAL, **options):
    replanner = forecast_of(rows, goal=goal)
    replanner.adopt({node: dict.fromkeys(current.contents(node), 1) for node in current.nodes})
    made = replanner.propose(topology, entries(present, topology), **options)
    return replace(made, plan=made.plan.named(replanner.nodes, replanner.objects))


def test_guesses_are_bounded_and_no_request_is_lost_to_that(monkeypatch):
    wide = regions(6, 5, 1)
    replanner = forecast_of([(node, f"{node}/{i}", 4**i) for node in wide.nodes for i in range(6)])
    unbounded = expected(replanner, wide)
    monkeypatch.setattr(pulling, "MAX_GUESSES", 150)
    counts = expected(replanner, wide)
    assert 180 <= len(counts) <= 330 < len(unbounded)
    assert counts.total() == pytest.approx(unbounded.total(), rel=1e-3)


def test_a_forgotten_object_gives_up_its_id_unless_it_is_planned(monkeypatch):
    monkeypatch.setattr(forecasting, "MAX_ROWS", 4)
    replanner = Replanner()
    replanner.adopt({"a": {"planned": 1}})
    for turn in range(50):
        observe(replanner, [("a", f"{turn}/{i}", 1 + turn) for i in range(4)])
    assert len(replanner.objects) < 12
    assert list(replanner.current.named(replanner.nodes, replanner.objects)) == [("a", "planned")]


def test_plans_from_the_last_prices_are_valid_near_the_optimum_and_add_up_from_their_changes():
    rng, topology, replanner, shares = random.Random(0), regions(3, 4, 200), Replanner(), {}
    room = topology.with_capacities(dict.fromkeys(topology.nodes, 100))
    for turn in range(5):
        asked = [(rng.choice(topology.nodes), f"o{int(3000 ** rng.random()) + turn}", 4) for _ in range(9000)]
        observe(replanner, asked)
        made = replanner.propose(topology, entries(NOTHING, topology))
        for node, change in replanner.changes(made).items():
            shares[node] = change.applied_to(shares.get(node, {}))
        replanner.current, plan = made.plan, made.plan.named(replanner.nodes, replanner.objects)
        assert plan == Plan.from_rows((node, name) for node, share in shares.items() for name in share)
        demand = Demand.from_rows((*pair, count) for pair, count in expected(replanner, topology).items())
        hierarchy.check(room, demand, plan)
        assert made.evaluation.cost == pytest.approx(hierarchy.cost(room, demand, plan))
    best = hierarchy.plan(room, demand)
    assert 0.98 * best.cost < made.evaluation.lower_bound <= best.cost
    assert made.evaluation.cost < 1.03 * best.cost


def test_a_plan_is_applied_only_when_its_gain_outweighs_its_fills():
    held = Plan.from_rows([("a", "x")])
    fleet = FLEET.with_capacities({"b": 0, "c": 0})
    assert not proposal([("a", "x", 50), ("a", "y", 51)], held, held, fleet).worthwhile
    better = proposal([("a", "x", 6**2), ("a", "y", 12**2)], held, held, fleet)
    assert (list(better.plan), better.fills, better.worthwhile) == ([("a", "y")], 1, True)
    assert better.gain == pytest.approx(200 * (12 * 12 / 16 - 6 * 6 / 10), abs=1)


def test_fills_are_rationed_but_a_present_copy_is_free():
    rows = [(node, node * 2, 4) for node in "abc"]
    assert not proposal(rows).worthwhile
    promoted = proposal(rows, present=Plan.from_rows([("a", "aa"), ("b", "junk"), ("gone", "bb")]))
    assert (list(promoted.plan), promoted.fills, promoted.worthwhile) == ([("a", "aa")], 0, True)


def test_a_plan_that_crowds_the_reactive_share_gives_way():
    full = Plan.from_rows([("a", "x"), ("a", "y")])
    smaller = proposal([("a", "x", 2), ("a", "y", 1)], full, full)
    assert (list(smaller.plan), smaller.gain < 0, smaller.worthwhile) == ([("a", "x")], True, True)


def test_rules_come_before_the_allowance_and_the_reactive_share():
    pins = tuple(Pin(name=name, object=name, node="a") for name in "pq")
    pinned = proposal([], topology=replace(FLEET, unit="bytes", rules=pins), sizes={"p": 1, "q": 1})
    assert (pinned.plan.contents("a"), pinned.worthwhile) == (("p", "q"), True)


def test_ranges_add_up_however_small_each_period_s_are_and_are_forgotten_in_the_end():
    replanner = Replanner(goal=FleetGoal("bytes"))
    for period in range(200):  # A viewer reads a hundredth of a film in every other period.
        rows = [("page", 1, 10, 0), ("film", 1, 10_000, 9_900), ("once", 1, 10_000, 9_900)]
        replanner.observe(
            {"a": AskedColumns(*zip(*rows[: 3 if not period else 1 + period % 2], strict=True))}, {}
        )
    counts = np.bincount(replanner.forecast.objects, replanner.forecast.state.counts[0])
    remembered = {replanner.objects.names[item]: counts[item] for item in np.flatnonzero(counts)}
    assert remembered.keys() == {"page", "film"}
    assert remembered["film"] == pytest.approx(remembered["page"] / 200, rel=0.05)
