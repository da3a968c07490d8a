"""The agent's HTTP port: /objects/NAME, /metrics and /healthz."""

import asyncio
import hmac
import re
from contextlib import suppress
from email.utils import formatdate
from functools import partial
from typing import BinaryIO
from urllib.parse import unquote

from aiohttp import web
from prometheus_client import CollectorRegistry, ProcessCollector

from nearcopy.fleet.protocol.sync_messages import ObjectInfo
from nearcopy.fleet.runtime.daemon import warn
from nearcopy.fleet.runtime.http_listener import metrics_response, unauthorized
from nearcopy.fleet.security.access import Gate, bearer_token
from nearcopy.model.checks import MAX_LATENCY, MAX_NAME_LENGTH
from nearcopy_agent.decisions.quota import Copy
from nearcopy_agent.fetching.checked_body import CHUNK_BYTES, Body, FetchError, MissingError, StalledError
from nearcopy_agent.fetching.peers import PEER_HEADER, SAVING_HEADER, SEED_HEADER, SEED_WAIT_SECONDS
from nearcopy_agent.fetching.shared_fetch import WINDOW_BYTES, Relay, Relays
from nearcopy_agent.http_conditions import Selection, select
from nearcopy_agent.metrics import AgentCollector, Counts
from nearcopy_agent.storage.fill_and_audit import Cache

_PREFIX = "/objects/"
# After waiting so long for a fill to start, or to end, a client is better off with a stream of its own.
_QUEUE_WAIT_SECONDS, _FILL_WAIT_SECONDS = 1.0, 10.0
_WRITE_SECONDS = 60.0
_FAILURES: dict[type[FetchError], int] = {MissingError: 404, StalledError: 504}


def _refusal(status: int, text: str, **headers: str) -> web.Response:
    return web.Response(status=status, text=f"{text}\n", headers=headers)


class Server:
    def __init__(self, cache: Cache, gate: Gate, counts: Counts) -> None:
        self._cache, self._node, self._gate, self._counts = cache, cache.node, gate, counts
        self._relays = Relays(cache.sources.for_client, counts)
        self._clients = 0
        self._registry = CollectorRegistry()
        self._registry.register(AgentCollector(cache.node, counts))
        ProcessCollector(registry=self._registry)

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        path, mark, query = request.raw_path.partition("?")
        if request.method not in ("GET", "HEAD"):
            return _refusal(405, "only GET and HEAD are allowed", Allow="GET, HEAD")
        if path == "/healthz":
            return web.Response(text="ok\n")
        if not (self._gate.tokens is None or self._admits(request)):
            return unauthorized()
        if path == "/metrics":
            return metrics_response(self._registry)
        if not path.startswith(_PREFIX):
            return _refusal(404, "objects are at /objects/NAME")
        try:
            name = (unquote(path[len(_PREFIX) :], errors="strict") + mark + query).encode().decode()
        except UnicodeError:
            return _refusal(400, "the name is not valid UTF-8")
        if len(name) > MAX_NAME_LENGTH:
            return _refusal(414, f"the name is longer than {MAX_NAME_LENGTH:,} characters")
        if PEER_HEADER in request.headers:
            return await self._serve_peer(request, name)
        if (disk := self._node.directory.disks.get(self._node.name)) and self._clients >= disk.load:
            self._counts.requests["busy"] += 1
            return _refusal(503, "the disk is at its load", **{"Retry-After": "1"})
        self._clients += 1
        try:
            return await self._serve_client(request, self._known_as(name or "/"))
        finally:
            self._clients -= 1

    def _admits(self, request: web.BaseRequest) -> bool:
        header, token = request.headers.get("Authorization", ""), self._cache.sources.peer_token
        if token and PEER_HEADER in request.headers:
            offered = bearer_token(header).encode(errors="replace")
            if hmac.compare_digest(offered, token.encode()):
                return True
        return self._gate.identify(header) is not None

    def _known_as(self, name: str) -> str:
        """Names from logs start with a slash. /objects/a finds `/a` too, the same object at the origin."""
        node = self._node
        for candidate in (name, f"/{name}"):
            if candidate in node.space.held or candidate in node.planned or candidate in node.directory:
                return candidate
            if name.startswith("/"):
                break
        return name

    async def _serve_client(self, request: web.BaseRequest, name: str) -> web.StreamResponse:
        node = self._node
        found = await self._cache.open(name)
        if found is None and node.demanded(name) and name not in node.failures:
            # Share the fill rather than fetch twice, unless it cannot even start soon.
            await self._cache.wait_while(
                lambda: node.demanded(name) and name not in node.space.drafts, _QUEUE_WAIT_SECONDS
            )
            await self._cache.wait_while(lambda: name in node.space.drafts, _FILL_WAIT_SECONDS)
            found = await self._cache.open(name)
        elif found is None and name in node.incoming and node.space.drafts[name] <= WINDOW_BYTES:
            await self._cache.wait_while(lambda: name in node.incoming, _QUEUE_WAIT_SECONDS)
            found = await self._cache.open(name)
        if found is None:
            return await self._relay(request, name)
        self._counts.requests["local"] += 1
        if request.method == "GET":
            node.request_counts.count(name, found[0].size, "local")
            node.hit(name, self._cache.sources.own_saving(name))
        return await _send_file(request, *found)

    async def _serve_peer(self, request: web.BaseRequest, name: str) -> web.StreamResponse:
        sequence = request.headers.get(SEED_HEADER, "")
        if re.fullmatch("[0-9]{1,19}", sequence) and await self._still_seeding(name, int(sequence)):
            return _refusal(503, "still fetching", **{"Retry-After": "1"})
        wanted, found = ObjectInfo(request.headers[PEER_HEADER][1:]), None
        if (held := self._node.space.held.get(name)) and wanted.is_current(held.generation):
            found = await self._cache.open(name)
        self._counts.peer_requests["local" if found else "none"] += 1
        with suppress(ValueError):
            if found and 0 <= (saving := float(request.headers.get(SAVING_HEADER, "nan"))) <= MAX_LATENCY:
                self._node.hit(name, saving)
        return await _send_file(request, *found) if found else _refusal(404, "not held here")

    async def _still_seeding(self, name: str, sequence: int) -> bool:
        """Wait a little for this node's own fetch, or for the plan that will ask for it."""
        node = self._node

        def seeding() -> bool:
            # An agent that itself waits for a seeder is no seeder, so waits form no cycle.
            return node.demanded(name) and not node.planned[name].seeder and name not in node.failures

        def behind() -> bool:
            return name not in node.space.held and (node.version is None or node.version.sequence < sequence)

        await self._cache.wait_while(lambda: seeding() or behind(), SEED_WAIT_SECONDS)
        return seeding()

    async def _relay(self, request: web.BaseRequest, name: str) -> web.StreamResponse:
        # If-Range may turn a range into the whole, which only the answer can tell.
        byte_range = "" if "If-Range" in request.headers else request.headers.get("Range", "")
        reader = object()
        with self._relays.reading(reader, name, self._node.directory.info(name), byte_range) as relay:
            try:
                body = await relay.head()
            except FetchError as error:
                self._counts.requests["none"] += 1
                return _refusal(_FAILURES.get(type(error), 502), f"origin: {error}")
            self._counts.requests[relay.kind] += 1
            response, chosen = _begin(request, body, relay.kind)
            sized = body.size is not None
            if request.method == "GET" and sized:
                self._missed(name, byte_range, relay, body)
            try:
                await response.prepare(request)
                if _has_content(request, chosen):
                    async for piece in relay.read(reader, chosen.start, chosen.stop):
                        async with asyncio.timeout(_WRITE_SECONDS):
                            await response.write(piece)
            except (FetchError, OSError) as error:
                if isinstance(error, FetchError):
                    warn("an answer was cut off", object=name, reason=str(error))
                _abort(request)
            if request.method == "GET" and not sized:  # Only its end has told the size.
                self._missed(name, byte_range, relay, body)
            return response

    def _missed(self, name: str, byte_range: str, relay: Relay, body: Body) -> None:
        self._node.request_counts.count(name, body.size, relay.kind)
        if body.size is not None and relay.info == self._node.directory.info(name):  # Else it was purged.
            whole = relay.joinable and body.part is None
            tee = partial(self._relays.tee, relay, name, byte_range) if whole else None
            self._cache.missed(name, body.size, self._cache.sources.latency(relay.source), tee)


