"""A plan as the fleet is to hold it, and the waves in which it goes out."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from nearcopy.fleet.protocol.pool_messages import capacities, members
from nearcopy.fleet.protocol.sync_messages import Version
from nearcopy.model import Disk, Topology
from nearcopy.model.pools import PoolPlan
from nearcopy_coordinator.rollout.pool_routes import Routing

Share = Mapping[str, int]  # a node's objects, each with the size that the plan assumed
EMPTY_SHARE: Share = {}


@dataclass(frozen=True)
class Target:
    """What the fleet should come to hold."""

    version: Version
    topology: Topology
    shares: Mapping[str, Share] | None  # None until there is a plan
    drained: frozenset[str] = frozenset()
    lost: frozenset[str] = frozenset()  # left out of the plan because their agents were away
    pools: Mapping[str, PoolPlan] = field(default_factory=dict)  # those that have a plan
    routings: Mapping[str, Routing] = field(default_factory=dict)  # every pool's, once its plan is held
    unplanned: frozenset[str] = frozenset()  # the nodes, or a pool's disks, while they have no demand
    _planned_rooms: dict[str, int] = field(default_factory=dict, init=False, compare=False)  # as asked for

    @cached_property
    def members(self) -> tuple[str, ...]:
        return members(self.topology)

    @cached_property
    def disks(self) -> Mapping[str, Disk]:
        return {disk.name: disk for pool in self.topology.pools for disk in pool.disks}

    @cached_property
    def _capacities(self) -> Mapping[str, tuple[int, bool]]:
        return capacities(self.topology)

    def capacity(self, member: str) -> tuple[int, bool]:
        """A member's capacity in the topology, and whether it counts bytes."""
        return self._capacities[member]

    def planned_room(self, member: str) -> int:
        """What its share takes, in the unit of its capacity."""
        if member not in self._planned_rooms:
            share, (_, counts_bytes) = self.share(member), self.capacity(member)
            self._planned_rooms[member] = sum(share.values()) if counts_bytes else len(share)
        return self._planned_rooms[member]

    def share(self, node: str) -> Share:
        return (self.shares or {}).get(node, EMPTY_SHARE)

    @cached_property
    def regions(self) -> Mapping[str, int]:
        """Each node's highest group below the root, or the root if it has none. A pool is one too."""
        paths = {node: [*self.topology.ancestry(node)] for node in self.topology.nodes}
        pools = {disk.name: ~index for index, pool in enumerate(self.topology.pools) for disk in pool.disks}
        return {node: path[-2] if len(path) > 2 else 0 for node, path in paths.items()} | pools


class Rollout:
    """Lets nodes start on a plan wave by wave, so that no group refills all its caches at once."""

    def __init__(self, target: Target, fraction: float, timeout: float, previous: "Rollout | None") -> None:
        nodes = target.members
        count = math.ceil(len(nodes) / math.ceil(len(nodes) * fraction))
        # A rollout that was cut short resumes its turn, so frequent plans starve no wave.
        self._first: int = (previous._first + previous.begun) % count if previous else 0
        # Nodes of one group are neighbours in `nodes`, so a stride spreads each over the waves.
        self.waves = [nodes[(self._first + turn) % count :: count] for turn in range(count)]
        self.begun: int = 0
        self._target, self._timeout, self._deadline = target, timeout, -math.inf
        self._admitted: set[str] = set()
        self._seeders: dict[tuple[int, str], str] = {}

    def advance(self, is_done: Callable[[str], bool], now: float) -> None:
        while self.begun < len(self.waves) and (
            now >= self._deadline or all(map(is_done, self.waves[self.begun - 1]))
        ):
            self._admitted.update(self.waves[self.begun])
            self.begun += 1
            self._deadline = now + self._timeout

    def admits(self, node: str) -> bool:
        return node in self._admitted

    def seeder(self, node: str, name: str) -> str:
        """Whom ``node`` should ask for a new object: the first of its region that was told to get it.

        Nodes only ever wait for nodes that were told before them, so the waits form no cycle.
        """
        first = self._seeders.setdefault((self._target.regions[node], name), node)
        return "" if first == node else first
