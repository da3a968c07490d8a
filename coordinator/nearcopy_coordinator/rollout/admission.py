"""Lets agents in a few at a time, so that their inventories do not crowd out those already connected."""

import asyncio
from collections.abc import AsyncIterator, Hashable
from contextlib import asynccontextmanager

from nearcopy_coordinator.errors import UnavailableError

_PLACES = 32
_HOLD_SECONDS = 2.0  # after which an agent that is slow with its inventory makes way for the next


class AdmissionQueue:
    def __init__(self) -> None:
        self._free = asyncio.Semaphore(_PLACES)
        self._holders: dict[Hashable, asyncio.TimerHandle] = {}
        self._queued, self._closed = 0, False

    @property
    def is_crowded(self) -> bool:
        return self._queued > 0

    @asynccontextmanager
    async def place(self, holder: Hashable) -> AsyncIterator[None]:
        """Wait for a place, and hold it until ``leave`` is called, the time is up or the block ends."""
        self._queued += 1
        try:
            await self._free.acquire()
        finally:
            self._queued -= 1
        self._holders[holder] = asyncio.get_running_loop().call_later(_HOLD_SECONDS, self.leave, holder)
        try:
            if self._closed:
                raise UnavailableError("the coordinator is stopping")
            yield
        finally:
            self.leave(holder)

    def leave(self, holder: Hashable) -> None:
        if timer := self._holders.pop(holder, None):
            timer.cancel()
            self._free.release()

    def close(self) -> None:
        self._closed = True
