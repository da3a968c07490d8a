"""The cache's files: a whole one for each copy, and a sparse one for each object that is held in part.

A copy's file is named after the hash of its object's name, so no name can choose a path. Only files
with this module's own patterns are ever deleted. Nothing is synced: every piece is checked when it is
read, so what a power cut loses costs a fetch. Whatever writes must run on the one disk thread.
"""

import ctypes
import errno
import hashlib
import math
import os
import re
import secrets
import threading
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from nearcopy.fleet.runtime.daemon import warn

_OUR_FILE = re.compile(r"[0-9a-f]{64}\.(copy|draft)")
_READ_FLAGS = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
_NO_WAIT = getattr(os, "RWF_NOWAIT", 0)
_PUNCH_HOLE = 0x03  # FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE
_SLOW_TO_FREE_BYTES = 64 << 20
# These say nothing about the file.
PASSING_ERRORS = (errno.EMFILE, errno.ENFILE, errno.ENOMEM)

_fallocate = getattr(ctypes.CDLL(None), "fallocate64", None)


def stamp_of(status: os.stat_result) -> str:
    """The change time moves with any write, and cannot be set back."""
    return f"{status.st_ino:x}-{status.st_size:x}-{status.st_mtime_ns:x}-{status.st_ctime_ns:x}"


def read_if_cached(descriptor: int, offset: int, length: int) -> bytearray | None:
    """The bytes, if all of them can be had without waiting for the disk."""
    data = bytearray(length)
    try:
        return data if os.preadv(descriptor, [data], offset, _NO_WAIT) == length else None
    except OSError:
        return None


class OpenFile:
    """Closed when the last reference goes, so a thread that still reads it never meets another file."""

    __slots__ = ("descriptor",)

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor

    def read(self, offset: int, length: int) -> bytes:
        return os.pread(self.descriptor, length, offset)

    def __del__(self) -> None:
        with suppress(OSError, RuntimeError):
            status = os.fstat(self.descriptor)
            if not status.st_nlink and status.st_size > _SLOW_TO_FREE_BYTES:
                return threading.Thread(target=os.close, args=[self.descriptor]).start()
        with suppress(OSError):
            os.close(self.descriptor)


def _create(path: str) -> int:
    flags = os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW
    try:
        return os.open(path, flags, 0o666)
    except FileNotFoundError:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        return os.open(path, flags, 0o666)


def _write_all(descriptor: int, offset: int, data: bytes) -> None:
    rest = memoryview(data)
    while rest:
        rest = rest[os.pwrite(descriptor, rest, offset + len(data) - len(rest)) :]


def _delete(path: str) -> None:
    try:
        Path(path).unlink(missing_ok=True)
    except OSError as error:
        warn("cannot delete a file", path=path, error=error.strerror)


class DraftFile:
    """The pieces of one object, each at its own offset. The file appears with the first write."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.was_a_copy = False  # Then the kernel may still be sending from it, and must not find holes.
        self._open: OpenFile | None = None

    def opened(self) -> OpenFile:
        if (file := self._open) is None:
            file = self._open = OpenFile(os.open(self.path, os.O_RDWR | os.O_NOFOLLOW | os.O_NONBLOCK))
        return file

    def close(self) -> None:
        self._open = None

    def read_if_cached(self, offset: int, length: int) -> bytearray | None:
        return read_if_cached(file.descriptor, offset, length) if (file := self._open) else None

    def read(self, offset: int, length: int) -> bytes:
        return self.opened().read(offset, length)

    def write(self, offset: int, data: bytes) -> None:
        if (file := self._open) is None:
            file = self._open = OpenFile(_create(self.path))
        _write_all(file.descriptor, offset, data)

    def free(self, stretches: Iterable[tuple[int, float]]) -> None:
        """Give up the room of these bytes. Without holes all must go, as the checksums will show."""
        with suppress(OSError):
            file = self._open or OpenFile(os.open(self.path, os.O_RDWR | os.O_NOFOLLOW))
            for start, stop in stretches:
                if stop == math.inf:
                    os.ftruncate(file.descriptor, min(start, os.fstat(file.descriptor).st_size))
                elif not _fallocate or _fallocate(
                    file.descriptor, _PUNCH_HOLE, ctypes.c_int64(start), ctypes.c_int64(int(stop) - start)
                ):
                    os.ftruncate(file.descriptor, 0)

    def delete(self) -> None:
        _delete(self.path)
        self.close()


class Files:
    def __init__(self, folder: Path) -> None:
        self._objects, self._drafts = f"{folder}/objects", f"{folder}/drafts"

    def path(self, name: str) -> str:
        digest = hashlib.sha256(name.encode()).hexdigest()
        return f"{self._objects}/{digest[:2]}/{digest}.copy"

    def open(self, name: str) -> int:
        return os.open(self.path(name), _READ_FLAGS)

    def stamp(self, name: str) -> str | None:
        try:
            return stamp_of(os.lstat(self.path(name)))
        except OSError:
            return None

    def draft(self, file_name: str = "") -> DraftFile:
        """A new one, or the one that the index calls ``file_name``."""
        known = _OUR_FILE.fullmatch(file_name)
        return DraftFile(f"{self._drafts}/{file_name if known else f'{secrets.token_hex(32)}.draft'}")

    def write_copy(self, name: str, data: bytes) -> str:
        """Returns the file's stamp. Half a file is harmless, since the index does not list it yet."""
        descriptor = _create(path := self.path(name))
        try:
            _write_all(descriptor, 0, data)
            if (status := os.fstat(descriptor)).st_size != len(data):
                os.ftruncate(descriptor, len(data))
                status = os.fstat(descriptor)
            return stamp_of(status)
        except OSError:
            _delete(path)
            raise
        finally:
            os.close(descriptor)

    def promote(self, name: str, draft: DraftFile, size: int) -> str:
        """Make a whole draft the object's copy, and return its stamp. The draft can still be read."""
        file, path = draft.opened(), Path(self.path(name))
        if os.fstat(file.descriptor).st_size > size:
            os.ftruncate(file.descriptor, size)
        path.parent.mkdir(parents=True, exist_ok=True)
        Path(draft.path).replace(path)
        return stamp_of(os.fstat(file.descriptor))

    def demote(self, name: str, draft: DraftFile) -> None:
        try:
            Path(self._drafts).mkdir(parents=True, exist_ok=True)
            Path(self.path(name)).replace(draft.path)
        except OSError:
            self.delete(name)

    def delete(self, name: str) -> None:
        _delete(self.path(name))

    def sweep(self, names: Iterable[str], drafts: Iterable[DraftFile]) -> list[str]:
        """Delete the files that belong to none of these, and return the names that have no file."""
        strays = {*self._listed(self._drafts)}
        with suppress(OSError), os.scandir(self._objects) as folders:
            strays.update(
                path for folder in folders if len(folder.name) == 2 for path in self._listed(folder.path)
            )
        missing = []
        for name in names:
            try:
                strays.remove(self.path(name))
            except KeyError:
                missing.append(name)
        for stray in strays.difference(draft.path for draft in drafts):
            _delete(stray)
        return missing

    @staticmethod
    def _listed(folder: str) -> Iterator[str]:
        with suppress(OSError), os.scandir(folder) as entries:
            yield from (entry.path for entry in entries if _OUR_FILE.fullmatch(entry.name))
