"""The fleets that a trace is run against. Each serves one request at a time, and sees no other."""

from collections import Counter, OrderedDict, defaultdict
from collections.abc import Callable, Iterable, Mapping
from hashlib import blake2b
from math import log
from typing import NamedTuple, Protocol

import numpy as np

from nearcopy.adaptive.cache import NodeCache
from nearcopy.adaptive.replanning import Proposal, Replanner
from nearcopy.adaptive.routing import Route, Router
from nearcopy.adaptive.tally import AskedColumns
from nearcopy.holders.coverage import coverage_of, reach_for
from nearcopy.holders.entries import distinct, key_of, keys_of
from nearcopy.model import Plan, Topology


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
    """The agents' caches and the coordinator's loop, with reports and fills that take no time.

    Each node knows what an agent would, and pays for asking a home. A ``reach`` overrides the fleet's own.
    """

    def __init__(
        self, topology: Topology, ruled_sizes: Mapping[str, int] | None = None, reach: int | None = None
    ) -> None:
        self._topology, self._ruled_sizes = topology, ruled_sizes
        self._routers, self._holders = _Routers(topology), _Directory()
        self._requests: dict[str, Counter[str]] = defaultdict(Counter)
        self._sizes = dict(ruled_sizes or {})
        self._numbers = {node: number for number, node in enumerate(topology.nodes)}
        self._reach, self._reach_is_fixed = reach or reach_for(0), reach is not None
        self._coverage = coverage_of(topology, self._reach)
        self._shares: dict[str, Mapping[str, int]] = {}
        self.caches = {node: NodeCache(topology, node) for node in topology.nodes}
        self.replanner = Replanner()
        self.applied: Proposal | None = None  # what `plan` came from

    @property
    def plan(self) -> Plan:
        return Plan.from_rows((node, name) for node, share in self._shares.items() for name in share)

    def serve(self, node: str, name: str, size: int) -> Route:
        self._requests[node][name] += 1
        self._sizes[name] = size
        holders, asking = self._find(node, name)
        route = self._routers[node].route(holders)
        if route.node is not None:
            self.caches[route.node].hit(name, route.saving)
        if route.node != node:
            admitted, evicted = self.caches[node].miss(name, size, route.latency)
            self._holders.drop(node, evicted)
            if admitted:
                self._holders[name].add(node)
        return route._replace(latency=route.latency + asking) if asking else route

    def _find(self, node: str, name: str) -> tuple[Iterable[str], float]:
        """The holders that ``node`` learns of, and the latency of asking for them."""
        holders, member = self._holders.get(name, ()), self._numbers[node]
        if not self._coverage.asks[member]:
            return holders, 0.0

        def within(scope: range) -> list[str]:
            return [holder for holder in holders if self._numbers[holder] in scope]

        found, asking = within(self._coverage.known(member, key := key_of(name))), 0.0
        for tier in () if found else self._coverage.tiers_to_ask(member, key):
            asking += self._routers[node].route([self._topology.nodes[tier.homes_of(key)[0]]]).latency
            if found := within(tier.scope):
                break
        return found, asking

    def end_period(self) -> Fills:
        period = {
            node: AskedColumns([*counts], [*counts.values()], [self._sizes[name] for name in counts])
            for node, counts in self._requests.items()
        }
        self._requests.clear()
        self.replanner.observe(period, {node: cache.take_margins() for node, cache in self.caches.items()})
        present = [keys_of([*cache]) | self._numbers[node] for node, cache in self.caches.items()]
        if not self._reach_is_fixed:
            self._reach = reach_for(max(map(len, present)), self._reach)
            self._coverage = coverage_of(self._topology, self._reach)
        entries = distinct(np.concatenate(present))
        proposal = self.replanner.propose(self._topology, entries, sizes=self._ruled_sizes)
        if not proposal.worthwhile:
            return Fills()
        changes = self.replanner.changes(proposal)
        self.replanner.current, self.applied = proposal.plan, proposal
        unheld = {name for change in changes.values() for name in change.added if name not in self._holders}
        for node, change in changes.items():
            share = self._shares[node] = change.applied_to(self._shares.get(node, {}))
            self._holders.drop(node, self.caches[node].assign(share))
            for name in change.added:
                self._holders[name].add(node)
        return Fills(proposal.fills, len(unheld))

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
