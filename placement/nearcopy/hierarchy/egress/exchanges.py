"""Annealing over exchanges of copies, to lower a plan's cost plus a penalty on egress above the ceiling.

An exchange puts a copy on a node, which gives up others until it fits. If the copy came from another
node, those go there. Capacities, rules and caps hold after every exchange.
"""

import math
from typing import NamedTuple

import numpy as np

from nearcopy.arrays import Flags, Floats, Ids, Ints
from nearcopy.hierarchy.egress.counting import Serving, serve
from nearcopy.hierarchy.per_object.demand_trees import Forest
from nearcopy.hierarchy.problem.seeded_random import uniform
from nearcopy.jit import inlined, inner_kernel, kernel

NOWHERE = -1

_MOST_STEPS = 24  # in one exchange
_FROM_BUSY = 0.6  # the share of exchanges that start at a node above the ceiling
_CLIMB = 0.5  # the chance of looking for the other node one group further away
_SWAP, _REPLICATE, _MOVE = 0.55, 0.7, 0.8  # running totals of the kinds' shares; the rest add any object


class GrowingLists(NamedTuple):
    """List ``i`` is the first ``length[i]`` places of ``values[start[i] : start[i + 1]]``, in no order."""

    start: Ints
    length: Ints
    values: Ids


class RuleChecks(NamedTuple):
    """Each row asks for ``least`` to ``most`` groups at ``depth`` under ``vertex`` that hold the object."""

    start: Ints  # per object: its first row
    vertex: Ints
    depth: Ints
    least: Ints
    most: Ints


class Sample(NamedTuple):
    """The objects whose copies may change. They go by their index in the forest."""

    forest: Forest
    sizes: Ints
    move_sizes: Ints
    move_costs: Floats
    requests_up_to: Floats  # running total
    previous: Ints  # the previous plan's copies as ascending keys, object << 32 | node
    rules: RuleChecks


class EditablePlan(NamedTuple):
    """The plan, which exchanges change in place."""

    holders: GrowingLists  # per object
    contents: GrowingLists  # per vertex
    room: Ints  # per vertex
    egress: Ints  # per vertex, with that of the objects outside the sample
    allowance: Ints  # the moves and the bytes that the caps still allow


class Ceiling(NamedTuple):
    nodes: Ids
    first_node: Ints  # per vertex, and one more: how many nodes come before it
    end: Ids
    depth: Ids
    per_share: Floats  # per vertex: 1 / its share of all egress; 0 for a group
    most: float  # the ratio allowed


class _Steps(NamedTuple):
    """What the exchange at hand has done so far. Row 0 holds the number of steps."""

    item: Ints
    source: Ints
    target: Ints


@kernel
def anneal(
    serving: Serving,
    sample: Sample,
    plan: EditablePlan,
    ceiling: Ceiling,
    penalty: float,
    temperature: float,
    tries: int,
    seed: int,
) -> None:
    """Try exchanges, while the temperature falls to 0. ``penalty`` is the cost of a unit of excess.

    With an infinite penalty, no exchange may raise the excess.
    """
    size = _MOST_STEPS + 3
    steps = _Steps(np.zeros(size, np.int64), np.zeros(size, np.int64), np.zeros(size, np.int64))
    busy, before = np.empty(len(ceiling.nodes), np.int32), plan.egress.copy()
    excess, busy_count = _excess(ceiling, plan.egress), _find_busy(ceiling, plan.egress, busy)
    for attempt in range(tries):
        steps.item[0] = 0
        added = _exchange(serving, sample, plan, ceiling, busy[:busy_count], steps, seed, attempt)
        if not steps.item[0]:
            continue
        slack = -temperature * (1 - attempt / tries) * math.log(1 - uniform(seed, attempt, 0)) - added
        after = _excess(ceiling, plan.egress) if added < np.inf else excess
        if after != excess:
            slack -= penalty * (after - excess)
        if slack > 0 and _keeps_limits(sample, plan, ceiling, steps):
            excess, busy_count = after, _find_busy(ceiling, plan.egress, busy)
            _copy(plan.egress, before)
        else:
            for step in range(steps.item[0], 0, -1):
                relocate(sample, plan, steps.item[step], steps.target[step], steps.source[step])
            _copy(before, plan.egress)


