"""The order in which a flight tries its sources, and when it gives up on one."""

import asyncio
import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from nearcopy_agent import clock
from nearcopy_agent.decisions.pieces import piece_start
from nearcopy_agent.decisions.sizes import PIECE_BYTES
from nearcopy_agent.fetching.peer import Peer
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
from nearcopy_agent.transfers.cursors import Cursors
from nearcopy_agent.transfers.flight import Flight
from nearcopy_agent.transfers.life import Life
from nearcopy_agent.transfers.routing import SourceRouting

CRAWL_RATE = float(PIECE_BYTES)  # bytes a second; under this, a peer is compared with the next source
JUDGING_SECONDS = 2.0
_TICK_SECONDS = 0.25
_PAUSES = (0.25, 0.5, 1.0, 2.0, 4.0)  # between tries of an origin that fails in the middle of an answer
_LONGEST_PAUSE_SECONDS = 120.0  # that the origin may ask for, and such an answer still go on
_LITTLE_BYTES = PIECE_BYTES // 16


class _CrawlError(Exception):
    def __init__(self, rate: float) -> None:
        self.rate = rate


class SourceAttempts:
    def __init__(self, flight: Flight, routing: SourceRouting, cursors: Cursors, life: Life) -> None:
        self._flight = flight
        self._routing = routing
        self._cursors = cursors
        self._life = life
        self._suspects: list[tuple[Peer, str]] = []  # blamed if another source then does well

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
                _, source = slow.pop()
                floor = 0.0
            try:
                return await self._persist(source, floor)
            except _CrawlError as crawl:
                slow.append((crawl.rate, source))
                if isinstance(source, Peer):
                    self._suspects.append((source, f"it crawled, at {crawl.rate:,.0f} bytes a second"))
            except FetchError as error:
                if self._life.error or isinstance(error, ChangedError):
                    raise
                if not isinstance(source, Peer):
                    failure = error
                elif error.relayed and isinstance(error, MissingError | ThrottledError):
                    raise
                elif error.relayed:
                    self._suspects.append((source, "it cannot fetch from the origin"))
                    queue = [each for each in queue if not (isinstance(each, Peer) and each.is_owner)]
                elif not isinstance(error, MissingError | BusyError):
                    self._routing.blame(source, str(error))
        assert failure
        raise failure

    def _piece_took(self, source: Source, seconds: float) -> None:
        if seconds >= PIECE_BYTES / CRAWL_RATE / 2:
            return
        suspects, self._suspects = self._suspects, []
        for peer, reason in suspects:
            if peer is not source:
                self._routing.blame(peer, reason)
        self._routing.served_well(source)

    async def _take(self, source: Source) -> bool:
        return await self._flight.take(source, partial(self._piece_took, source))

    async def _persist(self, source: Source, floor: float) -> None:
        """Resume from one source for as long as that gets further."""
        pauses, is_peer = iter(_PAUSES), isinstance(source, Peer)
        furthest = self._flight.position
        while True:
            try:
                if await (self._take_watched(source, floor) if is_peer or floor else self._take(source)):
                    return
                error: FetchError = BrokenError("it was truncated")
            except (BrokenError, ThrottledError) as broken:
                error = broken
            gain = self._flight.position - furthest
            furthest += max(gain, 0)
            if gain > 0 and not (is_peer and isinstance(error, StalledError)):
                pauses = iter(_PAUSES)
                await asyncio.sleep(0 if gain > _LITTLE_BYTES else 0.05)
                continue
            pause = max(next(pauses, math.inf), error.seconds if isinstance(error, ThrottledError) else 0)
            # Only a client in the middle of an answer cannot simply ask again.
            is_worth_it = self._cursors.any_has_sent and pause <= _LONGEST_PAUSE_SECONDS
            if is_peer or isinstance(error, StalledError) or not is_worth_it:
                raise error
            await asyncio.sleep(pause)

    async def _take_watched(self, source: Source, floor: float) -> bool:
        async def watch() -> Exception:
            verdict = await self._judge(source, floor)
            deadline.reschedule(0)
            return verdict

        try:
            async with asyncio.timeout(None) as deadline:
                watcher = asyncio.create_task(watch())
                try:
                    return await self._take(source)
                finally:
                    watcher.cancel()
        except TimeoutError:
            raise watcher.result() from None

    async def _judge(self, source: Source, floor: float) -> Exception:
        """Returns once the source has proved silent or slow. It counts ticks, so a stall here is no proof."""
        flight = self._flight
        while True:
            before, waited = flight.received, 0.0
            while waited < JUDGING_SECONDS:
                await asyncio.sleep(_TICK_SECONDS)
                waited += _TICK_SECONDS * flight.is_waiting
            rate = (flight.received - before) / waited
            if rate and rate >= floor:
                continue
            if isinstance(source, Peer) and source.is_owner and await self._waits_for_origin(source):
                continue
            if rate or not isinstance(source, Peer):
                return _CrawlError(rate)
            return StalledError("it stalled, and timed out")

    async def _waits_for_origin(self, owner: Peer) -> bool:
        """An owner that answers, and lacks the piece too, is no slower than the origin would be."""
        flight, began = self._flight, clock.now()
        piece = piece_start(flight.position)
        with suppress(FetchError):
            if not await self._routing.owner_has_piece(owner, piece):
                return True
            await asyncio.sleep(2 * _TICK_SECONDS + clock.now() - began)  # It may just have got it.
            return piece_start(flight.position) != piece or not flight.is_waiting
        return False
