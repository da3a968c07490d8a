"""Which other agents to ask: those that hold an object, and its owner, which fetches it for its group."""

import asyncio
from collections.abc import Coroutine, Iterable, Iterator
from dataclasses import replace
from itertools import chain, count, islice
from typing import Any, NamedTuple

from nearcopy.adaptive.routing import Router
from nearcopy.fleet.protocol.directory import DEFAULT_HOLDERS, Directory, Holder
from nearcopy.fleet.protocol.peer_tokens import PeerTokens
from nearcopy.fleet.protocol.sync_messages import ObjectInfo
from nearcopy.fleet.runtime.daemon import log, warn
from nearcopy.model import Topology
from nearcopy_agent import clock
from nearcopy_agent.decisions import locating
from nearcopy_agent.decisions.herds import HerdWatch, Owners
from nearcopy_agent.decisions.peer_health import PeerHealth
from nearcopy_agent.fetching.peer import Peer, PeerLink
from nearcopy_agent.fetching.sources import FetchError
from nearcopy_agent.http.client import HttpClient
from nearcopy_agent.signals import Background

_OWNERS_TRIED = 2
_MAX_BACKGROUND = 64


class Candidates(NamedTuple):
    holders: list[Peer]  # nearest first
    avoided: list[Peer]  # holders to try only if all else fails


class _Outlook(NamedTuple):
    topology: Topology
    router: Router
    owners: Owners


