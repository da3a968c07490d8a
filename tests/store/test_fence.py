"""Only the leader of the newest epoch writes, whatever the others believe."""

import socket
from contextlib import ExitStack, closing

import pytest

from nearcopy.errors import InputError
from nearcopy.fleet.protocol.sync_messages import ObjectInfo
from nearcopy.model.allocation import Allocation
from nearcopy_coordinator.errors import UnavailableError
from nearcopy_coordinator.storage import lease
from nearcopy_coordinator.storage.backend import TABLES, selection
from nearcopy_coordinator.storage.lease import Lease
from nearcopy_coordinator.storage.postgres_link import DatabaseUrl
from tests.store.postgres import run_sql
from tests.store.stores import leading, revision, standing
from tests.system.processes import wait_until

WRITES = {
    "commit": lambda store: store.commit(revision(demand=b"new")),
    "commit of known blobs": lambda store: store.commit(revision()),
    "propose": lambda store: store.propose(revision(), 0),
    "note": lambda store: store.set_note("key", "new"),
    "value": lambda store: store.set_value("name", b"new"),
    "purge": lambda store: store.update_catalog({"x": ObjectInfo()}, purge=True),
    "allocate": lambda store: store.add_volume(Allocation("new", "s", (("site", 1),))),
    "release": lambda store: store.remove_volume("held"),
    "confirm": lambda store: store.confirm(),
}


@pytest.fixture
def url(postgres):
    return postgres.new_database()


@pytest.fixture
def stand(url, monkeypatch):
    """A candidate whose lease is so long that it neither renews nor doubts it during a test."""
    monkeypatch.setattr(lease, "_LONGEST_PAUSE_SECONDS", 3600)
    with ExitStack() as stack:
        yield lambda name, seconds=3600: stack.enter_context(standing(Lease(DatabaseUrl(url), seconds), name))


def expire(url):
    run_sql(url, "UPDATE leader SET expires = '-infinity'")


def test_a_replaced_leader_writes_nothing_though_it_is_sure_of_its_lease(url, stand):
    with leading(first := stand("a")) as stale:
        stale.commit(revision())
        stale.add_volume(Allocation("held", "s", (("site", 1),)))
        second = stand("b")
        wait_until(lambda: second.is_outvoted)
        assert [*map(str, second.coordinators)] == ["a leads", "b stands by"]
        expire(url)
        with leading(second) as fresh:
            before = {table: run_sql(url, selection(table)) for table in TABLES}
            for write in WRITES.values():
                first._tenure.ended = ""  # so that each must be stopped by the database
                with pytest.raises(UnavailableError, match="taken over, so nothing was changed"):
                    write(stale)
            assert {table: run_sql(url, selection(table)) for table in TABLES} == before
            assert first.why_lost() and fresh.incarnation == stale.incarnation
            for write in WRITES.values():
                write(fresh)


def test_a_leader_that_freezes_in_the_middle_of_a_statement_does_not_block_the_takeover(url, stand):
    with leading(stand("a")) as frozen:
        second = stand("b")
        with pytest.raises(UnavailableError), frozen.backend.transaction() as db:
            db.execute("SET idle_in_transaction_session_timeout = 0")
            db.execute("INSERT INTO meta VALUES ('key', 'stale')")
            with socket.socket(fileno=socket.dup(db._connection.fileno())) as wire:
                wire.send(b"Q\0\0\1\0SELECT")  # The rest never comes.
            expire(url)
            with leading(second) as fresh:
                fresh.set_note("key", "fresh")
    assert run_sql(url, "SELECT value FROM meta WHERE key = 'key'") == [("fresh",)]


def test_a_long_write_does_not_hold_up_the_renewal(url, stand):
    with leading(stand("a", 8)) as store, store.backend.transaction() as db:
        db.execute("SET idle_in_transaction_session_timeout = 0")
        before = run_sql(url, "SELECT epoch, expires FROM leader")[0]
        wait_until(lambda: run_sql(url, "SELECT 1 FROM leader WHERE epoch = %s AND expires > %s", *before))


def test_epochs_rise_though_the_clock_or_the_database_is_set_back(url, stand):
    def next_epoch():
        with closing(election := stand("a")), leading(election):
            epoch = election._tenure.epoch
        wait_until(lambda: run_sql(url, "SELECT holder FROM leader") == [("",)])
        return epoch

    first = next_epoch()
    run_sql(url, "UPDATE leader SET epoch = 1")
    assert next_epoch() > first
    run_sql(url, "UPDATE leader SET epoch = %s", future := 2 * first)
    assert next_epoch() == future + 1


@pytest.mark.parametrize("witness", ["leader", "standby"])
def test_a_database_that_loses_commits_is_read_again_as_a_new_incarnation(url, stand, witness):
    with leading(first := stand("a")) as ahead:
        ahead.commit(revision())
        [(writes,)] = run_sql(url, "SELECT value FROM meta WHERE key = 'writes'")
        ahead.commit(revision("forgotten"))
        if witness == "standby":
            second = stand("b")
            wait_until(lambda: second.is_outvoted)
        run_sql(url, "DELETE FROM revisions WHERE sequence = 1")
        run_sql(url, "UPDATE meta SET value = %s WHERE key = 'writes'", writes)
        with pytest.raises(UnavailableError, match="has lost changes"):
            ahead.commit(revision())
        if witness == "leader":
            wait_until(lambda: first._wake.set() or first.why_lost())
            second = stand("b")
        else:
            wait_until(lambda: run_sql(url, "SELECT 1 FROM meta WHERE key = 'set_back'"))
        expire(url)
        with leading(second) as fresh:
            assert fresh.incarnation != ahead.incarnation and fresh.created > ahead.created
            assert fresh.commit(revision())[0].summary.version == 1 and not second.why_lost()


def test_a_store_that_is_emptied_under_its_coordinators_is_not_taken_for_a_new_one(url, stand):
    with leading(stand("a")) as store:
        store.commit(revision())
        second = stand("b")
        wait_until(lambda: second.is_outvoted)
        run_sql(url, f"DELETE FROM {'; DELETE FROM '.join(TABLES)}")
        expire(url)
        wait_until(lambda: "emptied" in second.store_error or second.has_won())
        assert not second.has_won()
        with pytest.raises(UnavailableError):
            store.commit(revision())


def test_a_start_outlasts_a_restart_of_the_database(stand, monkeypatch):
    interruptions, has_store = [1], lease.has_store

    def interrupted(link):
        if interruptions and interruptions.pop():
            link.execute("SELECT pg_terminate_backend(pg_backend_pid())")
        return has_store(link)

    monkeypatch.setattr(lease, "has_store", interrupted)
    wait_until(stand("a").has_won)
    assert not interruptions


def test_a_later_schema_is_refused_at_the_start_and_at_a_takeover(url, stand):
    wait_until((running := stand("a")).has_won)
    run_sql(url, "UPDATE schema_version SET version = 99")
    for step in (lambda: stand("b"), lambda: running.take_store(20)):
        with pytest.raises(InputError, match="schema version 99"):
            step()
