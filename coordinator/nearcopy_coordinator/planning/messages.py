"""What the coordinator asks of its planning process, and the answers."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from nearcopy.fleet.protocol.pool_messages import PoolSummary
from nearcopy.fleet.protocol.status_messages import PlanSummary
from nearcopy.model import Disk
from nearcopy_coordinator.rollout.observations import CopyChanges, PeriodCounts
from nearcopy_coordinator.storage.table_encoding import StoredPlan


@dataclass(frozen=True)
class Job:
    """Tables stay encoded, so that only the planning process pays for reading them."""

    topology: bytes
    demand: bytes | None
    uploads: Sequence[bytes] | None  # serialized DemandRows, which replace `demand`
    previous: StoredPlan | None
    closed: frozenset[str]  # nodes that get nothing
    returned: Mapping[str, Sequence[str]] = field(default_factory=dict)  # what lost nodes came back with
    reactive: Mapping[str, float] = field(default_factory=dict)  # the part of each node to leave unplanned
    loop: str = ""  # with `reactive`: the live loop whose forecast replaces `demand`, if the process has it
    plan_uploads: Sequence[bytes] = ()  # serialized PlanRows: the plan to take, instead of making one
    limits: Mapping[str, int] = field(default_factory=dict)  # of nodes with less room than capacity


class PlanOutcome(NamedTuple):
    summary: PlanSummary
    demand: bytes
    plan: StoredPlan
    prices: Mapping[str, float]


@dataclass(frozen=True)
class PoolJob:
    topology: bytes
    previous: bytes | None  # the demand and plans of all pools
    uploads: Sequence[bytes]  # serialized PoolDemandRows, which replace the demand of their pools
    settled: Mapping[str, PoolSummary]  # pools that keep their plans, unless they get new demand
    closed: frozenset[str]
    returned: Mapping[str, Sequence[str]]
    limits: Mapping[str, int]  # of disks with less room than storage


class PoolOutcome(NamedTuple):
    summaries: tuple[PoolSummary, ...]
    pools: bytes | None


@dataclass(frozen=True)
class Reassignment:
    """Asks how to spread a pool's clients over what its live disks hold."""

    pools: bytes
    pool: str
    disks: Sequence[Disk]  # one that is drained has no load
    missing: Mapping[str, Collection[str]]  # by disk, as against the plan
    extra: Mapping[str, Collection[str]]


class PlanningFault(NamedTuple):
    """The answer to a job that failed, and not because of its input."""

    error: str
    traceback: str = ""


class WarmUp:
    """Asks the process to load what a ``TrafficJob`` needs."""


class ForecastRequest(NamedTuple):
    """Asks for a live loop's forecast, encoded for the store. The answer is None if the process lacks it."""

    loop: str


class CurrentPlan(Enum):
    """The plan in force is one that the planning process has."""

    UNCHANGED = auto()
    LAST_PROPOSED = auto()


@dataclass(frozen=True, kw_only=True)
class TrafficJob:
    """What has happened since the last such job."""

    loop: str  # names the sender; the process forgets what any other has told it
    stored_forecast: bytes | None  # to start from, if the process has none of this loop
    periods: Sequence[PeriodCounts]
    copies: CopyChanges
    plan: StoredPlan | CurrentPlan | None
    room_for_change: int  # in bytes; a plan that changes more is to be stored whole
    observe_only: bool
    topology: bytes
    reactive: Mapping[str, float]  # the shares that the plan in force leaves
    is_chosen: bool  # whether an operator chose that plan, by an upload or a rollback
    closed: frozenset[str]  # nodes that get nothing
    limits: Mapping[str, int]  # of nodes with less room than capacity
    absent: frozenset[str]  # nodes that are not live, whose copies do not count
    ruled_sizes: Mapping[str, int]  # of the objects that rules name, as far as they are known


class WholeTables(NamedTuple):
    demand: bytes
    plan: StoredPlan


class WorthwhilePlan(NamedTuple):
    """A plan that is worth its moves, and the reactive shares that it leaves."""

    summary: PlanSummary
    stored: bytes | WholeTables  # the change from the plan in force, if there is room for it
    prices: Mapping[str, float]
    reactive: Mapping[str, float]


class TrafficOutcome(NamedTuple):
    better: WorthwhilePlan | None = None
    error: str = ""  # why no plan could be made; the periods have been learned all the same
    forgotten: bool = False  # whether the job was ignored, because it builds on others that the process lacks
    unreadable: str = ""  # why the job was ignored, if that is because of its stored forecast
