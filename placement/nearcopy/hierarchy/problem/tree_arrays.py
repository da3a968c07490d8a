"""The tree and the objects as kernels see them, and the arithmetic over them."""

import math
from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from nearcopy.arrays import Floats, Ids, Ints
from nearcopy.hierarchy.problem.tables import Copies, sums
from nearcopy.jit import kernel
from nearcopy.model.checks import MAX_DEPTH
from nearcopy.model.topology import Tree

# The length of a kernel's array by depth, with one place to spare below the deepest node.
DEPTHS = MAX_DEPTH + 2
_NO_SIZE = np.iinfo(np.int64).max


class TreeArrays(NamedTuple):
    """All arrays but the last two are per vertex, in the preorder of ``Tree``."""

    parent: Ids
    end: Ids
    depth: Ids
    capacity: Ints
    largest: Ints  # the capacity of the largest node under the vertex
    step: Floats  # the latency that leaving the vertex adds to one fixed-point request
    sizes: Ints  # per object; empty when capacities count objects
    listed: Ids  # ascending: the objects that ``sizes`` is of; empty if it is of all


class SizeTotals(NamedTuple):
    """What the driver must know of the sizes."""

    objects: int
    total: int
    least: int
    divisor: int  # the greatest that all have in common

    @classmethod
    def of(cls, sizes: Ints) -> "SizeTotals":
        # In halves, so that the sum is exact, and so the same however the objects are divided.
        total = (int((sizes >> 32).sum()) << 32) + int((sizes & 0xFFFFFFFF).sum())
        return cls(len(sizes), total, int(sizes.min(initial=_NO_SIZE)), int(np.gcd.reduce(sizes)))

    @classmethod
    def joined(cls, parts: Iterable["SizeTotals"]) -> "SizeTotals":
        objects, totals, least, divisors = zip(*parts, strict=True)
        return cls(sum(objects), sum(totals), min(least), math.gcd(*divisors))

    @property
    def mean(self) -> float:
        return self.total / self.objects if self.objects else 1.0


def arrays_of(tree: Tree, sizes: Ints, shift: int) -> TreeArrays:
    """The arrays of ``tree``, where one request is ``2 ** shift`` fixed-point requests."""
    # Copies, because Numba compiles a kernel again for read-only arrays.
    parent, end, capacity = tree.parent.copy(), tree.end.copy(), tree.capacity.copy()
    step = np.ldexp(tree.miss - tree.latency, -shift)
    largest = largest_in(parent, end, capacity)
    return TreeArrays(
        parent, end, tree.depth.copy(), capacity, largest, step, sizes.copy(), np.empty(0, np.int32)
    )


def unsized_arrays(tree: Tree) -> TreeArrays:
    """The arrays of ``tree``, with no objects' sizes and no fixed point."""
    return arrays_of(tree, np.empty(0, np.int64), 0)


def usable(tree: Tree, sizes: SizeTotals) -> Tree:
    """The tree without the room that no choice of objects can fill, which would loosen the bound."""
    if not sizes.objects:
        return tree
    room = tree.capacity * tree.is_node
    room = (room - room % sizes.divisor) * (room >= sizes.least)
    return tree._replace(capacity=sum_below(tree.parent.copy(), room))


def shift_for(total: float) -> int:
    """The binary shift that leaves the most precision while sums up to ``total`` stay below 2⁶¹."""
    return min(61 - math.frexp(total)[1], 900)


def exact_cost(tree: Tree, missed: Ints | Floats, shift: int) -> float:
    """The cost when ``missed[v]`` fixed-point requests leave each vertex. A whole cost is an exact int."""
    levels, level = np.unique(np.stack([tree.miss, tree.latency]), axis=1, return_inverse=True)
    totals: list[int | Fraction] = [0] * levels.shape[1]
    for index, requests in zip(level.ravel().tolist(), missed.tolist(), strict=True):
        totals[index] += requests if isinstance(requests, int) else Fraction(requests)
    steps = [Fraction(repr(miss)) - Fraction(repr(latency)) for miss, latency in levels.T.tolist()]
    cost = sum(map(Fraction.__mul__, steps, totals), Fraction()) / Fraction(2) ** shift
    return int(cost) if cost.denominator == 1 else float(cost)


def nodes_of(tree: TreeArrays) -> np.ndarray:
    """Which vertices are nodes."""
    is_node: np.ndarray = tree.end == np.arange(1, len(tree.end) + 1)
    return is_node


def sizes_of(tree: TreeArrays, objects: Ids) -> Ints:
    return sizes_if_any(tree, objects) if len(tree.sizes) else np.ones(len(objects), np.int64)


def sizes_if_any(tree: TreeArrays, objects: Ids) -> Ints:
    """As ``sizes_of``, but empty if capacities count objects. Kernels read it with ``size_of``."""
    listed = tree.listed
    if not len(listed):
        return tree.sizes[objects] if len(tree.sizes) else tree.sizes
    is_range = listed[-1] - listed[0] < len(listed)
    sizes: Ints = tree.sizes[objects - listed[0] if is_range else np.searchsorted(listed, objects)]
    return sizes


def load_of(tree: TreeArrays, copies: Copies) -> Ints:
    """The capacity that the copies use at or under each vertex."""
    return sum_below(tree.parent, sums(copies.vertex, sizes_of(tree, copies.object), len(tree.parent)))


def density(tree: TreeArrays, amounts: Ints, objects: Ids) -> Ints:
    """Integers that sort as amount per unit of capacity does."""
    if not len(tree.sizes):
        return amounts
    return (amounts / sizes_of(tree, objects)).view(np.int64)  # Positive floats sort as their bits do.


@kernel
def size_of(sizes: Ints, index: int) -> int:
    return int(sizes[index]) if len(sizes) else 1


@kernel
def sum_below(parent: Ids, own: np.ndarray) -> np.ndarray:
    """Per vertex, the sum of ``own`` over it and all vertices under it."""
    total = own.copy()
    for vertex in range(len(parent) - 1, 0, -1):
        total[parent[vertex]] += total[vertex]
    return total


@kernel
def largest_in(parent: Ids, end: Ids, room: Ints) -> Ints:
    """Per vertex, the most room on any one node under it."""
    most = room.copy()
    for vertex in range(len(parent)):
        most[vertex] *= end[vertex] == vertex + 1
    for vertex in range(len(parent) - 1, 0, -1):
        most[parent[vertex]] = max(most[parent[vertex]], most[vertex])
    return most


@kernel
def sum_above(parent: Ids, own: Floats) -> Floats:
    """Per vertex, the sum of ``own`` over it and its ancestors."""
    total = own.copy()
    for vertex in range(1, len(parent)):
        total[vertex] += total[parent[vertex]]
    return total
