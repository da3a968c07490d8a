"""Requests to other servers, over connections that are kept for the next."""

import asyncio
import socket
import ssl
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial
from string import punctuation
from typing import Any, NamedTuple
from urllib.parse import quote, urljoin, urlsplit

import aiohappyeyeballs
import httptools

from nearcopy.fleet.addresses import Address
from nearcopy_agent.http.bodies import RequestBody
from nearcopy_agent.http.messages import add_header
from nearcopy_agent.http.sockets import Socket
from nearcopy_agent.shared_work import SharedWork

MAX_KEPT_CONNECTIONS = 32
# An older connection gets no new request, so a name's new address is used while the old one still answers.
_MAX_AGE_SECONDS = 30.0
_NAME_SECONDS = 10.0
_HEAD_READ_BYTES, _MAX_HEAD_BYTES = 16 << 10, 128 << 10
_DEFAULT_PORTS = {"http": 80, "https": 443}


class BadAnswerError(OSError):
    """The server did not speak HTTP."""


class TruncatedError(OSError):
    """The connection ended before the answer did."""


class Endpoint(NamedTuple):
    scheme: str
    host: str
    port: int

    def __str__(self) -> str:
        """As in a Host header."""
        text = str(Address(self.host, self.port))
        return text.rpartition(":")[0] if self.port == _DEFAULT_PORTS[self.scheme] else text


class Url(NamedTuple):
    endpoint: Endpoint
    target: str  # the path and query, which are sent exactly so

    @classmethod
    def parse(cls, text: str) -> "Url":
        """Raises ValueError. A user and password are dropped."""
        parts = urlsplit(text)
        if parts.scheme not in _DEFAULT_PORTS or not parts.hostname:
            raise ValueError("not an HTTP URL")
        host = parts.hostname.encode("idna").decode()
        query = f"?{parts.query}" if "?" in text.partition("#")[0] else ""
        endpoint = Endpoint(parts.scheme, host, parts.port or _DEFAULT_PORTS[parts.scheme])
        return cls(endpoint, (parts.path or "/") + query)

    def __str__(self) -> str:
        return f"{self.endpoint.scheme}://{self.endpoint}{self.target}"


def joined(base: str, link: str) -> Url:
    """Raises ValueError. A signed query must arrive byte for byte, so no more is escaped than must be."""
    text = quote(link, safe=punctuation, errors="surrogateescape")
    return Url.parse(text if urlsplit(text).scheme else urljoin(base, text))


class _Kept(NamedTuple):
    endpoint: Endpoint
    socket: Socket
    usable_until: float


class Answer:
    """A server's answer, with its body still to be read. Close it. The `on_` methods are llhttp's."""

    def __init__(self, sock: Socket, keep: Callable[[], None], method: str, seconds: float) -> None:
        self.status, self.headers = 0, dict[str, str]()  # by lower-case name
        self.length: int | None = None
        self.chunked = False
        self._socket: Socket | None = sock
        self._keep, self._method, self._seconds = keep, method, seconds
        self._parser: Any = httptools.HttpResponseParser(self)
        self._parsed: list[bytes] = []
        self._left: int | None = None  # of a body with a length, which bypasses the parser
        self._complete = self._reusable = False

    def on_message_begin(self) -> None:
        if self.status:  # Nothing has asked for another.
            raise BadAnswerError

    def on_header(self, name: bytes, value: bytes) -> None:
        if not self.status:  # Else it is a trailer.
            add_header(self.headers, name, value)

    def on_headers_complete(self) -> None:
        if (status := self._parser.get_status_code()) < 200:
            self.headers = {}
            return
        self.status, self._reusable = status, self._parser.should_keep_alive()
        last_coding = self.headers.get("transfer-encoding", "").rpartition(",")[2]
        self.chunked = last_coding.strip().lower() == "chunked"
        if "content-length" in self.headers:
            self._left = self.length = int(self.headers["content-length"])
        self._complete = self._method == "HEAD" or status in (204, 304) or self.length == 0

    def on_body(self, data: bytes) -> None:
        if self._complete:  # llhttp does not know that the request was a HEAD.
            raise BadAnswerError
        self._parsed.append(data)
        if self._left is not None:
            self._left -= len(data)

    def on_message_complete(self) -> None:
        self._complete = bool(self.status)

    async def read_head(self) -> None:
        assert self._socket
        received = 0
        while not self.status:
            if not (data := await self._socket.receive(_HEAD_READ_BYTES, self._seconds)):
                raise TruncatedError if received else ConnectionResetError
            if (received := received + len(data)) > _MAX_HEAD_BYTES:
                raise BadAnswerError
            self._feed(data)

    async def read(self, limit: int) -> bytes:
        """Up to ``limit`` bytes of the body. Empty at its end."""
        while not self._parsed:
            if self._complete or self._socket is None:
                return b""
            data = await self._socket.receive(min(limit, self._left or limit), self._seconds)
            if not data and (self.chunked or self._left):
                raise TruncatedError
            if self.chunked:
                self._feed(data)
                continue
            if self._left:
                self._left -= len(data)
            self._complete = self._left == 0 or not data
            return data
        data = b"".join(self._parsed)
        self._parsed = [data[limit:]] if len(data) > limit else []
        return data[:limit]

    def _feed(self, data: bytes) -> None:
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
            self._reusable = False
            if not self._complete:
                raise BadAnswerError from error

    def close(self) -> None:
        sock, self._socket, self._parser = self._socket, None, None
        if sock and self._complete and self._reusable:
            self._keep()
        elif sock:
            sock.close(reset=not self._complete)


