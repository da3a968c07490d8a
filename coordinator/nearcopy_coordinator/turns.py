"""What the live loop asks of the planning process once a period, and the answer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from nearcopy.adaptive.cache import Margins
from nearcopy.adaptive.tally import Asked
from nearcopy_coordinator.planner import Outcome


@dataclass(frozen=True, kw_only=True)
class Turn:
    """It carries all of the loop's memory, so that the planning process may be replaced at any time."""

    memory: bytes | None  # from the last verdict
    asked: Mapping[str, Mapping[str, Asked]]  # by node and object
    margins: Mapping[str, Margins]
    observe_only: bool
    topology: bytes
    plan: bytes | None
    reactive: Mapping[str, float]  # the shares that ``plan`` leaves; empty if it is for uploaded demand
    closed: frozenset[str]  # nodes that get nothing
    present: Mapping[str, Sequence[str]]
    ruled_sizes: Mapping[str, int]  # of the objects that rules name, as far as they are known


class Better(NamedTuple):
    """A plan that is worth its moves, and the reactive shares that it leaves."""

    outcome: Outcome
    reactive: Mapping[str, float]


class Verdict(NamedTuple):
    memory: bytes
    better: Better | None = None
    error: str = ""  # why no plan could be made; the period has been learned all the same
