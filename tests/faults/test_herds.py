"""However many ask, and whenever, the origin sends each byte once."""

import asyncio
from dataclasses import replace

from nearcopy.model import Exclude
from nearcopy_agent.decisions.herds import QUIET_MISSES
from tests.faults.agents import disk_usage, group
from tests.faults.parties import MIB, Download, Stored, noise
from tests.system.harness import sha256, until

BIG = noise(1, 32 * MIB)


async def herd(agents, name, nodes, apart):
    async def client(turn, node):
        await asyncio.sleep(turn * apart)
        return (await agents.get(node, name)).body == agents.origin.objects[name].data

    assert all(await asyncio.gather(*(client(*each) for each in enumerate(nodes))))


async def test_clients_of_one_node_share_a_fetch_whenever_they_start(agents):
    agents.origin.objects = {"slow": Stored(BIG, rate=12 * MIB), "kept": Stored(BIG[: 16 * MIB])}
    await agents.start(group(a=100))
    await herd(agents, "slow", "a" * 9, 0.4)
    await herd(agents, "kept", "a", 0)
    assert (await agents.get("a", "kept")).headers["Nearcopy-Source"] == "local"
    assert agents.origin.requests == {"slow": 1, "kept": 1}


async def test_a_group_shares_a_fetch_also_with_the_coordinator_down(agents):
    await agents.start(group(a=200, b=200, c=200))
    for turn, apart in enumerate([0, 0.2, 0, 0.2]):
        if turn == 2:
            await agents.rig.stop()
        agents.origin.objects[name := f"big{turn}"] = Stored(BIG, rate=30 * MIB if turn else None)
        await herd(agents, name, "abc" * 3, apart)
        assert agents.origin.requests[name] == 1
    agents.origin.objects["small"] = Stored(BIG[:1000], gate=(gate := asyncio.Event()))
    asyncio.get_running_loop().call_later(3.5, gate.set)  # longer than a silent peer is given
    await herd(agents, "small", "abc" * 3, 0)
    assert agents.origin.requests["small"] == 1
    assert {(await agents.get(node, "absent")).status for node in "abc"} == {404}
    assert agents.origin.requests["absent"] == 3


async def test_twelve_clients_on_four_nodes_cost_little_more_than_the_object(agents):
    agents.origin.objects["x"] = Stored(BIG * 5)
    await agents.start(group(a=200, b=200, c=200, d=200))
    await herd(agents, "x", "abcd" * 3, 1 / 12)
    assert agents.origin.sent["x"] == 160 * MIB


async def test_without_herds_the_detour_ends_and_the_next_herd_brings_it_back(agents):
    agents.origin.default = Stored(b"small")
    await agents.start(group(a=100, b=100))

    async def relayed():
        return await agents.metric("b", 'peer_requests_total{source="origin"}')

    for number in range(6 * QUIET_MISSES):
        assert (await agents.get("a", f"quiet{number}")).body == b"small"
    assert await relayed() == QUIET_MISSES
    for number in range(12):
        agents.origin.objects[name := f"herd{number}"] = Stored(BIG[: 12 * MIB], rate=60 * MIB)
        await herd(agents, name, "ab", 0)
    assert sum(agents.origin.sent[f"herd{number}"] for number in range(12)) <= (12 * 12 + 4) * MIB


async def test_ranges_of_an_object_larger_than_the_node_are_kept_where_they_are_read(agents):
    agents.origin.objects["huge"] = Stored(data := BIG * 4)
    await agents.start(group(a=30))

    async def read(start, size=8 * MIB):
        answer = await agents.get("a", "huge", headers={"Range": f"bytes={start}-{start + size - 1}"})
        assert (answer.status, answer.body == data[start : start + size]) == (206, True)
        assert disk_usage(agents.folder("a")) <= 30 * MIB
        return answer.headers["Nearcopy-Source"]

    stretches = [0, 50 * MIB + 17, 120 * MIB]
    sources = [await read(start) for _ in range(10) for start in stretches]
    assert sources == ["origin"] * 3 + ["local"] * 27 and agents.origin.sent["huge"] == 25 * MIB

    await agents.rig.stop()
    await agents.restart("a")
    assert [await read(start) for start in stretches] == ["local"] * 3
    assert await read(80 * MIB) == "origin"  # Its room comes from the pieces that were read longest ago.
    assert [await read(start) for start in (80 * MIB, *stretches[1:])] == ["local"] * 3
    assert (await agents.get("a", "huge")).body == data and disk_usage(agents.folder("a")) <= 30 * MIB


