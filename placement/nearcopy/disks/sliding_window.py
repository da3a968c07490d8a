"""Sliding-Window (Shachnai and Tamir) in O((N + M) log(N + M)), after Golubchik et al., Appendix B.

Objects stand in a line, by rising unserved demand. Each disk takes the first window of at most
``storage`` objects that fills its load, or else the last window. What is left of the window's last
object goes back into the line.

Disks come by rising load per slot. So an object that one window has passed over is too small to end
a later window, and the right edge never moves back. The paper keeps the line in a search tree. Here
what lies behind the edge is a stack, and the remainders wait in a heap until a window reaches them.
"""

import heapq

import numpy as np

from nearcopy.arrays import Ints, pair_keys
from nearcopy.disks.problem import DiskCopies, PoolProblem
from nearcopy.jit import kernel


def sliding_window(problem: PoolProblem) -> DiskCopies:
    disks = problem.working_disks()
    return DiskCopies(*_fill(disks, problem.storage[disks], problem.load[disks], *line_of(problem.demand)))


def line_of(demand: Ints) -> tuple[Ints, Ints]:
    """The objects that are wanted and their demand, by rising demand and then id."""
    unwanted = len(demand) - np.count_nonzero(demand)
    if demand.max(initial=0) < 1 << 31:  # Sorting both in one word is many times faster than an argsort.
        objects = np.arange(len(demand))
        keys = pair_keys(demand, objects)
        keys.sort()
        np.bitwise_and(keys, 0xFFFFFFFF, out=objects)
        keys >>= 32
        return objects[unwanted:], keys[unwanted:]
    objects = np.argsort(demand, kind="stable")[unwanted:]
    return objects, demand[objects]


@kernel
def _fill(disks: Ints, storage: Ints, load: Ints, objects: Ints, sizes: Ints) -> tuple[Ints, Ints, Ints]:
    """``objects`` and ``sizes`` are the line: [0, top) is the stack, and [edge, end) is yet unseen."""
    copies = np.empty((3, len(objects) + len(disks)), np.int64)
    remainders = [(0, 0) for _ in range(0)]  # (-size, -object), so that the largest comes first
    count = top = edge = 0
    for j in range(len(disks)):
        left, top = _open_window(objects, sizes, top, remainders, storage[j])
        total = sizes[left:top].sum()
        while total < load[j] and edge < len(objects):
            objects[top], sizes[top] = objects[edge], sizes[edge]
            total += sizes[top]
            top, edge = top + 1, edge + 1
            if top - left > storage[j]:
                total -= sizes[left]
                left += 1
        spare = load[j]
        for i in range(left, top):
            clients = min(sizes[i], spare)
            spare -= clients
            if clients:
                copies[0, count], copies[1, count], copies[2, count] = disks[j], objects[i], clients
                count += 1
            if clients < sizes[i]:
                heapq.heappush(remainders, (clients - sizes[i], -objects[i]))
        top = left
    return copies[0, :count], copies[1, :count], copies[2, :count]


@kernel
def _open_window(
    objects: Ints, sizes: Ints, top: int, remainders: list[tuple[int, int]], width: int
) -> tuple[int, int]:
    """Put the ``width`` largest objects behind the edge on top of the stack, in order. Return their range."""
    window = []
    for _ in range(min(width, top + len(remainders))):
        if top == 0 or (len(remainders) > 0 and remainders[0] < (-sizes[top - 1], -objects[top - 1])):
            window.append(heapq.heappop(remainders))
        else:
            top -= 1
            window.append((-sizes[top], -objects[top]))
    end = top + len(window)
    for i, (size, item) in enumerate(window):
        sizes[end - 1 - i], objects[end - 1 - i] = -size, -item
    return top, end
