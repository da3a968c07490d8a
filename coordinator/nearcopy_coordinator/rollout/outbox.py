"""Messages on their way to one stream, already serialized, so that streams can share them."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

from nearcopy.errors import NearcopyError
from nearcopy.fleet.protocol.chunking import CHUNK_BYTES, MAX_TRANSFER_BYTES
from nearcopy.fleet.protocol.sync_messages import ProtocolError
from nearcopy_coordinator.rollout.time_slices import MESSAGE_SECONDS, TimeSlices

Snapshot = asyncio.Future[list[bytes]]  # done once a thread has encoded it

_MAX_BACKLOG = 4096  # messages
_STALLED_BACKLOG_BYTES = 8 << 20  # the most that is kept for a stream that has stopped reading
_LARGE_BYTES, _JOINED_BYTES = CHUNK_BYTES // 16, CHUNK_BYTES // 4
_SECONDS_PER_BYTE = 1e-9  # about what gRPC spends on the loop to copy a message


class Joinable(NamedTuple):
    """A message that means the same if it is concatenated with others of its kind, as protobuf allows."""

    data: bytes


class Outbox:
    """``patience`` is the seconds after which a write that has not ended counts as a stall."""

    def __init__(self, patience: float = math.inf) -> None:
        self.ended: asyncio.Future[NearcopyError | None] = asyncio.get_running_loop().create_future()
        self.sent_bytes = 0
        self.snapshots: set[Snapshot] = set()  # those that are not wholly written
        self._queue: deque[bytes | Joinable | Snapshot] = deque()
        self._backlog_bytes = 0  # in the queue, apart from snapshots
        self._filled, self._patience = asyncio.Event(), patience
        self._writing_since: float | None = None

    @property
    def is_empty(self) -> bool:
        return not (self._queue or self.snapshots)

    @property
    def is_stalled(self) -> bool:
        return self._writing_since is not None and time.monotonic() - self._writing_since >= self._patience

    def put(self, messages: Sequence[bytes] | Joinable | Snapshot) -> None:
        most_bytes = _STALLED_BACKLOG_BYTES if self.is_stalled else MAX_TRANSFER_BYTES
        if len(self._queue) > _MAX_BACKLOG or self._backlog_bytes > most_bytes:
            self.end_as_too_slow()
        if self.ended.done():
            return
        if isinstance(messages, asyncio.Future):
            self.snapshots.add(messages)
            self._queue.append(messages)
        elif isinstance(messages, Joinable):
            self._backlog_bytes += len(messages.data)
            self._queue.append(messages)
        else:
            self._backlog_bytes += sum(map(len, messages))
            self._queue.extend(messages)
        self._filled.set()

    async def write_all(
        self, write: Callable[[bytes], Awaitable[None]], turns: TimeSlices | None = None
    ) -> None:
        """Endless. With ``turns``, a write that is large or is shared by many streams waits for one."""
        while True:
            while not self._queue:
                self._filled.clear()
                await self._filled.wait()
            if isinstance(first := self._queue.popleft(), bytes):
                self._backlog_bytes -= len(first)
                await self._write(write, first, turns if len(first) > _LARGE_BYTES else None)
            elif isinstance(first, Joinable):
                await self._write(write, self._joined(first), turns)
            else:
                await self._write_snapshot(write, first, turns)
            del first  # or an idle stream would keep its snapshot

    def _joined(self, first: Joinable) -> bytes:
        """So a stream that is behind needs fewer writes, however many changes there were."""
        parts, size = [first.data], len(first.data)
        while size < _JOINED_BYTES and self._queue and isinstance(part := self._queue[0], Joinable):
            self._queue.popleft()
            parts.append(part.data)
            size += len(part.data)
        self._backlog_bytes -= size
        return b"".join(parts)

    async def _write_snapshot(
        self, write: Callable[[bytes], Awaitable[None]], snapshot: Snapshot, turns: TimeSlices | None
    ) -> None:
        for message in await asyncio.shield(snapshot):
            await self._write(write, message, turns)
        self.snapshots.discard(snapshot)

    async def _write(
        self, write: Callable[[bytes], Awaitable[None]], message: bytes, turns: TimeSlices | None
    ) -> None:
        if turns:
            async with turns:
                await turns.pause(MESSAGE_SECONDS + len(message) * _SECONDS_PER_BYTE)
        self.sent_bytes += len(message)
        self._writing_since = time.monotonic()
        await write(message)
        self._writing_since = None

    def end_as_too_slow(self) -> None:
        self.end(ProtocolError("the stream fell too far behind"))

    def end(self, error: NearcopyError | None) -> None:
        self._queue.clear()
        self.snapshots.clear()
        if not self.ended.done():
            self.ended.set_result(error)
