"""Which agent knows of which copies. It follows from the topology and one number, the *reach*.

The reach is how many nodes' worth of copies an agent may know of. If the fleet is no larger, every agent
knows every copy. Otherwise an agent knows those of its *neighbourhood*: the largest group around it of at
most half the reach. The other half goes to a *shard*: the nodes of a group split the keys between them,
and each is the *home* that knows its keys' copies in a much larger group, the *scope*. So an agent finds
a far copy by asking a near node. Where one scope does not span the fleet, a larger group keeps the next.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nearcopy.arrays import Ints
from nearcopy.holders.entries import MEMBER_MASK, distinct
from nearcopy.model import Topology

MAX_REACH = 128
_MOST_ENTRIES = 6_000_000  # that a reach may stand for, if every node is as full as the fullest
_POSITION_BITS, _POSITION_SHIFT = 32, 31  # a key's top bits choose its home


def reach_for(fullest: int, current: int | None = None) -> int:
    """The reach when no node holds more than ``fullest`` copies. ``current`` stays while it is near that."""
    fitting = min(max(_MOST_ENTRIES // max(fullest, 1), 2), MAX_REACH)
    if current is not None and fitting // 2 < current <= fitting:
        return current
    return fitting if fitting == MAX_REACH else max(fitting * 7 // 8, 2)  # with room to grow


class Tier(NamedTuple):
    """Members are numbered nodes first, in the topology's order, so a group is a range of numbers."""

    homes: range
    scope: range
    # Where to ask when a key's home is down: another group with the same scope, or else the next home.
    fallback: range

    def homes_of(self, key: int) -> tuple[int, int]:
        """The key's home, and the one to ask in its place."""
        first, second = (
            (key >> _POSITION_SHIFT) * len(g) >> _POSITION_BITS for g in (self.homes, self.fallback)
        )
        if self.fallback == self.homes:
            second = (second + 1) % len(self.homes)
        return self.homes[first], self.fallback[second]

    def key_ranges(self, member: int) -> list[tuple[int, int]]:
        """The first and last entry of each run of keys that a member of ``homes`` keeps."""
        count, own = len(self.homes), self.homes.index(member)

        def bound(position: int) -> int:
            return -(-(position << _POSITION_BITS) // count) << _POSITION_SHIFT

        positions = {own, (own - 1) % count} if self.fallback == self.homes else {own}
        return [(bound(position), bound(position + 1) - 1) for position in positions]


class Coverage:
    """Lists have one item per member: the nodes, then each pool's disks, which know only their own pool."""

    def __init__(self, topology: Topology, reach: int) -> None:
        tree = topology.tree
        before = [0, *np.cumsum(tree.is_node).tolist()]
        self.spans = [range(before[v], before[end]) for v, end in enumerate(tree.end.tolist())]  # by vertex
        paths = [[self.spans[vertex] for vertex in topology.ancestry(node)] for node in topology.nodes]
        half = reach if len(paths) <= reach else reach // 2
        self.neighbourhoods = [_largest(path, half) for path in paths]
        chains = [_scopes(path, half) for path in paths]
        tiers = _with_fallbacks({homes: scope for chain in chains for homes, scope in chain})
        self.asks = [[tiers[homes] for homes, _ in chain] for chain in chains]  # nearest first
        self.keeps = [[tiers[group] for group in dict.fromkeys(path) if group in tiers] for path in paths]
        for pool in topology.pools:
            disks = range(len(self.asks), len(self.asks) + len(pool.disks))
            self.neighbourhoods += [disks] * len(disks)
            self.asks += [[]] * len(disks)
            self.keeps += [[]] * len(disks)

    def same_as(self, other: "Coverage") -> bool:
        return (self.neighbourhoods, self.keeps) == (other.neighbourhoods, other.keeps)

    def known(self, member: int, key: int) -> range:
        """The members whose copies of one object ``member`` knows of without asking."""
        known = self.neighbourhoods[member]
        for tier in self.keeps[member]:
            if len(tier.scope) > len(known) and member in tier.homes_of(key):
                known = tier.scope
        return known

    def tiers_to_ask(self, member: int, key: int) -> list[Tier]:
        """Where ``member`` looks for an object of which it knows no copy. It stops at the first that does."""
        known = len(self.known(member, key))
        return [tier for tier in self.asks[member] if len(tier.scope) > known]


@lru_cache(maxsize=2)
def coverage_of(topology: Topology, reach: int) -> Coverage:
    return Coverage(topology, reach)


def _largest(path: list[range], most: int) -> range:
    return max((group for group in path if len(group) <= most), key=len)


def _scopes(path: list[range], half: int) -> list[tuple[range, range]]:
    """The groups that a node asks, each with its scope, until a scope is the whole fleet."""
    chain, covered = [], _largest(path, half)
    for group in path:
        scope = _largest(path, len(group) * max(half, 1))
        if len(scope) > len(covered):
            chain.append((group, covered := scope))
    return chain


def _with_fallbacks(scopes: dict[range, range]) -> dict[range, Tier]:
    alike: dict[range, list[range]] = {}
    for homes, scope in scopes.items():
        alike.setdefault(scope, []).append(homes)
    return {
        homes: Tier(homes, scope, groups[(index + 1) % len(groups)])
        for scope, groups in alike.items()
        for index, homes in enumerate(groups)
    }


class EntryPicker:
    """Picks from sorted entries those that each member is to know. Ask for neighbours one after another."""

    def __init__(self, coverage: Coverage, entries: Ints) -> None:
        self._coverage, self._entries = coverage, entries
        self._members = entries.astype(np.uint16)  # the low bits
        self._neighbourhood, self._near = range(0), entries[:0]

    def is_shared(self, member: int) -> bool:
        """Whether its entries are just those of its neighbourhood."""
        return not self._coverage.keeps[member]

    def of(self, member: int) -> Ints:
        """Distinct, but not sorted."""
        entries, near = self._entries, self._coverage.neighbourhoods[member]
        if near != self._neighbourhood:
            inside = (self._members >= near.start) & (self._members <= near[-1])
            self._neighbourhood, self._near = near, entries if inside.all() else entries[inside]
        shards = []
        for tier in self._coverage.keeps[member]:
            for first, last in tier.key_ranges(member):
                shard = entries[entries.searchsorted(first) : entries.searchsorted(last, "right")]
                holders = shard & MEMBER_MASK
                in_scope = (holders >= tier.scope.start) & (holders < tier.scope.stop)
                shards.append(shard[in_scope & ((holders < near.start) | (holders >= near.stop))])
        if len(shards) > 1:  # Two tiers may want the same entry.
            shards = [distinct(np.concatenate(shards))]
        return np.concatenate([self._near, *shards]) if shards else self._near
