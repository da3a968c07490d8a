"""The latest chunks of a flight, in memory."""

import asyncio
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from nearcopy_agent import clock
from nearcopy_agent.decisions.budgets import Memory
from nearcopy_agent.decisions.sizes import PIECE_BYTES
from nearcopy_agent.transfers.cursors import Cursors

WINDOW_BYTES = 8 * PIECE_BYTES
# How long it waits for readers that lag. Those that it leaves behind get a flight of their own.
_LAG_PER_PIECE_SECONDS, _MOST_LAG_SECONDS = 0.04, 1.0


class Window:
    """It has the bytes from ``low`` to ``high``. Readers may have those before ``exposed``."""

    def __init__(self, start: int, memory: Memory, cursors: Cursors) -> None:
        self.high = start
        self.exposed = start
        self.size = 0  # the memory granted to it, beside one chunk
        self._memory = memory
        self._cursors = cursors
        self._chunks: deque[tuple[int, bytes]] = deque()  # with their offsets
        self._patience = _MOST_LAG_SECONDS

    @property
    def low(self) -> int:
        return self._chunks[0][0] if self._chunks else self.high

    def chunk_at(self, offset: int) -> memoryview | None:
        if self.low <= offset < self.exposed:
            for start, chunk in reversed(self._chunks):
                if start <= offset:
                    return memoryview(chunk)[offset - start :]
        return None

    def whole(self, size: int) -> bytes | None:
        """The object, if all of it is here."""
        if self.low == 0 and self.exposed == size:
            return b"".join([chunk for _, chunk in self._chunks])
        return None

    def widen(self, size: int, *, for_small_object: bool = False) -> None:
        """If the budget allows."""
        if self._memory.take(size, for_small_object=for_small_object):
            self.size += size

    def add(self, chunk: bytes) -> None:
        self._chunks.append((self.high, chunk))
        self.high += len(chunk)

    def expose(self) -> None:
        self.exposed = self.high
        self._cursors.arrived.notify()

    def cut_back(self, offset: int) -> None:
        """To the start of a chunk."""
        self.high = offset
        self.exposed = offset
        while self._chunks and self._chunks[-1][0] >= offset:
            self._chunks.pop()

    def clear(self) -> None:
        self._chunks.clear()

    def release(self) -> None:
        self._memory.give_back(self.size)
        self.size = 0
        self.clear()

    async def make_way(self, size: int, is_on_drive: Callable[[int], bool]) -> None:
        """Drop old chunks until ``size`` more bytes fit."""
        while self._chunks and self.high - self.low + size > self.size:
            start, chunk = self._chunks[0]
            earned = _LAG_PER_PIECE_SECONDS * len(chunk) / PIECE_BYTES
            self._patience = min(self._patience + earned, _MOST_LAG_SECONDS)
            if not is_on_drive(start // PIECE_BYTES):
                await self._wait_for_readers(start, min(start + len(chunk), self.exposed))
            self._chunks.popleft()

    async def _wait_for_readers(self, start: int, stop: int) -> None:
        began = clock.now()
        with suppress(TimeoutError):
            async with asyncio.timeout(self._patience):
                while any(start <= cursor.offset < min(stop, cursor.stop) for cursor in self._cursors):
                    await self._cursors.moved.wait()
        self._patience = max(self._patience - (clock.now() - began), 0)
