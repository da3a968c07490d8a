"""One run of pieces on its way in, to the disk if there is room, and else through a window in memory."""

import asyncio
import time
from collections import deque
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from typing import Any

from xxhash import xxh3_64

from nearcopy_agent.decisions.pieces import CHECKSUM_BYTES, NO_END, PIECE_BYTES, piece_start
from nearcopy_agent.fetching.peers import Peer
from nearcopy_agent.fetching.sources import Body, BrokenError, FetchError, Source
from nearcopy_agent.storage.files import DraftFile
from nearcopy_agent.transfers.attempts import SourceAttempts
from nearcopy_agent.transfers.progress import Cursor, Progress, Role

WINDOW_BYTES = 8 << 20
_JOIN_BYTES = 4 << 20  # A reader waits for a flight that is so near, rather than start another.
# How long a window waits for readers that lag. Those that it leaves behind get a flight of their own.
_LAG_PER_PIECE_SECONDS, _MOST_LAG_SECONDS = 0.04, 1.0
_THREAD_BYTES = 128 << 10  # Less is hashed sooner than a thread wakes.


async def feed(hasher: Any, data: bytes | bytearray | memoryview) -> None:
    if len(data) < _THREAD_BYTES:
        hasher.update(data)
    else:
        await asyncio.get_running_loop().run_in_executor(None, hasher.update, data)


@dataclass(slots=True)
class _Piece:
    """The one that is being received."""

    index: int
    file: DraftFile | None  # None unless it is claimed
    sha256: Any
    withheld: bool  # from readers, until its checksum has come
    from_origin: bool
    began: float
    checksum: xxh3_64 = field(default_factory=xxh3_64)
    written: int = 0