@inner_kernel
def _exchange(
    serving: Serving,
    sample: Sample,
    plan: EditablePlan,
    ceiling: Ceiling,
    busy: Ids,
    steps: _Steps,
    seed: int,
    attempt: int,
) -> float:
    """The cost added by one exchange, drawn at random. It is infinite if the exchange cannot be finished."""
    pool = busy if len(busy) and uniform(seed, attempt, 1) < _FROM_BUSY else ceiling.nodes
    node, kind = _at(pool, int(uniform(seed, attempt, 2) * len(pool))), uniform(seed, attempt, 3)
    if kind < _MOVE and plan.contents.length[node]:
        item = _draw_held(plan.contents, node, uniform(seed, attempt, 4))
        target = _draw_near(
            serving.parent, ceiling, node, uniform(seed, attempt, 5), uniform(seed, attempt, 6)
        )
        source = NOWHERE if _SWAP <= kind < _REPLICATE else node
    else:
        item, source, target = _draw_requested(sample, uniform(seed, attempt, 4)), NOWHERE, node
    if not _may_take(plan, item, target):
        return np.inf
    added = _step(serving, sample, plan, steps, item, source, target)
    while plan.room[target] < 0:
        other = _draw_held(plan.contents, target, uniform(seed, attempt, 8 + steps.item[0]))
        if other == item or steps.item[0] >= _MOST_STEPS:
            return np.inf
        returns = kind < _SWAP and _fits(sample, plan, other, source)
        added += _step(serving, sample, plan, steps, other, target, source if returns else NOWHERE)
    if source != NOWHERE and kind >= _SWAP:
        other = _draw_requested(sample, uniform(seed, attempt, 7))
        if _fits(sample, plan, other, source):
            added += _step(serving, sample, plan, steps, other, NOWHERE, source)
    return added


@inner_kernel
def _draw_held(contents: GrowingLists, node: int, chance: float) -> int:
    """One of the node's objects. It goes to the end of the list, where removing it is quick."""
    place = contents.start[node] + int(chance * contents.length[node])
    last, values = contents.start[node] + contents.length[node] - 1, contents.values
    values[place], values[last] = values[last], values[place]
    return _at(values, last)


@inner_kernel
def _draw_requested(sample: Sample, chance: float) -> int:
    """An object, drawn in proportion to its requests."""
    return _first_at_least(sample.requests_up_to, chance * sample.requests_up_to[-1])


@inner_kernel
def _draw_near(parent: Ids, ceiling: Ceiling, node: int, distance: float, chance: float) -> int:
    group = max(parent[node], 0)
    while group and distance < _CLIMB:
        group, distance = parent[group], distance / _CLIMB
    first, stop = ceiling.first_node[group], ceiling.first_node[ceiling.end[group]]
    return _at(ceiling.nodes, first + int(chance * (stop - first)))


@inner_kernel
def _at(ids: Ids, position: int) -> int:
    """The id in 64 bits, so that the kernels that take it are compiled once."""
    return np.int64(ids[position])  # type: ignore[return-value]


@inner_kernel
def _first_at_least(ascending: np.ndarray, value: float) -> int:
    """Its position, or the last position if there is none."""
    low, width = 0, len(ascending)
    while width > 1:
        half = width >> 1
        low += half * (ascending[low + half - 1] < value)
        width -= half
    return low


@inner_kernel
def _fits(sample: Sample, plan: EditablePlan, item: int, node: int) -> bool:
    return node != NOWHERE and sample.sizes[item] <= plan.room[node] and _may_take(plan, item, node)


@inner_kernel
def _may_take(plan: EditablePlan, item: int, node: int) -> bool:
    """Whether the node lacks the object, and both their lists have a place left."""
    for holder in _list(plan.holders, item):
        if holder == node:
            return False
    return _has_place(plan.holders, item) and _has_place(plan.contents, node)


@inner_kernel
def _step(
    serving: Serving, sample: Sample, plan: EditablePlan, steps: _Steps, item: int, source: int, target: int
) -> float:
    """The cost added by moving a copy from or to a node, or between two."""
    steps.item[0] += 1
    step = steps.item[0]
    steps.item[step], steps.source[step], steps.target[step] = item, source, target
    before = serve(serving, sample.forest, item, _list(plan.holders, item), -1, plan.egress)[0]
    moves = relocate(sample, plan, item, source, target)
    after = serve(serving, sample.forest, item, _list(plan.holders, item), 1, plan.egress)[0]
    return float(before - after + moves * sample.move_costs[item])