async def test_a_purge_leaves_no_piece_and_an_excluded_object_never_has_one(agents):
    agents.origin.objects = {"x": Stored(BIG), "secret": Stored(BIG)}
    topology = group(a=100)
    await agents.start(replace(topology, rules=(Exclude(name="law", object="secret", group="all"),)))
    download = await Download().start(agents.urls["a"], "secret")
    await download.read(8 * MIB)
    assert disk_usage(agents.folder("a")) == 0 and await download.finish() == BIG

    assert (await agents.get("a", "x", headers={"Range": "bytes=0-9"})).body == BIG[:10]
    assert disk_usage(agents.folder("a")) == MIB
    agents.origin.objects["x"] = Stored(BIG[::-1])
    await agents.rig.admin.purge("x")
    await until(lambda: disk_usage(agents.folder("a")) == 0)
    assert (await agents.get("a", "x", headers={"Range": "bytes=0-9"})).body == BIG[::-1][:10]


def ranged(start, size):
    return {"Range": f"bytes={start}-{start + size - 1}"}


async def test_a_node_with_no_room_fetches_little_more_than_its_ranges(agents):
    agents.origin.objects = {"film": Stored(BIG), "recorded": Stored(BIG)}
    await agents.start(group(a=0))
    await agents.rig.admin.record_digests({"recorded": sha256(BIG)})
    for start in range(0, 4 * MIB, 64 << 10):
        assert (await agents.get("a", "film", headers=ranged(start, 64 << 10))).body == BIG[start:][
            : 64 << 10
        ]
    assert agents.origin.sent["film"] == 4 * MIB
    for start in range(0, 30 * MIB, 6 * MIB):
        assert (await agents.get("a", "recorded", headers=ranged(start, 100))).body == BIG[
            start : start + 100
        ]
    assert agents.origin.sent["recorded"] <= len(BIG) + 6 * MIB


async def test_ranges_from_an_origin_that_ignores_them_cost_one_fetch(agents):
    agents.origin.objects["x"] = Stored(BIG, ranges=False)
    await agents.start(group(a=40))
    for start in range(2 * MIB, len(BIG), MIB):
        assert (await agents.get("a", "x", headers=ranged(start, MIB))).body == BIG[start : start + MIB]
    assert agents.origin.requests["x"] == 1


async def test_a_paused_viewer_leaves_loose_room_for_others_and_a_scan_evicts_no_copy(agents):
    agents.origin.default = Stored(BIG[:MIB])
    agents.origin.objects = {"scanned": Stored(BIG * 2), "paused": Stored(BIG * 2), "other": Stored(BIG)}
    await agents.start(group(a=48))
    await agents.hold(a=["hot0"], sizes={"hot0": MIB})
    for number in range(48):
        await agents.get("a", f"hot{number}")
    await agents.metric_when("a", "held_objects", 48)
    assert (await agents.get("a", "scanned")).body == BIG * 2
    assert await agents.metric("a", "held_objects") == 48

    viewer = await Download().start(agents.urls["a"], "paused", f"Range: bytes=0-{60 * MIB}\r\n")
    await viewer.read(30 * MIB)
    for _ in range(10):
        assert (await agents.get("a", "other", headers=ranged(0, MIB))).body == BIG[:MIB]
    assert agents.origin.requests["other"] == 1 and await viewer.finish() == (BIG * 2)[: 60 * MIB + 1]
