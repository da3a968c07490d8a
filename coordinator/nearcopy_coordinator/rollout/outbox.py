"""Messages on their way to one stream, already serialized, so that streams can share them."""

import asyncio
from collections import deque
from collections.abc import Sequence

from nearcopy.errors import NearcopyError
from nearcopy.fleet.protocol.sync_messages import ProtocolError

Messages = Sequence[bytes] | asyncio.Future[list[bytes]]  # a future, while a thread encodes them

_MAX_BACKLOG = 4096  # messages


class Outbox:
    def __init__(self) -> None:
        self.ended: asyncio.Future[NearcopyError | None] = asyncio.get_running_loop().create_future()
        self.sent_bytes = 0
        self._queue: deque[bytes | asyncio.Future[list[bytes]]] = deque()
        self._filled = asyncio.Event()

    @property
    def is_empty(self) -> bool:
        return not self._queue

    def put(self, messages: Messages) -> None:
        if len(self._queue) > _MAX_BACKLOG:
            self.end(ProtocolError("the stream fell too far behind"))
        if not self.ended.done():
            self._queue.extend([messages] if isinstance(messages, asyncio.Future) else messages)
            self._filled.set()

    async def get(self) -> bytes:
        while True:
            while not self._queue:
                self._filled.clear()
                await self._filled.wait()
            if isinstance(first := self._queue.popleft(), bytes):
                self.sent_bytes += len(first)
                return first
            self._queue.extendleft(reversed(await asyncio.shield(first)))

    def end(self, error: NearcopyError | None) -> None:
        self._queue.clear()
        if not self.ended.done():
            self.ended.set_result(error)
