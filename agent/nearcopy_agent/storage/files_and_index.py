"""The cache folder: one file per copy, and an index of what each file should be.

A file is named after the hash of its object's name, so no name can choose a path. Only files
with this module's own patterns are ever deleted. Whatever writes must run on one thread.
"""

import errno
import hashlib
import os
import re
import secrets
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from stat import S_ISREG
from typing import BinaryIO

from nearcopy.errors import InputError
from nearcopy.fleet.protocol.sync_messages import ObjectInfo
from nearcopy.fleet.runtime.daemon import warn
from nearcopy_agent.decisions.quota import Copy

_SCHEMA_VERSION = 1
_SCHEMA = f"""
    PRAGMA page_size = 1024;
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = NORMAL;  -- a lost row costs one fetch
    PRAGMA wal_autocheckpoint = 32;
    PRAGMA journal_size_limit = 0;
    CREATE TABLE IF NOT EXISTS copies (
        name TEXT PRIMARY KEY, size INTEGER, sha256 TEXT, generation TEXT, content_type TEXT,
        modified INTEGER, stamp TEXT
    );
    CREATE TABLE IF NOT EXISTS catalog (name TEXT PRIMARY KEY, generation TEXT, sha256 TEXT, size INTEGER);
    CREATE TABLE IF NOT EXISTS meta (key TEXT PRIMARY KEY, value TEXT);
    PRAGMA user_version = {_SCHEMA_VERSION};
"""
_OUR_FILE = re.compile(r"[0-9a-f]{64}\.(copy|draft)")
_READ_FLAGS = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK


def _stamp(status: os.stat_result) -> str:
    """The change time moves with any write, and cannot be set back."""
    return f"{status.st_ino:x}-{status.st_size:x}-{status.st_mtime_ns:x}-{status.st_ctime_ns:x}"


