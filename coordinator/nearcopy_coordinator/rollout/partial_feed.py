"""To each agent, the part of the directory that its coverage gives it, as entries."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain, islice
from typing import NamedTuple

from nearcopy.fleet.protocol import resuming, wire
from nearcopy.fleet.protocol.directory import Directory
from nearcopy.fleet.protocol.resuming import Known
from nearcopy.fleet.protocol.sync_messages import DirectoryUpdate, Member, ObjectInfo
from nearcopy.holders.coverage import Coverage, EntryPicker, coverage_of, reach_for
from nearcopy.holders.entries import EntryChanges
from nearcopy.v1 import common_pb2, sync_pb2
from nearcopy_coordinator.rollout.outbox import Outbox
from nearcopy_coordinator.rollout.snapshots import Snapshots

_MOST_STARTS = 64  # of snapshots in one go
_ENTRY_BYTES, _MEMBER_BYTES = 8, 64

_Part = Callable[[], list[bytes]]  # of a snapshot, encoded by the first that needs it


@dataclass
class _Agent:
    node: str
    known: Known | None  # None once it has been sent a snapshot, which outdates its digests


class _Source(NamedTuple):
    """The directory at one moment. The snapshots' thread calls these, and they read nothing that changes."""

    reach: int
    topology_digest: Callable[[], int]
    topology: _Part
    members: _Part
    picker: Callable[[], EntryPicker]


class PartialFeed:
    """``directory`` is the coordinator's own. Its generators yield wherever other work may run."""

    def __init__(self, directory: Directory) -> None:
        self._directory = directory
        self._waiting: dict[Outbox, _Agent] = {}
        self.followers: dict[Outbox, _Agent] = {}
        self.snapshots, self._fullest = Snapshots(), 0
        self._reach: int | None = None
        self._coverage: Coverage | None = None
        self._topology: tuple[Callable[[], int], _Part] | None = None  # these two last until they change
        self._catalog: _Part | None = None
        self._unsent_entries: list[EntryChanges] = []
        self._unsent_members: dict[str, Member] = {}
        self._unsent_catalog: dict[str, ObjectInfo] = {}

    def add(self, outbox: Outbox, node: str, known: Known) -> None:
        self._waiting[outbox] = _Agent(node, known)

    def discard(self, outbox: Outbox) -> None:
        for agents in (self._waiting, self.followers):
            agents.pop(outbox, None)

    def note(self, update: DirectoryUpdate, changes: EntryChanges, fullest: int) -> None:
        """The directory has taken ``update``, and no node holds more than ``fullest`` copies."""
        assert self._directory.topology is not None
        if update.catalog:
            self._catalog = None
        if update.topology:
            self._topology = None
        self._fullest, reach = fullest, reach_for(fullest, self._reach)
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

    def start_waiting(self) -> None:
        """Start snapshots for as many waiting agents as there is room for, first come first served."""
        directory = self._directory
        if not self._waiting or (room := self.snapshots.make_room()) <= 0:
            return
        source, copies = self._source(), len(directory.table.entries())
        size = min(copies, source.reach * self._fullest) * _ENTRY_BYTES + len(directory.names) * _MEMBER_BYTES
        known_here = (pair for pair in self._waiting.items() if pair[1].node in directory.numbers)
        for member, outbox in self._in_order(dict(islice(known_here, min(-(-room // size), _MOST_STARTS)))):
            agent = self._waiting.pop(outbox)
            has_catalog = agent.known is not None and agent.known.catalog == directory.catalog_digest
            catalog = None if has_catalog else self._catalog_part()
            self.snapshots.send(partial(_snapshot, source, catalog, member, agent.known), [outbox], size)
            self.followers[outbox] = _Agent(agent.node, None)

    def _source(self) -> _Source:
        assert self._reach is not None and self._coverage is not None
        directory = self._directory
        self._topology = self._topology or (
            cache(partial(resuming.topology_digest, directory.topology)),
            _part(DirectoryUpdate(topology=directory.topology)),
        )
        members = _part(DirectoryUpdate(members=dict(directory.members)))
        picker = cache(partial(EntryPicker, self._coverage, directory.table.entries()))
        return _Source(self._reach, *self._topology, members, picker)

    def _catalog_part(self) -> _Part:
        self._catalog = self._catalog or _part(DirectoryUpdate(catalog=dict(self._directory.catalog)))
        return self._catalog

    def _in_order(self, agents: dict[Outbox, _Agent]) -> list[tuple[int, Outbox]]:
        numbers = self._directory.numbers
        numbered = [(numbers[agent.node], box) for box, agent in agents.items() if agent.node in numbers]
        return sorted(numbered, key=lambda pair: pair[0])


def _serialized(parts: Iterable[common_pb2.DirectoryUpdate]) -> list[bytes]:
    return [sync_pb2.SyncResponse(directory=part).SerializeToString() for part in parts]


def _snapshot(source: _Source, catalog: _Part | None, member: int, known: Known | None) -> list[bytes]:
    """Without ``catalog``, the agent keeps its own."""
    topology = [] if known and known.topology == source.topology_digest() else source.topology()
    wanted = source.picker().of(member)
    kept, lacking = resuming.difference(wanted, known.buckets) if known else (None, wanted)
    # Only the first entries belong to the snapshot, so that an agent never assembles many megabytes.
    updates = wire.encode_entries(EntryChanges(lacking))
    last = next(updates, None) or common_pb2.DirectoryUpdate()
    last.snapshot = True
    last.resumption.CopyFrom(resuming.encode_resumption(source.reach, catalog is None, kept))
    return [
        *topology,
        *source.members(),
        *(catalog() if catalog else ()),
        *_serialized(chain([last], updates)),
    ]


def _part(update: DirectoryUpdate) -> _Part:
    return cache(partial(_snapshot_part, update))


def _snapshot_part(update: DirectoryUpdate) -> list[bytes]:
    """Chunks that more of the snapshot follows."""
    chunks = wire.encode_directory(update)
    chunks[-1].more = True
    return _serialized(chunks)
