"""To each agent, the part of the directory that its coverage gives it, as entries."""

import asyncio
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

from nearcopy.arrays import Ints
from nearcopy.fleet.protocol import resuming, wire
from nearcopy.fleet.protocol.directory import Directory
from nearcopy.fleet.protocol.resuming import Known
from nearcopy.fleet.protocol.sync_messages import DirectoryUpdate, Member, ObjectInfo
from nearcopy.holders.coverage import Coverage, EntryPicker, coverage_of, reach_for
from nearcopy.holders.entries import EntryChanges
from nearcopy.model.vocabulary import THIS_RELEASE
from nearcopy.v1 import common_pb2, sync_pb2
from nearcopy_coordinator.errors import logging_faults
from nearcopy_coordinator.rollout.outbox import Outbox, Snapshot

# Snapshots on their way at once, which bounds their memory. A stream that is slow gives up its place.
_MOST_SNAPSHOTS, _SNAPSHOT_SECONDS = 64, 2.0


@dataclass
class _Agent:
    node: str
    release: int
    known: Known | None  # None once it has been sent a snapshot, which outdates its digests


class _SharedParts(NamedTuple):
    """What is the same in the snapshots of all agents of one release."""

    topology_digest: int
    topology: list[bytes]
    members: list[bytes]


class PartialFeed:
    """``directory`` is the coordinator's own. Its generators yield wherever other work may run."""

    def __init__(self, directory: Directory) -> None:
        self._directory = directory
        self._waiting: dict[Outbox, _Agent] = {}
        self.followers: dict[Outbox, _Agent] = {}
        self._starting: dict[Outbox, float] = {}  # when each recent snapshot was queued
        self._reach: int | None = None
        self._coverage: Coverage | None = None
        self._catalog: Snapshot | None = None  # encoded when a snapshot first needs it
        self._unsent_entries: list[EntryChanges] = []
        self._unsent_members: dict[str, Member] = {}
        self._unsent_catalog: dict[str, ObjectInfo] = {}

    def add(self, outbox: Outbox, node: str, known: Known, release: int) -> None:
        self._waiting[outbox] = _Agent(node, release, known)

    def discard(self, outbox: Outbox) -> None:
        for agents in (self._waiting, self.followers):
            agents.pop(outbox, None)

    def note(self, update: DirectoryUpdate, changes: EntryChanges, fullest: int) -> None:
        """The directory has taken ``update``, and no node holds more than ``fullest`` copies."""
        assert self._directory.topology is not None
        if update.catalog:
            self._catalog = None
        reach = reach_for(fullest, self._reach)
        if update.topology or reach != self._reach:
            coverage = coverage_of(self._directory.topology, reach)
            if update.topology or self._coverage is None or not coverage.same_as(self._coverage):
                self._waiting |= self.followers
                self.followers = {}
            self._reach, self._coverage = reach, coverage
        if self.followers:
            self._unsent_entries += [changes] if changes.size else []
            self._unsent_members.update(update.members)
            self._unsent_catalog.update(update.catalog)
        else:
            self._unsent_entries, self._unsent_members, self._unsent_catalog = [], {}, {}

    def take_unsent(self) -> tuple[DirectoryUpdate, list[EntryChanges]]:
        """What has changed since the last call."""
        update = DirectoryUpdate(members=self._unsent_members, catalog=self._unsent_catalog)
        steps = self._unsent_entries
        self._unsent_entries, self._unsent_members, self._unsent_catalog = [], {}, {}
        return update, steps

    def send(self, update: DirectoryUpdate, changes: EntryChanges) -> Iterator[None]:
        """Tell the followers. ``changes`` are sorted."""
        shared = _serialized(wire.encode_directory(update)) if update.members or update.catalog else []
        if self._coverage is None or not (shared or changes.size):
            return
        added, removed = (EntryPicker(self._coverage, entries) for entries in changes)
        neighbourhood, messages = None, []
        for member, outbox in self._in_order(self.followers):
            own = self._coverage.neighbourhoods[member] if added.is_shared(member) else None
            if own is None or own != neighbourhood:
                picked = EntryChanges(added.of(member), removed.of(member))
                neighbourhood, messages = own, _serialized(wire.encode_entries(picked))
            outbox.put(shared + messages)
            yield

    def start_waiting(self) -> Iterator[None]:
        """Send snapshots to as many waiting agents as may have one on its way."""
        now, directory = time.monotonic(), self._directory
        self._starting = {
            outbox: since
            for outbox, since in self._starting.items()
            if not outbox.is_empty and now - since < _SNAPSHOT_SECONDS
        }
        turn = self._in_order(self._waiting)[: _MOST_SNAPSHOTS - len(self._starting)]
        if self._coverage is None or not turn:
            return
        picker = EntryPicker(self._coverage, directory.table.entries())
        yield
        shared_parts = cache(self._shared_parts)
        for member, outbox in turn:
            yield
            if agent := self._waiting.pop(outbox, None):
                self._send_snapshot(outbox, agent.known, picker.of(member), shared_parts(agent.release))
                self.followers[outbox] = replace(agent, known=None)
                self._starting[outbox] = now

    def _shared_parts(self, release: int) -> _SharedParts:
        directory = self._directory
        return _SharedParts(
            resuming.topology_digest(directory.topology, release),
            _snapshot_part(DirectoryUpdate(topology=directory.topology), release),
            _snapshot_part(DirectoryUpdate(members=directory.members)),
        )

    def _send_snapshot(self, outbox: Outbox, known: Known | None, wanted: Ints, shared: _SharedParts) -> None:
        assert self._reach is not None
        if known is None or known.topology != shared.topology_digest:
            outbox.put(shared.topology)
        outbox.put(shared.members)
        if not (same_catalog := known is not None and known.catalog == self._directory.catalog_digest):
            outbox.put(self._encoded_catalog())
        kept, lacking = resuming.difference(wanted, known.buckets) if known else (None, wanted)
        # Only the first entries belong to the snapshot, so that an agent never assembles many megabytes.
        last, *rest = [*wire.encode_entries(EntryChanges(lacking))] or [common_pb2.DirectoryUpdate()]
        last.snapshot = True
        last.resumption.CopyFrom(resuming.encode_resumption(self._reach, same_catalog, kept))
        outbox.put(_serialized([last, *rest]))

    def _encoded_catalog(self) -> Snapshot:
        if self._catalog is None:
            update = DirectoryUpdate(catalog=dict(self._directory.catalog))
            # Its streams may be gone by then.
            logged = logging_faults("encoding the catalog")(_snapshot_part)
            self._catalog = asyncio.get_running_loop().run_in_executor(None, logged, update)
        return self._catalog

    def _in_order(self, agents: dict[Outbox, _Agent]) -> list[tuple[int, Outbox]]:
        numbers = self._directory.numbers
        numbered = [(numbers[agent.node], box) for box, agent in agents.items() if agent.node in numbers]
        return sorted(numbered, key=lambda pair: pair[0])


def _serialized(parts: Iterable[common_pb2.DirectoryUpdate]) -> list[bytes]:
    return [sync_pb2.SyncResponse(directory=part).SerializeToString() for part in parts]


def _snapshot_part(update: DirectoryUpdate, release: int = THIS_RELEASE) -> list[bytes]:
    """Chunks that more of the snapshot follows."""
    chunks = wire.encode_directory(update, release)
    chunks[-1].more = True
    return _serialized(chunks)
