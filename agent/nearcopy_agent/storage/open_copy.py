"""A copy that is open for reading. Each piece is checked on its way out."""

import asyncio
import errno
import hashlib
from collections.abc import Awaitable, Callable
from contextlib import suppress
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol, TypeVar

from nearcopy.fleet.protocol.sync_messages import ObjectInfo
from nearcopy_agent import clock
from nearcopy_agent.decisions.budgets import Memory
from nearcopy_agent.decisions.pieces import Copy, checksum, pieces_between
from nearcopy_agent.decisions.sizes import PIECE_BYTES
from nearcopy_agent.http.messages import FilePart, Parts, length_of
from nearcopy_agent.storage.files import OpenFile

_T = TypeVar("_T")

IN_MEMORY_BYTES = PIECE_BYTES // 64  # Such a copy is read once, and needs no descriptor after that.
AT_HAND_BYTES = PIECE_BYTES // 16  # Such a copy is sent with its head, and needs no task.
# The kernel sends a piece from its page cache, where a check has just put it and where nothing rots.
_TRUST_SECONDS = 2.0
_TLS_CHUNK_BYTES = PIECE_BYTES // 4  # which stays in the processor's cache until it is encrypted
_OF_THE_FILE = (errno.EIO, errno.EBADMSG, errno.EUCLEAN) if hasattr(errno, "EUCLEAN") else (errno.EIO,)


class Read(Protocol):
    """Runs a call on one of the drive's threads."""

    def __call__(self, action: Callable[..., _T], *arguments: object) -> asyncio.Future[_T]: ...


class Cause(Enum):
    WRONG_BYTES = auto()
    FILE_ERROR = auto()  # It may pass, and others may be sending the same piece from the page cache.
    DRIVE = auto()  # The copy may well be sound.


class UnreadableError(Exception):
    """The copy cannot be read on. ``offset`` is the first byte that was not given."""

    def __init__(self, offset: int, cause: Cause) -> None:
        self.offset = offset
        self.cause = cause


class _Check(NamedTuple):
    stamp: str  # of the file, before it was read
    checksum: bytes


