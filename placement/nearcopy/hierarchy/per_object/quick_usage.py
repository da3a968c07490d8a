"""How many copies the objects want at each vertex: the pass of ``best_copies``, cut down for the search.

It serves where copies are all of one size and no rule applies, and only steers the prices: plans and bounds
come from the full pass. A chain is one integer, its gain above the vertex of its copy, so that comparing
chains needs no branch.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nearcopy.arrays import Ints
from nearcopy.hierarchy.per_object.best_copies import Quote
from nearcopy.hierarchy.per_object.demand_trees import DITHER_RANGE, HELD, Forest
from nearcopy.hierarchy.problem.tree_arrays import DEPTHS, TreeArrays
from nearcopy.jit import kernel

_VERTEX_BITS = 20
_VERTEX_MASK = (1 << _VERTEX_BITS) - 1
_PRICE_UNITS = 2.0**30  # in the highest price
_MOST_UNITS = 2.0**34  # in one value. A greater one outbids every price all the same.
_NO_CHAIN = -(1 << 61)
_BLOCK = 2048  # entries whose chains stay in the processor's first cache


class Entries(NamedTuple):
    """A forest's entries in reverse, so that children come before their parents, and in narrow types."""

    place: NDArray[np.uint32]  # twice the vertex, plus 1 if the previous plan has the copy
    depth: NDArray[np.uint8]
    value: NDArray[np.float32]  # as a share of ``unit``
    dither: NDArray[np.int8]
    unit: float


@kernel
def entries_for(tree: TreeArrays, forest: Forest, unit: float) -> Entries:
    count = len(forest.vertex)
    place, depth, value = np.empty(count, np.uint32), np.empty(count, np.uint8), np.empty(count, np.float32)
    dither, step = np.empty(count, np.int8), tree.step / unit
    for i in range(count):
        entry = np.uint64(count - 1 - i)
        vertex = np.uint32(forest.vertex[entry])
        place[i], depth[i] = 2 * vertex + (forest.mark[entry] == HELD), tree.depth[vertex]
        value[i], dither[i] = forest.requests[entry] * step[vertex], forest.dither[entry]
    return Entries(place, depth, value, dither, unit)


def quick_usage(entries: Entries, quote: Quote) -> Ints:
    """Per vertex, the copies that the best choice puts at the vertex itself. Some price must be above 0."""
    prices = np.stack([quote.price + quote.move_price, quote.price], axis=1).ravel()
    scale, vertices = _PRICE_UNITS / prices.max(), np.arange(len(quote.price)).repeat(2)
    starts = (-np.rint(prices * scale).astype(np.int64) << _VERTEX_BITS) | vertices
    starts[quote.max_size.repeat(2) < 1] = _NO_CHAIN
    noise = np.rint(quote.noise * (scale / DITHER_RANGE)).astype(np.int64).repeat(2)
    return _usage(entries, starts, noise, scale * entries.unit)


@kernel
def _usage(entries: Entries, starts: Ints, noise: Ints, scale: float) -> Ints:
    usage = np.zeros(len(starts) // 2, np.int64)
    best, ended = np.full(DEPTHS, _NO_CHAIN), np.empty(_BLOCK, np.int64)
    best[0] = -2 * _NO_CHAIN  # It beats every chain, so each ends at its root.
    for first in range(0, len(entries.place), _BLOCK):
        gaining = np.uint64(0)
        for position in range(first, min(first + _BLOCK, len(entries.place))):
            entry = np.uint64(position)
            place, depth = entries.place[entry], np.uint64(entries.depth[entry])
            under = depth + np.uint64(1)
            value = np.int64(min(entries.value[entry] * scale, _MOST_UNITS))
            value += entries.dither[entry] * noise[place]
            chain, rival = max(starts[place], best[under]) + (value << _VERTEX_BITS), best[depth]
            best[under], best[depth], ended[gaining] = _NO_CHAIN, max(chain, rival), min(chain, rival)
            gaining += np.uint64(min(chain, rival) > _VERTEX_MASK)
        for chain in ended[:gaining]:
            usage[np.uint64(chain & _VERTEX_MASK)] += 1
    return usage
