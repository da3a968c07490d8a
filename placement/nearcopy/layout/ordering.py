"""Ordering units, one copy each, so that those of a group lie close."""

import math

import numpy as np

from nearcopy.arrays import Floats, Ints
from nearcopy.jit import kernel
from nearcopy.layout.groups import Lists

_SMOOTHING_ROUNDS = 24


def line_up(groups: Lists, units: int) -> Ints:
    """The units in order: a breadth-first sweep from one end of each connected set, then smoothed.

    Every unit must be in a group.
    """
    users = groups.inverted(units)
    counts = np.diff(users.starts)
    # A unit that nearly every group uses says nothing of which groups are near, and would end the sweep
    # in one step.
    ordinary = max(32, 8 * int(np.median(counts[groups.items])))
    order = _sweep(groups, users, ordinary)
    best, least = order, math.inf
    for _ in range(_SMOOTHING_ROUNDS):
        total, pull = _pull(groups, order, counts)
        if total < least:
            best, least = order, total
        smoother = order[np.argsort(pull[order], kind="stable")]
        if np.array_equal(smoother, order):
            break
        order = smoother
    return best


@kernel
def _sweep(groups: Lists, users: Lists, ordinary: int) -> Ints:
    """Each search starts from the group that the one before reached last, which lies at an end."""
    group_count, unit_count = len(groups.starts) - 1, len(users.starts) - 1
    group_marks, unit_marks = np.zeros(group_count, np.int64), np.zeros(unit_count, np.int64)
    queue, order = np.empty(group_count, np.int64), np.empty(unit_count, np.int64)
    placed = 0
    for seed in range(group_count):
        if group_marks[seed]:
            continue
        start, end = seed, placed
        for mark in (1, 2, 3):
            queue[0], group_marks[start] = start, mark
            done, count, end = 0, 1, placed
            while done < count:
                group = queue[done]
                done += 1
                for unit in groups.items[groups.starts[group] : groups.starts[group + 1]]:
                    if unit_marks[unit] >= mark:
                        continue
                    unit_marks[unit], order[end] = mark, unit
                    end += 1
                    if users.starts[unit + 1] - users.starts[unit] <= ordinary:
                        for other in users.items[users.starts[unit] : users.starts[unit + 1]]:
                            if group_marks[other] < mark:
                                group_marks[other], queue[count] = mark, other
                                count += 1
            start = queue[count - 1]
        placed = end
    return order


@kernel
def _pull(groups: Lists, order: Ints, counts: Ints) -> tuple[int, Floats]:
    """The total span, and for each unit the mean of its groups' centres."""
    slots, pull, total = np.empty(len(order), np.int64), np.zeros(len(order)), 0
    for slot, unit in enumerate(order):
        slots[unit] = slot
    for group in range(len(groups.starts) - 1):
        units = groups.items[groups.starts[group] : groups.starts[group + 1]]
        first, last, centre = len(order), 0, 0.0
        for unit in units:
            first, last, centre = min(first, slots[unit]), max(last, slots[unit]), centre + slots[unit]
        total += last - first + 1
        for unit in units:
            pull[unit] += centre / len(units) / counts[unit]
    return total, pull
