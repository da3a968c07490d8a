"""Starts the flights that a transfer's readers need."""

import asyncio
import logging
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

from nearcopy_agent.decisions.pieces import piece_start
from nearcopy_agent.decisions.sizes import PIECE_BYTES, SMALL_BYTES
from nearcopy_agent.fetching.sources import Body, FetchError, Source
from nearcopy_agent.signals import Background
from nearcopy_agent.transfers.assembly import Assembly
from nearcopy_agent.transfers.attempts import SourceAttempts
from nearcopy_agent.transfers.cursors import Cursor, Cursors, Intent, Role
from nearcopy_agent.transfers.flight import Budgets, Flight
from nearcopy_agent.transfers.life import Life
from nearcopy_agent.transfers.routing import SourceRouting
from nearcopy_agent.transfers.shelf import Shelf

_T = TypeVar("_T")

STRIPE_BYTES = SMALL_BYTES  # what one holder is asked for at a time, where there are several


class Flights:
    """It has those that are under way, and those that have landed but whose windows are still read."""

    def __init__(
        self,
        life: Life,
        assembly: Assembly,
        shelf: Shelf,
        cursors: Cursors,
        routing: SourceRouting,
        budgets: Budgets,
        tasks: Background,
        join: Callable[[Body, Source], None],
    ) -> None:
        self._life = life
        self._assembly = assembly
        self._pieces = assembly.pieces
        self._shelf = shelf
        self._cursors = cursors
        self._routing = routing
        self._memory = budgets.memory
        self._tasks = tasks
        self._new_flight = partial(
            Flight, assembly=assembly, shelf=shelf, cursors=cursors, budgets=budgets, join=join
        )
        self._all: list[Flight] = []
        self._under_way: dict[Flight, asyncio.Task[None]] = {}
        self._is_striped = False

    def __iter__(self) -> Iterator[Flight]:
        return iter(self._all)

    @property
    def window_bytes(self) -> int:
        return sum([flight.window.size for flight in self._all])

    async def wait(self, cursor: Cursor, ready: Callable[[], _T | None]) -> _T:
        """Have the byte at the cursor fetched, until ``ready`` gives something."""
        awaited = None
        while True:
            self._life.check()
            if (result := ready()) is not None:
                return result
            if awaited and awaited.error:
                raise awaited.error
            awaited = self._flight_for(cursor) or self._launch(cursor, piece_start(cursor.offset))
            self._cursors.follow(cursor, awaited)
            await self._cursors.arrived.wait()

    def look_ahead(self, cursor: Cursor) -> None:
        """Start stripes for the pieces that the reader will want next."""
        width, under_way = self._cursors.width, self._under_way
        if width == 1 or not (self._shelf.file and self._assembly.is_identified):
            return
        offset, reach = cursor.offset, min(self._cursors.reach(cursor), self._pieces.end)
        while len(under_way) < width and self._shelf.takes_pieces:
            offset = self._pieces.first_missing(offset)
            if offset >= reach or not all(flight.is_on_shelf for flight in under_way):
                return
            covering = (
                flight for flight in under_way if piece_start(flight.position) <= offset < flight.stop
            )
            offset = (next(covering, None) or self._launch(cursor, offset)).stop

    def tidy(self) -> None:
        """Free the memory of flights that have landed, once no reader is in it."""
        if self._assembly.is_small:
            return
        for flight in [flight for flight in self._all if flight not in self._under_way]:
            window = flight.window
            if not any(window.low <= cursor.offset < window.exposed for cursor in self._cursors):
                window.release()
                self._all.remove(flight)

    def stop(self) -> None:
        under_way, self._under_way = self._under_way, {}
        for flight, task in under_way.items():
            task.cancel()
            flight.roll_back()
        self._routing.start_over()

    def release(self) -> None:
        for flight in self._all:
            flight.window.release()
        self._all = []

    def _flight_for(self, cursor: Cursor) -> Flight | None:
        if not self._assembly.is_described:  # The first answer describes the object for all.
            return next(iter(self._under_way), None)
        to_shelf = cursor.intent is Intent.STORING
        coming = [flight for flight in self._under_way if flight.will_bring(cursor.offset, to_shelf=to_shelf)]
        return max(coming, key=lambda flight: flight.position, default=None)

    def _launch(self, cursor: Cursor, start: int) -> Flight:
        self.tidy()
        next_piece = start + PIECE_BYTES
        stops = [cursor.stop, self._pieces.first_stored(next_piece)]
        for other in self._under_way:
            if other.is_on_shelf and other.position >= next_piece:
                stops.append(piece_start(other.position))
        if self._is_striped:
            stops.append(start + STRIPE_BYTES)
        flight = self._new_flight(start, min(stops))
        self._all.append(flight)
        self._under_way[flight] = self._tasks.start(self._fly(flight, cursor.role))
        return flight

    async def _fly(self, flight: Flight, role: Role) -> None:
        self._memory.enter()
        try:
            sources = await self._sources(flight, role)
            await SourceAttempts(flight, self._routing, self._cursors, self._life).run(sources)
        except FetchError as error:
            flight.error = error
        except Exception:
            logging.getLogger("nearcopy").exception("a fetch failed")
            flight.error = FetchError("the fetch failed; the agent's log says how")
        finally:
            self._memory.leave()
        flight.roll_back()
        self._land(flight)

    async def _sources(self, flight: Flight, role: Role) -> list[Source]:
        in_use = (other.source for other in [*self._under_way])
        route = await self._routing.route(role, in_use, is_cold=not self._assembly.is_described)
        self._cursors.width = route.width
        self._is_striped = route.is_striped
        if route.width > 1:
            flight.stop = min(flight.stop, flight.position + STRIPE_BYTES)
        return route.sources

    def _land(self, flight: Flight) -> None:
        self._under_way.pop(flight, None)
        if flight.error:
            self._cursors.width = 1
        elif flight.position >= flight.stop:
            for cursor in self._cursors:
                if cursor.intent is not Intent.UNDECIDED:
                    self.look_ahead(cursor)
        self._cursors.arrived.notify()
