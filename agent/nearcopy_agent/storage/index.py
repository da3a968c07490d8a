"""The cache's index: what each file should be, and what the agent needs to serve without a coordinator.

Opening it writes nothing, so an agent can start on a full disk. After that only the disk thread uses it.
A write that is lost costs a fetch, so a failure is logged and the agent goes on.
"""

import json
import sqlite3
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from nearcopy.errors import InputError
from nearcopy.fleet.protocol.peer_tokens import PeerTokens
from nearcopy.fleet.protocol.sync_messages import ObjectInfo
from nearcopy.fleet.runtime.daemon import warn
from nearcopy_agent.decisions.pieces import Description, PieceMap
from nearcopy_agent.decisions.quota import Copy, Quota

FILE_NAME = "nearcopy-index.db"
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
)
_SETTINGS = """
    PRAGMA locking_mode = EXCLUSIVE;  -- which needs no file of shared memory
    PRAGMA page_size = 1024;
    PRAGMA synchronous = NORMAL;
    PRAGMA wal_autocheckpoint = 8192;  -- Each checkpoint syncs, and holds up the fills.
    PRAGMA journal_size_limit = 0;
"""

DraftRow = tuple[str, str, str, bytes, bytes]


def draft_row(name: str, file_name: str, pieces: PieceMap) -> DraftRow:
    facts = json.dumps([pieces.info, pieces.about, pieces.verified, pieces.doubtful])
    return name, file_name, facts, bytes(pieces.checksums), bytes(pieces.stored)


class CacheIndex:
    def __init__(self, folder: Path) -> None:
        path, self._statement, self._waiting = folder / FILE_NAME, "", list[Sequence[object]]()
        try:
            try:
                self._open(path)
            except sqlite3.DatabaseError as error:
                if error.sqlite_errorcode not in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
                    raise
                warn("the index is damaged; starting empty", error=str(error))
                self._db.close()
                for suffix in ("", "-wal", "-shm"):
                    Path(f"{path}{suffix}").unlink(missing_ok=True)
                self._open(path)
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"cannot open the cache's index ({error})", path=path) from error

    def _open(self, path: Path) -> None:
        if not path.exists():
            path.touch(0o600)
        self._db = sqlite3.connect(path, check_same_thread=False)
        self._db.executescript(_SETTINGS)
        self._version: int = self._db.execute("PRAGMA user_version").fetchone()[0]
        if self._version > len(_MIGRATIONS):
            raise InputError(f"the index has schema version {self._version}", "use a newer release", path)
        if self._db.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
            error = sqlite3.DatabaseError("the check failed")
            error.sqlite_errorcode = sqlite3.SQLITE_CORRUPT
            raise error

    def close(self) -> None:
        self._db.close()

    def copies(self) -> dict[str, Copy]:
        return {
            name: Copy(size, sha256, generation, sys.intern(content_type), *rest)
            for name, size, sha256, generation, content_type, *rest in self._rows("copies", 1)
        }

    def drafts(self) -> dict[str, tuple[str, PieceMap]]:
        """Each draft's file name and pieces, least recently saved first."""
        found = {}
        for name, file_name, facts, checksums, stored in self._rows("drafts", 2):
            with suppress(ValueError, TypeError):
                info, about, *flags = json.loads(facts)
                described = ObjectInfo(*info), Description(*about)
                found[name] = file_name, PieceMap(*described, bytearray(checksums), bytearray(stored), *flags)
        return found

    def digests(self) -> dict[str, tuple[int, str, str, str]]:
        return {
            name: (size, sha256, validator, generation)
            for name, size, sha256, validator, generation in self._rows("digests", 2)
        }

    def catalog(self) -> dict[str, ObjectInfo]:
        return {name: ObjectInfo(*info) for name, *info in self._rows("catalog", 1)}

    def note(self, key: str) -> str:
        return str(dict(self._rows("meta", 1)).get(key, ""))

    def peer_tokens(self) -> PeerTokens:
        if text := self.note("peer_tokens"):
            return PeerTokens(*map(tuple, json.loads(text)))
        return PeerTokens.only(self.note("peer_token"))  # as release 0.1 wrote it

    def quota(self) -> Quota | None:
        return Quota(*json.loads(text)) if (text := self.note("quota")) else None

    def _rows(self, table: str, since: int) -> Iterable[Any]:
        return self._db.execute(f"SELECT * FROM {table} ORDER BY rowid") if self._version >= since else ()

    def put(self, table: str, rows: Sequence[Sequence[object]]) -> None:
        if rows:
            self._write(f"REPLACE INTO {table} VALUES ({', '.join('?' * len(rows[0]))})", rows)

    def delete(self, table: str, names: Iterable[str]) -> None:
        self._write(f"DELETE FROM {table} WHERE name = ?", [(name,) for name in names])

    def save_catalog(self, entries: Mapping[str, ObjectInfo], replace: bool) -> None:
        if replace:
            self._write("DELETE FROM catalog", [()])
        self.put("catalog", [(name, *info) for name, info in entries.items()])

    def save_note(self, key: str, text: str) -> None:
        self.put("meta", [(key, text)])

    def save_peer_tokens(self, tokens: PeerTokens) -> None:
        self.save_note("peer_tokens", json.dumps(tokens))

    def save_quota(self, quota: Quota) -> None:
        self.save_note("quota", json.dumps(quota))

    def commit(self) -> None:
        self._flush()
        try:
            self._db.commit()
        except sqlite3.Error as error:
            self._give_up(error)

    def _write(self, statement: str, rows: Iterable[Sequence[object]]) -> None:
        """A run of rows for one statement goes to SQLite in one call."""
        if statement != self._statement:
            self._flush()
        self._statement = statement
        self._waiting += rows

    def _flush(self) -> None:
        rows, self._waiting = self._waiting, []
        if not rows:
            return
        try:
            while self._version < len(_MIGRATIONS):
                steps = f"{_MIGRATIONS[self._version]} PRAGMA user_version = {self._version + 1};"
                self._db.executescript(f"PRAGMA journal_mode = WAL; BEGIN; {steps} COMMIT;")
                self._version += 1
            self._db.executemany(self._statement, rows)
        except sqlite3.Error as error:
            self._give_up(error)

    def _give_up(self, error: sqlite3.Error) -> None:
        warn("cannot update the index", error=str(error))
        with suppress(sqlite3.Error):
            self._db.rollback()
