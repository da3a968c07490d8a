"""A request's body, which is read from the client only as fast as the handler takes it."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import contextmanager

_BUFFER_BYTES = 256 << 10


class BadRequestError(Exception):
    """The client is at fault, and the server tells it so. No OSError, which would blame an upstream."""

    def __init__(self, status: int, reason: str) -> None:
        super().__init__(reason)
        self.status = status


class RequestBody:
    """The parser adds to it. ``set_reading`` pauses and resumes the connection.

    ``invite`` tells a client that waits for `100 Continue` to begin.
    """

    def __init__(
        self,
        length: int | None,
        seconds: float,
        set_reading: Callable[[bool], None],
        invite: Callable[[], Awaitable[None]] | None,
    ) -> None:
        self.length = length  # None if it comes in chunks
        self.fault: BadRequestError | None = None
        self._seconds, self._set_reading, self._invite = seconds, set_reading, invite
        self._parts: deque[bytes] = deque()
        self._waiting_bytes = 0
        self._is_complete = False
        self._changed = asyncio.Event()
        self._on_fault: Callable[[], None] | None = None

    def add(self, data: bytes) -> None:
        self._parts.append(data)
        self._waiting_bytes += len(data)
        self._changed.set()
        if self._waiting_bytes > _BUFFER_BYTES:
            self._set_reading(False)

    def complete(self) -> None:
        self._is_complete = True
        self._changed.set()

    def fail(self, fault: BadRequestError) -> None:
        if self.fault:
            return
        self.fault = fault
        self._changed.set()
        if self._on_fault:
            self._on_fault()

    @contextmanager
    def on_fault(self, action: Callable[[], None]) -> Iterator[None]:
        self._on_fault = action
        try:
            yield
        finally:
            self._on_fault = None

    async def __aiter__(self) -> AsyncIterator[bytes]:
        """Raises BadRequestError, and nothing else, if the client does not send it all."""
        try:
            if self._invite:
                await self._invite()
            while not self.fault:
                if self._parts:
                    part = self._parts.popleft()
                    self._waiting_bytes -= len(part)
                    yield part
                elif self._is_complete:
                    return
                else:
                    await self._wait_for_more()
        except TimeoutError:
            self.fail(BadRequestError(408, "the request's body stalled"))
        except OSError:
            self.fail(BadRequestError(400, "the request's body ended early"))
        assert self.fault
        raise self.fault

    async def _wait_for_more(self) -> None:
        self._changed.clear()
        self._set_reading(True)
        async with asyncio.timeout(self._seconds):
            await self._changed.wait()
