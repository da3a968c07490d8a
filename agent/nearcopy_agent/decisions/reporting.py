"""What the coordinator has yet to hear on the current stream: changes to copies, and an answer."""

from collections.abc import Iterable, Mapping, Sequence

from nearcopy.fleet.protocol.sync_messages import Report, Traffic
from nearcopy_agent.decisions.quota import Copy


class Reporter:
    """It keeps only the names that changed. A report gives their state as it is by then."""

    def __init__(self) -> None:
        self.made = 0  # reports on this stream
        self.answered = 0  # the serial of the last assignment that was accepted or refused
        self._rejection, self._owes_answer = "", False
        self._changed: set[str] = set()

    @property
    def has_news(self) -> bool:
        return bool(self._changed) or self._owes_answer

    def begin_stream(self, inventory: Iterable[str]) -> None:
        self.made, self.answered, self._rejection, self._changed = 0, 0, "", set(inventory)

    def changed(self, name: str) -> None:
        self._changed.add(name)

    def answer(self, serial: int, rejection: str = "") -> None:
        self.answered, self._rejection, self._owes_answer = serial, rejection, True

    def take(
        self, held: Mapping[str, Copy], failures: Mapping[str, str], traffic: Traffic, avoids: Sequence[str]
    ) -> Report:
        names, self._changed, self._owes_answer = self._changed, set(), False
        self.made += 1
        present = {name: held[name].generation for name in names if name in held}
        failed = {name: failures[name] for name in names & failures.keys()}
        absent = [*names.difference(present, failed)]
        return Report(self.made, self.answered, self._rejection, present, failed, absent, traffic, avoids)
