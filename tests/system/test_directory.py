"""The directory against a naive twin, and through the wire."""

from dataclasses import replace
from itertools import count
from random import Random

from nearcopy.fleet.protocol import chunking, wire
from nearcopy.fleet.protocol.assignments import AssignmentReader, encode_assignment
from nearcopy.fleet.protocol.directory import Directory
from nearcopy.fleet.protocol.sync_messages import (
    Assignment,
    DirectoryUpdate,
    Holdings,
    Member,
    ObjectInfo,
    Report,
    Version,
    Wanted,
)
from nearcopy.model import Group, Node, Topology


def ragged(rng, latency, names):
    if latency < 10 or rng.random() < 0.25:
        return Node(f"n{next(names)}", 1)
    children = [ragged(rng, latency // rng.randint(2, 4), names) for _ in range(rng.randint(1, 3))]
    return Group(f"g{next(names)}", latency, children)


def test_nearest_agrees_with_sorting_all_holders():
    for seed in range(150):
        rng, directory, held, live = Random(seed), Directory(), set(), {}
        topology = Topology(ragged(rng, 100, count()), 200)
        directory.apply(DirectoryUpdate(True, topology))
        for _ in range(40):
            node, added, removed = rng.choice(topology.nodes), rng.sample("abcd", 2), rng.sample("abcd", 1)
            live[node] = rng.random() < 0.8
            held = (held | {(node, name) for name in added}) - {(node, name) for name in removed}
            directory.apply(
                DirectoryUpdate(
                    False, None, {node: Member(node, live[node])}, [Holdings(node, added, removed)]
                )
            )

            source, name, limit = rng.choice(topology.nodes), rng.choice("abcd"), rng.randint(1, 4)
            far = {n: topology.latency(source, n) for n, item in held if item == name and live[n]}
            found = directory.nearest(source, name, limit)
            assert [holder.latency for holder in found] == sorted(far.values())[:limit]
            assert len({*found}) == len(found) and all(far[holder.node] == holder.latency for holder in found)
            assert {holder.node for holder in directory.nearest("", name, 999)} == far.keys()


def test_equally_near_holders_share_the_load():
    nodes, directory = "abcd", Directory()
    topology = Topology(Group("all", 1, [Node(node, 1) for node in nodes]), 2)
    holdings = [Holdings(node, "x" if node in "bd" else "") for node in nodes]
    directory.apply(DirectoryUpdate(True, topology, dict.fromkeys(nodes, Member("", True)), holdings))
    assert [directory.nearest(node, "x")[0].node for node in "ac"] == ["b", "d"]


def test_long_messages_survive_chunking_and_no_chunk_is_large():
    names = [f"{i}{'🎬' * 4000}" for i in range(300)] + [f"o{i}" for i in range(9000)]
    report = Report(2, 1, "no", dict.fromkeys(names[::2], ""), dict.fromkeys(names[1::2], "why"), ["gone"])
    assignment = Assignment(
        1, Version("s", 0), None, 5, True, dict.fromkeys(names, Wanted(7, "n")), names, names
    )
    update = DirectoryUpdate(True, holdings=[], catalog=dict.fromkeys(names, ObjectInfo("g", "", 0)))
    for message, encode, decode in (
        (report, wire.encode_report, wire.decode_report),
        (update, wire.encode_directory, wire.decode_directory),
    ):
        chunks = encode(message)
        assert len(chunks) > 1 and max(chunk.ByteSize() for chunk in chunks) <= chunking.CHUNK_BYTES
        *early, whole = map(chunking.Assembler().add, chunks)
        assert not any(early) and decode(whole) == message
    chunks = encode_assignment(assignment)
    assert len(chunks) > 1 and max(chunk.ByteSize() for chunk in chunks) <= chunking.CHUNK_BYTES
    *early, read = map(AssignmentReader().add, chunks)
    lists = {"added": dict(read.added.items()), "removed": [*read.removed], "keep": [*read.keep]}
    assert not any(early) and replace(read, **lists) == assignment
