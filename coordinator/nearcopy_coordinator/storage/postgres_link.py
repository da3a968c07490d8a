"""Connections to PostgreSQL on which nothing waits for ever, and whose errors hold no password."""

import os
import re
import socket
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any
from urllib.parse import quote

import psycopg
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from nearcopy.errors import InputError, NearcopyError
from nearcopy_coordinator.errors import UnavailableError, logging_faults
from nearcopy_coordinator.storage.backend import TABLES, Row

SCHEMA = "nearcopy"
_DEFAULTS = {
    "application_name": "nearcopy",
    "connect_timeout": "3",
    "keepalives_idle": "2",
    "keepalives_interval": "1",
    "keepalives_count": "3",
    "tcp_user_timeout": "5000",
    "target_session_attrs": "read-write",  # of several hosts, the primary
}
# The fence relies on this isolation, and a commit that is not flushed could be lost after it was published.
_SESSION = f"""
    SET search_path = {SCHEMA};
    SET client_encoding = 'UTF8';
    SET default_transaction_isolation = 'read committed';
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off';
"""
_CHECK_SECONDS = 0.2
_SECRETS = ("password", "sslpassword")
_ESCAPED = re.compile("\x01(.)")


class DatabaseUrl:
    """A checked ``postgresql://`` URL. As text it has no password."""

    def __init__(self, text: str) -> None:
        # A stray @ or / would make a part of the password a host's name, which errors repeat.
        if re.fullmatch(r"postgres(ql)?://([^@/?]*@)?[^@]*", text, re.DOTALL):
            with suppress(psycopg.Error, ValueError):  # Its message would repeat the URL.
                self._given = {key: str(value) for key, value in conninfo_to_dict(text).items()}
                if re.fullmatch("[0-9,]*", self._given.get("port", "")):
                    return
        raise InputError(
            "the store is not a usable URL",
            "write it like postgresql://USER@HOST:5432/DATABASE, with %XX for any of @ / ? & % in a value",
        )

    def __repr__(self) -> str:
        host, port, name = (self._given.get(key, "") for key in ("host", "port", "dbname"))
        return f"postgresql://{quote(host, safe=',:')}{port and f':{port}'}/{name}"

    @property
    def conninfo(self) -> str:
        return make_conninfo("", **_DEFAULTS | self._given)

    def cause(self, error: psycopg.Error) -> str:
        """What went wrong, in one line that is safe to show."""
        text = str(error)
        for secret in filter(None, (*map(self._given.get, _SECRETS), os.environ.get("PGPASSWORD"))):
            text = text.replace(secret, "***")
        return " ".join(text.partition("\n")[0].removeprefix("connection failed: ").split())

    def answers(self) -> bool:
        """Whether a server is there and takes connections, be it that it refuses ours."""
        return psycopg.pq.PGconn.ping(self.conninfo.encode()) == psycopg.pq.Ping.OK


