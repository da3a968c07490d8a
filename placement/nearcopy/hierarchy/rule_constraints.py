"""From the topology's rules to constraints on ids, with one way to meet them, or a refusal by name."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from nearcopy.arrays import Flags, Ids, Ints
from nearcopy.errors import InputError, quoted
from nearcopy.hierarchy.exact.min_cost_flow import Infeasible, optimum
from nearcopy.hierarchy.per_object.rule_marks import rule_masks
from nearcopy.hierarchy.problem.definition import Constraints, Exclusion, Problem, Spreading
from nearcopy.hierarchy.problem.tables import Copies, Rows, by_object, concat, no_copies, sums, take
from nearcopy.hierarchy.problem.tree_arrays import TreeArrays, arrays_of, nodes_of, sizes_of
from nearcopy.model import Exclude, Pin, Rule, Spread, Topology
from nearcopy.model.checks import MAX_DEPTH

MAX_RULE_ENTRIES = 50_000_000


class _NoRoomLeft(InputError):
    """Other required copies have taken the room. Placing those differently might leave enough."""


def covered(rule: Rule, names: Sequence[str]) -> range:
    """Which of the sorted names the rule covers."""
    if rule.prefix is None:
        return range(bisect_left(names, rule.object or ""), bisect_right(names, rule.object or ""))
    length = len(rule.prefix)
    return range(bisect_left(names, rule.prefix), bisect_right(names, rule.prefix, key=lambda n: n[:length]))


def depth_of(rule: Spread) -> int:
    return MAX_DEPTH if rule.depth is None else rule.depth


def groups_at(tree: TreeArrays, depth: int) -> Ids:
    """Per vertex, its ancestor at ``depth``, or itself if it is not that deep."""
    group = np.arange(len(tree.parent), dtype=np.int32)
    return np.maximum.accumulate(np.where(tree.depth <= depth, group, 0))


def forbidden(tree: TreeArrays, exclusions: Sequence[Exclusion], copies: Copies) -> Flags:
    """Which of the copies an exclusion forbids."""
    banned = np.zeros(len(copies.object), np.bool_)
    for span, group in exclusions:
        inside = (group <= copies.vertex) & (copies.vertex < tree.end[group])
        banned |= inside & (span.start <= copies.object) & (copies.object < span.stop)
    return banned


def no_constraints() -> Constraints:
    return Constraints(no_copies(), (), (), no_copies())


def constrain(problem: Problem, topology: Topology, names: Sequence[str]) -> Problem:
    """``problem``, with the rules of ``topology``. ``names`` are its objects."""
    tree = arrays_of(problem.tree, problem.sizes, problem.shift)
    spans = [(rule, span) for rule in topology.rules if (span := covered(rule, names))]
    bans = {r: Exclusion(span, topology.vertices[r.group]) for r, span in spans if isinstance(r, Exclude)}
    spreads = {r: Spreading(span, depth_of(r), r.copies) for r, span in spans if isinstance(r, Spread)}
    pins, room = _pins(tree, topology, [(r, span) for r, span in spans if isinstance(r, Pin)], bans)
    rules = Constraints(pins, tuple(bans.values()), tuple(spreads.values()), pins)
    entries = sum(len(span) * int(entered.sum()) for span, _, entered in rule_masks(tree, rules))
    if entries > MAX_RULE_ENTRIES:
        raise InputError(
            f"the rules concern {entries:,} pairs of an object and a group, "
            f"over the limit of {MAX_RULE_ENTRIES:,}",
            "narrow their prefixes, or spread over groups of a lesser depth",
        )
    try:
        required = _spread(tree, rules, spreads, room, names)
    except _NoRoomLeft as refusal:
        if len(tree.sizes):
            raise
        nothing = Rows(*no_copies(), np.empty(0, np.int64))
        try:  # With no demand and a cost for each copy, the optimum is the least that meets the rules.
            required, _ = optimum(problem._replace(constraints=rules), tree, nothing, no_copies(), 1, np.inf)
        except Infeasible:
            raise refusal from None
    return problem._replace(constraints=rules._replace(required=required))


def _refusal(rule: Rule, why: str, kind: type[InputError] = InputError) -> InputError:
    return kind(f"the rule {quoted(rule.name)} cannot be met: {why}", "relax the rule, or add capacity")


def _pins(
    tree: TreeArrays, topology: Topology, pins: list[tuple[Pin, range]], bans: dict[Exclude, Exclusion]
) -> tuple[Copies, Ints]:
    """The pinned copies, and the room that they leave on each node."""
    room = np.where(nodes_of(tree), tree.capacity, 0)
    on_node: dict[int, Ids] = defaultdict(lambda: np.empty(0, np.int32))
    for rule, span in pins:
        node = topology.vertex(rule.node)
        for ban, (banned, group) in bans.items():
            if group <= node < tree.end[group] and max(span.start, banned.start) < min(
                span.stop, banned.stop
            ):
                raise _refusal(rule, f"the rule {quoted(ban.name)} forbids its copy on {quoted(rule.node)}")
        on_node[node] = np.union1d(on_node[node], np.arange(span.start, span.stop, dtype=np.int32))
        room[node] = tree.capacity[node] - sizes_of(tree, on_node[node]).sum()
        if room[node] < 0:
            raise _refusal(rule, f"{quoted(rule.node)} has no room for all that is pinned to it")
    tables = [Copies(np.full(len(objects), node, np.int32), objects) for node, objects in on_node.items()]
    return by_object(concat([no_copies(), *tables])), room


def _spread(
    tree: TreeArrays, rules: Constraints, spreads: dict[Spread, Spreading], room: Ints, names: Sequence[str]
) -> Copies:
    """The pinned copies, and those that the spreading rules need besides.

    Objects go largest first, each to the groups with the most room.
    """
    needs: dict[int, list[Spread]] = defaultdict(list)
    for rule in sorted(spreads, key=depth_of):
        for item in spreads[rule].objects:
            needs[item].append(rule)
    groups = {depth: groups_at(tree, depth) for depth in set(map(depth_of, spreads))}
    items = np.array(sorted(needs), np.int32)
    tables, no_room = [rules.pins], None
    for item in items[np.argsort(-sizes_of(tree, items), kind="stable")].tolist():
        size = int(tree.sizes[item]) if len(tree.sizes) else 1
        allowed = nodes_of(tree) & (tree.capacity >= size)
        for span, banned in rules.exclusions:
            if item in span:
                allowed[banned : tree.end[banned]] = False
        holders = take(
            rules.pins, slice(*np.searchsorted(rules.pins.object, np.array([item, item + 1], np.int32)))
        ).vertex
        for rule in needs[item]:
            group, what = (
                groups[depth_of(rule)],
                "nodes" if rule.depth is None else f"groups at depth {rule.depth}",
            )
            if (possible := len(np.unique(group[allowed]))) < rule.copies:
                raise _refusal(
                    rule, f"{quoted(names[item])} needs {rule.copies} {what}, but only {possible} can hold it"
                )
            lacking = max(0, rule.copies - len(np.unique(group[holders])))
            nodes = _roomiest(
                group, np.flatnonzero(allowed & (room >= size) & ~np.isin(group, group[holders])), room
            )
            if len(nodes) < lacking:
                why = f"after the other required copies, too few {what} have room for {quoted(names[item])}"
                no_room = no_room or _refusal(rule, why, _NoRoomLeft)
            room[nodes[:lacking]] -= size
            holders = np.append(holders, nodes[:lacking])
        tables.append(Copies(holders, np.full(len(holders), item, np.int32)))
    if no_room:
        raise no_room
    return by_object(concat(tables))


def _roomiest(group: Ids, nodes: Ints, room: Ints) -> Ids:
    """Of these nodes, the roomiest in each group, with the roomiest groups first."""
    total = sums(group[nodes], room[nodes], len(room))
    nodes = nodes[np.lexsort((-room[nodes], -total[group[nodes]]))]
    roomiest: Ids = nodes[np.sort(np.unique(group[nodes], return_index=True)[1])].astype(np.int32)
    return roomiest
