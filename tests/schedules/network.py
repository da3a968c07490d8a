"""A network in memory, in place of ``HttpClient``, and an origin on it. Both misbehave by lot."""

import asyncio
import re
from collections import deque
from dataclasses import dataclass

from nearcopy_agent.decisions.sizes import PIECE_BYTES
from nearcopy_agent.http.client import TruncatedError
from nearcopy_agent.http.messages import CutOffError, FilePart, HttpRequest, Response
from nearcopy_agent.signals import Signal

ERROR_PAGE = b"Sorry, something went wrong."
_BUFFER_BYTES = 2 * PIECE_BYTES


def request_for(method, target, headers, *, secure):
    return HttpRequest(method, target, {k.lower(): v for k, v in headers.items()}, "", secure, True, False)


async def body_of(response):
    """The chunks of a response, as the server would send them."""
    if not hasattr(response.body, "aclose"):
        yield bytes(response.body)
        return
    try:
        async for part in response.body:
            yield (
                part.descriptor.peek(part.offset, part.length) if isinstance(part, FilePart) else bytes(part)
            )
    finally:
        await response.body.aclose()


class Answer:
    """One exchange: a task that serves it, and a bounded buffer from which the client reads."""

    def __init__(self, network, host, request, seconds):
        self.status, self.headers, self.length, self.chunked = 0, {}, None, False
        self._network, self._host, self._seconds = network, host, seconds
        self._chunks, self._buffered, self._is_complete = deque(), 0, False
        self._changed = Signal()
        self._task = asyncio.create_task(self._serve(network.servers[host], request))
        self._task.add_done_callback(self._ended)
        network.serving[host][self._task] = None

    async def head(self):
        await self._wait(lambda: self.status)
        if not self.status:
            raise ConnectionResetError

    async def read(self, limit):
        await self._wait(lambda: self._chunks)
        if not self._chunks and not self._is_complete:
            raise TruncatedError
        chunk = self._chunks.popleft() if self._chunks else b""
        if len(chunk) > limit:
            self._chunks.appendleft(chunk[limit:])
        self._buffered -= min(len(chunk), limit)
        self._changed.notify()
        return chunk[:limit]

    def close(self):
        self._task.cancel()

    async def _wait(self, condition):
        if not (condition() or self._task.done()):
            async with asyncio.timeout(self._seconds):
                while not (condition() or self._task.done()):
                    await self._changed.wait()

    def _ended(self, task):
        del self._network.serving[self._host][task]
        self._changed.notify()
        if not task.cancelled() and not isinstance(task.exception(), CutOffError | None):
            raise task.exception()

    async def _serve(self, handle, request):
        await self._network.pass_through(self._host, b"")
        response, sent = await handle(request), 0
        chunks, last = body_of(response), b""
        try:
            self.headers = {name.lower(): value for name, value in response.headers.items()}
            self.length = int(self.headers["content-length"]) if "content-length" in self.headers else None
            self.chunked, self.status = self.length is None, response.status
            self._changed.notify()
            if request.method == "GET":
                async for chunk in chunks:
                    sent += len(chunk)
                    if sent == self.length:  # The server holds the end back until the body has ended.
                        last += chunk
                    else:
                        await self._send(chunk)
                assert self.length in (None, sent), "the body differs in length from its head"
                await self._send(last)
            self._is_complete = True
        finally:
            await chunks.aclose()
            response.end(sent)

    async def _send(self, chunk):
        while chunk:
            cut = self._network.random.choice((len(chunk), PIECE_BYTES, PIECE_BYTES, 700))
            part, chunk = await self._network.pass_through(self._host, chunk[:cut]), chunk[cut:]
            self._chunks.append(part)
            self._buffered += len(part)
            self._changed.notify()
            while self._buffered >= _BUFFER_BYTES:
                await self._changed.wait()


class Network:
    def __init__(self, random, faults):
        self.random, self.servers, self.serving = random, {}, {}
        self.chance, self.delay, self.corrupts, self._faults = 0.0, 0.0, False, faults

    def listen(self, host, handle):
        self.servers[host] = handle
        self.serving.setdefault(host, {})

    def unplug(self, host):
        """Returns the tasks that were serving."""
        del self.servers[host]
        return self.cut(host)

    def cut(self, host):
        for task in self.serving[host]:
            task.cancel()
        return [*self.serving[host]]

    async def request(self, method, url, headers, seconds):
        if url.endpoint.host not in self.servers:
            raise ConnectionRefusedError
        request = request_for(method, url.target, headers, secure=self.random.random() < 0.5)
        answer = Answer(self, url.endpoint.host, request, seconds)
        try:
            await answer.head()
        except BaseException:
            answer.close()
            raise
        return answer

    async def pass_through(self, host, data):
        """The origin's bytes are never corrupted, since without a digest nothing could tell."""
        random = self.random
        if random.random() >= self.chance:
            if random.random() < 0.5 and self.delay:
                await asyncio.sleep(self.delay)
            return data
        fault = random.choice(("cut", "cut", "slow", "slow", "stall", "corrupt"))
        if fault == "corrupt" and not (self.corrupts and host != "origin" and data):
            return data
        self._faults[f"network {fault}"] += 1
        if fault == "cut":
            raise CutOffError
        if fault == "corrupt":
            return bytes([data[0] ^ 1]) + data[1:]
        await asyncio.sleep(random.uniform(0.05, 1) if fault == "slow" else 4)
        return data


@dataclass
class Stored:
    versions: list
    manner: str  # plain, bare, replicas, rangeless or chunked
    current: int = 0
    refusal: str = ""


class Origin:
    def __init__(self, random):
        self.objects, self._random = {}, random

    async def handle(self, request):
        item = self.objects[request.target[1:]]
        if item.refusal == "error page":
            return Response(
                200, {"Content-Length": str(len(ERROR_PAGE)), "Cache-Control": "no-store"}, ERROR_PAGE
            )
        if item.refusal:
            pause = {"Retry-After": "1"} if item.refusal == "429" else {}
            return Response(int(item.refusal), {"Content-Length": "0", **pause})
        data, status, headers = item.versions[item.current], 200, {}
        if item.manner != "bare":
            replica = self._random.choice("ab") if item.manner == "replicas" else ""
            headers["ETag"] = f'"{item.current}{replica}"'
        asked = re.fullmatch(r"bytes=(\d+)-(\d*)", request.headers.get("range", ""))
        if asked and item.manner not in ("rangeless", "chunked"):
            start, stop = int(asked[1]), min(int(asked[2] or len(data)) + 1, len(data))
            headers["Content-Range"] = f"bytes {start}-{stop - 1}/{len(data)}"
            data, status = data[start:stop], 206 if start < stop else 416
        if item.manner != "chunked":
            headers["Content-Length"] = str(len(data))
        return Response(status, headers, data)
