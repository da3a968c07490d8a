"""A store in one SQLite file, which is also the format of every backup. A lock on its folder is its fence."""

import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from nearcopy.errors import InputError, NearcopyError
from nearcopy.files import replacing
from nearcopy_coordinator.storage.backend import (
    RESTORE_REMEDY,
    DamagedStoreError,
    Row,
    Transaction,
    check_schema,
    insertion,
)

FILE_NAME = "coordinator.db"
_APPLICATION_ID = 0x6E637079

# Entry i takes the schema from version i to i + 1. Released entries never change.
_MIGRATIONS = (
    """
    CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;
    CREATE TABLE blobs (digest TEXT PRIMARY KEY, data BLOB NOT NULL);
    CREATE TABLE revisions (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        sequence INTEGER UNIQUE,  -- NULL for a proposal that has not been applied
        proposal TEXT UNIQUE,
        base INTEGER,             -- the sequence on which a proposal was made
        topology TEXT NOT NULL,   -- this and the next three are digests of blobs
        demand TEXT,
        plan TEXT,
        pools TEXT,
        details TEXT NOT NULL
    );
    CREATE TABLE catalog (
        name TEXT PRIMARY KEY, generation TEXT NOT NULL, sha256 TEXT NOT NULL, size INTEGER
    ) WITHOUT ROWID;
    CREATE TABLE volumes (request TEXT PRIMARY KEY, source TEXT NOT NULL, parts TEXT NOT NULL) WITHOUT ROWID;
    """,
    """
    CREATE TABLE plan_changes (     -- to be applied in order to the table in revisions.plan
        revision INTEGER NOT NULL,  -- its id
        position INTEGER NOT NULL,
        digest TEXT NOT NULL,       -- of a blob
        PRIMARY KEY (revision, position)
    );
    CREATE TABLE named_values (name TEXT PRIMARY KEY, digest TEXT NOT NULL) WITHOUT ROWID;
    CREATE TABLE chunks (           -- a blob is its chunks, in order
        digest TEXT NOT NULL, position INTEGER NOT NULL, data BLOB NOT NULL, PRIMARY KEY (digest, position)
    );
    INSERT INTO chunks SELECT digest, 0, data FROM blobs;
    DROP TABLE blobs;
    """,
)


class SqliteFile:
    """Opens the store at ``path``, checks and migrates it, or makes it if there is no such file."""

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            if not (path.exists() or path.with_name(f"{path.name}-wal").exists()):
                _create(path)
            if not (path.exists() and path.stat().st_size):  # SQLite would take it for a new database.
                raise InputError("the store is empty or missing", RESTORE_REMEDY, path)
            self._db = sqlite3.connect(path, check_same_thread=False)
            try:
                self._check()
                self._migrate()
            except BaseException:
                self._db.close()
                raise
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"cannot open the store ({error})", RESTORE_REMEDY, path) from error

    def _check(self) -> None:
        if self._db.execute("PRAGMA application_id").fetchone() != (_APPLICATION_ID,):
            raise InputError("the file is not a nearcopy store", RESTORE_REMEDY, self._path)
        check_schema(self._db.execute("PRAGMA user_version").fetchone()[0], self._path)
        if (verdict := self._db.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
            raise InputError(DamagedStoreError(verdict.splitlines()[-1]).cause, RESTORE_REMEDY, self._path)

    def _migrate(self) -> None:
        (schema,) = self._db.execute("PRAGMA user_version").fetchone()
        self._db.execute("PRAGMA journal_mode = WAL")
        self._db.execute("PRAGMA synchronous = FULL")  # NORMAL could lose a published version.
        for number, script in enumerate(_MIGRATIONS[schema:], schema + 1):
            self._db.executescript(f"BEGIN; {script} PRAGMA user_version = {number}; COMMIT;")

    def execute(self, statement: str, values: Sequence[object] = ()) -> list[Row]:
        return self._db.execute(statement, values).fetchall()

    def execute_many(self, statement: str, rows: Iterable[Sequence[object]]) -> None:
        self._db.executemany(statement, rows)

    def insert(self, table: str, rows: Iterable[Sequence[object]]) -> None:
        self.execute_many(insertion(table), rows)

    def read(self, statement: str, values: Sequence[object] = ()) -> list[Row]:
        with _translated("read"):
            return self.execute(statement, values)

    def rows(self, statement: str) -> Iterator[Row]:
        """``read``, for more than fits in memory."""
        with _translated("read"):
            yield from self._db.execute(statement)

    @contextmanager
    def transaction(self) -> Iterator[Transaction]:
        with _translated("write to"), self._db:
            yield self

    def check_writable(self) -> None:
        pass

    def back_up(self, destination: Path) -> None:
        with _translated("back up"), closing(sqlite3.connect(self._path)) as source:
            source.execute("VACUUM INTO ?", (str(destination),))

    def close(self) -> None:
        self._db.close()


def _create(path: Path) -> None:
    """The file appears with a header or not at all, so an empty one is never a new one."""
    with closing(sqlite3.connect(":memory:")) as db, replacing(path, private=True) as file:
        db.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
        file.write(db.serialize())


@contextmanager
def _translated(verb: str) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        if getattr(error, "sqlite_errorcode", 0) & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            raise DamagedStoreError(str(error)) from error
        raise NearcopyError(f"cannot {verb} the store ({error})") from error
