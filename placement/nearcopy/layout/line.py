"""A layout that takes a copy or a move without being rebuilt.

Copies lie in cells, with empty cells between them, so an insertion shifts nothing. Each member of a group
is bound to one copy, and a group's span is the number of copies from its first to its last.
"""

from typing import NamedTuple

import numpy as np

from nearcopy.arrays import Ids, Ints
from nearcopy.jit import kernel
from nearcopy.layout.groups import Lists

EMPTY = -1
_SPACING = 3
_FAR = 1 << 62


class Line(NamedTuple):
    groups: Lists
    owners: Ints  # per member: its group
    members: Lists  # per unit: the members that stand for it
    bound: Ints  # per member: the cell of its copy
    ends: Ints  # per group: its first, second, last but one and last cell; a lone member has no second
    units: Ints  # per cell: the unit, or EMPTY
    overlaps: Ids  # per cell: the groups whose stretch covers it
    counts: Ints  # a Fenwick tree over the cells that are not empty
    work: Ints  # one number: the cells and members looked at so far


def spread_out(groups: Lists, order: Ints, slots: Ints) -> Line:
    """``slots`` binds each member to a slot of ``order``. Copies that no member reads are dropped."""
    used, places = np.unique(slots, return_inverse=True)
    units = np.full((len(used) + 1) * _SPACING, EMPTY)
    units[_SPACING::_SPACING] = order[used]
    units = np.append(units, [EMPTY] * _SPACING)
    bound = (places + 1) * _SPACING
    first, last = (extreme.reduceat(bound, groups.starts[:-1]) for extreme in (np.minimum, np.maximum))
    opened = np.bincount(first, minlength=len(units)) - np.bincount(last + 1, minlength=len(units))
    before, index = np.concatenate([[0], (units != EMPTY).cumsum()]), np.arange(len(units) + 1)
    line = Line(
        groups,
        groups.owners(),
        Lists.of_indices(groups.items, int(groups.items.max()) + 1),
        bound,
        np.empty((groups.size, 4), np.int64),
        units,
        opened.cumsum().astype(np.int32),
        before - before[index & (index - 1)],
        np.zeros(1, np.int64),
    )
    _find_all_ends(line)
    return line


@kernel
def _find_all_ends(line: Line) -> None:
    for group in range(len(line.ends)):
        _find_ends(line, group)


@kernel
def _find_ends(line: Line, group: int) -> None:
    first, second, penultimate, last = _FAR, _FAR, -1, -1
    for cell in line.bound[line.groups.starts[group] : line.groups.starts[group + 1]]:
        first, second = min(first, cell), min(second, max(first, cell))
        penultimate, last = max(penultimate, min(last, cell)), max(last, cell)
    ends = line.ends[group]
    ends[0], ends[1], ends[2], ends[3] = first, second, penultimate, last
    line.work[0] += line.groups.starts[group + 1] - line.groups.starts[group]


@kernel
def copies_before(counts: Ints, cell: int) -> int:
    total = 0
    while cell > 0:
        total += counts[cell]
        cell &= cell - 1
    return total


@kernel
def put(line: Line, cell: int, unit: int) -> None:
    """Fill an empty cell, or empty a full one."""
    line.units[cell], index = unit, cell + 1
    while index < len(line.counts):
        line.counts[index] += -1 if unit == EMPTY else 1
        index += index & -index


@kernel
def rebind(line: Line, member: int, cell: int) -> None:
    """Let a member read another copy. Only the cells that its group gains or loses are touched."""
    group = line.owners[member]
    first, last = line.ends[group, 0], line.ends[group, 3]
    line.bound[member] = cell
    _find_ends(line, group)
    _shift(line, line.ends[group, 0], first)
    _shift(line, last + 1, line.ends[group, 3] + 1)


@kernel
def _shift(line: Line, start: int, stop: int) -> None:
    """One more group covers [start, stop), or one fewer covers [stop, start)."""
    cells = line.overlaps[min(start, stop) : max(start, stop)]
    for i in range(len(cells)):
        cells[i] += 1 if start < stop else -1
    line.work[0] += len(cells) // 16  # This loop runs on vectors.
