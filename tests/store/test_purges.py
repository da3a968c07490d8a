"""The record of purges is bounded everywhere, and forgetting one brings no stale copy back."""

import sqlite3
from contextlib import closing

from nearcopy.fleet.protocol import purges
from nearcopy.fleet.protocol.directory import Directory
from nearcopy.fleet.protocol.sync_messages import DirectoryUpdate, ObjectInfo
from nearcopy_agent.storage import index
from tests.store.stores import on, opened
from tests.system.harness import content, flat, sha256, until, wants


def test_purges_of_the_release_are_forgotten_first_and_count_as_missed(tmp_path, monkeypatch):
    monkeypatch.setattr(purges, "MAX_PURGES", 5)
    with opened(None, tmp_path) as store:
        with store.backend.transaction() as db:
            db.execute_many("INSERT INTO catalog VALUES (?, '0123456789abcdef', '', NULL)", "abcdefg")
        (directory := Directory()).apply(DirectoryUpdate(catalog=(old := store.catalog())))
        directory.apply(DirectoryUpdate(catalog=store.update_catalog({"new": ObjectInfo()}, purge=True)))
        assert directory.catalog == store.catalog() and directory.catalog.keys() == {"new", purges.HORIZON}
    horizon = purges.horizon_of(directory.catalog)
    assert purges.has_missed_purges(old, horizon) and not purges.has_missed_purges(directory.catalog, horizon)


async def test_purges_stay_bounded_and_only_an_agent_that_missed_some_drops_its_copies(
    rig, database, monkeypatch
):
    monkeypatch.setattr(purges, "MAX_PURGES", 10)
    await rig.start_coordinator(flat("ab", 2), **on(database))
    for node in "ab":
        await rig.start_agent(node)
    await rig.admin.record_digests({"z": sha256(content("z"))})
    await rig.roll_out(wants(a="x", b="yz"))
    await rig.stop("b")
    rig.origin.objects["y"] = b"new"
    for name in ("y", *map(str, range(20))):
        await rig.admin.purge(name)

    coordinator = rig.running.coordinator
    stored = await coordinator.stored(coordinator.store.catalog)
    assert "y" not in stored and "19" in stored and stored["z"].sha256 and len(stored) <= 10 + 3
    assert coordinator.hub.fleet.snapshot().catalog == coordinator.hub.directory.catalog == stored
    await until(lambda: rig.agents["a"].node.directory.catalog == stored)
    assert rig.agents["a"].node.directory.catalog_digest == coordinator.hub.directory.catalog_digest
    await rig.stop("a")
    with closing(sqlite3.connect(rig.cache("a") / index.FILE_NAME)) as db:
        assert {name for (name,) in db.execute("SELECT name FROM catalog")} == stored.keys()

    rig.origin.hits.clear()
    for node in "ab":
        await rig.start_agent(node)
    await until(lambda: rig.origin.hits["y"])
    await rig.converged()
    assert [(await rig.get(node, "y")).body for node in "ab"] == [b"new"] * 2
    assert set(rig.origin.hits) == {"y"}
