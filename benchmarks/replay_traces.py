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


def daily(rng, nodes):
    """Steady favourites, while the busiest region changes with the time of day, over three days."""
    awake = np.arange(len(nodes)) * 9 // len(nodes) % 3
    moved = rng.random(len(nodes)) < 0.7
    nodes[moved] = 4 * awake[moved] + nodes[moved] % 4
    return steady(rng, nodes)


def drifting(rng, nodes):
    """Every object's popularity wanders."""
    logs, parts = rng.normal(0, 2, 8000), []
    for part in np.array_split(nodes, 200):
        logs = 0.98 * logs + rng.normal(0, 0.4, len(logs))
        parts.append(rng.choice(len(logs), len(part), p=np.exp(logs) / np.exp(logs).sum()))
    return np.concatenate(parts)


def episodes(rng, nodes):
    """Viewers play the segments of a title in order, and most stop early."""
    lengths = rng.geometric(0.15, len(nodes))
    viewer = np.arange(len(nodes)).repeat(lengths)[: len(nodes)]
    segment = np.arange(len(nodes)) - (lengths.cumsum() - lengths)[viewer]
    order = np.argsort(lengths.cumsum()[viewer] + 50 * segment, kind="stable")
    nodes[:] = nodes[viewer][order]
    return (1000 * zipf(rng, len(nodes), 1500, 1.0)[viewer] + segment)[order]


def builds(rng, nodes):
    """Each node installs the same 60 packages over and over, of which one is replaced now and then."""
    wanted, objects = zipf(rng, NODES * 60, 3000, 0.7).reshape(NODES, 60), np.empty_like(nodes)
    for node in range(NODES):
        for turn, row in enumerate(np.flatnonzero(nodes == node)):
            if rng.random() < 0.03:
                wanted[node, turn % 60] = 3000 + row
            objects[row] = wanted[node, turn % 60]
    return objects


def flashes(rng, nodes):
    """Steady traffic, with crowds that rush to a few new objects at a time."""
    era, age = np.divmod(np.arange(len(nodes)), 4000)
    crowd = 10_000 + 30 * era + zipf(rng, len(nodes), 30, 1.0)
    return np.where(rng.random(len(nodes)) < 0.8 * np.exp(-age / 1500), crowd, steady(rng, nodes))


SHAPES = {s.__name__: s for s in (steady, local, bursts, releases, shifts, crawled, mixed, retried)}
# Nothing in the policy may be chosen by these, so that they show how it does on traffic it was not made for.
UNSEEN_SHAPES = {s.__name__: s for s in (daily, drifting, episodes, builds, flashes)}


def trace(shape, requests=60_000, seed=0):
    rng = np.random.default_rng(seed)
    nodes = rng.permutation(NODES)[zipf(rng, requests, NODES, 0.7)]
    objects = (SHAPES | UNSEEN_SHAPES)[shape](rng, nodes)
    return Trace.from_rows(
        (f"n{n:02}", f"o{o}") for n, o in zip(nodes.tolist(), objects.tolist(), strict=True)
    )