class Draft:
    """A copy being written. Its file appears with the first write."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / f"{secrets.token_hex(32)}.draft"
        self._file: BinaryIO | None = None

    def write(self, data: bytes) -> BinaryIO:
        if self._file is None:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._file = self._path.open("xb")
        self._file.write(data)
        return self._file

    def become(self, path: Path) -> str:
        """Move into place, whole, and return the stamp."""
        with self.write(b"") as file:
            file.flush()
            os.fsync(file.fileno())
            path.parent.mkdir(parents=True, exist_ok=True)
            self._path.replace(path)
            return _stamp(os.fstat(file.fileno()))

    def discard(self) -> None:
        """Delete what was written. The draft can then be written again."""
        if self._file is not None:
            with suppress(OSError):  # Closing flushes, which fails on a full disk.
                self._file.close()
            with suppress(OSError):
                self._path.unlink()
            self._file = None


class Folder:
    def __init__(self, folder: Path) -> None:
        self._objects, self._drafts, index = (
            folder / "objects",
            folder / "drafts",
            folder / "nearcopy-index.db",
        )
        try:
            try:
                self._open(index)
            except sqlite3.DatabaseError as error:
                if error.sqlite_errorcode not in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
                    raise
                warn("the index is damaged; starting empty", error=str(error))
                self._db.close()
                for suffix in ("", "-wal", "-shm"):
                    Path(f"{index}{suffix}").unlink(missing_ok=True)
                self._open(index)
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"cannot open the cache's index ({error})", path=index) from error

    def _open(self, index: Path) -> None:
        index.touch(0o600)
        self._db = sqlite3.connect(index, check_same_thread=False)
        self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
        if (version := self._db.execute("PRAGMA user_version").fetchone()[0]) > _SCHEMA_VERSION:
            raise InputError(f"the index has schema version {version}", "use a newer release", index)
        self._db.executescript(_SCHEMA)
        if self._db.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
            error = sqlite3.DatabaseError("the check failed")
            error.sqlite_errorcode = sqlite3.SQLITE_CORRUPT
            raise error

    def close(self) -> None:
        self._db.close()

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        """Callers see every failure of the disk as OSError."""
        try:
            with self._db:
                yield
        except sqlite3.Error as error:
            full = error.sqlite_errorcode == sqlite3.SQLITE_FULL
            raise OSError(errno.ENOSPC if full else errno.EIO, str(error)) from error

    def path(self, name: str) -> str:
        digest = hashlib.sha256(name.encode()).hexdigest()
        return f"{self._objects}/{digest[:2]}/{digest}.copy"

    def recover(self) -> dict[str, Copy]:
        """The copies that an earlier run left. What it had not finished is deleted."""
        found = [*self._drafts.glob("*.draft"), *self._objects.glob("??/*.copy")]
        files = {str(path) for path in found if _OUR_FILE.fullmatch(path.name)}
        listed = {name: Copy(*row) for name, *row in self._db.execute("SELECT * FROM copies")}
        held = {name: copy for name, copy in listed.items() if self.path(name) in files}
        for stray in files.difference(map(self.path, held)):
            with suppress(OSError):
                Path(stray).unlink()
        with suppress(OSError):
            self.drop([*(listed.keys() - held.keys())])
        return held

    def draft(self) -> Draft:
        return Draft(self._drafts)

    def admit(self, name: str, draft: Draft, copy: Copy) -> Copy:
        copy = copy._replace(stamp=draft.become(path := Path(self.path(name))))
        try:
            self.record(name, copy)
        except OSError:
            path.unlink(missing_ok=True)
            raise
        return copy

    def record(self, name: str, copy: Copy) -> None:
        with self._transaction():
            self._db.execute("REPLACE INTO copies VALUES (?, ?, ?, ?, ?, ?, ?)", (name, *copy))

    def drop(self, names: list[str]) -> None:
        for name in names:
            try:
                Path(self.path(name)).unlink(missing_ok=True)
            except OSError as error:
                warn("cannot delete a copy", object=name, error=error.strerror)
        with self._transaction():
            self._db.executemany("DELETE FROM copies WHERE name = ?", ((name,) for name in names))

    def open_untouched(self, name: str, copy: Copy) -> BinaryIO | None:
        """The copy's file, if nothing has happened to it since it was stamped. Any thread may ask."""
        try:
            descriptor = os.open(self.path(name), _READ_FLAGS)
        except OSError:
            return None
        if _stamp(os.fstat(descriptor)) == copy.stamp:
            return os.fdopen(descriptor, "rb", 0)
        os.close(descriptor)
        return None

    def is_untouched(self, name: str, copy: Copy) -> bool:
        try:
            return _stamp(os.lstat(self.path(name))) == copy.stamp
        except OSError:
            return False

    def verify(self, name: str, copy: Copy) -> str | None:
        """Read the copy's file through. Returns its new stamp if it is right. Any thread may ask."""
        try:
            with open(self.path(name), "rb", opener=lambda path, _: os.open(path, _READ_FLAGS)) as file:
                status = os.fstat(file.fileno())
                if S_ISREG(status.st_mode) and status.st_size == copy.size:
                    return (
                        _stamp(status)
                        if hashlib.file_digest(file, "sha256").hexdigest() == copy.sha256
                        else None
                    )
        except OSError as error:
            if error.errno in (errno.EMFILE, errno.ENFILE, errno.ENOMEM):  # That says nothing about the file.
                return copy.stamp
        return None

    def catalog(self) -> dict[str, ObjectInfo]:
        return {name: ObjectInfo(*info) for name, *info in self._db.execute("SELECT * FROM catalog")}

    def save_catalog(self, entries: Mapping[str, ObjectInfo], replace: bool) -> None:
        with self._transaction():
            if replace:
                self._db.execute("DELETE FROM catalog")
            rows = ((name, *info) for name, info in entries.items())
            self._db.executemany("REPLACE INTO catalog VALUES (?, ?, ?, ?)", rows)

    def peer_token(self) -> str:
        row = self._db.execute("SELECT value FROM meta WHERE key = 'peer_token'").fetchone()
        return str(row[0]) if row else ""

    def save_peer_token(self, token: str) -> None:
        with self._transaction():
            self._db.execute("REPLACE INTO meta VALUES ('peer_token', ?)", (token,))
