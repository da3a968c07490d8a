"""How the root's leader, rank 0, puts questions to every worker's bidder. Each is one batched round."""

from collections.abc import Callable, Sequence
from typing import Any, Concatenate, ParamSpec, TypeVar

from nearcopy.hierarchy.improvement.bidder import Bidder
from nearcopy.hierarchy.problem.tables import Copies
from nearcopy.hierarchy.workers.collectives import Team
from nearcopy.hierarchy.workers.managers_and_leaders import Hosting, owners

_Answer = TypeVar("_Answer")
_Arguments = ParamSpec("_Arguments")


class Market:
    def __init__(self, team: Team, hosting: Hosting, bidder: Bidder) -> None:
        self.size = team.size
        self._team, self._hosting, self._bidder = team, hosting, bidder

    def ask(
        self,
        question: Callable[Concatenate[Bidder, _Arguments], _Answer],
        *arguments: _Arguments.args,
        **_: _Arguments.kwargs,
    ) -> list[_Answer]:
        return self.ask_each(question, [arguments] * self.size)

    def ask_about(self, question: Callable[[Bidder, Copies], _Answer], copies: Copies) -> list[_Answer]:
        """Each bidder gets the copies of its own objects."""
        parts = self._team.split(copies, owners(self._hosting, copies.object))
        return self.ask_each(question, [(part,) for part in parts])

    def ask_each(
        self, question: Callable[..., _Answer], arguments: Sequence[tuple[Any, ...]]
    ) -> list[_Answer]:
        self._team.scatter([(question, own) for own in arguments])
        return self._team.gather(question(self._bidder, *arguments[0]))

    def close(self) -> None:
        self._team.scatter([None] * self.size)


def serve(team: Team, bidder: Bidder) -> None:
    """What the other ranks do until the market closes."""
    asked: tuple[Callable[..., object], tuple[Any, ...]] | None
    while asked := team.scatter(()):
        question, arguments = asked
        team.gather(question(bidder, *arguments))
