"""Which peers to avoid, and when to try them again."""

from typing import NamedTuple

FIRST_PAUSE_SECONDS, LAST_PAUSE_SECONDS = 2.0, 60.0


class _Trouble(NamedTuple):
    pause: float
    probe_at: float | None  # None once a probe has been answered, and reads may try the peer


class PeerHealth:
    """A peer that fails is avoided until it answers a probe, so no client waits to find out.

    The pause before a probe doubles with each failure, until the peer has served a read.
    """

    def __init__(self) -> None:
        self._troubles: dict[str, _Trouble] = {}

    def avoids(self, peer: str) -> bool:
        return peer in self._troubles and self._troubles[peer].probe_at is not None

    @property
    def avoided(self) -> list[str]:
        return [*filter(self.avoids, self._troubles)]

    def failed(self, peer: str, now: float) -> bool:
        """Returns whether this is news. The reads that were under way count as one failure."""
        if self.avoids(peer):
            return False
        before = self._troubles.get(peer)
        pause = min(2 * before.pause, LAST_PAUSE_SECONDS) if before else FIRST_PAUSE_SECONDS
        self._troubles[peer] = _Trouble(pause, now + pause)
        return True

    def served(self, peer: str) -> None:
        if not self.avoids(peer):
            self._troubles.pop(peer, None)

    def take_due(self, now: float) -> list[str]:
        """The peers to probe. One that does not answer comes up again by itself."""
        due = [peer for peer, (_, at) in self._troubles.items() if at is not None and at <= now]
        for peer in due:
            self._troubles[peer] = self._troubles[peer]._replace(probe_at=now + 2 * FIRST_PAUSE_SECONDS)
        return due

    def answered_probe(self, peer: str) -> None:
        if peer in self._troubles:
            self._troubles[peer] = self._troubles[peer]._replace(probe_at=None)

    def forget(self, peer: str) -> None:
        self._troubles.pop(peer, None)
