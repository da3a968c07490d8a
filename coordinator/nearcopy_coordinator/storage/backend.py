"""What the store needs of a database. Statements mark values with ``?``, and run on either kind."""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, Protocol

from nearcopy.errors import InputError, NearcopyError

SCHEMA_VERSION = 2
CHUNK_BYTES = 4 << 20  # of a blob: far below either database's limit, and quick enough for one transaction
TABLES = {
    "meta": ("key", "value"),
    "revisions": ("id", "sequence", "proposal", "base", "topology", "demand", "plan", "pools", "details"),
    "plan_changes": ("revision", "position", "digest"),
    "named_values": ("name", "digest"),
    "chunks": ("digest", "position", "data"),
    "catalog": ("name", "generation", "sha256", "size"),
    "volumes": ("request", "source", "parts"),
}

Row = tuple[Any, ...]


class DamagedStoreError(NearcopyError):
    """The store no longer holds what was written to it."""

    def __init__(self, cause: str) -> None:
        self.cause = f"the store is damaged ({' '.join(cause.split())})"
        super().__init__(f"{self.cause}; {RESTORE_REMEDY}")


RESTORE_REMEDY = "make a new one from the last backup with `nearcopy restore`"


class Transaction(Protocol):
    def execute(self, statement: str, values: Sequence[object] = ()) -> list[Row]: ...
    def execute_many(self, statement: str, rows: Iterable[Sequence[object]]) -> None: ...

    def insert(self, table: str, rows: Iterable[Sequence[object]]) -> None:
        """Add many whole rows."""


class Backend(Protocol):
    """One leader's access to a database. Only ``check_writable`` and ``back_up`` suit a second thread."""

    def read(self, statement: str, values: Sequence[object] = ()) -> list[Row]: ...

    def transaction(self) -> AbstractContextManager[Transaction]:
        """Commits only if no other coordinator has taken over. Keep it short, since a takeover waits."""

    def check_writable(self) -> None:
        """Raise, without waiting, if a write is known to fail."""

    def back_up(self, destination: Path) -> None:
        """Write a SQLite store that holds what this one does at one instant."""

    def close(self) -> None: ...


def insertion(table: str) -> str:
    """The statement that adds a whole row."""
    return f"INSERT INTO {table} ({', '.join(TABLES[table])}) VALUES ({', '.join('?' * len(TABLES[table]))})"


def selection(table: str) -> str:
    """The statement that reads every row."""
    return f"SELECT {', '.join(TABLES[table])} FROM {table}"


def check_schema(version: int, path: Path | None = None) -> None:
    if version > SCHEMA_VERSION:
        raise InputError(
            f"the store has schema version {version}", f"this release reads up to {SCHEMA_VERSION}", path
        )
