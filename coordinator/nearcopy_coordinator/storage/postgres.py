"""A store in PostgreSQL, which several coordinators share. Each write checks the epoch in its transaction."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from nearcopy.errors import InputError, NearcopyError
from nearcopy_coordinator.errors import UnavailableError
from nearcopy_coordinator.storage.backend import (
    CHUNK_BYTES,
    SCHEMA_VERSION,
    TABLES,
    Row,
    Transaction,
    check_schema,
    insertion,
    selection,
)
from nearcopy_coordinator.storage.postgres_link import SCHEMA, DatabaseUrl, PostgresLink
from nearcopy_coordinator.storage.sqlite_file import SqliteFile

# The tables of `sqlite_file`, and the last three. Names can be too long for a B-tree, so they are hashed.
_TABLES = f"""
    CREATE TABLE meta (key text PRIMARY KEY, value text NOT NULL);
    CREATE TABLE revisions (
        id bigint PRIMARY KEY, sequence bigint UNIQUE, proposal text UNIQUE, base bigint,
        topology text NOT NULL, demand text, plan text, pools text, details text NOT NULL
    );
    CREATE TABLE plan_changes (
        revision bigint, position integer, digest text NOT NULL, PRIMARY KEY (revision, position)
    );
    CREATE TABLE named_values (name text PRIMARY KEY, digest text NOT NULL);
    CREATE TABLE chunks (digest text, position integer, data bytea NOT NULL, PRIMARY KEY (digest, position));
    ALTER TABLE chunks ALTER data SET STORAGE EXTERNAL;  -- Compressing takes longer than writing.
    CREATE TABLE catalog (
        name text NOT NULL, generation text NOT NULL, sha256 text NOT NULL, size bigint,
        EXCLUDE USING hash (name WITH =)
    );
    CREATE TABLE volumes (
        request text NOT NULL, source text NOT NULL, parts text NOT NULL, EXCLUDE USING hash (request WITH =)
    );

    CREATE TABLE schema_version AS SELECT {SCHEMA_VERSION} AS version;
    CREATE TABLE coordinators (
        id text PRIMARY KEY, name text NOT NULL, agents integer NOT NULL, expires timestamptz NOT NULL
    );
    CREATE TABLE leader (epoch bigint PRIMARY KEY, holder text NOT NULL, expires timestamptz NOT NULL);
    INSERT INTO leader VALUES (0, '', '-infinity');
"""
# The epoch is the row's key. So a takeover, which changes it, waits for this lock, and a renewal does not.
FENCE = "SELECT 1 FROM leader WHERE epoch = ? FOR KEY SHARE"
# A count that falls shows a database that has lost commits, as an old dump or a lagging replica has.
_COUNT_WRITE = """
    INSERT INTO meta VALUES ('writes', '1')
    ON CONFLICT (key) DO UPDATE SET value = (meta.value::bigint + 1)::text RETURNING value::bigint
"""
SET_BACK = "the database has lost changes that it had acknowledged"

_CREATION_LOCK = 0x6E637079
_LOCK_SECONDS, _IDLE_SECONDS, _PATIENCE_SECONDS = 5.0, 5.0, 600.0
_ROWS_PER_COPY = 5000


@dataclass
class Tenure:
    """One coordinator's time as the leader. The lease's thread and the store's both note what they learn."""

    epoch: int | None = None  # None until it has taken over
    sure_until: float = -math.inf  # by the monotonic clock: no other can have taken over before this
    in_doubt: bool = False  # whether a commit's answer was lost, so that memory may be behind the store
    writes: int = 0  # the store's count of them, at this leader's last commit
    ended: str = ""  # why it is over

    @property
    def is_sure(self) -> bool:
        return time.monotonic() < self.sure_until


