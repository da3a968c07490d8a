"""A program written against a release. test_rolling_upgrade.py runs it under that release's code."""

import asyncio
import sys

from nearcopy.client import (
    Admin,
    AsyncClient,
    CoordinatorError,
    Credentials,
    PoolReader,
    Volumes,
    WatchingClient,
)
from nearcopy.model import Demand
from tests.release.outside import content, converge, wait_for

SIZE = 1000
OBJECTS = ("first", "second", "film")


def holders(client, name):
    return [(holder.node, holder.latency) for holder in client.lookup(name, node="old")]


def use_caches(admin, watcher):
    first = admin.propose(demand=Demand.from_rows([("old", "first", 5), ("new", "first", 5)]), apply=True)
    converge(admin)
    assert holders(admin, "first") == [("old", 0), ("new", 10)]
    wait_for(lambda: holders(watcher, "first") == holders(admin, "first"), "the watcher to see copies", 60)

    demand = Demand.from_rows([("new", "first", 5), ("new", "second", 5)])
    admin.apply(admin.propose(demand=demand, drain=["old"]).proposal)
    converge(admin)
    assert ("new", "second") in list(admin.plan())
    assert "second" in admin.contents("new")
    assert admin.history()[1].version == first.version
    assert set(admin.topology().nodes) == {"old", "new"}
    moved = {"first": [("new", 10)], "second": [("new", 10)]}
    wait_for(lambda: {name: holders(watcher, name) for name in moved} == moved, "the watcher to follow", 60)
    admin.propose(undrain=["old"], apply=True)


def use_pool(admin, watcher, credentials):
    admin.propose(pool_demand={"vod": {"film": 3}}, apply=True)
    converge(admin)
    assert list(admin.pool_plan()) == [("disk", "film", 3)]
    assert [(disk.disk, disk.share) for disk in admin.lookup_disks("film")] == [("disk", 1)]
    wait_for(lambda: watcher.lookup_disks("film") == admin.lookup_disks("film"), "the watcher's shares", 60)
    assert PoolReader(watcher, credentials=credentials).read("film") == content("film", SIZE)


def use_volumes(volumes):
    assert volumes.allocate("vm", "old", 40).parts == (("eu", 40),)
    assert [site.used for site in volumes.sites()] == [40]
    assert volumes.release("vm").request == "vm"
    try:
        volumes.allocation("vm")
    except CoordinatorError as error:
        assert error.code == "NOT_FOUND"
    else:
        raise AssertionError("a released volume is still there")


async def use_asyncio(address, credentials):
    async with AsyncClient(address, credentials) as client:
        found = await client.lookup_many(["second", "unknown"])
    assert [[holder.node for holder in each] for each in found] == [["new"], []]


def main(address, token):
    credentials = Credentials(token=token)
    with Admin(address, credentials) as admin, WatchingClient(address, credentials) as watcher:
        use_caches(admin, watcher)
        use_pool(admin, watcher, credentials)
    with WatchingClient(address, credentials) as late:  # This one learns from a snapshot.
        assert holders(late, "second") == [("new", 10)]
    with Volumes(address, credentials) as volumes:
        use_volumes(volumes)
    asyncio.run(use_asyncio(address, credentials))


if __name__ == "__main__":
    main(*sys.argv[1:])
