"""Which coordinator leads. With SQLite there is only one; ``lease`` has the choice among several."""

import time
from contextlib import suppress
from pathlib import Path
from typing import Protocol

from nearcopy.errors import NearcopyError
from nearcopy.fleet.protocol.status_messages import CoordinatorStatus
from nearcopy_coordinator.storage.backend import selection
from nearcopy_coordinator.storage.database import Store, later_than
from nearcopy_coordinator.storage.sqlite_file import FILE_NAME, SqliteFile


class Election(Protocol):
    """Only ``open``, ``take_store`` and ``close`` block."""

    is_shared: bool  # whether the store can have several coordinators
    was_handed_over: bool  # whether it stood by until the last leader gave way, and so led without a gap
    watching_agents: int  # that have a call open to this coordinator
    standby_has_agents: bool  # whether any do to another

    @property
    def scratch(self) -> Path | None:
        """The coordinator's own folder, if it has one."""

    @property
    def coordinators(self) -> tuple[CoordinatorStatus, ...]:
        """All that use the store, the leader first, as last seen."""

    @property
    def store_error(self) -> str:
        """Why the store is out of reach; empty if it is not."""

    @property
    def is_outvoted(self) -> bool:
        """Whether this coordinator has tried to lead since it last stood, and could not."""

    def open(self) -> dict[str, str]:
        """Check the store, or make it. Returns its notes."""

    def stand(self, name: str) -> None:
        """Lead as soon as no other does."""

    def has_won(self) -> bool: ...

    def take_store(self, retain: int) -> tuple[Store, int]:
        """Once it has won: the store, and this leader's epoch."""

    def why_lost(self) -> str:
        """Why it must stop leading; empty if it need not. A leader that stops asking loses its lease."""

    def hear_of_newer_leader(self) -> None:
        """A caller has seen one. That counts only while the store cannot say."""

    def resign(self) -> None:
        """Stop standing or leading, and let another take over at once."""

    def close(self) -> None: ...


class SoleCoordinator:
    """Whoever has locked the folder leads, for as long as it runs."""

    is_shared, store_error, is_outvoted = False, "", False
    was_handed_over, watching_agents, standby_has_agents = False, 0, False

    def __init__(self, folder: Path) -> None:
        self.coordinators: tuple[CoordinatorStatus, ...] = ()
        self.scratch = folder
        self._file: SqliteFile | None = None

    def open(self) -> dict[str, str]:
        self._file = SqliteFile(self.scratch / FILE_NAME)
        return dict(self._file.read(selection("meta")))

    def stand(self, name: str) -> None:
        self.coordinators = (CoordinatorStatus(name=name, leads=True, since=time.time()),)

    def has_won(self) -> bool:
        return True

    def take_store(self, retain: int) -> tuple[Store, int]:
        assert self._file is not None
        store = Store(self._file, retain)
        epoch = later_than(int(store.note("epoch") or 0))
        with suppress(NearcopyError):  # On a full disk it can still answer lookups.
            store.set_note("epoch", str(epoch))
        return store, epoch

    def why_lost(self) -> str:
        return ""

    def hear_of_newer_leader(self) -> None:
        pass

    def resign(self) -> None:
        pass

    def close(self) -> None:
        if self._file:
            self._file.close()
