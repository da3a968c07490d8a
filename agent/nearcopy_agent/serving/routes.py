"""The agent's HTTP port: who may ask, what they may ask for, and how many at once."""

import re
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from functools import partial
from typing import Any
from urllib.parse import unquote

from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, ProcessCollector, generate_latest

from nearcopy.fleet.protocol.sync_messages import ObjectInfo, spellings
from nearcopy.fleet.security.access import Gate, bearer_token
from nearcopy.fleet.security.metrics import CredentialsCollector
from nearcopy.model.checks import MAX_LATENCY, MAX_NAME_LENGTH
from nearcopy_agent.caching.cache import Cache
from nearcopy_agent.decisions import locating
from nearcopy_agent.fetching import peer_protocol as protocol
from nearcopy_agent.http.conditions import asked_range
from nearcopy_agent.http.connection import Pending
from nearcopy_agent.http.messages import HttpRequest, Response, text_response, unavailable
from nearcopy_agent.metrics import AgentCollector
from nearcopy_agent.mirrors import peer_pages
from nearcopy_agent.mirrors.service import Mirrors
from nearcopy_agent.serving.access_log import Access, AccessLog
from nearcopy_agent.serving.objects import Objects, Served
from nearcopy_agent.transfers.progress import Role

_PREFIX = "/objects/"
_PEERS_ROUTES = (_PREFIX, peer_pages.ROUTE)  # all that the peer token opens
ORIGIN_SHARE = 0.75  # of --max-requests, so that a silent origin leaves room for hits and for peers' objects

_Serve = Callable[[HttpRequest, str], Coroutine[Any, Any, Served]]


def _not_held() -> Served:
    return Served(text_response(404, "not held here"), "none")


def _busy(reason: str) -> Served:
    return Served(unavailable(reason), "busy")


def _first_byte(request: HttpRequest) -> int:
    return (asked_range(request.headers.get("range", "")) or (0, None))[0]


