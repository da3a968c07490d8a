"""Where a transfer's readers are, which is all that its flights and its shelf know of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto

from nearcopy_agent.decisions.pieces import piece_start, piece_stop
from nearcopy_agent.decisions.sizes import NO_END, PIECE_BYTES
from nearcopy_agent.signals import Signal

READ_AHEAD_BYTES = 4 * PIECE_BYTES  # of a client, for each flight that works for it, where a drive has room


class Role(Enum):
    CLIENT = auto()
    PEER = auto()  # for which this node fetches, as the owner
    FILL = auto()


class Intent(Enum):
    UNDECIDED = auto()  # It has yet to say what it wants, and a flight that it follows waits.
    READING = auto()
    STORING = auto()  # It wants every piece on a drive.


@dataclass(eq=False, slots=True)
class Cursor:
    role: Role
    intent: Intent = Intent.UNDECIDED
    offset: int = 0
    stop: int = NO_END
    has_sent: bool = False  # It has passed bytes on, so it cannot start over.
    flight: object = None  # the one that it follows


class Cursors:
    def __init__(self) -> None:
        self.arrived = Signal()  # for readers: there may be more to read
        self.moved = Signal()  # for flights: more may be wanted
        self.width = 1  # how many flights may work for one reader
        self._all: list[Cursor] = []

    def __iter__(self) -> Iterator[Cursor]:
        return iter(self._all)

    def __len__(self) -> int:
        return len(self._all)

    @property
    def any_has_sent(self) -> bool:
        return any(cursor.has_sent for cursor in self._all)

    @property
    def any_is_storing(self) -> bool:
        return any(cursor.intent is Intent.STORING for cursor in self._all)

    @property
    def all_are_fills(self) -> bool:
        return all(cursor.role is Role.FILL for cursor in self._all)

    @property
    def any_needs_all(self) -> bool:
        """Whether some reader would rather have the object again from its start than give up."""
        return any(cursor.has_sent or cursor.role is Role.FILL for cursor in self._all)

    def add(self, role: Role) -> Cursor:
        self._all.append(Cursor(role))
        return self._all[-1]

    def remove(self, cursor: Cursor) -> None:
        self._all.remove(cursor)
        cursor.flight = None
        self.moved.notify()

    def seek(self, cursor: Cursor, start: int, stop: int | None, intent: Intent) -> None:
        """To whole pieces."""
        cursor.intent = intent
        cursor.offset = piece_start(start)
        cursor.stop = NO_END if stop is None else piece_stop(stop)
        self.moved.notify()

    def move(self, cursor: Cursor, offset: int) -> None:
        cursor.offset = offset
        self.moved.notify()

    def follow(self, cursor: Cursor, flight: object) -> None:
        if cursor.flight is not flight:
            cursor.flight = flight
            self.moved.notify()

    def reach(self, cursor: Cursor) -> int:
        """How far ahead of a reader the drive may be filled."""
        ahead = NO_END if cursor.intent is Intent.STORING else self.width * READ_AHEAD_BYTES
        return min(cursor.stop, cursor.offset + ahead)

    def is_needed(self, index: int) -> bool:
        start = index * PIECE_BYTES
        return any(piece_start(cursor.offset) <= start < self.reach(cursor) for cursor in self._all)

    def is_one_scan(self, size: int) -> bool:
        return len(self._all) <= 1 and all(cursor.stop >= size for cursor in self._all)
