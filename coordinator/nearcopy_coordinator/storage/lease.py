"""The choice of one leader among the coordinators of a PostgreSQL store.

The lease only says when a takeover may begin. The fence in ``postgres`` keeps an old leader from writing.
"""

import math
import secrets
import threading
import time
from contextlib import closing, suppress
from pathlib import Path

from nearcopy.errors import InputError, NearcopyError
from nearcopy.fleet.protocol.status_messages import CoordinatorStatus
from nearcopy.fleet.runtime.daemon import log, warn
from nearcopy_coordinator.errors import UnavailableError, logging_faults
from nearcopy_coordinator.storage.backend import RESTORE_REMEDY, DamagedStoreError, selection
from nearcopy_coordinator.storage.database import Store
from nearcopy_coordinator.storage.postgres import (
    SET_BACK,
    FencedDatabase,
    Tenure,
    create_tables,
    creating,
    has_store,
)
from nearcopy_coordinator.storage.postgres_link import BlockedError, DatabaseUrl, PostgresLink
from nearcopy_coordinator.storage.sqlite_file import FILE_NAME

_LOOK_SECONDS = 0.1  # between a standby's looks at the lease
_RENEWALS_PER_LEASE, _LONGEST_PAUSE_SECONDS = 3, 1.0
_LOCK_SECONDS = 0.5  # that a takeover gives the last leader's writes
_START_SECONDS = 10.0  # that a start waits for a database which is not up yet
_REFUSALS = 3
_CLOSE_SECONDS = 2.0
_STUCK_SECONDS = 60.0  # after which a leader whose event loop has not run gives up its lease
_MARK = "store-is-postgresql"

_EXPIRY = "clock_timestamp() + make_interval(secs => ?)"
# An epoch is at least the time in milliseconds, so that it rises even if the database is set back.
_TAKE_OVER = f"""
    UPDATE leader SET holder = ?, expires = {_EXPIRY},
        epoch = greatest(epoch + 1, (date_part('epoch', clock_timestamp()) * 1000)::bigint)
    WHERE epoch = ? AND (expires < clock_timestamp() OR holder = ?) RETURNING epoch
"""
_RENEW = f"UPDATE leader SET expires = {_EXPIRY} WHERE epoch = ? AND holder = ? RETURNING epoch"
_RELEASE = "UPDATE leader SET holder = '', expires = '-infinity' WHERE holder = ?"
_ANNOUNCE = f"""
    INSERT INTO coordinators VALUES (?, ?, ?, {_EXPIRY})
    ON CONFLICT (id) DO UPDATE SET agents = excluded.agents, expires = excluded.expires
"""
_SURVEY = """
    SELECT epoch, holder, leader.expires < clock_timestamp(), agents, id, name
    FROM leader LEFT JOIN coordinators ON coordinators.expires > clock_timestamp()
"""
_PROGRESS = "SELECT key, value FROM meta WHERE key IN ('incarnation', 'writes', 'set_back')"
# It needs no fence: it only tells whoever leads next to end the incarnation that it names.
_NOTE_SET_BACK = (
    "INSERT INTO meta VALUES ('set_back', ?) ON CONFLICT (key) DO UPDATE SET value = excluded.value"
)
# The server's timeouts miss a client that froze in the middle of a statement.
_END_WRITERS = """
    SELECT pg_terminate_backend(pid) FROM pg_locks
    WHERE database = (SELECT oid FROM pg_database WHERE datname = current_database())
        AND relation = 'leader'::regclass AND mode = 'RowShareLock' AND pid <> pg_backend_pid()
"""


