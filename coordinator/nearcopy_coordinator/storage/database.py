"""The coordinator's durable state, in one SQLite file. Use a store from one thread at a time."""

import hashlib
import json
import secrets
import shutil
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from nearcopy.errors import InputError, NearcopyError
from nearcopy.fleet.protocol.pool_messages import PoolSummary
from nearcopy.fleet.protocol.status_messages import PlanSummary
from nearcopy.fleet.protocol.sync_messages import ObjectInfo
from nearcopy.fleet.runtime.daemon import exclusive
from nearcopy_coordinator.storage.table_encoding import StoredPlan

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
    """,
)
_BLOBS = ("topology", "demand", "plan", "pools")


@dataclass(frozen=True)
class Revision:
    """A plan and everything it was made from, encoded as in ``blobs``."""

    summary: PlanSummary
    topology: bytes
    demand: bytes | None = None  # for a plan from traffic, the forecast as of its last whole table
    plan: StoredPlan | None = None
    drained: frozenset[str] = frozenset()
    lost: frozenset[str] = frozenset()
    pools: bytes | None = None  # the demand and the plan of each pool that has them
    prices: Mapping[str, float] = field(default_factory=dict, compare=False)  # of room, by node
    reactive: Mapping[str, float] = field(default_factory=dict)  # by node, if the demand is a forecast


class Store:
    """Keeps the last ``retain`` versions, and as many proposals."""

    def __init__(self, path: Path, retain: int = 20) -> None:
        self.path, self._retain = path, retain
        try:
            path.touch(0o600)
            self._db = sqlite3.connect(path, check_same_thread=False)
            self._migrate(path)
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"cannot open the store ({error})", "restore a backup", path) from error
        self.incarnation, self.peer_token = self._secret("incarnation", 8), self._secret("peer_token", 32)

    def _migrate(self, path: Path) -> None:
        (schema,) = self._db.execute("PRAGMA user_version").fetchone()
        (application,) = self._db.execute("PRAGMA application_id").fetchone()
        if application != _APPLICATION_ID and self._db.execute("SELECT 1 FROM sqlite_master").fetchone():
            raise InputError("the file is not a nearcopy store", path=path)
        if schema > len(_MIGRATIONS):
            raise InputError(
                f"the store has schema version {schema}", f"this release reads up to {len(_MIGRATIONS)}", path
            )
        self._db.execute("PRAGMA journal_mode = WAL")
        self._db.execute("PRAGMA synchronous = FULL")  # NORMAL could lose a published version.
        for number, script in enumerate(_MIGRATIONS[schema:], schema + 1):
            marks = f"PRAGMA user_version = {number}; PRAGMA application_id = {_APPLICATION_ID};"
            self._db.executescript(f"BEGIN; {script} {marks} COMMIT;")

    def close(self) -> None:
        self._db.close()

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._db:
                yield self._db
        except sqlite3.Error as error:
            raise NearcopyError(f"cannot write to the store ({error})") from error

    def note(self, key: str) -> str | None:
        row = self._db.execute("SELECT value FROM meta WHERE key = ?", (key,)).fetchone()
        return str(row[0]) if row else None

    def set_note(self, key: str, value: str) -> None:
        with self.transaction():
            self._db.execute("REPLACE INTO meta VALUES (?, ?)", (key, value))

    def _secret(self, key: str, size: int) -> str:
        if (value := self.note(key)) is None:
            self.set_note(key, value := secrets.token_hex(size))
        return value

    def commit(self, revision: Revision) -> Revision:
        """Make ``revision`` the next version. If it was a proposal, it is one no longer."""
        with self.transaction():
            (last,) = self._db.execute("SELECT max(sequence) FROM revisions").fetchone()
            summary = replace(revision.summary, version=0 if last is None else last + 1)
            self._insert(revision := replace(revision, summary=summary), None)
        return revision

    def propose(self, revision: Revision, base: int) -> Revision:
        revision = replace(revision, summary=replace(revision.summary, proposal=secrets.token_hex(6)))
        with self.transaction():
            self._insert(revision, base)
        return revision

    def _insert(self, revision: Revision, base: int | None) -> None:
        summary = revision.summary
        details = {
            "summary": asdict(summary),
            "drained": sorted(revision.drained),
            "lost": sorted(revision.lost),
            "prices": dict(revision.prices),
            "reactive": dict(revision.reactive),
        }
        table, changes = revision.plan or (None, ())
        digests = [*map(self._put, (revision.topology, revision.demand, table, revision.pools))]
        inserted = self._db.execute(
            f"REPLACE INTO revisions (sequence, proposal, base, details, {', '.join(_BLOBS)})"
            f" VALUES (?, ?, ?, ?{', ?' * len(_BLOBS)})",
            (summary.version, summary.proposal or None, base, json.dumps(details), *digests),
        )
        self._db.executemany(
            "INSERT INTO plan_changes VALUES (?, ?, ?)",
            [(inserted.lastrowid, position, self._put(change)) for position, change in enumerate(changes)],
        )
        for kind in ("sequence IS NULL", "sequence IS NOT NULL"):
            newest = f"SELECT id FROM revisions WHERE {kind} ORDER BY id DESC LIMIT ?"
            self._db.execute(f"DELETE FROM revisions WHERE {kind} AND id NOT IN ({newest})", (self._retain,))
        in_use = " UNION ".join(
            f"SELECT {column} FROM revisions WHERE {column} NOT NULL" for column in _BLOBS
        )
        self._db.execute("DELETE FROM plan_changes WHERE revision NOT IN (SELECT id FROM revisions)")
        self._db.execute(
            f"DELETE FROM blobs WHERE digest NOT IN ({in_use} UNION SELECT digest FROM plan_changes)"
        )

    def _put(self, blob: bytes | None) -> str | None:
        if blob is None:
            return None
        digest = hashlib.sha256(blob).hexdigest()
        if not self._db.execute("SELECT 1 FROM blobs WHERE digest = ?", (digest,)).fetchone():
            self._db.execute("INSERT INTO blobs VALUES (?, ?)", (digest, blob))
        return digest

    def latest(self) -> Revision | None:
        return self._load("sequence = (SELECT max(sequence) FROM revisions)")

    def version(self, sequence: int) -> Revision | None:
        return self._load("sequence = ?", sequence) if 0 <= sequence < 1 << 63 else None

    def proposal(self, name: str) -> tuple[Revision, int | None] | None:
        """A proposal and the sequence on which it was made, which is None once it has been applied."""
        if (revision := self._load("proposal = ?", name)) is None:
            return None
        return revision, self._db.execute(
            "SELECT base FROM revisions WHERE proposal = ?", (name,)
        ).fetchone()[0]

    def _load(self, condition: str, *values: object) -> Revision | None:
        blobs = ", ".join(f"(SELECT data FROM blobs WHERE digest = {column})" for column in _BLOBS)
        row = self._db.execute(
            f"SELECT id, details, {blobs} FROM revisions WHERE {condition}", values
        ).fetchone()
        if row is None:
            return None
        number, text, topology, demand, table, pools = row
        changes = self._db.execute(
            "SELECT data FROM plan_changes JOIN blobs USING (digest) WHERE revision = ? ORDER BY position",
            (number,),
        )
        details = json.loads(text)
        return Revision(
            _summary(details["summary"]),
            topology=topology,
            demand=demand,
            plan=None if table is None else StoredPlan(table, tuple(data for (data,) in changes)),
            pools=pools,
            drained=frozenset(details["drained"]),
            lost=frozenset(details["lost"]),
            prices=details["prices"],
            reactive=details["reactive"],
        )

    def history(self) -> list[PlanSummary]:
        rows = self._db.execute(
            "SELECT details FROM revisions WHERE sequence NOT NULL ORDER BY sequence DESC"
        )
        return [_summary(json.loads(details)["summary"]) for (details,) in rows]

    def catalog(self) -> dict[str, ObjectInfo]:
        return {name: ObjectInfo(*info) for name, *info in self._db.execute("SELECT * FROM catalog")}

    def update_catalog(self, entries: Mapping[str, ObjectInfo], *, purge: bool) -> dict[str, ObjectInfo]:
        """Record digests and sizes, and return the entries with their generations."""
        # Generations are random, so that none can come back after a restore.
        fresh, stored = secrets.token_hex(8), {}
        with self.transaction():
            for name, info in entries.items():
                row = self._db.execute("SELECT generation FROM catalog WHERE name = ?", (name,)).fetchone()
                stored[name] = info._replace(generation=fresh if purge else row[0] if row else "")
                self._db.execute("REPLACE INTO catalog VALUES (?, ?, ?, ?)", (name, *stored[name]))
        return stored


def _summary(fields: dict[str, Any]) -> PlanSummary:
    return replace(PlanSummary(**fields), pools=tuple(PoolSummary(**pool) for pool in fields["pools"]))


def back_up(store: Path, destination: Path) -> None:
    """Copy the file ``store`` as of one instant. Its coordinator may go on writing."""
    try:
        with closing(sqlite3.connect(store)) as source:
            source.execute("VACUUM INTO ?", (str(destination),))
    except sqlite3.Error as error:
        raise NearcopyError(f"cannot back up the store ({error})") from error


def restore(backup: Path, folder: Path) -> PlanSummary:
    """Make ``backup`` the store of a ``folder`` that has none, under a new incarnation."""
    target, draft = folder / FILE_NAME, folder / f"{FILE_NAME}.restoring"
    with exclusive(folder, "coordinator"):
        if any(folder.glob(f"{FILE_NAME}-wal")) or target.exists():
            raise InputError("the folder already has a store", "restore into a new folder", folder)
        try:
            draft.touch(0o600)
            shutil.copyfile(backup, draft)
            with closing(Store(draft)) as store:
                (verdict,) = store._db.execute("PRAGMA integrity_check(1)").fetchone()
                if verdict != "ok" or (latest := store.latest()) is None:
                    raise InputError("the backup is damaged or empty")
                # Sequences after the backup will be used again, and must not pass for the old ones.
                store.set_note("incarnation", secrets.token_hex(8))
            draft.replace(target)
        except InputError as error:
            raise InputError(error.cause, "use a file from `nearcopy backup`", backup) from error
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"cannot restore the backup ({error})", path=backup) from error
        finally:
            draft.unlink(missing_ok=True)
    return latest.summary
