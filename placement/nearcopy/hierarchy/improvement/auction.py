"""From prices to a plan: the objects bid, and the root's leader accepts what fits, in a few rounds.

Near the right prices the first round settles almost everything. In the others, what was turned
down looks elsewhere, and the room that is left goes at a growing discount.
"""

import numpy as np

from nearcopy.arrays import Flags, Ids, Ints, pair_keys
from nearcopy.hierarchy.improvement.bidder import Bidder, Bids
from nearcopy.hierarchy.improvement.limits import PerLimit, room_left
from nearcopy.hierarchy.improvement.price_steps import PricePoint
from nearcopy.hierarchy.improvement.priced_problem import PricedProblem
from nearcopy.hierarchy.per_object.best_copies import Quote
from nearcopy.hierarchy.problem.tables import Copies, by_object, concat, take
from nearcopy.hierarchy.problem.tree_arrays import TreeArrays, largest_in, nodes_of, size_of, sizes_of
from nearcopy.jit import kernel

_DISCOUNTS = (1.0, 1.0, 0.98, 0.9, 0.6, 0.0, 0.0)
_MOST_ROUNDS = 40
_REFUSED = -1


def round_to_plan(priced: PricedProblem, point: PricePoint) -> Copies | None:
    """A valid plan, unless the rules need more moves than the caps allow."""
    rules = priced.problem.constraints
    copies = _auction(priced, point, rules.pins)
    # If the auction leaves no room for a rule's copies, run it again with the required copies granted first.
    return _auction(priced, point, rules.required) if copies is None else copies


def _auction(priced: PricedProblem, point: PricePoint, granted: Copies) -> Copies | None:
    """A plan that includes ``granted``, or None if the limits leave no room for what the rules need."""
    tree, bidders, move_sizes = priced.tree, priced.bidders, priced.problem.move_sizes
    room = room_left(priced.limits, priced.usage_of(granted))
    if room is None:
        return None
    bidders.ask_about(Bidder.start_auction, granted)
    noise, discounts = priced.noise(*point), list(_DISCOUNTS)
    plan, accepted = [granted], [np.empty(0, np.bool_)] * bidders.size
    for _ in range(_MOST_ROUNDS):
        quote = priced.quote(point.multipliers * discounts[0], noise * discounts[0])._replace(
            max_size=largest_in(tree.parent, tree.end, room.capacity),
            max_move_size=room.move_bytes if room.moves else -1,
        )
        parts, lacking = zip(*bidders.ask_each(Bidder.bid, [(quote, own) for own in accepted]), strict=True)
        if any(lacking):
            return None
        bids = concat(parts)
        order = _best_first(tree, bids, quote)
        nodes = np.full(len(order), _REFUSED, np.int32)
        room = _accept(tree, move_sizes, bids, order[bids.forced[order]], room, nodes)
        # Nothing optional may take room while a rule still needs some.
        if satisfied := (nodes[bids.forced] != _REFUSED).all():
            room = _accept(tree, move_sizes, bids, order[~bids.forced[order]], room, nodes)
            discounts.pop(0)
        plan.append(take(Copies(nodes, bids.object), nodes != _REFUSED))
        if satisfied and not (discounts and room.capacity[0]):
            return by_object(concat(plan))
        accepted = np.split(nodes != _REFUSED, np.cumsum([len(part.object) for part in parts])[:-1])
    return None


def _best_first(tree: TreeArrays, bids: Bids, quote: Quote) -> Ints:
    """The order of the bids: by benefit per unit of capacity, then by name, so never by worker."""
    by_name = np.argsort(pair_keys(bids.object, bids.vertex), kind="stable")
    benefit = bids.gain / sizes_of(tree, bids.object) + quote.price[bids.vertex]
    order: Ints = by_name[np.argsort(-benefit[by_name], kind="stable")]
    return order


def _accept(
    tree: TreeArrays, move_sizes: Ints, bids: Bids, order: Ints, room: PerLimit, nodes: Ids
) -> PerLimit:
    """The room left after accepting the bids that fit. Writes the node of each into ``nodes``."""
    admitted = order[_admit(tree, move_sizes, bids, order, room._replace(capacity=room.capacity.copy()))]
    # Copies at groups go last, since any node will do for them: the deepest first, then the largest.
    height = np.where(nodes_of(tree), -tree.depth.max() - 1, -tree.depth).astype(np.int8)
    if len(tree.sizes):
        admitted = admitted[np.argsort(-tree.sizes[bids.object[admitted]], kind="stable")]
    admitted = admitted[np.argsort(height[bids.vertex[admitted]], kind="stable")]
    return _assign_nodes(tree, move_sizes, bids, admitted, room, nodes)


@kernel
def _admit(tree: TreeArrays, move_sizes: Ints, bids: Bids, order: Ints, room: PerLimit) -> Flags:
    """Which bids, taken in turn, find room at their vertex, in the groups above it and under the caps."""
    admitted = np.zeros(len(order), np.bool_)
    for i, bid in enumerate(order):
        size, vertex = size_of(tree.sizes, bids.object[bid]), bids.vertex[bid]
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
        size, group = size_of(tree.sizes, bids.object[bid]), bids.vertex[bid]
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
        room.capacity[vertex] -= size_of(tree.sizes, bids.object[bid])
        vertex = tree.parent[vertex]
    if not bids.new[bid]:
        return room
    return PerLimit(room.capacity, room.moves - 1, room.move_bytes - size_of(move_sizes, bids.object[bid]))
