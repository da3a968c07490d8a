"""The fleets that a trace is run against. Each serves one request at a time, and sees no other."""

from collections import Counter, OrderedDict, defaultdict
from collections.abc import Callable, Iterable, Mapping
from hashlib import blake2b
from math import log
from typing import NamedTuple, Protocol

from nearcopy.adaptive.cache import NodeCache
from nearcopy.adaptive.replanning import Proposal, Replanner
from nearcopy.adaptive.routing import Route, Router
from nearcopy.model import Demand, Plan, Topology


class Fills(NamedTuple):
    copies: int = 0
    from_origin: int = 0


class ReplayPolicy(Protocol):
    def serve(self, node: str, name: str, size: int) -> Route:
        """Serve a request that arrives at ``node``. ``size`` is in the topology's unit."""

    def end_period(self) -> Fills:
        """Replan, if the policy plans, and count what that prefetched."""

    def reactive_share(self) -> float:
        """The part of the fleet's capacity that is not planned."""


class _Routers(dict[str, Router]):
    """Made when first needed, since each holds a latency for every node."""

    def __init__(self, topology: Topology) -> None:
        self._topology = topology

    def __missing__(self, node: str) -> Router:
        return self.setdefault(node, Router(self._topology, node))


class _Directory(defaultdict[str, set[str]]):
    """The nodes that hold each object."""

    def __init__(self) -> None:
        super().__init__(set)

    def drop(self, node: str, names: Iterable[str]) -> None:
        for name in names:
            self[name].remove(node)
            if not self[name]:
                del self[name]


class Lru:
    """Each node keeps what it was last asked for, and goes to the origin for the rest."""

    def __init__(self, topology: Topology) -> None:
        self._routers, self._holders = _Routers(topology), _Directory()
        self._capacity = {node: topology.capacity(node) for node in topology.nodes}
        self._free = dict(self._capacity)
        self._sizes: dict[str, OrderedDict[str, int]] = defaultdict(OrderedDict)  # least recent first

    def serve(self, node: str, name: str, size: int) -> Route:
        return self._routers[node].route([node] if self._touch(node, name, size) else [])

    def end_period(self) -> Fills:
        return Fills()

    def reactive_share(self) -> float:
        return 1.0

    def _touch(self, node: str, name: str, size: int) -> bool:
        """Make an object the node's most recent, and say whether it was there."""
        sizes = self._sizes[node]
        if name in sizes:
            sizes.move_to_end(name)
            return True
        if size <= self._capacity[node]:
            while self._free[node] < size:
                victim, freed = sizes.popitem(last=False)
                self._free[node] += freed
                self._holders.drop(node, [victim])
            sizes[name] = size
            self._free[node] -= size
            self._holders[name].add(node)
        return False


class CooperativeLru(Lru):
    """A miss goes to the nearest holder. A peer's read does not refresh the copy."""

    def serve(self, node: str, name: str, size: int) -> Route:
        route = self._routers[node].route(self._holders.get(name, ()))
        self._touch(node, name, size)
        return route


class ConsistentHash(Lru):
    """The nodes of each lowest group share out the objects by rendezvous hashing, weighted by capacity."""

    def __init__(self, topology: Topology) -> None:
        super().__init__(topology)
        self._group = {node: int(topology.tree.parent[topology.vertex(node)]) for node in topology.nodes}
        self._members: dict[int, list[str]] = defaultdict(list)
        self._owners: dict[tuple[int, str], str | None] = {}
        for node, group in self._group.items():
            if self._capacity[node]:
                self._members[group].append(node)

    def serve(self, node: str, name: str, size: int) -> Route:
        key = (self._group[node], name)
        if key not in self._owners:
            self._owners[key] = min(self._members[key[0]], key=lambda n: self._draw(n, name), default=None)
        owner = self._owners[key]
        # A miss costs the origin's latency alone. Leaving out the hop to the owner favours this policy.
        return self._routers[node].route([owner] if owner and self._touch(owner, name, size) else [])

    def _draw(self, node: str, name: str) -> float:
        bits = int.from_bytes(blake2b(f"{node}\0{name}".encode(), digest_size=6).digest())
        return -log((bits + 0.5) / 2**48) / self._capacity[node]


class Nearcopy:
    """The agents' caches and the coordinator's loop, with reports and fills that take no time."""

    def __init__(self, topology: Topology, ruled_sizes: Mapping[str, int] | None = None) -> None:
        self._topology, self._ruled_sizes = topology, ruled_sizes
        self._routers, self._holders = _Routers(topology), _Directory()
        self._requests: Counter[tuple[str, str]] = Counter()
        self._sizes = dict(ruled_sizes or {})
        self.caches = {node: NodeCache(topology, node) for node in topology.nodes}
        self.replanner = Replanner()
        self.plan = Plan.from_rows([])
        self.applied: Proposal | None = None  # what `plan` came from

    def serve(self, node: str, name: str, size: int) -> Route:
        self._requests[node, name] += 1
        self._sizes[name] = size
        route = self._routers[node].route(self._holders.get(name, ()))
        if route.node is not None:
            self.caches[route.node].hit(name, route.saving)
        if route.node != node:
            admitted, evicted = self.caches[node].miss(name, size, route.latency)
            self._holders.drop(node, evicted)
            if admitted:
                self._holders[name].add(node)
        return route

    def end_period(self) -> Fills:
        period = Demand.from_rows(((*pair, count) for pair, count in self._requests.items()), self._sizes)
        self._requests.clear()
        self.replanner.observe(period, {node: cache.take_margins() for node, cache in self.caches.items()})
        present = Plan.from_rows((node, name) for node, cache in self.caches.items() for name in cache)
        proposal = self.replanner.propose(self._topology, self.plan, present, sizes=self._ruled_sizes)
        if not proposal.worthwhile:
            return Fills()
        self.plan, self.applied = proposal.plan, proposal
        unheld = sum(name not in self._holders for name in self.plan.objects)
        for node, cache in self.caches.items():
            # A rule may place an object before anyone asks for it.
            planned = {name: self._sizes.get(name, 1) for name in self.plan.contents(node)}
            self._holders.drop(node, cache.assign(planned))
            for name in planned:
                self._holders[name].add(node)
        return Fills(proposal.fills, unheld)

    def reactive_share(self) -> float:
        capacities = {node: self._topology.capacity(node) for node in self.caches}
        reactive = sum(self.replanner.share(node) * capacity for node, capacity in capacities.items())
        return reactive / max(sum(capacities.values()), 1)


POLICIES: Mapping[str, Callable[[Topology, Mapping[str, int]], ReplayPolicy]] = {
    "lru": lambda topology, _: Lru(topology),
    "cooperative-lru": lambda topology, _: CooperativeLru(topology),
    "consistent-hash": lambda topology, _: ConsistentHash(topology),
    "nearcopy": Nearcopy,
}
