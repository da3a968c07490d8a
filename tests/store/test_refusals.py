"""A store that is empty, damaged or out of reach is refused in one line, and no line shows a password."""

import os
import sqlite3
import stat
from contextlib import closing
from urllib.parse import quote

import pytest

from nearcopy.errors import InputError
from nearcopy.formats import write_topology
from nearcopy_coordinator import daemon
from nearcopy_coordinator.storage import backups, lease
from nearcopy_coordinator.storage.sqlite_file import FILE_NAME
from tests.store.postgres import PASSWORD, run_sql
from tests.store.stores import on, opened, revision
from tests.system.harness import flat, wants
from tests.system.processes import free_port

PAGE = 4096


@pytest.fixture
def refusal(cli, tmp_path, monkeypatch):
    """The one line with which a coordinator refuses to start."""

    async def start_and_stop(*arguments):
        async with daemon.serving(*arguments):
            pass

    monkeypatch.setattr(daemon, "serve", start_and_stop)
    monkeypatch.setattr("nearcopy.fleet.runtime.daemon.log_as_json", lambda _: None)
    write_topology(topology := tmp_path / "topology.yaml", flat("a", 1))

    def run(*flags):
        outcome = cli("coordinator", "--topology", topology, "--listen", "127.0.0.1:0", *flags)
        assert outcome.code == 0 or outcome.err.count("\n") == 1
        return outcome.err if outcome.code else None

    return run


def test_an_emptied_file_is_not_taken_for_a_new_store(refusal, tmp_path):
    assert refusal("--state", tmp_path) is None
    (store := tmp_path / FILE_NAME).write_bytes(b"")
    (log := tmp_path / f"{FILE_NAME}-wal").write_bytes(b"what is left")
    assert "backup" in refusal("--state", tmp_path) and store.stat().st_size == 0
    store.unlink()
    assert "backup" in refusal("--state", tmp_path) and log.read_bytes() == b"what is left"


def test_no_zeroed_page_that_is_in_use_goes_unnoticed(refusal, cli, tmp_path):
    assert refusal("--state", tmp_path) is None
    with opened(None, tmp_path) as store:
        store.commit(revision("r" * 3 * PAGE, demand=b"d" * 3 * PAGE))
    with closing(sqlite3.connect(path := tmp_path / FILE_NAME)) as db:
        db.execute("VACUUM")
    whole = path.read_bytes()
    for start in range(0, len(whole), PAGE):
        path.write_bytes(whole[:start] + bytes(PAGE) + whole[start + PAGE :])
        assert "nearcopy restore" in refusal("--state", tmp_path), start
        assert cli("restore", path, "--state", tmp_path / "restored").code == 2, start


def test_an_emptied_database_is_not_taken_for_a_new_store(refusal, postgres, tmp_path):
    flags = ("--store", url := postgres.new_database(), "--state", tmp_path / "scratch")
    assert refusal(*flags) is None
    run_sql(url, "TRUNCATE leader, meta, revisions")
    assert "backup" in refusal("--store", url)
    run_sql(url, "DROP SCHEMA nearcopy CASCADE")
    assert "backup" in refusal(*flags)
    assert refusal("--state", tmp_path / "sqlite") is None
    assert "backup" in refusal("--store", url, "--state", tmp_path / "sqlite")


def test_a_restore_to_a_folder_ignores_a_database_that_only_the_environment_names(cli, tmp_path, monkeypatch):
    with opened(None, tmp_path) as store:
        store.commit(revision())
    monkeypatch.setenv("NEARCOPY_STORE", "not a URL")
    assert "not a usable URL" in cli("restore", tmp_path / FILE_NAME).err
    assert cli("restore", tmp_path / FILE_NAME, "--state", tmp_path / "new", "--json").json == {"version": 0}


def test_no_refusal_shows_the_password(refusal, cli, postgres, tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "_START_SECONDS", 0)
    place, escaped = f"127.0.0.1:{postgres.port}", quote(PASSWORD, safe="")
    with opened(None, tmp_path) as store:
        store.commit(revision())
        store.backend.back_up(backup := tmp_path / "backup")
    for url, cause in {
        f"postgresql://nearcopy:hunter2@{place}/postgres": "authentication failed",
        f"postgresql://{place}/postgres?user=nearcopy&password=hunter2": "authentication failed",
        f"postgresql://nearcopy:{escaped}@{place}/absent": "does not exist",
        f"postgresql://nearcopy:hunter2@127.0.0.1:{free_port()}/x": "refused",
        f"postgresql://nearcopy:hunter2@{place}/x?sslmode=hunter2": "sslmode",
        f"postgresql://nearcopy:a@hunter2@{place}/x": "not a usable URL",
        f"postgresql://nearcopy:hunter2/a@{place}/x": "not a usable URL",
        f"postgresql://nearcopy:hunter2%zz@{place}/x": "not a usable URL",
        f"postgresql://nearcopy:hunter2@[{place}/x": "not a usable URL",
        "postgresql://nearcopy:hunter2": "not a usable URL",
        f"mysql://nearcopy:hunter2@{place}/x": "not a usable URL",
    }.items():
        for line in (refusal("--store", url), cli("restore", backup, "--store", url).err):
            assert cause in line and "hunter2" not in line
    (config := tmp_path / "settings.yaml").write_text('store: "postgresql://u:hunter2@h/d\n')
    assert "settings.yaml" in (line := refusal("--config", config)) and "hunter2" not in line
    assert "--state, or --store" in refusal()


async def test_a_backup_is_private_and_a_restore_syncs_its_folder(rig, database, tmp_path, monkeypatch):
    await rig.start_coordinator(flat("a", 1), **on(database))
    await rig.upload(wants(a="x"))
    (backup := tmp_path / "backup").touch(0o644)
    await rig.admin.backup(backup)
    assert stat.S_IMODE(backup.stat().st_mode) == 0o600 and not [*rig.settings.state.glob("backup*")]

    folder, listings, fsync = tmp_path / "restored", [], os.fsync

    def recorded(descriptor):
        if os.path.samestat(os.fstat(descriptor), folder.stat()):
            listings.append([path.name for path in folder.iterdir()])
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", recorded)
    assert backups.restore(backup, folder).version == 1
    assert FILE_NAME in listings[-1] and stat.S_IMODE((folder / FILE_NAME).stat().st_mode) == 0o600
    with pytest.raises(InputError, match="cannot restore"):
        backups.restore(tmp_path / "absent", tmp_path / "other")
