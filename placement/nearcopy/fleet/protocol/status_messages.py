"""What a coordinator says about its plans and its fleet. proto/ documents each field."""

from dataclasses import dataclass

from nearcopy.fleet.protocol.pool_messages import PoolStatus, PoolSummary
from nearcopy.fleet.protocol.sync_messages import MirrorTraffic


@dataclass(frozen=True, kw_only=True)
class PlanSummary:
    """What a plan costs and what it takes to get there. ``version`` is None until it is applied."""

    version: int | None = None
    proposal: str = ""
    reason: str
    created: float
    cost_before: float | None = None
    cost: float | None = None
    lower_bound: float | None = None
    gap: float | None = None
    copies: int = 0
    moves: int = 0
    move_bytes: int = 0
    pools: tuple[PoolSummary, ...] = ()
    objective: str = "requests"
    max_egress: float | None = None
    egress_ratio: float | None = None  # of the busiest node, if there is a ceiling

    @property
    def egress_kept(self) -> bool:
        """False if the planner found no plan that keeps the ceiling."""
        return (self.egress_ratio or 0) <= (self.max_egress or 0) * (1 + 1e-12)


@dataclass(frozen=True, kw_only=True)
class Failure:
    """A planned object that its agent could not get, and why."""

    object: str
    reason: str


@dataclass(frozen=True, kw_only=True)
class NodeStatus:
    """``present`` and ``failed`` count among the ``planned`` objects, and ``extra`` beyond them."""

    name: str
    url: str
    live: bool
    lost: bool
    drained: bool
    accepted: int | None
    rejection: str
    planned: int
    present: int
    failed: int
    extra: int
    failures: tuple[Failure, ...]
    reactive: int = 0
    hit_rate: float | None = None
    peer_rate: float | None = None
    avoids: tuple[str, ...] = ()
    room: int | None = None  # if its drives hold less than its capacity
    troubles: tuple[str, ...] = ()
    duplicates: tuple[str, ...] = ()  # the URLs of agents that are refused because this one has the name

    def state(self, version: int) -> str:
        """In a word or two, how far it is from the plan committed as ``version``."""
        if self.drained:
            return "draining" if self.live and self.extra else "drained"
        if not self.live:
            return "lost" if self.lost else "down"
        if self.rejection:
            return "rejected"
        if self.accepted != version or self.lost:
            return "waiting"
        if self.present + self.failed < self.planned:
            return "filling"
        return "failing" if self.failed else "handing over" if self.extra else "ready"

    def warnings(self) -> list[tuple[str, str]]:
        """What an operator should know, even if the node is ready: in a few words, and in a sentence."""
        found = [
            ("second agent", f"the agent at {url} uses its name, and is refused") for url in self.duplicates
        ]
        found += [("drive in trouble", trouble) for trouble in self.troubles]
        if self.room is not None:
            sentence = f"its drives or --max-bytes leave room for {self.room:,}, less than its capacity"
            found.append(("short of room", sentence))
        return found


@dataclass(frozen=True, kw_only=True)
class CoordinatorStatus:
    """One of the coordinators of a store. Unless it ``leads``, it stands by."""

    name: str  # its HOST:PORT, unless it was given a name
    leads: bool = False
    since: float | None = None  # when it began to lead

    def __str__(self) -> str:
        return f"{self.name} {'leads' if self.leads else 'stands by'}"


@dataclass(frozen=True, kw_only=True)
class Status:
    """How far the fleet is from the plan committed as ``version``."""

    incarnation: str
    version: int
    converged: bool
    planning: bool
    planning_error: str
    wave: int
    waves: int
    plan: PlanSummary
    nodes: tuple[NodeStatus, ...]  # the disks too
    pools: tuple[PoolStatus, ...] = ()
    proposal: PlanSummary | None = None  # a plan from observed demand that waits to be applied
    mirrors: tuple[MirrorTraffic, ...] = ()  # since the coordinator started
    coordinators: tuple[CoordinatorStatus, ...] = ()  # the leader first
    store_error: str = ""  # why the store is out of reach, so that changes are refused
