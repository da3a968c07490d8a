"""Bulk work on the event loop runs in short slices, so that a lookup never waits behind much of it."""

import asyncio
import math
import time
from collections.abc import Iterable

# gRPC takes in one call for each turn of the loop, and a call takes several more. So a slice is followed
# by a rest of many turns, where a bare yield would allow one.
_SLICE_SECONDS, _REST_PER_WORK = 0.003, 0.5
_QUIET_SECONDS, _LONGEST_REST_SECONDS = 0.01, 0.1
MESSAGE_SECONDS = 0.0005  # about what gRPC then spends on the loop for a message that was queued


class TimeSlices:
    """One task at a time works inside ``async with``, in order of arrival, and calls ``pause`` often."""

    def __init__(self) -> None:
        self._lock = asyncio.Lock()
        self._worked, self._since = 0.0, 0.0
        self._arrived = -math.inf

    def note_arrival(self) -> None:
        """An agent has called. If a crowd is behind it, lookups queue behind the crowd until all are in."""
        self._arrived = time.monotonic()

    async def __aenter__(self) -> None:
        await self._lock.acquire()
        self._since = time.thread_time()

    async def __aexit__(self, *_: object) -> None:
        try:
            await self.pause()
        finally:
            self._lock.release()

    async def pause(self, caused: float = 0.0) -> None:
        """Rest if the slice is used up. ``caused`` counts work that the last step has left for the loop."""
        self._worked += time.thread_time() - self._since + caused
        if self._worked > _SLICE_SECONDS:
            worked, self._worked, latest = self._worked, 0.0, time.monotonic() + _LONGEST_REST_SECONDS
            await asyncio.sleep(min(_REST_PER_WORK * worked, _LONGEST_REST_SECONDS))
            while time.monotonic() < min(self._arrived + _QUIET_SECONDS, latest):
                await asyncio.sleep(_QUIET_SECONDS)
        self._since = time.thread_time()

    async def run(self, steps: Iterable[object], caused: float = 0.0) -> None:
        """Take all the steps, with pauses between them."""
        for _ in steps:
            await self.pause(caused)
