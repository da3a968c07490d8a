"""What a request weighs. The planner minimises weight × latency, and calls the weights requests."""

from dataclasses import replace
from typing import Literal, get_args

import numpy as np

from nearcopy.arrays import frozen
from nearcopy.errors import InputError, quoted
from nearcopy.hierarchy.problem.object_ids import ObjectIds
from nearcopy.model import Demand

Objective = Literal["requests", "bytes"]

SIZES_NEEDED = "the objective counts bytes"


def check_objective(objective: str) -> None:
    if objective not in get_args(Objective):
        raise InputError(f"the objective {quoted(objective)} is unknown", "use requests or bytes")


def within_ceiling(ratio: float, max_egress: float) -> bool:
    """Whether the busiest node's ratio keeps the ceiling, but for the rounding of floats."""
    return ratio <= max_egress * (1 + 1e-12)


def weighed(demand: Demand, objective: Objective) -> Demand:
    """The demand in the objective's unit: for bytes, each count is multiplied by its object's size."""
    check_objective(objective)
    if objective == "requests":
        return demand
    ObjectIds(demand.objects, demand.sizes).known_sizes(SIZES_NEEDED)
    return replace(demand, counts=frozen(np.multiply(demand.counts, demand.sizes[demand.object_ids])))
