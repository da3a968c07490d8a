"""The paper's algorithm: copy a group's first or last unit into its interior, the best net gain first.

A copy lengthens every group that covers its place, so it goes where the fewest do. Other groups that read
the old copy change to the new one if that shortens them. If all change, the step is a move: it takes no
room, and shortens the groups that covered the old place. Moves go before copies.
"""

import heapq
from typing import NamedTuple

import numpy as np

from nearcopy.arrays import Ints
from nearcopy.jit import kernel
from nearcopy.layout.groups import Lists
from nearcopy.layout.line import EMPTY, Line, copies_before, put, rebind, spread_out
from nearcopy.layout.spans import stretches

_MAX_WORK = 400_000_000
_MAX_ROUNDS = 40
_REACH = 256  # cells searched for the least overlap


class _CopyStep(NamedTuple):
    """Steps compare by their fields in this order, and the greatest is the best."""

    is_move: bool
    gain: int  # in total span
    source: int
    target: int


def copy_and_move(groups: Lists, order: Ints, budget: int) -> Ints:
    """An order of the units that groups use, within ``budget`` slots, whose total span is no greater.

    Each round opens new empty cells, binds each group to its shortest stretch and drops unread copies.
    """
    work = 0
    for _ in range(_MAX_ROUNDS):
        found = stretches(groups, order)
        line = spread_out(groups, order, found.slots)
        line.work[0] = work + 32 * len(groups.items)  # roughly what the two lines above took
        gain = _take_steps(line, budget - int(np.count_nonzero(line.units != EMPTY)), _MAX_WORK)
        order, work = line.units[line.units != EMPTY], int(line.work[0])
        if gain * 10_000 <= found.total or work >= _MAX_WORK:
            break
    return order


@kernel
def _take_steps(line: Line, room: int, max_work: int) -> int:
    """Take steps until none gains, and return the gain. An *end* is 2 × group, plus 1 for its last unit.

    A step changes the gains of all groups that cover either place. Those whose own members changed are
    looked at anew; the rest are checked as they come off the heap.
    """
    heap = [(0, 0, 0) for _ in range(0)]
    stale, total = list(range(2 * len(line.ends))), 0
    queued = np.zeros(2 * len(line.ends), np.bool_)
    while line.work[0] < max_work:
        if stale:
            end, popped = stale.pop(), False
            if queued[end]:
                continue
        elif heap:
            end, popped = heapq.heappop(heap)[2], True
            queued[end] = False
        else:
            break
        step = _best_step(line, end, room > 0)
        if step.gain <= 0:
            continue
        entry = (0 if step.is_move else 1, -step.gain, end)
        if not popped or (len(heap) > 0 and entry > heap[0]):
            heapq.heappush(heap, entry)
            queued[end] = True
            continue
        for group in _take(line, step):
            stale.append(2 * group)
            stale.append(2 * group + 1)
        total += step.gain
        room -= 0 if step.is_move else 1
    return total


@kernel
def _best_step(line: Line, end: int, may_copy: bool) -> _CopyStep:
    """Try two places: the empty cell nearest to the rest of the group, and the one that fewest cover."""
    first, second, penultimate, last = line.ends[end // 2]
    best = _CopyStep(False, 0, 0, 0)
    if first == last:
        return best
    source, start, stop, direction = (last, penultimate, first, -1) if end % 2 else (first, second, last, 1)
    nearest = quietest = -1
    cell = start
    for _ in range(min(abs(stop - start), _REACH)):
        cell += direction
        if line.units[cell] == EMPTY:
            nearest = cell if nearest < 0 else nearest
            quietest = cell if quietest < 0 or line.overlaps[cell] < line.overlaps[quietest] else quietest
    line.work[0] += abs(cell - start) // 4
    if nearest < 0 and line.units[start - direction] == EMPTY:  # A pair has no interior.
        nearest = quietest = start - direction
    if nearest >= 0:
        best = _appraise(line, source, nearest, may_copy)
    if quietest != nearest:
        other = _appraise(line, source, quietest, may_copy)
        if other.gain > 0 and (other.is_move, other.gain) > (best.is_move, best.gain):
            best = other
    return best


@kernel
def _appraise(line: Line, source: int, target: int, may_copy: bool) -> _CopyStep:
    """The exact gain of moving the copy at ``source`` if that is above 0, or else of copying it."""
    unit = line.units[source]
    copy_gain = -int(line.overlaps[target])
    move_gain = copy_gain + line.overlaps[source]
    for member in line.members.items[line.members.starts[unit] : line.members.starts[unit + 1]]:
        line.work[0] += 1
        if line.bound[member] == source:
            saving, covers_source = _saving(line, line.owners[member], source, target)
            copy_gain += max(saving, 0)
            move_gain += saving - (0 if covers_source else 1)
    if move_gain > 0:
        return _CopyStep(True, move_gain, source, target)
    return _CopyStep(False, copy_gain if may_copy else 0, source, target)


@kernel
def _saving(line: Line, group: int, source: int, target: int) -> tuple[int, bool]:
    """What a group saves by changing to a copy at ``target``, and whether it still covers ``source``.

    Both spans are counted as if the new copy were in place, and the old one too.
    """
    first, last = line.ends[group, 0], line.ends[group, 3]
    new_first = min(line.ends[group, 1] if source == first else first, target)
    new_last = max(line.ends[group, 2] if source == last else last, target)
    saving = 0 if first <= target <= last else -1
    if new_first != first:
        saving += copies_before(line.counts, new_first) - copies_before(line.counts, first)
    if new_last != last:
        saving += copies_before(line.counts, last + 1) - copies_before(line.counts, new_last + 1)
    line.work[0] += 2
    return saving, new_first <= source <= new_last


@kernel
def _take(line: Line, step: _CopyStep) -> list[int]:
    """Carry out a step, and return the groups that changed to the new copy."""
    unit, changed = line.units[step.source], []
    for member in line.members.items[line.members.starts[unit] : line.members.starts[unit + 1]]:
        group = line.owners[member]
        if line.bound[member] == step.source and (
            step.is_move or _saving(line, group, step.source, step.target)[0] > 0
        ):
            rebind(line, member, step.target)
            changed.append(group)
    put(line, step.target, unit)
    if step.is_move:
        put(line, step.source, EMPTY)
    return changed
