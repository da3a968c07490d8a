"""Reads whole copies, and checks each piece on its way out."""

import asyncio
import hashlib
import os
import threading
from collections.abc import Awaitable, Callable
from contextlib import suppress
from stat import S_ISREG

from nearcopy_agent.decisions.pieces import CHECKSUM_BYTES, PIECE_BYTES, checksum, pieces_between
from nearcopy_agent.decisions.quota import Copy
from nearcopy_agent.http.messages import FilePart, Parts, length_of
from nearcopy_agent.storage.files import PASSING_ERRORS, Files, OpenFile, read_if_cached, stamp_of
from nearcopy_agent.transfers.shared import Memory

AT_ONCE_BYTES = 64 << 10
# The kernel sends a piece from its page cache, where a check has just put it and where nothing rots.
TRUST_SECONDS = 2.0
_RECENT_BYTES, _ENTRY_BYTES = 16 << 20, 200
_VERIFY_FIRST_BYTES = 64 << 20  # A copy of format 1 up to this size gets its checksums before it is served.
_TLS_CHUNK_BYTES = 256 << 10  # which stays in the processor's cache until it is encrypted

_buffers = threading.local()


class DamagedError(Exception):
    """The copy is no longer held. ``offset`` is the first byte that was not sent."""

    def __init__(self, offset: int) -> None:
        self.offset = offset


def _expected(copy: Copy, index: int) -> bytes | None:
    return copy.checksums and copy.checksums[index * CHECKSUM_BYTES : (index + 1) * CHECKSUM_BYTES]


def _checksum_on_disk(file: OpenFile, copy: Copy, index: int, sha256: "hashlib._Hash | None" = None) -> bytes:
    """Empty if the piece cannot be read."""
    if not hasattr(_buffers, "piece"):
        _buffers.piece = memoryview(bytearray(PIECE_BYTES))
    buffer = _buffers.piece[: copy.size - index * PIECE_BYTES]
    with suppress(OSError):
        if os.preadv(file.descriptor, [buffer], index * PIECE_BYTES) == len(buffer):
            if sha256:
                sha256.update(buffer)
            return checksum(buffer)
    return b""


