"""Writes the rules and the previous plan into a forest, as extra entries, marks and quotas."""

from collections.abc import Callable, Iterator

import numpy as np

from nearcopy.arrays import Flags, Ids
from nearcopy.hierarchy.per_object.best_copies import Quotas
from nearcopy.hierarchy.per_object.demand_trees import BLOCKED, HELD, PINNED, Forest, entries_of, forest_of
from nearcopy.hierarchy.problem.definition import Constraints
from nearcopy.hierarchy.problem.tables import Copies, Rows, concat, take
from nearcopy.hierarchy.problem.tree_arrays import TreeArrays, nodes_of


def marked_forest(
    tree: TreeArrays,
    rows: Rows,
    rules: Constraints,
    held: Copies,
    mine: Callable[[Ids], Flags],
) -> tuple[Forest, Quotas]:
    """The forest of the objects that ``mine`` accepts, whose rows ``rows`` must be."""
    held, pins, required = (
        take(copies, mine(copies.object)) for copies in (held, rules.pins, rules.required)
    )
    places = [held, pins, required]
    for span, _, entered in rule_masks(tree, rules):
        ids, vertices = np.arange(span.start, span.stop, dtype=np.int32), np.flatnonzero(entered)
        ids = ids[mine(ids)]
        places.append(Copies(np.repeat(vertices.astype(np.int32), len(ids)), np.tile(ids, len(vertices))))
    extra = concat(places)
    if len(extra.object):
        rows = concat([rows, Rows(*extra, np.zeros(len(extra.object), np.int64))])
    forest = forest_of(tree, rows)

    forest.mark[entries_of(forest, held)] = HELD
    for span, blocked, _ in rule_masks(tree, rules):
        entries = slice(*forest.start[np.searchsorted(forest.objects, (span.start, span.stop))])
        forest.mark[entries][blocked[forest.vertex[entries]]] = BLOCKED
    forest.mark[entries_of(forest, pins)] = PINNED
    return forest, _quotas(forest, rules)


def rule_masks(tree: TreeArrays, rules: Constraints) -> Iterator[tuple[range, Flags, Flags]]:
    """Per rule: its objects, the vertices at which they may have no copy, and those that need an entry.

    A copy at a group may end up on any of its nodes. So where a rule cares which node that is,
    the group is blocked, and its children stand in for it.
    """
    vertices, is_node = np.arange(len(tree.parent)), nodes_of(tree)
    for span, group in rules.exclusions:
        above = (vertices < group) & (group < tree.end)
        blocked = above | ((group <= vertices) & (vertices < tree.end[group]))
        yield span, blocked, above[tree.parent] & ~blocked
    for span, depth, _ in rules.spreadings:
        blocked = (tree.depth < depth) & ~is_node
        yield span, blocked, (tree.depth <= depth) & ~blocked


def _quotas(forest: Forest, rules: Constraints) -> Quotas:
    tables = [Quotas(np.empty(0, np.int32), np.empty(0, np.int64), np.empty(0, np.int64))]
    for span, depth, copies in rules.spreadings:
        objects = forest.objects[slice(*np.searchsorted(forest.objects, (span.start, span.stop)))]
        tables.append(Quotas(objects, np.full(len(objects), depth), np.full(len(objects), copies)))
    quotas = concat(tables)
    return take(quotas, np.lexsort((quotas.copies, quotas.depth, quotas.object)))
