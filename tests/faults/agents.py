"""Agents as real processes, around the test's own coordinator."""

import asyncio
import os
import re
from contextlib import AsyncExitStack, suppress
from types import SimpleNamespace

import psutil
import pytest

from nearcopy.fleet.protocol.pool_messages import members
from nearcopy.model import Group, Node, Topology
from nearcopy_coordinator.changes.traffic_loop import Learning
from tests.faults.parties import MIB, FileServer, Proxy
from tests.system.harness import until, wants
from tests.system.processes import Processes, free_port


def group(latency=10, **mebibytes):
    """At a latency of 10 the nodes share their fetches from the origin, and at 60 they do not."""
    nodes = [Node(name, int(size * MIB)) for name, size in mebibytes.items()]
    return Topology(Group("all", latency, nodes), 100, unit="bytes")


def disk_usage(folder):
    """What the files take, without their holes. The index is not counted."""
    total = {}
    for path in [*folder.glob("drafts/*"), *folder.glob("objects/*/*")]:
        with suppress(FileNotFoundError), path.open("rb", buffering=0) as file:
            used = stop = 0
            with suppress(OSError):  # No data is left.
                while True:
                    start = file.seek(stop, os.SEEK_DATA)
                    used += (stop := file.seek(start, os.SEEK_HOLE)) - start
            total[os.fstat(file.fileno()).st_ino] = used
    return sum(total.values())


class Agents:
    def __init__(self, rig, processes, origin, stack):
        self.rig, self.origin, self.get = rig, origin, rig.get
        self.daemons, self.proxies, self.urls = {}, {}, processes.urls
        self._processes, self._stack = processes, stack

    async def start(self, topology, *flags, origin=None, proxied="", **options):
        """The nodes in ``proxied`` are reached by their peers through a proxy."""
        await self.rig.start_coordinator(topology, learning=Learning(3600))
        self._processes.address = self.rig.address
        for node in members(topology):
            own, port = [], free_port()
            if node in proxied:
                self.proxies[node] = await self._stack.enter_async_context(Proxy(port).serving())
                own = ["--advertise", self.proxies[node].url]
            place = origin or self.origin.url
            self.daemons[node] = self._processes.agent(node, place, *flags, *own, port=port, **options)
            self.rig.agents[node] = SimpleNamespace(url=self.urls[node])
        await self.connected()

    async def connected(self):
        """Wait until every agent knows of all the others."""
        await self.rig.status_when(lambda status: all(node.live for node in status.nodes), 90)
        for node in self.daemons:
            await self.metric_when(node, "live_agents", len(self.daemons))

    async def hold(self, sizes=None, **objects_by_node):
        """Have just these objects of the origin planned and present."""
        sizes = sizes or {name: len(item.data) for name, item in self.origin.objects.items()}
        await self.rig.upload(wants(sizes, **objects_by_node))
        await self.rig.status_when(lambda status: status.converged, 60)
        await asyncio.sleep(0.3)  # for the directory to reach the agents

    async def restart(self, node, *, kill=False):
        daemon = self.daemons[node]
        await asyncio.to_thread(daemon.kill if kill else daemon.terminate)
        await self.start_again(node)

    async def start_again(self, node):
        self.daemons[node].start()
        await asyncio.to_thread(self.daemons[node].wait_until_listening)

    async def metric(self, node, series):
        text = (await self.rig.request(node, "/metrics")).body.decode()
        return float(re.search(rf"^nearcopy_agent_{re.escape(series)} (.*)", text, re.MULTILINE)[1])

    async def metric_when(self, node, series, value):
        async def holds():
            return await self.metric(node, series) == value

        await until(holds)

    def folder(self, node):
        return self._processes.folder / node

    def process(self, node):
        return psutil.Process(self.daemons[node].popen.pid)


@pytest.fixture
async def agents(rig):
    async with FileServer().serving() as origin, AsyncExitStack() as stack:
        with Processes(rig.folder) as processes:
            yield (fleet := Agents(rig, processes, origin, stack))
        for daemon in fleet.daemons.values():
            assert "Traceback" not in (log := daemon.log.read_text()), log
