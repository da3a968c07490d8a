"""`a` and `/a` are one object in every kind of lookup, however each holder spells it."""

import asyncio
import random

import pytest

from nearcopy.client import WatchingClient
from nearcopy.fleet.protocol.directory import Directory
from nearcopy.fleet.protocol.pool_messages import Routes
from nearcopy.fleet.protocol.sync_messages import (
    UNKNOWN,
    DirectoryUpdate,
    Holdings,
    Member,
    ObjectInfo,
    spellings,
)
from nearcopy.holders.entries import EntryChanges, key_of
from nearcopy.model import Disk, Pool
from tests.system.harness import flat, regions

POOL = Pool("vod", (Disk("d1", 5, 10), Disk("d2", 5, 10)))
NAMES = ["a", "/a", "//a", "/", "//", "b/c", "/b/c", "../d", "/../d", "é", "/é"]


def directory_of(topology, held, **more):
    members = {node: Member(f"http://{node}", True) for node in held}
    holdings = [Holdings(node, names) for node, names in held.items()]
    (directory := Directory()).apply(DirectoryUpdate(True, topology, members, holdings, **more))
    return directory


@pytest.mark.parametrize("seed", range(30))
def test_single_and_batched_lookups_find_the_holders_of_either_spelling(seed):
    chance, topology = random.Random(seed), regions(2, 3, 10)
    stock = NAMES if seed % 3 else [name for name in NAMES if name[0] != "/"]
    held = {node: chance.sample(stock, chance.randrange(4)) for node in topology.nodes}
    directory = directory_of(topology, held)
    # An agent gets the same copies as entries, which do not show their names.
    agents = directory_of(topology, dict.fromkeys(held, ()), entries=EntryChanges(directory.table.entries()))
    for name in NAMES:
        found = directory.nearest("r0n0", name, 10)
        holders = [node for node in held if set(spellings(name)) & set(held[node])]
        assert sorted(holder.node for holder in found) == holders
        assert found == directory.nearest("r0n0", spellings(name)[-1], 10) == agents.nearest("r0n0", name, 10)
        assert (name in directory) == bool(holders)
        as_spelled = directory.nearest_to_key("r0n0", key_of(name), 10)
        assert sorted(holder.node for holder in as_spelled) == [node for node in held if name in held[node]]
    for limit, most_copies in ((2, None), (10, None), (10, 5)):
        asked = chance.sample(NAMES, chance.randrange(1, len(NAMES)))
        counts, indexes, holders = directory.nearest_of_all("r0n0", asked, limit, most_copies)
        singly = [directory.nearest("r0n0", name, limit) for name in asked[: len(counts)]]
        assert counts.tolist() == [*map(len, singly)] and (most_copies or len(counts) == len(asked))
        assert [holders[index] for index in indexes] == [holder for each in singly for holder in each]


def test_a_pools_shares_and_stand_in_are_the_same_for_both_spellings():
    routes = {"vod": Routes({"/a": {"d1": 3, "d2": 1}}, ["d1", "d2"])}
    directory = directory_of(flat("n", 1, pools=(POOL,)), {"d1": ["/a"], "d2": ["a"]}, routes=routes)
    for name in ("a", "/a"):
        assert [(each.disk, each.share) for each in directory.shares("", name)] == [
            ("d1", 0.75),
            ("d2", 0.25),
        ]
    for name in "bcdefgh":
        assert directory.shares("", name, stand_in=True) == directory.shares("", f"/{name}", stand_in=True)


def test_the_catalog_prefers_the_name_as_given():
    catalog = {"": ObjectInfo("horizon"), "a": ObjectInfo("1"), "/b": ObjectInfo("2")}
    catalog |= {"c": UNKNOWN, "/c": ObjectInfo("3")}
    directory = directory_of(flat("n", 1), {}, catalog=catalog)
    names = ("a", "/a", "b", "/b", "c", "/c", "//b", "/")
    assert [directory.info(name).generation for name in names] == ["1", "1", "2", "2", "", "3", "", ""]


async def test_clients_and_where_find_both_spellings(rig, scripted, cli):
    await rig.start_coordinator(flat("mn", 5, pools=(POOL,)))
    for node, names in {"m": ["a"], "n": ["/a", "a"], "d1": ["/a"], "d2": []}.items():
        await scripted(node, held=names)
    await rig.status_when(lambda status: all(node.live for node in status.nodes))
    found = await rig.client.lookup_many(["a", "/a", "//a"], node="m")
    assert [[holder.node for holder in holders] for holders in found] == [["m", "n"], ["m", "n"], []]
    with await asyncio.to_thread(WatchingClient, rig.address) as watcher:
        for name in ("a", "/a"):
            assert await rig.client.lookup(name, node="m") == watcher.lookup(name, node="m") == found[0]
            assert [share.disk for share in watcher.lookup_disks(name)] == ["d1"]
            where = await asyncio.to_thread(cli, "where", name, "--coordinator", rig.address, "--json")
            (entry,) = where.json["objects"]
            assert (len(entry["holders"]), [disk["disk"] for disk in entry["disks"]]) == (2, ["d1"])
