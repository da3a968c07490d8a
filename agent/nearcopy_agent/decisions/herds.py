"""How the nodes of a group come to fetch a cold object once: they ask its owner, which asks the origin."""

from collections import OrderedDict
from collections.abc import Iterator
from hashlib import blake2b

import numpy as np
from numpy.typing import NDArray

from nearcopy.model import Topology

NEARNESS = 5  # A group shares its fetches if the origin is at least so many times as far.
QUIET_MISSES = 100
_HERD_SECONDS, _ALERT_SECONDS = 1.0, 60.0
_MAX_RECENT = 10_000


def _hash(text: str) -> int:
    return int.from_bytes(blake2b(text.encode(errors="replace"), digest_size=8).digest())


class Owners:
    """Ranks the largest near group around one node for each object, by rendezvous hashing.

    A node asks only those that outrank it. A rank depends on the two names alone, so requests
    cannot loop, even where nodes disagree about who is live or how the groups lie.
    """

    def __init__(self, topology: Topology, node: str) -> None:
        tree, self._nodes = topology.tree, [node]
        for group in topology.ancestry(node):
            if NEARNESS * tree.latency[group] <= topology.origin_latency:
                self._nodes = [*filter(topology.has_node, topology.names[group : tree.end[group]])]
        self._indexes = {each: index for index, each in enumerate(self._nodes)}
        self._own = self._indexes[node]
        self._hashes = np.array([*map(_hash, self._nodes)], np.uint64)

    def above(self, name: str) -> Iterator[str]:
        """The nodes that outrank this one, the owner first."""
        if len(self._nodes) == 1:
            return
        ranks = self._ranks(name)
        higher = np.flatnonzero(ranks > ranks[self._own])
        yield from (self._nodes[index] for index in higher[np.argsort(ranks[higher])[::-1]])

    def outranks(self, node: str, name: str) -> bool:
        """Whether ``node`` is of the group, and ranks below this one."""
        if (index := self._indexes.get(node)) is None:
            return False
        ranks = self._ranks(name)
        return bool(ranks[index] < ranks[self._own])

    def _ranks(self, name: str) -> NDArray[np.uint64]:
        # As earlier releases rank it, or a mixed group would have two owners.
        ranks = self._hashes ^ np.uint64(_hash(name.removeprefix("/")))
        for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):  # SplitMix64's mixing
            ranks = (ranks ^ (ranks >> np.uint64(31))) * np.uint64(multiplier)
        return ranks


class HerdWatch:
    """Whether the start of a miss is worth the detour through its owner.

    The detour adds the group's latency, and saves nothing unless other nodes ask at the same moment.
    So after a run of misses with no herd, a node fetches the start itself and only tells the owner.
    Each owner thus sees every herd, and says so in its answers.
    """

    def __init__(self) -> None:
        self._detours_left = QUIET_MISSES
        self._recent: OrderedDict[str, tuple[str, float]] = OrderedDict()  # who asked this owner, and when
        self._alert_until = float("-inf")

    def take_detour(self) -> bool:
        self._detours_left -= 1
        return self._detours_left >= 0

    def heard_of_herd(self) -> None:
        self._detours_left = QUIET_MISSES

    def asked(self, name: str, node: str, now: float) -> bool:
        """``node`` has missed an object that this node owns. Returns whether there was a herd lately."""
        while self._recent and (
            next(iter(self._recent.values()))[1] < now - _HERD_SECONDS or len(self._recent) >= _MAX_RECENT
        ):
            self._recent.popitem(last=False)
        if self._recent.pop(name, (node, now))[0] != node:
            self._alert_until = now + _ALERT_SECONDS
            self.heard_of_herd()
        self._recent[name] = node, now
        return now < self._alert_until
