"""What one node keeps: its planned copies, and in the space they leave, reactive ones.

An object's score is the latency that a copy here has saved, or would have, per unit of space,
with older savings fading. A miss is admitted if it outscores the reactive copies it would displace.
So the fleet's only copy of an object outlasts one that a neighbour duplicates.
"""

import math
from collections import OrderedDict
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from sortedcontainers import SortedList

from nearcopy.model import Exclude, Topology

# Time is counted in requests, so that the policy is the same at any rate of traffic.
HALF_LIFE = 1  # requests per copy held; it is short because the plan looks after lasting demand
HISTORY = 8  # scores remembered of absent objects, per copy held
MARGIN = 0.2  # the part of all copies held that is watched at the weak end of each share


class Margins(NamedTuple):
    """The latency that the weakest copies of each share have saved, per unit of space. Margins add up."""

    planned: float = 0.0
    reactive: float = 0.0


def exclusions(topology: Topology, node: str) -> list[Exclude]:
    """The rules that keep objects off ``node``."""
    groups = {topology.names[vertex] for vertex in topology.ancestry(node)} if topology.has_node(node) else ()
    return [rule for rule in topology.rules if isinstance(rule, Exclude) and rule.group in groups]


class _Share:
    def __init__(self) -> None:
        self.sizes: dict[str, int] = {}
        self.ranking: SortedList[tuple[float, str]] = SortedList()  # weakest first
        self.used = 0
        self.margin = 0.0


class NodeCache:
    """Sizes are given in bytes, and ignored where capacities count objects.

    Planned and reactive copies together never exceed the capacity, unless the plan alone does.
    """

    def __init__(self, topology: Topology, node: str, weighs_bytes: bool = False) -> None:
        self._node, self.weighs_bytes = node, weighs_bytes
        self._configure(topology)
        self._planned, self._reactive = _Share(), _Share()
        # Scores are base-2 logarithms with the clock added, so that fading changes none of them.
        self._scores: dict[str, float] = {}
        self._history: OrderedDict[str, float] = OrderedDict()  # of absent objects, oldest first
        self._clock = 0.0  # in half-lives

    def _configure(self, topology: Topology) -> None:
        self._capacity, self._by_bytes = topology.capacity(self._node), topology.unit == "bytes"
        self._bars = exclusions(topology, self._node)

    def __contains__(self, name: str) -> bool:
        return name in self._scores

    def __iter__(self) -> Iterator[str]:
        return iter(self._scores)

    @property
    def reactive(self) -> Collection[str]:
        return self._reactive.sizes.keys()

    @property
    def used(self) -> int:
        """In the unit of the capacity."""
        return self._planned.used + self._reactive.used

    def has_room(self, size: int) -> bool:
        """Whether a copy would fit with nothing evicted."""
        return self.used + self._space(size) <= self._capacity

    def hit(self, name: str, saving: float, count: int = 1, read: int | None = None) -> None:
        """The copy here served ``count`` requests, this node's or a peer's. ``saving`` is that of each.

        ``read`` is the bytes of all of them, if they were not for the whole object.
        """
        share = self._share_of(name)
        if share is None:
            return
        score, worth = self._scores[name], saving / self._space(share.sizes[name])
        if self.weighs_bytes:
            worth *= share.sizes[name] if read is None else read / count
        watched = min(max(1, round(MARGIN * len(self._scores))), len(share.sizes))
        share.ranking.remove((score, name))
        is_weak = True
        for _ in range(count):
            if is_weak := is_weak and share.ranking.bisect_left((score, name)) < watched:
                share.margin += worth / watched
            score = self._credited(score, worth)
        self._scores[name] = score
        share.ranking.add((score, name))

    def miss(self, name: str, size: int, latency: float) -> list[str] | None:
        """A request paid ``latency`` for a copy from elsewhere. If it is kept, returns those to delete."""
        if name in self:  # Planned but not yet filled, or admitted while this request was under way.
            self.hit(name, latency)
            return []
        if self._barred(name):
            return None
        space = self._space(size)
        score = self._credited(
            self._history.pop(name, -math.inf), latency * (size if self.weighs_bytes else 1) / space
        )
        lacking = self.used + space - self._capacity
        victims: list[str] = []
        if space <= self._capacity - self._planned.used:
            for weakest, victim in self._reactive.ranking:
                if lacking <= 0 or weakest >= score:
                    break
                victims.append(victim)
                lacking -= self._space(self._reactive.sizes[victim])
        if lacking > 0:
            self._remember(name, score)
            return None
        for victim in victims:
            self.discard(victim)
        self._add(self._reactive, name, size, score)
        return victims

    def assign(self, planned: Mapping[str, int], topology: Topology | None = None) -> list[str]:
        """Take on a plan, given as the size of each copy, and return the copies to delete.

        A copy that leaves the plan stays on as a reactive one, if its score earns it the space.
        Pass the ``topology`` if it has changed.
        """
        if topology is not None:
            self._configure(topology)
            for share in (self._planned, self._reactive):
                share.used = sum(map(self._space, share.sizes.values()))
        for name in sorted(self._planned.sizes.keys() - planned.keys()):
            self._add(self._reactive, name, self._planned.sizes[name], self._remove(name))
        for name, size in planned.items():
            if self._planned.sizes.get(name) != size:
                self._add(self._planned, name, size, self._remove(name))
        evicted = list(filter(self._barred, self._reactive.sizes)) if self._bars else []
        for name in evicted:
            self.discard(name)
        while self._reactive.sizes and self.used > self._capacity:
            evicted.append(self._reactive.ranking[0][1])
            self.discard(evicted[-1])
        return evicted

    def restore(self, name: str, size: int) -> None:
        """A copy was found on disk after a restart. It is reactive, with no score; call ``assign`` next."""
        if name not in self:
            self._add(self._reactive, name, size, self._remove(name))

    def discard(self, name: str) -> None:
        """The copy is gone: evicted, purged, or never written."""
        if name in self:
            self._remember(name, self._remove(name))

    def take_margins(self) -> Margins:
        """The margins since the last call."""
        margins = Margins(self._planned.margin, self._reactive.margin)
        self._planned.margin = self._reactive.margin = 0.0
        return margins

    def _space(self, size: int) -> int:
        return max(size, 1) if self._by_bytes else 1

    def _barred(self, name: str) -> bool:
        return any(rule.covers(name) for rule in self._bars)

    def _credited(self, score: float, saving: float) -> float:
        self._clock += 1 / (HALF_LIFE * max(len(self._scores), 1))
        total = math.exp2(score - self._clock) + saving
        return math.log2(total) + self._clock if total > 0 else score

    def _share_of(self, name: str) -> _Share | None:
        return self._planned if name in self._planned.sizes else self._reactive if name in self else None

    def _add(self, share: _Share, name: str, size: int, score: float) -> None:
        share.sizes[name] = size
        share.used += self._space(size)
        share.ranking.add((score, name))
        self._scores[name] = score

    def _remove(self, name: str) -> float:
        """Take an object from wherever it is, and return its score."""
        share = self._share_of(name)
        if share is None:
            return self._history.pop(name, -math.inf)
        score = self._scores.pop(name)
        share.used -= self._space(share.sizes.pop(name))
        share.ranking.remove((score, name))
        return score

    def _remember(self, name: str, score: float) -> None:
        self._history[name] = score
        while len(self._history) > HISTORY * max(len(self._scores), 1):
            self._history.popitem(last=False)
