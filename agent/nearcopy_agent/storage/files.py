"""A drive's files: a whole one for each copy, and a sparse one for each object that is held in part.

A copy's file is named after the hash of its object's name, so no name can choose a path. Only files
with this module's own patterns are ever deleted. Nothing is synced: every piece is checked when it is
read, so what a power cut loses costs a fetch. Every call may block, unless it says `if_cached`.
"""

import ctypes
import errno
import hashlib
import math
import os
import re
import secrets
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from stat import S_ISREG

from nearcopy.fleet.runtime.daemon import warn
from nearcopy_agent.decisions.pieces import checksum
from nearcopy_agent.decisions.sizes import PIECE_BYTES

# These say nothing about the file or its drive.
PASSING_ERRORS = (errno.EMFILE, errno.ENFILE, errno.ENOMEM)
FULL_ERRORS = (errno.ENOSPC, errno.EDQUOT)
SUBFOLDERS = [f"{number:02x}" for number in range(256)]  # the folders of copies

_OUR_FILE = re.compile(r"[0-9a-f]{64}\.(copy|draft)")
_ABSENT = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENXIO)
_SAFELY = os.O_NOFOLLOW | os.O_NONBLOCK
_NO_ACCESS_TIME = getattr(os, "O_NOATIME", 0)  # Its update is a write, which may wait for the drive.
_NO_WAIT = getattr(os, "RWF_NOWAIT", 0)
_PUNCH_HOLE = 0x03  # FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE

_fallocate = getattr(ctypes.CDLL(None, use_errno=True), "fallocate64", None)
_buffers = threading.local()

Closer = Callable[[int], None]


def stamp_of(status: os.stat_result) -> str:
    """The change time moves with any write, and cannot be set back."""
    return f"{status.st_ino:x}-{status.st_size:x}-{status.st_mtime_ns:x}-{status.st_ctime_ns:x}"


class OpenFile:
    """Closed when the last reference goes, so a thread that still reads it never meets another file."""

    __slots__ = ("_close", "descriptor", "is_local")

    def __init__(self, descriptor: int, close: Closer) -> None:
        self.descriptor = descriptor
        self._close = close
        # Only a local file system can refuse to wait. It also has an open file's status in memory.
        self.is_local = _can_refuse_to_wait(descriptor)

    def __del__(self) -> None:
        self._close(self.descriptor)

    def read(self, offset: int, length: int) -> bytes:
        return os.pread(self.descriptor, length, offset)

    def checksum(self, offset: int, length: int, sha256: "hashlib._Hash | None" = None) -> bytes:
        """Of up to a piece. Empty if the file is too short."""
        if not hasattr(_buffers, "piece"):
            _buffers.piece = memoryview(bytearray(PIECE_BYTES))
        buffer = _buffers.piece[:length]
        if os.preadv(self.descriptor, [buffer], offset) < length:
            return b""
        if sha256:
            sha256.update(buffer)
        return checksum(buffer)

    def stamp(self) -> str:
        return stamp_of(os.fstat(self.descriptor))

    def stamp_if_cached(self) -> str | None:
        return self.stamp() if self.is_local else None

    def read_if_cached(self, offset: int, length: int) -> bytearray | None:
        """The bytes, if all of them can be had without waiting for the drive."""
        if not self.is_local:
            return None
        data = bytearray(length)
        try:
            return data if os.preadv(self.descriptor, [data], offset, _NO_WAIT) == length else None
        except OSError:
            return None

    def is_cached(self, offset: int, length: int) -> bool:
        """For bytes that were read in order, of which the kernel forgets the first ones first."""
        return self.read_if_cached(offset, 1) is not None


def _can_refuse_to_wait(descriptor: int) -> bool:
    try:
        os.preadv(descriptor, [bytearray(1)], 0, _NO_WAIT)
    except OSError as error:
        return error.errno == errno.EAGAIN
    return bool(_NO_WAIT)


def open_to_read(path: str, size: int, close: Closer) -> OpenFile | None:
    """None unless it is a file of that size."""
    try:
        try:
            descriptor = os.open(path, os.O_RDONLY | _SAFELY | _NO_ACCESS_TIME)
        except PermissionError:  # Only a file's owner may leave its access time alone.
            descriptor = os.open(path, os.O_RDONLY | _SAFELY)
    except OSError as error:
        if error.errno in (*_ABSENT, errno.EACCES):
            return None
        raise
    file = OpenFile(descriptor, close)
    status = os.fstat(descriptor)
    return file if S_ISREG(status.st_mode) and status.st_size == size else None


def _create(path: str) -> int:
    flags = os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW
    try:
        return os.open(path, flags, 0o666)
    except FileNotFoundError:
        _make_folders(path)
        return os.open(path, flags, 0o666)


def _make_folders(path: str) -> None:
    """Never the drive's own folder: where that is gone, the drive may be too."""
    folder = Path(path).parent
    if folder.parent.name == "objects":
        folder.parent.mkdir(exist_ok=True)
    folder.mkdir(exist_ok=True)


def _write_all(descriptor: int, offset: int, data: bytes) -> None:
    rest = memoryview(data)
    while rest:
        rest = rest[os.pwrite(descriptor, rest, offset + len(data) - len(rest)) :]


