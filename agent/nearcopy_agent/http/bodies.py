"""A request's body, which is read from the client only as fast as the handler takes it."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Callable

_BUFFER_BYTES = 256 << 10


class RequestBody:
    """The connection adds to it. ``set_reading`` pauses and resumes the connection."""

    def __init__(
        self,
        length: int | None,
        seconds: float,
        set_reading: Callable[[bool], None],
        invite: Callable[[], None],
    ) -> None:
        self.length = length  # None if it comes in chunks
        self.is_complete = length == 0
        self._seconds, self._set_reading, self._invite = seconds, set_reading, invite
        self._parts: deque[bytes] = deque()
        self._waiting = self._received = self._before_chunk = 0
        self._arrived = asyncio.Event()

    def add(self, data: bytes) -> None:
        self._parts.append(data)
        self._waiting, self._received = self._waiting + len(data), self._received + len(data)
        self.is_complete = self._received == self.length
        self._arrived.set()
        if self._waiting > _BUFFER_BYTES:
            self._set_reading(False)

    def end_chunk(self) -> None:
        self.is_complete, self._before_chunk = self._received == self._before_chunk, self._received
        self._arrived.set()

    async def __aiter__(self) -> AsyncIterator[bytes]:
        """Raises TimeoutError if the client stops sending."""
        self._invite()
        while self._parts or not self.is_complete:
            if self._parts:
                self._waiting -= len(part := self._parts.popleft())
                yield part
            else:
                self._arrived.clear()
                self._set_reading(True)
                async with asyncio.timeout(self._seconds):
                    await self._arrived.wait()
