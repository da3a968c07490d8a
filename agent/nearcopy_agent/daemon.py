"""Puts an agent together: its folder, its sources, its HTTP port and its stream."""

import asyncio
import gc
import os
import sys
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager, closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from random import Random
from typing import Any, NamedTuple

from nearcopy.errors import InputError
from nearcopy.fleet.addresses import Address, AllowedHost, check_agent_url, parse_coordinators
from nearcopy.fleet.protocol.sync_messages import DirectoryUpdate
from nearcopy.fleet.runtime import daemon
from nearcopy.fleet.runtime.leader_channels import open_async_leader_channel
from nearcopy.fleet.security.access import Gate, client_tls, uses_tls
from nearcopy.model.checks import check_name
from nearcopy_agent.caching.audit import audit, scrub
from nearcopy_agent.caching.cache import Cache
from nearcopy_agent.coordinator_stream import CoordinatorStream
from nearcopy_agent.decisions.node_state import Limits, NodeState
from nearcopy_agent.fetching.directory_origin import DirectoryOrigin
from nearcopy_agent.fetching.http_origin import HttpOrigin
from nearcopy_agent.fetching.peers import Peers
from nearcopy_agent.fetching.sources import Source
from nearcopy_agent.http.client import MAX_KEPT_CONNECTIONS, HttpClient
from nearcopy_agent.http.server import HttpServer
from nearcopy_agent.metrics import Counts
from nearcopy_agent.mirrors.origin import Origins
from nearcopy_agent.mirrors.page_store import PageStore
from nearcopy_agent.mirrors.pages import MirrorPages
from nearcopy_agent.mirrors.secrets import Secrets
from nearcopy_agent.mirrors.service import Mirrors
from nearcopy_agent.mirrors.table import MirrorTable
from nearcopy_agent.serving.access_log import AccessLog
from nearcopy_agent.serving.routes import HttpRoutes
from nearcopy_agent.storage.files import Files
from nearcopy_agent.storage.followed_term import FollowedTerm
from nearcopy_agent.storage.index import CacheIndex

_OTHER_FILES = 2 * MAX_KEPT_CONNECTIONS + 64  # open apart from requests
_FILES_PER_REQUEST = 4  # its connection, its source's and its file, and one idle connection
_LEADER_SECONDS = 15.0  # without a leader, after which the log says why there is none
_MOST_FILES = 1 << 20
# At Python's 700, a burst of fills walks every copy's record again and again.
_OBJECTS_PER_COLLECTION = 20_000


@dataclass(frozen=True, kw_only=True)
class AgentSettings:
    node: str
    coordinator: str
    origin: Path | str | None
    cache: Path
    listen: Address
    advertise: str | None = None
    gate: Gate = field(default_factory=Gate)
    limits: Limits = field(default_factory=Limits)
    rate: float | None = None
    fetch_timeout: float = 20.0
    audit_interval: float = 5.0
    redirect_to: tuple[AllowedHost, ...] = ()
    max_requests: int = 4096
    send_timeout: float = 60.0
    shutdown_grace: float = 25.0
    access_log: Path | None = None
    mirror_secrets: Secrets = field(default_factory=dict, repr=False)
    page_bytes: int = 256_000_000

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


def _open_origin(settings: AgentSettings, stack: AsyncExitStack) -> Source | None:
    place, timeout = settings.origin, settings.fetch_timeout
    if place is None:
        return None
    if isinstance(place, Path):
        return stack.enter_context(closing(DirectoryOrigin(place, timeout)))
    client = stack.enter_context(closing(HttpClient()))
    if place.startswith("s3://"):
        from nearcopy_agent.fetching.s3_origin import S3Origin  # botocore takes 20 MB

        return S3Origin(place, client, settings.redirect_to, timeout)
    return HttpOrigin(place, client, settings.redirect_to, timeout)


