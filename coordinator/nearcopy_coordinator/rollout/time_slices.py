"""Bulk work on the event loop runs in short slices, so that a lookup never waits behind much of it."""

import asyncio
import time
from collections.abc import Iterable

# A call takes several turns of the loop. The rest lets it take them all, where a bare yield would allow one.
_SLICE_SECONDS, _REST_SECONDS = 0.004, 0.001
MESSAGE_SECONDS = 0.0005  # about what gRPC then spends on the loop for a message that was queued


class TimeSlices:
    """One task at a time works inside ``async with``, in order of arrival, and calls ``pause`` often."""

    def __init__(self) -> None:
        self._lock = asyncio.Lock()
        self._worked, self._since = 0.0, 0.0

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
            self._worked = 0.0
            await asyncio.sleep(_REST_SECONDS)
        self._since = time.monotonic()

    async def run(self, steps: Iterable[object], caused: float = 0.0) -> None:
        """Take all the steps, with pauses between them."""
        for _ in steps:
            await self.pause(caused)
