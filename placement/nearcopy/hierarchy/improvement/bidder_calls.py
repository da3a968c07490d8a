"""How the root's leader, rank 0, calls every worker's bidder. Each call is one batched round."""

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any, Concatenate, ParamSpec, TypeVar

from nearcopy.hierarchy.improvement.bidder import PREVIOUS, Bidder, PlanId
from nearcopy.hierarchy.problem.tables import Copies, concat
from nearcopy.hierarchy.workers.collectives import Team
from nearcopy.hierarchy.workers.object_ranges import ObjectRanges

_Answer = TypeVar("_Answer")
_Arguments = ParamSpec("_Arguments")


class Bidders:
    """All workers' bidders, as rank 0 calls them. They keep each plan in parts, under an id."""

    def __init__(self, team: Team, ranges: ObjectRanges, bidder: Bidder) -> None:
        self.size = team.size
        self._team, self._ranges, self._bidder = team, ranges, bidder
        self._plan_ids = count(PREVIOUS + 1)

    def ask(
        self,
        question: Callable[Concatenate[Bidder, _Arguments], _Answer],
        *arguments: _Arguments.args,
        **_: _Arguments.kwargs,
    ) -> list[_Answer]:
        """The answers, by rank."""
        return self.ask_each(question, [arguments] * self.size)

    def total(
        self,
        question: Callable[Concatenate[Bidder, _Arguments], _Answer],
        *arguments: _Arguments.args,
        **_: _Arguments.kwargs,
    ) -> _Answer:
        """The sum of the answers, which are added up on their way."""
        self._team.scatter([(question, arguments, True)] * self.size)
        return self._team.reduce(question(self._bidder, *arguments))  # type: ignore[call-arg]

    def ask_each(
        self, question: Callable[..., _Answer], arguments: Sequence[tuple[Any, ...]]
    ) -> list[_Answer]:
        self._team.scatter([(question, own, False) for own in arguments])
        return self._team.gather(question(self._bidder, *arguments[0]))

    def new_plan(self) -> PlanId:
        return next(self._plan_ids)

    def by_owner(self, copies: Copies) -> list[Copies]:
        return self._team.split(copies, self._ranges.owners(copies.object))

    def store(self, copies: Copies) -> PlanId:
        """Hand each bidder its part of a plan that rank 0 has whole."""
        plan = self.new_plan()
        self.ask_each(Bidder.store, [(plan, part) for part in self.by_owner(copies)])
        return plan

    def fetch(self, plan: PlanId) -> Copies:
        """All of a plan, sorted by object."""
        return concat(self.ask(Bidder.part_of, plan))

    def close(self, chosen: PlanId = PREVIOUS) -> None:
        self._team.scatter([chosen] * self.size)


def answer_calls(team: Team, bidder: Bidder) -> PlanId:
    """The plan with which rank 0 closes its ``Bidders``, after answering its calls."""
    asked: tuple[Callable[..., object], tuple[Any, ...], bool] | PlanId
    while not isinstance(asked := team.scatter(()), int):
        question, arguments, summed = asked
        (team.reduce if summed else team.gather)(question(bidder, *arguments))
    return asked
