"""Where to get an object: the nearest peers that hold it, and last the origin."""

from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace

import aiohttp

from nearcopy.adaptive.routing import Route, Router
from nearcopy.fleet.protocol.directory import DEFAULT_HOLDERS, Directory, Holder
from nearcopy.fleet.protocol.sync_messages import SHA256, ObjectInfo
from nearcopy.model import Topology
from nearcopy_agent.fetching.checked_body import Body, FetchError, Source
from nearcopy_agent.fetching.http_client import fetch

# A request with this header is answered from the disk or not at all, so requests cannot loop.
# Its value is the generation that is wanted, after a `g`, since a header may not be empty.
PEER_HEADER = "Nearcopy-Peer"
# Asks a seeder to wait for its own fetch. Its value is the sequence of the asker's plan.
SEED_HEADER = "Nearcopy-Seed"
SEED_WAIT_SECONDS = 3.0
# Marks a read on a client's behalf. Its value is the latency that the copy saves that client.
SAVING_HEADER = "Nearcopy-Saving"

_TIMEOUT = aiohttp.ClientTimeout(sock_connect=2, sock_read=SEED_WAIT_SECONDS + 2)


@dataclass(frozen=True)
class Peer:
    session: aiohttp.ClientSession
    holder: Holder
    token: str
    seed_for: int | None = None
    saving: float | None = None
    kind = "peer"

    @asynccontextmanager
    async def open(self, name: str, info: ObjectInfo, byte_range: str = "") -> AsyncIterator[Body]:
        headers = {PEER_HEADER: f"g{info.generation}", "Authorization": f"Bearer {self.token}"}
        if self.seed_for is not None:
            headers[SEED_HEADER] = str(self.seed_for)
        if self.saving is not None:
            headers[SAVING_HEADER] = repr(self.saving)
        async with fetch(self.session, self.holder.object_url(name), headers, byte_range, _TIMEOUT) as answer:
            body, received = answer
            body.sha256 = received.get("ETag", "").strip('"')
            if not SHA256.fullmatch(body.sha256):
                raise FetchError("the answer did not come from an agent")
            yield body


class Sources:
    def __init__(
        self, node: str, directory: Directory, session: aiohttp.ClientSession, origin: Source
    ) -> None:
        self.peer_token = ""
        self._node, self._directory, self._session, self._origin = node, directory, session, origin
        self._router: tuple[Topology, Router] | None = None

    def for_client(self, name: str) -> list[Source]:
        """The same as ``of``, but each peer is told what its copy is worth."""
        sources = self.of(name)
        holders = [source.holder.node for source in sources if isinstance(source, Peer)]
        return [
            replace(source, saving=self._route(holders[rank:]).saving) if isinstance(source, Peer) else source
            for rank, source in enumerate(sources)
        ]

    def own_saving(self, name: str) -> float:
        """The latency that this node's copy saves one of its clients."""
        topology = self._directory.topology
        if topology is None or not topology.has_node(self._node):
            return 0.0
        others = {holder.node for holder in self._directory.nearest(self._node, name, 2)}
        return self._route(others | {self._node}).saving

    def latency(self, source: Source | None) -> float:
        return source.holder.latency if isinstance(source, Peer) else self._route(()).latency

    def _route(self, holders: Iterable[str]) -> Route:
        topology = self._directory.topology
        if topology is None or not topology.has_node(self._node):
            return Route(None, 0.0, 0.0)
        if self._router is None or self._router[0] is not topology:
            self._router = topology, Router(topology, self._node)
        return self._router[1].route(holders)

    def of(self, name: str, seeder: str = "", sequence: int = 0) -> list[Source]:
        """The sources to try, in order."""
        topology = self._directory.topology
        if topology is None or not (topology.has_node(self._node) or self._node in self._directory.disks):
            return [self._origin]
        holders = self._directory.nearest(self._node, name, DEFAULT_HOLDERS + 1)
        peers = [
            Peer(self._session, holder, self.peer_token) for holder in holders if holder.node != self._node
        ]
        if (holder := self._directory.peer(self._node, seeder)) and holder not in holders:
            peers.append(Peer(self._session, holder, self.peer_token, sequence))
        return [*sorted(peers, key=lambda peer: peer.holder.latency), self._origin]
