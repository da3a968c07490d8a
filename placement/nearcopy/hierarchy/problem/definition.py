"""What every worker is told: all of a planning problem but its demand rows."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

from nearcopy.arrays import Floats, Ids, Ints
from nearcopy.errors import InputError, quoted
from nearcopy.hierarchy.problem.objective import Objective, check_objective
from nearcopy.hierarchy.problem.tables import Copies
from nearcopy.model.checks import MAX_CAPACITY, check_number
from nearcopy.model.topology import Tree

Algorithm = Literal["amortizing", "greedy", "exact"]

_MAX_MOVE_COST = 1e30
_MAX_EGRESS = 1e9


@dataclass(frozen=True)
class Options:
    """The arguments of ``plan``, which documents them."""

    algorithm: Algorithm = "amortizing"
    improve: bool = True
    gap: float = 0.001
    time_limit: float | None = None
    move_cost: float = 0.0
    max_moves: int | None = None
    max_move_bytes: int | None = None
    objective: Objective = "requests"
    max_egress: float | None = None

    def __post_init__(self) -> None:
        check_objective(self.objective)
        if self.max_egress is not None:
            check_number(self.max_egress, "the ceiling on egress", _MAX_EGRESS, least=1)
            if self.algorithm == "exact":
                raise InputError("the exact algorithm cannot keep a ceiling on egress", "use the default one")
        if self.algorithm not in get_args(Algorithm):
            raise InputError(
                f"the algorithm {quoted(self.algorithm)} is unknown", "use amortizing, greedy or exact"
            )
        if not 0 <= self.gap < math.inf:
            raise InputError("the gap is negative or not finite", "use a number, 0 or more")
        if self.time_limit is not None and not self.time_limit >= 0:
            raise InputError(f"the time limit is {self.time_limit}", "use a number of seconds, 0 or more")
        check_number(self.move_cost, "the move cost", _MAX_MOVE_COST)
        for cap in (self.max_moves, self.max_move_bytes):
            check_number(cap or 0, "the cap on moves", MAX_CAPACITY, whole=True)
        if self.algorithm == "exact" and self.capped:
            raise InputError("the exact algorithm cannot cap moves", "use a move cost, or another algorithm")
        if not self.improving and self.weighs_moves:
            raise InputError("only improvement weighs moves", "turn it on, or drop the move cost and caps")

    @property
    def capped(self) -> bool:
        return self.max_moves is not None or self.max_move_bytes is not None

    @property
    def weighs_moves(self) -> bool:
        return bool(self.move_cost) or self.capped

    @property
    def improving(self) -> bool:
        return self.improve or self.algorithm == "exact"


class Exclusion(NamedTuple):
    objects: range
    vertex: int


class Spreading(NamedTuple):
    objects: range
    depth: int
    copies: int


class Constraints(NamedTuple):
    """The topology's rules, in ids. Names with one prefix are neighbours, so a rule covers a range."""

    pins: Copies
    exclusions: tuple[Exclusion, ...]
    spreadings: tuple[Spreading, ...]
    required: Copies  # one way to meet the pins and spreadings, on nodes


class Problem(NamedTuple):
    tree: Tree
    hosts: Ids  # per node, in preorder: the rank that starts with its rows
    objects: int
    sizes: Ints  # per object, if capacities count bytes; else empty, as it is if the loaders have them
    mean_size: float  # of those sizes; else 1
    move_sizes: Ints  # per object, if the bytes to move are capped or charged; else empty
    shares: Floats  # per vertex: a node's even share of all egress; 0 for a group
    requests: float  # in all, in the objective's unit
    shift: int  # one request is 2 ** shift fixed-point requests
    whole: bool  # whether every plan's cost is a whole number
    constraints: Constraints
    previous: Copies  # sorted by object
    previous_is_valid: bool  # whether there is a previous plan, and it is valid as it stands
    options: Options
