"""What a coordinator says about pools of disks. proto/ documents each field."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from nearcopy.errors import InputError, quoted

if TYPE_CHECKING:  # `nearcopy --help` loads this module, and should not load NumPy.
    from nearcopy.model import Pool, Topology


@dataclass(frozen=True, kw_only=True)
class PoolSummary:
    """How many of a pool's clients a plan serves, and how many copies it takes to get there."""

    name: str
    demand: int
    served_before: int | None
    served: int
    upper_bound: int
    copies: int
    moves: int


@dataclass(frozen=True, kw_only=True)
class DiskStatus:
    """``clients`` are assigned to the disk now, and ``planned_clients`` once the plan is held."""

    name: str
    storage: int
    load: int
    planned_clients: int
    clients: int


@dataclass(frozen=True, kw_only=True)
class PoolStatus:
    """``served`` of the ``demand`` are assigned to copies that are present on live disks."""

    name: str
    demand: int | None
    served: int
    reassigned: bool
    disks: tuple[DiskStatus, ...]


class Routes(NamedTuple):
    """How a pool's reads are to be spread."""

    clients: Mapping[str, Mapping[str, int]]  # by object and disk, for objects with several copies
    stand_ins: Sequence[str]  # disks that should relay what no live disk holds


NO_ROUTES = Routes({}, ())


def members(topology: "Topology") -> tuple[str, ...]:
    """Everything that has an agent: the nodes, then the disks."""
    return (*topology.nodes, *(disk.name for pool in topology.pools for disk in pool.disks))


def pool_named(topology: "Topology", name: str) -> "Pool":
    """An empty name stands for the only pool."""
    pools = topology.pools
    for pool in pools:
        if pool.name == name or (not name and len(pools) == 1):
            return pool
    if not pools:
        raise InputError("the topology has no pools", "add one under `pools`")
    cause = f"{quoted(name)} is not a pool of the topology" if name else "the topology has several pools"
    raise InputError(cause, f"name one, such as {quoted(pools[0].name)}")


def capacities(topology: "Topology") -> dict[str, tuple[int, bool]]:
    """Each member's capacity, and whether it counts bytes. A disk's counts objects."""
    of_nodes = zip(topology.nodes, topology.tree.capacity[topology.tree.is_node].tolist(), strict=True)
    found = {name: (capacity, topology.unit == "bytes") for name, capacity in of_nodes}
    return found | {disk.name: (disk.storage, False) for pool in topology.pools for disk in pool.disks}
