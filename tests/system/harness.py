"""A fleet inside the test's event loop, on real gRPC, HTTP, SQLite and files, with a real planner."""

import asyncio
import hashlib
import inspect
import time
from collections import Counter
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace
from typing import NamedTuple
from urllib.parse import quote, unquote

import aiohttp
import numpy as np
import pytest
from aiohttp import web
from yarl import URL

from nearcopy.client import Admin, AsyncClient
from nearcopy.fleet.addresses import Address
from nearcopy.fleet.protocol.pool_messages import members
from nearcopy.holders.coverage import EntryPicker
from nearcopy.model import Demand, Group, Node, Topology
from nearcopy_agent import daemon as agent
from nearcopy_agent.decisions.room import Limits
from nearcopy_coordinator import daemon as server
from nearcopy_coordinator.planning.process_handle import Planner, PlannerSettings
from nearcopy_coordinator.rollout.decisions import RolloutPolicy

ANY_PORT = Address("127.0.0.1", 0)
QUICK_RETRIES = Limits(first_retry=0.05, last_retry=0.3)


def flat(names, capacity, **details):
    return Topology(Group("all", 10, [Node(name, capacity) for name in names]), 100, **details)


def regions(count, size, capacity):
    groups = [Group(f"r{r}", 5, [Node(f"r{r}n{n}", capacity) for n in range(size)]) for r in range(count)]
    return Topology(Group("world", 60, groups), 100)


def wants(sizes=None, **objects_by_node):
    """Demand under which each node, given the room, holds just what it asks for."""
    rows = [(node, name, 10) for node, names in objects_by_node.items() for name in names]
    return Demand.from_rows(rows, sizes)


def content(name, size=1000):
    return hashlib.shake_128(name.encode()).digest(size)


def sha256(data):
    return hashlib.sha256(data).hexdigest()


async def until(condition, seconds=30):
    """Poll until the condition, which may be async, gives something true."""
    deadline = time.monotonic() + seconds
    while True:
        result = condition()
        if result := await result if inspect.isawaitable(result) else result:
            return result
        assert time.monotonic() < deadline, "the condition never held"
        await asyncio.sleep(0.02)


class Origin:
    """Has every object. ``objects`` overrides one's bytes, or with a handler its whole answer."""

    def __init__(self):
        self.objects, self.hits, self.requests = {}, Counter(), []

    async def handle(self, request):
        path, mark, query = request.raw_path.partition("?")
        name = unquote(path).removeprefix("/base/") + mark + query
        self.hits[name] += 1
        self.requests.append(request)
        answer = self.objects.get(name, content(name))
        if callable(answer):
            return await answer(request)
        headers = {"Content-Type": "video/x-test", "Last-Modified": "Sat, 01 Jul 1995 00:00:00 GMT"}
        return web.Response(status=404) if answer is None else web.Response(body=answer, headers=headers)

    def hold(self, name):
        """Stall the object until the returned event is set."""
        gate = asyncio.Event()

        async def answer(_):
            await gate.wait()
            return web.Response(body=content(name))

        self.objects[name] = answer
        return gate

    @asynccontextmanager
    async def serving(self):
        handler = web.Server(self.handle, handler_cancellation=True, max_line_size=1 << 16)
        await (runner := web.ServerRunner(handler, shutdown_timeout=0.1)).setup()
        await web.TCPSite(runner, *ANY_PORT).start()
        self.url = f"http://127.0.0.1:{runner.addresses[0][1]}/base"
        try:
            yield self
        finally:
            await runner.cleanup()


class Daemon:
    """Keeps an async context open in a task of its own, so that tests can stop it at any time."""

    async def start(self, context):
        started, self._stop = asyncio.get_running_loop().create_future(), asyncio.Event()

        async def run():
            async with context as running:
                started.set_result(running)
                await self._stop.wait()

        self._task = asyncio.create_task(run())
        await asyncio.wait([started, self._task], return_when=asyncio.FIRST_COMPLETED)
        return started.result() if started.done() else await self._task

    async def stop(self):
        self._stop.set()
        await self._task


class Answer(NamedTuple):
    status: int
    body: bytes
    headers: dict


class Threaded:
    """A blocking client, awaited."""

    def __init__(self, client):
        self._client = client

    def __getattr__(self, name):
        return lambda *args, **kwargs: asyncio.to_thread(getattr(self._client, name), *args, **kwargs)


