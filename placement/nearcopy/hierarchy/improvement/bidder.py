"""One worker's side of improvement: it answers prices for the objects that it owns."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nearcopy.arrays import Flags, Floats, Ids, Ints
from nearcopy.hierarchy.egress.counting import egress_of, serving_of
from nearcopy.hierarchy.improvement.grants import REFUSED, Bids, Grants, cell_weights, queue_lengths, seat
from nearcopy.hierarchy.improvement.limits import PerLimit
from nearcopy.hierarchy.per_object.best_copies import Chains, Quote, choose, empty_chains
from nearcopy.hierarchy.per_object.demand_trees import NEW, PINNED, Forest, entries_of, missed, rows_of
from nearcopy.hierarchy.per_object.quick_usage import Entries, entries_for, quick_usage
from nearcopy.hierarchy.per_object.rule_marks import marked_forest
from nearcopy.hierarchy.problem.definition import Problem
from nearcopy.hierarchy.problem.seeded_random import uniforms
from nearcopy.hierarchy.problem.tables import Copies, Rows, among, by_object, concat, no_copies, sums, take
from nearcopy.hierarchy.problem.tree_arrays import TreeArrays, size_of, sizes_if_any, sizes_of
from nearcopy.hierarchy.workers.travelling_sizes import Sizes
from nearcopy.jit import kernel

# The top bits of a positive float, its exponent and four more, name its bucket.
BUCKET_SHIFT = 48

PlanId = int
PREVIOUS: PlanId = 0


class PlanSums(NamedTuple):
    usage: PerLimit  # with the pinned copies
    missed: Ints  # per vertex, the requests that find no copy under it
    copies: int
    move_bytes: int  # of all copies, new or not


class Bidder:
    """Chooses the best copies of one worker's objects at quoted prices, and keeps their part of each plan.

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
        self._problem, self._fleet, self._mine = problem, tree, mine
        self._move_sizes = problem.move_sizes.copy()
        self._plans = {PREVIOUS: take(problem.previous, mine(problem.previous.object))}
        self._build_forest(rows, with_previous)

    def mark_previous(self) -> None:
        """Mark the previous plan's copies in the forest, so that they are no moves."""
        self._build_forest(self.rows(), with_previous=True)

    def _build_forest(self, rows: Rows, with_previous: bool) -> None:
        held = self._plans[PREVIOUS] if with_previous else no_copies()
        self.forest, self.quotas = marked_forest(
            self._fleet, rows, self._problem.constraints, held, self._mine
        )
        self._quick: Entries | None = None
        self._out = empty_chains(self.forest)

    def count_entries(self) -> int:
        return len(self.forest.vertex)

    def rows(self) -> Rows:
        return rows_of(self._fleet, self.forest, np.ones(len(self.forest.objects), np.bool_))

    def rows_and_sizes(self) -> tuple[Rows, Ints]:
        """The rows, and the size of each row's object."""
        rows = self.rows()
        return rows, sizes_of(self._fleet, rows.object)

    def store(self, plan: PlanId, copies: Copies) -> None:
        self._plans[plan] = by_object(copies)

    def part_of(self, plan: PlanId) -> Copies:
        return self._plans[plan]

    def sums_of(self, plan: PlanId, weighs_moves: bool) -> PlanSums:
        copies = self._plans[plan]
        new = copies.object[~among(copies, self._plans[PREVIOUS])] if weighs_moves else copies.object[:0]
        return PlanSums(
            PerLimit(self._load(copies), len(new), self._bytes_of(new)),
            missed(self._fleet, self.forest, copies),
            len(copies.object),
            self._bytes_of(copies.object),
        )

    def _load(self, copies: Copies) -> Ints:
        return sums(copies.vertex, sizes_of(self._fleet, copies.object), len(self._fleet.parent))

    def _bytes_of(self, objects: Ids) -> int:
        return int(self._move_sizes[objects].sum()) if len(self._move_sizes) else 0

    def egress(self, plan: PlanId) -> Ints:
        """Per vertex, what the plan's copies send to other nodes."""
        egress, self._sent = egress_of(serving_of(self._fleet), self.forest, self._plans[plan])
        return egress

    def sample(self, plan: PlanId, chance: float, per_sent: float, seed: int) -> tuple[Rows, Copies, Sizes]:
        """The rows, copies and sizes of some objects. Chances grow with what was last sent per entry."""
        forest, copies = self.forest, self._plans[plan]
        drawn = uniforms(seed, forest.objects) < chance + per_sent * self._sent / np.diff(forest.start)
        rows = rows_of(self._fleet, forest, drawn)
        sampled = np.isin(copies.object, rows.object)
        self._unsampled = take(copies, ~sampled)
        objects = forest.objects[drawn]
        return rows, take(copies, sampled), Sizes(objects, sizes_of(self._fleet, objects))

    def store_with_sample(self, plan: PlanId, copies: Copies) -> None:
        """Store the plan last sampled, with these copies in place of the sample's."""
        self.store(plan, concat([self._unsampled, copies]))

    def gain_histogram(self, quote: Quote) -> tuple[Ints, Floats]:
        """A histogram of the capacity wanted, by gain per unit: the buckets in use, and their heights."""
        chains, _ = self._choose(self.forest, quote)
        sizes = sizes_of(self._fleet, chains.object)
        useful = (chains.gain > 0) & (chains.gain < np.inf)
        heights = np.bincount((chains.gain / sizes).view(np.int64)[useful] >> BUCKET_SHIFT, sizes[useful])
        return np.flatnonzero(heights), heights[heights > 0].astype(np.float64)

    def quick_usage(self, quote: Quote) -> Ints:
        """The capacity in the usage of about the best choice, where ``quick_usage`` applies."""
        if self._quick is None:
            unit = self._problem.requests * float(self._problem.tree.miss[0]) or 1.0
            self._quick = entries_for(self._fleet, self.forest, unit)
        return quick_usage(self._quick, quote)

    def usage_and_gain(self, quote: Quote, grain: float) -> tuple[PerLimit, float]:
        """The usage of the best choice, and its gain in whole grains, which adds up in any order."""
        chains, _ = self._choose(self.forest, quote)
        return self._tally(chains, grain)

    def usage_and_misses(self, quote: Quote) -> tuple[PerLimit, Ints]:
        """The usage of the best choice, and the requests that it leaves missed."""
        chains, _ = self._choose(self.forest, quote)
        usage, _ = self._tally(chains, 1.0)
        copies = by_object(Copies(self.forest.vertex[chains.entry], chains.object))
        return usage, missed(self._fleet, self.forest, copies)

    def _tally(self, chains: Chains, grain: float) -> tuple[PerLimit, float]:
        sizes = sizes_if_any(self._fleet, chains.object)
        return _tally(self._fleet, self.forest, sizes, self._move_sizes, chains, grain)

    def start_auction(self, granted: Copies) -> None:
        """Start bidding for a plan that has ``granted`` already."""
        self._won = [take(granted, self._mine(granted.object))]
        self._auction = self.forest._replace(mark=self.forest.mark.copy())
        self._auction.mark[entries_of(self.forest, self._won[0])] = PINNED

    def bid(self, quote: Quote) -> tuple[int, int, int]:
        """Make new bids. Returns their number, how many a quota needs, and how many more the quotas lack."""
        chains, lacking = self._choose(self._auction, quote)
        chains = take(chains, chains.gain < np.inf)
        self._bid_entries, new = chains.entry, self.forest.mark[chains.entry] == NEW
        vertices, sizes = self.forest.vertex[chains.entry], sizes_of(self._fleet, chains.object)
        self._bids = Bids(vertices, chains.object, sizes, chains.gain, chains.forced, new)
        return len(new), int(chains.forced.sum()), lacking

    def bids(self) -> Bids:
        return self._bids

    def weigh_cells(self, lowest: Ints) -> Ints:
        self._weights, self._cells = cell_weights(self._bids, lowest.copy())
        return self._weights

    def queue_lengths(self, last_cell: Ints) -> Ints:
        return queue_lengths(self._weights, last_cell)

    def take_seats(self, grants: Grants, cursor: Ints) -> Ints:
        """Per node, the capacity that the bids win under these grants."""
        self.settle(seat(self._bids, self._cells, concat([grants]), cursor.copy()))
        return self._load(self._won[-1])

    def settle(self, nodes: Ids) -> None:
        """Keep the last bids that were given a node."""
        accepted = nodes != REFUSED
        self._auction.mark[self._bid_entries[accepted]] = PINNED
        self._won.append(Copies(nodes[accepted], self._bids.object[accepted]))

    def close_auction(self, plan: PlanId) -> None:
        self.store(plan, concat(self._won))

    def _choose(self, forest: Forest, quote: Quote) -> tuple[Chains, int]:
        # Arrays off the wire are read-only, for which Numba would compile the kernel again.
        quote = quote._replace(
            price=quote.price.copy(), noise=quote.noise.copy(), max_size=quote.max_size.copy()
        )
        return choose(self._fleet, forest, self.quotas, self._move_sizes, quote, self._out)


@kernel
def _tally(
    tree: TreeArrays, forest: Forest, sizes: Ints, move_sizes: Ints, chains: Chains, grain: float
) -> tuple[PerLimit, float]:
    capacity, moves, move_bytes, grains = np.zeros(len(tree.parent), np.int64), 0, 0, 0.0
    for i, entry in enumerate(chains.entry):
        if chains.gain[i] < np.inf:
            capacity[forest.vertex[entry]] += size_of(sizes, i)
            grains += np.rint(chains.gain[i] / grain)
            if forest.mark[entry] == NEW:
                moves += 1
                move_bytes += size_of(move_sizes, chains.object[i])
    return PerLimit(capacity, moves, move_bytes), grains
