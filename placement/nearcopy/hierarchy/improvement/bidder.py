"""One worker's side of improvement: it answers prices for the objects that it manages."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nearcopy.arrays import Flags, Floats, Ids, Ints
from nearcopy.hierarchy.per_object.best_copies import Chains, Quote, choose, room_for_chains
from nearcopy.hierarchy.per_object.demand_trees import NEW, PINNED, Forest, entries_of, missed
from nearcopy.hierarchy.per_object.rule_marks import marked_forest
from nearcopy.hierarchy.problem.definition import Problem
from nearcopy.hierarchy.problem.tables import Copies, Rows, by_object, no_copies, take
from nearcopy.hierarchy.problem.tree_arrays import TreeArrays, size_of, sizes_of
from nearcopy.jit import kernel

# The top bits of a positive float, its exponent and four more, name its bucket.
BUCKET_SHIFT = 48


class Bids(NamedTuple):
    vertex: Ids
    object: Ids
    gain: Floats
    forced: Flags
    new: Flags


class Bidder:
    """A *usage* has what unpinned copies take at each vertex itself, then their moves and bytes to move."""

    def __init__(self, problem: Problem, fleet: TreeArrays, rows: Rows, mine: Callable[[Ids], Flags]) -> None:
        self._problem, self._fleet, self._rows, self._mine = problem, fleet, rows, mine
        self._move_sizes = problem.move_sizes.copy()
        self.recall(False)

    def recall(self, previous: bool) -> None:
        """Build the forest, knowing of the previous plan or not."""
        problem = self._problem
        held = problem.previous if previous else no_copies()
        self.forest, self.quotas = marked_forest(
            self._fleet, self._rows, problem.objects, problem.constraints, held, self._mine
        )
        self._out = room_for_chains(self.forest)
        self._round, self._bid = self.forest, np.empty(0, np.int64)

    def entries(self) -> int:
        return len(self.forest.vertex)

    def rows(self) -> Rows:
        return self._rows

    def missed(self, copies: Copies) -> Ints:
        return missed(self._fleet, self.forest, by_object(copies))

    def benefits(self, quote: Quote) -> tuple[Ints, Floats]:
        """A histogram of the capacity wanted, by gain per unit: the buckets in use, and their heights."""
        chains, _ = self._choose(self.forest, quote)
        sizes = sizes_of(self._fleet, chains.object)
        useful = (chains.gain > 0) & (chains.gain < np.inf)
        heights = np.bincount((chains.gain / sizes).view(np.int64)[useful] >> BUCKET_SHIFT, sizes[useful])
        return np.flatnonzero(heights), heights[heights > 0].astype(np.float64)

    def usage(self, quote: Quote, grain: float) -> tuple[Ints, float]:
        """With the gain in whole grains, whose sum does not depend on how the objects are divided."""
        chains, _ = self._choose(self.forest, quote)
        return _tally(self._fleet, self.forest, self._move_sizes, chains, grain)

    def trial(self, quote: Quote) -> tuple[Ints, Ints]:
        """The usage of the best choice, and the requests that it leaves missed."""
        chains, _ = self._choose(self.forest, quote)
        usage, _ = _tally(self._fleet, self.forest, self._move_sizes, chains, 1.0)
        return usage, self.missed(Copies(self.forest.vertex[chains.entry], chains.object))

    def open(self, granted: Copies) -> None:
        """Start bidding for a plan that has ``granted`` already."""
        self._round, self._bid = self.forest._replace(mark=self.forest.mark.copy()), np.empty(0, np.int64)
        self._round.mark[entries_of(self.forest, granted)] = PINNED

    def bid(self, quote: Quote, accepted: Flags) -> tuple[Bids, int]:
        """Keep the ``accepted`` of the last bids, and bid for more. Also returns what the quotas lack."""
        self._round.mark[self._bid[accepted]] = PINNED
        chains, lacking = self._choose(self._round, quote)
        chains = take(chains, chains.gain < np.inf)
        self._bid = chains.entry
        new = self.forest.mark[chains.entry] == NEW
        return Bids(self.forest.vertex[chains.entry], chains.object, chains.gain, chains.forced, new), lacking

    def _choose(self, forest: Forest, quote: Quote) -> tuple[Chains, int]:
        # Arrays off the wire are read-only, for which Numba would compile the kernel again.
        quote = quote._replace(price=quote.price.copy(), noise=quote.noise.copy(), fits=quote.fits.copy())
        return choose(self._fleet, forest, self.quotas, self._move_sizes, quote, self._out)


@kernel
def _tally(
    fleet: TreeArrays, forest: Forest, move_sizes: Ints, chains: Chains, grain: float
) -> tuple[Ints, float]:
    usage, grains = np.zeros(len(fleet.parent) + 2, np.int64), 0.0
    for i, entry in enumerate(chains.entry):
        if chains.gain[i] < np.inf:
            usage[forest.vertex[entry]] += size_of(fleet.sizes, chains.object[i])
            grains += np.rint(chains.gain[i] / grain)
            if forest.mark[entry] == NEW:
                usage[-2] += 1
                usage[-1] += size_of(move_sizes, chains.object[i])
    return usage, grains
