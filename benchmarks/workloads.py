"""Write a workload of docs/benchmarks.md: `python benchmarks/workloads.py small|medium|large|huge FOLDER`."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from nearcopy.formats import write_demand, write_topology
from nearcopy.model import Demand, Group, Node, Topology

SIZE_LAWS = ("uniform", "half to full", "log-uniform", "log-normal", "few sizes", "nearly equal")
SHAPES = {
    "small": {"fan": (4, 4, 4), "objects": 10_000, "slots": 200, "requests": 5_000},
    "medium": {"fan": (4, 8, 8), "objects": 100_000, "slots": 400, "requests": 10_000},
    "large": {"fan": (8, 8, 16), "objects": 1_000_000, "slots": 1_000, "requests": 20_000},
    "huge": {"fan": (16, 16, 20), "objects": 5_500_000, "slots": 1_100, "requests": 21_000},
}


def workload(fan, objects, slots, requests, seed=0):
    level = [Node(f"node-{i:04}", slots) for i in range(np.prod(fan))]
    for width, latency, kind in zip(fan[::-1], (1, 10, 80), ("zone", "region", "world"), strict=True):
        level = [Group(f"{kind}-{i:04}", latency, level[i : i + width]) for i in range(0, len(level), width)]
    topology, rng = Topology(level[0], 200), np.random.default_rng(seed)
    nodes = len(topology.nodes)
    askers = np.repeat(np.arange(nodes), (requests * rng.lognormal(0, 0.5, nodes)).astype(int))
    popularity = np.arange(1, objects + 1) ** -0.8
    ranks = rng.choice(objects, len(askers), p=popularity / popularity.sum())
    rankings = np.stack([np.arange(objects), *(rng.permutation(objects) for _ in range(fan[0]))])
    ranking = rng.integers(2, size=len(askers)) * (1 + askers * fan[0] // nodes)
    names = [f"o{i}" for i in range(objects)]
    return topology, Demand.from_ids(topology.nodes, names, askers, rankings[ranking, ranks])


def large_objects(seed, law, fan=(2, 4, 4), objects=3000):
    """Nodes of 1 TB, and objects of up to a tenth of that, whose sizes follow ``law``."""
    topology, demand = workload(fan, objects, slots=10**12, requests=3000, seed=seed)
    rng, most = np.random.default_rng(seed + 1), 10**11
    sizes = {
        "uniform": rng.uniform(0, most, objects),
        "half to full": rng.uniform(most / 2, most, objects),
        "log-uniform": most * 10 ** rng.uniform(-3, 0, objects),
        "log-normal": np.minimum(rng.lognormal(np.log(most / 5), 1, objects), most),
        "few sizes": rng.choice([14, 16, 26, 64, 95], objects) * 1e9,
        "nearly equal": rng.uniform(0.92 * most, most, objects),
    }[law].round()
    columns = demand.node_ids, demand.object_ids, demand.counts, sizes[demand.object_ids]
    return replace(topology, unit="bytes"), Demand.from_ids(demand.nodes, demand.objects, *columns)


if __name__ == "__main__":
    topology, demand = workload(**SHAPES[sys.argv[1]])
    (folder := Path(sys.argv[2])).mkdir(parents=True, exist_ok=True)
    write_topology(folder / "topology.yaml", topology)
    write_demand(folder / "demand.csv", demand)
    print(demand)
