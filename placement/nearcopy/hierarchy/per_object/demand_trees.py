"""Each object's tree of demand, kept by the worker that owns the object.

An entry is a vertex under which the object is requested, or at which a rule or a previous
plan gives it a reason to be. Memory follows the demand rows, never nodes × objects.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nearcopy.arrays import Flags, Ids, Ints
from nearcopy.hierarchy.problem.seeded_random import uniform
from nearcopy.hierarchy.problem.tables import Copies, Rows, take
from nearcopy.hierarchy.problem.tree_arrays import DEPTHS, TreeArrays, nodes_of
from nearcopy.jit import kernel

# What putting a copy at an entry means.
NEW = 0  # a move
HELD = 1  # the previous plan has it already
BLOCKED = 2  # not allowed
PINNED = 3  # required

DITHER_RANGE = 256
_DITHER_SEED = 3


class Forest(NamedTuple):
    objects: Ids  # ascending
    start: Ints  # the entries of objects[i] are start[i] to start[i + 1] - 1, in preorder
    vertex: Ids
    requests: Ints  # at or under the vertex
    mark: NDArray[np.uint8]
    dither: NDArray[np.int8]  # a fixed random number, to break ties between entries


def forest_of(tree: TreeArrays, rows: Rows) -> Forest:
    """The objects' trees of demand. Repeated rows add up. A row may name a group, or have no requests."""
    if (rows.vertex[1:] < rows.vertex[:-1]).any():
        narrow = np.min_scalar_type(len(tree.parent))  # NumPy sorts up to 16 bits in linear time.
        rows = take(rows, np.argsort(rows.vertex.astype(narrow), kind="stable"))
    least, most = (int(rows.object.min()), int(rows.object.max())) if len(rows.object) else (0, 0)
    return _build_forest(tree, *_by_object(rows, least, most))


def rows_of(tree: TreeArrays, forest: Forest, chosen: Flags) -> Rows:
    """The demand of the chosen objects of the forest, by object and then node."""
    lengths = np.diff(forest.start)
    entries = Rows(forest.vertex, forest.objects.repeat(lengths), forest.requests)
    return take(entries, chosen.repeat(lengths) & nodes_of(tree)[forest.vertex] & (forest.requests > 0))


@kernel
def _by_object(rows: Rows, least: int, most: int) -> tuple[Ids, Ints, Ids, Ints]:
    """The objects, where the rows of each start, and the rows' vertices and requests in a counting sort."""
    cursor = np.zeros(most - least + 1, np.int64)
    for item in rows.object:
        cursor[item - least] += 1
    objects, first, count = np.empty(len(cursor), np.int32), np.zeros(len(cursor) + 1, np.int64), 0
    for offset, length in enumerate(cursor):
        cursor[offset] = first[count]
        if length:
            objects[count], first[count + 1] = least + offset, first[count] + length
            count += 1
    vertex, requests = np.empty(len(rows.object), np.int32), np.empty(len(rows.object), np.int64)
    for row, item in enumerate(rows.object):
        place = cursor[item - least]
        vertex[place], requests[place], cursor[item - least] = rows.vertex[row], rows.requests[row], place + 1
    return objects[:count].copy(), first[: count + 1].copy(), vertex, requests


@kernel
def _build_forest(tree: TreeArrays, objects: Ids, first: Ints, row_vertex: Ids, row_requests: Ints) -> Forest:
    """The forest of rows sorted by object and vertex: an entry for each row and each of its ancestors."""
    start = np.zeros(len(first), np.int64)
    for i in range(len(objects)):
        last, entries = -1, 0
        for row in range(first[i], first[i + 1]):
            entries += _new_ancestors(tree.parent, row_vertex[row], last)
            last = row_vertex[row]
        start[i + 1] = start[i] + entries
    vertex, requests = np.empty(start[-1], np.int32), np.zeros(start[-1], np.int64)
    dither = np.empty(start[-1], np.int8)
    under = np.zeros(DEPTHS, np.int64)
    for i, item in enumerate(objects):
        last, entry = -1, start[i] - 1
        for row in range(first[i], first[i + 1]):
            above = row_vertex[row]
            fresh = _new_ancestors(tree.parent, above, last)
            last = above
            for offset in range(fresh, 0, -1):
                vertex[entry + offset], above = above, tree.parent[above]
            entry += fresh
            requests[entry] += row_requests[row]
        for entry in range(start[i + 1] - 1, start[i] - 1, -1):
            depth = tree.depth[vertex[entry]]
            requests[entry] += under[depth + 1]
            under[depth + 1] = 0
            under[depth] += requests[entry]
            dither[entry] = int(uniform(_DITHER_SEED, item, vertex[entry]) * DITHER_RANGE) - DITHER_RANGE // 2
        under[0] = 0
    return Forest(objects, start, vertex, requests, np.zeros(start[-1], np.uint8), dither)


@kernel
def _new_ancestors(parent: Ids, vertex: int, last: int) -> int:
    """How many of ``vertex`` and its ancestors have no entry yet: in preorder, those past ``last``."""
    count = 0
    while vertex > last:
        vertex, count = parent[vertex], count + 1
    return count


def entries_of(forest: Forest, copies: Copies) -> Ints:
    """The entry of each copy, which must have one."""
    return _entries_of(forest, copies) if len(copies.object) else np.empty(0, np.int64)


@kernel
def _entries_of(forest: Forest, copies: Copies) -> Ints:
    entries = np.empty(len(copies.object), np.int64)
    for i, item in enumerate(copies.object):
        index = np.searchsorted(forest.objects, item)
        low, high = forest.start[index], forest.start[index + 1]
        entries[i] = low + np.searchsorted(forest.vertex[low:high], copies.vertex[i])
    return entries


@kernel
def missed(tree: TreeArrays, forest: Forest, copies: Copies) -> Ints:
    """Per vertex, the requests that find no copy under it. ``copies`` is sorted by object, then vertex."""
    leaving = np.zeros(len(tree.parent), np.int64)
    copy, count = 0, len(copies.object)
    for i, item in enumerate(forest.objects):
        while copy < count and copies.object[copy] < item:
            copy += 1
        holder = -1  # the first at or after the entry's vertex, in preorder
        for entry in range(np.uint64(forest.start[i]), np.uint64(forest.start[i + 1])):
            vertex = np.uint32(forest.vertex[entry])
            while holder < vertex:
                more = copy < count and copies.object[copy] == item
                holder, copy = copies.vertex[copy] if more else len(leaving), copy + more
            leaving[vertex] += forest.requests[entry] * (holder >= tree.end[vertex])
    return leaving
