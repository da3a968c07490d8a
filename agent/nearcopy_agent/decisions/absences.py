"""Names that the origin keeps being asked for, and does not have."""

from collections import OrderedDict
from collections.abc import Hashable
from typing import NamedTuple

# One or two misses are not remembered, so that a client can look, upload, and look again.
_MISSES, _SECONDS = 3, 1.0
_MOST_NAMES = 10_000


class _Absence(NamedTuple):
    last: float
    misses: int  # in a row, each within a second of the one before
    reason: str


class Absences:
    def __init__(self) -> None:
        self._absences: OrderedDict[Hashable, _Absence] = OrderedDict()  # by their last miss

    def recall(self, key: Hashable, now: float) -> str | None:
        """The origin's reason, if it need not be asked again yet."""
        absence = self._absences.get(key)
        is_known = absence and absence.misses >= _MISSES and now < absence.last + _SECONDS
        return absence.reason if absence and is_known else None

    def missed(self, key: Hashable, reason: str, now: float) -> None:
        before = self._absences.pop(key, None)
        misses = before.misses + 1 if before and now < before.last + _SECONDS else 1
        self._absences[key] = _Absence(now, misses, reason)
        if len(self._absences) > _MOST_NAMES:
            self._absences.popitem(last=False)
