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

FILE_NAME = "nearcopy-leader.json"
_FORMAT_VERSION = 1


class FollowedTerm:
    """An agent whose ``addresses`` are all new has been moved to another fleet, and starts afresh."""

    def __init__(self, folder: Path | None = None, addresses: Sequence[str] = ()) -> None:
        self._path, self._addresses = folder and folder / FILE_NAME, addresses
        self.newest: Term | None = None
        if self._path:
            with suppress(OSError, ValueError, LookupError, TypeError):
                saved = json.loads(self._path.read_bytes())
                if saved["format"] == _FORMAT_VERSION and set(addresses).intersection(saved["coordinators"]):
                    self.newest = Term(int(saved["store_created"]), int(saved["epoch"]))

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
            await asyncio.to_thread(self._save, self._path, term)

    def _save(self, path: Path, term: Term) -> None:
        record = {"format": _FORMAT_VERSION, "coordinators": self._addresses, **term._asdict()}
        try:
            with replacing(path) as file:
                file.write(json.dumps(record).encode())
        except InputError as error:
            warn("cannot record the leader", error=str(error))