class OpenCopy:
    """Any number of readers may share it."""

    def __init__(
        self, drive: int, read: Read, spelling: str, copy: Copy, file: OpenFile | None, data: bytes | None
    ) -> None:
        self.drive = drive
        self.spelling = spelling
        self.copy = copy
        self.about = copy.about
        self.size = copy.size
        self.sha256 = copy.sha256
        self.checksums = copy.checksums or b""
        self.has_checksums = copy.checksums is not None
        self.data = data
        self.memo: Any = None  # for whoever serves it, to keep what is the same for every request
        self._read = read
        self._file = file if data is None else None
        self._checks: dict[int, asyncio.Future[_Check]] = {}  # by piece
        self._trusted_until = 0.0

    @property
    def file(self) -> OpenFile | None:
        """None if its bytes are in memory."""
        return self._file

    def agrees_with(self, info: ObjectInfo) -> bool:
        return info.admits(self.copy.generation, self.sha256, self.size)

    def at_hand(self) -> bytes | bytearray | None:
        """A small copy, if it is sound and in memory or the page cache."""
        if self._file is None or self.size > AT_HAND_BYTES:
            return self.data
        data = self._file.read_if_cached(0, self.size)
        return data if data is not None and checksum(data) == self.copy.checksums else None

    async def check(self, offset: int) -> bytes:
        """The checksum of the piece at ``offset``. Raises UnreadableError if that is wrong."""
        index = offset // PIECE_BYTES
        if self._file is None:
            return self.checksums
        checking = self._checking(index)
        if checking.done():
            found = self._result(checking, offset)
            stamp = self._file.stamp_if_cached() or await self._ask(offset, self._file.stamp)
            if stamp != found.stamp:  # It has been written since.
                self._checks = {}
                checking = self._checking(index)
        if not checking.done():
            await asyncio.wait([checking])
        found = self._result(checking, offset)
        if not found.checksum or self.copy.checksum_of(index) not in (None, found.checksum):
            raise UnreadableError(offset, Cause.WRONG_BYTES)
        return found.checksum

    async def parts(self, start: int, stop: int, memory: Memory, *, trailers: bool, zero_copy: bool) -> Parts:
        """With ``trailers``, each piece is followed by its checksum."""
        offset = start
        if not zero_copy:
            memory.enter()
        try:
            while offset < stop:
                index = offset // PIECE_BYTES
                found = await self.check(offset)
                end = min((index + 1) * PIECE_BYTES, stop)
                if end < stop:
                    self._checking(index + 1)  # while this piece is being sent
                while offset < end:
                    part = self._part_at_hand(offset, end, memory, zero_copy)
                    if part is None:
                        part = await self._part_from_drive(offset, end, memory, found)
                    yield part
                    offset += length_of(part)  # as far as it was sent
                    del part
                if trailers:
                    yield found
        finally:
            if not zero_copy:
                memory.leave()

    async def read_through(self, rest: Callable[[], Awaitable[None]] | None = None) -> Copy:
        """The record as the file now bears it out. Raises UnreadableError. ``rest`` follows each piece."""
        copy, file = self.copy, self._file
        assert file is not None
        stamp = await self._ask(0, file.stamp)
        sha256 = hashlib.sha256() if copy.checksums is None else None
        checksums = bytearray()
        for index in pieces_between(0, copy.size):
            offset = index * PIECE_BYTES
            found = await self._ask(offset, file.checksum, offset, self._length(index), sha256)
            if not found or copy.checksum_of(index) not in (None, found):
                raise UnreadableError(offset, Cause.WRONG_BYTES)
            checksums += found
            if rest:
                await rest()
        if sha256 and sha256.hexdigest() != copy.sha256:
            raise UnreadableError(0, Cause.WRONG_BYTES)
        return copy._replace(stamp=stamp, checksums=bytes(checksums))

    async def is_touched(self) -> bool:
        """Whether its file no longer looks as it did, or cannot be looked at."""
        with suppress(UnreadableError):
            return self._file is not None and await self._ask(0, self._file.stamp) != self.copy.stamp
        return True

    def _length(self, index: int) -> int:
        return min(PIECE_BYTES, self.size - index * PIECE_BYTES)

    def _checking(self, index: int) -> asyncio.Future[_Check]:
        """One check serves all who read the piece for a while."""
        if (now := clock.now()) > self._trusted_until:
            self._trusted_until = now + _TRUST_SECONDS
            self._checks = {}
        if index not in self._checks:
            self._checks[index] = self._read(_check, self._file, index * PIECE_BYTES, self._length(index))
        return self._checks[index]

    def _result(self, checking: asyncio.Future[_Check], offset: int) -> _Check:
        try:
            return checking.result()
        except OSError as error:
            self._checks = {}
            raise UnreadableError(offset, _cause_of(error)) from error

    async def _ask(self, offset: int, action: Callable[..., _T], *arguments: object) -> _T:
        try:
            return await self._read(action, *arguments)
        except OSError as error:
            raise UnreadableError(offset, _cause_of(error)) from error

    def _part_at_hand(
        self, offset: int, end: int, memory: Memory, zero_copy: bool
    ) -> FilePart | bytes | bytearray | None:
        file = self._file
        if file is None:
            return (self.data or b"")[offset:end]
        if zero_copy and file.is_cached(offset, end - offset):
            return FilePart(file.descriptor, offset, end - offset, file.is_cached)
        return file.read_if_cached(offset, min(end - offset, memory.chunk_bytes, _TLS_CHUNK_BYTES))

    async def _part_from_drive(self, offset: int, end: int, memory: Memory, found: bytes) -> bytes:
        """Bytes that have left the page cache may have rotted, so their piece is checked again."""
        index = offset // PIECE_BYTES
        within = offset - index * PIECE_BYTES
        wanted = slice(within, within + min(end - offset, memory.chunk_bytes))
        place = index * PIECE_BYTES, self._length(index)
        data = await self._ask(offset, _read_checked, self._file, *place, found, wanted)
        if data is None:
            raise UnreadableError(offset, Cause.WRONG_BYTES)
        return data


def _cause_of(error: OSError) -> Cause:
    return Cause.FILE_ERROR if error.errno in _OF_THE_FILE else Cause.DRIVE


def _check(file: OpenFile, offset: int, length: int) -> _Check:
    return _Check(file.stamp(), file.checksum(offset, length))


def _read_checked(file: OpenFile, offset: int, length: int, expected: bytes, wanted: slice) -> bytes | None:
    data = file.read(offset, length)
    return data[wanted] if checksum(data) == expected else None