def _head(method: str, url: Url, headers: Mapping[str, str]) -> bytes:
    sent = {"Host": str(url.endpoint), "User-Agent": "nearcopy", "Accept-Encoding": "identity", **headers}
    lines = [f"{method} {url.target} HTTP/1.1", *(f"{name}: {value}" for name, value in sent.items())]
    if not "".join(lines).isprintable():
        raise OSError("the request holds a control character")
    return "\r\n".join([*lines, "", ""]).encode()


class HttpClient:
    """Follows no redirect, uses no proxy, and decodes nothing. By default it trusts the system's CAs."""

    def __init__(
        self, tls: Callable[[], ssl.SSLContext] | None = None, clock: Callable[[], float] = time.monotonic
    ) -> None:
        """``tls`` gives the current context. A connection that an earlier one made is not used again."""
        self._tls = tls or cache(ssl.create_default_context)
        self._clock = clock
        self._kept: list[_Kept] = []  # idle longest first
        self._names: dict[Endpoint, tuple[float, Any]] = {}  # until when, and the addresses
        self._lookups = SharedWork[Any]()
        self._resolver = ThreadPoolExecutor(4, "names")  # A silent name server must not hold up disk reads.

    async def request(self, method: str, url: Url, headers: Mapping[str, str], seconds: float) -> Answer:
        """For GET and HEAD, which may be sent twice. Raises OSError, and TimeoutError after such silence."""
        head = _head(method, url, headers)
        if kept := self._take(url.endpoint):
            with suppress(ConnectionError, ssl.SSLError):  # The server closed it meanwhile.
                return await self._exchange(kept, method, head, seconds)
        sock = await self._connect(url.endpoint, seconds)
        connection = _Kept(url.endpoint, sock, self._clock() + _MAX_AGE_SECONDS)
        return await self._exchange(connection, method, head, seconds)

    async def send_once(
        self, method: str, url: Url, headers: Mapping[str, str], body: RequestBody | None, seconds: float
    ) -> Answer:
        """For a request that must not be repeated, and so gets a new connection.

        If ``body`` raises BadRequestError the connection is reset, so the server takes no part for the whole.
        """
        length = body.length if body else 0
        framing = {"Transfer-Encoding": "chunked"} if length is None else {"Content-Length": str(length)}
        head = _head(method, url, {**headers, **framing})
        sock = await self._connect(url.endpoint, seconds)
        answer = Answer(sock, sock.close, method, seconds)
        try:
            with suppress(ConnectionError):  # A server may refuse before it has read everything.
                await sock.send(head, seconds)
                if body:
                    async for part in body:
                        await sock.send(part if length else b"%x\r\n%s\r\n" % (len(part), part), seconds)
                if length is None:
                    await sock.send(b"0\r\n\r\n", seconds)
            await answer.read_head()
        except BaseException:
            answer.close()
            raise
        return answer

    def close(self) -> None:
        for connection in self._kept:
            connection.socket.close()
        self._kept = []
        self._lookups.close()
        self._resolver.shutdown(wait=False, cancel_futures=True)

    async def _exchange(self, connection: _Kept, method: str, head: bytes, seconds: float) -> Answer:
        answer = Answer(connection.socket, partial(self._keep, connection), method, seconds)
        try:
            await connection.socket.send(head, seconds)
            await answer.read_head()
        except BaseException:
            answer.close()
            raise
        return answer

    def _keep(self, connection: _Kept) -> None:
        self._kept.append(connection)
        if len(self._kept) > MAX_KEPT_CONNECTIONS:
            self._kept.pop(0).socket.close()

    def _take(self, endpoint: Endpoint) -> _Kept | None:
        now = self._clock()
        for connection in [each for each in self._kept if each.usable_until <= now]:
            self._kept.remove(connection)
            connection.socket.close()
        for connection in [each for each in reversed(self._kept) if each.endpoint == endpoint]:
            self._kept.remove(connection)
            sock = connection.socket
            is_outdated = isinstance(sock.raw, ssl.SSLSocket) and sock.raw.context is not self._tls()
            if not is_outdated and sock.is_quiet():
                return connection
            sock.close()
        return None

    async def _connect(self, endpoint: Endpoint, seconds: float) -> Socket:
        async with asyncio.timeout(seconds):
            places = await self._resolve(endpoint)
            sock = Socket(await aiohappyeyeballs.start_connection(places, happy_eyeballs_delay=0.25))
        if endpoint.scheme == "https":
            try:
                await sock.start_tls(self._tls(), endpoint.host, seconds)
            except BaseException:
                sock.close(reset=True)
                raise
        return sock

    async def _resolve(self, endpoint: Endpoint) -> Any:
        look_up = partial(socket.getaddrinfo, endpoint.host, endpoint.port, type=socket.SOCK_STREAM)
        with suppress(socket.gaierror):
            return look_up(flags=socket.AI_NUMERICHOST)
        until, places = self._names.get(endpoint, (0.0, None))
        if self._clock() < until:
            return places

        async def ask_name_server() -> Any:
            places = await asyncio.get_running_loop().run_in_executor(self._resolver, look_up)
            now = self._clock()
            self._names = {key: entry for key, entry in self._names.items() if entry[0] > now}
            self._names[endpoint] = now + _NAME_SECONDS, places
            return places

        return await self._lookups.result(endpoint, ask_name_server)
