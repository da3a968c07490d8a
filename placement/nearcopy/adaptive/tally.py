"""Requests counted by object, in bounded memory."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import repeat
from typing import NamedTuple

_ENTRY_BYTES = 160  # what an entry takes besides its name


class Asked(NamedTuple):
    requests: int
    size: int  # in bytes; the largest seen
    unread: int = 0  # the bytes by which the requests fell short of whole downloads


class AskedColumns(Mapping[str, Asked]):
    """Counts by object as they travel. Passing them on makes no Python object for each."""

    def __init__(
        self, names: Sequence[str], requests: Sequence[int], sizes: Sequence[int], unread: Sequence[int] = ()
    ) -> None:
        """``unread`` may be empty if it is all 0."""
        self.names, self.requests, self.sizes, self.unread = names, requests, sizes, unread

    @classmethod
    def of(cls, asked: Mapping[str, Asked]) -> "AskedColumns":
        if isinstance(asked, AskedColumns):
            return asked
        requests, sizes, unread = zip(*asked.values(), strict=True) if asked else ((), (), ())
        return cls([*asked], requests, sizes, unread if any(unread) else ())

    def rows(self) -> Iterator[tuple[str, int, int, int]]:
        return zip(self.names, self.requests, self.sizes, self.unread or repeat(0, len(self)), strict=True)

    @cached_property
    def _by_name(self) -> dict[str, Asked]:
        return {name: Asked(*counts) for name, *counts in self.rows()}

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

    def add(self, name: str, requests: int, size: int, unread: int = 0) -> None:
        if before := self._objects.get(name):
            self._objects[name] = Asked(
                before.requests + requests, max(before.size, size), before.unread + unread
            )
            return
        if self._used + _footprint(name) > self._budget:
            self._halve()
        self._objects[name] = Asked(requests, size, unread)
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
