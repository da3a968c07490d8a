"""The origin, which has every object: a directory or an HTTP server."""

import asyncio
import errno
import mimetypes
import os
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import BinaryIO
from urllib.parse import quote

import aiohttp
from yarl import URL

from nearcopy.fleet.protocol.sync_messages import ObjectInfo
from nearcopy_agent import http_conditions
from nearcopy_agent.fetching.checked_body import CHUNK_BYTES, Body, FetchError, MissingError, Source
from nearcopy_agent.fetching.http_client import fetch

_ABSENT = (errno.ENOENT, errno.ENOTDIR, errno.ENAMETOOLONG, errno.ELOOP)


def open_origin(place: Path | str, session: aiohttp.ClientSession, timeout: float) -> Source:
    return DirectoryOrigin(place) if isinstance(place, Path) else HttpOrigin(place, session, timeout)


def _relative(name: str) -> str:
    """A name without the leading slash that logs give it."""
    if ".." in re.split(r"[/\\;]", name.partition("?")[0]) or "\0" in name:
        raise MissingError("the name would lead outside the origin")
    return name.removeprefix("/")


class HttpOrigin:
    kind = "origin"

    def __init__(self, base: str, session: aiohttp.ClientSession, timeout: float) -> None:
        self._base, self._session = str(URL(base)).rstrip("/"), session
        self._timeout = aiohttp.ClientTimeout(sock_connect=timeout, sock_read=timeout)

    @asynccontextmanager
    async def open(self, name: str, info: ObjectInfo, byte_range: str = "") -> AsyncIterator[Body]:
        path, mark, query = _relative(name).partition("?")
        # The slash after the base ends the host, so nothing in a name can change that.
        url = (
            f"{self._base}/{quote(path, safe='/!$&()*+,;=:@')}{mark}{quote(query, safe='/?%!$&()*+,;=:@[]')}"
        )
        # A part cannot be checked against a digest.
        part = "" if info.sha256 else byte_range
        async with fetch(self._session, url, {}, part, self._timeout) as (body, _):
            yield body


class DirectoryOrigin:
    """Finds files as a static web server would: with index.html, and without the query if need be."""

    kind = "origin"

    def __init__(self, root: Path) -> None:
        self._root = root

    @asynccontextmanager
    async def open(self, name: str, info: ObjectInfo, byte_range: str = "") -> AsyncIterator[Body]:
        with await asyncio.to_thread(self._find, _relative(name).lstrip("/")) as file:
            status = os.fstat(file.fileno())
            wanted = http_conditions.byte_range("" if info.sha256 else byte_range, status.st_size)
            part = (wanted.start, wanted.stop or 0) if wanted.status == 206 else None
            content_type, encoding = mimetypes.guess_type(f"x{Path(file.name).suffix}")
            chunks = _read(file, *part or (0, status.st_size))
            yield Body(
                chunks,
                status.st_size,
                "" if encoding else content_type or "",
                int(status.st_mtime),
                part=part,
            )

    def _find(self, name: str) -> BinaryIO:
        for candidate in (name, name.partition("?")[0]):
            try:
                path = self._root / candidate
                path = path / "index.html" if path.is_dir() or candidate.endswith("/") else path
                if Path(os.path.realpath(path)).is_relative_to(self._root) and path.is_file():
                    return path.open("rb")
            except OSError as error:
                if error.errno not in _ABSENT:
                    raise FetchError(f"cannot read it ({error.strerror})") from error
        raise MissingError("not found")


async def _read(file: BinaryIO, start: int, stop: int) -> AsyncIterator[bytes]:
    try:
        before = os.fstat(file.fileno())
        file.seek(start)
        while start < stop and (chunk := await asyncio.to_thread(file.read, min(CHUNK_BYTES, stop - start))):
            start += len(chunk)
            yield chunk
        if os.fstat(file.fileno()).st_mtime_ns != before.st_mtime_ns:
            raise FetchError("it changed while it was being read")
    except OSError as error:
        raise FetchError(f"cannot read it ({error.strerror})") from error
