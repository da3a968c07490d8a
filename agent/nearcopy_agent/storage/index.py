"""A drive's index: what each file should be, and what the agent needs to serve without a coordinator.

Opening it writes nothing, so an agent can start on a full drive. One thread writes it, and any may read
what has been committed. Its errors are OSErrors, since they are the drive's.
"""

import errno
import sqlite3
import threading
from collections.abc import Iterable, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from nearcopy.errors import InputError
from nearcopy.fleet.runtime.daemon import warn

FILE_NAME = "nearcopy-index.db"
_WITHOUT_SLASH = "SET name = substr(name, 2) WHERE name GLOB '/[^/]*'"
# Each takes the schema from the version of its place in this list to the next.
_MIGRATIONS = (
    """
    CREATE TABLE IF NOT EXISTS copies (
        name TEXT PRIMARY KEY, size INTEGER, sha256 TEXT, generation TEXT, content_type TEXT,
        modified INTEGER, stamp TEXT
    );
    CREATE TABLE IF NOT EXISTS catalog (name TEXT PRIMARY KEY, generation TEXT, sha256 TEXT, size INTEGER);
    CREATE TABLE IF NOT EXISTS meta (key TEXT PRIMARY KEY, value TEXT);
    """,
    """
    ALTER TABLE copies ADD COLUMN validator TEXT NOT NULL DEFAULT '';
    ALTER TABLE copies ADD COLUMN encoding TEXT NOT NULL DEFAULT '';
    ALTER TABLE copies ADD COLUMN checksums BLOB;
    CREATE TABLE drafts (name TEXT PRIMARY KEY, file TEXT, facts TEXT, checksums BLOB, stored BLOB);
    CREATE TABLE digests (name TEXT PRIMARY KEY, size INTEGER, sha256 TEXT, validator TEXT, generation TEXT);
    """,
    f"""
    ALTER TABLE drafts ADD COLUMN seen BLOB;
    UPDATE OR REPLACE drafts {_WITHOUT_SLASH};
    UPDATE OR REPLACE digests {_WITHOUT_SLASH};
    """,
)
_SINCE = {"copies": 1, "catalog": 1, "meta": 1, "drafts": 2, "digests": 2}  # the version with each table
_PAGE_BYTES = 1024
_LEAST_LOG_PAGES, _MOST_LOG_PAGES = 16, 8192  # Each checkpoint syncs, and holds up the fills.
_LOG_SHARE = 0.02  # of the drive's free bytes
_SETTINGS = f"""
    PRAGMA page_size = {_PAGE_BYTES};
    PRAGMA synchronous = NORMAL;
    PRAGMA journal_size_limit = 0;
"""


class RefusedFolderError(InputError):
    """The folder is sound, but not this agent's to use."""


