"""What no plan can exceed, and what Sliding-Window is sure to reach."""

import math

import numpy as np

from nearcopy.disks.problem import PoolProblem


def upper_bound(problem: PoolProblem) -> int:
    """Clients that no plan can exceed.

    Split the disks in two. Some serve at most their load. The rest serve at most one piece of demand a
    slot, and no piece is larger than the largest load. Any split gives a bound; the best of those
    that part the disks by load per slot is returned.
    """
    disks = problem.working_disks()
    total = int(problem.demand.sum())
    if not len(disks) or not total:
        return 0
    # Floats cannot overflow, and are exact up to the total demand, past which a bound is of no use.
    load = np.concatenate([[0], problem.load[disks].astype(float).cumsum()])
    slots = np.concatenate([problem.storage[disks][::-1].astype(float).cumsum()[::-1], [0]])
    largest = problem.load[disks].max()
    smallest = np.append(problem.demand, 0)  # in the end, [i] is the sum of the i smallest remainders
    smallest %= largest
    smallest.sort()
    np.cumsum(smallest, out=smallest)
    full = np.minimum(slots, (total - smallest[-1]) // largest)
    left_out = np.maximum(len(problem.demand) - (slots - full), 0).astype(np.int64)
    pieces = full * largest + (smallest[-1] - smallest[left_out])
    return int(min((load + pieces).min(), total))


def worst_case(storage: int) -> float:
    """Theorem 3.5: the share that Sliding-Window serves, where the smallest disk has ``storage`` slots."""
    return 1 - 1 / (1 + math.sqrt(storage)) ** 2


def guarantee(problem: PoolProblem) -> float | None:
    """The share of demand that Sliding-Window is proven to serve, or None where the proof does not apply."""
    disks = problem.working_disks()
    applies = (
        len(disks)
        and problem.has_uniform_ratio()
        and int(problem.demand.sum()) <= sum(problem.load[disks].tolist())
        and int(np.count_nonzero(problem.demand)) <= problem.slots()
    )
    return worst_case(int(problem.storage[disks].min())) if applies else None