class PostgresLink:
    """One connection, made when it is needed and again once it has broken. Use it from one thread at a time.

    A statement breaks it after ``patience`` seconds, or once it is not ``worth_waiting`` for.
    ``settings`` are PostgreSQL's own, in seconds.
    """

    def __init__(
        self,
        url: DatabaseUrl,
        patience: float,
        worth_waiting: Callable[[], bool] = lambda: True,
        **settings: float,
    ) -> None:
        self.url, self._patience, self._worth_waiting = url, patience, worth_waiting
        self._session = _SESSION + "".join(f"SET {name} = '{value}s';" for name, value in settings.items())
        self._connection: psycopg.Connection[Row] | None = None
        self._watchdog: _Watchdog | None = None

    @property
    def is_open(self) -> bool:
        return self._connection is not None and not self._connection.closed

    def close(self) -> None:
        """The server rolls back whatever was not committed."""
        if self._connection and self._watchdog:
            self._connection.close()
            self._watchdog.stopped.set()
        self._connection = self._watchdog = None

    def begin(self, statement: str, values: Sequence[object] = ()) -> list[Row]:
        """``execute`` outside a transaction, connecting first if need be. It may run twice."""
        if self.is_open:
            try:
                return self.execute(statement, values)
            except UnavailableError as error:
                # A connection that was idle while the server restarted shows that only now.
                if self.is_open or isinstance(error, _SilenceError):
                    raise
        self.close()
        try:
            self._connection = psycopg.connect(self.url.conninfo, autocommit=True, prepare_threshold=None)
        except psycopg.Error as error:
            raise out_of_reach(self.url.cause(error)) from None
        self._watchdog = _Watchdog(self._connection.fileno(), self._worth_waiting)
        try:
            self.execute(self._session)
        except NearcopyError:
            self.close()
            raise
        return self.execute(statement, values)

    def execute(self, statement: str, values: Sequence[object] = ()) -> list[Row]:
        with self._cursor() as cursor:
            cursor.execute(statement.replace("?", "%s"), _escaped(values) or None, binary=bool(values))
            return _unescaped(cursor.fetchall()) if cursor.description else []

    def execute_many(self, statement: str, rows: Iterable[Sequence[object]]) -> None:
        if escaped := [*map(_escaped, rows)]:
            with self._cursor() as cursor:
                cursor.executemany(statement.replace("?", "%s"), escaped)

    def insert(self, table: str, rows: Iterable[Sequence[object]]) -> None:
        """COPY takes a fraction of the time of a statement for each row."""
        with (
            self._cursor() as cursor,
            cursor.copy(f"COPY {table} ({', '.join(TABLES[table])}) FROM STDIN") as copy,
        ):
            for row in rows:
                copy.write_row(_escaped(row))

    @contextmanager
    def _cursor(self) -> Iterator[psycopg.Cursor[Row]]:
        assert self._connection is not None and self._watchdog is not None
        watchdog = self._watchdog
        try:
            with watchdog.waiting(self._patience), self._connection.cursor() as cursor:
                yield cursor
        except psycopg.Error as error:
            if watchdog.has_cut:
                self.close()
                raise _SilenceError(str(out_of_reach("it does not answer"))) from None
            if not self.is_open:
                raise out_of_reach(self.url.cause(error)) from None
            kind = BlockedError if isinstance(error, psycopg.errors.LockNotAvailable) else NearcopyError
            raise kind(f"the database refused ({self.url.cause(error)})") from None


class _Watchdog:
    """Cuts a connection on which a statement waits too long. A frozen server's kernel answers keepalives."""

    def __init__(self, descriptor: int, worth_waiting: Callable[[], bool]) -> None:
        self.has_cut, self.stopped = False, threading.Event()
        self._deadline: float | None = None
        wire = socket.socket(fileno=os.dup(descriptor))
        threading.Thread(target=self._watch, args=(wire, worth_waiting), daemon=True).start()

    @contextmanager
    def waiting(self, seconds: float) -> Iterator[None]:
        self._deadline = time.monotonic() + seconds
        try:
            yield
        finally:
            self._deadline = None

    def _watch(self, wire: socket.socket, worth_waiting: Callable[[], bool]) -> None:
        overdue = None
        with logging_faults("watching the database"), wire, suppress(OSError):
            while not self.stopped.wait(_CHECK_SECONDS):
                # It takes two looks, since after a freeze of this process the answer may be there.
                if (deadline := self._deadline) is not None and deadline == overdue:
                    self.has_cut = True
                    wire.shutdown(socket.SHUT_RDWR)
                    return
                is_late = deadline is not None and (time.monotonic() > deadline or not worth_waiting())
                overdue = deadline if is_late else None


class BlockedError(UnavailableError):
    """Another connection holds a lock."""


class _SilenceError(UnavailableError):
    pass


def out_of_reach(cause: str) -> UnavailableError:
    return UnavailableError(f"the database is out of reach ({cause})")


def _escaped(values: Sequence[object]) -> list[object]:
    """A name may hold a NUL, and PostgreSQL's text may not."""
    return [v.replace("\x01", "\x011").replace("\0", "\x010") if isinstance(v, str) else v for v in values]


def _unescaped(rows: list[Row]) -> list[Row]:
    """A takeover reads whole tables, which hardly ever hold an escape."""

    def plain(value: Any) -> Any:
        return _ESCAPED.sub(lambda match: chr(int(match[1])), value) if isinstance(value, str) else value

    if not any(type(value) is str and "\x01" in value for row in rows for value in row):
        return rows
    return [tuple(map(plain, row)) for row in rows]