class Flight:
    """Readers may have the bytes before ``exposed``. Each checks what it read by the piece's checksum."""

    def __init__(self, progress: Progress, start: int, stop: int) -> None:
        self.position = self.exposed = start
        self.stop = stop
        self.source: Source | None = None
        self.answered = self.ended = False
        self.error: FetchError | None = None
        self.window = 0  # the memory granted to it
        self.on_disk = True  # whether the last piece found room
        self.sequential = False  # It cannot skip, so it goes on through pieces that are already here.
        self._progress, self._shared = progress, progress.shared
        self._tail: deque[tuple[int, bytes]] = deque()  # the latest chunks, with their offsets
        self._piece: _Piece | None = None
        self._patience = _MOST_LAG_SECONDS

    @property
    def low(self) -> int:
        """The first byte that it has in memory, or will have."""
        return self._tail[0][0] if self._tail else self.position

    def chunk_at(self, offset: int) -> memoryview | None:
        if self.low <= offset < self.exposed:
            for start, chunk in reversed(self._tail):
                if start <= offset:
                    return memoryview(chunk)[offset - start :]
        return None

    def is_writing(self, index: int) -> bool:
        return self._piece is not None and self._piece.index == index and self._claim_holds(self._piece)

    def written_until(self, index: int) -> int:
        if self._piece and self.is_writing(index):
            return min(index * PIECE_BYTES + self._piece.written, self.exposed)
        return 0

    def is_hashing(self, index: int) -> bool:
        return self._piece is not None and self._piece.index == index and self._piece.sha256 is not None

    def will_bring(self, offset: int, *, to_disk: bool) -> bool:
        if self.ended or self.is_writing(offset // PIECE_BYTES):
            return not self.ended
        near = self.sequential or offset - self.position <= _JOIN_BYTES
        return (self.position if to_disk else self.exposed) <= offset < self.stop and near

    def whole(self) -> bytes | None:
        """The object, if all of it is in this flight's memory."""
        if self.low == 0 and self.exposed == self._progress.pieces.end:
            return b"".join([chunk for _, chunk in self._tail])
        return None

    async def run(self, sources: Sequence[Source]) -> None:
        self._shared.memory.holders += 1
        self._attempts = SourceAttempts(self._progress, self._take, lambda: self.position)
        try:
            await self._attempts.run(sources)
        except FetchError as error:
            self.error = error
        finally:
            del (
                self._attempts
            )  # which refers back to this object, and would keep its chunks until a collection
            self._shared.memory.holders -= 1
            self._roll_back()

    def release(self) -> None:
        self._shared.memory.give_back(self.window)
        self.window = 0
        self._tail.clear()

    async def _take(self, source: Source) -> bool:
        progress, self.source = self._progress, source
        if isinstance(source, Peer) or not self._can_resume():
            self._roll_back()
        start, end = progress.start_for(self.position), progress.pieces.end if progress.draft else NO_END
        stop = None if self.stop >= end or start != self.position else self.stop
        try:
            body = await self._attempts.watched(source.open(progress.name, progress.info, start, stop))
            with closing(body):
                progress.describe(body, source)
                if body.start != self.position:
                    self._roll_back()
                    self._tail.clear()
                    self.position = self.exposed = body.start
                if not (body.ranged and progress.is_identified):
                    self.sequential, self.stop = True, body.stop or NO_END
                size, memory = progress.pieces.end, self._shared.memory
                if progress.is_small and not self.window and memory.take(size, for_small_object=True):
                    self.window = size
                self.answered = True
                progress.arrived.notify()
                return await self._receive(body, source)
        except BaseException as error:
            if not (isinstance(error, BrokenError) and self._can_resume()):
                self._roll_back()
            raise

    def _can_resume(self) -> bool:
        """Only the origin can go on in the middle of a piece, and only from its own bytes."""
        return bool(self._piece and self._piece.from_origin and self._progress.pieces.about.validator)

    async def _receive(self, body: Body, source: Source) -> bool:
        """Returns whether the flight is over, and False if the body has ended before that."""
        progress, pieces, pace = self._progress, self._progress.pieces, self._shared.pace
        while self.position < min(self.stop, pieces.end):
            if self.position == body.stop:
                return False
            # A small object is read whole, whatever its readers then want of it.
            in_memory = progress.is_small and self.window
            if not in_memory and not await self._is_wanted():
                return True
            if self._piece is None:
                index = self.position // PIECE_BYTES
                present = pieces.has(index) or (progress.draft is not None and index in progress.draft.claims)
                if present and not self.sequential:
                    return True
                self._piece = self._begin_piece(index, present, body, source)
            piece, paced = self._piece, pace if all(c.role is Role.FILL for c in progress.cursors) else None
            left = piece.index * PIECE_BYTES + pieces.length(piece.index) - self.position
            limit = left if in_memory else min(left, self._shared.memory.chunk_bytes)
            limit = min(limit, paced.chunk_bytes) if paced else limit
            await self._make_way(limit)
            if not (chunk := await self._attempts.watched(body.read(limit))):
                if pieces.about.size is not None:
                    raise BrokenError(f"it was truncated after {self.position:,} of {pieces.end:,} bytes")
                progress.end_at(self.position)
                if self.position % PIECE_BYTES:
                    await self._finish_piece(piece, body, source)
                progress.arrived.notify()
                return True
            self._shared.counts.fetched_bytes[source.kind] += len(chunk)
            if paced:
                await asyncio.sleep(paced.delay(len(chunk), time.monotonic()))
            await self._add(piece, chunk, is_last=len(chunk) == left)
            if len(chunk) == left:
                await self._finish_piece(piece, body, source)
            del chunk
        return True

    async def _is_wanted(self) -> bool:
        """Wait until some reader is near enough to want more. False if none ever will be."""
        while True:
            following = [c for c in self._progress.cursors if c.flight is self or self._serves_by_disk(c)]
            if any(map(self._is_near, following)):
                return True
            if not any(cursor.undecided or self.position < cursor.stop for cursor in following):
                return False
            if self.on_disk and not self.window:  # While it is paused, it keeps nothing that the disk has.
                self._tail.clear()
            await self._progress.moved.wait()

    def _serves_by_disk(self, cursor: Cursor) -> bool:
        return self.on_disk and not cursor.undecided and piece_start(cursor.offset) <= self.position

    def _is_near(self, cursor: Cursor) -> bool:
        if cursor.undecided or self.position >= cursor.stop:
            return False
        if self.on_disk:
            return self.position < self._progress.reach(cursor)
        return cursor.offset >= self.exposed or self.position < cursor.offset + self.window // 4

    def _begin_piece(self, index: int, present: bool, body: Body, source: Source) -> _Piece:
        progress, pieces = self._progress, self._progress.pieces
        length = pieces.length(index)
        in_memory = progress.is_small and self.window and not any(c.to_disk for c in progress.cursors)
        sized = pieces.about.size is not None
        claimed = not (in_memory or present) and progress.claim(index, length if sized else 1)
        self.on_disk = claimed or (present and self.on_disk)
        wants_window = not ((claimed and sized) or present or in_memory)
        if wants_window and self.window < WINDOW_BYTES and self._shared.memory.take(PIECE_BYTES):
            self.window += PIECE_BYTES
        assert progress.draft
        return _Piece(
            index,
            progress.draft.file if claimed else None,
            progress.begin_hashing(index),
            withheld=body.trailers and (claimed or self.window >= length),
            from_origin=not isinstance(source, Peer),
            began=time.monotonic(),
        )

    async def _make_way(self, size: int) -> None:
        """Drop old chunks until ``size`` more fit the window."""
        while self._tail and self.position - self.low + size > self.window:
            start, chunk = self._tail[0]
            index, stop = start // PIECE_BYTES, min(start + len(chunk), self.exposed)
            earned = _LAG_PER_PIECE_SECONDS * len(chunk) / PIECE_BYTES
            self._patience = min(self._patience + earned, _MOST_LAG_SECONDS)
            if not (self._progress.pieces.has(index) or self.is_writing(index)):
                await self._wait_for_readers(start, stop)
            self._tail.popleft()

    async def _wait_for_readers(self, start: int, stop: int) -> None:
        began = time.monotonic()
        with suppress(TimeoutError):
            async with asyncio.timeout(self._patience):
                while any(start <= c.offset < min(stop, c.stop) for c in self._progress.cursors):
                    await self._progress.moved.wait()
        self._patience = max(self._patience - (time.monotonic() - began), 0)

    async def _add(self, piece: _Piece, chunk: bytes, *, is_last: bool) -> None:
        progress, offset = self._progress, self.position
        piece.checksum.update(chunk)
        self._tail.append((offset, chunk))
        self.position += len(chunk)
        if not (piece.withheld or is_last):
            self.exposed = self.position
            progress.arrived.notify()
        size = piece.written + len(chunk)
        sized = progress.pieces.about.size is not None
        if self._claim_holds(piece) and not (sized or progress.claim(piece.index, size)):
            self._give_up_claim(piece)
        written = None
        if piece.file and self._claim_holds(piece):
            written = self._shared.disk.run(piece.file.write, offset, chunk)
        try:
            if piece.sha256 is not None:
                await feed(piece.sha256, chunk)
            if written:
                await written
                piece.written = size
            elif self.position != progress.pieces.end:  # A source that never blocks must not keep the loop.
                await asyncio.sleep(0)
        except OSError as error:
            progress.disk_failed(error)
            self._give_up_claim(piece)
        finally:
            if written:
                written.cancel()

    async def _finish_piece(self, piece: _Piece, body: Body, source: Source) -> None:
        progress, checksum = self._progress, piece.checksum.digest()
        if body.trailers and await self._read_exactly(body, CHECKSUM_BYTES) != checksum:
            raise FetchError("a piece failed its checksum")
        piece.from_origin = False  # If it fails now, it is not to be resumed.
        at_end = self.position == progress.pieces.end
        if at_end and not body.trailers and len(await self._attempts.watched(body.read(1))):
            raise FetchError(f"it is longer than {self.position:,} bytes")
        progress.record(piece.index, checksum, source)
        if progress.draft and self._claim_holds(piece):
            del progress.draft.claims[piece.index]
            progress.pieces.add(piece.index)
            self._shared.drafts.changed(progress.name)
        self._piece, self.exposed = None, self.position
        if piece.sha256 is not None:
            progress.end_hashing(piece.index, piece.sha256)
        self._attempts.piece_took(source, time.monotonic() - piece.began)
        progress.arrived.notify()

    async def _read_exactly(self, body: Body, size: int) -> bytes:
        data = b""
        while len(data) < size:
            if not (more := await self._attempts.watched(body.read(size - len(data)))):
                raise BrokenError("it was truncated")
            data += more
        return data

    def _claim_holds(self, piece: _Piece) -> bool:
        """The quota may have taken the whole file away."""
        draft = self._progress.draft
        return piece.file is not None and draft is not None and piece.file is draft.file

    def _give_up_claim(self, piece: _Piece) -> None:
        if self._claim_holds(piece):
            self._progress.discard(piece.index)
        piece.file, piece.withheld, self.on_disk = None, False, False

    def _roll_back(self) -> None:
        """Forget the unfinished piece."""
        if (piece := self._piece) is None:
            return
        on_disk, self._piece = self.on_disk, None
        self._give_up_claim(piece)
        self.on_disk = on_disk
        self.position = self.exposed = min(self.position, piece.index * PIECE_BYTES)
        while self._tail and self._tail[-1][0] >= self.position:
            self._tail.pop()
        if piece.sha256 is not None:
            self._progress.end_hashing(piece.index, None)
