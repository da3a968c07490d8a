"""Bulk work on the event loop runs in short slices, so that a lookup never waits behind much of it."""

import asyncio
import math
import time
from collections.abc import Iterable
from typing import TypeVar

_T = TypeVar("_T")

# gRPC takes in one call at a time, over several turns of the loop, and all other calls queue behind it.
# So after a slice the work rests until calls have stopped coming and the loop has nothing else to do.
_SLICE_SECONDS, _TICK_SECONDS, _QUIET_LOAD = 0.003, 0.001, 0.5
_MOST_REST_PER_WORK, _LONGEST_REST_SECONDS = 4, 0.1
_AFTER_LOOKUP_SECONDS, _AFTER_AGENT_SECONDS = 0.002, 0.01  # by when a call that is behind it has come
MESSAGE_SECONDS = 0.0005  # about what gRPC then spends on the loop for a message that was queued


class TimeSlices:
    """One task at a time works inside ``async with``, in order of arrival, and calls ``pause`` often."""

    def __init__(self) -> None:
        self._lock = asyncio.Lock()
        self._worked, self._since = 0.0, 0.0
        self._lookups_until = self._agents_until = -math.inf

    def note_lookup(self) -> None:
        self._lookups_until = time.monotonic() + _AFTER_LOOKUP_SECONDS

    def note_agent(self) -> None:
        """If a crowd is behind it, lookups queue behind the crowd until all are in."""
        self._agents_until = time.monotonic() + _AFTER_AGENT_SECONDS

    async def __aenter__(self) -> None:
        await self._lock.acquire()
        self._since = time.monotonic()

    async def __aexit__(self, *_: object) -> None:
        try:
            await self.pause()
        finally:
            self._lock.release()

    async def pause(self, caused: float = 0.0) -> None:
        """Rest if the slice is used up. ``caused`` counts work that the last step has left for the loop."""
        self._worked += time.monotonic() - self._since + caused
        if self._worked > _SLICE_SECONDS:
            worked, self._worked = self._worked, 0.0
            await self._rest(min(_MOST_REST_PER_WORK * worked, _LONGEST_REST_SECONDS))
        self._since = time.monotonic()

    async def run(self, steps: Iterable[_T], caused: float = 0.0) -> list[_T]:
        """Take all the steps, with pauses between them."""
        results = []
        for result in steps:
            results.append(result)
            await self.pause(caused)
        return results

    async def _rest(self, most: float) -> None:
        began = now = time.monotonic()
        while True:
            before, used = now, time.thread_time()
            await asyncio.sleep(_TICK_SECONDS)
            now, used = time.monotonic(), time.thread_time() - used
            is_busy = used > _QUIET_LOAD * (now - before) or now < self._lookups_until
            has_crowd = now < min(self._agents_until, began + _LONGEST_REST_SECONDS)
            if not (has_crowd or (is_busy and now < began + most)):
                return
