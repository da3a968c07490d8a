"""Each object's best copies at given prices, by one pass over its tree of demand.

A copy earns the values on a chain of entries, from its own up to where a better copy's chain
joins. Going bottom-up, each entry extends the best chain from below, or starts one, and ends the
others. The chains that gain more than they pay are together the object's best choice.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nearcopy.arrays import Flags, Floats, Ids, Ints
from nearcopy.hierarchy.fleet import Fleet, size_of
from nearcopy.hierarchy.forest import DITHER_RANGE, NEW, Forest
from nearcopy.jit import kernel

# The price where a copy does not fit. It is finite, so that a pinned copy outbids it.
_PROHIBITIVE = 1e300


class Quote(NamedTuple):
    """What copies cost. The arrays are per vertex, and per unit of capacity."""

    price: Floats
    noise: Floats  # an entry's value is off by up to half of this, either way
    fits: Ints  # the largest copy allowed
    toll: float = 0.0  # per new copy
    byte_toll: float = 0.0  # per byte of a new copy
    byte_room: int = 1 << 62  # the most bytes that a new copy may have


class Quotas(NamedTuple):
    """Objects that need copies in several groups. Sorted by ``index``, then ``depth``."""

    index: Ints  # into the forest's objects
    depth: Ints
    copies: Ints


class Chains(NamedTuple):
    entry: Ints  # where the copy is
    object: Ids
    gain: Floats  # infinite for a pinned copy
    top: NDArray[np.uint8]  # the depth at which the chain ends
    forced: Flags  # whether a quota needs it


def room_for_chains(forest: Forest) -> Chains:
    """There is room for a chain per entry, but only the pages that are written take memory."""
    count = len(forest.vertex)
    return Chains(
        np.empty(count, np.int64),
        np.empty(count, np.int32),
        np.empty(count, np.float64),
        np.empty(count, np.uint8),
        np.empty(count, np.bool_),
    )


@kernel
def choose(
    fleet: Fleet, forest: Forest, quotas: Quotas, move_sizes: Ints, quote: Quote, out: Chains
) -> tuple[int, int]:
    """Write the chosen chains to ``out``. Returns how many, and how many the quotas still lack."""
    # Per depth: the best chain so far among the children of the entry one depth up.
    best = np.full(fleet.depth.max() + 2, -np.inf)
    best_entry = np.zeros(len(best), np.int64)
    surcharge = np.array([0.0, 0.0, np.inf, -np.inf])  # by mark
    noise = quote.noise / DITHER_RANGE
    count = lacking = quota = 0
    for index, item in enumerate(forest.objects):
        size, move_size = size_of(fleet.sizes, item), size_of(move_sizes, item)
        surcharge[NEW] = quote.toll + quote.byte_toll * move_size if move_size <= quote.byte_room else np.inf
        has_quota = quota < len(quotas.index) and quotas.index[quota] == index
        floor, first = -np.inf if has_quota else 0.0, count
        for position in range(forest.start[index + 1] - 1, forest.start[index] - 1, -1):
            # Unsigned indices spare Numba's test for negative ones, in the hottest loop of all.
            entry = np.uint64(position)
            vertex = np.uint32(forest.vertex[entry])
            depth = np.uint64(fleet.depth[vertex])
            under = depth + np.uint64(1)
            price = quote.price[vertex] * size if size <= quote.fits[vertex] else _PROHIBITIVE
            here, below, below_entry = -surcharge[forest.mark[entry]] - price, best[under], best_entry[under]
            best[under] = -np.inf
            if min(here, below) > 0:  # A copy is pinned to this group, and the one below is worth having too.
                out.entry[count], out.gain[count], out.top[count] = below_entry, below, under
                count += 1
            tip = position if here > below else below_entry
            value = forest.requests[entry] * fleet.step[vertex] + forest.dither[entry] * noise[vertex] * size
            gain, rival, rival_entry = max(here, below) + value, best[depth], best_entry[depth]
            if min(gain, rival) > floor:
                out.entry[count] = rival_entry if gain > rival else tip
                out.gain[count], out.top[count] = min(gain, rival), depth
                count += 1
            best[depth], best_entry[depth] = max(gain, rival), tip if gain > rival else rival_entry
        if best[0] > floor:
            out.entry[count], out.gain[count], out.top[count] = best_entry[0], best[0], 0
            count += 1
        best[0] = -np.inf
        for chain in range(first, count):
            out.object[chain], out.forced[chain] = item, False
        if has_quota:
            while quota < len(quotas.index) and quotas.index[quota] == index:
                lacking += _force(out, first, count, quotas.depth[quota], quotas.copies[quota])
                quota += 1
            count = _drop_losses(out, first, count)
    return count, lacking


@kernel
def _force(chains: Chains, first: int, stop: int, depth: int, copies: int) -> int:
    """Chains that reach ``depth`` lie in different groups there, so force the best of them."""
    reach = chains.top[first:stop] <= depth
    gain, forced = chains.gain[first:stop], chains.forced[first:stop]
    copies -= (reach & forced).sum()
    for chain in np.argsort(-gain, kind="mergesort"):
        if copies > 0 and reach[chain] and not forced[chain] and gain[chain] > -_PROHIBITIVE / 2:
            forced[chain] = True
            copies -= 1
    return max(copies, 0)


@kernel
def _drop_losses(chains: Chains, first: int, stop: int) -> int:
    for chain in range(first, stop):
        if chains.forced[chain] or chains.gain[chain] > 0:
            chains.entry[first], chains.gain[first] = chains.entry[chain], chains.gain[chain]
            chains.forced[first] = chains.forced[chain]
            first += 1
    return first
