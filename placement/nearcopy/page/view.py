"""What the page shows. A part that is left empty is left out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, NamedTuple

from nearcopy.fleet.protocol.status_messages import PlanSummary, Status
from nearcopy.model import Disk, Plan, Topology
from nearcopy.model.allocation import Site

if TYPE_CHECKING:
    from nearcopy.replay import Outcome

Tone = Literal["bad", "busy", "good", "idle"]

_TONES: dict[str, Tone] = {
    **dict.fromkeys(("down", "lost", "rejected", "failing"), "bad"),
    **dict.fromkeys(("waiting", "filling", "handing over", "draining"), "busy"),
    "ready": "good",
}


def tone(state: str) -> Tone:
    return _TONES.get(state, "idle")


class Usage(NamedTuple):
    """What a node, or all of a group, holds and serves. Usages add up field by field."""

    used: int = 0  # in the topology's unit
    copies: int = 0
    requests: float = 0
    hits: float = 0  # requests answered by the very node at which they arrived

    @property
    def hit_rate(self) -> float | None:
        return self.hits / self.requests if self.requests else None


class DiskView(NamedTuple):
    disk: Disk
    copies: int
    clients: int


class PoolView(NamedTuple):
    name: str
    disks: Sequence[DiskView]
    demand: int | None = None  # clients, if that is known


class EgressView(NamedTuple):
    ratio: float  # of the busiest node's egress to the mean
    ceiling: float | None
    kept: bool


@dataclass(frozen=True, kw_only=True)
class View:
    title: str
    note: str  # where the figures come from
    topology: Topology
    usage: Mapping[str, Usage]  # per node
    plan: PlanSummary | None = None
    objective: str = "requests"  # what the cost counts
    egress: EgressView | None = None
    prices: Mapping[str, float] = field(default_factory=dict)  # per node and unit of capacity
    history: Sequence[PlanSummary] = ()  # newest first
    pools: Sequence[PoolView] = ()
    sites: Sequence[Site] = ()
    status: Status | None = None  # of a running fleet, whose page refreshes itself and searches on the server
    copies: Plan | None = None  # what any other page searches; it carries them along
    policies: Mapping[str, "Outcome"] = field(default_factory=dict)  # of a replay
