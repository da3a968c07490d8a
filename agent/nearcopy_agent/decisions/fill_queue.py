"""Planned objects that wait for a fetch: those that are due, and those that rest until a retry."""

import heapq
from collections import deque
from random import Random


class FillQueue:
    def __init__(self, first_retry: float, last_retry: float, random: Random) -> None:
        self.due: set[str] = set()
        self._order: deque[str] = deque()  # of those that are due, and of some that no longer are
        self.failures: dict[str, str] = {}  # why each object's last fetch failed
        self._first_retry, self._last_retry, self._random = first_retry, last_retry, random
        self._resting: dict[str, float] = {}
        self._alarms: list[tuple[float, str]] = []  # a heap, which may hold outdated entries
        self._pauses: dict[str, float] = {}

    def __contains__(self, name: str) -> bool:
        return name in self.due or name in self._resting

    @property
    def has_only_failures(self) -> bool:
        return not self.due and self._resting.keys() <= self.failures.keys()

    def add(self, name: str) -> None:
        if name not in self:
            self.due.add(name)
            self._order.append(name)

    def hurry(self, name: str) -> None:
        if name in self.due and self._order[0] != name:
            self._order.appendleft(name)

    def first(self) -> str | None:
        while self._order and self._order[0] not in self.due:
            self._order.popleft()
        return self._order[0] if self._order else None

    def take(self, name: str) -> None:
        self.due.discard(name)
        self._resting.pop(name, None)
        if not self.due:
            self._order.clear()

    def rest(self, name: str, until: float) -> None:
        self._resting[name] = until
        heapq.heappush(self._alarms, (until, name))

    def wake(self, now: float) -> None:
        while self._alarms and self._alarms[0][0] <= now:
            due, name = heapq.heappop(self._alarms)
            if self._resting.get(name) == due:
                del self._resting[name]
                self.add(name)

    def fail(self, name: str, reason: str, now: float) -> bool:
        """Rest it, twice as long as last time. Returns whether the reason is new."""
        is_new, self.failures[name] = self.failures.get(name) != reason, reason
        pause = self._pauses.get(name, self._first_retry)
        self._pauses[name] = min(2 * pause, self._last_retry)
        self.rest(name, now + pause * self._random.uniform(0.75, 1.25))
        return is_new

    def forget(self, name: str) -> bool:
        """Returns whether it had failed."""
        self.take(name)
        self._pauses.pop(name, None)
        return self.failures.pop(name, None) is not None
