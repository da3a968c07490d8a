"""How long a plan stands before one from traffic may replace it."""

from collections.abc import Sequence

from nearcopy.fleet.protocol.status_messages import PlanSummary
from nearcopy_coordinator.storage.database import FROM_TRAFFIC, Revision

ROLLBACK_PERIODS = 10


class Standing:
    """A plan that rests on demand which the forecast has not seen stands until there has been a request for
    each of its copies. One that an operator went back to also stands for ``ROLLBACK_PERIODS``.
    """

    def __init__(self) -> None:
        self._demand: bytes | None = None
        self._rollback: int | None = None  # the version of the last that was seen
        self._requests_due = self._periods_due = 0
        self.is_rollback = False  # whether no plan from traffic or upload has followed it

    @property
    def stands(self) -> bool:
        return self._requests_due > 0 or self._periods_due > 0

    def follow(self, current: Revision, history: Sequence[PlanSummary]) -> None:
        """``history`` is newest first, and so tells a new leader too of a rollback."""
        if current.demand != self._demand and not current.reactive:
            self._requests_due = current.summary.copies
        self._demand = current.demand
        last = rollback_in_force(history)
        self.is_rollback = last is not None
        if last is None:
            self._periods_due = 0
        elif last.version != self._rollback:
            # The period in which it was made does not count.
            self._rollback, self._periods_due = last.version, ROLLBACK_PERIODS + 1
            self._requests_due = current.summary.copies

    def forecast_lost(self, current: Revision, requests: int) -> None:
        """A new one begins with so many ``requests``."""
        self._requests_due = current.summary.copies - requests

    def count(self, periods: int, requests: int) -> None:
        self._periods_due -= periods
        self._requests_due -= requests


def rollback_in_force(history: Sequence[PlanSummary]) -> PlanSummary | None:
    """The last rollback, unless an upload or a plan from traffic followed it. ``history`` is newest first."""
    last = next((plan for plan in history if _replaces_demand(plan.reason)), None)
    return last if last and last.reason.startswith("rollback") else None


def _replaces_demand(reason: str) -> bool:
    return reason == FROM_TRAFFIC or reason.startswith("rollback") or "new demand" in reason.split(", ")
