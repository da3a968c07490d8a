"""Disk pools: `python benchmarks/disks.py scale | replan | quality | gaps | bound`.

Times are of the library call, with the demand in memory and the kernels compiled.
"""

import argparse
import time

import numpy as np

from nearcopy.disks import Disk, PoolDemand, place, reassign
from nearcopy.experiments.zipf_study import zipf_clients

STORAGE, LOAD = 100, 10_000


def workload(objects):
    """As many objects as slots and as many clients as load, at θ = 0.5, with names in no useful order."""
    disks = [Disk(f"disk-{i:06}", STORAGE, LOAD) for i in range(objects // STORAGE)]
    clients = np.random.default_rng(0).permutation(zipf_clients(objects, 0.5, len(disks) * LOAD))
    return disks, PoolDemand.from_ids([f"{i:08}" for i in range(objects)], np.arange(objects), clients)


def timed(label, planner, *arguments, **options):
    start = time.perf_counter()
    result = planner(*arguments, **options)
    seconds = time.perf_counter() - start
    share = result.served / result.upper_bound
    print(
        f"{label:<44}{seconds:7.2f} s  {share:8.3%} of the bound  {result.moves:>10,} new copies", flush=True
    )
    return seconds


def scale():
    """The two sizes take turns, so that a slow minute of the machine falls on both."""
    pools = {f"{objects:,} objects, Sliding-Window": workload(objects) for objects in (10**6, 10**7)}
    rounds = [[timed(label, place, *pool, improve=False) for label, pool in pools.items()] for _ in range(7)]
    medians = np.median(rounds, axis=0)
    print(f"medians {medians[0]:.2f} s and {medians[1]:.2f} s: {medians[1] / medians[0]:.1f} times as long")
    timed("1,000,000 objects, default", place, *workload(1_000_000))


def replan():
    disks, demand = workload(1_000_000)
    plan = place(disks, demand, improve=False).plan
    noise = np.random.default_rng(1).lognormal(0, 0.2, len(demand))
    drifted = PoolDemand.from_ids(demand.objects, np.arange(len(demand)), (demand.clients * noise).round())
    for label, pool in (("1 % of disks lost", (disks[100:], demand)), ("demand drifts", (disks, drifted))):
        timed(f"{label}, reassign", reassign, *pool, plan)
        timed(f"{label}, replan", place, *pool, previous=plan)


def quality(pools=200):
    shares = {"Sliding-Window": [], "default": []}
    for seed in range(pools):
        random = np.random.default_rng(seed)
        shapes = random.integers((1, 10), (6, 200), (random.integers(2, 9), 2)).tolist()
        disks = [Disk(f"disk-{i}", *shape) for i, shape in enumerate(shapes)]
        slots, load = np.sum(shapes, axis=0)
        weights = random.dirichlet(np.ones(round(slots * random.uniform(0.8, 1.2))))
        demand = {f"{i}": int(n) for i, n in enumerate(weights * load * random.uniform(0.9, 1.1))}
        # Where `exact` runs out of time, its bound stands in for the optimum.
        optimum = place(disks, demand, algorithm="exact", time_limit=5).upper_bound
        for name, found in shares.items():
            found.append(place(disks, demand, improve=name == "default").served / optimum)
    for name, found in shares.items():
        print(
            f"{name:<16}mean {np.mean(found):.2%}  worst {min(found):.2%}  optimal {found.count(1)}/{pools}"
        )


def gaps(count=1000):
    """As many objects as slots, whose Zipf(0.6) demand equals the load."""
    random = np.random.default_rng(0)
    pools = {
        "storage 10, load 200": [(10, 200)] * count,
        "storage 10, load 20,000": [(10, 20_000)] * count,
        "storage 4, load 100": [(4, 100)] * count,
        "(5, 100), (10, 200) and (20, 400)": [(5 << i % 3, 100 << i % 3) for i in range(count)],
        "storage 5 to 15, load 100 to 300": random.integers((5, 100), (16, 301), (count, 2)).tolist(),
        "storage 2 to 20, load 50 to 400": random.integers((2, 50), (21, 401), (count, 2)).tolist(),
    }
    place(
        [Disk(f"{i}", 4, 100) for i in range(8)],
        {f"{i}": int(n) for i, n in enumerate(zipf_clients(32, 0.4, 800))},
    )
    for label, shapes in pools.items():
        disks, (slots, load) = [Disk(f"{i:04}", *s) for i, s in enumerate(shapes)], np.sum(shapes, axis=0)
        demand = {f"{i:05}": clients for i, clients in enumerate(zipf_clients(slots, 0.4, load).tolist())}
        plain, start = place(disks, demand, improve=False), time.perf_counter()
        result = place(disks, demand)
        print(
            f"{label:<36}Sliding-Window {plain.served:,} of {plain.upper_bound:,}; default {result.served:,} "
            f"of {result.upper_bound:,}, {1 - result.served / result.upper_bound:.2%} under it, "
            f"in {time.perf_counter() - start:.1f} s",
            flush=True,
        )


def bound(pools=40):
    """The default's bound beside plans of `exact`, which without improvement does not use that bound."""
    excess = []
    for seed in range(pools):
        random = np.random.default_rng(seed)
        shapes = random.integers((2, 60), (4, 120), (3, 2)).tolist()
        disks, (slots, load) = (
            [Disk(f"{i}", *shape) for i, shape in enumerate(shapes)],
            np.sum(shapes, axis=0),
        )
        demand = {f"{i}": n for i, n in enumerate(zipf_clients(slots, random.uniform(0, 0.6), load).tolist())}
        exact = place(disks, demand, algorithm="exact", improve=False)
        assert exact.served == exact.upper_bound
        excess.append([place(disks, demand, improve=i).upper_bound / exact.served - 1 for i in (False, True)])
    for name, own in zip(("plain", "tightened"), np.transpose(excess), strict=True):
        print(
            f"{name:<10}over the optimum: least {own.min():.2%}, mean {own.mean():.2%}, most {own.max():.2%}"
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (scale, replan, quality, gaps, bound)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    part = parts[parser.parse_args().part]
    place(*workload(1000))
    part()