@inner_kernel
def relocate(sample: Sample, plan: EditablePlan, item: int, source: int, target: int) -> int:
    """The change in the number of moves, after updating all of the plan but its egress."""
    moves = 0
    if source != NOWHERE:
        _remove(plan.holders, item, source)
        _remove(plan.contents, source, item)
        plan.room[source] += sample.sizes[item]
        moves -= is_new(sample.previous, item, source)
    if target != NOWHERE:
        _append(plan.holders, item, target)
        _append(plan.contents, target, item)
        plan.room[target] -= sample.sizes[item]
        moves += is_new(sample.previous, item, target)
    plan.allowance[0] -= moves
    plan.allowance[1] -= moves * sample.move_sizes[item]
    return moves


@inner_kernel
def is_new(previous: Ints, item: int, node: int) -> bool:
    key = item << 32 | node
    return not len(previous) or previous[_first_at_least(previous, key)] != key


@inner_kernel
def _keeps_limits(sample: Sample, plan: EditablePlan, ceiling: Ceiling, steps: _Steps) -> bool:
    rules = sample.rules
    for item in steps.item[1 : steps.item[0] + 1]:
        for row in range(rules.start[item], rules.start[item + 1]):
            groups = _groups_holding(ceiling, _list(plan.holders, item), rules.vertex[row], rules.depth[row])
            if not rules.least[row] <= groups <= rules.most[row]:
                return False
    return bool(plan.allowance[0] >= 0 and plan.allowance[1] >= 0)


@inner_kernel
def _groups_holding(ceiling: Ceiling, holders: Ids, top: int, depth: int) -> int:
    """How many groups at ``depth`` under ``top`` hold a copy. A node above that depth counts as one."""
    groups = 0
    for i, holder in enumerate(holders):
        if top <= holder < ceiling.end[top]:
            group = holder
            while ceiling.depth[group] > depth:  # In preorder, the last vertex that high is its ancestor.
                group -= 1
            first = True
            for other in holders[:i]:
                first &= not group <= other < ceiling.end[group]
            groups += first
    return groups


@inner_kernel
def _excess(ceiling: Ceiling, egress: Ints) -> float:
    """By how much the nodes' ratios exceed the ceiling, in all."""
    total, excess = _total(egress), 0.0
    for vertex in range(len(egress)):
        over = egress[vertex] * ceiling.per_share[vertex] - ceiling.most * total
        if over > 0:
            excess += over
    return excess / total if excess else 0.0


@inner_kernel
def _find_busy(ceiling: Ceiling, egress: Ints, busy: Ids) -> int:
    """The number of nodes above the ceiling, which are written to ``busy``."""
    total, count = _total(egress), 0
    for node in ceiling.nodes:
        busy[count] = node
        count += egress[node] * ceiling.per_share[node] > ceiling.most * total
    return count


@inner_kernel
def _total(amounts: Ints) -> int:
    total = 0
    for i in range(len(amounts)):
        total += amounts[i]
    return total


@inner_kernel
def _copy(source: Ints, target: Ints) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@inlined
def _list(lists: GrowingLists, which: int) -> Ids:
    return lists.values[lists.start[which] : lists.start[which] + lists.length[which]]


@inner_kernel
def _has_place(lists: GrowingLists, which: int) -> bool:
    return bool(lists.start[which] + lists.length[which] < lists.start[which + 1])


@inner_kernel
def _append(lists: GrowingLists, which: int, value: int) -> None:
    lists.values[lists.start[which] + lists.length[which]] = value
    lists.length[which] += 1


@inner_kernel
def _remove(lists: GrowingLists, which: int, value: int) -> None:
    lists.length[which] -= 1
    place = last = lists.start[which] + lists.length[which]
    while lists.values[place] != value:
        place -= 1
    lists.values[place] = lists.values[last]


def lists_of(owners: np.ndarray, values: np.ndarray, count: int, spare: int) -> GrowingLists:
    """The values by owner. Each list has space to double, and ``spare`` places more."""
    length = np.bincount(owners, minlength=count)
    start = np.append(0, np.cumsum(2 * length + spare))
    lists = GrowingLists(start, length, np.zeros(start[-1], np.int32))
    lists.values[in_use(lists)] = values[np.argsort(owners, kind="stable")]
    return lists


def in_use(lists: GrowingLists) -> Flags:
    places = np.diff(lists.start)
    used: Flags = np.arange(len(lists.values)) < np.repeat(lists.start[:-1] + lists.length, places)
    return used
