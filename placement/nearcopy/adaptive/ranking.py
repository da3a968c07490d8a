"""Copies in order of their scores' values, although that order changes as the scores fade."""

from heapq import heapify, heappop, heappush
from itertools import count

from nearcopy.adaptive.scores import Fading, Score

_Item = tuple[float, int, str]  # one part of a score as it was, a serial number, and the name


class Ranking:
    """There is a heap for each rate, and a copy is in one of them, under that part of its score.

    A part only grows, and the value is at least any part. So every item understates its copy's value, and
    the least item is the weakest copy if it is exact. One that is not is filed again. A hit costs nothing.
    """

    def __init__(self, fading: Fading, scores: dict[str, Score]) -> None:
        self._fading, self._scores = fading, scores
        self._heaps: tuple[list[_Item], list[_Item], list[_Item]] = ([], [], [])
        self._serials: dict[str, int] = {}  # An item with any other is void.
        self._next_serial = count().__next__

    def add(self, name: str) -> None:
        serial = self._serials[name] = self._next_serial()
        heappush(self._heaps[0], (self._scores[name].fast, serial, name))

    def remove(self, name: str) -> None:
        del self._serials[name]
        if sum(map(len, self._heaps)) > 2 * len(self._serials) + 16:
            self.rebuild()

    def rebuild(self) -> None:
        items = [(self._scores[name].fast, serial, name) for name, serial in self._serials.items()]
        heapify(items)
        self._heaps = (items, [], [])

    def take_weakest(self, below: float) -> str | None:
        """Remove the weakest copy, if its value is under ``below``. Of equals, the oldest goes first."""
        (fast, medium, slow), (to_fast, to_medium, to_slow) = self._heaps, self._fading.factors
        while True:
            least, heap = below, None
            if fast and (bound := fast[0][0] * to_fast) < least:
                least, heap = bound, fast
            if medium and (bound := medium[0][0] * to_medium) < least:
                least, heap = bound, medium
            if slow and (bound := slow[0][0] * to_slow) < least:
                least, heap = bound, slow
            if heap is None:
                return None
            _, serial, name = heappop(heap)
            if self._serials.get(name) != serial:
                continue
            score = self._scores[name]
            value, part, heap = score.fast * to_fast, score.fast, fast
            if (other := score.medium * to_medium) > value:
                value, part, heap = other, score.medium, medium
            if (other := score.slow * to_slow) > value:
                value, part, heap = other, score.slow, slow
            if value <= least:
                del self._serials[name]
                return name
            heappush(heap, (part, serial, name))