class Rig:
    def __init__(self, folder, origin, http):
        self.folder, self.origin, self.http = folder, origin, http
        self.settings = server.CoordinatorSettings(
            state=folder / "state", listen=ANY_PORT, policy=RolloutPolicy(inventory_wait=0.5)
        )
        self.agents, self._daemons, self._clients = {}, {}, AsyncExitStack()

    async def start_coordinator(self, topology=None, demand=None, credentials=None, **settings):
        self.settings, daemon = replace(self.settings, **settings), Daemon()
        self.running = await daemon.start(server.serving(self.settings, topology, demand))
        self._daemons[None] = daemon
        self.settings = replace(self.settings, listen=self.running.address)
        self.address = str(self.running.address)
        self.client = await self._clients.enter_async_context(AsyncClient(self.address, credentials))
        self.admin = Threaded(self._clients.enter_context(Admin(self.address, credentials)))

    async def start_agent(self, node, cache=None, key=None, **settings):
        """The rig knows it by ``key``, if its node has another agent."""
        defaults = {"origin": self.origin.url, "listen": ANY_PORT}
        defaults |= {
            "caches": (cache or self.cache(node),),
            "limits": QUICK_RETRIES,
            "audit_interval": 0.1,
            "shutdown_grace": 1,
            "coordinator": self.address,
        }
        daemon = Daemon()
        self.agents[key or node] = await daemon.start(
            agent.serving(agent.AgentSettings(node=node, **defaults | settings))
        )
        self._daemons[key or node] = daemon

    async def stop(self, node=None):
        """Stop an agent, or the coordinator."""
        await self._daemons.pop(node).stop()

    async def start(self, topology, demand=None, **agent_settings):
        await self.start_coordinator(topology)
        for node in members(topology):
            await self.start_agent(node, **agent_settings)
        await self.status_when(lambda status: all(node.live for node in status.nodes))
        if demand is not None:
            await self.roll_out(demand)

    async def upload(self, demand):
        return await self.admin.propose(demand=demand, apply=True)

    async def roll_out(self, demand):
        summary = await self.upload(demand)
        await self.converged()
        return summary

    async def status_when(self, condition, seconds=30):
        async def check():
            return condition(status := await self.client.status()) and status

        return await until(check, seconds)

    async def converged(self):
        """Wait for the plan to be held, and for every agent's directory to show it."""
        status = await self.status_when(lambda status: status.converged)
        await until(
            lambda: all(self.knows_its_part(self.agents[node].node) for node in self._daemons if node)
        )
        return status

    def knows_its_part(self, node):
        """Whether an agent's directory agrees with the coordinator's."""
        truth, own = self.running.coordinator.hub.directory, node.directory
        if node.name not in truth.numbers:
            return True
        if own.coverage is None or (own.names, own.members) != (truth.names, truth.members):
            return False
        part = EntryPicker(own.coverage, truth.table.entries()).of(own.numbers[node.name])
        return np.array_equal(np.sort(part), own.table.entries())

    def cache(self, node):
        return self.folder / "caches" / node

    def files(self, node):
        return [*self.cache(node).glob("objects/*/*"), *self.cache(node).glob("drafts/*")]

    def holds(self, node, names):
        """Whether the node's files are exactly these objects."""
        try:
            return sorted(path.read_bytes() for path in self.files(node)) == sorted(map(content, names))
        except FileNotFoundError:
            return False

    async def request(self, node, path, method="GET", headers=None, **options):
        url = URL(self.agents[node].url + path, encoded=True)
        async with self.http.request(method, url, headers=headers, **options) as response:
            return Answer(response.status, await response.read(), response.headers)

    async def get(self, node, name, **options):
        return await self.request(node, f"/objects/{quote(name, safe='')}", **options)

    async def close(self):
        for node in reversed([*self._daemons]):
            await self.stop(node)
        await self._clients.aclose()


class _WarmPlanner(Planner):
    """One planning process serves every test, since starting one takes seconds."""

    def close(self):
        pass


_planner = _WarmPlanner(PlannerSettings())


@pytest.fixture
async def rig(tmp_path, monkeypatch):
    monkeypatch.setattr(server, "Planner", lambda s: _planner if s == PlannerSettings() else Planner(s))
    async with Origin().serving() as origin, aiohttp.ClientSession(auto_decompress=False) as http:
        fleet = Rig(tmp_path, origin, http)
        try:
            yield fleet
        finally:
            await fleet.close()
