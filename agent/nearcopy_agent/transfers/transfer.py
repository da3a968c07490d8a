"""Starts the flights that an object's readers need."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable
from typing import TypeVar

from nearcopy_agent.decisions.pieces import PIECE_BYTES, SMALL_BYTES, piece_start
from nearcopy_agent.fetching.peers import Candidates, Peer
from nearcopy_agent.fetching.sources import FetchError, Source
from nearcopy_agent.transfers.flight import Flight
from nearcopy_agent.transfers.progress import Cursor, Progress, Role

_T = TypeVar("_T")

STRIPE_BYTES = SMALL_BYTES  # what one holder is asked for at a time, where there are several
_MAX_STRIPES = 4
_NEAR = 2.0  # Holders share a read if they are at most so many times as far as the nearest.
_CANDIDATES_SECONDS = 1.0


class Transfer:
    def __init__(self, progress: Progress) -> None:
        self.progress, self.flights = progress, list[Flight]()
        self.seeder: Peer | None = None
        self._tasks: dict[Flight, asyncio.Task[None]] = {}
        self._candidates: tuple[float, Candidates] | None = None
        self._is_first, self._striped = True, False

    async def wait(self, cursor: Cursor, ready: Callable[[], _T | None]) -> _T:
        """Have the byte at the cursor fetched, until ``ready`` gives something."""
        progress, awaited = self.progress, None
        while True:
            if progress.error:
                raise progress.error
            if (result := ready()) is not None:
                return result
            if awaited and awaited.error:
                raise awaited.error
            awaited = self._flight_for(cursor) or self._launch(cursor, piece_start(cursor.offset))
            if cursor.flight is not awaited:
                cursor.flight = awaited
                progress.moved.notify()
            await progress.arrived.wait()

    def look_ahead(self, cursor: Cursor) -> None:
        """Start stripes for the pieces that the reader will want next."""
        progress = self.progress
        if progress.width == 1 or not (progress.draft and progress.draft.file and progress.is_identified):
            return
        offset, reach = piece_start(cursor.offset), min(progress.reach(cursor), progress.pieces.end)
        while len(self._tasks) < progress.width and progress.current and not progress.disk_error:
            offset = progress.pieces.first_missing(offset // PIECE_BYTES) * PIECE_BYTES
            if offset >= reach or not all(flight.on_disk for flight in self._tasks):
                return
            covering = (f for f in self._tasks if piece_start(f.position) <= offset < f.stop)
            offset = (next(covering, None) or self._launch(cursor, offset)).stop

    def tidy(self) -> None:
        """Free the memory of flights that have ended, once no reader is in it."""
        if self.progress.is_small:
            return
        for flight in [flight for flight in self.flights if flight.ended]:
            if not any(flight.low <= cursor.offset < flight.exposed for cursor in self.progress.cursors):
                flight.release()
                self.flights.remove(flight)

    def stop(self) -> list[asyncio.Task[None]]:
        """Cancel the flights, and return their tasks, which have yet to end."""
        self._candidates, self._is_first = None, True
        for task in self._tasks.values():
            task.cancel()
        return [*self._tasks.values()]

    def release(self) -> None:
        for flight in self.flights:
            flight.release()
        self.flights.clear()

    def _flight_for(self, cursor: Cursor) -> Flight | None:
        if self.progress.draft is None:  # The first answer describes the object for all.
            return next(iter(self._tasks), None)
        coming = [f for f in self._tasks if f.will_bring(cursor.offset, to_disk=cursor.to_disk)]
        return max(coming, key=lambda flight: flight.position, default=None)

    def _launch(self, cursor: Cursor, start: int) -> Flight:
        self.tidy()
        stop = cursor.stop
        if self.progress.draft:
            stop = min(stop, self.progress.pieces.first_stored(start // PIECE_BYTES + 1) * PIECE_BYTES)
            later = (
                piece_start(f.position)
                for f in self._tasks
                if f.on_disk and f.position >= start + PIECE_BYTES
            )
            stop = min([stop, *later])
        if self._striped:
            stop = min(stop, start + STRIPE_BYTES)
        self.flights.append(flight := Flight(self.progress, start, stop))
        self._tasks[flight] = task = asyncio.create_task(self._fly(flight, cursor))
        task.add_done_callback(lambda _: self._landed(flight, task))
        return flight

    async def _fly(self, flight: Flight, cursor: Cursor) -> None:
        await flight.run(await self._sources(flight, cursor))

    def _landed(self, flight: Flight, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (error := task.exception()):
            logging.getLogger("nearcopy").error("a fetch failed", exc_info=error)
            flight.error = FetchError("the fetch failed; the agent's log says how")
        del self._tasks[flight]
        flight.ended = True
        if flight.error:
            self.progress.width = 1
        elif flight.answered and flight.position >= flight.stop:
            for cursor in self.progress.cursors:
                if not cursor.undecided:
                    self.look_ahead(cursor)
        self.progress.arrived.notify()

    async def _sources(self, flight: Flight, cursor: Cursor) -> list[Source]:
        """Holders, the least busy of the nearest first; then the owner; then the origin."""
        progress, peers = self.progress, self.progress.shared.peers
        is_first, self._is_first = self._is_first, False
        if self._candidates is None or self._candidates[0] < time.monotonic():
            found = await peers.candidates(progress.name, self.seeder)
            self._candidates = time.monotonic() + _CANDIDATES_SECONDS, found
        holders, avoided = self._candidates[1]
        if cursor.role is Role.FILL and not holders:
            progress.width, self._striped = 1, False
            return [progress.shared.origin, *avoided]
        holders = [peer for peer in holders if not peers.node.health.avoids(peer.holder.node)]
        if (is_first or peers.node.weighs_bytes) and cursor.role is not Role.FILL:
            holders = peers.with_savings(holders)
        near = [peer for peer in holders if peer.holder.latency <= _NEAR * holders[0].holder.latency]
        progress.width, self._striped = min(max(len(near), 1), _MAX_STRIPES), len(near) > 1
        if self._striped:
            busy = Counter(f.source.holder.node for f in self._tasks if isinstance(f.source, Peer))
            holders[: len(near)] = sorted(near, key=lambda peer: busy[peer.holder.node])
            flight.stop = min(flight.stop, flight.position + STRIPE_BYTES)
        # Planned fills need no owner: their seeder does its work.
        owners = peers.owners(progress.name) if cursor.role is not Role.FILL else []
        if is_first and cursor.role is Role.CLIENT and not holders and progress.draft is None:
            if not owners:
                peers.herds.asked(progress.name.removeprefix("/"), peers.node.name, time.monotonic())
            elif not peers.herds.take_detour():
                peers.in_background(owners[0].tell_of_miss(progress.name, progress.info))
                flight.stop, owners, progress.width = min(flight.stop, flight.position + STRIPE_BYTES), [], 2
        return [*holders, *owners, progress.shared.origin, *avoided]
