"""The whole directory by name, for watchers and for agents of release 0.1."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from google.protobuf.message import Message

from nearcopy.fleet.protocol import wire
from nearcopy.fleet.protocol.sync_messages import DirectoryUpdate
from nearcopy_coordinator.rollout.decisions import Fleet
from nearcopy_coordinator.rollout.outbox import Joinable, Outbox
from nearcopy_coordinator.rollout.snapshots import Snapshots


class WholeFeed:
    """Each update is serialized once, however many streams follow. ``envelope`` is their message type."""

    def __init__(self, envelope: Callable[..., Message]) -> None:
        self._envelope, self.snapshots = envelope, Snapshots()
        self._waiting: set[Outbox] = set()
        self.followers: set[Outbox] = set()

    def add(self, outbox: Outbox) -> None:
        self._waiting.add(outbox)

    def discard(self, outbox: Outbox) -> None:
        self._waiting.discard(outbox)
        self.followers.discard(outbox)

    def send(self, update: DirectoryUpdate) -> None:
        if self.followers:
            messages = self._encode(update)
            # Members and holdings are lists of events, so two such updates end to end are one.
            is_joinable = len(messages) == 1 and not (update.topology or update.catalog or update.routes)
            shared = Joinable(messages[0]) if is_joinable else messages
            for outbox in self.followers:
                outbox.put(shared)

    def start_waiting(self, fleet: Fleet) -> Iterator[None]:
        """Give the new streams one snapshot between them. Where it yields, ``fleet`` must not take a step."""
        if not self._waiting or self.snapshots.make_room() <= 0:
            return
        snapshot = yield from fleet.snapshot_in_parts()
        self.snapshots.send(partial(self._encode, snapshot), self._waiting)
        self.followers |= self._waiting
        self._waiting = set()

    def _encode(self, update: DirectoryUpdate) -> list[bytes]:
        update = replace(update, topology=update.topology and wire.as_first_released(update.topology))
        return [self._envelope(directory=part).SerializeToString() for part in wire.encode_directory(update)]
