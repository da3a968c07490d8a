"""Half a million objects on one node, through channels that keep gRPC's stock limits."""

import asyncio
from collections import Counter

import grpc
import numpy as np

from nearcopy.client import AsyncClient, Credentials, WatchingClient
from nearcopy.model import Demand
from nearcopy_agent.coordinator_stream import CoordinatorStream
from nearcopy_agent.metrics import CoordinatorLink
from nearcopy_agent.simulation import SimulatedAgent
from nearcopy_coordinator.rollout.decisions import RolloutPolicy
from tests.system.harness import flat

COUNT = 500_000


async def test_upload_push_inventory_and_reads_all_work(rig):
    names = [f"packages/release-{i:06}.tar.gz" for i in range(COUNT)]
    await rig.start_coordinator(flat("a", COUNT), policy=RolloutPolicy(inventory_wait=0, silence=120))
    summary = await rig.upload(Demand.from_ids(["a"], names, np.zeros(COUNT, int), np.arange(COUNT)))
    assert summary.copies == COUNT

    cache = SimulatedAgent("a", names, Counter(), passive=True)
    async with grpc.aio.insecure_channel(rig.address, [("grpc.enable_http_proxy", 0)]) as channel:
        link = asyncio.create_task(
            CoordinatorStream(channel, Credentials(), cache.node, cache, CoordinatorLink()).run(
                "a", "http://127.0.0.1:1"
            )
        )
        try:
            status = await rig.status_when(lambda status: status.converged, 120)
            assert status.nodes[0].present == COUNT and all(map(cache.node.is_planned, names))
            async with AsyncClient(rig.address, timeout=120) as client:
                assert await client.contents("a") == names
                assert (await client.plan()).objects == tuple(names)
                assert all(await client.lookup_many(names[::10], node="a"))
            with await asyncio.to_thread(WatchingClient, rig.address, timeout=120) as watcher:
                assert all(map(watcher.lookup, names[::10]))
        finally:
            link.cancel()
