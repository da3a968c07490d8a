"""A fleet with mirrors, and stock clients that can reach nothing else."""

import asyncio
import os
import re
import shutil
import sys
from contextlib import AsyncExitStack
from itertools import count
from pathlib import Path
from typing import NamedTuple

import pytest

from nearcopy.client import Credentials
from nearcopy.fleet.security.access import Gate, Identity, token_digest
from nearcopy.model import Group, Mirror, Node, Topology
from nearcopy_coordinator.changes.traffic_loop import Learning
from tests.system.harness import until

PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])
READER, ADMIN = "the-token-of-a-reader", "the-token-of-the-admin"


def need(program):
    return shutil.which(program, path=PATH) or pytest.skip(f"needs {program}")


class Ran(NamedTuple):
    code: int
    output: str


class Fleet:
    """The nodes `a` and `b` are in `eu`, and `c` is in `us`."""

    def __init__(self, rig, stack):
        self.rig, self.request, self._stack, self._numbers = rig, rig.request, stack, count()

    async def upstream(self, server):
        return await self._stack.enter_async_context(server)

    async def start(self, *mirrors, nodes="ab", locked=False, capacity=64 << 20, interval=3600, **settings):
        groups = {"eu": [n for n in nodes if n != "c"], "us": [n for n in nodes if n == "c"]}
        # So far apart, no node fetches on another's behalf.
        groups = [Group(name, 30, [Node(n, capacity) for n in some]) for name, some in groups.items() if some]
        self.topology = Topology(
            Group("all", 50, groups), 100, "bytes", mirrors=[Mirror(**m) for m in mirrors]
        )
        identities = {READER: Identity("reader"), ADMIN: Identity("admin")}
        identities |= {f"the-token-of-agent-{node}": Identity("agent", node) for node in nodes}
        self._tokens = {token_digest(token): who for token, who in identities.items()} if locked else None
        self._settings = settings
        admin, learning = Credentials(token=ADMIN), Learning(interval) if interval else None
        await self.rig.start_coordinator(
            self.topology, None, admin, learning=learning, gate=Gate(tokens=self._tokens)
        )
        for node in nodes:
            await self.start_agent(node)
        directories = [agent.node.directory for agent in self.rig.agents.values()]
        await until(lambda: all(sum(m.live for m in d.members.values()) == len(nodes) for d in directories))
        await until(
            lambda: all(a.node.request_counts.by_object == bool(interval) for a in self.rig.agents.values())
        )

    async def start_agent(self, node):
        gate = Gate(Credentials(token=f"the-token-of-agent-{node}"), self._tokens)
        await self.rig.start_agent(node, origin=None, gate=gate, **self._settings)

    def url(self, node):
        return self.rig.agents[node].url

    def held(self, node):
        return sorted(self.rig.agents[node].node.space.held)

    async def settled(self):
        """Wait until every agent knows of every copy."""
        nodes = [agent.node for agent in self.rig.agents.values()]
        await until(
            lambda: (
                not any(node.space.drafts for node in nodes)
                and all(
                    other.directory.nearest("", n)
                    for node in nodes
                    for n in node.space.held
                    for other in nodes
                )
            )
        )

    async def assert_keeps_nothing_of(self, data):
        await self.settled()
        for node in self.rig.agents:
            await until(lambda node=node: not [*self.rig.cache(node).glob("drafts/*")])
            assert not any(
                data in path.read_bytes() for path in self.rig.cache(node).rglob("*") if path.is_file()
            )

    async def metric(self, node, series):
        text = (
            await self.request(node, "/metrics", headers={"Authorization": f"Bearer {READER}"})
        ).body.decode()
        return float(re.search(rf"^nearcopy_agent_{re.escape(series)} (.*)", text, re.MULTILINE)[1])

    def scratch(self):
        (folder := self.rig.folder / f"client-{next(self._numbers)}").mkdir()
        return folder

    async def run(self, folder, *command, check=True, **variables):
        """With none of this machine's settings for registries or proxies, and a home of its own."""
        environment = {"PATH": PATH, "HOME": str(folder), "LC_ALL": "C.UTF-8", **variables}
        process = await asyncio.create_subprocess_exec(
            need(command[0]),
            *map(str, command[1:]),
            cwd=folder,
            env=environment,
            stdin=asyncio.subprocess.DEVNULL,
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.STDOUT,
        )
        try:
            output = (await asyncio.wait_for(process.communicate(), 120))[0].decode()
        finally:
            if process.returncode is None:
                process.kill()
        assert not (check and process.returncode), output
        return Ran(process.returncode, output)


@pytest.fixture
async def fleet(rig, caplog):
    async with AsyncExitStack() as stack:
        yield Fleet(rig, stack)
    assert [record.exc_text for record in caplog.get_records("call") if record.exc_info] == []
