"""One worker's side of improvement: it answers prices for the objects that it manages."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nearcopy.arrays import Flags, Floats, Ids, Ints
from nearcopy.hierarchy.egress.counting import egress_of, serving_of
from nearcopy.hierarchy.improvement.limits import PerLimit
from nearcopy.hierarchy.per_object.best_copies import Chains, Quote, choose, empty_chains
from nearcopy.hierarchy.per_object.demand_trees import NEW, PINNED, Forest, entries_of, missed
from nearcopy.hierarchy.per_object.rule_marks import marked_forest
from nearcopy.hierarchy.problem.definition import Problem
from nearcopy.hierarchy.problem.seeded_random import uniforms
from nearcopy.hierarchy.problem.tables import Copies, Rows, by_object, no_copies, take
from nearcopy.hierarchy.problem.tree_arrays import TreeArrays, size_of, sizes_of
from nearcopy.jit import kernel

# The top bits of a positive float, its exponent and four more, name its bucket.
BUCKET_SHIFT = 48


class Bids(NamedTuple):
    vertex: Ids
    object: Ids
    gain: Floats
    forced: Flags  # whether a rule needs the copy
    new: Flags  # whether it would be a move


class Bidder:
    """Chooses the best copies of one worker's objects at quoted prices.

    In a *usage*, ``capacity`` is what unpinned copies take at each vertex itself, not under it.
    """

    def __init__(
        self,
        problem: Problem,
        tree: TreeArrays,
        rows: Rows,
        mine: Callable[[Ids], Flags],
        *,
        with_previous: bool = False,
    ) -> None:
        self._problem, self._fleet, self._rows, self._mine = problem, tree, rows, mine
        self._move_sizes = problem.move_sizes.copy()
        self.build_forest(with_previous)

    def build_forest(self, with_previous: bool) -> None:
        """Build the objects' trees of demand, with or without the previous plan's copies marked."""
        problem = self._problem
        held = problem.previous if with_previous else no_copies()
        self.forest, self.quotas = marked_forest(
            self._fleet, self._rows, problem.objects, problem.constraints, held, self._mine
        )
        self._out = empty_chains(self.forest)
        self._auction, self._last_bids = self.forest, np.empty(0, np.int64)

    def count_entries(self) -> int:
        return len(self.forest.vertex)

    def rows(self) -> Rows:
        return self._rows

    def missed(self, copies: Copies) -> Ints:
        """Per vertex, the requests that find none of these copies under it."""
        return missed(self._fleet, self.forest, by_object(copies))

    def egress(self, copies: Copies) -> Ints:
        """Per vertex, what these copies send to other nodes."""
        egress, self._sent = egress_of(serving_of(self._fleet), self.forest, by_object(copies))
        return egress

    def sample_rows(self, chance: float, per_sent: float, seed: int) -> Rows:
        """The rows of some objects. An object's chance grows with what it last sent for each entry."""
        forest = self.forest
        chances = chance + per_sent * self._sent / np.diff(forest.start)
        drawn = np.zeros(self._problem.objects, np.bool_)
        drawn[forest.objects[uniforms(seed, forest.objects) < chances]] = True
        return take(self._rows, drawn[self._rows.object])

    def gain_histogram(self, quote: Quote) -> tuple[Ints, Floats]:
        """A histogram of the capacity wanted, by gain per unit: the buckets in use, and their heights."""
        chains, _ = self._choose(self.forest, quote)
        sizes = sizes_of(self._fleet, chains.object)
        useful = (chains.gain > 0) & (chains.gain < np.inf)
        heights = np.bincount((chains.gain / sizes).view(np.int64)[useful] >> BUCKET_SHIFT, sizes[useful])
        return np.flatnonzero(heights), heights[heights > 0].astype(np.float64)

    def usage_and_gain(self, quote: Quote, grain: float) -> tuple[PerLimit, float]:
        """The usage of the best choice, and its gain in whole grains, which adds up in any order."""
        chains, _ = self._choose(self.forest, quote)
        return _tally(self._fleet, self.forest, self._move_sizes, chains, grain)

    def usage_and_misses(self, quote: Quote) -> tuple[PerLimit, Ints]:
        """The usage of the best choice, and the requests that it leaves missed."""
        chains, _ = self._choose(self.forest, quote)
        usage, _ = _tally(self._fleet, self.forest, self._move_sizes, chains, 1.0)
        return usage, self.missed(Copies(self.forest.vertex[chains.entry], chains.object))

    def start_auction(self, granted: Copies) -> None:
        """Start bidding for a plan that has ``granted`` already."""
        self._auction, self._last_bids = (
            self.forest._replace(mark=self.forest.mark.copy()),
            np.empty(0, np.int64),
        )
        self._auction.mark[entries_of(self.forest, granted)] = PINNED

    def bid(self, quote: Quote, accepted: Flags) -> tuple[Bids, int]:
        """New bids, and how many copies the quotas lack. The ``accepted`` of the last bids are kept."""
        self._auction.mark[self._last_bids[accepted]] = PINNED
        chains, lacking = self._choose(self._auction, quote)
        chains = take(chains, chains.gain < np.inf)
        self._last_bids = chains.entry
        new = self.forest.mark[chains.entry] == NEW
        return Bids(self.forest.vertex[chains.entry], chains.object, chains.gain, chains.forced, new), lacking

    def _choose(self, forest: Forest, quote: Quote) -> tuple[Chains, int]:
        # Arrays off the wire are read-only, for which Numba would compile the kernel again.
        quote = quote._replace(
            price=quote.price.copy(), noise=quote.noise.copy(), max_size=quote.max_size.copy()
        )
        return choose(self._fleet, forest, self.quotas, self._move_sizes, quote, self._out)


@kernel
def _tally(
    tree: TreeArrays, forest: Forest, move_sizes: Ints, chains: Chains, grain: float
) -> tuple[PerLimit, float]:
    capacity, moves, move_bytes, grains = np.zeros(len(tree.parent), np.int64), 0, 0, 0.0
    for i, entry in enumerate(chains.entry):
        if chains.gain[i] < np.inf:
            capacity[forest.vertex[entry]] += size_of(tree.sizes, chains.object[i])
            grains += np.rint(chains.gain[i] / grain)
            if forest.mark[entry] == NEW:
                moves += 1
                move_bytes += size_of(move_sizes, chains.object[i])
    return PerLimit(capacity, moves, move_bytes), grains
