"""The shapes in which people keep latencies and lists of nodes."""

import json

import pytest

from nearcopy.formats import read_latency_matrix
from nearcopy.model.document import topology_from_dict

NESTED = {"a": {"b": 4, "c": 50}, "b": {"c": 70, "a": 8, "b": None}, "c": {"a": 50, "b": 70}}
PAIRS = [{"src": a, "dst": b, "rtt_ms": ms} for a, row in NESTED.items() for b, ms in row.items()]
SQUARE = [[0, 4, 50], [8, 0, 70], [50, 70, 0]]
SHAPES = {
    "pairs": "from,to,ms\na,b,4\nb,a,8\na,c,50\nc,a,50\nb,c,70\nc,b,70\n",
    "pairs in one direction": "Source;Target;Latency (ms)\na;b;6,0\na;c;50\nb;c;70\n",
    "pairs with a node that only answers": "from,to,ms\na,b,4\nb,a,8\na,c,50\nb,c,70\n",
    "names above only": "a,b,c\n0,4,50\n8,0,70\n50,70,0\n",
    "no names under a title": "Ping\n\n0;4,0;50\n8;0;70\n50;70;0\n",
    "pairs measured twice": "when,dst,src,min,avg\n1,b,a,1,5\n2,b,a,1,7\n3,a,c,1,50\n4,c,b,1,70\n",
    "pairs under other names": "here,there,took\na,b,6\nb,c,70\nc,a,50\n",
    "pairs in json": json.dumps({"results": PAIRS}, indent=1),
    "pairs in json lines": "\n".join(map(json.dumps, PAIRS)),
    "nested": json.dumps(NESTED),
    "nested in a wrapper": json.dumps({"meta": {"unit": "ms"}, "data": NESTED}, indent=1),
    "nested figures": json.dumps(
        {a: {b: {"min": 1, "avg": ms} for b, ms in r.items()} for a, r in NESTED.items()}
    ),
    "names and rows": json.dumps({"nodes": ["a", "b", "c"], "ms": SQUARE}),
    "upper triangle": "node,a,b,c\na,0,6,50\nb,,0,70\nc,,,0\n",
    "lower triangle": "node,a,b,c\na\nb,6\nc,50,70\n",
    "triangle with no empty row": "node,a,b\nb,6,\nc,50,70\n",
    "triangle over zeros": "node,a,b,c\na,0,6,50\nb,0,0,70\nc,0,0,0\n",
    "units": "node,a,b,c\na,-,4ms,50 ms\nb,8000us,N/A,0.07s\nc,50MS,70,0ms\n",
    "nan": "node,a,b,c\na,NaN,4,50\nb,8,nan,70\nc,50,70,NaN\n",
    "header in capitals": "NODE,A,B,C\na,,4,50\nb,8,,70\nc,50,70,\n",
    "remarks": "node,a,b,notes,c\na,0,4,new rack,50\nb,8,0,,70\nc,50,70,2024,0\n",
    "no names": "0\t4\t50\n8\t0\t70\n50\t70\t0\n",
    "no names, symmetric": "0 6 50\n6 0 70\n50 70 0\n",
    "no names in json": json.dumps(SQUARE),
    "numbers for names": "0,1,2,3\n1,0,4,50\n2,8,0,70\n3,50,70,0\n",
}


@pytest.fixture
def build(cli, tmp_path):
    def run(text, *arguments, encoding="utf-8"):
        (tmp_path / "input").write_bytes(text.encode(encoding))
        return cli("topology", tmp_path / "input", "--origin-latency", 99, "--json", *arguments)

    return run


@pytest.mark.parametrize(("end", "encoding"), [("\n", "utf-8"), ("\r\n", "utf-16")])
@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_gives_the_same_tree(build, shape, end, encoding):
    report = build(SHAPES[shape].replace("\n", end), "--capacity", "1,200", encoding=encoding).json
    fleet = topology_from_dict(report["topology"])
    assert fleet.nodes == (tuple("123") if "no names" in shape or "for names" in shape else tuple("abc"))
    assert [fleet.latencies(node).tolist() for node in fleet.nodes] == [[0, 6, 60], [6, 0, 60], [60, 60, 0]]
    assert fleet.capacity(fleet.nodes[0]) == 1200


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from,to,ms\na,b,1\na,c,2\nd,c,3\n", "from 'a' to 'd' is empty"),
        ("0,slow,70\n11,0,90\n70,90,0\n", "holds numbers that are not the names"),
        ("from,to,up,down\na,b,1,2\n", "call it `ms`"),
        ("node,a,b\na,0,slow\nb,1,0\n", ":2: `b` is 'slow'"),
        ("node,a,b,mean\na,0,2,1\nb,2,0,1\n", "no row for 'mean'"),
        ('{\n "a": {"b": 1},\n "b": {"a" 1}\n}', ":3: the file is not valid JSON"),
        ('{"kind": "List", "items": [{"metadata": {"name": "a"}}]}', "add --latency"),
    ],
)
def test_what_cannot_be_read_is_refused(build, text, message):
    outcome = build(text, "--capacity", 1)
    assert outcome.code == 2
    assert message in outcome.err


def test_kubernetes_nodes_are_grouped_by_their_labels(build):
    def node(name, prefix, **labels):
        return {
            "kind": "Node",
            "metadata": {"name": name, "labels": {prefix + k: v for k, v in labels.items()}},
        }

    items = [
        node("a", "topology.kubernetes.io/", region="eu", zone="1"),
        node("b", "failure-domain.beta.kubernetes.io/", region="eu", zone="1"),
        node("c", "topology.kubernetes.io/", region="eu"),
        node("d", ""),
    ]
    text = json.dumps({"apiVersion": "v1", "items": items, "kind": "List"}, indent=4)
    levels = ["--latency", "world=80", "--latency", "region=10", "--latency", "zone=1"]
    fleet = topology_from_dict(build(text, *levels, "--capacity", "1GB").json["topology"])
    assert ([fleet.latency("a", other) for other in "bcd"], fleet.capacity("d")) == ([1, 10, 80], 10**9)
    assert "add --capacity" in build(text, *levels).err
    assert "level 'rack'" in build(text, *levels, "--latency", "rack=0.5", "--capacity", 1).err


def test_the_flag_gives_a_capacity_only_to_nodes_with_none(build):
    report = build("node,capacity\na,5\nb,\n", "--latency", "world=1", "--capacity", 7).json
    assert [node["capacity"] for node in report["topology"]["children"]] == [5, 7]


@pytest.mark.parametrize(
    ("column", "cell"), [("rtt_us", 9000), ("Latency (s)", 0.009), ("seconds", 0.009), ("hops", 9)]
)
def test_a_unit_in_the_name_of_the_pairs_column_counts(tmp_path, column, cell):
    (path := tmp_path / "pairs.csv").write_text(f"from,to,{column}\na,b,{cell}\nb,a,9ms\n")
    assert (
        read_latency_matrix(path).values.max()
        == read_latency_matrix(path).values.sum() / 2
        == pytest.approx(9)
    )
