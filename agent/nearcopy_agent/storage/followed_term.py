"""The newest leader that an agent has followed. It outlasts a restart, so that the agent never goes back."""

import asyncio
import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from nearcopy.errors import InputError
from nearcopy.files import replacing
from nearcopy.fleet.protocol.sync_messages import ProtocolError, Term
from nearcopy.fleet.runtime.daemon import warn
from nearcopy_agent.storage.threads import Threads

FILE_NAME = "nearcopy-leader.json"
_FORMAT_VERSION = 1
_SAVE_SECONDS = 2.0  # A drive that hangs must not keep the agent from its coordinator.


class FollowedTerm:
    """An agent whose ``addresses`` are all new has been moved to another fleet, and starts afresh."""

    def __init__(self, folder: Path | None = None, addresses: Sequence[str] = ()) -> None:
        """Raises InputError if the file is of a newer release."""
        self.newest: Term | None = None
        self._path = folder and folder / FILE_NAME
        self._addresses = addresses
        self._thread: Threads | None = None
        if self._path:
            self._read(self._path)

    def _read(self, path: Path) -> None:
        """A damaged file is as good as none."""
        version = _FORMAT_VERSION
        with suppress(OSError, ValueError, LookupError, TypeError):
            saved = json.loads(path.read_bytes())
            version = int(saved["format"])
            if version == _FORMAT_VERSION and set(self._addresses).intersection(saved["coordinators"]):
                self.newest = Term(int(saved["store_created"]), int(saved["epoch"]))
        if version > _FORMAT_VERSION:
            raise InputError(f"the file has format version {version}", "use a newer release", path)

    def close(self) -> None:
        if self._thread:
            self._thread.stop()

    async def follow(self, term: Term | None) -> None:
        """Raises if ``term`` is older than the newest. A coordinator of release 0.1 has none."""
        if term is None or term == self.newest:
            return
        if self.newest and term < self.newest:
            raise ProtocolError(
                f"refused a stale coordinator: its term is {term}, and this agent has followed {self.newest}"
            )
        self.newest = term
        if self._path:
            self._thread = self._thread or Threads()
            await asyncio.wait([self._thread.run(self._save, self._path, term)], timeout=_SAVE_SECONDS)

    def _save(self, path: Path, term: Term) -> None:
        record = {"format": _FORMAT_VERSION, "coordinators": self._addresses, **term._asdict()}
        try:
            with replacing(path) as file:
                file.write(json.dumps(record).encode())
        except InputError as error:
            warn("cannot record the leader", error=str(error))
