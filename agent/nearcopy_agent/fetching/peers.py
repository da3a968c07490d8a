"""Other agents as sources: those that hold an object, and its owner, which fetches it for its group."""

import asyncio
import re
import time
from collections.abc import Coroutine, Iterable, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from itertools import chain, count, islice
from typing import Any, NamedTuple
from urllib.parse import quote

from nearcopy.adaptive.routing import Router
from nearcopy.fleet.protocol.directory import DEFAULT_HOLDERS, Holder
from nearcopy.fleet.protocol.peer_tokens import PeerTokens
from nearcopy.fleet.protocol.sync_messages import SHA256, UNKNOWN, ObjectInfo
from nearcopy.fleet.runtime.daemon import log, warn
from nearcopy.model import Topology
from nearcopy_agent.decisions import locating
from nearcopy_agent.decisions.herds import HerdWatch, Owners
from nearcopy_agent.decisions.node_state import NodeState
from nearcopy_agent.decisions.pieces import PIECE_BYTES, piece_start
from nearcopy_agent.fetching import peer_protocol as protocol
from nearcopy_agent.fetching.http_answers import as_fetch_errors, body_of, pause_of, range_header, text_of
from nearcopy_agent.fetching.sources import Body, BusyError, FetchError, MissingError, ThrottledError
from nearcopy_agent.http.client import Answer, HttpClient, Url

_PIECES = re.compile(r"([0-9]{1,19})-([0-9]{1,19})/([0-9]{1,19})")
_PROBE_SECONDS = 2.0
_OWNERS_TRIED = 2
_MAX_BACKGROUND = 64


@dataclass(frozen=True, eq=False)
class Peer:
    """Silence is for the caller to notice, which knows whether the peer is itself waiting."""

    peers: "Peers"
    holder: Holder
    is_owner: bool = False
    saving: float | None = None
    kind = "peer"

    async def open(self, name: str, info: ObjectInfo, start: int, stop: int | None) -> Body:
        ranged = range_header(start, stop)
        headers = {protocol.PIECES: "1", **ranged}
        if self.is_owner:
            headers[protocol.RELAY] = quote(self.peers.node.name, safe="")
        if self.saving is not None:
            headers[protocol.SAVING] = repr(self.saving)
        answer = await self._ask("GET", name, info, headers, self.peers.patience)
        try:
            return self._body(answer, info, start if ranged else None)
        except FetchError:
            answer.close()
            raise

    async def has_piece(self, name: str, info: ObjectInfo, offset: int) -> bool:
        """Whether an owner has what it is being slow to send. Raises FetchError if it does not answer."""
        headers = {
            protocol.PIECES: "1",
            **range_header(piece_start(offset), piece_start(offset) + PIECE_BYTES),
        }
        with closing(await self._ask("HEAD", name, info, headers, _PROBE_SECONDS)) as answer:
            return answer.status == 200

    async def wait_for_seed(self, name: str, info: ObjectInfo, sequence: int) -> bool:
        """Whether the seeder has the object. Raises BusyError while it is still getting it."""
        seconds = protocol.SEED_WAIT_SECONDS + _PROBE_SECONDS
        with closing(await self._ask("HEAD", name, info, {protocol.SEED: str(sequence)}, seconds)) as answer:
            if answer.status == 503:
                raise BusyError("the seeder is still fetching")
            return answer.status == 200

    async def holders_of(self, name: str) -> list[str] | None:
        """What this peer, as the object's home, knows. None if it cannot tell."""
        headers = {protocol.LOCATE: quote(self.peers.node.name, safe="")}
        with closing(await self._ask("HEAD", name, UNKNOWN, headers, _PROBE_SECONDS)) as answer:
            text = answer.headers.get(protocol.HOLDERS)
        return None if text is None else protocol.nodes_in(text)

    async def tell_of_miss(self, name: str, info: ObjectInfo) -> None:
        headers = {protocol.RELAY: quote(self.peers.node.name, safe="")}
        with suppress(FetchError):
            (await self._ask("HEAD", name, info, headers, _PROBE_SECONDS)).close()

    async def _ask(
        self, method: str, name: str, info: ObjectInfo, headers: Mapping[str, str], seconds: float
    ) -> Answer:
        sent = {protocol.PEER: f"g{info.generation}", **headers}
        with as_fetch_errors():
            answer = await self.peers.request(method, Url.parse(self.holder.object_url(name)), sent, seconds)
        if protocol.HERD in answer.headers:
            self.peers.herds.heard_of_herd()
        return answer

    def _body(self, answer: Answer, info: ObjectInfo, start: int | None) -> Body:
        headers, relayed = answer.headers, protocol.RELAYED in answer.headers
        if answer.status == 503:
            raise ThrottledError(pause_of(answer) or 1, relayed=True) if relayed else BusyError("it is busy")
        if answer.status == 416:
            raise MissingError("its copy is shorter")
        try:
            body = body_of(answer, start)
        except FetchError as error:
            error.relayed = relayed
            raise
        sha256 = headers.get("etag", "").strip('"')
        if not (SHA256.fullmatch(sha256) or (not sha256 and protocol.VALIDATOR in headers)):
            raise FetchError("the answer did not come from an agent")
        body.about = body.about._replace(sha256=sha256, validator=text_of(headers, protocol.VALIDATOR)[1:])
        body.came_from = "origin" if headers.get("nearcopy-source") == "origin" else "peer"
        body.doubtful = protocol.DOUBTFUL in headers or bool(info.sha256 and not sha256)
        if match := _PIECES.fullmatch(headers.get(protocol.PIECES, "")):
            first, stop, size = map(int, match.groups())
            if not (first == piece_start(first) <= (start or 0) and first <= stop <= size):
                raise FetchError("it sent other pieces than were asked for")
            body.about = body.about._replace(size=size)
            body.start, body.stop, body.trailers, body.ranged = first, stop, True, True
        return body


