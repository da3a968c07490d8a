"""One reader of a transfer, at its own pace."""

import asyncio
import errno
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing

from xxhash import xxh3_64

from nearcopy_agent.decisions.pieces import (
    NO_END,
    PIECE_BYTES,
    SMALL_BYTES,
    Description,
    checksum,
    piece_start,
)
from nearcopy_agent.fetching.sources import ChangedError, FetchError
from nearcopy_agent.http.sockets import Data
from nearcopy_agent.storage.files import PASSING_ERRORS, DraftFile
from nearcopy_agent.transfers.flight import feed
from nearcopy_agent.transfers.progress import Cursor, QuotaError, Role
from nearcopy_agent.transfers.transfer import Transfer


class Reader:
    """It reads whole pieces, and checks the very bytes that it read, wherever they were. Close it."""

    def __init__(self, transfer: Transfer, role: Role, on_close: Callable[["Reader"], None]) -> None:
        self.transfer, self.progress, self._on_close = transfer, transfer.progress, on_close
        self._cursor = Cursor(role, undecided=True)
        self._validator = ""  # as the answer's head gave it
        self._damaged: set[int] = set()
        self.progress.cursors.append(self._cursor)
        self.progress.shared.memory.holders += 1

    def close(self) -> None:
        self.progress.cursors.remove(self._cursor)
        self._cursor.flight = None
        self.progress.shared.memory.holders -= 1
        self.progress.moved.notify()
        self._on_close(self)

    @property
    def about(self) -> Description:
        return self.progress.pieces.about

    def is_on_disk(self, start: int, stop: int | None) -> bool:
        pieces = self.progress.pieces
        return pieces.first_missing(start // PIECE_BYTES) * PIECE_BYTES >= (
            pieces.end if stop is None else stop
        )

    async def describe(self, start: int = 0, stop: int | None = None) -> None:
        """Learn what the object is, by asking for these bytes if need be."""
        self._seek(start, stop, undecided=True)
        await self.transfer.wait(self._cursor, lambda: self.progress.draft)

    async def check_if_small(self) -> None:
        """Fetch and check a small object whole, if there is memory to hold it meanwhile."""
        if self.about.size is None:
            await self.digest(SMALL_BYTES)
        elif self.progress.is_small and (not self.about.size or any(f.window for f in self.transfer.flights)):
            await self.digest()

    async def confirm(self, start: int, stop: int | None) -> None:
        """Before pieces of an earlier transfer are sent, see that the rest is still of their version."""
        progress = self.progress
        missing = progress.pieces.first_missing(start // PIECE_BYTES) * PIECE_BYTES
        if missing < min(NO_END if stop is None else stop, progress.pieces.end):
            self._seek(missing, stop, undecided=True)
            await self.transfer.wait(self._cursor, lambda: progress.came_from or None)

    async def prepare(self, start: int, stop: int | None) -> None:
        """Wait for the first bytes, so that a failure can still be told by the status."""
        self._validator = self.about.validator
        self._seek(start, stop)
        if self._cursor.offset < self.progress.pieces.end:
            await self.transfer.wait(self._cursor, self._locate)

    async def parts(
        self, start: int, stop: int | None, *, trailers: bool = False
    ) -> AsyncGenerator[Data, None]:
        """The last byte waits for the checks, so a wrong answer never completes."""
        progress, pieces, last = self.progress, self.progress.pieces, b""
        self._seek(start, stop)
        self._cursor.sending = True
        whole, end = start == 0 and stop in (None, pieces.end), NO_END if stop is None else stop
        if whole:
            progress.insist_on_digest()
        while (offset := self._cursor.offset) < min(end, pieces.end):
            index = offset // PIECE_BYTES
            async with aclosing(self._piece(index, hashing=whole)) as chunks:
                async for chunk in chunks:
                    part = memoryview(chunk)[max(start - offset, 0) : max(end - offset, 0)]
                    if part and not trailers and offset + len(chunk) >= end:
                        part, last = part[:-1], bytes(part[-1:])
                    offset += len(chunk)
                    yield part
                    del part, chunk
            if trailers:
                # The asker joins these pieces to others by the head's validator, and would not know to doubt.
                if (pieces.doubtful and not progress.has_digest) or pieces.about.validator != self._validator:
                    raise ChangedError("its source changed")
                last = pieces.checksum_of(index) or b""
                if offset < end:
                    yield last
        if pieces.doubtful or (whole and pieces.about.sha256):
            await self.digest()
        if progress.error:
            raise progress.error
        yield last

    async def digest(self, limit: int = NO_END) -> None:
        """Verify the whole object. Gives up at ``limit`` if its size is still unknown."""
        progress, pieces = self.progress, self.progress.pieces
        while not pieces.verified and (progress.hashed * PIECE_BYTES < limit or progress.is_small):
            await self._hash_next()

    async def store(self) -> None:
        """Have every piece on the disk, and verified. May raise QuotaError or OSError."""
        progress, pieces, cursor = self.progress, self.progress.pieces, self._cursor
        cursor.to_disk, progress.disk_error = True, None
        progress.insist_on_digest()

        def stored() -> bool | None:
            if progress.disk_error:
                raise progress.disk_error
            if not progress.current:
                raise ChangedError("it changed while it was being read")
            if progress.shared.disk.is_hung:
                raise OSError(errno.EIO, "the disk does not answer")
            return pieces.has(index) or index >= pieces.count or None

        while not (pieces.is_whole and pieces.verified):
            index = pieces.first_missing(0)
            if progress.hashed < index and not pieces.verified:
                await self._hash_next()
                continue
            self._seek(index * PIECE_BYTES, None)
            self.transfer.look_ahead(cursor)
            await self.transfer.wait(cursor, stored)
            if index >= pieces.count and not pieces.is_whole:
                raise QuotaError

    def in_memory(self) -> bytes | None:
        """The whole object, if it is verified and has not been to the disk."""
        if not self.progress.pieces.verified or self.progress.pieces.stored_bytes == self.about.size != 0:
            return None
        found = (flight.whole() for flight in self.transfer.flights)
        return next((data for data in found if data is not None), None) if self.about.size else b""

    def _seek(self, start: int, stop: int | None, *, undecided: bool = False) -> None:
        cursor = self._cursor
        cursor.offset, cursor.undecided = piece_start(start), undecided
        cursor.stop = NO_END if stop is None else piece_start(stop + PIECE_BYTES - 1)
        self.progress.moved.notify()

    async def _hash_next(self) -> None:
        progress, index = self.progress, self.progress.hashed

        def moved_on() -> bool:
            return progress.hashed != index or progress.pieces.verified

        self._seek(index * PIECE_BYTES, None)
        await self.transfer.wait(self._cursor, lambda: moved_on() or self._locate())
        while flight := next((f for f in self.transfer.flights if f.is_hashing(index)), None):
            self._cursor.offset, self._cursor.flight = flight.position, flight
            progress.moved.notify()
            await progress.arrived.wait()
        if progress.error:
            raise progress.error
        if not moved_on():
            self._seek(index * PIECE_BYTES, None)
            async with aclosing(self._piece(index, hashing=True, urgent=True)) as chunks:
                async for _ in chunks:
                    pass

    async def _piece(self, index: int, *, hashing: bool, urgent: bool = False) -> AsyncGenerator[Data, None]:
        """Raises after the last chunk if they were not the piece."""
        progress, pieces, cursor, seen = self.progress, self.progress.pieces, self._cursor, xxh3_64()
        self.transfer.look_ahead(cursor)
        self.transfer.tidy()
        sha256 = finished = None
        checked = False
        try:
            while cursor.offset < min((index + 1) * PIECE_BYTES, pieces.end):
                first = cursor.offset == index * PIECE_BYTES
                chunk, checked = await self._next_chunk(index, first)
                if first and hashing and chunk:
                    sha256 = progress.begin_hashing(index, urgent=urgent)
                if sha256 is not None:
                    await feed(sha256, chunk)
                if not checked:
                    seen.update(chunk)
                cursor.offset += len(chunk)
                progress.moved.notify()
                yield chunk
                del chunk
            if cursor.offset > index * PIECE_BYTES:
                if not checked and seen.digest() != pieces.checksum_of(index):
                    raise FetchError("a piece failed its checksum")
                finished = sha256
        finally:
            if sha256 is not None:
                progress.end_hashing(index, finished)

    async def _next_chunk(self, index: int, first: bool) -> tuple[Data, bool]:
        """The bytes at the cursor, and whether they are the whole piece, already checked."""
        progress, cursor = self.progress, self._cursor
        while True:
            place = await self.transfer.wait(cursor, self._locate)
            if isinstance(place, memoryview):
                return place, False
            file, until = place
            limit = min(until - cursor.offset, progress.shared.memory.chunk_bytes)
            try:
                if first and progress.pieces.has(index):
                    length, expected = progress.pieces.length(index), progress.pieces.checksum_of(index)
                    progress.pieces.touch(index)
                    data = await _read_checked(file, cursor.offset, length, expected, limit)
                    if data is not None:
                        return data, limit == length
                elif len(data := await _read(file, cursor.offset, limit)) == limit and self._locate_on_disk():
                    return data, False
            except OSError as error:
                if error.errno in PASSING_ERRORS:
                    raise FetchError(f"cannot read the cache ({error.strerror})") from error
            self._give_up_on(index, file)

    def _give_up_on(self, index: int, file: DraftFile) -> None:
        progress = self.progress
        if (place := self._locate_on_disk()) is None or place[0] is not file:  # It was given up meanwhile.
            return
        if index in self._damaged:
            progress.disk_failed(OSError(errno.EIO, "what is written cannot be read back"))
        self._damaged.add(index)
        if progress.pieces.has(index):
            progress.shared.counts.damaged += 1
            progress.discard(index)

    def _locate(self) -> memoryview | tuple[DraftFile, int] | None:
        """The bytes at the cursor, or the file that has them and how far it does. Empty at the end."""
        if (offset := self._cursor.offset) >= self.progress.pieces.end:
            return memoryview(b"")
        for flight in self.transfer.flights:
            if chunk := flight.chunk_at(offset):
                self._cursor.flight = flight
                return chunk
        return self._locate_on_disk()

    def _locate_on_disk(self) -> tuple[DraftFile, int] | None:
        draft, offset = self.progress.draft, self._cursor.offset
        if draft is None or draft.file is None:
            return None
        if draft.pieces.has(index := offset // PIECE_BYTES):
            return draft.file, index * PIECE_BYTES + draft.pieces.length(index)
        until = max((flight.written_until(index) for flight in self.transfer.flights), default=0)
        return (draft.file, until) if until > offset and index not in self._damaged else None


async def _read(file: DraftFile, offset: int, length: int) -> Data:
    return file.read_if_cached(offset, length) or await asyncio.to_thread(file.read, offset, length)


async def _read_checked(
    file: DraftFile, offset: int, length: int, expected: bytes | None, keep: int
) -> Data | None:
    """The first ``keep`` bytes of a piece, if all of it is sound."""

    def checked(data: bytes | bytearray) -> Data | None:
        return None if checksum(data) != expected else data if keep == length else data[:keep]

    if cached := file.read_if_cached(offset, length):
        return checked(cached)
    return await asyncio.to_thread(lambda: checked(file.read(offset, length)))
