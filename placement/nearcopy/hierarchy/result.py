"""What planning and evaluating give back."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field

from nearcopy.hierarchy.problem.objective import within_ceiling
from nearcopy.hierarchy.workers.collectives import WorkerStats
from nearcopy.model import Plan


@dataclass(frozen=True)
class Evaluation:
    """A cost is the sum of count × latency over the demand, or of count × size × latency for bytes."""

    cost: float
    lower_bound: float  # no plan for this topology and demand costs less
    # Per node: what one more object or byte of capacity would save there.
    prices: Mapping[str, float] = field(repr=False)
    _: KW_ONLY
    mean_latency: float = field(default=0.0, repr=False)  # of a request, or of a byte
    # Per node: the requests or bytes that it serves to other nodes. Equally near holders share evenly.
    egress: Mapping[str, float] = field(default_factory=dict, repr=False)
    # The most that a node sends, as a multiple of the mean (weighted by uplinks); 0 if none sends any.
    egress_ratio: float = field(default=0.0, repr=False)

    def keeps(self, max_egress: float | None) -> bool:
        """Whether no node sends more than this ceiling allows."""
        return max_egress is None or within_ceiling(self.egress_ratio, max_egress)

    @property
    def gap(self) -> float | None:
        """How far above the optimum the cost can be, as a fraction. None if only the bound is 0."""
        if self.lower_bound == 0:
            return None if self.cost else 0.0
        return self.cost / self.lower_bound - 1


@dataclass(frozen=True)
class PlanResult(Evaluation):
    plan: Plan
    moves: int  # copies that the previous plan lacks; with no previous plan, all of them
    move_bytes: int  # their bytes, as far as sizes are known
    stages: Mapping[str, float]  # the cost after `bottom_up`, `refined` and `improved`
    guarantee: float | None  # the factor of the optimum that the algorithm cannot exceed, if one holds
    solve_seconds: float = field(compare=False)
    # Per worker. The name is an argument of a released constructor, so it stays.
    _meters: tuple[WorkerStats, ...] = field(default=(), repr=False, compare=False)