class Candidates(NamedTuple):
    holders: list[Peer]  # nearest first
    avoided: list[Peer]  # holders to try only if all else fails


class Peers:
    def __init__(self, node: NodeState, client: HttpClient, fetch_timeout: float) -> None:
        self.node, self.client, self.tokens, self.herds = node, client, PeerTokens(), HerdWatch()
        self.patience = fetch_timeout + 2 * _PROBE_SECONDS  # An owner gives up on the origin first.
        self.next_turn = count(1).__next__  # Each read takes one, so that equally near holders share them.
        self._view: tuple[Topology, Router, Owners] | None = None
        self._background: set[asyncio.Task[None]] = set()

    async def request(self, method: str, url: Url, headers: Mapping[str, str], seconds: float) -> Answer:
        """With the peer token. During a rotation a peer may know only the older, and change at any moment."""

        async def ask(token: str) -> Answer:
            return await self.client.request(
                method, url, {**headers, "Authorization": f"Bearer {token}"}, seconds
            )

        if len(tokens := self.tokens.presented) > 1:
            for token in tokens:
                if (answer := await ask(token)).status != 401:
                    return answer
                answer.close()
        return await ask(self.tokens.presented[0])

    async def find_holders(self, name: str) -> list[Holder]:
        """The other live nodes that hold a copy, nearest first. Homes are asked if none is known."""
        node, holders = self.node, self.near_holders(name, turn=self.next_turn())
        for questions in locating.rounds(node.directory, node.name, name):
            if not all(node.health.avoids(holder.node) for holder in holders):
                break
            answers = await asyncio.gather(*map(self._ask_homes, questions))
            holders = sorted(dict.fromkeys(chain(holders, *answers)), key=lambda holder: holder.latency)
        return holders

    async def _ask_homes(self, question: locating.Question) -> list[Holder]:
        for home in filter(None, map(self.usable, question.homes)):
            try:
                if (named := await home.holders_of(question.name)) is not None:
                    return locating.holders_in(self.node.directory, self.node.name, question, named)
            except FetchError as error:
                self.blame(home, str(error))
        return []

    def near_holders(self, name: str, limit: int = DEFAULT_HOLDERS + 1, turn: int = 0) -> list[Holder]:
        """Those of them that this agent knows of without asking."""
        if not self._is_member():
            return []
        holders = self.node.directory.nearest(self.node.name, name, limit + 1, turn)
        return [holder for holder in holders if holder.node != self.node.name][:limit]

    async def candidates(self, name: str, seeder: Peer | None = None) -> Candidates:
        holders = await self.find_holders(name)
        if seeder and seeder.holder not in holders:
            holders = sorted([*holders, seeder.holder], key=lambda holder: holder.latency)
        if not holders:
            return Candidates([], [])
        peers, avoids = [Peer(self, holder) for holder in holders], self.node.health.avoids
        return Candidates(
            [peer for peer in peers if not avoids(peer.holder.node)],
            [peer for peer in peers if avoids(peer.holder.node)],
        )

    def with_savings(self, holders: list[Peer]) -> list[Peer]:
        """Each holder is told what its copy is worth to a client."""
        names = [peer.holder.node for peer in holders]
        return [replace(peer, saving=self._saving(names[rank:])) for rank, peer in enumerate(holders)]

    def owners(self, name: str) -> list[Peer]:
        """Whom to ask before the origin. Empty on the owner itself."""
        view = self._current_view()
        usable = filter(None, map(self.usable, view[2].above(name))) if view else ()
        return [replace(peer, is_owner=True) for peer in islice(usable, _OWNERS_TRIED)]

    def may_fetch_for(self, asker: str, name: str) -> bool:
        """Whether ``asker`` could count this node among the object's owners."""
        return (view := self._current_view()) is not None and view[2].outranks(asker, name)

    def usable(self, node: str) -> Peer | None:
        if not self._is_member() or self.node.health.avoids(node):
            return None
        return Peer(self, holder) if (holder := self.node.directory.peer(self.node.name, node)) else None

    def own_saving(self, name: str) -> float:
        """The latency that this node's copy saves one of its clients."""
        return self._saving([self.node.name, *(holder.node for holder in self.near_holders(name, 1))])

    @property
    def origin_latency(self) -> float:
        return float(view[0].origin_latency) if (view := self._current_view()) else 0.0

    def blame(self, peer: Peer, reason: str) -> None:
        if self.node.health.failed(peer.holder.node, time.monotonic()):
            warn("avoiding a peer", peer=peer.holder.node, url=peer.holder.url, reason=reason)

    def probe_avoided(self, now: float) -> None:
        for node in self.node.health.take_due(now):
            if holder := self._is_member() and self.node.directory.peer(self.node.name, node):
                self.in_background(self._probe(holder))
            else:  # It has left, and starts afresh if it returns.
                self.node.health.forget(node)

    def in_background(self, work: Coroutine[Any, Any, None]) -> None:
        """For requests that may as well be lost."""
        if len(self._background) >= _MAX_BACKGROUND:
            return work.close()
        self._background.add(task := asyncio.create_task(work))
        task.add_done_callback(self._background.discard)

    def close(self) -> None:
        for task in self._background:
            task.cancel()

    async def _probe(self, holder: Holder) -> None:
        with suppress(OSError):
            url = Url.parse(f"{holder.url}/healthz")
            with closing(await self.client.request("GET", url, {}, _PROBE_SECONDS)) as answer:
                if answer.status == 200:
                    self.node.health.answered_probe(holder.node)
                    log("trying a peer again", peer=holder.node)

    def _is_member(self) -> bool:
        directory, name = self.node.directory, self.node.name
        return directory.topology is not None and (
            directory.topology.has_node(name) or name in directory.disks
        )

    def _current_view(self) -> tuple[Topology, Router, Owners] | None:
        topology, name = self.node.directory.topology, self.node.name
        if self._view is None or self._view[0] is not topology:
            known = topology is not None and topology.has_node(name)
            self._view = (
                (topology, Router(topology, name), Owners(topology, name)) if topology and known else None
            )
        return self._view

    def _saving(self, holders: Iterable[str]) -> float:
        """How much more a client would pay without the nearest of ``holders``."""
        view, numbers = self._current_view(), self.node.directory.numbers
        return view[1].route(sum({1 << numbers[h] for h in holders if h in numbers}))[2] if view else 0.0
