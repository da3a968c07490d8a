"""Requests counted by object, in bounded memory."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

_ENTRY_BYTES = 160  # what an entry takes besides its name


class Asked(NamedTuple):
    requests: int
    size: int  # in bytes; the largest seen


class AskedColumns(Mapping[str, Asked]):
    """Counts by object as they travel. Passing them on makes no Python object for each."""

    def __init__(self, names: Sequence[str], requests: Sequence[int], sizes: Sequence[int]) -> None:
        self.names, self.requests, self.sizes = names, requests, sizes

    @classmethod
    def of(cls, asked: Mapping[str, Asked]) -> "AskedColumns":
        if isinstance(asked, AskedColumns):
            return asked
        return cls([*asked], [entry.requests for entry in asked.values()], [e.size for e in asked.values()])

    @cached_property
    def _by_name(self) -> dict[str, Asked]:
        return dict(zip(self.names, map(Asked, self.requests, self.sizes), strict=True))

    def __getitem__(self, name: str) -> Asked:
        return self._by_name[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)


class Tally:
    """Exact until it would take more than ``budget`` bytes. Then the least requested objects are forgotten.

    No count is ever too high, and the objects that a plan would want are the last to go.
    """

    def __init__(self, budget: int) -> None:
        self._budget, self._used = budget, 0
        self._objects: dict[str, Asked] = {}

    @property
    def half_full(self) -> bool:
        return 2 * self._used > self._budget

    def add(self, name: str, requests: int, size: int) -> None:
        if before := self._objects.get(name):
            self._objects[name] = Asked(before.requests + requests, max(before.size, size))
            return
        if self._used + _footprint(name) > self._budget:
            self._halve()
        self._objects[name] = Asked(requests, size)
        self._used += _footprint(name)

    def take(self) -> dict[str, Asked]:
        """The counts since the last call."""
        objects, self._objects, self._used = self._objects, {}, 0
        return objects

    def _halve(self) -> None:
        # The sort is stable, so of equals the newest stay: they have had the least time to be asked for.
        ranked = sorted(self.take().items(), key=lambda entry: entry[1].requests)
        for name, asked in reversed(ranked):
            if 2 * (self._used + _footprint(name)) > self._budget:
                break
            self._objects[name] = asked
            self._used += _footprint(name)


def _footprint(name: str) -> int:
    return _ENTRY_BYTES + sys.getsizeof(name)
