"""From prices to a plan: the objects bid, and the root's leader accepts what fits, in a few rounds.

Near the right prices the first round settles almost everything. In the others, what was turned
down looks elsewhere, and the room that is left goes at a growing discount.
"""

import numpy as np

from nearcopy.arrays import Flags, Ids, Ints
from nearcopy.hierarchy.improvement.bidder import Bidder
from nearcopy.hierarchy.improvement.grants import REFUSED, Bids, grant, lowest_cells
from nearcopy.hierarchy.improvement.limits import PerLimit, room_left
from nearcopy.hierarchy.improvement.price_steps import PricePoint
from nearcopy.hierarchy.improvement.priced_problem import Candidate, PricedProblem
from nearcopy.hierarchy.per_object.best_copies import Quote
from nearcopy.hierarchy.problem.tables import Copies, concat
from nearcopy.hierarchy.problem.tree_arrays import TreeArrays, largest_in, nodes_of, size_of, sum_below
from nearcopy.jit import kernel

_DISCOUNTS = (1.0, 1.0, 0.98, 0.9, 0.6, 0.0, 0.0)
_MOST_ROUNDS = 40
# So many bids are gathered, which follows the nodes and not the objects. So are any under caps or quotas.
_FEW_BIDS, _FEW_PER_VERTEX = 10_000, 16


def round_to_plan(priced: PricedProblem, point: PricePoint) -> Candidate | None:
    """A valid plan, unless the rules need more moves than the caps allow."""
    rules = priced.problem.constraints
    # If the auction leaves no room for a rule's copies, run it again with the required copies granted first.
    if not (_auction(priced, point, rules.pins) or _auction(priced, point, rules.required)):
        return None
    priced.bidders.ask(Bidder.close_auction, plan := priced.bidders.new_plan())
    return priced.candidate(plan)


def _auction(priced: PricedProblem, point: PricePoint, granted: Copies) -> bool:
    """Whether the bidders have won a plan that includes ``granted``, and all that the rules need."""
    tree, bidders = priced.tree, priced.bidders
    room = room_left(priced.limits, priced.usage_of(granted))
    if room is None:
        return False
    bidders.ask(Bidder.start_auction, granted)
    noise, discounts = priced.noise(*point), list(_DISCOUNTS)
    lowest = lowest_cells(priced.prices(point.multipliers))
    for _ in range(_MOST_ROUNDS):
        quote = priced.quote(point.multipliers * discounts[0], noise * discounts[0])._replace(
            max_size=largest_in(tree.parent, tree.end, room.capacity),
            max_move_size=room.move_bytes if room.moves else -1,
        )
        count, forced, lacking = bidders.total(Bidder.bid, quote)
        if lacking:
            return False
        if forced or priced.capped or count <= _FEW_BIDS + _FEW_PER_VERTEX * len(tree.parent):
            room, satisfied = _accept_in_turn(priced, quote, room)
        else:
            room, satisfied = _accept_by_cells(priced, quote, room, lowest), True
        if satisfied:
            discounts.pop(0)
            if not (discounts and room.capacity[0]):
                return True
    return False


def _accept_by_cells(priced: PricedProblem, quote: Quote, room: PerLimit, lowest: Ints) -> PerLimit:
    """The room left after accepting bids that stay with their bidders."""
    tree, bidders = priced.tree, priced.bidders
    grants = grant(tree, bidders.total(Bidder.weigh_cells, lowest), lowest, quote.price, room.capacity)
    lengths = np.array(bidders.ask(Bidder.queue_lengths, grants.last_cell))
    cursors = np.cumsum(lengths, axis=0) - lengths
    cursors[:, 1] += lengths[:, 0].sum(axis=0)
    won = np.sum(bidders.ask_each(Bidder.take_seats, [(grants, cursor) for cursor in cursors]), axis=0)
    return room._replace(capacity=room.capacity - sum_below(tree.parent, won))


