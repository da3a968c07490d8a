"""An origin that is a directory."""

import asyncio
import errno
import mimetypes
import os
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from stat import S_ISLNK, S_ISREG
from typing import Any, TypeVar

from nearcopy.fleet.protocol.sync_messages import ObjectInfo
from nearcopy_agent.decisions.pieces import Description
from nearcopy_agent.fetching.http_origin import relative_name
from nearcopy_agent.fetching.sources import Body, ChangedError, FetchError, MissingError, StalledError
from nearcopy_agent.storage.files import OpenFile
from nearcopy_agent.storage.threads import Threads

_T = TypeVar("_T")

_ABSENT = (errno.ENOENT, errno.ENOTDIR, errno.ENAMETOOLONG, errno.ELOOP, errno.ENXIO)
_READ_WITH_OPEN_BYTES = 64 << 10
_THREADS = 8


class DirectoryOrigin:
    """Finds files as a static web server would: with index.html, and without the query if need be."""

    kind = "origin"

    def __init__(self, root: Path, timeout: float) -> None:
        self._root, self._timeout = str(root).rstrip("/"), timeout
        self._threads = Threads(_THREADS)  # A mount that hangs must not hold up hits.

    def close(self) -> None:
        self._threads.stop()

    async def open(self, name: str, info: ObjectInfo, start: int, stop: int | None) -> Body:
        file, status, suffix, first = await self._run(self._find, relative_name(name).lstrip("/"))
        size = status.st_size
        position = start = start if start < size else 0
        end = min(stop or size, size)

        async def read(limit: int) -> bytes:
            nonlocal position
            length = min(limit, end - position)
            if first is not None or length <= 0:
                data = (first or b"")[position : position + length]
            else:
                data = await self._run(_read_unchanged, file, status, position, length)
            position += len(data)
            return data

        validator = f"{status.st_mtime_ns:x}-{size:x}"
        about = Description(size, "", _content_type(suffix), int(status.st_mtime), validator)
        return Body(about, start, end, read, lambda: None, doubtful=bool(info.sha256))

    async def _run(self, action: Callable[..., _T], *arguments: object) -> _T:
        done: asyncio.Future[_T] = self._threads.run(action, *arguments)
        timer = done.get_loop().call_later(self._timeout, _time_out, done)
        try:
            return await done
        except OSError as error:
            raise FetchError(f"cannot read it ({error.strerror})") from error
        finally:
            timer.cancel()

    def _find(self, name: str) -> tuple[OpenFile, os.stat_result, str, bytes | None]:
        """The file, its status, its suffix and, if it is small, its bytes."""
        for candidate in (name, name.partition("?")[0]):
            try:
                if (path := self._resolve(candidate)) is None:
                    continue
                file = OpenFile(os.open(path, os.O_RDONLY | os.O_NONBLOCK), self._threads.close_file)
                if S_ISREG((status := os.fstat(file.descriptor)).st_mode):
                    small = status.st_size <= _READ_WITH_OPEN_BYTES
                    first = _read_unchanged(file, status, 0, status.st_size) if small else None
                    return file, status, _suffix(path), first
            except OSError as error:
                if error.errno not in _ABSENT:
                    raise
        raise MissingError("not found")

    def _resolve(self, name: str) -> str | None:
        """The path of a file or of a folder's index, unless a link leads it out of the root."""
        path, has_link = self._root, False
        for part in name.split("/"):
            mode = os.lstat(path := f"{path}/{part}").st_mode
            has_link |= S_ISLNK(mode) or part == ".."
        if S_ISREG(mode) and not has_link:
            return path
        path += "/index.html" if Path(path).is_dir() else ""
        return path if os.path.realpath(path).startswith(f"{self._root}/") else None


def _time_out(done: asyncio.Future[Any]) -> None:
    if not done.done():
        done.set_exception(StalledError("it stalled, and timed out"))


def _read_unchanged(file: OpenFile, before: os.stat_result, offset: int, length: int) -> bytes:
    data, after = file.read(offset, length), os.fstat(file.descriptor)
    if (after.st_mtime_ns, after.st_size) != (before.st_mtime_ns, before.st_size):
        raise ChangedError("it changed while it was being read")
    return data


def _suffix(path: str) -> str:
    return path[dot:] if (dot := path.rfind(".")) > path.rfind("/") + 1 else ""


@lru_cache(1024)
def _content_type(suffix: str) -> str:
    content_type, encoding = mimetypes.guess_type(f"x{suffix}")
    return "" if encoding else content_type or ""
