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
        while mask < 4 * (starts[run + 1] - starts[run]):
            mask = 2 * mask + 1
        table = np.full(mask + 1, _NONE, np.int32)
        for copy in range(starts[run], starts[run + 1]):
            table[_slot_of(table, copies.object, copies.object[copy])] = copy
        child = group + 1
        while child < tree.end[group]:
            first = count
            for row in range(first_row[child], first_row[tree.end[child]]):
                copy = table[_slot_of(table, copies.object, rows.object[row])]
                if copy != _NONE:
                    if latest[copy] < first:
                        found.copy[count], found.child[count], found.requests[count] = copy, child, 0
                        latest[copy], count = count, count + 1
                    found.requests[latest[copy]] += rows.requests[row]
            child = tree.end[child]
    return ChildRequests(found.copy[:count], found.child[:count], found.requests[:count])


@inlined
def _slot_of(table: Ids, objects: Ids, item: int) -> int:
    """The slot that has the object's copy, or the empty one where it belongs."""
    slot = (item * 0x9E3779B1 >> 11) & (len(table) - 1)
    while table[slot] != _NONE and objects[table[slot]] != item:
        slot = (slot + 1) & (len(table) - 1)
    return slot
