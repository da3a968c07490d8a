"""Synthetic traces of several shapes, on a fleet of 12 nodes with unequal traffic."""

import numpy as np

from nearcopy.model import Group, Node, Topology, Trace

NODES = 12


def fleet(capacity):
    regions = [
        Group(f"r{region}", 10 + 5 * region, tuple(Node(f"n{4 * region + i:02}", capacity) for i in range(4)))
        for region in range(NODES // 4)
    ]
    return Topology(Group("world", 80, tuple(regions)), 200)


def zipf(rng, count, ranks, exponent):
    weights = np.arange(1.0, ranks + 1) ** -exponent
    return rng.choice(ranks, count, p=weights / weights.sum())


def steady(rng, nodes):
    """One popularity, everywhere and always."""
    return zipf(rng, len(nodes), 10_000, 0.9)


def local(rng, nodes):
    """Each node has objects of its own."""
    return zipf(rng, len(nodes), 1000, 1.0) + 1000 * nodes


def bursts(rng, nodes):
    """Each object is wanted for about 1 % of the trace, and never again."""
    weights = rng.pareto(1.2, 3000) + 1
    objects = rng.choice(len(weights), len(nodes), p=weights / weights.sum())
    return objects[np.argsort(rng.random(len(weights))[objects] + rng.exponential(0.01, len(nodes)))]


def releases(rng, nodes):
    """New objects keep coming, and each fades with its age."""
    return np.arange(len(nodes)) // 20 + 3000 - zipf(rng, len(nodes), 3000, 1.0)


def shifts(rng, nodes):
    """Each region has its own favourites, and all of them change four times."""
    era = np.arange(len(nodes)) * 5 // len(nodes)
    return zipf(rng, len(nodes), 2000, 0.9) + 2000 * (3 * era + nodes // 4)


def crawled(rng, nodes):
    """Steady traffic, with a third of the requests for objects that nobody asks for again."""
    return np.where(rng.random(len(nodes)) < 1 / 3, 10_000 + np.arange(len(nodes)), steady(rng, nodes))


def mixed(rng, nodes):
    """Half steady, half bursts."""
    return np.where(rng.random(len(nodes)) < 0.5, steady(rng, nodes), 10_000 + bursts(rng, nodes))


def retried(rng, nodes):
    """Steady traffic in which half of the requests repeat a recent one at the same node."""
    objects = steady(rng, nodes)
    for row in np.flatnonzero(rng.random(len(nodes)) < 0.5):
        earlier = max(row - rng.geometric(0.02), 0)
        nodes[row], objects[row] = nodes[earlier], objects[earlier]
    return objects


SHAPES = {s.__name__: s for s in (steady, local, bursts, releases, shifts, crawled, mixed, retried)}


def trace(shape, requests=60_000, seed=0):
    rng = np.random.default_rng(seed)
    nodes = rng.permutation(NODES)[zipf(rng, requests, NODES, 0.7)]
    objects = SHAPES[shape](rng, nodes)
    return Trace.from_rows(
        (f"n{n:02}", f"o{o}") for n, o in zip(nodes.tolist(), objects.tolist(), strict=True)
    )
