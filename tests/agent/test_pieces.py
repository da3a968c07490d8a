"""The pure parts of moving objects in pieces."""

from collections import Counter
from random import Random

from nearcopy.fleet.protocol.sync_messages import UNKNOWN, Assignment, DirectoryUpdate, Mode, Version, Wanted
from nearcopy.model import Group, Node, Topology
from nearcopy_agent.decisions.eviction import LOOSE_SECONDS
from nearcopy_agent.decisions.herds import QUIET_MISSES, HerdWatch, Owners
from nearcopy_agent.decisions.holdings import Holding
from nearcopy_agent.decisions.instructions import Drop, Trim
from nearcopy_agent.decisions.node_state import NodeState
from nearcopy_agent.decisions.peer_health import PeerHealth
from nearcopy_agent.decisions.pieces import Description, PieceMap
from nearcopy_agent.decisions.room import Limits
from nearcopy_agent.decisions.sizes import PIECE_BYTES
from nearcopy_agent.storage.records import decode_draft, encode_draft
from tests.system.harness import flat, regions


def test_a_piece_map_agrees_with_a_list_in_order_of_use():
    for seed in range(100):
        rng = Random(seed)
        size = rng.randrange(1, 20 * PIECE_BYTES)
        pieces, used = PieceMap(UNKNOWN, Description(size)), []
        for _ in range(60):
            index = rng.randrange(pieces.count)
            if index in used:
                used.remove(index)
                if rng.random() < 0.5:
                    pieces.remove(index)
                    continue
            pieces.record(index, bytes([index] * 8))
            pieces.add(index)
            used.append(index)
        held = {at for at in range(0, size, PIECE_BYTES) if at // PIECE_BYTES in used}
        assert pieces.stored_bytes == sum(min(PIECE_BYTES, size - at) for at in held)
        _, restored = decode_draft(*encode_draft("name", "file", pieces)[1:])
        assert restored.stored_bytes == pieces.stored_bytes and restored.checksums() == pieces.checksums()
        assert all(restored.checksum_of(index) == bytes([index] * 8) for index in used)
        gaps = [*pieces.gaps()]
        assert held == {at for at in range(0, size, PIECE_BYTES) if not any(a <= at < b for a, b in gaps)}
        assert pieces.least_used(size, lambda index: index % 2 == 0) == [index for index in used if index % 2]


def test_a_group_agrees_on_each_owner_and_shares_the_objects_evenly():
    topology, owned = regions(2, 8, 1), Counter()
    views = {node: Owners(topology, node) for node in topology.nodes if node.startswith("r0")}
    for name in map(str, range(2000)):
        (owner,) = {next(view.above(name), node) for node, view in views.items()}
        assert next(views["r0n0"].above(f"/{name}"), "r0n0") == owner
        owned[owner] += 1
    assert owned.keys() == views.keys() and max(owned.values()) < 1.5 * min(owned.values())
    assert not any(
        [*Owners(Topology(Group("far", 21, [Node("a", 1), Node("b", 1)]), 100), n).above("x")] for n in "ab"
    )


def test_requests_cannot_loop_even_where_nodes_disagree_about_the_groups():
    rng, nodes = Random(0), [f"n{number}" for number in range(12)]
    for name in map(str, range(200)):
        asks = {
            node: {*Owners(flat(sorted({node, *rng.sample(nodes, 6)}), 1), node).above(name)}
            for node in nodes
        }
        while asks:
            last = {node for node, others in asks.items() if not others & asks.keys()}
            assert last
            asks = {node: others for node, others in asks.items() if node not in last}


def test_only_two_nodes_at_one_moment_are_a_herd():
    watch = HerdWatch()
    assert [watch.take_detour() for _ in range(QUIET_MISSES + 1)] == [True] * QUIET_MISSES + [False]
    assert not any(
        watch.asked(*event) for event in [("x", "a", 0), ("x", "a", 0), ("y", "b", 0), ("x", "b", 2)]
    )
    assert watch.asked("x", "c", 2.5) and watch.take_detour()
    assert watch.asked("z", "a", 60) and not watch.asked("w", "a", 63)


def test_a_peer_that_keeps_failing_is_probed_less_often_until_it_serves():
    health, now, pauses = PeerHealth(), 0, []
    for serves in [False] * 7 + [True, False]:
        began = now
        assert health.failed("p", now) and not health.failed("p", now)
        while not health.take_due(now := now + 1):
            assert health.avoided == ["p"]
        health.answered_probe("p")
        pauses.append(now - began)
        if serves:
            health.served("p")
    assert pauses == [2, 4, 8, 16, 32, 60, 60, 60, 2]


def node_with(reactive, planned, capacity):
    """Its copies have one piece each."""
    held = {name: Holding(PIECE_BYTES) for name in [*reactive, *planned]}
    node, room = NodeState(held, Limits(), Random(0), "a"), capacity * PIECE_BYTES
    node.set_mode(Mode(True, True))
    node.update_directory(DirectoryUpdate(True, flat("a", room, unit="bytes")))
    node.assign(Assignment(1, Version("s", 1), None, room, True, dict.fromkeys(planned, Wanted(PIECE_BYTES))))
    return node


def test_loose_pieces_take_free_room_then_a_quarter_of_the_reactive_copies_and_never_a_planned_one():
    node = node_with([f"r{number}" for number in range(15)], "pq", 18)
    node.set_in_use("big", True)
    assert [node.reserve("big", count * PIECE_BYTES) for count in range(1, 6)] == [0] * 4 + [None]
    assert [type(instruction) for instruction in node.step(0)] == [Drop] * 3 and not node.space.excess()
    assert node_with([], "pq", 2).reserve("big", PIECE_BYTES) is None


def test_the_room_of_a_copy_that_is_being_made_is_not_given_to_its_next_version():
    node = node_with([], "", 4)
    node.missed("x", 3 * PIECE_BYTES, 100)
    assert node.reserve("x", 3 * PIECE_BYTES) == 0
    node.downloaded("x")
    assert node.reserve("x", PIECE_BYTES) is None


def test_loose_pieces_yield_to_copies_once_they_are_no_longer_read():
    node = node_with([f"r{number}" for number in range(12)], "", 16)
    assert node.reserve("big", 4 * PIECE_BYTES) == 0
    node.missed("soon", PIECE_BYTES, 100)
    assert isinstance(node.step(LOOSE_SECONDS + 1)[0], Drop)
    node.missed("later", PIECE_BYTES, 100)
    assert node.step(LOOSE_SECONDS + 1)[0] == Trim("big", 3 * PIECE_BYTES)