class DriveIndex:
    def __init__(self, folder: Path) -> None:
        self.is_damaged = False
        self.version = 0
        self._path = folder / FILE_NAME
        self._connections: list[sqlite3.Connection] = []
        self._reading = threading.Lock()
        self._statement = ""
        self._waiting: list[Sequence[object]] = []  # rows for that statement
        self._has_written = False
        self._failure: OSError | None = None  # of the open transaction

    def open(self) -> None:
        """One that has proved damaged starts empty."""
        self.close()
        if not self.is_damaged:
            with suppress(OSError):
                return self._connect()
            self.close()
        # SQLite calls it damaged whenever a read ends in EIO, which may have passed, even during a check.
        if self.is_damaged and self._fails_a_check() and self._fails_a_check():
            warn("the index is damaged; starting empty", path=str(self._path))
            for suffix in ("", "-wal", "-shm"):
                Path(f"{self._path}{suffix}").unlink(missing_ok=True)
        self.is_damaged = False
        return self._connect()

    def _fails_a_check(self) -> bool:
        """Raises OSError if it is the whole drive that fails."""
        if not self._path.exists():
            return True
        try:
            with closing(self._new_connection()) as connection:
                return bool(connection.execute("PRAGMA integrity_check(1)").fetchone() != ("ok",))
        except sqlite3.Error:
            return True

    def _new_connection(self) -> sqlite3.Connection:
        # This VFS needs no file of shared memory, for which a full drive would have no room.
        address = f"{self._path.absolute().as_uri()}?vfs=unix-excl"
        return sqlite3.connect(address, uri=True, check_same_thread=False)

    def _connect(self) -> None:
        if not self._path.exists():
            self._path.touch(0o600)
        self._inode = self._path.stat().st_ino
        try:
            for _ in range(2):
                self._connections.append(self._new_connection())
            self._writer, self._reader = self._connections
            self._writer.executescript(_SETTINGS)
            self.version = self._writer.execute("PRAGMA user_version").fetchone()[0]
        except sqlite3.Error as error:
            raise self._as_os_error(error) from error
        if self.version > len(_MIGRATIONS):
            problem = f"the index has schema version {self.version}"
            raise RefusedFolderError(problem, "use a newer release", self._path)

    def close(self) -> None:
        self._waiting = []
        self._has_written = False
        with self._reading:
            while self._connections:
                with suppress(sqlite3.Error):
                    self._connections.pop().close()

    def check(self) -> None:
        """Raises OSError unless it is still sound, and still the one in the folder."""
        if self.is_damaged:
            raise OSError(errno.EIO, "its index is damaged")
        with suppress(FileNotFoundError):
            if self._path.stat().st_ino == self._inode:
                return
        raise OSError(errno.ENOENT, "its index has been deleted")

    def fit_log(self, free_bytes: int) -> None:
        """On a drive that is nearly full, a long log would eat the room of copies."""
        pages = min(max(int(free_bytes * _LOG_SHARE) // _PAGE_BYTES, _LEAST_LOG_PAGES), _MOST_LOG_PAGES)
        try:
            self._writer.execute(f"PRAGMA wal_autocheckpoint = {pages}")
        except sqlite3.Error as error:
            raise self._as_os_error(error) from error

    # Reading

    def select(self, table: str, clause: str = "ORDER BY rowid", *values: object, columns: str = "*") -> Any:
        if self.version < _SINCE[table]:
            return []
        try:
            with self._reading:
                return self._reader.execute(f"SELECT {columns} FROM {table} {clause}", values).fetchall()
        except sqlite3.Error as error:
            raise self._as_os_error(error) from error

    # Writing

    def put(self, table: str, rows: Sequence[Sequence[object]]) -> None:
        if rows:
            self._write(f"REPLACE INTO {table} VALUES ({', '.join('?' * len(rows[0]))})", rows)

    def delete(self, table: str, names: Iterable[str]) -> None:
        self._write(f"DELETE FROM {table} WHERE name = ?", [(name,) for name in names])

    def clear(self, table: str) -> None:
        self._write(f"DELETE FROM {table}", [()])

    def commit(self) -> None:
        """Raises OSError if anything since the last commit is lost."""
        if not self._has_written:
            return
        self._flush()
        try:
            self._writer.commit()
        except sqlite3.Error as error:
            self._give_up(error)
        self._has_written = False
        failure, self._failure = self._failure, None
        if failure:
            raise failure
        self.check()

    def _write(self, statement: str, rows: Iterable[Sequence[object]]) -> None:
        """A run of rows for one statement goes to SQLite in one call."""
        if not self._connections:
            raise OSError(errno.EIO, "its index is not open")
        if statement != self._statement:
            self._flush()
        self._statement = statement
        self._waiting += rows
        self._has_written = True

    def _flush(self) -> None:
        rows, self._waiting = self._waiting, []
        try:
            if rows:
                self._migrate()
                self._writer.executemany(self._statement, rows)
        except sqlite3.Error as error:
            self._give_up(error)

    def _migrate(self) -> None:
        while self.version < len(_MIGRATIONS):
            steps = f"{_MIGRATIONS[self.version]} PRAGMA user_version = {self.version + 1};"
            with self._reading:
                self._writer.executescript(f"PRAGMA journal_mode = WAL; BEGIN; {steps} COMMIT;")
                self.version += 1

    def _give_up(self, error: sqlite3.Error) -> None:
        warn("cannot update the index", path=str(self._path), error=str(error))
        self._failure = self._as_os_error(error)
        with suppress(sqlite3.Error):
            self._writer.rollback()

    def _as_os_error(self, error: sqlite3.Error) -> OSError:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            self.is_damaged = True
        return OSError(errno.ENOSPC if code == sqlite3.SQLITE_FULL else errno.EIO, f"its index: {error}")
