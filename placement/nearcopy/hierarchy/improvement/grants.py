"""Accepting very many bids while they stay with their bidders, by splitters and prefix sums.

Fixed splitters divide each vertex's bids into *cells* by gain. The leader learns only the weight in each
cell, and grants room to the best cells first. A vertex's grant is a stretch of a line, made of pieces of its
nodes. Its bids queue on that stretch: those of the cells granted whole, and then those of the one cell in
which the room ran out, each in the order of objects. Bidders own ranges of objects, so a prefix sum over
the bidders tells each where its own bids start.
"""

from typing import NamedTuple

import numpy as np

from nearcopy.arrays import Flags, Floats, Ids, Ints
from nearcopy.hierarchy.problem.tree_arrays import TreeArrays
from nearcopy.jit import kernel

REFUSED = -1

# The top bits of a float, its exponent and one more, name a cell. So two cells span a factor of two.
_CELL_SHIFT = 51
_CELLS, _CELLS_BELOW_PRICE = 48, 32


class Bids(NamedTuple):
    """In the order of objects."""

    vertex: Ids
    object: Ids
    size: Ints
    gain: Floats
    forced: Flags  # whether a rule needs the copy
    new: Flags  # whether it would be a move


class Grants(NamedTuple):
    last_cell: Ints  # per vertex: the cell in which its room ran out, or -1
    start: Ints  # per vertex: its stretch of the line
    stop: Ints
    piece_stop: Ints  # per piece of the line
    piece_node: Ids


def lowest_cells(prices: Floats) -> Ints:
    """Per vertex, the float bits of its lowest cell, so that the cells lie around its price."""
    scale = np.maximum(prices, prices.mean() / 1000 or 1.0)
    return np.maximum((scale.view(np.int64) >> _CELL_SHIFT) - _CELLS_BELOW_PRICE, 0)


def grant(tree: TreeArrays, weights: Ints, lowest: Ints, prices: Floats, room: Ints) -> Grants:
    """Room for the cells of greatest benefit that fit. ``weights`` is per vertex and cell."""
    vertex, cell = np.nonzero(weights)
    benefit = ((lowest[vertex] + cell) << _CELL_SHIFT).view(np.float64) + prices[vertex]
    order = np.lexsort((-cell, -benefit))
    return _grant(tree, weights, vertex[order], cell[order], np.argsort(-tree.depth, kind="stable"), room)


@kernel
def _grant(
    tree: TreeArrays, weights: Ints, vertices: Ints, cells: Ints, deepest_first: Ints, room: Ints
) -> Grants:
    left, granted, last_cell = room.copy(), np.zeros_like(room), np.full(len(room), -1)
    for i, vertex in enumerate(vertices):
        amount, above = weights[vertex, cells[i]], vertex
        while above >= 0:
            amount, above = min(amount, left[above]), tree.parent[above]
        if amount < weights[vertex, cells[i]] and last_cell[vertex] < 0:
            last_cell[vertex] = cells[i]
        granted[vertex], above = granted[vertex] + amount, vertex
        while above >= 0:
            left[above], above = left[above] - amount, tree.parent[above]
    # Every piece ends a vertex's grant or a node's room, and deeper vertices have less choice of nodes.
    start, piece_stop, piece_node = (
        np.zeros_like(room),
        np.empty(2 * len(room), np.int64),
        np.empty(2 * len(room), np.int32),
    )
    left, pieces, position = room.copy(), 0, 0
    for vertex in deepest_first:
        start[vertex] = position
        for node in range(vertex, tree.end[vertex]):
            amount = min(left[node], start[vertex] + granted[vertex] - position)
            if tree.end[node] == node + 1 and amount > 0:
                left[node], position = left[node] - amount, position + amount
                piece_stop[pieces], piece_node[pieces] = position, node
                pieces += 1
    return Grants(last_cell, start, start + granted, piece_stop[:pieces].copy(), piece_node[:pieces].copy())


@kernel
def cell_weights(bids: Bids, lowest: Ints) -> tuple[Ints, Ints]:
    """The capacity wanted per vertex and cell, and each bid's cell."""
    weights, cells = np.zeros((len(lowest), _CELLS), np.int64), np.empty(len(bids.vertex), np.int64)
    for bid, vertex in enumerate(bids.vertex):
        size = bids.size[bid]
        bits = np.float64(bids.gain[bid] / size).view(np.int64)
        cells[bid] = min(max((bits >> _CELL_SHIFT) - lowest[vertex], 0), _CELLS - 1)
        weights[vertex, cells[bid]] += size
    return weights, cells


def queue_lengths(weights: Ints, last_cell: Ints) -> Ints:
    """Per vertex, the weight of the cells granted whole, and in a second row that of the last cell."""
    beyond = np.arange(_CELLS) - last_cell[:, None]
    return np.stack([weights.sum(axis=1, where=beyond > 0), weights.sum(axis=1, where=beyond == 0)])


@kernel
def seat(bids: Bids, cells: Ints, grants: Grants, cursor: Ints) -> Ids:
    """Each bid's node. ``cursor`` says where this bidder's part of each queue starts, and is used up.

    A bid is refused if it reaches past its vertex's stretch, or would lie on two nodes.
    """
    nodes = np.full(len(cells), REFUSED, np.int32)
    for bid, vertex in enumerate(bids.vertex):
        if cells[bid] >= grants.last_cell[vertex]:
            queue, size = int(cells[bid] == grants.last_cell[vertex]), bids.size[bid]
            position = grants.start[vertex] + cursor[queue, vertex]
            cursor[queue, vertex] += size
            if position + size <= grants.stop[vertex]:
                piece = np.searchsorted(grants.piece_stop, position, "right")
                if position + size <= grants.piece_stop[piece]:
                    nodes[bid] = grants.piece_node[piece]
    return nodes
