"""One reader of a transfer, at its own pace."""

from collections.abc import AsyncGenerator
from contextlib import aclosing

from xxhash import xxh3_64

from nearcopy_agent.decisions.payloads import Hashes
from nearcopy_agent.decisions.pieces import Proof, checksum, piece_start
from nearcopy_agent.decisions.sizes import NO_END, PIECE_BYTES, SMALL_BYTES
from nearcopy_agent.fetching.sources import ChangedError, FetchError
from nearcopy_agent.http.sockets import Data
from nearcopy_agent.storage.drive import is_silence
from nearcopy_agent.storage.files import PASSING_ERRORS
from nearcopy_agent.transfers.asks import Ask
from nearcopy_agent.transfers.assembly import CHANGED, Assembly
from nearcopy_agent.transfers.cursors import Cursors, Intent, Role
from nearcopy_agent.transfers.flight import Budgets, feed
from nearcopy_agent.transfers.flights import Flights
from nearcopy_agent.transfers.life import Life
from nearcopy_agent.transfers.shelf import QuotaError, Shelf

Chunks = AsyncGenerator[Data, None]


class Reader:
    """It reads whole pieces, and checks the very bytes that it read, wherever they were.

    First ``open`` it. Then either ``store`` the object, or take any number of ``parts``. Last, ``close`` it.
    Each raises FetchError.
    """

    def __init__(
        self,
        role: Role,
        life: Life,
        assembly: Assembly,
        shelf: Shelf,
        cursors: Cursors,
        flights: Flights,
        budgets: Budgets,
    ) -> None:
        self._life = life
        self._assembly = assembly
        self._pieces = assembly.pieces
        self._shelf = shelf
        self._cursors = cursors
        self._flights = flights
        self._memory = budgets.memory
        self._counts = budgets.counts
        self._validator = ""  # as it was when the reader was opened
        self._damaged: set[int] = set()
        self._last_checked = -1  # the piece that it last found sound on the shelf
        self._cursor = cursors.add(role)
        self._memory.enter()

    def close(self) -> None:
        self._cursors.remove(self._cursor)
        self._memory.leave()

    async def open(self, ask: Ask) -> None:
        """Learn enough of the object to answer. A small one is fetched and checked whole."""
        assembly, pieces = self._assembly, self._pieces
        start, stop = ask.first if ask.wants_bytes else (0, PIECE_BYTES)
        self._seek(start, stop, Intent.UNDECIDED)
        await self._flights.wait(self._cursor, lambda: assembly.is_described or None)
        if pieces.about.size is None:
            await self._digest(SMALL_BYTES)
        elif assembly.is_small and (not pieces.end or self._flights.window_bytes):
            await self._digest()
        await self._confirm(*ask.select(pieces.about))
        if ask.needs_digest and not pieces.about.sha256:
            await self._digest()
        self._validator = pieces.about.validator

    async def learn_size(self) -> int:
        """Where the source does not say, only the object's end can."""
        if self._pieces.about.size is None:
            await self._digest()
        return self._pieces.end

    async def prepare(self, start: int, stop: int | None) -> None:
        """Wait for the first bytes of ``parts``, so that a failure can still be told by the status."""
        self._seek(start, stop)
        await self._flights.wait(self._cursor, self._locate)

    async def parts(self, start: int, stop: int | None, *, trailers: bool = False) -> Chunks:
        """The last byte waits for the checks, so a wrong answer never completes."""
        pieces, last = self._pieces, b""
        is_whole = start == 0 and stop in (None, pieces.end)
        end = NO_END if stop is None else stop
        if is_whole:
            self._assembly.insist_on_digest()
        self._cursor.has_sent = True
        offset = piece_start(start)
        while offset < min(end, pieces.end):
            index = offset // PIECE_BYTES
            async with aclosing(self._piece_to_send(index, stop, hashing=is_whole)) as chunks:
                async for chunk in chunks:
                    part = memoryview(chunk)[max(start - offset, 0) : max(end - offset, 0)]
                    offset += len(chunk)
                    if part and not trailers and offset >= end:
                        last = bytes(part[-1:])
                        part = part[:-1]
                    yield part
                    del part, chunk
            if trailers:
                last = self._trailer(index)
                if offset < min(end, pieces.end):
                    yield last
                    last = b""
        if pieces.is_in_doubt or (is_whole and pieces.about.sha256):
            await self._digest()
        self._life.check()
        if offset < end != NO_END:
            raise ChangedError(f"it ends after {pieces.end:,} bytes")
        yield last

    async def store(self) -> bytes | None:
        """Returns a small object that is verified and in memory. Any other is then whole on the shelf.

        May raise QuotaError or OSError too.
        """
        if (data := self._in_memory()) is not None:
            return data
        assembly, pieces = self._assembly, self._pieces
        self._shelf.error = None
        assembly.insist_on_digest()
        while not (pieces.is_whole and pieces.is_verified):
            index = pieces.first_missing(0) // PIECE_BYTES
            if assembly.hashed < index and not pieces.is_verified:
                await self._hash_next(Intent.STORING)
                continue
            self._seek(index * PIECE_BYTES, None, Intent.STORING)
            self._flights.look_ahead(self._cursor)
            await self._flights.wait(self._cursor, lambda index=index: self._is_stored(index))  # type: ignore[misc]
            if index >= pieces.count and not pieces.is_whole:
                raise QuotaError(pieces.end)
        return None if pieces.end else b""

    # Opening

    async def _confirm(self, start: int, stop: int | None) -> None:
        """Before pieces of an earlier transfer are sent, see that the rest is still of their version."""
        missing = self._pieces.first_missing(start)
        if start != stop and missing < min(NO_END if stop is None else stop, self._pieces.end):
            self._seek(missing, stop, Intent.UNDECIDED)
            await self._flights.wait(self._cursor, lambda: self._assembly.has_answer or None)

    # Storing

    def _in_memory(self) -> bytes | None:
        pieces = self._pieces
        if not pieces.is_verified or pieces.is_whole:
            return None
        found = (flight.window.whole(pieces.end) for flight in self._flights)
        return next((data for data in found if data is not None), None)

    def _is_stored(self, index: int) -> bool | None:
        if self._shelf.error:
            raise self._shelf.error
        if not self._life.may_store:
            raise ChangedError(CHANGED)
        return self._pieces.has(index) or index >= self._pieces.count or None

    # The digest

    async def _digest(self, limit: int = NO_END) -> None:
        """Verify the whole object. Gives up at ``limit`` if its size is still unknown."""
        assembly = self._assembly
        while not self._pieces.is_verified and (assembly.hashed * PIECE_BYTES < limit or assembly.is_small):
            await self._hash_next(Intent.READING)

    async def _hash_next(self, intent: Intent) -> None:
        index = self._assembly.hashed

        def has_moved_on() -> bool:
            return self._assembly.hashed != index or self._pieces.is_verified

        self._seek(index * PIECE_BYTES, None, intent)
        await self._flights.wait(self._cursor, lambda: has_moved_on() or self._locate())
        while flight := next((flight for flight in self._flights if flight.is_hashing(index)), None):
            self._cursor.flight = flight
            self._cursors.move(self._cursor, flight.position)
            await self._cursors.arrived.wait()
        self._life.check()
        if not has_moved_on():
            self._seek(index * PIECE_BYTES, None, intent)
            async with aclosing(self._piece(index, hashing=True, urgent=True)) as chunks:
                async for _ in chunks:
                    pass

    # One piece

    def _trailer(self, index: int) -> bytes:
        """The asker joins these pieces to others by the head's validator, and would not know to doubt."""
        pieces = self._pieces
        is_doubt_untold = pieces.is_in_doubt and not self._assembly.has_digest
        if is_doubt_untold or pieces.about.validator != self._validator:
            raise ChangedError("its source changed")
        return pieces.checksum_of(index) or b""

    async def _piece_to_send(self, index: int, stop: int | None, *, hashing: bool) -> Chunks:
        """Its chunks go out as they come, until an answer has joined that may be of another version."""
        start, sent, seen = index * PIECE_BYTES, 0, xxh3_64()
        self._seek(start, stop)
        async with aclosing(self._piece(index, hashing=hashing)) as chunks:
            async for chunk in chunks:
                if self._assembly.is_suspect:
                    break
                sent += len(chunk)
                if sent < self._pieces.length(index):
                    seen.update(chunk)
                yield chunk
                del chunk
            else:
                return
        if self._pieces.proof is Proof.MIXED:
            await self._digest()
        self._seek(start, stop)
        async with aclosing(self._piece(index, hashing=hashing)) as chunks:
            piece = memoryview(b"".join([bytes(chunk) async for chunk in chunks]))
        if checksum(piece[:sent]) != seen.digest():
            raise ChangedError(CHANGED)
        yield piece[sent:]

    async def _piece(self, index: int, *, hashing: bool, urgent: bool = False) -> Chunks:
        """From its start, where the cursor is. Raises after the last chunk if they were not the piece."""
        cursor, start, seen = self._cursor, index * PIECE_BYTES, xxh3_64()
        self._flights.look_ahead(cursor)
        self._flights.tidy()
        hashes: Hashes | None = None
        is_checked = is_finished = False
        try:
            while cursor.offset < min(start + PIECE_BYTES, self._pieces.end):
                chunk, is_checked = await self._next_chunk(index)
                if hashing and chunk and cursor.offset == start:
                    hashes = self._assembly.begin_hashing(index, urgent=urgent)
                if feeding := feed(hashes, chunk):
                    await feeding
                if not is_checked:
                    seen.update(chunk)
                self._cursors.move(cursor, cursor.offset + len(chunk))
                yield chunk
                del chunk
            if cursor.offset > start and not is_checked and seen.digest() != self._pieces.checksum_of(index):
                raise FetchError("a piece failed its checksum")
            is_finished = True
        finally:
            if hashes is not None:
                self._assembly.end_hashing(index, hashes if is_finished else None)
                self._cursors.arrived.notify()

    async def _next_chunk(self, index: int) -> tuple[Data, bool]:
        """The bytes at the cursor, and whether they are the whole piece, already checked."""
        while True:
            place = await self._flights.wait(self._cursor, self._locate)
            if isinstance(place, memoryview):
                return place, False
            offset, file = self._cursor.offset, self._shelf.file
            limit = min(place - offset, self._memory.chunk_bytes)
            within = offset - index * PIECE_BYTES
            try:
                if self._pieces.has(index) and not (within and index == self._last_checked):
                    if (data := await self._shelf.read_checked(index, within + limit)) is not None:
                        self._last_checked = index
                        return data[within:] if within else data, limit == self._pieces.length(index)
                else:
                    data = await self._shelf.read(offset, limit)
                    if len(data) == limit and self._shelf.file is file and self._on_shelf_until():
                        return data, False
            except OSError as error:
                if error.errno in PASSING_ERRORS:
                    raise FetchError(f"cannot read the cache ({error.strerror})") from error
                if (is_silence(error) or self._shelf.was_a_copy) and self._shelf.file is file:
                    self._shelf.clear()
            if self._shelf.file is file and self._on_shelf_until():  # Else it was given up meanwhile.
                self._counts.damaged += self._pieces.has(index)
                self._shelf.discard(index, for_good=index in self._damaged)
                self._damaged.add(index)

    def _locate(self) -> memoryview | int | None:
        """The bytes at the cursor, which are empty at the end, or else how far the shelf has them."""
        offset = self._cursor.offset
        if offset >= self._pieces.end:
            return memoryview(b"")
        for flight in self._flights:
            if chunk := flight.window.chunk_at(offset):
                self._cursor.flight = flight
                return chunk
        return self._on_shelf_until()

    def _on_shelf_until(self) -> int | None:
        offset = self._cursor.offset
        index = offset // PIECE_BYTES
        if self._pieces.has(index):
            return index * PIECE_BYTES + self._pieces.length(index)
        until = max([flight.written_until(index) for flight in self._flights], default=0)
        return until if until > offset and index not in self._damaged else None

    def _seek(self, start: int, stop: int | None, intent: Intent = Intent.READING) -> None:
        self._cursors.seek(self._cursor, start, stop, intent)
