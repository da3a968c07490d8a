"""An origin, a network path and clients that misbehave on request, over real sockets."""

import asyncio
import random
import re
import socket
import time
from collections import Counter
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from urllib.parse import unquote

MIB = 1 << 20
MODIFIED = "Sat, 01 Jul 1995 00:00:00 GMT"


def noise(seed, size):
    return random.Random(seed).randbytes(size)


@asynccontextmanager
async def tcp_server(handle):
    """Yields its port."""
    tasks = set()

    async def guarded(reader, writer):
        tasks.add(task := asyncio.current_task())
        try:
            with suppress(OSError, EOFError, asyncio.CancelledError):
                await handle(reader, writer)
        finally:
            tasks.discard(task)
            writer.transport.abort() if task.cancelling() else writer.close()

    server = await asyncio.start_server(guarded, "127.0.0.1", 0, backlog=2048)
    try:
        yield server.sockets[0].getsockname()[1]
    finally:
        server.close()
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


@dataclass
class Stored:
    data: bytes
    etag: str | None = '"1"'
    modified: str | None = MODIFIED
    ranges: bool = True
    chunked: bool = False
    rate: float | None = None  # bytes a second
    drop_after: int | None = None  # bytes of each answer
    status: str | None = None  # answered instead of the object
    headers: dict = field(default_factory=dict)
    gate: asyncio.Event | None = None  # awaited before answering


class FileServer:
    """An origin that counts what it sends. Like S3, it reads `+` in a path as a space."""

    def __init__(self):
        self.objects, self.default = {}, None
        self.targets, self.headers, self.requests, self.sent = [], [], Counter(), Counter()

    @asynccontextmanager
    async def serving(self):
        async with tcp_server(self._handle) as self.port:
            self.url = f"http://127.0.0.1:{self.port}"
            yield self

    async def _handle(self, reader, writer):
        while await self._answer((await reader.readuntil(b"\r\n\r\n")).decode(), writer):
            pass

    async def _answer(self, head, writer):
        """Returns whether the connection goes on."""
        target = head.split(" ")[1]
        name = unquote(target[1:].partition("?")[0].replace("+", " "))
        self.targets.append(target)
        self.headers.append(head)
        self.requests[name] += 1
        item = self.objects.get(name, self.default) or Stored(b"", status="404 Not Found")
        if item.gate:
            await item.gate.wait()
        body, status = memoryview(item.data), item.status or "200 OK"
        etag = item.etag() if callable(item.etag) else item.etag
        headers = {"ETag": etag, "Last-Modified": item.modified, **item.headers}
        if item.status:
            body = body[:0]
        elif (
            item.ranges and not item.chunked and (asked := re.search(r"(?i)\nrange: bytes=(\d+)-(\d*)", head))
        ):
            start, stop = int(asked[1]), min(int(asked[2] or len(body)) + 1, len(body))
            status = "206 Partial Content" if start < stop else "416 Range Not Satisfiable"
            headers["Content-Range"], body = f"bytes {start}-{stop - 1}/{len(body)}", body[start:stop]
        headers |= {"Transfer-Encoding": "chunked"} if item.chunked else {"Content-Length": len(body)}
        lines = "".join(f"{key}: {value}\r\n" for key, value in headers.items() if value is not None)
        writer.write(f"HTTP/1.1 {status}\r\n{lines}\r\n".encode())
        began, step = time.monotonic(), int(min(256 << 10, (item.rate or MIB * 20) / 20))
        for offset in range(0, len(body), step):
            if item.drop_after is not None and offset >= item.drop_after:
                return False
            chunk = bytes(body[offset : offset + step])
            writer.write(b"%x\r\n%s\r\n" % (len(chunk), chunk) if item.chunked else chunk)
            self.sent[name] += len(chunk)
            await writer.drain()
            await asyncio.sleep(began + (offset + step) / item.rate - time.monotonic() if item.rate else 0)
        writer.write(b"0\r\n\r\n" if item.chunked else b"")
        return True


class Proxy:
    """Stands before a port. ``tamper`` may change, delay or refuse each chunk of the answers."""

    def __init__(self, port):
        self.behind, self.tamper, self.sent = port, None, 0

    @asynccontextmanager
    async def serving(self):
        async with tcp_server(self._handle) as port:
            self.url = f"http://127.0.0.1:{port}"
            yield self

    async def _handle(self, client_reader, client_writer):
        reader, writer = await asyncio.open_connection("127.0.0.1", self.behind, limit=256 << 10)

        async def forward():
            with suppress(OSError):
                while data := await client_reader.read(1 << 16):
                    writer.write(data)

        async def answer():
            with suppress(OSError):
                while data := await reader.read(256 << 10):
                    client_writer.write(data := await self.tamper(data) if self.tamper else data)
                    self.sent += len(data)
                    await client_writer.drain()

        tasks = [asyncio.create_task(forward()), asyncio.create_task(answer())]
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                task.cancel()
            writer.transport.abort()


async def silence(_):
    await asyncio.Event().wait()


def crawl(rate):
    async def tamper(data):
        await asyncio.sleep(len(data) / rate)
        return data

    return tamper


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


class Download:
    """A client that reads only when it is told to, with a small buffer, as a slow network has."""

    async def start(self, url, name, headers=""):
        (sock := socket.socket()).setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 64 << 10)
        sock.connect(("127.0.0.1", int(url.rpartition(":")[2])))
        self._reader, self._writer = await asyncio.open_connection(sock=sock)
        self._writer.write(f"GET /objects/{name} HTTP/1.1\r\nHost: a\r\n{headers}\r\n".encode())
        self.head, self.body = (await self._reader.readuntil(b"\r\n\r\n")).decode(), b""
        self.status, self.length = int(self.head.split()[1]), int(re.search(r"Length: (\d+)", self.head)[1])
        return self

    async def read(self, size):
        self.body += await self._reader.readexactly(size)

    async def finish(self):
        """The whole body, or None if the answer was cut off."""
        try:
            await self.read(self.length - len(self.body))
        except (OSError, EOFError):
            return None
        finally:
            self.close()
        return self.body

    def close(self):
        self._writer.transport.abort()
