import random
from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np
import pytest

from nearcopy import hierarchy
from nearcopy.adaptive import forecast as forecasting
from nearcopy.adaptive.cache import Margins
from nearcopy.adaptive.replanning import Replanner
from nearcopy.adaptive.tally import AskedColumns
from nearcopy.holders.entries import key_of
from nearcopy.model import Demand, Group, Node, Pin, Plan, Topology
from tests.system.harness import regions

FLEET = Topology(Group("all", 80, (Group("eu", 10, (Node("a", 2), Node("b", 2))), Node("c", 2))), 200)
NOTHING = Plan.from_rows([])


def observe(replanner, rows, margins=None):
    period = defaultdict(lambda: AskedColumns([], [], []))
    for node, name, count in rows:
        period[node].names.append(name)
        period[node].requests.append(count)
        period[node].sizes.append(1)
    replanner.observe(period, margins or {})


def forecast_of(*periods):
    replanner = Replanner()
    for rows in periods:
        observe(replanner, rows)
    return replanner


def expected(replanner, topology=FLEET):
    rows = zip(*replanner.expected(topology), strict=True)
    return Counter({(topology.names[v], replanner.objects.names[item]): count for v, item, count in rows})


def test_thin_counts_are_pulled_towards_the_group_and_thick_ones_are_not():
    counts = expected(forecast_of([("a", "thin", 1), ("a", "thick", 999), ("b", "other", 1000)]))
    assert counts["b", "thin"] == pytest.approx(4 / 9, abs=0.01)
    assert counts["a", "thick"] > 0.99 * 999
    assert not counts["c", "thick"]


@pytest.mark.parametrize("seed", range(10))
def test_pulling_keeps_the_total_of_each_object(seed):
    rng = random.Random(seed)
    rows = [(rng.choice("abc"), f"o{rng.randrange(20)}", rng.paretovariate(1)) for _ in range(40)]
    totals = Counter()
    for (_, name), count in expected(forecast_of(rows)).items():
        totals[name] += count
    for _, name, count in rows:
        totals[name] -= count
    assert max(map(abs, totals.values())) < 0.03


def test_memory_is_long_for_steady_traffic_and_short_for_changing():
    rng = random.Random(0)

    def period(first):
        return [(rng.choice("abc"), f"o{first + int(rng.expovariate(0.01))}", 1) for _ in range(200)]

    assert forecast_of(*(period(0) for _ in range(40))).forecast.half_life >= 16
    assert forecast_of(*(period(-100 * turn) for turn in range(12))).forecast.half_life == 1


def test_the_forecast_follows_traffic_that_moves_between_nodes():
    counts = expected(forecast_of(*[[("a", "x", 100)]] * 20, *[[("c", "x", 100)]] * 3))
    assert counts["c", "x"] > 3 * counts["a", "x"]


def test_rows_are_bounded_yet_new_objects_get_in(monkeypatch):
    monkeypatch.setattr(forecasting, "MAX_ROWS", 4)
    old = [("a", f"old{i}", 10) for i in range(9)]
    counts = expected(forecast_of(*[old] * 5, [("a", "new", 12)]))
    assert len(counts) <= 4
    assert counts["a", "new"] == 12


def test_a_node_that_has_left_is_left_out():
    assert expected(forecast_of([("gone", "x", 5), ("a", "y", 5)], [])) == {("a", "y"): 5}


def test_space_goes_to_the_share_that_earns_more():
    replanner = Replanner()
    for _ in range(20):
        replanner.observe({}, {"a": Margins(1, 9), "b": Margins(9, 1), "c": Margins()})
    assert [replanner.share(node) for node in "abc"] == [0.95, 0.05, 0.5]


def entries(plan, topology):
    rows = [key_of(name) | topology.nodes.index(node) for node, name in plan if topology.has_node(node)]
    return np.array(sorted(rows), np.int64)


def proposal(rows, current=NOTHING, present=NOTHING, topology=FLEET, **options):
    replanner = forecast_of(rows)
    replanner.adopt({node: dict.fromkeys(current.contents(node), 1) for node in current.nodes})
    made = replanner.propose(topology, entries(present, topology), **options)
    return replace(made, plan=made.plan.named(replanner.nodes, replanner.objects))


def test_guesses_are_bounded_and_no_request_is_lost_to_that(monkeypatch):
    monkeypatch.setattr(forecasting, "MAX_GUESSES", 150)
    wide = regions(6, 5, 1)
    counts = expected(
        forecast_of([(node, f"{node}/{i}", 2**i) for node in wide.nodes for i in range(6)]), wide
    )
    assert 180 < len(counts) <= 330 and counts.total() == pytest.approx(30 * 63, abs=1)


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
    assert not proposal([("a", "x", 50), ("a", "y", 50.25)], held, held, fleet).worthwhile
    better = proposal([("a", "x", 50), ("a", "y", 51)], held, held, fleet)
    assert (list(better.plan), better.gain, better.fills, better.worthwhile) == ([("a", "y")], 200, 1, True)


def test_fills_are_rationed_but_a_present_copy_is_free():
    rows = [(node, node * 2, 4) for node in "abc"]
    assert not proposal(rows).worthwhile
    promoted = proposal(rows, present=Plan.from_rows([("a", "aa"), ("b", "junk"), ("gone", "bb")]))
    assert (list(promoted.plan), promoted.fills, promoted.worthwhile) == ([("a", "aa")], 0, True)


def test_a_plan_that_crowds_the_reactive_share_gives_way():
    full = Plan.from_rows([("a", "x"), ("a", "y")])
    smaller = proposal([("a", "x", 2), ("a", "y", 1)], full, full)
    assert (list(smaller.plan), smaller.gain, smaller.worthwhile) == ([("a", "x")], -200, True)


def test_rules_come_before_the_allowance_and_the_reactive_share():
    pins = tuple(Pin(name=name, object=name, node="a") for name in "pq")
    pinned = proposal([], topology=replace(FLEET, unit="bytes", rules=pins), sizes={"p": 1, "q": 1})
    assert (pinned.plan.contents("a"), pinned.worthwhile) == (("p", "q"), True)
