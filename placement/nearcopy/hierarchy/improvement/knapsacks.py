"""Where objects are large beside the nodes, each node in turn picks its best contents given the others'.

Rounding leaves room on every node that no bid fits. A node's best contents are a knapsack, which branch and
bound solves: it gives up a few copies near the margin for others that fill the room.
"""

import numpy as np

from nearcopy.arrays import Flags, Floats, Ints
from nearcopy.hierarchy.egress.counting import requests_under
from nearcopy.hierarchy.egress.exchanges import NOWHERE, EditablePlan, Sample, is_new, relocate
from nearcopy.hierarchy.improvement.priced_problem import Candidate, PricedProblem
from nearcopy.hierarchy.improvement.sampled_plan import edited, sampled
from nearcopy.hierarchy.problem.tree_arrays import TreeArrays, nodes_of
from nearcopy.jit import inner_kernel, kernel

_MOST_BRANCHES = 30_000  # in one knapsack
CELLS = 4096  # into which dynamic programming divides a knapsack's room
_NEAR_MARGIN = 32  # items on either side of the first that does not fit


def repacked(priced: PricedProblem, start: Candidate, seed: int) -> Candidate:
    """The plan after one sweep over the nodes. It pays no heed to caps on moves."""
    sample, plan = sampled(priced, start, seed)
    _repack(priced.tree, sample, plan, np.flatnonzero(nodes_of(priced.tree)))
    return edited(priced, sample, plan)


@kernel
def _repack(tree: TreeArrays, sample: Sample, plan: EditablePlan, nodes: Ints) -> None:
    """Give each of the nodes its best contents. Objects under a rule stay where they are."""
    objects = len(sample.sizes)
    items, gains, held = np.empty(objects, np.int64), np.empty(objects), np.empty(objects, np.bool_)
    for node in nodes:
        count, room, value = _contenders(tree, sample, plan, node, items, gains, held)
        order = np.argsort(-gains[:count] / sample.sizes[items[:count]], kind="mergesort")
        taken = _knapsack(gains[order], sample.sizes[items[order]], room, value, held[order])
        places = plan.contents.start[node + 1] - plan.contents.start[node] - plan.contents.length[node]
        if taken.sum() - held[:count].sum() <= places:
            for i in order[held[order] & ~taken]:
                relocate(sample, plan, items[i], node, NOWHERE)
            for i in order[taken & ~held[order]]:
                relocate(sample, plan, items[i], NOWHERE, node)


@inner_kernel
def _contenders(
    tree: TreeArrays, sample: Sample, plan: EditablePlan, node: int, items: Ints, gains: Floats, held: Flags
) -> tuple[int, int, float]:
    """How many objects it lists for the node, the room that they may share, and the gain of those held."""
    count, room, value, holders = 0, plan.room[node], 0.0, plan.holders
    for item in range(len(sample.sizes)):
        if (
            sample.rules.start[item] < sample.rules.start[item + 1]
            or sample.sizes[item] > tree.capacity[node]
        ):
            continue
        first, stop = holders.start[item], holders.start[item] + holders.length[item]
        before, after, here = -1, len(tree.parent), False
        for holder in holders.values[first:stop]:
            here |= holder == node
            before = max(before, holder) if holder < node else before
            after = min(after, holder) if holder > node else after
        gain, vertex = -sample.move_costs[item] * is_new(sample.previous, item, node), node
        while vertex >= 0 and before < vertex and after >= tree.end[vertex]:
            gain += requests_under(sample.forest, item, vertex) * tree.step[vertex]
            vertex = tree.parent[vertex]
        if here or (gain > 0 and stop < holders.start[item + 1]):
            items[count], gains[count], held[count] = item, gain, here
            count, room, value = count + 1, room + here * sample.sizes[item], value + here * gain
    return count, room, value


@kernel
def _knapsack(gains: Floats, sizes: Ints, room: int, to_beat: float, held: Flags) -> Flags:
    """The best items found, depth first, or ``held`` if none beat it. They come by falling gain per byte."""
    best, path, depth = held.copy(), np.empty(len(gains), np.int64), 0
    item, value, to_beat = 0, 0.0, to_beat + 1e-9 * abs(to_beat)
    for _ in range(len(gains) + _MOST_BRANCHES):
        if item < len(gains) and gains[item] > 0 and value + room * gains[item] / sizes[item] > to_beat:
            if sizes[item] <= room:
                path[depth], depth = item, depth + 1
                value, room = value + gains[item], room - sizes[item]
            item += 1
            continue
        if value > to_beat:
            best[:] = False
            best[path[:depth]], to_beat = True, value
        if not depth:
            return best
        depth -= 1
        item = path[depth]
        value, room, item = value - gains[item], room + sizes[item], item + 1
    # Branching is slow to see that only so many items fit, if they are of nearly one size.
    other = _best_near_margin(gains, sizes, room + sizes[path[:depth]].sum())
    return other if gains[other].sum() > to_beat else best


@kernel
def _best_near_margin(gains: Floats, sizes: Ints, room: int) -> Flags:
    """The items well before the margin, and the best of those near it, with their sizes rounded up."""
    margin, used, taken = 0, 0, np.zeros(len(gains), np.bool_)
    while margin < len(gains) and gains[margin] > 0 and used + sizes[margin] <= room:
        margin, used = margin + 1, used + sizes[margin]
    first, stop = max(margin - _NEAR_MARGIN, 0), margin + _NEAR_MARGIN
    room -= sizes[:first].sum()
    unit = room // CELLS + 1
    taken[:first] = True
    near = best_in_cells(gains[first:stop], (sizes[first:stop] + unit - 1) // unit, room // unit)[1]
    for place in range(len(near)):
        taken[first + place] = near[place]
    return taken


@kernel
def best_in_cells(gains: Floats, sizes: Ints, room: int) -> tuple[float, Flags]:
    """The knapsack's optimum and its items, by dynamic programming over the room."""
    best, before = np.zeros(room + 1), np.zeros(room + 1)
    helps, taken = np.zeros((len(gains), room + 1), np.bool_), np.zeros(len(gains), np.bool_)
    for item in range(len(gains)):
        for used in range(room + 1):
            before[used] = best[used]
        gain, after, marks = gains[item], best[sizes[item] :], helps[item, sizes[item] :]
        for used in range(len(after)):
            marks[used] = before[used] + gain > after[used]
            after[used] = max(after[used], before[used] + gain)
    most = best[room]
    for item in range(len(gains) - 1, -1, -1):
        taken[item] = helps[item, room]
        room -= sizes[item] * taken[item]
    return most, taken
