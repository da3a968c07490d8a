"""One line of JSON for each client's request, as `nearcopy demand` reads it."""

import asyncio
import json
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from nearcopy.errors import InputError
from nearcopy.fleet.runtime.daemon import running, warn

_FLUSH_SECONDS = 0.5
_MAX_WAITING = 100_000  # lines, while the log's disk does not keep up


class Access(NamedTuple):
    began: float
    client: str
    method: str
    object: str
    status: int
    size: int | None  # of the whole object
    source: str


class AccessLog:
    """The file is opened anew for each write, so it can be rotated by renaming it."""

    def __init__(self, path: Path, node: str) -> None:
        self._path, self._node = path, node
        self._waiting: list[tuple[Access, int, float]] = []
        self._lost = 0
        try:
            path.open("a").close()
        except OSError as error:
            raise InputError(f"cannot write the access log ({error.strerror})", path=path) from error

    def add(self, access: Access, sent: int, ended: float | None = None) -> None:
        if len(self._waiting) < _MAX_WAITING:
            self._waiting.append((access, sent, ended or time.time()))
        else:
            self._lost += 1

    @asynccontextmanager
    async def writing(self) -> AsyncIterator[None]:
        async def keep_flushing() -> None:
            while True:
                await asyncio.sleep(_FLUSH_SECONDS)
                await self._flush()

        try:
            async with running(keep_flushing()):
                yield
        finally:
            await self._flush()

    async def _flush(self) -> None:
        entries, self._waiting, lost, self._lost = self._waiting, [], self._lost, 0
        if lost:
            warn("the access log fell behind", lines_lost=lost)
        try:
            if entries:
                await asyncio.to_thread(self._write, entries)
        except OSError as error:
            warn("cannot write the access log", error=error.strerror, lines_lost=len(entries))

    def _write(self, entries: list[tuple[Access, int, float]]) -> None:
        with self._path.open("a") as file:
            for (began, client, method, name, status, size, source), sent, ended in entries:
                line = {
                    "time": datetime.fromtimestamp(began, UTC).isoformat(timespec="milliseconds"),
                    "node": self._node,
                    "client": client,
                    "method": method,
                    "object": name,
                    "status": status,
                    "size": size,
                    "bytes": sent,
                    "source": source,
                    "seconds": round(ended - began, 4),
                }
                file.write(json.dumps(line) + "\n")