class FencedDatabase:
    """The database as the leader of one ``tenure`` may use it."""

    def __init__(self, url: DatabaseUrl, tenure: Tenure) -> None:
        self._tenure = tenure
        self._link = PostgresLink(
            url,
            _PATIENCE_SECONDS,
            lambda: tenure.is_sure and not tenure.ended,
            lock_timeout=_LOCK_SECONDS,
            idle_in_transaction_session_timeout=_IDLE_SECONDS,
        )

    def read(self, statement: str, values: Sequence[object] = ()) -> list[Row]:
        return self._link.begin(statement, values)

    @contextmanager
    def transaction(self) -> Iterator[Transaction]:
        self.check_writable()
        try:
            self._link.begin("BEGIN")
            if not self._link.execute(FENCE, (self._tenure.epoch,)):
                self._tenure.ended = self._tenure.ended or "another coordinator has taken over"
                raise UnavailableError(self._tenure.ended)
            [(writes,)] = self._link.execute(_COUNT_WRITE)
            if writes <= self._tenure.writes:  # The lease's thread finds that too, and ends the tenure.
                raise UnavailableError(SET_BACK)
            yield self._link
        except BaseException as error:
            self._link.close()
            if isinstance(error, UnavailableError):
                raise UnavailableError(f"{error}, so nothing was changed") from None
            raise
        try:
            self._link.execute("COMMIT")
        except NearcopyError as error:
            self._tenure.in_doubt = True
            raise UnavailableError(f"{error}, and the change may or may not have been made") from None
        self._tenure.writes = writes

    def check_writable(self) -> None:
        if self._tenure.ended:
            raise UnavailableError(f"{self._tenure.ended}, so nothing was changed")
        if self._tenure.in_doubt or not self._tenure.is_sure:
            raise UnavailableError("the database is out of reach, so changes are refused until it is back")

    def back_up(self, destination: Path) -> None:
        with (
            closing(PostgresLink(self._link.url, _PATIENCE_SECONDS)) as source,
            closing(SqliteFile(destination)) as file,
            file.transaction() as target,
        ):
            source.begin("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")
            for table in TABLES:
                source.execute(f"DECLARE copied CURSOR FOR {selection(table)}")
                while rows := source.execute(f"FETCH {1 if table == 'chunks' else _ROWS_PER_COPY} copied"):
                    target.insert(table, rows)
                source.execute("CLOSE copied")

    def close(self) -> None:
        self._link.close()


def has_store(link: PostgresLink) -> bool:
    """Whether the database has nearcopy's tables. Raises if they are a later release's."""
    if link.execute("SELECT to_regclass('schema_version')") == [(None,)]:
        return False
    for (version,) in link.execute("SELECT version FROM schema_version"):
        check_schema(version)
    return True


@contextmanager
def creating(url: DatabaseUrl) -> Iterator[PostgresLink]:
    """A transaction in which nobody else makes the tables."""
    with closing(PostgresLink(url, _PATIENCE_SECONDS, idle_in_transaction_session_timeout=60)) as link:
        link.begin("BEGIN")
        link.execute("SELECT 1 FROM pg_advisory_xact_lock(?)", (_CREATION_LOCK,))
        yield link
        link.execute("COMMIT")


def create_tables(link: PostgresLink) -> None:
    [(encoding,)] = link.execute("SHOW server_encoding")
    if encoding not in ("UTF8", "SQL_ASCII"):
        raise InputError(f"the database's encoding is {encoding}", "create one with ENCODING 'UTF8'")
    if not link.execute("SELECT 1 FROM pg_namespace WHERE nspname = ?", (SCHEMA,)):
        link.execute(f"CREATE SCHEMA {SCHEMA}")
    link.execute(_TABLES)


def copy_in(file: SqliteFile, url: DatabaseUrl) -> None:
    """Make the store in ``file`` that of a database which has none, whole or not at all."""
    with creating(url) as link:
        if has_store(link):
            remedy = f"use a new database, or stop its coordinators and `DROP SCHEMA {SCHEMA} CASCADE`"
            raise InputError("the database already has a store", remedy, str(url))
        create_tables(link)
        for table in TABLES.keys() - {"chunks"}:
            rows = file.rows(selection(table))
            while batch := [*islice(rows, _ROWS_PER_COPY)]:
                link.insert(table, batch)
        for digest, position, data in file.rows(selection("chunks")):
            # Only a blob of release 0.1 is split here, and it has no other chunk.
            for more, start in enumerate(range(0, len(data) or 1, CHUNK_BYTES)):
                link.execute(
                    insertion("chunks"), (digest, position + more, data[start : start + CHUNK_BYTES])
                )
