"""Puts an agent together: its folder, its sources, its HTTP port and its stream."""

import asyncio
import os
import sys
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, closing
from dataclasses import dataclass, field
from pathlib import Path
from random import Random
from typing import NamedTuple

import aiohttp

from nearcopy.errors import InputError
from nearcopy.fleet.addresses import Address, check_agent_url
from nearcopy.fleet.protocol.sync_messages import DirectoryUpdate
from nearcopy.fleet.runtime import daemon
from nearcopy.fleet.runtime.grpc_channels import open_async_channel
from nearcopy.fleet.runtime.http_listener import listening
from nearcopy.fleet.security.access import Gate, client_tls, uses_tls
from nearcopy.model.checks import check_name
from nearcopy_agent.coordinator_stream import CoordinatorStream
from nearcopy_agent.decisions.node_state import Limits, NodeState
from nearcopy_agent.fetching.http_client import new_session
from nearcopy_agent.fetching.origin import open_origin
from nearcopy_agent.fetching.peers import Sources
from nearcopy_agent.http_server import Server
from nearcopy_agent.metrics import Counts
from nearcopy_agent.storage.files_and_index import Folder
from nearcopy_agent.storage.fill_and_audit import Cache


@dataclass(frozen=True, kw_only=True)
class AgentSettings:
    node: str
    coordinator: str
    origin: Path | str
    cache: Path
    listen: Address
    advertise: str | None = None
    gate: Gate = field(default_factory=Gate)
    limits: Limits = field(default_factory=Limits)
    rate: float | None = None
    fetch_timeout: float = 20.0
    audit_interval: float = 5.0

    def __post_init__(self) -> None:
        check_name(self.node, "the node")
        self.gate.check_exposure(self.listen)
        if self.advertise is not None:
            check_agent_url(self.advertise)
        elif self.listen.is_wildcard:
            raise InputError(
                f"peers cannot reach this agent at {self.listen}", "give its URL with --advertise"
            )


class RunningAgent(NamedTuple):
    url: str
    node: NodeState
    counts: Counts


@asynccontextmanager
async def serving(settings: AgentSettings) -> AsyncIterator[RunningAgent]:
    credentials, counts = settings.gate.credentials, Counts()
    async with AsyncExitStack() as stack:
        channel = await stack.enter_async_context(open_async_channel(settings.coordinator, credentials))
        stack.enter_context(daemon.exclusive(settings.cache, "agent"))
        folder = stack.enter_context(closing(Folder(settings.cache)))
        node = NodeState(folder.recover(), settings.limits, Random(), settings.node)
        node.update_directory(DirectoryUpdate(catalog=folder.catalog()))

        # The origin is trusted through the system's authorities, and peers through the fleet's.
        to_origin = await stack.enter_async_context(new_session(aiohttp.TCPConnector(limit=0)))
        tls = client_tls(credentials) if uses_tls(credentials) else True
        to_peers = await stack.enter_async_context(new_session(aiohttp.TCPConnector(limit=0, ssl=tls)))
        origin = open_origin(settings.origin, to_origin, settings.fetch_timeout)
        sources = Sources(settings.node, node.directory, to_peers, origin)
        sources.peer_token = folder.peer_token()

        cache = Cache(node, folder, sources, counts, settings.rate)
        await stack.enter_async_context(daemon.running(cache.run(settings.audit_interval)))
        server = Server(cache, settings.gate, counts)
        bound = await stack.enter_async_context(listening(settings.listen, settings.gate, server.handle))
        url = settings.advertise or bound
        # The stream ends first, so that peers are told to go elsewhere while the last answers finish.
        await stack.enter_async_context(
            daemon.running(CoordinatorStream(channel, credentials, cache, counts).run(settings.node, url))
        )
        daemon.log("listening", url=url, copies=len(node.space.held))
        yield RunningAgent(url, node, counts)


async def serve(settings: AgentSettings, *, leave_with_parent: bool) -> None:
    """Run until cancelled or, if asked, until standard input closes, as it does when a parent dies."""
    orphaned = asyncio.Event()
    if leave_with_parent:
        loop, stdin = asyncio.get_running_loop(), sys.stdin.fileno()

        def read() -> None:
            if not os.read(stdin, 1024):
                loop.remove_reader(stdin)
                orphaned.set()

        loop.add_reader(stdin, read)
    async with serving(settings):
        await orphaned.wait()