class HttpRoutes:
    def __init__(
        self, cache: Cache, mirrors: Mirrors, gate: Gate, max_requests: int, access_log: AccessLog | None
    ) -> None:
        self._cache, self._node, self._counts = cache, cache.node, cache.counts
        self._gate, self._max_requests, self._access_log = gate, max_requests, access_log
        self._objects, self._clients = Objects(cache), 0
        self._registry = CollectorRegistry()
        self._registry.register(AgentCollector(cache.node, cache.counts))
        self._registry.register(mirrors)
        self._registry.register(CredentialsCollector(gate))
        self._mirrors = mirrors
        ProcessCollector(registry=self._registry)

    def handle(self, request: HttpRequest) -> Response | Pending:
        path, mark, query = request.target.partition("?")
        is_object = path.startswith(_PREFIX)
        if not is_object and (answer := self._mirrors.handle(request, self._answer_client, self._admits)):
            return answer
        if request.method not in ("GET", "HEAD"):
            return text_response(405, "only GET and HEAD are allowed", {"Allow": "GET, HEAD"})
        if path == "/healthz":
            return text_response(200, "ok")
        if not (self._gate.tokens is None or self._admits(request)):
            return text_response(401, "a valid token is needed", {"WWW-Authenticate": "Bearer"})
        if path == "/metrics":
            body = generate_latest(self._registry)
            return Response(
                200, {"Content-Type": CONTENT_TYPE_LATEST, "Content-Length": str(len(body))}, body
            )
        if not is_object:
            return text_response(404, "objects are at /objects/NAME")
        try:
            name = (unquote(path[len(_PREFIX) :], errors="strict") + mark + query).encode().decode()
        except UnicodeError:
            return text_response(400, "the name is not valid UTF-8")
        if len(name) > MAX_NAME_LENGTH:
            return text_response(414, f"the name is longer than {MAX_NAME_LENGTH:,} characters")
        if protocol.PEER in request.headers and protocol.LOCATE in request.headers:
            return self._answer_as_home(unquote(request.headers[protocol.LOCATE]), name)
        if protocol.PEER in request.headers:
            return self._answer_peer(request, name)
        request.headers.pop(protocol.PIECES, None)
        return self._answer_client(request, self._known_as(name or "/"))

    def _admits(self, request: HttpRequest) -> bool:
        header = request.headers.get("authorization", "")
        is_peer = (
            protocol.PEER in request.headers
            and request.method in ("GET", "HEAD")
            and request.target.startswith(_PEERS_ROUTES)
            and self._cache.peers.tokens.accepts(bearer_token(header))
        )
        return is_peer or self._gate.identify(header) is not None

    def _known_as(self, name: str) -> str:
        """Names from logs start with a slash. /objects/a finds `/a` too, the same object at the origin."""
        node, space = self._node, self._node.space
        if name in space.held:
            return name
        for knows in (space.held.__contains__, node.planned.__contains__, self._cache.peers.near_holders):
            for candidate in spellings(name):
                if knows(candidate):
                    return candidate
        started = (each for each in spellings(name) if each in space.loose or each in self._cache.transfers)
        return next(started, name)

    # Clients

    def _answer_client(self, request: HttpRequest, name: str) -> Response | Pending:
        began = time.time()
        if self._is_at_load() or (served := self._objects.at_once(request, name)) is None:
            return self._answer_client_later(request, name, began)
        return self._count_client(request, name, served, began)

    def _is_at_load(self) -> bool:
        disk = self._node.directory.disks.get(self._node.name)
        return disk is not None and self._clients >= disk.load

    async def _answer_client_later(self, request: HttpRequest, name: str, began: float) -> Response:
        if self._is_at_load():
            served = _busy("the disk is at its load")
        else:
            served = await self._within_limit(self._serve_client, request, name, clients=1)
        return self._count_client(request, name, served, began)

    async def _serve_client(self, request: HttpRequest, name: str) -> Served:
        served = await self._objects.from_copy(request, name, repair=True)
        return served or await self._fetch(request, name, Role.CLIENT)

    def _count_client(self, request: HttpRequest, name: str, served: Served, began: float) -> Response:
        response, source, size = served
        self._counts.requests[source] += 1
        if request.method == "GET" and source not in ("none", "busy"):
            is_hit = source == "local" and name in self._node.space.held
            if self._node.weighs_bytes and size is not None:
                self._node.request_counts.count(name, None, source)
                response.at_end(partial(self._count_bytes, name, size, is_hit))
            else:
                self._node.request_counts.count(name, size, source)
                if is_hit:
                    self._cache.hit(name)
        if self._access_log:
            access = Access(began, request.client, request.method, name, response.status, size, source)
            response.at_end(partial(self._access_log.add, access))
        return response

    def _count_bytes(self, name: str, size: int, is_hit: bool, sent: int) -> None:
        self._node.request_counts.count_object(name, size, sent)
        if is_hit:
            self._cache.hit(name, sent)

    # Peers

    def _answer_as_home(self, asker: str, name: str) -> Response:
        holders = locating.answer(
            self._node.directory, self._node.name, asker, name, self._cache.peers.next_turn()
        )
        return Response(204, {} if holders is None else {protocol.HOLDERS: protocol.listed(holders)})

    async def _answer_peer(self, request: HttpRequest, name: str) -> Response:
        asker, herd = request.headers.get(protocol.RELAY), False
        if asker is not None and not _first_byte(request):
            herd = self._cache.peers.herds.asked(name.removeprefix("/"), unquote(asker), time.monotonic())
        if asker is not None and request.method == "HEAD":
            served = Served(Response(204, {}), "")
        else:
            served = await self._within_limit(self._serve_peer, request, name, clients=0)
        if request.method == "GET":
            self._counts.peer_requests[served.source] += 1
        with suppress(ValueError):
            if (
                served.source == "local"
                and 0 <= (saving := float(request.headers.get(protocol.SAVING, "nan"))) <= MAX_LATENCY
            ):
                served.response.at_end(partial(self._node.hit, name, saving, 1))
        if herd:
            served.response.headers[protocol.HERD] = "1"
        return served.response

    async def _serve_peer(self, request: HttpRequest, name: str) -> Served:
        node, headers = self._node, request.headers
        sequence, generation = headers.get(protocol.SEED, ""), headers[protocol.PEER][1:]
        if re.fullmatch("[0-9]{1,19}", sequence) and await self._still_seeding(name, int(sequence)):
            return _busy("still fetching")
        name = next(filter(node.space.held.__contains__, spellings(name)), name)
        if (held := node.space.held.get(name)) and ObjectInfo(generation).is_current(held.generation):
            served = self._objects.at_once(request, name) or await self._objects.from_copy(
                request, name, repair=False
            )
            if served:
                return served
        if name in node.space.held or generation != node.directory.info(name).generation:
            return _not_held()
        if protocol.RELAY in headers and self._cache.peers.may_fetch_for(
            unquote(headers[protocol.RELAY]), name
        ):
            served = await self._fetch(request, name, Role.PEER)
            if served.source == "none":
                served.response.headers[protocol.RELAYED] = "1"
            return served
        is_probe = request.method == "HEAD" and protocol.PIECES in headers
        if is_probe and self._cache.transfers.has_piece(name, _first_byte(request)):
            return Served(Response(200, {}), "local")
        return _not_held()

    async def _still_seeding(self, name: str, sequence: int) -> bool:
        """Wait a little for this node's own fetch, or for the plan that will ask for it."""
        node = self._node

        def seeding() -> bool:
            # An agent that itself waits for a seeder is no seeder, so waits form no cycle.
            return node.demanded(name) and not node.planned[name].seeder and name not in node.failures

        def behind() -> bool:
            return name not in node.space.held and (node.version is None or node.version.sequence < sequence)

        await self._cache.wait_while(lambda: seeding() or behind(), protocol.SEED_WAIT_SECONDS)
        return seeding()

    # Limits

    async def _within_limit(self, serve: _Serve, request: HttpRequest, name: str, *, clients: int) -> Served:
        if self._counts.under_way >= self._max_requests:
            return _busy("the agent is at its --max-requests")

        def leave(_: int = 0) -> None:
            self._counts.under_way -= 1
            self._clients -= clients

        self._counts.under_way += 1
        self._clients += clients
        try:
            served = await serve(request, name)
        except OSError as error:
            served = _busy(f"the agent cannot open the copy ({error.strerror})")
        except BaseException:
            leave()
            raise
        served.response.at_end(leave)
        return served

    async def _fetch(self, request: HttpRequest, name: str, role: Role) -> Served:
        crowded = self._counts.under_way > max(ORIGIN_SHARE * self._max_requests, 1)
        if crowded and not self._cache.peers.near_holders(name, 1):
            return _busy("the agent is near its --max-requests, and starts no more fetches from the origin")
        return await self._objects.from_transfer(request, name, role)
