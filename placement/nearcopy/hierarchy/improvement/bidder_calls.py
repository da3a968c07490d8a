"""How the root's leader, rank 0, calls every worker's bidder. Each call is one batched round."""

from collections.abc import Callable, Sequence
from typing import Any, Concatenate, ParamSpec, TypeVar

from nearcopy.hierarchy.improvement.bidder import Bidder
from nearcopy.hierarchy.problem.tables import Copies
from nearcopy.hierarchy.workers.collectives import Team
from nearcopy.hierarchy.workers.managers_and_leaders import Hosting, root_managers

_Answer = TypeVar("_Answer")
_Arguments = ParamSpec("_Arguments")


class Bidders:
    """All workers' bidders, as rank 0 calls them. Each call returns their answers, by rank."""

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
        """The answers when each bidder is given the copies of its own objects."""
        parts = self._team.split(copies, root_managers(self._hosting, copies.object))
        return self.ask_each(question, [(part,) for part in parts])

    def ask_each(
        self, question: Callable[..., _Answer], arguments: Sequence[tuple[Any, ...]]
    ) -> list[_Answer]:
        self._team.scatter([(question, own) for own in arguments])
        return self._team.gather(question(self._bidder, *arguments[0]))

    def close(self) -> None:
        self._team.scatter([None] * self.size)


def answer_calls(team: Team, bidder: Bidder) -> None:
    """Answer rank 0's calls until it closes its ``Bidders``. Every other rank runs this."""
    asked: tuple[Callable[..., object], tuple[Any, ...]] | None
    while asked := team.scatter(()):
        question, arguments = asked
        team.gather(question(bidder, *arguments))
