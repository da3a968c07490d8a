"""Which children ask for the copies that wait at a group, and how often."""

from typing import NamedTuple

import numpy as np

from nearcopy.arrays import Flags, Ids, Ints, pair_keys, run_starts
from nearcopy.hierarchy.first_plan.bottom_up import Level
from nearcopy.hierarchy.problem.tables import Copies, Rows, concat, positions, take
from nearcopy.hierarchy.problem.tree_arrays import TreeArrays
from nearcopy.jit import inlined, kernel

_NONE = -1


class ChildRequests(NamedTuple):
    copy: Ints
    child: Ids
    requests: Ints


def child_requests(
    tree: TreeArrays, shared: Flags, copies: Copies, level: Level, rows: Rows
) -> ChildRequests:
    """A shared group's managers have kept their children's reports. Any other group's rows are all here."""
    own = np.flatnonzero(~shared[copies.vertex])
    own = own[np.argsort(copies.vertex[own], kind="stable")]
    starts = np.append(run_starts(copies.vertex[own]), len(own))
    first_row = np.searchsorted(rows.vertex, np.arange(len(shared) + 1, dtype=np.int32))
    found = _from_rows(tree, take(copies, own), starts, rows, first_row)
    return concat([found._replace(copy=own[found.copy]), _from_reports(copies, level)])


def _from_reports(copies: Copies, level: Level) -> ChildRequests:
    pairs = positions(level.keys, pair_keys(*copies))
    copy_of = np.full(len(level.keys), _NONE)
    copy_of[pairs[pairs >= 0]] = np.flatnonzero(pairs >= 0)
    reports = np.flatnonzero((copy_of != _NONE)[level.pair])
    return ChildRequests(copy_of[level.pair[reports]], level.child[reports], level.requests[reports])


@kernel
def _from_rows(tree: TreeArrays, copies: Copies, starts: Ints, rows: Rows, first_row: Ints) -> ChildRequests:
    """``starts`` says where each group's copies start. A hash table per group finds each row's copy."""
    most = len(rows.object)  # Only the pages that are written take memory.
    found = ChildRequests(np.empty(most, np.int64), np.empty(most, np.int32), np.empty(most, np.int64))
    latest, count = np.full(len(copies.object), _NONE), 0
    for run in range(len(starts) - 1):
        group, mask = copies.vertex[starts[run]], 7
        while mask < 8 * (starts[run + 1] - starts[run]):
            mask = 2 * mask + 1
        table = np.full(mask + 1, _NONE)  # A slot has an object, above the number of its copy.
        for held in range(starts[run], starts[run + 1]):
            table[_slot_of(table, copies.object[held])] = np.int64(copies.object[held]) << 32 | held
        child = group + 1
        while child < tree.end[group]:
            first = count
            for row in range(np.uint64(first_row[child]), np.uint64(first_row[tree.end[child]])):
                slot = table[_slot_of(table, rows.object[row])]
                if slot != _NONE:
                    copy = np.uint32(slot)
                    if latest[copy] < first:
                        found.copy[count], found.child[count], found.requests[count] = copy, child, 0
                        latest[copy], count = count, count + 1
                    found.requests[np.uint64(latest[copy])] += rows.requests[row]
            child = tree.end[child]
    return ChildRequests(found.copy[:count], found.child[:count], found.requests[:count])


@inlined
def _slot_of(table: Ints, item: int) -> np.uint64:
    """The slot that has the object, or the empty one where it belongs."""
    mask = np.uint64(len(table) - 1)
    slot = np.uint64(item * 0x9E3779B1 >> 11) & mask
    while (table[slot] != _NONE) & (table[slot] >> 32 != item):
        slot = (slot + np.uint64(1)) & mask
    return slot
