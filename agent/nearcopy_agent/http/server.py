"""The listening port, and the limits on its connections."""

import asyncio
import errno
import socket
import time
from collections import OrderedDict
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

from nearcopy.fleet.addresses import Address, binding
from nearcopy.fleet.runtime.daemon import running, warn
from nearcopy.fleet.security.access import Gate
from nearcopy_agent.http.connection import Connection, Handler
from nearcopy_agent.http.sockets import Socket

_BACKLOG, _ACCEPTS_AT_ONCE = 4096, 512
_IDLE_SECONDS = 75.0  # to send a whole request
_PAUSE_SECONDS = 0.1
_OUT_OF_FILES = (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM)
# The kernel would take megabytes for each slow reader, and filling those would hold up everyone else.
_CROWD, _UNSENT_BYTES = 64, 128 << 10


class HttpServer:
    """At ``max_connections``, a new connection takes the place of the one that has been idle longest."""

    def __init__(self, handler: Handler, gate: Gate, *, max_connections: int, send_timeout: float) -> None:
        self.handler, self.send_timeout, self.stopping = handler, send_timeout, False
        self._gate, self._max_connections = gate, max_connections
        self._idle: OrderedDict[Connection, float] = OrderedDict()  # since when, longest first
        self._busy: set[Connection] = set()
        # It is offered each new connection, with how many are open here, and says whether it has taken it.
        self.deal: Callable[[socket.socket, str, int], bool] = lambda *_: False
        self.on_close: Callable[[], None] = lambda: None  # after a connection has closed

    def __len__(self) -> int:
        return len(self._idle) + len(self._busy)

    def set_idle(self, connection: Connection, idle: bool) -> None:
        self._idle.pop(connection, None)
        self._busy.discard(connection)
        if idle:
            self._idle[connection] = time.monotonic()
        else:
            self._busy.add(connection)

    def forget(self, connection: Connection) -> None:
        self._idle.pop(connection, None)
        self._busy.discard(connection)
        self.on_close()

    def adopt(self, raw: socket.socket, client: str) -> None:
        """Serve a connection on which nothing has been read yet."""
        if len(self) >= self._max_connections:
            self._close_longest_idle()
        with suppress(OSError):  # It has been reset already.
            if len(self) >= _CROWD and hasattr(socket, "TCP_NOTSENT_LOWAT") and raw.family != socket.AF_UNIX:
                raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, _UNSENT_BYTES)
            self.set_idle(Connection(Socket(raw), client, self, self._gate.server_tls()), True)

    @asynccontextmanager
    async def serving(self, grace: float) -> AsyncIterator[None]:
        """For connections that it adopts. Afterwards, answers get ``grace`` seconds to end."""
        try:
            async with running(self._close_idle()):
                with self._gate.on_renewal(self._close_distrusted):
                    yield
        finally:
            self.stopping = True
            await self._drain(grace)

    @asynccontextmanager
    async def listening(self, address: Address, grace: float) -> AsyncIterator[str]:
        """Yields the URL, with the port that was bound. Afterwards, answers get ``grace`` seconds to end."""
        with binding(address):
            listeners, loop = _bind(address), asyncio.get_running_loop()
        async with self.serving(grace):
            try:
                for listener in listeners:
                    self._listen(listener)
                bound = Address(address.host, listeners[0].getsockname()[1])
                yield f"{'https' if self._gate.server_tls() else 'http'}://{bound}"
            finally:
                self.stopping = True
                for listener in listeners:
                    loop.remove_reader(listener.fileno())
                    listener.close()

    async def _drain(self, grace: float) -> None:
        deadline = time.monotonic() + grace
        try:
            while self._busy and time.monotonic() < deadline:
                for connection in [*self._idle]:
                    connection.close()
                await asyncio.sleep(_PAUSE_SECONDS)
            if self._busy:
                warn("answers were cut off at the end of --shutdown-grace", answers=len(self._busy))
        finally:
            for connection in [*self._idle, *self._busy]:
                connection.close()
        await asyncio.sleep(0.01)  # for their tasks to end

    async def _close_idle(self) -> None:
        while True:
            await asyncio.sleep(_IDLE_SECONDS / 15)
            oldest = time.monotonic() - _IDLE_SECONDS
            for connection in [each for each, since in self._idle.items() if since < oldest]:
                connection.close()

    def _close_distrusted(self) -> None:
        for connection in [*self._idle, *self._busy] if self._gate.dropped else ():
            if self._gate.dropped.issued(connection.peer_certificate()):
                connection.close()

    def _listen(self, listener: socket.socket) -> None:
        if not self.stopping:
            asyncio.get_running_loop().add_reader(listener.fileno(), self._accept, listener)

    def _accept(self, listener: socket.socket) -> None:
        # New connections count as idle until they are read, and must not push each other out.
        for _ in range(min(_ACCEPTS_AT_ONCE, self._max_connections // 4 + 1)):
            if len(self._busy) >= self._max_connections:
                return self._pause(listener)
            try:
                raw, (client, *_) = listener.accept()
            except OSError as error:
                if error.errno in _OUT_OF_FILES:
                    warn("cannot accept a connection", error=error.strerror)
                    self._close_longest_idle()
                    self._pause(listener)
                return None
            if not self.deal(raw, client, len(self)):
                self.adopt(raw, client)

    def _close_longest_idle(self) -> None:
        if self._idle:
            next(iter(self._idle)).close()

    def _pause(self, listener: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        loop.remove_reader(listener.fileno())
        loop.call_later(_PAUSE_SECONDS, self._listen, listener)


def _bind(address: Address) -> list[socket.socket]:
    """A listener on each of the host's addresses, all on one port."""
    listeners: list[socket.socket] = []
    try:
        found = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)
        for family, place in dict.fromkeys((entry[0], entry[4]) for entry in found):
            port = listeners[0].getsockname()[1] if listeners else address.port
            try:
                bound = socket.create_server((place[0], port, *place[2:]), family=family, backlog=_BACKLOG)
            except OSError as error:
                if len(found) > 1 and error.errno in (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT):
                    continue  # as `localhost` is without IPv6
                raise
            bound.setblocking(False)
            listeners.append(bound)
        if not listeners:
            raise OSError(errno.EADDRNOTAVAIL, "")
    except OSError:
        for listener in listeners:
            listener.close()
        raise
    return listeners
