"""Thousands in whole columns, blank lines, and topologies past the limit."""

import random
import re

import pytest

from nearcopy import InputError
from nearcopy.formats import read_demand, read_topology, read_trace, streams, topology
from nearcopy.model import checks
from nearcopy.model.document import topology_from_dict


@pytest.mark.parametrize(
    "text",
    ['node,object,size\na,x,"1,200"\n', "node;object;size\na;x;1.200\n", "node;object;size\na;x;1,200\n"],
)
def test_a_mark_in_a_whole_column_is_for_thousands(tmp_path, text):
    (path := tmp_path / "t.csv").write_text(text)
    assert read_demand(path).sizes.tolist() == [1200]
    path.write_text(text.replace("size", "count"))
    assert len(read_trace(path)) == 1200


def test_three_zeros_after_a_decimal_comma_stay_in_doubt(tmp_path):
    (path := tmp_path / "t.csv").write_text("node;object;size\na;x;5,000\n")
    with pytest.raises(InputError, match="decimal or for thousands"):
        read_demand(path)


@pytest.mark.parametrize("seed", range(20))
def test_lines_keep_their_numbers_without_the_empty_ones(seed):
    text = "".join(random.Random(seed).choices(["a", " ", "\n", "\n", "\r", "\r\n"], k=60)) + "\n"
    expected = [(number, line) for number, line in enumerate(re.split("\r\n|\r|\n", text), 5) if line]
    data, numbers = streams.without_empty_lines(streams.Block(5, text.encode()))
    assert list(zip(numbers.tolist(), data.decode().splitlines(), strict=True)) == expected


@pytest.mark.parametrize("blank", ["\n", "\r\n", " \n", ",,\n"])
def test_a_fault_after_many_blank_lines_has_its_line(tmp_path, monkeypatch, blank):
    monkeypatch.setattr(streams, "BLOCK_BYTES", 1 << 12)
    (path := tmp_path / "t.csv").write_text(f"node,object,size\na,x,1\n{blank * 9000}a,y,-1\n{blank * 9}")
    with pytest.raises(InputError, match=":9003: `size`"):
        read_demand(path)


@pytest.mark.parametrize("more", ["", "rules: [{name: r, prefix: a, copies: 1}]\n"])
def test_too_many_nodes_are_refused_before_parsing(tmp_path, monkeypatch, more):
    monkeypatch.setattr(topology, "MAX_VERTICES", 4)
    text = f"# name: x, capacity: 1\n{more}origin_latency: 9\nname: w\nlatency: 1\nchildren:\n"
    text += "".join(f"- {{name: n{index}, capacity: 1}}\n" for index in range(3))
    (path := tmp_path / "t.yaml").write_text(text)
    assert len(read_topology(path).nodes) == 3
    path.write_text(text + '- {"name": "n3", "capacity": 1, [unparsable')
    with pytest.raises(InputError, match="too large"):
        read_topology(path)


def test_too_many_nodes_are_refused_before_any_is_checked(monkeypatch):
    monkeypatch.setattr(checks, "MAX_VERTICES", 4)
    with pytest.raises(InputError, match="too large"):
        topology_from_dict({"origin_latency": 9, "name": "w", "latency": 1, "children": [{}] * 4})
