"""The fleet of one measurement, what it holds at the start, and what its clients ask for."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from nearcopy.arrays import Ints
from nearcopy.errors import InputError
from nearcopy.model import Group, Node, Topology

OBJECT_BYTES = 1000
REQUESTS_PER_SECOND, ADMISSIONS_PER_SECOND = 100, 10  # at each node
MAX_NODES, MAX_OBJECTS = 5000, 20_000_000
_SKEW = 0.9


def name_of(rank: int) -> str:
    return f"videos/{rank:09}.mp4"


@dataclass(frozen=True)
class FleetWorkload:
    """Simulated nodes start full of distinct objects. Requests are over twice as many, by Zipf's law."""

    nodes: int
    slots: int  # of each simulated node
    region: int  # nodes in each
    real: int = 2  # how many of the nodes have a real agent, which starts empty
    real_slots: int = 1000
    interval: float = 10
    periods: int = 4  # of traffic
    policy_share: float = 0.1  # of the requests, which go through the cache policy besides being counted
    seed: int = 0

    @property
    def real_numbers(self) -> list[int]:
        """The real agents' places among the topology's nodes."""
        return [(2 * index + 1) * self.nodes // (2 * self.real) for index in range(self.real)]

    @property
    def simulated_numbers(self) -> list[int]:
        return sorted(set(range(self.nodes)).difference(self.real_numbers))

    @property
    def objects(self) -> int:
        """The distinct ones held at the start."""
        return (self.nodes - self.real) * self.slots

    def topology(self) -> Topology:
        real = set(self.real_numbers)
        nodes = [Node(f"n{n:05}", self.real_slots if n in real else self.slots) for n in range(self.nodes)]
        starts = range(0, self.nodes, self.region)
        regions = (Group(f"r{start:05}", 5, tuple(nodes[start : start + self.region])) for start in starts)
        return Topology(Group("world", 60, tuple(regions)), 200)

    def inventory(self, number: int) -> list[str]:
        first = number - sum(real < number for real in self.real_numbers)
        return [*map(name_of, range(first, self.objects, self.nodes - self.real))]

    def ranks(self, random: np.random.Generator, count: int) -> Ints:
        """Drawn by inverting the law's continuous form, which needs no table of all the objects."""
        top = (2 * self.objects + 0.5) ** (1 - _SKEW)
        ranks = random.uniform(0.5 ** (1 - _SKEW), top, count) ** (1 / (1 - _SKEW))
        return (ranks - 0.5).astype(np.int64)


def points_of(
    nodes: Sequence[int], objects: Sequence[int], *, slots: int, interval: float, periods: int, seed: int
) -> list[tuple[str, FleetWorkload]]:
    """Each point of both sweeps, after the name of the quantity that it varies."""
    if not (nodes or objects):
        raise InputError("there is nothing to measure", "give --nodes or --objects")
    for count in nodes:
        if not (3 <= count <= MAX_NODES and count * slots <= MAX_OBJECTS):
            limits = f"use 3 to {MAX_NODES:,} nodes, with at most {MAX_OBJECTS:,} slots in all"
            raise InputError(f"--nodes has {count:,}", limits)
    for count in objects:
        if not 100 <= count <= MAX_OBJECTS:
            raise InputError(f"--objects has {count:,}", f"use 100 to {MAX_OBJECTS:,}")
    point = partial(FleetWorkload, interval=interval, periods=periods, seed=seed)
    return [
        *(("nodes", point(count, slots, 25, real_slots=min(slots, 200))) for count in nodes),
        *(("objects", point(21, count // 20, 5, 1, min(count // 20, 1000))) for count in objects),
    ]
