"""Workloads to test on, and a checker that shares no code with the planner."""

from collections import Counter

import numpy as np
import pytest

from nearcopy.volumes import LatencyMatrix


def workload(seed, sources=6, sites=5, requests=60, fill=0.9):
    """Places on a plane, with skewed sources and capacities. Odd seeds have whole latencies, with ties."""
    random = np.random.default_rng(seed)
    points = random.uniform(0, 20, (max(sources, sites), 2))
    values = np.linalg.norm(points[:sources, None] - points[:sites], axis=2)
    names = [f"p{i}" for i in range(len(points))]
    latency = LatencyMatrix(names[:sources], names[:sites], values.round() if seed % 2 else values)
    askers = random.choice(latency.sources, requests, p=random.dirichlet(np.ones(sources))).tolist()
    sizes = random.integers(1, 50, requests)
    capacity = random.multinomial(round(sizes.sum() / fill), random.dirichlet(np.ones(sites))).tolist()
    arrivals = [(f"r{i}", askers[i], int(sizes[i])) for i in range(requests)]
    return dict(zip(latency.targets, capacity, strict=True)), latency, arrivals


def between(latency, source, site):
    return latency.values[latency.sources.index(source), latency.targets.index(site)]


def check(sites, latency, requests, placement):
    sources, given, used, cost = {name: source for name, source, _ in requests}, Counter(), Counter(), 0
    for request, site, size in placement.parts:
        assert size > 0
        given[request] += size
        used[site] += size
        cost += size * between(latency, sources[request], site)
    assert given == Counter({name: size for name, _, size in requests})
    assert all(size <= sites[site] for site, size in used.items())
    assert placement.cost == pytest.approx(cost)
    return cost
