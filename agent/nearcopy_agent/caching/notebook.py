"""Keeps the catalog, the peer tokens and the quota on every drive, so that the agent can start from any."""

from collections.abc import Mapping, Sequence

from nearcopy.fleet.protocol.directory import Directory
from nearcopy.fleet.protocol.peer_tokens import PeerTokens
from nearcopy.fleet.protocol.sync_messages import ObjectInfo
from nearcopy_agent.decisions.room import Quota
from nearcopy_agent.storage.drive import Drive
from nearcopy_agent.storage.records import Notes


class Notebook:
    def __init__(self, drives: Sequence[Drive], directory: Directory) -> None:
        self._drives = drives
        self._directory = directory
        self._notes = Notes()
        self._current: set[int] = set()  # the drives that have had every change

    def restore(self, notes: Notes) -> None:
        self._notes = notes

    def attach(self, drive: Drive, its_notes: Notes) -> None:
        self._current.add(drive.number)
        if its_notes != self._notes:
            drive.save_notes(self._notes, dict(self._directory.catalog), is_whole=True)

    def detach(self, drive: Drive) -> None:
        self._current.discard(drive.number)

    def set_tokens(self, tokens: PeerTokens) -> None:
        if tokens != self._notes.tokens:
            self._save(self._notes._replace(tokens=tokens), {})

    def set_quota(self, quota: Quota) -> None:
        if quota != self._notes.quota:
            self._save(self._notes._replace(quota=quota), {})

    def catalog_changed(self, entries: Mapping[str, ObjectInfo] | None) -> None:
        """With no ``entries``, any may have."""
        self._save(self._notes, entries)

    def _save(self, notes: Notes, entries: Mapping[str, ObjectInfo] | None) -> None:
        self._notes = notes._replace(serial=notes.serial + 1)
        catalog = dict(self._directory.catalog) if entries is None else entries
        for number in sorted(self._current):
            self._drives[number].save_notes(self._notes, catalog, is_whole=entries is None)
