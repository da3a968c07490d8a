import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from nearcopy import InputError
from nearcopy.formats import read_topology, write_topology
from nearcopy.model import Disk, Exclude, Group, Node, Pin, Pool, Spread, Topology

CLEAN = """\
origin_latency: 200
name: world
latency: 80.5
children:
  - name: no
    latency: 10
    children:
      - {name: 007, capacity: 5}
      - {name: zürich, capacity: 5}
  - {name: null, capacity: 0}
"""
FLEET = Topology(
    Group("world", 80.5, (Group("no", 10, (Node("007", 5), Node("zürich", 5))), Node("null", 0))), 200
)


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "t.yaml").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_topology(tmp_path / "t.yaml")

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        f"---\n{CLEAN}rules: null\npools:\n---\n",
        CLEAN.replace("latency", "Latency"),
        CLEAN.replace("{name: 007", "&a {name: 007").replace("zürich, capacity: 5", "zürich, <<: *a"),
    ],
)
def test_spellings(read, content):
    assert read(content) == FLEET


ALIASES = "".join(f"  - &a{i + 1} [{', '.join([f'*a{i}'] * 9)}]\n" for i in range(30))
FAULTS = [
    ("# nothing\n", None, "the file is empty"),
    ("- a\n", None, "not a mapping"),
    (CLEAN.replace("zürich", "007"), 9, "'007' is used twice"),
    (CLEAN.replace("latency: 10", "latency: 90"), 6, "must not rise going down"),
    (CLEAN.replace("200", "20"), 3, "above that of the origin"),
    (CLEAN.replace("200", ".nan"), 1, "origin_latency is"),
    (CLEAN.replace("80.5", "80,5"), 3, "is '80,5'"),
    (CLEAN.replace("capacity: 0", "capacity: -1"), 10, "is -1"),
    (CLEAN.replace("capacity: 0", "capacity: 1.5"), 10, "whole number"),
    (CLEAN.replace("capacity: 0", "capacity: 5GB"), 10, "every capacity a unit"),
    (CLEAN.replace("capacity: 0", "capacity: lots"), 10, "like 500MB"),
    (CLEAN.replace("latency: 10", "latancy: 10"), 6, "unknown key 'latancy'"),
    (CLEAN.replace("name: world", "name:"), 2, "has the name ''"),
    (CLEAN.replace("    latency: 10", "\tlatency: 10"), 6, "not tabs"),
    (CLEAN + "latency: 3\n", 11, "appears twice"),
    (CLEAN + "version: 2\n", 11, "format version 2"),
    (CLEAN + "---\n" + CLEAN, 12, "second document"),
    (CLEAN + "rules:\n  - {name: r, object: a, pin: ams}\n", 12, "not a node"),
    (CLEAN + "pools:\n- name: p\n  disks:\n  - {name: no, storage: 1, load: 1}\n", 14, "'no' is used twice"),
    (CLEAN.encode("cp1252"), 9, "NEARCOPY_ENCODING"),
    ("[" * 100_000, 1, "too large|nesting depth"),
    ("&a {origin_latency: 1, children: [*a]}", 1, "alias"),
    (f"rules:\n  - &a0 []\n{ALIASES}origin_latency: *a30\n", 33, "origin_latency is"),
]


@pytest.mark.parametrize(("content", "line", "cause"), FAULTS, ids=[fault[2] for fault in FAULTS])
def test_a_fault_is_named_with_its_file_and_line(read, content, line, cause):
    with pytest.raises(InputError, match=cause) as caught:
        read(content)
    assert (caught.value.path.name, caught.value.line) == ("t.yaml", line)


@pytest.mark.parametrize("name", ["t.yaml", "t.json", "t.yaml.gz"])
@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.text(min_size=1, max_size=5))
@example("😀\x85")
@example("~")
@example("1e3")
def test_a_topology_round_trips(tmp_path_factory, name, text):
    topology = Topology(
        Group("the group", np.float64(1e-7), (Node(text, np.int64(2**60), site=text),)),
        200,
        "bytes",
        (Pool(text, (Disk("the disk", 1, 2),)),),
        (
            Pin(name="pin", object=text, node=text),
            Exclude(name="out", prefix="", group="the group"),
            Spread(name="two", prefix=text, copies=2, depth=1),
        ),
    )
    path = tmp_path_factory.getbasetemp() / name
    write_topology(path, topology)
    assert read_topology(path) == topology
