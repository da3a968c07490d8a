"""The order in which a flight tries its sources, and when it gives up on one."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import TypeVar

from nearcopy_agent.decisions.pieces import PIECE_BYTES, piece_start
from nearcopy_agent.fetching.peers import Peer
from nearcopy_agent.fetching.sources import (
    BrokenError,
    BusyError,
    ChangedError,
    FetchError,
    MissingError,
    Source,
    StalledError,
    ThrottledError,
)
from nearcopy_agent.transfers.progress import Progress

_T = TypeVar("_T")

CRAWL_RATE = float(PIECE_BYTES)  # bytes a second; under this, a peer is compared with the next source
JUDGING_SECONDS = 2.0
_TICK_SECONDS = 0.25
_PAUSES = (0.25, 0.5, 1.0, 2.0, 4.0)  # between tries of an origin that fails in the middle of an answer
_LONGEST_PAUSE_SECONDS = 120.0  # that the origin may ask for, and such an answer still go on
_LITTLE_BYTES = 64 << 10


class _CrawlError(Exception):
    def __init__(self, rate: float) -> None:
        self.rate = rate


class SourceAttempts:
    """``take`` reads from one source and returns whether the flight is over. ``position`` is where it is."""

    def __init__(
        self, progress: Progress, take: Callable[[Source], Awaitable[bool]], position: Callable[[], int]
    ) -> None:
        self._progress, self._take, self._position = progress, take, position
        self._suspects: list[tuple[Peer, str]] = []  # blamed if another source then does well
        self._waiting, self._received = False, 0

    async def watched(self, arrival: Awaitable[_T]) -> _T:
        """Time spent here counts against the source. Time spent on readers or the disk does not."""
        self._waiting = True
        try:
            result = await arrival
        finally:
            self._waiting = False
        self._received += len(result) if isinstance(result, bytes) else 0
        return result

    def piece_took(self, source: Source, seconds: float) -> None:
        peers = self._progress.shared.peers
        if seconds < PIECE_BYTES / CRAWL_RATE / 2:
            while self._suspects:
                if (suspect := self._suspects.pop())[0] is not source:
                    peers.blame(*suspect)
            if isinstance(source, Peer):
                peers.node.health.served(source.holder.node)

    async def run(self, sources: Sequence[Source]) -> None:
        """Raises the origin's FetchError if no source will do."""
        queue, failure = [*sources], None
        slow: list[tuple[float, Source]] = []
        while queue or slow:
            if queue:
                source = queue.pop(0)
                best = max((rate for rate, _ in slow), default=0.0)
                floor = CRAWL_RATE if isinstance(source, Peer) and queue else best
            else:
                slow.sort(key=lambda entry: entry[0])
                source, floor = slow.pop()[1], 0.0
            try:
                return await self._persist(source, floor)
            except _CrawlError as crawl:
                slow.append((crawl.rate, source))
                if isinstance(source, Peer):
                    self._suspects.append((source, f"it crawled, at {crawl.rate:,.0f} bytes a second"))
            except FetchError as error:
                if self._progress.error or isinstance(error, ChangedError):
                    raise
                if not isinstance(source, Peer):
                    failure = error
                elif error.relayed and isinstance(error, MissingError | ThrottledError):
                    raise
                elif error.relayed:
                    self._suspects.append((source, "it cannot fetch from the origin"))
                    queue = [each for each in queue if not (isinstance(each, Peer) and each.is_owner)]
                elif not isinstance(error, MissingError | BusyError):
                    self._progress.shared.peers.blame(source, str(error))
        assert failure
        raise failure

    async def _persist(self, source: Source, floor: float) -> None:
        """Resume from one source for as long as that gets further."""
        pauses, is_peer = iter(_PAUSES), isinstance(source, Peer)
        furthest = self._position()
        while True:
            try:
                if await (self._take_watched(source, floor) if is_peer or floor else self._take(source)):
                    return
                error: FetchError = BrokenError("it was truncated")
            except (BrokenError, ThrottledError) as broken:
                error = broken
            gain, furthest = self._position() - furthest, max(furthest, self._position())
            if gain > 0 and not (is_peer and isinstance(error, StalledError)):
                pauses = iter(_PAUSES)
                await asyncio.sleep(0 if gain > _LITTLE_BYTES else 0.05)
                continue
            # Only a client in the middle of an answer cannot simply ask again.
            sending = any(cursor.sending for cursor in self._progress.cursors)
            pause = next(pauses, math.inf)
            pause = max(pause, error.seconds) if isinstance(error, ThrottledError) else pause
            if is_peer or not sending or isinstance(error, StalledError) or pause > _LONGEST_PAUSE_SECONDS:
                raise error
            await asyncio.sleep(pause)

    async def _take_watched(self, source: Source, floor: float) -> bool:
        verdict: Exception | None = None

        async def watch() -> None:
            nonlocal verdict
            verdict = await self._judge(source, floor)
            deadline.reschedule(0)

        try:
            async with asyncio.timeout(None) as deadline:
                watcher = asyncio.create_task(watch())
                try:
                    return await self._take(source)
                finally:
                    watcher.cancel()
        except TimeoutError:
            assert verdict
            raise verdict from None

    async def _judge(self, source: Source, floor: float) -> Exception:
        """Returns once the source has proved silent or slow. It counts ticks, so a stall here is no proof."""
        while True:
            self._received, waited = 0, 0.0
            while waited < JUDGING_SECONDS:
                await asyncio.sleep(_TICK_SECONDS)
                waited += _TICK_SECONDS * self._waiting
            rate = self._received / waited
            if rate and rate >= floor:
                continue
            if isinstance(source, Peer) and source.is_owner and await self._waits_for_origin(source):
                continue
            if rate or not isinstance(source, Peer):
                return _CrawlError(rate)
            return StalledError("it stalled, and timed out")

    async def _waits_for_origin(self, owner: Peer) -> bool:
        """An owner that answers, and lacks the piece too, is no slower than the origin would be."""
        piece, progress = piece_start(self._position()), self._progress
        with suppress(FetchError):
            began = time.monotonic()
            if not await owner.has_piece(progress.name, progress.info, piece):
                return True
            await asyncio.sleep(2 * _TICK_SECONDS + time.monotonic() - began)  # It may just have got it.
            return piece_start(self._position()) != piece or not self._waiting
        return False
