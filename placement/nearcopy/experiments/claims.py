"""Three claims of Korupolu, Plaxton and Rajaraman, counted on threads, which count as actors do."""

from collections.abc import Iterator, Sequence

import numpy as np

from nearcopy.experiments.scaling import Row
from nearcopy.experiments.workloads import balanced_fleet, greedy_trap, tied, zipf_demand
from nearcopy.hierarchy import plan
from nearcopy.hierarchy.problem.definition import Algorithm
from nearcopy.hierarchy.workers.engines import LocalEngine

_WORKERS = 8
_SLOTS = 50
_OBJECTS_PER_NODE = 1000
_SKEW = 0.8


def group_sizes(largest: int) -> list[int]:
    """Powers of four. Each node adds about a thousand rows, so they stop at 4,096."""
    return [4**power for power in range(1, 7) if 4**power <= max(largest, 16)]


def selection_rounds(sizes: Sequence[int], seed: int = 0) -> Iterator[Row]:
    """Rounds grow with the logarithm of a group's size, also when every benefit is equal."""
    for nodes in sizes:
        topology = balanced_fleet([_SLOTS] * nodes, depth=1)
        zipf = zipf_demand(topology, _OBJECTS_PER_NODE * nodes, _SKEW, seed)
        for name, demand in (("zipf", zipf), ("equal", tied(zipf))):
            result = plan(topology, demand, improve=False, time_limit=0, engine=LocalEngine(_WORKERS))
            lengths, rounds = zip(*(entry for m in result._meters for entry in m.selections), strict=True)
            yield {"nodes": nodes, "benefits": name, "longest_list": max(lengths), "rounds": max(rounds)}


def manager_balance(nodes: int = 16, seed: int = 0) -> Iterator[Row]:
    """A node manages a share of its group's objects that matches its share of the capacity."""
    capacities = [_SLOTS * (1 + node) for node in range(nodes)]
    topology = balanced_fleet(capacities, depth=1)
    demand = zipf_demand(topology, 4 * _OBJECTS_PER_NODE * nodes, _SKEW, seed)
    result = plan(topology, demand, improve=False, time_limit=0, engine=LocalEngine(nodes))
    managed = np.array([stats.managed for stats in result._meters])
    for node, capacity, own in zip(topology.nodes, capacities, managed.tolist(), strict=True):
        fair = float(managed.sum()) * capacity / sum(capacities)
        yield {"node": node, "capacity": capacity, "managed": own, "fair_share": fair}


def worst_case(sizes: Sequence[int] = range(3, 13)) -> Iterator[Row]:
    """Greedy's cost over the optimum grows with the nodes, and amortizing's does not."""
    algorithms: tuple[Algorithm, ...] = ("greedy", "amortizing")
    for nodes in sizes:
        topology, demand = greedy_trap(nodes)
        optimum = (2 * nodes - 1) * nodes ** (nodes - 2)  # The paper's 2 − 1/n, in these counts.
        costs = {name: plan(topology, demand, algorithm=name, improve=False).cost for name in algorithms}
        yield {"nodes": nodes, **{name: cost / optimum for name, cost in costs.items()}}