def _begin(request: web.BaseRequest, about: Copy | Body, source: str) -> tuple[web.StreamResponse, Selection]:
    chosen = select(request.headers, about.size, about.sha256, about.modified)
    headers = {"Accept-Ranges": "bytes", "Nearcopy-Source": source}
    if about.sha256:
        headers["ETag"] = f'"{about.sha256}"'
    if about.modified is not None:
        headers["Last-Modified"] = formatdate(about.modified, usegmt=True)
    if chosen.status != 304:
        headers["Content-Type"] = about.content_type or "application/octet-stream"
        if chosen.stop is not None:
            headers["Content-Length"] = str(chosen.stop - chosen.start)
    if chosen.status in (206, 416):
        span = f"{chosen.start}-{chosen.stop - 1}" if chosen.stop else "*"
        headers["Content-Range"] = f"bytes {span}/{about.size}"
    return web.StreamResponse(status=chosen.status, headers=headers), chosen


def _has_content(request: web.BaseRequest, chosen: Selection) -> bool:
    return request.method == "GET" and chosen.stop != chosen.start


def _abort(request: web.BaseRequest) -> None:
    """Once the status is out, only a broken connection can tell the client that the answer is bad."""
    if request.transport:
        request.transport.abort()


async def _send_file(request: web.BaseRequest, copy: Copy, file: BinaryIO) -> web.StreamResponse:
    with file:
        response, chosen = _begin(request, copy, "local")
        try:
            await response.prepare(request)
            if _has_content(request, chosen):
                count = (chosen.stop or 0) - chosen.start
                if await _transmit(request, response, file, chosen.start, count) < count:
                    _abort(request)
        except OSError:
            _abort(request)
    return response


async def _transmit(
    request: web.BaseRequest, response: web.StreamResponse, file: BinaryIO, start: int, count: int
) -> int:
    if request.transport is None or request.transport.is_closing():
        return 0
    if not request.secure:
        return await asyncio.get_running_loop().sendfile(request.transport, file, start, count)
    # Under TLS the kernel cannot send the file, and asyncio's stand-in crawls in blocks of 16 KiB.
    sent = 0
    file.seek(start)
    while sent < count and (chunk := await asyncio.to_thread(file.read, min(CHUNK_BYTES, count - sent))):
        await response.write(chunk)
        sent += len(chunk)
    return sent
