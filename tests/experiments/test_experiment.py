import polars as pl
import pytest

from nearcopy.experiments import claims
from nearcopy.experiments.workloads import Workload, tied

SMALL = ("--nodes", "8", "--objects", "3000", "--depth", "2", "--skew", "0.8")


@pytest.mark.parametrize(("nodes", "depth"), [(1, 3), (7, 1), (30, 2), (64, 6)])
def test_a_workload_has_the_shape_asked_for_and_follows_its_seed(nodes, depth):
    workload = Workload(nodes, 500, depth, 0.8)
    topology, demand = workload.generate(1)
    assert topology.tree.depth[topology.tree.is_node].tolist() == [depth] * nodes
    assert demand == workload.generate(1)[1] != workload.generate(2)[1]
    assert len(tied(demand)) == len(tied(demand).objects) == tied(demand).total == len(demand)


def test_more_skew_asks_for_fewer_objects():
    flat, steep = (Workload(4, 10_000, 2, skew).generate()[1] for skew in (0, 1.5))
    assert len(steep.objects) < len(flat.objects) / 4


def test_lists_sixteen_times_as_long_take_at_most_one_more_round():
    rows = list(claims.selection_rounds([8, 128]))
    for short, long in zip(rows[:2], rows[2:], strict=True):
        assert long["longest_list"] > 12 * short["longest_list"]
        assert 2 <= long["rounds"] <= short["rounds"] + 1


def test_managers_follow_capacity():
    for row in claims.manager_balance():
        assert row["managed"] == pytest.approx(row["fair_share"], rel=0.25)


def test_greedy_grows_where_amortizing_does_not():
    for row in claims.worst_case():
        nodes = row["nodes"]
        assert (row["greedy"], row["amortizing"]) == pytest.approx(((nodes - 1) / (2 - 1 / nodes), 1))


@pytest.mark.system
def test_the_command_measures_real_actors(cli, tmp_path):
    report = cli("experiment", *SMALL, "--actors", "1,2", "-o", tmp_path / "out", "--json").json
    *_, one, two = report["scaling"]
    assert one["busiest_share"] == 1 <= two["busiest_share"] < 2
    assert [row["sweep"] for row in report["scaling"]] == [
        "nodes",
        "objects",
        "depth",
        "skew",
        "actors",
        "actors",
    ]
    assert one["messages"] == one["bytes"] == 0 < two["rounds"] <= two["messages"] < two["bytes"]
    assert two["peak_rows"] < one["peak_rows"] == one["rows"]
    assert two["gap"] == one["gap"] <= 0.005 and two["peak_memory"] > 50e6
    for name, rows in report.items():
        assert pl.read_csv(tmp_path / "out" / f"{name}.csv").to_dicts() == rows
    for name in ("scaling", "claims"):
        assert (tmp_path / "out" / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_the_summary_for_people(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = cli("experiment", *SMALL, "--actors", "3", "--engine", "local")
    assert "greedy costs 5.74 times the optimum, amortizing 1.00" in outcome.out
    assert (tmp_path / "experiment" / "scaling.png").exists()


@pytest.mark.parametrize(
    ("flag", "value"),
    [
        ("--nodes", "1,x"),
        ("--nodes", "0"),
        ("--objects", "99999999999"),
        ("--skew", "nan"),
        ("--actors", "0"),
    ],
)
def test_bad_values_are_refused_before_any_work(flag, value, cli, tmp_path):
    outcome = cli("experiment", flag, value, "-o", tmp_path / "out")
    assert outcome.code == 2 and flag[2:] in outcome.err and not (tmp_path / "out").exists()
