"""What one drive may be used for, judged by how its calls have ended and how long they take."""

import math
from enum import Enum, auto

from nearcopy_agent.decisions.room import DriveRoom

SILENT = "it does not answer"
READ_STALL_SECONDS = 2.0
WRITE_STALL_SECONDS = 5.0  # The kernel holds writers up while it flushes.
LOST_SECONDS = 30.0  # before the fleet is told, since it then moves copies
RETRY_SECONDS = 5.0


class DriveState(Enum):
    CLOSED = auto()  # not yet opened, or given up until it can be opened again
    LOADING = auto()  # It serves, while its copies are being listed.
    UP = auto()


class DriveHealth:
    """Reads and writes fail apart, so a drive that cannot be written still serves its copies."""

    def __init__(self) -> None:
        self.state = DriveState.CLOSED
        self.read_trouble = ""
        self.writes_hang = False
        self.ceiling = math.inf  # what it held when it was full, which a user's quota can make it early
        self._write_error = ""
        self._measured = 0.0
        self._unreadable_since = self._unwritable_since = self._retry_at = math.inf

    @property
    def is_troubled(self) -> bool:
        return bool(self.read_trouble or self.writes_hang or self._write_error)

    @property
    def trouble(self) -> str:
        """Why nothing may be written to it."""
        fault = self.read_trouble or (SILENT if self.writes_hang else self._write_error)
        return fault or ("" if self.state is DriveState.UP else "it is being opened")

    def room(self, held: int, now: float) -> DriveRoom:
        """``held`` is the bytes of its copies."""
        if self.state is DriveState.CLOSED:
            return DriveRoom(0, self.trouble)
        if now >= self._unwritable_since + LOST_SECONDS:
            return DriveRoom(held, self.trouble)
        return DriveRoom(max(min(self._measured, self.ceiling), held), self.trouble)

    def is_lost(self, now: float) -> bool:
        return now >= self._unreadable_since + LOST_SECONDS

    def needs_trial(self, now: float) -> bool:
        """Whether to try a write, to see if an error has passed."""
        return now >= self._retry_at

    def enter(self, state: DriveState, trouble: str = "") -> None:
        self.state = state
        self.read_trouble = trouble
        self._unreadable_since = math.inf

    def timed(self, read_seconds: float, write_seconds: float, now: float) -> None:
        """For so long the slowest call of each kind has been running."""
        self.writes_hang = write_seconds > WRITE_STALL_SECONDS
        if self.state is not DriveState.CLOSED:
            self.read_trouble = SILENT if read_seconds > READ_STALL_SECONDS else ""
        self._unreadable_since = min(self._unreadable_since, now) if self.read_trouble else math.inf
        self._unwritable_since = min(self._unwritable_since, now) if self.is_troubled else math.inf

    def measured(self, size: int) -> None:
        self._measured = size

    def failed(self, reason: str, now: float) -> None:
        self._write_error = reason
        self._retry_at = now + RETRY_SECONDS

    def filled(self, used: int, now: float) -> None:
        self.ceiling = used
        self._write_error = ""
        self._retry_at = now + RETRY_SECONDS

    def passed_trial(self) -> None:
        self.ceiling = self._retry_at = math.inf
        self._write_error = ""

    def still_full(self, now: float) -> None:
        self._write_error = ""
        self._retry_at = now + RETRY_SECONDS
