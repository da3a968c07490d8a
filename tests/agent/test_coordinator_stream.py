import asyncio
from collections import Counter

from nearcopy.client import Credentials
from nearcopy.fleet.runtime.grpc_channels import open_async_channel
from nearcopy_agent.coordinator_stream import CoordinatorStream
from nearcopy_agent.metrics import CoordinatorLink
from nearcopy_agent.simulation import SimulatedAgent
from tests.system.processes import free_port


async def test_the_link_stops_at_whatever_moment_of_a_failing_call_it_is_cancelled():
    async with open_async_channel(f"127.0.0.1:{free_port()}", Credentials()) as channel:
        for attempt in range(600):
            agent = SimulatedAgent("a", [], Counter())
            link = CoordinatorStream(channel, Credentials(), agent.node, agent, CoordinatorLink())
            task = asyncio.create_task(link.run("a", "http://127.0.0.1:1"))
            for _ in range(attempt % 60 + 1):
                await asyncio.sleep(0)
            task.cancel()
            await asyncio.wait([task], timeout=10)
            assert task.cancelled()
