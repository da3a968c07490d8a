"""Each object's best copies at given prices, by one pass over its tree of demand.

A copy earns the values on a chain of entries, from its own up to where a better copy's chain
joins. Going bottom-up, each entry extends the best chain from below, or starts one, and ends the
others. The chains that gain more than they pay are together the object's best choice.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nearcopy.arrays import Flags, Floats, Ids, Ints
from nearcopy.hierarchy.per_object.demand_trees import DITHER_RANGE, NEW, Forest
from nearcopy.hierarchy.problem.tables import take
from nearcopy.hierarchy.problem.tree_arrays import DEPTHS, TreeArrays, size_of, sizes_if_any
from nearcopy.jit import kernel, kernel_without_nans

# The price where a copy does not fit. It is finite, so that a pinned copy outbids it.
_PROHIBITIVE = 1e300


class Quote(NamedTuple):
    """What copies cost. The arrays are per vertex, and per unit of capacity."""

    price: Floats
    noise: Floats  # an entry's value is off by up to half of this, either way
    max_size: Ints  # of any copy
    move_price: float = 0.0  # per new copy
    move_byte_price: float = 0.0  # per byte of a new copy
    max_move_size: int = 1 << 62  # the most bytes that a new copy may have
    stride: int = 1  # only objects whose id is a multiple of this choose


class Quotas(NamedTuple):
    """Objects that need copies in several groups. Sorted by object, then depth."""

    object: Ids
    depth: Ints
    copies: Ints


class Chains(NamedTuple):
    entry: Ints  # where the copy is
    object: Ids
    gain: Floats  # infinite for a pinned copy
    top: NDArray[np.uint8]  # the depth at which the chain ends
    forced: Flags  # whether a quota needs it


def empty_chains(forest: Forest) -> Chains:
    """Space for a chain per entry. Only the pages that are written take memory."""
    count = len(forest.vertex)
    return Chains(
        np.empty(count, np.int64),
        np.empty(count, np.int32),
        np.empty(count, np.float64),
        np.empty(count, np.uint8),
        np.empty(count, np.bool_),
    )


def choose(
    tree: TreeArrays, forest: Forest, quotas: Quotas, move_sizes: Ints, quote: Quote, out: Chains
) -> tuple[Chains, int]:
    """The chosen chains, which lie in ``out``, and how many more the quotas need but cannot have."""
    sizes = sizes_if_any(tree, forest.objects)
    chains = take(out, slice(_chains(tree, forest, quotas.object, sizes, move_sizes, quote, out)))
    if not len(quotas.object):
        return chains, 0
    lacking = _force(chains, quotas)
    return take(chains, chains.forced | (chains.gain > 0)), lacking


@kernel_without_nans
def _chains(
    tree: TreeArrays,
    forest: Forest,
    with_quota: Ids,
    sizes: Ints,
    move_sizes: Ints,
    quote: Quote,
    out: Chains,
) -> int:
    """The number of chains written to ``out``: those that gain, and all of an object with a quota."""
    # Per depth: the best chain so far among the children of the entry one depth up.
    best = np.full(DEPTHS, -np.inf)
    best_entry = np.zeros(len(best), np.int64)
    surcharge = np.array([0.0, 0.0, np.inf, -np.inf])  # by mark
    count = quota = 0
    for index, item in enumerate(forest.objects):
        if quote.stride > 1 and item % quote.stride:
            continue
        size, move_size = size_of(sizes, index), size_of(move_sizes, item)
        surcharge[NEW] = (
            quote.move_price + quote.move_byte_price * move_size
            if move_size <= quote.max_move_size
            else np.inf
        )
        span, floor, first = size / DITHER_RANGE, 0.0, count
        while quota < len(with_quota) and with_quota[quota] <= item:
            floor, quota = -np.inf if with_quota[quota] == item else floor, quota + 1
        for position in range(forest.start[index + 1] - 1, forest.start[index] - 1, -1):
            # Unsigned indices spare Numba's test for negative ones, in the hottest loop of all.
            entry = np.uint64(position)
            vertex = np.uint32(forest.vertex[entry])
            depth = np.uint64(tree.depth[vertex])
            under = depth + np.uint64(1)
            price = quote.price[vertex] * size if size <= quote.max_size[vertex] else _PROHIBITIVE
            here, below, below_entry = -surcharge[forest.mark[entry]] - price, best[under], best_entry[under]
            best[under] = -np.inf
            if min(here, below) > 0:  # A copy is pinned to this group, and the one below is worth having too.
                out.entry[count], out.gain[count], out.top[count] = below_entry, below, under
                count += 1
            # Which chain wins cannot be predicted, so entries are picked by masks and not by branches.
            tip = below_entry ^ ((below_entry ^ position) & -np.int64(here > below))
            value = (
                forest.requests[entry] * tree.step[vertex] + forest.dither[entry] * quote.noise[vertex] * span
            )
            gain, rival, rival_entry = max(here, below) + value, best[depth], best_entry[depth]
            swapped = (rival_entry ^ tip) & -np.int64(gain > rival)
            if min(gain, rival) > floor:
                out.entry[count] = tip ^ swapped
                out.gain[count], out.top[count] = min(gain, rival), depth
                count += 1
            best[depth], best_entry[depth] = max(gain, rival), rival_entry ^ swapped
        if best[0] > floor:
            out.entry[count], out.gain[count], out.top[count] = best_entry[0], best[0], 0
            count += 1
        best[0] = -np.inf
        for chain in range(first, count):
            out.object[chain], out.forced[chain] = item, False
    return count


@kernel
def _force(chains: Chains, quotas: Quotas) -> int:
    """How many copies the quotas lack, after marking as forced the best chains that serve them.

    Chains that reach a quota's depth lie in different groups there.
    """
    lacking = 0
    for quota, item in enumerate(quotas.object):
        first, stop = np.searchsorted(chains.object, item), np.searchsorted(chains.object, item + 1)
        needed, depth = quotas.copies[quota], quotas.depth[quota]
        for chain in range(first, stop):
            needed -= chains.forced[chain] and chains.top[chain] <= depth
        for place in np.argsort(chains.gain[first:stop], kind="mergesort")[::-1]:
            chain = first + place
            if needed <= 0 or chains.gain[chain] < -_PROHIBITIVE / 2:
                break
            if chains.top[chain] <= depth and not chains.forced[chain]:
                chains.forced[chain] = True
                needed -= 1
        lacking += max(needed, 0)
    return lacking
