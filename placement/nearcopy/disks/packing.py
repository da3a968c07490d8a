"""A second plan for pools that are short of slots: fill each disk exactly, and split few objects.

Sliding-Window splits an object on nearly every disk, and each split takes the slot of another object.
Here a disk takes the most wanted object, and then in each slot the largest that still leaves room for the
smallest in the other slots. Only an object that does not fit beside the smallest is split.
"""

import heapq
from typing import NamedTuple

import numpy as np

from nearcopy.arrays import Ints
from nearcopy.disks.problem import DiskCopies, PoolProblem
from nearcopy.disks.sliding_window import line_of
from nearcopy.jit import kernel

_TRIES = 10


class _Line(NamedTuple):
    """Objects by rising demand, from place 1 on. Places 0 and the last are never taken."""

    objects: Ints
    sizes: Ints
    below: Ints  # per place: itself if not yet taken, else a place nearer to the next one down that is not
    above: Ints


def pack(problem: PoolProblem) -> DiskCopies:
    """The best of a few packings, which leave out more or fewer of the least wanted objects."""
    disks, (objects, sizes) = problem.working_disks(), line_of(problem.demand)
    best, too_few, enough = DiskCopies.idle(disks[:0], disks[:0]), -1, None
    left_out = max(0, len(objects) - problem.slots())
    for _ in range(_TRIES if len(disks) and len(objects) else 0):
        copies, unplaced = _packed(problem, disks, objects, sizes, left_out)
        best = copies if copies.served > best.served else best
        too_few, enough = (left_out, enough) if unplaced else (too_few, left_out)
        left_out = left_out + unplaced if enough is None else (too_few + enough) // 2
        if left_out <= too_few or left_out >= len(objects):
            break
    return best


def _packed(
    problem: PoolProblem, disks: Ints, objects: Ints, sizes: Ints, left_out: int
) -> tuple[DiskCopies, int]:
    # The disks that can take the largest piece beside the smallest objects come first.
    headroom = problem.load[disks] - (problem.storage[disks] - 1.0) * sizes[left_out]
    disks = disks[np.argsort(-headroom, kind="stable")]
    places = np.arange(len(objects) - left_out + 2)
    line = _Line(np.pad(objects[left_out:], 1), np.pad(sizes[left_out:], 1), places, places.copy())
    worthless = int(sizes[left_out - 1]) if left_out else 0
    *copies, unplaced = _fill(disks, problem.storage[disks], problem.load[disks], line, worthless)
    return DiskCopies(*copies), unplaced


@kernel
def _fill(
    disks: Ints, storage: Ints, load: Ints, line: _Line, worthless: int
) -> tuple[Ints, Ints, Ints, int]:
    """The copies, and how many objects are left. A remainder of up to ``worthless`` is given up."""
    last = len(line.sizes) - 1
    copies, smallest = np.empty((3, last + len(disks)), np.int64), np.zeros(last + 1, np.int64)
    remainders = [(0, 0) for _ in range(0)]  # (-size, object), so that the largest comes first
    count, waiting = 0, last - 1
    for j in range(len(disks)):
        spare, put_back = load[j], (0, 0)
        slots = _reserve(line, min(storage[j], waiting + len(remainders)), spare, smallest)
        for others in range(slots - 1, -1, -1):
            room = spare - smallest[others]
            limit = 1 << 62 if others == slots - 1 else room
            place = _find(line.below, int(np.searchsorted(line.sizes[:last], limit, "right")) - 1)
            if (
                remainders
                and line.sizes[place] <= -remainders[0][0]
                and (-remainders[0][0] <= limit or not place)
            ):
                negated, item = heapq.heappop(remainders)
                size = -negated
            elif place:
                item, size, waiting = line.objects[place], line.sizes[place], waiting - 1
                line.below[place], line.above[place] = place - 1, place + 1
            else:
                break
            clients = min(size, room)
            copies[0, count], copies[1, count], copies[2, count] = disks[j], item, clients
            count, spare = count + 1, spare - clients
            if size - clients > worthless:
                put_back = (clients - size, item)
            if not spare:
                break
        if put_back[0]:
            heapq.heappush(remainders, put_back)
    return copies[0, :count], copies[1, :count], copies[2, :count], waiting + len(remainders)


@kernel
def _reserve(line: _Line, slots: int, load: int, smallest: Ints) -> int:
    """How many of the slots the load can use. Sets ``smallest[i]`` to the sum of the i smallest objects."""
    place = 0
    for others in range(1, slots):
        place = _find(line.above, min(place + 1, len(line.sizes) - 1))
        smallest[others] = smallest[others - 1] + line.sizes[place]
        if smallest[others] >= load:
            return others
    return slots


@kernel
def _find(links: Ints, place: int) -> int:
    while links[place] != place:
        links[place] = links[links[place]]
        place = links[place]
    return place
