"""Where to get an object: the nearest peers that hold it, and last the origin."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

import aiohttp

from nearcopy.fleet.directory import DEFAULT_HOLDERS, Directory, Holder
from nearcopy.fleet.messages import SHA256, ObjectInfo
from nearcopy_agent.bodies import Body, FetchError, Source
from nearcopy_agent.web import fetch

# A request with this header is answered from the disk or not at all, so requests cannot loop.
# Its value is the generation that is wanted, after a `g`, since a header may not be empty.
PEER_HEADER = "Nearcopy-Peer"
# Asks a seeder to wait for its own fetch. Its value is the sequence of the asker's plan.
SEED_HEADER = "Nearcopy-Seed"
SEED_WAIT_SECONDS = 3.0

_TIMEOUT = aiohttp.ClientTimeout(sock_connect=2, sock_read=SEED_WAIT_SECONDS + 2)


@dataclass(frozen=True)
class Peer:
    session: aiohttp.ClientSession
    holder: Holder
    token: str
    seed_for: int | None = None
    kind = "peer"

    @asynccontextmanager
    async def open(self, name: str, info: ObjectInfo, byte_range: str = "") -> AsyncIterator[Body]:
        headers = {PEER_HEADER: f"g{info.generation}", "Authorization": f"Bearer {self.token}"}
        if self.seed_for is not None:
            headers[SEED_HEADER] = str(self.seed_for)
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

    def of(self, name: str, seeder: str = "", sequence: int = 0) -> list[Source]:
        """The sources to try, in order."""
        topology = self._directory.topology
        if topology is None or not topology.has_node(self._node):
            return [self._origin]
        holders = self._directory.nearest(self._node, name, DEFAULT_HOLDERS + 1)
        peers = [
            Peer(self._session, holder, self.peer_token) for holder in holders if holder.node != self._node
        ]
        if (holder := self._directory.peer(self._node, seeder)) and holder not in holders:
            peers.append(Peer(self._session, holder, self.peer_token, sequence))
        return [*sorted(peers, key=lambda peer: peer.holder.latency), self._origin]
