"""Volumes: `python benchmarks/volumes.py quality | fills | scale [--latency MATRIX]`.

Without a latency matrix, places are drawn on a plane. Times are of the library call, with the requests in
memory and the kernels compiled.
"""

import argparse
import time

import numpy as np

from nearcopy.formats.latency import read_latency_matrix
from nearcopy.volumes import LatencyMatrix, optimum, place

# How the sources' shares of the requests, and the sites' shares of the capacity, are drawn.
SKEWS = {
    "zipf": lambda random, count: random.permutation(1 / np.arange(1, count + 1)),
    "exponential": lambda random, count: random.exponential(size=count),
    "lognormal": lambda random, count: random.lognormal(0, 0.75, count),
}


def plane(count):
    points = np.random.default_rng(0).uniform(0, 200, (count, 2))
    names = tuple(f"place-{i}" for i in range(count))
    return LatencyMatrix(names, names, np.linalg.norm(points[:, None] - points, axis=2))


def workload(latency, seed, skew="zipf", fill=0.9, requests=5000):
    random = np.random.default_rng(seed)
    shares, room = (SKEWS[skew](random, len(names)) for names in (latency.sources, latency.targets))
    sources = random.choice(latency.sources, requests, p=shares / shares.sum()).tolist()
    sizes = random.integers(1, 101, requests)
    sites = dict(zip(latency.targets, np.ceil(room / room.sum() * sizes.sum() / fill).tolist(), strict=True))
    return sites, latency, list(zip(map(str, range(requests)), sources, sizes.tolist(), strict=True))


def compare(label, workloads, policies):
    optima = np.array([optimum(*work).cost for work in workloads])
    for name, options in policies.items():
        ratios = [place(*work, **options).cost for work in workloads] / optima
        print(f"{label:<14}{name:<20}mean {ratios.mean():7.3f}  worst {ratios.max():7.3f}", flush=True)


def quality(latency):
    policies = {name: {"policy": name} for name in ("priced", "nearest", "proportional", "uniform")}
    for skew in SKEWS:
        compare(skew, [workload(latency, seed, skew) for seed in range(20)], policies)


def fills(latency):
    for fill in (0.3, 0.5, 0.7, 0.9, 0.99):
        policies = {
            "priced": {},
            "priced, fill known": {"expected_fill": fill},
            "nearest": {"policy": "nearest"},
        }
        compare(f"fill {fill}", [workload(latency, seed, fill=fill) for seed in range(20)], policies)


def scale(_):
    work = workload(plane(100), 0, requests=100_000)
    runs = {
        policy: (place, {"policy": policy}) for policy in ("priced", "nearest", "proportional", "uniform")
    }
    runs |= {method: (optimum, {"method": method}) for method in ("primal-dual", "lp")}
    for label, (planner, options) in runs.items():
        planner(*workload(plane(3), 0, requests=10), **options)
        start = time.perf_counter()
        cost = planner(*work, **options).cost
        print(f"{label:<14}{time.perf_counter() - start:6.2f} s  cost {cost:,.0f}", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (quality, fills, scale)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--latency", type=read_latency_matrix, default=plane(20))
    arguments = parser.parse_args()
    parts[arguments.part](arguments.latency)
