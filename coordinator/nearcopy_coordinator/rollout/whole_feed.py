"""The whole directory by name, for watchers and for agents of release 0.1."""

import asyncio
from collections.abc import Callable
from dataclasses import replace

from google.protobuf.message import Message

from nearcopy.fleet.protocol import wire
from nearcopy.fleet.protocol.sync_messages import DirectoryUpdate
from nearcopy_coordinator.rollout.outbox import Outbox


class WholeFeed:
    """Each update is serialized once, however many streams follow. ``envelope`` is their message type."""

    def __init__(self, envelope: Callable[..., Message]) -> None:
        self._envelope = envelope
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
            for outbox in self.followers:
                outbox.put(messages)

    def start_waiting(self, snapshot: Callable[[], DirectoryUpdate]) -> None:
        """Give the new streams one snapshot between them. Later updates queue behind it."""
        if self._waiting:
            messages = asyncio.get_running_loop().run_in_executor(None, self._encode, snapshot())
            for outbox in self._waiting:
                outbox.put(messages)
            self.followers |= self._waiting
            self._waiting = set()

    def _encode(self, update: DirectoryUpdate) -> list[bytes]:
        update = replace(update, topology=update.topology and wire.as_first_released(update.topology))
        return [self._envelope(directory=part).SerializeToString() for part in wire.encode_directory(update)]