class Lease:
    """An ``Election``. It has a thread and a connection of its own, so that a busy leader still renews."""

    is_shared = True

    def __init__(self, url: DatabaseUrl, seconds: float, state: Path | None = None) -> None:
        self.coordinators: tuple[CoordinatorStatus, ...] = ()
        self.store_error, self.watching_agents, self.standby_has_agents = "", 0, False
        self.scratch, self._url, self._seconds = state, url, seconds
        self.was_handed_over = self._saw_a_leader = False  # the second, at the last look
        self._id, self._name = secrets.token_hex(8), ""
        self._link = PostgresLink(url, max(seconds / 2, 2 * _LOCK_SECONDS), lock_timeout=_LOCK_SECONDS)
        self._tenure: Tenure | None = None  # None while it does not stand
        self._tried: Tenure | None = None
        self._asked = math.inf  # when `why_lost` last was, in this tenure
        self._announce_at = self._take_over_from = 0.0
        self._incarnation, self._writes = "", 0  # the store's, as last seen
        self._wake, self._closed = threading.Event(), False
        self._thread = threading.Thread(target=self._run, name="lease", daemon=True)

    def open(self) -> dict[str, str]:
        deadline, refusals = time.monotonic() + _START_SECONDS, 0
        while True:
            try:
                return self._open()
            except UnavailableError as error:
                # A server that is up and refuses again and again is not merely restarting.
                refusals = refusals + 1 if self._url.answers() else 0
                if refusals == _REFUSALS or time.monotonic() > deadline:
                    raise InputError(
                        str(error), "check --store, and that the server runs", str(self._url)
                    ) from None
            time.sleep(_LOOK_SECONDS)

    def _open(self) -> dict[str, str]:
        with creating(self._url) as link:
            if not has_store(link):
                self._check_new()
                create_tables(link)
            if not link.execute("SELECT 1 FROM leader"):
                raise DamagedStoreError("its tables have been emptied")
            notes = dict[str, str](link.execute(selection("meta")))
        if self.scratch:
            with suppress(OSError):
                (self.scratch / _MARK).touch()
        return notes

    def _check_new(self) -> None:
        """An empty database would take the fleet over, with every drain, purge and volume forgotten."""
        if self.scratch and any((self.scratch / name).exists() for name in (FILE_NAME, _MARK)):
            raise InputError(
                "the database is empty, but the folder of --state has served a store before",
                f"{RESTORE_REMEDY}, or to start afresh give a new folder",
                str(self._url),
            )

    def stand(self, name: str) -> None:
        self._name, self._tenure, self._asked = name, Tenure(), math.inf
        if self._thread.ident is None:
            self._thread.start()
        self._wake.set()

    @property
    def is_outvoted(self) -> bool:
        return self._tried is self._tenure and not self.has_won()

    def has_won(self) -> bool:
        return self._tenure is not None and self._tenure.epoch is not None

    def take_store(self, retain: int) -> tuple[Store, int]:
        tenure = self._tenure
        assert tenure is not None and tenure.epoch is not None
        with closing(PostgresLink(self._url, self._seconds)) as link:
            link.begin("SELECT 1")
            has_store(link)  # A later release may have led, and migrated it.
        database = FencedDatabase(self._url, tenure)
        try:
            if (store := Store(database, retain)).note("set_back") == store.incarnation:
                store.begin_incarnation()  # Version numbers will be used again.
            return store, tenure.epoch
        except BaseException:
            database.close()
            raise

    def why_lost(self) -> str:
        self._asked = time.monotonic()
        return self._tenure.ended if self._tenure else ""

    def hear_of_newer_leader(self) -> None:
        if (tenure := self._tenure) and tenure.epoch is not None and not tenure.is_sure:
            tenure.ended = tenure.ended or "another coordinator has taken over"

    def resign(self) -> None:
        if tenure := self._tenure:
            tenure.ended = tenure.ended or "the coordinator has stopped leading"
        self._tenure = None
        self._wake.set()

    def close(self) -> None:
        self._closed = True
        self.resign()
        if self._thread.is_alive():
            self._thread.join(_CLOSE_SECONDS)

    def _run(self) -> None:
        with logging_faults("keeping the lease"), closing(self._link):
            while not self._closed:
                self._wake.clear()
                self._try_turn(tenure := self._tenure)
                self._tried, leads = tenure, tenure is not None and tenure.epoch is not None
                self._wake.wait(self._pause if leads or self.store_error else _LOOK_SECONDS)
            with suppress(NearcopyError):
                self._link.begin(_RELEASE, (self._id,))
                self._link.begin("DELETE FROM coordinators WHERE id = ?", (self._id,))

    @property
    def _pause(self) -> float:
        return min(self._seconds / _RENEWALS_PER_LEASE, _LONGEST_PAUSE_SECONDS)

    def _try_turn(self, tenure: Tenure | None) -> None:
        try:
            self._turn(tenure)
        except NearcopyError as error:
            self._link.close()  # Its server may have become a replica.
            if str(error) != self.store_error:
                warn("cannot use the database", error=str(error))
            self.store_error, self.standby_has_agents = str(error), False
            # After an outage the leader gets time to renew first, so that the fleet need not move.
            self._take_over_from = time.monotonic() + 3 * self._pause
        else:
            if self.store_error:
                log("the database is back")
            self.store_error = ""

    def _turn(self, tenure: Tenure | None) -> None:
        began = time.monotonic()  # The lease is counted from before the request, so it ends here first.
        if tenure and tenure.epoch is not None and not tenure.ended:
            self._renew(tenure, began)
        if began >= self._announce_at:
            self._link.begin(_ANNOUNCE, (self._id, self._name, self.watching_agents, self._seconds))
            self._link.begin("DELETE FROM coordinators WHERE expires < clock_timestamp()")
            self._announce_at = began + self._pause
        epoch, holder, expired = self._survey()
        self._check_progress(tenure if tenure and tenure.epoch is not None and not tenure.ended else None)
        if tenure is None or tenure.ended:
            if holder == self._id:
                self._link.begin(_RELEASE, (self._id,))
        elif tenure.epoch is None and (
            holder in ("", self._id) or (expired and began >= self._take_over_from)
        ):
            self.was_handed_over = self._saw_a_leader and not holder
            self._take_over(tenure, epoch)
        self._saw_a_leader = holder not in ("", self._id) and not expired

    def _renew(self, tenure: Tenure, began: float) -> None:
        if began - self._asked > _STUCK_SECONDS:
            tenure.ended = "the coordinator was stuck"
        elif not self._link.begin(_RENEW, (self._seconds, tenure.epoch, self._id)):
            tenure.ended = "another coordinator has taken over"
        elif tenure.in_doubt:  # A takeover waits for that commit, and the next leader reads its outcome.
            tenure.ended = "the answer to a commit was lost"
        else:
            tenure.sure_until = began + self._seconds

    def _survey(self) -> tuple[int, str, bool]:
        """Note who is there. Returns the last leader's epoch and id, and whether its lease has run out."""
        if not (rows := self._link.begin(_SURVEY)):
            raise DamagedStoreError("its tables have been emptied")
        epoch, holder, expired, *_ = rows[0]
        found = (
            CoordinatorStatus(name=name, leads=True, since=epoch / 1000)
            if member == holder and not expired
            else CoordinatorStatus(name=name)
            for *_, member, name in rows
            if member is not None
        )
        self.coordinators = tuple(sorted(found, key=lambda each: (not each.leads, each.name)))
        self.standby_has_agents = any(agents and member != self._id for *_, agents, member, _ in rows)
        return epoch, holder, expired

    def _check_progress(self, leading: Tenure | None) -> None:
        """If the database has gone back, the leader's memory is no longer what the store holds."""
        own = leading.writes if leading else 0  # Read first, since it may rise meanwhile.
        notes = dict[str, str](self._link.begin(_PROGRESS))
        incarnation, writes = notes.get("incarnation", ""), int(notes.get("writes", 0))
        if self._incarnation and not incarnation:
            raise DamagedStoreError("its tables have been emptied")
        if writes < max(own, self._writes if incarnation == self._incarnation else 0):
            warn(SET_BACK)
            self._link.begin(_NOTE_SET_BACK, (incarnation,))
            notes["set_back"] = incarnation
        self._incarnation, self._writes = incarnation, writes
        # One that has not written yet is still taking the store, and with it a new incarnation.
        if leading and own and notes.get("set_back") == incarnation:
            leading.ended = SET_BACK

    def _take_over(self, tenure: Tenure, last_epoch: int) -> None:
        began = time.monotonic()
        try:
            rows = self._link.begin(_TAKE_OVER, (self._id, self._seconds, last_epoch, self._id))
        except BlockedError:
            warn("ending the last leader's transactions")
            self._link.begin(_END_WRITERS)
            return
        if rows:
            self._survey()
            tenure.sure_until, tenure.epoch = began + self._seconds, rows[0][0]
