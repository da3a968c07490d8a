"""The coordinator's durable state, on either kind of database. Use a store from one thread at a time."""

import hashlib
import json
import secrets
import time
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from io import BytesIO
from itertools import islice
from typing import Any

from nearcopy.fleet.protocol import purges
from nearcopy.fleet.protocol.pool_messages import PoolSummary
from nearcopy.fleet.protocol.status_messages import PlanSummary
from nearcopy.fleet.protocol.sync_messages import ObjectInfo
from nearcopy.model.allocation import Allocation
from nearcopy_coordinator.storage.backend import (
    CHUNK_BYTES,
    Backend,
    DamagedStoreError,
    Row,
    Transaction,
    insertion,
    selection,
)
from nearcopy_coordinator.storage.table_encoding import StoredPlan

_BLOBS = ("topology", "demand", "plan", "pools")
_DIGESTS_IN_USE = " UNION ".join(
    [
        *(f"SELECT {column} FROM revisions WHERE {column} IS NOT NULL" for column in _BLOBS),
        "SELECT digest FROM plan_changes",
        "SELECT digest FROM named_values",
    ]
)
_HISTORY = "SELECT details FROM revisions WHERE sequence IS NOT NULL ORDER BY sequence DESC"
_NAMES_PER_STATEMENT = 500

FROM_TRAFFIC = "live traffic"  # the reason of a plan that the live loop made


@dataclass(frozen=True)
class Revision:
    """A plan and everything it was made from, encoded as in ``table_encoding``."""

    summary: PlanSummary
    topology: bytes
    demand: bytes | None = None  # for a plan from traffic, the forecast as of its last whole table
    plan: StoredPlan | None = None
    drained: frozenset[str] = frozenset()
    lost: frozenset[str] = frozenset()
    pools: bytes | None = None  # the demand and the plan of each pool that has them
    prices: Mapping[str, float] = field(default_factory=dict, compare=False)  # of room, by node
    reactive: Mapping[str, float] = field(default_factory=dict)  # by node, if the demand is a forecast
    limits: Mapping[str, int] = field(default_factory=dict)  # of members planned to less than their capacity