class HeldCopies:
    """``on_damage`` is told the piece at fault, if only one is. ``on_sound`` gets a copy's new record."""

    def __init__(
        self,
        held: dict[str, Copy],
        files: Files,
        memory: Memory,
        on_damage: Callable[[str, int | None], Awaitable[None]],
        on_sound: Callable[[str, Copy], None],
    ) -> None:
        self.held, self.files, self.memory = held, files, memory
        self._on_damage, self._on_sound = on_damage, on_sound
        self._checks: dict[tuple[str, int], asyncio.Future[bytes]] = {}  # by the file's stamp and the piece
        self._recent: dict[str, tuple[Copy, bytes]] = {}  # small copies that have just been checked
        self._recent_bytes = 0
        self._verifying: dict[str, asyncio.Task[bool]] = {}

    def end_trust(self) -> None:
        self._checks, self._recent, self._recent_bytes = {}, {}, 0

    def close(self) -> None:
        for task in self._verifying.values():
            task.cancel()

    def read_at_once(self, name: str, copy: Copy) -> bytes | None:
        """A small copy, if it is sound and in memory or the page cache."""
        if (recent := self._recent.get(name)) and recent[0] is copy:
            return recent[1]
        try:
            descriptor = self.files.open(name)
        except OSError:
            return None
        found = read_if_cached(descriptor, 0, copy.size)
        os.close(descriptor)
        if found is None or checksum(data := bytes(found)) != copy.checksums:
            return None
        if self._recent_bytes < _RECENT_BYTES:
            self._recent[name] = copy, data
            self._recent_bytes += len(data) + _ENTRY_BYTES
        return data

    async def open(self, name: str) -> "CopyReader | None":
        """Raises OSError if the agent is out of descriptors."""
        if (copy := self.held.get(name)) and copy.checksums is None:
            verifying = self.verify(name)
            if copy.size <= _VERIFY_FIRST_BYTES or self.files.stamp(name) != copy.stamp:
                await verifying
        if (copy := self.held.get(name)) is None:
            return None
        if file := self._open(name, copy):
            return CopyReader(self, name, copy, file)
        await self.report_damage(name, copy, None)
        return None

    def check(self, file: OpenFile, copy: Copy, index: int) -> asyncio.Future[bytes]:
        """The checksum of a piece as it is on the disk, or was a moment ago."""
        key = stamp_of(os.fstat(file.descriptor)), index
        if key not in self._checks:
            loop = asyncio.get_running_loop()
            self._checks[key] = loop.run_in_executor(None, _checksum_on_disk, file, copy, index)
        return self._checks[key]

    def verify(self, name: str) -> asyncio.Future[bool]:
        """Read a copy through, once for all who ask. The result says whether it is sound."""
        if name not in self._verifying:
            self._verifying[name] = task = asyncio.create_task(self.read_through(name))
            task.add_done_callback(lambda _: self._verifying.pop(name))
        return asyncio.shield(self._verifying[name])

    async def read_through(self, name: str, rest: Callable[[], Awaitable[None]] | None = None) -> bool:
        """``rest`` is awaited after each piece."""
        if (copy := self.held.get(name)) is None:
            return False
        try:
            file = self._open(name, copy)
        except OSError:
            return False
        if file is None:
            return await self.report_damage(name, copy, None)
        stamp, sha256 = (
            stamp_of(os.fstat(file.descriptor)),
            hashlib.sha256() if copy.checksums is None else None,
        )
        found = bytearray()
        for index in pieces_between(0, copy.size):
            found += (seen := await asyncio.to_thread(_checksum_on_disk, file, copy, index, sha256))
            if not sha256 and seen != _expected(copy, index):
                return await self.report_damage(name, copy, index)
            if rest:
                await rest()
                if self.held.get(name) is not copy:  # It must not stay open for long after its eviction.
                    return False
        if sha256 and sha256.hexdigest() != copy.sha256:
            return await self.report_damage(name, copy, None)
        if self.held.get(name) is copy and (sha256 or stamp != copy.stamp):
            self._on_sound(name, copy._replace(stamp=stamp, checksums=bytes(found)))
        return True

    async def report_damage(self, name: str, copy: Copy, index: int | None) -> bool:
        if (held := self.held.get(name)) and held.stamp == copy.stamp:
            await self._on_damage(name, index if held.checksums and held.size > PIECE_BYTES else None)
        return False

    def _open(self, name: str, copy: Copy) -> OpenFile | None:
        try:
            file = OpenFile(self.files.open(name))
        except OSError as error:
            if error.errno in PASSING_ERRORS:
                raise
            return None
        status = os.fstat(file.descriptor)
        return file if S_ISREG(status.st_mode) and status.st_size == copy.size else None


class CopyReader:
    def __init__(self, copies: HeldCopies, name: str, copy: Copy, file: OpenFile) -> None:
        self.copy, self._copies, self._name, self._file = copy, copies, name, file

    async def check(self, offset: int) -> bytes:
        """The checksum of the piece at ``offset``. Raises DamagedError if that is wrong."""
        index = offset // PIECE_BYTES
        checking = self._copies.check(self._file, self.copy, index)
        found = checking.result() if checking.done() else await asyncio.shield(checking)
        if not found or _expected(self.copy, index) not in (None, found):
            await self._copies.report_damage(self._name, self.copy, index)
            raise DamagedError(offset)
        return found

    async def parts(self, start: int, stop: int, *, trailers: bool, zero_copy: bool) -> Parts:
        copies, copy, offset = self._copies, self.copy, start
        copies.memory.holders += not zero_copy
        try:
            while offset < stop:
                index, found = offset // PIECE_BYTES, await self.check(offset)
                if (end := min((index + 1) * PIECE_BYTES, stop)) < stop:
                    copies.check(self._file, copy, index + 1)  # while this piece is being sent
                elif (
                    copy.checksums is None
                    and stop - start == copy.size
                    and not await copies.verify(self._name)
                ):
                    raise DamagedError(offset)
                while offset < end:
                    part = await self._part(offset, end, zero_copy)
                    yield part
                    offset += length_of(part)
                    del part
                if trailers:
                    yield found
        finally:
            copies.memory.holders -= not zero_copy

    async def _part(self, offset: int, end: int, zero_copy: bool) -> FilePart | bytes | bytearray:
        file = self._file
        if zero_copy:
            return FilePart(file.descriptor, offset, end - offset, lambda offset, length: True)
        length = min(end - offset, self._copies.memory.chunk_bytes, _TLS_CHUNK_BYTES)
        if cached := read_if_cached(file.descriptor, offset, length):
            return cached
        data = await asyncio.to_thread(file.read, offset, length)
        if len(data) < length:
            raise EOFError
        return data
