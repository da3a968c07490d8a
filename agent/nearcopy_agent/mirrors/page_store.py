"""The pages that an agent keeps, and its mirrors' settings, in a database beside the cache's index.

Everything in it can be fetched again, so a failure is logged and the agent goes on without it.
"""

import asyncio
import json
import sqlite3
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from xxhash import xxh3_64_digest

from nearcopy.errors import InputError
from nearcopy.fleet.runtime.daemon import warn
from nearcopy_agent.mirrors.freshness import Page
from nearcopy_agent.storage.threads import Threads

_T = TypeVar("_T")

FILE_NAME = "nearcopy-pages.db"
_VERSION = 1
_SCHEMA = f"""
    PRAGMA auto_vacuum = FULL;
    PRAGMA journal_mode = WAL;
    BEGIN;
    CREATE TABLE pages (id INTEGER PRIMARY KEY, key TEXT, variant TEXT, used REAL, size INTEGER, head TEXT);
    CREATE UNIQUE INDEX pages_by_key ON pages (key, variant);
    CREATE INDEX pages_by_use ON pages (used);
    -- Apart, so that a use or a revalidation does not write the body again.
    CREATE TABLE bodies (id INTEGER PRIMARY KEY REFERENCES pages ON DELETE CASCADE, checksum BLOB, body BLOB);
    CREATE TABLE settings (key TEXT PRIMARY KEY, value TEXT);
    PRAGMA user_version = {_VERSION};
    COMMIT;
"""
_SETTINGS = """
    PRAGMA locking_mode = EXCLUSIVE;
    PRAGMA synchronous = NORMAL;
    PRAGMA journal_size_limit = 0;
    PRAGMA foreign_keys = ON;
"""
MAX_VARIANTS = 8
_ROW_BYTES = 256
_USE_SECONDS = 10.0  # A page's last use is recorded no more often.
_WAIT_SECONDS = 5.0  # for a disk that hangs


def head_of(page: Page) -> dict[str, object]:
    return {name: value for name, value in vars(page).items() if name != "body"}