def later_than(earlier: int) -> int:
    """The time in milliseconds, or if the clock has been set back, just after ``earlier``."""
    return max(time.time_ns() // 1_000_000, earlier + 1)


class Store:
    """Keeps the last ``retain`` versions, and as many proposals. Those of the live loop are counted apart.

    Every write is durable when it returns, and raises UnavailableError if this coordinator no longer leads.
    """

    def __init__(self, backend: Backend, retain: int = 20) -> None:
        self.backend, self._retain = backend, retain
        if self.note("incarnation") is None:
            self.begin_incarnation()
        self.incarnation, self.peer_token = self._secret("incarnation", 8), self._secret("peer_token", 32)
        self.created = int(self.note("created") or 0)  # in milliseconds; release 0.1 did not record it

    def close(self) -> None:
        self.backend.close()

    def begin_incarnation(self) -> None:
        """Make the store one that agents take for newer, and whose version numbers they do not trust."""
        self.incarnation, self.created = secrets.token_hex(8), later_than(int(self.note("created") or 0))
        self.set_notes({"incarnation": self.incarnation, "created": str(self.created)})

    def confirm(self) -> None:
        """Pass the fence, so that an answer which needs no write is as sure as one that does."""
        with self.backend.transaction():
            pass

    # Short texts and large values, by name

    def note(self, key: str) -> str | None:
        rows = self.backend.read("SELECT value FROM meta WHERE key = ?", (key,))
        return str(rows[0][0]) if rows else None

    def set_note(self, key: str, value: str) -> None:
        self.set_notes({key: value})

    def set_notes(self, notes: Mapping[str, str]) -> None:
        """All of them or none."""
        with self.backend.transaction() as db:
            _write_notes(db, notes)

    def _secret(self, key: str, size: int) -> str:
        if (value := self.note(key)) is None:
            self.set_note(key, value := secrets.token_hex(size))
        return value

    def value(self, name: str) -> bytes | None:
        rows = self.backend.read("SELECT digest FROM named_values WHERE name = ?", (name,))
        return self._blob(rows[0][0]) if rows else None

    def set_value(self, name: str, value: bytes | None) -> None:
        """Replace a value of any size, whole or not at all. None removes it."""
        digest = self._upload(value)
        with self.backend.transaction() as db:
            db.execute("DELETE FROM named_values WHERE name = ?", (name,))
            if digest:
                db.execute(insertion("named_values"), (name, digest))
            _delete_unused_blobs(db)

    # Versions and proposals

    def commit(self, revision: Revision) -> tuple[Revision, list[PlanSummary]]:
        """Make ``revision`` the next version, and return it with the history. A proposal is one no longer."""
        [(last,)] = self.backend.read("SELECT max(sequence) FROM revisions")
        summary = replace(revision.summary, version=0 if last is None else last + 1)
        revision = replace(revision, summary=summary)
        return revision, self._insert(revision, None)

    def propose(self, revision: Revision, base: int) -> Revision:
        revision = replace(revision, summary=replace(revision.summary, proposal=secrets.token_hex(6)))
        self._insert(revision, base)
        return revision

    def _insert(self, revision: Revision, base: int | None) -> list[PlanSummary]:
        """Returns the history, read in the same transaction: once that has committed, nothing may fail."""
        summary = revision.summary
        details = {
            "summary": asdict(summary),
            "drained": sorted(revision.drained),
            "lost": sorted(revision.lost),
            "prices": dict(revision.prices),
            "reactive": dict(revision.reactive),
            "limits": dict(revision.limits),
        }
        table, changes = revision.plan or (None, ())
        digests = [*map(self._upload, (revision.topology, revision.demand, table, revision.pools))]
        change_digests = [*map(self._upload, changes)]
        row = (summary.version, summary.proposal or None, base, *digests, json.dumps(details))
        with self.backend.transaction() as db:
            [(number,)] = db.execute("SELECT coalesce(max(id), 0) + 1 FROM revisions")
            db.execute("DELETE FROM revisions WHERE proposal = ?", (summary.proposal,))
            db.execute(insertion("revisions"), (number, *row))
            db.execute_many(insertion("plan_changes"), [(number, *at) for at in enumerate(change_digests)])
            history = self._delete_old_revisions(db)
            db.execute("DELETE FROM plan_changes WHERE revision NOT IN (SELECT id FROM revisions)")
            _delete_unused_blobs(db)
            return history

    def _delete_old_revisions(self, db: Transaction) -> list[PlanSummary]:
        """Returns the history that is left."""
        history, old, counts = [], [], Counter[tuple[bool, bool]]()
        for number, details in db.execute("SELECT id, details FROM revisions ORDER BY id DESC"):
            summary = _summary(_parsed(details)["summary"])
            is_version = summary.version is not None
            # A proposal from traffic is the operator's once it is applied.
            is_automatic = summary.reason == FROM_TRAFFIC and not (is_version and summary.proposal)
            counts[is_version, is_automatic] += 1
            if counts[is_version, is_automatic] > self._retain:
                old.append((number,))
            elif is_version:
                history.append(summary)
        db.execute_many("DELETE FROM revisions WHERE id = ?", old)
        return history

    def latest(self) -> Revision | None:
        return self._load("sequence = (SELECT max(sequence) FROM revisions)")

    def version(self, sequence: int) -> Revision | None:
        return self._load("sequence = ?", sequence) if 0 <= sequence < 1 << 63 else None

    def proposal(self, name: str) -> tuple[Revision, int | None] | None:
        """A proposal and the sequence on which it was made, which is None once it has been applied."""
        bases = self.backend.read("SELECT base FROM revisions WHERE proposal = ?", (name,))
        revision = self._load("proposal = ?", name)
        return (revision, bases[0][0]) if bases and revision else None

    def _load(self, condition: str, *values: object) -> Revision | None:
        statement = f"SELECT id, details, {', '.join(_BLOBS)} FROM revisions WHERE {condition}"
        if not (rows := self.backend.read(statement, values)):
            return None
        [(number, text, topology, *others)] = rows
        demand, table, pools = (None if digest is None else self._blob(digest) for digest in others)
        changes = self.backend.read(
            "SELECT digest FROM plan_changes WHERE revision = ? ORDER BY position", (number,)
        )
        details = _parsed(text)
        return Revision(
            _summary(details["summary"]),
            topology=self._blob(topology),
            demand=demand,
            plan=None if table is None else StoredPlan(table, tuple(self._blob(d) for (d,) in changes)),
            pools=pools,
            drained=frozenset(details["drained"]),
            lost=frozenset(details["lost"]),
            prices=details["prices"],
            reactive=details["reactive"],
            limits=details.get("limits", {}),  # Releases before 0.3 had none.
        )

    def history(self) -> list[PlanSummary]:
        return _summaries(self.backend.read(_HISTORY))

    # Blobs, which are named by their digests, so that versions share them

    def _upload(self, blob: bytes | None) -> str | None:
        """Each chunk has a transaction of its own. A blob that is never used goes at the next commit."""
        if blob is None:
            return None
        digest = hashlib.sha256(blob).hexdigest()
        [(size,)] = self.backend.read("SELECT sum(length(data)) FROM chunks WHERE digest = ?", (digest,))
        if size != len(blob):
            for position, start in enumerate(range(0, len(blob) or 1, CHUNK_BYTES)):
                with self.backend.transaction() as db:
                    if size is not None and not position:  # An upload was cut short.
                        db.execute("DELETE FROM chunks WHERE digest = ?", (digest,))
                    db.execute(insertion("chunks"), (digest, position, blob[start : start + CHUNK_BYTES]))
        return digest

    def _blob(self, digest: str) -> bytes:
        blob, hasher = BytesIO(), hashlib.sha256()
        for place in self.backend.read(
            "SELECT digest, position FROM chunks WHERE digest = ? ORDER BY position", (digest,)
        ):
            for (data,) in self.backend.read(
                "SELECT data FROM chunks WHERE digest = ? AND position = ?", place
            ):
                blob.write(data)
                hasher.update(data)
        if hasher.hexdigest() != digest:
            self.confirm()  # A newer leader may have deleted it.
            raise DamagedStoreError("a table does not match its digest")
        return blob.getvalue()

    def check_blobs(self) -> None:
        """Read every blob that is in use, and raise if one is damaged."""
        for (digest,) in self.backend.read(_DIGESTS_IN_USE):
            self._blob(digest)

    # The catalog

    def catalog(self) -> dict[str, ObjectInfo]:
        return {row[0]: ObjectInfo._make(row[1:]) for row in self.backend.read(selection("catalog"))}

    def update_catalog(self, entries: Mapping[str, ObjectInfo], *, purge: bool) -> dict[str, ObjectInfo]:
        """Record digests and sizes, and return the entries with their generations, and any new horizon."""
        fresh = purges.new_generation(serial := later_than(int(self.note("last_purge") or 0)))
        with self.backend.transaction() as db:
            before = _delete_entries(db, entries)
            stored = {
                name: info._replace(generation=fresh if purge else before.get(name, ""))
                for name, info in entries.items()
            }
            db.insert("catalog", [(name, *info) for name, info in stored.items()])
            if purge:
                _write_notes(db, {"last_purge": str(serial)})
                stored |= _forget_old_purges(db)
        return stored

    # Volumes

    def volumes(self) -> list[Allocation]:
        rows = self.backend.read(selection("volumes"))
        return [Allocation(request, source, _parsed(parts)) for request, source, parts in rows]

    def add_volume(self, allocation: Allocation) -> None:
        row = (allocation.request, allocation.source, json.dumps(allocation.parts))
        with self.backend.transaction() as db:
            db.execute(insertion("volumes"), row)

    def remove_volume(self, request: str) -> None:
        with self.backend.transaction() as db:
            db.execute("DELETE FROM volumes WHERE request = ?", (request,))


def _write_notes(db: Transaction, notes: Mapping[str, str]) -> None:
    db.execute_many("DELETE FROM meta WHERE key = ?", [(key,) for key in notes])
    db.execute_many(insertion("meta"), notes.items())


def _forget_old_purges(db: Transaction) -> dict[str, ObjectInfo]:
    """Returns the catalog's new entry for the horizon, if there were too many."""
    bare = "FROM catalog WHERE sha256 = '' AND size IS NULL AND name <> ''"
    if db.execute(f"SELECT count(*) {bare}")[0][0] <= purges.MAX_PURGES:
        return {}
    generations = dict[str, str](db.execute(f"SELECT name, generation {bare}"))
    update = {purges.HORIZON: purges.next_horizon(generations.values(), purges.MAX_PURGES)}
    catalog = {name: ObjectInfo(generation) for name, generation in generations.items()}
    _delete_entries(db, [purges.HORIZON, *purges.forgotten(catalog, update)])
    db.execute(insertion("catalog"), (purges.HORIZON, *update[purges.HORIZON]))
    return update


def _delete_unused_blobs(db: Transaction) -> None:
    db.execute(f"DELETE FROM chunks WHERE digest NOT IN ({_DIGESTS_IN_USE})")


def _delete_entries(db: Transaction, names: Iterable[str]) -> dict[str, str]:
    """Returns the generations that they had."""
    rest, generations = iter(names), dict[str, str]()
    while batch := [*islice(rest, _NAMES_PER_STATEMENT)]:
        named = f"FROM catalog WHERE name IN ({', '.join('?' * len(batch))})"
        generations.update(db.execute(f"SELECT name, generation {named}", batch))
        db.execute(f"DELETE {named}", batch)
    return generations


def _parsed(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        raise DamagedStoreError("a record is unreadable") from None


def _summaries(rows: Iterable[Row]) -> list[PlanSummary]:
    return [_summary(_parsed(details)["summary"]) for (details,) in rows]


def _summary(fields: dict[str, Any]) -> PlanSummary:
    return replace(PlanSummary(**fields), pools=tuple(PoolSummary(**pool) for pool in fields["pools"]))
