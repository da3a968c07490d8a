"""Write a workload of docs/benchmarks.md: `python benchmarks/workloads.py small|medium|large FOLDER`."""

import sys
from pathlib import Path

import numpy as np

from nearcopy.formats import write_demand, write_topology
from nearcopy.model import Demand, Group, Node, Topology

SHAPES = {
    "small": {"fan": (4, 4, 4), "objects": 10_000, "slots": 200, "requests": 5_000},
    "medium": {"fan": (4, 8, 8), "objects": 100_000, "slots": 400, "requests": 10_000},
    "large": {"fan": (8, 8, 16), "objects": 1_000_000, "slots": 1_000, "requests": 20_000},
}


def workload(fan, objects, slots, requests):
    level = [Node(f"node-{i:04}", slots) for i in range(np.prod(fan))]
    for width, latency, kind in zip(fan[::-1], (1, 10, 80), ("zone", "region", "world"), strict=True):
        level = [Group(f"{kind}-{i:04}", latency, level[i : i + width]) for i in range(0, len(level), width)]
    topology, rng = Topology(level[0], 200), np.random.default_rng(0)
    nodes = len(topology.nodes)
    askers = np.repeat(np.arange(nodes), (requests * rng.lognormal(0, 0.5, nodes)).astype(int))
    popularity = np.arange(1, objects + 1) ** -0.8
    ranks = rng.choice(objects, len(askers), p=popularity / popularity.sum())
    rankings = np.stack([np.arange(objects), *(rng.permutation(objects) for _ in range(fan[0]))])
    ranking = rng.integers(2, size=len(askers)) * (1 + askers * fan[0] // nodes)
    names = [f"o{i}" for i in range(objects)]
    return topology, Demand.from_ids(topology.nodes, names, askers, rankings[ranking, ranks])


if __name__ == "__main__":
    topology, demand = workload(**SHAPES[sys.argv[1]])
    (folder := Path(sys.argv[2])).mkdir(parents=True, exist_ok=True)
    write_topology(folder / "topology.yaml", topology)
    write_demand(folder / "demand.csv", demand)
    print(demand)