def _accept_in_turn(priced: PricedProblem, quote: Quote, room: PerLimit) -> tuple[PerLimit, bool]:
    """The room left after gathering the bids and taking them one by one; and whether the rules got theirs."""
    tree, move_sizes = priced.tree, priced.problem.move_sizes
    bids = concat(parts := priced.bidders.ask(Bidder.bids))
    order = _best_first(bids, quote)
    nodes = np.full(len(order), REFUSED, np.int32)
    room = _accept(tree, move_sizes, bids, order[bids.forced[order]], room, nodes)
    # Nothing optional may take room while a rule still needs some.
    if satisfied := bool((nodes[bids.forced] != REFUSED).all()):
        room = _accept(tree, move_sizes, bids, order[~bids.forced[order]], room, nodes)
    by_bidder = np.split(nodes, np.cumsum([len(part.object) for part in parts])[:-1])
    priced.bidders.ask_each(Bidder.settle, [(own,) for own in by_bidder])
    return room, satisfied


def _best_first(bids: Bids, quote: Quote) -> Ints:
    """The order of the bids: by benefit per unit of capacity, then by name, as they come."""
    benefit = bids.gain / bids.size + quote.price[bids.vertex]
    order: Ints = np.argsort(-benefit, kind="stable")
    return order


def _accept(
    tree: TreeArrays, move_sizes: Ints, bids: Bids, order: Ints, room: PerLimit, nodes: Ids
) -> PerLimit:
    """The room left after accepting the bids that fit. Writes the node of each into ``nodes``."""
    admitted = order[_admit(tree, move_sizes, bids, order, room._replace(capacity=room.capacity.copy()))]
    # Copies at groups go last, since any node will do for them: the deepest first, then the largest.
    height = np.where(nodes_of(tree), -tree.depth.max() - 1, -tree.depth).astype(np.int8)
    if len(tree.sizes):
        admitted = admitted[np.argsort(-bids.size[admitted], kind="stable")]
    admitted = admitted[np.argsort(height[bids.vertex[admitted]], kind="stable")]
    return _assign_nodes(tree, move_sizes, bids, admitted, room, nodes)


@kernel
def _admit(tree: TreeArrays, move_sizes: Ints, bids: Bids, order: Ints, room: PerLimit) -> Flags:
    """Which bids, taken in turn, find room at their vertex, in the groups above it and under the caps."""
    admitted = np.zeros(len(order), np.bool_)
    for i, bid in enumerate(order):
        size, vertex = bids.size[bid], bids.vertex[bid]
        while vertex >= 0 and room.capacity[vertex] >= size:
            vertex = tree.parent[vertex]
        affordable = room.moves > 0 and room.move_bytes >= size_of(move_sizes, bids.object[bid])
        if vertex < 0 and (affordable or not bids.new[bid]):
            admitted[i] = True
            room = _charge(tree, move_sizes, bids, bid, bids.vertex[bid], room)
    return admitted


@kernel
def _assign_nodes(
    tree: TreeArrays, move_sizes: Ints, bids: Bids, order: Ints, room: PerLimit, nodes: Ids
) -> PerLimit:
    """The room left after each copy goes to the next node under its vertex that has room for it.

    Only with byte capacities can a copy fail to fit.
    """
    cursor = np.arange(len(tree.parent))
    for bid in order:
        size, group = bids.size[bid], bids.vertex[bid]
        for _ in range(tree.end[group] - group):
            vertex = cursor[group]
            if tree.end[vertex] == vertex + 1 and room.capacity[vertex] >= size:
                nodes[bid] = vertex
                room = _charge(tree, move_sizes, bids, bid, vertex, room)
                break
            cursor[group] = vertex + 1 if vertex + 1 < tree.end[group] else group
    return room


@kernel
def _charge(
    tree: TreeArrays, move_sizes: Ints, bids: Bids, bid: int, vertex: int, room: PerLimit
) -> PerLimit:
    """The room left after a copy at ``vertex``. Changes ``room.capacity`` in place."""
    while vertex >= 0:
        room.capacity[vertex] -= bids.size[bid]
        vertex = tree.parent[vertex]
    if not bids.new[bid]:
        return room
    return PerLimit(room.capacity, room.moves - 1, room.move_bytes - size_of(move_sizes, bids.object[bid]))
