"""From prices to a plan: the objects bid, and the root's leader accepts what fits, in a few rounds.

Near the right prices the first round settles almost everything. In the others, what was turned
down looks elsewhere, and the room that is left goes at a growing discount.
"""

import numpy as np

from nearcopy.arrays import Flags, Ids, Ints, pair_keys
from nearcopy.hierarchy.improvement.bidder import Bidder, Bids
from nearcopy.hierarchy.improvement.price_steps import PricePoint
from nearcopy.hierarchy.improvement.priced_problem import Relaxation
from nearcopy.hierarchy.per_object.best_copies import Quote
from nearcopy.hierarchy.problem.tables import Copies, by_object, concat, take
from nearcopy.hierarchy.problem.tree_arrays import TreeArrays, largest_in, nodes_of, size_of, sizes_of
from nearcopy.jit import kernel

_DISCOUNTS = (1.0, 1.0, 0.98, 0.9, 0.6, 0.0, 0.0)
_MOST_ROUNDS = 40
_REFUSED = -1


def round_off(relaxation: Relaxation, point: PricePoint) -> Copies | None:
    """A valid plan, unless the rules need more moves than the caps allow."""
    rules = relaxation.problem.constraints
    copies = _auction(relaxation, point, rules.pins)
    # Bidding can paint the rules into a corner, but the way found beforehand always meets them.
    return _auction(relaxation, point, rules.required) if copies is None else copies


def _auction(relaxation: Relaxation, point: PricePoint, granted: Copies) -> Copies | None:
    fleet, market = relaxation.fleet, relaxation.market
    room = relaxation.limits - relaxation.usage_of(granted)
    if (room < 0).any():
        return None
    market.ask_about(Bidder.open, granted)
    noise, discounts = relaxation.noise(*point), list(_DISCOUNTS)
    plan, accepted = [granted], [np.empty(0, np.bool_)] * market.size
    for _ in range(_MOST_ROUNDS):
        quote = relaxation.quote(point.multipliers * discounts[0], noise * discounts[0])._replace(
            fits=largest_in(fleet.parent, fleet.end, room[:-2]), byte_room=int(room[-1]) if room[-2] else -1
        )
        parts, lacking = zip(*market.ask_each(Bidder.bid, [(quote, own) for own in accepted]), strict=True)
        if any(lacking):
            return None
        bids = concat(parts)
        order = _best_first(fleet, bids, quote)
        nodes = np.full(len(order), _REFUSED, np.int32)
        _accept(fleet, relaxation.problem.move_sizes, bids, order[bids.forced[order]], room, nodes)
        # Nothing optional may take room while a rule still needs some.
        if satisfied := (nodes[bids.forced] != _REFUSED).all():
            _accept(fleet, relaxation.problem.move_sizes, bids, order[~bids.forced[order]], room, nodes)
            discounts.pop(0)
        plan.append(take(Copies(nodes, bids.object), nodes != _REFUSED))
        if satisfied and not (discounts and room[0]):
            return by_object(concat(plan))
        accepted = np.split(nodes != _REFUSED, np.cumsum([len(part.object) for part in parts])[:-1])
    return None


def _best_first(fleet: TreeArrays, bids: Bids, quote: Quote) -> Ints:
    """By benefit per unit of capacity, and then by name, so that it does not matter who bid first."""
    by_name = np.argsort(pair_keys(bids.object, bids.vertex), kind="stable")
    benefit = bids.gain / sizes_of(fleet, bids.object) + quote.price[bids.vertex]
    order: Ints = by_name[np.argsort(-benefit[by_name], kind="stable")]
    return order


def _accept(fleet: TreeArrays, move_sizes: Ints, bids: Bids, order: Ints, room: Ints, nodes: Ids) -> None:
    """Give bids the node that they get, and take it out of ``room``."""
    admitted = order[_admit(fleet, move_sizes, bids, order, room.copy())]
    # Copies at groups go last, since any node will do for them: the deepest first, then the largest.
    height = np.where(nodes_of(fleet), -fleet.depth.max() - 1, -fleet.depth).astype(np.int8)
    if len(fleet.sizes):
        admitted = admitted[np.argsort(-fleet.sizes[bids.object[admitted]], kind="stable")]
    admitted = admitted[np.argsort(height[bids.vertex[admitted]], kind="stable")]
    _pack(fleet, move_sizes, bids, admitted, room, nodes)


@kernel
def _admit(fleet: TreeArrays, move_sizes: Ints, bids: Bids, order: Ints, room: Ints) -> Flags:
    """Take each bid in turn if its vertex, the groups above it and the caps all have room."""
    admitted = np.zeros(len(order), np.bool_)
    for i, bid in enumerate(order):
        size, vertex = size_of(fleet.sizes, bids.object[bid]), bids.vertex[bid]
        while vertex >= 0 and room[vertex] >= size:
            vertex = fleet.parent[vertex]
        affordable = room[-2] > 0 and room[-1] >= size_of(move_sizes, bids.object[bid])
        if vertex < 0 and (affordable or not bids.new[bid]):
            admitted[i] = True
            _charge(fleet, move_sizes, bids, bid, bids.vertex[bid], room)
    return admitted


@kernel
def _pack(fleet: TreeArrays, move_sizes: Ints, bids: Bids, order: Ints, room: Ints, nodes: Ids) -> None:
    """Put each copy on the next node under its vertex that has room. Only bytes can fail to fit."""
    cursor = np.arange(len(fleet.parent))
    for bid in order:
        size, group = size_of(fleet.sizes, bids.object[bid]), bids.vertex[bid]
        for _ in range(fleet.end[group] - group):
            vertex = cursor[group]
            if fleet.end[vertex] == vertex + 1 and room[vertex] >= size:
                nodes[bid] = vertex
                _charge(fleet, move_sizes, bids, bid, vertex, room)
                break
            cursor[group] = vertex + 1 if vertex + 1 < fleet.end[group] else group


@kernel
def _charge(fleet: TreeArrays, move_sizes: Ints, bids: Bids, bid: int, vertex: int, room: Ints) -> None:
    if bids.new[bid]:
        room[-2] -= 1
        room[-1] -= size_of(move_sizes, bids.object[bid])
    while vertex >= 0:
        room[vertex] -= size_of(fleet.sizes, bids.object[bid])
        vertex = fleet.parent[vertex]
