"""Each group's shortest stretch: the shortest run of slots that holds a copy of each of its units."""

from typing import NamedTuple

import numpy as np

from nearcopy.arrays import Ints
from nearcopy.jit import kernel
from nearcopy.layout.groups import Lists

_FAR = 1 << 61


class Stretches(NamedTuple):
    lengths: Ints  # per group
    slots: Ints  # per member of a group: the copy in the stretch that serves it

    @property
    def total(self) -> int:
        return int(self.lengths.sum())


def stretches(groups: Lists, order: Ints, sizes: Ints | None = None) -> Stretches:
    """``order`` holds each slot's unit. Lengths count slots, or bytes if the units' ``sizes`` are given."""
    copies = Lists.of_indices(order, int(order.max(initial=-1)) + 1)
    offsets = np.arange(len(order) + 1) if sizes is None else np.concatenate([[0], sizes[order].cumsum()])
    found = Stretches(np.empty(groups.size, np.int64), np.empty(len(groups.items), np.int64))
    _find_all(groups, copies, offsets, found)
    return found


@kernel
def _find_all(groups: Lists, copies: Lists, offsets: Ints, found: Stretches) -> None:
    """Any stretch holds a copy of the group's rarest unit, so only the places of those need a look."""
    for group in range(len(groups.starts) - 1):
        begin, end = groups.starts[group], groups.starts[group + 1]
        units = groups.items[begin:end]
        rarest, fewest, floor = 0, _FAR, 0
        for unit in units:
            slot, count = copies.items[copies.starts[unit]], copies.starts[unit + 1] - copies.starts[unit]
            floor += offsets[slot + 1] - offsets[slot]
            if count < fewest:
                rarest, fewest = unit, count
        best = _FAR
        left, right = np.empty(len(units), np.int64), np.empty(len(units), np.int64)
        for anchor in copies.items[copies.starts[rarest] : copies.starts[rarest + 1]]:
            if best > floor and _nearest_copies(units, copies, offsets, anchor, best, left, right):
                length, first = _shortest_around(offsets, anchor, left, right)
                if length < best:
                    best = length
                    for i in range(len(units)):
                        found.slots[begin + i] = left[i] if left[i] >= first else right[i]
        found.lengths[group] = best


@kernel
def _nearest_copies(
    units: Ints, copies: Lists, offsets: Ints, anchor: int, best: int, left: Ints, right: Ints
) -> bool:
    """Find each unit's nearest copy on either side, or -1. False if one is too far to beat ``best``."""
    for i, unit in enumerate(units):
        slots = copies.items[copies.starts[unit] : copies.starts[unit + 1]]
        at = np.searchsorted(slots, anchor + 1)
        left[i], right[i] = slots[at - 1] if at else -1, slots[at] if at < len(slots) else -1
        near_left = left[i] >= 0 and offsets[anchor + 1] - offsets[left[i]] < best
        if not near_left and not (right[i] >= 0 and offsets[right[i] + 1] - offsets[anchor] < best):
            return False
    return True


@kernel
def _shortest_around(offsets: Ints, anchor: int, left: Ints, right: Ints) -> tuple[int, int]:
    """The length and first slot of the best stretch. Each unit given up on the left is taken on the right."""
    best, first, last = _FAR, 0, anchor
    for i in np.argsort(left):
        if left[i] >= 0 and offsets[last + 1] - offsets[left[i]] < best:
            best, first = offsets[last + 1] - offsets[left[i]], left[i]
        if right[i] < 0:
            break
        last = max(last, right[i])
    return best, first
