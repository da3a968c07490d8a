"""Synthetic fleets and demand. Each is a function of its arguments alone."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nearcopy.errors import InputError
from nearcopy.model import Demand, Group, Node, Topology
from nearcopy.model.checks import check_number

MAX_NODES = 16_384
MAX_OBJECTS = 10_000_000
MAX_DEPTH = 12
MAX_SKEW = 4

_ORIGIN_LATENCY, _ROOT_LATENCY = 200, 80
_SLOTS = 200
_REQUESTS_PER_SLOT = 20


@dataclass(frozen=True)
class Workload:
    """Equal nodes under ``depth`` levels of groups, whose latencies fall evenly on a log scale to 1."""

    nodes: int
    objects: int
    depth: int
    skew: float  # the exponent of Zipf's law

    def __post_init__(self) -> None:
        check_number(self.nodes, "the number of nodes", MAX_NODES, whole=True, least=1)
        check_number(self.objects, "the number of objects", MAX_OBJECTS, whole=True, least=1)
        check_number(self.depth, "the depth", MAX_DEPTH, whole=True, least=1)
        check_number(self.skew, "the skew", MAX_SKEW)

    def generate(self, seed: int = 0) -> tuple[Topology, Demand]:
        topology = balanced_fleet([_SLOTS] * self.nodes, self.depth)
        return topology, zipf_demand(topology, self.objects, self.skew, seed)


def balanced_fleet(capacities: Sequence[int], depth: int) -> Topology:
    latencies = np.geomspace(_ROOT_LATENCY, 1, depth).round(2).tolist()

    def group(name: str, members: np.ndarray, level: int) -> Group:
        if level == depth - 1:
            return Group(name, latencies[level], tuple(Node(f"n{i:05}", capacities[i]) for i in members))
        parts = np.array_split(members, round(len(members) ** (1 / (depth - level))))
        children = (group(f"{name}-{i:03}", part, level + 1) for i, part in enumerate(parts))
        return Group(name, latencies[level], tuple(children))

    return Topology(group("g", np.arange(len(capacities)), 0), _ORIGIN_LATENCY)


def zipf_demand(topology: Topology, objects: int, skew: float, seed: int = 0) -> Demand:
    """Half of a node's requests follow one ranking of the objects, and half that of its top-level group."""
    random, tree = np.random.default_rng(seed), topology.tree
    law = np.cumsum(np.arange(1, objects + 1, dtype=float) ** -skew)
    region = np.cumsum(tree.depth == 1)[tree.is_node]
    turn = random.integers(objects, size=region[-1] + 1)  # A region's ranking is the common one, rotated.
    columns = []
    for node, capacity in enumerate(tree.capacity[tree.is_node].tolist()):
        requests = 1 + int(capacity * _REQUESTS_PER_SLOT * random.uniform(0.5, 1.5))
        asked = np.searchsorted(law, random.random(requests) * law[-1])
        asked[::2] = (asked[::2] + turn[region[node]]) % objects
        ids, counts = np.unique(asked, return_counts=True)
        columns.append((np.full(len(ids), node), ids, counts))
    names = [f"o{i:08}" for i in range(objects)]
    return Demand.from_ids(topology.nodes, names, *map(np.concatenate, zip(*columns, strict=True)))


def tied(demand: Demand) -> Demand:
    """As many rows, each one request for an object of its own, so that objects tie at every vertex."""
    names = [f"o{i:010}" for i in range(len(demand))]
    return Demand.from_ids(demand.nodes, names, demand.node_ids, np.arange(len(demand)))


def greedy_trap(nodes: int) -> tuple[Topology, Demand]:
    """The family of Section 4.1, with its frequencies scaled to whole numbers. It has 3 to 12 nodes."""
    if not 3 <= nodes <= 12:  # Beyond that, its latencies and counts span more than 64 bits between them.
        raise InputError(f"greedy's worst case cannot be built on {nodes} nodes", "use 3 to 12")
    root: Group | Node = Node("n00", 1)
    for i in range(1, nodes):
        root = Group(f"g{i:02}", nodes ** (i - 1), (root, Node(f"n{i:02}", 1)))
    top = nodes ** (nodes - 1)
    rows = [("n00", f"o{i:02}", top // nodes**i) for i in range(nodes)]
    return Topology(root, top), Demand.from_rows([*rows, ("n01", "o00", top)])
