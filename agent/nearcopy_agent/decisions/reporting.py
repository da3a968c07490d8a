"""What the coordinator has yet to hear on the current stream: changes to copies, and an answer."""

from collections.abc import Iterable, Iterator
from itertools import islice

NAMES_PER_REPORT = 4000  # A report of more would keep the loop from serving.


class Reporter:
    """It keeps only the names that changed, as they are spelled. A report gives their state by then."""

    def __init__(self) -> None:
        self.made = 0  # whole reports on this stream
        self.answered = 0  # the serial of the last assignment that was accepted or refused
        self.rejection = ""
        self._owes_answer = False
        self._inventory: Iterator[str] | None = None  # what is left of it
        self._changed: set[str] | None = None  # None before the first stream, whose inventory has all

    @property
    def has_news(self) -> bool:
        return bool(self._changed) or self._owes_answer

    @property
    def is_behind(self) -> bool:
        return len(self._changed or ()) >= NAMES_PER_REPORT

    @property
    def is_amid_inventory(self) -> bool:
        return self._inventory is not None

    def begin_stream(self, inventory: Iterable[str]) -> None:
        self.made = 0
        self.answered = 0
        self.rejection = ""
        self._inventory = iter(inventory)
        self._changed = set()

    def changed(self, names: Iterable[str]) -> None:
        if self._changed is not None:
            self._changed.update(names)

    def answer(self, serial: int, rejection: str = "") -> None:
        self.answered = serial
        self.rejection = rejection
        self._owes_answer = True

    def take(self) -> list[str]:
        """The names for the next report, or for the next part of the inventory."""
        if self._inventory is not None:
            names = [*islice(self._inventory, NAMES_PER_REPORT)]
            if len(names) == NAMES_PER_REPORT:
                return names
            self._inventory = None
        else:
            changed = self._changed or set()
            names = [changed.pop() for _ in range(min(len(changed), NAMES_PER_REPORT))]
        self.made += 1
        self._owes_answer = False
        return names
