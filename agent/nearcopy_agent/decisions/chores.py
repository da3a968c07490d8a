"""Work that concerns every copy. It is done a little at a time, so that the node goes on serving."""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain, islice

NAMES_PER_STEP = 500  # about 10 ms of work


class Chores:
    """A chore is a generator that yields after each name. They are done in order, and events come between."""

    def __init__(self) -> None:
        self.is_behind = False  # The last step ended for its length.
        self._waiting: deque[Iterator[None]] = deque()

    def __len__(self) -> int:
        return len(self._waiting)

    def begin(self, chore: Iterator[None]) -> None:
        """A short one is done at once, unless others are before it."""
        self._waiting.append(chore)
        self.step()

    def step(self, afterwards: Iterable[None] = ()) -> None:
        """``afterwards`` gets what is left of the step. It must be work that can begin anew with the next."""
        done = [*islice(chain(self._work(), afterwards), NAMES_PER_STEP)]
        self.is_behind = len(done) == NAMES_PER_STEP

    def _work(self) -> Iterator[None]:
        while self._waiting:
            for _ in self._waiting[0]:  # noqa: UP028 - `yield from` would close it with this generator.
                yield _
            self._waiting.popleft()