class Peers:
    def __init__(
        self, name: str, directory: Directory, health: PeerHealth, client: HttpClient, fetch_timeout: float
    ) -> None:
        self.weighs_bytes = False  # Then a holder is credited for each stretch that it sends.
        self._name = name
        self._directory = directory
        self._health = health
        self._herds = HerdWatch()
        self._link = PeerLink(name, client, fetch_timeout, self._herds.heard_of_herd)
        self._turns = count(1)  # Each read takes one, so that equally near holders share them.
        self._view: _Outlook | None = None
        self._background = Background()

    def close(self) -> None:
        self._background.cancel()

    def set_tokens(self, tokens: PeerTokens) -> None:
        self._link.tokens = tokens

    def accepts(self, token: str) -> bool:
        return self._link.tokens.accepts(token)

    # Holders

    def near_holders(self, name: str, limit: int = DEFAULT_HOLDERS + 1, turn: int = 0) -> list[Holder]:
        """The other live nodes that this agent knows to hold a copy, nearest first."""
        if not self._is_member():
            return []
        holders = self._directory.nearest(self._name, name, limit + 1, turn)
        return [holder for holder in holders if holder.node != self._name][:limit]

    async def candidates(self, name: str, seeder: Peer | None = None) -> Candidates:
        """Homes are asked if no holder is known."""
        peers = [
            Peer(self._link, holder, locating.spelling_at(self._directory, holder.node, name))
            for holder in self.near_holders(name, turn=next(self._turns))
        ]
        for questions in locating.rounds(self._directory, self._name, name):
            if not all(map(self.avoids, peers)):
                break
            peers += chain(*await asyncio.gather(*map(self._ask_homes, questions)))
        if seeder:
            peers.append(seeder)
        peers = sorted({peer.node: peer for peer in peers}.values(), key=lambda peer: peer.latency)
        return Candidates([peer for peer in peers if not self.avoids(peer)], [*filter(self.avoids, peers)])

    async def _ask_homes(self, question: locating.Question) -> list[Peer]:
        for home in filter(None, map(self.usable, question.homes)):
            try:
                named = await home.holders_of(question.name)
            except FetchError as error:
                self.blame(home, str(error))
                continue
            if named is not None:
                holders = locating.holders_in(self._directory, self._name, question, named)
                return [Peer(self._link, holder, question.name) for holder in holders]
        return []

    def answer_as_home(self, asker: str, spelling: str) -> list[str] | None:
        return locating.answer(self._directory, self._name, asker, spelling, next(self._turns))

    def usable(self, node: str, spelling: str = "") -> Peer | None:
        holder = self._holder(node)
        return Peer(self._link, holder, spelling) if holder and not self._health.avoids(node) else None

    def by_latency(self) -> Iterator[Peer]:
        """All that are usable."""
        if view := self._current_view():
            topology = view.topology
            nodes = (topology.nodes[index] for index in topology.latencies(self._name).argsort(kind="stable"))
            yield from filter(None, (self.usable(node) for node in nodes if node != self._name))

    # Savings

    @property
    def origin_latency(self) -> float:
        view = self._current_view()
        return float(view.topology.origin_latency) if view else 0.0

    def with_savings(self, holders: list[Peer], *, is_first: bool) -> list[Peer]:
        """Each holder is told what its copy is worth to a client, with a request's first flight."""
        if not (is_first or self.weighs_bytes):
            return holders
        names = [peer.node for peer in holders]
        return [replace(peer, saving=self._saving(names[rank:])) for rank, peer in enumerate(holders)]

    def own_saving(self, name: str) -> float:
        """The latency that this node's copy saves one of its clients."""
        return self._saving([self._name, *(holder.node for holder in self.near_holders(name, 1))])

    def _saving(self, holders: Iterable[str]) -> float:
        """How much more a client would pay without the nearest of ``holders``."""
        view, numbers = self._current_view(), self._directory.numbers
        return view.router.route(sum({1 << numbers[h] for h in holders if h in numbers}))[2] if view else 0.0

    # Herds

    def owners(self, name: str) -> list[Peer]:
        """Whom to ask before the origin. Empty on the owner itself."""
        view = self._current_view()
        usable = filter(None, map(self.usable, view.owners.above(name))) if view else ()
        return [replace(peer, is_owner=True) for peer in islice(usable, _OWNERS_TRIED)]

    def may_fetch_for(self, asker: str, name: str) -> bool:
        """Whether ``asker`` could count this node among the object's owners."""
        view = self._current_view()
        return view is not None and view.owners.outranks(asker, name)

    def takes_detour(self, name: str, info: ObjectInfo, owners: list[Peer]) -> bool:
        """Whether a new miss goes through its owners. If not, they are only told of it."""
        if not owners:
            self.missed_at(self._name, name)
        elif not self._herds.take_detour():
            self._in_background(owners[0].tell_of_miss(name, info))
            return False
        return True

    def missed_at(self, node: str, name: str) -> bool:
        """``node`` has missed an object that this node owns. Returns whether there was a herd lately."""
        return self._herds.asked(name, node, clock.now())

    # Health

    def avoids(self, peer: Peer) -> bool:
        return self._health.avoids(peer.node)

    def served(self, peer: Peer) -> None:
        self._health.served(peer.node)

    def blame(self, peer: Peer, reason: str) -> None:
        if self._health.failed(peer.node, clock.now()):
            warn("avoiding a peer", peer=peer.node, url=peer.url, reason=reason)

    def probe_avoided(self, now: float) -> None:
        for node in self._health.take_due(now):
            if holder := self._holder(node):
                self._in_background(self._probe(Peer(self._link, holder)))
            else:  # It has left, and starts afresh if it returns.
                self._health.forget(node)

    async def _probe(self, peer: Peer) -> None:
        if await peer.is_healthy():
            self._health.answered_probe(peer.node)
            log("trying a peer again", peer=peer.node)

    def _in_background(self, work: Coroutine[Any, Any, None]) -> None:
        """For requests that may as well be lost."""
        if len(self._background) < _MAX_BACKGROUND:
            self._background.start(work)
        else:
            work.close()

    def _holder(self, node: str) -> Holder | None:
        return self._directory.peer(self._name, node) if self._is_member() else None

    def _is_member(self) -> bool:
        return self._name in self._directory.numbers

    def _current_view(self) -> _Outlook | None:
        topology, name = self._directory.topology, self._name
        if topology is None or not topology.has_node(name):
            self._view = None
        elif self._view is None or self._view.topology is not topology:
            self._view = _Outlook(topology, Router(topology, name), Owners(topology, name))
        return self._view
