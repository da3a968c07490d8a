"""A range counts for the bytes that it read, from the log to the verdict."""

from dataclasses import replace

import polars as pl
import pytest

from nearcopy.errors import InputError
from nearcopy.formats import read_trace
from nearcopy.model import Group, Node, Topology, Trace
from nearcopy.replay import replay
from nearcopy.replay.policies import RIVALS

MB = 10**6
PAIR = Topology(Group("g", 10, (Node("a", 100 * MB), Node("b", 100 * MB))), 100, "bytes")
LOG = """time,node,uri,status,bytes,content_range
3,a,/film,206,100,bytes 0-99/1000
2,a,/film,200,1000,
1,b,/film,206,250,
4,b,/film,304,70,
5,b,/empty,304,70,
6,b,/part,206,,
"""


def test_logs_give_their_ranges_bytes_only_when_asked(cli, tmp_path):
    (log := tmp_path / "log.csv").write_text(LOG)
    out = tmp_path / "out.csv"
    assert "4, counted by their bytes" in cli("demand", log, "--objective", "bytes", "-o", out).out
    assert pl.read_csv(out).rows() == [
        ("a", "/film", 1.1, 1000),
        ("b", "/empty", 1, None),
        ("b", "/film", 0.25, 250),
        ("b", "/part", 1, None),
    ]
    assert cli("demand", log, "--trace", "--objective", "bytes", "-o", out).code == 0
    assert read_trace(out).bytes_read.tolist() == [250, 1000, 100, 0, 0, 0]

    assert "4, counted as whole downloads" in cli("demand", log, "--trace", "-o", out).out
    assert pl.read_csv(out).columns == ["time", "node", "object", "size"]
    assert read_trace(out).bytes_read is None


def test_a_trace_reads_at_most_the_whole_object():
    assert Trace.from_rows([("a", "x")] * 3, None, {"x": 9}, [-1, 12, 2]).bytes_read.tolist() == [9, 9, 2]
    for unusable in ([1, 2], [-2], [0.5], [float("nan")]):
        with pytest.raises(InputError, match="bytes read"):
            Trace.from_rows([("a", "x")], None, {"x": 9}, unusable)


@pytest.mark.parametrize("size", [MB, 50 * MB])
def test_a_range_moves_its_own_bytes_unless_it_leaves_a_copy(size):
    trace = Trace.from_rows([(node, "x") for node in "aabb"], None, {"x": size}, [size // 10] * 4)
    options = {"policies": ["cooperative-lru", "nearcopy"], "replans": 0, "warm_up": 0, "objective": "bytes"}
    rival, ours = (
        (o.mean_byte_latency, o.origin_byte_load, o.peer_byte_load)
        for o in replay(PAIR, trace, **options).values()
    )
    assert rival == (27.5, 2.5, 2.5)
    # An agent fetches a small object whole, and of a large one only the range.
    assert ours == (rival if size == MB else (100, 1, 0))


def test_no_policy_fetches_more_than_the_range_of_an_object_that_it_cannot_keep():
    trace = Trace.from_rows([("a", "x")] * 8, None, {"x": 500 * MB}, [MB] * 8)
    outcomes = replay(PAIR, trace, policies=[*RIVALS, "nearcopy"], replans=2, objective="bytes")
    assert {outcome.origin_byte_load for outcome in outcomes.values()} == {1}


def test_the_film_that_is_watched_is_kept_and_not_the_one_that_is_probed():
    topology = replace(PAIR, root=Node("a", 100 * MB))
    rows, sizes = [("a", "probed")] * 4 + [("a", "watched")], {"probed": 60 * MB, "watched": 60 * MB}
    trace = Trace.from_rows(rows * 200, None, sizes, ([1000] * 4 + [30 * MB]) * 200)
    for outcome in replay(
        topology, trace, policies=["valued", "nearcopy"], replans=9, warm_up=0.5, objective="bytes"
    ).values():
        assert outcome.local_share == 0.2 and outcome.origin_byte_load < 0.001
