"""What a worker has served, which the owner gets in batches."""

import time

from nearcopy_agent.metrics import Counts
from nearcopy_agent.replies.access_log import Access
from nearcopy_agent.workers.channel import ProcessChannel
from nearcopy_agent.workers.messages import Served

_MOST_ACCESSES = 100_000  # while the owner takes none


class WorkerTally:
    def __init__(self, channel: ProcessChannel) -> None:
        self.counts = Counts()
        self._requests = self.counts.requests
        self._channel = channel
        self._hits: dict[tuple[str, int], list[int]] = {}
        self._accesses: list[tuple[Access, int, float]] = []

    def hit(self, name: str, size: int, read: int) -> None:
        sums = self._hits.setdefault((name, size), [0, 0])
        sums[0] += 1
        sums[1] += read

    def add(self, access: Access, sent: int) -> None:
        if len(self._accesses) < _MOST_ACCESSES:
            self._accesses.append((access, sent, time.time()))

    def send(self) -> None:
        """Unless the owner has yet to take what was sent before."""
        if (self._requests.total() or self._hits or self._accesses) and not self._channel.is_behind:
            self._channel.send(Served(dict(self._requests), self._hits, self._accesses))
            self._requests.clear()
            self._hits = {}
            self._accesses = []
