"""Which sources a transfer's flights get, and what it has learned of them."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from nearcopy.fleet.protocol.sync_messages import ObjectInfo
from nearcopy_agent import clock
from nearcopy_agent.fetching.peer import Peer
from nearcopy_agent.fetching.peers import Candidates, Peers
from nearcopy_agent.fetching.sources import Body, Source
from nearcopy_agent.transfers.cursors import Role

_MAX_STRIPES = 4
_NEAR = 2.0  # Holders share a read if they are at most so many times as far as the nearest.
_CANDIDATES_SECONDS = 1.0


class Route(NamedTuple):
    sources: list[Source]  # to try in this order
    width: int = 1  # how many flights may work for one reader; with more than one, this flight takes a stripe
    is_striped: bool = False  # So does every later one.


class SourceRouting:
    def __init__(self, name: str, info: ObjectInfo, origin: Source, peers: Peers) -> None:
        self.seeder: Peer | None = None
        self.came_from = ""  # `peer` or `origin`, as the latest answer did
        self.latency = 0.0  # of that answer
        self._name = name
        self._info = info
        self._origin = origin
        self._peers = peers
        self._answered: dict[str, Peer] = {}
        self._origin_has_answered = False
        self.start_over()

    def start_over(self) -> None:
        """The next flight is that of a new request."""
        self._candidates = Candidates([], [])
        self._candidates_until = -math.inf
        self._is_first = True

    async def route(self, role: Role, in_use: Iterable[Source | None], *, is_cold: bool) -> Route:
        """Holders, the least busy of the nearest first; then the owner; then the origin."""
        peers, is_first = self._peers, self._is_first
        self._is_first = False
        if self._candidates_until < clock.now():
            self._candidates = await peers.candidates(self._name, self.seeder)
            self._candidates_until = clock.now() + _CANDIDATES_SECONDS
        holders = [peer for peer in self._candidates.holders if not peers.avoids(peer)]
        if role is not Role.FILL:
            holders = peers.with_savings(holders, is_first=is_first)
        near = [peer for peer in holders if peer.latency <= _NEAR * holders[0].latency]
        busy = Counter(source.node for source in in_use if isinstance(source, Peer))
        holders[: len(near)] = sorted(near, key=lambda peer: busy[peer.node])
        # Planned fills need no owner: their seeder does its work.
        owners = [] if role is Role.FILL else peers.owners(self._name)
        last_resorts = [self._origin, *self._candidates.avoided]
        is_new_miss = is_first and is_cold and role is Role.CLIENT and not holders
        if is_new_miss and not peers.takes_detour(self._name, self._info, owners):
            return Route(last_resorts, width=2)
        width = min(max(len(near), 1), _MAX_STRIPES)
        return Route([*holders, *owners, *last_resorts], width, is_striped=width > 1)

    def answered(self, source: Source, body: Body) -> None:
        self.came_from = body.came_from
        self.latency = self._peers.origin_latency
        if not isinstance(source, Peer):
            self._origin_has_answered = True
            return
        self._answered[source.node] = source
        if body.came_from == "peer":
            self.latency = source.latency

    def served_well(self, source: Source) -> None:
        if isinstance(source, Peer):
            self._peers.served(source)

    def blame(self, peer: Peer, reason: str) -> None:
        self._peers.blame(peer, reason)

    def blame_for_digest(self) -> None:
        for peer in () if self._origin_has_answered else self._answered.values():
            self._peers.blame(peer, "what it sent failed the SHA-256")

    async def owner_has_piece(self, owner: Peer, offset: int) -> bool:
        return await owner.has_piece(self._name, self._info, offset)
