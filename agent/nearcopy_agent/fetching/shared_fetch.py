"""Passing on an object that this node does not hold. Concurrent misses share one fetch."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, aclosing, asynccontextmanager, contextmanager
from dataclasses import replace
from functools import partial

from nearcopy.fleet.protocol.sync_messages import ObjectInfo
from nearcopy_agent.fetching.checked_body import Body, FetchError, Source, checked
from nearcopy_agent.metrics import Counts

# An object up to this size is checked whole before any of it is sent. A larger one streams
# through a window of this size, and readers can join until the window first moves.
WINDOW_BYTES = 4 << 20
_MAX_RELAYS = 256
_LAGGARD_SECONDS = 10.0


class Relay:
    """One fetch, read by any number of requests. It touches no disk itself, so it needs no quota."""

    def __init__(self, info: ObjectInfo) -> None:
        self.kind, self.info = "", info
        self.source: Source | None = None
        self._body: Body | None = None  # set once no other source can take over
        self._error: FetchError | None = None
        self._done = False
        self._chunks: deque[bytes] = deque()
        self._buffered = 0
        self._dropped = 0  # how many chunks have left the window
        self._positions: dict[object, int] = {}  # each reader's next chunk
        self._changed = asyncio.Event()

    @property
    def joinable(self) -> bool:
        return not self._dropped and self._error is None

    def join(self, reader: object) -> None:
        self._positions[reader] = 0

    def leave(self, reader: object) -> bool:
        """Returns whether any reader is left."""
        self._positions.pop(reader, None)
        self._notify()
        return bool(self._positions)

    async def head(self) -> Body:
        while self._body is None:
            if self._error:
                raise self._error
            await self._changed.wait()
        return self._body

    async def read(self, reader: object, start: int, stop: int | None) -> AsyncIterator[bytes]:
        """Some of the bytes. The last of them wait for the checks, so a wrong answer never completes."""
        body = await self.head()
        offset, last = body.part[0] if body.part else 0, b""
        must_see_all = bool(self.info.sha256) or stop == body.size or stop is None
        while must_see_all or offset < (stop or 0):
            if (chunk := await self._next(reader)) is None:
                break
            if piece := chunk[max(start - offset, 0) : None if stop is None else max(stop - offset, 0)]:
                if last:
                    yield last
                last = piece
            offset += len(chunk)
        yield last

    async def _next(self, reader: object) -> bytes | None:
        while True:
            if self._error or reader not in self._positions:
                raise self._error or FetchError("the reader fell too far behind the others")
            if (index := self._positions[reader] - self._dropped) < len(self._chunks):
                self._positions[reader] += 1
                if self._buffered > WINDOW_BYTES:
                    self._notify()
                return self._chunks[index]
            if self._done:
                return None
            await self._changed.wait()

    async def pump(self, name: str, byte_range: str, sources: Sequence[Source], counts: Counts) -> None:
        error = FetchError("the fetch was interrupted")
        try:
            for source in sources:
                try:
                    await self._take_from(source, name, byte_range, counts)
                    return
                except FetchError as failure:
                    error = failure
                    if self._body:
                        return
        finally:
            self._error = None if self._done else error
            self._notify()

    async def _take_from(self, source: Source, name: str, byte_range: str, counts: Counts) -> None:
        self.kind, self._chunks, self._buffered = source.kind, deque(), 0
        self.source = source
        async with (
            source.open(name, self.info, byte_range) as body,
            aclosing(checked(body, self.info)) as chunks,
        ):
            body.sha256 = body.sha256 or self.info.sha256
            async for chunk in chunks:
                counts.fetched_bytes[source.kind] += len(chunk)
                self._chunks.append(chunk)
                self._buffered += len(chunk)
                if self._body or self._buffered > WINDOW_BYTES:
                    self._body = body
                    self._notify()
                    await self._slide()
            self._body, self._done = body, True

    async def _slide(self) -> None:
        while self._buffered > WINDOW_BYTES:
            if min(self._positions.values(), default=0) > self._dropped:
                self._buffered -= len(self._chunks.popleft())
                self._dropped += 1
                continue
            try:
                async with asyncio.timeout(_LAGGARD_SECONDS):
                    await self._changed.wait()
            except TimeoutError:  # A reader that has stopped must not hold up the others.
                ahead = {reader: at for reader, at in self._positions.items() if at > self._dropped}
                self._positions = ahead or self._positions

    def _notify(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()


class Tee:
    """A relay as the source of a copy, so that a miss that is kept is fetched once. It must be closed."""

    def __init__(self, relay: Relay, seat: Callable[[object], AbstractContextManager[Relay]]) -> None:
        self.kind, self._relay, self._stack = relay.kind, relay, ExitStack()
        self._stack.enter_context(seat(self))

    @asynccontextmanager
    async def open(self, name: str, info: ObjectInfo, byte_range: str = "") -> AsyncIterator[Body]:
        with self._stack:
            yield replace(await self._relay.head(), chunks=self._relay.read(self, 0, None), framed=True)

    def close(self) -> None:
        self._stack.close()


class Relays:
    def __init__(self, sources: Callable[[str], Sequence[Source]], counts: Counts) -> None:
        self._sources, self._counts = sources, counts
        self._latest: dict[Hashable, Relay] = {}
        self._pumps: dict[Relay, asyncio.Task[None]] = {}
        self._slots = asyncio.Semaphore(_MAX_RELAYS)

    @contextmanager
    def reading(self, reader: object, name: str, info: ObjectInfo, byte_range: str) -> Iterator[Relay]:
        """Join the fetch in progress, or start one. It ends when its last reader leaves."""
        key = name, info, byte_range
        if (relay := self._latest.get(key)) is None or not relay.joinable:
            relay = self._latest[key] = Relay(info)
            self._pumps[relay] = asyncio.create_task(self._pump(relay, name, byte_range))
        with self._seat(relay, key, reader):
            yield relay

    def tee(self, relay: Relay, name: str, byte_range: str) -> Tee:
        """Only for a relay that is joinable, and has a reader."""
        return Tee(relay, partial(self._seat, relay, (name, relay.info, byte_range)))

    @contextmanager
    def _seat(self, relay: Relay, key: Hashable, reader: object) -> Iterator[Relay]:
        relay.join(reader)
        try:
            yield relay
        finally:
            if not relay.leave(reader) and relay in self._pumps:
                self._pumps.pop(relay).cancel()
                if self._latest.get(key) is relay:
                    del self._latest[key]

    async def _pump(self, relay: Relay, name: str, byte_range: str) -> None:
        async with self._slots:
            await relay.pump(name, byte_range, self._sources(name), self._counts)