def _allocate(descriptor: int, mode: int, start: int, length: int) -> int:
    """Returns the error's number, or 0."""
    if _fallocate is None:
        return errno.EOPNOTSUPP
    has_failed = _fallocate(descriptor, mode, ctypes.c_int64(start), ctypes.c_int64(length))
    return ctypes.get_errno() if has_failed else 0


def delete(path: str) -> None:
    try:
        Path(path).unlink()
    except OSError as error:
        if error.errno not in _ABSENT:
            warn("cannot delete a file", path=path, error=error.strerror)


class DraftFile:
    """The pieces of one object, each at its own offset. The file appears with the first write."""

    def __init__(self, path: str, close: Closer) -> None:
        self.path = path
        self.name = path.rpartition("/")[2]
        self._close = close
        self._open: OpenFile | None = None

    def opened(self) -> OpenFile:
        file = self._open or OpenFile(os.open(self.path, os.O_RDWR | _SAFELY), self._close)
        self._open = file
        return file

    def close(self) -> None:
        self._open = None

    def read_if_cached(self, offset: int, length: int) -> bytearray | None:
        file = self._open
        return file.read_if_cached(offset, length) if file else None

    def read(self, offset: int, length: int) -> bytes:
        """Empty if the file is gone."""
        try:
            return self.opened().read(offset, length)
        except FileNotFoundError:
            return b""

    def write(self, offset: int, data: bytes) -> None:
        file = self._open or OpenFile(_create(self.path), self._close)
        self._open = file
        _write_all(file.descriptor, offset, data)

    def free(self, stretches: Iterable[tuple[int, float]]) -> None:
        """Give up the room of these bytes. Without holes all must go, as the checksums will show."""
        with suppress(OSError):
            file = self._open or OpenFile(os.open(self.path, os.O_RDWR | _SAFELY), self._close)
            for start, stop in stretches:
                if stop == math.inf:
                    os.ftruncate(file.descriptor, min(start, os.fstat(file.descriptor).st_size))
                elif _allocate(file.descriptor, _PUNCH_HOLE, start, int(stop) - start):
                    os.ftruncate(file.descriptor, 0)

    def delete(self) -> None:
        delete(self.path)
        self.close()


def file_key(name: str) -> str:
    return hashlib.sha256(name.encode()).hexdigest()


class Files:
    """Objects are named here as they were spelled when they were written."""

    def __init__(self, folder: Path, close: Closer) -> None:
        self._objects = f"{folder}/objects"
        self._drafts = f"{folder}/drafts"
        self._close = close

    def path(self, name: str) -> str:
        key = file_key(name)
        return f"{self._objects}/{key[:2]}/{key}.copy"

    def open(self, name: str, size: int) -> OpenFile | None:
        return open_to_read(self.path(name), size, self._close)

    def stamp(self, name: str) -> str | None:
        try:
            return stamp_of(os.lstat(self.path(name)))
        except OSError:
            return None

    def draft(self, file_name: str = "") -> DraftFile:
        """A new one, or the one that the index calls ``file_name``. This makes no call on the drive."""
        if not _OUR_FILE.fullmatch(file_name):
            file_name = f"{secrets.token_hex(32)}.draft"
        return DraftFile(f"{self._drafts}/{file_name}", self._close)

    def write_copy(self, name: str, data: bytes) -> str:
        """Returns the file's stamp. Half a file is harmless, since the index does not list it yet."""
        descriptor = _create(self.path(name))
        try:
            _write_all(descriptor, 0, data)
            status = os.fstat(descriptor)
            if status.st_size != len(data):
                os.ftruncate(descriptor, len(data))
                status = os.fstat(descriptor)
            return stamp_of(status)
        finally:
            os.close(descriptor)

    def promote(self, name: str, draft: DraftFile, size: int) -> str:
        """Make a whole draft the object's copy, and return its stamp. The draft can still be read."""
        file, path = draft.opened(), self.path(name)
        if os.fstat(file.descriptor).st_size > size:
            os.ftruncate(file.descriptor, size)
        _make_folders(path)
        Path(draft.path).replace(path)
        return file.stamp()

    def demote(self, name: str, draft: DraftFile) -> None:
        try:
            _make_folders(draft.path)
            Path(self.path(name)).replace(draft.path)
        except OSError:
            self.delete(name)

    def delete(self, name: str) -> None:
        delete(self.path(name))

    def try_writing(self, size: int) -> None:
        """Raises OSError unless a file can be written, given ``size`` bytes, and read back."""
        draft, data = self.draft(), secrets.token_bytes(4096)
        try:
            draft.write(0, data)
            if (number := _allocate(draft.opened().descriptor, 0, 0, size)) in FULL_ERRORS:
                raise OSError(number, os.strerror(number))
            if draft.read(0, len(data)) != data:
                raise OSError(errno.EIO, "what is written cannot be read back")
        finally:
            draft.delete()

    def drafts(self) -> list[str]:
        return _listed(self._drafts)

    def copies(self, subfolder: str) -> list[str]:
        return _listed(f"{self._objects}/{subfolder}")


def _listed(folder: str) -> list[str]:
    with suppress(FileNotFoundError, NotADirectoryError):
        return [f"{folder}/{name}" for name in os.listdir(folder) if _OUR_FILE.fullmatch(name)]  # noqa: PTH208
    return []
