"""A set of whole numbers, kept as its runs."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator


class Runs:
    def __init__(self) -> None:
        self._bounds: list[int] = []  # ascending: each run's start, then its stop

    def __contains__(self, number: int) -> bool:
        return bisect_right(self._bounds, number) % 2 == 1

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return zip(self._bounds[::2], self._bounds[1::2], strict=True)

    @property
    def stop(self) -> int:
        """Just past the greatest number."""
        return self._bounds[-1] if self._bounds else 0

    def first_outside(self, number: int) -> int:
        place = bisect_right(self._bounds, number)
        return self._bounds[place] if place % 2 else number

    def first_inside(self, number: int) -> int | None:
        place = bisect_right(self._bounds, number)
        if place % 2:
            return number
        return self._bounds[place] if place < len(self._bounds) else None

    def add(self, start: int, stop: int) -> None:
        if start < stop:
            self._set(start, stop, inside=True)

    def remove(self, number: int) -> None:
        self._set(number, number + 1, inside=False)

    def _set(self, start: int, stop: int, *, inside: bool) -> None:
        """A bound is needed only where the neighbour is of the other kind."""
        low = bisect_left(self._bounds, start)
        high = bisect_right(self._bounds, stop)
        bounds = [bound for bound, place in ((start, low), (stop, high)) if place % 2 != inside]
        self._bounds[low:high] = bounds
