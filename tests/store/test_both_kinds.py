"""What a store promises, on SQLite and on PostgreSQL."""

import random
import sqlite3
from contextlib import closing
from dataclasses import replace
from functools import partial

import pytest

from nearcopy.errors import InputError
from nearcopy.fleet.protocol.sync_messages import ObjectInfo
from nearcopy.model.allocation import Allocation
from nearcopy_coordinator.storage import backups
from nearcopy_coordinator.storage.backend import CHUNK_BYTES, TABLES, DamagedStoreError
from nearcopy_coordinator.storage.database import FROM_TRAFFIC
from nearcopy_coordinator.storage.postgres_link import DatabaseUrl
from nearcopy_coordinator.storage.sqlite_file import SqliteFile
from nearcopy_coordinator.storage.table_encoding import StoredPlan
from tests.store.stores import opened, revision

LARGE = random.Random(1).randbytes(2 * CHUNK_BYTES + 5)
LONG_NAME = "".join(map(chr, random.Random(2).choices(range(0x4E00, 0x9FFF), k=4096)))
NAMES = ["plain", "a\0b", "a\x01b", "a\x010b", "?%s'\\", "Ünï😀", "plain ", "PLAIN", LONG_NAME]


@pytest.fixture
def store(database, tmp_path):
    """Opens the test's store."""
    return partial(opened, database, tmp_path)


def chunks(store):
    return store.backend.read("SELECT count(*) FROM chunks")[0][0]


def fill(store):
    store.commit(revision("first"))
    store.commit(
        revision("second", demand=LARGE, plan=StoredPlan(b"t", (b"1", b"2")), drained=frozenset(NAMES))
    )
    store.set_value("forecast", LARGE[::-1])
    store.set_value("empty", b"")
    store.update_catalog({name: ObjectInfo(size=1 << 52) for name in NAMES}, purge=True)
    for name in NAMES:
        store.add_volume(Allocation(name, name, (("site", 1 << 60),)))
    return store.propose(revision("proposed", pools=b"p"), 1).summary.proposal


def contents(store, proposal):
    return (
        [store.version(plan.version) for plan in store.history()],
        store.proposal(proposal),
        [store.value(name) for name in ("forecast", "empty", "absent")],
        store.catalog(),
        sorted(store.volumes(), key=lambda volume: volume.request),
        store.peer_token,
    )


def test_everything_outlasts_a_restart_whatever_its_name(store):
    with store() as first:
        proposal = fill(first)
    with store() as second:
        versions, proposed, values, catalog, volumes, _ = contents(second, proposal)
        assert (second.incarnation, second.created) == (first.incarnation, first.created)
        assert second.latest() == versions[0]
    assert [version.summary.version for version in versions] == [1, 0]
    assert (versions[0].demand, versions[0].plan, versions[0].drained) == (
        LARGE,
        (b"t", (b"1", b"2")),
        {*NAMES},
    )
    assert (proposed[0].pools, proposed[1], values) == (b"p", 1, [LARGE[::-1], b"", None])
    assert {name: info.size for name, info in catalog.items()} == dict.fromkeys(NAMES, 1 << 52)
    assert [(volume.request, volume.source) for volume in volumes] == [(n, n) for n in sorted(NAMES)]


@pytest.mark.parametrize("target", ["sqlite", "postgresql"])
def test_a_backup_restores_to_either_kind_under_a_newer_incarnation(store, target, postgres, tmp_path):
    with store() as old:
        held = contents(old, proposal := fill(old))
        old.backend.back_up(backup := tmp_path / "backup")
    url, folder = postgres.new_database() if target == "postgresql" else None, tmp_path / "new"
    restore = (
        partial(backups.restore_to_database, url=DatabaseUrl(url))
        if url
        else partial(backups.restore, folder=folder)
    )
    assert restore(backup).version == 1
    with pytest.raises(InputError, match="already has a store"):
        restore(backup)
    with opened(url, folder) as new:
        assert contents(new, proposal) == held
        assert new.incarnation != old.incarnation and new.created > old.created
        assert new.commit(revision())[0].summary.version == 2


def test_a_backup_copies_every_table_and_column(tmp_path):
    with closing(SqliteFile(tmp_path / "db")) as file:
        tables = file.read("SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT LIKE 'sqlite%'")
        assert {t: tuple(row[1] for row in file.read(f"PRAGMA table_info({t})")) for (t,) in tables} == TABLES


def test_old_versions_proposals_and_values_go_with_their_blobs(store):
    with store(3) as kept:
        for number in range(6):
            kept.set_value("forecast", b"value %d" % number)
            proposed = kept.propose(revision(demand=b"proposed %d" % number), number)
            _, history = kept.commit(revision(demand=b"committed %d" % number))
        assert [plan.version for plan in history] == [5, 4, 3] and history == kept.history()
        assert chunks(kept) == 1 + 1 + 3 + 3
        applied, _ = kept.commit(proposed)
        assert kept.proposal(proposed.summary.proposal) == (applied, None)
        kept.set_value("forecast", None)
        assert chunks(kept) == 1 + 2 + 3 and kept.value("forecast") is None


def test_versions_and_proposals_from_traffic_push_out_only_their_like(store):
    with store(2) as kept:
        kept.commit(revision("new demand"))
        kept.commit(kept.propose(revision(FROM_TRAFFIC), 0))
        waiting = kept.propose(revision("drain a"), 1).summary.proposal
        for number in range(4):
            kept.propose(revision(FROM_TRAFFIC), number)
            _, history = kept.commit(revision(FROM_TRAFFIC))
        assert [plan.version for plan in history] == [5, 4, 1, 0] and history == kept.history()
        assert kept.proposal(waiting)


def test_a_digest_keeps_the_generation_and_a_purge_replaces_it(store):
    with store() as kept:
        generations = [
            kept.update_catalog({"x": ObjectInfo(sha256="0" * 64)}, purge=purge)["x"].generation
            for purge in (False, True, False, True)
        ]
        assert "" == generations[0] != generations[1] == generations[2] != generations[3]
        assert kept.catalog() == {"x": ObjectInfo(generations[3], "0" * 64)}


def test_an_upload_that_was_cut_short_is_made_again_and_a_changed_blob_is_noticed(store):
    with store() as kept:
        kept.set_value("large", LARGE)
        with kept.backend.transaction() as db:
            db.execute("DELETE FROM chunks WHERE position = 2")
        with pytest.raises(DamagedStoreError, match="nearcopy restore"):
            kept.value("large")
        kept.commit(revision(demand=LARGE))
        assert kept.latest().demand == kept.value("large") == LARGE


def test_a_table_past_the_limit_of_a_blob_is_stored(tmp_path):
    with opened(None, tmp_path) as store:
        store.backend._db.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, len(LARGE) - 1)
        store.commit(revision(demand=LARGE))
        assert store.latest().demand == LARGE


@pytest.mark.soak
def test_a_table_of_two_gibibytes_is_stored(store):
    table = random.Random(3).randbytes(1 << 20) * 2048
    with store() as kept:
        committed, _ = kept.commit(revision(demand=table))
        is_whole = kept.latest() == replace(committed, demand=table)
    assert is_whole
