"""One run of pieces on its way in: to the shelf if there is room, and else through a window in memory."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import closing
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from xxhash import xxh3_64

from nearcopy_agent import clock
from nearcopy_agent.decisions.budgets import Memory, Pace
from nearcopy_agent.decisions.payloads import Hashes
from nearcopy_agent.decisions.pieces import piece_start
from nearcopy_agent.decisions.sizes import CHECKSUM_BYTES, NO_END, PIECE_BYTES
from nearcopy_agent.fetching.sources import Body, BrokenError, FetchError, Source
from nearcopy_agent.metrics import Counts
from nearcopy_agent.storage.drafts import Claim
from nearcopy_agent.transfers.assembly import Assembly
from nearcopy_agent.transfers.cursors import Cursor, Cursors, Intent
from nearcopy_agent.transfers.shelf import Shelf
from nearcopy_agent.transfers.window import WINDOW_BYTES, Window

_T = TypeVar("_T")

_JOIN_BYTES = 4 * PIECE_BYTES  # A reader waits for a flight that is so near, rather than start another.
_THREAD_BYTES = PIECE_BYTES // 8  # Less is hashed sooner than a thread wakes.


def feed(hashes: Hashes | None, data: bytes | bytearray | memoryview) -> Awaitable[None] | None:
    """Returns what to await, if the work goes on beside the loop."""
    if hashes is not None and len(data) >= _THREAD_BYTES:
        return asyncio.get_running_loop().run_in_executor(None, hashes.update, data)
    if hashes is not None:
        hashes.update(data)
    return None


class Budgets(NamedTuple):
    memory: Memory
    pace: Pace | None  # for fills that no client is waiting for
    counts: Counts


@dataclass(slots=True)
class _Piece:
    """The one that is being received."""

    index: int
    claim: Claim | None
    hashes: Hashes | None
    is_resumable: bool  # Only the origin can go on in the middle of a piece, and only from its own bytes.
    began: float
    checksum: xxh3_64 = field(default_factory=xxh3_64)

    @property
    def is_claimed(self) -> bool:
        return self.claim is not None and not self.claim.is_void


class Flight:
    """Each reader checks what it read by the piece's checksum."""

    def __init__(
        self,
        start: int,
        stop: int,
        assembly: Assembly,
        shelf: Shelf,
        cursors: Cursors,
        budgets: Budgets,
        join: Callable[[Body, Source], None],
    ) -> None:
        """``join`` takes each answer's head, and raises FetchError if it will not do."""
        self.stop = stop
        self.window = Window(start, budgets.memory, cursors)
        self.source: Source | None = None
        self.error: FetchError | None = None  # why it ended early
        self.is_on_shelf = True  # whether the last piece found room
        self.is_waiting = False  # for its source, and not for readers or a drive
        self.received = 0
        self._assembly = assembly
        self._pieces = assembly.pieces
        self._shelf = shelf
        self._cursors = cursors
        self._memory, self._pace, self._counts = budgets
        self._join = join
        self._is_sequential = False  # It cannot skip, so it goes on through pieces that are already here.
        self._piece: _Piece | None = None

    # What its readers ask

    @property
    def position(self) -> int:
        return self.window.high

    def is_writing(self, index: int) -> bool:
        return self._piece is not None and self._piece.index == index and self._piece.is_claimed

    def written_until(self, index: int) -> int:
        claim = self._piece.claim if self._piece and self.is_writing(index) else None
        return min(index * PIECE_BYTES + claim.written, self.window.exposed) if claim else 0

    def is_hashing(self, index: int) -> bool:
        return self._piece is not None and self._piece.index == index and self._piece.hashes is not None

    def will_bring(self, offset: int, *, to_shelf: bool) -> bool:
        if self.is_writing(offset // PIECE_BYTES):
            return True
        is_near = self._is_sequential or offset - self.position <= _JOIN_BYTES
        return (self.position if to_shelf else self.window.exposed) <= offset < self.stop and is_near

    # One source

    async def take(self, source: Source, on_piece: Callable[[float], None]) -> bool:
        """Returns whether the flight is over. ``on_piece`` is told how long each piece took."""
        self.source = source
        if source.kind == "peer" or not self._can_resume():
            self.roll_back()
        assembly = self._assembly
        start = assembly.start_for(self.position, at_any_cost=self._cursors.any_needs_all)
        stop = None if self.stop >= self._pieces.end or start != self.position else self.stop
        try:
            body = await self._from_source(source.open(assembly.name, assembly.info, start, stop))
            with closing(body):
                self._begin_answer(body, source)
                return await self._receive(body, source, on_piece)
        except BaseException as error:
            if not (isinstance(error, BrokenError) and self._can_resume()):
                self.roll_back()
            raise

    def roll_back(self) -> None:
        """Forget the unfinished piece."""
        piece, self._piece = self._piece, None
        if piece is None:
            return
        if piece.claim:
            self._shelf.release(piece.claim)
        self.window.cut_back(piece.index * PIECE_BYTES)
        if piece.hashes is not None:
            self._assembly.end_hashing(piece.index, None)
        self._cursors.arrived.notify()

    def _can_resume(self) -> bool:
        return bool(self._piece and self._piece.is_resumable and self._pieces.about.validator)

    def _begin_answer(self, body: Body, source: Source) -> None:
        self._join(body, source)
        if body.start != self.position:
            self.roll_back()
            self.window.clear()
            self.window.cut_back(body.start)
        if not (body.ranged and self._assembly.is_identified):
            self._is_sequential = True
            self.stop = body.stop or NO_END
        if self._assembly.is_small and not self.window.size:
            self.window.widen(self._pieces.end, for_small_object=True)
        self._cursors.arrived.notify()

    @property
    def _holds_it_whole(self) -> bool:
        """A small object is read whole, whatever its readers then want of it."""
        return self._assembly.is_small and self.window.size > 0

    async def _receive(self, body: Body, source: Source, on_piece: Callable[[float], None]) -> bool:
        """Returns whether the flight is over, and False if the body has ended before that."""
        pieces = self._pieces
        while self.position < min(self.stop, pieces.end):
            if self.position == body.stop:
                return False
            if not self._holds_it_whole and not await self._is_wanted():
                return True
            piece = self._piece or self._begin_piece(source)
            if piece is None:
                return True
            left = piece.index * PIECE_BYTES + pieces.length(piece.index) - self.position
            chunk = await self._read_chunk(body, source, left)
            if not chunk:
                await self._end_of_body(piece, body, source)
                return True
            is_last = len(chunk) == left
            await self._add(piece, chunk, expose=not (is_last or self._withholds(piece, body)))
            del chunk
            if is_last:
                await self._finish_piece(piece, body, source)
                on_piece(clock.now() - piece.began)
        return True

    async def _from_source(self, arrival: Awaitable[_T]) -> _T:
        """Time spent here counts against the source."""
        self.is_waiting = True
        try:
            return await arrival
        finally:
            self.is_waiting = False

    async def _read(self, body: Body, limit: int) -> bytes:
        data = await self._from_source(body.read(limit))
        self.received += len(data)
        return data

    # Its readers' pace

    async def _is_wanted(self) -> bool:
        """Wait until some reader is near enough to want more. False if none ever will be."""
        while True:
            following = [cursor for cursor in self._cursors if self._serves(cursor)]
            if any(map(self._is_near, following)):
                return True
            if not any(c.intent is Intent.UNDECIDED or self.position < c.stop for c in following):
                return False
            if self.is_on_shelf and not self.window.size:  # Paused, it keeps nothing that the drive has.
                self.window.clear()
            await self._cursors.moved.wait()

    def _serves(self, cursor: Cursor) -> bool:
        is_behind = cursor.intent is not Intent.UNDECIDED and piece_start(cursor.offset) <= self.position
        return cursor.flight is self or (self.is_on_shelf and is_behind)

    def _is_near(self, cursor: Cursor) -> bool:
        if cursor.intent is Intent.UNDECIDED or self.position >= cursor.stop:
            return False
        if self.is_on_shelf:
            return self.position < self._cursors.reach(cursor)
        return cursor.offset >= self.window.exposed or self.position < cursor.offset + self.window.size // 4

    # One piece

    def _begin_piece(self, source: Source) -> _Piece | None:
        """None if the piece is here already, and the flight can end."""
        pieces, index = self._pieces, self.position // PIECE_BYTES
        is_here = pieces.has(index) or self._shelf.is_claimed(index)
        if is_here and not self._is_sequential:
            return None
        has_size = pieces.about.size is not None
        stays_in_memory = self._holds_it_whole and not self._cursors.any_is_storing
        claim = None
        if not (is_here or stays_in_memory):
            claim = self._shelf.claim(index, pieces.length(index) if has_size else 1)
        self.is_on_shelf = claim is not None or (is_here and self.is_on_shelf)
        needs_window = not ((claim and has_size) or is_here or stays_in_memory)
        if needs_window and self.window.size < WINDOW_BYTES:
            self.window.widen(PIECE_BYTES)
        hashes = self._assembly.begin_hashing(index)
        self._piece = _Piece(index, claim, hashes, source.kind != "peer", clock.now())
        return self._piece

    def _withholds(self, piece: _Piece, body: Body) -> bool:
        """Readers wait for a peer's checksum, if the piece can be kept until it comes."""
        return body.trailers and (piece.is_claimed or self.window.size >= self._pieces.length(piece.index))

    async def _read_chunk(self, body: Body, source: Source, left: int) -> bytes:
        pace = self._pace if self._cursors.all_are_fills else None
        limit = left if self._holds_it_whole else min(left, self._memory.chunk_bytes)
        if pace:
            limit = min(limit, pace.chunk_bytes)
        await self.window.make_way(limit, lambda index: self._pieces.has(index) or self.is_writing(index))
        chunk = await self._read(body, limit)
        self._counts.fetched_bytes[source.kind] += len(chunk)
        if pace:
            await asyncio.sleep(pace.delay(len(chunk), clock.now()))
        return chunk

    async def _add(self, piece: _Piece, chunk: bytes, *, expose: bool) -> None:
        offset, claim = self.position, piece.claim
        piece.checksum.update(chunk)
        self.window.add(chunk)
        if expose:
            self.window.expose()
        hashing = feed(piece.hashes, chunk)
        size = self.position - piece.index * PIECE_BYTES
        if claim and size > claim.size and not self._shelf.extend(claim, size):
            self._shelf.release(claim)
        if claim and not claim.is_void:
            await self._shelf.write(claim, offset, chunk)
        elif self.position != self._pieces.end:  # A source that never blocks must not keep the loop.
            await asyncio.sleep(0)
        if claim and claim.is_void:
            self.is_on_shelf = False
            self._cursors.arrived.notify()  # A fill that counted on this piece needs another flight.
        if hashing:
            await hashing

    async def _end_of_body(self, piece: _Piece, body: Body, source: Source) -> None:
        if self._pieces.about.size is not None:
            raise BrokenError(f"it was truncated after {self.position:,} of {self._pieces.end:,} bytes")
        self._assembly.end_at(self.position)
        if self.position % PIECE_BYTES:
            await self._finish_piece(piece, body, source)
        self._cursors.arrived.notify()

    async def _finish_piece(self, piece: _Piece, body: Body, source: Source) -> None:
        checksum = piece.checksum.digest()
        piece.is_resumable = False
        if body.trailers and await self._read_trailer(body) != checksum:
            raise FetchError("a piece failed its checksum")
        if self.position == self._pieces.end and not body.trailers and await self._read(body, 1):
            raise self._assembly.overrun(source.kind == "peer")
        self._assembly.record(piece.index, checksum, source.kind == "peer")
        self._piece = None
        if piece.claim:
            self._shelf.store(piece.claim)
        self.window.expose()
        if piece.hashes is not None:
            self._assembly.end_hashing(piece.index, piece.hashes)

    async def _read_trailer(self, body: Body) -> bytes:
        data = b""
        while len(data) < CHECKSUM_BYTES:
            more = await self._read(body, CHECKSUM_BYTES - len(data))
            if not more:
                raise BrokenError("it was truncated")
            data += more
        return data
