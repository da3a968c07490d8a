"""A program written against a release. test_rolling_upgrade.py runs it under that release's code."""

import asyncio
import json
import sys
from functools import partial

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
from nearcopy.model.document import topology_to_dict
from tests.release.outside import content, converge, wait_for

SIZE = 1000


def objects(node):
    """Each run has its own, since the copies of earlier runs may stay."""
    return f"first/{node}", f"second/{node}", "film"


def holders_from(node, client, name):
    return [(holder.node, holder.latency) for holder in client.lookup(name, node=node)]


def use_caches(admin, watcher, near, far):
    first, second, _ = objects(near)
    holders = partial(holders_from, near)
    before = admin.propose(demand=Demand.from_rows([(near, first, 5), (far, first, 5)]), apply=True)
    converge(admin)
    assert holders(admin, first) == [(near, 0), (far, 10)]
    wait_for(lambda: holders(watcher, first) == holders(admin, first), "the watcher to see copies", 60)

    demand = Demand.from_rows([(far, first, 5), (far, second, 5)])
    admin.apply(admin.propose(demand=demand, drain=[near]).proposal)
    converge(admin)
    assert (far, second) in list(admin.plan())
    assert second in admin.contents(far)
    assert admin.history()[1].version == before.version
    assert set(admin.topology().nodes) >= {near, far}
    moved = {first: [(far, 10)], second: [(far, 10)]}
    wait_for(lambda: {name: holders(watcher, name) for name in moved} == moved, "the watcher to follow", 60)
    admin.propose(undrain=[near], apply=True)


def use_pool(admin, watcher, credentials):
    admin.propose(pool_demand={"vod": {"film": 3}}, apply=True)
    converge(admin)
    assert list(admin.pool_plan()) == [("disk", "film", 3)]
    assert [(disk.disk, disk.share) for disk in admin.lookup_disks("film")] == [("disk", 1)]
    wait_for(lambda: watcher.lookup_disks("film") == admin.lookup_disks("film"), "the watcher's shares", 60)
    assert PoolReader(watcher, credentials=credentials).read("film") == content("film", SIZE)


def use_volumes(volumes):
    assert volumes.allocate("vm", "ams", 40).parts == (("eu", 40),)
    assert [site.used for site in volumes.sites()] == [40]
    assert volumes.release("vm").request == "vm"
    try:
        volumes.allocation("vm")
    except CoordinatorError as error:
        assert error.code == "NOT_FOUND"
    else:
        raise AssertionError("a released volume is still there")


async def use_asyncio(address, credentials, second, far):
    async with AsyncClient(address, credentials) as client:
        found = await client.lookup_many([second, "unknown"])
    assert [[holder.node for holder in each] for each in found] == [[far], []]


def main(address, token, near, far):
    """Prints the topology as this release sees it."""
    credentials, second = Credentials(token=token), objects(near)[1]
    with Admin(address, credentials) as admin, WatchingClient(address, credentials) as watcher:
        print(json.dumps(topology_to_dict(admin.topology())))
        use_caches(admin, watcher, near, far)
        use_pool(admin, watcher, credentials)
    with WatchingClient(address, credentials) as late:  # This one learns from a snapshot.
        assert holders_from(near, late, second) == [(far, 10)]
    with Volumes(address, credentials) as volumes:
        use_volumes(volumes)
    asyncio.run(use_asyncio(address, credentials, second, far))


if __name__ == "__main__":
    main(*sys.argv[1:])
