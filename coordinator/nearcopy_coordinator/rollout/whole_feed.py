"""The whole directory by name, for watchers and for agents of release 0.1."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

from google.protobuf.message import Message

from nearcopy.fleet.protocol import wire
from nearcopy.fleet.protocol.sync_messages import DirectoryUpdate
from nearcopy.model.vocabulary import THIS_RELEASE
from nearcopy_coordinator.rollout.decisions import Fleet
from nearcopy_coordinator.rollout.outbox import Joinable, Outbox
from nearcopy_coordinator.rollout.snapshots import Snapshots


class WholeFeed:
    """Each update is serialized once, however many streams follow. ``envelope`` is their message type."""

    def __init__(self, envelope: Callable[..., Message]) -> None:
        self._envelope, self.snapshots = envelope, Snapshots()
        self._waiting: dict[Outbox, int] = {}  # each with its caller's release, as are the followers
        self.followers: dict[Outbox, int] = {}

    def add(self, outbox: Outbox, release: int) -> None:
        self._waiting[outbox] = release

    def discard(self, outbox: Outbox) -> None:
        self._waiting.pop(outbox, None)
        self.followers.pop(outbox, None)

    def send(self, update: DirectoryUpdate) -> None:
        if not self.followers:
            return
        # Only a topology differs between releases.
        groups = _by_release(self.followers) if update.topology else {THIS_RELEASE: [*self.followers]}
        for release, outboxes in groups.items():
            messages = self._encode(update, release)
            # Members and holdings are lists of events, so two such updates end to end are one.
            is_joinable = len(messages) == 1 and not (update.topology or update.catalog or update.routes)
            shared = Joinable(messages[0]) if is_joinable else messages
            for outbox in outboxes:
                outbox.put(shared)

    def start_waiting(self, fleet: Fleet) -> Iterator[None]:
        """Give one snapshot to the new streams of one release, that of the stream that has waited longest.

        Where it yields, ``fleet`` must not take a step.
        """
        if not self._waiting or self.snapshots.make_room() <= 0:
            return
        snapshot = yield from fleet.snapshot_in_parts()
        if not self._waiting:
            return
        release, outboxes = next(iter(_by_release(self._waiting).items()))
        self.snapshots.send(partial(self._encode, snapshot, release), outboxes)
        for outbox in outboxes:
            self.followers[outbox] = self._waiting.pop(outbox)

    def _encode(self, update: DirectoryUpdate, release: int) -> list[bytes]:
        parts = wire.encode_directory(update, release)
        return [self._envelope(directory=part).SerializeToString() for part in parts]


def _by_release(releases: Mapping[Outbox, int]) -> dict[int, list[Outbox]]:
    groups: dict[int, list[Outbox]] = {}
    for outbox, release in releases.items():
        groups.setdefault(release, []).append(outbox)
    return groups
