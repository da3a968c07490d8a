from collections import defaultdict
from itertools import permutations

import numpy as np
import pytest

from nearcopy.formats import read_topology
from nearcopy.model import Group, LatencyMatrix, Node, Topology
from nearcopy.survey import distortion, topology_from_matrix

MATRIX = "node,ams,fra,nyc\nams,0.3,9,70\nfra,11,0.3,90\nnyc,70,90,0.3\n"
TABLE = "Zone,node,note,region,capacity\na,ams,x,eu,1TB\nb,fra,y,eu,500GB\n,nyc,z,nyc,0\n"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.csv").write_text(MATRIX)
    (tmp_path / "t.csv").write_text(TABLE)


def test_a_matrix_that_is_a_tree_gives_that_tree():
    groups = [Group(f"g{g}", 5 + g, tuple(Node(f"n{g}{i}", 1) for i in range(g + 2))) for g in range(3)]
    fleet = Topology(Group("all", 90, (Group("two", 30, groups[:2]), groups[2], Node("far", 1))), 200)
    matrix = LatencyMatrix(fleet.nodes, fleet.nodes, [fleet.latencies(node) for node in fleet.nodes])
    built = topology_from_matrix(matrix, dict.fromkeys(fleet.nodes, 1), 200)
    assert len(built.names) == len(fleet.names)
    assert all(built.latency(a, b) == fleet.latency(a, b) for a, b in permutations(fleet.nodes, 2))
    assert distortion(built, matrix).p95_error == 0


@pytest.mark.parametrize("seed", range(40))
def test_each_group_has_the_mean_of_its_pairs_whatever_the_order(seed):
    rng = np.random.default_rng(seed)
    names = [f"n{i}" for i in range(2 + seed // 2)]
    values = rng.integers(0, [4, 300][seed % 2], (len(names), len(names)))
    options = {"capacities": dict.fromkeys(names, 1), "origin_latency": 300, "tolerance": seed % 3 / 4}
    built = topology_from_matrix(LatencyMatrix(names, names, values), **options)
    assert topology_from_matrix(LatencyMatrix(names[::-1], names, values[::-1]), **options) == built
    pairs = defaultdict(list)
    for (i, a), (j, b) in permutations(enumerate(names), 2):
        pairs[max(set(built.ancestry(a)) & set(built.ancestry(b)))].append(values[i, j])
    for vertex, measured in pairs.items():
        assert built.tree.latency[vertex] == pytest.approx(np.mean(measured), rel=1e-3)


def test_a_chain_of_joins_stays_within_the_depth_limit():
    names, far = [f"n{i:03}" for i in range(100)], 1.35 ** np.arange(100)
    matrix = LatencyMatrix(names, names, np.maximum.outer(far, far))
    assert topology_from_matrix(matrix, dict.fromkeys(names, 1), 1e14).tree.depth.max() == 64


def test_a_row_of_totals_is_not_taken_for_a_node(cli, tmp_path):
    (tmp_path / "t.csv").write_text("node,capacity\nams,1\nfra,2\nTotal,3\n")
    outcome = cli("topology", "t.csv", "--latency", "world=5", "--origin-latency", 9)
    assert "t.csv:4: the last row is a total" in outcome.err


def test_the_distortion_is_reported(cli):
    report = cli("topology", "m.csv", "--capacity", 5, "--origin-latency", 200, "-o", "o.yaml", "--json").json
    assert read_topology("o.yaml").latencies("ams").tolist() == [0, 10, 80]
    assert report["distortion"]["mean_error"] == pytest.approx((1 / 9 + 1 / 11 + 2 / 7 + 2 / 9) / 6)
    assert report["distortion"]["most_overstated"] == {
        "source": "ams",
        "target": "nyc",
        "measured": 70,
        "tree": 80,
    }


@pytest.mark.parametrize(
    "arguments",
    [
        "--latency zone=1 --latency world=80 --latency Region=10",
        "--matrix m.csv --levels region,zone",
        "--matrix m.csv",
    ],
)
def test_a_flat_table(cli, tmp_path, arguments):
    outcome = cli("topology", "t.csv", "--origin-latency", 200, *arguments.split())
    (tmp_path / "o.yaml").write_text(outcome.out)
    fleet = read_topology("o.yaml")
    assert [fleet.latency("ams", node) for node in ("fra", "nyc")] == [10, 80]
    assert (fleet.unit, fleet.capacity("fra"), "500GB" in outcome.out) == ("bytes", 5e11, True)
    assert ("eu/a" in fleet.names) == ("zone" in arguments)


@pytest.mark.parametrize(
    ("more", "arguments", "message"),
    [
        ("", "t.csv", "do not say what to build"),
        ("", "t.csv --latency region=5", "within 'world' is not given"),
        ("", "t.csv --latency world=far", "write it like"),
        ("", "t.csv --latency world=9 --latency rack=1", "t.csv:1: the table has no column `rack`"),
        ("", "t.csv --latency world=9 --latency region=10", "must not rise"),
        ("a,ams,x,eu,1TB\n", "t.csv --latency world=9", "t.csv:5: the node 'ams' appears twice"),
        ("a,lon,x,eu,7\n", "t.csv --latency world=9", "t.csv:5: the capacity of 'fra' counts bytes"),
        ("a,lon,x,eu,1TB\n", "t.csv --matrix m.csv", "m.csv: the latency matrix has no row for 'lon'"),
        ("", "m.csv --capacity 1.000", "ambiguous"),
        ("", "m.csv --capacity lots", "like 500MB"),
    ],
)
def test_refusals(cli, tmp_path, more, arguments, message):
    (tmp_path / "t.csv").write_text(TABLE + more)
    outcome = cli("topology", "--origin-latency", 200, *arguments.split())
    assert outcome.code == 2
    assert message in outcome.err
