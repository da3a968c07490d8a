"""Puts an agent together: its folder, its sources, its HTTP port and its stream."""

import asyncio
import os
import sys
from collections.abc import AsyncIterator, Callable, Coroutine, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, closing
from functools import partial
from pathlib import Path
from random import Random
from typing import Any, NamedTuple

from prometheus_client import CollectorRegistry, ProcessCollector

from nearcopy.fleet.addresses import parse_coordinators
from nearcopy.fleet.runtime import daemon
from nearcopy.fleet.runtime.leader_channels import open_async_leader_channel
from nearcopy.fleet.security.access import Gate, client_tls, uses_tls
from nearcopy.fleet.security.metrics import CredentialsCollector
from nearcopy_agent.caching.core import running_core
from nearcopy_agent.caching.kept_open import KeptOpen
from nearcopy_agent.coordinator_stream import CoordinatorStream
from nearcopy_agent.decisions.budgets import Memory, Pace
from nearcopy_agent.decisions.node_state import NodeState
from nearcopy_agent.fetching.directory_origin import DirectoryOrigin
from nearcopy_agent.fetching.http_origin import HttpOrigin
from nearcopy_agent.fetching.peers import Peers
from nearcopy_agent.fetching.sources import Source
from nearcopy_agent.garbage import keep_collections_short
from nearcopy_agent.http.client import HttpClient
from nearcopy_agent.http.server import HttpServer
from nearcopy_agent.metrics import AgentCollector, CoordinatorLink, Counts
from nearcopy_agent.mirrors.origin import Origins
from nearcopy_agent.mirrors.page_store import PageStore
from nearcopy_agent.mirrors.pages import MirrorPages
from nearcopy_agent.mirrors.service import Mirrors
from nearcopy_agent.mirrors.table import MirrorTable
from nearcopy_agent.replies.access_log import AccessLog
from nearcopy_agent.replies.clients import ClientReplies
from nearcopy_agent.replies.limiter import Limiter
from nearcopy_agent.serving.peer_replies import PeerReplies
from nearcopy_agent.serving.routes import HttpRoutes
from nearcopy_agent.settings import AgentSettings, limits_within_files
from nearcopy_agent.storage import followed_term
from nearcopy_agent.storage.drive import Drive
from nearcopy_agent.transfers.flight import Budgets
from nearcopy_agent.workers.board import OWNER, Board
from nearcopy_agent.workers.lending import OwnersParts
from nearcopy_agent.workers.supervisor import WorkerSupervisor

_LEADER_SECONDS = 15.0  # without a leader, after which the log says why there is none


class RunningAgent(NamedTuple):
    url: str
    node: NodeState
    counts: Counts
    link: CoordinatorLink
    limiter: Limiter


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


def _home(drives: Sequence[Drive]) -> Path:
    """The folder for the mirrors' pages and the leader's record: the one that had them, if it is there."""
    folders = [drive.path for drive in drives if drive.is_open]
    return next((each for each in folders if (each / followed_term.FILE_NAME).exists()), folders[0])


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
    gate, credentials = settings.gate, settings.gate.credentials
    addresses = parse_coordinators(settings.coordinator)
    counts, link, files = Counts(), CoordinatorLink(), limits_within_files(settings.max_requests)
    async with AsyncExitStack() as stack:
        access_log = AccessLog(settings.access_log, settings.node) if settings.access_log else None
        if access_log:
            await stack.enter_async_context(access_log.writing())

        # The core. The origin is trusted through the system's authorities, and peers through the fleet's.
        node = NodeState({}, settings.limits, Random(), settings.node, len(settings.caches))
        origin = Origins(_open_origin(settings, stack))
        to_peers = HttpClient(partial(client_tls, credentials) if uses_tls(credentials) else None)
        stack.callback(to_peers.close)
        peers = Peers(settings.node, node.directory, node.health, to_peers, settings.fetch_timeout)
        stack.callback(peers.close)
        drives = [Drive.at(number, path) for number, path in enumerate(settings.caches)]
        budgets = Budgets(Memory(), Pace(settings.rate) if settings.rate else None, counts)
        to_upstreams = stack.enter_context(closing(HttpClient()))
        kept_open = KeptOpen(files.kept_open)
        cache, objects = await stack.enter_async_context(
            running_core(node, drives, origin, peers, budgets, kept_open, settings.audit_interval)
        )

        # The mirrors
        home = _home(drives)
        followed = stack.enter_context(closing(followed_term.FollowedTerm(home, addresses)))
        store = PageStore(home, settings.page_bytes)
        stack.push_async_callback(store.close)
        table = MirrorTable(
            node.directory, store, settings.mirror_secrets, to_upstreams, settings.fetch_timeout
        )
        origin.add_mirrors(table)
        await stack.enter_async_context(daemon.running(table.keep_saved()))
        pages = MirrorPages(store, peers)
        stack.push_async_callback(pages.close)
        board = stack.enter_context(closing(Board.create(settings.workers))) if settings.workers > 1 else None
        limiter = Limiter(files.requests, board.under_way if board else None, OWNER)
        clients = ClientReplies(objects, counts, access_log)
        mirrors = Mirrors(table, origin, pages, objects, clients, gate, limiter)

        # The port
        metrics = CollectorRegistry()
        metrics.register(
            AgentCollector(node, counts, link, lambda: limiter.under_way, partial(_health, drives))
        )
        metrics.register(mirrors)
        metrics.register(CredentialsCollector(gate))
        ProcessCollector(registry=metrics)
        peer_replies = PeerReplies(objects, peers, limiter, counts)
        routes = HttpRoutes(
            settings.node, node.directory, link, gate, peers, limiter, clients, peer_replies, mirrors, metrics
        )
        server = HttpServer(
            routes.handle, gate, max_connections=files.connections, send_timeout=settings.send_timeout
        )
        listening = server.listening(settings.listen, settings.shutdown_grace)
        if board:
            parts = OwnersParts(objects, counts, access_log)
            workers = WorkerSupervisor(settings, files, board, parts, routes.handle, routes.may_workers_serve)
            server.deal = workers.deal
            kept_open.on_forget = workers.recall
            link.on_refusal = workers.post
            listening = workers.around(listening)
        bound = await stack.enter_async_context(listening)
        url = settings.advertise or bound

        # The stream. It ends first, so that peers are told to go elsewhere while the last answers finish.
        channel = open_async_leader_channel(
            addresses, credentials, _LEADER_SECONDS, followed.newest, is_agent=True
        )
        stack.push_async_callback(channel.close)
        stream = partial(
            CoordinatorStream(channel, credentials, node, cache, link, followed).run, settings.node, url
        )
        await stack.enter_async_context(
            daemon.running(_restart_on_renewal(gate, stream), gate.follow_files())
        )
        daemon.log("listening", url=url, copies=node.usage().held_objects)
        yield RunningAgent(url, node, counts, link, limiter)


def _health(drives: Sequence[Drive]) -> dict[str, bool]:
    return {str(drive.path): drive.is_open and not drive.is_troubled for drive in drives}


async def serve(settings: AgentSettings, *, leave_with_parent: bool) -> None:
    """Run until cancelled or, if asked, until standard input closes, as it does when a parent dies."""
    keep_collections_short()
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
