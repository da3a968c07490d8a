"""What a fleet plans for."""

from typing import Literal, NamedTuple


class FleetGoal(NamedTuple):
    """The values of ``--objective`` and ``--max-egress``."""

    objective: Literal["requests", "bytes"] = "requests"
    max_egress: float | None = None

    @property
    def weighs_bytes(self) -> bool:
        return self.objective == "bytes"


DEFAULT_GOAL = FleetGoal()
