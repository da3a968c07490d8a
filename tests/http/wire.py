"""A server on loopback, a client that sends any bytes, and h11 to judge what crosses between them."""

import asyncio
import socket
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple

import h11

from nearcopy.fleet.addresses import Address
from nearcopy.fleet.security.access import Gate
from nearcopy_agent.http.server import HttpServer

HANG_SECONDS = 20  # Only a failing test waits so long.


class Message(NamedTuple):
    head: h11.Request | h11.Response | None
    body: bytes
    is_complete: bool


@asynccontextmanager
async def serving(handler, send_timeout=60):
    """Yields the port."""
    server = HttpServer(handler, Gate(), max_connections=100, send_timeout=send_timeout)
    async with server.listening(Address("127.0.0.1", 0), 0) as url:
        yield int(url.rpartition(":")[2])


def split(rng, data):
    cuts = sorted(rng.randint(0, len(data)) for _ in range(rng.choice([0, 1, 3, 12])))
    pieces = [data[start:stop] for start, stop in zip([0, *cuts], [*cuts, len(data)], strict=True)]
    return [piece for piece in pieces if piece]


def in_chunks(rng, body):
    sizes = [b"%x", b"%X", b"00%x", b"%x;name=value"]
    chunks = [rng.choice(sizes) % len(piece) + b"\r\n" + piece + b"\r\n" for piece in split(rng, body)]
    return b"".join(chunks) + b"0\r\n" + rng.choice([b"", b"X-Trailer: 1\r\n"]) + b"\r\n"


async def send_apart(sock, pieces):
    """The other side runs between the pieces, and so reads each alone."""
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    for piece in pieces:
        await asyncio.get_running_loop().sock_sendall(sock, piece)
        for _ in range(3):
            await asyncio.sleep(0)


async def talk(port, *pieces, finish=False):
    """All that the server sends, and whether it reset the connection. ``finish`` closes the sending half."""
    loop, received = asyncio.get_running_loop(), bytearray()
    with socket.create_connection(("127.0.0.1", port)) as sock:
        sock.setblocking(False)
        async with asyncio.timeout(HANG_SECONDS):
            with suppress(OSError):
                await send_apart(sock, pieces)
                if finish:
                    sock.shutdown(socket.SHUT_WR)
            try:
                while data := await loop.sock_recv(sock, 1 << 20):
                    received += data
            except ConnectionResetError:
                return bytes(received), True
    return bytes(received), False


def _next_message(judge):
    head, body = None, b""
    with suppress(h11.RemoteProtocolError):
        while True:
            event = judge.next_event()
            if isinstance(event, h11.Request | h11.Response):
                head = event
            elif isinstance(event, h11.Data):
                body += event.data
            elif isinstance(event, h11.EndOfMessage):
                return Message(head, body, True)
            elif not isinstance(event, h11.InformationalResponse):
                break
    return Message(head, body, False)


def first_answer(data, method="GET", *, is_closed=True):
    """What h11 makes of it, and the bytes that follow it."""
    judge = h11.Connection(h11.CLIENT)
    judge.send(h11.Request(method=method, target="/", headers=[("Host", "a")]))
    judge.send(h11.EndOfMessage())
    if data:
        judge.receive_data(data)
    if is_closed:
        judge.receive_data(b"")
    return _next_message(judge), judge.trailing_data[0]


def requests_in(data):
    """Up to and with the first that is not complete."""
    found = []
    while data := data.lstrip(b"\r\n"):  # RFC 9112 allows empty lines here, and h11 does not.
        judge = h11.Connection(h11.SERVER)
        judge.receive_data(data)
        found.append(_next_message(judge))
        data = judge.trailing_data[0] if found[-1].is_complete else b""
    return found


def headers_of(head):
    joined = {}
    for name, value in head.headers:
        joined.setdefault(name.decode(), []).append(value.decode("latin-1"))
    return {name: ", ".join(values) for name, values in joined.items()}


def errors_in(caplog):
    errors = [record for record in caplog.records if record.levelname == "ERROR"]
    caplog.clear()
    return errors