def _limits_within_files(max_requests: int) -> tuple[int, int]:
    """Raise the limit on open files, and return how many requests and connections it allows."""
    files = daemon.raise_file_limit(_MOST_FILES)
    spare = max(files - _OTHER_FILES, files // 2)
    if (requests := min(max_requests, spare // _FILES_PER_REQUEST)) < max_requests:
        daemon.warn("the limit on open files lowers --max-requests", files=files, max_requests=requests)
    return requests, spare - 2 * requests


async def _restart_on_renewal(gate: Gate, stream: Callable[[], Coroutine[Any, Any, None]]) -> None:
    """Credentials that the coordinator refuses then show at once, and not at its next restart."""
    renewed = asyncio.Event()
    with gate.on_renewal(renewed.set):
        while True:
            presented = gate.own_token, gate.tls
            async with daemon.running(stream()):
                while (gate.own_token, gate.tls) == presented:
                    await renewed.wait()
                    renewed.clear()


@asynccontextmanager
async def serving(settings: AgentSettings) -> AsyncIterator[RunningAgent]:
    credentials, counts = settings.gate.credentials, Counts()
    async with AsyncExitStack() as stack:
        followed = FollowedTerm(settings.cache, addresses := parse_coordinators(settings.coordinator))
        channel = open_async_leader_channel(
            addresses, credentials, _LEADER_SECONDS, followed.newest, is_agent=True
        )
        stack.push_async_callback(channel.close)
        stack.enter_context(daemon.exclusive(settings.cache, "agent"))
        index = stack.enter_context(closing(CacheIndex(settings.cache)))
        node = NodeState(index.copies(), settings.limits, Random(), settings.node)
        node.update_directory(DirectoryUpdate(catalog=index.catalog()))
        access_log = AccessLog(settings.access_log, settings.node) if settings.access_log else None
        if access_log:
            await stack.enter_async_context(access_log.writing())

        # The origin is trusted through the system's authorities, and peers through the fleet's.
        to_upstreams = stack.enter_context(closing(HttpClient()))
        store = stack.enter_context(closing(PageStore(settings.cache, settings.page_bytes)))
        table = MirrorTable(
            node.directory, store, settings.mirror_secrets, to_upstreams, settings.fetch_timeout
        )
        origin = Origins(_open_origin(settings, stack), table)
        to_peers = stack.enter_context(
            closing(HttpClient(partial(client_tls, credentials) if uses_tls(credentials) else None))
        )
        peers = stack.enter_context(closing(Peers(node, to_peers, settings.fetch_timeout)))
        cache = Cache(Files(settings.cache), index, origin, peers, counts, settings.rate)
        await stack.enter_async_context(cache.running())
        interval = settings.audit_interval
        await stack.enter_async_context(
            daemon.running(audit(cache.copies, interval), scrub(cache.copies, interval), table.keep_saved())
        )

        max_requests, max_connections = _limits_within_files(settings.max_requests)
        stack.push_async_callback((pages := MirrorPages(store, peers)).close)
        mirrors = Mirrors(table, origin, pages, cache, settings.gate, max_requests)
        server = HttpServer(
            HttpRoutes(cache, mirrors, settings.gate, max_requests, access_log).handle,
            settings.gate,
            max_connections=max_connections,
            send_timeout=settings.send_timeout,
        )
        bound = await stack.enter_async_context(server.listening(settings.listen, settings.shutdown_grace))
        url = settings.advertise or bound
        # The stream ends first, so that peers are told to go elsewhere while the last answers finish.
        stream = partial(
            CoordinatorStream(channel, credentials, cache, counts, followed).run, settings.node, url
        )
        await stack.enter_async_context(
            daemon.running(_restart_on_renewal(settings.gate, stream), settings.gate.follow_files())
        )
        daemon.log("listening", url=url, copies=len(node.space.held))
        yield RunningAgent(url, node, counts)


async def serve(settings: AgentSettings, *, leave_with_parent: bool) -> None:
    """Run until cancelled or, if asked, until standard input closes, as it does when a parent dies."""
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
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
