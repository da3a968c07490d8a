"""Pools to test on, and a checker and naive solvers that share no code with the planner."""

import itertools
import random
from collections import Counter
from fractions import Fraction

from nearcopy.disks import Disk


def pool(shapes, clients):
    disks = [Disk(f"d{i:03}", storage, load) for i, (storage, load) in enumerate(shapes)]
    return disks, {f"o{i:04}": count for i, count in enumerate(clients)}


def shared_out(rng, total, count):
    """``count`` positive numbers that add up to ``total``."""
    cuts = [0, *sorted(rng.sample(range(1, total), count - 1)), total]
    return [high - low for low, high in itertools.pairwise(cuts)]


def uniform_pool(seed, disks=8, storage=6, ratio=30, spare_slots=False):
    """One load per slot, demand within the load, and objects within the slots."""
    rng = random.Random(seed)
    per_slot, least = rng.randint(1, ratio), rng.randint(1, storage)
    sizes = [rng.randint(least, storage) if seed % 2 else least for _ in range(rng.randint(1, disks))]
    objects = sum(sizes) - (len(sizes) - 1 if spare_slots else rng.choice([0, 0, rng.randrange(sum(sizes))]))
    total = per_slot * sum(sizes)
    clients = shared_out(rng, rng.choice([total, total, rng.randint(objects, total)]), objects)
    return pool([(size, size * per_slot) for size in sizes], clients)


def mixed_pool(seed, disks=5, storage=4, load=60):
    """Anything: disks with no storage or load, unwanted objects, and too many objects or clients."""
    rng = random.Random(seed)
    shapes = [(rng.randint(0, storage), rng.randint(0, load)) for _ in range(rng.randint(1, disks))]
    objects = rng.randint(1, sum(size for size, _ in shapes) + 2)
    mean = rng.uniform(0.7, 1.4) * (1 + sum(load for _, load in shapes)) / objects
    return pool(shapes, [round(rng.expovariate(1 / mean)) for _ in range(objects)])


def check(disks, demand, result):
    rows = list(result.plan)
    assert len(copies(result.plan)) == len(rows)
    slots, load, served = Counter(), Counter(), Counter()
    for disk, name, clients in rows:
        assert clients >= 0
        slots[disk] += 1
        load[disk] += clients
        served[name] += clients
    assert set(slots) <= {disk.name for disk in disks}
    assert all(slots[disk.name] <= disk.storage and load[disk.name] <= disk.load for disk in disks)
    assert all(clients <= demand.get(name, 0) for name, clients in served.items())
    assert served.total() == result.served <= result.upper_bound <= result.demand == sum(demand.values())
    assert result.served >= (result.guarantee or 0) * result.demand - 1e-9
    return result.served


def copies(plan):
    return {(disk, name) for disk, name, _ in plan}


def naive_sliding_window(disks, demand):
    """Section 2 as written: sort again, and slide from the far left, for every disk."""
    left, rows = {name: count for name, count in demand.items() if count}, []
    working = [disk for disk in disks if disk.storage and disk.load]
    for disk in sorted(
        working, key=lambda disk: (Fraction(disk.load, disk.storage), disk.storage, disk.name)
    ):
        line, window, spare = sorted(left, key=lambda name: (left[name], name)), [], disk.load
        for end in range(1, len(line) + 1):
            window = line[max(0, end - disk.storage) : end]
            if sum(left[name] for name in window) >= disk.load:
                break
        for name in window:
            clients = min(left[name], spare)
            rows.append((disk.name, name, clients))
            spare -= clients
            left[name] -= clients
            if not left[name]:
                del left[name]
    return sorted(rows)


def least_cut(disks, demand, layout):
    """The most that (disk, object) copies can serve, by trying every set of disks as the cut."""
    return min(
        sum(disk.load for disk in inside)
        + sum(
            demand.get(name, 0) for name in {o for d, o in layout if all(d != disk.name for disk in inside)}
        )
        for size in range(len(disks) + 1)
        for inside in itertools.combinations(disks, size)
    )


def brute_force(disks, demand):
    choices = [itertools.combinations(demand, min(disk.storage, len(demand))) for disk in disks]
    return max(
        least_cut(disks, demand, [(d.name, o) for d, names in zip(disks, held, strict=True) for o in names])
        for held in itertools.product(*choices)
    )
