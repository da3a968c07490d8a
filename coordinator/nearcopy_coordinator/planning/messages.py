"""What the coordinator asks of its planning process, and the answers."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from nearcopy.adaptive.cache import Margins
from nearcopy.adaptive.tally import Asked
from nearcopy.fleet.protocol.pool_messages import PoolSummary
from nearcopy.fleet.protocol.status_messages import PlanSummary
from nearcopy.model import Disk


@dataclass(frozen=True)
class Job:
    """Tables stay encoded, so that only the planning process pays for reading them."""

    topology: bytes
    demand: bytes | None
    uploads: Sequence[bytes] | None  # serialized DemandRows, which replace `demand`
    previous: bytes | None
    closed: frozenset[str]  # nodes that get nothing
    returned: Mapping[str, Sequence[str]] = field(default_factory=dict)  # what lost nodes came back with
    reactive: Mapping[str, float] = field(default_factory=dict)  # the part of each node to leave unplanned


class PlanOutcome(NamedTuple):
    summary: PlanSummary
    demand: bytes
    plan: bytes
    prices: Mapping[str, float]


@dataclass(frozen=True)
class PoolJob:
    topology: bytes
    previous: bytes | None  # the demand and plans of all pools
    uploads: Sequence[bytes]  # serialized PoolDemandRows, which replace the demand of their pools
    settled: Mapping[str, PoolSummary]  # pools that keep their plans, unless they get new demand
    closed: frozenset[str]
    returned: Mapping[str, Sequence[str]]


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


@dataclass(frozen=True, kw_only=True)
class TrafficJob:
    """One period of traffic, with all of the loop's memory, so the planning process may be replaced."""

    memory: bytes | None  # from the last outcome
    asked: Mapping[str, Mapping[str, Asked]]  # by node and object
    margins: Mapping[str, Margins]
    observe_only: bool
    topology: bytes
    plan: bytes | None
    reactive: Mapping[str, float]  # the shares that ``plan`` leaves; empty if it is for uploaded demand
    closed: frozenset[str]  # nodes that get nothing
    present: Mapping[str, Sequence[str]]
    ruled_sizes: Mapping[str, int]  # of the objects that rules name, as far as they are known


class WorthwhilePlan(NamedTuple):
    """A plan that is worth its moves, and the reactive shares that it leaves."""

    outcome: PlanOutcome
    reactive: Mapping[str, float]


class TrafficOutcome(NamedTuple):
    memory: bytes
    better: WorthwhilePlan | None = None
    error: str = ""  # why no plan could be made; the period has been learned all the same