class PageStore:
    """The least recently used pages go once all take more than ``limit`` bytes. One thread does the work."""

    def __init__(self, folder: Path, limit: int) -> None:
        self.limit, self.used = limit, 0
        self.settings = ""  # as the last run left them
        self._path = folder / FILE_NAME
        self._thread = Threads()
        self._overdue: asyncio.Future[Any] | None = None  # a call on a drive that hangs
        self._db: sqlite3.Connection | None = None
        # By key and checksum. However many requests use a body, it is in memory once.
        self._in_use: WeakValueDictionary[tuple[str, bytes], Page] = WeakValueDictionary()
        if self._path.exists():  # An agent without mirrors never makes the file.
            self.settings = self._guarded(_read_settings) or ""

    async def variants(self, key: str) -> list[Page]:
        """Newest first."""
        return await self._run(lambda db: self._variants(db, key)) or []

    async def put(self, key: str, page: Page) -> None:
        await self._run(lambda db: self._put(db, key, page))

    async def delete(self, key: str) -> None:
        await self._run(lambda db: self._delete(db, "key = ?", key))

    async def save_settings(self, text: str) -> None:
        self.settings = text
        await self._run(lambda db: db.execute("REPLACE INTO settings VALUES ('mirrors', ?)", [text]).rowcount)

    async def close(self) -> None:
        closed = self._thread.run(self._close)
        self._thread.stop()
        if not self._hangs():
            await asyncio.wait([closed], timeout=_WAIT_SECONDS)

    def _hangs(self) -> bool:
        return self._overdue is not None and not self._overdue.done()

    def _close(self) -> None:
        db, self._db = self._db, None
        if db:
            with suppress(sqlite3.Error):
                db.close()

    async def _run(self, work: Callable[[sqlite3.Connection], _T]) -> _T | None:
        if self._hangs():
            return None
        call = self._thread.run(self._guarded, work)
        await asyncio.wait([call], timeout=_WAIT_SECONDS)
        if call.done():
            return call.result()
        self._overdue = call
        return None

    def _guarded(self, work: Callable[[sqlite3.Connection], _T]) -> _T | None:
        try:
            if self._db and not self._path.exists():  # The folder has been emptied.
                self._close()
                self.settings = ""
            with self._db or self._open() as db:
                return work(db)
        except (OSError, sqlite3.Error, ValueError, TypeError) as error:
            warn("cannot use the mirrors' pages", error=str(error))
            self._close()
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB) or not isinstance(
                error, OSError | sqlite3.Error
            ):
                self.settings = ""  # so that they are saved again
                for suffix in ("", "-wal"):
                    with suppress(OSError):
                        Path(f"{self._path}{suffix}").unlink()
            return None

    def _open(self) -> sqlite3.Connection:
        self._path.touch(0o600)
        self._db = db = sqlite3.connect(self._path, check_same_thread=False)
        db.executescript(_SETTINGS)
        if (version := db.execute("PRAGMA user_version").fetchone()[0]) > _VERSION:
            raise InputError(f"the pages have schema version {version}", "use a newer release", self._path)
        if not version:
            db.executescript(_SCHEMA)
        self.used = int(db.execute("SELECT total(size) FROM pages").fetchone()[0])
        return db

    def _variants(self, db: sqlite3.Connection, key: str) -> list[Page]:
        query = "SELECT id, used, head, checksum FROM pages JOIN bodies USING (id) WHERE key = ?"
        pages, now = [], time.time()
        for row, used, head, checksum in db.execute(query, [key]).fetchall():
            if (page := self._load(db, row, (key, checksum), json.loads(head))) is None:
                self._delete(db, "id = ?", row)
                continue
            if abs(now - used) > _USE_SECONDS:
                with suppress(sqlite3.OperationalError):  # A full disk can still be read.
                    db.execute("UPDATE pages SET used = ? WHERE id = ?", [now, row])
                    db.commit()
            pages.append(page)
        return sorted(pages, key=lambda page: -page.received)

    def _load(
        self, db: sqlite3.Connection, row: int, key: tuple[str, bytes], head: dict[str, Any]
    ) -> Page | None:
        """None if the body is damaged."""
        if page := self._in_use.get(key):
            return page if head_of(page) == head else Page(**head, body=page.body)
        (body,) = db.execute("SELECT body FROM bodies WHERE id = ?", [row]).fetchone()
        if xxh3_64_digest(body) != key[1]:
            return None
        self._in_use[key] = page = Page(**head, body=body)
        return page

    def _put(self, db: sqlite3.Connection, key: str, page: Page) -> None:
        head, variant, checksum = (
            json.dumps(head_of(page)),
            json.dumps(page.varies),
            xxh3_64_digest(page.body),
        )
        self._in_use[key, checksum] = page
        same = "key = ? AND variant = ?"
        if db.execute(
            f"UPDATE pages SET head = ?, used = ? WHERE {same} "
            "AND (SELECT checksum FROM bodies WHERE bodies.id = pages.id) = ? AND abs(length(head) - ?) < 64",
            [head, time.time(), key, variant, checksum, len(head)],
        ).rowcount:
            return
        self._delete(db, same, key, variant)
        if (size := _ROW_BYTES + 2 * len(key + variant) + len(head) + len(page.body)) > self.limit:
            return
        beyond = "id IN (SELECT id FROM pages WHERE key = ? ORDER BY used DESC LIMIT -1 OFFSET ?)"
        self._delete(db, beyond, key, MAX_VARIANTS - 1)
        while self.used + size > self.limit:
            if not self._delete(db, "id = (SELECT id FROM pages ORDER BY used LIMIT 1)"):
                break
        row = db.execute(
            "INSERT INTO pages VALUES (NULL, ?, ?, ?, ?, ?)", [key, variant, time.time(), size, head]
        )
        db.execute("INSERT INTO bodies VALUES (?, ?, ?)", [row.lastrowid, checksum, page.body])
        self.used += size

    def _delete(self, db: sqlite3.Connection, condition: str, *values: object) -> int:
        self.used -= db.execute(
            f"SELECT coalesce(sum(size), 0) FROM pages WHERE {condition}", values
        ).fetchone()[0]
        return db.execute(f"DELETE FROM pages WHERE {condition}", values).rowcount


def _read_settings(db: sqlite3.Connection) -> str:
    return str(dict(db.execute("SELECT key, value FROM settings")).get("mirrors", ""))
