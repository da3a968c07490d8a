"""Making a store from a backup, which is a SQLite store whichever kind it was taken from."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from nearcopy.errors import InputError
from nearcopy.files import sync_folder
from nearcopy.fleet.protocol.status_messages import PlanSummary
from nearcopy.fleet.runtime.daemon import exclusive
from nearcopy_coordinator.storage.backend import DamagedStoreError
from nearcopy_coordinator.storage.database import Store
from nearcopy_coordinator.storage.sqlite_file import FILE_NAME, SqliteFile

if TYPE_CHECKING:
    from nearcopy_coordinator.storage.postgres_link import DatabaseUrl


def scratch_folder(state: Path | None) -> "tempfile.TemporaryDirectory[str]":
    """A private folder for a copy of the store, in ``state`` or else among the system's temporary files."""
    return tempfile.TemporaryDirectory(".nearcopy", "backup-", state)


def remove_scratch_folders(state: Path) -> None:
    for leftover in state.glob("backup-*.nearcopy"):
        shutil.rmtree(leftover, ignore_errors=True)


def restore(backup: Path, folder: Path) -> PlanSummary:
    """Make ``backup`` the store of a ``folder`` that has none, under a new incarnation."""
    target = folder / FILE_NAME
    with exclusive(folder, "coordinator"):
        if any(folder.glob(f"{FILE_NAME}-wal")) or target.exists():
            raise InputError("the folder already has a store", "restore into a new folder", folder)
        with _prepared(backup, folder) as (draft, summary):
            draft.replace(target)
            sync_folder(folder)
    return summary


def restore_to_database(backup: Path, url: "DatabaseUrl") -> PlanSummary:
    """Make ``backup`` the store of a database that has none, under a new incarnation."""
    from nearcopy_coordinator.storage.postgres import copy_in

    with _prepared(backup, None) as (draft, summary), closing(SqliteFile(draft)) as file:
        copy_in(file, url)
    return summary


@contextmanager
def _prepared(backup: Path, state: Path | None) -> Iterator[tuple[Path, PlanSummary]]:
    """A checked and migrated copy, and its last version."""
    try:
        with scratch_folder(state) as folder:
            (draft := Path(folder, FILE_NAME)).touch(0o600)
            shutil.copyfile(backup, draft)
            # The file of a coordinator that was killed has its last commits beside it.
            if (log := backup.with_name(f"{backup.name}-wal")).exists():
                shutil.copyfile(log, draft.with_name(f"{FILE_NAME}-wal"))
            try:
                with closing(SqliteFile(draft)) as file:
                    (store := Store(file)).check_blobs()
                    if not (history := store.history()):
                        raise InputError("the backup is empty")
                    # Sequences after the backup will be used again, and must not pass for the old ones.
                    store.begin_incarnation()
            except (InputError, DamagedStoreError) as error:
                raise InputError(error.cause, "use a file from `nearcopy backup`", backup) from error
            yield draft, history[0]
    except OSError as error:
        raise InputError(f"cannot restore the backup ({error})", path=backup) from error
