"""Seeded problems for the cache planner's tests."""

import random
from itertools import pairwise

from nearcopy.model import Demand, Exclude, Group, Node, Pin, Spread, Topology

# Equal neighbours make groups as slow as their parents, and the last makes one as fast as its nodes.
LATENCIES = (200, 90, 90, 40, 12, 5, 2, 1, 0)


def ragged_tree(rng, nodes, capacities, latencies=LATENCIES):
    """Groups of one child, empty nodes, and names that are not in the order of the tree."""
    names = iter(rng.sample(range(1000), 1000))

    def entry(size, level):
        if size == 1 and (level >= len(latencies) or rng.random() < 0.8):
            return Node(f"n{next(names)}", rng.choice(capacities))
        level = min(level, len(latencies) - 1)
        parts = size if level == len(latencies) - 1 else rng.randint(1, min(size, 4))
        cuts = [0, *sorted(rng.sample(range(1, size), parts - 1)), size]
        children = [entry(b - a, level + rng.randint(1, 2)) for a, b in pairwise(cuts)]
        return Group(f"g{next(names)}", latencies[level], tuple(children))

    return entry(nodes, rng.randint(0, 2))


def instance(seed, nodes=12, objects=15, capacities=(0, 1, 1, 2, 3, 5), sizes=None, latencies=LATENCIES):
    rng = random.Random(seed)
    root = ragged_tree(rng, rng.randint(1, nodes), capacities, latencies)
    topology = Topology(root, latencies[0], unit="bytes" if sizes else "objects")
    names = [f"o{i}" for i in range(rng.randint(1, objects))]
    counts = rng.choice([(1,), (0, 1, 1, 2, 3), (1, 2, 5, 30, 400), range(1, 1000)])
    share = rng.choice([0.15, 0.5, 0.9])
    rows = [(n, o, rng.choice(counts)) for n in topology.nodes for o in names if rng.random() < share]
    rows.append((topology.nodes[0], names[0], 1))
    return topology, Demand.from_rows(rows, sizes and {name: rng.choice(sizes) for name in names})


def tiny(seed, **changes):
    """Small enough to try every plan."""
    return instance(seed, **{"nodes": 4, "objects": 4, "capacities": (0, 1, 1, 2)} | changes)


def with_rules(seed, topology, demand, most=3):
    rng, rules = random.Random(seed), []
    for number in range(rng.randint(1, most)):
        covers = {"object": rng.choice(demand.objects)} if rng.random() < 0.7 else {"prefix": "o1"}
        kind, details = rng.choice(
            [
                (Pin, {"node": rng.choice(topology.nodes)}),
                (Exclude, {"group": rng.choice(topology.names)}),
                (Spread, {"copies": rng.randint(1, 3), "depth": rng.choice([None, 1, 2])}),
                (Spread, {"copies": 2, "depth": rng.choice([None, 1, 2, 3])}),
            ]
        )
        rules.append(kind(name=f"rule-{number}", **covers, **details))
    return Topology(topology.root, topology.origin_latency, topology.unit, rules=tuple(rules))


def zipf(seed, fan=(3, 3, 3), objects=2000, slots=40, requests=600, sizes=False):
    """Large enough that prices, not the exact solver, do the work."""
    rng = random.Random(seed)

    def entry(path):
        name = "v" + "".join(map(str, path))
        if len(path) == len(fan):
            return Node(name, slots * (1000 if sizes else 1))
        return Group(name, (80, 10, 1)[len(path)], tuple(entry((*path, i)) for i in range(fan[len(path)])))

    topology = Topology(entry(()), 200, unit="bytes" if sizes else "objects")
    names, weights = [f"o{i}" for i in range(objects)], [(i + 1) ** -0.8 for i in range(objects)]
    rows = [
        (node, name, 1)
        for node in topology.nodes
        for name in rng.choices(names, weights, k=int(requests * rng.lognormvariate(0, 0.5)))
    ]
    return topology, Demand.from_rows(rows, {name: int(rng.lognormvariate(6, 1.2)) for name in names})
